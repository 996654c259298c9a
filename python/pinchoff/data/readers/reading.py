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
from pinchoff.base.files import FileName, is_file
from pinchoff.data.readers import ReadOptions, iccap, instruments, merging, workbooks
from pinchoff.data.readers.assembly import joined
from pinchoff.data.readers.source import FOLDER_FILE, DataFile, NoTable, NotUsable, UserMetadata
from pinchoff.data.readers.tables import read_blocks
from pinchoff.data.records import Measurements, Skipped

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
    found = {f: root for f, root in _find_files(roots) if f != toml and f.name != FOLDER_FILE}
    names = {
        f: f.name if f == root else f.relative_to(root).as_posix() for f, root in found.items()
    }
    matches = _exclusions([exclude] if isinstance(exclude, str) else exclude, names, user)
    reasons = {file: _unreadable(file, root) for file, root in found.items()}
    reasons |= {file: f"excluded by {p!r}" for p, files in matches.items() for file in files}
    wanted = [file for file, reason in reasons.items() if not reason]
    if sum(file.stat().st_size for file in wanted if file.is_file()) > MAX_TOTAL_BYTES:
        raise InputError(f"the data are larger than the limit of {MAX_TOTAL_BYTES // 2**20} MiB")
    user.check_patterns(wanted)
    parts, noted = [], defaultdict(list)
    for file in wanted:
        try:
            parts.append(_read_file(source := user.source(file, found[file])))
        except InputError as error:
            is_mistake = isinstance(error, NoTable) and file in roots
            if not options.skip_bad and (is_mistake or not isinstance(error, NotUsable)):
                raise InputError(f"{error}{_SKIP_HINT if wanted[1:] else ''}") from None
            reasons[file] = re.sub(r"^, (?:line 1: )?|^:? ", "", str(error).removeprefix(str(file)))
        else:
            for note in dict.fromkeys(source.notes):
                noted[note].append(names[file])
    # Say once what holds for many files.
    notes = [f"{', '.join(n) if len(n) < 4 else f'{len(n)} files'}: {s}" for s, n in noted.items()]
    skipped = [Skipped(file, reason) for file, reason in reasons.items() if reason]
    data = replace(joined(parts), notes=tuple(notes), skipped=tuple(skipped))
    data = _exclude_devices(merging.check_gate_sizes(merging.merge_transistors(data)), matches)
    skipped = sorted(data.skipped, key=lambda entry: entry.file)
    if not data.files:
        examples = list({entry.reason: entry.file for entry in skipped}.items())[:5]
        why = "".join(f"\n  {file}: {reason}" for reason, file in examples)
        raise InputError(f"no measurements in {', '.join(map(str, roots[:3])) or 'no files'}{why}")
    doubts = (note for device in data.transistors for note in merging.contradictions(device))
    notes = [*data.notes, *doubts, *_check_device_types(data), *user.notes()]
    return replace(data, skipped=tuple(skipped), notes=tuple(notes))


def _read_file(source: DataFile) -> Measurements:
    if workbooks.is_workbook(source.path):
        data = read_blocks(workbooks.blocks_in_workbook(source))
    elif iccap.is_mdm(source):
        data = iccap.read_mdm(source)
    else:
        data = read_blocks(instruments.blocks_in_text(source))
    if not data.files:
        raise NotUsable(f"no point is left: {'; '.join(dict.fromkeys(source.notes))}")
    return data if data.signed else _with_true_sign(source, data)


def _with_true_sign(source: DataFile, data: Measurements) -> Measurements:
    """Negate drain currents saved as magnitudes or as a source's: a channel absorbs power."""
    curves = [curve for device in data.transistors for curve in device.curves]
    power = np.concatenate([[0.0], *(curve.id * (curve.vd - curve.vs) for curve in curves)])
    if power.sum() < -0.9 * np.abs(power).sum():
        source.notes.append("the drain current opposes the drain voltage, so its sign is reversed")
        for curve in curves:
            np.negative(curve.id, out=curve.id)
    return data


def _check_device_types(data: Measurements) -> list[str]:
    """Refuse a mix of polarities, and point out one of flavours."""
    types = sorted(set(map(iccap.device_type, data.files)) - {""})
    listed = ", ".join(types)
    if len(set(re.findall(r"([np])(?:mos|fet)", listed.lower()))) > 1:
        raise InputError(f"the data mix nMOS and pMOS devices ({listed}); give one type at a time")
    return [f"the data mix device types: {listed}"] if len(types) > 1 else []


def _roots(paths: FileName | Iterable[FileName]) -> tuple[list[Path], Path | None]:
    """Return the files and folders, and a TOML file among them. Alone, it means its folder."""
    given = [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    toml = [path for path in given if path.suffix.lower() == ".toml"]
    if len(toml) > 1:
        raise InputError(f"give one TOML file, not both {toml[0]} and {toml[1]}")
    roots = [path for path in given if path not in toml] or [path.parent for path in toml]
    return roots, next(iter(toml), None)


def _find_files(roots: Sequence[Path]) -> list[tuple[Path, Path]]:
    """Return every file once, sorted, with the path under which it was found."""
    found: dict[str, tuple[Path, Path]] = {}
    for root in roots:
        for file in _walk(root):
            found.setdefault(os.path.realpath(file), (file, root))
            if len(found) > MAX_FILES:
                raise InputError(f"{root} brings the files to more than the limit of {MAX_FILES}")
    return sorted(found.values())


def _walk(path: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from error

    if is_file(path):
        yield path
        return
    visited = set()
    for folder, folders, files in os.walk(path, onerror=refuse, followlinks=True):
        visited.add(os.path.realpath(folder))
        shown = sorted(name for name in folders if not name.startswith("."))
        folders[:] = (name for name in shown if os.path.realpath(Path(folder, name)) not in visited)
        yield from (Path(folder, name) for name in sorted(files))


def _unreadable(file: Path, root: Path) -> str:
    """Say why a file is not tried. One that was named is, unless it holds IC-CAP's settings."""
    if file == root and file.suffix.lower() != ".set":
        return ""
    if file.name.startswith((".", "~$")):
        return "a hidden or temporary file"
    if file.suffix.lower() not in SUFFIXES or not file.is_file():
        return f"its name ends in none of {', '.join(SUFFIXES)}"
    return ""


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


def _exclude_devices(data: Measurements, matches: Mapping[str, Sequence[Path]]) -> Measurements:
    """Apply the globs to device names too, since one table can hold many devices."""
    names = sorted({d.name for d in data.transistors} | {s.name for s in data.gate_capacitances})
    gone, notes = [], []
    for pattern, files in matches.items():
        glob = f"{_words(pattern)}_*"
        if found := [name for name in names if fnmatch.fnmatch(f"{_words(name)}_", glob)]:
            notes.append(f"excluded by {pattern!r}: {', '.join(found)}")
        elif not files:
            notes.append(f"the exclusion {pattern!r} matches no file or device")
        gone += found
    left = replace(
        data,
        transistors=tuple(device for device in data.transistors if device.name not in gone),
        gate_capacitances=tuple(s for s in data.gate_capacitances if s.name not in gone),
    )
    emptied = (Skipped(file, "its devices are excluded") for file in data.files - left.files)
    return replace(left, skipped=(*data.skipped, *emptied), notes=(*data.notes, *notes))
