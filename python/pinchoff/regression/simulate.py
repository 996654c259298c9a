"""Running a suite. Whatever it returns is complete, and finite but for a figure not reached."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pinchoff.base.errors import InputError, SimulationError
from pinchoff.batch import Arrays, Failure, Task, run_batch
from pinchoff.data.merit import figures_of_merit
from pinchoff.engines import evaluate
from pinchoff.engines.outputs import FLICKER_EXPONENT, NOISES
from pinchoff.models.model import Model
from pinchoff.models.points import VOLTAGES, Points
from pinchoff.models.sources import Sources, Subject
from pinchoff.ngspice.program import run_deck
from pinchoff.regression.invariants import try_invariant
from pinchoff.regression.quantities import REPORTED, Curves, rounded
from pinchoff.regression.suite import MERIT, Circuit, Device, Suite, Sweep
from pinchoff.toolchain.compiler import compiled, our_source

_NOISY = {*NOISES, FLICKER_EXPONENT}
_DECLARED = re.compile(r"^[ \t]*\.?meas\w*[ \t]+\w+[ \t]+([\w.]+)", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class Results:
    """Curves by device and sweep, measures by circuit, and how each invariant broke, or ""."""

    devices: Mapping[str, Mapping[str, Curves]]
    circuits: Mapping[str, Mapping[str, float]]
    invariants: Mapping[str, str]

    @property
    def size(self) -> int:
        """The number of values."""
        tables = [curves for sweeps in self.devices.values() for curves in sweeps.values()]
        points = sum(
            int(np.isfinite(values).sum()) for curves in tables for values in curves.values()
        )
        return points + sum(map(len, self.circuits.values()))


def run_suite(model: Model | None, suite: Suite, jobs: int | None) -> Results:
    """Simulate everything. Each piece has a deck of its own, so `jobs` changes no result."""
    tasks = [Task(circuit_subject(c, model), (c, suite)) for c in suite.circuits]
    tasks += [Task(model, (job, suite)) for job in (*suite.devices, *suite.invariants) if model]
    found = []
    with run_batch(_run, tasks, jobs=jobs, resume=False) as batch:
        for outcome in batch:
            if isinstance(outcome, Failure):
                raise SimulationError(outcome.message)
            found.append(outcome)
    rest = iter(found)
    circuits = {c.name: {k: v.item() for k, v in next(rest).items()} for c in suite.circuits}
    devices = {
        device.label: unpack_devices(next(rest), [device], suite)[device.label]
        for device in suite.devices
        if model
    }
    return Results(
        devices, circuits, {k: str(next(rest)["fault"]) for k in suite.invariants if model}
    )


def circuit_subject(circuit: Circuit, model: Model | None) -> Subject:
    """Return what a deck loads. It is given the model's plugins, and ours if it may need it."""
    deck = Subject(circuit.name, Sources(((circuit.file, None),)))
    plugins = [*circuit.osdi, *(model.sources.plugins if model else ())]
    plugins += [our_source()] if "pinchoff" in deck.library.text.lower() else []
    unique = tuple({path.resolve(): path for path in plugins}.values())
    return replace(deck, sources=replace(deck.sources, plugins=unique))


def _run(subject: Any, data: tuple[Circuit | Device | str, Suite], _timeout: float) -> Arrays:
    job, suite = data
    if isinstance(job, Circuit):
        return {name: np.array(value) for name, value in run_circuit(job, subject).items()}
    if isinstance(job, str):
        return {"fault": np.array(try_invariant(job, subject, suite))}
    try:
        return pack_devices(run_devices(subject, [job], suite))
    except SimulationError as error:
        raise SimulationError(f"{subject.name} at {job.label}: {error}") from None


def run_devices(model: Model, devices: Sequence[Device], suite: Suite) -> dict[str, Curves]:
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


def pack_devices(found: Mapping[str, Curves]) -> Arrays:
    """Return what `run_devices` gave as a task's result. A sweep's name may be any text."""
    return {f"{n} {k}": v for n, curves in enumerate(found.values()) for k, v in curves.items()}


def unpack_devices(
    arrays: Arrays, devices: Sequence[Device], suite: Suite
) -> dict[str, dict[str, Curves]]:
    """Return a task's result by device and sweep."""
    names = [MERIT, *(sweep.name for sweep in suite.recorded_sweeps)]
    found: dict[str, dict[str, Curves]] = {d.label: {name: {} for name in names} for d in devices}
    for key, rows in arrays.items():
        number, output = key.split()
        for device, row in zip(devices, rows, strict=True):
            found[device.label][names[int(number)]][output] = row
    return found


def run_circuit(circuit: Circuit, deck: Subject) -> dict[str, float]:
    """Return a deck's measures. One that fails is an error, and is never left out."""
    plugins = list(map(compiled, deck.sources.plugins))
    text = deck.library.texts[circuit.file]
    needed = circuit.measures or [name.lower() for name in _DECLARED.findall(text)]
    try:
        found = run_deck(
            circuit.file,
            plugins,
            measures=needed,
            timeout=circuit.timeout,
            whole=not circuit.measures,
        ).measures
    except SimulationError as error:
        raise SimulationError(f"circuit {circuit.name}: {error}") from None
    kept = {name: found[name] for name in circuit.measures or found}
    if not kept or not all(map(math.isfinite, kept.values())):
        raise SimulationError(f"circuit {circuit.name} gave no finite .meas result")
    return {name: rounded(np.array(value)).item() for name, value in kept.items()}


def _curves(
    model: Model, devices: Sequence[Device], sweeps: list[Sweep], reported: bool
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
    model: Model, devices: Sequence[Device], bias: Curves, names: list[str], engine: str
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


def _merits(model: Model, devices: Sequence[Device], sweep: Sweep) -> Curves:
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
