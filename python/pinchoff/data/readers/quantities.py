"""The names, units and plausible ranges of the quantities in measurement files."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from pinchoff.base.constants import ZERO_CELSIUS
from pinchoff.base.errors import InputError
from pinchoff.base.numbers import parse_number
from pinchoff.models.points import Array

ROOM_CELSIUS = 27.0
# Above this, a temperature with no unit is as likely to be in kelvin: 233 K is -40 C.
_HOTTEST_BARE_CELSIUS = 225.0


class NotUsable(InputError):
    """A file is not damaged, but holds nothing that describes a transistor to us."""


@dataclass(frozen=True)
class Kind:
    """A physical dimension: the power of ten of each unit, and the range of real devices."""

    unit: str
    low: float
    high: float
    example: str
    powers: Mapping[str, int] = field(default_factory=dict)


def _prefixed(*units: str, exponent: int = 1) -> dict[str, int]:
    prefixes = {"": 0, "m": -3, "u": -6, "n": -9, "p": -12, "f": -15, "a": -18}
    return {prefix + unit: power * exponent for prefix, power in prefixes.items() for unit in units}


_METRES = _prefixed("m") | {"cm": -2, "u": -6, "micron": -6, "microns": -6}
VOLTAGE = Kind("V", -200, 200, "mV", _prefixed("v", "volt", "volts"))
CURRENT = Kind("A", -10, 10, "mA", _prefixed("a", "amp", "amps"))
CAPACITANCE = Kind("F", -1e-5, 1e-5, "fF", _prefixed("f"))
WIDTH = Kind("m", 1e-9, 0.09, "um", _METRES)
LENGTH = Kind("m", 1e-9, 0.005, "um", _METRES)
PERIMETER = Kind("m", 0, 0.5, "um", _METRES)
DISTANCE = Kind("m", 0, 0.005, "um", _METRES)
AREA = Kind("m2", 0, 1e-4, "um2", _prefixed("m2", exponent=2))
NOISE = Kind("A2/Hz", 0, 1, "A2/Hz", {"a2/hz": 0})
COUNT = Kind("", 1, 1e7, "1", {"1": 0})
TEMPERATURE = Kind("C", -273, 700, "K", dict.fromkeys(["c", "celsius", "k", "kelvin"], 0))

# Quantity: its kind, and its other names with case and punctuation removed.
_QUANTITIES = {
    "vg": (VOLTAGE, "vgate gatev gatevoltage ug"),
    "vd": (VOLTAGE, "vdrain drainv drainvoltage ud"),
    "vs": (VOLTAGE, "vsource sourcev sourcevoltage"),
    "vb": (VOLTAGE, "vbulk vbody vsub bulkv bodyv subv substratev bulkvoltage bodyvoltage"),
    "vgs": (VOLTAGE, "ugs gatesourcevoltage"),
    "vds": (VOLTAGE, "uds drainsourcevoltage"),
    "vbs": (VOLTAGE, "ubs"),
    "vsg": (VOLTAGE, ""),
    "vsd": (VOLTAGE, ""),
    "vsb": (VOLTAGE, ""),
    "id": (CURRENT, "ids idrain draini draincurrent absid"),
    "isd": (CURRENT, ""),
    "ig": (CURRENT, "igate gatei gatecurrent"),
    "ib": (CURRENT, "ibulk ibody bulki bodyi subi substratei bulkcurrent bodycurrent"),
    "isub": (CURRENT, "substratecurrent"),
    "cgg": (CAPACITANCE, ""),
    "cgc": (CAPACITANCE, ""),
    "sid_thermal": (NOISE, "sidthermal"),
    "sid_flicker": (NOISE, "sidflicker"),
    "w": (WIDTH, "width gatewidth channelwidth wg"),
    "l": (LENGTH, "length gatelength channellength lg"),
    "temp": (TEMPERATURE, "t temperature"),
    "dtemp": (Kind("K", -500, 500, "K", {"k": 0, "c": 0}), ""),
    "m": (COUNT, "mult multiplier"),
    "nf": (COUNT, "fingers nfing"),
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
_UNIT_SPELLINGS = str.maketrans(
    {"\N{MICRO SIGN}": "u", "\N{GREEK SMALL LETTER MU}": "u", "\N{SUPERSCRIPT TWO}": "2"}
    | {"\N{DEGREE CELSIUS}": "c"}
    | dict.fromkeys(" ^()[]\N{DEGREE SIGN}\N{MASCULINE ORDINAL INDICATOR}", "")
)
_VALUE = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))([eE][+-]?\d+)?\s*(\D.*)?", re.ASCII)


def quantity_named(text: str) -> str | None:
    """Return the quantity that `V_GS`, `DrainI` or `Gate voltage` names, if any."""
    return _NAMES.get(re.sub(r"[\s_.|()-]", "", text.lower()))


def plain_unit(text: str) -> str:
    """Spell a unit as `Kind.powers` does; a dash stands for none."""
    return re.sub(r"^(?:deg(?:rees?)?|-$)", "", text.lower().translate(_UNIT_SPELLINGS))


def to_si(values: Array, kind: Kind, unit: str) -> Array:
    """Convert from a plain unit of this kind."""
    if kind is TEMPERATURE and unit.startswith("k"):
        return np.round(np.clip(values, -1e9, 1e9) - ZERO_CELSIUS, 9)
    return values / 10.0 ** -kind.powers.get(unit, 0)


def read_value(text: str, kind: Kind, unit: str, where: str) -> float:
    """Read one value in SI units. It may bring its own unit, or a SPICE suffix if `unit` is ''."""
    match = _VALUE.fullmatch(text.strip())
    if match is None:
        problem = f"{text[:40]!r} is not a number" if text.strip() else "the value is missing"
        raise InputError(f"{where}: {problem}")
    digits, own = match[1] + (match[2] or ""), plain_unit(match[3] or "")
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


def check_range(values: Array, kind: Kind, where: Callable[[int], str]) -> None:
    """Refuse values that no device has: most often a unit is missing."""
    wrong = ~((values >= kind.low) & (values <= kind.high))
    if wrong.any():
        index = int(wrong.argmax())
        limits = f"{kind.low:g} to {kind.high:g} {kind.unit}".rstrip()
        advice = f"; if it is in another unit, such as {kind.example}, say so" if kind.unit else ""
        raise InputError(f"{where(index)}: {values[index]:g} is outside {limits}{advice}")


def check_celsius(values: Array, where: Callable[[int], str]) -> None:
    """Refuse temperatures with no unit that may well be in kelvin."""
    if values.min() > 0 and values.max() > _HOTTEST_BARE_CELSIUS:
        index = int(values.argmax())
        raise InputError(f"{where(index)}: is {values[index]:g} in K or in C? State the unit")


def read_setting(text: str, name: str, where: str) -> float:
    """Read a size or temperature that a file states once, above its data."""
    kind = KINDS[name]
    values = np.array([read_value(text, kind, "", where)])
    if kind is TEMPERATURE and not text.strip()[-1].isalpha():
        check_celsius(values, lambda _: where)
    check_range(values, kind, lambda _: where)
    return float(values[0])


def terminal_columns(columns: Mapping[str, Array]) -> tuple[dict[str, Array], list[str]]:
    """Turn Vgs, Vsb, Isd and the like into terminal quantities; also say what was assumed."""
    found = dict(columns)
    zeros = np.zeros(len(next(iter(columns.values()))))
    source = found.setdefault("vs", zeros)
    for node in "gdb":
        if f"v{node}s" in found:
            found.setdefault(f"v{node}", source + found[f"v{node}s"])
        if f"vs{node}" in found:
            found.setdefault(f"v{node}", source - found[f"vs{node}"])
    if "isd" in found:
        found.setdefault("id", -found["isd"])
    if "isub" in found:
        found.setdefault("ib", found["isub"])
    if "id" not in found:
        found.setdefault("vd", source)
    notes = [] if "vb" in found else ["no bulk voltage is stated; the source's is assumed"]
    found.setdefault("vb", source)
    return found, notes
