"""A twin's errors against its kit, as the fit recorded them, and where they are large."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pinchoff.models.card import Card
from pinchoff.models.twin_cards import TwinCards

# A 90th percentile beyond these deserves a warning: vgs in mV per volt of supply, the rest in ln.
LIMITS = {"vgs": 12.0, "id": 0.2, "gm": 0.1, "gds": 0.4, "gmb": 0.2, "cgg": 0.2, "cgd": 0.2}
LIMITS |= {"cdd": 0.2, "thermal": 0.3, "flicker": 0.4, "ion": 0.08, "ioff": 1.1}
LIMITS |= {"ft": 0.15, "fmax": 0.15}
_GROUPS = ("size", "region", "temp")


class Error(NamedTuple):
    """The median and 90th percentile of a quantity's error. `level` is 1 at the limit."""

    median: float
    p90: float
    level: float


def errors_by_group(card: Card) -> dict[str, dict[str, Error]]:
    """Return a card's errors over everything, as "all", and in each group of points."""
    recorded = card.info.errors
    groups: dict[str, Mapping[str, Any]] = {"all": recorded.get("all", {})}
    for kind in _GROUPS:
        groups |= recorded.get(kind, {})
    limits = LIMITS | {"vgs": LIMITS["vgs"] * card.supply}
    return {
        group: {q: Error(at[q][0], at[q][1], at[q][1] / limits[q]) for q in LIMITS if q in at}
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
