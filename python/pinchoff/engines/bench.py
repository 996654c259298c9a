"""Decks in which copies of a transistor step through any biases within one analysis.

Starting an analysis costs ngspice far more than solving a point. So each voltage is a table of a
step number, which a `.dc` sweep counts. In `.ac` and `.noise` the frequency counts it, by creeping
up in parts per million: ngspice finds a new operating point wherever a source depends on it.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import SimulationError
from pinchoff.engines.outputs import TERMINALS
from pinchoff.models.model import Model
from pinchoff.models.points import AXES, VOLTAGES, Array, Points
from pinchoff.models.spice_text import spice_number
from pinchoff.ngspice.simulator import Circuit

GMIN = 1e-30  # Some models divide by it.
# Tighter ones stall on models with internal resistors.
_TOLERANCES = "abstol=1e-11 reltol=1e-6 vntol=1e-9"
_OPTIONS = f".options gmin={GMIN} maxord=1 sparse"
CREEP = 1e-6  # of the frequency, for each step
DECADES = (1.0, 10.0, 100.0)  # Hz; the frequencies from which steps can be counted
_FROM_FREQUENCY = f"pwl(hertz,0,0,{','.join(f'{f},0,{2 * f},{1 / CREEP}' for f in DECADES)})"
_MAX_COPIES = 12
_MAX_STEPS = 20_000
_MAX_TABLE = 400  # ngspice's time to read a line grows with the square of its length
_FEW_STEPS = 8


@dataclass(frozen=True)
class Copy:
    """One transistor: its size, temperature and parameters, its points' indices and their biases.

    `volts` has a row for each of the drain, gate, source and bulk.
    """

    device: Mapping[str, float]
    members: NDArray[np.intp]
    volts: Array

    @property
    def instance(self) -> dict[str, float]:
        """The parameters other than size and temperature."""
        return {name: value for name, value in self.device.items() if name not in AXES}

    def part(self, start: int, stop: int) -> "Copy":
        """Return the transistor with a run of its points."""
        return Copy(self.device, self.members[start:stop], self.volts[:, start:stop])


def copies_of(points: Points) -> Iterator[Copy]:
    """Yield each transistor once."""
    if not points.axes:
        flat = points.flat()
        volts = np.array([flat[f"v{terminal}"] for terminal in TERMINALS])
        yield from (Copy(device, at, volts[:, at]) for device, at in points.devices())
        return
    # A grid needs no sorting: its transistors follow each other, each with the same biases.
    shape = points.shape[-len(VOLTAGES) :]
    size = math.prod(shape)
    volts = np.array([np.broadcast_to(points.values[f"v{t}"][0, 0, 0], shape) for t in TERMINALS])
    fixed = {name: float(value) for name, value in points.instance.items()}
    names = AXES[: -len(VOLTAGES)]
    for index, values in enumerate(itertools.product(*(points.axes[n].tolist() for n in names))):
        device = fixed | dict(zip(names, values, strict=True))
        yield Copy(device, np.arange(index * size, (index + 1) * size), volts.reshape(4, size))


def picked(points: Points, indices: NDArray[np.intp]) -> Points:
    """Return some of the points, by their places in C order."""
    flat = {k: np.broadcast_to(v, points.shape).flat[indices] for k, v in points.values.items()}
    return Points({name: flat.pop(name) for name in points.instance}, **flat)


class NotStepped(SimulationError):
    """An analysis missed some steps."""


@dataclass(frozen=True)
class Bench:
    """Copies in one deck, which has the temperature of the first: that with most points.

    The source v{terminal}_{copy} measures a current, and vall_{terminal} lies under all copies.
    """

    copies: Sequence[Copy]

    @property
    def steps(self) -> int:
        """The number of steps. A copy with fewer points idles through the rest."""
        return self.copies[0].members.size

    def lines(
        self,
        model: Model,
        *,
        by_frequency: bool,
        tolerances: str = _TOLERANCES,
        meters: bool = True,
    ) -> list[str]:
        """Return the circuit. Its copies are named dut0x, dut1x and so on.

        Without `meters`, terminals with the same voltages share a source, which is faster.
        """
        step = f"floor(v(count)+{_FROM_FREQUENCY}+0.5)" if by_frequency else "floor(v(count)+0.5)"
        celsius = self.copies[0].device["temp"]
        lines = [f"{_OPTIONS} {tolerances}", f".temp {spice_number(celsius)}"]
        lines += ["vcount count 0 dc 0", f"bstep step 0 v=pwl({step},0,0,1,1)"]
        # Only a DC sweep gives voltages. In an AC sweep this gain tells the step number.
        lines += ["vinput input 0 dc 0 ac 1", "bgain gain 0 v=v(input)*(v(step)+1)"]
        lines += [f"vall_{t} all_{t} 0 dc 0 ac 0" for t in TERMINALS]
        drives: dict[str, Array] = {}
        driven: dict[tuple[str, float], str] = {}
        for index, copy in enumerate(self.copies):
            nodes = []
            for terminal, volts in zip(TERMINALS, copy.volts, strict=True):
                node, drive, offset = f"{terminal}_{index}", f"all_{terminal}", volts[0]
                if volts.min() < volts.max():
                    own = (name for name in drives if name[0] == terminal)
                    shared = (name for name in own if _follows(volts, drives[name]))
                    if (drive := next(shared, f"{node}_drive")) not in drives:
                        drives[drive] = volts
                        lines.append(f"b{drive} {drive} all_{terminal} v={_table(volts, step)}")
                    offset -= drives[drive][0]
                if meters or (drive, offset) not in driven:
                    driven[drive, offset] = node
                    lines.append(f"v{node} {node} {drive} dc {spice_number(offset)}")
                nodes.append(driven[drive, offset])
            w, l, temp = (copy.device[name] for name in ("w", "l", "temp"))
            instance = copy.instance if temp == celsius else copy.instance | {"temp": temp}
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

    def currents(
        self,
        circuit: Circuit,
        commands: Sequence[str],
        terminals: Iterable[str],
        extra: Sequence[str] = (),
    ) -> dict[str, Array]:
        """Run an analysis; return the current into each terminal by copy, and the extra vectors."""
        meters = {t: [f"v{t}_{k}#branch" for k in range(len(self.copies))] for t in terminals}
        found = circuit.run(commands, [*extra, *itertools.chain(*meters.values())]).vectors
        return found | {t: 0.0 - np.array([found[m] for m in row]) for t, row in meters.items()}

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


def without_klu(model: Model) -> Model:
    """Return the model without an option that would override `sparse`: KLU crashes on a bench."""
    kept = tuple(option for option in model.sources.options if option.lower() != "klu")
    return model if kept == model.sources.options else model.with_sources(options=kept)


def benches(points: Points, most: int = _MAX_COPIES, *, ours: bool = False) -> Iterator[Bench]:
    """Share the points among few decks, of at `most` so many copies with about as many points.

    For a model of `ours`, which takes `temp` on its line, a deck mixes temperatures. It limits
    large steps of voltage, so its points are put in an order that has few.
    """
    whole = [_in_small_steps(copy) if ours else copy for copy in copies_of(points)]
    # A deck of only a few copies is slow for each point, and a copy takes time to load.
    shares = max(most // max(len(whole), 1), 1)
    copies = [
        part
        for copy in whole
        for part in _parts(copy, min(max(copy.members.size / shares, _MAX_TABLE), _MAX_STEPS))
    ]

    def deck_temp(copy: Copy) -> float:
        return 0 if ours else copy.device["temp"]

    copies.sort(key=lambda copy: (deck_temp(copy), -copy.members.size))
    group: list[Copy] = []
    for copy in copies:
        if group and (
            len(group) == most
            or deck_temp(copy) != deck_temp(group[0])
            or 2 * copy.members.size + _FEW_STEPS < group[0].members.size
        ):
            yield Bench(group)
            group = []
        group.append(copy)
    if group:
        yield Bench(group)


def _in_small_steps(copy: Copy) -> Copy:
    """Let the voltage that has the most values run fastest."""
    order = np.lexsort(sorted(copy.volts, key=lambda row: -len(set(row.tolist()))))
    return Copy(copy.device, copy.members[order], copy.volts[:, order])


def _parts(copy: Copy, most: float) -> list[Copy]:
    """Cut a transistor's points into runs of about `most` that need only short tables."""
    if (size := copy.members.size) <= _MAX_TABLE:
        return [copy]
    patterns = [_pattern(row) for row in copy.volts]
    # A cut is best made where the faster voltages all come round, so that copies share tables.
    holds = [hold for hold, values in patterns if values.size > 1 and hold <= most]
    unit = max((hold for hold in holds if size % hold == 0), default=1)
    longest = min([most, *(hold * _MAX_TABLE for hold, values in patterns if _is_long(values))])
    length = unit * math.ceil(longest / unit)
    parts = [copy.part(start, start + length) for start in range(0, size, length)]
    if any(_is_long(_pattern(row)[1]) for part in parts for row in part.volts):
        return [copy.part(start, start + _MAX_TABLE) for start in range(0, size, _MAX_TABLE)]
    return parts


def _is_long(values: Array) -> bool:
    return values.size > _MAX_TABLE


def _follows(volts: Array, drive: Array) -> bool:
    """Say whether a constant added to a drive gives the voltages: to round-off, and 0 exactly."""
    if drive.size < volts.size:
        return False
    shifted = drive[: volts.size] + (volts[0] - drive[0])
    return bool((np.abs(shifted - volts) <= 1e-14 * np.abs(volts)).all())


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
    if hold * values.size < volts.size:
        place = f"{place}-{values.size}*floor(({place}+0.5)*{1 / values.size!r})"
    pairs = (f"{k},{spice_number(value)}" for k, value in enumerate([*values, values[-1]]))
    return f"pwl({place},{','.join(pairs)})"
