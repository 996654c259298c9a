"""Least squares on a card's parameters, and the choice of those that earn their place."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import Array

Values = Mapping[str, float]

# One spread from its start costs a parameter this much, in the units of the residuals squared.
PULL = 0.15
STEP = 1e-6
UNDETERMINED = "the data do not determine it"
NOT_EARNED = "it does not earn its place"


@dataclass(frozen=True)
class Knob:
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
            min(abs(self.encode(end) - self.encode(value)) for end in (self.low, self.high)) < 2e-3
        )


@dataclass(frozen=True)
class Range:
    """How to search for a parameter. With a `factor` it moves by ratios, else by a `step`."""

    low: float = -np.inf
    high: float = np.inf
    factor: float = 0.0
    step: float = 0.0


@dataclass(frozen=True)
class Constraints:
    """What the user has ruled: parameters that stay as they start, and narrower bounds."""

    fixed: Collection[str]
    bounds: Mapping[str, tuple[float, float]]

    def knobs(self, ranges: Mapping[str, Range], start: Values) -> list[Knob]:
        """Return the knobs for those of `ranges` that are not fixed."""
        return [
            self._knob(name, search, start.get(name, parameter_table()[name].default))
            for name, search in ranges.items()
            if name not in self.fixed
        ]

    def seeded(self, start: Values, seeds: Values) -> dict[str, float]:
        """Turn on those of `seeds` that are off and not fixed: a ratio cannot move from zero."""
        return {**start, **{k: v for k, v in seeds.items() if not start[k] and k not in self.fixed}}

    def _knob(self, name: str, search: Range, start: float) -> Knob:
        declared = parameter_table()[name]
        low, high = self.bounds.get(name) or (
            min(start, max(search.low, declared.low)),
            max(start, min(search.high, declared.high)),
        )
        knob = Knob(name, min(max(start, low), high), search.step, low, high, logarithmic=False)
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

    def jacobian(self, values: Values, knobs: Sequence[Knob]) -> Array:
        """Return their derivatives by each encoded knob, one column a knob."""


@dataclass(frozen=True)
class Differenced:
    """An objective that is small enough to differentiate one parameter at a time."""

    function: Callable[[Values], Array]

    def residuals(self, values: Values) -> Array:
        """Return the weighted residuals."""
        return self.function(values)

    def jacobian(self, values: Values, knobs: Sequence[Knob]) -> Array:
        """Return forward differences."""
        here = self.function(values)
        moved = ({k.name: values[k.name] + STEP * k.slope(values[k.name])} for k in knobs)
        return np.array([self.function({**values, **one}) - here for one in moved]).T / STEP


def solve(
    objective: Objective, values: Values, knobs: Sequence[Knob], steps: int, settle: float = 5e-4
) -> dict[str, float]:
    """Improve the knobs' values for at most `steps` trials, or until the cost settles."""
    if not knobs:
        return dict(values)
    origin = np.array([knob.encode(values[knob.name]) for knob in knobs])
    low, high = _encoded_bounds(knobs) - origin
    pull = np.sqrt(PULL)

    # Counting from one makes the first trust region a fraction of a spread, wherever we are.
    def at(x: Array) -> dict[str, float]:
        moved = zip(knobs, origin + x - first, strict=True)
        return {**values, **{knob.name: knob.decode(where) for knob, where in moved}}

    first = np.full(len(knobs), 0.5 / np.sqrt(len(knobs)))
    with np.errstate(all="ignore"):
        found = least_squares(
            lambda x: np.append(objective.residuals(at(x)), pull * (origin + x - first)),
            first.clip(low + first, high + first),
            jac=lambda x: np.vstack([objective.jacobian(at(x), knobs), pull * np.eye(len(knobs))]),
            bounds=(low + first, high + first),
            x_scale=1.0,
            ftol=settle,
            max_nfev=steps,
        )
    return at(found.x)


def _encoded_bounds(knobs: Sequence[Knob]) -> Array:
    return np.array([(knob.encode(knob.low), knob.encode(knob.high)) for knob in knobs]).T


def cost(objective: Objective, values: Values, knobs: Iterable[Knob]) -> float:
    """Return what `solve` minimises."""
    pulls = sum(knob.encode(values[knob.name]) ** 2 for knob in knobs)
    return float(np.sum(objective.residuals(values) ** 2) + PULL * pulls)


class Curvature:
    """The cost near one card as a quadratic, which says what each knob is worth."""

    def __init__(self, objective: Objective, values: Values, knobs: Sequence[Knob]) -> None:
        self._knobs, self._values = knobs, values
        with np.errstate(all="ignore"):
            jacobian = objective.jacobian(values, knobs)
        here = np.array([knob.encode(values[knob.name]) for knob in knobs])
        self._hessian = jacobian.T @ jacobian + PULL * np.eye(len(knobs))
        self._target = jacobian.T @ (jacobian @ here - objective.residuals(values))

    def undetermined(self) -> set[str]:
        """Return the knobs that the data hold less firmly than their start does."""
        firmness = np.diag(self._hessian) - PULL
        return {k.name for k, firm in zip(self._knobs, firmness, strict=True) if firm < PULL}

    def choose(
        self, free: Collection[Knob], most: int, worth: float, keep: Collection[str], changes: int
    ) -> tuple[list[Knob], dict[str, float]]:
        """Drop and add knobs, until at most `most` are left and each saves `worth` of the cost.

        Returns them, and values at which the others are back at their start. The quadratic is
        only good nearby, so it stops after `changes` of them.
        """
        chosen = np.array([knob in free for knob in self._knobs])
        kept = np.array([knob.name in keep for knob in self._knobs])
        for _ in range(changes):
            saving = self._savings(chosen)[1]
            weakest = np.where(chosen & ~kept, saving, np.inf)
            strongest = np.where(chosen, -np.inf, saving)
            room = most - chosen.sum()
            if (room < 0 or weakest.min() < worth) and np.isfinite(weakest.min()):
                chosen[weakest.argmin()] = False
            elif room >= 0 and strongest.max() > 1.2 * (worth if room else weakest.min()):
                chosen[strongest.argmax()] = True
            else:
                break
        best = zip(self._knobs, self._savings(chosen)[0], strict=True)
        values = {**self._values, **{knob.name: knob.decode(x) for knob, x in best}}
        return [knob for knob, is_free in zip(self._knobs, chosen, strict=True) if is_free], values

    def _savings(self, chosen: NDArray[np.bool_]) -> tuple[Array, Array]:
        """Return the best point with only `chosen` free, and what freeing each knob saves."""
        inverse = np.linalg.inv(self._hessian[np.ix_(chosen, chosen)])
        best = np.zeros(len(chosen))
        best[chosen] = inverse @ self._target[chosen]
        variance, wanted = np.zeros(len(chosen)), best.copy()
        variance[chosen] = np.diag(inverse)
        cross = self._hessian[np.ix_(~chosen, chosen)]
        stiffness = np.diag(self._hessian)[~chosen] - np.sum(cross @ inverse * cross, axis=1)
        variance[~chosen] = 1 / stiffness
        wanted[~chosen] = (self._target[~chosen] - cross @ best[chosen]) / stiffness
        # A knob that wants to pass a bound saves only what it gains on the way there.
        allowed = wanted.clip(*_encoded_bounds(self._knobs))
        return best, (wanted**2 - (wanted - allowed) ** 2) / variance


@dataclass(frozen=True)
class Outcome:
    """A step of the fit: every value, the knobs that it moved, and why it held the others."""

    values: dict[str, float]
    free: Sequence[Knob] = ()
    held: Mapping[str, str] = field(default_factory=dict)


def fit_group(function: Callable[[Values], Array], start: Values, knobs: Sequence[Knob]) -> Outcome:
    """Fit a few parameters, and hold those that the residuals can do without."""
    objective = Differenced(function)
    values = solve(objective, {**start, **{k.name: k.start for k in knobs}}, knobs, steps=40)
    if not knobs:
        return Outcome(values)
    curvature = Curvature(objective, values, knobs)
    free, trimmed = curvature.choose(knobs, len(knobs), 1.0, keep=(), changes=len(knobs))
    trimmed = solve(objective, trimmed, free, steps=20)
    # The quadratic misjudges a parameter that has moved by decades.
    if cost(objective, trimmed, free) > cost(objective, values, knobs) + 2 * len(knobs):
        return Outcome(values, knobs)
    blind = curvature.undetermined()
    held = (knob.name for knob in knobs if knob not in free)
    return Outcome(trimmed, free, {n: UNDETERMINED if n in blind else NOT_EARNED for n in held})
