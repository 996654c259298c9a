"""Drawing Monte Carlo samples, and how sure a figure is that comes from them.

Each quantity has a random stream of its own, named by what it is. So a sample does not depend on
the workers, nor on what else the campaign holds. Samples lie along the last axis of an array, and
an interval's two ends along the first.
"""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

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


def share_interval(good: NDArray[np.integer], count: NDArray[np.integer] | int) -> Array:
    """Return Clopper and Pearson's exact interval for a share of independent samples."""
    from scipy.special import betaincinv

    bad = count - good
    low = np.where(good > 0, betaincinv(np.maximum(good, 1), bad + 1, _TAIL), 0.0)
    high = np.where(bad > 0, betaincinv(good + 1, np.maximum(bad, 1), 1 - _TAIL), 1.0)
    return np.array([low, high])


class Moments:
    """The mean and standard deviation of the samples that have a value, and their intervals."""

    def __init__(self, values: Array) -> None:
        with empty_is_nan():
            self.count = np.isfinite(values).sum(-1)
            self.mean, self.std = np.nanmean(values, -1), np.nanstd(values, -1, ddof=1)
            squares = (values - self.mean[..., np.newaxis]) ** 2
            squares /= np.nanmean(squares, -1, keepdims=True)
            self._excess_kurtosis = np.fmax(np.nanmean(squares**2, -1) - 3, 0)

    def mean_interval(self) -> Array:
        """Return Student's interval."""
        if (self.count < 2).all():
            return np.full((2, *self.count.shape), np.nan)
        from scipy.special import stdtrit

        with empty_is_nan():
            half = stdtrit(self.count - 1, 1 - _TAIL) * self.std / np.sqrt(self.count)
        return np.array([self.mean - half, self.mean + half])

    def std_interval(self) -> Array:
        """Return the chi-squared interval, widened where the tails are heavier than a normal's.

        The sample variance has a relative variance of 2/(n - 1) + (excess kurtosis)/n. The degrees
        of freedom are those of the chi-squared distribution that has the same.
        """
        if (self.count < 2).all():
            return np.full((2, *self.count.shape), np.nan)
        from scipy.special import chdtri

        with empty_is_nan():
            freedom = 2 / (2 / (self.count - 1) + self._excess_kurtosis / self.count)
            ratios = [freedom / chdtri(freedom, tail) for tail in (_TAIL, 1 - _TAIL)]
            return np.asarray(self.std * np.sqrt(ratios))

    def reach_interval(self, sigmas: float) -> Array:
        """Return the interval of the mean plus so many deviations, which may be a negative number.

        At each end, the uncertainties of the two add in quadrature.
        """
        of_mean = self.mean_interval()[1] - self.mean
        of_std = np.sort(sigmas * (self.std_interval() - self.std), axis=0)
        below, above = np.hypot(of_mean, of_std)
        return np.asarray(self.mean + sigmas * self.std + np.array([-below, above]))


@contextmanager
def empty_is_nan() -> Iterator[None]:
    """Let the statistics of too few values be NaN without a word."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def _stream(seed: int, name: tuple[str, ...]) -> "np.random.PCG64":
    key = int.from_bytes(hashlib.sha256("\0".join(name).encode()).digest()[:16])
    return np.random.PCG64([key, seed])
