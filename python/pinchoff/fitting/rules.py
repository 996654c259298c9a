"""Demands on a card that a fit may not trade for error, as residuals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pinchoff.fitting.biases import Biases
from pinchoff.fitting.search import FitParameter, Values, slopes
from pinchoff.fitting.tracing import Differentiable
from pinchoff.models.points import Array
from pinchoff.reference.numerics import Quantities, Value

SLACK = 0.8  # a rule is breached when it misses by this much, and enforced to zero


class Rule(Protocol):
    """Demands with a margin: each is met in full below 0, and truly broken from 1."""

    def shortfall(self, values: Values) -> Array:
        """Return by how much each demand misses."""

    def slopes(self, values: Values, knobs: Sequence[FitParameter]) -> Array:
        """Return the shortfalls' derivatives, a row for each knob."""


class CardRule:
    """Demands whose shortfalls are an elementwise function of the card."""

    def __init__(self, function: Callable[[Quantities], Value]) -> None:
        self._function = Differentiable(lambda card: [function(card)])

    def shortfall(self, values: Values) -> Array:
        """Return by how much each demand misses."""
        return self._function(values).ravel()

    def slopes(self, values: Values, knobs: Sequence[FitParameter]) -> Array:
        """Return the shortfalls' derivatives, a row for each knob."""
        return slopes(self._function, values, knobs).reshape(len(knobs), -1)


@dataclass(frozen=True, eq=False)
class CurrentRule:
    """Demands that a weighted sum of ln(current) over each row of `biases` reach `least`."""

    biases: Biases
    weights: Array
    least: Array

    @staticmethod
    def joined(parts: Sequence["CurrentRule"]) -> "CurrentRule":
        """Stack the rows of several rules, so that one run of the reference serves all."""
        tables = [part.biases for part in parts]
        instance = {k: np.vstack([one.instance[k] for one in tables]) for k in tables[0].instance}
        volts = (np.vstack([getattr(one, k) for one in tables]) for k in ("vg", "vd", "vs"))
        weights, least = np.vstack([p.weights for p in parts]), np.hstack([p.least for p in parts])
        return CurrentRule(Biases(instance, *volts), weights, least)

    def shortfall(self, values: Values) -> Array:
        """Return by how much each row misses."""
        ln_current = np.log(np.abs(self.biases.current(values)) + 1e-300)
        return np.asarray(self.least - np.sum(self.weights * ln_current, axis=1))

    def slopes(self, values: Values, knobs: Sequence[FitParameter]) -> Array:
        """Return the shortfalls' derivatives, a row for each knob."""
        moves = slopes(self.biases.drain_current, values, knobs)[:, 0]
        return np.asarray(
            -np.sum(moves * (self.weights / (self.biases.current(values) + 1e-300)), axis=-1)
        )


@dataclass(frozen=True)
class Enforced:
    """A rule as an objective."""

    rule: Rule
    weight: float

    def residuals(self, values: Values) -> Array:
        """Return the weighted shortfalls of the demands that are not met."""
        return np.asarray(self.weight * self.rule.shortfall(values).clip(min=0))

    def jacobian(self, values: Values, knobs: Sequence[FitParameter]) -> Array:
        """Return their derivatives by each encoded knob."""
        missed = self.rule.shortfall(values) > 0
        if not missed.any():
            return np.zeros((missed.size, len(knobs)))
        rows: Array = self.rule.slopes(values, knobs) * (self.weight * missed)
        return rows.T
