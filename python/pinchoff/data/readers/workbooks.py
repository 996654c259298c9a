"""Workbooks, within limits that keep a small file small: any sheet that holds a table."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pinchoff.base.errors import InputError
from pinchoff.base.text import first_few, one_line
from pinchoff.data.readers.blocks import DataBlock, TextRow, find_blocks, find_unnamed_blocks
from pinchoff.data.readers.instruments import add_keithley_settings, easyexpert
from pinchoff.data.readers.metadata import settings_in
from pinchoff.data.readers.source import DataFile, NoTable, plain_text

MAX_UNPACKED_MIB = 64
MAX_XLS_MIB = 20
MAX_CELLS = 1_000_000
MAX_SHEETS = 500
# Styles and shared texts are held whole, at many times their size.
MAX_OTHER_ELEMENTS = 200_000
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_BARE_BIFF = re.compile(b"\x09[\x00\x02\x04\x08][\x04-\x14]\x00")

_Sheet = tuple[str, Iterable[Sequence[object]]]


def is_workbook(path: Path) -> bool:
    """A pipe can be read but once, and so must be text."""
    with suppress(OSError):  # Reading it as text will name the fault.
        if path.is_file():
            with path.open("rb") as file:
                first = file.read(8)
            return first.startswith((_ZIP, _OLE)) or bool(_BARE_BIFF.match(first))
    return False


def blocks_in_workbook(source: DataFile) -> list[DataBlock]:
    """Return the tables of all sheets, with what their names and a Settings sheet say."""
    sheets = _read_sheets(source)
    settings = next((sheets.pop(name) for name in list(sheets) if name.lower() == "settings"), None)
    # Keithley's Calc sheet holds formulas on the data, and often a copy of them.
    tried = {name: rows for name, rows in sheets.items() if settings is None or name != "Calc"}
    tables = {}
    for name, rows in tried.items():
        find = easyexpert if any(row.cells[0] == "DataName" for row in rows) else find_blocks
        tables[name] = find(replace(source, sheet=name), rows)
    if source.columns or not any(tables.values()):
        for name, rows in tried.items():
            tables[name] = tables[name] or find_unnamed_blocks(replace(source, sheet=name), rows)
    if not (blocks := [block for found in tables.values() for block in found]):
        raise NoTable(f"{source.path}: no sheet has a header row such as vg, vd and id, and data")
    if unused := [name for name, rows in sheets.items() if rows and not tables.get(name)]:
        source.notes.append(f"sheets not used: {first_few(unused)}")
    for block in blocks:
        block.stated += settings_in(block.source.sheet, "its name")
        add_keithley_settings(block, settings or [], sheets)
    return blocks


def _read_sheets(source: DataFile) -> dict[str, list[TextRow]]:
    """Return each sheet's rows that are not empty, all as wide as the widest."""
    source.check_limit(source.path.stat().st_size / 2**20, MAX_UNPACKED_MIB, "MiB")
    try:
        content = source.path.read_bytes()
        with warnings.catch_warnings(action="ignore"):
            return _as_text(source, (_xlsx if content.startswith(_ZIP) else _xls)(source, content))
    except InputError:
        raise
    except Exception as error:  # The libraries meet a damaged file with errors of every kind.
        reason = one_line(str(error))[:100] or type(error).__name__
        raise InputError(f"{source.path} is damaged, encrypted or no workbook: {reason}") from None


def _as_text(source: DataFile, sheets: Iterable[_Sheet]) -> dict[str, list[TextRow]]:
    found: dict[str, list[TextRow]] = {}
    before = 0
    for count, (name, values) in enumerate(sheets, 1):
        source.check_limit(count, MAX_SHEETS, "sheets")
        rows, width, spent = [], 1, 0
        for number, row in enumerate(values, 1):
            cells = list(map(_text, row))
            while cells and not cells[-1]:
                cells.pop()
            width, spent = max(width, len(cells)), spent + max(len(row), 1)
            if cells:
                rows.append(TextRow(number, cells, "\t".join(cells)))
            source.check_limit(before + max(spent, width * len(rows)), MAX_CELLS, "cells")
        for one in rows:
            one.cells.extend([""] * (width - len(one.cells)))
        before += max(spent, width * len(rows))
        found[name if name not in found else f"{name} ({count})"] = rows
    return found


def _text(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else plain_text(str(value)[:200]).strip()


def _xls(source: DataFile, content: bytes) -> Iterator[_Sheet]:
    import xlrd

    source.check_limit(len(content) / 2**20, MAX_XLS_MIB, "MiB")
    if content.startswith(_OLE):
        _check_short_sectors(xlrd.compdoc.CompDoc(content, logfile=io.StringIO()))
    book = xlrd.open_workbook(
        file_contents=content, logfile=io.StringIO(), on_demand=True, ragged_rows=True
    )
    for sheet in book:
        # An error's value is its code, which would pass for a number.
        error = xlrd.XL_CELL_ERROR
        yield sheet.name, (["#N/A" if c.ctype == error else c.value for c in row] for row in sheet)
        book.unload_sheet(sheet.number)


def _check_short_sectors(document: Any) -> None:
    """The library would follow a loop in a short stream until memory ran out."""
    for entry in document.dirlist:
        is_book = entry.name.lower() in ("workbook", "book")
        if is_book and entry.tot_size < document.min_size_std_stream:
            sector, seen = entry.first_SID, set()
            while sector >= 0:
                if sector in seen:
                    raise ValueError("its sectors form a loop")
                seen.add(sector)
                sector = document.SSAT[sector]


def _xlsx(source: DataFile, content: bytes) -> Iterator[_Sheet]:
    import openpyxl

    _check_archive(source, zipfile.ZipFile(file := io.BytesIO(content)))
    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    for sheet in book.worksheets:
        # Programs misstate a sheet's extent.
        sheet.reset_dimensions()
        yield sheet.title, sheet.iter_rows(values_only=True)


def _check_archive(source: DataFile, archive: zipfile.ZipFile) -> None:
    """Refuse too large a workbook before any of its XML is parsed."""
    parts = archive.infolist()
    source.check_limit(sum(p.file_size for p in parts) / 2**20, MAX_UNPACKED_MIB, "MiB unpacked")
    source.check_limit(sum("worksheets/sheet" in p.filename for p in parts), MAX_SHEETS, "sheets")
    cells = others = 0
    for part in parts:
        if not re.search("media/|charts/|drawings/|embeddings/|calcChain|vbaProj", part.filename):
            with archive.open(part) as file:
                text = file.read(part.file_size)
            cells += _count(text, b"c")
            others += text.count(b"<") - text.count(b"</")
            if "worksheets/" in part.filename:
                others -= _count(text, b"row", b"c", b"v", b"f", b"is", b"t")
        source.check_limit(cells, MAX_CELLS, "cells")
        source.check_limit(others, MAX_OTHER_ELEMENTS, "styles and texts")


def _count(xml: bytes, *names: bytes) -> int:
    starts = [b"<" + prefix + name for name in names for prefix in (b"", b"x:") if prefix in xml]
    return sum(xml.count(start + end) for start in starts for end in (b" ", b">", b"/"))
