"""A bench's runs on one model, summed up and judged as a datasheet does."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pinchoff.campaigns.bench import CircuitBench, Limit
from pinchoff.campaigns.grid import Indices, Store
from pinchoff.campaigns.statistics import Moments, empty_is_nan, share_interval
from pinchoff.models.points import Array

# A limit is undecided when the confidence interval of what it judges lies on both sides of it.
Judgement = Literal["met", "missed", "undecided"]
_MOST_REASONS = 1000
# A condition is safe from the twin's error only beyond this many times the largest that was seen.
_DISTRUST = 2


class Yield(NamedTuple):
    """How many of some samples passed, and the confidence interval of their share."""

    passed: int
    samples: int
    low: float
    high: float

    @classmethod
    def of(cls, passes: NDArray[np.bool_]) -> "Yield":
        """Return that of independent samples."""
        return cls(
            int(passes.sum()), passes.size, *share_interval(passes.sum(), passes.size).tolist()
        )


class Estimate(NamedTuple):
    """A figure from samples, and its confidence interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class SheetLine:
    """One measurement. `typical`, `mean` and `std` are those of the typical condition.

    The runs are the bench's own numbers, or -1. `worst` is the one nearest to a limit, or furthest
    past it. `missed` counts the runs outside the limits, and `empty` those without a value.

    For a statistical limit, `judged` is what it judges in the condition of the worst run: the mean
    and so many deviations towards the nearer bound, or the share of the samples within the bounds.
    If that is undecided, about `needed` samples would decide it.
    """

    name: str
    limit: Limit
    least: float
    typical: float
    most: float
    mean: Estimate
    std: Estimate
    least_run: int
    most_run: int
    worst: int
    missed: int
    empty: int
    judgement: Judgement
    judged: Estimate | None
    needed: int

    @property
    def passed(self) -> bool:
        """Whether it has every value, and surely meets any binding limit."""
        return not self.empty and (self.judgement == "met" or not self.limit.binding)


@dataclass(frozen=True)
class Sheet:
    """The results of some of a bench's conditions, in rising order, on "kit" or "twin"."""

    bench: CircuitBench
    model: str
    conditions: Indices
    store: Store

    @cached_property
    def runs(self) -> Indices:
        """Every run of the conditions."""
        return self.bench.grid.runs(self.conditions)

    @cached_property
    def names(self) -> list[str]:
        """The measurements: those with limits first."""
        script = self.bench.decks[self.model][0].script
        return list(dict.fromkeys([*self.bench.limits, *self.store.names, *script.measured]))

    def values(self, name: str) -> Array:
        """Return a measurement by condition and sample."""
        return self.store.column(name, self.runs).reshape(self.conditions.size, -1)

    def medians(self, name: str) -> Array:
        """Return a measurement's median in each condition."""
        with empty_is_nan():
            return np.asarray(np.nanmedian(self.values(name), axis=1))

    def is_decision(self, name: str) -> bool:
        """Say whether a measurement is 0 in some runs and 1 in the rest: its mean is a chance."""
        values = self.values(name)
        return values.shape[1] > 1 and set(np.unique(values[np.isfinite(values)])[:3]) == {0, 1}

    def estimates(self, name: str) -> tuple[Array, Array]:
        """Return the mean and the deviation, each by the fields of `Estimate` and by condition."""
        values = self.values(name)
        found = Moments(values)
        is_share = self.is_decision(name)
        ends = (
            share_interval((values == 1).sum(1), found.count) if is_share else found.mean_interval()
        )
        return np.array([found.mean, *ends]), np.array([found.std, *found.std_interval()])

    def reach(self, name: str) -> tuple[Array, Array]:
        """Return the lowest and highest value of each condition that its limit must allow for."""
        values, sigma = self.values(name), self.bench.limits.get(name, Limit()).sigma
        if sigma:
            found = Moments(values)
            return found.reach_interval(-sigma)[0], found.reach_interval(sigma)[1]
        with empty_is_nan():
            return np.nanmin(values, axis=1), np.nanmax(values, axis=1)

    @cached_property
    def lines(self) -> list[SheetLine]:
        """A line for each measurement."""
        with empty_is_nan():
            return list(map(self._line, self.names))

    @cached_property
    def passes(self) -> NDArray[np.bool_]:
        """By condition and sample, whether a run is whole and within every binding limit."""
        good = ~self.store.failed[self.runs].reshape(self.conditions.size, -1)
        for name, limit in self.bench.limits.items():
            if limit.binding and limit.is_bounded:
                good &= _within(self.values(name), limit)
        return good

    @property
    def failed_runs(self) -> Indices:
        """The runs that gave no value for something."""
        return self.runs[self.store.failed[self.runs]]

    @property
    def passed(self) -> bool:
        """Whether every run is whole and every binding limit met."""
        return not self.failed_runs.size and all(line.passed for line in self.lines)

    @property
    def has_yield(self) -> bool:
        """Whether there are samples, and a limit for them to miss."""
        binding = (one.binding and one.is_bounded for one in self.bench.limits.values())
        return self.bench.grid.samples > 1 and any(binding)

    def overall_yield(self) -> Yield:
        """Return the samples that pass in every condition. Runs of one die are not independent."""
        return Yield.of(np.asarray(self.passes.all(axis=0)))

    def reasons(self) -> list[tuple[str, int, int]]:
        """Return each fault with its count and its first run, the commonest first."""
        counts: Counter[str] = Counter()
        first: dict[str, int] = {}
        for run in self.failed_runs.tolist():
            fault = self.store.fault(run)
            fault = fault if fault in first or len(first) < _MOST_REASONS else "other faults"
            first.setdefault(fault, run)
            counts[fault] += 1
        return [(fault, count, first[fault]) for fault, count in counts.most_common()]

    def _line(self, name: str) -> SheetLine:
        values, limit = self.values(name), self.bench.limits.get(name, Limit())
        flat, is_typical = values.ravel(), self.conditions == self.bench.typical
        empty, inside = np.isnan(values), _within(values, limit)
        least_run = most_run = worst = -1
        judgement: Judgement = "missed" if limit.is_bounded else "met"
        judged, needed = None, 0
        if not empty.all():
            least_run, most_run = (int(self.runs[f(flat)]) for f in (np.nanargmin, np.nanargmax))
        if limit.is_bounded and not empty.all():
            margins = np.minimum(values - limit.low, limit.high - values)
            if limit.is_statistical:
                row, judgement, judged, needed = _judged(values, limit)
            else:
                row = int(np.nanargmin(np.nanmin(margins, axis=1)))
                judgement = "met" if inside.all() else "missed"
            nearest = np.nan_to_num(margins[row], nan=np.inf).argmin()
            worst = int(self.runs.reshape(values.shape)[row, nearest])
        mean, std = (Estimate(*one[:, is_typical].ravel().tolist()) for one in self.estimates(name))
        return SheetLine(
            name=name,
            limit=limit,
            least=float(np.nanmin(flat)),
            typical=float(np.nanmedian(values[is_typical])),
            most=float(np.nanmax(flat)),
            mean=mean,
            std=std,
            least_run=least_run,
            most_run=most_run,
            worst=worst,
            missed=int((~inside & ~empty).sum()),
            empty=int(empty.sum()),
            judgement=judgement,
            judged=judged,
            needed=needed,
        )


def _judged(values: Array, limit: Limit) -> tuple[int, Judgement, Estimate, int]:
    """Return a statistical limit's worst condition, its judgement, estimate and samples needed."""
    samples = values.shape[1]
    if limit.sigma:
        found = Moments(values)
        sides = [(-limit.sigma, limit.low, 1), (limit.sigma, limit.high, -1)]
        figures = [[found.mean + k * found.std, *found.reach_interval(k)] for k, _, _ in sides]
    else:
        good, sides = _within(values, limit).sum(axis=1), [(0, limit.share, 1)]
        figures = [[good / samples, *share_interval(good, samples)]]
    # By side, field of the estimate and condition. Too few values leave no room at all.
    room = np.array(
        [sign * (np.array(f) - bound) for f, (_, bound, sign) in zip(figures, sides, strict=True)]
    )
    room[np.isnan(room)] = -np.inf
    at_worst, at_best = room.min(axis=1), room.max(axis=1)
    deciding = at_best if at_best.min() < 0 else at_worst
    side, row = map(int, np.unravel_index(deciding.argmin(), deciding.shape))
    judged = Estimate(*(float(one[row]) for one in figures[side]))
    if at_best.min() < 0 or at_worst.min() >= 0:
        return row, "missed" if at_best.min() < 0 else "met", judged, 0
    # An interval narrows as the root of the samples, but that of a share without a miss as they do.
    margin = room[side, 0, row]
    doubt = (at_worst if margin >= 0 else at_best)[side, row] - margin
    power = 1 if judged.value == 1 and not limit.sigma else 2
    needed = samples * abs(doubt / margin) ** power if margin else math.inf
    return row, "undecided", judged, math.ceil(needed) if needed < 1e9 else 0


def _within(values: Array, limit: Limit) -> NDArray[np.bool_]:
    return (limit.low <= values) & (values <= limit.high)


class Gap(NamedTuple):
    """The condition in which a measurement differs most, with its value on either model."""

    name: str
    condition: int
    twin: float
    kit: float


def doubtful(twin: Sheet, kit: Sheet | None) -> Indices:
    """Return the conditions to run on the kit, beyond those that `kit` already holds.

    They are the typical one; any with a failed run; for each bound the worst, the worst of each
    corner, and all that miss it or are marginal. The margin grows to cover the twin's known error.
    """
    bench, grid = twin.bench, twin.bench.grid
    assert bench.confirmation
    chosen = np.zeros(grid.conditions, dtype=bool)
    chosen[[bench.typical, *(twin.failed_runs // grid.samples)]] = True
    bounded = [name for name, limit in bench.limits.items() if limit.is_bounded]
    for name in bounded or twin.names:
        limit, reach = bench.limits.get(name), twin.reach(name)
        bounds = (limit.low, limit.high) if limit and bounded else (0.0, 0.0)
        error = _largest_error(reach, kit.reach(name), kit.conditions) if kit else 0.0
        for values, bound, sign in zip(reach, bounds, (1, -1), strict=True):
            if not np.isfinite(bound):
                continue
            margins = np.nan_to_num(sign * (values - bound), nan=-np.inf)
            chosen[np.argsort(margins, kind="stable")[: bench.confirmation.worst]] = True
            if bounded:
                by_corner = margins.reshape(len(grid.corners), -1)
                starts = np.arange(0, margins.size, by_corner.shape[1])
                chosen[starts + by_corner.argmin(axis=1)] = True
                scale = abs(bound) or np.abs(np.nan_to_num(values)).max()
                chosen |= margins <= max(bench.confirmation.margin * scale, _DISTRUST * error)
    chosen[kit.conditions if kit else []] = False
    return np.flatnonzero(chosen)


def gaps(twin: Sheet, kit: Sheet) -> list[Gap]:
    """Return each measurement's largest difference of medians over the confirmed conditions."""
    found = []
    for name in kit.names:
        ours, theirs = twin.medians(name)[kit.conditions], kit.medians(name)
        if not np.isnan(ours - theirs).all():
            at = int(np.nanargmax(np.abs(ours - theirs)))
            found.append(Gap(name, int(kit.conditions[at]), float(ours[at]), float(theirs[at])))
    return found


def _largest_error(twin: tuple[Array, Array], kit: tuple[Array, Array], at: Indices) -> float:
    return float(np.nan_to_num(np.abs(np.array(twin)[:, at] - kit)).max())
