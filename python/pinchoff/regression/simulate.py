"""Running a suite. Whatever it returns is complete, and finite but for a figure not reached."""

import math
import re
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import Thread, current_thread

import numpy as np

from pinchoff.base.cores import check_jobs, usable_cores
from pinchoff.base.errors import InputError, SimulationError
from pinchoff.data.merit import figures_of_merit
from pinchoff.engines.opvars import evaluate_points
from pinchoff.engines.terminals import measure_points
from pinchoff.models.card import Card
from pinchoff.models.foreign import ForeignModel, Model
from pinchoff.models.points import VOLTAGES
from pinchoff.ngspice.program import run_deck
from pinchoff.ngspice.waiting import abandon
from pinchoff.regression.files import spice_files
from pinchoff.regression.invariants import try_invariant
from pinchoff.regression.origin import uses_our_plugin
from pinchoff.regression.quantities import REPORTED, Curves, rounded
from pinchoff.regression.suite import MERIT, Circuit, Device, Suite, Sweep
from pinchoff.toolchain.compiler import build_plugin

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
    check_jobs(jobs)
    if isinstance(model, Card) or any(map(uses_our_plugin, suite.circuits)):
        build_plugin()  # Once, and not in every thread.
    # The threads only wait: each drives a simulator process.
    threads: list[Thread] = []
    pool = ThreadPoolExecutor(
        jobs or usable_cores(), initializer=lambda: threads.append(current_thread())
    )
    try:
        circuits = {c.name: pool.submit(run_circuit, c, model) for c in suite.circuits}
        devices, invariants = {}, {}
        if model is not None:
            devices = {d.label: pool.submit(run_device, model, d, suite) for d in suite.devices}
            invariants = {k: pool.submit(try_invariant, k, model, suite) for k in suite.invariants}
        return Results(
            {label: job.result() for label, job in devices.items()},
            {name: job.result() for name, job in circuits.items()},
            {name: job.result() for name, job in invariants.items()},
        )
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        abandon(threads)


def run_device(model: Model, device: Device, suite: Suite) -> dict[str, Curves]:
    """Return one device's figures of merit and the curves of each sweep."""
    try:
        found = {MERIT: _merits(model, device, suite.sweeps[MERIT])}
        found |= {sweep.name: {} for sweep in suite.recorded_sweeps}
        for reported in (False, True):
            for name, curves in _curves(model, device, suite.recorded_sweeps, reported).items():
                found[name] |= curves
    except SimulationError as error:
        raise SimulationError(f"{model.name} at {device.label}: {error}") from None
    return {name: {k: rounded(v) for k, v in curves.items()} for name, curves in found.items()}


def run_circuit(circuit: Circuit, model: Model | None) -> dict[str, float]:
    """Return a deck's measures. One that fails is an error, and is never left out."""
    plugins = [*circuit.osdi, *(model.osdi if isinstance(model, ForeignModel) else ())]
    plugins += [build_plugin()] if uses_our_plugin(circuit) else []
    plugins = list({path.resolve(): path for path in plugins}.values())
    text = spice_files([circuit.file]).get(circuit.file, "")
    needed = circuit.measures or [name.lower() for name in _DECLARED.findall(text)]
    try:
        found = run_deck(circuit.file, plugins, measures=needed, timeout=circuit.timeout).measures
    except SimulationError as error:
        raise SimulationError(f"circuit {circuit.name}: {error}") from None
    kept = {name: found[name] for name in circuit.measures or found}
    if not kept or not all(map(math.isfinite, kept.values())):
        raise SimulationError(f"circuit {circuit.name} gave no finite .meas result")
    return {name: rounded(np.array(value)).item() for name, value in kept.items()}


def _curves(model: Model, device: Device, sweeps: list[Sweep], reported: bool) -> dict[str, Curves]:
    """Run all sweeps as one list of points, because a design kit is slow to load."""
    wanted = {s.name: [o for o in s.outputs if o.startswith(REPORTED) == reported] for s in sweeps}
    if not (sweeps := [sweep for sweep in sweeps if wanted[sweep.name]]):
        return {}
    points = [sweep.points() for sweep in sweeps]
    where = {name: np.concatenate([one[name] for one in points]) for name in VOLTAGES}
    names = [name.removeprefix(REPORTED) for outputs in wanted.values() for name in outputs]
    if not reported:
        found = measure_points(model, device.at(where), names, instance=device.instance)
    elif isinstance(model, Card):
        found = evaluate_points(model, device.at(where), names, instance=device.instance)
    else:
        raise InputError(f"only a Pinchoff card has outputs such as {REPORTED}{names[0]}")
    ends = np.cumsum([sweep.size for sweep in sweeps])
    return {
        s.name: {o: found[o.removeprefix(REPORTED)][end - s.size : end] for o in wanted[s.name]}
        for s, end in zip(sweeps, ends, strict=True)
    }


def _merits(model: Model, device: Device, sweep: Sweep) -> Curves:
    found = measure_points(model, device.at(sweep.points()), ["id"], instance=device.instance)
    sign = np.sign(sweep.vd[-1])  # The recorded polarity, whatever the model's has become.
    linear, saturated = sign * found["id"].reshape(2, -1)
    return figures_of_merit(
        sign * np.array(sweep.vg),
        linear,
        saturated,
        w=device.w * device.instance.get("m", 1),
        l=device.l,
        vds_linear=abs(sweep.vd[0]),
        vds_saturated=abs(sweep.vd[1]),
    )
