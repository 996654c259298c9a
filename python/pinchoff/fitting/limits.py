"""What keeps a card physical: each scaled quantity's range, and a threshold that is its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pinchoff.base.constants import ZERO_CELSIUS
from pinchoff.fitting.biases import Biases, scaled
from pinchoff.fitting.points import Points
from pinchoff.fitting.rules import CardRule
from pinchoff.fitting.search import FitParameter, Range, Values
from pinchoff.fitting.survey import valid_range
from pinchoff.models.points import Array
from pinchoff.reference.numerics import T_NOMINAL, Quantities, Value
from pinchoff.reference.scaling import ADDITIVE

COULOMB_SHIFT = 0.025  # V; the most by which Coulomb scattering may move a transfer curve

_COULOMB_MARGIN = 0.003  # V
_ABOUT_THRESHOLD = np.linspace(-0.25, 0.25, 11)  # V
_WIDEST_MARGIN = 0.06


def size_grid(devices: Sequence[Points], widths: int, lengths: int) -> dict[str, Array]:
    """Return instances, as columns, that cover the devices' range and 27 C."""
    valid = valid_range(devices)
    distances = [d for one in devices for d in (one.transistor.sa, one.transistor.sb) if d]
    axes = {
        "w": _between(*valid["w"], widths),
        "l": _between(*valid["l"], lengths),
        "temp": np.unique([*valid["temp"], 27.0]),
        "sa": np.unique([0.0, min(distances, default=0.0), max(distances, default=0.0)]),
    }
    mesh = np.meshgrid(*axes.values())
    grid = {name: values.reshape(-1, 1) for name, values in zip(axes, mesh, strict=True)}
    return grid | {"sb": grid["sa"]}


def _between(low: float, high: float, count: int) -> Array:
    """Return sizes that crowd toward the small end, where the shapes change fastest."""
    return np.asarray(np.unique(low * (high / low) ** np.linspace(0, 1, count) ** 2))


@dataclass(frozen=True)
class _Span:
    """A quantity's range less a margin at each end, in its logarithm unless terms add to it."""

    low: Value
    high: Value
    margin: float


class Limits:
    """The ranges of the quantities whose weights `knobs` move, at every size of the devices."""

    def __init__(
        self, devices: Sequence[Points], ranges: Mapping[str, Range], knobs: Sequence[FitParameter]
    ) -> None:
        self._grid = size_grid(devices, 6, 9)
        warmth = np.abs(np.log((self._grid["temp"] + ZERO_CELSIUS) / T_NOMINAL))
        weighted = {knob.name.partition("_")[0] for knob in knobs if "_" in knob.name}
        self._spans = {}
        # A start or a bound of the user's can lie outside the range, and then widens it.
        for knob in (knob for knob in knobs if knob.name in weighted):
            search = ranges[knob.name]
            ends = min(search.low, knob.low), max(search.high, knob.high)
            low, high = ends if knob.name in ADDITIVE else np.log(np.maximum(ends, 1e-300))
            margin = min(0.01 * (high - low), _WIDEST_MARGIN)
            inward = margin - search.drift * warmth
            self._spans[knob.name] = _Span(low + inward, high - inward, margin)
        self.rule = CardRule(self._distance)

    def reached(self, values: Values) -> list[str]:
        """Return the quantities that come to an end of their range at some size."""
        return [name for name, excess in self._excesses(values).items() if np.any(excess > 0)]

    def passed(self, values: Values) -> list[str]:
        """Return those that go beyond it."""
        return [name for name, excess in self._excesses(values).items() if np.any(excess > 1)]

    def _distance(self, card: Quantities) -> Value:
        """Return one shortfall for each size, which keeps the rule's derivatives few."""
        return np.sqrt(sum(excess**2 for excess in self._excesses(card).values()) + 1e-12) - 2e-6

    def _excesses(self, card: Quantities) -> dict[str, Value]:
        x, found = scaled(card, self._grid), {}
        for name, span in self._spans.items():
            value = x[name] if name in ADDITIVE else np.log(x[name] + 1e-200)
            beyond = np.maximum(value - span.high, span.low - value)
            found[name] = np.maximum(beyond, 0.0) / span.margin
        return found


def coulomb_rule(devices: Sequence[Points], supply: float) -> CardRule:
    """Return the demand that Coulomb scattering does not stand in for a part of the threshold."""
    grid = size_grid(devices, 4, 7)
    at_room = grid["temp"][:, 0] == 27
    instance = {name: values[at_room] for name, values in grid.items()}
    vd = np.repeat([0.05, supply], _ABOUT_THRESHOLD.size)

    def shortfall(card: Quantities) -> Value:
        def ln_current(values: Quantities, vg: Value) -> Value:
            return np.log(Biases(instance, vg, vd, 0 * vd).channel_only().flows(values)["id"])

        vg = scaled(card, instance)["vt0"] + np.tile(_ABOUT_THRESHOLD, 2)
        without = {**card, "coulomb": 0.0}
        here = ln_current(without, vg)
        share = (here - ln_current(card, vg)) / (here - ln_current(without, vg - COULOMB_SHIFT))
        return 1 + (share - 1) * COULOMB_SHIFT / _COULOMB_MARGIN

    return CardRule(shortfall)
