"""The choice of the parameters that earn their place, on the data and on sizes left out."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pinchoff.fitting.points import Index, Mask
from pinchoff.fitting.search import PULL, FitParameter, Objective, Values, posterior
from pinchoff.models.points import Array

UNDETERMINED = "the data do not determine it"
NOT_EARNED = "it does not earn its place"
_DAMPINGS = (0.0, 3.0, 50.0)
_TRUSTED = 0.2  # of a fold's cost; a larger change counts by its logarithm
UNSEEN = 0.5  # the share of a knob's worth that is judged on sizes left out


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
        found = objective.quadratic(values, knobs)
        jacobian = np.linalg.cholesky(
            found.curvature + np.diag(1e-9 * np.diag(found.curvature) + 1e-9)
        ).T
        self._here = np.array([knob.encode(values[knob.name]) for knob in knobs])
        residuals = np.linalg.solve(jacobian.T, found.gradient)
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
        starts = [self._best(chosen, damping) for damping in _DAMPINGS]
        return knobs, min(
            starts, key=lambda values: posterior(self._objective, values, self._knobs).cost
        )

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
