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


def size_name(w: float, l: float) -> str:
    """Name a device after its size: `w10u_l0p13u`."""
    return f"w{w * 1e6:g}u_l{l * 1e6:g}u".replace(".", "p")


def merge_transistors(parts: Sequence[Transistor]) -> tuple[list[Transistor], list[str]]:
    """Merge parts of one name, size and temperature, and give each device a name of its own.

    A file that repeats the sweeps of an earlier one is taken for another sample of that size.
    """
    sizes = defaultdict(set)
    for part in parts:
        sizes[part.name].add(size_name(part.w, part.l))
    devices: dict[tuple[str, float], Transistor] = {}
    notes = []
    for sample in _samples(parts):
        first, size = sample[0], size_name(sample[0].w, sample[0].l)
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
    return [devices[key] for key in sorted(devices)], notes


def _samples(parts: Sequence[Transistor]) -> list[list[Transistor]]:
    kinds: dict[_Key, list[tuple[list[Transistor], set[_Key]]]] = defaultdict(list)
    for part in parts:
        sweeps = {_sweep(curve) for curve in part.curves}
        alike = kinds[
            part.name, size_name(part.w, part.l), part.m, part.nf, part.temp, part.sa, part.sb
        ]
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
    curves = [c for c in device.curves if c.swept in ("vg", "vd") and not _is_recut(c)]
    families = defaultdict(list)
    for curve in curves:
        families[round(curve.vs[0] * 200), round(curve.vb[0] * 200)].append(curve)
    met: Counter[Curve] = Counter()
    gaps = defaultdict(list)
    for family in families.values():
        for one, other, gap in _comparisons(family[:_MOST_CURVES]):
            met.update([one, other])
            for curve in (one, other) if gap > _DRIFT else ():
                gaps[curve].append(gap)
    if not gaps:
        return []
    blame = {curve: (len(found) / met[curve], len(found)) for curve, found in gaps.items()}
    worst = [curve for curve in curves if blame.get(curve) == max(blame.values())]
    factor = np.exp(max(max(gaps[curve]) for curve in worst))
    amount = f"{factor - 1:.0%}" if factor < 2 else f"a factor of {factor:.3g}"
    return [
        f"{device.name} at {device.temp:g} C: its other sweeps contradict, by up to {amount}, "
        f"{first_few(map(_described, worst), 3, width=200)}"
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


class _Size(NamedTuple):
    w: float
    l: float
    nf: int
    m: float

    def __str__(self) -> str:
        w, l = engineering(self.w, "m", 5), engineering(self.l, "m", 5)
        return f"W = {w}, L = {l}, nf = {self.nf}, m = {self.m:g}"


def reconcile_gate_sizes(sweeps: Sequence[GateCapacitance]) -> Measurements:
    """Give all sweeps of a structure one size, and drop structures whose size cannot be right.

    The sweeps are of one device type, and those of one structure share their name.
    """
    structures = defaultdict(list)
    for sweep in sweeps:
        structures[sweep.name].append(sweep)
    densities = {name: _densities(members) for name, members in structures.items()}
    sizes = {name: _best_size(name, members, densities) for name, members in structures.items()}
    settled = {name: (size.l, densities[name][size]) for name, size in sizes.items() if size}
    kept, skipped, notes = [], [], []
    for sweep in sweeps:
        size = sizes[sweep.name]
        if size is None:
            reason = f"files disagree on the size of {sweep.name}, and no other structure decides"
            skipped.append(Skipped(sweep.file, reason))
        elif reason := _implausible(sweep.name, settled):
            skipped.append(Skipped(sweep.file, reason))
        else:
            capacitance = sweep.capacitance * (sweep.m / size.m)
            kept.append(replace(sweep, **size._asdict(), capacitance=capacitance))
            if size != _stated(sweep):
                notes.append(
                    f"{sweep.file.name} states {_stated(sweep)}; used {size}, which another file "
                    "of that structure states and its capacitance per area bears out"
                )
    return Measurements(gate_capacitances=tuple(kept), skipped=tuple(skipped), notes=tuple(notes))


def _stated(sweep: GateCapacitance) -> _Size:
    return _Size(sweep.w, sweep.l, sweep.nf, sweep.m)


def _densities(members: Sequence[GateCapacitance]) -> dict[_Size, float]:
    """Return a structure's peak capacitance per gate area, for each size that is stated for it."""
    peak = max(float(np.abs(sweep.capacitance).max()) * sweep.m for sweep in members)
    return {size: max(peak / (size.w * size.l * size.m), 1e-30) for size in map(_stated, members)}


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
