"""Running a table's pieces, and putting them together in memory or in a file."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pinchoff.base.errors import InputError, SimulationError, warn
from pinchoff.base.files import FileName, check_suffix
from pinchoff.batch import Batch, Failure, Task, run_batch
from pinchoff.engines.vetting import check_turns_on, vet
from pinchoff.models.loading import ModelLike
from pinchoff.models.points import MAX_VALUES, Array, AxisLike
from pinchoff.ngspice.simulator import TIMEOUT
from pinchoff.tables.device import Device, simulate_piece
from pinchoff.tables.plan import TablePlan, plan_table

if TYPE_CHECKING:
    import xarray as xr

    from pinchoff.data.writers.streamed_netcdf import BlockWriter

_PROBE_TIME = 20.0  # s
_CSV_AXES = ("w", "temp", "l", "vgs", "vds", "vsb")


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
    output: FileName | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
) -> "xr.Dataset":
    """Return a look-up table over ascending l, vgs, vds and vsb, at one width and temperature.

    `model`, `instance` and the axes are as for `sweep`, but voltages and currents are magnitudes.
    `output` also writes a .mat, .nc or .csv file; a .nc file may be larger than memory, and the
    result then reads from it as needed. `jobs` limits the local workers, `cluster` is the address
    of a Dask scheduler, and `timeout` limits one simulation, in seconds.
    """
    device = Device.checked(model, w, temp, instance)
    plan = plan_table(device, {"l": l, "vgs": vgs, "vds": vds, "vsb": vsb})
    path = None if output is None else Path(output)
    result = run_table(plan, path, jobs=jobs, cluster=cluster, timeout=timeout)
    return open_table(result) if isinstance(result, Path) else result


def run_table(
    plan: TablePlan,
    output: Path | None,
    *,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
) -> "xr.Dataset | Path":
    """Run a table and write it. Return it, or only the path of a .nc file, which is streamed."""
    _check_output(plan, output)
    vet(plan.device.model, plan.device.grid(plan.axes), timeout or TIMEOUT)
    if plan.device.model.sources.files and cluster is None:
        _warn_if_off(plan)
    device, (starts, parts) = plan.device, zip(*plan.pieces(), strict=True)
    tasks = [Task(device.model, (device.w, device.temp, device.instance, axes)) for axes in parts]
    with ExitStack() as stack:
        # The file is finished inside the batch, so that a failure to write it keeps the pieces.
        batch = stack.enter_context(
            run_batch(
                simulate_piece, tasks, jobs=jobs, cluster=cluster, timeout=timeout, label="table"
            )
        )
        if output is not None and output.suffix.lower() == ".nc":
            from pinchoff.data.writers.streamed_netcdf import stream_netcdf

            stream = stream_netcdf(output, plan.coordinates(), plan.variables(), plan.attributes())
            _gather(batch, starts, stack.enter_context(stream))
            return output
        result = _in_memory(plan, batch, starts)
        if output is not None:
            _write(result, output)
        return result


def open_table(path: Path) -> "xr.Dataset":
    """Open a table that has just been streamed to a file, without reading its values."""
    import xarray as xr

    return xr.open_dataset(path, engine="h5netcdf")


def _warn_if_off(plan: TablePlan) -> None:
    """A forgotten polarity or unit would otherwise give a table of leakage, and no message."""
    try:
        # A failed simulation is left to the batch, which names its coordinates.
        with suppress(SimulationError):
            check_turns_on(
                plan.device.model, plan.device.w, plan.axes["l"][-1], timeout=_PROBE_TIME
            )
    except InputError as error:
        warn(str(error))


def _check_output(plan: TablePlan, output: Path | None) -> None:
    suffix = None if output is None else output.suffix.lower()
    quantities = len(plan.device.quantities)
    check_suffix(output, (".mat", ".nc", ".csv"))
    if suffix == ".mat":
        from pinchoff.data.writers.gmid_mat import check_mat

        check_mat(plan.axes, plan.points * quantities)
    elif suffix == ".csv":
        from pinchoff.data.writers.results import check_csv_size

        check_csv_size(plan.points, len(_CSV_AXES) + quantities)
    elif suffix is None and plan.points * quantities > MAX_VALUES:
        raise InputError(f"{plan.points:,} points are too many to hold in memory; write a .nc file")


def _gather(batch: Batch, starts: tuple[int, ...], write: "BlockWriter") -> None:
    no_threshold = 0
    for start, outcome in zip(starts, batch, strict=True):
        if isinstance(outcome, Failure):
            raise SimulationError(outcome.message)
        no_threshold += int(np.isnan(outcome["vth"]).sum())
        for name, values in outcome.items():
            write(name, start, values.ravel())
    if no_threshold:
        message = f"vth is NaN at {no_threshold:,} points, where Id never crosses 100 nA x W/L"
        warn(f"{message}; check the polarity")


def _in_memory(plan: TablePlan, batch: Batch, starts: tuple[int, ...]) -> "xr.Dataset":
    import xarray as xr

    flat = {name: np.empty(plan.points) for name in plan.variables()}

    def write(name: str, start: int, values: Array) -> None:
        flat[name][start : start + values.size] = values

    _gather(batch, starts, write)
    variables = {
        name: (tuple(plan.axes), flat[name].reshape(plan.shape), labels)
        for name, labels in plan.variables().items()
    }
    coordinates = {
        name: ((name,) * values.ndim, values, labels)
        for name, (values, labels) in plan.coordinates().items()
    }
    return xr.Dataset(variables, coordinates, plan.attributes())


def _write(result: "xr.Dataset", output: Path) -> None:
    if output.suffix.lower() == ".mat":
        from pinchoff.data.writers.gmid_mat import write_mat

        write_mat(result, output)
    else:
        from pinchoff.data.writers.results import write_csv

        write_csv(result, output, _CSV_AXES)
