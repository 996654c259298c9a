"""Drawing Monte Carlo samples, and how sure a figure is that comes from them.

Each quantity has a random stream of its own, named by what it is. So a sample does not depend on
the workers, nor on what else the campaign holds. Samples lie along the last axis of an array.
"""

import hashlib
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pinchoff.campaigns.grid import Indices
from pinchoff.models.points import Array

CONFIDENCE = 0.95
_TAIL = (1 - CONFIDENCE) / 2
_SEEDS = 2**31 - 1  # A prime; ngspice takes any seed from 1 to this.
_STRIDE = 1_327_217_885


def sample_seeds(seed: int, samples: Indices, owner: str = "") -> Indices:
    """Return the seed of ngspice for each of some samples. No two samples have the same."""
    start = int.from_bytes(hashlib.sha256(f"{seed} {owner}".encode()).digest()[:8]) % _SEEDS
    return (start + samples * _STRIDE - 1) % _SEEDS + 1


def first_normals(seed: int, count: int, *name: str) -> Array:
    """Return the first draws of a named stream."""
    # Unlike Generator's, RandomState's normal stream is frozen across versions of NumPy.
    return np.random.RandomState(_stream(seed, name)).standard_normal(count)


def normals_at(seed: int, samples: Indices, *name: str) -> Array:
    """Return a draw for each of some samples, without making those of the samples before them."""
    bits, first = _stream(seed, name), int(samples.min())
    bits.advance(2 * first)
    pairs = bits.random_raw((int(samples.max()) - first + 1, 2))[samples - first]
    radius, angle = ((pairs >> 11) + 1).T / 2**53
    return np.asarray(np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle))  # Box and Muller


def _stream(seed: int, name: tuple[str, ...]) -> "np.random.PCG64":
    key = int.from_bytes(hashlib.sha256("\0".join(name).encode()).digest()[:16])
    return np.random.PCG64([key, seed])


class Estimate(NamedTuple):
    """A figure from samples, and its confidence interval: numbers, or arrays by condition."""

    value: Any
    low: Any
    high: Any

    def at(self, condition: int | tuple[int, ...]) -> "Estimate":
        """Return that of one condition."""
        return Estimate(*(float(one[condition]) for one in self))


def share(is_good: NDArray[np.bool_], count: Indices | None = None) -> Estimate:
    """Return the good share of all samples, or of `count`, with Clopper and Pearson's interval."""
    from scipy.special import betaincinv

    good = is_good.sum(-1)
    bad = (is_good.shape[-1] if count is None else count) - good
    low = np.where(good > 0, betaincinv(np.maximum(good, 1), bad + 1, _TAIL), 0.0)
    high = np.where(bad > 0, betaincinv(good + 1, np.maximum(bad, 1), 1 - _TAIL), 1.0)
    with empty_is_nan():
        return Estimate(good / (good + bad), low, high)


def samples_to_show(least_share: float) -> float:
    """Return how many samples, with no miss among them, show a share of at least so much."""
    return math.log(_TAIL) / math.log(least_share)


class Summary:
    """The statistics of the samples that have a value. Those of too few are NaN."""

    def __init__(self, values: Array) -> None:
        self.values, self.count = values, np.isfinite(values).sum(-1)

    @cached_property
    def ranks(self) -> Array:
        """The least value, the median and the greatest."""
        with empty_is_nan():
            return np.array([f(self.values, -1) for f in (np.nanmin, np.nanmedian, np.nanmax)])

    @cached_property
    def mean(self) -> Estimate:
        """The mean, with Student's interval."""
        with empty_is_nan():
            mean, half = np.nanmean(self.values, -1), self.std.value / np.sqrt(self.count)
            if self.values.shape[-1] > 1:
                from scipy.special import stdtrit

                half *= stdtrit(self.count - 1, 1 - _TAIL)
        return Estimate(mean, mean - half, mean + half)

    @cached_property
    def std(self) -> Estimate:
        """The standard deviation, with the chi-squared interval, widened where tails are heavy.

        The sample variance has a relative variance of 2/(n - 1) + (excess kurtosis)/n. The degrees
        of freedom are those of the chi-squared distribution that has the same.
        """
        if self.values.shape[-1] < 2:  # SciPy is slow to import.
            return Estimate(*np.full((3, *self.count.shape), np.nan))
        from scipy.special import chdtri

        with empty_is_nan():
            squares = (self.values - np.nanmean(self.values, -1, keepdims=True)) ** 2
            squares /= np.nanmean(squares, -1, keepdims=True)
            excess_kurtosis = np.fmax(np.nanmean(squares**2, -1) - 3, 0)
            freedom = 2 / (2 / (self.count - 1) + excess_kurtosis / self.count)
            ratios = [freedom / chdtri(freedom, tail) for tail in (_TAIL, 1 - _TAIL)]
            std = np.nanstd(self.values, -1, ddof=1)
            return Estimate(std, *std * np.sqrt(ratios))

    @property
    def chance(self) -> Estimate:
        """The share of the values that are 1."""
        return share(self.values == 1, self.count)

    def reach(self, sigmas: float) -> Estimate:
        """Return the mean plus so many deviations, which may be a negative number.

        At each end of its interval, the uncertainties of the two add in quadrature.
        """
        value = self.mean.value + sigmas * self.std.value
        of_std = np.sort(sigmas * (np.array(self.std[1:]) - self.std.value), axis=0)
        below, above = np.hypot(self.mean.high - self.mean.value, of_std)
        return Estimate(value, value - below, value + above)


def histogram_edges(values: Array, bins: int) -> Array:
    """Return bins that hold all the values that there are, even if those are all alike."""
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if known.size else (0.0, 0.0)
    room = 0 if high - low > 1e-12 * abs(high) else 0.01 * abs(high) or 1
    return np.linspace(low - room, high + room, bins + 1)


@contextmanager
def empty_is_nan() -> Iterator[None]:
    """Let the statistics of too few values be NaN without a word."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield
