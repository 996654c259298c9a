"""Points sorted by transistor, as the engines take them."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pinchoff.engines.outputs import TERMINALS
from pinchoff.models.points import AXES, VOLTAGES, Array, Points


@dataclass(frozen=True)
class Copy:
    """One transistor: its size, temperature and parameters, its points' indices and their biases.

    `volts` has a row for each of the drain, gate, source and bulk.
    """

    device: Mapping[str, float]
    members: NDArray[np.intp]
    volts: Array

    @property
    def instance(self) -> dict[str, float]:
        """The parameters other than size and temperature."""
        return {name: value for name, value in self.device.items() if name not in AXES}

    def part(self, start: int, stop: int) -> "Copy":
        """Return the transistor with a run of its points."""
        return Copy(self.device, self.members[start:stop], self.volts[:, start:stop])


def copies_of(points: Points) -> Iterator[Copy]:
    """Yield each transistor once."""
    if not points.axes:
        flat = points.flat()
        volts = np.array([flat[f"v{terminal}"] for terminal in TERMINALS])
        yield from (Copy(device, at, volts[:, at]) for device, at in points.devices())
        return
    # A grid needs no sorting: its transistors follow each other, each with the same biases.
    shape = points.shape[-len(VOLTAGES) :]
    size = math.prod(shape)
    volts = np.array([np.broadcast_to(points.values[f"v{t}"][0, 0, 0], shape) for t in TERMINALS])
    fixed = {name: float(value) for name, value in points.instance.items()}
    names = AXES[: -len(VOLTAGES)]
    for index, values in enumerate(itertools.product(*(points.axes[n].tolist() for n in names))):
        device = fixed | dict(zip(names, values, strict=True))
        yield Copy(device, np.arange(index * size, (index + 1) * size), volts.reshape(4, size))


def picked(points: Points, indices: NDArray[np.intp]) -> Points:
    """Return some of the points, by their places in C order."""
    flat = {k: np.broadcast_to(v, points.shape).flat[indices] for k, v in points.values.items()}
    return Points({name: flat.pop(name) for name in points.instance}, **flat)
