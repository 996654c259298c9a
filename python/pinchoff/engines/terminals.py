"""Measuring any model at its terminals, trusting none of its own outputs.

The sources of all copies on a bench return to one node for each terminal, which injects the AC
signal into them all at once and collects their noise.
"""

import math
import re
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from pinchoff.base.errors import SimulationError, warn
from pinchoff.engines.bench import DECADES, Bench, NotStepped, benches, without_klu
from pinchoff.engines.outputs import CAPACITANCES, CONDUCTANCES, CURRENTS, FLICKER_EXPONENT, NOISES
from pinchoff.models.model import Model
from pinchoff.models.points import Array, Points
from pinchoff.ngspice.simulator import Circuit, NotFinite

_COPY_NAME = re.compile(r"dut(\d+)x")
# The output is the drains' noise and a faint marker. A noise analysis gives no voltage, so the step
# number is read from how much louder the second resistor is than the first.
_NOISE_LINES = (
    "hnoise drains 0 vall_d 1",
    "rfirst first 0 1",
    "rsecond second 0 1",
    "bmarker all_noise drains v=1e-40*(v(first)+v(second)*(v(step)+1))",
)
_MARKER = 1e-80  # A^2/Hz; above the marker, and below any noise


class _MixedNoise(SimulationError):
    """The copies' shares of the noise could not be told apart by name."""


def run(model: Model, points: Points, names: list[str], timeout: float) -> dict[str, Array]:
    """Return outputs at the points. Only the analyses that they need are run."""
    results = {name: np.empty(points.size) for name in names}
    for bench in benches(points):
        try:
            bench.store(measure(model, bench, names, timeout), results)
        except _MixedNoise:
            for alone in (Bench([copy]) for copy in bench.copies):
                alone.store(measure(model, alone, names, timeout), results)
        except NotFinite as error:
            is_split = any(model.fingers(copy.instance) > 1 for copy in bench.copies)
            if not (is_split and model.placement.total_width):
                raise
            raise NotFinite(
                f"{str(error).rstrip()} The bins of {model.name} go by the total width, and may "
                "not hold for narrow fingers. Give fewer fingers, or the option wnflag=1"
            ) from None
    if any(np.isnan(values).any() for values in results.values()):
        warn(
            f"{model.name} has a negative or undefined noise power at some biases, where it is NaN"
        )
    return {name: values.reshape(points.shape) for name, values in results.items()}


def measure(
    model: Model, bench: Bench, names: list[str], timeout: float, extra: Iterable[str] = ()
) -> dict[str, Array]:
    """Return outputs by copy and step, from one load of the model and any extra lines."""
    currents = [name[1] for name in names if name in CURRENTS]
    columns = sensed_by_excited(names)
    noisy = any(name in (*NOISES, FLICKER_EXPONENT) for name in names)
    lines = bench.lines(model, by_frequency=bool(columns) or noisy)
    found: dict[str, Array] = {}
    with without_klu(model).loaded([*lines, *_NOISE_LINES, *extra], timeout) as circuit:
        if currents:
            found |= _currents(circuit, bench, currents)
        for excited, sensed in columns.items():
            found |= admittances(circuit, bench, excited, sensed)
        if noisy:
            found |= _noise(circuit, bench)
    return {name: found[name] for name in names}


def sensed_by_excited(names: Collection[str]) -> dict[str, set[str]]:
    """Return the terminals that some outputs need excited, each with those to sense."""
    pairs = [f"d{CONDUCTANCES[name]}" for name in names if name in CONDUCTANCES]
    pairs += [name[1:] for name in names if name in CAPACITANCES]
    return {t: {p[0] for p in pairs if p[1] == t} for t in sorted({p[1] for p in pairs})}


def _currents(circuit: Circuit, bench: Bench, terminals: list[str]) -> dict[str, Array]:
    # ngspice returns the Newton iterate before the last, good only to reltol, and built-in models
    # start the second solution from a prediction. A plugin limits its steps from the solution three
    # back (with maxord=1). So the fourth of each point is good to round-off.
    found = bench.currents(circuit, [bench.dc_sweep(4)], terminals, ["step"])
    rows = bench.rows(found["step"])
    return {f"i{terminal}": found[terminal][:, rows] for terminal in terminals}


def admittances(
    circuit: Circuit,
    bench: Bench,
    excited: str,
    sensed: Collection[str],
    probes: Mapping[str, list[str]] | None = None,
) -> dict[str, Array]:
    """Return what exciting one terminal shows, and any saved vectors, each named for each copy."""
    # Near 1 Hz, internal resistances do not mix G and C.
    commands = [
        f"alter vall_{excited} acmag = 1",
        f"ac {bench.frequencies(DECADES[0])}",
        f"alter vall_{excited} acmag = 0",
    ]
    probes = probes or {}
    extra = ["frequency", "gain", *(probe for row in probes.values() for probe in row)]
    column = bench.currents(circuit, commands, sensed, extra)
    rows = bench.rows(column["gain"].real - 1)
    omega = 2 * math.pi * column["frequency"].real[rows]
    found = {name: np.array([column[p].real[rows] for p in row]) for name, row in probes.items()}
    for terminal in sensed:
        admittance, sign = column[terminal][:, rows], 1 if terminal == excited else -1
        found[f"c{terminal}{excited}"] = sign * admittance.imag / omega
        if terminal == "d":
            found |= {name: admittance.real for name, t in CONDUCTANCES.items() if t == excited}
    return found


def _noise(circuit: Circuit, bench: Bench) -> dict[str, Array]:
    """Solve S = white + flicker / f^exponent from three decades."""
    elements = _elements(circuit) if len(bench.copies) > 1 else None
    spectra = []
    try:
        for start in DECADES:
            power, steps, frequency = _spectrum(circuit, bench, bench.frequencies(start), elements)
            rows = bench.rows(steps)
            spectra.append(power[:, rows])
        (low, middle, high), frequency = spectra, frequency[rows] / DECADES[-1]
    except NotStepped:  # An older ngspice keeps one operating point throughout.
        found = []
        for step in (0, *range(bench.steps)):  # The first still counts the last sweep's frequency.
            circuit.run([f"alter vcount dc = {step}"])
            found.append(_spectrum(circuit, bench, "dec 1 1 100", elements))
        rows = bench.rows(np.array([steps[-1] for _, steps, _ in found]))
        (low, middle, high), frequency = np.transpose([found[row][0] for row in rows]), np.ones(1)
    first, second = low - middle, middle - high
    falling = (second > 0) & (second < 0.9 * first)
    per_decade = np.divide(second, first, out=np.full(first.shape, 0.1), where=falling)
    flicker, exponent = np.maximum(first, 0) / (1 - per_decade), -np.log10(per_decade)
    white = high - flicker * per_decade**2
    return {
        "sid_white": np.where(white < -1e-6 * high, np.nan, np.maximum(white, 0)),
        "sid_flicker": flicker * frequency**exponent,
        FLICKER_EXPONENT: np.where(falling & (first > 1e-4 * low), exponent, 0.0 * first),
    }


def _spectrum(
    circuit: Circuit, bench: Bench, sweep: str, elements: Mapping[str, int] | None
) -> tuple[Array, Array, Array]:
    """Return each copy's noise, the step numbers and the frequencies of one analysis."""
    wanted = ["frequency", "onoise_spectrum", "onoise_rfirst", "onoise_rsecond", *(elements or ())]
    vectors = circuit.run([f"noise v(all_noise) vinput {sweep} 1"], wanted, finite=False).vectors
    total = vectors["onoise_spectrum"]
    steps = vectors["onoise_rsecond"] / vectors["onoise_rfirst"] - 1
    power = total[np.newaxis] ** 2
    if elements is not None:
        power = np.zeros((len(bench.copies), total.size))
        for name, copy in elements.items():
            power[copy] += vectors[name] ** 2
        if (np.abs(power.sum(axis=0) - total**2) > 1e-9 * total**2 + _MARKER).any():
            raise _MixedNoise
    power[power < _MARKER], power[np.isinf(power)] = 0.0, np.nan
    return power, steps, vectors["frequency"]


def _elements(circuit: Circuit) -> dict[str, int]:
    """Return each noisy element's copy. Its total is named as its sources are, but shorter."""
    elements = {}
    element = "\0"
    for name in sorted(
        circuit.run(["noise v(all_noise) vinput lin 1 1 1 1"], None, finite=False).vectors
    ):
        copy = _COPY_NAME.search(name)
        is_source = name.startswith((f"{element}.", f"{element}_"))
        if copy and name.startswith("onoise") and not is_source:
            element = name
            elements[name] = int(copy[1])
    return elements
