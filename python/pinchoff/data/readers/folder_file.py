"""The TOML file that says for a whole folder what options say for one command."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from pinchoff.base.errors import InputError, check_format, inside
from pinchoff.base.schema import Section, read_toml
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
        check_format(table.whole("format", least=1), FORMAT)
        table.allow((*_SHARED, "format", "exclude", "files"))
        entries = []
        for number, one in enumerate(table.tables("files"), 1):
            with inside(f"[[files]] {number}"):
                one.allow((*_SHARED, "match", "override"))
                rank = Rank.OVERRIDE if one.take("override", bool, False) else Rank.ENTRY
                entries.append(_entry(one, path, rank, compile_pattern(one.take("match", str))))
        common = _entry(table, path, Rank.FOLDER, None)
        return FolderFile(path, common, entries, table.texts("exclude"))


def _entry(table: Section, path: Path, rank: Rank, match: Pattern | None) -> Entry:
    stated = []
    for name in (name for name in _VALUES if name in table):
        if isinstance(value := table[name], bool) or not isinstance(value, int | float | str):
            raise InputError(f'{name} must be a number, or text such as "10u" or "77K"')
        stated.append(state(name, str(value), f"{name} = {value}", path.name, rank))
        if stated[-1].problem:
            raise InputError(stated[-1].problem)
    names = table.table("columns")
    with inside("columns"):
        check_told(columns := {key: names.take(key, str) for key in names})
    patterns = [compile_pattern(text) for text in table.texts("pattern")]
    return Entry(stated, table.take("device", str, ""), columns, patterns, match)
