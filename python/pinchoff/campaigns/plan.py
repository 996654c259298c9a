"""A campaign of transistors that has been read and checked, and not yet run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from pinchoff.models.model import Model
from pinchoff.models.points import Array

DIMENSIONS = ("card", "corner", "temp", "size", "sample")


@dataclass(frozen=True)
class Variation:
    """One card's standard deviations. `avt` (V m) and `abeta` (m) are those of a pair."""

    shift: Mapping[str, float]
    scale: Mapping[str, float]
    avt: float
    abeta: float

    @property
    def varies(self) -> bool:
        """Whether anything is drawn."""
        return bool(self.shift or self.scale or self.avt or self.abeta)


@dataclass(frozen=True)
class Bias:
    """Magnitudes. `vgs` rises to the highest supply, and holds 0 and every other supply."""

    vgs: Array
    vds_linear: float
    vsb: float


@dataclass(frozen=True)
class Plan:
    """`cornered[card][corner]` is a model with that corner's parameters and supply.

    `instances` holds what each model is given on its line, besides `m`; a card holds its own.
    """

    text: str
    files: tuple[Path, ...]
    models: tuple[Model, ...]
    corners: tuple[str, ...]
    cornered: tuple[tuple[Model, ...], ...]
    temps: Array
    w: Array
    l: Array
    m: float
    instances: tuple[Mapping[str, float], ...]
    bias: Bias
    samples: int
    seed: int
    variations: tuple[Variation, ...]
    shared: frozenset[str]

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each of the `DIMENSIONS`."""
        return len(self.models), len(self.corners), self.temps.size, self.w.size, self.samples

    @property
    def size(self) -> int:
        """The number of points, each a transistor with two curves."""
        return math.prod(self.shape)
