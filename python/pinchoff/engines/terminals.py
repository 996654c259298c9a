"""Measuring any model at its terminals, trusting none of its own outputs.

Each deck holds many independent copies of one device, each with its own four sources. The
sources return to one shared node per terminal, which injects the AC signal into all copies at
once and collects their noise.
"""

import math
import re
from collections.abc import Collection, Mapping

import numpy as np

from pinchoff.base.errors import SimulationError
from pinchoff.engines.outputs import (
    CAPACITANCES,
    CONDUCTANCES,
    CURRENTS,
    FLICKER_EXPONENT,
    NOISES,
    TERMINAL_OUTPUTS,
    TERMINALS,
)
from pinchoff.models.model import Model
from pinchoff.models.points import AXES, Array, Points
from pinchoff.models.spice_text import spice_number
from pinchoff.ngspice.simulator import Circuit

_COPIES = 24
_FREQUENCY = 1.0  # Hz; low enough that internal resistances do not mix G and C
# Tighter tolerances stall on models with internal resistors. Some models divide by gmin.
_OPTIONS = ".options reltol=1e-6 vntol=1e-9 abstol=1e-11 gmin=1e-30"
_COPY_NAME = re.compile(r"dut(\d+)x")


class _MixedNoise(SimulationError):
    """The copies' shares of the noise could not be told apart by name."""


def offers(_model: Model) -> Collection[str]:
    """Return what can be measured."""
    return TERMINAL_OUTPUTS


def run(model: Model, points: Points, names: list[str], timeout: float) -> dict[str, Array]:
    """Return outputs at the points. Only the analyses that they need are run."""
    flat = points.flat()
    results = {name: np.empty(points.size) for name in names}
    for device, members in points.devices():
        biases = np.array([flat[f"v{terminal}"][members] for terminal in TERMINALS]).T
        try:
            found = _measure_device(model, device, biases, names, _COPIES, timeout)
        except _MixedNoise:
            found = _measure_device(model, device, biases, names, 1, timeout)
        for name in names:
            results[name][members] = found[name]
    return {name: values.reshape(points.shape) for name, values in results.items()}


def _measure_device(
    model: Model,
    device: Mapping[str, float],
    biases: Array,
    names: list[str],
    most_copies: int,
    timeout: float,
) -> dict[str, Array]:
    """Load the model once, as a design kit can take seconds, and move the sources in rounds."""
    rounds = math.ceil(len(biases) / most_copies)
    copies = math.ceil(len(biases) / rounds)
    # Each copy takes a run of neighbouring points, so few sources change between rounds.
    plan = np.resize(biases, (copies, rounds, 4)).swapaxes(0, 1)
    found = []
    elements: dict[str, int] = {}
    lines = [f"vall_{t} all_{t} 0 dc 0 ac 0" for t in TERMINALS]
    lines += ["hnoise all_noise 0 vall_d 1", "vrepeat repeat 0 dc 0 ac 1"]
    with model.loaded(lines + bench_lines(model, device, plan[0]), timeout) as circuit:
        for index, bias in enumerate(plan):
            moves = [
                f"alter v{'dgsb'[terminal]}_{copy} dc = {spice_number(bias[copy, terminal])}"
                for copy, terminal in np.argwhere(bias != plan[max(index - 1, 0)])
            ]
            circuit.run(moves)
            found.append(_analyses(circuit, copies, names, elements))
    return {name: np.array([one[name] for one in found]).T.ravel()[: len(biases)] for name in names}


def bench_lines(model: Model, device: Mapping[str, float], biases: Array) -> list[str]:
    """Return a copy of the device at each (vd, vg, vs, vb), above the nodes all_d to all_b."""
    instance = {name: value for name, value in device.items() if name not in AXES}
    lines = [_OPTIONS, f".temp {spice_number(device['temp'])}"]
    for copy, bias in enumerate(biases):
        nodes = [f"{terminal}_{copy}" for terminal in TERMINALS]
        for node, volts in zip(nodes, bias, strict=True):
            lines.append(f"v{node} {node} all_{node[0]} dc {spice_number(volts)}")
        lines.append(model.placement.line(f"dut{copy}x", nodes, device["w"], device["l"], instance))
    return lines


def _analyses(
    circuit: Circuit, copies: int, names: list[str], elements: dict[str, int]
) -> dict[str, Array]:
    found: dict[str, Array] = {}
    if any(name in CURRENTS for name in names):
        found |= _currents(circuit, copies)
    excited = {CONDUCTANCES[name] for name in names if name in CONDUCTANCES}
    for terminal in sorted(excited | {name[2] for name in names if name in CAPACITANCES}):
        found |= _admittances(circuit, copies, terminal)
    if any(name in (*NOISES, FLICKER_EXPONENT) for name in names):
        found |= _noise(circuit, copies, elements)
    return found


def _into_terminals(
    circuit: Circuit, copies: int, commands: list[str], length: int
) -> dict[str, Array]:
    """Run an analysis, and return the current into each terminal at its last point."""
    meters = {t: [f"v{t}_{copy}#branch" for copy in range(copies)] for t in TERMINALS}
    vectors = circuit.run(commands, [m for row in meters.values() for m in row], length=length)
    return {t: 0.0 - np.array([vectors.vectors[m][-1] for m in row]) for t, row in meters.items()}


def _currents(circuit: Circuit, copies: int) -> dict[str, Array]:
    # ngspice returns the Newton iterate before the last, good only to reltol. Solving the same
    # point again, by sweeping a source that drives nothing, takes it to round-off.
    currents = _into_terminals(circuit, copies, ["dc vrepeat 0 1.5 1"], length=2)
    return {f"i{terminal}": values for terminal, values in currents.items()}


def _admittances(circuit: Circuit, copies: int, excited: str) -> dict[str, Array]:
    commands = [
        f"alter vall_{excited} acmag = 1",
        f"ac lin 1 {_FREQUENCY} {_FREQUENCY}",
        f"alter vall_{excited} acmag = 0",
    ]
    column = _into_terminals(circuit, copies, commands, length=1)
    found = {name: column["d"].real for name, t in CONDUCTANCES.items() if t == excited}
    for terminal, admittance in column.items():
        sign = 1 if terminal == excited else -1
        found[f"c{terminal}{excited}"] = sign * admittance.imag / (2 * math.pi * _FREQUENCY)
    return found


def _noise(circuit: Circuit, copies: int, elements: dict[str, int]) -> dict[str, Array]:
    """Measure the noise. The first round fills `elements`; fetching only those is much faster."""
    wanted = ["onoise_spectrum", *elements] if elements else None
    vectors = circuit.run(["noise v(all_noise) vrepeat dec 1 1 100 1"], wanted).vectors
    total = vectors.get("onoise_spectrum", np.empty(0)) ** 2
    if total.size != 3:
        raise SimulationError("ngspice gave no noise spectrum")
    power = total[:, np.newaxis]
    if copies > 1:
        elements.update(elements or _elements(vectors))
        power = np.zeros((3, copies))
        for name, copy in elements.items():
            power[:, copy] += vectors[name] ** 2
    if not np.allclose(power.sum(axis=1), total, rtol=1e-9, atol=0):
        raise _MixedNoise
    # S = white + flicker / f^exponent, solved from three decades.
    first, second = power[0] - power[1], power[1] - power[2]
    falling = (second > 0) & (second < 0.9 * first)
    per_decade = np.divide(second, first, out=np.full(copies, 0.1), where=falling)
    flicker = np.maximum(first, 0) / (1 - per_decade)
    white = np.maximum(power[2] - flicker * per_decade**2, 0)
    exponent = np.where(falling & (first > 1e-4 * power[0]), -np.log10(per_decade), 0.0)
    return {"sid_white": white, "sid_flicker": flicker, FLICKER_EXPONENT: exponent}


def _elements(vectors: Mapping[str, Array]) -> dict[str, int]:
    """Return each noisy element's copy. Its total is named as its sources are, but shorter."""
    elements = {}
    element = "\0"
    for name in sorted(vectors):
        copy = _COPY_NAME.search(name)
        is_source = name.startswith((f"{element}.", f"{element}_"))
        if copy and name.startswith("onoise") and vectors[name].size == 3 and not is_source:
            element = name
            elements[name] = int(copy[1])
    return elements


def measure_points(model, points, outputs=None, *, instance=None):  # type: ignore[no-untyped-def]
    """To be removed: call `engines.evaluate`."""
    from pinchoff.engines import evaluate

    return evaluate(model, Points(instance, **points), outputs, by=["terminals"])


def check_turns_on(*arguments):  # type: ignore[no-untyped-def]
    """To be removed: it is in `engines.vetting`."""
    from pinchoff.engines import vetting
    from pinchoff.models.loading import load_model

    vetting.check_turns_on(load_model(arguments[0]), *arguments[1:])
