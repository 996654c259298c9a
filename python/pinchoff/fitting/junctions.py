"""Fitting the junctions' capacitance and current."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pinchoff.data.records import JunctionSweep
from pinchoff.fitting import ranges
from pinchoff.fitting.search import Constraints, Values
from pinchoff.fitting.selection import Outcome, fit_group
from pinchoff.models.points import Array
from pinchoff.reference.junction import Junction, junction
from pinchoff.reference.numerics import Quantities, Value
from pinchoff.reference.scaling import scale
from pinchoff.reference.terminals import STEP

_NOISE = 5e-12  # A; about an instrument's floor on a large diode
_MOST_CURRENT = 1e-4  # A; beyond it the probes' resistance shows
_LEAST_VOLTS = 0.04
_BEYOND_SUPPLY = 1.5  # reverse bias further than this many supplies is not fitted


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
    return np.log(np.hypot(simulated, _NOISE) / np.hypot(measured, _NOISE))


def fit_junction_capacitance(
    sweeps: Sequence[JunctionSweep], supply: float, start: Values, constraints: Constraints
) -> Outcome:
    """Fit the capacitance of area and perimeter, with its grading and temperature terms."""
    if not sweeps:
        return Outcome(dict(start))
    table = _Table(sweeps, int(start["type"]), supply, current=False)

    def residuals(values: Quantities) -> Value:
        capacitance = np.imag(table.evaluate(values, 1j * STEP).charge) / STEP
        return table.weight / 0.005 * np.log(np.maximum(capacitance / table.value, 1e-3))

    knobs = constraints.knobs(ranges.JUNCTION_CAPACITANCE, start)
    if np.ptp([sweep.temp for sweep in sweeps]) < 10:
        knobs = [knob for knob in knobs if not knob.name.endswith("_t")]
    return fit_group(residuals, start, knobs if table.value.size else [])


def fit_junction_current(
    sweeps: Sequence[JunctionSweep], supply: float, start: Values, constraints: Constraints
) -> Outcome:
    """Fit the diode law and the generation current."""
    if not sweeps:
        return Outcome(dict(start))
    table = _Table(sweeps, int(start["type"]), supply, current=True)

    def residuals(values: Quantities) -> Value:
        return table.weight / 0.05 * current_error(table.evaluate(values, 0.0).current, table.value)

    seeded = constraints.seeded(start, {"jgen": 1e-5, "jgensw": 1e-12})
    knobs = constraints.knobs(ranges.JUNCTION_CURRENT, seeded)
    if np.ptp([sweep.temp for sweep in sweeps]) < 10:
        knobs = [knob for knob in knobs if knob.name not in ("eg", "egen")]
    return fit_group(residuals, seeded, knobs) if table.value.size else Outcome(dict(start))


class _Table:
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
