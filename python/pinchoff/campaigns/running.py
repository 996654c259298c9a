"""Running a campaign of transistors, and the function that runs any campaign."""

import math
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from pinchoff.base.errors import InputError, SimulationError, warn
from pinchoff.base.files import FileName
from pinchoff.batch import Failure, Task, run_batch
from pinchoff.campaigns.circuits.reading import read_study
from pinchoff.campaigns.circuits.rows import as_dataset
from pinchoff.campaigns.circuits.running import running_circuits
from pinchoff.campaigns.conditions import read_source, sample_seed
from pinchoff.campaigns.plan import Plan
from pinchoff.campaigns.reading import read_plan
from pinchoff.campaigns.result import Collector, Places, describe_failure, failed_points
from pinchoff.campaigns.sampling import drawn_parameters
from pinchoff.campaigns.simulation import SEED, Transistors, simulate
from pinchoff.data.merit import MERITS
from pinchoff.models.parameters import check_parameter
from pinchoff.models.points import Array

# Fixed, so that a run on any number of workers finds the pieces of any other.
_POINTS_PER_TASK = 80


def campaign(
    file: FileName,
    *,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
    pdk_root: FileName | None = None,
) -> xr.Dataset:
    """Run the campaign that a TOML file describes.

    For transistors it returns their curves, figures and statistics; for circuits a row for each
    run, with the verdict as the attribute `passed`. It uses `jobs` local processes (by default one
    a core), or the Dask scheduler at the address `cluster`. `timeout` limits each simulation, in
    seconds, and `pdk_root` replaces $PDK_ROOT. A run that was broken off resumes.
    What fails is NaN, has its reason in the variable `failure`, and raises a warning.
    """
    source = read_source(Path(file), pdk_root)
    if source.is_of_circuits:
        with running_circuits(read_study(source), jobs, cluster, timeout) as datasheet:
            for sheet in (sheet for sheet in datasheet.sheets if sheet.failed_runs.size):
                run = int(sheet.failed_runs[0])
                first = f"{sheet.bench.describe(run)}: {sheet.store.fault(run)}"
                warn(f"{sheet.failed_runs.size:,} runs failed; the first is {first}")
            return as_dataset(datasheet)
    with running(read_plan(source), jobs, cluster, timeout) as result:
        if failed := failed_points(result):
            message = f"{len(failed):,} points failed; the first is {describe_failure(failed[0])}"
            warn(message)
        return result.assign(id=result["id"].copy(data=np.array(result["id"])))


@contextmanager
def running(
    plan: Plan, jobs: int | None, cluster: str | None, timeout: float | None
) -> Iterator[xr.Dataset]:
    """Yield the result. Its pieces are kept until the block, which may save it, has ended well."""
    collector = Collector(plan)
    work = list(_work(plan, collector))
    tasks = [task for _, task in work]
    started = run_batch(
        simulate, tasks, jobs=jobs, cluster=cluster, timeout=timeout, label="campaign"
    )
    with closing(collector), started as batch:
        for (places, _), outcome in zip(work, batch, strict=True):
            if isinstance(outcome, Failure):
                collector.fail(places, outcome.message)
                continue
            failure = outcome.pop("failure")
            collector.add(places[failure == ""], {k: v[failure == ""] for k, v in outcome.items()})
            for index in np.flatnonzero(failure != ""):
                collector.fail(places[[index]], str(failure[index]))
        result = collector.dataset()
        _check(result)
        yield result


def _work(plan: Plan, collector: Collector) -> Iterator[tuple[Places, Task]]:
    """Yield each task with the flat indices of its points; fail those that cannot be simulated."""
    temps, sizes, samples = plan.shape[2:]
    # Samples run slowest: a sample's transistors share a card, and so a deck.
    sample, temp, size = np.indices((samples, temps, sizes)).reshape(3, -1)
    fixed = {"w": plan.w[size], "l": plan.l[size], "temp": plan.temps[temp]}
    fixed["m"] = np.full(sample.size, plan.m)
    for row, corner in np.ndindex(plan.shape[:2]):
        model = plan.cornered[row][corner]
        places = np.ravel_multi_index((row, corner, temp, size, sample), plan.shape)
        given = {name: np.full(sample.size, value) for name, value in plan.instances[row].items()}
        drawn = drawn_parameters(plan, model.card, plan.variations[row]) if model.card else {}
        if model.monte_carlo:
            given[SEED] = np.array([sample_seed(plan.seed, n, model.name) for n in range(samples)])[
                sample
            ]
        for name, values in drawn.items():
            collector.add_parameter(name, row, corner, values)
        varied = {name: values[size, sample] for name, values in drawn.items()}
        refused = _out_of_range(varied)
        for index, message in refused.items():
            collector.fail(places[[index]], message)
        usable = np.delete(np.arange(places.size), list(refused))
        length = _POINTS_PER_TASK
        if model.monte_carlo:  # The sizes of a die are drawn together, one temperature at a time.
            usable, length = np.argsort(temp, kind="stable"), math.ceil(length / sizes) * sizes
        for first in range(0, usable.size, length):
            chosen = usable[first : first + length]
            own = {name: values[chosen] for name, values in (fixed | given | varied).items()}
            yield places[chosen], Task(model, Transistors(own, plan.bias))


def _out_of_range(varied: Mapping[str, Array]) -> dict[int, str]:
    refused = {}
    for name, values in varied.items():
        for index, value in enumerate(values.tolist()):
            try:
                check_parameter(name, value)
            except InputError as error:
                refused[index] = f"the drawn {error}"
    return refused


def _check(result: xr.Dataset) -> None:
    failed = result["failed"]
    if failed.all():
        first = describe_failure(failed_points(result)[0])
        raise SimulationError(f"all {failed.size:,} points failed; the first is {first}")
    unreached = {name: int((result[name].isnull() & ~failed).sum()) for name in MERITS}
    if counts := [f"{name} at {count:,}" for name, count in unreached.items() if count]:
        message = (
            f"some curves do not pass through the currents that define a figure, so it is left "
            f"empty: {', '.join(counts)} of {failed.size:,} points; a lower bias.vgs_start may help"
        )
        warn(message)
