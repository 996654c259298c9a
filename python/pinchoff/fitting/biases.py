"""Transistors and their biases as one table, on which the reference is run and differentiated.

A weight acts only through its quantity at each size. So the reference is differentiated by the few
quantities, and the normal equations of any number of weights follow from their shapes.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pinchoff.base.numbers import ZERO_CELSIUS
from pinchoff.fitting.points import Device, Index
from pinchoff.fitting.search import FitParameter, Quadratic, barely_on
from pinchoff.fitting.tracing import Differentiable, Values
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import Array
from pinchoff.reference.ekv_core import channel
from pinchoff.reference.numerics import Quantities, Value
from pinchoff.reference.parasitics.leakage import ionisation_ratio
from pinchoff.reference.scaling import scale, shapes
from pinchoff.reference.terminals import terminals

SHAPING = ("lshort", "lpocket", "wedge", "saref", "tsat")  # These act through other quantities.
_INSTANCE = ("w", "l", "nf", "temp", "sa", "sb", "sd")
_GOLDEN = 0.618  # An even stride could meet every sweep at the same bias.


def instances(devices: Sequence[Device]) -> dict[str, Array]:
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
    """Scale a card to transistors with w, l and temp. Values that are not a card's are ignored."""
    table = parameter_table()
    card = {name: value for name, value in values.items() if name in table}
    return scale({**card, **instance}, instance["w"], instance["l"], instance["temp"])


def shapes_at(values: Values, instance: Mapping[str, Array]) -> dict[str, Value]:
    """Return a card's shapes at some transistors, for `term_shape`."""
    x = scaled({name: value for name, value in values.items() if "_" not in name}, instance)
    return shapes(x, x["w"] / x["nf"], x["l"], instance["temp"] + ZERO_CELSIUS)


def quantity_of(name: str) -> str:
    """Return the quantity that a parameter moves."""
    return name.partition("_")[0]


def is_ratio(name: str) -> bool:
    """Say whether it is a quantity that weights multiply."""
    return name in parameter_table() and parameter_table()[name].scaling == "factor"


@dataclass(frozen=True, eq=False)
class Biases:
    """Transistors down the rows, and each one's biases, from its bulk, along the columns."""

    instance: Mapping[str, Array]
    vg: Array
    vd: Array
    vs: Array

    @staticmethod
    def of(devices: Sequence[Device], picks: Sequence[Index]) -> "Biases":
        """Take equally many points from each device."""
        pairs = list(zip(devices, picks, strict=True))
        volts = np.array([[getattr(d, k)[at] for d, at in pairs] for k in ("vg", "vd", "vs")])
        return Biases(instances(devices), *volts)

    def flows(self, values: Quantities) -> dict[str, Value]:
        """Return a card's terminal currents and charges."""
        return terminals(scaled(values, self.instance), self.vg, self.vd, self.vs).flows

    def channel_current(self, x: Quantities) -> Value:
        """Return the drain's current without its leakages, from the transistors' quantities."""
        state = channel(x, self.vg, self.vd, self.vs)
        return state.current * (1 + (self.vd > self.vs) * ionisation_ratio(x, state))

    @cached_property
    def drain_current(self) -> Differentiable:
        """That current, as a function of the card."""
        return Differentiable(lambda values: [self.channel_current(scaled(values, self.instance))])

    def current(self, values: Values) -> Array:
        """Return that current for a card."""
        return np.asarray(self.drain_current(values)[0])


def differentiated(
    function: Differentiable, x: Quantities, names: Sequence[str]
) -> tuple[Array, Array]:
    """Return outputs, and their derivatives by some quantities: by the logarithm for a ratio."""
    derivatives = function.derivatives(x, names)
    for name, derivative in zip(names, derivatives, strict=True):
        derivative *= x[name] if is_ratio(name) else 1.0
    return function(x), derivatives


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """A cost, with each size's gradient and curvature by its quantities.

    `owners` numbers the quantity that each parameter moves, and `slopes` says how far at each size.
    """

    cost: float
    gradient: Array
    curvature: Array
    owners: Index
    slopes: Array

    @property
    def pushes(self) -> Array:
        """The cost's gradient by each parameter."""
        return np.asarray(np.sum(self.gradient[:, self.owners] * self.slopes, axis=0))

    def crossed(self, rows: Index, columns: Index) -> Array:
        """Return the cost's curvature by pairs of parameters."""
        found, along = np.empty((len(columns), len(rows))), self.slopes[:, rows]
        for owner in np.unique(self.owners[columns]):
            at = self.owners[columns] == owner
            coupled = self.curvature[:, owner, self.owners[rows]] * along
            found[at] = self.slopes[:, columns[at]].T @ coupled
        return found.T


class BySize(ABC):
    """An objective that is a sum over transistors, be they measured or a kit's."""

    @abstractmethod
    def quantities(self, values: Values) -> dict[str, Value]:
        """Return the transistors' quantities, as columns."""

    @abstractmethod
    def weight_shapes(self, values: Values, names: Sequence[str]) -> list[Value]:
        """Return what each of these weights multiplies, at the transistors."""

    @abstractmethod
    def by_quantity(self, x: Quantities, names: Sequence[str]) -> tuple[float, Array, Array]:
        """Return the cost, with each size's gradient and curvature by some of its quantities."""

    def quadratic(self, values: Values, params: Sequence[FitParameter]) -> Quadratic:
        """Return the cost about a card."""
        equations, every = self.normal_equations(values, params), np.arange(len(params))
        return Quadratic(equations.cost, equations.pushes, equations.crossed(every, every))

    def normal_equations(self, values: Values, params: Sequence[FitParameter]) -> NormalEquations:
        """Return the same, before the sizes are summed."""
        values, owners = barely_on(values, params), [quantity_of(param.name) for param in params]
        shaping = [name for name in owners if name in SHAPING]
        names = [name for name in dict.fromkeys(owners) if name not in SHAPING]
        names += ["t_eff"] if "tsat" in shaping else []
        x = self.quantities(values)
        cost, gradient, curvature = self.by_quantity(x, names)
        if shaping:
            moves = np.stack([self._moves(values, x, one, names) for one in shaping], axis=-1)
            chain = np.concatenate(
                [np.broadcast_to(np.eye(len(names)), curvature.shape), moves], -1
            )
            gradient = (gradient[:, np.newaxis] @ chain)[:, 0]
            curvature = chain.swapaxes(1, 2) @ curvature @ chain
        weights = [param.name for param in params if "_" in param.name]
        units = dict(zip(weights, self.weight_shapes(values, weights), strict=True))
        slopes = np.empty((len(params), *x["w"].shape))
        for slope, param in zip(slopes, params, strict=True):
            value = values[param.name]
            slope[:] = param.slope(value) * units.get(
                param.name, 1 / value if is_ratio(param.name) else 1
            )
        places = np.array([[*names, *shaping].index(name) for name in owners])
        return NormalEquations(cost, gradient, curvature, places, slopes[..., 0].T.copy())

    def _moves(self, values: Values, x: Quantities, shaping: str, names: Sequence[str]) -> Array:
        """Return how one of `SHAPING` moves each of some quantities, at each size."""
        step = 1e-6 * values[shaping]
        moved = self.quantities({**values, shaping: values[shaping] + step})
        changes = ((moved[k] - x[k]) / (x[k] + 1e-300 if is_ratio(k) else 1.0) for k in names)
        return np.asarray(np.hstack([change + 0 * x["w"] for change in changes]) / step)
