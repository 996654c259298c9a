"""Running a circuit campaign."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

import numpy as np

from pinchoff.base.errors import SimulationError, warn
from pinchoff.batch import Arrays, Failure, Task, run_batch
from pinchoff.batch.store import pieces_dir
from pinchoff.campaigns.circuits.bench import Bench, Grid, Indices, Study
from pinchoff.campaigns.circuits.confirming import doubtful
from pinchoff.campaigns.circuits.sheet import Sheet
from pinchoff.campaigns.circuits.store import Store
from pinchoff.engines.decks import run_conditions
from pinchoff.models.deck import Deck

_MOST_RUNS_A_PIECE = 400


@dataclass(frozen=True)
class Datasheet:
    """For each bench, its sheet, or that of the twin and then that of the kit."""

    study: Study
    results: tuple[tuple[Sheet, ...], ...]

    @property
    def sheets(self) -> list[Sheet]:
        """Every sheet."""
        return [sheet for result in self.results for sheet in result]

    @property
    def passed(self) -> bool:
        """The verdict. The kit has the last word: it has run all that the twin did not pass."""
        return all(result[-1].passed for result in self.results)


@contextmanager
def running_circuits(
    study: Study, jobs: int | None, cluster: str | None, timeout: float | None
) -> Iterator[Datasheet]:
    """Yield the result. Its pieces are kept until the block, which may save it, has ended well."""
    with ExitStack() as stack:

        def run(
            bench: Bench, model: str, conditions: Indices, before: Sheet | None = None
        ) -> Sheet:
            store = before.store if before else Store(bench.grid.size, pieces_dir())
            stack.enter_context(closing(store))
            tasks = list(_tasks(bench, model, conditions))
            label = " ".join(filter(None, [bench.name or "campaign", bench.subject(model)]))
            batch = run_batch(
                simulate, tasks, jobs=jobs, cluster=cluster, timeout=timeout, label=label
            )
            analysed = before is not None
            for task, outcome in zip(tasks, stack.enter_context(batch), strict=True):
                analysed |= _record(store, task.data[1], outcome)
            if not analysed:
                fault = store.fault(int(tasks[0].data[1][0]))
                on = f" on {bench.subject(model)}" * bool(bench.kit)
                raise SimulationError(f"{bench.circuit} cannot be simulated{on}: {fault}")
            known = np.union1d(conditions, before.conditions) if before else conditions
            return Sheet(bench, model, known, store)

        results = []
        for bench in study.benches:
            first = run(bench, next(iter(bench.decks)), np.arange(bench.grid.conditions))
            _fail_gaps(first)
            _warn_if_steady(first)
            kit = None
            while bench.confirmation and (more := doubtful(first, kit)).size:
                _fail_gaps(kit := run(bench, "kit", more, kit))
            results.append((first, kit) if kit else (first,))
        yield Datasheet(study, tuple(results))


def simulate(deck: Deck, data: tuple[Grid, Indices], timeout: float) -> Arrays:
    """Return what a worker finds: `values` by name and run, and each run's fault."""
    grid, runs = data
    found = run_conditions(deck, [grid.condition(run) for run in runs.tolist()], timeout)
    names = list(dict.fromkeys(name for one in found for name in one.values))
    values = [[one.values.get(name, np.nan) for one in found] for name in names]
    return {
        "names": np.array(names, dtype=str),
        "values": np.array(values).reshape(len(names), runs.size),
        "faults": np.array([one.fault for one in found], dtype=str),
        "analysed": np.array(any(one.temps for one in found)),
    }


def _tasks(bench: Bench, model: str, conditions: Indices) -> Iterator[Task]:
    runs = bench.grid.runs(conditions)
    # Few runs are slow ones. The size is not the workers', so that any others can resume.
    size = int(np.clip(runs.size**0.6 / 2.5, 1, _MOST_RUNS_A_PIECE))
    corners = bench.grid.corner(runs)
    for index, deck in enumerate(bench.decks[model]):
        own = runs[corners == index]
        for start in range(0, own.size, size):
            yield Task(deck, (bench.grid, own[start : start + size]))


def _record(store: Store, runs: Indices, outcome: Arrays | Failure) -> bool:
    """Store a piece, and say whether the simulator got as far as an analysis in it."""
    if isinstance(outcome, Failure):
        store.add(runs, [], np.empty((0, runs.size)), [outcome.message] * runs.size)
        return False
    store.add(runs, outcome["names"].tolist(), outcome["values"], outcome["faults"].tolist())
    return bool(outcome["analysed"])


def _fail_gaps(sheet: Sheet) -> None:
    """Fail the runs that, without a word from ngspice, lack what others have or a limit needs."""
    for name in sheet.names:
        empty = np.isnan(sheet.values(name)).ravel() & ~sheet.store.failed[sheet.runs]
        if (runs := sheet.runs[empty]).size:
            sheet.store.add(
                runs, [], np.empty((0, runs.size)), [f"no value for {name}"] * runs.size
            )
    if not sheet.names:
        whole = sheet.runs[~sheet.store.failed[sheet.runs]]
        sheet.store.add(whole, [], np.empty((0, whole.size)), ["nothing was measured"] * whole.size)


def _warn_if_steady(sheet: Sheet) -> None:
    """Warn of an axis that moves no measurement at all, which is seldom what was meant."""
    grid = sheet.bench.grid
    shape, labels = (*grid.shape, grid.samples), ["corner", *grid.axes, "sample"]
    steady = {axis for axis, length in enumerate(shape) if length > 1 and labels[axis] != "temp"}
    for name in sheet.names:
        values = sheet.values(name).reshape(shape)
        steady -= {axis for axis in steady if not np.all(np.diff(values, axis=axis) == 0)}
    for axis in sorted(steady) if sheet.names else ():
        warn(f"no measurement of {sheet.bench.circuit.name} changes with the {labels[axis]}")
