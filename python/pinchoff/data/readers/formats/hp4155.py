"""The text that an HP or Agilent 4155 or 4156 saves: the sweeps' ranges, then a numbered table.

Its status letters and units are read in any table. Only here does a title give a stepped bias.
"""

import re

from pinchoff.base.errors import InputError
from pinchoff.data.readers.blocks import Block
from pinchoff.data.readers.cells import read_cells
from pinchoff.data.readers.formats.delimited import blocks_of
from pinchoff.data.readers.quantities import VOLTAGE
from pinchoff.data.readers.source import Source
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
            _add_steps(block, *own[1])
        above = block.rows[-1].number
    return read_blocks(source, blocks)


def _add_steps(block: Block, number: int, match: re.Match[str]) -> None:
    where = block.place.at(number)
    start, stop, step = read_cells(match.groups()[1:], VOLTAGE, "", lambda _: where)[0].tolist()
    spans = (stop - start) / step if step else 0.0
    if not -0.5 < spans < len(block.rows):
        raise InputError(f"{where}: these steps do not fit the {len(block.rows)} rows below")
    steps = [start + index * step for index in range(int(spans + 0.01) + 1)]
    block.add_bias(match[1], steps)
