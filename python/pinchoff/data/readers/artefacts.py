"""What a measurement does to its data: a current limit, and a source that is not at ground."""

from collections.abc import Mapping, Sequence

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.data.readers.cuts import Cut, groups, levels
from pinchoff.models.points import Array

# An instrument holds its limit to within this, relatively.
PINNED_WITHIN = 2e-3
_LEAST_LIMIT = 1e-8  # A; below it, equal readings are an instrument's resolution
_ZERO_VOLTS = 2e-3
_CONDUCTING = 1e-7  # A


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
