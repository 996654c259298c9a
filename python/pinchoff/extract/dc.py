"""The DC fit: set outliers aside, free everything, then keep what earns its place."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pinchoff.extract import ranges
from pinchoff.extract.drain_current import Biases, DrainCurrent, Rules
from pinchoff.extract.physics import Watch
from pinchoff.extract.points import Points, median_errors
from pinchoff.extract.search import (
    NOT_EARNED,
    UNDETERMINED,
    Constraints,
    Curvature,
    Knob,
    Outcome,
    Values,
    cost,
    solve,
)
from pinchoff.extract.survey import distinguishable, find_supply, valid_range
from pinchoff.models.points import Array
from pinchoff.reference.scaling import ADDITIVE

MOST_PARAMETERS = 45

_WORTH = 0.25  # of the cost: about a tenth off the errors of one device
_FULL_SET = 30  # devices; fewer are weighted and sampled as if they were this many
_USUAL_ON_ERROR = 0.05
_FOLDS = 5
_ALWAYS_FREE = ("vt0", "mu0")
_NEED_TWO_LENGTHS = ("lshort", "lpocket", "dibltail", "dibltailbody")


def objective(
    devices: Sequence[Points], density: float = 1.0, leniency: float = 1.0
) -> DrainCurrent:
    """Return the objective, with a few devices counting for as much as a full set."""
    emphasis = max(1.0, _FULL_SET / len(devices))
    return DrainCurrent(devices, density * min(emphasis, 8.0), leniency, emphasis)


def first_fit(
    devices: Sequence[Points], start: Values, constraints: Constraints
) -> dict[str, float]:
    """Fit the skeleton of a card."""
    knobs = _candidates(devices, start, constraints)
    first = [knob for knob in knobs if knob.name in ranges.FIRST]
    values = {**start, **{knob.name: knob.start for knob in knobs}}
    return solve(objective(devices, 0.4, leniency=3.0), values, first, steps=15, settle=3e-3)


def free_fit(
    devices: Sequence[Points], start: Values, values: Values, constraints: Constraints
) -> dict[str, float]:
    """Fit every parameter that these devices can tell apart."""
    knobs = _candidates(devices, start, constraints)
    values = solve(objective(devices, 0.5, leniency=2.0), values, knobs, steps=10, settle=3e-3)
    return solve(objective(devices), values, knobs, steps=14, settle=1e-3)


def final_fit(
    devices: Sequence[Points],
    start: Values,
    values: Values,
    constraints: Constraints,
    most: int,
    progress: Callable[[str], None],
) -> Outcome:
    """Return to their start the parameters that are worth least, and enforce the physics."""
    knobs = _candidates(devices, start, constraints)
    # Where devices of one size scatter, a tight corner would lock on to a few of them.
    usual = median_errors(device.errors(modelled(device, values)) for device in devices)
    leniency = max(1.0, usual.get("on", 0.0) / _USUAL_ON_ERROR)
    goal, free = objective(devices, leniency=leniency), list(knobs)
    best: tuple[float, list[Knob], Values] = (np.inf, free, values)
    progress(f"choosing at most {most} of {len(knobs)} parameters")
    for _ in range(12):
        curvature = Curvature(goal, values, knobs)
        changes = max(4, (len(free) - most) // 2 + 1)
        chosen, values = curvature.choose(free, most, _WORTH, _ALWAYS_FREE, changes)
        settled, free = chosen == free, chosen
        values = solve(goal, values, free, steps=5, settle=1e-3)
        total = cost(goal, values, free) + _WORTH * len(free)
        if len(free) <= max(most, len(_ALWAYS_FREE)):
            if settled or total > best[0]:
                best = min(best, (total, free, values), key=lambda trial: trial[0])
                break
            best = (total, free, values)
    _, free, values = best
    # A term has nothing to scale once its quantity has been turned off.
    off = tuple(f"{name}_" for name in values.keys() - ADDITIVE if values[name] == 0)
    idle = [knob for knob in free if knob.name.startswith(off)]
    free = [knob for knob in free if knob not in idle]
    values = {**values, **{knob.name: knob.start for knob in idle}}
    progress("polishing, and checking gm and gds between the sizes")
    values = _within_physics(objective(devices, 2.0, leniency), values, free)
    blind = curvature.undetermined() | (ranges.DC.keys() - {knob.name for knob in knobs})
    held = ranges.DC.keys() - {knob.name for knob in free} - set(constraints.fixed)
    reasons = {
        name: UNDETERMINED if name in blind else NOT_EARNED for name in ranges.DC if name in held
    }
    return Outcome(values, free, reasons)


@dataclass(frozen=True)
class CrossValidation:
    """Each device's errors from a refit that saw no device of its size, and their medians."""

    errors: dict[str, dict[str, float]]
    medians: dict[str, float]
    folds: int


def cross_validate(devices: Sequence[Points], fitted: Outcome) -> CrossValidation | None:
    """Refit the chosen parameters with a fifth of the sizes left out, five times over."""
    sizes = sorted({(d.transistor.l, d.transistor.w) for d in devices})
    if len(sizes) < 3:
        return None
    folds = min(_FOLDS, len(sizes))
    errors: dict[str, dict[str, float]] = {}
    for fold in range(folds):
        unseen = [d for d in devices if (d.transistor.l, d.transistor.w) in sizes[fold::folds]]
        seen = [d for d in devices if d not in unseen]
        values = solve(objective(seen, 0.6), fitted.values, fitted.free, steps=12, settle=2e-3)
        errors |= {device.label: device.errors(modelled(device, values)) for device in unseen}
    return CrossValidation(errors, median_errors(errors.values()), folds)


def modelled(device: Points, values: Values) -> Array:
    """Return the reference's drain current at all of a device's points."""
    biases = Biases.of([device], [np.arange(device.id.size)])
    return np.asarray(biases.current(values)[0])


def _candidates(devices: Sequence[Points], start: Values, constraints: Constraints) -> list[Knob]:
    knobs = distinguishable(constraints.knobs(ranges.DC, start), devices, start)
    if len({device.transistor.l for device in devices}) < 2:
        return [knob for knob in knobs if knob.name not in _NEED_TWO_LENGTHS]
    return knobs


def _within_physics(goal: DrainCurrent, values: Values, free: Sequence[Knob]) -> dict[str, float]:
    watch = Watch(valid_range(goal.devices), find_supply(goal.devices))
    result = solve(goal, values, free, steps=8)
    enforced: list[Rules] = []
    for _ in range(6):
        if not (breaches := watch.breaches(result)):
            break
        enforced += breaches
        goal = replace(goal, rules=Rules.joined(enforced), rule_weight=goal.rule_weight * 3)
        result = solve(goal, result, free, steps=15)
    return result
