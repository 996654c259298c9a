"""`fit`: from measurements, or a foreign model, to a card with its provenance and its proof."""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

from threadpoolctl import threadpool_limits

from pinchoff.base.background import in_background
from pinchoff.base.errors import InputError, PinchoffWarning, unknown_name
from pinchoff.base.files import FileName
from pinchoff.base.numbers import finite_number, significant
from pinchoff.data.readers.options import ReadOptions
from pinchoff.data.records import Measurements
from pinchoff.engines import evaluate
from pinchoff.fitting import ranges
from pinchoff.fitting.dc import MOST_PARAMETERS, CrossValidation
from pinchoff.fitting.foreign import measure_model
from pinchoff.fitting.measurements import check_reach, gather, may_be_magnitudes
from pinchoff.fitting.physics import Watch
from pinchoff.fitting.points import find_polarity
from pinchoff.fitting.scoring import OTHERS, Score, error_lines, score
from pinchoff.fitting.search import Constraints
from pinchoff.fitting.stages import Stages, run_stages
from pinchoff.fitting.survey import RANGE_PARAMETERS, find_supply, valid_range
from pinchoff.models.card import Card, CardInfo, new_name, parse_polarity
from pinchoff.models.card_file import CardLike, load_card
from pinchoff.models.foreign import ForeignModel
from pinchoff.models.loading import load_model
from pinchoff.models.model import Model
from pinchoff.models.parameters import check_parameter, parameter_table
from pinchoff.models.points import AxisLike, Points
from pinchoff.quality.results import QualityResult
from pinchoff.quality.suite import qa

_ALWAYS_WRITTEN = ("type", "tox", "lmin", "wmin", "vt0", "mu0")
_RANGE_ENDS = {name for ends in RANGE_PARAMETERS.values() for name in ends}
_SEEDED = {name for name in ranges.NAMED if ranges.CHANNEL[name].factor}
_DIGITS = 5
_MISSED = {"on": 0.5, "sub": 2.0}  # Several times the errors on the roughest silicon that we know.
# The errors from which a part is said to fit badly, and from which it fails the card. A test
# structure and its cables leak in ways of their own, so no leakage does.
_POOR = {"gate_capacitance": (0.12, 0.25), "junction_capacitance": (0.12, 0.25)}
_POOR |= {"sid_thermal": (0.25, 0.5), "sid_flicker": (0.5, 1.0)}
_POOR |= dict.fromkeys(("junction_current", "isub", "gate_current", "off_current"), (1.0, math.inf))
_TAKEN_AS_NMOS = "taken as an nMOS; for a pMOS that was saved as magnitudes, give --polarity p"


@dataclass(frozen=True)
class FitResult:
    """A fitted card, and what a reviewer would ask about it.

    `errors` are those of the card's header. `fitted` lists the parameters by what they were fitted
    to; `held` and `outliers` give each name its reason. `problems` is empty for a sound card.
    The fields that start with an underscore serve the report and may change.
    """

    card: Card
    errors: Mapping[str, Mapping[str, float]]
    fitted: Mapping[str, Sequence[str]]
    held: Mapping[str, str]
    at_bound: Sequence[str]
    outliers: Mapping[str, str]
    skipped: Mapping[str, str]
    notes: Sequence[str]
    problems: Sequence[str]
    _unbacked: Sequence[str] = field(repr=False)
    _score: Score = field(repr=False)
    _quality: QualityResult = field(repr=False)
    _cross_validation: CrossValidation | None = field(repr=False)

    @property
    def _verdict(self) -> list[str]:
        return [f"FAILED: {problem}" for problem in self.problems] or [self._quality.summary]

    def __repr__(self) -> str:
        title = f"Fit of {self.card.name} to {self.card.info.data}"
        return "\n".join([title, *error_lines(self.errors), *self._verdict])


def fit(
    data: FileName | Iterable[FileName] | ForeignModel | Model,
    *,
    name: str = "fitted",
    exclude: Iterable[str] = (),
    w: AxisLike | None = None,
    l: AxisLike | None = None,
    temp: AxisLike | None = None,
    polarity: int | str | None = None,
    start: CardLike | None = None,
    fix: Mapping[str, float | None] | None = None,
    bound: Mapping[str, tuple[float, float]] | None = None,
    max_parameters: int = MOST_PARAMETERS,
    progress: Callable[[str], None] | None = None,
    reading: ReadOptions | None = None,
) -> FitResult:
    """Fit one card to files and folders of measurements, or to a foreign model.

    For files, `w`, `l` (metres) and `temp` (Celsius) stand in where a file states none, and
    `exclude` holds globs on their names. `reading` tells what else they omit. For a foreign model
    the three list what to simulate, by default over its valid range.
    `polarity` "p" reads files of magnitudes as a pMOS.
    `fix` holds parameters at a value, or with None at their start; `bound` gives (low, high).
    `max_parameters` limits those fitted to the drain current. `progress` is told each step.
    """
    tell = progress or (lambda _: None)
    name = new_name(name)
    first = None if start is None else load_card(start)
    given, constraints = _rulings(first, fix or {}, bound or {})
    if max_parameters < 2:
        raise InputError("a fit needs at least 2 parameters")

    tell("reading the data")
    ldiff = given.get("ldiff", parameter_table()["ldiff"].default)
    sizes = {"w": w, "l": l, "temp": temp}
    if isinstance(data, os.PathLike | Iterable):
        with ThreadPoolExecutor(1) as beside:
            tools = beside.submit(_try_tools)
            measured, source = gather(data, exclude, sizes, polarity, reading=reading)
        tools.result()
    else:
        _try_tools()
        model = load_model(data)
        if reading not in (None, ReadOptions()):
            raise InputError("--vg, --column, --pattern and the like are for files, not a model")
        if polarity is not None and parse_polarity(polarity) != model.polarity:
            raise InputError("a foreign model states its own polarity")
        measured, source = measure_model(model, sizes, ldiff), f"the ngspice model {model.name}"
    if not measured.transistors:
        raise InputError(f"{source} has no drain current, which a fit starts from")
    sign = find_polarity(measured)
    doubt = sign > 0 and may_be_magnitudes(measured)
    if given.setdefault("type", sign) != sign:
        hint = f": they are {_TAKEN_AS_NMOS}" * doubt
        raise InputError(f"the starting card and the data are of different polarity{hint}")
    if doubt and polarity is None:
        measured = replace(measured, notes=(*measured.notes, _TAKEN_AS_NMOS))
    check_reach(measured, sign, source)
    # One thread gives the same card on any number of cores, and is faster at this size.
    with threadpool_limits(1):
        stages = run_stages(measured, given, constraints, max_parameters, tell)
        card = _card(name, stages, measured, source, given)
        tell("cross-validating, and running the quality tests")
        scored = partial(score, card, measured, stages.outliers, engine="reference")
        with in_background(lambda: (scored(), stages.cross_validate())) as judged:
            quality = _quality(card)
            errors, validation = judged()
        return _result(errors, stages, validation, quality)


def _try_tools() -> None:
    """A missing compiler or simulator should not cost the user a whole fit."""
    evaluate(Card("trial"), Points(w=1e-6, l=1e-6, vg=0, vd=0), ["id"])


def _rulings(
    start: Card | None, fix: Mapping[str, float | None], bound: Mapping[str, tuple[float, float]]
) -> tuple[dict[str, float], Constraints]:
    """Check what the user has ruled, and return the starting values that it implies."""
    table = {name: p for name, p in parameter_table().items() if not p.is_instance}
    given = {}
    if start is not None:
        names = (ranges.FITTED - {"saref"}) | {"type", "lmin", "wmin"} | start.parameters.keys()
        given = {name: start.value(name) for name in table if name in names}
        # A named effect is freed even if the start has it off, and a ratio cannot move from zero.
        given = {k: v for k, v in given.items() if v or k in fix or k not in _SEEDED}
    for name in (*fix, *bound):
        if name not in table:
            raise unknown_name("card parameter", name, table)
    given |= {name: check_parameter(name, v) for name, v in fix.items() if v is not None}
    bounds = {}
    for name, ends in bound.items():
        low, high = (finite_number(end, f"the bound of {name}") for end in ends)
        if name in fix:
            raise InputError(f"{name} is both fixed and bounded")
        if name not in ranges.FITTED:
            raise InputError(f"{name} is never fitted, so it takes no bound; fix it at a value")
        if not check_parameter(name, low) < check_parameter(name, high):
            raise InputError(f"the lower bound of {name} must be below its upper bound")
        bounds[name] = (low, high)
    return given, Constraints(frozenset(fix), bounds)


def _card(
    name: str, stages: Stages, data: Measurements, source: str, given: Mapping[str, float]
) -> Card:
    parameters = {}
    for key, declared in parameter_table().items():
        value = stages.values.get(key, declared.default)
        is_exact = given.get(key) == value or key in _RANGE_ENDS
        rounded = value if is_exact else significant(value, _DIGITS)
        if rounded != declared.default or key in _ALWAYS_WRITTEN:
            parameters[key] = rounded
    sizes = {(device.transistor.w, device.transistor.l) for device in stages.devices}
    count = len(stages.devices)
    info = CardInfo(
        data=f"{source}: {count} device{'s' * (count > 1)} "
        f"of {len(sizes)} size{'s' * (len(sizes) > 1)}"
        + (f", and {len(stages.outliers)} outliers left out" if stages.outliers else ""),
        credit="; ".join(data.credit),
        notes=f"Written by pinchoff fit. No measurement backs: {', '.join(stages.unbacked)}. "
        "One die, or one corner of a model, is no basis for sign-off.",
        supply=find_supply(stages.devices),
        valid=valid_range(stages.devices),
    )
    return Card(name, parameters, info)


def _quality(card: Card) -> QualityResult:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PinchoffWarning)
        return qa(card)


def _result(
    scored: Score, stages: Stages, validation: CrossValidation | None, quality: QualityResult
) -> FitResult:
    errors = scored.errors
    if validation:
        errors["cross_validated"] = validation.medians
    errors = {
        group: {metric: significant(error, 3) for metric, error in table.items()}
        for group, table in errors.items()
    }
    poor = {
        name: f"the card follows the {OTHERS[name]} badly (error {error:g})"
        for name, error in errors.get("other", {}).items()
        if error > _POOR[name][0]
    }
    notes = " ".join([scored.card.info.notes, *(f"T{text[1:]}." for text in poor.values())])
    card = replace(scored.card, info=replace(scored.card.info, errors=errors, notes=notes))
    problems = [] if quality.passed else [quality.summary]
    if Watch(stages.devices, card.supply).has_negative_slope(stages.values):
        problems.append("gm or gds is not positive everywhere in the measured range")
    if beyond := stages.channel.limits.passed(stages.values):
        problems.append(f"at some sizes, {' and '.join(beyond)} cannot be kept in a physical range")
    if any(errors["all"].get(metric, 0) > limit for metric, limit in _MISSED.items()):
        problems.append("the card does not follow the data; check their units, sizes and signs")
    problems += [poor.pop(name) for name in [*poor] if errors["other"][name] > _POOR[name][1]]
    outcomes = stages.outcomes
    knobs = [knob for outcome in outcomes.values() for knob in outcome.free]
    at_bound = [knob.name for knob in knobs if knob.is_at_bound(stages.values[knob.name])]
    return FitResult(
        card=card,
        errors=errors,
        fitted={k: [knob.name for knob in one.free] for k, one in outcomes.items() if one.free},
        held={name: why for one in outcomes.values() for name, why in one.held.items()},
        at_bound=list(dict.fromkeys([*at_bound, *stages.channel.limits.reached(stages.values)])),
        outliers=stages.outliers,
        skipped={str(entry.file): entry.reason for entry in scored.data.skipped},
        notes=[*scored.data.notes, *poor.values()],
        problems=problems,
        _unbacked=stages.unbacked,
        _score=replace(scored, card=card),
        _quality=quality,
        _cross_validation=validation,
    )
