"""Running suites. Whatever comes back is complete, and finite but for a figure not reached.

An invariant, after the Compact Model Coalition's test practice, runs a variant of a device that
must give the plain run's results at the terminals.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from pinchoff.base.errors import InputError, SimulationError
from pinchoff.base.numbers import significant
from pinchoff.base.schema import Table
from pinchoff.batch import Arrays, Failure, Task, run_batch
from pinchoff.data.merit import figures_of_merit
from pinchoff.engines import decks, evaluate
from pinchoff.engines.outputs import CURRENTS, FLICKER_EXPONENT, NOISES
from pinchoff.models.control import STARTUP_FILES
from pinchoff.models.deck import Deck, read_deck
from pinchoff.models.draws import pinned
from pinchoff.models.instance_line import checked_template
from pinchoff.models.model import Model
from pinchoff.models.points import VOLTAGES, Array, Points
from pinchoff.regression.suite import (
    INVARIANTS,
    MERIT,
    PROBE,
    REPORTED,
    Suite,
    SuiteCircuit,
    SuiteDevice,
    SuiteSweep,
    unit_of,
    value_text,
)

Case = tuple[str, str]  # a kit's device, and a corner with any statistics, as "tt+mismatch"
ONLY: Case = ("", "")  # the one case of a card, another single model, or circuits alone
Curves = dict[str, list[float]]

_DIGITS = 7
_COPIES = 3
_OTHER_END = str.maketrans("ds", "sd")


@dataclass(frozen=True)
class Results:
    """How each invariant broke, or ""; measures by circuit; and curves by device and sweep."""

    invariants: dict[str, str] = field(default_factory=dict)
    circuits: dict[str, dict[str, float]] = field(default_factory=dict)
    devices: dict[str, dict[str, Curves]] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of values."""
        tables = (curves for sweeps in self.devices.values() for curves in sweeps.values())
        points = sum(math.isfinite(x) for table in tables for row in table.values() for x in row)
        return points + sum(map(len, self.circuits.values()))


def run_cases(
    models: Mapping[Case, Model | None], suites: Mapping[str, Suite], jobs: int | None
) -> tuple[dict[Case, Results], dict[Case, str]]:
    """Return the results, and why some cases have none.

    Each piece has a deck of its own, so `jobs` changes no result.
    """
    tasks = []
    for case, model in models.items():
        suite = suites[case[0]].in_corner(case[1])
        tasks += [Task(circuit_deck(c, model), (case, c, suite)) for c in suite.circuits]
        # A kit has cases enough for every core, and each is slow to load.
        groups = [(device,) for device in suite.devices] if case == ONLY else [suite.devices]
        tasks += [Task(model, (case, job, suite)) for job in (*groups, *suite.invariants) if model]
    results, failures = {case: Results() for case in models}, {}
    with run_batch(_run, tasks, jobs=jobs, label="suite", resume=False) as batch:
        for case, found in zip((task.data[0] for task in tasks), batch, strict=True):
            if not isinstance(found, Failure):
                for kind, part in found.items():
                    getattr(results[case], kind).update(json.loads(str(part)))
            elif case == ONLY:
                raise SimulationError(found.message)
            else:
                failures[case] = found.message
    return {case: one for case, one in results.items() if case not in failures}, failures


def circuit_deck(circuit: SuiteCircuit, model: Model | None) -> Deck:
    """Return a circuit's deck, with the model's plugins.

    Only a .spiceinit beside it counts: one in the user's home would differ on the next machine.
    """
    plugins = [*circuit.osdi, *(model.sources.plugins if model else ())]
    has_own = any((circuit.file.parent / name).is_file() for name in STARTUP_FILES)
    return read_deck(circuit.file, plugins=plugins, prune=False, spiceinit=has_own)


def _run(subject: Any, data: tuple[Case, Any, Suite], _timeout: float) -> Arrays:
    """Run a circuit, an invariant or some devices; return that part of the `Results` as JSON."""
    case, job, suite = data
    found: Table
    if isinstance(job, SuiteCircuit):
        found = {"circuits": {job.name: _run_circuit(job, subject)}}
    elif isinstance(job, str):
        found = {"invariants": {job: _try_invariant(job, subject, suite)}}
    else:
        try:
            found = {"devices": run_devices(pinned(subject), job, suite)}
        except (InputError, SimulationError) as error:  # An edit may have turned statistics on.
            place = f"{subject.name} at {job[0].label}: " if case == ONLY else ""
            raise SimulationError(f"{place}{error}") from None
    return {kind: np.array(json.dumps(part)) for kind, part in found.items()}


def run_devices(
    model: Model, devices: Sequence[SuiteDevice], suite: Suite
) -> dict[str, dict[str, Curves]]:
    """Return each device's figures of merit, and its curves of each sweep."""
    sweeps = [MERIT, *(sweep.name for sweep in suite.recorded_sweeps)]
    found: dict[str, dict[str, Curves]] = {d.label: {name: {} for name in sweeps} for d in devices}
    for sweep, output, rows in _outputs(model, devices, suite):
        for curves, row in zip(found.values(), rows, strict=True):
            curves[sweep][output] = list(map(_rounded, np.ravel(row)))
    return found


def _outputs(
    model: Model, devices: Sequence[SuiteDevice], suite: Suite
) -> Iterator[tuple[str, str, Array]]:
    """Yield each sweep's name with each output's, and its values with a row for each device."""
    for name, values in _merits(model, devices, suite.sweeps[MERIT]).items():
        yield MERIT, name, values
    # Sweeps run together, because a design kit is slow to load. But noise is asked for only where
    # it is recorded: a kit's can be NaN in a device that is off.
    groups: dict[tuple[str, bool], dict[SuiteSweep, list[str]]] = defaultdict(dict)
    for sweep in suite.recorded_sweeps:
        is_noisy = any(name in (*NOISES, FLICKER_EXPONENT) for name in sweep.outputs)
        for name in sweep.outputs:
            if (is_reported := name.startswith(REPORTED)) and not model.reports:
                raise InputError(f"only a Pinchoff card has outputs such as {name}")
            engine = "opvars" if is_reported else "terminals"
            groups[engine, is_noisy].setdefault(sweep, []).append(name)
    for (engine, _), wanted in groups.items():
        bias = {k: np.concatenate([sweep.points()[k] for sweep in wanted]) for k in VOLTAGES}
        names = [name.removeprefix(REPORTED) for outputs in wanted.values() for name in outputs]
        found = _evaluated(model, devices, bias, names, engine)
        for sweep, end in zip(wanted, np.cumsum([sweep.size for sweep in wanted]), strict=True):
            for name in wanted[sweep]:
                yield (
                    sweep.name,
                    name,
                    found[name.removeprefix(REPORTED)][:, end - sweep.size : end],
                )


def _evaluated(
    model: Model,
    devices: Sequence[SuiteDevice],
    bias: Mapping[str, Array],
    names: Sequence[str],
    engine: str = "terminals",
) -> dict[str, Array]:
    """Return a row for each device. Those with the same instance parameters run together."""
    found = {name: np.empty((len(devices), bias["vg"].size)) for name in names}
    for instance in dict.fromkeys(tuple(device.instance.items()) for device in devices):
        rows = [n for n, device in enumerate(devices) if tuple(device.instance.items()) == instance]
        sizes = {k: np.array([[getattr(devices[n], k)] for n in rows]) for k in ("w", "l", "temp")}
        points = Points(dict(instance), **sizes, **bias)
        for name, values in evaluate(model, points, names, by=[engine]).items():
            found[name][rows] = values
    return found


def _merits(model: Model, devices: Sequence[SuiteDevice], sweep: SuiteSweep) -> dict[str, Array]:
    currents = _evaluated(model, devices, sweep.points(), ["id"])["id"]
    sign = np.sign(sweep.vd[-1])  # The recorded polarity, whatever the model's has become.
    linear, saturated = sign * currents.reshape(len(devices), 2, -1).swapaxes(0, 1)
    return figures_of_merit(
        sign * np.array(sweep.vg),
        linear,
        saturated,
        w=np.array([device.w * device.instance.get("m", 1) for device in devices]),
        l=np.array([device.l for device in devices]),
        vds_linear=abs(sweep.vd[0]),
        vds_saturated=abs(sweep.vd[1]),
    )


def _run_circuit(circuit: SuiteCircuit, deck: Deck) -> dict[str, float]:
    """Return a deck's measures, with a name's earlier values as name#1, name#2 and so on."""
    # Left alone, ngspice draws other numbers in each run. With `.option seed`, it would draw the
    # same ones again after each `reset`, which spoils a circuit's own Monte Carlo loop.
    is_seeded = any(one.kind.startswith(".opt") and "seed" in one.split()[1] for one in deck.cards)
    commands = [*([] if is_seeded else ["pre_setseed 1"]), *deck.script.unattended]
    run = decks.run(deck, timeout=circuit.timeout, commands=commands)
    where = f"circuit {circuit.name}"
    if run.fault:
        raise SimulationError(f"{where}: ngspice {run.ending.value}: {run.fault}")
    if run.tables and not circuit.measures:
        raise SimulationError(
            f"{where}: it prints a table ({run.tables[0]}), which cannot be recorded; "
            "use meas, print one element, or list the circuit's measures in the suite"
        )
    found: dict[str, float] = {}
    for name, values in run.history.items():
        # `meas`, then `print`, gives one value twice.
        earlier = [a for a, b in pairwise(values) if not math.isclose(a, b, rel_tol=1e-5)]
        found |= {f"{name}#{n}": one for n, one in enumerate(earlier, 1)} | {name: values[-1]}
    if not found or (missing := [name for name in circuit.measures if name not in found]):
        raise SimulationError(f"{where} gave no value{' for ' + missing[0] if found else ''}")
    return {name: _rounded(found[name]) for name in circuit.measures or found}


def _rounded(value: float) -> float:
    return significant(value, _DIGITS) + 0.0


def _try_invariant(name: str, model: Model, suite: Suite) -> str:
    """Return where an invariant breaks, or "" if it holds."""
    # An even number of fingers, or given areas, rightly make the two diffusions unequal.
    devices = [device for device in suite.devices if not device.instance] or list(suite.devices)
    by_area, probe = sorted(devices, key=lambda device: device.w * device.l), suite.sweeps[PROBE]
    for device in dict.fromkeys([by_area[0], by_area[-1]]):
        try:
            plain = _evaluated(model, [device], probe.points(), probe.outputs)
            variant = _variant(name, model, device, suite)
        except SimulationError as error:
            raise SimulationError(f"{INVARIANTS[name]}, {device.label}: {error}") from None
        for key, marks in suite.moved({key: plain[key] for key in variant}, variant).items():
            if marks.any():
                at = int(np.argmax(marks * np.abs(variant[key] - plain[key])))
                got, wanted = (value_text(v[key][0, at], unit_of(key), 6) for v in (variant, plain))
                return f"{key} is {got}, not {wanted}, at {device.label} {probe.bias_text(at)}"
    return ""


def _variant(invariant: str, model: Model, device: SuiteDevice, suite: Suite) -> dict[str, Array]:
    """Run a variant of a device, and return what it implies for the plain one."""
    bias, outputs = suite.sweeps[PROBE].points(), suite.sweeps[PROBE].outputs
    if invariant == "swap":
        found = _evaluated(model, [device], bias | {"vd": bias["vs"], "vs": bias["vd"]}, outputs)
        # Noise is measured at the drain alone, which the swap makes another place.
        return {name: found[name.translate(_OTHER_END)] for name in found if name not in NOISES}
    if invariant == "mirror":
        if not (opposite := model.mirrored(suite.mirror and checked_template(suite.mirror))):
            raise InputError("to mirror a foreign model, set mirror to its twin's instance line")
        found = _evaluated(opposite, [device], {k: -volts for k, volts in bias.items()}, outputs)
        return {name: -values if name in CURRENTS else values for name, values in found.items()}
    instance = {**device.instance, "m": _COPIES * device.instance.get("m", 1)}
    found = _evaluated(model, [replace(device, instance=instance)], bias, outputs)
    return {name: values / _COPIES for name, values in found.items()}
