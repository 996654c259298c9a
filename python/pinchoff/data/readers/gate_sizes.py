"""Checking the sizes that gate C-V files state against the capacitance that they hold."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np

from pinchoff.base.numbers import engineering
from pinchoff.data.records import GateCapacitance, Measurements, Skipped

# Overlap adds up to 70% to a short gate's capacitance per area; a factor of two is a wrong size.
_TOLERANCE = 2.0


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
    if 1 / _TOLERANCE < density / expected < _TOLERANCE:
        return ""
    return (
        f"its stated size gives {density * 1e3:.3g} fF/um2, against {expected * 1e3:.3g} for the "
        "other structures"
    )
