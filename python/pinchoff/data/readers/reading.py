"""Reading folders and files of measurements, in any of the formats, into one data set."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.base.files import FileName
from pinchoff.data.readers.csv_file import read_measured_csv
from pinchoff.data.readers.devices import merge_transistors, size_name
from pinchoff.data.readers.files import (
    check_total_size,
    find_files,
    matches_device,
    matching_files,
)
from pinchoff.data.readers.gate_sizes import reconcile_gate_sizes
from pinchoff.data.readers.mdm_file import device_type, read_measured_mdm
from pinchoff.data.readers.quantities import KINDS, NotUsable, check_range
from pinchoff.data.records import GateCapacitance, Measurements, Skipped

_SUFFIXES = (".mdm", ".csv", ".tsv", ".txt", ".dat")


def read_measurements(
    paths: FileName | Iterable[FileName],
    *,
    exclude: Iterable[str] = (),
    w: float | None = None,
    l: float | None = None,
    temp: float | None = None,
) -> Measurements:
    """Read .mdm and CSV files, and all those in folders.

    `exclude` holds globs on the names of files and devices. `w`, `l` (metres) and `temp` (Celsius)
    apply to files that state none. A damaged or ambiguous file is an InputError, and so is
    finding no data at all; other files that are not used are listed in the result.
    """
    roots = [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    given = _checked_options({"w": w, "l": l, "temp": temp})
    names = find_files(roots)
    patterns = [exclude] if isinstance(exclude, str) else list(exclude)
    matches = {pattern: matching_files(pattern, names) for pattern in patterns}
    reasons = {file: f"excluded by {p!r}" for p, files in matches.items() for file in files}
    for file in names:
        if file not in roots or file.suffix.lower() == ".set":
            reasons.setdefault(file, _unreadable(file))
    wanted = [file for file in names if not reasons.get(file)]
    check_total_size(wanted)
    parts = {file: _read_file(file, given, named=file in roots) for file in wanted}
    skipped = tuple(Skipped(file, reason) for file, reason in reasons.items() if reason)
    data = _exclude_devices(_combine(parts, skipped), matches)
    _check_not_empty(data, roots)
    return replace(
        data,
        skipped=tuple(sorted(data.skipped, key=lambda entry: entry.file)),
        notes=(*data.notes, *_check_device_types(data), *_unused_options(data, given)),
    )


def _checked_options(options: Mapping[str, float | None]) -> dict[str, float]:
    given = {name: float(value) for name, value in options.items() if value is not None}
    for name, value in given.items():
        check_range(np.array([value]), KINDS[name], f"--{name}".format)
    return given


def _unreadable(file: Path) -> str:
    if file.name.startswith((".", "~$")):
        return "a hidden or temporary file"
    if file.suffix.lower() not in _SUFFIXES or not file.is_file():
        return f"its name ends in none of {', '.join(_SUFFIXES)}"
    return ""


def _read_file(file: Path, given: Mapping[str, float], *, named: bool) -> Measurements:
    is_mdm = file.suffix.lower() == ".mdm"
    try:
        data = read_measured_mdm(file, given) if is_mdm else read_measured_csv(file, given)
    except NotUsable as reason:
        if named and not is_mdm:
            raise InputError(f"{file}, line 1: {reason}") from None
        return Measurements(skipped=(Skipped(file, str(reason)),))
    return data if data.credit else _with_true_sign(data)


def _with_true_sign(data: Measurements) -> Measurements:
    """Negate drain currents saved as magnitudes or as a source's: a channel absorbs power."""
    curves = [curve for device in data.transistors for curve in device.curves]
    power = np.concatenate([[0.0], *(curve.id * (curve.vd - curve.vs) for curve in curves)])
    if power.sum() >= -0.9 * np.abs(power).sum():
        return data
    transistors = tuple(
        replace(device, curves=tuple(replace(curve, id=-curve.id) for curve in device.curves))
        for device in data.transistors
    )
    note = "the drain current opposes the drain voltage, so its sign is reversed"
    return replace(data, transistors=transistors, notes=(*data.notes, note))


def _combine(parts: Mapping[Path, Measurements], skipped: Sequence[Skipped]) -> Measurements:
    found = parts.values()
    transistors, notes = merge_transistors([t for part in found for t in part.transistors])
    gates = _checked_gates([sweep for part in found for sweep in part.gate_capacitances])
    floors = {part.floor for part in found if part.transistors}
    return Measurements(
        transistors=tuple(transistors),
        gate_capacitances=tuple(sweep for part in gates for sweep in part.gate_capacitances),
        junction_capacitances=tuple(s for part in found for s in part.junction_capacitances),
        junction_currents=tuple(sweep for part in found for sweep in part.junction_currents),
        skipped=(*skipped, *(entry for part in (*found, *gates) for entry in part.skipped)),
        notes=(*_file_notes(parts), *notes, *(note for part in gates for note in part.notes)),
        credit=tuple(sorted({credit for part in found for credit in part.credit})),
        floor=floors.pop() if len(floors) == 1 else None,
    )


def _checked_gates(sweeps: Sequence[GateCapacitance]) -> list[Measurements]:
    """Check the sizes wherever file names tell which structures share a gate oxide."""
    by_type = defaultdict(list)
    for sweep in sweeps:
        named = replace(sweep, name=sweep.name or size_name(sweep.w, sweep.l))
        by_type[device_type(sweep.file)].append(named)
    return [
        reconcile_gate_sizes(members) if name else Measurements(gate_capacitances=tuple(members))
        for name, members in by_type.items()
    ]


def _file_notes(parts: Mapping[Path, Measurements]) -> list[str]:
    """Say once what holds for many files."""
    files = defaultdict(list)
    for file, part in parts.items():
        for note in part.notes:
            files[note].append(file.name)
    return [
        f"{', '.join(names) if len(names) <= 3 else f'{len(names)} files'}: {note}"
        for note, names in files.items()
    ]


def _exclude_devices(data: Measurements, matches: Mapping[str, Sequence[Path]]) -> Measurements:
    """Apply the globs to device names too, since one table can hold many devices."""
    sources = [(device.name, file) for device in data.transistors for file in device.files]
    sources += [(sweep.name, sweep.file) for sweep in data.gate_capacitances]
    gone: set[str] = set()
    notes = []
    for pattern, files in matches.items():
        names = sorted({name for name, _ in sources if matches_device(pattern, name)})
        gone.update(names)
        if names:
            notes.append(f"excluded by {pattern!r}: {', '.join(names)}")
        elif not files:
            notes.append(f"the exclusion {pattern!r} matches no file or device")
    emptied = {file for _, file in sources} - {file for name, file in sources if name not in gone}
    return replace(
        data,
        transistors=tuple(device for device in data.transistors if device.name not in gone),
        gate_capacitances=tuple(s for s in data.gate_capacitances if s.name not in gone),
        skipped=(*data.skipped, *(Skipped(file, "its devices are excluded") for file in emptied)),
        notes=(*data.notes, *notes),
    )


def _check_not_empty(data: Measurements, roots: Sequence[Path]) -> None:
    junctions = data.junction_capacitances or data.junction_currents
    if data.transistors or data.gate_capacitances or junctions:
        return
    examples = {entry.reason: entry.file for entry in sorted(data.skipped, key=str)}
    reasons = "".join(f"\n  {file}: {reason}" for reason, file in list(examples.items())[:5])
    raise InputError(f"no measurements in {', '.join(map(str, roots[:3])) or 'no files'}{reasons}")


def _check_device_types(data: Measurements) -> list[str]:
    """Refuse a mix of polarities, and point out one of flavours."""
    files = {device.files[0] for device in data.transistors}
    files |= {sweep.file for sweep in data.gate_capacitances}
    files |= {sweep.file for sweep in (*data.junction_capacitances, *data.junction_currents)}
    types = sorted({device_type(file) for file in files} - {""})
    listed = ", ".join(types)
    if len(set(re.findall(r"([np])(?:mos|fet)", listed.lower()))) > 1:
        raise InputError(f"the data mix nMOS and pMOS devices ({listed}); give one type at a time")
    return [f"the data mix device types: {listed}"] if len(types) > 1 else []


def _unused_options(data: Measurements, given: Mapping[str, float]) -> list[str]:
    records = (*data.transistors, *data.gate_capacitances)
    return [
        f"--{name} is not used, because the files state their own"
        for name, value in given.items()
        if records and not any(np.isclose(getattr(r, name), value, atol=0) for r in records)
    ]
