"""Finding sweeps of one device that cannot all be true."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from pinchoff.data.readers.source import listed
from pinchoff.data.records import TERMINALS, Curve, Transistor
from pinchoff.models.points import Array

# Drift and self-heating stay below this.
_TOLERANCE = 0.1
_SHARE_OF_PEAK = 0.1
_LEAST_VDS = 0.04
_LEAST_CURRENT = 1e-8
_MOST_CURVES = 150


def contradictions(device: Transistor) -> list[str]:
    """Return a note that names the sweeps which most others contradict, if there are any."""
    curves = [c for c in device.curves if c.swept in ("vg", "vd") and not _is_recut(c)]
    families = defaultdict(list)
    for curve in curves:
        families[round(curve.vs[0] * 200), round(curve.vb[0] * 200)].append(curve)
    met: Counter[Curve] = Counter()
    gaps = defaultdict(list)
    for family in families.values():
        for one, other, gap in _comparisons(family[:_MOST_CURVES]):
            met.update([one, other])
            for curve in (one, other) if gap > _TOLERANCE else ():
                gaps[curve].append(gap)
    if not gaps:
        return []
    blame = {curve: (len(found) / met[curve], len(found)) for curve, found in gaps.items()}
    worst = [curve for curve in curves if blame.get(curve) == max(blame.values())]
    factor = np.exp(max(max(gaps[curve]) for curve in worst))
    amount = f"{factor - 1:.0%}" if factor < 2 else f"a factor of {factor:.3g}"
    return [
        f"{device.name} at {device.temp:g} C: its other sweeps contradict, by up to {amount}, "
        f"{listed(map(_described, worst), 3, width=200)}"
    ]


def _is_recut(curve: Curve) -> bool:
    return curve.repeated is not None and curve.repeated.mean() > 0.5


def _held(curve: Curve) -> str:
    return "vd" if curve.swept == "vg" else "vg"


def _described(curve: Curve) -> str:
    fixed = (name for name in TERMINALS if name == _held(curve) or (name == "vb" and curve.vb[0]))
    biases = " and ".join(f"{name} = {getattr(curve, name)[0]:g} V" for name in fixed)
    return f"the one at {biases} in {curve.file.name}"


def _comparisons(curves: Sequence[Curve]) -> Iterator[tuple[Curve, Curve, float]]:
    """Yield pairs of curves that can be compared, and the logarithm of their disagreement."""
    traces = {curve: _Trace(curve) for curve in curves}
    transfer = sorted((c for c in curves if c.swept == "vg"), key=lambda c: abs(traces[c].held))
    output = sorted((c for c in curves if c.swept == "vd"), key=lambda c: traces[c].drive)
    if transfer and output:
        drains, gates = (np.array([traces[c].held for c in some]) for some in (transfer, output))
        crossings = np.array([traces[curve].at(gates) for curve in transfer])
        crossings -= np.array([traces[curve].at(drains) for curve in output]).T
        crossings[np.abs(drains) < _LEAST_VDS] = np.nan
        for row, column in np.argwhere(np.isfinite(crossings)):
            yield transfer[row], output[column], abs(float(crossings[row, column]))
    # Equal biases give equal currents, and a stronger one gives no less.
    for one, other in (*pairwise(transfer), *pairwise(output)):
        a, b = traces[one], traces[other]
        ratios = sorted(filter(math.isfinite, (a.at(a.along) - b.at(a.along)).tolist()))
        is_driven = one.swept == "vd" or (abs(a.held) >= _LEAST_VDS and a.held * b.held > 0)
        if is_driven and len(ratios) > 2:
            gap = ratios[len(ratios) // 2]
            yield one, other, abs(gap) if abs(a.held - b.held) < 2e-3 else gap


class _Trace:
    """A curve's upper part, with its voltages taken from the source."""

    def __init__(self, curve: Curve) -> None:
        swept = (curve.vg if curve.swept == "vg" else curve.vd) - curve.vs
        order = np.argsort(swept)
        self.along, self._size = swept[order], np.abs(curve.id[order])
        self.held = float(getattr(curve, _held(curve))[0] - curve.vs[0])
        self.drive = self.held * float(np.sign((curve.vd - curve.vs).sum()))
        self._least = max(_SHARE_OF_PEAK * self._size.max(), _LEAST_CURRENT)

    def at(self, voltages: Array) -> Array:
        """Return the logarithm of the current, or NaN where it is small or between far points."""
        size = np.interp(voltages, self.along, self._size)
        right = np.searchsorted(self.along, voltages).clip(1, len(self.along) - 1)
        before, after = voltages - self.along[right - 1], self.along[right] - voltages
        is_point = np.minimum(np.abs(before), np.abs(after)) < 1e-3
        is_close = (before > 0) & (after > 0) & (np.abs(np.diff(self._size))[right - 1] < size / 3)
        usable = (is_point | is_close) & (size >= self._least)
        return np.log(np.where(usable, size, np.nan))
