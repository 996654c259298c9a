"""Running a circuit campaign's benches, and its runs as rows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pinchoff.base.errors import InputError, SimulationError, warn
from pinchoff.base.files import stamp
from pinchoff.batch import Arrays, Batch, Failure, Task, run_batch
from pinchoff.batch.jobs import check_unchanged
from pinchoff.campaigns.bench import CircuitBench, Study
from pinchoff.campaigns.circuit_file import COORDINATES
from pinchoff.campaigns.grid import Indices, Store
from pinchoff.campaigns.runs import (
    Runs,
    Waveform,
    draws_in,
    plain_deck,
    plots_of,
    record_plots,
    simulate,
    waveform,
)
from pinchoff.campaigns.sheet import Sheet, doubtful
from pinchoff.data.writers.results import Columns, write_netcdf, write_rows
from pinchoff.models.provenance import describe_format, tool_versions

if TYPE_CHECKING:
    import xarray as xr

# By the text of a `plot` command, and then by run.
Waveforms = dict[str, dict[int, Waveform]]
_MOST_RUNS_A_TASK = 400
_MOST_RUNS_PLOTTED = 6
_CELLS_A_BLOCK = 50_000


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

    def write(self, path: Path) -> None:
        """Write a row for each run, as CSV or netCDF: whole, or not at all."""
        if path.suffix.lower() == ".nc":
            write_netcdf(self.dataset(), path)
        else:
            write_rows(self._blocks(), path)

    def dataset(self) -> "xr.Dataset":
        """Return the rows along the dimension `run`, with the conditions as coordinates."""
        import xarray as xr

        blocks = list(self._blocks())
        columns = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        limits = {k: v for sheet in self.sheets for k, v in sheet.bench.limits.items()}
        variables: dict[str, Any] = {}
        for name, values in columns.items():
            about: dict[str, object] = {"units": "degC"} if name == "temp" else {}
            if limit := limits.get(name):
                stated = {"units": limit.unit, "long_name": limit.description}
                about |= {key: text for key, text in stated.items() if text}
            # netCDF takes a slash for a group.
            variables[name.replace("/", "\N{DIVISION SLASH}")] = ("run", values, about)
        attributes = describe_format("campaign") | {"kind": "circuit campaign"} | tool_versions([])
        attributes |= {"campaign": self.study.text, "passed": int(self.passed)}
        coordinates = list(columns)[: list(columns).index("sample") + 1]
        return xr.Dataset(variables, attrs=attributes).set_coords(coordinates)

    def _blocks(self) -> Iterator[Columns]:
        sheets = self.sheets
        axes = dict.fromkeys(
            name for s in sheets for name in (*s.bench.grid.axes, *s.bench.grid.tied)
        )
        params = [name for name in axes if name not in COORDINATES]
        names = list(dict.fromkeys(name for sheet in sheets for name in sheet.names))
        # A node may well have the name of a parameter.
        headers = {n: f"{n}_measured" if n in (*COORDINATES, *params) else n for n in names}
        length = max(1, _CELLS_A_BLOCK // (len(names) + len(axes) + 1))
        for sheet in sheets:
            for start in range(0, sheet.runs.size, length):
                runs = sheet.runs[start : start + length]
                own, none = sheet.bench.grid.columns(runs), np.full(runs.size, np.nan)
                block: Columns = {"run": runs + sheet.bench.first}
                if sheet.bench.name:
                    block["bench"] = np.full(runs.size, sheet.bench.name)
                if any(one.model == "twin" for one in sheets):
                    block["model"] = np.full(runs.size, sheet.model)
                block |= {
                    name: own.get(name, none) for name in ("corner", "temp", *params, "sample")
                }
                block |= {headers[name]: sheet.store.column(name, runs) for name in names}
                block["passed"] = sheet.passes.ravel()[start : start + length]
                block["failure"] = sheet.store.faults(runs)
                yield block


@contextmanager
def running_circuits(
    study: Study, jobs: int | None, cluster: str | None, timeout: float | None
) -> Iterator[Datasheet]:
    """Yield the result. Its checkpoints are kept until the block that saves it has ended well."""
    decks = [deck for bench in study.benches for row in bench.decks.values() for deck in row]
    # What such a command reads is in no checkpoint's key, and in no bundle for a cluster.
    untracked = [f"{deck.name} runs `{one}`" for deck in decks for one in deck.untracked]
    if untracked and cluster is not None:
        raise InputError(f"{untracked[0]}, whose files cannot be sent to a cluster; use --jobs")
    stamps = {path: stamp(path) for deck in decks for _, path in deck.sources.data}
    with ExitStack() as stack:

        def start(tasks: Sequence[Task], label: str) -> Batch:
            batch = run_batch(
                simulate,
                tasks,
                jobs=jobs,
                cluster=cluster,
                timeout=timeout,
                label=label,
                resume=not untracked,
            )
            return stack.enter_context(batch)

        def empty(bench: CircuitBench, model: str) -> Sheet:
            store = stack.enter_context(closing(Store(bench.grid.size)))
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
        check_unchanged(stamps)
        yield Datasheet(study, tuple(results))


def deck_of_run(study: Study, number: int, name: str) -> tuple[str, str]:
    """Return a run for people, and the text of a file that repeats it in bare ngspice."""
    for bench in study.benches:
        if 0 <= (run := number - bench.first) < bench.grid.size:
            model, about = list(bench.decks)[-1], bench.describe(run)  # The kit, if that is used.
            remark = about + bench.on(model)
            return about, plain_deck(bench.deck(model, run), _runs(bench, [run]), name, remark)
    last = sum(bench.grid.size for bench in study.benches) - 1
    raise InputError(f"--run: the runs are numbered from 0 to {last}")


def waveforms(
    sheet: Sheet, jobs: int | None, cluster: str | None, timeout: float | None
) -> Waveforms:
    """Repeat a few runs for what the netlist plots: the typical one, the worst, other extremes."""
    bench = sheet.bench
    if not (commands := plots_of(bench.decks[sheet.model][0])):
        return {}
    runs = [bench.typical * bench.grid.samples, *sheet.failed_runs[:1].tolist()]
    runs += [line.worst for line in sheet.lines]
    runs += [run for line in sheet.lines for run in (line.least_run, line.most_run)]
    runs = [run for run in dict.fromkeys(runs) if run >= 0][:_MOST_RUNS_PLOTTED]
    tasks = [Task(bench.deck(sheet.model, run), _runs(bench, [run])) for run in runs]
    found: Waveforms = {command: {} for command in commands}
    with run_batch(
        record_plots, tasks, jobs=jobs, cluster=cluster, timeout=timeout, resume=False
    ) as batch:
        for run, outcome in zip(runs, batch, strict=True):
            for index, command in enumerate(commands):
                if not isinstance(outcome, Failure) and f"table{index}" in outcome:
                    names = outcome[f"names{index}"].tolist()
                    found[command][run] = waveform(command, names, outcome[f"table{index}"])
    for command in (command for command in commands if not found[command]):
        warn(f"the report lacks a plot that gave no curves over one axis: {command}")
    return {command: by_run for command, by_run in found.items() if by_run}


def _runs(bench: CircuitBench, numbers: Sequence[int] | Indices) -> Runs:
    return Runs(bench.grid, np.asarray(numbers), is_noisy="noise" in bench.statistics)


def _extended(
    sheet: Sheet, conditions: Indices, start: Callable[[Sequence[Task], str], Batch]
) -> Sheet:
    """Return the sheet with some more conditions run."""
    bench, store, is_new = sheet.bench, sheet.store, not sheet.conditions.size
    tasks = list(_tasks(bench, sheet.model, conditions))
    run = tasks[0].data.numbers[:1]
    deck, trial = bench.deck(sheet.model, int(run[0])), []
    # One run is repeated with another seed, in case the netlist has statistics of its own on.
    if is_new and not bench.is_random and draws_in(deck, own_only=not deck.other_sections):
        trial.append(Task(deck, Runs(replace(bench.grid, seed=bench.grid.seed + 1), run)))
    outcomes = iter(start(tasks + trial, (bench.name or "campaign") + bench.on(sheet.model)))
    loaded = [_record(store, task.data.numbers, next(outcomes)) for task in tasks]
    if is_new and not any(loaded):
        fault = store.fault(int(run[0]))
        raise SimulationError(
            f"{bench.circuit} cannot be simulated{bench.on(sheet.model)}: {fault}"
        )
    for redrawn in (one for one in outcomes if not isinstance(one, Failure)):
        before = [store.column(name, run) for name in redrawn["names"].tolist()]
        if not np.allclose(np.ravel(before), redrawn["values"].ravel(), 1e-5, 0, equal_nan=True):
            warn(f"{deck.name} draws random numbers, so each run is one sample; add [monte_carlo]")
    sheet = replace(sheet, conditions=np.union1d(sheet.conditions, conditions))
    _fail_gaps(sheet)
    return sheet


def _tasks(bench: CircuitBench, model: str, conditions: Indices) -> Iterator[Task]:
    runs = bench.grid.runs(conditions)
    # Few runs are slow ones. The size is not the workers', so that any others can resume.
    size = int(np.clip(runs.size**0.6 / 2.5, 1, _MOST_RUNS_A_TASK))
    corners = bench.grid.places(runs)["corner"]
    for index, deck in enumerate(bench.decks[model]):
        own = runs[corners == index]
        for start in range(0, own.size, size):
            yield Task(deck, _runs(bench, own[start : start + size]))


def _record(store: Store, runs: Indices, outcome: Arrays | Failure) -> bool:
    """Store a task's runs, and say whether the simulator could load their deck."""
    if isinstance(outcome, Failure):
        store.fail(runs, outcome.message)
        return False
    store.add(runs, dict(zip(outcome["names"].tolist(), outcome["values"], strict=True)))
    store.fail(runs, outcome["faults"].tolist())
    return bool(outcome["loaded"])


def _fail_gaps(sheet: Sheet) -> None:
    """Fail the runs that, without a word from ngspice, lack what others have or a limit needs."""
    for name in sheet.names or ["anything"]:
        empty = np.isnan(sheet.values(name)).ravel() & ~sheet.store.failed[sheet.runs]
        sheet.store.fail(sheet.runs[empty], f"no value for {name}")


def _warn_if_steady(sheet: Sheet) -> None:
    """Warn of an axis that moves no measurement at all, which is seldom what was meant."""
    grid = sheet.bench.grid
    shape, labels = grid.shape, [*grid.axes, "sample"]
    steady = {axis for axis, length in enumerate(shape) if length > 1 and labels[axis] != "temp"}
    for name in sheet.names:
        values = sheet.values(name).reshape(shape)
        steady -= {axis for axis in steady if not np.all(np.diff(values, axis=axis) == 0)}
    for axis in sorted(steady) if sheet.names else ():
        warn(f"no measurement of {sheet.bench.circuit.name} changes with the {labels[axis]}")
