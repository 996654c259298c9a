"""A bench's runs on one model, summed up and judged as a datasheet does."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pinchoff.campaigns.bench import CircuitBench
from pinchoff.campaigns.grid import Indices, Store
from pinchoff.campaigns.statistics import Estimate, Summary, samples_to_show, share
from pinchoff.models.points import Array

_MOST_REASONS = 1000
# A condition is safe from the twin's error only beyond this many times the largest that was seen.
_DISTRUST = 2


class Gap(NamedTuple):
    """The condition in which a measurement differs most, with its median on either model."""

    name: str
    condition: str
    twin: float
    kit: float


@dataclass(frozen=True)
class Sheet:
    """The results of some of a bench's conditions, in rising order, on "kit" or "twin".

    A kit's sheet that confirms a twin's has that as its `screening`.
    """

    bench: CircuitBench
    model: str
    conditions: Indices
    store: Store
    screening: "Sheet | None" = None

    @cached_property
    def runs(self) -> Indices:
        """Every run of the conditions."""
        return self.bench.grid.runs(self.conditions)

    @property
    def failed_runs(self) -> Indices:
        """The runs that gave no value for something."""
        return self.runs[self.store.failed[self.runs]]

    @cached_property
    def names(self) -> list[str]:
        """The measurements: those with limits first."""
        script = self.bench.decks[self.model][0].script
        return list(dict.fromkeys([*self.bench.limits, *self.store.names, *script.measured]))

    @cached_property
    def lines(self) -> list["SheetLine"]:
        """A line for each measurement."""
        return [SheetLine(self, name) for name in self.names]

    def values(self, name: str) -> Array:
        """Return a measurement by condition and sample."""
        return self.store.column(name, self.runs).reshape(self.conditions.size, -1)

    def summary(self, name: str) -> Summary:
        """Return a measurement's statistics in each condition."""
        return Summary(self.values(name))

    @cached_property
    def passes(self) -> NDArray[np.bool_]:
        """By condition and sample, whether a run is whole and within every binding limit."""
        good = ~self.store.failed[self.runs].reshape(self.conditions.size, -1)
        for name, limit in self.bench.binding.items():
            good &= limit.margins(self.values(name)) >= 0
        return good

    @property
    def good_dies(self) -> NDArray[np.bool_]:
        """Which samples pass in every condition. The runs of one die are not independent."""
        return np.asarray(self.passes.all(axis=0))

    @property
    def passed(self) -> bool:
        """Whether every run is whole and every binding limit met."""
        return not self.failed_runs.size and all(line.passed for line in self.lines)

    def reasons(self) -> list[tuple[str, int, int]]:
        """Return each fault with its count and its first run, the commonest first."""
        counts: Counter[str] = Counter()
        first: dict[str, int] = {}
        for run in self.failed_runs.tolist():
            fault = self.store.faults[run]
            fault = fault if fault in first or len(first) < _MOST_REASONS else "other faults"
            first.setdefault(fault, run)
            counts[fault] += 1
        return [(fault, count, first[fault]) for fault, count in counts.most_common()]

    def gaps(self) -> list[Gap]:
        """Return each measurement's largest difference from the screening."""
        assert self.screening
        found = []
        for name in self.names:
            twin = self.screening.summary(name).ranks[1, self.conditions]
            kit = self.summary(name).ranks[1]
            if not np.isnan(twin - kit).all():
                at = np.nanargmax(np.abs(twin - kit))
                found.append(Gap(name, self.bench.label(self.conditions[at]), twin[at], kit[at]))
        return found

    def doubtful(self) -> Indices:
        """Return the conditions that the kit must yet run, to confirm the screening.

        They are the typical one; any with a failed run; for each bound the worst, the worst of each
        corner, and all that miss it or are marginal. The margin grows with the twin's known error.
        """
        bench, grid, twin = self.bench, self.bench.grid, self.screening
        assert twin and bench.confirmation
        chosen = np.zeros(grid.conditions, dtype=bool)
        chosen[[bench.typical, *(twin.failed_runs // grid.samples)]] = True
        bounds = {k: (one.low, one.high) for k, one in bench.limits.items() if one.is_bounded}
        for name in bounds or twin.names:
            reach, error = twin._reach(name), 0.0
            if self.conditions.size:
                error = np.nan_to_num(np.abs(reach[:, self.conditions] - self._reach(name))).max()
            for values, bound, sign in zip(reach, bounds.get(name, (0, 0)), (1, -1), strict=True):
                if not np.isfinite(bound):
                    continue
                margins = np.nan_to_num(sign * (values - bound), nan=-np.inf)
                chosen[np.argsort(margins, kind="stable")[: bench.confirmation.worst]] = True
                if bounds:
                    by_corner = margins.reshape(len(grid.corners), -1)
                    starts = np.arange(0, margins.size, by_corner.shape[1])
                    chosen[starts + by_corner.argmin(axis=1)] = True
                    scale = abs(bound) or np.abs(np.nan_to_num(values)).max()
                    chosen |= margins <= max(bench.confirmation.margin * scale, _DISTRUST * error)
        return np.setdiff1d(np.flatnonzero(chosen), self.conditions)

    def _reach(self, name: str) -> Array:
        """Return the lowest and highest value of each condition that its limit must allow for."""
        found, sigma = self.summary(name), self.bench.limit(name).sigma
        if sigma:
            return np.array([found.reach(-sigma).low, found.reach(sigma).high])
        return found.ranks[::2]


class SheetLine:
    """One measurement. `typical`, `mean` and `std` are those of the typical condition.

    Runs have the bench's own numbers. `worst` is that nearest to a limit, or furthest past it.
    `missed` counts the runs outside the limits, and `empty` those without a value. The mean of a
    decision, which is 0 in some runs and 1 in the rest, is a chance.

    The `judgement` is "met", "missed", or "undecided" if a confidence interval lies on both sides
    of the limit; then about `needed` samples would decide it. That interval is of what was `judged`
    in the condition of the worst run: the mean and so many deviations towards the nearer bound, or
    the share of the samples within the bounds.
    """

    def __init__(self, sheet: Sheet, name: str) -> None:
        self.name, self.limit, values = name, sheet.bench.limit(name), sheet.values(name)
        flat, margins = values.ravel(), self.limit.margins(values)
        self.empty, self.missed = int(np.isnan(flat).sum()), int((margins < 0).sum())
        self.has_values = self.empty < flat.size
        ends = [np.nan_to_num(sign * flat, nan=np.inf).argmin() for sign in (1, -1)]
        self.least, self.most = flat[ends].tolist()
        self.least_run, self.most_run = sheet.runs[ends].tolist()
        self.is_decision = values.shape[1] > 1 and set(np.unique(flat[flat == flat])[:3]) == {0, 1}
        typical = Summary(values[sheet.conditions == sheet.bench.typical])
        self.typical, self.std = float(typical.ranks[1, 0]), typical.std.at(0)
        self.mean = (typical.chance if self.is_decision else typical.mean).at(0)

        self.judgement = (
            "missed" if self.limit.is_bounded and (self.missed or self.empty) else "met"
        )
        self.judged: Estimate | None = None
        self.worst: int | None = None
        self.needed = math.inf
        if self.limit.is_bounded and self.has_values:
            margins[np.isnan(margins)] = np.inf
            row = self._judge(values) if self.limit.is_statistical else margins.min(axis=1).argmin()
            self.worst = int(sheet.runs.reshape(values.shape)[row, margins[row].argmin()])

    @property
    def passed(self) -> bool:
        """Whether it has every value, and surely meets any binding limit."""
        return not self.empty and (self.judgement == "met" or not self.limit.binding)

    def _judge(self, values: Array) -> int:
        """Judge a statistical limit, and return its worst condition."""
        limit = self.limit
        # The room to each bound, by field of the estimate and by condition.
        if limit.sigma:
            sides = [Summary(values).reach(sigmas) for sigmas in (-limit.sigma, limit.sigma)]
            room = np.array([np.array(sides[0]) - limit.low, limit.high - np.array(sides[1])])
        else:
            sides = [share(limit.margins(values) >= 0)]
            room = np.array(sides) - limit.share
        room[np.isnan(room)] = -np.inf  # Too few values leave no room at all.
        at_worst, at_best = room.min(axis=1), room.max(axis=1)
        deciding = at_best if at_best.min() < 0 else at_worst
        side, row = divmod(int(deciding.argmin()), len(values))
        self.judged, margin = sides[side].at(row), room[side, 0, row]
        if deciding is at_best or at_worst.min() >= 0:
            self.judgement = "missed" if deciding is at_best else "met"
            return row
        self.judgement = "undecided"
        if self.judged.value == 1 and not limit.sigma:
            self.needed = samples_to_show(limit.share)
        elif margin:  # An interval narrows as the root of the samples.
            doubt = (at_worst if margin > 0 else at_best)[side, row] - margin
            self.needed = values.shape[1] * (doubt / margin) ** 2
        return row
