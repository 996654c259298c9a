"""A file that is being read, and what the user says about it.

They say it in options, in a folder's TOML file, and in the file's path. A path holds the values
that a pattern such as `{temp}/{device}.csv` names, and plain ones.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from pinchoff.base.errors import InputError, check_format, inside, unknown_name
from pinchoff.base.files import read_text
from pinchoff.base.schema import Many, Named, Record, convert, read_toml
from pinchoff.base.text import first_few
from pinchoff.data.readers import ReadOptions
from pinchoff.data.readers.metadata import (
    IGNORE,
    LABEL,
    Heading,
    Metadata,
    Rank,
    is_column_name,
    read_headings,
    read_metadata,
    settings_in,
)
from pinchoff.data.readers.quantities import KINDS, LABELS, plain_unit, setting_named
from pinchoff.data.records import TERMINALS, UNNAMED_SETUP

_TYPOGRAPHY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\ufeff": ""}
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
    # The full-width forms of East Asian keyboards.
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
)
MAX_LINES = 500_000

_MOST_WILDCARDS = 6
_COLD_KELVIN = (4, 4.2, 77, 77.4)  # liquid helium and nitrogen
_TOKEN = re.compile(r"\{[^{}]*\}|\*\*/?|\*|\?|[^{}*?]+|[{}]")
_NUMBER = r"[-+mn]?(?:\d+(?:[.,punV]\d+)?|\.\d+)(?:e[-+]?\d+)?(?: ?[a-zµμ°]{1,4}?)??"
_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*?", "?": "[^/]"}

FOLDER_FILE = "pinchoff-data.toml"
_FORMAT = 1
_Value = int | float | str | None


class NotUsable(InputError):
    """A file is not damaged, but holds nothing that describes a transistor to us."""


class NoTable(NotUsable):
    """A file may hold anything: a folder passes over it, but to name it is a mistake."""


@dataclass(eq=False)
class DataFile:
    """A file, or a sheet of one. The sheets of a workbook share their `notes`.

    `told`, `columns` and `device` come from the user. Readers add to `notes`, add to `heeded` the
    options that they used, and set `setup` if the instrument names its sweep.
    """

    path: Path
    told: list[Metadata]
    heeded: set[str]
    columns: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    device: str = ""
    setup: str = UNNAMED_SETUP
    sheet: str = ""

    @cached_property
    def text(self) -> str:
        return plain_text(read_text(self.path)).rstrip("\x1a")

    @cached_property
    def last_line(self) -> int:
        return self.text.count("\n") + 1

    def lines(self) -> list[str]:
        self.check_limit(self.last_line - 1, MAX_LINES, "lines")
        return self.text.split("\n")

    def headings(self, header: Sequence[str]) -> list[Heading]:
        """Read a table's header, and record which of the user's names apply to it."""
        found = read_headings(header, self.columns)
        for new in (heading for heading in found if heading.told):
            self.heeded.add(f"--column {new.told}")
            (own,) = read_headings([header[new.index]], {})
            if new.told.isdecimal() and own.name not in ("", new.name):
                self.notes.append(f"column {new.told}, {own.text!r}, is read as {new.name}")
        return found

    def place(self, *numbers: int) -> str:
        """Name lines briefly: `lines 4, 10-12`."""
        runs: list[list[int]] = []
        for number in sorted(set(numbers)):
            if runs and number == runs[-1][1] + 1:
                runs[-1][1] = number
            else:
                runs.append([number, number])
        word = f"sheet {self.sheet}, row" if self.sheet else "line"
        word += "" if runs[0][0] == runs[-1][1] else "s"
        spans = [f"{first}-{last}" if last > first else str(first) for first, last in runs]
        return f"{word} {first_few(spans, 30)}"

    def at(self, number: int) -> str:
        return f"{self.path}, {self.place(number)}"

    def error(self, number: int, problem: str) -> InputError:
        return InputError(f"{self.at(number)}: {problem}")

    def check_limit(self, count: float, most: int, what: str) -> None:
        if count > most:
            raise InputError(f"{self.path} has more than the limit of {most} {what}")

    def note_unread(self, numbers: Sequence[int]) -> None:
        if numbers:
            self.notes.append(f"not read, being no row of a table: {self.place(*numbers)}")


def plain_text(text: str) -> str:
    """Replace typographic minus signs, spaces and digits."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


class _PathPattern:
    """Text with `{name}`, `{name:unit}`, `*`, `**` and `?`.

    It fits the end of a path, with or without its suffix, or some of its folders.
    """

    def __init__(self, text: str) -> None:
        tokens = _TOKEN.findall(text.replace("\\", "/").removeprefix("./").rstrip("/"))
        parts, fields = [], []
        for token, after in zip(tokens, [*tokens[1:], ""], strict=False):
            if token in ("{", "}"):
                raise InputError(f"the pattern {text!r} has a {token} without its partner")
            if not token.startswith("{"):
                parts.append(_WILDCARDS.get(token) or re.escape(token))
                continue
            with inside(f"the pattern {text!r}"):
                fields.append(_field(token[1:-1], after))
            # A number's unit is greedy before a wildcard, which would else take it.
            number = _NUMBER.replace("?)??", ")?") if after[:1] in ("*", "{") else _NUMBER
            parts.append("([^/]+?)" if fields[-1][0] in LABELS else rf"(?<![\d.])({number})")
        if not parts or sum("[^/]" in part or ".*" in part for part in parts) > _MOST_WILDCARDS:
            most = _MOST_WILDCARDS
            raise InputError(f"a pattern needs some text, and at most {most} names and *")
        self.text, self._fields = text, fields
        self._expression = re.compile(f"(?:^|/){''.join(parts)}$", re.IGNORECASE)

    def fit(self, path: Path) -> re.Match[str] | None:
        whole = Path(os.path.abspath(path))  # noqa: PTH100 (links keep their own names)
        tried = (whole.with_suffix("") if whole.name else whole, whole, *whole.parents)
        return next(filter(None, (self._expression.search(one.as_posix()) for one in tried)), None)

    def values(self, path: Path) -> tuple[list[Metadata], str] | None:
        """Return what a path states and the device's name, or None if it does not fit."""
        if (match := self.fit(path)) is None:
            return None
        stated, labels, origin = [], [], f"the pattern {self.text}"
        for (name, unit), text in zip(self._fields, match.groups(), strict=True):
            if name in LABELS:
                labels.append(text)
                continue
            said = read_metadata(name, _spelt_out(text), text, origin, Rank.PATTERN, unit)
            if name == "temp" and not said.has_unit and said.value > 0:
                cure = "Write {temp:K} or {temp:C} in the pattern"
                raise InputError(f"{path}: is {text} in K or in C? {cure}")
            stated.append(said)
        return stated, "_".join(labels)


def _field(text: str, after: str) -> tuple[str, str]:
    """Return a field's name and unit, which may also follow it, as in `{temp}K`."""
    key, _, unit = (part.strip() for part in text.lower().partition(":"))
    if key in LABELS:
        return key, ""
    if not (name := setting_named(key)):
        raise unknown_name("field", key, [*filter(setting_named, KINDS), *LABELS])
    powers = KINDS[name].powers
    if unit and plain_unit(unit) not in powers:
        raise InputError(f"{name} needs a unit such as {KINDS[name].example}")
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
        stated = settings_in(name, "its path", Rank.PATH)
        found |= {one.name: [s for s in stated if s.name == one.name] for one in stated}
    return [item for stated in found.values() for item in stated]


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
    as_: _Value = msgspec.field(default=None, name="as")
    pd: _Value = None
    ps: _Value = None
    sa: _Value = None
    sb: _Value = None
    sd: _Value = None
    device: str = ""
    columns: Named[str] = msgspec.field(default_factory=dict)
    pattern: Many[str] = ()


class _FilesTable(_Keys, frozen=True, kw_only=True):
    match: str
    override: bool = False


class _FolderTable(_Keys, frozen=True, kw_only=True):
    format: int
    exclude: Many[str] = ()
    files: Many[_FilesTable] = ()


class _Rule:
    """What is said about the files that `match` fits, or about all."""

    def __init__(self, keys: _Keys, rank: Rank, origin: str = "") -> None:
        """`origin` is a TOML file's name; without one, the keys stand for options."""
        self.stated = []
        for name, value in msgspec.to_builtins(keys).items():
            if name in KINDS and value is not None:
                text = f"{name} = {value}" if origin else f"--{name}"
                unit = "c" if text == "--temp" else ""  # That option comes here in Celsius.
                item = read_metadata(name, str(value), text, origin or text, rank, unit)
                if item.problem:
                    raise InputError(item.problem)
                self.stated.append(item)
        with inside("columns" if origin else "--column"):
            for key, target in keys.columns.items():
                if not key.strip() or (key.isdecimal() and key.startswith("0")):
                    raise InputError(f"a column goes by its name or its number from 1, not {key!r}")
                if not is_column_name(target):
                    raise unknown_name("quantity", target, [*KINDS, LABEL, IGNORE])
        self.device, self.columns = keys.device, keys.columns
        self.patterns = [_PathPattern(text) for text in keys.pattern]
        self.match = _PathPattern(keys.match) if isinstance(keys, _FilesTable) else None


class _FolderFile(NamedTuple):
    path: Path
    common: _Rule
    entries: list[_Rule]
    exclude: Sequence[str]


def _read_folder_file(path: Path) -> _FolderFile:
    document = read_toml(path)
    with inside(str(path)):
        check_format(convert(document.get("format", 1), int, "format"), _FORMAT)
        table, entries = convert(document, _FolderTable), []
        for number, one in enumerate(table.files, 1):
            with inside(f"[[files]] {number}"):
                entries.append(_Rule(one, Rank.OVERRIDE if one.override else Rank.ENTRY, path.name))
        return _FolderFile(path, _Rule(table, Rank.FOLDER, path.name), entries, table.exclude)


class UserMetadata:
    """Makes each file's `DataFile`, and remembers what was said in vain."""

    def __init__(self, options: ReadOptions, sizes: Mapping[str, Any], toml: Path | None) -> None:
        values: dict[str, Any] = {name: getattr(options, name) for name in TERMINALS}
        values |= sizes
        keys = _Keys(
            **{name: str(value) for name, value in values.items() if value is not None},
            columns={str(key): str(name) for key, name in options.columns.items()},
            pattern=(options.pattern,) if isinstance(options.pattern, str) else (*options.pattern,),
        )
        self._options, self._named = _Rule(keys, Rank.OPTION), toml
        self._read = cache(_read_folder_file)
        self._by_folder: dict[Path, _FolderFile | None] = {}
        self._fitted: set[_PathPattern] = set()
        self._heeded: set[str] = set()

    def folder_file(self, file: Path) -> _FolderFile | None:
        """Return the TOML file that was named, or else the nearest above this file."""
        if file.parent not in self._by_folder:
            above = (one / FOLDER_FILE for one in (file.parent.resolve() / file.name).parents)
            path = self._named or next(filter(Path.is_file, above), None)
            self._by_folder[file.parent] = self._read(path) if path else None
        return self._by_folder[file.parent]

    def source(self, file: Path, root: Path) -> DataFile:
        """Return a file that was found in `root`, or is `root`, with all that is said about it."""
        toml = self.folder_file(file)
        source = DataFile(file, _path_metadata(file, root), self._heeded)
        source.notes += [f"read as {toml.path} says"] if toml else []
        for rule in [toml.common, self._options, *toml.entries] if toml else [self._options]:
            patterns = [*filter(None, [rule.match]), *rule.patterns]
            found = {one: values for one in patterns if (values := one.values(file))}
            if rule.match and rule.match not in found:
                continue
            self._fitted.update(found)
            if patterns and not found:
                source.notes.append(f"its path does not fit the pattern {patterns[0].text}")
            for stated, device in (*found.values(), (rule.stated, rule.device)):
                # Of two equals, the later holds.
                again = {(item.name, item.rank) for item in stated}
                source.told = [*(s for s in source.told if (s.name, s.rank) not in again), *stated]
                source.device = device or source.device
            source.columns |= rule.columns
        return source

    def check_patterns(self, files: Sequence[Path]) -> None:
        """Refuse a pattern of the options that fits no file."""
        for pattern in self._options.patterns:
            if files and not any(map(pattern.fit, files)):
                raise InputError(f"the pattern {pattern.text} fits no file, such as {files[0]}")

    def notes(self) -> Iterator[str]:
        """Say what was told and not used."""
        for item in self._options.stated:
            if item.origin not in self._heeded:
                yield f"{item.origin} is not used, because the files state their own"
            elif item.name == "temp" and ((value := item.value) in _COLD_KELVIN or value >= 200):
                yield f"--temp is {value:g} C; if kelvin is meant, write {value:g}K"
        for key in self._options.columns:
            if f"--column {key}" not in self._heeded:
                yield f"--column {key} is not used: no file has such a column"
        for toml in {one.path: one for one in self._by_folder.values() if one}.values():
            for match in (entry.match for entry in toml.entries):
                if match and match not in self._fitted:
                    yield f"{toml.path.name}: {match.text!r} matches no file that was read"
