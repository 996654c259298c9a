"""Transistors and their biases as one table, on which the reference is run and differentiated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pinchoff.fitting.points import Index, Points
from pinchoff.fitting.tracing import Differentiable, Values
from pinchoff.models.points import Array
from pinchoff.reference.numerics import Quantities, Value
from pinchoff.reference.scaling import scale
from pinchoff.reference.terminals import terminals

_INSTANCE = ("w", "l", "nf", "temp", "sa", "sb", "sd")
_LEAKS = ("js", "jsw", "jgen", "jgensw", "jgengate", "jgate", "jov", "gidl")
_GOLDEN = 0.618  # An even stride could meet every sweep at the same bias.


def instances(devices: Sequence[Points]) -> dict[str, Array]:
    """Return the devices' instance parameters as columns; 0 for a distance that is not known."""
    sizes = [device.transistor for device in devices]
    return {name: np.array([[getattr(size, name) or 0.0] for size in sizes]) for name in _INSTANCE}


def spread_over(indices: Sequence[Index], most: int) -> Index:
    """Return a row of `most` evenly spread entries of each of `indices`; -1 pads a shorter one."""
    rows = np.full((len(indices), most), -1)
    for row, at in zip(rows, indices, strict=True):
        count = min(at.size, most)
        places = np.arange(count) + (np.arange(count) * _GOLDEN % 1) * (at.size > most)
        row[:count] = at[(places * at.size / max(count, 1)).astype(int)]
    return rows


def scaled(values: Quantities, instance: Quantities) -> dict[str, Value]:
    """Scale a card to transistors whose instance parameters include w, l and temp."""
    return scale({**values, **instance}, instance["w"], instance["l"], instance["temp"])


@dataclass(frozen=True, eq=False)
class Biases:
    """Transistors down the rows, and each one's biases, from its bulk, along the columns."""

    instance: Mapping[str, Array]
    vg: Array
    vd: Array
    vs: Array

    @staticmethod
    def of(devices: Sequence[Points], picks: Sequence[Index]) -> "Biases":
        """Take equally many points from each device."""
        pairs = list(zip(devices, picks, strict=True))
        volts = np.array([[getattr(d, k)[at] for d, at in pairs] for k in ("vg", "vd", "vs")])
        return Biases(instances(devices), *volts)

    def channel_only(self) -> "Biases":
        """Return the same transistors without their leakages."""
        off = dict.fromkeys(_LEAKS, np.zeros_like(self.instance["w"]))
        return replace(self, instance={**self.instance, **off})

    def flows(self, values: Quantities) -> dict[str, Value]:
        """Return a card's terminal currents and charges."""
        return terminals(scaled(values, self.instance), self.vg, self.vd, self.vs).flows

    @cached_property
    def drain_current(self) -> Differentiable:
        """The drain current, as a function of the card."""
        return Differentiable(lambda values: [self.flows(values)["id"]])

    def current(self, values: Values) -> Array:
        """Return a card's drain current."""
        return np.asarray(self.drain_current(values)[0])
