"""Cutting a device's bias points, in any order, into curves along one voltage."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from pinchoff.data.records import TERMINALS, Terminal
from pinchoff.models.points import Array

Indices = NDArray[np.intp]
Cut = tuple[Terminal | None, Indices]
_READBACK_VOLTS = 5e-4
_GRID_POINTS = 5
_CURVE_POINTS = 3


def levels(values: Array, jitter: float, drift: float = 0.0) -> Indices:
    """Number the distinct settings, in rising order, behind values that were read back."""
    if values.min() == values.max():
        return np.zeros(len(values), dtype=np.intp)
    distinct, inverse = np.unique(values, return_inverse=True)
    starts = np.diff(distinct, prepend=-np.inf) > jitter
    level = np.cumsum(starts) - 1
    is_fine_sweep = (distinct - distinct[starts][level]).max() > max(4 * jitter, drift)
    return inverse if is_fine_sweep else level[inverse]


def groups(keys: Indices) -> list[Indices]:
    """Return the indices of equal rows, with the groups in sorted order."""
    order = np.lexsort(keys.T[::-1])
    return np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1)


def cut_into_curves(voltages: Mapping[str, Array]) -> list[Cut]:
    """Return each curve's swept voltage and points; every point is in at least one curve.

    A grid is cut along both gate and drain. Points that lie on no curve come last, under None.
    """
    keys = np.column_stack([levels(voltages[name], _READBACK_VOLTS) for name in TERMINALS])
    keys = np.column_stack([keys, _repeats(keys)])
    left = np.ones(len(keys), dtype=bool)
    curves: list[Cut] = []
    for name in TERMINALS[:2]:
        cuts = _cuts(keys, np.arange(len(keys)), name)
        # Much shorter cuts are only where other sweeps happen to cross.
        shortest = max(_GRID_POINTS, max(map(len, cuts)) / 2)
        curves += [(name, cut) for cut in cuts if len(cut) >= shortest]
    for _, cut in curves:
        left[cut] = False
    while left.any():
        options = {name: _cuts(keys, np.flatnonzero(left), name) for name in TERMINALS}
        longest = {name: max(map(len, cuts)) for name, cuts in options.items()}
        name = max(TERMINALS, key=longest.__getitem__)
        if longest[name] < _CURVE_POINTS:
            points = np.flatnonzero(left)
            return [*curves, (None, points[np.lexsort(keys[points].T)])]
        for cut in options[name]:
            if len(cut) >= max(_CURVE_POINTS, longest[name] / 2):
                curves.append((name, cut))
                left[cut] = False
    return curves


def _repeats(keys: Indices) -> Indices:
    """Count how often each point's bias came before, so that a second pass is its own curve."""
    order = np.lexsort(keys.T)
    position = np.arange(len(keys))
    is_new = np.diff(keys[order], axis=0, prepend=-1).any(axis=1)
    counts = np.empty_like(order)
    counts[order] = position - np.maximum.accumulate(np.where(is_new, position, 0))
    return counts


def _cuts(keys: Indices, points: Indices, swept: Terminal) -> list[Indices]:
    axis = TERMINALS.index(swept)
    points = points[np.argsort(keys[points, axis], kind="stable")]
    return [points[group] for group in groups(np.delete(keys[points], axis, axis=1))]
