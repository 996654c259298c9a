"""What a suite can record: each quantity's name in words, its unit and its tolerance."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from pinchoff.base.numbers import significant
from pinchoff.data.merit import MERITS
from pinchoff.engines.outputs import CAPACITANCES, FLICKER_EXPONENT, TERMINAL_OUTPUTS
from pinchoff.models.parameters import output_table
from pinchoff.models.points import Array

REPORTED = "op_"  # marks what our model says of itself, as against what its terminals do
Curves = dict[str, Array]

_DIGITS = 7
# A sum is no better than its largest term, so a tiny value beside a large one is round-off.
_ROUND_OFF = 1e-13
_KIND_OF_UNIT = {
    "A": "current",
    "S": "conductance",
    "F": "capacitance",
    "A^2/Hz": "noise",
    "V": "voltage",
    "V/V": "voltage",
    "V/dec": "voltage",
}
_WORDS = {
    "vth_lin": "threshold",
    "vth_sat": "threshold",
    "swing": "subthreshold swing",
    "dibl": "DIBL",
    "ion": "on-current",
    "ioff": "off-current",
    "gm_max": "peak gm",
    "id": "drain current",
    "ig": "gate current",
    "is": "source current",
    "ib": "bulk current",
    "sid_white": "white noise",
    "sid_flicker": "flicker noise",
    FLICKER_EXPONENT: "flicker exponent",
} | {name: "gate capacitance" if "g" in name else "diffusion capacitance" for name in CAPACITANCES}


@dataclass(frozen=True)
class Tolerance:
    """A value has moved if it differs by more than `absolute` + `relative` * |old value|."""

    relative: float
    absolute: float = 0.0

    def exceeded(self, before: Array, after: Array, floor: Array | float = 0.0) -> Array:
        """Return 1 where a value moved, and 0 elsewhere. NaN has always moved."""
        allowed = self.absolute + floor + self.relative * np.abs(before)
        return np.where(np.abs(after - before) <= allowed, 0.0, 1.0)


def default_tolerances(*, ours: bool) -> dict[str, Tolerance]:
    """Return a tolerance for each kind. A foreign model's inner nodes raise its round-off."""
    return {
        "current": Tolerance(1e-5, 1e-20 if ours else 1e-13),
        "conductance": Tolerance(1e-5, 1e-18 if ours else 1e-12),
        "capacitance": Tolerance(1e-5, 1e-23 if ours else 1e-20),
        "noise": Tolerance(1e-5, 1e-40 if ours else 1e-32),
        "voltage": Tolerance(0.0, 1e-5),
        "other": Tolerance(1e-5),
        "measure": Tolerance(2e-4),
    }


@cache
def sweep_outputs() -> Mapping[str, str]:
    """Return the unit of everything that a sweep can record."""
    units = {name: output.unit for name, output in TERMINAL_OUTPUTS.items()}
    reported = {REPORTED + name: output.unit for name, output in output_table().items()}
    return units | reported


def unit_of(name: str) -> str:
    """Return the unit of a sweep's output or a figure of merit."""
    return MERITS[name].unit if name in MERITS else sweep_outputs()[name]


def words_for(name: str) -> str:
    """Return what an engineer calls the quantity. Those with the same words make one finding."""
    return "operating-point output" if name.startswith(REPORTED) else _WORDS.get(name, name)


def rounded(values: Array) -> Array:
    """Return values with the digits that a baseline keeps."""
    return np.array([significant(value, _DIGITS) + 0.0 for value in np.ravel(values)])


def moved_points(before: Curves, after: Curves, tolerances: Mapping[str, Tolerance]) -> Curves:
    """Mark the points of each curve in `before` that moved. All share their bias points."""
    largest: Curves = {}
    for name, values in before.items():
        largest[unit_of(name)] = np.fmax(largest.get(unit_of(name), 0.0), np.abs(values))
    return {
        name: tolerances[_KIND_OF_UNIT.get(unit_of(name), "other")].exceeded(
            values, after[name], _ROUND_OFF * largest[unit_of(name)]
        )
        for name, values in before.items()
    }
