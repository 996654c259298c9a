"""Fitting the gate's charge, and the junctions' capacitance and current."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pinchoff.data.records import GateCapacitance, JunctionSweep
from pinchoff.fitting import priors
from pinchoff.fitting.rules import Enforced, Valid, charge_rules, enforce
from pinchoff.fitting.search import (
    UNDETERMINED,
    Constraints,
    Objective,
    Outcome,
    Pointwise,
    Total,
    Values,
    fit_group,
    solve,
)
from pinchoff.models.points import Array
from pinchoff.reference.ekv_core import channel
from pinchoff.reference.gate_charge import gate_charges
from pinchoff.reference.numerics import Quantities, Value
from pinchoff.reference.parasitics.junction import Junction, junction
from pinchoff.reference.scaling import scale
from pinchoff.reference.terminals import STEP

_MOST_POINTS = 200  # of one curve
_UNIT_ERROR = 0.01
# But for charge sharing, the current depends on tox only through mu0·Cox and mu0/vsat.
_FOLLOW_OXIDE = ("mu0", "vsat")
_DIODE_FLOOR = 5e-12  # A; about an instrument's floor on a large diode
_MOST_CURRENT = 1e-4  # A; beyond it the probes' resistance shows
_LEAST_VOLTS = 0.04
_BEYOND_SUPPLY = 1.5  # reverse bias further than this many supplies is not fitted


def relative_error(simulated: Array, measured: Array) -> Array:
    """Return a C-V curve's errors; where it nearly vanishes, relative to a tenth of its peak."""
    return np.asarray((simulated - measured) / _yardstick(measured))


def _yardstick(measured: Array) -> Array:
    return np.asarray(np.maximum(measured, 0.1 * measured.max()))


def fit_gate(
    curves: Sequence[GateCapacitance],
    valid: Valid,
    supply: float,
    start: Values,
    constraints: Constraints,
) -> Outcome:
    """Fit the gate's charge, leaving the drain current as it is, and keep it stable."""
    if not curves:
        return _stabilised(Outcome(dict(start)), [], valid, supply, constraints)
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
    params = [param for param in constraints.params(priors.GATE, start) if param.name not in blind]
    outcome = fit_group(residuals, start, params, keep=["tox"])
    held = dict.fromkeys(sorted(blind - set(constraints.fixed)), UNDETERMINED) | dict(outcome.held)
    fitted = Outcome(following(outcome.values), outcome.free, held)
    return _stabilised(fitted, [Pointwise(residuals)], valid, supply, constraints)


def _stabilised(
    fitted: Outcome, goals: Sequence[Objective], valid: Valid, supply: float, rulings: Constraints
) -> Outcome:
    """Move the gate's charge until its capacitances are positive, at the least cost to `goals`."""
    free = {param.name: param for param in rulings.params(priors.DRAIN_CHARGE, fitted.values)}
    free |= {param.name: param for param in fitted.free if param.name != "tox"}

    def refit(values: Values, penalties: Sequence[Enforced]) -> dict[str, float]:
        return solve(Total(*goals, *penalties), values, list(free.values()), steps=12)

    rules, weights = partial(charge_rules, valid, supply), 0.1 * 4.0 ** np.arange(6)
    return replace(fitted, values=enforce(refit, rules, fitted.values, weights))


def _undetermined(curves: Sequence[GateCapacitance], constraints: Constraints) -> set[str]:
    blind = set()
    if len({curve.l for curve in curves}) < 2:
        blind |= {"dlc", *(name for name in priors.GATE if name.endswith("_l"))}
    if len({round(curve.w / curve.nf, 9) for curve in curves}) < 2:
        blind.add("dwc")
    if not any(np.any(curve.vd != curve.vs) for curve in curves):
        blind |= priors.DRAIN_CHARGE.keys()
    if any(name in constraints.fixed or name in constraints.bounds for name in _FOLLOW_OXIDE):
        blind.add("tox")
    return blind


def usable(
    sweep: JunctionSweep, polarity: int, supply: float, *, current: bool
) -> NDArray[np.bool_]:
    """Return the points of a junction sweep that are fitted and scored."""
    within = polarity * sweep.voltage >= -_BEYOND_SUPPLY * supply
    if not current:
        return within & (sweep.value > 0)
    return within & (np.abs(sweep.voltage) >= _LEAST_VOLTS) & (np.abs(sweep.value) <= _MOST_CURRENT)


def current_error(simulated: Value, measured: Array) -> Value:
    """Return the ln of the currents' ratio; one lost in the noise only limits the other."""
    return np.log(np.hypot(simulated, _DIODE_FLOOR) / np.hypot(measured, _DIODE_FLOOR))


def fit_junction_capacitance(
    sweeps: Sequence[JunctionSweep], supply: float, start: Values, constraints: Constraints
) -> Outcome:
    """Fit the capacitance of area and perimeter, with its grading and temperature terms."""
    if not sweeps:
        return Outcome(dict(start))
    table = _JunctionTable(sweeps, int(start["type"]), supply, current=False)

    def residuals(values: Quantities) -> Value:
        capacitance = np.imag(table.evaluate(values, 1j * STEP).charge) / STEP
        return table.weight / 0.005 * np.log(np.maximum(capacitance / table.value, 1e-3))

    params = constraints.params(priors.JUNCTION_CAPACITANCE, start)
    if np.ptp([sweep.temp for sweep in sweeps]) < 10:
        params = [param for param in params if not param.name.endswith("_t")]
    return fit_group(residuals, start, params if table.value.size else [])


def fit_junction_current(
    sweeps: Sequence[JunctionSweep], supply: float, start: Values, constraints: Constraints
) -> Outcome:
    """Fit the diode law and the generation current."""
    if not sweeps:
        return Outcome(dict(start))
    table = _JunctionTable(sweeps, int(start["type"]), supply, current=True)

    def residuals(values: Quantities) -> Value:
        return table.weight / 0.05 * current_error(table.evaluate(values, 0.0).current, table.value)

    seeded = constraints.seeded(start, {"jgen": 1e-5, "jgensw": 1e-12})
    params = constraints.params(priors.JUNCTION_CURRENT, seeded)
    if np.ptp([sweep.temp for sweep in sweeps]) < 10:
        params = [param for param in params if param.name not in ("eg", "egen")]
    return fit_group(residuals, seeded, params) if table.value.size else Outcome(dict(start))


class _JunctionTable:
    """The usable points of all sweeps, end to end, with each sweep weighing the same."""

    def __init__(
        self, sweeps: Sequence[JunctionSweep], polarity: int, supply: float, *, current: bool
    ) -> None:
        masks = [usable(sweep, polarity, supply, current=current) for sweep in sweeps]

        def column(name: str) -> Array:
            parts = (np.broadcast_to(getattr(s, name), s.value.shape) for s in sweeps)
            return np.concatenate([part[mask] for part, mask in zip(parts, masks, strict=True)])

        counts = np.array([mask.sum() for mask in masks])
        self.weight = 1 / np.sqrt(counts.repeat(counts))
        self.value = column("value")
        self._reverse = -polarity * column("voltage")
        self._area, self._perimeter, self._temp = map(column, ("area", "perimeter", "temp"))

    def evaluate(self, values: Quantities, step: complex) -> Junction:
        x = scale(values, 1e-6, 1e-6, self._temp)
        return junction(x, self._area, self._perimeter, self._reverse + step)
