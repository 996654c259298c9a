"""A campaign that has been read and checked, and not yet run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from pinchoff.models.card import Card
from pinchoff.models.points import Array

DIMENSIONS = ("card", "corner", "temp", "size", "sample")


@dataclass(frozen=True)
class Variation:
    """One card's standard deviations. `avt` (V m) and `abeta` (m) are those of a pair."""

    shift: Mapping[str, float]
    scale: Mapping[str, float]
    avt: float
    abeta: float


@dataclass(frozen=True)
class Bias:
    """Magnitudes. `vgs` rises to the highest supply, and holds 0 and every other supply."""

    vgs: Array
    vds_linear: float
    vsb: float


@dataclass(frozen=True)
class Plan:
    """`cornered[card][corner]` is a card with that corner's parameters and supply."""

    text: str
    files: tuple[Path, ...]
    cards: tuple[Card, ...]
    corners: tuple[str, ...]
    cornered: tuple[tuple[Card, ...], ...]
    temps: Array
    w: Array
    l: Array
    m: float
    bias: Bias
    samples: int
    seed: int
    variations: tuple[Variation, ...]
    shared: frozenset[str]

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each of the `DIMENSIONS`."""
        return len(self.cards), len(self.corners), self.temps.size, self.w.size, self.samples

    @property
    def size(self) -> int:
        """The number of points, each a transistor with two curves."""
        return math.prod(self.shape)
