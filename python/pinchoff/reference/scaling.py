"""Eq. 2.1 to 2.3: from a card to the quantities of one transistor, by the naming rule alone."""

from functools import cache

import numpy as np
from scipy.special import digamma

from pinchoff.models.parameters import ADDITIVE as ADDITIVE
from pinchoff.models.parameters import parameter_table
from pinchoff.reference.numerics import T_NOMINAL, Quantities, Value


def shapes(card: Quantities, w: Value, l: Value, kelvin: Value) -> dict[str, Value]:
    """Eq. 2.1: the shapes by letter, for `term_shape`. `w` is the width of one finger.

    `card` holds the instance's `nf`, `sa`, `sb` and `sd` too.
    """
    length = np.maximum(np.minimum(l, card["lmax"]), card["lmin"])
    width = np.maximum(np.minimum(w, card["wmax"]), card["wmin"])
    t_eff = _carrier_temperature(card, kelvin)
    inside = np.maximum(np.minimum(t_eff, card["tmax"] + 273.15), card["tmin"] + 273.15)
    return {
        "l": card["lmin"] / length,
        "s": np.exp(-(length - card["lmin"]) / card["lshort"]),
        "p": np.log1p(card["lpocket"] / length),
        "x": np.log(card["lmin"] / length),
        "w": 1 / (1 + width / card["wedge"]),
        "n": (card["wmin"] / width) ** 3,
        "y": np.log(card["wmin"] / width),
        "o": 1.0,
        "f": -np.log(card["nf"]),
        "a": _stress(card, card["sa"], l) + _stress(card, card["sb"], l),
        "t": np.log(t_eff / T_NOMINAL),
        "t inside": np.log(inside / T_NOMINAL),
    }


def term_shape(name: str, by: Quantities) -> Value:
    """Return the shape that the parameter `name` weights, from those that `shapes` gave."""
    quantity, _, suffix = name.partition("_")

    def factor(letter: str) -> Value:
        return np.expm1(by[letter]) if quantity in ADDITIVE and letter[0] == "t" else by[letter]

    if suffix == "tt":
        return factor("t") ** 2 - (factor("t") - factor("t inside")) ** 2
    return factor(suffix) if len(suffix) == 1 else factor(suffix[0]) * factor(suffix[1])


def _carrier_temperature(card: Quantities, kelvin: Value) -> Value:
    """Eq. 2.4."""
    return kelvin * (1 + (card["tsat"] / kelvin) ** 4) ** 0.25


def _stress(card: Quantities, distance: Value, l: Value) -> Value:
    """Eq. 2.5: one end's term. The sum over the fingers is a difference of digamma functions."""
    if not np.any(distance):
        return 0.0
    nearest = np.maximum(distance, card["samin"]) + l / 2
    mean = 1 / nearest
    if np.any(card["nf"] > 1):
        count, pitch = np.ceil(card["nf"]), card["sd"] + l
        mean = (digamma(nearest / pitch + count) - digamma(nearest / pitch)) / (pitch * count)
    return np.where(distance > 0, 0.5e-6 * (mean - 1 / (card["saref"] + l / 2)), 0.0)


def with_defaults(parameters: Quantities) -> dict[str, Value]:
    """Return every parameter of the model, as given or else at its default."""
    return {name: parameters.get(name, p.default) for name, p in parameter_table().items()}


@cache
def _acting_defaults() -> dict[str, float]:
    """Return the defaults without the weights that are zero, which are nearly all."""
    return {k: p.default for k, p in parameter_table().items() if p.default or "_" not in k}


def scale(parameters: Quantities, w: Value, l: Value, celsius: Value) -> dict[str, Value]:
    """Eq. 2.2, 2.3: every quantity of a transistor, with its junctions' sizes and temperatures.

    `kelvin` is the lattice's temperature, and `t_eff` the carriers'.
    """
    card = {**_acting_defaults(), **parameters}
    celsius = np.where(card["temp"] > -273.15, card["temp"], celsius)
    kelvin = np.maximum(celsius + 273.15 + card["dtemp"], 1.0)
    by = shapes(card, w / card["nf"], l, kelvin)
    totals: dict[str, Value] = {}
    device = {}
    for name, value in card.items():
        if "_" not in name:
            device[name] = value
        elif not isinstance(value, float | int) or value:
            quantity = name.partition("_")[0]
            totals[quantity] = totals.get(quantity, 0.0) + value * term_shape(name, by)
    for quantity, total in totals.items():
        base = card[quantity]
        device[quantity] = base + total if quantity in ADDITIVE else base * np.exp(total)
    device |= {name: device[name] * by["s"] for name in ("dibl", "rolloff")}
    # Eq. 2.6.
    sign = np.where(card["opstyle"] == 2, card["type"], 1)
    device |= {"vt0": device["vt0"] + sign * card["delvto"], "mu0": device["mu0"] * card["mulu0"]}
    diffusions = _diffusion_sizes(w, card["nf"], card["ldiff"])
    device |= {k: np.where(card[k] >= 0, card[k], size) for k, size in diffusions.items()}
    return device | {"w": w, "l": l, "kelvin": kelvin, "t_eff": _carrier_temperature(card, kelvin)}


def _diffusion_sizes(w: Value, nf: Value, ldiff: Value) -> dict[str, Value]:
    """Eq. 6.1: the areas and perimeters of shared diffusions, with the sources outside."""
    drains, sources = (nf + 1) // 2, nf // 2 + 1
    area, perimeter = ldiff * w / nf, 2 * (ldiff + w / nf)
    return {
        "ad": drains * area,
        "as": sources * area,
        "pd": drains * perimeter,
        "ps": sources * perimeter,
    }
