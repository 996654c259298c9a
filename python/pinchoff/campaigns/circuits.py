"""Running a circuit campaign's benches, and its runs as rows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pinchoff.base.errors import InputError, SimulationError, warn
from pinchoff.base.files import stamp
from pinchoff.batch import Batch, Failure, Task, run_batch
from pinchoff.batch.runner import check_unchanged
from pinchoff.campaigns import Workers
from pinchoff.campaigns.bench import CircuitBench, Study
from pinchoff.campaigns.circuit_file import COORDINATES
from pinchoff.campaigns.grid import Indices, Store
from pinchoff.campaigns.runs import Waveform, draws_in, plain_deck, plots_of, record_plots, simulate
from pinchoff.campaigns.sheet import Sheet
from pinchoff.data.writers.results import Columns, write_netcdf, write_rows
from pinchoff.models.provenance import describe_format, tool_versions

if TYPE_CHECKING:
    import xarray as xr

_MOST_RUNS_A_TASK = 400
_MOST_RUNS_PLOTTED = 6
_CELLS_A_BLOCK = 50_000


@dataclass(frozen=True)
class Datasheet:
    """For each bench, its sheet, or that of the twin and then that of the kit."""

    study: Study
    sheets: Sequence[Sheet]

    @property
    def final(self) -> list[Sheet]:
        """Each bench's last sheet. The kit's has run all that the twin did not pass."""
        return list({sheet.bench.name: sheet for sheet in self.sheets}.values())

    @property
    def passed(self) -> bool:
        """The verdict."""
        return all(sheet.passed for sheet in self.final)

    def warn_of_failures(self) -> None:
        """Name the first failed run of each sheet."""
        for sheet in self.sheets:
            if (runs := sheet.failed_runs).size:
                first = f"{sheet.bench.describe(runs[0])}: {sheet.store.faults[runs[0]]}"
                warn(f"{runs.size:,} runs failed; the first is {first}")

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
        limits = {k: v for sheet in self.sheets for k, v in sheet.bench.limits.items()}
        variables: dict[str, Any] = {}
        for name in (names := list(blocks[0])):
            about = {"units": "degC"} if name == "temp" else {}
            if limit := limits.get(name):
                stated = {"units": limit.unit, "long_name": limit.description}
                about |= {key: text for key, text in stated.items() if text}
            values = np.concatenate([block[name] for block in blocks])
            # netCDF takes a slash for a group.
            variables[name.replace("/", "\N{DIVISION SLASH}")] = ("run", values, about)
        attributes = describe_format("campaign") | {"kind": "circuit campaign"} | tool_versions([])
        attributes |= {"campaign": self.study.text, "passed": int(self.passed)}
        return xr.Dataset(variables, attrs=attributes).set_coords(
            names[: names.index("sample") + 1]
        )

    def _blocks(self) -> Iterator[Columns]:
        grids = [sheet.bench.grid for sheet in self.sheets]
        axes = dict.fromkeys(name for grid in grids for name in (*grid.axes, *grid.tied))
        names = dict.fromkeys(name for sheet in self.sheets for name in sheet.names)
        # A node may well have the name of a parameter.
        headers = {n: f"{n}_measured" if n in (*COORDINATES, *axes) else n for n in names}
        length = max(1, _CELLS_A_BLOCK // (len(names) + len(axes) + 1))
        for sheet in self.sheets:
            for start in range(0, sheet.runs.size, length):
                runs = sheet.runs[start : start + length]
                own, none = sheet.bench.grid.columns(runs), np.full(runs.size, np.nan)
                block: Columns = {"run": runs + sheet.bench.first}
                if sheet.bench.name:
                    block["bench"] = np.full(runs.size, sheet.bench.name)
                if any(one.model == "twin" for one in self.sheets):
                    block["model"] = np.full(runs.size, sheet.model)
                block |= {name: own.get(name, none) for name in (*axes, "sample")}
                block |= {headers[name]: sheet.store.column(name, runs) for name in names}
                block["passed"] = sheet.passes.ravel()[start : start + length]
                yield block | {"failure": sheet.store.faults[runs]}


@contextmanager
def running_circuits(study: Study, workers: Workers) -> Iterator[Datasheet]:
    """Run every bench, on its twin and then on its kit as far as it asks for them."""
    decks = [deck for bench in study.benches for deck in bench.all_decks]
    # What such a command reads is in no checkpoint's key, and in no bundle for a cluster.
    untracked = [f"{deck.name} runs `{one}`" for deck in decks for one in deck.untracked]
    if untracked and workers.get("cluster") is not None:
        raise InputError(f"{untracked[0]}, whose files cannot be sent to a cluster; use --jobs")
    stamps = {path: stamp(path) for deck in decks for _, path in deck.sources.data}
    with ExitStack() as stack:

        def start(tasks: Sequence[Task], label: str) -> Batch:
            batch = run_batch(simulate, tasks, **workers, label=label, resume=not untracked)
            return stack.enter_context(batch)

        def empty(bench: CircuitBench, model: str, screening: Sheet | None = None) -> Sheet:
            store = stack.enter_context(closing(Store(bench.grid.size)))
            return Sheet(bench, model, np.empty(0, np.intp), store, screening)

        sheets = []
        for bench in study.benches:
            everything = np.arange(bench.grid.conditions)
            sheets.append(_extended(empty(bench, next(iter(bench.decks))), everything, start))
            _warn_if_steady(sheets[-1])
            if bench.confirmation:
                kit = empty(bench, "kit", screening=sheets[-1])
                while (more := kit.doubtful()).size:
                    kit = _extended(kit, more, start)
                sheets.append(kit)
        check_unchanged(stamps)
        yield Datasheet(study, sheets)


def deck_of_run(study: Study, number: int, name: str) -> tuple[str, str]:
    """Return a run for people, and the text of a file that repeats it in bare ngspice."""
    for bench in study.benches:
        if 0 <= (run := number - bench.first) < bench.grid.size:
            model, about = list(bench.decks)[-1], bench.describe(run)  # The kit, if that is used.
            return about, plain_deck(*bench.task(model, [run]), name, about + bench.on(model))
    last = sum(bench.grid.size for bench in study.benches) - 1
    raise InputError(f"--run: the runs are numbered from 0 to {last}")


def waveforms(sheet: Sheet, workers: Workers) -> dict[str, dict[str, Waveform]]:
    """Return what the netlist plots, by command and run: the typical, the worst, other extremes."""
    bench, lines = sheet.bench, [line for line in sheet.lines if line.has_values]
    if not (commands := plots_of(bench.decks[sheet.model][0])):
        return {}
    runs = [bench.typical * bench.grid.samples, *sheet.failed_runs[:1].tolist()]
    runs += [line.worst for line in lines if line.worst is not None]
    runs += [run for line in lines for run in (line.least_run, line.most_run)]
    runs = list(dict.fromkeys(runs))[:_MOST_RUNS_PLOTTED]
    tasks = [Task(*bench.task(sheet.model, [run])) for run in runs]
    found: dict[str, dict[str, Waveform]] = {command: {} for command in commands}
    with run_batch(record_plots, tasks, **workers, resume=False) as batch:
        for run, outcome in zip(runs, batch, strict=True):
            for index, command in enumerate(commands):
                if not isinstance(outcome, Failure) and f"table{index}" in outcome:
                    names, table = outcome[f"names{index}"].tolist(), outcome[f"table{index}"]
                    found[command][bench.describe(run)] = list(zip(names, table, strict=True))
    for command in (command for command in commands if not found[command]):
        warn(f"the report lacks a plot that gave no curves over one axis: {command}")
    return {command: by_run for command, by_run in found.items() if by_run}


def _extended(
    sheet: Sheet, conditions: Indices, start: Callable[[Sequence[Task], str], Batch]
) -> Sheet:
    """Return the sheet with some more conditions run."""
    bench, store, is_new = sheet.bench, sheet.store, not sheet.conditions.size
    parts, on = list(_parts(bench, conditions)), bench.on(sheet.model)
    tasks = [Task(*bench.task(sheet.model, runs)) for runs in parts]
    deck, first = bench.task(sheet.model, parts[0][:1])
    # One run is repeated with another seed, in case the netlist has statistics of its own on.
    if is_new and not bench.is_random and draws_in(deck, own_only=not deck.other_sections):
        tasks.append(Task(deck, replace(first, grid=replace(bench.grid, seed=bench.grid.seed + 1))))
    outcomes, is_loaded = iter(start(tasks, (bench.name or "campaign") + on)), not is_new
    if bench.grid.samples > 1:
        import_module("scipy.special")  # The intervals need it, and now the workers do not wait.
    for runs, outcome in zip(parts, outcomes, strict=False):
        if isinstance(outcome, Failure):
            store.fail(runs, outcome.message)
        else:
            store.add(runs, dict(zip(outcome["names"].tolist(), outcome["values"], strict=True)))
            store.fail(runs, outcome["faults"])
            is_loaded |= bool(outcome["loaded"])
    if not is_loaded:
        raise SimulationError(
            f"{bench.circuit} cannot be simulated{on}: {store.faults[parts[0][0]]}"
        )
    for redrawn in (one for one in outcomes if not isinstance(one, Failure)):
        before = [store.column(name, first.numbers) for name in redrawn["names"].tolist()]
        if not np.allclose(np.ravel(before), redrawn["values"].ravel(), 1e-5, 0, equal_nan=True):
            warn(f"{deck.name} draws random numbers, so each run is one sample; add [monte_carlo]")
    sheet = replace(sheet, conditions=np.union1d(sheet.conditions, conditions))
    # A run may, without a word from ngspice, lack what others have or a limit needs.
    for name in sheet.names or ["anything"]:
        is_empty = np.isnan(sheet.values(name)).ravel() & ~store.failed[sheet.runs]
        store.fail(sheet.runs[is_empty], f"no value for {name}")
    return sheet


def _parts(bench: CircuitBench, conditions: Indices) -> Iterator[Indices]:
    """Yield the runs of each task. They have one corner, and so one deck."""
    runs = bench.grid.runs(conditions)
    # Few runs are slow ones. The size is not the workers', so that any others can resume.
    size = int(np.clip(runs.size**0.6 / 2.5, 1, _MOST_RUNS_A_TASK))
    for own in np.split(runs, np.flatnonzero(np.diff(bench.grid.places(runs)["corner"])) + 1):
        yield from np.split(own, range(size, own.size, size))


def _warn_if_steady(sheet: Sheet) -> None:
    """Warn of an axis that moves no measurement at all, which is seldom what was meant."""
    grid = sheet.bench.grid
    for axis, label in enumerate([*grid.axes, "sample"]):
        steps = (np.diff(sheet.values(name).reshape(grid.shape), axis=axis) for name in sheet.names)
        if label != "temp" and grid.shape[axis] > 1 and sheet.names and not any(map(np.any, steps)):
            warn(f"no measurement of {sheet.bench.circuit.name} changes with the {label}")
