"""Running a campaign."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from pinchoff.base.errors import InputError, SimulationError, warn
from pinchoff.base.files import FileName
from pinchoff.batch import Failure, Task, run_batch
from pinchoff.campaigns.plan import Plan
from pinchoff.campaigns.reading import read_plan
from pinchoff.campaigns.result import Collector, Places, describe_failure, failed_points
from pinchoff.campaigns.sampling import drawn_parameters
from pinchoff.campaigns.simulation import Transistors, simulate
from pinchoff.data.merit import MERITS
from pinchoff.models.model import Model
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
) -> xr.Dataset:
    """Run the campaign that a TOML file describes; return its curves, figures and statistics.

    It uses `jobs` local processes (by default one a core), or the Dask scheduler at the address
    `cluster`. `timeout` limits each simulation, in seconds. A run that was broken off resumes.
    Points that fail are NaN, are marked in the variable `failed`, and raise a warning.
    """
    with running(read_plan(Path(file)), jobs, cluster, timeout) as result:
        if failed := failed_points(result):
            message = f"{len(failed):,} points failed; the first is {describe_failure(failed[0])}"
            warn(message)
        return result


@contextmanager
def running(
    plan: Plan, jobs: int | None, cluster: str | None, timeout: float | None
) -> Iterator[xr.Dataset]:
    """Yield the result. Its pieces are kept until the block, which may save it, has ended well."""
    collector = Collector(plan)
    work = list(_work(plan, collector))
    tasks = [task for _, task in work]
    with run_batch(
        simulate, tasks, jobs=jobs, cluster=cluster, timeout=timeout, label="campaign"
    ) as batch:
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
        card = plan.cornered[row][corner]
        model = Model.of_card(card)
        places = np.ravel_multi_index((row, corner, temp, size, sample), plan.shape)
        drawn = drawn_parameters(plan, card, plan.variations[row])
        for name, values in drawn.items():
            collector.add_parameter(name, row, corner, values)
        varied = {name: values[size, sample] for name, values in drawn.items()}
        refused = _out_of_range(varied)
        for index, message in refused.items():
            collector.fail(places[[index]], message)
        usable = np.delete(np.arange(places.size), list(refused))
        for first in range(0, usable.size, _POINTS_PER_TASK):
            chosen = usable[first : first + _POINTS_PER_TASK]
            own = {name: values[chosen] for name, values in (fixed | varied).items()}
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
