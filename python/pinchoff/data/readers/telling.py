"""Gathering what the user has said about each file: in options, patterns and TOML files."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from pinchoff.base.errors import InputError, inside
from pinchoff.data.readers import folder_file
from pinchoff.data.readers.folder_file import Entry, FolderFile, read_folder_file
from pinchoff.data.readers.headings import check_told
from pinchoff.data.readers.options import ReadOptions
from pinchoff.data.readers.patterns import compile_pattern, path_statements
from pinchoff.data.readers.quantities import is_usual_kelvin
from pinchoff.data.readers.source import Source
from pinchoff.data.readers.statements import Rank, Statement, state
from pinchoff.data.records import TERMINALS


class Telling:
    """Makes each file's `Source`, and remembers what was said in vain."""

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
        self._options = Entry(stated, "", columns, [compile_pattern(text) for text in texts])
        self._named = None if toml is None else read_folder_file(toml)
        self._by_folder: dict[Path, FolderFile | None] = {}
        self._fitted: set[str] = set()
        self.heeded: set[str] = set()

    def folder_file(self, file: Path) -> FolderFile | None:
        """Return the TOML file that was named, or else the nearest above this file."""
        return self._named or self._nearest(file.parent.resolve())

    def _nearest(self, folder: Path) -> FolderFile | None:
        if folder not in self._by_folder:
            if (path := folder / folder_file.NAME).is_file():
                self._by_folder[folder] = read_folder_file(path)
            else:
                above = None if folder.parent == folder else self._nearest(folder.parent)
                self._by_folder[folder] = above
        return self._by_folder[folder]

    def source(self, file: Path, root: Path) -> Source:
        """Return a file that was found in `root`, or is `root`, with all that is said about it."""
        toml = self.folder_file(file)
        source = Source(file, path_statements(file, root), heeded=self.heeded)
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
                again = {(statement.name, statement.rank) for statement in stated}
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
        for statement in self._options.stated:
            if statement.origin not in self.heeded:
                yield f"{statement.origin} is not used, because the files state their own"
            elif statement.name == "temp" and is_usual_kelvin(value := statement.value):
                yield f"--temp is {value:g} C; if kelvin is meant, write {value:g}K"
        for key in self._options.columns:
            if f"--column {key}" not in self.heeded:
                yield f"--column {key} is not used: no file has such a column"
        found = {toml.path: toml for toml in (self._named, *self._by_folder.values()) if toml}
        for toml in found.values():
            for match in (entry.match for entry in toml.entries):
                if match and match.text not in self._fitted:
                    yield f"{toml.path.name}: {match.text!r} matches no file that was read"


def _option(name: str, value: float | str) -> Statement:
    # A temperature comes here in Celsius.
    unit = "c" if name == "temp" else ""
    statement = state(name, str(value), f"--{name}", f"--{name}", Rank.OPTION, unit)
    if statement.problem:
        raise InputError(statement.problem)
    return statement
