"""One table of a campaign file, whose errors name the key."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.base.schema import as_list, check_keys, to_number
from pinchoff.models.card import Card

_POLARITIES = {1: "nmos", -1: "pmos"}


@dataclass(frozen=True)
class Section:
    """The values under a dotted name, which is empty for the top of the file."""

    values: Mapping[str, Any]
    name: str = ""

    def where(self, key: str) -> str:
        """Return a key's full name."""
        return f"{self.name}.{key}" if self.name else key

    def allow(self, keys: Iterable[str]) -> "Section":
        """Refuse any other key."""
        known = list(keys)
        place = f"[{self.name}]" if self.name else "the top of the file"
        check_keys(self.values, known, advice=f" ({place} takes {', '.join(known)})")
        return self

    def table(self, key: str) -> "Section":
        """Return a sub-table, which is empty if it was left out."""
        values = self.values.get(key, {})
        if not isinstance(values, dict):
            raise InputError(f"{self.where(key)} must be a table, as [{self.where(key)}]")
        return Section(values, self.where(key))

    def for_card(self, card: Card, cards: Sequence[Card], keys: Sequence[str]) -> "Section":
        """Return the values for one card: those of its polarity's and its own sub-table win."""
        scopes = [*_POLARITIES.values(), *(other.name for other in cards)]
        self.allow([*keys, *scopes])
        for scope in scopes:
            self.table(scope).allow(keys)
        merged: dict[str, Any] = {}
        for layer in (self, self.table(_POLARITIES[card.polarity]), self.table(card.name)):
            for key in (key for key in keys if key in layer.values):
                old, new = merged.get(key), layer.values[key]
                merged[key] = old | new if isinstance(old, dict) and isinstance(new, dict) else new
        return Section(merged, self.name)

    def number(self, key: str, default: float = 0.0, *, least: float = -np.inf) -> float:
        """Return a number, which may be text with a SPICE suffix."""
        number = to_number(self.values.get(key, default), self.where(key))
        if number < least:
            raise InputError(f"{self.where(key)} = {number:g} must be at least {least:g}")
        return number

    def whole(self, key: str, default: int | None = None, *, least: int) -> int:
        """Return a whole number, which must be given if it has no default."""
        value = self.values.get(key, default)
        if type(value) is not int or not least <= value < 2**63:
            given = "" if value is None else f" without quotes, not {value!r:.40}"
            raise InputError(
                f"{self.where(key)} must be set to a whole number from {least} to 2^63 - 1{given}"
            )
        return value

    def texts(self, key: str) -> list[str]:
        """Return a list of names."""
        items = as_list(self.values.get(key, []))
        if not all(isinstance(item, str) and item.strip() for item in items):
            raise InputError(f"{self.where(key)} must be a list of names in quotes")
        return [item.strip() for item in items]
