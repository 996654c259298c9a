"""Joining what separate files hold into one record for each physical device and temperature.

Files may disagree: sweeps that cannot all be true are named, and the sizes that gate C-V files
state are checked against the capacitance that they hold.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from pinchoff.base.numbers import engineering
from pinchoff.base.text import first_few
from pinchoff.data.readers.iccap import device_type
from pinchoff.data.records import (
    TERMINALS,
    UNNAMED_SETUP,
    Curve,
    GateCapacitance,
    Measurements,
    Skipped,
    Transistor,
)
from pinchoff.models.points import Array

_Key = tuple[object, ...]

# Drift and self-heating stay below this.
_DRIFT = 0.1
_SHARE_OF_PEAK = 0.1
_LEAST_VDS = 0.04
_LEAST_CURRENT = 1e-8
_MOST_CURVES = 150

# Overlap adds up to 70% to a short gate's capacitance per area; a factor of two is a wrong size.
_WRONG_SIZE = 2.0


def _size_name(record: Transistor | GateCapacitance) -> str:
    """Name a device after its size: `w10u_l0p13u`."""
    return f"w{record.w * 1e6:g}u_l{record.l * 1e6:g}u".replace(".", "p")


def merge_transistors(data: Measurements) -> Measurements:
    """Merge parts of one name, size and temperature, and give each device a name of its own.

    A file that repeats the sweeps of an earlier one is taken for another sample of that size.
    """
    sizes = defaultdict(set)
    for part in data.transistors:
        sizes[part.name].add(_size_name(part))
    devices: dict[tuple[str, float], Transistor] = {}
    notes = list(data.notes)
    for sample in _samples(data.transistors):
        first, size = sample[0], _size_name(sample[0])
        stem = f"{first.name}_{size}" if first.name and len(sizes[first.name]) > 1 else first.name
        stem = name = stem or size
        count = 1
        while (name, first.temp) in devices:
            count += 1
            name = f"{stem}_{count}"
        if count > 1:
            notes.append(f"{first.files[0].name} holds another sample of {stem}, named {name}")
        devices[name, first.temp] = replace(
            next((part for part in sample if part.ad is not None), first),
            name=name,
            curves=tuple(curve for part in sample for curve in part.curves),
            files=tuple(dict.fromkeys(file for part in sample for file in part.files)),
        )
    transistors = tuple(devices[key] for key in sorted(devices))
    return replace(data, transistors=transistors, notes=tuple(notes))


def _samples(parts: Sequence[Transistor]) -> list[list[Transistor]]:
    kinds: dict[_Key, list[tuple[list[Transistor], set[_Key]]]] = defaultdict(list)
    for part in parts:
        sweeps = {_sweep(curve) for curve in part.curves}
        alike = kinds[part.name, _size_name(part), part.m, part.nf, part.temp, part.sa, part.sb]
        for members, held in alike:
            if 2 * len(sweeps & held) <= len(sweeps):
                members.append(part)
                held |= sweeps
                break
        else:
            alike.append(([part], sweeps))
    return [members for alike in kinds.values() for members, _ in alike]


def _sweep(curve: Curve) -> _Key:
    """Identify a sweep by its set-up or, if that has no name, by its step and its weaker end.

    A current limit may have cost it the other end.
    """
    if curve.setup != UNNAMED_SETUP:
        return (curve.setup,)
    end = 0 if abs(curve.id[0]) <= abs(curve.id[-1]) else -1
    step = np.median(np.abs(np.diff(getattr(curve, curve.swept)))) if curve.swept else len(curve.id)
    biases = (round(getattr(curve, name)[end] * 100) for name in TERMINALS)
    return (curve.swept, round(step * 1000), *biases)


def contradictions(device: Transistor) -> list[str]:
    """Return a note that names the sweeps which most others contradict, if there are any."""
    # A grid's second cut holds nothing new.
    own = (
        curve for curve in device.curves if curve.repeated is None or curve.repeated.mean() <= 0.5
    )
    traces = [_Trace(curve) for curve in own if curve.swept in ("vg", "vd")]
    families = defaultdict(list)
    for trace in traces:
        families[round(trace.curve.vs[0] * 200), round(trace.curve.vb[0] * 200)].append(trace)
    met: Counter[_Trace] = Counter()
    gaps = defaultdict(list)
    for family in families.values():
        for one, other, gap in _comparisons(family[:_MOST_CURVES]):
            met.update([one, other])
            for trace in (one, other) if gap > _DRIFT else ():
                gaps[trace].append(gap)
    if not gaps:
        return []
    blame = {trace: (len(found) / met[trace], len(found)) for trace, found in gaps.items()}
    worst = [trace for trace in traces if blame.get(trace) == max(blame.values())]
    factor = np.exp(max(max(gaps[trace]) for trace in worst))
    amount = f"{factor - 1:.0%}" if factor < 2 else f"a factor of {factor:.3g}"
    return [
        f"{device.name} at {device.temp:g} C: its other sweeps contradict, by up to {amount}, "
        f"{first_few(map(str, worst), 3, width=200)}"
    ]


class _Trace:
    """A gate or drain sweep's upper part, with its voltages taken from the source."""

    def __init__(self, curve: Curve) -> None:
        self.curve, self.is_transfer = curve, curve.swept == "vg"
        swept, held = (curve.vg, curve.vd) if self.is_transfer else (curve.vd, curve.vg)
        order = np.argsort(swept - curve.vs)
        self.along, self._size = (swept - curve.vs)[order], np.abs(curve.id[order])
        self.held = float(held[0] - curve.vs[0])
        self.drive = self.held * float(np.sign((curve.vd - curve.vs).sum()))
        self._least = max(_SHARE_OF_PEAK * self._size.max(), _LEAST_CURRENT)

    def __str__(self) -> str:
        fixed = ["vd" if self.is_transfer else "vg", *(["vb"] if self.curve.vb[0] else [])]
        biases = " and ".join(f"{name} = {getattr(self.curve, name)[0]:g} V" for name in fixed)
        return f"the one at {biases} in {self.curve.file.name}"

    def at(self, voltages: Array) -> Array:
        """Return the logarithm of the current, or NaN where it is small or between far points."""
        size = np.interp(voltages, self.along, self._size)
        right = np.searchsorted(self.along, voltages).clip(1, len(self.along) - 1)
        before, after = voltages - self.along[right - 1], self.along[right] - voltages
        is_point = np.minimum(np.abs(before), np.abs(after)) < 1e-3
        is_close = (before > 0) & (after > 0) & (np.abs(np.diff(self._size))[right - 1] < size / 3)
        usable = (is_point | is_close) & (size >= self._least)
        return np.log(np.where(usable, size, np.nan))


def _comparisons(traces: Sequence[_Trace]) -> Iterator[tuple[_Trace, _Trace, float]]:
    """Yield pairs of sweeps that can be compared, and the logarithm of their disagreement."""
    transfer = sorted((one for one in traces if one.is_transfer), key=lambda one: abs(one.held))
    output = sorted((one for one in traces if not one.is_transfer), key=lambda one: one.drive)
    if transfer and output:
        drains, gates = (np.array([one.held for one in some]) for some in (transfer, output))
        crossings = np.array([one.at(gates) for one in transfer])
        crossings -= np.array([one.at(drains) for one in output]).T
        crossings[np.abs(drains) < _LEAST_VDS] = np.nan
        for row, column in np.argwhere(np.isfinite(crossings)):
            yield transfer[row], output[column], abs(float(crossings[row, column]))
    # Equal biases give equal currents, and a stronger one gives no less.
    for a, b in (*pairwise(transfer), *pairwise(output)):
        ratios = sorted(filter(math.isfinite, (a.at(a.along) - b.at(a.along)).tolist()))
        is_driven = not a.is_transfer or (abs(a.held) >= _LEAST_VDS and a.held * b.held > 0)
        if is_driven and len(ratios) > 2:
            gap = ratios[len(ratios) // 2]
            yield a, b, abs(gap) if abs(a.held - b.held) < 2e-3 else gap


class _Size(NamedTuple):
    w: float
    l: float
    nf: int
    m: float

    def __str__(self) -> str:
        w, l = engineering(self.w, "m", 5), engineering(self.l, "m", 5)
        return f"W = {w}, L = {l}, nf = {self.nf}, m = {self.m:g}"


def check_gate_sizes(data: Measurements) -> Measurements:
    """Give all sweeps of a structure one size, and drop structures whose size cannot be right.

    This is done wherever the files' names tell which structures share a gate oxide.
    """
    by_type = defaultdict(list)
    for sweep in data.gate_capacitances:
        by_type[device_type(sweep.file)].append(
            replace(sweep, name=sweep.name or _size_name(sweep))
        )
    kept, skipped, notes = by_type.pop("", []), list(data.skipped), list(data.notes)
    for sweeps in by_type.values():
        verdicts = _verdicts(sweeps)
        for sweep in sweeps:
            if isinstance(size := verdicts[sweep.name], str):
                skipped.append(Skipped(sweep.file, size))
                continue
            capacitance = sweep.capacitance * (sweep.m / size.m)
            kept.append(replace(sweep, **size._asdict(), capacitance=capacitance))
            if size != _stated(sweep):
                notes.append(
                    f"{sweep.file.name} states {_stated(sweep)}; used {size}, which another file "
                    "of that structure states and its capacitance per area bears out"
                )
    return replace(data, gate_capacitances=tuple(kept), skipped=tuple(skipped), notes=tuple(notes))


def _stated(sweep: GateCapacitance) -> _Size:
    return _Size(sweep.w, sweep.l, sweep.nf, sweep.m)


def _verdicts(sweeps: Sequence[GateCapacitance]) -> dict[str, _Size | str]:
    """Return the size of each structure on one gate oxide, or why it has none."""
    structures = defaultdict(list)
    for sweep in sweeps:
        structures[sweep.name].append(sweep)
    # A structure's peak capacitance per gate area, for each size that is stated for it.
    densities = {}
    for name, members in structures.items():
        peak = max(float(np.abs(sweep.capacitance).max()) * sweep.m for sweep in members)
        densities[name] = {s: max(peak / (s.w * s.l * s.m), 1e-30) for s in map(_stated, members)}
    sizes = {name: _best_size(name, members, densities) for name, members in structures.items()}
    settled = {name: (size.l, densities[name][size]) for name, size in sizes.items() if size}
    undecided = "files disagree on the size of {}, and no other structure decides"
    return {
        name: (_implausible(name, settled) or size) if size else undecided.format(name)
        for name, size in sizes.items()
    }


def _best_size(
    name: str, members: Sequence[GateCapacitance], densities: dict[str, dict[_Size, float]]
) -> _Size | None:
    own, votes = densities[name], Counter(map(_stated, members))
    if math.isclose(min(own.values()), max(own.values())):
        return votes.most_common(1)[0][0]
    others = [options for other, options in densities.items() if other != name]
    witnesses = [options for options in others if len(options) == 1] or others
    values = [value for options in witnesses for value in options.values()]
    if not values:
        return None
    if all(len(options) == 1 for options in witnesses):
        values = [median(values)]

    def misfit(size: _Size) -> tuple[float, int]:
        return round(min(abs(math.log(own[size] / value)) for value in values), 6), -votes[size]

    return min(own, key=misfit)


def _implausible(name: str, settled: dict[str, tuple[float, float]]) -> str:
    """Say why a structure's capacitance per area contradicts the others', or return ''."""
    length, density = settled[name]
    if len(settled) > 2:
        expected = median(value for _, value in settled.values())
    else:
        # Of two structures, the longer has the surer area.
        longer = [value for other, (l, value) in settled.items() if other != name and l >= length]
        expected = longer[0] if longer else density
    if 1 / _WRONG_SIZE < density / expected < _WRONG_SIZE:
        return ""
    return (
        f"its stated size gives {density * 1e3:.3g} fF/um2, against {expected * 1e3:.3g} for the "
        "other structures"
    )
