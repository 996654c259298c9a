"""Running a table's pieces, and putting them together in memory or in a file."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pinchoff.base.errors import InputError, SimulationError, warn
from pinchoff.base.files import FileName, check_suffix
from pinchoff.batch import Batch, Failure, Task, run_batch
from pinchoff.data.writers.gridded import Gridded
from pinchoff.data.writers.results import check_csv_size, write_csv
from pinchoff.engines.vetting import check_turns_on, vet
from pinchoff.models.loading import ModelLike
from pinchoff.models.points import MAX_VALUES, Array, AxisLike
from pinchoff.ngspice.simulator import TIMEOUT
from pinchoff.tables.device import Device
from pinchoff.tables.pieces import simulate_piece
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
    device = Device.checked(model, w, temp, instance, noise=noise, terminals=terminals)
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


def as_dataset(result: Gridded | Path) -> "xr.Dataset":
    """Return a table as a dataset. One that was streamed to a file is opened, and not read."""
    import xarray as xr

    if isinstance(result, Path):
        return xr.open_dataset(result, engine="h5netcdf")
    return result.dataset()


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
        check_csv_size(plan.points, len(_CSV_AXES) + quantities)
    elif suffix is None and plan.points * quantities > MAX_VALUES:
        raise InputError(f"{plan.points:,} points are too many to hold in memory; write a .nc file")


def _gather(batch: Batch, starts: tuple[int, ...], write: "BlockWriter") -> None:
    no_threshold = 0
    for start, outcome in zip(starts, batch, strict=True):
        if isinstance(outcome, Failure):
            raise SimulationError(outcome.message)
        no_threshold += int(np.isnan(outcome["vth"]).sum())
        for name, values in ({"vth_model": outcome["vth"]} | outcome).items():
            write(name, start, values.ravel())
    if no_threshold:
        message = f"vth is NaN at {no_threshold:,} points, where Id never crosses 100 nA x W/L"
        warn(f"{message}; check the polarity")


def _in_memory(plan: TablePlan, batch: Batch, starts: tuple[int, ...]) -> Gridded:
    flat = {name: np.empty(plan.points) for name in plan.variables()}

    def write(name: str, start: int, values: Array) -> None:
        flat[name][start : start + values.size] = values

    _gather(batch, starts, write)
    variables = {k: (flat[k].reshape(plan.shape), labels) for k, labels in plan.variables().items()}
    return Gridded(plan.coordinates(), variables, plan.attributes())


def _write(result: Gridded, output: Path) -> None:
    if output.suffix.lower() == ".mat":
        from pinchoff.data.writers.gmid_mat import write_mat

        write_mat(result, output)
    else:
        write_csv(result, output, _CSV_AXES)
