"""Measuring any model at its terminals, trusting none of its own outputs.

Each deck holds many independent copies of one device, each with its own four sources. The
sources return to one shared node per terminal, which injects the AC signal into all copies at
once and collects their noise.
"""

import math
import re
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from pinchoff.base.errors import InputError, SimulationError
from pinchoff.engines.opvars import check_outputs, same_devices
from pinchoff.models.foreign import Model
from pinchoff.models.parameters import Output
from pinchoff.models.points import AXES, Array, Grid, scatter
from pinchoff.models.spice_text import spice_number
from pinchoff.ngspice.device import instance_line, model_lines, plugins_for, temperature_line
from pinchoff.ngspice.simulator import TIMEOUT, Circuit, load_circuit

_TERMINALS = {"d": "drain", "g": "gate", "s": "source", "b": "bulk"}
_CONDUCTANCES = {"gm": "g", "gds": "d", "gmb": "b"}
CURRENTS = tuple(f"i{terminal}" for terminal in _TERMINALS)
CAPACITANCES = tuple(f"c{row}{column}" for row in "gdsb" for column in "gdsb")
NOISES = ("sid_white", "sid_flicker")
FLICKER_EXPONENT = "flicker_exponent"  # given only if named; 0 without flicker noise
TERMINAL_OUTPUTS = {
    name: Output(name, unit, description)
    for name, unit, description in [
        *((f"i{t}", "A", f"Current into the {word}") for t, word in _TERMINALS.items()),
        *((name, "S", f"dId/dV{t}") for name, t in _CONDUCTANCES.items()),
        *((c, "F", f"{'-' * (c[1] != c[2])}dQ{c[1]}/dV{c[2]}") for c in CAPACITANCES),
        ("sid_white", "A^2/Hz", "White drain-current noise"),
        ("sid_flicker", "A^2/Hz", "Flicker drain-current noise at 1 Hz"),
    ]
}

_COPIES = 24
_FREQUENCY = 1.0  # Hz; low enough that internal resistances do not mix G and C
# Tighter tolerances stall on models with internal resistors. Some models divide by gmin.
_OPTIONS = ".options reltol=1e-6 vntol=1e-9 abstol=1e-11 gmin=1e-30"
_COPY_NAME = re.compile(r"dut(\d+)x")


class _MixedNoise(SimulationError):
    """The copies' shares of the noise could not be told apart by name."""


def check_turns_on(model: Model, w: float, l: float, *, timeout: float = TIMEOUT) -> None:
    """Refuse a device that its gate does not control, whose results would be only leakage."""
    sign, full = model.polarity, model.polarity * model.supply
    where: dict[str, ArrayLike] = {"w": w, "l": l, "vg": [-full, full], "vd": sign * 0.05}
    off, on = sign * measure_points(model, where, ["id"], timeout=timeout)["id"]
    if not on > 10 * abs(off):
        raise InputError(
            f"{model.name} does not turn on at Vg = {full:g} V; check its polarity, its supply, "
            "the order of its terminals and the unit of its sizes"
        )


def measure_grid(
    model: Model,
    grid: Grid,
    outputs: Iterable[str] | None = None,
    *,
    instance: Mapping[str, float] | None = None,
    timeout: float = TIMEOUT,
) -> dict[str, Array]:
    """Return `TERMINAL_OUTPUTS` (all by default) as arrays of `grid.shape`."""
    return measure_points(model, grid.mesh(), outputs, instance=instance, timeout=timeout)


def measure_points(
    model: Model,
    points: Mapping[str, ArrayLike],
    outputs: Iterable[str] | None = None,
    *,
    instance: Mapping[str, ArrayLike] | None = None,
    timeout: float = TIMEOUT,
) -> dict[str, Array]:
    """Return `TERMINAL_OUTPUTS` where w, l, temp, vg, vd, vs, vb and instance values broadcast.

    Only the analyses that the outputs need are run.
    """
    asked = TERMINAL_OUTPUTS if outputs is None else outputs
    names = check_outputs(asked, [*TERMINAL_OUTPUTS, FLICKER_EXPONENT])
    flat, shape = scatter(points, instance)
    results = {name: np.empty(math.prod(shape)) for name in names}
    for device, members in same_devices(flat):
        biases = np.array([flat[f"v{terminal}"][members] for terminal in _TERMINALS]).T
        try:
            found = _measure_device(model, device, biases, names, _COPIES, timeout)
        except _MixedNoise:
            found = _measure_device(model, device, biases, names, 1, timeout)
        for name in names:
            results[name][members] = found[name]
    return {name: values.reshape(shape) for name, values in results.items()}


def measure_lines(
    model: Model, w: float, l: float, temp: float, origins: Array, step: Array, counts: range
) -> dict[str, Array]:
    """Return `id` and `is` at origin + count * step, with a row for each origin.

    Origins and the step are (vd, vg, vs, vb). This is far faster than `measure_points`.
    """
    lines = ["pinchoff lines", *model_lines(model), _OPTIONS, temperature_line(temp)]
    # Sweeping whole numbers keeps ngspice from accumulating round-off in the step.
    lines += ["vcount count 0 0", "vrepeat repeat 0 0"]
    for terminal, volts in zip(_TERMINALS, step, strict=True):
        lines.append(f"eall_{terminal} all_{terminal} 0 count 0 {spice_number(volts)}")
    lines += _copy_lines(model, w, l, {}, origins)
    meters = {f"i{t}": [f"v{t}_{copy}#branch" for copy in range(len(origins))] for t in "ds"}
    saved = [meter for row in meters.values() for meter in row]
    # Each point is solved three times, for the reason given in `_currents`: built-in models
    # start the second from a prediction.
    sweep = f"dc vrepeat 0 2.5 1 vcount {counts[0]} {counts[-1] + 0.5} 1"
    with load_circuit("\n".join(lines), plugins_for(model)) as circuit:
        found = circuit.run([f"save {' '.join(saved)}", sweep], saved, length=3 * len(counts))
    return {name: -np.array([found.vectors[m][2::3] for m in row]) for name, row in meters.items()}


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
    with load_circuit(_deck(model, device, plan[0]), plugins_for(model), timeout) as circuit:
        for index, bias in enumerate(plan):
            moves = [
                f"alter v{'dgsb'[terminal]}_{copy} dc = {spice_number(bias[copy, terminal])}"
                for copy, terminal in np.argwhere(bias != plan[max(index - 1, 0)])
            ]
            circuit.run(moves)
            found.append(_analyses(circuit, copies, names, elements))
    return {name: np.array([one[name] for one in found]).T.ravel()[: len(biases)] for name in names}


def _deck(model: Model, device: Mapping[str, float], biases: Array) -> str:
    instance = {name: value for name, value in device.items() if name not in AXES}
    lines = ["pinchoff terminals", *model_lines(model), _OPTIONS, temperature_line(device["temp"])]
    lines += [f"vall_{t} all_{t} 0 dc 0 ac 0" for t in _TERMINALS]
    lines += ["hnoise all_noise 0 vall_d 1", "vrepeat repeat 0 dc 0 ac 1"]
    return "\n".join(lines + _copy_lines(model, device["w"], device["l"], instance, biases))


def _copy_lines(
    model: Model, w: float, l: float, instance: Mapping[str, float], biases: Array
) -> list[str]:
    lines = []
    for copy, bias in enumerate(biases):
        nodes = [f"{terminal}_{copy}" for terminal in _TERMINALS]
        for node, volts in zip(nodes, bias, strict=True):
            lines.append(f"v{node} {node} all_{node[0]} dc {spice_number(volts)}")
        lines.append(instance_line(model, f"dut{copy}x", nodes, w, l, instance))
    return lines


def _analyses(
    circuit: Circuit, copies: int, names: list[str], elements: dict[str, int]
) -> dict[str, Array]:
    found: dict[str, Array] = {}
    if any(name in CURRENTS for name in names):
        found |= _currents(circuit, copies)
    excited = {_CONDUCTANCES[name] for name in names if name in _CONDUCTANCES}
    for terminal in sorted(excited | {name[2] for name in names if name in CAPACITANCES}):
        found |= _admittances(circuit, copies, terminal)
    if any(name in (*NOISES, FLICKER_EXPONENT) for name in names):
        found |= _noise(circuit, copies, elements)
    return found


def _into_terminals(
    circuit: Circuit, copies: int, commands: list[str], length: int
) -> dict[str, Array]:
    """Run an analysis, and return the current into each terminal at its last point."""
    meters = {t: [f"v{t}_{copy}#branch" for copy in range(copies)] for t in _TERMINALS}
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
    found = {name: column["d"].real for name, t in _CONDUCTANCES.items() if t == excited}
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
