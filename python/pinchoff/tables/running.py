"""A look-up table: planning its axes, running its pieces, and writing it."""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pinchoff.base.errors import InputError, SimulationError, warn
from pinchoff.base.files import FileName, check_suffix
from pinchoff.batch import Batch, Failure, Task, by_halves, run_batch
from pinchoff.data.writers.results import Gridded, check_csv_size, write_csv
from pinchoff.engines.vetting import check_turns_on, vet
from pinchoff.models.loading import ModelLike
from pinchoff.models.model import Model
from pinchoff.models.points import MAX_VALUES, Array, AxisLike, parse_axis
from pinchoff.models.provenance import describe_format, describe_model
from pinchoff.ngspice.simulator import TIMEOUT
from pinchoff.tables.device import (
    AXIS_UNITS,
    Axes,
    TableDevice,
    check_magnitudes,
    entries,
    lowest_gate,
    title,
)
from pinchoff.tables.mat_file import check_mat, write_mat

MAX_POINTS = 10**9
# A piece takes up to a few seconds, so that little is lost to an interruption, and loading a
# design kit for each piece costs little.
REPORTED_PIECE = 100_000
MEASURED_PIECE = 50_000
_ROUND_LENGTHS = (10, 12, 15, 20, 25, 30, 40, 50, 60, 80)
_LENGTH_SPAN = 25

if TYPE_CHECKING:
    import xarray as xr

_PROBE_TIME = 20.0  # s
_CSV_AXES = ("w", "temp", "l", "vgs", "vds", "vsb")


@dataclass(frozen=True)
class TablePlan:
    """A device, and ascending axes of l, vgs, vds and vsb."""

    device: TableDevice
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
        sections = " ".join(part for _, part in model.sources.files if part)
        facts["corner"] = sections or model.origin.get("corner", "NOM")
        facts["title"] = title(model)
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


def plan_table(device: TableDevice, axes: Mapping[str, AxisLike | None]) -> TablePlan:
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


def _default(device: TableDevice, name: str, earlier: Axes) -> AxisLike:
    if name == "l":
        return _lengths(device.model)
    if name == "vsb":
        return "0,0.2,0.4"
    start, supply = _lowest(device, earlier) if name == "vgs" else 0, device.model.supply
    return f"{start}:{supply}:{0.025 if supply < 3 else 0.05}"


def _lowest(device: TableDevice, axes: Axes) -> float:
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


def simulate_piece(
    model: Model, piece: tuple[dict[str, Any], Axes], timeout: float
) -> dict[str, Array]:
    """Return flat entries for a device's other fields and axes, or name a point that fails."""
    settings, axes = piece
    device = TableDevice(model, **settings, timeout=timeout)
    parts = []
    for part, found in by_halves(lambda some: entries(device, some), axes, _halves):
        if isinstance(found, SimulationError):
            point = ", ".join(f"{name} = {part[name][0]:.6g}" for name in AXIS_UNITS)
            raise SimulationError(f"at w = {device.w:.6g}, {point}: {found}")
        if model.reports:
            del found["vth_model"]  # It is vth again, and need not be stored.
        parts.append({name: values.ravel() for name, values in found.items()})
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _halves(axes: Axes) -> list[Axes]:
    long = [name for name in AXIS_UNITS if axes[name].size > 1]
    return [{**axes, long[0]: half} for half in np.array_split(axes[long[0]], 2)] if long else []


def table(
    model: ModelLike,
    *,
    w: float | str | None = None,
    l: AxisLike | None = None,
    vgs: AxisLike | None = None,
    vds: AxisLike | None = None,
    vsb: AxisLike | None = None,
    temp: float | str | None = None,
    instance: Mapping[str, float] | None = None,
    noise: bool = True,
    terminals: bool = False,
    output: FileName | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
) -> "xr.Dataset":
    """Return a look-up table over ascending l, vgs, vds and vsb, at one width and temperature.

    `model`, `instance` and the axes are as for `sweep`, but voltages and currents are magnitudes.
    Without `noise` it lacks sid_white and sid_flicker. `terminals` forces measurement there.
    `output` also writes a .mat, .nc or .csv file; a .nc file may be larger than memory, and the
    result then reads from it as needed. `jobs` limits the local workers, `cluster` is the address
    of a Dask scheduler, and `timeout` limits one simulation, in seconds.
    """
    device = TableDevice.checked(model, w, temp, instance, noise=noise, terminals=terminals)
    plan = plan_table(device, {"l": l, "vgs": vgs, "vds": vds, "vsb": vsb})
    path = None if output is None else Path(output)
    return as_dataset(run_table(plan, path, jobs=jobs, cluster=cluster, timeout=timeout))


def run_table(
    plan: TablePlan,
    output: Path | None,
    *,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
) -> Gridded | Path:
    """Run a table and write it. Return it, or only the path of a .nc file, which is streamed."""
    _check_output(plan, output)
    vet(plan.device.model, plan.device.grid(plan.axes), timeout or TIMEOUT)
    if plan.device.model.sources.files and cluster is None:
        _warn_if_off(plan)
    device, (starts, parts) = plan.device, zip(*plan.pieces(), strict=True)
    settings = {k: v for k, v in vars(device).items() if k not in ("model", "timeout")}
    tasks = [Task(device.model, (settings, axes)) for axes in parts]
    options: dict[str, Any] = {"jobs": jobs, "cluster": cluster, "timeout": timeout}
    coordinates, variables, attributes = plan.coordinates(), plan.variables(), plan.attributes()
    # The file is finished inside the batch, so that a failure to write it keeps the pieces.
    with run_batch(simulate_piece, tasks, label="table", **options) as batch:
        blocks = _blocks(batch, starts)
        if output and output.suffix.lower() == ".nc":
            from pinchoff.data.writers.streamed_netcdf import stream_netcdf

            with stream_netcdf(output, coordinates, variables, attributes) as write:
                for block in blocks:
                    write(*block)
            return output
        empty = {name: (np.empty(plan.shape), labels) for name, labels in variables.items()}
        result = Gridded(coordinates, empty, attributes)
        for name, start, values in blocks:
            result[name].reshape(-1)[start : start + values.size] = values
        if output and output.suffix.lower() == ".mat":
            write_mat(result, output)
        elif output:
            write_csv(result, output, _CSV_AXES)
        return result


def as_dataset(result: Gridded | Path) -> "xr.Dataset":
    """Return a table as a dataset. One that was streamed to a file is opened, and not read."""
    import xarray as xr

    if isinstance(result, Path):
        return xr.open_dataset(result, engine="h5netcdf")
    return result.dataset()


def _warn_if_off(plan: TablePlan) -> None:
    """A forgotten polarity or unit would otherwise give a table of leakage, and no message."""
    try:
        check_turns_on(plan.device.model, plan.device.w, plan.axes["l"][-1], timeout=_PROBE_TIME)
    except SimulationError:
        pass  # This is left to the batch, which names its coordinates.
    except InputError as error:
        warn(str(error))


def _check_output(plan: TablePlan, output: Path | None) -> None:
    suffix = None if output is None else output.suffix.lower()
    quantities = len(plan.device.quantities)
    check_suffix(output, (".mat", ".nc", ".csv"))
    if suffix == ".mat":
        check_mat(plan.axes, plan.points * (quantities + 1))
    elif suffix == ".csv":
        check_csv_size(plan.points, len(_CSV_AXES) + quantities)
    elif suffix is None and plan.points * quantities > MAX_VALUES:
        raise InputError(f"{plan.points:,} points are too many to hold in memory; write a .nc file")


def _blocks(batch: Batch, starts: tuple[int, ...]) -> Iterator[tuple[str, int, Array]]:
    """Yield each quantity of each piece, with where it starts."""
    no_threshold = 0
    for start, outcome in zip(starts, batch, strict=True):
        if isinstance(outcome, Failure):
            raise SimulationError(outcome.message)
        no_threshold += int(np.isnan(outcome["vth"]).sum())
        for name, values in ({"vth_model": outcome["vth"]} | outcome).items():
            yield name, start, values
    if no_threshold:
        message = f"vth is NaN at {no_threshold:,} points, where Id never crosses 100 nA x W/L"
        warn(f"{message}; check the polarity")
