"""Running suites. Whatever comes back is complete, and finite but for a figure not reached.

An invariant, after the Compact Model Coalition's test practice, runs a variant of a device that
must give the plain run's results at the terminals.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from pinchoff.base.errors import InputError, SimulationError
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
    Curves,
    Suite,
    SuiteCircuit,
    SuiteDevice,
    SuiteSweep,
    bias_text,
    moved_points,
    rounded,
    unit_of,
    value_text,
)

Case = tuple[str, str]  # a kit's device, and a corner with any statistics, as "tt+mismatch"
ONLY: Case = ("", "")  # the one case of a card, another single model, or circuits alone

_NOISY = {*NOISES, FLICKER_EXPONENT}

_COPIES = 3
_OTHER_END = str.maketrans("ds", "sd")


@dataclass(frozen=True)
class Results:
    """Curves by device and sweep, measures by circuit, and how each invariant broke, or ""."""

    devices: dict[str, dict[str, Curves]] = field(default_factory=dict)
    circuits: dict[str, dict[str, float]] = field(default_factory=dict)
    invariants: dict[str, str] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of values."""
        tables = [curves for sweeps in self.devices.values() for curves in sweeps.values()]
        points = sum(
            int(np.isfinite(values).sum()) for curves in tables for values in curves.values()
        )
        return points + sum(map(len, self.circuits.values()))


def run_cases(
    cases: Mapping[Case, tuple[Model | None, Suite]], jobs: int | None, *, strict: bool
) -> tuple[dict[Case, Results], dict[Case, str]]:
    """Return the results, and why some cases have none. If `strict`, any such case is an error.

    Each piece has a deck of its own, so `jobs` changes no result.
    """
    tasks = []
    for case, (model, suite) in cases.items():
        tasks += [Task(circuit_deck(c, model), (case, c, suite)) for c in suite.circuits]
        # A kit has cases enough for every core, and each is slow to load.
        groups = [(device,) for device in suite.devices] if case == ONLY else [suite.devices]
        tasks += [Task(model, (case, job, suite)) for job in (*groups, *suite.invariants) if model]
    results, failures = {case: Results() for case in cases}, {}
    label = "" if ONLY in cases else "kit"
    with run_batch(_run, tasks, jobs=jobs, label=label, resume=False) as batch:
        for (case, job, suite), found in zip((task.data for task in tasks), batch, strict=True):
            if isinstance(found, Failure):
                if strict:
                    raise SimulationError(
                        f"{', '.join(case)}: {found.message}".removeprefix(", : ")
                    )
                failures[case] = found.message
            elif isinstance(job, SuiteCircuit):
                results[case].circuits[job.name] = {k: v.item() for k, v in found.items()}
            elif isinstance(job, str):
                results[case].invariants[job] = str(found["fault"])
            else:
                results[case].devices.update(_by_device(found, job, suite))
    return {case: one for case, one in results.items() if case not in failures}, failures


def circuit_deck(circuit: SuiteCircuit, model: Model | None) -> Deck:
    """Return a circuit's deck, with the model's plugins.

    Only a .spiceinit beside it counts: one in the user's home would differ on the next machine.
    """
    plugins = [*circuit.osdi, *(model.sources.plugins if model else ())]
    has_own = any((circuit.file.parent / name).is_file() for name in STARTUP_FILES)
    return read_deck(circuit.file, plugins=plugins, prune=False, spiceinit=has_own)


def _run(subject: Any, data: tuple[Case, Any, Suite], _timeout: float) -> Arrays:
    """Run a circuit, an invariant or some devices."""
    case, job, suite = data
    if isinstance(job, SuiteCircuit):
        return {name: np.array(value) for name, value in _run_circuit(job, subject).items()}
    if isinstance(job, str):
        return {"fault": np.array(_try_invariant(job, subject, suite))}
    try:
        found = run_devices(pinned(subject), job, suite)
    except (InputError, SimulationError) as error:  # An edit may have turned statistics on.
        place = f"{subject.name} at {job[0].label}: " if case == ONLY else ""
        raise SimulationError(f"{place}{error}") from None
    # A sweep's name may be any text, so it goes by its number.
    return {f"{n} {k}": v for n, curves in enumerate(found.values()) for k, v in curves.items()}


def run_devices(model: Model, devices: Sequence[SuiteDevice], suite: Suite) -> dict[str, Curves]:
    """Return the figures of merit and the curves of each sweep, with a row for each device."""
    found = {MERIT: _merits(model, devices, suite.sweeps[MERIT])}
    found |= {sweep.name: {} for sweep in suite.recorded_sweeps}
    # Noise is asked for only where it is recorded: a kit's can be NaN in a device that is off.
    noisy = [sweep for sweep in suite.recorded_sweeps if _NOISY & set(sweep.outputs)]
    quiet = [sweep for sweep in suite.recorded_sweeps if sweep not in noisy]
    for sweeps, reported in (quiet, False), (noisy, False), (suite.recorded_sweeps, True):
        for name, curves in _curves(model, devices, sweeps, reported).items():
            found[name] |= curves
    return {
        name: {key: rounded(rows).reshape(len(devices), -1) for key, rows in curves.items()}
        for name, curves in found.items()
    }


def _by_device(
    arrays: Arrays, devices: Sequence[SuiteDevice], suite: Suite
) -> dict[str, dict[str, Curves]]:
    """Return a task's result by device and sweep."""
    names = [MERIT, *(sweep.name for sweep in suite.recorded_sweeps)]
    found: dict[str, dict[str, Curves]] = {d.label: {name: {} for name in names} for d in devices}
    for key, rows in arrays.items():
        number, output = key.split()
        for device, row in zip(devices, rows, strict=True):
            found[device.label][names[int(number)]][output] = row
    return found


def _run_circuit(circuit: SuiteCircuit, deck: Deck) -> dict[str, float]:
    """Return a deck's measures, with a name's earlier values as name#1, name#2 and so on."""
    run, where = decks.run(deck, timeout=circuit.timeout), f"circuit {circuit.name}"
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
    return {name: rounded(np.array(found[name])).item() for name in circuit.measures or found}


def _curves(
    model: Model, devices: Sequence[SuiteDevice], sweeps: list[SuiteSweep], reported: bool
) -> dict[str, Curves]:
    """Run all sweeps as one list of points, because a design kit is slow to load."""
    wanted = {s.name: [o for o in s.outputs if o.startswith(REPORTED) == reported] for s in sweeps}
    if not (sweeps := [sweep for sweep in sweeps if wanted[sweep.name]]):
        return {}
    points = [sweep.points() for sweep in sweeps]
    where = {name: np.concatenate([one[name] for one in points]) for name in VOLTAGES}
    names = [name.removeprefix(REPORTED) for outputs in wanted.values() for name in outputs]
    if reported and not model.reports:
        raise InputError(f"only a Pinchoff card has outputs such as {REPORTED}{names[0]}")
    found = _evaluated(model, devices, where, names, "opvars" if reported else "terminals")
    ends = np.cumsum([sweep.size for sweep in sweeps])
    return {
        s.name: {o: found[o.removeprefix(REPORTED)][:, end - s.size : end] for o in wanted[s.name]}
        for s, end in zip(sweeps, ends, strict=True)
    }


def _evaluated(
    model: Model, devices: Sequence[SuiteDevice], bias: Curves, names: list[str], engine: str
) -> Curves:
    """Return a row for each device. Those with the same instance parameters run together."""
    found = {name: np.empty((len(devices), bias["vg"].size)) for name in names}
    for instance in dict.fromkeys(tuple(device.instance.items()) for device in devices):
        rows = [n for n, device in enumerate(devices) if tuple(device.instance.items()) == instance]
        sizes = {k: np.array([[getattr(devices[n], k)] for n in rows]) for k in ("w", "l", "temp")}
        points = Points(dict(instance), **sizes, **bias)
        for name, values in evaluate(model, points, names, by=[engine]).items():
            found[name][rows] = values
    return found


def _merits(model: Model, devices: Sequence[SuiteDevice], sweep: SuiteSweep) -> Curves:
    found = _evaluated(model, devices, sweep.points(), ["id"], "terminals")
    sign = np.sign(sweep.vd[-1])  # The recorded polarity, whatever the model's has become.
    linear, saturated = sign * found["id"].reshape(len(devices), 2, -1).swapaxes(0, 1)
    return figures_of_merit(
        sign * np.array(sweep.vg),
        linear,
        saturated,
        w=np.array([device.w * device.instance.get("m", 1) for device in devices]),
        l=np.array([device.l for device in devices]),
        vds_linear=abs(sweep.vd[0]),
        vds_saturated=abs(sweep.vd[1]),
    )


def _try_invariant(name: str, model: Model, suite: Suite) -> str:
    """Return where an invariant breaks, or "" if it holds."""
    # An even number of fingers, or given areas, rightly make the two diffusions unequal.
    devices = [device for device in suite.devices if not device.instance] or list(suite.devices)
    by_area = sorted(devices, key=lambda device: device.w * device.l)
    bias = suite.sweeps[PROBE].points()
    for device in dict.fromkeys([by_area[0], by_area[-1]]):
        try:
            plain = _measure(model, device, bias, suite)
            variant = _VARIANTS[name](model, device, bias, suite)
        except SimulationError as error:
            raise SimulationError(f"{INVARIANTS[name]}, {device.label}: {error}") from None
        moved = moved_points({key: plain[key] for key in variant}, variant, suite.tolerances)
        for key, marks in moved.items():
            if marks.any():
                at = int(np.argmax(marks * np.abs(variant[key] - plain[key])))
                got, wanted = (value_text(v[key][at], unit_of(key), 6) for v in (variant, plain))
                return f"{key} is {got}, not {wanted}, at {device.label} {bias_text(bias, at)}"
    return ""


def _measure(model: Model, device: SuiteDevice, bias: Mapping[str, Array], suite: Suite) -> Curves:
    outputs = suite.sweeps[PROBE].outputs
    return evaluate(model, device.at(bias), outputs, by=["terminals"])


def _swap(model: Model, device: SuiteDevice, bias: Curves, suite: Suite) -> Curves:
    found = _measure(model, device, bias | {"vd": bias["vs"], "vs": bias["vd"]}, suite)
    # Noise is measured at the drain alone, which the swap makes another place.
    return {name: found[name.translate(_OTHER_END)] for name in found if name not in NOISES}


def _mirror(model: Model, device: SuiteDevice, bias: Curves, suite: Suite) -> Curves:
    if not (twin := model.mirrored(suite.mirror and checked_template(suite.mirror))):
        raise InputError("to mirror a foreign model, set mirror to its twin's instance line")
    found = _measure(twin, device, {name: -volts for name, volts in bias.items()}, suite)
    return {name: -values if name in CURRENTS else values for name, values in found.items()}


def _copies(model: Model, device: SuiteDevice, bias: Curves, suite: Suite) -> Curves:
    instance = {**device.instance, "m": _COPIES * device.instance.get("m", 1)}
    found = _measure(model, replace(device, instance=instance), bias, suite)
    return {name: values / _COPIES for name, values in found.items()}


_VARIANTS = {"swap": _swap, "mirror": _mirror, "copies": _copies}
