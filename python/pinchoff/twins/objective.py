"""A card's distance from a kit's samples, and the choice of the weights that lessen it most.

The values that are fitted hold a card's parameters, and the terms of its bins.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular

from pinchoff.fitting.biases import BySize, differentiated, is_ratio, scaled, shapes_at
from pinchoff.fitting.search import PULL, FitParameter, Values, encoded, without_idle
from pinchoff.fitting.tracing import Differentiable
from pinchoff.models.parameters import ADDITIVE, Range, parameter_table
from pinchoff.models.points import Array
from pinchoff.models.twin_bins import LEAST_FACTOR, LINEAR, offsets, sums
from pinchoff.reference.numerics import Quantities, Value
from pinchoff.reference.scaling import term_shape
from pinchoff.twins.sampling import Samples

STEP = 1e-6  # V; between the layers of an output, whose difference is a slope
_ROBUST = 2.0  # tolerances, beyond which an error costs in proportion and not as its square
_WALL = 30.0  # what a quantity costs, a unit outside its range
_SHORT_LIST = 1200  # params, among which a round chooses
_DAMPING = 3.0  # of a step to the quadratic's best values, which may lie too far


class Target(NamedTuple):
    """What the kit has at each size and bias, and where the model's outputs have it.

    It is one `layer` of an `output`; with a `slope` of 1 or -1, that layer's step from the first.
    Errors are ratios well above `floor`, and differences below. A `share` of the first target's
    error is taken off, which compares at equal current. `weight` is one over the tolerance.
    """

    value: Array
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
class KitObjective(BySize):
    """Targets for a `function` from the samples' quantities to outputs, and their ranges."""

    samples: Samples
    function: Callable[[Quantities], Sequence[Value]]
    targets: Sequence[Target]
    ranges: Mapping[str, Range]

    def cost(self, values: Values) -> float:
        """Return the sum of the losses."""
        with np.errstate(all="ignore"):
            outputs = self.function(quantities(self.samples, values))
            return float(_loss(self._errors(np.array(np.broadcast_arrays(*outputs))))[0].sum())

    def quantities(self, values: Values) -> dict[str, Value]:
        """Return the samples' quantities."""
        return quantities(self.samples, values)

    def weight_shapes(self, values: Values, names: Sequence[str]) -> list[Value]:
        """Return what each weight multiplies, be it the card's or that of a term of the bins."""
        by, factors = shapes_at(values, self.samples.instance), self.samples.factors
        products = [name.split("*") for name in names]
        slopes = {weight: term_shape(weight, by) for weight in {one[0] for one in products}}
        linear = {term: weight for term, weight in values.items() if term.startswith(LINEAR)}
        for name, total in sums(bins_part(linear), factors).items():
            if name in LINEAR:
                slopes[name] = np.sign(1 + total) / (np.abs(1 + total) + LEAST_FACTOR)
        return [math.prod((factors[k] for k in own), start=slopes[name]) for name, *own in products]

    def by_quantity(self, x: Quantities, names: Sequence[str]) -> tuple[float, Array, Array]:
        """Return the cost, with each size's gradient and curvature by some of its quantities."""
        outputs, derivatives = differentiated(self._traced, x, names)
        errors = self._errors(outputs)
        loss, trust = _loss(errors)
        rows = np.empty((errors.shape[1], len(names), len(errors), errors.shape[2]))
        for index, one in enumerate(self.targets):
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

    def choose(
        self, values: Values, params: Sequence[FitParameter], used: int, prices: Array, more: int
    ) -> dict[str, float]:
        """Return the params that save their `prices`, at the best values of the cost's quadratic.

        The first `used` params are in use, and up to `more` may join them. One of no price stays.
        """
        with np.errstate(all="ignore"):
            equations = self.normal_equations(values, params)

        def curvature(at: NDArray[np.intp]) -> Array:
            return equations.crossed(at, at) + PULL * np.eye(len(at))

        here, old, new = encoded(values, params), np.arange(used), np.arange(used, len(params))
        pushes = equations.pushes + PULL * here
        # With the params in use free to make up for it, what would each other one save?
        root = cholesky(curvature(old), lower=True)
        shared = solve_triangular(root, equations.crossed(old, new), lower=True)
        left = pushes[new] - solve_triangular(root, pushes[old], lower=True) @ shared
        own = np.einsum("nqq->nq", equations.curvature)[:, equations.owners] * equations.slopes**2
        stiffness = own.sum(axis=0)[new] + PULL - np.sum(shared**2, axis=0)
        best = np.argsort(-(left**2) / stiffness / prices[new])[:_SHORT_LIST]
        new, left, shared = new[best], left[best], shared[:, best]
        added = new[_most_useful(curvature(new) - shared.T @ shared, left, prices[new], more)]
        at = np.concatenate([old, added])
        inverse = np.linalg.inv(curvature(at) + _DAMPING * np.eye(len(at))).astype(float)
        found = without_idle(inverse, here[at] - inverse @ pushes[at], prices[at])
        pairs = zip((params[index] for index in at), found.tolist(), strict=True)
        return {param.name: param.decode(x) for param, x in pairs if not math.isnan(x)}

    @cached_property
    def _traced(self) -> Differentiable:
        return Differentiable(self.function)

    def _errors(self, outputs: Array) -> Array:
        plain = [
            np.arcsinh(one.of(outputs) / one.floor) - np.arcsinh(one.value / one.floor)
            for one in self.targets
        ]
        pairs = zip(self.targets, plain, strict=True)
        return np.array([one.weight * (error - one.share * plain[0]) for one, error in pairs])

    def _outside(self, name: str, value: Value) -> Array:
        """Return by how much a scaled quantity is above its range, or below it if negative."""
        value, search = np.broadcast_to(value, self.samples.finger.shape), self.ranges[name]
        if not is_ratio(name):
            return np.asarray((value - value.clip(search.low, search.high)) * (name in ADDITIVE))
        value = value.clip(min=1e-300)
        low = search.low if parameter_table()[name].low else 0.0  # It may fade away.
        return np.asarray(np.log(value / value.clip(low, search.high)))


def _most_useful(curvature: Array, gradient: Array, prices: Array, most: int) -> list[int]:
    """Free one param after another, each time that which saves most for its price."""
    gradient, stiffness, chosen = gradient.copy(), np.diag(curvature).copy(), list[int]()
    lines = np.zeros((most, len(gradient)))
    for line in lines[: len(gradient)]:
        merits = gradient**2 / stiffness.clip(min=PULL) / prices
        if merits[best := int(merits.argmax())] < 1:
            break
        size = math.sqrt(stiffness[best])
        line[:] = (curvature[best] - lines[:, best] @ lines) / size
        gradient -= line * gradient[best] / size
        stiffness -= line**2
        chosen.append(best)
    return chosen


def card_part(values: Values) -> dict[str, float]:
    """Return the card's parameters."""
    return {name: value for name, value in values.items() if "*" not in name}


def bins_part(values: Values) -> dict[str, float]:
    """Return the weights of the bins' terms."""
    return {name: value for name, value in values.items() if "*" in name}


def instances(samples: Samples, values: Values) -> dict[str, Array]:
    """Return the samples' instance parameters, with the offsets of their bins."""
    return {**samples.instance, **offsets(bins_part(values), samples.factors)}


def quantities(samples: Samples, values: Values) -> dict[str, Value]:
    """Return the quantities of the samples' transistors."""
    return scaled(values, instances(samples, values))


def _loss(errors: Array) -> tuple[Array, Array]:
    """Return each error's cost, and the root of that cost's slope by the error's square."""
    root = np.sqrt(1 + (errors / _ROBUST) ** 2)
    return 2 * _ROBUST**2 * (root - 1), 1 / np.sqrt(root)
