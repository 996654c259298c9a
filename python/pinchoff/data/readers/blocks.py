"""Cutting text into cells, and finding the tables in them, each with its header and titles."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice, pairwise
from typing import NamedTuple

from pinchoff.data.readers.metadata import (
    Heading,
    Metadata,
    metadata_in,
    read_headings,
    settings_in,
)
from pinchoff.data.readers.quantities import (
    KINDS,
    LEADING,
    MEASURED,
    is_marker,
    is_number,
    plain_unit,
    setting_of,
)
from pinchoff.data.readers.source import DataFile, NoTable

MAX_TITLE_LINES = 500
MAX_COLUMNS = 5000
MAX_BLOCKS = 5000
MAX_LINE_LENGTH = 200_000
_LINES_OF_A_CELL = 20
_CURRENT_UNIT = re.compile(
    r"\b(?i:(?:ids?|currents?)(?: in)?|units?\b[^|\d]*?|m?V)\W{1,4}"
    r"([munpµμ]A(?:/.m)?)\b(?![^\w|]{0,4}\d)"
)
_COMMENT = ("#", "!", "%", "//", "*", "$")
# Spaces also stand between a status letter, a number and its unit, and before `(mA)`.
_SPACED_CELL = re.compile(
    r'"[^"]*"'
    r"|(?:(?<=\s)[CTXVLP] +)?[+-]?[.,]?\d\S*+(?: (?:[munpfa]?[VAF]|[mun]?s|[unµ]m|K)(?!\S))?"
    r"|\S+(?: ?(?<!\S)[(\[][^()\[\]]{0,40}[)\]](?!\S))?"
)
_ONE_NUMBER = re.compile(
    r'"?(?:[A-Z] ?)?[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+)? ?[^\W\d]{0,3}"?'
)


class TextRow(NamedTuple):
    number: int
    cells: list[str]
    text: str


@dataclass(eq=False)
class DataBlock:
    """A table as text. A format adds what its instrument says elsewhere in the file.

    `limits` holds the current limits by heading, and `forced` the headings of biases, which may
    not go unused. `title_unit` is a unit of current that a title names, as in `Id in mA`.
    """

    source: DataFile
    line: int
    header: list[str]
    rows: list[TextRow] = field(default_factory=list)
    units: TextRow | None = None
    stated: list[Metadata] = field(default_factory=list)
    limits: dict[str, float] = field(default_factory=dict)
    forced: set[str] = field(default_factory=set)
    title_unit: str = ""

    @cached_property
    def columns(self) -> list[Sequence[str]]:
        """The cells under each heading. A row of another length than the header is refused."""
        size = len(self.header)
        width = max((index for index, cell in enumerate(self.header, 1) if cell), default=size)
        self.source.check_limit(size, MAX_COLUMNS, f"columns in {self.source.place(self.line)}")
        for number, cells, _ in self.rows:
            if len(cells) < width or any(cells[size:]):
                cause = "do numbers hold the separator?" if cells[size:] else "is it cut short?"
                problem = f"{len(cells)} values under {width} columns; {cause}"
                raise self.source.error(number, problem)
            cells[size:] = [""] * (size - len(cells))
        return list(zip(*(row.cells for row in self.rows), strict=True))

    def has(self, heading: str) -> bool:
        """Say whether a column has this name, or another name for the same setting."""
        wanted, *others = read_headings([heading, *self.header], {})
        return any(
            other.stem.lower() == wanted.text.lower()
            or (wanted.name and setting_of(other.name) == setting_of(wanted.name))
            for other in others
        )

    def add_bias(self, heading: str, start: float, step: float = 0.0, count: float = 1) -> None:
        """Add a column for a voltage that takes each of its steps for as many rows."""
        size, last = len(self.rows), self.rows[-1].number
        if not 1 <= count <= size or size % round(count):
            sweeps = f"{count:g} equal sweeps, one for each {heading}"
            raise self.source.error(last, f"{size} rows do not make {sweeps}; is it cut short?")
        if len(self.header) >= MAX_COLUMNS or len(self.forced) * size > 5_000_000:
            raise self.source.error(self.line, "too many biases are stated")
        texts = [f"{start + index * step:.12g}" for index in range(round(count))]
        self.columns.append([text for text in texts for _ in range(size // len(texts))])
        self.header = [*self.header, heading]
        self.forced.add(heading)


def text_blocks(source: DataFile, lines: Sequence[str]) -> list[DataBlock]:
    """Return the tables in text with any separator, with titles and comments or with no header."""
    separators = _likely_separators(lines[: MAX_TITLE_LINES + 50])
    for find in (find_blocks, find_unnamed_blocks):
        for separator in separators:
            if blocks := find(source, split(source, lines, separator)):
                return blocks
    wanted = "header row with columns such as vg, vd and id, and data below"
    raise NoTable(f"{source.at(1)}: found no {wanted}")


def _likely_separators(lines: Sequence[str]) -> list[str]:
    """Return the separators that occur, by how much of the text they cut into plain numbers."""
    sample = [line[:2000] for line in lines if re.search(r"\d", line[:2000])]
    marks = [mark for mark in "\t;,|" if any(mark in line for line in sample)] + [" "]
    sample = [line for line in sample if line[0] not in "#!%"]
    sample = sample[:: len(sample) // 20 + 1]

    def numbers(separator: str) -> int:
        rows = (_cells(line, separator) or [] for line in sample)
        found = ([cell for cell in row if _ONE_NUMBER.fullmatch(cell)] for row in rows)
        return sum(len(re.findall(r"\d", "".join(cells))) for cells in found if len(cells) > 1)

    return sorted(marks, key=lambda mark: -numbers(mark))


def split(source: DataFile, lines: Sequence[str], separator: str) -> Iterator[TextRow]:
    """Yield each line that is not empty. A quoted cell may hold line ends, but no row of data."""
    done = 0
    for number, line in enumerate(lines, 1):
        if number <= done or not line:
            continue
        if len(line) > MAX_LINE_LENGTH:
            raise NoTable(f"{source.at(number)}: a line of more than {MAX_LINE_LENGTH} characters")
        cells = _cells(line, separator)
        if cells is None:
            cells, count = _quoted_on(lines[number - 1 : number + _LINES_OF_A_CELL], separator)
            done = number + count
        if cells is None:
            cells = [cell.strip(' "') for cell in line.split(separator)]
            if sum(map(is_number, cells)) > 1:
                raise source.error(number, "a quotation mark is opened and not closed")
        if any(cells):
            yield TextRow(number, cells, line)


def _cells(line: str, separator: str) -> list[str] | None:
    """Return a line's cells, or None if a quotation stays open."""
    if separator == " ":
        cells = [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
        if len(cells) > 1 and cells[0] in ("#", "%", "!"):
            return [cells[0] + cells[1], *cells[2:]]
        return cells
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        # The mark at the end is swallowed by an open quotation.
        *cells, end = next(
            csv.reader([f"{line}{separator}\1"], delimiter=separator, skipinitialspace=True)
        )
    except csv.Error:
        return None
    return [cell.strip() for cell in cells] if end == "\1" else None


def _quoted_on(lines: Sequence[str], separator: str) -> tuple[list[str] | None, int]:
    """Close a quotation on a later line; also return how many more lines that takes."""
    for count in range(1, len(lines)):
        if '"' in lines[count] and (cells := _cells("\2".join(lines[: count + 1]), separator)):
            inner = (part for cell in cells if "\2" in cell for part in cell.split("\2"))
            if any(sum(map(is_number, part.split(separator))) > 1 for part in inner):
                break
            return [cell.replace("\2", " ") for cell in cells], count
    return None, 0


def find_blocks(source: DataFile, rows: Iterable[TextRow]) -> list[DataBlock]:
    """Return the tables under headers that name a current or a capacitance."""
    return _Walk(source).through(rows)


def find_unnamed_blocks(source: DataFile, rows: Iterable[TextRow]) -> list[DataBlock]:
    """Return the tables of numbers under headers that we do not know, or under none."""
    first = list(islice(rest := iter(rows), MAX_TITLE_LINES + 2))
    for index, row in enumerate(first[:MAX_TITLE_LINES]):
        run = first[index : index + 3]
        if all(map(_may_be_data, run)) and (full := next(filter(_is_numbers, run), None)):
            above = [r for r in first[max(index - 2, 0) : index] if _may_head(r, len(row.cells))]
            above = above if len(above) < 2 or _is_units(above[1].cells) else above[1:]
            header = above[0] if above else TextRow(row.number, [""] * len(row.cells), "")
            known = [h for h in read_headings(header.cells, source.columns) if h.name in KINDS]
            if len(known) < 2:
                places = (place for place, cell in enumerate(full.cells) if is_number(cell))
                known = [Heading("", index=place) for place in places]
            return _Walk(source, _Header(header, known)).through(chain(first, rest))
    return []


def title_metadata(source: DataFile, titles: Sequence[TextRow]) -> list[Metadata]:
    """Return what lines of text state, also as a row of names over a row of values."""
    found = [item for row in titles for item in metadata_in(row.text, source.place(row.number))]
    for names, values in pairwise(titles):
        if not any(map(is_number, names.cells)) and sum(map(is_number, values.cells)) > 1:
            for name, value in zip(names.cells[:100], values.cells, strict=False):
                found += metadata_in(f"{name}={value}", source.place(values.number))
    return found


def _is_numbers(row: TextRow) -> bool:
    count = sum(map(is_number, row.cells))
    is_header = read_headings(row.cells[:1], {})[0].name.startswith("v")
    is_mostly_numbers = count > 1 and 2 * count > sum(map(bool, row.cells))
    return is_mostly_numbers and not is_header and "=" not in row.text


def _may_be_data(row: TextRow) -> bool:
    is_marked = all(is_number(cell) or is_marker(cell) for cell in row.cells) and len(row.cells) > 1
    return _is_numbers(row) or (is_marked and any(map(is_number, row.cells)))


def _may_head(row: TextRow, width: int) -> bool:
    fits = len(row.cells) >= width and not any(row.cells[width:])
    is_matrix = width > 2 and all(map(is_number, row.cells[1:width]))
    return fits and sum(map(bool, row.cells)) > 1 and (is_matrix or not settings_in(row.text))


def _is_units(cells: Sequence[str]) -> bool:
    units = [plain_unit(cell) for cell in cells if not is_number(cell)]
    return any(unit in kind.powers for unit in units for kind in KINDS.values())


class _Header(NamedTuple):
    row: TextRow
    known: list[Heading]

    def values(self, row: TextRow) -> list[str]:
        return [row.cells[h.index] for h in self.known if h.index < len(row.cells)]

    def numbers(self, row: TextRow) -> int:
        return sum(map(is_number, self.values(row)))


class _Walk:
    """Goes down the rows. Text gathers in `pending` until a row of numbers settles what it was.

    With a `fixed` header, no other is looked for.
    """

    def __init__(self, source: DataFile, fixed: _Header | None = None):
        self.source, self.fixed = source, fixed
        # A number would make a header of any row.
        self.told = {key: name for key, name in source.columns.items() if not key.isdecimal()}
        self.header: _Header | None = None
        self.candidates = [fixed] if fixed and not fixed.row.text else []
        self.pending: list[TextRow] = []
        self.blocks: list[DataBlock] = []
        self.unread: list[int] = []

    def through(self, rows: Iterable[TextRow]) -> list[DataBlock]:
        for row in rows:
            if header := self._header_over(row):
                if self.pending or not self.blocks:
                    self._begin(header, row)
                self.blocks[-1].rows.append(row)
            elif len(self.pending) < MAX_TITLE_LINES:
                self.pending.append(row)
                if candidate := self._as_header(row):
                    self.candidates = [*self.candidates[-10:], candidate]
            elif self.blocks:
                raise self.source.error(row.number, "too many lines without numbers")
            else:
                break
        if self.blocks:
            self._end()
        return self.blocks

    def _as_header(self, row: TextRow) -> _Header | None:
        if self.fixed:
            return self.fixed._replace(row=row) if row.cells == self.fixed.row.cells else None
        known = [h for h in read_headings(row.cells[:MAX_COLUMNS], self.told) if h.name in KINDS]
        names = {heading.name for heading in known}
        return _Header(row, known) if len(names) > 1 and names & {*LEADING} else None

    def _header_over(self, row: TextRow) -> _Header | None:
        """Return the header that a row holds data for; None if it is text."""
        header = self.header or next(reversed(self.candidates), None)
        if header is None or (self.fixed and row.number < self.fixed.row.number):
            return None
        if self.candidates:
            fitting = [one for one in reversed(self.candidates) if one.numbers(row) > 1]
            header = max(fitting, key=lambda one: len(one.known), default=header)
        if (count := header.numbers(row)) == len(header.known):
            return header
        if row.cells[0].startswith(_COMMENT) and not is_marker(row.cells[0]):
            return None
        first, values = next(filter(None, row.cells)), header.values(row)
        if not is_number(first) and not is_marker(first):
            is_numbers = count > 1 and is_number(values[0])
            if not is_numbers and (settings_in(row.text) or self._as_header(row)):
                return None
        is_data = count > 1 or (count == 1 and (is_number(values[0]) or is_marker(values[0])))
        is_units = bool(self.candidates) and count < 2 and _is_units(row.cells)
        return header if is_data and not is_units else None

    def _begin(self, header: _Header, first: TextRow) -> None:
        last = self.blocks[-1] if self.blocks else None
        is_new = header is not self.header
        units = self._units(header) if is_new else None
        titles = [row for row in self.pending if row is not header.row and row is not units]
        cells, titles = _with_column_titles(header, titles)
        if last and not is_new:
            cells, units = cells if cells != header.row.cells else last.header, last.units
        # Text above a header is a title, unless it holds numbers as a row would.
        for row in titles:
            has_numbers = header.numbers(row) > 1 or is_number(row.cells[0])
            if (has_numbers or row.number > header.row.number) and not metadata_in(row.text):
                self.unread.append(row.number)
        self.header, self.candidates, self.pending = header, [], []
        stated = title_metadata(self.source, titles)
        block = DataBlock(self.source, header.row.number, list(cells), [], units, stated)
        if named := _CURRENT_UNIT.search(" | ".join(row.text[:200] for row in titles)):
            block.title_unit = named[1]
        if last:
            block.units = units or (last.units if last.header == cells else None)
            # What a later title does not restate still holds.
            restated = {"", *(setting_of(item.name) for item in stated)}
            stated[:0] = [item for item in last.stated if setting_of(item.name) not in restated]
            biases = _Header(header.row, [h for h in header.known if h.name not in MEASURED])
            starts_again = titles and biases.values(first) == biases.values(last.rows[0])
            if _settings(last) == _settings(block) and not starts_again:
                # This was a page break or a comment inside a table.
                if len(last.stated) < MAX_TITLE_LINES:
                    last.stated += [item for item in stated if not item.name]
                return
        self.blocks.append(block)
        self.source.check_limit(len(self.blocks), MAX_BLOCKS, "tables")

    def _units(self, header: _Header) -> TextRow | None:
        for row in self.pending:
            if row.number > header.row.number and not metadata_in(row.text):
                if len(row.cells) == len(header.row.cells) - 1 and header.known[0].index:
                    # Spaces cannot show that the first column, an index, has no unit.
                    row.cells[:0] = [""] * (row.text[0].isspace() or "," not in row.text)
                values = header.values(row)
                if _is_units(values) or not any(value.strip("-=") for value in values):
                    return row
        return None

    def _end(self) -> None:
        rows, pending = self.blocks[-1].rows, self.pending
        if pending:
            # The last line may be a row that was cut short, even before its first number.
            number, cells, text = pending[-1]
            is_start = rows[-1].text.startswith(text) and number == rows[-1].number + 1
            if is_start or is_number(cells[0]):
                rows.append(pending.pop())
        below = title_metadata(self.source, pending)
        for block in self.blocks:
            block.stated += below
        self.unread += [row.number for row in pending if not metadata_in(row.text)]
        self.source.note_unread(self.unread)


def _settings(block: DataBlock) -> object:
    values = {(item.name, item.text) for item in block.stated if item.name}
    return block.header, block.units and block.units.cells, values


def _with_column_titles(header: _Header, titles: list[TextRow]) -> tuple[list[str], list[TextRow]]:
    """Move into the headings a row of titles that has one value for each curve side by side."""
    cells, others = list(header.row.cells), []
    for row in titles:
        each = map(settings_in, row.cells[: len(cells)])
        said = {index: stated for index, stated in enumerate(each) if stated}
        if len(said) < 2 or len({tuple(s.name for s in stated) for stated in said.values()}) > 1:
            others.append(row)
            continue
        for heading in header.known:
            above = [stated for index, stated in said.items() if index <= heading.index]
            if above and heading.name in MEASURED:
                cells[heading.index] += f" ({' '.join(s.text for s in above[-1])})"
    return cells, others
