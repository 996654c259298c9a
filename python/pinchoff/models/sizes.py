"""The sizes that a job picks when the user names none. `name` is "w", of a finger, or "l"."""

import math

from pinchoff.models.card import Card

Model = Card  # To be removed: `Model` has these as methods.

LARGE = 10e-6  # m; wide and long enough for no edge to matter


def valid_span(model: Model, name: str) -> tuple[float, float]:
    """Return the range for which a card was made; with none, 0 and infinity."""
    return (model.info.valid if isinstance(model, Card) else {}).get(name, (0.0, math.inf))


def smallest(card: Card, name: str) -> float:
    """Return the least valid size, or else the card's `wmin` or `lmin`."""
    return valid_span(card, name)[0] or card.value(f"{name}min")


def nearest_valid(model: Model, name: str, size: float) -> float:
    """Return the valid size that is nearest to `size`."""
    low, high = valid_span(model, name)
    return min(max(size, low), high)
