"""Tables in text as labs save them, with any separator, titles and comments, or no header."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from pinchoff.base.errors import InputError
from pinchoff.data.readers.blocks import (
    MAX_TITLE_LINES,
    Block,
    Row,
    find_blocks,
    find_unnamed_blocks,
)
from pinchoff.data.readers.cells import is_number
from pinchoff.data.readers.quantities import NoTable
from pinchoff.data.readers.source import Place, Source
from pinchoff.data.readers.tables import read_blocks
from pinchoff.data.records import Measurements

SUFFIXES: tuple[str, ...] = (".csv", ".tsv", ".txt", ".dat")
MAX_LINE_LENGTH = 200_000
_LINES_OF_A_CELL = 20
_TRIED_LINES = MAX_TITLE_LINES + 50
# Spaces also stand between a status letter, a number and its unit, and before `(mA)`.
_SPACED_CELL = re.compile(
    r'"[^"]*"'
    r"|(?:(?<=\s)[CTXVLP] +)?[+-]?[.,]?\d\S*+(?: (?:[munpfa]?[VAF]|[mun]?s|[unµ]m|K)(?!\S))?"
    r"|\S+(?: ?(?<!\S)[(\[][^()\[\]]{0,40}[)\]](?!\S))?"
)
_ONE_NUMBER = re.compile(
    r'"?(?:[A-Z] ?)?[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+)? ?[^\W\d]{0,3}"?'
)


def recognises(source: Source) -> bool:
    return True


def read(source: Source) -> Measurements:
    return read_blocks(source, blocks_of(source, source.lines))


def blocks_of(source: Source, lines: Sequence[str]) -> list[Block]:
    """Return the tables in a file's lines."""
    place, first = Place(source.path), lines[:_TRIED_LINES]
    separators = likely_separators(first)
    for find in (find_blocks, find_unnamed_blocks):
        for separator in separators:
            rows = list(split(place, first, separator, is_whole=len(first) == len(lines)))
            # A fault in the first lines is one in the whole file, and is raised there.
            with suppress(InputError):
                if not find(place, rows, source.columns):
                    continue
            blocks = find(place, list(split(place, lines, separator)), source.columns)
            blocks[-1].ends_open = blocks[-1].rows[-1].number == len(lines)
            return blocks
    raise NoTable(
        f"{place.at(1)}: found no header row with columns such as vg, vd and id, and data below"
    )


def likely_separators(lines: Sequence[str]) -> list[str]:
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


def split(
    place: Place, lines: Sequence[str], separator: str, *, is_whole: bool = True
) -> Iterator[Row]:
    """Yield each line that is not empty. A quoted cell may hold line ends, but no row of data."""
    done = 0
    for number, line in enumerate(lines, 1):
        if number <= done:
            continue
        if len(line) > MAX_LINE_LENGTH:
            raise NoTable(f"{place.at(number)}: a line of more than {MAX_LINE_LENGTH} characters")
        cells = _cells(line, separator)
        if cells is None:
            cells, count = _quoted_on(lines[number - 1 : number + _LINES_OF_A_CELL], separator)
            done = number + count
        if cells is None:
            cells = [cell.strip(' "') for cell in line.split(separator)]
            if sum(map(is_number, cells)) > 1 and is_whole:
                raise InputError(f"{place.at(number)}: a quotation mark is opened and not closed")
        if any(cells):
            yield Row(number, cells, line)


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
