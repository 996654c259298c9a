"""Cutting a device's bias points, in any order, into curves along one voltage.

Here too is what a measurement does to them: a current limit, a source that is not at ground, and
noise that comes as a spectrum.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import InputError
from pinchoff.data.readers.quantities import (
    NOISES,
)
from pinchoff.data.records import TERMINALS, Terminal
from pinchoff.models.points import Array

Indices = NDArray[np.intp]
Cut = tuple[Terminal | None, Indices]
_READBACK_VOLTS = 5e-4
_GRID_POINTS = 5
_CURVE_POINTS = 3

# An instrument holds its limit to within this, relatively.
PINNED_WITHIN = 2e-3
_LEAST_LIMIT = 1e-8  # A; below it, equal readings are an instrument's resolution
_ZERO_VOLTS = 2e-3
_CONDUCTING = 1e-7  # A

_FEWEST_POINTS = 5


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


def current_limits(points: Mapping[str, Array], cuts: Sequence[Cut]) -> list[float]:
    """Return the levels at which sweeps of the drain current stop dead."""
    size, found = np.abs(points["id"]), set()
    for swept, rows in cuts:
        top = float(size[rows].max())
        at_top = size[rows] > top * (1 - PINNED_WITHIN)
        if swept is None or top < _LEAST_LIMIT or at_top.sum() < 2:
            continue
        order = np.argsort(points[swept][rows], kind="stable")
        current, level = size[rows][order], float(np.median(size[rows][at_top]))
        if not (_stops_dead(current) or _stops_dead(current[::-1])):
            continue
        # A long transistor saturates as flatly, but not at one current for two gate voltages.
        gates = (points["vg"] - points["vs"])[np.abs(size - level) < level * PINNED_WITHIN / 4]
        is_long = at_top.sum() > 2
        if swept == "vg":
            is_limit = is_long or _is_round(level)
        else:
            steps = np.diff(current[at_top[order]])
            drifts = (steps > 0).all() or (steps < 0).all()
            is_shared = gates.size > 3 and np.ptp(gates) > 0.02 and level > 0.99 * size.max()
            is_limit = is_long and (is_shared or (_is_round(level) and not drifts))
        if is_limit:
            found.add(level)
    return sorted(found)


def _stops_dead(current: Array) -> bool:
    """Say whether a sweep ends in a plateau that it enters at full slope, as no summit does."""
    top = current.max()
    below = np.flatnonzero(current <= top * (1 - PINNED_WITHIN))
    if not below.size or len(plateau := current[below[-1] + 1 :]) < 2:
        return False
    entry = np.diff(current[max(below[-1] - 1, 0) : below[-1] + 2])
    ripple = np.abs(np.diff(plateau)).mean()
    rise = entry.max() * (len(plateau) - 1)
    return bool(entry[0] > 0 and entry.max() > 10 * ripple and rise > 0.02 * top)


def _is_round(level: float) -> bool:
    """Say whether a current is one that people type as a limit, or 5% above that."""
    mantissa = level / 10 ** np.floor(np.log10(level))
    typed = np.array([*range(1, 11), 1.05, 1.5, 2.5])
    return bool(np.abs(mantissa / typed - 1).min() < PINNED_WITHIN / 4)


def source_voltage(points: Mapping[str, Array], where: str) -> float:
    """Return the voltage of a source that nothing states: 0, unless the currents deny that."""
    gate, drain, size = points["vg"], points["vd"], np.nan_to_num(np.abs(points["id"]))
    top = size.max()
    if top < _CONDUCTING:
        return 0.0
    grounded = np.abs(drain) < _ZERO_VOLTS
    conducts_at_zero = not grounded.all() and size[grounded].max(initial=0) > 0.5 * top
    # A pMOS with its source at ground would be off at all of these voltages.
    low, high = gate < np.quantile(gate, 0.25) + 1e-9, gate > np.quantile(gate, 0.75) - 1e-9
    is_positive = drain.min() > -_ZERO_VOLTS and gate.max() > max(0.5, -2 * gate.min())
    turns_on_downward = size[low].max() > 10 * size[high].max()
    if not (conducts_at_zero or (is_positive and turns_on_downward)):
        return 0.0
    steps = groups(levels(drain, _ZERO_VOLTS / 4)[:, None])
    peaks = np.array([size[rows].max() for rows in steps])
    quiet = int(peaks.argmin())
    beside = np.delete(peaks[max(quiet - 1, 0) : quiet + 2], min(quiet, 1))
    # No current flows where the drain meets the source, however hard the gate is driven.
    is_driven = np.abs(gate[steps[quiet]] - gate[size.argmax()]).min() < 0.01
    if beside.size and is_driven and peaks[quiet] < min(0.02 * top, 0.1 * beside.min()):
        return round(float(np.median(drain[steps[quiet]])), 3)
    raise InputError(
        f"{where}: these currents do not fit a source at 0 V. If this is a pMOS with its source "
        "at the supply, give that voltage with --vs; if the source was grounded, give --vs 0"
    )


def reduce_spectra(points: Mapping[str, Array], where: str) -> tuple[Indices, dict[str, Array]]:
    """Return a row for each bias, and its noise there: NaN for a part that does not show."""
    keys = np.column_stack([levels(points[name], _READBACK_VOLTS) for name in TERMINALS])
    biases, found = groups(keys), []
    for rows in biases:
        usable = rows[(points["freq"][rows] > 0) & (points["sid"][rows] > 0)]
        frequency = points["freq"][usable]
        if np.isnan(points["sid"][rows]).all():
            found.append((np.nan,) * 3)
        elif len(set(frequency)) < _FEWEST_POINTS or frequency.max() < 10 * frequency.min():
            raise InputError(
                f"{where}: a noise spectrum needs {_FEWEST_POINTS} frequencies over a decade at "
                "each bias; or give the columns sid_thermal and sid_flicker (at 1 Hz)"
            )
        else:
            found.append(_white_and_flicker(frequency, points["sid"][usable]))
    first = np.array([rows.min() for rows in biases])
    return first, dict(zip(NOISES, np.array(found).T, strict=True))


def _white_and_flicker(frequency: Array, density: Array) -> tuple[float, float, float]:
    from scipy.optimize import least_squares

    ln_f, ln_s = np.log(frequency), np.log(density)

    def parts(x: Array) -> tuple[Array, Array]:
        return np.full_like(ln_f, x[0]), x[1] - x[2] * ln_f

    # The robust loss passes over the spurs of the mains.
    x = least_squares(
        lambda x: np.logaddexp(*parts(x)) - ln_s,
        [ln_s.min(), (ln_s + ln_f)[ln_f.argmin()], 1.0],
        bounds=([-np.inf, -np.inf, 0.5], [np.inf, np.inf, 2.0]),
        loss="soft_l1",
        f_scale=0.2,
    ).x
    white, flicker = parts(x)
    # A part counts only if it is the larger one somewhere in the band.
    level = float(np.exp(x[0])) if (white > flicker).any() else np.nan
    if not (flicker > white).any():
        return level, np.nan, np.nan
    return level, float(np.exp(x[1])), float(x[2])
