"""A suite: the devices, sweeps, invariants and circuits that a baseline records."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pinchoff.base.numbers import engineering
from pinchoff.models.points import VOLTAGES, Array, Points
from pinchoff.regression.quantities import Tolerance

MERIT = "merit"  # the sweep whose curves are kept only as figures of merit
PROBE = "invariants"  # the sweep at whose points the invariants are tried
INVARIANTS = {
    "swap": "source and drain swapped",
    "mirror": "polarity mirrored",
    "copies": "m copies against one device",
}


@dataclass(frozen=True)
class Device:
    """A transistor's size in metres, temperature in Celsius and other instance parameters."""

    w: float
    l: float
    temp: float = 27.0
    instance: Mapping[str, float] = field(default_factory=dict, hash=False)

    @property
    def label(self) -> str:
        """The device in words, which is also its key in a baseline."""
        w, l = (engineering(size, "m", 6).replace(" ", "") for size in (self.w, self.l))
        extra = "".join(f" {name}={value:g}" for name, value in self.instance.items())
        return f"W={w} L={l}{extra} T={self.temp:g}C"

    def at(self, bias: Mapping[str, Array]) -> Points:
        """Return the points that put this device at each bias."""
        return Points(self.instance, w=self.w, l=self.l, temp=self.temp, **bias)


@dataclass(frozen=True)
class Sweep:
    """Every combination of four axes of true terminal voltages, and what to record there."""

    name: str
    outputs: tuple[str, ...]
    vg: tuple[float, ...]
    vd: tuple[float, ...]
    vs: tuple[float, ...] = (0.0,)
    vb: tuple[float, ...] = (0.0,)

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(len(getattr(self, name)) for name in VOLTAGES)

    def points(self) -> dict[str, Array]:
        """Return the four voltages at each point, with the gate running fastest."""
        names = VOLTAGES[::-1]
        mesh = np.meshgrid(*(getattr(self, name) for name in names), indexing="ij")
        return {name: values.ravel() for name, values in zip(names, mesh, strict=True)}


@dataclass(frozen=True)
class Circuit:
    """A deck, and the results to record. With no `measures`, they are all that it prints."""

    name: str
    file: Path
    measures: tuple[str, ...]
    osdi: tuple[Path, ...]
    tolerances: Mapping[str, Tolerance] = field(hash=False)
    timeout: float


@dataclass(frozen=True)
class Suite:
    """Everything to run, with nothing left to a default.

    `sweeps` includes `MERIT` and `PROBE`. `mirror` places a foreign model's opposite twin.
    """

    devices: tuple[Device, ...]
    sweeps: Mapping[str, Sweep]
    invariants: tuple[str, ...]
    mirror: str
    circuits: tuple[Circuit, ...]
    tolerances: Mapping[str, Tolerance]

    @property
    def recorded_sweeps(self) -> list[Sweep]:
        """The sweeps whose values are kept."""
        return [sweep for name, sweep in self.sweeps.items() if name not in (MERIT, PROBE)]
