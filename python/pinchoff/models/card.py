"""A model card: a name, the parameters that were given, and where they came from."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from pinchoff.base.errors import InputError, unknown_name, warn
from pinchoff.base.numbers import engineering, finite_number
from pinchoff.models.parameters import EFFECTS, check_parameter, parameter_table

RANGE_UNITS = {"w": "m", "l": "m", "temp": "C", "vgs": "V", "vds": "V", "vsb": "V"}
_NAME = re.compile(r"[a-z0-9_][a-z0-9_.-]{0,99}")
OXIDE_FIELD = 4.5e8  # V/m; about what logic processes put across the gate oxide
USUAL_SUPPLIES = (0.8, 1.0, 1.2, 1.5, 1.8, 2.5, 3.3, 5.0)
# Words of other SPICE models, for which the nearest spelling would be false advice.
_SPICE_WORDS = {
    "level version": "the type on the .model line already chooses the equations, so remove it",
    "tnom tref tr": "a card's values are those at 27 C; refit one that was made for another",
    "vto vth0 vtho": "did you mean 'vt0'? It is a magnitude, for a PMOS too",
    "u0 uo kp": "the gain comes from tox and the mobility mu0, in m^2/Vs",
    "toxe toxp toxm cox": "the oxide is given by its thickness, tox",
    "nsub ndep nch k1": "the body effect is gamma; `pinchoff card` finds it from a doping",
    "rs rd rsh rdsw": "the series resistance is rsd, with no inner nodes",
    "cgso cgdo": "the overlap capacitance is cov, the same at both ends",
    "af": "flicker noise goes as the square of gm, with kf and ef",
    "m": "the multiplier belongs on the instance, and ngspice ignores it on a card",
}


@dataclass(frozen=True)
class CardInfo:
    """A card's provenance. Every part is optional.

    `valid` maps any of w, l, temp, vgs, vds and vsb to (low, high); voltages are magnitudes.
    `errors` holds the fit's errors, as any values or tables that TOML can store.
    """

    data: str = ""
    credit: str = ""
    notes: str = ""
    supply: float | None = None
    valid: Mapping[str, tuple[float, float]] = field(default_factory=dict, hash=False)
    errors: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if not all(isinstance(text, str) for text in (self.data, self.credit, self.notes)):
            raise InputError("data, credit and notes must be text")
        if not isinstance(self.valid, Mapping) or not isinstance(self.errors, Mapping):
            raise InputError("valid and errors must be tables")
        if self.supply is not None:
            object.__setattr__(self, "supply", check_supply(self.supply))
        object.__setattr__(self, "valid", {k: _range(k, v) for k, v in self.valid.items()})
        object.__setattr__(self, "errors", dict(self.errors))


@dataclass(frozen=True)
class Card:
    """One transistor type. `parameters` holds only what was given; all of it is checked.

    `plugin` is an edited copy of the model to run it on, compiled or as Verilog-A. The card may
    then hold parameters that only that copy has.
    """

    name: str
    parameters: Mapping[str, float] = field(default_factory=dict, hash=False)
    info: CardInfo = field(default_factory=CardInfo)
    plugin: Path | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not _NAME.fullmatch(self.name.lower()):
            raise InputError(
                f"{self.name[:60]!r} cannot name a model: use letters, digits and underscores"
            )
        checked = {
            name.lower(): check_card_parameter(name.lower(), value, self.plugin)
            for name, value in self.parameters.items()
        }
        object.__setattr__(self, "name", self.name.lower())
        object.__setattr__(self, "parameters", MappingProxyType(checked))

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Card, plugin=self.plugin), (self.name, dict(self.parameters), self.info)

    def __repr__(self) -> str:
        kind = "NMOS" if self.polarity > 0 else "PMOS"
        return f"<Card {self.name}: {kind}, {self.supply:g} V, {len(self.parameters)} parameters>"

    def value(self, name: str) -> float:
        """Return a parameter's value: the one given, or else the model's default."""
        if name not in parameter_table():
            raise unknown_name("parameter", name, parameter_table())
        return self.parameters.get(name, parameter_table()[name].default)

    @property
    def polarity(self) -> int:
        """1 for NMOS, -1 for PMOS."""
        return int(self.value("type"))

    @property
    def supply(self) -> float:
        """The supply's magnitude: as recorded, or else the usual one for the oxide thickness."""
        if self.info.supply is not None:
            return self.info.supply
        return min(USUAL_SUPPLIES, key=lambda v: abs(v - OXIDE_FIELD * self.value("tox")))

    def with_parameters(self, **changes: float) -> "Card":
        """Return a copy with some parameters changed."""
        return replace(self, parameters={**self.parameters, **changes})

    def without(self, *effects: str) -> "Card":
        """Return a copy with effects switched off, each named as its file in va/effects is."""
        table, off = parameter_table().values(), dict[str, float]()
        files = {Path(p.file).stem: p.file for p in table if p.file.startswith("effects/")}
        for effect in effects:
            if effect not in files:
                raise InputError(f"{unknown_name('effect', effect, files)} ({', '.join(files)})")
            for group in {p.group for p in table if p.file == files[effect]}:
                off |= EFFECTS.get(group, {})
        return self.with_parameters(**off)


def check_card_parameter(name: str, value: float, plugin: Path | None = None) -> float:
    """As `check_parameter`, but explain a usual SPICE word, and let a plugin have more."""
    if name not in parameter_table():
        for words, reason in _SPICE_WORDS.items():
            if name in words.split():
                raise InputError(f"unknown parameter {name!r}; {reason}")
        if plugin and re.fullmatch(r"[a-z]\w*", name, re.ASCII):
            return finite_number(value, name)
    return check_parameter(name, value)


def new_name(name: str) -> str:
    """Return the name for a card that we make. ngspice reads a leading digit as a number."""
    checked = Card(name).name
    if checked[0].isdigit():
        raise InputError(f"{name!r} cannot name a model: start it with a letter")
    return checked


def check_supply(supply: float | str) -> float:
    """Return a supply voltage as a float, if it is a usable magnitude."""
    volts = finite_number(supply, "supply")
    if not 0 < volts <= 100:
        raise InputError(f"supply = {volts:g} must be a magnitude above 0 and up to 100 V")
    return volts


class _Described(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def info(self) -> CardInfo: ...


def warn_outside_range(card: _Described, **request: ArrayLike) -> None:
    """Warn, in one line, if any of w, l, temp, vgs, vds or vsb leaves the valid range."""
    complaints = []
    for name, values in request.items():
        unit = RANGE_UNITS[name]
        asked = np.abs(values) if unit == "V" else np.asarray(values, dtype=float)
        if name not in card.info.valid or asked.size == 0:
            continue
        low, high = card.info.valid[name]
        slack = 1e-9 * max(abs(low), abs(high))
        if asked.min() < low - slack or asked.max() > high + slack:
            worst = float(asked.max() if asked.max() > high + slack else asked.min())
            label = f"|{name}|" if unit == "V" else name
            low_text, high_text, worst_text = (engineering(x, unit, 4) for x in (low, high, worst))
            cure = " a finger; raise nf" if name == "w" and worst > high else ""
            complaints.append(f"{label} = {worst_text} (valid {low_text} to {high_text}{cure})")
    if complaints:
        message = f"{card.name} is extrapolated at {', '.join(complaints)}"
        warn(message)


def _range(name: str, ends: object) -> tuple[float, float]:
    if name not in RANGE_UNITS:
        raise unknown_name("valid range", name, RANGE_UNITS)
    if isinstance(ends, tuple | list) and len(ends) == 2:
        low, high = (finite_number(end, f"valid {name}") for end in ends)
        if low <= high:
            return low, high
    raise InputError(f"the valid range of {name} must be [low, high]")


def parse_polarity(polarity: int | str) -> int:
    """Return 1 for NMOS or -1 for PMOS, given either, or "n" or "p"."""
    signs = {"n": 1, "nmos": 1, "1": 1, "+1": 1, "p": -1, "pmos": -1, "-1": -1}
    if polarity in (1, -1):
        return int(polarity)
    if isinstance(polarity, str) and polarity.lower() in signs:
        return signs[polarity.lower()]
    raise InputError(f"polarity must be n or p (1 or -1), not {polarity!r:.40}")
