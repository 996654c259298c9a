"""Fitting the gate's capacitance."""

from collections.abc import Sequence

import numpy as np

from pinchoff.data.records import GateCapacitance
from pinchoff.fitting import ranges
from pinchoff.fitting.points import Points
from pinchoff.fitting.search import Constraints, Pointwise, Values
from pinchoff.fitting.selection import UNDETERMINED, Outcome, fit_group
from pinchoff.fitting.stability import stabilised
from pinchoff.models.points import Array
from pinchoff.reference.channel import channel
from pinchoff.reference.charges import gate_charges
from pinchoff.reference.numerics import Quantities, Value
from pinchoff.reference.scaling import scale
from pinchoff.reference.terminals import STEP

_MOST_POINTS = 200  # of one curve
_UNIT_ERROR = 0.01
# The current depends on tox only through mu0·Cox and mu0/vsat, so these can follow it exactly.
_FOLLOW_OXIDE = ("mu0", "vsat")


def relative_error(simulated: Array, measured: Array) -> Array:
    """Return a C-V curve's errors; where it nearly vanishes, relative to a tenth of its peak."""
    return np.asarray((simulated - measured) / _yardstick(measured))


def _yardstick(measured: Array) -> Array:
    return np.asarray(np.maximum(measured, 0.1 * measured.max()))


def fit_gate(
    curves: Sequence[GateCapacitance],
    devices: Sequence[Points],
    start: Values,
    constraints: Constraints,
) -> Outcome:
    """Fit the gate's charge, leaving the drain current as it is, and keep it stable."""
    if not curves:
        return stabilised(Outcome(dict(start)), [], devices, constraints)
    picks = [slice(None, None, 1 + (curve.vg.size - 1) // _MOST_POINTS) for curve in curves]
    counts = [curve.vg[pick].size for curve, pick in zip(curves, picks, strict=True)]

    def column(name: str) -> Array:
        parts = (np.broadcast_to(getattr(c, name), c.vg.shape) for c in curves)
        return np.concatenate([part[pick] for part, pick in zip(parts, picks, strict=True)])

    vg, vd, vs = (start["type"] * (column(name) - column("vb")) for name in ("vg", "vd", "vs"))
    w, l, nf, temp, measured = map(column, ("w", "l", "nf", "temp", "capacitance"))
    is_total = column("kind") == "cgg"
    yardstick = np.concatenate([*map(_yardstick, np.split(measured, np.cumsum(counts)[:-1]))])
    weight = np.repeat(1 / (_UNIT_ERROR * np.sqrt(counts)), counts) / yardstick

    def following(values: Quantities) -> dict[str, Value]:
        ratio = values["tox"] / start["tox"]
        return {**values, **{name: start[name] * ratio for name in _FOLLOW_OXIDE}}

    def residuals(values: Quantities) -> Value:
        x = scale({**following(values), "nf": nf}, w, l, temp)
        moved = (vg + 1j * STEP, vd, vs)
        gate, drain, source = gate_charges(x, channel(x, *moved), *moved)
        simulated = np.imag(np.where(is_total, gate, -drain - source)) / STEP
        return weight * (simulated - measured)

    blind = _undetermined(curves, constraints)
    knobs = [knob for knob in constraints.knobs(ranges.GATE, start) if knob.name not in blind]
    outcome = fit_group(residuals, start, knobs)
    held = dict.fromkeys(sorted(blind - set(constraints.fixed)), UNDETERMINED) | dict(outcome.held)
    fitted = Outcome(following(outcome.values), outcome.free, held)
    return stabilised(fitted, [Pointwise(lambda card: [residuals(card)])], devices, constraints)


def _undetermined(curves: Sequence[GateCapacitance], constraints: Constraints) -> set[str]:
    blind = set()
    if len({curve.l for curve in curves}) < 2:
        blind |= {"dlc", *(name for name in ranges.GATE if name.endswith("_l"))}
    if len({round(curve.w / curve.nf, 9) for curve in curves}) < 2:
        blind.add("dwc")
    if not any(np.any(curve.vd != curve.vs) for curve in curves):
        blind |= ranges.DRAIN_CHARGE.keys()
    if any(name in constraints.fixed or name in constraints.bounds for name in _FOLLOW_OXIDE):
        blind.add("tox")
    return blind
