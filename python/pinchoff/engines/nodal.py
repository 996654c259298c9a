"""A foreign model that is one instance of a plugin, called without ngspice.

ngspice only works out its parameters. Newton's method finds the inner nodes, which are then
eliminated from the matrix G + jwC. Any other model, and any failure, is left to ngspice.
"""

import ctypes
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import starmap
from typing import Any

import numpy as np

from pinchoff.base.errors import InputError, SimulationError, SimulationTimeout
from pinchoff.base.numbers import parse_number
from pinchoff.engines import saved, spot_checks, terminals
from pinchoff.engines.bench import GMIN
from pinchoff.engines.grouping import Copy, copies_of
from pinchoff.engines.inside import Transistor, transistor
from pinchoff.engines.outputs import CONDUCTANCES, MODEL_OUTPUTS, NOISES, TERMINALS
from pinchoff.engines.plugin_calls import ABSENT, EVERYTHING, Copies, Module, apart, pointers
from pinchoff.models.model import Model
from pinchoff.models.points import Array, Points

_COPIES = 250
_SETTLED = 1e-11  # V
_ITERATIONS = 30
_OMEGA = 2 * np.pi  # as in measurement at the terminals
_ORDER = list(TERMINALS)


def offers(model: Model) -> Collection[str]:
    """Return what a table holds, if a foreign model has a plugin."""
    return (*saved.offers(model), *NOISES) if model.library.plugins and not model.card else ()


def run(model: Model, points: Points, names: list[str], timeout: float) -> dict[str, Array]:
    """Return outputs at the points."""
    if spot_checks.is_few(points, names):
        return terminals.run(model, points, names, timeout)
    try:
        found = _call(model, points, names, timeout)
    except SimulationTimeout:
        raise
    except (LookupError, SimulationError):
        found = {}
    found = spot_checks.checked(model, points, found, timeout) if found else {}
    for engine in (saved, terminals):
        if rest := [name for name in names if name not in found and name in engine.offers(model)]:
            found |= engine.run(model, points, rest, timeout)
    return found


def _call(model: Model, points: Points, names: list[str], timeout: float) -> dict[str, Array]:
    jobs = []
    for copy in copies_of(points):
        inner = transistor(model, copy, timeout)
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
    module: Module, card: Array, instance: Array, inner: Transistor, copy: Copy, names: list[str]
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
