"""A card's errors against the kit, on transistors that the fit never saw, and which are large."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pinchoff.fitting.search import Values
from pinchoff.models.card import Card
from pinchoff.models.points import Array
from pinchoff.models.twin import TwinCards
from pinchoff.reference import evaluate
from pinchoff.twins.objectives import (
    FLICKER_FREQUENCY,
    at_equal_current,
    card_part,
    instances,
    is_channel_current,
    kit_flicker,
)
from pinchoff.twins.sampling import KINDS, ROOM, Samples

# A 90th percentile beyond these deserves a warning: vgs in mV per volt of supply, the rest in ln.
LIMITS = {"vgs": 12.0, "id": 0.2, "gm": 0.1, "gds": 0.4, "gmb": 0.2, "cgg": 0.2, "cgd": 0.2}
LIMITS |= {"cdd": 0.2, "thermal": 0.3, "flicker": 0.4, "ion": 0.08, "ioff": 1.1}
LIMITS |= {"ron": 0.1, "moscap": 0.1, "ft": 0.15, "fmax": 0.15}
_GROUPS = ("size", "region", "temp")
_SMALL_SIGNAL = ("gm", "gds", "gmb", "cgg", "cgd", "cdd")
_WRONG_SIGN = 5.0
_LEAST_OFF = 1e-12  # A
_WEAK, _STRONG = 18.0, 8.0  # gm/Id, in 1/V


def held_out_errors(samples: Samples, values: Values) -> dict[str, Any]:
    """Return the median and 90th percentile of each error: in all, by size, region and temperature.

    They are |ln(twin/kit)|. Saturated devices are compared at equal current, where "vgs" is the
    error of the gate voltage in mV; the "linear" region and "id" are at equal voltages.
    """
    errors = point_errors(samples, values)
    l, temp, finger = samples.instance["l"], samples.instance["temp"], samples.finger
    efficiency = samples["gm"] / (np.abs(samples["id"]) + 1e-300)
    analog = KINDS == "analog"
    usual = analog | np.isin(KINDS, ["on", "off", "capacitor", "switch"])
    short, long = l < 1.5 * values["lmin"], l > 8 * values["lmin"]
    narrow = finger < 3 * values["wmin"]
    groups = {
        "size": {"short": short, "middle": ~short & ~long, "long": long}
        | {"narrow": narrow, "wide": ~narrow},
        "temp": {"cold": temp < ROOM, "room": temp == ROOM, "hot": temp > ROOM},
    }
    regions = {
        "weak": analog & (efficiency > _WEAK),
        "moderate": analog & (efficiency <= _WEAK) & (efficiency > _STRONG),
        "strong": analog & (efficiency <= _STRONG),
        "linear": KINDS == "linear",
    }

    def summary(chosen: Any) -> dict[str, list[float]]:
        kept = {name: e[chosen & ~np.isnan(e)] for name, e in errors.items()}
        return {name: percentiles(e) for name, e in kept.items() if e.size}

    found = {
        group: {name: summary(usual & chosen) for name, chosen in parts.items() if chosen.any()}
        for group, parts in groups.items()
    }
    return {"all": summary(usual), **found, "region": {k: summary(v) for k, v in regions.items()}}


def percentiles(errors: Array) -> list[float]:
    """Return the median and the 90th percentile, to two digits."""
    return [float(f"{value:.2g}") for value in np.percentile(errors, [50, 90])]


def point_errors(samples: Samples, values: Values) -> dict[str, Array]:
    """Return each quantity's error at each point; NaN where it does not apply."""
    moved = at_equal_current(samples, values)
    names = [*_SMALL_SIGNAL, "sid_thermal", "sid_shot", "sid_flicker"]
    twin, current = outputs_at(moved, values, names), outputs_at(samples, values, ["id"])["id"]
    flicker = twin["sid_flicker"] / FLICKER_FREQUENCY ** values["ef"]
    pairs = {name: (twin[name], samples[name]) for name in _SMALL_SIGNAL} | {
        "id": (current, samples["id"]),
        "thermal": (twin["sid_thermal"] + twin["sid_shot"], samples["sid_white"]),
        "flicker": (flicker, kit_flicker(samples)),
    }
    errors = {name: _ratio_error(*pair) for name, pair in pairs.items()}
    counts = np.isin(KINDS, ["analog", "linear"]) & is_channel_current(samples)
    shift = 1e3 * np.abs(moved.vgs - samples.vgs)
    return {
        "vgs": np.where(counts & (KINDS == "analog"), shift, np.nan),
        **{name: np.where(counts, error, np.nan) for name, error in errors.items()},
        "moscap": np.where(KINDS == "capacitor", errors["cgg"], np.nan),
        "ron": np.where(KINDS == "switch", errors["id"], np.nan),
        "ion": np.where(KINDS == "on", errors["id"], np.nan),
        "ioff": np.where((KINDS == "off") & (samples["id"] > _LEAST_OFF), errors["id"], np.nan),
    }


def outputs_at(samples: Samples, values: Values, names: list[str]) -> dict[str, Array]:
    """Return some outputs of a card with its bins."""
    sizes = {name: samples.instance[name] for name in ("w", "l", "temp")}
    vg, vd, vs = samples.volts
    card = {**card_part(values), **instances(samples, values)}
    with np.errstate(all="ignore"):
        return evaluate(card, **sizes, vg=vg, vd=vd, vs=vs, vb=0.0, outputs=names)


def _ratio_error(twin: Array, kit: Array) -> Array:
    with np.errstate(all="ignore"):
        error = np.nan_to_num(np.abs(np.log(twin / kit)), nan=_WRONG_SIGN).clip(max=_WRONG_SIGN)
    return np.where(kit == 0, np.nan, error)


class ErrorSummary(NamedTuple):
    """The median and 90th percentile of a quantity's error. `level` is 1 at the limit."""

    median: float
    p90: float
    level: float


def errors_by_group(card: Card) -> dict[str, dict[str, ErrorSummary]]:
    """Return a card's errors over everything, as "all", and in each group of points."""
    recorded = card.info.errors
    groups: dict[str, Mapping[str, Any]] = {"all": recorded.get("all", {})}
    for kind in _GROUPS:
        groups |= recorded.get(kind, {})
    limits = LIMITS | {"vgs": LIMITS["vgs"] * card.supply}
    return {
        group: {
            q: ErrorSummary(at[q][0], at[q][1], at[q][1] / limits[q]) for q in LIMITS if q in at
        }
        for group, at in groups.items()
    }


def weak_spots(cards: TwinCards) -> dict[tuple[str, str], dict[str, float]]:
    """Return, by device and group, the worst corner's error of each quantity past its limit."""
    found: dict[tuple[str, str], dict[str, float]] = {}
    for device in next(iter(cards.cards.values())):
        for corner, at in cards.cards.items():
            variants = cards.variants.get(corner, {}).get(device, {})
            groups = {label: errors_by_group(card)["all"] for label, card in variants.items()}
            for group, errors in (errors_by_group(at[device]) | groups).items():
                for quantity in (q for q, error in errors.items() if error.level > 1):
                    worst = found.setdefault((device, group), {})
                    worst[quantity] = max(errors[quantity].p90, worst.get(quantity, 0))
    return found
