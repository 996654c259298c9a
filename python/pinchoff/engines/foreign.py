"""Two fast ways to a foreign model's outputs, each spot-checked at the terminals.

`saved` takes three AC analyses, and saves the model's own currents, threshold and saturation
voltage along the way. Its own conductances and capacitances would not do: they leave out series
resistance, overlap and the leakages' slopes.

`nodal` calls the model's plugin, and needs ngspice only to work out the parameters. Newton's method
finds the inner nodes, which are then eliminated from the matrix G + jwC.
"""

import ctypes
import re
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import InputError, SimulationError, SimulationTimeout, warn
from pinchoff.base.numbers import parse_number
from pinchoff.engines import terminals
from pinchoff.engines.bench import GMIN, Bench, Copy, benches, copies_of, picked, without_klu
from pinchoff.engines.outputs import (
    CAPACITANCES,
    CONDUCTANCES,
    MODEL_OUTPUTS,
    NOISES,
    TERMINAL_OUTPUTS,
    TERMINALS,
)
from pinchoff.engines.plugin_calls import ABSENT, EVERYTHING, Copies, Module, apart, pointers
from pinchoff.models.model import Model
from pinchoff.models.points import Array, Points

_PLACED = "dut0x"  # the name under which it is placed
_SETTING = re.compile(r"(\w+)\s*=\s*(\S+)")
_BIN = re.compile(r"\.\d+$")
_BSIM4_LEVELS = ("14", "54")

_Formula = tuple[str, Callable[..., Array]]

_COPIES = 250
_SETTLED = 1e-11  # V
_ITERATIONS = 30
_OMEGA = 2 * np.pi  # as in measurement at the terminals
_ORDER = list(TERMINALS)

_SPOTS = 40
_FEW = 20_000  # values, which are measured sooner than a fast way is prepared and checked
_TOLERANCE, _NOISE_TOLERANCE = 1e-5, 1e-3
# Measurement has a floor, as of the round-off in a series resistor's current. It is taken as so
# much in each unit for a metre of width, and this share of the largest value.
_FLOORS = {"A": 4e-9, "S": 2e-9, "F": 1e-18, "A^2/Hz": 1e-30}
_SHARE = 1e-11


class Family(NamedTuple):
    """A kind of model, and its names for the threshold and the saturation voltage."""

    name: str
    outputs: Mapping[str, str]


BSIM4 = Family("BSIM4", {"vth_model": "vth", "vdsat": "vdsat"})
OURS = Family("Pinchoff", BSIM4.outputs)
PSP = Family("PSP", {"vth_model": "vth", "vdsat": "vdss"})


class Element(NamedTuple):
    """An element by its full name, with the type of its card and both their parameters as text.

    It is `whole` if nothing else lies between the terminals, and they are its own in order.
    """

    name: str
    kind: str
    card: dict[str, str]
    parameters: dict[str, str]
    whole: bool

    @property
    def family(self) -> Family | None:
        """The family, if it is a known one."""
        if self.name.startswith("m"):
            return BSIM4 if self.card.get("level", "").partition(".")[0] in _BSIM4_LEVELS else None
        return next((one for one in (PSP, OURS) if self.kind.startswith(one.name.lower())), None)


def _inner_element(model: Model, copy: Copy, timeout: float) -> Element:
    """Return the model's transistor at a size. Having none or several is a `LookupError`."""
    w, l = copy.device["w"], copy.device["l"]
    lines = [f"v{terminal} {terminal} 0 0" for terminal in TERMINALS]
    lines.append(model.placement.line(_PLACED, list(TERMINALS), w, l, copy.instance))
    with model.loaded(lines, timeout) as circuit:
        listing = circuit.run(["listing runnable"]).log.lower().splitlines()
    statements = [line.split(maxsplit=3) for line in listing]
    cards = {_BIN.sub("", words[1]): words[2:] for words in statements if words[:1] == [".model"]}
    own = [line for line in listing if line[:1].isalpha() and _PLACED in line.split()[0]]
    found = [line for line in own if line[0] in "mn"]
    if len(found) != 1:
        raise LookupError(f"it holds {len(found)} transistors")
    name, *nodes, target = _SETTING.sub("", found[0]).split()
    kind, *rest = re.split(r"[\s(]", " ".join(cards.get(_BIN.sub("", target), [])), maxsplit=1)
    card = dict(_SETTING.findall("".join(rest).replace(")", " ")))
    whole = len(own) == 1 and nodes == list(TERMINALS)
    return Element(name, kind, card, dict(_SETTING.findall(found[0])), whole)


def _bsim4_drain(vds: Array, channel: Array, avalanche: Array, *leaks: Array) -> Array:
    gidl, junction, overlap, to_drain, to_source = leaks
    # BSIM4 takes whichever end is higher for the drain.
    inner = np.where(vds >= 0, channel + avalanche - to_drain, -channel - to_source)
    return inner + gidl - junction - overlap


_TUNNELLING = "igs igd igb igcs igcd"
# Each current as in an n-channel device: the outputs that it needs, and how they add up.
_BSIM4_CURRENTS: dict[str, _Formula] = {
    "id": ("vds id isub igidl ibd igd igcd igcs", _bsim4_drain),
    "ig": (_TUNNELLING, lambda *parts: np.sum(parts, axis=0)),
}


def saved_outputs(model: Model) -> Collection[str]:
    """Return what the three analyses give of a foreign model."""
    return () if model.card else ("id", "ig", *CONDUCTANCES, *CAPACITANCES, *MODEL_OUTPUTS)


def saved(model: Model, points: Points, names: list[str], timeout: float) -> dict[str, Array]:
    """Return outputs at the points. Of an unknown model, those that cannot be measured are NaN."""
    if _is_few(points, names):
        return terminals.run(model, points, names, timeout)
    found, why = {}, ""
    try:
        found = _with_outputs(model, points, names, timeout)
    except SimulationTimeout:
        raise
    except (LookupError, SimulationError) as error:
        why = str(error)
    if rest := [name for name in names if name not in found and name not in MODEL_OUTPUTS]:
        found |= terminals.run(model, points, rest, timeout)
    if why:
        if not rest:  # A point that cannot be simulated at all is an error, not a note.
            terminals.run(model, points, ["id"], timeout)
        warn(
            f"the outputs of {model.name} cannot be used ({why}), so it was measured at its "
            f"terminals, and {' and '.join(MODEL_OUTPUTS)} are NaN"
        )
    return {name: found[name] if name in found else np.full(points.shape, np.nan) for name in names}


def _with_outputs(
    model: Model, points: Points, names: list[str], timeout: float
) -> dict[str, Array]:
    inner = _inner_element(model, next(copies_of(points)), timeout)
    if not (family := inner.family):
        raise LookupError("it is neither BSIM4 nor PSP")
    names = [name for name in names if family is BSIM4 or name not in _BSIM4_CURRENTS]
    results = {name: np.empty(points.size) for name in names}
    for bench in benches(points) if names else ():
        bench.store(_measure(model, bench, inner, family, names, timeout), results)
    return _spot_checked(model, points, results, timeout)


def _measure(
    model: Model, bench: Bench, inner: Element, family: Family, names: list[str], timeout: float
) -> dict[str, Array]:
    formulas = {name: one for name, one in _BSIM4_CURRENTS.items() if name in names}
    own = [family.outputs[name] for name in names if name in family.outputs]
    own += [part for parts, _ in formulas.values() for part in parts.split()]
    # Each saved output costs a search by name at every point, so what is turned off is left out.
    tunnels = any(inner.card.get(switch, "0") != "0" for switch in ("igcmod", "igbmod"))
    zeros = [] if tunnels else _TUNNELLING.split()
    elements = [inner.name.replace(_PLACED, f"dut{k}x") for k in range(len(bench.copies))]
    probes = {part: [f"@{one}[{part}]" for one in elements] for part in own if part not in zeros}
    sensed = terminals.sensed_by_excited(names)
    if rows := sensed.pop("s", set()):  # Moving all four terminals together changes nothing.
        sensed = {excited: sensed.get(excited, set()) | rows for excited in "gdb"}
    *first, last = sensed.items() or [("g", {"d"})]
    meters = sorted(last[1].union(*sensed.values()))
    found = dict.fromkeys(zeros, np.zeros((len(elements), bench.steps)))
    # Newton's method always takes one step past its tolerance, which leaves about 1e-9 here.
    loose = "abstol=1e-11 reltol=1e-3 vntol=1e-6"
    lines = bench.lines(model, by_frequency=True, tolerances=loose)
    with without_klu(model).loaded(lines, timeout) as circuit:
        saves = [f"save v{t}_{k}#branch" for t in meters for k in range(len(elements))]
        circuit.run(["save gain", *saves])
        for column in first:
            found |= terminals.admittances(circuit, bench, *column)
        circuit.run([f"save {' '.join(row)}" for row in zip(*probes.values(), strict=True)])
        found |= terminals.admittances(circuit, bench, *last, probes)
    return _from_parts(found, model.polarity, family, formulas, rows)


def _from_parts(
    found: Mapping[str, Array],
    polarity: int,
    family: Family,
    formulas: Mapping[str, _Formula],
    rows: Collection[str],
) -> dict[str, Array]:
    results = dict(found)
    results |= {name: found[own] for name, own in family.outputs.items() if own in found}
    for name, (parts, formula) in formulas.items():
        results[name] = polarity * formula(*(found[part] for part in parts.split()))
    for row in rows:
        others = np.sum([found[f"c{row}{column}"] for column in "gdb" if column != row], axis=0)
        results[f"c{row}s"] = others if row == "s" else found[f"c{row}{row}"] - others
    return results


def nodal_outputs(model: Model) -> Collection[str]:
    """Return what a table holds, if a foreign model has a plugin."""
    return (*saved_outputs(model), *NOISES) if model.library.plugins and not model.card else ()


def nodal(model: Model, points: Points, names: list[str], timeout: float) -> dict[str, Array]:
    """Return outputs at the points. What the plugin alone cannot give is left to ngspice."""
    if _is_few(points, names):
        return terminals.run(model, points, names, timeout)
    try:
        found = _call(model, points, names, timeout)
    except SimulationTimeout:
        raise
    except (LookupError, SimulationError):
        found = {}
    found = _spot_checked(model, points, found, timeout) if found else {}
    for run, offered in (saved, saved_outputs(model)), (terminals.run, TERMINAL_OUTPUTS):
        if rest := [name for name in names if name not in found and name in offered]:
            found |= run(model, points, rest, timeout)
    return found


def _call(model: Model, points: Points, names: list[str], timeout: float) -> dict[str, Array]:
    jobs = []
    for copy in copies_of(points):
        inner = _inner_element(model, copy, timeout)
        if not (inner.whole and inner.name.startswith("n")):
            return {}
        jobs.append((copy, inner, _numbers(inner.card), _numbers(inner.parameters)))
    names = [name for name in names if inner.family or name not in MODEL_OUTPUTS]
    plugins = model.compiled_plugins()

    def work(results: Array) -> None:
        module = Module(plugins, inner.kind, GMIN)
        for copy, element, card, parameters in jobs:
            memory = module.model(card)
            instance = module.instance(memory, parameters, copy.device["temp"])
            results[:, copy.members] = _solve(module, memory, instance, element, copy, names)

    if any(element.kind != inner.kind for _, element, _, _ in jobs):
        return {}
    return dict(zip(names, apart(work, (len(names), points.size), timeout), strict=True))


def _numbers(texts: Mapping[str, str]) -> dict[str, float]:
    with suppress(ValueError):
        return {name: float(text) for name, text in texts.items()}
    try:
        return {name: parse_number(text) for name, text in texts.items()}
    except InputError as error:
        raise LookupError(error) from None


def _solve(
    module: Module, card: Array, instance: Array, inner: Element, copy: Copy, names: list[str]
) -> Array:
    size = copy.members.size
    count = min(size, _COPIES)
    network = _Network(Copies(module, card, instance, count, EVERYTHING))
    own = inner.family.outputs if inner.family else {}
    columns = {name: module.column(instance, card, output) for name, output in own.items()}
    results = np.empty((len(names), size))
    for start in (*range(0, size - count, count), size - count):
        found = network.at(copy.volts[:, start : start + count].T, any(n in names for n in NOISES))
        found |= {name: network.copies.memory[:, column] for name, column in columns.items()}
        results[:, start : start + count] = [found[name] for name in names]
    return results


class _Network:
    """Copies whose currents, matrices and noise are loaded into arrays, a row for each."""

    def __init__(self, copies: Copies) -> None:
        self.copies, self._about = copies, copies.module.about
        about, nodes, (count, width) = self._about, copies.nodes, copies.volts.shape
        self._inner = slice(4, width - 1)
        self._currents = np.zeros((count, width))
        self._matrix = np.zeros((count, width, width), complex)  # G + jwC, as ngspice lays it out
        cells = copies.memory.view(np.uint64)
        starts = self._matrix.ctypes.data + self._matrix.strides[0] * np.arange(count)
        for index, entry in enumerate(about.entries[: about.entry_count]):
            place = starts + 16 * (nodes[entry.nodes.first] * width + nodes[entry.nodes.second])
            cells[:, about.jacobian_offset // 8 + index] = place
            if entry.react_offset != ABSENT:
                cells[:, entry.react_offset // 8] = place + 8
        sources = [about.noises[index].nodes for index in range(about.noise_count)]
        self._ends = np.array([[nodes[s.first], nodes[s.second]] for s in sources], int)
        self._densities = np.zeros((2, count, len(sources) + 1))
        self._to_currents = self._with(ctypes.c_void_p(self._currents.ctypes.data))
        self._to_matrix = self._with(ctypes.c_double(_OMEGA))
        self._to_densities = [
            (*pair, ctypes.c_double(hertz), row)
            for hertz, table in zip((1.0, 10.0), self._densities, strict=True)
            for pair, row in zip(copies.pairs, pointers(table), strict=True)
        ]
        # How the inner nodes follow the terminals at rest makes a close first guess.
        self._load()
        rest = self._matrix[0].real
        self._guess = -np.linalg.solve(rest[self._inner, self._inner], rest[self._inner, :4]).T

    def at(self, terminals: Array, noisy: bool) -> dict[str, Array]:
        """Return outputs at a row of terminal voltages for each copy."""
        inner, volts = self._inner, self.copies.volts
        volts[:, :4], volts[:, inner] = terminals, terminals @ self._guess
        for _ in range(_ITERATIONS):
            self._load()
            slopes = self._matrix.real
            step = -np.linalg.solve(slopes[:, inner, inner], self._currents[:, inner, np.newaxis])
            if np.abs(step).max(initial=0) < _SETTLED:
                break
            volts[:, inner] += step[..., 0]
        else:
            raise SimulationError("the inner nodes do not settle")
        currents = self._currents[:, :4] + (slopes[:, :4, inner] @ step)[..., 0]
        _each(self._about.load_capacitances, self._to_matrix)
        matrix = self._matrix
        # The share of a current into each inner node that leaves by each terminal.
        shares = -matrix[:, :4, inner] @ np.linalg.inv(matrix[:, inner, inner])
        seen = matrix[:, :4, :4] + shares @ matrix[:, inner, :4]
        found = {f"i{terminal}": currents[:, row] for row, terminal in enumerate(_ORDER)}
        found |= {name: seen[:, 0, _ORDER.index(t)].real for name, t in CONDUCTANCES.items()}
        farads = seen.imag * (2 * np.eye(4) - 1) / _OMEGA
        found |= {
            f"c{a}{b}": farads[:, i, j] for i, a in enumerate(_ORDER) for j, b in enumerate(_ORDER)
        }
        return found | self._noise(shares[:, 0]) if noisy else found

    def _load(self) -> None:
        self.copies.evaluate()
        self._currents[:] = self._matrix[:] = 0
        _each(self._about.load_residual, self._to_currents)
        _each(self._about.load_conductances, self.copies.pairs)

    def _noise(self, shares: Array) -> dict[str, Array]:
        to_drain = np.zeros(self._currents.shape, complex)
        to_drain[:, 0], to_drain[:, self._inner] = 1, shares
        first, second = self._ends.reshape(-1, 2).T
        _each(self._about.load_noise, self._to_densities)
        low, high = np.abs(self._densities[..., :-1])
        power = low * np.abs(to_drain[:, first] - to_drain[:, second]) ** 2
        return {
            "sid_white": (power * (low == high)).sum(axis=1),
            "sid_flicker": (power * (low != high)).sum(axis=1),
        }

    def _with(self, last: object) -> list[tuple[object, ...]]:
        return [(*pair, last) for pair in self.copies.pairs]


def _each(function: Any, arguments: Sequence[Sequence[object]]) -> None:
    deque(starmap(function, arguments), maxlen=0)


def _is_few(points: Points, names: Collection[str]) -> bool:
    """Say whether simply measuring is faster."""
    return points.size * len(names) <= _FEW and all(name in TERMINAL_OUTPUTS for name in names)


def _spot_checked(
    model: Model, points: Points, found: dict[str, Array], timeout: float
) -> dict[str, Array]:
    """Return flat outputs in the shape of the points, measuring anew any that fail the check."""
    names = [name for name in found if name in TERMINAL_OUTPUTS]
    spots = _spots(points)
    truth = terminals.run(model, picked(points, spots), names, timeout) if names else {}
    width = points.values["w"].max() * np.max(points.instance.get("m", 1))
    if wrong := [n for n in names if not _agree(n, found[n], spots, truth[n], width)]:
        warn(
            f"the outputs of {model.name} disagree with its terminals for {', '.join(wrong)}, "
            "so those were measured there, which is slower"
        )
        found = found | terminals.run(model, points, wrong, timeout)
    return {name: values.reshape(points.shape) for name, values in found.items()}


def _spots(points: Points) -> NDArray[np.intp]:
    """Return some points of each transistor: the corners of its gate and drain bias, and others."""
    copies, spots = list(copies_of(points)), []
    random = np.random.default_rng(0)
    for copy in copies:
        # BSIM4's capacitances jump at Vds = 0, where round-off picks the side.
        usable = copy.volts[0] != copy.volts[2]
        usable |= not usable.any()
        (drain, gate, _, _), members = copy.volts[:, usable], copy.members[usable]
        corners = [pick(gate + sign * drain) for pick in (np.argmin, np.argmax) for sign in (1, -1)]
        others = random.integers(members.size, size=max(4, _SPOTS // len(copies)))
        spots.append(members[[*corners, *others]])
    return np.unique(np.concatenate(spots))


def _agree(name: str, values: Array, spots: NDArray[np.intp], truth: Array, width: float) -> bool:
    if not np.isfinite(truth).all():
        return False
    floor = _FLOORS[TERMINAL_OUTPUTS[name].unit] * width + _SHARE * np.abs(truth).max()
    tolerance = _NOISE_TOLERANCE if name in NOISES else _TOLERANCE
    return bool(np.isfinite(values).all()) and np.allclose(values[spots], truth, tolerance, floor)
