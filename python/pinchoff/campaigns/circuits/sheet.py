"""A bench's runs on one model, summed up as a datasheet does."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pinchoff.campaigns.circuits.bench import Bench, Indices, Limit
from pinchoff.campaigns.circuits.store import Store
from pinchoff.models.points import Array

CONFIDENCE = 0.95
_MOST_REASONS = 1000


class Yield(NamedTuple):
    """How many of some samples passed, with Clopper and Pearson's exact interval."""

    passed: int
    samples: int
    low: float
    high: float

    @classmethod
    def of(cls, passes: NDArray[np.bool_]) -> "Yield":
        """Return that of independent samples."""
        from scipy.special import betaincinv

        good, bad, tail = int(passes.sum()), int((~passes).sum()), (1 - CONFIDENCE) / 2
        low = float(betaincinv(good, bad + 1, tail)) if good else 0.0
        high = float(betaincinv(good + 1, bad, 1 - tail)) if bad else 1.0
        return cls(good, good + bad, low, high)


@dataclass(frozen=True)
class Line:
    """One measurement. `typical`, `mean` and `std` are those of the typical condition.

    The runs are the bench's own numbers, or -1. `worst` is the one nearest to a limit, or furthest
    past it. `reach` is how far the values go as the limit judges them. `missed` counts the runs
    outside the limits, and `empty` those without a value.
    """

    name: str
    limit: Limit
    least: float
    typical: float
    most: float
    mean: float
    std: float
    least_run: int
    most_run: int
    worst: int
    reach: tuple[float, float]
    missed: int
    empty: int
    met: bool

    @property
    def passed(self) -> bool:
        """Whether it has every value, and meets any binding limit."""
        return not self.empty and (self.met or not self.limit.binding)


@dataclass(frozen=True)
class Sheet:
    """The results of some of a bench's conditions, in rising order, on "kit" or "twin"."""

    bench: Bench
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

    def reach(self, name: str) -> tuple[Array, Array]:
        """Return the lowest and highest value of each condition, as its limit judges them."""
        values, sigma = self.values(name), self.bench.limits.get(name, Limit()).sigma
        with empty_is_nan():
            if not sigma:
                return np.nanmin(values, axis=1), np.nanmax(values, axis=1)
            mean, spread = np.nanmean(values, axis=1), sigma * np.nanstd(values, axis=1, ddof=1)
        return mean - spread, mean + spread

    @cached_property
    def lines(self) -> list[Line]:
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

    def _line(self, name: str) -> Line:
        values, limit = self.values(name), self.bench.limits.get(name, Limit())
        flat, usual = values.ravel(), values[self.conditions == self.bench.typical].ravel()
        empty, inside = np.isnan(values), _within(values, limit)
        lows, highs = self.reach(name)
        reach = float(np.nanmin(lows)), float(np.nanmax(highs))
        least_run = most_run = worst = -1
        if not empty.all():
            least_run, most_run = (int(self.runs[f(flat)]) for f in (np.nanargmin, np.nanargmax))
        if limit.is_bounded and not np.isnan(lows).all():
            row = int(np.nanargmin(np.minimum(lows - limit.low, limit.high - highs)))
            margins = np.minimum(values[row] - limit.low, limit.high - values[row])
            worst = int(self.runs.reshape(values.shape)[row, np.nanargmin(margins)])
        if limit.sigma:
            met = limit.low <= reach[0] and reach[1] <= limit.high
        else:
            met = bool(inside.mean(axis=1).min() >= limit.share) or not limit.is_bounded
        return Line(
            name=name,
            limit=limit,
            least=float(np.nanmin(flat)),
            typical=float(np.nanmedian(usual)) if usual.size else math.nan,
            most=float(np.nanmax(flat)),
            mean=float(np.nanmean(usual)),
            std=float(np.nanstd(usual, ddof=1)),
            least_run=least_run,
            most_run=most_run,
            worst=worst,
            reach=reach,
            missed=int((~inside & ~empty).sum()),
            empty=int(empty.sum()),
            met=met,
        )


def _within(values: Array, limit: Limit) -> NDArray[np.bool_]:
    return (limit.low <= values) & (values <= limit.high)


@contextmanager
def empty_is_nan() -> Iterator[None]:
    """Let the statistics of too few values be NaN without a word."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield
