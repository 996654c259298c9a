"""The quantities in measurement files: their names, units and plausible ranges.

Cells are read as numbers here too, with the marks that instruments put on bad readings.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import ZERO_CELSIUS, parse_number
from pinchoff.models.points import Array

# Instruments write 7e22, 9.91e37 or 2e101 in place of a reading that is out of range.
OVERFLOW_CODE = 1e20
OVERFLOWED = "overflowed"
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


class Dimension(NamedTuple):
    """A physical dimension: the range of real devices, and the power of ten of each unit."""

    unit: str
    low: float
    high: float
    example: str
    powers: Mapping[str, int]


def _prefixed(*units: str, exponent: int = 1) -> dict[str, int]:
    prefixes = {"": 0, "m": -3, "u": -6, "n": -9, "p": -12, "f": -15, "a": -18}
    return {prefix + unit: power * exponent for prefix, power in prefixes.items() for unit in units}


_METRES = _prefixed("m") | {"cm": -2, "u": -6, "n": -9, "micron": -6, "microns": -6}
_AMPERES = _prefixed("a", "amp", "amps")
_PER_WIDTH = {
    f"{current}/{width}": power - _METRES[width]
    for current, power in _prefixed("a").items()
    for width in ("um", "mm", "cm", "m")
}
VOLTAGE = Dimension("V", -200, 200, "mV", _prefixed("v", "volt", "volts"))
CURRENT = Dimension("A", -10, 10, "mA", _AMPERES | _PER_WIDTH)
CAPACITANCE = Dimension("F", -1e-5, 1e-5, "fF", _prefixed("f"))
WIDTH = Dimension("m", 1e-9, 0.09, "um", _METRES)
LENGTH = Dimension("m", 1e-9, 0.005, "um", _METRES)
PERIMETER = Dimension("m", 0, 0.5, "um", _METRES)
DISTANCE = Dimension("m", 0, 0.005, "um", _METRES)
AREA = Dimension("m2", 0, 1e-4, "um2", _prefixed("m2", exponent=2))
NOISE = Dimension("A2/Hz", 0, 1, "A2/Hz", {"a2/hz": 0})
COUNT = Dimension("", 1, 1e7, "1", {"1": 0})
TEMPERATURE = Dimension("C", -273, 700, "K", dict.fromkeys(["c", "celsius", "k", "kelvin"], 0))

# Quantity: its kind, and its other names with case and punctuation removed.
_QUANTITIES = {
    "vg": (VOLTAGE, "vgate gatev gatevoltage gatebias ug"),
    "vd": (VOLTAGE, "vdrain drainv drainvoltage drainbias ud"),
    "vs": (VOLTAGE, "vsource sourcev sourcevoltage sourcebias"),
    "vb": (
        VOLTAGE,
        "vbulk vbody vsub vsubs vsubstrate vbb vwell vnw vpw ub bulkv bodyv subv subsv substratev "
        "wellv bulkvoltage bodyvoltage substratevoltage bulkbias bodybias substratebias",
    ),
    "vgs": (VOLTAGE, "ugs gatesourcevoltage"),
    "vds": (VOLTAGE, "uds drainsourcevoltage"),
    "vbs": (VOLTAGE, "ubs"),
    "vsg": (VOLTAGE, ""),
    "vsd": (VOLTAGE, ""),
    "vsb": (VOLTAGE, ""),
    "id": (CURRENT, "ids idrain draini draincurrent drainsourcecurrent"),
    "absid": (CURRENT, "absids idabs idsabs absdraini absidrain"),
    "isd": (CURRENT, ""),
    "ig": (CURRENT, "igs igate gatei gatecurrent"),
    "ib": (CURRENT, "ibulk ibody bulki bodyi subi substratei bulkcurrent bodycurrent"),
    "isub": (CURRENT, "isubs substratecurrent"),
    "cgg": (CAPACITANCE, "cgsdb"),
    "cgc": (CAPACITANCE, "cgsd"),
    "sid_thermal": (NOISE, "sidthermal"),
    "sid_flicker": (NOISE, "sidflicker"),
    "flicker_exponent": (Dimension("", 0, 4, "1", {"1": 0}), "flickerexponent ef"),
    "sid": (NOISE, "psd noisepsd"),
    "freq": (Dimension("Hz", 0, 1e12, "kHz", {"hz": 0, "khz": 3, "mhz": 6}), "f frequency"),
    "w": (WIDTH, "width gatewidth channelwidth wg"),
    "l": (LENGTH, "length gatelength channellength lg"),
    "temp": (TEMPERATURE, "t temperature"),
    "dtemp": (Dimension("K", -500, 500, "K", {"k": 0, "c": 0}), ""),
    "m": (COUNT, "mult multiplier multiplicity"),
    "nf": (COUNT, "fingers nfing nfinger nfingers numberoffingers"),
    "ad": (AREA, ""),
    "as": (AREA, ""),
    "pd": (PERIMETER, ""),
    "ps": (PERIMETER, ""),
    "sa": (DISTANCE, ""),
    "sb": (DISTANCE, ""),
    "sd": (DISTANCE, ""),
}
KINDS = {name: kind for name, (kind, _) in _QUANTITIES.items()}
_NAMES = {
    alias: name for name, (_, aliases) in _QUANTITIES.items() for alias in [name, *aliases.split()]
}
# What an instrument reads, as against what is set. The first that a table has makes its curves.
DRAIN_CURRENTS = ("id", "isd", "absid")
LEADING = (*DRAIN_CURRENTS, "cgg", "cgc")
TIME_UNITS = ("s", "ms", "us", "sec", "min")
NOISES = ("sid_thermal", "sid_flicker", "flicker_exponent")
MEASURED = (*LEADING, "ig", "ib", "isub", *NOISES, "sid", "freq")
LAYOUT = ("ad", "as", "pd", "ps", "sa", "sb", "sd")
# The columns that name a device, as do the fields of a path's pattern.
_PLACES = ("wafer", "die", "chip", "site")
LABELS = ("device", "name", "devicename", "deviceid", "dut", *_PLACES, "sample")
_UNIT_SPELLINGS = str.maketrans(
    {"\N{MICRO SIGN}": "u", "\N{GREEK SMALL LETTER MU}": "u", "\N{SUPERSCRIPT TWO}": "2"}
    | {"\N{DEGREE CELSIUS}": "c"}
    | dict.fromkeys(" ^()[]\N{DEGREE SIGN}\N{MASCULINE ORDINAL INDICATOR}", "")
)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]\d+$)")
_VALUE = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))([eE][+-]?\d+)?\s*(\D.*)?", re.ASCII)


@lru_cache(maxsize=1024)
def quantity_named(text: str) -> str:
    """Return the quantity that `V_GS`, `DrainI` or `Gate voltage` names, or ''."""
    return _NAMES.get(re.sub(r"[\s_.|()-]", "", text.lower()), "")


def setting_named(text: str) -> str:
    """As `quantity_named`, for what is set and not measured: a bias, a size or a temperature."""
    return "" if (name := quantity_named(text)) in MEASURED else name


def setting_of(name: str) -> str:
    """Return what a quantity sets: `vds` and `vsd` both set `vd`."""
    return name.replace("s", "") if len(name) == 3 and name[0] == "v" else name


def plain_unit(text: str) -> str:
    """Spell a unit as `Dimension.powers` does; a dash stands for none."""
    return re.sub(r"^(?:deg(?:rees?)?|-$)", "", text.lower().translate(_UNIT_SPELLINGS))


def to_si(values: Array, kind: Dimension, unit: str) -> Array:
    """Convert from a plain unit of this kind."""
    if kind is TEMPERATURE and unit.startswith("k"):
        return np.round(np.clip(values, -1e9, 1e9) - ZERO_CELSIUS, 9)
    return values / 10.0 ** -kind.powers.get(unit, 0)


def read_value(text: str, kind: Dimension, unit: str, where: str) -> float:
    """Read one value in SI units. It may bring its own unit, or a SPICE suffix if `unit` is ''."""
    match = _VALUE.fullmatch(_FORTRAN_EXPONENT.sub("e", text.strip()))
    if match is None:
        problem = f"{text[:40]!r} is not a number" if text.strip() else "the value is missing"
        raise InputError(f"{where}: {problem}")
    digits, own = match[1] + (match[2] or ""), plain_unit(match[3] or "")
    if kind is CURRENT and own and "/" in own + unit and own != unit:
        raise InputError(f"{where}: {text[:40]!r} has another unit than its column")
    # As in SPICE, 8m and 2f are a thousandth and a femto; 1e-6m and 2e-15F name the unit.
    is_suffix = own in ("m", "f") and not match[2]
    if not match[3] or (own in kind.powers and not is_suffix):
        return float(to_si(np.array(parse_number(digits, where)), kind, own or unit))
    if kind is TEMPERATURE or not own.isalpha():
        raise InputError(f"{where}: {text[:40]!r} is not a number")
    value = parse_number(digits + own, where)
    if kind.powers.get(unit) and kind.powers[unit] != round(np.log10(parse_number("1" + own))):
        raise InputError(f"{where}: {text[:40]!r} has a suffix, but its column is in {unit}")
    return value


def check_range(values: Array, kind: Dimension, where: Callable[[int], str]) -> None:
    """Refuse values that no device has: most often a unit is missing. NaN is no value."""
    wrong = (values < kind.low) | (values > kind.high)
    if wrong.any():
        index = int(wrong.argmax())
        limits = f"{kind.low:g} to {kind.high:g} {kind.unit}".rstrip()
        advice = f"; if it is in another unit, such as {kind.example}, say so" if kind.unit else ""
        raise InputError(f"{where(index)}: {values[index]:g} is outside {limits}{advice}")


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


def read_cells(
    texts: Sequence[str], kind: Dimension, unit: str, where: Callable[[int], str]
) -> tuple[Array, dict[int, str]]:
    """Return the values in SI units, NaN where there is none, and why some rows are bad."""
    if _PLAIN.fullmatch("".join(texts)):
        with suppress(ValueError):
            values = np.array(texts, dtype=float)
            bad = np.flatnonzero(np.abs(values) >= OVERFLOW_CODE).tolist()
            values[bad] = np.nan
            return to_si(values, kind, unit), dict.fromkeys(bad, OVERFLOWED)
    known: dict[str, tuple[float, str]] = {}
    for row, text in enumerate(texts):
        if text not in known:
            known[text] = _read_cell(text, kind, unit, where(row))
    faults = {row: known[text][1] for row, text in enumerate(texts) if known[text][1]}
    return np.array([known[text][0] for text in texts]), faults


def _read_cell(text: str, kind: Dimension, unit: str, where: str) -> tuple[float, str]:
    if is_missing(text):
        return np.nan, ""
    if match := _FLAGGED.fullmatch(text):
        if fault := flag_named(match[1]):
            return np.nan, fault
        text = match[2]
    if _OVERFLOW.fullmatch(text):
        return np.nan, OVERFLOWED
    value = read_value(text, kind, unit, where)
    if abs(value) >= OVERFLOW_CODE * 10.0 ** kind.powers.get(unit, 0):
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
