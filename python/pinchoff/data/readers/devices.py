"""Joining what separate files hold into one record per physical device and temperature."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pinchoff.data.records import TERMINALS, UNNAMED_SETUP, Curve, Transistor

_Key = tuple[object, ...]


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
