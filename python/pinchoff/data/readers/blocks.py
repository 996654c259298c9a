"""Finding the tables in rows of cells, each with its header and the titles above it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from pinchoff.base.errors import InputError
from pinchoff.data.readers.headings import Heading, read_headings
from pinchoff.data.readers.metadata import Metadata, Rank, metadata_in
from pinchoff.data.readers.quantities import (
    KINDS,
    LEADING,
    MEASURED,
    check_limit,
    is_marker,
    is_number,
    plain_unit,
    setting_of,
)
from pinchoff.data.readers.source import Location

MAX_TITLE_LINES = 500
MAX_COLUMNS = 5000
MAX_BLOCKS = 5000
_COMMENT = ("#", "!", "%", "//", "*", "$")


class TextRow(NamedTuple):
    number: int
    cells: list[str]
    text: str


@dataclass(eq=False)
class DataBlock:
    """A table as text. A format adds what its instrument says elsewhere in the file.

    `limits` holds the current limits by heading, and `forced` the headings of biases, which may
    not go unused.
    """

    place: Location
    line: int
    header: list[str]
    rows: list[TextRow] = field(default_factory=list)
    units: TextRow | None = None
    stated: list[Metadata] = field(default_factory=list)
    limits: dict[str, float] = field(default_factory=dict)
    forced: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)

    def check_widths(self) -> None:
        """Refuse a row of another length than the header."""
        size = len(self.header)
        width = max((index for index, cell in enumerate(self.header, 1) if cell), default=size)
        check_limit(size, MAX_COLUMNS, "columns", self.place.at(self.line))
        for number, cells, _ in self.rows:
            if len(cells) < width or any(cells[size:]):
                cause = "do numbers hold the separator?" if cells[size:] else "is it cut short?"
                raise InputError(
                    f"{self.place.at(number)}: {len(cells)} values under {width} columns; {cause}"
                )
            cells[size:] = [""] * (size - len(cells))

    def has(self, heading: str) -> bool:
        """Say whether a column has this name, or another name for the same setting."""
        wanted, *others = read_headings([heading, *self.header], {})
        return any(
            other.stem.lower() == wanted.text.lower()
            or (wanted.name and setting_of(other.name) == setting_of(wanted.name))
            for other in others
        )

    def add_bias(self, heading: str, steps: Sequence[float]) -> None:
        """Add a column for a voltage that takes each of these values for as many rows."""
        if len(self.rows) % len(steps):
            raise InputError(
                f"{self.place.at(self.rows[-1].number)}: {len(self.rows)} rows do not make "
                f"{len(steps)} equal sweeps, one for each {heading}; is the file cut short?"
            )
        if len(self.header) >= MAX_COLUMNS or len(self.forced) * len(self.rows) > 5_000_000:
            raise InputError(f"{self.place.at(self.line)}: too many biases are stated")
        texts, count = [f"{value:.12g}" for value in steps], len(self.rows) // len(steps)
        for index, row in enumerate(self.rows):
            row.cells.append(texts[index // count])
        self.header = [*self.header, heading]
        self.forced.add(heading)


class _Header(NamedTuple):
    row: TextRow
    known: list[Heading]

    def values(self, row: TextRow) -> list[str]:
        return [row.cells[h.index] for h in self.known if h.index < len(row.cells)]

    def numbers(self, row: TextRow) -> int:
        return sum(map(is_number, self.values(row)))


def find_blocks(
    place: Location, rows: Sequence[TextRow], told: Mapping[str, str]
) -> list[DataBlock]:
    """Return the tables under headers that name a current or a capacitance."""
    names = {key: target for key, target in told.items() if not key.isdecimal()}
    return _Walk(place, names).through(rows)


def find_unnamed_blocks(
    place: Location, rows: Sequence[TextRow], told: Mapping[str, str]
) -> list[DataBlock]:
    """Return the tables of numbers under headers that we do not know, or under none."""
    for index, row in enumerate(rows[:MAX_TITLE_LINES]):
        run = rows[index : index + 3]
        if all(map(_may_be_data, run)) and (full := next(filter(_is_numbers, run), None)):
            above = [r for r in rows[max(index - 2, 0) : index] if _may_head(r, len(row.cells))]
            above = above if len(above) < 2 or _is_units(above[1]) else above[1:]
            header = above[0] if above else TextRow(row.number, [""] * len(row.cells), "")
            known = [h for h in read_headings(header.cells, told) if h.name in KINDS]
            known = known if len(known) > 1 else _columns_of_numbers(full)
            return _Walk(place, {}, _Header(header, known)).through(rows)
    return []


def title_metadata(place: Location, titles: Sequence[TextRow]) -> list[Metadata]:
    """Return what lines of text state, also as a row of names over a row of values."""
    found = [s for row in titles for s in metadata_in(row.text, place.line(row.number), Rank.FILE)]
    for names, values in pairwise(titles):
        if not any(map(is_number, names.cells)) and sum(map(is_number, values.cells)) > 1:
            for name, value in zip(names.cells[:100], values.cells, strict=False):
                found += metadata_in(f"{name}={value}", place.line(values.number), Rank.FILE)
    return found


def _is_numbers(row: TextRow) -> bool:
    count = sum(map(is_number, row.cells))
    is_header = read_headings(row.cells[:1], {})[0].name.startswith("v")
    return (
        count > 1 and 2 * count > sum(map(bool, row.cells)) and not (is_header or "=" in row.text)
    )


def _may_be_data(row: TextRow) -> bool:
    is_marked = all(is_number(cell) or is_marker(cell) for cell in row.cells) and len(row.cells) > 1
    return _is_numbers(row) or (is_marked and any(map(is_number, row.cells)))


def _columns_of_numbers(row: TextRow) -> list[Heading]:
    return [Heading("", index=index) for index, cell in enumerate(row.cells) if is_number(cell)]


def _may_head(row: TextRow, width: int) -> bool:
    fits = len(row.cells) >= width and not any(row.cells[width:])
    is_matrix = width > 2 and all(map(is_number, row.cells[1:width]))
    return fits and sum(map(bool, row.cells)) > 1 and (is_matrix or not _states_a_setting(row))


def _is_units(row: TextRow) -> bool:
    units = [plain_unit(cell) for cell in row.cells if cell != "1" and not is_number(cell)]
    return any(unit in kind.powers for unit in units for kind in KINDS.values())


class _Walk:
    """Goes down the rows. Text gathers in `pending` until a row of numbers settles what it was."""

    def __init__(self, place: Location, told: Mapping[str, str], header: _Header | None = None):
        self.place, self.told, self.fixed = place, told, header
        self.header: _Header | None = None
        self.candidates = [header] if header and not header.row.text else []
        self.pending: list[TextRow] = []
        self.blocks: list[DataBlock] = []
        self.unread: list[int] = []

    def through(self, rows: Iterable[TextRow]) -> list[DataBlock]:
        for row in rows:
            if header := self._header_over(row):
                if self.pending or not self.blocks:
                    self._begin(header, row)
                self.blocks[-1].rows.append(row)
                continue
            if len(self.pending) >= MAX_TITLE_LINES:
                if not self.blocks:
                    return []
                raise InputError(f"{self.place.at(row.number)}: too many lines without numbers")
            self.pending.append(row)
            if candidate := self._as_header(row):
                self.candidates = [*self.candidates[-10:], candidate]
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
        if self.fixed and row.number < self.fixed.row.number:
            return None
        fitting = [one for one in self.candidates if one.numbers(row) > 1]
        header = max(fitting[::-1], key=lambda one: len(one.known), default=self.header)
        if header is None and self.candidates:
            header = self.candidates[-1]
        if header is None:
            return None
        values, count = header.values(row), header.numbers(row)
        if count == len(header.known):
            return header
        if row.cells[0].startswith(_COMMENT) and not is_marker(row.cells[0]):
            return None
        first = next(filter(None, row.cells))
        if not is_number(first) and not is_marker(first):
            is_numbers = count > 1 and is_number(values[0])
            if not is_numbers and (_states_a_setting(row) or self._as_header(row)):
                return None
        is_data = count > 1 or (count == 1 and (is_number(values[0]) or is_marker(values[0])))
        is_units = bool(self.candidates) and count < 2 and _is_units(row)
        return header if is_data and not is_units else None

    def _begin(self, header: _Header, first: TextRow) -> None:
        last = self.blocks[-1] if self.blocks else None
        is_new = header is not self.header
        units = self._units(header) if is_new else None
        titles = [row for row in self.pending if row is not header.row and row is not units]
        cells, titles = _with_column_titles(header, titles)
        stated = title_metadata(self.place, titles)
        if last and not is_new:
            cells, units = cells if cells != header.row.cells else last.header, last.units
        # Text above a header is a title, unless it holds numbers as a row would.
        for row in titles:
            has_numbers = header.numbers(row) > 1 or is_number(row.cells[0])
            if (has_numbers or row.number > header.row.number) and not _states(row):
                self.unread.append(row.number)
        self.header, self.candidates, self.pending = header, [], []
        if last and last.header == cells:
            units = units or last.units
        block = DataBlock(self.place, header.row.number, list(cells), [], units, stated)
        if last:
            _carry_over(last, block)
            if _continues(last, block, header, first, is_titled=bool(titles)):
                return
        self.blocks.append(block)
        check_limit(len(self.blocks), MAX_BLOCKS, "tables", self.place.path)

    def _units(self, header: _Header) -> TextRow | None:
        for row in self.pending:
            if row.number > header.row.number and not _states(row):
                if len(row.cells) == len(header.row.cells) - 1 and header.known[0].index:
                    # Spaces cannot show that the first column, an index, has no unit.
                    row.cells[:0] = [""] * (row.text[0].isspace() or "," not in row.text)
                values = header.values(row)
                if _is_units(row._replace(cells=values)) or not any(v.strip("-=") for v in values):
                    return row
        return None

    def _end(self) -> None:
        last = self.blocks[-1]
        if self.pending and _is_cut(self.pending[-1], last.rows[-1]):
            last.rows.append(self.pending.pop())
        below = title_metadata(self.place, self.pending)
        for block in self.blocks:
            block.stated = [*block.stated, *below]
            block.check_widths()
        unread = self.unread + [row.number for row in self.pending if not _states(row)]
        last.notes += self.place.unread(unread)


def _states(row: TextRow) -> bool:
    return bool(metadata_in(row.text, "", Rank.FILE))


def _states_a_setting(row: TextRow) -> bool:
    return any(item.name for item in metadata_in(row.text, "", Rank.FILE))


def _is_cut(row: TextRow, previous: TextRow) -> bool:
    """Tell a last line of text from a row that was cut short before its first number."""
    is_start = previous.text.startswith(row.text) and row.number == previous.number + 1
    return is_start or is_number(row.cells[0])


def _with_column_titles(header: _Header, titles: list[TextRow]) -> tuple[list[str], list[TextRow]]:
    """Move into the headings a row of titles that has one value for each curve side by side."""
    cells, others = list(header.row.cells), []
    for row in titles:
        said = [
            (index, [s for s in metadata_in(cell, "", Rank.FILE) if s.name])
            for index, cell in enumerate(row.cells[: len(cells)])
        ]
        said = [(index, stated) for index, stated in said if stated]
        if len(said) < 2 or len({tuple(s.name for s in stated) for _, stated in said}) > 1:
            others.append(row)
            continue
        for heading in header.known:
            above = [stated for index, stated in said if index <= heading.index]
            if above and heading.name in MEASURED:
                cells[heading.index] += f" ({' '.join(s.text for s in above[-1])})"
    return cells, others


def _carry_over(last: DataBlock, block: DataBlock) -> None:
    """What a later title does not restate still holds."""
    restated = {setting_of(item.name) for item in block.stated}
    kept = [s for s in last.stated if s.name and setting_of(s.name) not in restated]
    block.stated = [*kept, *block.stated]


def _continues(
    last: DataBlock, block: DataBlock, header: _Header, first: TextRow, *, is_titled: bool
) -> bool:
    """Tell a page break or a comment inside a table from the start of another."""

    def settings(one: DataBlock) -> object:
        values = {(s.name, s.text) for s in one.stated if s.name}
        return one.header, one.units and one.units.cells, values

    biases = _Header(header.row, [h for h in header.known if h.name not in MEASURED])
    starts_again = is_titled and biases.values(first) == biases.values(last.rows[0])
    if settings(last) != settings(block) or starts_again:
        return False
    if len(last.stated) < MAX_TITLE_LINES:
        last.stated += [item for item in block.stated if not item.name]
    return True
