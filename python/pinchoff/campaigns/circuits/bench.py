"""A testbench that has been read and checked: its decks, its conditions and its limits.

A condition is a corner, a temperature and a value of each parameter. A run is one sample of it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.numbers import engineering
from pinchoff.campaigns.conditions import sample_seed
from pinchoff.models.deck import Condition, Deck
from pinchoff.models.points import Array

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Limit:
    """What a measurement must meet, and how it is shown.

    With `sigma`, the mean and so many standard deviations must lie within the bounds; with
    `share`, that part of the samples. One that is not `binding` fails nothing.
    """

    low: float = -math.inf
    high: float = math.inf
    target: float = math.nan
    sigma: float = 0.0
    share: float = 1.0
    binding: bool = True
    unit: str = ""
    description: str = ""

    @property
    def is_bounded(self) -> bool:
        """Whether there is anything to meet."""
        return math.isfinite(self.low) or math.isfinite(self.high)


@dataclass(frozen=True)
class Grid:
    """The runs of a bench, numbered with the corner slowest and the sample fastest.

    `axes` holds "temp", and then the parameters. `corners` holds those that each corner sets.
    """

    corners: Mapping[str, Mapping[str, float]]
    axes: Mapping[str, Array]
    samples: int
    seed: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of corners, and of values on each axis."""
        return len(self.corners), *(values.size for values in self.axes.values())

    @property
    def conditions(self) -> int:
        """The number of conditions."""
        return math.prod(self.shape)

    @property
    def size(self) -> int:
        """The number of runs."""
        return self.conditions * self.samples

    @property
    def swept(self) -> list[str]:
        """The parameters that take several values."""
        return [name for name, values in self.axes.items() if name != "temp" and values.size > 1]

    @property
    def coordinate_names(self) -> list[str]:
        """The names of the `columns`."""
        return list(self.columns(np.array([0])))

    def runs(self, conditions: Indices) -> Indices:
        """Return every run of some conditions."""
        return (conditions[:, np.newaxis] * self.samples + np.arange(self.samples)).ravel()

    def corner(self, runs: Indices | int) -> Indices:
        """Return the place of each run's corner."""
        return np.asarray(np.asarray(runs) // (self.size // len(self.corners)))

    def columns(self, runs: Indices) -> dict[str, NDArray[Any]]:
        """Return the coordinates of some runs."""
        corner, *places, sample = np.unravel_index(runs, (*self.shape, self.samples))
        found: dict[str, NDArray[Any]] = {"corner": np.array(list(self.corners))[corner]}
        found |= {name: v[at] for (name, v), at in zip(self.axes.items(), places, strict=True)}
        for name in dict.fromkeys(name for params in self.corners.values() for name in params):
            found[name] = np.array([p.get(name, np.nan) for p in self.corners.values()])[corner]
        return found | {"sample": sample}

    def coordinates(self, run: int) -> dict[str, Any]:
        """Return those of one run, without the parameters that its corner leaves alone."""
        found = {name: v.item() for name, v in self.columns(np.array([run])).items()}
        return {name: value for name, value in found.items() if value == value}

    def condition(self, run: int) -> Condition:
        """Return what is set in the deck of a run. A sample is the same die in every condition."""
        params = self.coordinates(run)
        _, temp, sample = (params.pop(name) for name in ("corner", "temp", "sample"))
        return Condition(temp, params, sample_seed(self.seed, sample))

    def label(self, condition: int) -> str:
        """Return a condition for people: `ss, 125 C, vdd=3`."""
        at = self.coordinates(condition * self.samples)
        params = [f"{name}={spice_text(at[name])}" for name in self.swept]
        return ", ".join([at["corner"], f"{at['temp']:g} C", *params])


@dataclass(frozen=True)
class Confirmation:
    """How many of the worst conditions are run on the kit, and how near a limit is marginal."""

    worst: int
    margin: float


@dataclass(frozen=True)
class Bench:
    """`decks` holds a deck for each corner, on "twin", on "kit", or on both in that order.

    The campaign numbers its runs from `first`. `typical` is a condition.
    """

    name: str
    circuit: Path
    kit: str
    decks: Mapping[str, tuple[Deck, ...]]
    grid: Grid
    first: int
    typical: int
    statistics: tuple[str, ...]
    is_random: bool
    limits: Mapping[str, Limit]
    confirmation: Confirmation | None

    def describe(self, run: int) -> str:
        """Return a run for people, with the number that repeats it."""
        condition, sample = divmod(run, self.grid.samples)
        drawn = f", sample {sample}" * (self.grid.samples > 1)
        return f"{self.grid.label(condition)}{drawn} (run {self.first + run})"

    def plain_deck(self, run: int, name: str) -> str:
        """Return a file's text that repeats a run in bare ngspice: on the kit, if that is used."""
        model = list(self.decks)[-1]
        deck = self.decks[model][int(self.grid.corner(run))]
        on = f" on {self.subject(model)}" if self.kit else ""
        return deck.plain(name, self.grid.condition(run), [f"{self.describe(run)}{on}"])

    def subject(self, model: str) -> str:
        """Return what a model's runs were simulated on."""
        return f"the twin of {self.kit}" if model == "twin" else self.kit


@dataclass(frozen=True)
class Study:
    """A circuit campaign. Its benches have names if there are `[benches]`."""

    title: str
    text: str
    files: tuple[Path, ...]
    benches: tuple[Bench, ...]


def spice_text(value: float) -> str:
    """Return a parameter's value as designers write it: `3.3`, `10u`, `2meg`."""
    if not value or 0.01 <= abs(value) < 1000:
        return f"{value:.9g}"
    return engineering(value, digits=9).replace(" ", "").replace("M", "meg")
