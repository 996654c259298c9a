"""Finding the table in a CSV file as labs save it, and reading its columns in SI units."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.base.files import read_text
from pinchoff.data.readers.quantities import (
    KINDS,
    TEMPERATURE,
    NotUsable,
    check_celsius,
    check_range,
    plain_unit,
    quantity_named,
    read_value,
    to_si,
)
from pinchoff.models.points import Array

MAX_LINES = 500_000
MAX_TITLE_LINES = 500
MAX_LINE_LENGTH = 20_000
_LABELS = ("device", "name", "devicename", "deviceid", "dut", "wafer", "die", "chip", "site")
_TYPOGRAPHY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\ufeff": ""}
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
    # The full-width forms of East Asian keyboards.
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
)
_BRACKETED = re.compile(r"(.+?)[(\[{]([^()\[\]{}]*)[)\]}]")
_APPENDED = re.compile(r"(.+?)(?: in |[ _/,])([^ _/,]+)")
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?: [(\[][^\s)\]]*[)\]](?!\S))?')
_NUMERIC = re.compile(r"[+-]?[.,]?\d")
_PLAIN = re.compile(r"[0-9eE+.-]*")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}(?![\deE]).*")

_Row = tuple[int, list[str]]


@dataclass(frozen=True, eq=False)
class Table:
    """The known columns, each row's device label, and the numbered lines above the header."""

    columns: dict[str, Array]
    labels: list[str]
    header_line: int
    titles: list[tuple[int, str]]


@dataclass(frozen=True)
class _Heading:
    """A known column. Analysers write `DrainI(1)`, `DrainI(2)`, ... with one `step` a curve."""

    index: int
    text: str
    name: str
    unit: str = ""
    step: str = ""


def read_table(path: Path) -> Table:
    """Read a file; raises NotUsable if no line of it looks like a header of measurements."""
    text = read_text(path)
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path} has more than the limit of {MAX_LINES} lines")
    lines = (text if text.isascii() else text.translate(_TYPOGRAPHY)).rstrip("\x1a").split("\n")
    start, separator = _find_header(path, lines)
    (line, header), *rows = _split(path, lines, start, separator)
    headings, rows = _apply_units(path, line, _headings(header), rows)
    rows = _data_rows(path, header, rows, set(lines[:start]), lines)
    if not rows:
        raise InputError(f"{path}, line {line}: there are no data under this header")
    headings = [h for h in headings if any(cells[h.index] for _, cells in rows)]
    _settle_decimal_mark(path, headings, rows)
    values = {heading: _read_column(path, heading, rows) for heading in headings}
    if rows[-1][0] == len(lines):
        _check_last_value(path, values, rows[-1])
    columns, steps = _stack_steps(path, line, values)
    places = [i for i, cell in enumerate(header) if re.sub(r"[ _]", "", cell.lower()) in _LABELS]
    labels = ["_".join(" ".join(cells[i].split()) for i in places) for _, cells in rows]
    return Table(columns, labels * steps, line, list(enumerate(lines[:start], 1)))


def _find_header(path: Path, lines: list[str]) -> tuple[int, str]:
    """Return the index and separator of the line that names the most known quantities."""
    best = (1, False, 0, "")
    for index, line in enumerate(lines[:MAX_TITLE_LINES]):
        if len(line) > MAX_LINE_LENGTH or not re.search(r"[a-df-zA-DF-Z]", line):
            continue
        below = [text for text in lines[index + 1 : index + 50] if text.strip(" \t;,|")][:10]
        below = [text for text in below if re.search(r"\d", text[:1000])]
        for separator in [mark for mark in "\t;,| " if below and mark in line]:
            headings = _headings(_cells(path, line, separator))
            names = {heading.name for heading in headings}
            rank = (len(names), separator != " ", -index, separator)
            if rank < best or names <= {"w", "l", "temp", "m", "nf"}:
                continue
            # Prose names quantities too, but has no numbers under them.
            if any(_count_numbers(headings, _cells(path, text, separator)) > 1 for text in below):
                best = rank
    if best[0] < 2:
        raise NotUsable("found no header row with columns such as vg, vd and id, and data below")
    return -best[2], best[3]


def _cells(path: Path, line: str, separator: str) -> list[str]:
    return next(_split(path, [line[:MAX_LINE_LENGTH]], 0, separator), (0, []))[1]


def _count_numbers(headings: list[_Heading], cells: list[str]) -> int:
    return sum(bool(_NUMERIC.match(cells[h.index])) for h in headings if h.index < len(cells))


def _split(path: Path, lines: list[str], start: int, separator: str) -> Iterator[_Row]:
    """Yield the number and the cells of each line that is not empty."""
    if separator == " ":
        for number, line in enumerate(lines[start:], start + 1):
            line = line.lstrip("#%! ") if number == start + 1 else line
            if cells := [cell.strip('"') for cell in _SPACED_CELL.findall(line)]:
                yield number, cells
        return
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield start + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {start + reader.line_num}: {error}") from error


def _headings(cells: list[str]) -> list[_Heading]:
    found = (_heading(index, cell.lstrip("#%! ")) for index, cell in enumerate(cells))
    return [heading for heading in found if heading]


def _heading(index: int, text: str) -> _Heading | None:
    if len(text) > 60:
        return None
    if name := quantity_named(text):
        return _Heading(index, text, name)
    if (match := _BRACKETED.fullmatch(text)) and (name := quantity_named(match[1])):
        if match[2].isdecimal() and KINDS[name].unit:
            return _Heading(index, text, name, step=match[2])
        return _with_unit(_Heading(index, text, name), match[2])
    if (match := _APPENDED.fullmatch(text)) and (name := quantity_named(match[1].rstrip(" /,"))):
        unit = plain_unit(match[2])
        return _Heading(index, text, name, unit) if unit in KINDS[name].powers else None
    return None


def _with_unit(heading: _Heading, unit: str) -> _Heading | None:
    is_time = heading.name == "temp" and plain_unit(unit) in ("s", "ms", "us", "sec", "min")
    return None if is_time else replace(heading, unit=plain_unit(unit))


def _apply_units(
    path: Path, line: int, headings: list[_Heading], rows: list[_Row]
) -> tuple[list[_Heading], list[_Row]]:
    """Take units from a row under the header, if there is one, and check all units."""
    first = rows[0][1] if rows else []
    stated = {h: first[h.index] for h in headings if h.index < len(first)}
    below = {heading: unit for heading, unit in stated.items() if plain_unit(unit)}
    has_numbers = any(_NUMERIC.match(cell) for cell in below.values() if cell != "1")
    has_units = any(plain_unit(unit) in KINDS[h.name].powers for h, unit in below.items())
    if first and not has_numbers and (has_units or not below):
        line, rows = rows[0][0], [row for row in rows if row[1] != first]
        for heading, unit in below.items():
            if heading.unit not in ("", plain_unit(unit)):
                raise InputError(f"{path}, line {line}: {heading.text} is also said to be {unit}")
        updated = (_with_unit(h, below.get(h, h.unit)) for h in headings)
        headings = [heading for heading in updated if heading]
    for heading in headings:
        kind = KINDS[heading.name]
        if heading.unit and heading.unit not in kind.powers:
            raise InputError(
                f"{path}, line {line}: {heading.text!r} is in {heading.unit[:40]!r}, "
                f"but needs a unit such as {kind.example}"
            )
    return headings, rows


def _data_rows(
    path: Path, header: list[str], rows: list[_Row], titles: set[str], lines: list[str]
) -> list[_Row]:
    """Leave out comments, a footer and repeats of header and title; check each row's length."""
    width = max(index for index, cell in enumerate(header, 1) if cell)
    end = len(rows)
    while end > 1 and _is_footer(rows[end - 1][1], rows[end - 2][1]):
        end -= 1
    kept = []
    for number, cells in rows[:end]:
        is_comment = cells[0].startswith(("#", "!", "%", "//")) and not _has_numbers(cells[1:])
        if is_comment or cells[:width] == header[:width] or lines[number - 1] in titles:
            continue
        if len(cells) < width or any(cells[len(header) :]):
            cause = "is it cut short?" if len(cells) < width else "do numbers hold the separator?"
            raise InputError(
                f"{path}, line {number}: {len(cells)} values under {width} columns; {cause}"
            )
        kept.append((number, cells))
    return kept


def _is_footer(cells: list[str], previous: list[str]) -> bool:
    """Tell a last line of text from a row that was cut short in its first cell."""
    is_cut = previous[0].startswith(cells[0]) and any(previous[1:])
    return not (any(cells[1:]) or _NUMERIC.match(cells[0]) or is_cut)


def _has_numbers(cells: list[str]) -> bool:
    """Tell a row of a device named `#3` from a comment."""
    return len(cells) > 1 and all(_NUMERIC.match(cell) for cell in cells if cell) and any(cells)


def _settle_decimal_mark(path: Path, headings: list[_Heading], rows: list[_Row]) -> None:
    """Turn decimal commas into points, unless a mark may just as well group thousands."""
    places = [heading.index for heading in headings]
    if not any("," in cells[index] for _, cells in rows for index in places):
        return
    texts = [cells[index] for _, cells in rows for index in places]
    sure = {m for m in ",." if any(m in text and not _GROUPED.fullmatch(text) for text in texts)}
    doubtful = {",", "."} - sure if len(sure) < 2 else {",", "."}
    for number, cells in rows:
        for heading in headings:
            text = cells[heading.index]
            if any(mark in text for mark in doubtful) and _GROUPED.fullmatch(text):
                raise InputError(
                    f"{path}, line {number}, {heading.text}: the mark in {text[:40]!r} may be "
                    "decimal or group thousands; write every number with a decimal point only"
                )
            if "." not in text and text.count(",") == 1:
                cells[heading.index] = text.replace(",", ".")


def _read_column(path: Path, heading: _Heading, rows: list[_Row]) -> Array:
    def where(row: int) -> str:
        return f"{path}, line {rows[row][0]}, {heading.text}"

    kind, texts = KINDS[heading.name], [cells[heading.index] for _, cells in rows]
    values = None
    if is_plain := _PLAIN.fullmatch("".join(texts)):
        with suppress(ValueError):
            values = to_si(np.array(texts, dtype=float), kind, heading.unit)
    if values is None:
        known: dict[str, float] = {}
        for row, text in enumerate(texts):
            if text not in known:
                known[text] = read_value(text, kind, heading.unit, where(row))
        values = np.array([known[text] for text in texts])
    if kind is TEMPERATURE and is_plain and not heading.unit:
        check_celsius(values, where)
    check_range(values, kind, where)
    return values


def _check_last_value(path: Path, values: dict[_Heading, Array], last: _Row) -> None:
    """Catch a file that ends inside a number, which has then lost (part of) its exponent."""
    number, cells = last
    for heading, column in values.items():
        if heading.index == len(cells) - 1 and not re.search(r"[eE][+-]?\d\d", cells[-1]):
            before = np.abs(column[:-1])
            if len(before) > 2 and 0 < 100 * before.max() < abs(column[-1]):
                raise InputError(f"{path}, line {number}: the file seems cut short in {cells[-1]}")


def _stack_steps(
    path: Path, line: int, values: dict[_Heading, Array]
) -> tuple[dict[str, Array], int]:
    """Put curves that stand side by side under each other; also return how many there were."""
    by_key: dict[tuple[str, str], _Heading] = {}
    for heading in values:
        other = by_key.setdefault((heading.name, heading.step), heading)
        if other is not heading:
            raise InputError(
                f"{path}, line {line}: both {other.text!r} and {heading.text!r} "
                f"could be {heading.name}; rename or remove one"
            )
    steps = list(dict.fromkeys(step for _, step in by_key if step)) or [""]
    columns = {}
    for name in dict.fromkeys(name for name, _ in by_key):
        parts = []
        for step in steps:
            found = by_key.get((name, step)) or by_key.get((name, ""))
            if found is None:
                raise InputError(f"{path}, line {line}: step {step} has no column for {name}")
            parts.append(values[found])
        columns[name] = np.concatenate(parts)
    return columns, len(steps)
