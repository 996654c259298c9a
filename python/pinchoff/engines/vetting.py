"""Trials that catch a model which would give plausible, wrong numbers."""

from pinchoff.base.errors import InputError
from pinchoff.engines import evaluate
from pinchoff.models.model import Model
from pinchoff.models.points import Points
from pinchoff.ngspice.simulator import TIMEOUT


def check_turns_on(model: Model, w: float, l: float, *, timeout: float = TIMEOUT) -> None:
    """Refuse a device that its gate does not control, whose results would be only leakage."""
    sign, full = model.polarity, model.polarity * model.supply
    where = Points(w=w, l=l, vg=[-full, full], vd=sign * 0.05)
    off, on = sign * evaluate(model, where, ["id"], timeout=timeout)["id"]
    if not on > 10 * abs(off):
        raise InputError(
            f"{model.name} does not turn on at Vg = {full:g} V; check its polarity, its supply, "
            "the order of its terminals and the unit of its sizes"
        )
