"""The text that an HP or Agilent 4155 or 4156 saves: the sweeps' ranges, then a numbered table.

Its status letters and units are read in any table. Only here does a title give a stepped bias.
"""

import re

from pinchoff.base.errors import InputError
from pinchoff.data.readers.blocks import Block
from pinchoff.data.readers.cells import read_cells
from pinchoff.data.readers.formats.delimited import blocks_of
from pinchoff.data.readers.quantities import VOLTAGE
from pinchoff.data.readers.source import MAX_LINES, Source
from pinchoff.data.readers.tables import read_blocks
from pinchoff.data.records import Measurements

SUFFIXES: tuple[str, ...] = (".txt",)
_GAP = r"""[ \t,"']*+"""
_VALUE = r"[+-]?[\d.]++(?:E[+-]?\d++)?+(?: ?[munpf]?[VA])?"
_RANGE = re.compile(
    rf"^{_GAP}(\w++) ?={_GAP}({_VALUE}){_GAP}to{_GAP}({_VALUE}){_GAP}in{_GAP}({_VALUE}|LOG){_GAP}"
    rf"step{_GAP}$",
    re.IGNORECASE | re.MULTILINE,
)

_Range = tuple[int, re.Match[str]]


def recognises(source: Source) -> bool:
    return _RANGE.search(source.head) is not None


def read(source: Source) -> Measurements:
    lines = source.lines
    ranges = {n: match for n, line in enumerate(lines, 1) if (match := _RANGE.match(line))}
    for number in ranges:
        lines[number - 1] = "range"  # It still parts two tables.
    blocks, above = blocks_of(source, lines), 0
    for block in blocks:
        # The first range is the inner sweep's, and the second the outer one's.
        own = [(number, ranges[number]) for number in range(above, block.line) if number in ranges]
        if len(own) > 1 and not block.has(own[1][1][1]):
            _add_steps(block, *own[:2])
        above = block.rows[-1].number
    return read_blocks(source, blocks)


def _add_steps(block: Block, inner: _Range, outer: _Range) -> None:
    steps = _values(block, *outer)
    if inner[1][4].upper() != "LOG":
        promised = len(_values(block, *inner)) * len(steps)
        # A double sweep goes there and back.
        if len(block.rows) not in (promised, 2 * promised):
            raise InputError(
                f"{block.place.at(block.rows[-1].number)}: {len(block.rows)} rows, where the "
                f"sweeps above them make {promised}; is the file cut short?"
            )
    block.add_bias(outer[1][1], steps)


def _values(block: Block, number: int, match: re.Match[str]) -> list[float]:
    where = block.place.at(number)
    start, stop, step = read_cells(match.groups()[1:], VOLTAGE, "", lambda _: where)[0].tolist()
    spans = (stop - start) / step if step else 0.0
    if not -0.5 < spans < MAX_LINES:
        raise InputError(f"{where}: these steps do not lead from the start to the stop")
    return [start + index * step for index in range(int(spans + 0.01) + 1)]
