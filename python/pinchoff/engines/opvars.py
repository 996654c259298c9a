"""Our model's operating-point variables, on a grid or at scattered points.

A `.dc` sweep accumulates its step, so it loses end points and misses zero. Here it only counts
whole numbers, and controlled sources turn the count into voltages, which are read back.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import SimulationError
from pinchoff.models.model import Model
from pinchoff.models.points import AXES, VOLTAGES, Array, Points, even_step
from pinchoff.models.spice_text import spice_number

_TERMINALS = ("vd", "vg", "vs", "vb")
# ngspice's time to set up a run grows with the square of the number of saved vectors.
_MAX_VECTORS = 400
_MAX_COPIES = 40
_MAX_VALUES = 4_000_000
_MAX_TABLE = 200
_MAX_RAMP = 20_000
# With every terminal driven, op vars are exact once the voltages are: currents need not settle.
_OPTIONS = ".options abstol=1e30 reltol=1e-6 gmin=0"


@dataclass(frozen=True)
class _Drive:
    """The voltages of one node: a constant, or one for each step of counter 0 or 1."""

    values: tuple[float, ...]
    counter: int = 0


@dataclass(frozen=True)
class _Copy:
    """One transistor in a deck, with the drives of its drain, gate, source and bulk."""

    w: float
    l: float
    instance: Mapping[str, float]
    drives: Sequence[_Drive]


def offers(model: Model) -> Collection[str]:
    """Return what the model reports."""
    return model.reports


def run(model: Model, points: Points, names: list[str], timeout: float) -> dict[str, Array]:
    """Return op vars at the points."""
    return (_on_grid if points.axes else _scattered)(_Runner(model, names, timeout), points)


def _on_grid(run: "_Runner", grid: Points) -> dict[str, Array]:
    names, instance = run.outputs, {name: float(value) for name, value in grid.instance.items()}
    inner, outer, *held = sorted(VOLTAGES, key=lambda name: -grid.axes[name].size)
    order = ["temp", "w", "l", *held, outer, inner]
    results = {name: np.empty(grid.shape) for name in names}
    views = [results[name].transpose([AXES.index(axis) for axis in order]) for name in names]
    for t, temp in enumerate(grid.axes["temp"]):
        for rows, columns in _tiles(grid.axes[outer], grid.axes[inner], len(names)):
            swept = {
                inner: _Drive(tuple(grid.axes[inner][columns].tolist()), 0),
                outer: _Drive(tuple(grid.axes[outer][rows].tolist()), 1),
            }
            steps = (len(swept[inner].values), len(swept[outer].values))
            places = list(np.ndindex(*(grid.axes[axis].size for axis in order[1:5])))
            # Equal shares, because a deck of only a few copies is slow per point.
            decks = math.ceil(len(places) / run.copies_per_deck(math.prod(steps)))
            for batch in (places[deck::decks] for deck in range(decks)):
                copies = [_grid_copy(grid, held, place, swept, instance) for place in batch]
                for place, vectors in zip(batch, run(copies, steps, temp), strict=True):
                    for view, vector in zip(views, vectors, strict=True):
                        view[(t, *place, rows, columns)] = vector.reshape(steps[::-1])
    return results


def _scattered(run: "_Runner", points: Points) -> dict[str, Array]:
    names, flat = run.outputs, points.flat()
    results = {name: np.empty(points.size) for name in names}
    pieces = [
        (device, members[start : start + _MAX_TABLE])
        for device, members in points.devices()
        for start in range(0, members.size, _MAX_TABLE)
    ]
    pieces.sort(key=lambda piece: -piece[1].size)
    size = run.copies_per_deck(_MAX_TABLE)
    for batch in (pieces[start : start + size] for start in range(0, len(pieces), size)):
        steps = batch[0][1].size
        copies = [_point_copy(flat, device, np.resize(members, steps)) for device, members in batch]
        for (_, members), vectors in zip(batch, run(copies, (steps, 1), None), strict=True):
            for name, vector in zip(names, vectors, strict=True):
                results[name][members] = vector[: members.size]
    return {name: values.reshape(points.shape) for name, values in results.items()}


def _tiles(outer: Array, inner: Array, outputs: int) -> Iterator[tuple[slice, slice]]:
    """Cut the plane of the two swept axes into pieces that one run can hold."""
    width = min(inner.size, _MAX_RAMP if even_step(inner) else _MAX_TABLE)
    height = min(_MAX_RAMP if even_step(outer) else _MAX_TABLE, _MAX_VALUES // (width * outputs))
    for row, column in itertools.product(range(0, outer.size, height), range(0, inner.size, width)):
        yield slice(row, row + height), slice(column, column + width)


def _grid_copy(
    grid: Points,
    held: Sequence[str],
    place: Sequence[int],
    swept: Mapping[str, _Drive],
    instance: Mapping[str, float],
) -> _Copy:
    at = {axis: float(grid.axes[axis][i]) for axis, i in zip(["w", "l", *held], place, strict=True)}
    drives = [swept.get(axis) or _Drive((at[axis],)) for axis in _TERMINALS]
    return _Copy(at["w"], at["l"], instance, drives)


def _point_copy(
    flat: Mapping[str, Array], device: Mapping[str, float], members: NDArray[np.intp]
) -> _Copy:
    instance = {name: value for name, value in device.items() if name not in ("w", "l")}
    drives = [_Drive(tuple(flat[axis][members].tolist())) for axis in _TERMINALS]
    return _Copy(device["w"], device["l"], instance, drives)


@dataclass(frozen=True)
class _Runner:
    """Simulates batches of copies of one model."""

    model: Model
    outputs: Sequence[str]
    timeout: float

    def copies_per_deck(self, points: int) -> int:
        vectors = min(_MAX_VECTORS, _MAX_VALUES // points)
        return max(1, min(_MAX_COPIES, vectors // len(self.outputs)))

    def __call__(
        self, copies: Sequence[_Copy], steps: tuple[int, int], temp: float | None
    ) -> list[list[Array]]:
        """Return each output of each copy, with counter 0 running fastest."""
        drives = dict.fromkeys(drive for copy in copies for drive in copy.drives)
        nodes = {drive: f"node{index}" for index, drive in enumerate(drives)}
        probes = [[f"@n{index}[{name}]" for name in self.outputs] for index in range(len(copies))]
        saved = [*nodes.values(), *itertools.chain(*probes)]
        deck = [_OPTIONS] if temp is None else [_OPTIONS, f".temp {spice_number(temp)}"]
        deck += [f"vcount{counter} count{counter} 0 0" for counter in (0, 1)]
        deck += [line for drive, node in nodes.items() for line in _source(node, drive)]
        place = self.model.placement.line
        for index, copy in enumerate(copies):
            terminals = [nodes[drive] for drive in copy.drives]
            deck += [place(str(index), terminals, copy.w, copy.l, copy.instance)]
        deck += [".save " + " ".join(saved)]
        sweep = f"dc vcount0 0 {steps[0] - 0.5} 1 vcount1 0 {steps[1] - 0.5} 1"
        with self.model.loaded(deck, self.timeout) as circuit:
            vectors = circuit.run([sweep], saved, length=math.prod(steps)).vectors
        for drive, node in nodes.items():
            _check_arrival(drive, vectors[node].reshape(steps[::-1]))
        return [[vectors[probe] for probe in row] for row in probes]


def _source(node: str, drive: _Drive) -> list[str]:
    """Return the lines that hold a node at the drive's voltage for each count."""
    values, count = drive.values, f"count{drive.counter}"
    if min(values) == max(values):
        return [f"v{node} {node} 0 {spice_number(values[0])}"]
    if step := even_step(np.array(values)):
        # Count from the value nearest zero, which then arrives exactly.
        origin = int(np.abs(values).argmin())
        return [
            f"v{node}_origin {node}_origin 0 {origin}",
            f"v{node}_base {node}_base 0 {spice_number(values[origin])}",
            f"e{node} {node} {node}_base {count} {node}_origin {spice_number(step)}",
        ]
    stairs = (
        f"{index + side},{spice_number(value)}"
        for index, value in enumerate(values)
        for side in (-0.25, 0.25)
    )
    # A table answers one iteration late. So does the second source, by a whole volt, which
    # keeps ngspice from accepting that iteration when two of the values are close.
    return [
        f"b{node} {node} 0 v=pwl(v({count}),{','.join(stairs)})",
        f"b{node}_late {node}_late 0 v=floor(v({count})+0.5)",
    ]


def _check_arrival(drive: _Drive, arrived: Array) -> None:
    asked = np.array(drive.values)[:, np.newaxis] if drive.counter else np.array(drive.values)
    error = np.abs(arrived - asked).max()
    if error > 1e-13 * max(1.0, np.abs(asked).max()):
        raise SimulationError(f"ngspice applied a voltage {error:.3g} V from the one asked for")
