"""`fit`: from measurements, or a foreign model, to a card with its provenance and its proof."""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from pinchoff.base.errors import InputError, PinchoffWarning, unknown_name
from pinchoff.base.files import FileName
from pinchoff.base.numbers import finite_number, significant
from pinchoff.base.processes import in_background
from pinchoff.base.text import counted
from pinchoff.data.readers import ReadOptions
from pinchoff.data.records import Measurements
from pinchoff.engines import evaluate
from pinchoff.fitting import priors
from pinchoff.fitting.capacitance import fit_gate, fit_junction_capacitance, fit_junction_current
from pinchoff.fitting.channel import ChannelFit, Settings, errors_without, folds, without_outliers
from pinchoff.fitting.foreign import measure_model
from pinchoff.fitting.leakage import fit_leakage, fit_noise, fit_substrate
from pinchoff.fitting.measurements import gather, may_be_magnitudes
from pinchoff.fitting.points import Device, classify, find_polarity, median_errors
from pinchoff.fitting.rules import slope_rule
from pinchoff.fitting.scoring import OTHERS, Score, error_lines, score
from pinchoff.fitting.search import Constraints, Outcome, Values
from pinchoff.models.card import Card, CardInfo, check_supply, new_name, parse_polarity
from pinchoff.models.card_file import CardLike, load_card
from pinchoff.models.foreign import ForeignModel
from pinchoff.models.loading import load_model
from pinchoff.models.model import Model
from pinchoff.models.parameters import check_parameter, parameter_table
from pinchoff.models.points import AxisLike, Points
from pinchoff.quality.results import QualityResult
from pinchoff.quality.suite import SUPPLIES, qa

DRAIN_CURRENT = "drain current"
_ALWAYS_WRITTEN = ("type", "tox", "lmin", "wmin", "vt0", "mu0")
_PROCESS = "tox vt0 gamma phi xj mu0 theta1 theta2 vsat dibl clm rsd"
_RANGE_ENDS = {name for ends in priors.RANGE_PARAMETERS.values() for name in ends}
_MEASURED = 0.6  # the share of its prior's uncertainty to which the data must narrow a value
_KNOWN = 0.1  # the uncertainty of a value that the user states without one
_FEWEST_POINTS = 10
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

    `errors` are those of the card's header. `process` gives each process value's `value`,
    `uncertainty` (one standard deviation), `prior`, and `basis`: measured, assumed or given.
    `fitted` lists the parameters by what they were fitted to. `held` and `outliers` give each name
    its reason. `problems` is empty for a sound card.
    The fields that start with an underscore serve the report and may change.
    """

    card: Card
    errors: Mapping[str, Mapping[str, float]]
    process: Mapping[str, Mapping[str, Any]]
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
    _left_out: Mapping[str, Mapping[str, float]] = field(repr=False)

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
    supply: float | str | None = None,
    start: CardLike | None = None,
    prior: Mapping[str, float | tuple[float, float]] | None = None,
    fix: Mapping[str, float | None] | None = None,
    bound: Mapping[str, tuple[float, float]] | None = None,
    max_parameters: int | None = None,
    cross_validation: bool = True,
    progress: Callable[[str], None] | None = None,
    reading: ReadOptions | None = None,
) -> FitResult:
    """Fit one card to files and folders of measurements, or to a foreign model.

    For files, `w`, `l` (metres) and `temp` (Celsius) stand in where a file states none, and
    `exclude` holds globs on their names. `reading` tells what else they omit. For a foreign model
    the three list what to simulate, by default over its valid range.
    `polarity` "p" reads files of magnitudes as a pMOS. `supply` is by default what was swept to.
    `prior` gives what is known of a parameter: a value, or one with its relative uncertainty.
    `fix` holds parameters at a value, or with None at their start; `bound` gives (low, high).
    `max_parameters` limits those fitted to the drain current. `cross_validation` repeats that fit
    five times, for its error on sizes left out. `progress` is told each step.
    """
    tell = progress or (lambda _: None)
    name, supply = new_name(name), None if supply is None else check_supply(supply)
    first = None if start is None else load_card(start)
    given, constraints = _rulings(first, prior or {}, fix or {}, bound or {})
    if max_parameters is not None and max_parameters < 2:
        raise InputError("a fit needs at least 2 parameters")

    tell("reading the data")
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
        supply = supply or model.supply
        model = replace(model, info=replace(model.info, supply=supply))
        ldiff = given.get("ldiff", parameter_table()["ldiff"].default)
        measured, source = measure_model(model, sizes, ldiff), f"the ngspice model {model.name}"
        if kit := model.origin.get("kit"):
            source += f" of {Path(kit).stem}, corner {model.origin['corner']}"
    if not measured.transistors:
        raise InputError(f"{source} has no drain current, which a fit starts from")
    sign = find_polarity(measured)
    doubt = sign > 0 and may_be_magnitudes(measured)
    if given.setdefault("type", sign) != sign:
        hint = f": they are {_TAKEN_AS_NMOS}" if doubt else ""
        raise InputError(f"the starting card and the data are of different polarity{hint}")
    if doubt and polarity is None:
        measured = replace(measured, notes=(*measured.notes, _TAKEN_AS_NMOS))
    every = [classify(one, sign, measured.floor) for one in measured.transistors]
    supply = _supply(every, supply, source)
    devices, is_silicon = _conducting(every), isinstance(data, os.PathLike | Iterable)
    gates = measured.gate_capacitances
    settings = Settings(given, constraints, supply, gates, max_parameters, scatter=is_silicon)
    # One thread gives the same card on any number of cores, and is faster at this size.
    with threadpool_limits(1), ExitStack() as stack:
        refits = [
            stack.enter_context(in_background(partial(errors_without, part, devices, settings)))
            for part in (folds(devices) if cross_validation else ())
        ]
        tell(f"fitting the drain current of {len(devices)} devices")
        channel, outlying = without_outliers(devices, settings)
        outliers = {device.label: reason for device, reason in outlying.items()}
        mute = (device.label for device in every if device not in devices)
        outliers |= dict.fromkeys(mute, "it has no current above the noise and leakage")
        values, outcomes = _stages(channel, measured, tell)
        tell("running the quality tests")
        card = _card(name, values, channel, measured, source, len(outliers))
        scored, quality = score(card, measured, outliers, engine="reference"), _quality(card)
        if refits:
            tell("cross-validating")
        unseen = {
            k: errors for refit in refits for k, errors in refit().items() if k not in outliers
        }
        return _result(scored, channel, outcomes, unseen, quality)


def _supply(devices: Sequence[Device], given: float | None, source: str) -> float:
    """Return the supply. Refuse one, or sweeps, at which no card could be tested."""
    swept, span = priors.find_supply(devices), f"{SUPPLIES[0]:g} to {SUPPLIES[1]:g} V"
    if not SUPPLIES[0] <= swept <= SUPPLIES[1]:
        raise InputError(
            f"{source}: a fit needs gate sweeps that reach {span}, and these reach {swept:g} V; "
            "check their unit"
        )
    if given and not SUPPLIES[0] <= given <= SUPPLIES[1]:
        raise InputError(f"a fit needs a supply of {span}, not {given:g} V")
    return given or swept


def _conducting(devices: Sequence[Device]) -> list[Device]:
    counts = [device.scored["on"].size + device.scored["sub"].size for device in devices]
    if sum(counts) < _FEWEST_POINTS:
        raise InputError(
            f"a fit needs at least {_FEWEST_POINTS} points of drain current above the noise, "
            f"with 40 mV or more between drain and source; the data have {sum(counts)}"
        )
    return [device for device, count in zip(devices, counts, strict=True) if count]


def _stages(
    channel: ChannelFit, data: Measurements, tell: Callable[[str], None]
) -> tuple[Values, dict[str, Outcome]]:
    """Fit all that the data hold. Return the values, and each outcome by what it was fitted to."""
    devices, supply, ruled = channel.devices, channel.settings.supply, channel.settings.constraints
    current = channel.finish()

    def gate(values: Values) -> Outcome:
        fitted = fit_gate(data.gate_capacitances, channel.valid, supply, values, ruled)
        if fitted.values["tox"] == values["tox"]:
            return fitted
        return replace(fitted, values=channel.polished(fitted.values, current.free, settle=True))

    stages: dict[str, Callable[..., Outcome]] = {
        "substrate current": lambda v: fit_substrate(devices, v, ruled),
        "gate capacitance": gate,
        "junction capacitance": lambda v: fit_junction_capacitance(
            data.junction_capacitances, supply, v, ruled
        ),
        "junction current": lambda v: fit_junction_current(
            data.junction_currents, supply, v, ruled
        ),
        "leakage": lambda v: fit_leakage(devices, supply, v, ruled),
        "thermal noise": lambda v: fit_noise("sid_thermal", devices, v, ruled),
        "flicker noise": lambda v: fit_noise("sid_flicker", devices, v, ruled),
    }
    tell("fitting what else was measured")
    values = current.values | {name: channel.start[name] for name in priors.SUBSTRATE}
    outcomes = {DRAIN_CURRENT: current}
    for name, stage in stages.items():
        outcomes[name] = stage(values)
        values = outcomes[name].values
    return values, outcomes


def _try_tools() -> None:
    """A missing compiler or simulator should not cost the user a whole fit."""
    evaluate(Card("trial"), Points(w=1e-6, l=1e-6, vg=0, vd=0), ["id"])


def _rulings(
    start: Card | None,
    prior: Mapping[str, float | tuple[float, float]],
    fix: Mapping[str, float | None],
    bound: Mapping[str, tuple[float, float]],
) -> tuple[dict[str, float], Constraints]:
    """Check what the user has ruled, and return the starting values that it implies."""
    table = {name: p for name, p in parameter_table().items() if not p.is_instance}
    given = {}
    if start is not None:
        names = (priors.FITTED - {"saref"}) | {"type", "lmin", "wmin"} | start.parameters.keys()
        given = {name: start.value(name) for name in table if name in names}
        # A named effect is freed even if the start has it off, and a ratio cannot move from zero.
        given = {k: v for k, v in given.items() if v or k in fix or k not in priors.NAMED[1:]}
    for name in (*prior, *fix, *bound):
        if name not in table:
            raise unknown_name("card parameter", name, table)
    for name in (*prior, *bound):
        ruling = "bound" if name in bound else "prior"
        if name in fix:
            raise InputError(
                f"{name} is both fixed and {'bounded' if name in bound else 'in --prior'}"
            )
        if name not in priors.FITTED:
            raise InputError(f"{name} is never fitted, so it takes no {ruling}; fix it at a value")
    given |= {name: check_parameter(name, v) for name, v in fix.items() if v is not None}
    bounds, known = {}, {}
    for name, ends in bound.items():
        low, high = bounds[name] = (check_parameter(name, ends[0]), check_parameter(name, ends[1]))
        if not low < high:
            raise InputError(f"the lower bound of {name} must be below its upper bound")
    for name, stated in prior.items():
        value, share = stated if isinstance(stated, tuple | list) else (stated, _KNOWN)
        given[name] = check_parameter(name, value)
        known[name] = finite_number(share, f"the uncertainty of {name}")
        if not given[name]:
            raise InputError(f"the prior of {name} needs a value other than 0")
        if not 1e-6 <= known[name] <= 100:
            raise InputError(f"the uncertainty of {name} must be from 0.0001% to 10000%")
    return given, Constraints(frozenset(fix), bounds, known)


def _card(
    name: str, values: Values, channel: ChannelFit, data: Measurements, source: str, outliers: int
) -> Card:
    parameters = {}
    for key, declared in parameter_table().items():
        value = values.get(key, declared.default)
        is_exact = channel.settings.given.get(key) == value or key in _RANGE_ENDS
        rounded = value if is_exact else significant(value, _DIGITS)
        if rounded != declared.default or key in _ALWAYS_WRITTEN:
            parameters[key] = rounded
    sizes = [(device.transistor.w, device.transistor.l) for device in channel.devices]
    text = f"{source}: {counted(len(sizes), 'device')} of {counted(len(set(sizes)), 'size')}"
    info = CardInfo(
        data=f"{text}, and {counted(outliers, 'outlier')} left out" if outliers else text,
        credit="; ".join(data.credit),
        supply=channel.settings.supply,
        valid=channel.valid,
    )
    return Card(name, parameters, info)


def _process(card: Card, channel: ChannelFit, oxide_error: float | None) -> dict[str, Any]:
    """Return what is known of each process value. `oxide_error` is None unless C-V gave `tox`."""
    ruled, table = channel.settings.constraints, {}
    for name in _PROCESS.split():
        value = card.value(name)
        uncertainty, share, prior = channel.uncertainty(name, value)
        if name == "tox" and oxide_error is not None:
            uncertainty, share = max(oxide_error, 0.01) * value, 0.0
        elif name == "tox" and share:
            share = 1.0  # The other priors may narrow it, but they are no measurement.
        is_stated = name in ruled.fixed or (name in ruled.known and share > _MEASURED)
        table[name] = {
            "value": value,
            "uncertainty": significant(uncertainty, 2),
            "prior": significant(prior, 3),
            "basis": "given" if is_stated else "assumed" if share > _MEASURED else "measured",
        }
    return table


def _quality(card: Card) -> QualityResult:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PinchoffWarning)
        return qa(card)


def _result(
    scored: Score,
    channel: ChannelFit,
    outcomes: Mapping[str, Outcome],
    left_out: Mapping[str, Mapping[str, float]],
    quality: QualityResult,
) -> FitResult:
    errors = {"cross_validated": median_errors(left_out.values())} if left_out else {}
    errors = {
        group: {metric: significant(error, 3) for metric, error in table.items()}
        for group, table in (errors | scored.errors).items()
    }
    poor = {
        name: f"the card follows the {OTHERS[name]} badly (error {error:g})"
        for name, error in errors.get("other", {}).items()
        if error > _POOR[name][0]
    }
    fitted = {k: [param.name for param in one.free] for k, one in outcomes.items() if one.free}
    has_oxide = "tox" in fitted.get("gate capacitance", ())
    oxide_error = errors["other"]["gate_capacitance"] if has_oxide else None
    process = _process(scored.card, channel, oxide_error)
    assumed = [name for name, known in process.items() if known["basis"] == "assumed"]
    missing = [*(name for name in outcomes if name not in fitted), "matching"]
    unbacked = [f"No measurement backs: {', '.join(missing)}."]
    unbacked += [f"Assumed rather than measured: {', '.join(assumed)}."] if assumed else []
    notes = [
        "Written by pinchoff fit.",
        *unbacked,
        "One die, or one corner of a model, is no basis for sign-off.",
        *(f"T{text[1:]}." for text in poor.values()),
    ]
    card = replace(
        scored.card, info=replace(scored.card.info, errors=errors, notes=" ".join(notes))
    )
    values = {name: card.value(name) for name in channel.start}
    problems = [] if quality.passed else [quality.summary]
    if slope_rule(channel.valid, card.supply, values)[1]:
        problems.append("gm or gds is not positive everywhere in the measured range")
    if beyond := channel.limits.reached(values, margins=1):
        problems.append(f"at some sizes, {' and '.join(beyond)} cannot be kept in a physical range")
    if any(errors["all"].get(metric, 0) > limit for metric, limit in _MISSED.items()):
        problems.append("the card does not follow the data; check their units, sizes and signs")
    problems += [poor.pop(name) for name in [*poor] if errors["other"][name] > _POOR[name][1]]
    params = [param for outcome in outcomes.values() for param in outcome.free]
    at_bound = [param.name for param in params if param.is_at_bound(values[param.name])]
    return FitResult(
        card=card,
        errors=errors,
        process=process,
        fitted=fitted,
        held={name: why for one in outcomes.values() for name, why in one.held.items()},
        at_bound=list(dict.fromkeys([*at_bound, *channel.limits.reached(values)])),
        outliers=scored.outliers,
        skipped={str(entry.file): entry.reason for entry in scored.data.skipped},
        notes=[*scored.data.notes, *poor.values()],
        problems=problems,
        _unbacked=unbacked,
        _score=replace(scored, card=card),
        _quality=quality,
        _left_out=left_out,
    )
