"""A table that has been checked and not yet run: its axes, its labels and its pieces."""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pinchoff.base.errors import InputError, SimulationError
from pinchoff.models.model import Model
from pinchoff.models.points import Array, AxisLike, parse_axis
from pinchoff.models.provenance import describe_format, describe_model
from pinchoff.tables.device import AXIS_UNITS, Axes, Device, check_magnitudes
from pinchoff.tables.landmarks import lowest_gate

MAX_POINTS = 10**9
# A piece takes up to a few seconds, so that little is lost to an interruption, and loading a
# design kit for each piece costs little.
REPORTED_PIECE = 100_000
MEASURED_PIECE = 50_000
_ROUND_LENGTHS = (10, 12, 15, 20, 25, 30, 40, 50, 60, 80)
_LENGTH_SPAN = 25


@dataclass(frozen=True)
class TablePlan:
    """A device, and ascending axes of l, vgs, vds and vsb."""

    device: Device
    axes: Axes

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(axis.size for axis in self.axes.values())

    @property
    def points(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    def coordinates(self) -> dict[str, tuple[Array, dict[str, str]]]:
        """Return the axes, then the width and temperature, each with its attributes."""
        values = {**self.axes, "w": np.array(self.device.w), "temp": np.array(self.device.temp)}
        units = AXIS_UNITS | {"w": "m", "temp": "degC"}
        return {name: (values[name], {"units": units[name]}) for name in values}

    def variables(self) -> dict[str, dict[str, str]]:
        """Return each quantity's attributes."""
        outputs = self.device.quantities.values()
        return {one.name: {"units": one.unit, "long_name": one.description} for one in outputs}

    def attributes(self) -> dict[str, str | float]:
        """Return what the table came from."""
        model = self.device.model
        facts = describe_format("table")
        facts |= describe_model(model) | {"supply": model.supply}
        facts["corner"] = " ".join(part for _, part in model.sources.files if part) or "NOM"
        facts["method"] = "terminals" if self.device.terminals else "fastest"
        facts["fingers"] = model.fingers(self.device.instance)
        facts |= {f"instance_{name}": value for name, value in self.device.instance.items()}
        return facts

    def pieces(self) -> Iterator[tuple[int, Axes]]:
        """Cut the table into runs of points in C order; yield each one's start and its axes."""
        most = REPORTED_PIECE if self.device.model.reports else MEASURED_PIECE
        cuts = []
        for index, axis in enumerate(self.axes.values()):
            each = max(1, most // math.prod(self.shape[index + 1 :]))
            count = math.ceil(axis.size / each)
            if index == 0 and 1 < count < axis.size:
                count += count % 2  # Or one of two cores would idle through the last.
            cuts.append(np.array_split(axis, count))
        start = 0
        for parts in itertools.product(*cuts):
            yield start, dict(zip(self.axes, parts, strict=True))
            start += math.prod(part.size for part in parts)


def plan_table(device: Device, axes: Mapping[str, AxisLike | None]) -> TablePlan:
    """Check the axes, fill in their defaults, and warn if they leave the card's valid range."""
    checked: dict[str, Array] = {}
    for name in AXIS_UNITS:
        given = axes.get(name)
        values = parse_axis(_default(device, name, checked) if given is None else given, name)
        if not np.isfinite(values).all():
            raise InputError(f"{name} holds a value that is not a finite number")
        if name != "l" and (name != "vgs" or values.max() > 0 or not _lowest(device, checked)):
            check_magnitudes(name, values)
        checked[name] = np.unique(values) + 0.0
    points = device.grid(checked).size
    if points > MAX_POINTS:
        raise InputError(f"{points:,} points are past a table's limit of {MAX_POINTS:,}")
    device.warn_if_extrapolated(checked)
    return TablePlan(device, checked)


def _default(device: Device, name: str, earlier: Axes) -> AxisLike:
    if name == "l":
        return _lengths(device.model)
    if name == "vsb":
        return "0,0.2,0.4"
    start, supply = _lowest(device, earlier) if name == "vgs" else 0, device.model.supply
    return f"{start}:{supply}:{0.025 if supply < 3 else 0.05}"


def _lowest(device: Device, axes: Axes) -> float:
    # A failed simulation is left to the batch, which names its coordinates.
    with suppress(SimulationError):
        return lowest_gate(device, axes["l"])
    return 0.0


def _lengths(model: Model) -> list[float]:
    """Return the shortest length, then round ones, ten a decade: look-ups interpolate linearly."""
    if not (low := model.smallest("l")):
        raise InputError("a foreign model does not say which lengths it allows: give --l")
    high = model.nearest_valid("l", _LENGTH_SPAN * low) * (1 + 1e-9)
    rounds = [float(f"{digits}e{power}") for power in range(-9, -3) for digits in _ROUND_LENGTHS]
    return [low, *(length for length in rounds if 1.02 * low < length <= high)]
