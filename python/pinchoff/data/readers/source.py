"""A file that is being read, with what the user has said about it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.files import read_text
from pinchoff.data.readers.headings import read_headings, told_key
from pinchoff.data.readers.statements import Statement

_LISTED = 12
_TYPOGRAPHY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\ufeff": ""}
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
    # The full-width forms of East Asian keyboards.
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
)
MAX_LINES = 500_000


@dataclass(eq=False)
class Source:
    """Readers add to `notes`, and to `heeded` the options and column names that they used."""

    path: Path
    told: Sequence[Statement] = ()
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

    @property
    def lines(self) -> list[str]:
        if self.text.count("\n") > MAX_LINES:
            raise InputError(f"{self.path} has more than the limit of {MAX_LINES} lines")
        return self.text.split("\n")


@dataclass(frozen=True)
class Place:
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
        spans = [f"{first}-{last}" if last > first else str(first) for first, last in runs]
        return f"{word}{'s' * (runs[0][0] != runs[-1][1])} {listed(spans, 30)}"

    def at(self, number: int) -> str:
        return f"{self.path}, {self.line(number)}"


def plain_text(text: str) -> str:
    """Replace typographic minus signs, spaces and digits."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def listed(texts: Iterable[str], most: int = _LISTED, width: int = 60) -> str:
    """Join the first few distinct texts, and count the rest."""
    distinct = [text[:width] for text in dict.fromkeys(texts)]
    return ", ".join(distinct[:most]) + f" and {len(distinct) - most} more" * (len(distinct) > most)
