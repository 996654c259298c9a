"""The DC fit: free the named effects, then the usual weights, then keep what earns its place."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pinchoff.fitting import ranges
from pinchoff.fitting.biases import Biases
from pinchoff.fitting.drain_current import DrainCurrent, device_weights
from pinchoff.fitting.limits import Limits, coulomb_rule
from pinchoff.fitting.physics import Watch
from pinchoff.fitting.points import Index, Points, median_errors
from pinchoff.fitting.rules import SLACK, CurrentRule, Enforced, Rule
from pinchoff.fitting.search import (
    NOT_EARNED,
    UNDETERMINED,
    Constraints,
    Curvature,
    FitParameter,
    Objective,
    Outcome,
    Total,
    Values,
    cost,
    solve,
)
from pinchoff.fitting.survey import distinguishable, find_supply
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import Array
from pinchoff.reference.scaling import ADDITIVE

MOST_PARAMETERS = 45

# What a parameter must save of the cost. A quarter is a tenth off the errors of one device.
_PHYSICS_PRICE, _CORRECTION_PRICE = 0.15, 0.25
_FULL_SET = 30  # devices; fewer are weighted and sampled as if they were this many
_USUAL_ON_ERROR = 0.05
_FOLDS = 5
_CHOOSING_FOLDS = 10
_ROUNDS = (0.6, 0.35, 0.15, 0, 0, 0, 0)  # the share of the surplus that each may keep
_TRIALS = 8
_SETBACK = 1.03  # a choice may cost this much more than the best, as a way to a better one
_POLISH_DENSITY = 2.5
_FAR = 10.0  # margins
_LIMITS_WEIGHT = 0.2


@dataclass(frozen=True)
class CrossValidation:
    """Each device's errors from a refit that saw no device of its size, and their medians."""

    errors: dict[str, dict[str, float]]
    medians: dict[str, float]
    folds: int


def objective(
    devices: Sequence[Points], density: float = 1.0, leniency: float = 1.0
) -> DrainCurrent:
    """Return the objective, with a few devices counting for as much as a full set."""
    emphasis = max(1.0, _FULL_SET / device_weights(devices).sum())
    density *= float(np.clip(_FULL_SET / len(devices), 1.0, 8.0))
    return DrainCurrent(devices, density, leniency, emphasis)


class ChannelFit:
    """The steps of fitting some devices' drain current, from one start."""

    def __init__(self, devices: Sequence[Points], start: Values, constraints: Constraints) -> None:
        self.devices, self._constraints = devices, constraints
        searched = ranges.dc(start)
        self._knobs = distinguishable(constraints.knobs(searched, start), devices, start)
        self._usual = [k for k in self._knobs if "_" not in k.name or k.name in ranges.USUAL_TERMS]
        self.start = {**start, **{knob.name: knob.start for knob in self._knobs}}
        self._leniency = 1.0
        self.limits = Limits(devices, searched, self._knobs)

    def skeleton(self) -> dict[str, float]:
        """Fit the named effects and the fewest weights."""
        first = [knob for knob in self._knobs if knob.name in ranges.FIRST]
        goal = self._limited(objective(self.devices, 0.4, leniency=3.0))
        return solve(goal, self.start, first, steps=15, settle=3e-3)

    def freed(self, values: Values, *, is_far: bool) -> dict[str, float]:
        """Fit every quantity, and every usual weight that these devices can tell apart.

        `is_far` says that `values` miss some device by so much that it would hardly pull.
        """
        for leniency in (20.0, 2.0) if is_far else (2.0,):
            goal = self._limited(objective(self.devices, 0.5, leniency))
            values = solve(goal, values, self._usual, steps=10, settle=3e-3)
        goal = self._limited(objective(self.devices))
        return solve(goal, values, self._usual, steps=14, settle=1e-3)

    def chosen(self, values: Values, most: int, progress: Callable[[str], None]) -> Outcome:
        """Keep at most `most` parameters, return the rest to their start, and enforce physics."""
        # Where devices of one size scatter, a tight corner would lock on to a few of them.
        samples = objective(self.devices).samples
        usual = np.ma.median(
            np.ma.masked_invalid(samples.rms(samples.biases.current(values))["on"])
        )
        self._leniency = max(1.0, float(np.ma.filled(usual, 0.0)) / _USUAL_ON_ERROR)
        progress(f"choosing at most {most} of {len(self._knobs)} parameters")
        free, values, blind = self._choose(
            objective(self.devices, 1.0, self._leniency), values, most
        )
        # A term has nothing to scale once its quantity has been turned off.
        off = tuple(f"{name}_" for name in ranges.CHANNEL.keys() - ADDITIVE if values[name] == 0)
        idle = [knob for knob in free if knob.name.startswith(off)]
        free = [knob for knob in free if knob not in idle]
        values = {**values, **{knob.name: knob.start for knob in idle}}
        progress("polishing, and checking the physics between the sizes")
        values = self.polished(values, free)
        blind |= ranges.DC.keys() - {knob.name for knob in self._knobs}
        spoken_for = {knob.name for knob in free} | set(self._constraints.fixed)
        held = [name for name in ranges.CHANNEL | ranges.USUAL_TERMS if name not in spoken_for]
        return Outcome(values, free, {n: UNDETERMINED if n in blind else NOT_EARNED for n in held})

    def cross_validate(self, fitted: Outcome) -> CrossValidation | None:
        """Refit the chosen parameters with a fifth of the sizes left out, five times over."""
        if (folds := _folds(self.devices, _FOLDS, fewest=3)) is None:
            return None
        errors: dict[str, dict[str, float]] = {}
        for fold in range(folds.max() + 1):
            unseen = [self.devices[at] for at in np.flatnonzero(folds == fold).tolist()]
            goal = self._limited(objective([d for d in self.devices if d not in unseen], 0.6))
            values = solve(goal, fitted.values, fitted.free, steps=12, settle=2e-3)
            errors |= {device.label: device.errors(modelled(device, values)) for device in unseen}
        return CrossValidation(errors, median_errors(errors.values()), int(folds.max() + 1))

    def _limited(self, goal: Objective) -> Total:
        return Total(goal, Enforced(self.limits.rule, _LIMITS_WEIGHT))

    def _choose(
        self, errors: DrainCurrent, values: Values, most: int
    ) -> tuple[list[FitParameter], Values, set[str]]:
        """Return the knobs to keep, their values, and the names of those that the data miss."""
        goal, free = self._limited(errors), self._usual
        folds = _folds(self.devices, _CHOOSING_FOLDS, fewest=8)
        rows = None if folds is None else folds.repeat(errors.samples.widths.sum() + 1)
        curvature = Curvature(goal, values, self._knobs, rows)
        blind = curvature.undetermined()
        candidates = {knob.name for knob in free}
        named = [n for n in ranges.NAMED if n in candidates - blind][: max(2, most // 2)]

        def price(name: str) -> float:
            is_correction = parameter_table()[name].is_correction
            return (_CORRECTION_PRICE if is_correction else _PHYSICS_PRICE) * (name not in named)

        best: tuple[float, list[FitParameter], Values] = (np.inf, free, values)
        excess, trials = max(len(free) - most, 0), _TRIALS
        for number, share in enumerate(_ROUNDS):
            if number and trials == _TRIALS:
                curvature = Curvature(goal, values, self._knobs, rows)
            chosen, tried = curvature.choose(free, most + int(share * excess), price, trials)
            if chosen == best[1] and np.isfinite(best[0]):
                break
            tried = solve(goal, tried, chosen, steps=7, settle=1e-3)
            total = cost(goal, tried, chosen) + sum(price(knob.name) for knob in chosen)
            if total > _SETBACK * best[0]:
                trials //= 2  # The quadratic was wrong; ask it for less.
                continue
            free, values, trials = chosen, tried, _TRIALS
            if len(free) <= most:
                best = min(best, (total, free, values), key=lambda trial: trial[0])
        return best[1], best[2], blind

    def polished(self, values: Values, free: Sequence[FitParameter]) -> dict[str, float]:
        """Fit to more points, then make each rule that is breached a residual of growing weight."""
        goal, supply = (
            objective(self.devices, _POLISH_DENSITY, self._leniency),
            find_supply(self.devices),
        )
        watch, result = Watch(self.devices, supply), solve(self._limited(goal), values, free, 8)
        standing: dict[Rule, float] = {self.limits.rule: _LIMITS_WEIGHT}
        if "coulomb" not in self._constraints.fixed:
            standing[coulomb_rule(self.devices, supply)] = 0.0
        enforced: list[CurrentRule] = []
        weight = 0.01
        for _ in range(7):
            missed = [rule for rule in standing if rule.shortfall(result).max() > SLACK]
            if not ((breaches := watch.breaches(result)) or missed):
                break
            standing |= {rule: max(3 * standing[rule], 0.1) for rule in missed}
            enforced += breaches
            weight *= 3 if breaches else 1
            rules = [Enforced(rule, each) for rule, each in standing.items() if each]
            rules += [Enforced(CurrentRule.joined(enforced), weight)] if enforced else []
            # Far from a rule, the robust cost would rather give up a whole class than bend.
            if max((rule.shortfall(result).max() for rule in breaches), default=0) > _FAR:
                lenient = objective(self.devices, 1.0, 8 * goal.leniency)
                result = solve(Total(lenient, *rules), result, free, steps=15)
            result = solve(Total(goal, *rules), result, free, steps=15)
        # SciPy stays a hair inside a bound, where a card should simply have the effect off.
        return result | {
            k.name: 0.0 for k in free if k.low == 0 and result[k.name] < 1e-8 * k.spread
        }


def modelled(device: Points, values: Values) -> Array:
    """Return the reference's drain current at all of a device's points."""
    biases = Biases.of([device], [np.arange(device.id.size)])
    return np.asarray(biases.current(values)[0])


def _folds(devices: Sequence[Points], most: int, fewest: int = 3) -> Index | None:
    """Number the devices by their size, in turn; None if there are too few sizes to leave out."""
    places = [(device.transistor.l, device.transistor.w) for device in devices]
    sizes = sorted(set(places))
    numbers = np.array([sizes.index(place) % most for place in places])
    return numbers if len(sizes) >= fewest else None
