"""The .plt files of Sentaurus Device (DF-ISE xy plots): a list of data sets, then their values."""

import re

from pinchoff.base.errors import InputError
from pinchoff.data.readers.blocks import Block, Row
from pinchoff.data.readers.quantities import NoTable
from pinchoff.data.readers.source import Place, Source
from pinchoff.data.readers.tables import read_blocks
from pinchoff.data.records import Measurements

SUFFIXES: tuple[str, ...] = (".plt",)
_NAMES = re.compile(r"\bdatasets\s*+=\s*+\[([^\[\]]*+)\]")
_DATA = re.compile(r"^[ \t]*Data\s*+\{", re.MULTILINE)
_CONTACT = re.compile(
    r"(?:contact_?)?(?P<node>g(?:ate)?|d(?:rain)?|s(?:ource)?|b(?:ulk|ody)?|sub(?:s|strate)?)"
    r"(?:_?contact)? (?P<quantity>OuterVoltage|TotalCurrent)",
    re.IGNORECASE,
)


def recognises(source: Source) -> bool:
    return source.head.lstrip().startswith("DF-ISE")


def read(source: Source) -> Measurements:
    place, lines, text = Place(source.path), source.lines, source.text
    listing, data = _NAMES.search(text), _DATA.search(text)
    if not re.search(r"\btype\s*=\s*xyplot", source.head):
        raise NoTable(f"{place.at(1)}: a DF-ISE file, but no xy plot")
    if not listing or not data or not (names := re.findall('"([^"]*)"', listing[1])):
        raise InputError(f"{place.at(len(lines))}: the file ends before its data sets and values")
    first = text.count("\n", 0, data.end()) + 1
    body, closed, _ = text[data.end() :].partition("}")
    block = Block(place, text.count("\n", 0, listing.start()) + 1, list(map(_heading, names)))
    cells: list[str] = []
    for number, line in enumerate(body.split("\n"), first):
        for word in line.split():
            if not cells:
                block.rows.append(Row(number, cells, ""))
            cells.append(word)
            cells = cells if len(cells) < len(names) else []
    if cells or not closed or not block.rows:
        raise InputError(f"{place.at(len(lines))}: the file is cut short in its values")
    block.check_widths()
    # Another electrode, such as a back gate, must not be passed over.
    block.forced = {name for name in block.header if name.endswith(" OuterVoltage")}
    block.notes.append(
        "the current is taken to be the whole device's; a 2-D simulation with no AreaFactor is "
        "1 um wide"
    )
    return read_blocks(source, [block])


def _heading(name: str) -> str:
    """Give a contact's voltage and current the names that we know, and leave all others."""
    if match := _CONTACT.fullmatch(name):
        node = "b" if match["node"].lower().startswith("sub") else match["node"][0].lower()
        return ("v" if match["quantity"].lower() == "outervoltage" else "i") + node
    return name
