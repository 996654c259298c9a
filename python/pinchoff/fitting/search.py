"""Least squares on a card's parameters, each drawn toward a prior value.

A cost is in the units of residuals squared. An objective gives it as a quadratic about one card,
which serves the search, the pruning of idle parameters and their uncertainties alike.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import cho_factor, cho_solve, inv

from pinchoff.fitting.points import Mask
from pinchoff.fitting.tracing import Differentiable
from pinchoff.fitting.tracing import Values as Values
from pinchoff.models.parameters import Range, parameter_table
from pinchoff.models.points import Array
from pinchoff.reference.numerics import Quantities, Value

PULL = 0.15  # the cost of one standard deviation, such as a parameter one spread from its start
UNDETERMINED = "the data do not determine it"
NOT_EARNED = "it does not earn its place"
_TOUCHING = 2e-3  # spreads from a bound
_TAIL = 2.5  # spreads from the start, beyond which a prior may have a long tail


@dataclass(frozen=True)
class FitParameter:
    """A parameter as the optimizer sees it: in spreads from its start, within bounds.

    With a `long_tail` the spreads widen far from the start, so that a large effect is still found.
    """

    name: str
    start: float
    spread: float
    low: float
    high: float
    logarithmic: bool
    long_tail: bool = False

    def encode(self, value: float) -> float:
        """Return a value's distance from the start, in spreads."""
        x = (math.log(value / self.start) if self.logarithmic else value - self.start) / self.spread
        return _TAIL * math.asinh(x / _TAIL) if self.long_tail else x

    def decode(self, x: float) -> float:
        """Undo `encode`."""
        moved = self.spread * (_TAIL * np.sinh(x / _TAIL) if self.long_tail else x)
        value = self.start * np.exp(moved) if self.logarithmic else self.start + moved
        return float(min(max(value, self.low), self.high))

    def slope(self, value: float) -> float:
        """Return the value's derivative by the encoded one."""
        widening = math.cosh(self.encode(value) / _TAIL) if self.long_tail else 1.0
        return self.spread * widening * (value if self.logarithmic else 1.0)

    def is_at_bound(self, value: float) -> bool:
        """Say whether the search was stopped by a bound."""
        here = self.encode(value)
        return any(abs(self.encode(end) - here) < _TOUCHING for end in (self.low, self.high))


@dataclass(frozen=True)
class Constraints:
    """What the user has ruled: parameters that stay as they start, and bounds for others.

    `known` gives the relative uncertainty of the starting values that the user has stated.
    """

    fixed: Collection[str]
    bounds: Mapping[str, tuple[float, float]]
    known: Mapping[str, float] = field(default_factory=dict)

    def params(self, ranges: Mapping[str, Range], start: Values) -> list[FitParameter]:
        """Return the parameters to fit: those of `ranges` that are not fixed."""
        return [
            self._param(name, search, start.get(name, parameter_table()[name].default))
            for name, search in ranges.items()
            if name not in self.fixed
        ]

    def seeded(self, start: Values, seeds: Values) -> dict[str, float]:
        """Turn on those of `seeds` that are off and not fixed: a ratio cannot move from zero."""
        return {**start, **{k: v for k, v in seeds.items() if not start[k] and k not in self.fixed}}

    def _param(self, name: str, search: Range, start: float) -> FitParameter:
        declared = parameter_table()[name]
        if share := self.known.get(name):
            search = replace(search, factor=search.factor and 1 + share, step=share * abs(start))
        low, high = self.bounds.get(name) or (
            min(start, max(search.low, declared.low)),
            max(start, min(search.high, declared.high)),
        )
        start = min(max(start, low), high)
        if search.factor and start:
            return FitParameter(
                name, start, math.log(search.factor), max(low, start * 1e-9), high, True
            )
        # A card that has the effect off gives no ratio to move by.
        step = search.step or declared.default or high / 100
        return FitParameter(name, start, step, low, high, False)


class Quadratic(NamedTuple):
    """A cost about one card, with half its gradient and curvature by the encoded parameters.

    An objective may have unknowns of its own. `follow` moves them to their best for a step from
    this card, given the step and the share to take of their own. `integrated` is what it adds to
    the cost to integrate over them.
    """

    cost: float
    gradient: Array
    curvature: Array
    follow: Callable[[Array, float], None] = lambda step, share: None
    integrated: float = 0.0

    def rise(self, step: Array) -> float:
        """Return what a step adds to the cost."""
        return float(step @ (2 * self.gradient + self.curvature @ step))

    @staticmethod
    def of(residuals: Array, rows: Array) -> "Quadratic":
        """Return that of a sum of squares, from the residuals' slopes by each parameter."""
        return Quadratic(float(residuals @ residuals), rows @ residuals, rows @ rows.T)


class Objective(Protocol):
    """What is minimised."""

    def quadratic(self, values: Values, params: Sequence[FitParameter]) -> Quadratic:
        """Return the cost about a card."""


def barely_on(values: Values, params: Sequence[FitParameter]) -> dict[str, float]:
    """The reference leaves out an effect that is exactly off, and with it the way to turn it on."""
    return {**values, **{k.name: 1e-12 * k.spread for k in params if values[k.name] == 0 == k.low}}


def slopes(function: Differentiable, values: Values, params: Sequence[FitParameter]) -> Array:
    """Return a function's derivatives by each encoded parameter, along a new first axis."""
    found = function.derivatives(barely_on(values, params), [param.name for param in params])
    found *= np.reshape([k.slope(values[k.name]) for k in params], (-1, *[1] * (found.ndim - 1)))
    return found


def faded(error: Value) -> Value:
    """Return a residual that is the error up to 1, and grows as its root beyond."""
    return error / (1 + error**2) ** 0.25


class Pointwise:
    """The sum of the squares of an elementwise function of the card."""

    def __init__(self, function: Callable[[Quantities], Value]) -> None:
        self._function = Differentiable(lambda card: [function(card)])

    def quadratic(self, values: Values, params: Sequence[FitParameter]) -> Quadratic:
        """Return the cost about a card."""
        rows = slopes(self._function, values, params)
        residuals = self._function(barely_on(values, params)).ravel()
        return Quadratic.of(residuals, rows.reshape(len(params), residuals.size))


class Total:
    """The sum of several objectives, of which only the first may have unknowns of its own."""

    def __init__(self, *parts: Objective) -> None:
        self._parts = parts

    def quadratic(self, values: Values, params: Sequence[FitParameter]) -> Quadratic:
        """Return the cost about a card."""
        total, *others = (part.quadratic(values, params) for part in self._parts)
        for cost, gradient, curvature, *_ in others:
            sums = total.cost + cost, total.gradient + gradient, total.curvature + curvature
            total = Quadratic(*sums, total.follow, total.integrated)
        return total


def encoded(values: Values, params: Sequence[FitParameter]) -> Array:
    """Return each parameter's distance from its start, in spreads."""
    return np.array([param.encode(values[param.name]) for param in params])


def decoded(x: Array, params: Sequence[FitParameter]) -> dict[str, float]:
    """Undo `encoded`."""
    return {
        param.name: param.decode(where) for param, where in zip(params, x.tolist(), strict=True)
    }


def posterior(objective: Objective, values: Values, params: Sequence[FitParameter]) -> Quadratic:
    """Return an objective's cost with the pull of the priors, which is what `solve` minimises."""
    x = encoded(values, params)
    with np.errstate(all="ignore"):
        own = objective.quadratic(values, params)
    cost = own.cost + PULL * float(x @ x) if np.isfinite(own.cost + own.curvature.sum()) else np.inf
    curvature = own.curvature + PULL * np.eye(len(x))
    return own._replace(cost=cost, gradient=own.gradient + PULL * x, curvature=curvature)


def evidence(cost: Quadratic, x: Array, free: Mask) -> tuple[float, Array]:
    """Return a `posterior` at `x`, integrated over the `free` parameters, and the step to its best.

    The others go to their start. Of two explanations, that of the lower figure is the likelier.
    """
    step, part = np.where(free, 0.0, -x), cost.curvature[np.ix_(free, free)]
    step[free] = -np.linalg.solve(part, (cost.gradient + cost.curvature @ step)[free])
    freedom = PULL * float(np.linalg.slogdet(part / PULL)[1])
    return cost.cost + cost.rise(step) + cost.integrated + freedom, step


def solve(
    objective: Objective,
    values: Values,
    params: Sequence[FitParameter],
    steps: int,
    settle: float = 5e-4,
) -> dict[str, float]:
    """Improve the parameters for at most `steps` trials, or until the cost falls by under `settle`.

    This is Levenberg and Marquardt's method in a trust region, on the normal equations, so that a
    step costs the same for any number of residuals. SciPy's solvers need the residuals themselves.
    """
    values = dict(values)
    if not params or np.isinf((here := posterior(objective, values, params)).cost):
        return values
    ends = np.array([(param.encode(param.low), param.encode(param.high)) for param in params]).T
    radius, damping, share = 0.5 + math.sqrt(len(params)) / 8, 0.01, 1.0
    for _ in range(steps):
        x = encoded(values, params)
        while (length := math.hypot(*(step := _step(here, damping, *(ends - x))))) > 1.1 * radius:
            damping *= 1.2 * length / radius
        here.follow(step, share)
        trial = values | decoded(x + step, params)
        there = posterior(objective, trial, params)
        gain, hope = here.cost - there.cost, -here.rise(step)
        if gain <= 0:
            here.follow(0 * step, 0.0)
            if 0 <= hope < settle * here.cost / 10:
                break
            radius, share = length / 4, share / 4
            continue
        values, here, share = trial, there, 1.0
        if max(gain, hope) < settle * here.cost and (damping < 1 or gain < 0.7 * hope):
            break
        radius = length / 2 if gain < hope / 4 else max(radius, 2 * length * (gain > 0.7 * hope))
        damping = max(damping / 8, 0.01)
    return values


def _step(cost: Quadratic, damping: float, low: Array, high: Array) -> Array:
    """Return the damped step downhill. A parameter that meets a bound stops there."""
    stiffness = cost.curvature + np.diag(damping + 1e-11 * np.diag(cost.curvature))
    free = np.where(cost.gradient > 0, -low, high) > _TOUCHING / 10
    step = np.zeros(len(free))
    while free.any():
        step[free] = 0.0
        factor = cho_factor(stiffness[np.ix_(free, free)], check_finite=False)
        step[free] = -cho_solve(factor, (cost.gradient + stiffness @ step)[free])
        stopped = free & ((step < low) | (step > high))
        step, free = step.clip(low, high), free & ~stopped
        if not stopped.any():
            break
    return step


def without_idle(inverse: Array, best: Array, prices: Array, most: int | None = None) -> Array:
    """Return a quadratic's `best` point once each parameter saves its price; NaN for the others.

    `inverse` is that of its curvature. At most `most` are left, but one of no price always stays.
    """
    kept: Mask = np.ones(len(best), dtype=bool)
    while (priced := np.flatnonzero(kept & (prices > 0))).size:
        merits = best[priced] ** 2 / inverse[priced, priced] / prices[priced]
        if merits.min() >= 1 and (most is None or kept.sum() <= most):
            break
        kept[worst := priced[merits.argmin()]] = False
        line = inverse[worst] / inverse[worst, worst]
        best, inverse = best - best[worst] * line, inverse - np.outer(inverse[worst], line)
    return np.where(kept, best, np.nan)


@dataclass(frozen=True)
class Outcome:
    """A step of the fit: every value, the parameters that it moved, and why it held the others."""

    values: dict[str, float]
    free: Sequence[FitParameter] = ()
    held: Mapping[str, str] = field(default_factory=dict)


def pruned(
    objective: Objective,
    values: Values,
    params: Sequence[FitParameter],
    price: Callable[[str], float],
    most: int | None = None,
) -> Outcome:
    """Return fitted parameters to their start unless they save their `price`, and fit the rest."""
    cost, x = posterior(objective, values, params), encoded(values, params)
    prices = np.array([price(param.name) for param in params])
    best = without_idle(inv(cost.curvature), x, prices, most)
    free = [param for param, where in zip(params, best, strict=True) if np.isfinite(where)]
    firmness = zip(params, np.diag(cost.curvature), strict=True)
    reasons = {
        param.name: UNDETERMINED if firm < 2 * PULL else NOT_EARNED for param, firm in firmness
    }
    # The quadratic makes up for those that go, but may reach too far.
    starts = ({**values, **decoded(np.where(np.isnan(best), 0.0, to), params)} for to in (best, x))
    values = min(starts, key=lambda start: posterior(objective, start, free).cost)
    held = {param.name: reasons[param.name] for param in params if param not in free}
    return Outcome(solve(objective, values, free, steps=20), free, held)


def fit_group(
    function: Callable[[Quantities], Value],
    start: Values,
    params: Sequence[FitParameter],
    keep: Collection[str] = (),
) -> Outcome:
    """Fit a few parameters to a function's residuals, and hold those that they can do without."""
    objective = Pointwise(function)
    values = solve(objective, {**start, **{k.name: k.start for k in params}}, params, steps=40)
    if not params:
        return Outcome(values)
    whole = posterior(objective, values, params).cost
    fewer = pruned(objective, values, params, lambda name: name not in keep)
    # The quadratic misjudges a parameter that has moved by decades.
    is_sound = posterior(objective, fewer.values, fewer.free).cost < whole + 2 * len(params)
    return fewer if is_sound else Outcome(values, params)
