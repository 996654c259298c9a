"""From a technology to the model's parameters."""

import math

from pinchoff import theory
from pinchoff.base.errors import InputError, warn
from pinchoff.base.numbers import ZERO_CELSIUS, engineering, significant
from pinchoff.models.card import Card, CardInfo, new_name
from pinchoff.models.parameters import parameter_table
from pinchoff.process_card.technology import (
    BAND_GAP,
    LONGEST,
    NOMINAL_KELVIN,
    PER_CM3,
    Technology,
    describe_technology,
    junction_currents,
    mobility_parameters,
    saturation_parameters,
)
from pinchoff.reference.scaling import ADDITIVE
from pinchoff.theory.process import OXIDE_PERMITTIVITY, SILICON_PERMITTIVITY

CAVEAT = "An estimate for uniform doping, not a fit: good for trends, not for sign-off."
TRUST = {
    "roll_off": "1.5 to 25 times too large against a 2-D solution; a halo can reverse its sign",
    "dibl": "out by a factor of up to 2.5 against published data, and 4 against a 2-D solution",
    "swing": "a best case: no interface traps, and no worsening in short channels",
    "current": "from textbook mobility and velocity; no measurement backs it",
    "left_out": "series resistance, narrow width, substrate current, flicker noise, punch-through",
}
# Effects that the process numbers do not determine.
EMPIRICAL_OFF = {
    **dict.fromkeys(("kretro", "dits", "kpocket", "rsd", "impact"), 0.0),
    **dict.fromkeys(("dibltailbody", "dlc", "dwc", "dvfb", "cov", "khot", "kf"), 0.0),
    **dict.fromkeys(("nweak", "nstrong", "kdep"), 1.0),
}
# Fjeldly and Shur's sigma grows with the drain bias, and real DIBL does not: take it at one bias.
DIBL_BIAS = 1.0  # V
# The card's DIBL stops growing here, before the formula's pole at punch-through.
_LARGEST_DIBL = 0.2
_CELSIUS = (-40.0, 125.0)
_KELVIN = tuple(celsius + ZERO_CELSIUS for celsius in _CELSIUS)
_BREAKDOWN_FIELD = 1e9  # V/m


def derive_card(
    *,
    tox: float | str,
    doping: float | str,
    xj: float | str,
    name: str | None = None,
    polarity: int | str = 1,
    vt0: float | str | None = None,
    vfb: float | str | None = None,
    supply: float | str | None = None,
) -> Card:
    """Estimate a card from an oxide thickness (m), a doping (cm^-3) and a junction depth (m).

    A number may be text such as "8n". `polarity` is 1 or "n" for NMOS and -1 or "p" for PMOS.
    `name` is "nch" or "pch" by default. The gate is polysilicon of the source's type, unless you
    give the threshold's magnitude `vt0` or the flat-band voltage `vfb`, with its true sign.
    `supply` is by default the usual one for the oxide. The card's `info` holds its valid lengths,
    and how far it can be trusted.
    """
    technology = describe_technology(
        tox=tox, doping=doping, xj=xj, polarity=polarity, vt0=vt0, vfb=vfb, supply=supply
    )
    return card_for(technology, name)


def card_for(technology: Technology, name: str | None = None) -> Card:
    """Return a technology's card, and warn if it makes a poor transistor."""
    barrier = _barrier_lowering(technology)
    shortest = max(barrier["lmin"], technology.punch_through_length, technology.brews_length)
    values = {
        **_electrostatics(technology),
        **barrier,
        "dibltail": _conductance_floor(technology),
        **mobility_parameters(technology),
        **saturation_parameters(technology, barrier["lmin"]),
        **_junctions(technology, shortest),
        **EMPIRICAL_OFF,
    }
    values |= dict.fromkeys(_left_at_zero(values), 0.0)
    try:
        card = Card("derived", {key: significant(value, 5) for key, value in values.items()})
    except InputError as error:
        raise InputError(f"these process numbers are beyond the model: {error}") from None
    name = ("nch" if technology.polarity > 0 else "pch") if name is None else new_name(name)
    card = Card(name, card.parameters, _provenance(technology, significant(shortest, 3)))
    _warn_of_poor_design(card)
    return card


def _left_at_zero(values: dict[str, float]) -> list[str]:
    """The scale terms that act by default, which these process numbers give no ground for."""
    active = ADDITIVE | {quantity for quantity, value in values.items() if value}
    unset = [p for p in parameter_table().values() if p.name not in values and not p.is_instance]
    return [p.name for p in unset if p.default and p.name.partition("_")[0] in active]


def _electrostatics(technology: Technology) -> dict[str, float]:
    process = technology.process
    tox, xj = float(process.tox), float(process.xj)
    cold, hot = (theory.threshold_voltage(technology.process_at(kelvin)) for kelvin in _KELVIN)
    # The overlap reaches 0.7 xj under the gate; the fringe is that of a gate 25 tox high.
    edge = OXIDE_PERMITTIVITY * (0.7 * xj / tox + 2 / math.pi * math.log(1 + 25))
    return {
        "type": technology.polarity,
        "tox": tox,
        "xj": xj,
        "vt0": round(float(theory.threshold_voltage(process)), 9),
        "vt0_t": float(hot - cold) * NOMINAL_KELVIN / (_KELVIN[1] - _KELVIN[0]),
        "gamma": float(process.body_factor),
        "phi": float(2 * process.fermi_potential),
        "vacc": 0.2,
        "cfringe": edge,
    }


def _barrier_lowering(technology: Technology) -> dict[str, float]:
    """The exponential that Fjeldly and Shur's DIBL tends to, and its growth with body bias."""
    plain, vsb = technology.short_channel(), technology.supply / 2
    decay = float(plain.decay_length())
    met = float(plain.punch_through_length(vds=DIBL_BIAS))
    lmin = met + decay * max(math.log(_dibl_asymptote(plain, met) / _LARGEST_DIBL), 0.0)
    dibl = _dibl_asymptote(plain, lmin)
    growth = _dibl_asymptote(technology.short_channel(vsb), lmin) / dibl - 1
    deepening = (1 + vsb / float(2 * technology.process.fermi_potential)) ** 2 - 1
    body = min(max(growth / deepening, 0.0), 1.0)
    return {"lmin": lmin, "lshort": decay, "dibl": dibl, "diblbody": body}


def _conductance_floor(technology: Technology) -> float:
    """The DIBL, under 1 mV/V for usual processes, that keeps a long channel's gds positive.

    The model's rounding at Vds = 0 lifts the source end by up to 50 mV. That lowers the slope
    factor and the saturation voltage, and so the current, unless some DIBL makes up for it.
    """
    process = technology.process
    fall = (theory.slope_factor(process) - 1) / (2 * process.fermi_potential)
    return float(2e-4 + 0.03 * process.thermal_voltage * fall)


def _dibl_asymptote(model: theory.FjeldlyShur, l: float) -> float:
    decay = float(model.decay_length())
    far = float(model.shortest_length(vds=DIBL_BIAS)) + 20 * decay
    return float(model.dibl(l=far, vds=DIBL_BIAS)) * math.exp((far - l) / decay)


def _junctions(technology: Technology, shortest: float) -> dict[str, float]:
    """Abrupt one-sided junctions, whose side walls are xj high."""
    process = technology.process
    built_in, xj = float(process.built_in_voltage), float(process.xj)
    per_area = SILICON_PERMITTIVITY / float(theory.depletion_width(process, potential=built_in))
    cold, hot = (technology.process_at(kelvin).built_in_voltage for kelvin in _KELVIN)
    exponent = math.log(hot / cold) / math.log(_KELVIN[1] / _KELVIN[0])
    diffusion, generation = junction_currents(technology)
    return {
        "ldiff": min(2.5 * shortest, parameter_table()["ldiff"].high),
        "cj": per_area,
        "cjsw": per_area * xj,
        "mj": 0.5,
        "mjsw": 0.5,
        "pb": built_in,
        "pb_t": exponent,
        "cj_t": -exponent / 2,
        "cjsw_t": -exponent / 2,
        "js": diffusion,
        "jsw": diffusion * xj,
        "nj": 1.0,
        "eg": BAND_GAP,
        "jgen": generation,
        "jgensw": generation * xj,
        "egen": 0.6,
    }


def _provenance(technology: Technology, shortest: float) -> CardInfo:
    process, supply = technology.process, technology.supply
    numbers = (
        f"tox = {engineering(float(process.tox), 'm', 5)}, "
        f"doping = {process.doping / PER_CM3:.5g} cm^-3, "
        f"xj = {engineering(float(process.xj), 'm', 5)}, "
        f"vfb = {technology.polarity * process.vfb:.3f} V"
    )
    sizes = {
        "w": (significant(2 * shortest, 3), significant(1000 * shortest, 3)),
        "l": (shortest, min(significant(100 * shortest, 3), LONGEST)),
    }
    biases = dict.fromkeys(("vgs", "vds", "vsb"), (0.0, supply))
    return CardInfo(
        data=f"Process numbers: {numbers}",
        notes=CAVEAT,
        supply=supply,
        valid={**sizes, "temp": _CELSIUS, **biases},
        errors=TRUST,
    )


def _warn_of_poor_design(card: Card) -> None:
    threshold, supply = card.value("vt0"), card.supply
    cure = "set vt0, as a threshold implant would"
    faults = {
        f"the threshold is {threshold:.2f} V, so the transistor does not turn off; {cure}": (
            threshold < 0.1
        ),
        f"the threshold of {threshold:.2f} V is not below the supply of {supply:g} V; {cure}": (
            threshold >= supply
        ),
        f"a supply of {supply:g} V would break down this oxide": (
            supply > _BREAKDOWN_FIELD * card.value("tox")
        ),
    }
    for message in (message for message, found in faults.items() if found):
        warn(f"{card.name}: {message}")
