"""The TOML file that says for a whole folder what options say for one command."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from pinchoff.base.errors import InputError, check_format, inside
from pinchoff.base.schema import Table, check_keys, read_toml, take, take_list
from pinchoff.data.readers.headings import check_told
from pinchoff.data.readers.patterns import Pattern, compile_pattern
from pinchoff.data.readers.quantities import LAYOUT
from pinchoff.data.readers.statements import Rank, Statement, state

NAME = "pinchoff-data.toml"
FORMAT = 1
_VALUES = ("w", "l", "temp", "vg", "vd", "vs", "vb", "m", "nf", *LAYOUT)
_SHARED = (*_VALUES, "device", "columns", "pattern")


@dataclass(frozen=True)
class Entry:
    """What is said about the files that `match` fits, or about all."""

    stated: list[Statement] = field(default_factory=list)
    device: str = ""
    columns: Mapping[str, str] = field(default_factory=dict)
    patterns: list[Pattern] = field(default_factory=list)
    match: Pattern | None = None


@dataclass(frozen=True)
class FolderFile:
    path: Path
    common: Entry
    entries: list[Entry]
    exclude: list[str]


def read_folder_file(path: Path) -> FolderFile:
    table = read_toml(path)
    with inside(str(path)):
        check_format(take(table, "format", int), FORMAT)
        check_keys(table, (*_SHARED, "format", "exclude", "files"))
        entries = []
        for number, one in enumerate(take_list(table, "files", dict), 1):
            with inside(f"[[files]] {number}"):
                check_keys(one, (*_SHARED, "match", "override"))
                rank = Rank.OVERRIDE if take(one, "override", bool, False) else Rank.ENTRY
                entries.append(_entry(one, path, rank, compile_pattern(take(one, "match", str))))
        common = _entry(table, path, Rank.FOLDER, None)
        return FolderFile(path, common, entries, take_list(table, "exclude", str))


def _entry(table: Table, path: Path, rank: Rank, match: Pattern | None) -> Entry:
    stated = []
    for name in (name for name in _VALUES if name in table):
        if isinstance(value := table[name], bool) or not isinstance(value, int | float | str):
            raise InputError(f'{name} must be a number, or text such as "10u" or "77K"')
        stated.append(state(name, str(value), f"{name} = {value}", path.name, rank))
        if stated[-1].problem:
            raise InputError(stated[-1].problem)
    names = take(table, "columns", dict, {})
    with inside("columns"):
        check_told(columns := {key: take(names, key, str) for key in names})
    patterns = [compile_pattern(text) for text in take_list(table, "pattern", str)]
    return Entry(stated, take(table, "device", str, ""), columns, patterns, match)
