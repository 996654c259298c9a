"""A derived card's threshold, swing, roll-off and DIBL against length."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pinchoff import reference
from pinchoff.base.errors import InputError, warn
from pinchoff.base.numbers import ZERO_CELSIUS, engineering
from pinchoff.models.card import Card
from pinchoff.models.points import Array
from pinchoff.process_card.technology import LONGEST, NOMINAL_KELVIN, Technology, check_length

MAX_LENGTHS = 1000
_MULTIPLES = (1, 1.25, 1.5, 2, 3, 5, 10, 30)


@dataclass(frozen=True)
class Row:
    """One length, in SI units and as magnitudes. Past punch-through the figures are NaN."""

    l: float
    vth: float
    roll_off: float
    dibl: float
    swing: float
    warning: str


def survey(card: Card, technology: Technology, lengths: Sequence[float] | None = None) -> list[Row]:
    """Tabulate the given lengths, or some from the shortest valid one up; warn of short ones."""
    if lengths is None:
        shortest = card.info.valid["l"][0]
        lengths = [_round_up(shortest * multiple) for multiple in _MULTIPLES]
    if len(lengths) > MAX_LENGTHS:
        raise InputError(f"l has {len(lengths):,} values; the limit is {MAX_LENGTHS:,}")
    checked = [check_length("l", l, 1e-8, LONGEST) for l in lengths]
    columns = figures(card, technology, np.array(checked))
    limits = _limits(card, technology)
    for label, (length, consequence) in limits.items():
        if short := [l for l in checked if l < length]:
            which = engineering(max(short), "m") + (" and shorter" if len(short) > 1 else "")
            message = f"l = {which}: {label} ({engineering(length, 'm')}); {consequence}"
            warn(message)
    return [
        Row(
            l=l,
            **{name: float(values[index]) for name, values in columns.items()},
            warning=next((label for label, (length, _) in limits.items() if l < length), ""),
        )
        for index, l in enumerate(checked)
    ]


def figures(card: Card, technology: Technology, l: Array) -> dict[str, Array]:
    """The card's own figures at 27 C, from the NumPy model: the swing is that at threshold."""

    def at(l: Array | float, vg: Array | float = 0.0, vd: float = 0.0) -> dict[str, Array]:
        sign, temp = card.polarity, NOMINAL_KELVIN - ZERO_CELSIUS
        return reference.evaluate(
            card.parameters, w=1e-6, l=l, temp=temp, vg=sign * vg, vd=sign * vd, vs=0.0, vb=0.0
        )

    vth = at(l)["vth"]
    # The shift is linear in Vds, so take its slope away from the rounding at Vds = 0.
    low, high = (at(l, vd=volts)["vth"] for volts in (2.0, 3.0))
    residue = at(LONGEST, vd=2.0)["vth"] - at(LONGEST, vd=3.0)["vth"]
    found = {
        "vth": vth,
        "roll_off": vth - at(LONGEST)["vth"],
        "dibl": np.maximum(low - high - residue, 0.0),
        "swing": at(l, vg=vth)["nslope"] * technology.process.thermal_voltage * math.log(10),
    }
    punched = l < technology.punch_through_length
    return {name: np.where(punched, np.nan, values) for name, values in found.items()}


def _limits(card: Card, technology: Technology) -> dict[str, tuple[float, str]]:
    """Each limit's label, length and consequence, the gravest first."""
    return {
        "punch-through": (
            technology.punch_through_length,
            f"at {card.supply:g} V the depletion regions meet, which the card does not model",
        ),
        "below the card's lmin": (card.value("lmin"), "its DIBL stops growing there"),
        "below Brews' minimum": (technology.brews_length, "expect poor turn-off"),
    }


def _round_up(length: float) -> float:
    """Round up to two digits, with a margin for the valid range having been rounded to three."""
    step = 10.0 ** (math.floor(math.log10(length)) - 1)
    return float(f"{math.ceil(length / step + 0.05) * step:.2g}")
