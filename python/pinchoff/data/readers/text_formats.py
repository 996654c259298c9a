"""Tables in text: as labs save them, and as a 4155, Aurora and Sentaurus do."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from pinchoff.base.errors import InputError
from pinchoff.data.readers.blocks import (
    MAX_BLOCKS,
    MAX_TITLE_LINES,
    DataBlock,
    TextRow,
    find_blocks,
    find_unnamed_blocks,
)
from pinchoff.data.readers.metadata import Metadata, Rank, read_metadata
from pinchoff.data.readers.quantities import (
    VOLTAGE,
    NoTable,
    check_limit,
    is_number,
    quantity_named,
    read_cells,
    setting_named,
)
from pinchoff.data.readers.source import MAX_LINES, DataFile, Location
from pinchoff.data.readers.tables import read_blocks
from pinchoff.data.records import Measurements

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

_GAP = r"""[ \t,"']*+"""
_VALUE = r"[+-]?[\d.]++(?:E[+-]?\d++)?+(?: ?[munpf]?[VA])?"
_RANGE = re.compile(
    rf"^{_GAP}(\w++) ?={_GAP}({_VALUE}){_GAP}to{_GAP}({_VALUE}){_GAP}in{_GAP}({_VALUE}|LOG){_GAP}"
    rf"step{_GAP}$",
    re.IGNORECASE | re.MULTILINE,
)

_Range = tuple[int, re.Match[str]]

_TABLE = re.compile(r"^[ \t]*TABLE(?:[ \t]+(?:[A-Z]\w*+))+[ \t]*$", re.IGNORECASE | re.MULTILINE)
_VARIABLE = re.compile(r"^[ \t]*VAR(?:IABLE)?[ \t]+(.*)", re.IGNORECASE | re.MULTILINE)
_ASSIGNMENT = re.compile(r"\b(\w++)[ \t]*+=?[ \t]*+([^\s,]++)")

_NAMES = re.compile(r"\bdatasets\s*+=\s*+\[([^\[\]]*+)\]")
_DATA = re.compile(r"^[ \t]*Data\s*+\{", re.MULTILINE)
_CONTACT = re.compile(
    r"(?:contact_?)?(?P<node>g(?:ate)?|d(?:rain)?|s(?:ource)?|b(?:ulk|ody)?|sub(?:s|strate)?)"
    r"(?:_?contact)? (?P<quantity>OuterVoltage|TotalCurrent)",
    re.IGNORECASE,
)


def read_delimited(source: DataFile) -> Measurements:
    """Read a table with any separator, with titles and comments or with no header."""
    return read_blocks(source, _text_blocks(source, source.lines))


def _text_blocks(source: DataFile, lines: Sequence[str]) -> list[DataBlock]:
    """Return the tables in a file's lines."""
    place, first = Location(source.path), lines[:_TRIED_LINES]
    separators = _likely_separators(first)
    for find in (find_blocks, find_unnamed_blocks):
        for separator in separators:
            rows = list(split(place, first, separator, is_whole=len(first) == len(lines)))
            # A fault in the first lines is one in the whole file, and is raised there.
            with suppress(InputError):
                if not find(place, rows, source.columns):
                    continue
            return find(place, list(split(place, lines, separator)), source.columns)
    raise NoTable(
        f"{place.at(1)}: found no header row with columns such as vg, vd and id, and data below"
    )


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


def split(
    place: Location, lines: Sequence[str], separator: str, *, is_whole: bool = True
) -> Iterator[TextRow]:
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


def is_hp4155(source: DataFile) -> bool:
    return _RANGE.search(source.head) is not None


def read_hp4155(source: DataFile) -> Measurements:
    """Read what an HP or Agilent 4155 or 4156 saves: the sweeps' ranges, then a numbered table.

    Its status letters and units are read in any table. Only here does a title give a stepped bias.
    """
    lines = source.lines
    ranges = {n: match for n, line in enumerate(lines, 1) if (match := _RANGE.match(line))}
    for number in ranges:
        lines[number - 1] = "range"  # It still parts two tables.
    blocks, above = _text_blocks(source, lines), 0
    for block in blocks:
        # The first range is the inner sweep's, and the second the outer one's.
        own = [(number, ranges[number]) for number in range(above, block.line) if number in ranges]
        if len(own) > 1 and not block.has(own[1][1][1]):
            _add_outer_sweep(block, *own[:2])
        above = block.rows[-1].number
    return read_blocks(source, blocks)


def _add_outer_sweep(block: DataBlock, inner: _Range, outer: _Range) -> None:
    steps = _range_values(block, *outer)
    if inner[1][4].upper() != "LOG":
        promised = len(_range_values(block, *inner)) * len(steps)
        # A double sweep goes there and back.
        if len(block.rows) not in (promised, 2 * promised):
            raise InputError(
                f"{block.place.at(block.rows[-1].number)}: {len(block.rows)} rows, where the "
                f"sweeps above them make {promised}; is the file cut short?"
            )
    block.add_bias(outer[1][1], steps)


def _range_values(block: DataBlock, number: int, match: re.Match[str]) -> list[float]:
    where = block.place.at(number)
    start, stop, step = read_cells(match.groups()[1:], VOLTAGE, "", lambda _: where)[0].tolist()
    spans = (stop - start) / step if step else 0.0
    if not -0.5 < spans < MAX_LINES:
        raise InputError(f"{where}: these steps do not lead from the start to the stop")
    return [start + index * step for index in range(int(spans + 0.01) + 1)]


def is_aurora(source: DataFile) -> bool:
    tables = (match[0].split()[1:] for match in _TABLE.finditer(source.head))
    is_ours = any(sum(quantity_named(name) is not None for name in names) > 1 for names in tables)
    return is_ours or bool(_VARIABLE.search(source.head) and _TABLE.search(source.head))


def read_aurora(source: DataFile) -> Measurements:
    """Read Aurora's `VARIABLE name = value` lines, and tables that start with `TABLE names`."""
    place, lines = Location(source.path), source.lines
    blocks: list[DataBlock] = []
    variables: dict[str, Metadata] = {}
    unread, is_changed = [], False
    for number, whole in enumerate(lines, 1):
        line = whole.partition("$")[0]
        words = line.replace(",", " ").split()
        if not words or words[0].upper() in ("COMMENT", "TITLE", "END") or words[0][0] in "*#!":
            continue
        if match := _VARIABLE.match(line):
            for key, value in _ASSIGNMENT.findall(match[1])[:100]:
                item = _variable(key, value, place.line(number))
                if item.name or len(variables) < 100:
                    variables[item.name or key.upper()] = item
            is_changed = True
        elif words[0].upper() == "TABLE":
            blocks.append(DataBlock(place, number, words[1:], stated=[*variables.values()]))
            is_changed = False
        elif blocks and is_number(words[0]):
            if is_changed:
                blocks.append(
                    DataBlock(place, number, blocks[-1].header, stated=[*variables.values()])
                )
                is_changed = False
            blocks[-1].rows.append(TextRow(number, words, line))
        elif words[0].upper() == "SCALE":
            raise InputError(f"{place.at(number)}: SCALE is not read; save the values in SI units")
        else:
            unread.append(number)
        check_limit(len(blocks), MAX_BLOCKS, "tables", source.path)
    source.notes += place.unread(unread)
    if not blocks or not blocks[-1].rows:
        raise InputError(f"{place.at(len(lines))}: the file ends before a table's first row")
    for block in blocks:
        block.check_widths()
    return read_blocks(source, (block for block in blocks if block.rows))


def _variable(key: str, value: str, origin: str) -> Metadata:
    name, text = setting_named(key), f"{key} = {value}"
    if name is None:
        return Metadata("", text, origin, Rank.FILE)
    return read_metadata(name, value, text, origin, Rank.FILE)


def is_sentaurus(source: DataFile) -> bool:
    return source.head.lstrip().startswith("DF-ISE")


def read_sentaurus(source: DataFile) -> Measurements:
    """Read a DF-ISE xy plot of Sentaurus Device: a list of data sets, then their values."""
    place, lines, text = Location(source.path), source.lines, source.text
    listing, data = _NAMES.search(text), _DATA.search(text)
    if not re.search(r"\btype\s*=\s*xyplot", source.head):
        raise NoTable(f"{place.at(1)}: a DF-ISE file, but no xy plot")
    if not listing or not data or not (names := re.findall('"([^"]*)"', listing[1])):
        raise InputError(f"{place.at(len(lines))}: the file ends before its data sets and values")
    first = text.count("\n", 0, data.end()) + 1
    body, closed, _ = text[data.end() :].partition("}")
    block = DataBlock(
        place, text.count("\n", 0, listing.start()) + 1, list(map(_contact_heading, names))
    )
    words = [(n, word) for n, line in enumerate(body.split("\n"), first) for word in line.split()]
    for start in range(0, len(words), len(names)):
        numbers, cells = zip(*words[start : start + len(names)], strict=True)
        block.rows.append(TextRow(numbers[0], list(cells), ""))
    if len(words) % len(names) or not closed or not words:
        raise InputError(f"{place.at(len(lines))}: the file is cut short in its values")
    block.check_widths()
    # Another electrode, such as a back gate, must not be passed over.
    block.forced = {name for name in block.header if name.endswith(" OuterVoltage")}
    block.notes.append(
        "the current is taken to be the whole device's; a 2-D simulation with no AreaFactor is "
        "1 um wide"
    )
    return read_blocks(source, [block])


def _contact_heading(name: str) -> str:
    """Give a contact's voltage and current the names that we know, and leave all others."""
    if match := _CONTACT.fullmatch(name):
        node = "b" if match["node"].lower().startswith("sub") else match["node"][0].lower()
        return ("v" if match["quantity"].lower() == "outervoltage" else "i") + node
    return name
