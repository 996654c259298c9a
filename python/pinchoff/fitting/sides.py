"""What a transistor's curves can hold beside the channel's current, and the error of each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pinchoff.fitting.leakage import Leak
from pinchoff.fitting.noise import NOISES, noisy_points
from pinchoff.fitting.points import Index, Points, column, log_error
from pinchoff.fitting.substrate import ionising_points
from pinchoff.models.points import Array


@dataclass(frozen=True, eq=False)
class Side:
    """One such quantity of one device: the model's output for it, and the points that count."""

    name: str
    output: str
    measured: Array
    at: Index
    errors: Callable[[Array], Array]  # from the output at all points


def sides(device: Points) -> list[Side]:
    """Return the quantities that a device has points for."""
    return [side for side in _all_sides(device) if side.at.size]


def _all_sides(device: Points) -> Iterator[Side]:
    ratios = {"isub": (device.ib, ionising_points(device))}
    ratios |= {n: (column(device.transistor, n), noisy_points(device, n)) for n in NOISES}
    for name, (measured, at) in ratios.items():
        yield Side(name, name, measured, at, partial(_ratio_errors, measured, at))
    for name, output in {"gate_current": "ig", "off_current": "id"}.items():
        leak = Leak(device, output)
        yield Side(name, output, leak.measured, leak.clear, leak.errors)


def _ratio_errors(measured: Array, at: Index, simulated: Array) -> Array:
    return np.asarray(log_error(simulated[at], measured[at]))
