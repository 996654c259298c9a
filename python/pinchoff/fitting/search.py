"""Least squares on a card's parameters, and the choice of those that earn their place."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from scipy.optimize import least_squares

from pinchoff.fitting.points import Index, Mask
from pinchoff.fitting.tracing import Differentiable
from pinchoff.fitting.tracing import Values as Values
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import Array
from pinchoff.reference.numerics import Quantities, Value

# One spread from its start costs a parameter this much, in the units of the residuals squared.
PULL = 0.15
_TOUCHING = 2e-3  # spreads from a bound
_DAMPINGS = np.array([0.0, 10.0])
UNDETERMINED = "the data do not determine it"
NOT_EARNED = "it does not earn its place"
_RESTRAINTS = (0.0, 3.0, 50.0)
_TRUSTED = 0.2  # of a fold's cost; a larger change counts by its logarithm
UNSEEN = 0.5  # the share of a knob's worth that is judged on sizes left out


@dataclass(frozen=True)
class FitParameter:
    """A parameter as the optimizer sees it: in spreads from its start, within bounds."""

    name: str
    start: float
    spread: float
    low: float
    high: float
    logarithmic: bool

    def encode(self, value: float) -> float:
        """Return a value's distance from the start, in spreads."""
        distance = np.log(value / self.start) if self.logarithmic else value - self.start
        return float(distance / self.spread)

    def decode(self, x: float) -> float:
        """Undo `encode`."""
        moved = x * self.spread
        value = self.start * np.exp(moved) if self.logarithmic else self.start + moved
        return float(min(max(value, self.low), self.high))

    def slope(self, value: float) -> float:
        """Return the value's derivative by the encoded one."""
        return self.spread * (value if self.logarithmic else 1.0)

    def is_at_bound(self, value: float) -> bool:
        """Say whether the search was stopped by a bound."""
        return (
            min(abs(self.encode(end) - self.encode(value)) for end in (self.low, self.high))
            < _TOUCHING
        )


@dataclass(frozen=True)
class Range:
    """How to search for a parameter. With a `factor` it moves by ratios, else by a `step`.

    Away from 27 C, the ends of a scaled quantity move outward as the `drift` power of T.
    """

    low: float = -np.inf
    high: float = np.inf
    factor: float = 0.0
    step: float = 0.0
    drift: float = 0.0


@dataclass(frozen=True)
class Constraints:
    """What the user has ruled: parameters that stay as they start, and narrower bounds."""

    fixed: Collection[str]
    bounds: Mapping[str, tuple[float, float]]

    def knobs(self, ranges: Mapping[str, Range], start: Values) -> list[FitParameter]:
        """Return the knobs for those of `ranges` that are not fixed."""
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
        low, high = self.bounds.get(name) or (
            min(start, max(search.low, declared.low)),
            max(start, min(search.high, declared.high)),
        )
        knob = FitParameter(
            name, min(max(start, low), high), search.step, low, high, logarithmic=False
        )
        if not search.factor:
            return knob
        if knob.start == 0:  # A card that has the effect off gives no ratio to move by.
            return replace(knob, spread=declared.default or high / 100)
        floor = max(low, knob.start * 1e-9)
        return replace(knob, spread=float(np.log(search.factor)), low=floor, logarithmic=True)


class Objective(Protocol):
    """What is minimised: the sum of the squares of `residuals`."""

    def residuals(self, values: Values) -> Array:
        """Return the weighted residuals."""

    def jacobian(self, values: Values, knobs: Sequence[FitParameter]) -> Array:
        """Return their derivatives by each encoded knob, one column a knob."""


def slopes(function: Differentiable, values: Values, knobs: Sequence[FitParameter]) -> Array:
    """Return a function's derivatives by each encoded knob, along a new first axis."""
    # The reference leaves out an effect that is exactly off, and with it the way to turn it on.
    barely = {k.name: 1e-12 * k.spread for k in knobs if values[k.name] == 0 == k.low}
    found = function.derivatives({**values, **barely}, [knob.name for knob in knobs])
    found *= np.reshape([k.slope(values[k.name]) for k in knobs], (-1, *[1] * (found.ndim - 1)))
    return found


def faded(error: Value) -> Value:
    """Return a residual that is the error up to 1, and grows as its root beyond."""
    return error / (1 + error**2) ** 0.25


class Pointwise:
    """An objective whose residuals are the outputs of a `Differentiable` function of the card."""

    def __init__(self, function: Callable[[Quantities], Sequence[Value]]) -> None:
        self._function = Differentiable(function)

    def residuals(self, values: Values) -> Array:
        """Return the weighted residuals."""
        return self._function(values).ravel()

    def jacobian(self, values: Values, knobs: Sequence[FitParameter]) -> Array:
        """Return their derivatives by each encoded knob."""
        return slopes(self._function, values, knobs).reshape(len(knobs), -1).T


class Total:
    """The sum of several objectives."""

    def __init__(self, *parts: Objective) -> None:
        self.parts = parts

    def residuals(self, values: Values) -> Array:
        """Return the residuals of all, end to end."""
        return np.concatenate([part.residuals(values) for part in self.parts])

    def jacobian(self, values: Values, knobs: Sequence[FitParameter]) -> Array:
        """Return their derivatives by each encoded knob."""
        return np.hstack([part.jacobian(values, knobs).T for part in self.parts]).T


def solve(
    objective: Objective,
    values: Values,
    knobs: Sequence[FitParameter],
    steps: int,
    settle: float = 5e-4,
) -> dict[str, float]:
    """Improve the knobs' values for at most `steps` trials, or until the cost settles.

    SciPy is handed a square problem of the same cost, gradient and curvature, so that the time
    which it takes does not grow with the number of residuals.
    """
    if not knobs:
        return dict(values)
    origin = np.array([knob.encode(values[knob.name]) for knob in knobs])
    # Counting from here makes the first trust region a fraction of a spread, wherever we are.
    first = np.full(len(knobs), 0.5 / np.sqrt(len(knobs)))
    low, high = _encoded_bounds(knobs) - origin + first

    def at(x: Array) -> dict[str, float]:
        moved = zip(knobs, (origin + x - first).tolist(), strict=True)
        return {**values, **{knob.name: knob.decode(where) for knob, where in moved}}

    def length(x: Array) -> Array:
        residuals, away = objective.residuals(at(x)), origin + x - first
        return np.append(np.sqrt(residuals @ residuals + PULL * away @ away + 1e-30), 0 * x)

    def square(x: Array) -> Array:
        jacobian = objective.jacobian(at(x), knobs)
        gradient = jacobian.T @ objective.residuals(at(x)) + PULL * (origin + x - first)
        hessian = jacobian.T @ jacobian + PULL * np.eye(len(x))
        # A knob that is pressed against a bound would cut every step of the others short.
        free = _unblocked(hessian, gradient, x - low < _TOUCHING, high - x < _TOUCHING)
        hessian[~np.outer(free, free) & ~np.eye(len(x), dtype=bool)] = 0.0
        along = free * gradient / length(x)[0]
        across = hessian - np.outer(along, along)
        across[np.diag_indices_from(across)] += 1e-12 * (np.trace(across) + along @ along)
        return np.vstack([along, np.linalg.cholesky(across).T])

    with np.errstate(all="ignore"):
        found = least_squares(
            length,
            first.clip(low, high),
            jac=square,
            bounds=(low, high),
            x_scale=1.0,
            ftol=settle,
            max_nfev=steps,
        )
    return at(found.x)


def _unblocked(hessian: Array, gradient: Array, at_low: Mask, at_high: Mask) -> Mask:
    """Return the knobs that a step downhill, short or long, does not take through a bound."""
    free = np.ones(len(gradient), dtype=bool)
    while (at_low | at_high)[free].any():
        part, steps = hessian[np.ix_(free, free)], np.zeros((len(_DAMPINGS), len(free)))
        damped = part + np.multiply.outer(_DAMPINGS, np.eye(len(part)))
        steps[:, free] = np.linalg.solve(damped, -gradient[free, np.newaxis])[..., 0]
        if not (blocked := np.any(at_low & (steps < 0) | at_high & (steps > 0), axis=0)).any():
            break
        free &= ~blocked
    return free


def _encoded_bounds(knobs: Sequence[FitParameter]) -> Array:
    return np.array([(knob.encode(knob.low), knob.encode(knob.high)) for knob in knobs]).T


def cost(objective: Objective, values: Values, knobs: Iterable[FitParameter]) -> float:
    """Return what `solve` minimises."""
    pulls = sum(knob.encode(values[knob.name]) ** 2 for knob in knobs)
    return float(np.sum(objective.residuals(values) ** 2) + PULL * pulls)


@dataclass(frozen=True)
class Outcome:
    """A step of the fit: every value, the knobs that it moved, and why it held the others."""

    values: dict[str, float]
    free: Sequence[FitParameter] = ()
    held: Mapping[str, str] = field(default_factory=dict)


class Curvature:
    """The cost near one card as a quadratic, which says what each knob is worth.

    `folds` numbers the first residuals by the fold of a cross-validation that leaves them out.
    """

    def __init__(
        self,
        objective: Objective,
        values: Values,
        knobs: Sequence[FitParameter],
        folds: Index | None = None,
    ) -> None:
        self._objective, self._knobs, self._values = objective, knobs, values
        jacobian = objective.jacobian(values, knobs)
        self._here = np.array([knob.encode(values[knob.name]) for knob in knobs])
        residuals = objective.residuals(values)
        wanted = jacobian @ self._here - residuals
        labels = np.full(len(wanted), -1)
        if folds is not None:
            labels[: folds.size] = folds
        rows = [labels == label for label in range(-1, labels.max() + 1)]
        parts = [(jacobian[row], wanted[row]) for row in rows]
        hessians = np.array([part.T @ part for part, _ in parts])
        targets = np.array([goal @ part for part, goal in parts])
        # The first row is the whole problem, and each other is the part that a fold leaves out.
        self._hessian = hessians.sum(axis=0) + PULL * np.eye(len(knobs))
        self._target = targets.sum(axis=0)
        hessians[0], targets[0] = 0.0, 0.0
        self._costs = np.array([[residuals[row] @ residuals[row]] for row in rows])[1:]
        self._unseen, self._unseen_target = hessians, targets
        self._ends = np.array([(k.encode(k.low), k.encode(k.high)) for k in knobs]).T

    def undetermined(self) -> set[str]:
        """Return the knobs that the data hold less firmly than their start does."""
        firmness = np.diag(self._hessian) - PULL
        return {k.name for k, firm in zip(self._knobs, firmness, strict=True) if firm < PULL}

    def choose(
        self,
        free: Collection[FitParameter],
        most: int,
        price: Callable[[str], float],
        trials: int = 0,
    ) -> tuple[list[FitParameter], dict[str, float]]:
        """Add up to `trials` knobs, then drop until `most` are left and each saves its `price`.

        Returns them, and values at which the others are back at their start. A knob of no price
        stays.
        """
        names = {knob.name for knob in free}
        chosen = np.array([knob.name in names for knob in self._knobs])
        prices = np.array([price(knob.name) for knob in self._knobs])

        def merits(among: Mask) -> tuple[Array, Index]:
            at = np.flatnonzero(among)
            return self._savings(np.flatnonzero(chosen), at) / prices[at], at

        for _ in range(trials):
            merit, at = merits(~chosen & (prices > 0))
            if merit.max(initial=0) < 1:
                break
            chosen[at[merit.argmax()]] = True
        while (droppable := chosen & (prices > 0)).any():
            merit, at = merits(droppable)
            if merit.min() >= 1 and chosen.sum() <= most:
                break
            chosen[at[merit.argmin()]] = False
        knobs = [knob for knob, is_free in zip(self._knobs, chosen, strict=True) if is_free]
        # The quadratic can send knobs far astray, so shorter moves are tried too.
        starts = [self._best(chosen, damping) for damping in _RESTRAINTS]
        return knobs, min(starts, key=lambda values: cost(self._objective, values, knobs))

    def _best(self, chosen: Mask, damping: float) -> dict[str, float]:
        """Return the best values with only `chosen` free, at a price for moving far."""
        hessian = self._hessian[np.ix_(chosen, chosen)] + damping * np.eye(chosen.sum())
        best = np.zeros(len(chosen))
        best[chosen] = np.linalg.solve(hessian, (self._target + damping * self._here)[chosen])
        moved = zip(self._knobs, best.tolist(), strict=True)
        return {**self._values, **{k.name: k.decode(x) if x else k.start for k, x in moved}}

    def _savings(self, chosen: Index, asked: Index) -> Array:
        """Return what it saves to have each of `asked` free; all are `chosen`, or none is.

        Freeing or holding one of them moves each fold's best point along a line: by `step` times
        `line` in the chosen knobs, and by `step` in a knob that is freed.
        """
        unseen = self._unseen[:, chosen[:, np.newaxis], chosen]
        inverse = np.linalg.inv(self._hessian[np.ix_(chosen, chosen)] - unseen)
        target = self._target - self._unseen_target
        best = inverse @ target[:, chosen, np.newaxis]
        slope = unseen @ best - self._unseen_target[:, chosen, np.newaxis]
        if is_free := bool(np.isin(asked, chosen).all()):
            at = np.searchsorted(chosen, asked)
            stiffness, wanted = 1 / inverse[:, at, at], best[:, at, 0]
            line = -inverse[..., at] * stiffness[:, np.newaxis]
            along = bend = 0.0
        else:
            cross, own = (
                self._unseen[:, chosen[:, np.newaxis], asked],
                self._unseen[:, asked, asked],
            )
            rows = self._hessian[np.ix_(chosen, asked)] - cross
            line = -inverse @ rows
            stiffness = self._hessian[asked, asked] - own + np.sum(rows * line, axis=1)
            wanted = (target[:, asked] - np.sum(rows * best, axis=1)) / stiffness
            along = np.sum(cross * best, axis=1) - self._unseen_target[:, asked]
            bend = own + 2 * np.sum(cross * line, axis=1)
        # A knob that wants to pass a bound saves only what it gains on the way there.
        step = wanted.clip(*self._ends[:, asked])
        saving = ((wanted**2 - (wanted - step) ** 2) * stiffness)[0]
        if not self._costs.size:
            return np.asarray(saving)
        along = along + np.sum(slope * line, axis=1)
        bend = bend + np.sum((unseen @ line) * line, axis=1)
        # As in the fit itself, one size that a fold misses by far must not decide.
        trusted = _TRUSTED * self._costs + 1e-30
        rise = np.sum(
            trusted * np.arcsinh((2 * step * along + step**2 * bend)[1:] / trusted), axis=0
        )
        return np.asarray((1 - UNSEEN) * saving + UNSEEN * (rise if is_free else -rise))


def fit_group(
    function: Callable[[Quantities], Value],
    start: Values,
    knobs: Sequence[FitParameter],
    keep: Collection[str] = (),
) -> Outcome:
    """Fit a few parameters to a function's residuals, and hold those that they can do without."""
    objective = Pointwise(lambda card: [function(card)])
    values = solve(objective, {**start, **{k.name: k.start for k in knobs}}, knobs, steps=40)
    if not knobs:
        return Outcome(values)
    curvature = Curvature(objective, values, knobs)
    free, trimmed = curvature.choose(knobs, len(knobs), lambda name: name not in keep)
    trimmed = solve(objective, trimmed, free, steps=20)
    # The quadratic misjudges a parameter that has moved by decades.
    if cost(objective, trimmed, free) > cost(objective, values, knobs) + 2 * len(knobs):
        return Outcome(values, knobs)
    blind = curvature.undetermined()
    held = (knob.name for knob in knobs if knob not in free)
    return Outcome(trimmed, free, {n: UNDETERMINED if n in blind else NOT_EARNED for n in held})
