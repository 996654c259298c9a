"""Running a circuit campaign."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pinchoff.base.errors import SimulationError, warn
from pinchoff.batch import Arrays, Batch, Failure, Task, run_batch
from pinchoff.batch.store import pieces_dir
from pinchoff.campaigns.circuits.bench import Bench, Grid, Indices, Study
from pinchoff.campaigns.circuits.confirming import doubtful
from pinchoff.campaigns.circuits.sheet import Sheet
from pinchoff.campaigns.circuits.store import Store
from pinchoff.engines.decks import run_conditions
from pinchoff.models.deck import Deck
from pinchoff.models.spice_text import DRAWS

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

        def start(tasks: Sequence[Task], label: str) -> Batch:
            batch = run_batch(
                simulate, tasks, jobs=jobs, cluster=cluster, timeout=timeout, label=label
            )
            return stack.enter_context(batch)

        def empty(bench: Bench, model: str) -> Sheet:
            store = stack.enter_context(closing(Store(bench.grid.size, pieces_dir())))
            return Sheet(bench, model, np.empty(0, np.intp), store)

        results: list[tuple[Sheet, ...]] = []
        for bench in study.benches:
            everything = np.arange(bench.grid.conditions)
            first = _extended(empty(bench, next(iter(bench.decks))), everything, start)
            _warn_if_steady(first)
            kit = None
            while bench.confirmation and (more := doubtful(first, kit)).size:
                kit = _extended(kit or empty(bench, "kit"), more, start)
            results.append((first, kit) if kit else (first,))
        yield Datasheet(study, tuple(results))


def _extended(
    sheet: Sheet, conditions: Indices, start: Callable[[Sequence[Task], str], Batch]
) -> Sheet:
    """Return the sheet with some more conditions run."""
    bench, store, is_new = sheet.bench, sheet.store, not sheet.conditions.size
    tasks = list(_tasks(bench, sheet.model, conditions))
    run = tasks[0].data[1][:1]
    deck = bench.decks[sheet.model][int(bench.grid.corner(run[0]))]
    # One run is repeated with another seed, in case the netlist has statistics of its own on.
    trial = [Task(deck, (replace(bench.grid, seed=bench.grid.seed + 1), run))]
    may_draw = DRAWS.search(deck.sources.text if deck.other_sections else deck.own)
    label = " ".join(filter(None, [bench.name or "campaign", bench.subject(sheet.model)]))
    outcomes = iter(start(tasks + trial * bool(is_new and may_draw and not bench.is_random), label))
    analysed = [_record(store, task.data[1], next(outcomes)) for task in tasks]
    if is_new and not any(analysed):
        on = f" on {bench.subject(sheet.model)}" * bool(bench.kit)
        raise SimulationError(
            f"{bench.circuit} cannot be simulated{on}: {store.fault(int(run[0]))}"
        )
    for redrawn in (one for one in outcomes if not isinstance(one, Failure)):
        before = [store.column(name, run) for name in redrawn["names"].tolist()]
        if not np.allclose(np.ravel(before), redrawn["values"].ravel(), 1e-5, 0, equal_nan=True):
            warn(f"{deck.name} draws random numbers, so each run is one sample; add [monte_carlo]")
    sheet = replace(sheet, conditions=np.union1d(sheet.conditions, conditions))
    _fail_gaps(sheet)
    return sheet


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
        store.fail(runs, outcome.message)
        return False
    store.add(runs, outcome["names"].tolist(), outcome["values"], outcome["faults"].tolist())
    return bool(outcome["analysed"])


def _fail_gaps(sheet: Sheet) -> None:
    """Fail the runs that, without a word from ngspice, lack what others have or a limit needs."""
    for name in sheet.names or ["anything"]:
        empty = np.isnan(sheet.values(name)).ravel() & ~sheet.store.failed[sheet.runs]
        sheet.store.fail(sheet.runs[empty], f"no value for {name}")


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
