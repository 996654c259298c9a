"""Reading folders and files of measurements, in any of the formats, into one data set."""

import fnmatch
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.base.files import FileName
from pinchoff.data.readers import easyexpert, iccap, text_formats, workbooks
from pinchoff.data.readers.assembly import joined
from pinchoff.data.readers.iccap import convention_of
from pinchoff.data.readers.merging import (
    contradictions,
    merge_transistors,
    reconcile_gate_sizes,
    size_name,
)
from pinchoff.data.readers.options import ReadOptions
from pinchoff.data.readers.quantities import (
    NoTable,
    NotUsable,
)
from pinchoff.data.readers.source import DataFile
from pinchoff.data.readers.user_metadata import FOLDER_FILE, UserMetadata
from pinchoff.data.records import GateCapacitance, Measurements, Skipped

# How each format is known, and read. The first that fits holds; any other file is a table in text.
FORMATS = (
    (workbooks.is_workbook, workbooks.read_workbook),
    (iccap.is_mdm, iccap.read_iccap),
    (text_formats.is_sentaurus, text_formats.read_sentaurus),
    (easyexpert.is_easyexpert, easyexpert.read_easyexpert),
    (text_formats.is_aurora, text_formats.read_aurora),
    (text_formats.is_hp4155, text_formats.read_hp4155),
)
# A folder is searched for these.
SUFFIXES = (".aur", ".csv", ".dat", ".mdm", ".plt", ".tsv", ".txt", ".xls", ".xlsm", ".xlsx")
_SKIP_HINT = "\n(--skip-bad leaves out such a file and goes on)"

MAX_FILES = 10_000
MAX_TOTAL_BYTES = 256 * 2**20


def read_measurements(
    paths: FileName | Iterable[FileName],
    *,
    exclude: Iterable[str] = (),
    w: float | None = None,
    l: float | None = None,
    temp: float | None = None,
    reading: ReadOptions | None = None,
) -> Measurements:
    """Read files of measurements, and all those in folders.

    `exclude` holds globs on the names of files and devices. `w`, `l` (metres) and `temp` (Celsius)
    apply to files that state none. A damaged or ambiguous file is an InputError, and so is
    finding no data at all; other files that are not used are listed in the result.
    """
    options = reading or ReadOptions()
    roots, toml = _roots(paths)
    user = UserMetadata(options, {"w": w, "l": l, "temp": temp}, toml)
    found = _find_files(roots)
    names = {file: name for file, (_, name) in found.items() if file.name != FOLDER_FILE}
    matches = _exclusions([exclude] if isinstance(exclude, str) else exclude, names, user)
    reasons = {file: f"excluded by {p!r}" for p, files in matches.items() for file in files}
    for file in names:
        if file not in roots or file.suffix.lower() == ".set":
            reasons.setdefault(file, "" if file == toml else _unreadable(file))
    wanted = [file for file in names if not reasons.get(file) and file != toml]
    if sum(file.stat().st_size for file in wanted if file.is_file()) > MAX_TOTAL_BYTES:
        raise InputError(f"the data are larger than the limit of {MAX_TOTAL_BYTES // 2**20} MiB")
    user.check_patterns(wanted)
    parts = {}
    for file in wanted:
        try:
            parts[file] = _read_file(user.source(file, found[file][0]))
        except InputError as error:
            is_mistake = isinstance(error, NoTable) and file in roots
            if not options.skip_bad and (is_mistake or not isinstance(error, NotUsable)):
                raise InputError(f"{error}{_SKIP_HINT if wanted[1:] else ''}") from None
            reasons[file] = re.sub(r"^, (?:line 1: )?|^:? ", "", str(error).removeprefix(str(file)))
    skipped = tuple(Skipped(file, reason) for file, reason in reasons.items() if reason)
    data = _exclude_devices(_combine(parts, skipped, names), matches)
    _check_not_empty(data, roots)
    doubts = (note for device in data.transistors for note in contradictions(device))
    return replace(
        data,
        skipped=tuple(sorted(data.skipped, key=lambda entry: entry.file)),
        notes=(*data.notes, *doubts, *_check_device_types(data), *user.notes()),
    )


def _roots(paths: FileName | Iterable[FileName]) -> tuple[list[Path], Path | None]:
    """Return the files and folders, and a TOML file among them. Alone, it means its folder."""
    given = [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    toml = [path for path in given if path.suffix.lower() == ".toml"]
    if len(toml) > 1:
        raise InputError(f"give one TOML file, not both {toml[0]} and {toml[1]}")
    roots = [path for path in given if path not in toml] or [path.parent for path in toml]
    return roots, next(iter(toml), None)


def _exclusions(
    patterns: Iterable[str], names: dict[Path, str], user: UserMetadata
) -> dict[str, list[Path]]:
    """Return the files that each glob means; those of a TOML file reach only its own files."""
    scopes: dict[str, dict[Path, str]] = defaultdict(dict)
    for file, name in names.items():
        if toml := user.folder_file(file):
            whole, top = file.resolve(), toml.path.parent.resolve()
            below = whole.relative_to(top).as_posix() if whole.is_relative_to(top) else name
            for pattern in toml.exclude:
                scopes[pattern][file] = below
    scopes |= dict.fromkeys(patterns, names)
    return {pattern: _matching_files(pattern, scope) for pattern, scope in scopes.items()}


def _unreadable(file: Path) -> str:
    if file.name.startswith((".", "~$")):
        return "a hidden or temporary file"
    if file.suffix.lower() not in SUFFIXES or not file.is_file():
        return f"its name ends in none of {', '.join(SUFFIXES)}"
    return ""


def _read_file(source: DataFile) -> Measurements:
    fitting = (read for recognises, read in FORMATS if recognises(source))
    data = next(fitting, text_formats.read_delimited)(source)
    if not data.files:
        raise NotUsable(f"no point is left: {'; '.join(dict.fromkeys(source.notes))}")
    data = replace(data, notes=tuple(dict.fromkeys(source.notes)))
    return data if data.signed else _with_true_sign(data)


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


def _combine(
    parts: Mapping[Path, Measurements], skipped: Sequence[Skipped], names: Mapping[Path, str]
) -> Measurements:
    whole = joined(list(parts.values()))
    transistors, notes = merge_transistors(whole.transistors)
    gates = joined(_checked_gates(whole.gate_capacitances))
    floors = {part.floor for part in parts.values() if part.transistors}
    return replace(
        whole,
        transistors=tuple(transistors),
        gate_capacitances=gates.gate_capacitances,
        skipped=(*skipped, *gates.skipped),
        notes=(*_file_notes(parts, names), *notes, *gates.notes),
        credit=tuple(sorted(set(whole.credit))),
        floor=floors.pop() if len(floors) == 1 else None,
        signed=any(part.signed for part in parts.values()),
    )


def _checked_gates(sweeps: Sequence[GateCapacitance]) -> list[Measurements]:
    """Check the sizes wherever file names tell which structures share a gate oxide."""
    by_type = defaultdict(list)
    for sweep in sweeps:
        named = replace(sweep, name=sweep.name or size_name(sweep.w, sweep.l))
        by_type[convention_of(sweep.file, {}).device_type].append(named)
    return [
        reconcile_gate_sizes(members) if name else Measurements(gate_capacitances=tuple(members))
        for name, members in by_type.items()
    ]


def _file_notes(parts: Mapping[Path, Measurements], names: Mapping[Path, str]) -> list[str]:
    """Say once what holds for many files."""
    files = defaultdict(list)
    for file, part in parts.items():
        for note in part.notes:
            files[note].append(names[file])
    return [
        f"{', '.join(some) if len(some) <= 3 else f'{len(some)} files'}: {note}"
        for note, some in files.items()
    ]


def _exclude_devices(data: Measurements, matches: Mapping[str, Sequence[Path]]) -> Measurements:
    """Apply the globs to device names too, since one table can hold many devices."""
    sources = [(device.name, file) for device in data.transistors for file in device.files]
    sources += [(sweep.name, sweep.file) for sweep in data.gate_capacitances]
    gone: set[str] = set()
    notes = []
    for pattern, files in matches.items():
        names = sorted(
            {
                name
                for name, _ in sources
                if fnmatch.fnmatch(f"{_words(name)}_", f"{_words(pattern)}_*")
            }
        )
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
    if data.files:
        return
    examples = {entry.reason: entry.file for entry in sorted(data.skipped, key=str)}
    reasons = "".join(f"\n  {file}: {reason}" for reason, file in list(examples.items())[:5])
    raise InputError(f"no measurements in {', '.join(map(str, roots[:3])) or 'no files'}{reasons}")


def _check_device_types(data: Measurements) -> list[str]:
    """Refuse a mix of polarities, and point out one of flavours."""
    types = sorted({convention_of(file, {}).device_type for file in data.files} - {""})
    listed = ", ".join(types)
    if len(set(re.findall(r"([np])(?:mos|fet)", listed.lower()))) > 1:
        raise InputError(f"the data mix nMOS and pMOS devices ({listed}); give one type at a time")
    return [f"the data mix device types: {listed}"] if len(types) > 1 else []


def _find_files(paths: Sequence[Path]) -> dict[Path, tuple[Path, str]]:
    """Return every file once, sorted, with the path that was given and its name below that."""
    found: dict[str, tuple[Path, tuple[Path, str]]] = {}
    for path in paths:
        for file in _walk(path):
            name = file.name if file == path else file.relative_to(path).as_posix()
            found.setdefault(os.path.realpath(file), (file, (path, name)))
            if len(found) > MAX_FILES:
                raise InputError(f"{path} brings the files to more than the limit of {MAX_FILES}")
    return dict(sorted(found.values()))


def _matching_files(pattern: str, names: dict[Path, str]) -> list[Path]:
    """Return the files that a glob means.

    Case is ignored, all punctuation counts as `_`, and the glob may end at any of it. A glob that
    fits the start of no name may also start at any of it.
    """
    wanted = _words(pattern.rstrip("/"))
    spellings = {
        file: [_words(text) + "_" for text in (file.name, name, file.as_posix())]
        for file, name in names.items()
    }
    # The whole path counts only for a glob with folders in it: `*nmos*` means no parent folder.
    count = 3 if "/" in pattern.rstrip("/") else 2
    for glob in (f"{wanted}_*", f"*_{wanted}_*"):
        if found := [
            file for file, texts in spellings.items() if fnmatch.filter(texts[:count], glob)
        ]:
            return found
    return []


def _words(text: str) -> str:
    return re.sub(r"[_()~/. ]+", "_", text.lower()).strip("_")


def _walk(path: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from error

    try:
        path.stat()
    except OSError as error:
        refuse(error)
    if not path.is_dir():
        yield path
        return
    visited = set()
    for folder, folders, files in os.walk(path, onerror=refuse, followlinks=True):
        visited.add(os.path.realpath(folder))
        folders[:] = sorted(
            name
            for name in folders
            if not name.startswith(".") and os.path.realpath(Path(folder, name)) not in visited
        )
        yield from (Path(folder, name) for name in sorted(files))
