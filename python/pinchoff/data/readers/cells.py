"""Reading a column of cells as numbers, and the marks that instruments put on bad readings."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.data.readers.quantities import Kind, read_value, to_si
from pinchoff.models.points import Array

OVERFLOWED = "overflowed"
# Instruments write 7e22, 9.91e37 or 2e101 in place of a reading that is out of range.
_OVERFLOW_CODE = 1e20
_STATUS = {
    "C": "at the current limit",
    "T": "another channel at its limit",
    "X": "oscillating",
    "V": "out of range",
    "L": "sampled too fast",
    "P": "pulse generator at its limit",
}
_FLAGGED = re.compile(rf"([N{''.join(_STATUS)}]) *([+-]?[.,]?\d.*)")
_NUMERIC = re.compile(rf"(?:[N{''.join(_STATUS)}](?: +|(?=[+-]|\d\.\d)))?[+-]?[.,]?\d")
_PLAIN = re.compile(r"[0-9eE+.-]*")
_MISSING = re.compile(r"|-+|[+-]?nan|n/?a|null|none|#(?:n/a|ref|div/0|num|value|null)!?", re.I)
_OVERFLOW = re.compile(r"[+-]?(?:inf(?:inity)?|over(?:flow|load|range)?|ovf|ovld|oflo)", re.I)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}(?![\deE]).*")


def is_number(text: str) -> bool:
    """Say whether a cell starts as a number does, perhaps after a status letter."""
    return _NUMERIC.match(text) is not None


def is_missing(text: str) -> bool:
    return _MISSING.fullmatch(text) is not None


def is_marker(text: str) -> bool:
    """Say whether a cell is empty, or holds a word that stands in for a reading."""
    return is_missing(text) or _OVERFLOW.fullmatch(text) is not None


def flag_named(letter: str) -> str:
    """Describe a status letter; '' if it marks nothing bad."""
    return f"flagged {letter} ({_STATUS[letter]})" if letter in _STATUS else ""


def overflowed(values: Array) -> list[int]:
    return np.flatnonzero(np.abs(values) >= _OVERFLOW_CODE).tolist()


def read_cells(
    texts: Sequence[str], kind: Kind, unit: str, where: Callable[[int], str]
) -> tuple[Array, dict[int, str]]:
    """Return the values in SI units, NaN where there is none, and why some rows are bad."""
    values, faults = None, {}
    if _PLAIN.fullmatch("".join(texts)):
        with suppress(ValueError):
            values = np.array(texts, dtype=float)
            faults = dict.fromkeys(overflowed(values), OVERFLOWED)
            values[list(faults)] = np.nan
            values = to_si(values, kind, unit)
    if values is None:
        known: dict[str, tuple[float, str]] = {}
        for row, text in enumerate(texts):
            if text not in known:
                known[text] = _read_cell(text, kind, unit, where(row))
        values = np.array([known[text][0] for text in texts])
        faults = {row: known[text][1] for row, text in enumerate(texts) if known[text][1]}
    return values, faults


def _read_cell(text: str, kind: Kind, unit: str, where: str) -> tuple[float, str]:
    if is_missing(text):
        return np.nan, ""
    if match := _FLAGGED.fullmatch(text):
        if fault := flag_named(match[1]):
            return np.nan, fault
        text = match[2]
    if _OVERFLOW.fullmatch(text):
        return np.nan, OVERFLOWED
    value = read_value(text, kind, unit, where)
    if abs(value) >= _OVERFLOW_CODE * 10.0 ** kind.powers.get(unit, 0):
        return np.nan, OVERFLOWED
    return value, ""


def settle_decimal_mark(columns: Sequence[list[str]], where: Callable[[int, int], str]) -> None:
    """Turn decimal commas into points, unless a mark may just as well group thousands."""
    texts = [text for column in columns for text in column]
    if "," not in "".join(texts):
        return
    sure = {m for m in ",." if any(m in text and not _GROUPED.fullmatch(text) for text in texts)}
    doubtful = {",", "."} - sure if len(sure) < 2 else {",", "."}
    for place, column in enumerate(columns):
        for row, text in enumerate(column):
            if any(mark in text for mark in doubtful) and _GROUPED.fullmatch(text):
                raise InputError(
                    f"{where(place, row)}: the mark in {text[:40]!r} may be decimal or group "
                    "thousands; write every number with a decimal point only"
                )
            if "." not in text and text.count(",") == 1:
                column[row] = text.replace(",", ".")
