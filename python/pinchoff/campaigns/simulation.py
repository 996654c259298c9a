"""What a worker does: the two transfer curves of some transistors, and their figures of merit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import SimulationError
from pinchoff.batch import Arrays
from pinchoff.batch.bisection import by_halves
from pinchoff.campaigns.plan import Bias
from pinchoff.data.merit import figures_of_merit
from pinchoff.engines import evaluate
from pinchoff.models.model import Model
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import AXES, Array, Points, same_values


@dataclass(frozen=True)
class Transistors:
    """`values` holds w, l, temp, m and every varied parameter, one entry a transistor."""

    values: Mapping[str, Array]
    bias: Bias


def simulate(model: Model, transistors: Transistors, timeout: float) -> Arrays:
    """Return `id` by transistor, drain bias and gate voltage up to the supply, and each figure.

    Where `failure` is not empty, it says why that transistor's values are NaN.
    """
    assert model.card
    card, values, bias, sign = model.card, transistors.values, transistors.bias, model.polarity
    vgs = bias.vgs[bias.vgs <= card.supply]
    vds = np.array([[bias.vds_linear], [card.supply]])
    voltages = {"vg": sign * vgs, "vd": sign * vds, "vb": -sign * bias.vsb}
    on_card = {k: v for k, v in values.items() if k != "m" and not parameter_table()[k].is_instance}
    current = np.full((values["w"].size, 2, vgs.size), np.nan)
    failure = np.full(len(current), "", dtype=object)

    def attempt(members: NDArray[np.intp]) -> Array:
        own = {k: v[members, np.newaxis, np.newaxis] for k, v in values.items() if k not in on_card}
        where = {name: own.pop(name) for name in AXES if name in own}
        varied = card.with_parameters(**{name: v[members[0]] for name, v in on_card.items()})
        return evaluate(varied, Points(own, **where, **voltages), ["id"], timeout=timeout)["id"]

    # Transistors that differ only in instance parameters share a deck.
    for _, alike in same_values({"type": np.full(len(current), sign), **on_card}):
        for members, found in by_halves(attempt, alike, _halves):
            if isinstance(found, SimulationError):
                failure[members] = str(found)
            else:
                current[members] = found
    if (failure != "").all():
        raise SimulationError(failure[0])  # So that nothing is stored, and a new run tries again.
    current *= sign
    return {"id": current, "failure": failure.astype(str)} | figures_of_merit(
        vgs,
        current[:, 0],
        current[:, 1],
        w=values["w"] * values["m"],
        l=values["l"],
        vds_linear=bias.vds_linear,
        vds_saturated=card.supply,
    )


def _halves(members: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    return np.array_split(members, 2) if members.size > 1 else []
