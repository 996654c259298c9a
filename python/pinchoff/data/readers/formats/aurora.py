"""Aurora's data files: `VARIABLE name = value` lines, and tables that start with `TABLE names`."""

import re

from pinchoff.base.errors import InputError
from pinchoff.data.readers.blocks import MAX_BLOCKS, Block, Row
from pinchoff.data.readers.cells import is_number
from pinchoff.data.readers.quantities import MEASURED, quantity_named
from pinchoff.data.readers.source import Place, Source
from pinchoff.data.readers.statements import Rank, Statement, state
from pinchoff.data.readers.tables import read_blocks
from pinchoff.data.records import Measurements

SUFFIXES: tuple[str, ...] = (".dat", ".aur")
_TABLE = re.compile(r"^[ \t]*TABLE(?:[ \t]+(?:[A-Z]\w*+))+[ \t]*$", re.IGNORECASE | re.MULTILINE)
_VARIABLE = re.compile(r"^[ \t]*VAR(?:IABLE)?[ \t]+(.*)", re.IGNORECASE | re.MULTILINE)
_ASSIGNMENT = re.compile(r"\b(\w++)[ \t]*+=?[ \t]*+([^\s,]++)")


def recognises(source: Source) -> bool:
    tables = (match[0].split()[1:] for match in _TABLE.finditer(source.head))
    is_ours = any(sum(quantity_named(name) is not None for name in names) > 1 for names in tables)
    return is_ours or bool(_VARIABLE.search(source.head) and _TABLE.search(source.head))


def read(source: Source) -> Measurements:
    place, lines = Place(source.path), source.lines
    blocks: list[Block] = []
    variables: dict[str, Statement] = {}
    unread, is_changed = [], False
    for number, whole in enumerate(lines, 1):
        line = whole.partition("$")[0]
        words = line.replace(",", " ").split()
        if not words or words[0].upper() in ("COMMENT", "TITLE", "END") or words[0][0] in "*#!":
            continue
        if match := _VARIABLE.match(line):
            for key, value in _ASSIGNMENT.findall(match[1])[:100]:
                statement = _statement(key, value, place.line(number))
                if statement.name or len(variables) < 100:
                    variables[statement.name or key.upper()] = statement
            is_changed = True
        elif words[0].upper() == "TABLE":
            blocks.append(Block(place, number, words[1:], stated=[*variables.values()]))
            is_changed = False
        elif blocks and is_number(words[0]):
            if is_changed:
                blocks.append(Block(place, number, blocks[-1].header, stated=[*variables.values()]))
                is_changed = False
            blocks[-1].rows.append(Row(number, words, line))
        elif words[0].upper() == "SCALE":
            raise InputError(f"{place.at(number)}: SCALE is not read; save the values in SI units")
        else:
            unread.append(number)
        if len(blocks) > MAX_BLOCKS:
            raise InputError(f"{source.path} has more than the limit of {MAX_BLOCKS} tables")
    if unread:
        source.notes.append(f"not read, being no row of a table: {place.lines(unread)}")
    if not blocks or not blocks[-1].rows:
        raise InputError(f"{place.at(len(lines))}: the file ends before a table's first row")
    blocks[-1].ends_open = blocks[-1].rows[-1].number == len(lines)
    for block in blocks:
        block.check_widths()
    return read_blocks(source, (block for block in blocks if block.rows))


def _statement(key: str, value: str, origin: str) -> Statement:
    name, text = quantity_named(key), f"{key} = {value}"
    if name is None or name in MEASURED:
        return Statement("", text, origin, Rank.FILE)
    return state(name, value, text, origin, Rank.FILE)
