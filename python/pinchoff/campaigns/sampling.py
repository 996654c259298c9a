"""Drawing Monte Carlo samples.

Each quantity has a random stream of its own, named by what it is. So a sample does not depend on
the workers, nor on which other cards, sizes, corners or parameters the campaign holds.
"""

import hashlib

import numpy as np

from pinchoff.campaigns.plan import Plan, Variation
from pinchoff.models.card import Card
from pinchoff.models.points import Array


def drawn_parameters(plan: Plan, card: Card, variation: Variation) -> dict[str, Array]:
    """Return the value of every parameter that varies, by size and sample."""
    values = {}
    for name in sorted({*variation.shift, *variation.scale}):
        owner = "" if name in plan.shared else card.name
        shift = variation.shift.get(name, 0) * _normal(plan, "shift", name, owner)
        growth = variation.scale.get(name, 0) * _normal(plan, "scale", name, owner)
        values[name] = card.value(name) * _factor(growth) + shift
    if variation.avt:
        local = variation.avt * _mismatch(plan, "dvt", card)
        values["dvt"] = values.get("dvt", card.value("dvt")) + local
    if variation.abeta:
        local = _factor(variation.abeta * _mismatch(plan, "kgain", card))
        values["kgain"] = values.get("kgain", card.value("kgain")) * local
    return {name: np.broadcast_to(value, plan.shape[-2:]) for name, value in values.items()}


def _mismatch(plan: Plan, name: str, card: Card) -> Array:
    """Return one transistor's deviation for a Pelgrom coefficient of 1: half a pair's variance."""
    sizes = zip(plan.w, plan.l, strict=True)
    draws = [_normal(plan, "mismatch", name, card.name, f"{w:.9e} {l:.9e}") for w, l in sizes]
    return np.array(draws / np.sqrt(2 * plan.w * plan.l * plan.m)[:, np.newaxis])


def _factor(growth: Array) -> Array:
    with np.errstate(over="ignore"):  # An infinite value fails its point, like any out of range.
        return np.exp(growth)


def _normal(plan: Plan, *name: str) -> Array:
    stream = int.from_bytes(hashlib.sha256("\0".join(name).encode()).digest()[:16])
    # Unlike Generator's, RandomState's normal stream is frozen across versions of NumPy.
    bits = np.random.PCG64([stream, plan.seed])
    return np.random.RandomState(bits).standard_normal(plan.samples)
