"""The syntax of IC-CAP's .mdm files: a header of named values, then one table per curve."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import parse_number
from pinchoff.models.points import Array

MAX_BLOCKS = 20_000
MAX_LINES = 2_000_000
_MAX_SWEEPS = 20
_MARKER = re.compile(r"(?:BEGIN|END)_(?:DB|HEADER)")
# An input that steps from block to block: its order is above 1, and it states its count.
_OUTER_SWEEP = re.compile(
    r"\s(?:LIN\s++(?!1\s)\d++\s++\S++\s++\S++|LIST\s++(?!1\s)\d++)\s++(\d{1,6})\s"
)
_HEADER_VALUE = re.compile(r'\s*(\S+)\s+"(.*)"\s*')


@dataclass(frozen=True, eq=False)
class Block:
    """One curve: its columns by lower-case name, the swept one first, fixed values included."""

    columns: dict[str, Array]
    line: int
    rows: list[int]


@dataclass(frozen=True, eq=False)
class Mdm:
    """A file's header values that are not empty, as (text, line) by upper-case name, and data."""

    values: dict[str, tuple[str, int]]
    blocks: list[Block]


def read_mdm(path: Path, text: str) -> Mdm:
    """Read a whole file; one that is damaged or cut short is an error."""
    if text.count("BEGIN_DB") > MAX_BLOCKS:
        raise InputError(f"{path} has more than the limit of {MAX_BLOCKS} data blocks")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path} has more than the limit of {MAX_LINES} lines")
    lines = [line.strip() for line in text.rstrip("\x1a \t\n").split("\n")]
    values: dict[str, tuple[str, int]] = {}
    blocks, steps = [], []
    for section, numbers in _sections(path, lines):
        if section == "DB":
            blocks.append(_block(path, lines, numbers))
            continue
        for number in numbers:
            if (match := _HEADER_VALUE.fullmatch(lines[number - 1])) and match[2].strip():
                values[match[1].upper()] = (match[2].strip(), number)
            elif match := _OUTER_SWEEP.search(lines[number - 1]):
                steps.append(int(match[1]))
    if not blocks:
        raise InputError(f"{path}, line {len(lines)}: the file ends before any BEGIN_DB block")
    if len(blocks) < (promised := math.prod(steps[:_MAX_SWEEPS])):
        raise InputError(
            f"{path}, line {len(lines)}: the file is cut short after {len(blocks)} of the "
            f"{promised} blocks that its header's sweeps make"
        )
    return Mdm(values, blocks)


def _sections(path: Path, lines: list[str]) -> list[tuple[str, list[int]]]:
    """Return each BEGIN ... END section with the numbers of its lines, its BEGIN line first."""
    sections: list[tuple[str, list[int]]] = []
    section = ""
    for number, line in enumerate(lines, 1):
        if not line or line[0] == "!":
            continue
        is_marker = line[0] in "BE" and _MARKER.fullmatch(line)
        if section and not is_marker:
            sections[-1][1].append(number)
        elif section and line == f"END_{section}":
            section = ""
        elif not section and is_marker and line.startswith("BEGIN_"):
            section = line.removeprefix("BEGIN_")
            sections.append((section, [number]))
        else:
            expected = f"END_{section}" if section else "BEGIN_DB" if sections else "BEGIN_HEADER"
            raise InputError(f"{path}, line {number}: expected {expected}, not {line[:40]!r}")
    if section:
        raise InputError(f"{path}, line {len(lines)}: the file is cut short before END_{section}")
    return sections


def _block(path: Path, lines: list[str], numbers: list[int]) -> Block:
    fixed: dict[str, float] = {}
    for position, number in enumerate(numbers[1:], 2):
        line, where = lines[number - 1], f"{path}, line {number}"
        if line.startswith("#"):
            names, rows = line[1:].lower().split(), numbers[position:]
            if not rows or not names or len(set(names)) < len(names):
                raise InputError(f"{where}: expected distinct column names, then rows of numbers")
            columns = dict(zip(names, _table(path, lines, rows, len(names)), strict=True))
            for name, value in fixed.items():
                columns.setdefault(name, np.full(len(rows), value))
            return Block(columns, number, rows)
        words = line.split()
        if len(words) != 3 or words[0] not in ("ICCAP_VAR", "USER_VAR"):
            raise InputError(f"{where}: expected 'ICCAP_VAR name value' or '#' and column names")
        fixed[words[1].lower()] = parse_number(words[2], where)
    raise InputError(f"{path}, line {numbers[0]}: this block has no table")


def _table(path: Path, lines: list[str], rows: list[int], width: int) -> Array:
    """Return the table with one row per column of the file."""
    with suppress(ValueError):
        table = np.loadtxt([lines[number - 1] for number in rows], ndmin=2, comments=None)
        if table.shape == (len(rows), width) and np.isfinite(table).all():
            return np.ascontiguousarray(table.T)
    # The slow way also reads suffixes, and can name the line at fault.
    slow = []
    for number in rows:
        words, where = lines[number - 1].split(), f"{path}, line {number}"
        if len(words) != width:
            raise InputError(f"{where}: {len(words)} values under {width} column names")
        slow.append([parse_number(word, where) for word in words])
    return np.ascontiguousarray(np.array(slow).T)
