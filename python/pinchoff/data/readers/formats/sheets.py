"""The cells of an .xls or .xlsx workbook as text, within limits that keep a small file small."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from pinchoff.base.errors import InputError
from pinchoff.base.text import one_line
from pinchoff.data.readers.blocks import Row
from pinchoff.data.readers.source import plain_text

MAX_UNPACKED_BYTES = 64 * 2**20
MAX_XLS_BYTES = 20 * 2**20
MAX_CELLS = 1_000_000
MAX_SHEETS = 500
# Styles and shared texts are held whole, at many times their size.
MAX_OTHER_ELEMENTS = 200_000
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_BARE_BIFF = re.compile(b"\x09[\x00\x02\x04\x08][\x04-\x14]\x00")

_Sheet = tuple[str, Iterable[Sequence[object]]]


def is_workbook(first_bytes: bytes) -> bool:
    return first_bytes.startswith((_ZIP, _OLE)) or _BARE_BIFF.match(first_bytes) is not None


def read_sheets(path: Path, first_bytes: bytes) -> dict[str, list[Row]]:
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


def _as_text(path: Path, sheets: Iterable[_Sheet]) -> dict[str, list[Row]]:
    found: dict[str, list[Row]] = {}
    budget = MAX_CELLS
    for count, (name, values) in enumerate(sheets, 1):
        rows, width, spent = [], 1, 0
        for number, row in enumerate(values, 1):
            cells = list(map(_text, row))
            while cells and not cells[-1]:
                cells.pop()
            width, spent = max(width, len(cells)), spent + max(len(row), 1)
            if cells:
                rows.append(Row(number, cells, "\t".join(cells)))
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
