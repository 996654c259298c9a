"""Eq. 4 to 6: from a card to the quantities of one transistor, by the naming rule alone."""

import numpy as np

from pinchoff.models.parameters import parameter_table
from pinchoff.reference.numerics import T_NOMINAL, Quantities, Value

# Terms add to these voltages, which may have either sign, and multiply everything else.
ADDITIVE = frozenset({"vt0", "dvtc", "dvfb"})


def shapes(card: Quantities, w: Value, l: Value, kelvin: Value) -> dict[str, Value]:
    """Eq. 4: the shapes of L, W and T by suffix. `w` is the width of one finger."""
    length, width = np.maximum(l, card["lmin"]), np.maximum(w, card["wmin"])
    basic = {
        "l": card["lmin"] / length,
        "s": np.exp(-(length - card["lmin"]) / card["lshort"]),
        "p": np.log1p(card["lpocket"] / length),
        "x": np.log(card["lmin"] / length),
        "w": 1 / (1 + width / card["wedge"]),
        "n": (card["wmin"] / width) ** 3,
        "t": np.log(kelvin / T_NOMINAL),
    }
    return basic | {pair: basic[pair[0]] * basic[pair[1]] for pair in ("lw", "ln", "wt")}


def term_shape(name: str, by: Quantities) -> Value:
    """Return the shape that the parameter `name` weights, from those that `shapes` gave."""
    quantity, _, suffix = name.partition("_")
    if quantity in ADDITIVE and suffix == "t":
        return np.expm1(by["t"])
    return by[suffix]


def with_defaults(parameters: Quantities) -> dict[str, Value]:
    """Return every parameter of the model, as given or else at its default."""
    return {name: parameters.get(name, p.default) for name, p in parameter_table().items()}


def scale(parameters: Quantities, w: Value, l: Value, celsius: Value) -> dict[str, Value]:
    """Eq. 5, 6: every quantity of a transistor, with `kelvin` and its junctions' sizes."""
    card = with_defaults(parameters)
    kelvin = np.maximum(parameters.get("temp", celsius) + 273.15 + card["dtemp"], 10.0)
    by = shapes(card, w / card["nf"], l, kelvin)
    totals: dict[str, Value] = {}
    for name, weight in card.items():
        quantity, is_term, _ = name.partition("_")
        if is_term:
            totals[quantity] = totals.get(quantity, 0.0) + weight * term_shape(name, by)
    device = {name: value for name, value in card.items() if "_" not in name}
    for quantity, total in totals.items():
        base = card[quantity]
        device[quantity] = base + total if quantity in ADDITIVE else base * np.exp(total)
    device |= {name: device[name] * by["s"] for name in ("dibl", "rolloff")}
    diffusions = _diffusion_sizes(w, card["nf"], card["ldiff"])
    device |= {name: parameters.get(name, size) for name, size in diffusions.items()}
    return device | {"w": w, "l": l, "kelvin": kelvin}


def _diffusion_sizes(w: Value, nf: Value, ldiff: Value) -> dict[str, Value]:
    """Eq. 10: the areas and perimeters of shared diffusions, with the sources outside."""
    drains, sources = (nf + 1) // 2, nf // 2 + 1
    area, perimeter = ldiff * w / nf, 2 * (ldiff + w / nf)
    return {
        "ad": drains * area,
        "as": sources * area,
        "pd": drains * perimeter,
        "ps": sources * perimeter,
    }
