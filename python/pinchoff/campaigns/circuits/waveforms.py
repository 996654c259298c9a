"""What a netlist's own `plot` commands show, in the typical run and the extreme ones."""

import io
import re
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pinchoff.base.errors import warn
from pinchoff.batch import Arrays, Failure, Task, run_batch
from pinchoff.campaigns.circuits.bench import Grid
from pinchoff.campaigns.circuits.sheet import Sheet
from pinchoff.engines.decks import run_in_program
from pinchoff.models.control import verb
from pinchoff.models.deck import Deck
from pinchoff.models.points import Array

_MOST_RUNS, _MOST_PLOTS, _MOST_POINTS = 6, 8, 4000
_WORD = r"""\s+(?:"[^"]*"|'[^']*'|\S+)"""
_STYLE = re.compile(
    rf"\s(?:(?:xl|yl|xlimit|ylimit|xindices)(?:{_WORD}){{2}}"
    rf"|(?:title|xlabel|ylabel|xdelta|ydelta|xcompress){_WORD}"
    r"|(?:[xy]log|loglog|linear|nogrid|samep|nointerp|digitop|polar|smith\w*|\w+plot)(?!\S))",
    re.IGNORECASE,
)


class Plot(NamedTuple):
    """Curves over one axis."""

    x_name: str
    x: Array
    names: list[str]
    curves: Array
    log_x: bool
    log_y: bool


# By the text of a command, and then by run.
Waveforms = dict[str, dict[int, Plot]]


def waveforms(
    sheet: Sheet, jobs: int | None, cluster: str | None, timeout: float | None
) -> Waveforms:
    """Repeat a few runs for their curves: the typical one, the worst, and then other extremes."""
    bench, grid = sheet.bench, sheet.bench.grid
    decks = bench.decks[sheet.model]
    if not (commands := _plots(decks[0])):
        return {}
    runs = [bench.typical * grid.samples, *sheet.failed_runs[:1].tolist()]
    runs += [line.worst for line in sheet.lines]
    runs += [run for line in sheet.lines for run in (line.least_run, line.most_run)]
    runs = [run for run in dict.fromkeys(runs) if run >= 0][:_MOST_RUNS]
    tasks = [Task(decks[int(grid.corner(run))], (grid, run)) for run in runs]
    found: Waveforms = {command: {} for command in commands}
    with run_batch(
        _record, tasks, jobs=jobs, cluster=cluster, timeout=timeout, resume=False
    ) as batch:
        for run, outcome in zip(runs, batch, strict=True):
            for index, command in enumerate(commands):
                if not isinstance(outcome, Failure) and f"table{index}" in outcome:
                    names = outcome[f"names{index}"].tolist()
                    found[command][run] = _plot(command, names, outcome[f"table{index}"])
    for command in (command for command in commands if not found[command]):
        warn(f"the report lacks a plot that gave no curves over one axis: {command}")
    return {command: by_run for command, by_run in found.items() if by_run}


def _plots(deck: Deck) -> list[str]:
    return list(dict.fromkeys(c for c in deck.script.commands if verb(c) == "plot"))[:_MOST_PLOTS]


def _record(deck: Deck, data: tuple[Grid, int], timeout: float) -> Arrays:
    """Run a deck with each `plot` turned into a table."""
    grid, run = data
    plots = _plots(deck)
    found: Arrays = {}
    with tempfile.TemporaryDirectory(prefix="pinchoff-") as scratch:
        commands = []
        for one in deck.script.commands:
            if one in plots:
                vectors = re.sub(r"\svs\s", " ", _STYLE.sub("", one)[len("plot") :], flags=re.I)
                commands += ["set wr_singlescale", "set wr_vecnames", "unset appendwrite"]
                commands.append(f"wrdata '{scratch}/{plots.index(one)}' {vectors}")
            elif one in deck.script.unattended:
                commands.append(one)
        run_in_program(deck, grid.condition(run), timeout, commands)
        for index in range(len(plots)):
            with suppress(OSError, ValueError, IndexError):
                head, body = Path(scratch, str(index)).read_text(errors="replace").split("\n", 1)
                table = np.loadtxt(io.StringIO(body or "none"), ndmin=2).T
                if len(head.split()) == len(table) and table.shape[1] > 1:
                    found |= {
                        f"table{index}": _thinned(table),
                        f"names{index}": np.array(head.split()),
                    }
    return found


def _thinned(table: Array) -> Array:
    """Keep each curve's extremes in every stretch, so that no spike is lost."""
    if table.shape[1] <= _MOST_POINTS:
        return table
    parts = np.array_split(np.arange(table.shape[1]), _MOST_POINTS // 4)
    kept = [part[pick(table[:, part], 1)] for part in parts for pick in (np.argmin, np.argmax)]
    return table[:, np.unique(kept)]


def _plot(command: str, names: list[str], table: Array) -> Plot:
    words = command.lower().split()
    # A complex vector has two columns of one name; ngspice too draws the first, its real part.
    columns = [n for n, name in enumerate(names) if not n or name != names[n - 1]]
    x = columns.pop() if "vs" in words else 0
    columns = columns[1:]
    log_x = bool({"xlog", "loglog"} & set(words)) or (
        names[x] == "frequency" and "linear" not in words
    )
    log_y = bool({"ylog", "loglog"} & set(words))
    return Plot(names[x], table[x], [names[n] for n in columns], table[columns], log_x, log_y)
