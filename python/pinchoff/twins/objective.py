"""A card's distance from a kit's samples, in a form that stays cheap with a thousand weights.

A weight acts only through its quantity at each size. So the reference is differentiated by the
few quantities, and the normal equations of the weights follow from their shapes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from pinchoff.fitting.biases import scaled
from pinchoff.fitting.search import FitParameter, Range, Values
from pinchoff.fitting.tracing import Differentiable
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import Array
from pinchoff.reference.numerics import Quantities, Value
from pinchoff.reference.scaling import ADDITIVE, shapes, term_shape, with_defaults

STEP = 1e-6  # V; between the layers of an output, whose difference is a slope
SHAPING = ("lshort", "lpocket", "wedge", "saref")  # These move shapes, and so every quantity.
_ROBUST = 2.0  # tolerances, beyond which an error costs in proportion and not as its square
_WALL = 30.0  # what a quantity costs, a unit outside its range


class Measure(NamedTuple):
    """What the kit has at each size and bias, and where the model's outputs have it.

    It is one `layer` of an `output`; with a `slope` of 1 or -1, that layer's step from the first.
    Errors are ratios well above `floor`, and differences below. A `share` of the first measure's
    error is taken off, which compares at equal current. `weight` is one over the tolerance.
    """

    target: Array
    floor: Value
    weight: Array
    output: int = 0
    layer: int = 0
    slope: int = 0
    share: Value = 0.0

    def of(self, outputs: Array) -> Array:
        """Pick it from arrays whose last axes are output, layer, size and bias."""
        layers = outputs[..., self.output, :, :, :]
        own = layers[..., self.layer, :, :]
        return (own - layers[..., 0, :, :]) * (self.slope / STEP) if self.slope else own


@dataclass(frozen=True, eq=False)
class Distance:
    """Measures of a `function` from the sizes' quantities to outputs, and their ranges."""

    instance: Mapping[str, Array]
    function: Callable[[Quantities], Sequence[Value]]
    measures: Sequence[Measure]
    ranges: Mapping[str, Range]

    def cost(self, values: Values) -> float:
        """Return the sum of the losses."""
        with np.errstate(all="ignore"):
            outputs = np.array(np.broadcast_arrays(*self.function(scaled(values, self.instance))))
            return float(_loss(self._errors(outputs))[0].sum())

    def by_quantity(self, x: Quantities, names: Sequence[str]) -> tuple[float, Array, Array]:
        """Return the cost, with each size's gradient and curvature by some of its quantities."""

        def moved(steps: Quantities) -> Sequence[Value]:
            changed = {k: x[k] * (1 + s) if _is_ratio(k) else x[k] + s for k, s in steps.items()}
            return self.function({**x, **changed})

        function, still = Differentiable(moved), dict.fromkeys(names, 0.0)
        derivatives = function.derivatives(still, names)
        outputs = function(still)
        errors = self._errors(outputs)
        loss, trust = _loss(errors)
        rows = np.empty((errors.shape[1], len(names), len(errors), errors.shape[2]))
        for index, one in enumerate(self.measures):
            slopes = one.of(derivatives) / np.hypot(one.of(outputs), one.floor)
            if index == 0:
                first = slopes
            elif np.any(one.share):
                slopes -= one.share * first
            rows[:, :, index] = (slopes * (one.weight * trust[index])).swapaxes(0, 1)
        flat = rows.reshape(len(rows), len(names), -1)
        weighted = (errors * trust).swapaxes(0, 1).reshape(len(rows), -1, 1)
        gradient, curvature = (flat @ weighted)[..., 0], flat @ flat.swapaxes(1, 2)
        outside = np.hstack([self._outside(name, x[name]) for name in names])
        curvature += np.eye(len(names)) * (_WALL**2 * (outside != 0))[:, np.newaxis]
        cost = loss.sum() + _WALL**2 * np.sum(outside**2)
        return float(cost), gradient + _WALL**2 * outside, curvature

    def _errors(self, outputs: Array) -> Array:
        plain = [
            np.arcsinh(one.of(outputs) / one.floor) - np.arcsinh(one.target / one.floor)
            for one in self.measures
        ]
        pairs = zip(self.measures, plain, strict=True)
        return np.array([one.weight * (error - one.share * plain[0]) for one, error in pairs])

    def _outside(self, name: str, value: Value) -> Array:
        """Return by how much a scaled quantity is above its range, or below it if negative."""
        value, search = np.broadcast_to(value, self.instance["w"].shape), self.ranges[name]
        if not _is_ratio(name):
            return np.asarray((value - value.clip(search.low, search.high)) * (name in ADDITIVE))
        value = value.clip(min=1e-300)
        low = search.low if parameter_table()[name].low else 0.0  # It may fade away.
        return np.asarray(np.log(value / value.clip(low, search.high)))


class NormalEquations:
    """A distance as an objective for some knobs, with one residual for each and one more."""

    def __init__(self, distance: Distance, knobs: Sequence[FitParameter]) -> None:
        self._distance, self._knobs = distance, knobs
        owners = [knob.name.partition("_")[0] for knob in knobs]
        self._shaping = [name for name in owners if name in SHAPING]
        self._names = [name for name in dict.fromkeys(owners) if name not in SHAPING]
        self._owners = np.array([[*self._names, *self._shaping].index(name) for name in owners])
        self._last: tuple[Values, Array, Array] | None = None

    def residuals(self, values: Values) -> Array:
        """Return residuals whose squares add up to the cost."""
        return self._at(values)[0]

    def jacobian(self, values: Values, knobs: Sequence[FitParameter]) -> Array:
        """Return slopes by its own knobs, which give the cost's gradient and curvature."""
        return self._at(values)[1]

    def _at(self, values: Values) -> tuple[Array, Array]:
        if not self._last or self._last[0] != values:
            with np.errstate(all="ignore"):
                cost, gradient, curvature = self._normal_equations(values)
            if not np.isfinite(cost + curvature.sum()):  # The optimizer then takes a shorter step.
                return np.full(len(gradient) + 1, np.inf), curvature
            curvature[np.diag_indices_from(curvature)] += 1e-4 + 1e-11 * np.diag(curvature)
            root = cholesky(curvature, check_finite=False)
            along = solve_triangular(root, gradient, trans="T", check_finite=False)
            rest = np.sqrt(max(cost - along @ along, 0.0))
            self._last = dict(values), np.append(along, rest), np.vstack([root, 0 * along])
        return self._last[1:]

    def _normal_equations(self, values: Values) -> tuple[float, Array, Array]:
        x = scaled(values, self._distance.instance)
        cost, gradient, curvature = self._distance.by_quantity(x, self._names)
        if self._shaping:
            moves = np.stack([self._moves(values, x, name) for name in self._shaping], axis=-1)
            own = np.broadcast_to(np.eye(len(self._names)), curvature.shape)
            chain = np.concatenate([own, moves], axis=-1)
            gradient = (gradient[:, np.newaxis] @ chain)[:, 0]
            curvature = chain.swapaxes(1, 2) @ curvature @ chain
        slopes = self._slopes(values, x)
        whole = np.empty((len(self._knobs), len(self._knobs)))
        for owner in range(gradient.shape[1]):
            at = self._owners == owner
            whole[at] = slopes[:, at].T @ (curvature[:, owner, self._owners] * slopes)
        return cost, np.sum(gradient[:, self._owners] * slopes, axis=0), whole

    def _slopes(self, values: Values, x: Quantities) -> Array:
        """Return how each knob moves its quantity, at each size."""
        by = shapes_at(values, self._distance.instance)
        slopes = np.empty((len(self._knobs), *x["w"].shape))
        for slope, knob in zip(slopes, self._knobs, strict=True):
            value = values[knob.name]
            unit = 1 / value if _is_ratio(knob.name) else 1.0
            slope[:] = knob.slope(value) * (term_shape(knob.name, by) if "_" in knob.name else unit)
        return np.ascontiguousarray(slopes[..., 0].T)

    def _moves(self, values: Values, x: Quantities, name: str) -> Array:
        """Return how one of `SHAPING` moves each quantity, at each size."""
        step = 1e-6 * values[name]
        moved = scaled({**values, name: values[name] + step}, self._distance.instance)
        changes = (
            (moved[k] - x[k]) / (x[k] + 1e-300 if _is_ratio(k) else 1.0) + 0 * x["w"]
            for k in self._names
        )
        return np.asarray(np.hstack(list(changes)) / step)


def shapes_at(values: Values, instance: Mapping[str, Array]) -> dict[str, Value]:
    """Return a card's shapes at some transistors, for `term_shape`."""
    card = with_defaults({**values, **instance})
    return shapes(card, card["w"] / card["nf"], card["l"], card["temp"] + 273.15)


def _is_ratio(name: str) -> bool:
    """Say whether it is a quantity that weights multiply."""
    return name not in ADDITIVE and f"{name}_t" in parameter_table()


def _loss(errors: Array) -> tuple[Array, Array]:
    """Return each error's cost, and the root of that cost's slope by the error's square."""
    root = np.sqrt(1 + (errors / _ROBUST) ** 2)
    return 2 * _ROBUST**2 * (root - 1), 1 / np.sqrt(root)
