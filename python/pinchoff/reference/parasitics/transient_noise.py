"""Eq. 8.1 to 8.8: the noise of a transient, as waveforms of unit density."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.integrate import quad
from scipy.special import ndtri

Array = NDArray[np.float64]
_WORD = 2**30
_FIRST_LAYER = 9


def scramble(count: ArrayLike, key: ArrayLike, lock: ArrayLike) -> NDArray[np.uint32]:
    """Eq. 8.1, in unsigned words."""
    count, key, lock = (np.atleast_1d(x).astype(np.uint32) for x in (count, key, lock))
    bits = count * np.uint32(1779033703) + key
    bits = (bits ^ bits >> 16) * np.uint32(1359893119) ^ lock
    return np.asarray((bits ^ bits >> 15) * np.uint32(1541459225))


@dataclass(frozen=True)
class TransientNoise:
    """The waveforms of one instance. Times the root of a density, each is a current."""

    fmax: float
    seed: int
    stream: int = 0

    def draws(self, source: int, count: ArrayLike, turn: ArrayLike = 0) -> Array:
        """Eq. 8.2, 8.3: a source's standard normal numbers."""
        high, low = divmod(self.stream, _WORD)
        key = scramble(scramble(scramble(self.seed, 1, 0), low, 0), high, 0)
        lock = scramble(scramble(key, low, 0), self.seed, 0).astype(np.int64)
        turned = scramble(turn, key, 0).astype(np.int64)
        bits = scramble(count, turned + 1013904243 * source, lock + 528734635 * source)
        return np.asarray(ndtri(0.5 + (bits.astype(np.int32) + 0.5) / 2**32))

    def white(self, time: Array, source: int) -> Array:
        """Eq. 8.4 to 8.6: noise of 1 A^2/Hz."""
        turn, place = np.divmod(3 * self.fmax * time + 0.2, _WORD)
        return math.sqrt(1.5 * self.fmax) * self._joined(source, place, turn)

    def flicker(self, time: Array, exponent: float, fmin: float) -> Array:
        """Eq. 8.7, 8.8: noise of 1 A^2/Hz at 1 Hz."""
        ratio, rate = (2 if exponent > 1.3 else 4), 3 * self.fmax
        area = quad(lambda x: x ** (exponent - 1) * np.sinc(x) ** 4, 0, 40, limit=400)[0]
        turn, place = np.divmod(rate * time + 0.2, _WORD)
        total = np.zeros_like(time)
        for layer in range(math.floor(math.log(rate / fmin, ratio)) + 1):
            power = math.log(ratio) / (2 * area) * (rate / ratio**layer) ** (1 - exponent)
            if layer == 0:
                power /= 1 - ratio**-exponent
            total += math.sqrt(power) * self._joined(_FIRST_LAYER + layer, place, turn)
            place = (place + (0 if layer % 2 else ratio - 1)) / ratio
        return total

    def _joined(self, source: int, place: Array, turn: Array) -> Array:
        count, share = np.divmod(place, 1)
        before, after = (self.draws(source, count + step, turn) for step in (0, 1))
        return np.asarray(before + share * (after - before))
