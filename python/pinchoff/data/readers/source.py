"""A file that is being read, with what the user has said about it.

That completes its tables with the biases, sizes and temperature that no column holds.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from pinchoff.base.constants import ZERO_CELSIUS
from pinchoff.base.errors import InputError
from pinchoff.base.files import read_text
from pinchoff.base.text import first_few
from pinchoff.data.readers.headings import read_headings, told_key
from pinchoff.data.readers.metadata import Metadata, Rank
from pinchoff.data.readers.quantities import (
    DRAIN_CURRENTS,
    ROOM_CELSIUS,
    check_limit,
    doubt_about_celsius,
    setting_of,
)
from pinchoff.models.points import Array

_TYPOGRAPHY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\ufeff": ""}
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
    # The full-width forms of East Asian keyboards.
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
)
MAX_LINES = 500_000

_OPTIONS = ("vg", "vd", "vs", "vb", "w", "l", "temp")
_SAME = {"temp": 1.0, "vg": 2e-3, "vd": 2e-3, "vs": 2e-3, "vb": 2e-3}


@dataclass(eq=False)
class DataFile:
    """Readers add to `notes`, and to `heeded` the options and column names that they used."""

    path: Path
    told: Sequence[Metadata] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    device: str = ""
    notes: list[str] = field(default_factory=list)
    heeded: set[str] = field(default_factory=set)

    def heed(self, header: Sequence[str]) -> None:
        """Record which of the user's names for columns apply to this header."""
        for own in read_headings(header, {}):
            if (key := told_key(own.text, own.index, self.columns)) is not None:
                self.heeded.add(f"--column {key}")
                (new,) = read_headings([self.columns[key]], {})
                if key.isdecimal() and own.name and new.name not in (own.name, ""):
                    self.notes.append(f"column {key}, {own.text!r}, is read as {new.name}")

    @cached_property
    def first_bytes(self) -> bytes:
        """Enough to know a binary format by. A pipe can be read but once, and so must be text."""
        if not self.path.is_file():
            return b""
        try:
            with self.path.open("rb") as file:
                return file.read(8)
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from error

    @cached_property
    def text(self) -> str:
        return plain_text(read_text(self.path)).rstrip("\x1a")

    @property
    def head(self) -> str:
        """Enough to know a text format by."""
        return self.text[:20_000]

    @cached_property
    def last_line(self) -> int:
        return self.text.count("\n") + 1

    @property
    def lines(self) -> list[str]:
        check_limit(self.last_line - 1, MAX_LINES, "lines", self.path)
        return self.text.split("\n")


@dataclass(frozen=True)
class Location:
    """A text file, or a sheet of a workbook, for messages."""

    path: Path
    sheet: str = ""

    def line(self, number: int) -> str:
        return self.lines([number])

    def lines(self, numbers: Iterable[int]) -> str:
        """Name lines briefly: `lines 4, 10-12`."""
        runs: list[list[int]] = []
        for number in sorted(set(map(int, numbers))):
            if runs and number == runs[-1][1] + 1:
                runs[-1][1] = number
            else:
                runs.append([number, number])
        word = f"sheet {self.sheet}, row" if self.sheet else "line"
        word += "" if runs[0][0] == runs[-1][1] else "s"
        spans = [f"{first}-{last}" if last > first else str(first) for first, last in runs]
        return f"{word} {first_few(spans, 30)}"

    def at(self, number: int) -> str:
        return f"{self.path}, {self.line(number)}"

    def unread(self, numbers: Sequence[int]) -> list[str]:
        """Return the note on lines that were passed over, if there are any."""
        return [f"not read, being no row of a table: {self.lines(numbers)}"] if numbers else []


def plain_text(text: str) -> str:
    """Replace typographic minus signs, spaces and digits."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


class Unstated(InputError):
    """Nothing gives a bias or a size that a transistor needs."""

    def __init__(self, missing: Sequence[str]) -> None:
        self.missing, options = missing, " and ".join(f"--{name}" for name in missing)
        super().__init__(
            f"nothing states {' or '.join(missing)}; give {options}, name a column with "
            f"--column N={missing[0]}, or take it from the path with --pattern"
        )


def with_settings(
    source: DataFile,
    columns: Mapping[str, Array],
    stated: Sequence[Metadata],
    needed: Sequence[str] = ("vg", "vd", "w", "l"),
) -> dict[str, Array]:
    """Add a column for each value that the file `stated` or the user told, and note the rest."""
    found, size = dict(columns), len(next(iter(columns.values())))
    by_setting = defaultdict(list)
    for item in sorted((*stated, *source.told), key=lambda one: -one.rank):
        by_setting[setting_of(item.name)].append(item)
    unused, taken = by_setting.pop("", []), []
    for setting, said in by_setting.items():
        held = [name for name in found if setting_of(name) == setting]
        if not held or said[0].rank == Rank.OVERRIDE:
            if (chosen := _choose(source, setting, said)) is None:
                unused += said
                continue
            found = {name: values for name, values in found.items() if name not in held}
            found[chosen.name], held = np.full(size, chosen.value), [chosen.name]
            taken.append(chosen)
        for item in said:
            tolerance = _SAME.get(setting, 1e-6 * item.value)
            if (np.abs(found[held[0]] - item.value) <= tolerance).any():
                source.heeded.add(item.origin)
            elif item.rank not in (Rank.OPTION, Rank.FOLDER) and size:
                unused.append(item)
    _note_use(source, taken, unused)
    if "temp" not in found:
        found["temp"] = np.full(size, ROOM_CELSIUS)
        source.notes.append(f"no temperature is stated; {ROOM_CELSIUS:g} C is assumed")
    has = {setting_of(name) for name in found}
    has |= set() if has & {*DRAIN_CURRENTS} else {"vd"}
    if missing := [name for name in needed if name not in has]:
        raise Unstated(missing)
    return found


def _choose(source: DataFile, setting: str, said: Sequence[Metadata]) -> Metadata | None:
    """Return the clear value of highest rank. An unclear one in the file must be replaced."""
    complaint = ""
    for rank in dict.fromkeys(item.rank for item in said):
        first, *others = (item for item in said if item.rank == rank)
        rival = next((one for one in others if one.value != first.value), None)
        problem = first.problem or (rival and f"{first.text} and {rival.text} are both stated")
        cure = f"give --{setting}" if setting in _OPTIONS else "correct it"
        if setting == "temp" and not problem and not first.has_unit:
            if any(abs(first.value - ZERO_CELSIUS - other.value) < 1 for other in said):
                continue
            try:
                where, cure = first.text, "State the unit, as 77K or 27C"
                source.notes += doubt_about_celsius(np.array([first.value]), where, cure)
            except InputError as error:
                problem, cure = str(error), "or give --temp"
        if not problem and not (complaint and rank == Rank.FORM):
            return first
        if rank >= Rank.FOLDER:
            complaint = complaint or f"{source.path}, {first.origin}, {problem}; {cure}"
    if complaint:
        raise InputError(complaint)
    return None


def _note_use(source: DataFile, taken: Sequence[Metadata], unused: Sequence[Metadata]) -> None:
    places = {Rank.FILE: "its title", Rank.FORM: "its header", Rank.PATH: "its path"}
    for rank, place in places.items():
        texts = [s.text for s in taken if s.rank == rank and s.is_prose]
        source.notes += [f"taken from {place}: {first_few(texts)}"] if texts else []
    if unused:
        texts = [f"{s.text} ({s.origin})" for s in unused]
        source.notes.append(f"values not used: {first_few(texts, 40)}")
