"""Least squares on a card's parameters, each drawn toward a prior value.

A cost is in the units of residuals squared. An objective gives it as a quadratic about one card,
which serves the search, the pruning of idle parameters and their uncertainties alike.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import cho_factor, cho_solve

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

    def knobs(self, ranges: Mapping[str, Range], start: Values) -> list[FitParameter]:
        """Return the parameters to fit: those of `ranges` that are not fixed."""
        return [
            self._knob(name, search, start.get(name, parameter_table()[name].default))
            for name, search in ranges.items()
            if name not in self.fixed
        ]

    def seeded(self, start: Values, seeds: Values) -> dict[str, float]:
        """Turn on those of `seeds` that are off and not fixed: a ratio cannot move from zero."""
        return {**start, **{k: v for k, v in seeds.items() if not start[k] and k not in self.fixed}}

    def _knob(self, name: str, search: Range, start: float) -> FitParameter:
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
    """A cost about one card: a step of the encoded parameters adds 2·gradient·s + s·curvature·s.

    An objective may have unknowns of its own. `follow` moves them to their best for a step from
    this card, given the step and the share to take of their own.
    """

    cost: float
    gradient: Array
    curvature: Array
    follow: Callable[[Array, float], None] = lambda step, share: None

    @staticmethod
    def of(residuals: Array, rows: Array) -> "Quadratic":
        """Return that of a sum of squares, from the residuals' slopes by each parameter."""
        return Quadratic(float(residuals @ residuals), rows @ residuals, rows @ rows.T)


class Objective(Protocol):
    """What is minimised."""

    def quadratic(self, values: Values, knobs: Sequence[FitParameter]) -> Quadratic:
        """Return the cost about a card."""


def barely_on(values: Values, knobs: Sequence[FitParameter]) -> dict[str, float]:
    """The reference leaves out an effect that is exactly off, and with it the way to turn it on."""
    return {**values, **{k.name: 1e-12 * k.spread for k in knobs if values[k.name] == 0 == k.low}}


def slopes(function: Differentiable, values: Values, knobs: Sequence[FitParameter]) -> Array:
    """Return a function's derivatives by each encoded parameter, along a new first axis."""
    found = function.derivatives(barely_on(values, knobs), [knob.name for knob in knobs])
    found *= np.reshape([k.slope(values[k.name]) for k in knobs], (-1, *[1] * (found.ndim - 1)))
    return found


def faded(error: Value) -> Value:
    """Return a residual that is the error up to 1, and grows as its root beyond."""
    return error / (1 + error**2) ** 0.25


class Pointwise:
    """The sum of the squares of an elementwise function of the card."""

    def __init__(self, function: Callable[[Quantities], Value]) -> None:
        self._function = Differentiable(lambda card: [function(card)])

    def quadratic(self, values: Values, knobs: Sequence[FitParameter]) -> Quadratic:
        """Return the cost about a card."""
        rows = slopes(self._function, values, knobs)
        residuals = self._function(barely_on(values, knobs)).ravel()
        return Quadratic.of(residuals, rows.reshape(len(knobs), residuals.size))


class Total:
    """The sum of several objectives, of which only the first may have unknowns of its own."""

    def __init__(self, *parts: Objective) -> None:
        self._parts = parts

    def quadratic(self, values: Values, knobs: Sequence[FitParameter]) -> Quadratic:
        """Return the cost about a card."""
        parts = [part.quadratic(values, knobs) for part in self._parts]
        costs, gradients, curvatures, follows = zip(*parts, strict=True)
        return Quadratic(sum(costs), sum(gradients), sum(curvatures), follows[0])


def encoded(values: Values, knobs: Sequence[FitParameter]) -> Array:
    """Return each parameter's distance from its start, in spreads."""
    return np.array([knob.encode(values[knob.name]) for knob in knobs])


def decoded(x: Array, knobs: Sequence[FitParameter]) -> dict[str, float]:
    """Undo `encoded`."""
    return {knob.name: knob.decode(where) for knob, where in zip(knobs, x.tolist(), strict=True)}


def posterior(objective: Objective, values: Values, knobs: Sequence[FitParameter]) -> Quadratic:
    """Return an objective's cost with the pull of the priors, which is what `solve` minimises."""
    x = encoded(values, knobs)
    with np.errstate(all="ignore"):
        cost, gradient, curvature, follow = objective.quadratic(values, knobs)
    cost = cost + PULL * x @ x if np.isfinite(cost + curvature.sum()) else np.inf
    return Quadratic(cost, gradient + PULL * x, curvature + PULL * np.eye(len(x)), follow)


def solve(
    objective: Objective,
    values: Values,
    knobs: Sequence[FitParameter],
    steps: int,
    settle: float = 5e-4,
) -> dict[str, float]:
    """Improve the parameters for at most `steps` trials, or until the cost falls by under `settle`.

    This is Levenberg and Marquardt's method in a trust region, on the normal equations, so that a
    step costs the same for any number of residuals. SciPy's solvers need the residuals themselves.
    """
    values = dict(values)
    if not knobs or np.isinf((here := posterior(objective, values, knobs)).cost):
        return values
    ends = np.array([(knob.encode(knob.low), knob.encode(knob.high)) for knob in knobs]).T
    radius, damping, share = 0.5 + math.sqrt(len(knobs)) / 8, 0.01, 1.0
    for _ in range(steps):
        x = encoded(values, knobs)
        while (length := math.hypot(*(step := _step(here, damping, *(ends - x))))) > 1.1 * radius:
            damping *= 1.2 * length / radius
        here.follow(step, share)
        trial = values | decoded(x + step, knobs)
        there = posterior(objective, trial, knobs)
        gain, hope = here.cost - there.cost, -step @ (2 * here.gradient + here.curvature @ step)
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
    knobs: Sequence[FitParameter],
    price: Callable[[str], float],
    most: int | None = None,
) -> Outcome:
    """Return fitted parameters to their start unless they save their `price`, and fit the rest."""
    cost, x = posterior(objective, values, knobs), encoded(values, knobs)
    prices = np.array([price(knob.name) for knob in knobs])
    best = without_idle(np.linalg.inv(cost.curvature), x, prices, most)
    free = [knob for knob, where in zip(knobs, best, strict=True) if np.isfinite(where)]
    firmness = zip(knobs, np.diag(cost.curvature), strict=True)
    reasons = {
        knob.name: UNDETERMINED if firm < 2 * PULL else NOT_EARNED for knob, firm in firmness
    }
    # The quadratic makes up for those that go, but may reach too far.
    starts = ({**values, **decoded(np.where(np.isnan(best), 0.0, to), knobs)} for to in (best, x))
    values = min(starts, key=lambda start: posterior(objective, start, free).cost)
    held = {knob.name: reasons[knob.name] for knob in knobs if knob not in free}
    return Outcome(solve(objective, values, free, steps=20), free, held)


def fit_group(
    function: Callable[[Quantities], Value],
    start: Values,
    knobs: Sequence[FitParameter],
    keep: Collection[str] = (),
) -> Outcome:
    """Fit a few parameters to a function's residuals, and hold those that they can do without."""
    objective = Pointwise(function)
    values = solve(objective, {**start, **{k.name: k.start for k in knobs}}, knobs, steps=40)
    if not knobs:
        return Outcome(values)
    whole = posterior(objective, values, knobs).cost
    fewer = pruned(objective, values, knobs, lambda name: name not in keep)
    # The quadratic misjudges a parameter that has moved by decades.
    is_sound = posterior(objective, fewer.values, fewer.free).cost < whole + 2 * len(knobs)
    return fewer if is_sound else Outcome(values, knobs)
