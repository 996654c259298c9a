"""Workbooks, within limits that keep a small file small: any sheet that holds a table.

A Keithley 4200 (KITE or Clarius) adds a Settings sheet, with a section for each run and there a
column for each terminal. A bias that was forced but not recorded stands only there.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pinchoff.base.errors import InputError
from pinchoff.base.text import first_few, one_line
from pinchoff.data.readers.blocks import (
    DataBlock,
    TextRow,
    find_blocks,
    find_unnamed_blocks,
    title_metadata,
)
from pinchoff.data.readers.easyexpert import easyexpert_blocks
from pinchoff.data.readers.metadata import Rank, metadata_in
from pinchoff.data.readers.quantities import (
    NoTable,
    is_number,
    loose_number,
    quantity_named,
)
from pinchoff.data.readers.source import DataFile, Location, plain_text
from pinchoff.data.readers.tables import read_blocks
from pinchoff.data.records import Measurements

MAX_UNPACKED_BYTES = 64 * 2**20
MAX_XLS_BYTES = 20 * 2**20
MAX_CELLS = 1_000_000
MAX_SHEETS = 500
# Styles and shared texts are held whole, at many times their size.
MAX_OTHER_ELEMENTS = 200_000
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_BARE_BIFF = re.compile(b"\x09[\x00\x02\x04\x08][\x04-\x14]\x00")

_Sheet = tuple[str, Iterable[Sequence[object]]]

_RUN = re.compile(r"(?:run|append|cycle)\d+|initialrun|latestrun|data")
_FORMULA = re.compile(r"(\w+) ?=")
_LEVELS = ("start/level", "start/bias", "bias", "level", "start")


def read_workbook(source: DataFile) -> Measurements:
    sheets = _read_sheets(source.path, source.first_bytes)
    settings = next((sheets.pop(name) for name in list(sheets) if name.lower() == "settings"), None)
    # Keithley's Calc sheet holds formulas on the data, and often a copy of them.
    tried = {name: rows for name, rows in sheets.items() if settings is None or name != "Calc"}
    tables = {name: _named_blocks(source, name, rows) for name, rows in tried.items() if rows}
    if source.columns or not any(tables.values()):
        for name in (name for name, blocks in tables.items() if not blocks):
            place = Location(source.path, name)
            tables[name] = find_unnamed_blocks(place, tried[name], source.columns)
    if not any(tables.values()):
        raise NoTable(f"{source.path}: no sheet has a header row such as vg, vd and id, and data")
    if unused := [name for name, rows in sheets.items() if rows and not tables.get(name)]:
        source.notes.append(f"sheets not used: {first_few(unused)}")
    for name, blocks in tables.items():
        for block in blocks:
            block.stated += (s for s in metadata_in(name, "its name", Rank.FILE) if s.name)
            _apply_settings(block, settings or [], list(sheets))
    return read_blocks(source, (block for blocks in tables.values() for block in blocks))


def _named_blocks(source: DataFile, sheet: str, rows: list[TextRow]) -> list[DataBlock]:
    place = Location(source.path, sheet)
    if any(row.cells[0] == "DataName" for row in rows):
        return easyexpert_blocks(source, place, rows)
    return find_blocks(place, rows, source.columns)


def is_workbook(source: DataFile) -> bool:
    return source.first_bytes.startswith((_ZIP, _OLE)) or bool(_BARE_BIFF.match(source.first_bytes))


def _read_sheets(path: Path, first_bytes: bytes) -> dict[str, list[TextRow]]:
    """Return each sheet's rows that are not empty, all as wide as the widest."""
    if path.stat().st_size > MAX_UNPACKED_BYTES:
        raise _too_much(path, f"{MAX_UNPACKED_BYTES // 2**20} MiB")
    try:
        with warnings.catch_warnings(action="ignore"):
            return _as_text(path, (_xlsx if first_bytes.startswith(_ZIP) else _xls)(path))
    except InputError:
        raise
    except Exception as error:  # The libraries meet a damaged file with errors of every kind.
        reason = one_line(str(error))[:100] or type(error).__name__
        raise InputError(f"{path} is damaged, encrypted or no workbook: {reason}") from None


def _too_much(path: Path, limit: str) -> InputError:
    return InputError(f"{path} is larger than the limit of {limit} for a workbook")


def _as_text(path: Path, sheets: Iterable[_Sheet]) -> dict[str, list[TextRow]]:
    found: dict[str, list[TextRow]] = {}
    budget = MAX_CELLS
    for count, (name, values) in enumerate(sheets, 1):
        rows, width, spent = [], 1, 0
        for number, row in enumerate(values, 1):
            cells = list(map(_text, row))
            while cells and not cells[-1]:
                cells.pop()
            width, spent = max(width, len(cells)), spent + max(len(row), 1)
            if cells:
                rows.append(TextRow(number, cells, "\t".join(cells)))
            if max(spent, width * len(rows)) > budget:
                raise _too_much(path, f"{MAX_CELLS} cells")
        if count > MAX_SHEETS:
            raise _too_much(path, f"{MAX_SHEETS} sheets")
        for one in rows:
            one.cells.extend([""] * (width - len(one.cells)))
        budget -= max(spent, width * len(rows))
        found[name if name not in found else f"{name} ({count})"] = rows
    return found


def _text(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else plain_text(str(value)[:200]).strip()


def _xls(path: Path) -> Iterator[_Sheet]:
    import xlrd

    content = path.read_bytes()
    if len(content) > MAX_XLS_BYTES:
        raise _too_much(path, f"{MAX_XLS_BYTES // 2**20} MiB")
    if content.startswith(_OLE):
        _check_short_sectors(xlrd.compdoc.CompDoc(content, logfile=io.StringIO()))
    book = xlrd.open_workbook(
        file_contents=content, logfile=io.StringIO(), on_demand=True, ragged_rows=True
    )
    for index in range(book.nsheets):
        sheet = book.sheet_by_index(index)
        # An error's value is its code, which would pass for a number.
        rows = (
            zip(sheet.row_types(row), sheet.row_values(row), strict=True)
            for row in range(sheet.nrows)
        )
        yield sheet.name, (["#N/A" if t == xlrd.XL_CELL_ERROR else v for t, v in r] for r in rows)
        book.unload_sheet(index)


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


def _xlsx(path: Path) -> Iterator[_Sheet]:
    import openpyxl

    content = io.BytesIO(path.read_bytes())
    _check_archive(path, zipfile.ZipFile(content))
    book = openpyxl.load_workbook(content, read_only=True, data_only=True, keep_links=False)
    for sheet in book.worksheets:
        # Programs misstate a sheet's extent.
        sheet.reset_dimensions()
        yield sheet.title, sheet.iter_rows(values_only=True)


def _check_archive(path: Path, archive: zipfile.ZipFile) -> None:
    """Refuse too large a workbook before any of its XML is parsed."""
    parts = archive.infolist()
    if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
        raise _too_much(path, f"{MAX_UNPACKED_BYTES // 2**20} MiB unpacked")
    if sum("worksheets/sheet" in part.filename for part in parts) > MAX_SHEETS:
        raise _too_much(path, f"{MAX_SHEETS} sheets")
    cells = others = 0
    for part in parts:
        if not re.search("media/|charts/|drawings/|embeddings/|calcChain|vbaProj", part.filename):
            with archive.open(part) as file:
                text = file.read(part.file_size)
            cells += _count(text, b"c")
            others += text.count(b"<") - text.count(b"</")
            if "worksheets/" in part.filename:
                others -= _count(text, b"row", b"c", b"v", b"f", b"is", b"t")
        if cells > MAX_CELLS:
            raise _too_much(path, f"{MAX_CELLS} cells")
        if others > MAX_OTHER_ELEMENTS:
            raise _too_much(path, f"{MAX_OTHER_ELEMENTS} styles and texts")


def _count(xml: bytes, *names: bytes) -> int:
    starts = [b"<" + prefix + name for name in names for prefix in (b"", b"x:") if prefix in xml]
    return sum(xml.count(start + end) for start in starts for end in (b" ", b">", b"/"))


def _apply_settings(block: DataBlock, settings: Sequence[TextRow], sheets: Sequence[str]) -> None:
    """Add to a sheet's table the biases and current limits of its run."""
    place = Location(block.place.path, "Settings")
    if not any(row.cells[0].lower() == "device terminal" for row in settings):
        block.stated += title_metadata(place, settings[:200])
        return
    # The formulator's results may bear any name, such as IDS or W.
    formulas = {m[1] for row in settings for m in map(_FORMULA.match, row.cells[:2]) if m}
    for index, heading in enumerate(block.header):
        if (stem := heading.partition("(")[0]) in formulas and quantity_named(stem):
            block.header[index] = f"formula {heading}"
    runs = _runs(settings, sheets)
    rows = runs.get(_run_name(block.place.sheet)) or runs.get("")
    if rows is None and len(runs) > 1:
        block.notes.append(f"the Settings sheet has no section for sheet {block.place.sheet}")
        return
    rows = rows or next(iter(runs.values()))
    for index, terminal in enumerate(rows["device terminal"].cells[:100]):
        if index and terminal:
            _apply_terminal(block, _Terminal(place, rows, index))


def _run_name(name: str) -> str:
    name = re.sub(r"\s", "", name.lower())
    return "data" if name in ("initialrun", "latestrun") else name


def _runs(settings: Sequence[TextRow], sheets: Sequence[str]) -> dict[str, dict[str, TextRow]]:
    """Return each run's rows by their first cell. Those above any run's name are under ''."""
    runs: dict[str, dict[str, TextRow]] = {"": {}}
    run, names = "", set(map(_run_name, sheets))
    for row in settings:
        key = _run_name(row.cells[0])
        if (key in names or _RUN.fullmatch(key)) and not any(row.cells[1:]):
            run = key
        runs.setdefault(run, {}).setdefault(row.cells[0].lower(), row)
    return {run: rows for run, rows in runs.items() if "device terminal" in rows}


class _Terminal:
    def __init__(self, place: Location, rows: Mapping[str, TextRow], index: int) -> None:
        self.place, self.rows, self.index = place, rows, index

    def text(self, *keys: str) -> str:
        cells = (self.rows[key].cells[self.index :] for key in keys if key in self.rows)
        return next((found[0] for found in cells if found and found[0] not in ("", "N/A")), "")

    def number(self, *keys: str) -> float | None:
        for key in keys:
            if is_number(text := self.text(key)):
                return loose_number(text, self.place.at(self.rows[key].number))
        return None


def _apply_terminal(block: DataBlock, terminal: _Terminal) -> None:
    node, own = terminal.text("device terminal"), terminal.text("name")
    function = terminal.text("forcing function", "operation mode").lower()
    is_grounded = function == "common" or terminal.text("instrument").upper() == "GNDU"
    if not (is_grounded or function.startswith("voltage")):
        block.notes.append(f"no voltage was forced on {node} ({function or 'not connected'})")
        return
    name = own or f"{node}V"
    if limit := terminal.number("compliance"):
        block.limits[f"{node}I"] = abs(limit)
    if block.has(name):
        block.forced.add(name)
        return
    name = f"{node}V" if quantity_named(f"{node}V") and not quantity_named(name) else name
    level = 0.0 if is_grounded else terminal.number(*_LEVELS)
    if block.has(name):
        return
    if level is None or "sweep" in function:
        block.notes.append(f"the voltage of {node} ({function}) was not recorded")
    elif "step" in function and not is_grounded:
        _add_stepped_bias(block, name, level, terminal)
    else:
        block.add_bias(name, [level])


def _add_stepped_bias(block: DataBlock, name: str, start: float, terminal: _Terminal) -> None:
    steps = {int(n) for heading in block.header for n in re.findall(r"\((\d{1,4})\)$", heading)}
    size, count = terminal.number("step"), terminal.number("number of points", "points")
    if size is None or (not steps and count != 1):
        raise InputError(f"{block.place.at(block.line)}: nothing gives the steps of {name}")
    for step in sorted(steps):
        block.add_bias(f"{name}({step})", [start + (step - 1) * size])
    if not steps:
        block.add_bias(name, [start])
