"""Decks in which copies of a transistor step through any biases within one analysis.

Starting an analysis costs ngspice far more than solving a point. So each voltage is a table of a
step number, which a `.dc` sweep counts. In `.ac` and `.noise` the frequency counts it, by creeping
up in parts per million: ngspice finds a new operating point wherever a source depends on it.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import SimulationError
from pinchoff.engines.outputs import TERMINALS
from pinchoff.models.model import Model
from pinchoff.models.points import AXES, Array, Points
from pinchoff.models.spice_text import spice_number

# Tighter tolerances stall on models with internal resistors. Some models divide by gmin.
OPTIONS = ".options reltol=1e-6 vntol=1e-9 abstol=1e-11 gmin=1e-30"
CREEP = 1e-6  # of the frequency, for each step
DECADES = (1.0, 10.0, 100.0)  # Hz; the frequencies from which steps can be counted
_FROM_FREQUENCY = f"pwl(hertz,0,0,{','.join(f'{f},0,{2 * f},{1 / CREEP}' for f in DECADES)})"
_MAX_COPIES = 12
_MAX_STEPS = 20_000
_MAX_TABLE = 400  # ngspice's time to read a line grows with the square of its length
_FEW_STEPS = 8


class NotStepped(SimulationError):
    """An analysis missed some steps."""


@dataclass(frozen=True)
class Copy:
    """One transistor: its size, temperature and parameters, its points' indices and their biases.

    `volts` has a row for each of the drain, gate, source and bulk.
    """

    device: Mapping[str, float]
    members: NDArray[np.intp]
    volts: Array


@dataclass(frozen=True)
class Bench:
    """Copies at one temperature, the one with most points first.

    The source v{terminal}_{copy} measures a current, and vall_{terminal} lies under all copies.
    """

    copies: Sequence[Copy]

    @property
    def steps(self) -> int:
        """The number of steps. A copy with fewer points starts again."""
        return self.copies[0].members.size

    def lines(self, model: Model, *, by_frequency: bool) -> list[str]:
        """Return the circuit. Its copies are named dut0x, dut1x and so on."""
        step = f"floor(v(count)+{_FROM_FREQUENCY}+0.5)" if by_frequency else "floor(v(count)+0.5)"
        lines = [OPTIONS, f".temp {spice_number(self.copies[0].device['temp'])}"]
        lines += ["vcount count 0 dc 0", f"bstep step 0 v=pwl({step},0,0,1,1)"]
        lines += [f"vall_{t} all_{t} 0 dc 0 ac 0" for t in TERMINALS]
        drives: dict[tuple[str, bytes], str] = {}
        for index, copy in enumerate(self.copies):
            nodes = [f"{terminal}_{index}" for terminal in TERMINALS]
            for terminal, node, volts in zip(TERMINALS, nodes, copy.volts, strict=True):
                if volts.min() == volts.max():
                    lines.append(f"v{node} {node} all_{terminal} dc {spice_number(volts[0])}")
                    continue
                if (key := (terminal, volts.tobytes())) not in drives:
                    drives[key] = f"drive{len(drives)}"
                    table = _table(volts, step)
                    lines.append(f"b{drives[key]} {drives[key]} all_{terminal} v={table}")
                lines.append(f"v{node} {node} {drives[key]} dc 0")
            instance = {name: value for name, value in copy.device.items() if name not in AXES}
            w, l = copy.device["w"], copy.device["l"]
            lines.append(model.placement.line(f"dut{index}x", nodes, w, l, instance))
        return lines

    def dc_sweep(self, repeats: int) -> str:
        """Return the command that solves each step so many times in a row."""
        first = (1 / repeats - 1) / 2
        return f"dc vcount {first!r} {self.steps - 0.5} {1 / repeats!r}"

    def frequencies(self, start: float) -> str:
        """Return the words of a sweep that passes every step, and a few to spare."""
        count = self.steps + 3
        return f"lin {count} {start!r} {start * (1 + (count - 1) * CREEP)!r}"

    def rows(self, reached: Array) -> NDArray[np.intp]:
        """Return where each step last stands among the step numbers that an analysis reached."""
        rows = np.full(self.steps + 4, -1)
        rows[np.rint(reached).astype(int).clip(-1, self.steps)] = np.arange(reached.size)
        if rows[: self.steps].min() < 0:
            raise NotStepped("ngspice did not step through the biases")
        return rows[: self.steps]

    def store(self, found: Mapping[str, Array], results: Mapping[str, Array]) -> None:
        """Put values by copy and step into flat results."""
        for name, flat in results.items():
            for copy, values in zip(self.copies, found[name], strict=True):
                flat[copy.members] = values[: copy.members.size]


def benches(points: Points) -> Iterator[Bench]:
    """Share the points among few decks, each of copies with about as many points."""
    flat = points.flat()
    volts = np.array([flat[f"v{terminal}"] for terminal in TERMINALS])
    copies = [
        Copy(device, part, volts[:, part])
        for device, members in points.devices()
        for part in _parts(members, volts)
    ]
    copies.sort(key=lambda copy: (copy.device["temp"], -copy.members.size))
    group: list[Copy] = []
    for copy in copies:
        if group and (
            len(group) == _MAX_COPIES
            or copy.device["temp"] != group[0].device["temp"]
            or 2 * copy.members.size + _FEW_STEPS < group[0].members.size
        ):
            yield Bench(group)
            group = []
        group.append(copy)
    if group:
        yield Bench(group)


def _parts(members: NDArray[np.intp], volts: Array) -> list[NDArray[np.intp]]:
    """Cut a device's points so that no table is long: where a voltage first stays, if it does."""
    patterns = [_pattern(row) for row in volts[:, members]]
    longest = max(values.size for _, values in patterns)
    if longest <= _MAX_TABLE and members.size <= _MAX_STEPS:
        return [members]
    hold = max((hold for hold, values in patterns if values.size > 1), default=1)
    if hold == 1 or members.size % hold:
        return np.array_split(members, math.ceil(members.size / _MAX_TABLE))
    halves = np.split(members, [members.size // hold // 2 * hold])
    return [part for half in halves for part in _parts(half, volts)]


def _pattern(volts: Array) -> tuple[int, Array]:
    """Return for how many steps each value is held, and the values that then come round again."""
    changes = np.flatnonzero(np.diff(volts)) + 1
    if not changes.size:
        return volts.size, volts[:1]
    hold = int(np.gcd.reduce(changes))
    values = volts[::hold]
    for period in np.flatnonzero(values[: _MAX_TABLE + 1] == values[0])[1:]:
        if np.array_equal(values[period:], values[:-period]):
            return hold, values[:period]
    return hold, values


def _table(volts: Array, step: str) -> str:
    """Return a source's expression. Only in a line with pwl does ngspice keep every digit."""
    hold, values = _pattern(volts)
    place = step if hold == 1 else f"floor(({step}+0.5)*{1 / hold!r})"
    index = f"{place}-{values.size}*floor(({place}+0.5)*{1 / values.size!r})"
    pairs = (f"{k},{spice_number(value)}" for k, value in enumerate([*values.tolist(), 0.0]))
    return f"pwl({index},{','.join(pairs)})"
