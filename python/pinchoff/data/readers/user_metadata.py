"""What the user says about each file: in options, in a folder's TOML file, and in its path.

A path holds the values that a pattern such as `{temp}/{device}.csv` names, and plain ones.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec import field, to_builtins

from pinchoff.base.errors import InputError, check_format, inside, unknown_name
from pinchoff.base.schema import Many, Named, Record, convert, read_toml
from pinchoff.data.readers.headings import check_told
from pinchoff.data.readers.metadata import Metadata, Rank, metadata_in, read_metadata
from pinchoff.data.readers.options import ReadOptions
from pinchoff.data.readers.quantities import (
    KINDS,
    LABELS,
    MEASURED,
    plain_unit,
    setting_named,
)
from pinchoff.data.readers.source import DataFile
from pinchoff.data.records import TERMINALS

_MOST_WILDCARDS = 6
_COLD_KELVIN = (4, 4.2, 77, 77.4)  # liquid helium and nitrogen
_TOKEN = re.compile(r"\{([^{}]*)\}|\*\*/?|\*|\?|[^{}*?]+|[{}]")
_NUMBER = r"[-+mn]?(?:\d+(?:[.,punV]\d+)?|\.\d+)(?:e[-+]?\d+)?(?: ?[a-zµμ°]{1,4}?)??"
_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}

FOLDER_FILE = "pinchoff-data.toml"
_FORMAT = 1
_Value = int | float | str | None


@dataclass(frozen=True)
class _PathPattern:
    """Fits the end of a path, with or without its suffix, or some of its folders."""

    text: str
    expression: re.Pattern[str]
    fields: tuple[tuple[str, str], ...]

    def fit(self, path: Path) -> re.Match[str] | None:
        whole = Path(os.path.abspath(path))  # noqa: PTH100 (links keep their own names)
        tried = (whole.with_suffix("") if whole.name else whole, whole, *whole.parents)
        return next(filter(None, (self.expression.search(one.as_posix()) for one in tried)), None)

    def values(self, path: Path, rank: Rank) -> tuple[list[Metadata], str] | None:
        """Return what a path states and the device's name, or None if it does not fit."""
        if (match := self.fit(path)) is None:
            return None
        stated, labels = [], []
        for (name, unit), text in zip(self.fields, match.groups(), strict=True):
            if name in LABELS:
                labels.append(text)
                continue
            said = read_metadata(
                name, _spelt_out(text), text, f"the pattern {self.text}", rank, unit
            )
            if name == "temp" and not said.has_unit and said.value > 0:
                raise InputError(
                    f"{path}: is {text} in K or in C? Write {{temp:K}} or {{temp:C}} in the pattern"
                )
            stated.append(said)
        return stated, "_".join(labels)


def _compile_pattern(text: str) -> _PathPattern:
    """Read a pattern of `{name}`, `{name:unit}`, `*`, `**` and `?`."""
    tokens = list(_TOKEN.finditer(text.replace("\\", "/").removeprefix("./").rstrip("/")))
    parts, fields = [], []
    for token, after in zip(tokens, [*(token[0] for token in tokens[1:]), ""], strict=False):
        if token[0] in "{}":
            raise InputError(f"the pattern {text!r} has a {token[0]} without its partner")
        if token[1] is None:
            parts.append(_WILDCARDS.get(token[0]) or re.escape(token[0]))
            continue
        name, unit = _field(token[1], after, text)
        fields.append((name, unit))
        # A number's unit is greedy before a wildcard, which would else take it.
        number = _NUMBER.replace("?)??", ")?") if after[:1] in ("*", "{") else _NUMBER
        parts.append("([^/]+?)" if name in LABELS else rf"(?<![\d.])({number})")
    if not parts or sum("[^/]" in part or ".*" in part for part in parts) > _MOST_WILDCARDS:
        raise InputError(f"a pattern needs some text, and at most {_MOST_WILDCARDS} names and *")
    parts = [part.replace("[^/]*", "[^/]*?") for part in parts]
    return _PathPattern(text, re.compile(f"(?:^|/){''.join(parts)}$", re.IGNORECASE), tuple(fields))


def _field(text: str, after: str, pattern: str) -> tuple[str, str]:
    """Return a field's name and unit, which may also follow it, as in `{temp}K`."""
    key, _, unit = (part.strip() for part in text.lower().partition(":"))
    if key in LABELS:
        return key, ""
    if (name := setting_named(key)) is None:
        known = [*(name for name in KINDS if name not in MEASURED), *LABELS]
        raise InputError(f"the pattern {pattern!r}: {unknown_name('field', key, known)}")
    powers = KINDS[name].powers
    if unit and plain_unit(unit) not in powers:
        raise InputError(
            f"the pattern {pattern!r}: {name} needs a unit such as {KINDS[name].example}"
        )
    following = plain_unit(re.split(r"[^A-Za-zµμ°]", after.lstrip(" "))[0])
    following = "mv" if following == "m" and "mv" in powers else following
    return name, plain_unit(unit) or (following if following in powers else "")


def _spelt_out(text: str) -> str:
    """Read a number as names of files write it: `m40C`, `0u13`, `1V2`."""
    text = re.sub(r"^[mn]", "-", text, flags=re.IGNORECASE)
    return re.sub(r"(\d)([unV])(\d+).*", r"\1.\3\2", text, flags=re.IGNORECASE).lower()


def _path_metadata(path: Path, root: Path) -> list[Metadata]:
    """Return what a file's name and folders say plainly, as `77K` does. The nearest holds.

    Folders count from the one that was given on, or else from the file's own.
    """
    top = Path(os.path.abspath(root if root != path else path.parent))  # noqa: PTH100
    below = path.parent.relative_to(root).parts if root != path else ()
    given = () if root.is_absolute() else root.parts[:-1]
    found: dict[str, list[Metadata]] = {}
    for name in (*given, top.name, *below, path.stem):
        stated = [one for one in metadata_in(name, "its path", Rank.PATH) if one.name]
        found |= {one.name: [s for s in stated if s.name == one.name] for one in stated}
    return [item for stated in found.values() for item in stated]


@dataclass(frozen=True)
class _Rule:
    """What is said about the files that `match` fits, or about all."""

    stated: list[Metadata]
    device: str
    columns: Mapping[str, str]
    patterns: list[_PathPattern]
    match: _PathPattern | None = None


@dataclass(frozen=True)
class _FolderFile:
    path: Path
    common: _Rule
    entries: list[_Rule]
    exclude: list[str]


class _Keys(Record, frozen=True, kw_only=True):
    """What a folder's file may say of all its files, or of some."""

    w: _Value = None
    l: _Value = None
    temp: _Value = None
    vg: _Value = None
    vd: _Value = None
    vs: _Value = None
    vb: _Value = None
    m: _Value = None
    nf: _Value = None
    ad: _Value = None
    as_: _Value = field(default=None, name="as")
    pd: _Value = None
    ps: _Value = None
    sa: _Value = None
    sb: _Value = None
    sd: _Value = None
    device: str = ""
    columns: Named[str] = field(default_factory=dict)
    pattern: Many[str] = ()


class _FilesTable(_Keys, frozen=True, kw_only=True):
    match: str
    override: bool = False


class _FolderTable(_Keys, frozen=True, kw_only=True):
    format: int
    exclude: Many[str] = ()
    files: Many[_FilesTable] = ()


def _read_folder_file(path: Path) -> _FolderFile:
    document = read_toml(path)
    with inside(str(path)):
        check_format(convert(document.get("format", 1), int, "format"), _FORMAT)
        table, entries = convert(document, _FolderTable), []
        for number, one in enumerate(table.files, 1):
            with inside(f"[[files]] {number}"):
                rank = Rank.OVERRIDE if one.override else Rank.ENTRY
                entries.append(_rule(one, path, rank, _compile_pattern(one.match)))
        return _FolderFile(path, _rule(table, path, Rank.FOLDER, None), entries, [*table.exclude])


def _rule(table: _Keys, path: Path, rank: Rank, match: _PathPattern | None) -> _Rule:
    stated = [
        _valid(read_metadata(name, str(value), f"{name} = {value}", path.name, rank))
        for name, value in to_builtins(table).items()
        if name in KINDS and value is not None
    ]
    with inside("columns"):
        check_told(table.columns)
    return _Rule(
        stated, table.device, table.columns, [*map(_compile_pattern, table.pattern)], match
    )


class UserMetadata:
    """Makes each file's `DataFile`, and remembers what was said in vain."""

    def __init__(
        self, options: ReadOptions, sizes: Mapping[str, float | None], toml: Path | None
    ) -> None:
        values: dict[str, float | str | None] = {name: getattr(options, name) for name in TERMINALS}
        values |= sizes
        stated = [_option(name, value) for name, value in values.items() if value is not None]
        columns = {str(key): str(name) for key, name in options.columns.items()}
        with inside("--column"):
            check_told(columns)
        texts = [options.pattern] if isinstance(options.pattern, str) else options.pattern
        self._options = _Rule(stated, "", columns, [_compile_pattern(text) for text in texts])
        self._named = None if toml is None else _read_folder_file(toml)
        self._by_folder: dict[Path, _FolderFile | None] = {}
        self._fitted: set[str] = set()
        self.heeded: set[str] = set()

    def folder_file(self, file: Path) -> _FolderFile | None:
        """Return the TOML file that was named, or else the nearest above this file."""
        return self._named or self._nearest(file.parent.resolve())

    def _nearest(self, folder: Path) -> _FolderFile | None:
        if folder not in self._by_folder:
            if (path := folder / FOLDER_FILE).is_file():
                self._by_folder[folder] = _read_folder_file(path)
            else:
                above = None if folder.parent == folder else self._nearest(folder.parent)
                self._by_folder[folder] = above
        return self._by_folder[folder]

    def source(self, file: Path, root: Path) -> DataFile:
        """Return a file that was found in `root`, or is `root`, with all that is said about it."""
        toml = self.folder_file(file)
        source = DataFile(file, _path_metadata(file, root), heeded=self.heeded)
        source.notes += [f"read as {toml.path} says"] if toml else []
        entries = [toml.common, self._options, *toml.entries] if toml else [self._options]
        for entry in entries:
            patterns = [*filter(None, [entry.match]), *entry.patterns]
            found = [pattern.values(file, Rank.PATTERN) for pattern in patterns]
            if entry.match and found[0] is None:
                continue
            self._fitted |= {p.text for p, one in zip(patterns, found, strict=True) if one}
            if patterns and not any(found):
                source.notes.append(f"its path does not fit the pattern {patterns[0].text}")
            for stated, device in (*filter(None, found), (entry.stated, entry.device)):
                # Of two equals, the later holds.
                again = {(item.name, item.rank) for item in stated}
                source.told = [*(s for s in source.told if (s.name, s.rank) not in again), *stated]
                source.device = device or source.device
            source.columns = {**source.columns, **entry.columns}
        return source

    def check_patterns(self, files: Sequence[Path]) -> None:
        """Refuse a pattern of the options that fits no file."""
        for pattern in self._options.patterns:
            if files and not any(map(pattern.fit, files)):
                raise InputError(f"the pattern {pattern.text} fits no file, such as {files[0]}")

    def notes(self) -> Iterator[str]:
        """Say what was told and not used."""
        for item in self._options.stated:
            if item.origin not in self.heeded:
                yield f"{item.origin} is not used, because the files state their own"
            elif item.name == "temp" and ((value := item.value) in _COLD_KELVIN or value >= 200):
                yield f"--temp is {value:g} C; if kelvin is meant, write {value:g}K"
        for key in self._options.columns:
            if f"--column {key}" not in self.heeded:
                yield f"--column {key} is not used: no file has such a column"
        found = {toml.path: toml for toml in (self._named, *self._by_folder.values()) if toml}
        for toml in found.values():
            for match in (entry.match for entry in toml.entries):
                if match and match.text not in self._fitted:
                    yield f"{toml.path.name}: {match.text!r} matches no file that was read"


def _option(name: str, value: float | str) -> Metadata:
    unit = "c" if name == "temp" else ""  # A temperature comes here in Celsius.
    return _valid(read_metadata(name, str(value), f"--{name}", f"--{name}", Rank.OPTION, unit))


def _valid(item: Metadata) -> Metadata:
    if item.problem:
        raise InputError(item.problem)
    return item
