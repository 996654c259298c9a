"""Transistors and gate capacitances from rows of numbers, one bias point a row, in any order.

Here too is what a measurement does to the points: a current limit, a source that is not at ground,
and noise that comes as a spectrum.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import engineering, significant
from pinchoff.data.readers.metadata import LABEL
from pinchoff.data.readers.quantities import DRAIN_CURRENTS, LAYOUT, NOISES, setting_of
from pinchoff.data.readers.source import DataFile
from pinchoff.data.records import (
    TERMINALS,
    Curve,
    GateCapacitance,
    Measurements,
    Terminal,
    Transistor,
)
from pinchoff.models.points import Array

# A column for each quantity, for each row's LINE and for its device's LABEL. If the file keeps
# its curves apart, SWEEP numbers them.
Rows = dict[str, NDArray[Any]]
LINE, SWEEP = "line number", "sweep number"
Indices = NDArray[np.intp]
Cut = tuple[Terminal | None, Indices]

MAX_DEVICES = 2000
_READBACK_VOLTS = 5e-4
_READBACK_KELVIN = 0.3
_DRIFT_KELVIN = 5.0
_GRID_POINTS = 5
_CURVE_POINTS = 3
_SPECTRUM_POINTS = 5
_PINNED_WITHIN = 2e-3  # An instrument holds its limit to within this, relatively.
_LEAST_LIMIT = 1e-8  # A; below it, equal readings are an instrument's resolution
_ZERO_VOLTS = 2e-3
_CONDUCTING = 1e-7  # A


def select(rows: Rows, which: Indices | NDArray[np.bool_]) -> Rows:
    return {name: values[which] for name, values in rows.items()}


def stacked(parts: Sequence[Rows]) -> Rows:
    """Put rows under each other, with NaN where a part lacks a column."""
    return {
        name: np.concatenate([p[name] if name in p else p[LINE] * np.nan for p in parts])
        for name in dict.fromkeys(name for part in parts for name in part)
    }


def setting(rows: Rows, name: str, default: float = 1.0) -> float:
    """Return the one value of a column that all rows share, but for the noise of reading back."""
    if (values := rows.get(name)) is None:
        return default
    return significant(values[0] if values.min() == values.max() else np.median(values), 12)


def joined(parts: Sequence[Measurements]) -> Measurements:
    """Put the records and notes of several parts together, as they are."""
    lists: dict[str, Any] = {
        one.name: tuple(item for part in parts for item in getattr(part, one.name))
        for one in fields(Measurements)
        if one.default == ()
    }
    lists["credit"] = tuple(sorted(set(lists["credit"])))
    floors = {part.floor for part in parts if part.transistors}
    floor = floors.pop() if len(floors) == 1 else None
    return Measurements(**lists, floor=floor, signed=any(part.signed for part in parts))


def assemble(source: DataFile, rows: Rows, limits: Mapping[str, float]) -> Measurements:
    """Return a record for each device, size and temperature. `limits` are stated current limits."""
    if not len(rows[LINE]):
        return Measurements()
    if (split := np.flatnonzero(rows.get("nf", np.zeros(0)) % 1 > 0)).size:
        raise InputError(f"{source.at(rows[LINE][split[0]])}: nf must be a whole number")
    rows = rows | {"temp": rows["temp"] + rows.get("dtemp", 0.0)}
    keys = [np.unique(rows[LABEL], return_inverse=True)[1]] if LABEL in rows else []
    # Rounding joins sizes that differ only by how their unit was converted.
    sizes = (rows[name] for name in ("w", "l", "m", "nf", *LAYOUT) if name in rows)
    keys += (_levels(np.fmax(size, 0).round(20), 0) for size in sizes)
    devices = _groups(*keys, _levels(rows["temp"], _READBACK_KELVIN, _DRIFT_KELVIN))
    source.check_limit(len(devices), MAX_DEVICES, "combinations of device, size and temperature")
    rows = _with_terminals(source, rows)
    transistors: list[Transistor] = []
    gates: list[GateCapacitance] = []
    for own in (select(rows, device) for device in devices):
        name = "_".join(filter(None, [source.device, *own.get(LABEL, [])[:1]]))
        if (drift := np.ptp(own["temp"])) > 1:
            source.notes.append(f"the temperature drifts by {drift:.2g} K; its median is used")
        for kind in ("id", "cgg", "cgc"):
            if kind in own and (known := np.isfinite(own[kind])).any():
                if kind == "id":
                    transistors += _transistor(source, name, select(own, known), limits)
                else:
                    gates.append(_gate_capacitance(source, name, select(own, known), kind))
    return Measurements(transistors=tuple(transistors), gate_capacitances=tuple(gates))


def _device(name: str, rows: Rows) -> dict[str, Any]:
    """Return the name, size and temperature, as fields of a record."""
    sizes = {key: setting(rows, key) for key in ("w", "l", "m", "temp")}
    return sizes | {"name": name, "nf": round(setting(rows, "nf"))}


def _gate_capacitance(source: DataFile, name: str, rows: Rows, kind: str) -> GateCapacitance:
    if SWEEP not in rows:
        rows = select(rows, np.lexsort([rows[key] for key in TERMINALS]))
    values = _device(name, rows)
    values |= {key: rows[key] for key in TERMINALS}
    values |= {"kind": kind, "capacitance": rows[kind] / values["m"]}
    return GateCapacitance(setup=source.setup, file=source.path, **values)


def _transistor(
    source: DataFile, name: str, rows: Rows, limits: Mapping[str, float]
) -> list[Transistor]:
    rows = _without_spectra(source, rows)
    # A curve has a gate current or a noise at all of its points, or at none.
    held = [key for key in ("id", "ig", "ib", *NOISES) if key in rows]
    parts = (select(rows, part) for part in _groups(*(np.isnan(rows[key]) for key in held)))
    curves = tuple(curve for part in parts for curve in _curves(source, part, held, limits))
    values = _device(name, rows)
    for key in LAYOUT:
        # A junction may have no size, but a distance of 0 stands for none.
        if (value := setting(rows, key, np.nan)) > 0 or (value == 0 and key[0] != "s"):
            values["as_" if key == "as" else key] = value
    return [Transistor(curves=curves, files=(source.path,), **values)] if curves else []


def _curves(
    source: DataFile, rows: Rows, held: Sequence[str], limits: Mapping[str, float]
) -> Iterator[Curve]:
    cuts = cut_into_curves(rows)
    if (pinned := _pinned(source, rows, cuts, limits)).any():
        rows = select(rows, ~pinned)
        cuts = [] if pinned.all() else cut_into_curves(rows)
    own: Rows = {key: rows[key] for key in TERMINALS}
    for key in (key for key in held if np.isfinite(rows[key]).any()):
        own[key] = rows[key] / (1.0 if key == "flicker_exponent" else rows.get("m", 1.0))
    seen = np.zeros(len(rows[LINE]), dtype=bool)
    for swept, cut in cuts:
        arrays: dict[str, Any] = {key: values[cut] for key, values in own.items()}
        arrays["repeated"] = seen[cut] if seen[cut].any() else None
        yield Curve(swept=swept, setup=source.setup, file=source.path, **arrays)
        seen[cut] = True


def _levels(values: Array, jitter: float, drift: float = 0.0) -> Indices:
    """Number the distinct settings, in rising order, behind values that were read back."""
    if values.min() == values.max():
        return np.zeros(len(values), dtype=np.intp)
    distinct, inverse = np.unique(values, return_inverse=True)
    starts = np.diff(distinct, prepend=-np.inf) > jitter
    level = np.cumsum(starts) - 1
    is_fine_sweep = (distinct - distinct[starts][level]).max() > max(4 * jitter, drift)
    return inverse if is_fine_sweep else level[inverse]


def _groups(*keys: NDArray[Any]) -> list[Indices]:
    """Return the indices of the rows whose keys are equal, with the groups in sorted order."""
    order = np.lexsort(keys[::-1])
    return np.split(order, np.flatnonzero(np.diff(np.take(keys, order, axis=1)).any(axis=0)) + 1)


def cut_into_curves(rows: Rows) -> list[Cut]:
    """Return each curve's swept voltage and points; every point is in at least one curve.

    A grid is cut along both gate and drain. Points that lie on no curve come last, under None.
    """
    curves: list[Cut] = []
    if SWEEP in rows:
        for cut in _groups(rows[SWEEP]):
            varied = [name for name in TERMINALS if np.ptp(rows[name][cut])]
            curves.append((varied[0] if len(varied) == 1 else None, cut))
        return curves
    keys = np.column_stack([_levels(rows[name], _READBACK_VOLTS) for name in TERMINALS])
    keys = np.column_stack([keys, _repeats(keys)])
    left = np.ones(len(keys), dtype=bool)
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
    return [points[group] for group in _groups(*np.delete(keys[points], axis, axis=1).T)]


def _pinned(
    source: DataFile, rows: Rows, cuts: Sequence[Cut], stated: Mapping[str, float]
) -> NDArray[np.bool_]:
    """Find and note the points at a current limit, be it stated or only seen in the curves."""
    pinned = np.zeros(len(rows[LINE]), dtype=bool)
    limits = [(name, limit, 0.01) for name, limit in stated.items() if name in rows]
    limits += [("id", limit, _PINNED_WITHIN) for limit in current_limits(rows, cuts)]
    for name, limit, within in limits:
        size = np.abs(rows[name])
        at = ~pinned & (np.abs(size - limit) <= within * limit)
        if (size > 1.1 * limit).any():
            # Some sweeps pass this limit, under a higher one. Keep to those that stop at it.
            stops = np.zeros_like(at)
            for _, cut in cuts:
                stops[cut] |= at[cut].sum() > 1 and at[cut][size[cut].argmax()]
            at &= stops
        if at.any():
            source.notes.append(
                f"left out {at.sum()} of {len(at)} points, with {name} pinned at a current limit "
                f"of {engineering(limit, 'A')}: {source.place(*rows[LINE][at])}"
            )
        pinned |= at
    return pinned


def current_limits(points: Mapping[str, Array], cuts: Sequence[Cut]) -> list[float]:
    """Return the levels at which sweeps of the drain current stop dead."""
    size, found = np.abs(points["id"]), set()
    for swept, rows in cuts:
        top = float(size[rows].max())
        at_top = size[rows] > top * (1 - _PINNED_WITHIN)
        if swept is None or top < _LEAST_LIMIT or at_top.sum() < 2:
            continue
        order = np.argsort(points[swept][rows], kind="stable")
        current, level = size[rows][order], float(np.median(size[rows][at_top]))
        if not (_stops_dead(current) or _stops_dead(current[::-1])):
            continue
        # A long transistor saturates as flatly, but not at one current for two gate voltages.
        gates = (points["vg"] - points["vs"])[np.abs(size - level) < level * _PINNED_WITHIN / 4]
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
    below = np.flatnonzero(current <= top * (1 - _PINNED_WITHIN))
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
    return bool(np.abs(mantissa / typed - 1).min() < _PINNED_WITHIN / 4)


def _with_terminals(source: DataFile, rows: Rows) -> Rows:
    """Turn Vgs, Vsb, Isd and the like into terminal quantities."""
    found, current = dict(rows), next((name for name in DRAIN_CURRENTS if name in rows), None)
    vs = found.setdefault("vs", np.zeros(len(rows[LINE])))
    if "vs" not in rows and current and {"vg", "vd"} <= rows.keys():
        vs += _source_voltage(rows["vg"], rows["vd"], rows[current], source.at(rows[LINE][0]))
        if vs[0]:
            source.notes.append(
                f"no current flows with the drain at {vs[0]:g} V, so the source is taken to "
                "be there; if it was not, give --vs"
            )
    if current and "vb" not in map(setting_of, rows):
        source.notes.append("no bulk voltage is stated; the source's is assumed")
    for node in "gdb":
        if f"v{node}s" in rows:
            found.setdefault(f"v{node}", vs + rows[f"v{node}s"])
        if f"vs{node}" in rows:
            found.setdefault(f"v{node}", vs - rows[f"vs{node}"])
    if current == "isd":
        found["id"] = -rows["isd"]
    if current == "absid":
        found["id"] = np.copysign(rows["absid"], found["vd"] - vs)
    if "isub" in rows:
        found.setdefault("ib", rows["isub"])
    return {"vd": vs, "vb": vs} | found


def _source_voltage(gate: Array, drain: Array, current: Array, where: str) -> float:
    """Return the voltage of a source that nothing states: 0, unless the currents deny that."""
    size = np.nan_to_num(np.abs(current))
    if (top := size.max()) < _CONDUCTING:
        return 0.0
    grounded = np.abs(drain) < _ZERO_VOLTS
    conducts_at_zero = not grounded.all() and size[grounded].max(initial=0) > 0.5 * top
    # A pMOS with its source at ground would be off at all of these voltages.
    low, high = gate < np.quantile(gate, 0.25) + 1e-9, gate > np.quantile(gate, 0.75) - 1e-9
    is_positive = drain.min() > -_ZERO_VOLTS and gate.max() > max(0.5, -2 * gate.min())
    turns_on_downward = size[low].max() > 10 * size[high].max()
    if not (conducts_at_zero or (is_positive and turns_on_downward)):
        return 0.0
    steps = _groups(_levels(drain, _ZERO_VOLTS / 4))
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


def _without_spectra(source: DataFile, rows: Rows) -> Rows:
    """Return a row for each bias, with its noise there: NaN for a part that does not show."""
    if "freq" not in rows:
        return rows
    if "sid" not in rows:
        if "sid_flicker" in rows and (np.abs(rows["freq"] - 1) > 0).any():
            problem = "sid_flicker is the level at 1 Hz; call a spectrum sid"
            raise source.error(rows[LINE][0], problem)
        return rows
    biases, found = _groups(*(_levels(rows[name], _READBACK_VOLTS) for name in TERMINALS)), []
    for bias in biases:
        usable = bias[(rows["freq"][bias] > 0) & (rows["sid"][bias] > 0)]
        frequency = rows["freq"][usable]
        if np.isnan(rows["sid"][bias]).all():
            found.append((np.nan,) * 3)
        elif len(set(frequency)) < _SPECTRUM_POINTS or frequency.max() < 10 * frequency.min():
            raise source.error(
                rows[LINE][bias[0]],
                f"a noise spectrum needs {_SPECTRUM_POINTS} frequencies over a decade at each "
                "bias; or give the columns sid_thermal and sid_flicker (at 1 Hz)",
            )
        else:
            found.append(_white_and_flicker(frequency, rows["sid"][usable]))
    source.notes.append("each noise spectrum is reduced to a white and a flicker part")
    first = select(rows, np.array([bias.min() for bias in biases]))
    return first | dict(zip(NOISES, np.array(found).T, strict=True))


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
