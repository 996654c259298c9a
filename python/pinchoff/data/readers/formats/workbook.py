"""Workbooks: any sheet that holds a table, and Keithley's with its sheet of settings."""

from pinchoff.data.readers.blocks import Block, Row, find_blocks, find_unnamed_blocks
from pinchoff.data.readers.formats import easyexpert
from pinchoff.data.readers.formats.keithley import apply_settings
from pinchoff.data.readers.formats.sheets import is_workbook, read_sheets
from pinchoff.data.readers.quantities import NoTable
from pinchoff.data.readers.source import Place, Source, listed
from pinchoff.data.readers.statements import Rank, statements_in
from pinchoff.data.readers.tables import read_blocks
from pinchoff.data.records import Measurements

SUFFIXES: tuple[str, ...] = (".xls", ".xlsx", ".xlsm")


def recognises(source: Source) -> bool:
    return is_workbook(source.first_bytes)


def read(source: Source) -> Measurements:
    sheets = read_sheets(source.path, source.first_bytes)
    settings = next((sheets.pop(name) for name in list(sheets) if name.lower() == "settings"), None)
    # Keithley's Calc sheet holds formulas on the data, and often a copy of them.
    tried = {name: rows for name, rows in sheets.items() if settings is None or name != "Calc"}
    tables = {name: _named_blocks(source, name, rows) for name, rows in tried.items() if rows}
    if source.columns or not any(tables.values()):
        for name in (name for name, blocks in tables.items() if not blocks):
            tables[name] = find_unnamed_blocks(
                Place(source.path, name), tried[name], source.columns
            )
    if not any(tables.values()):
        raise NoTable(f"{source.path}: no sheet has a header row such as vg, vd and id, and data")
    if unused := [name for name, rows in sheets.items() if rows and not tables.get(name)]:
        source.notes.append(f"sheets not used: {listed(unused)}")
    for name, blocks in tables.items():
        for block in blocks:
            block.stated += (s for s in statements_in(name, "its name", Rank.FILE) if s.name)
            apply_settings(block, settings or [], list(sheets))
    return read_blocks(source, (block for blocks in tables.values() for block in blocks))


def _named_blocks(source: Source, sheet: str, rows: list[Row]) -> list[Block]:
    place = Place(source.path, sheet)
    if any(row.cells[0] == "DataName" for row in rows):
        return easyexpert.blocks_in(source, place, rows)
    return find_blocks(place, rows, source.columns)
