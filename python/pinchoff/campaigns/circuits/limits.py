"""Reading the `[limits]` of a circuit campaign."""

import math
import re

from pinchoff.base.errors import InputError, unknown_name
from pinchoff.base.schema import Section, as_list, check_unique
from pinchoff.campaigns.circuits.bench import Limit
from pinchoff.models.control import Script

_KEYS = ("min", "typ", "max", "sigma", "yield", "fail", "unit", "description")
_MEGA = re.compile(r"\dM(?![eE][gG]|[iI][lL])")


def read_limits(table: Section, samples: int) -> dict[str, Limit]:
    """Return the limits by the names that ngspice prints."""
    names = list(map(_as_printed, table))
    check_unique(names, "limits holds {} twice")
    return {n: _limit(table.table(key), samples) for n, key in zip(names, table, strict=True)}


def is_given_by(name: str, script: Script) -> bool:
    """Say whether a netlist may give a measurement of this name."""
    name = _as_printed(name)
    inner = re.sub(r"^(?:real|imag)\((.*)\)$", r"\1", name)
    words = script.printed
    if any(word in ("all", "allv", "alli") or "$" in word for word in words):
        return True
    if any("$" in one and one.lower().startswith("meas") for one in script.commands):
        return True
    joined = {"".join(words[a : a + n]) for a in range(len(words)) for n in range(1, 16)}
    return not {name, inner}.isdisjoint({*script.measured, *script.echoed, *joined})


def unknown_measurement(name: str, scripts: list[Script]) -> InputError:
    """Build the error for a limit that nothing could meet."""
    known = [one for s in scripts for one in (*s.measured, *s.echoed, *s.printed)]
    unknown = unknown_name("measurement", name, known)
    return InputError(f"limits: {unknown} (the netlist must meas or print it)")


def refuse_mega(table: Section) -> None:
    """Refuse "10M" and "10MHz", which SPICE reads as thousandths."""
    for key, value in table.items():
        if any(isinstance(item, str) and _MEGA.search(item) for item in as_list(value)):
            raise InputError(f"{table.where(key)}: M is a thousandth in SPICE; write meg, or m")


def _as_printed(name: str) -> str:
    return name.lower().replace(" ", "")


def _limit(table: Section, samples: int) -> Limit:
    table.allow(_KEYS)
    refuse_mega(Section({k: table[k] for k in ("min", "typ", "max") if k in table}, table.name))
    low, high, target = (
        table.number(key) if key in table else default
        for key, default in (("min", -math.inf), ("max", math.inf), ("typ", math.nan))
    )
    limit = Limit(
        low,
        high,
        target,
        sigma=table.number("sigma", 0, least=0),
        share=table.number("yield", 1, least=0),
        binding=table.take("fail", bool, True),
        unit=table.take("unit", str, ""),
        description=table.take("description", str, ""),
    )
    if low > high:
        raise InputError(f"{table.name}: min = {low:g} is above max = {high:g}")
    if limit.share > 1:
        raise InputError(f"{table.where('yield')} is a share of the samples, as 0.99")
    if statistical := [key for key in ("sigma", "yield") if key in table]:
        if len(statistical) > 1:
            raise InputError(f"{table.name}: give either sigma or yield")
        if samples < 2 or not limit.is_bounded:
            raise InputError(f"{table.where(statistical[0])} needs [monte_carlo], and min or max")
    return limit
