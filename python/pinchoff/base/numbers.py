"""Numbers as SPICE writes them, and the physical constants that the harness uses."""

import math
import re
from decimal import Decimal, DecimalException

from pinchoff.base.errors import InputError

# The reference and the theory state their own constants, to stay independent.
BOLTZMANN = 1.380649e-23  # J/K
CHARGE = 1.602176634e-19  # C
ZERO_CELSIUS = 273.15  # K


_SCALES = {
    "t": "1e12",
    "g": "1e9",
    "meg": "1e6",
    "k": "1e3",
    "mil": "25.4e-6",
    "m": "1e-3",
    "u": "1e-6",
    "\N{MICRO SIGN}": "1e-6",
    "\N{GREEK SMALL LETTER MU}": "1e-6",
    "n": "1e-9",
    "p": "1e-12",
    "f": "1e-15",
    "a": "1e-18",
}
_NUMBER = re.compile(
    r"(?P<digits>[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?)"
    rf"(?P<scale>{'|'.join(_SCALES)})?(?:v|a|m|s|f|c|hz|ohm)?",
    re.ASCII,
)
_PREFIXES = {-18: "a", -15: "f", -12: "p", -9: "n", -6: "u", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}


def parse_number(text: str, what: str = "value") -> float:
    """Read a finite number with an optional SPICE suffix and unit: `0.13u`, `1.2V`, `10meg`.

    As in SPICE, case is ignored, so `1M` is a thousandth. `what` names the number in errors.
    """
    match = _NUMBER.fullmatch(text.strip().lower())
    if match is None:
        raise InputError(f"{what}: {text[:40]!r} is not a number")
    try:
        # Decimal arithmetic makes 0.13u the same float as 130n and 1.3e-7.
        value = float(Decimal(match["digits"]) * Decimal(_SCALES.get(match["scale"], "1")))
    except DecimalException:
        value = math.inf
    if not math.isfinite(value):
        raise InputError(f"{what}: {text[:40]!r} is too large")
    return value


def is_number(text: str) -> bool:
    """Say whether text has the form that `parse_number` reads."""
    return bool(_NUMBER.fullmatch(text.strip().lower()))


def engineering(value: float, unit: str = "", digits: int = 3) -> str:
    """Format a number for people, with an SI prefix: `130 nm`, `2.5 GHz`."""
    rounded = significant(value, digits)
    power = 3 * math.floor(math.log10(abs(rounded)) / 3) if math.isfinite(value) and value else 0
    if power not in _PREFIXES:
        power = 0
    return f"{rounded / 10.0**power:.{max(digits, 3)}g} {_PREFIXES[power]}{unit}".rstrip()


def finite_number(value: float | str, name: str) -> float:
    """Return a number, or text with a SPICE suffix, as a plain and finite float."""
    if isinstance(value, str):
        return parse_number(value, name)
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} = {value!r:.40} is not a number") from None
    if not math.isfinite(number):
        raise InputError(f"{name} = {number} is not a finite number")
    return number


def significant(value: float, digits: int) -> float:
    """Round to a number of significant digits."""
    return float(f"{value:.{digits}g}")
