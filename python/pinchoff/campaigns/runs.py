"""What a worker does: the runs of a user's deck, with the results that bare ngspice gives.

The program is the authority. A kept simulator is far faster on small circuits, but a script may
leave something behind in it. So it is used only after it has twice repeated a run of the program.

For ngspice to draw a new sample, it must parse the whole circuit again, which takes longer than a
small circuit's analyses. Where only a twin's mismatch is random, the campaign therefore draws it,
and alters each transistor in place.
"""

import hashlib
import re
import tempfile
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from pinchoff.base.errors import SimulationError, warn
from pinchoff.batch import Arrays
from pinchoff.campaigns.grid import Indices, RunGrid
from pinchoff.campaigns.statistics import normals_at, sample_seeds
from pinchoff.engines import decks
from pinchoff.models.control import verb
from pinchoff.models.deck import Condition, Deck
from pinchoff.models.points import Array
from pinchoff.models.spice_text import DRAWS, uncommented
from pinchoff.models.transient_noise import DRAWN_STREAM
from pinchoff.ngspice import pool
from pinchoff.ngspice.output import Ending, Run, read_log, read_plots
from pinchoff.ngspice.simulator import TIMEOUT

_WORTH_KEEPING = 4  # runs still to come
_SLOW = 2.0  # s; a longer run gains nothing from a kept simulator
_MOST_RUNS_KEPT = 2000  # ngspice leaks a little with every run.
_REQUEST = 0.05  # s; runs that are quicker than this share a request to the simulator
_NEXT_RUN = "pinchoff_next_run"
_ROUTINE = ("stdout Using ", "stdout No. of Data Rows")  # Half of a log, which is slow to read.

_TWIN_DRAW = re.compile(r"^(\.param twin_drawn_(\d+)_anew=)\{agauss\(0,1,1\)\}$", re.MULTILINE)
_PINNED = "pinchoff_pinned_"
_OTHER_DRAWS = re.compile(r"\btr(noise|random)\b|\bcompose\b.*\b(gauss|unif)\s*=", re.IGNORECASE)
# These change the circuit, or undo what was altered in it.
_NEEDS_RESET = {"alter", "altermod", "alterparam", "reset", "sens", "pss", "source", "mc_source"}
_NO_NAME_IN_A_COMMAND = re.compile(r"^\s*x[\w.]*[^\w.\s]", re.IGNORECASE | re.MULTILINE)
_LISTED = re.compile(r"stdout (n\S+) (.*)")
_MISMATCH = re.compile(r"\b(dvt|kgain)=\s*(\S+)")

_MOST_PLOTS, _MOST_POINTS = 8, 4000
_WORD = r"""\s+(?:"[^"]*"|'[^']*'|\S+)"""
_STYLE = re.compile(
    rf"\s(?:(?:xl|yl|xlimit|ylimit|xindices)(?:{_WORD}){{2}}"
    rf"|(?:title|xlabel|ylabel|xdelta|ydelta|xcompress){_WORD}"
    r"|(?:[xy]log|loglog|linear|nogrid|samep|nointerp|digitop|polar|smith\w*|\w+plot)(?!\S))",
    re.IGNORECASE,
)

# What a worker remembers between tasks. By script: the names that a kept simulator must give, or
# none if it failed its trial, and its runs so far. By simulator: the circuit that it holds.
_owed: dict[str, frozenset[str]] = {}
_reruns: Counter[str] = Counter()
_loaded: WeakKeyDictionary[pool.Worker, tuple[str, Condition]] = WeakKeyDictionary()
_known_sensitivities: dict[tuple[str, str], dict[str, Array]] = {}

Waveform = list[tuple[str, Array]]  # Each curve after its name, with the axis first.
# What makes a deck one run: its condition, and the commands that give it its mismatch.
_Setup = tuple[Condition, list[str]]


@dataclass(frozen=True)
class Runs:
    """Some runs of a grid, in rising order. If `is_noisy`, each sample has its own noise."""

    grid: RunGrid
    numbers: Indices
    is_noisy: bool = False


def draws_in(deck: Deck, *, own_only: bool = False) -> bool:
    """Say whether a deck's circuit or commands draw random numbers, leaving its noise aside."""
    text = (deck.own if own_only else deck.sources.text).replace(DRAWN_STREAM, "0")
    code = "\n".join([*map(uncommented, text.split("\n")), *deck.script.commands])
    return bool(DRAWS.search(code) or _OTHER_DRAWS.search(code))


def with_drawn_mismatch(deck: Deck) -> Deck:
    """Return a deck in which the campaign draws a twin's mismatch, if nothing else is random.

    Each of the twin's draws becomes a parameter that is zero.
    """
    draws = sorted({index for _, index in _TWIN_DRAW.findall(deck.sources.text)})
    if not draws or _NEEDS_RESET & set(deck.script.verbs) or _NO_NAME_IN_A_COMMAND.search(deck.own):
        return deck
    text = _TWIN_DRAW.sub(rf"\1{{{_PINNED}\2}}", deck.sources.text)
    text += "".join(f"\n.param {_PINNED}{index}=0" for index in draws)
    pinned = replace(deck, sources=replace(deck.sources, text=text))
    return deck if draws_in(pinned) else pinned


def simulate(deck: Deck, runs: Runs, timeout: float) -> Arrays:
    """Return `values` by name and run, each run's fault, and whether the deck could be loaded."""
    found: list[Run] = []
    starts = np.flatnonzero(np.diff(runs.numbers // runs.grid.samples)) + 1
    with _KeptSimulator(deck, timeout) as simulator:
        for of_one_condition in np.split(runs.numbers, starts):
            try:
                setups = _setups(deck, replace(runs, numbers=of_one_condition), timeout)
            except SimulationError as error:
                found += [Run(fault=str(error), ending=Ending.ABORTED)] * of_one_condition.size
                continue
            while setups:
                found += (made := simulator.run(setups, to_come=runs.numbers.size - len(found)))
                del setups[: len(made)]
    for one in found:
        one.warn_of_lost_values()
    names = list(dict.fromkeys(name for one in found for name in one.values))
    values = [[one.values.get(name, np.nan) for one in found] for name in names]
    return {
        "names": np.array(names, dtype=str),
        "values": np.array(values).reshape(len(names), len(found)),
        "faults": np.array([one.fault for one in found], dtype=str),
        "loaded": np.array(any(one.temps or one.ending is Ending.KILLED for one in found)),
    }


def plain_deck(deck: Deck, run: Runs, name: str, remark: str) -> str:
    """Return the text of a file of this name that repeats one run in bare ngspice."""
    try:
        ((condition, alterations),) = _setups(deck, run, TIMEOUT)
    except SimulationError as error:
        raise SimulationError(f"{deck.name} cannot be simulated: {error}") from None
    if "trnoise" in deck.own.lower():
        warn("ngspice takes no seed for trnoise, so that noise differs each time that it is run")
    script = replace(deck.script, commands=(*alterations, *deck.script.commands))
    return replace(deck, script=script).plain(name, condition, [remark])


def plots_of(deck: Deck) -> list[str]:
    """Return a deck's first few `plot` commands."""
    return list(dict.fromkeys(c for c in deck.script.commands if verb(c) == "plot"))[:_MOST_PLOTS]


def record_plots(deck: Deck, run: Runs, timeout: float) -> Arrays:
    """Make one run, and return the names and the table of each `plot`, with the axis first."""
    ((condition, commands),), plots = _setups(deck, run, timeout), plots_of(deck)
    found: Arrays = {}
    with tempfile.TemporaryDirectory(prefix="pinchoff-") as scratch:
        for one in deck.script.commands:
            if one in plots:
                vectors = re.sub(r"\svs\s", " ", _STYLE.sub("", one)[len("plot") :], flags=re.I)
                commands += ["unset appendwrite", f"write '{scratch}/{plots.index(one)}' {vectors}"]
            elif one in deck.script.unattended:
                commands.append(one)
        decks.run(deck, condition, timeout, commands)
        for index, command in enumerate(plots):
            with suppress(OSError, KeyError, ValueError, SimulationError):
                names, curves = zip(*_curves(Path(scratch, str(index)), command), strict=True)
                table = np.real(curves)  # As ngspice draws them.
                if min(table.shape) > 1:
                    found |= {f"names{index}": np.array(names), f"table{index}": _thinned(table)}
    return found


def _curves(raw: Path, command: str) -> Waveform:
    """Return what a `plot` has written. Several analyses are drawn only if they share an axis."""
    first, *others = read_plots(raw.read_bytes())
    if not all(np.array_equal(plot.axis, first.axis) for plot in others):
        return []
    scale, *curves = first.vectors.items()
    curves += [curve for plot in others for curve in list(plot.vectors.items())[1:]]
    words = command.lower().split()
    has_own_axis = "vs" in words and scale[0] not in words
    return curves[-1:] + curves[:-1] if has_own_axis else [scale, *curves]


def _thinned(table: Array) -> Array:
    """Keep each curve's extremes in every stretch, so that no spike is lost."""
    if table.shape[1] <= _MOST_POINTS:
        return table
    parts = np.array_split(np.arange(table.shape[1]), _MOST_POINTS // 4)
    kept = [part[pick(table[:, part], 1)] for part in parts for pick in (np.argmin, np.argmax)]
    return table[:, np.unique(kept)]


def _setups(deck: Deck, runs: Runs, timeout: float) -> list[_Setup]:
    """Return those of some runs of one condition. A sample is the same die in every condition."""
    grid, samples = runs.grid, runs.numbers % runs.grid.samples
    params = grid.coordinates(runs.numbers[0])
    _, temp, _ = (params.pop(name) for name in ("corner", "temp", "sample"))
    sensitivities = _sensitivities(deck, Condition(temp, params), timeout)
    conditions = [
        Condition(temp, {"noiseseed": seed} | params if runs.is_noisy else params, seed)
        for seed in sample_seeds(grid.seed, samples).tolist()
    ]
    return list(zip(conditions, _alterations(sensitivities, grid.seed, samples), strict=True))


def _alterations(
    sensitivities: Mapping[str, Array], seed: int, samples: Indices
) -> list[list[str]]:
    """Return each sample's commands. A transistor's draws go by its name, and by nothing else."""
    commands: list[list[str]] = [[] for _ in samples]
    for name, (nominal, *raised) in sensitivities.items():
        dvt, log_gain = nominal[:, np.newaxis] + sum(
            np.outer(one - nominal, normals_at(seed, samples, name, str(index)))
            for index, one in enumerate(raised)
        )
        for own, shift, gain in zip(commands, dvt.tolist(), np.exp(log_gain).tolist(), strict=True):
            own += [f"alter {name} dvt={shift:.10g}", f"alter {name} kgain={gain:.12g}"]
    return commands


def _sensitivities(deck: Deck, condition: Condition, timeout: float) -> dict[str, Array]:
    """Return each transistor's `dvt` and log of `kgain`: as they are, and with each draw at one.

    ngspice works them out, and lists them. They are linear in the draws.
    """
    if _PINNED not in deck.sources.text:
        return {}
    if not re.search(r"\btemp\b", deck.own, re.IGNORECASE):
        condition = condition._replace(temp=None)
    if (key := (deck.library.digest, repr(condition))) not in _known_sensitivities:
        draws = re.findall(rf"^\.param ({_PINNED}\d+)=0$", deck.sources.text, re.MULTILINE)
        commands = ["listing runnable"]
        for one in draws:
            commands += [f"alterparam {one}=1", "reset", commands[0], f"alterparam {one}=0"]
        listing = decks.run(deck, condition, timeout, commands)
        listed: dict[str, list[list[float]]] = {}
        for line in filter(None, map(_LISTED.match, listing.log)):
            if given := {name: float(text) for name, text in _MISMATCH.findall(line[2])}:
                pair = [given.get("dvt", 0.0), np.log(given.get("kgain", 1.0))]
                listed.setdefault(line[1], []).append(pair)
        is_whole = listed and all(len(rows) == len(draws) + 1 for rows in listed.values())
        if listing.ending in (Ending.ABORTED, Ending.KILLED) or not is_whole:
            raise SimulationError(listing.fault or "ngspice did not list the twin's transistors")
        found = {name: np.array(rows) for name, rows in listed.items()}
        _known_sensitivities[key] = {k: rows for k, rows in found.items() if np.ptp(rows, 0).any()}
    return _known_sensitivities[key]


class _KeptSimulator:
    """A simulator for one script, which only decks of that script ever share."""

    def __init__(self, deck: Deck, timeout: float) -> None:
        script = repr([deck.own, deck.script, deck.library.lasting, replace(deck.sources, text="")])
        self._key = hashlib.sha256(script.encode(errors="replace")).hexdigest()
        self._deck, self._digest, self._timeout = deck, deck.library.digest, timeout
        self._commands = [command.lower() for command in deck.script.unattended]
        # Without a reset each `save` still holds, and ngspice slows down as they pile up.
        self._without_saves = [one for one in self._commands if verb(one) != "save"]
        self._worker: pool.Worker | None = None
        self._at_once = 1

    def __enter__(self) -> "_KeptSimulator":
        return self

    def __exit__(self, error: object, *_: object) -> None:
        self._close(healthy=not error and bool(_owed.get(self._key)))

    def run(self, setups: Sequence[_Setup], to_come: int) -> list[Run]:
        """Make the first of some runs of one condition, and perhaps the next few."""
        deck, key, (condition, alterations) = self._deck, self._key, setups[0]
        if owed := _owed.get(key):
            # Samples that are only altered in place need no new reading of the circuit.
            alike = setups[: self._at_once if alterations else 1]
            samples = [own for other, own in alike if other.params == condition.params]
            made = self._rerun(condition, samples)
            # The library words some complaints differently, so the program repeats a faulty run.
            if whole := list(takewhile(lambda r: not r.fault and r.values.keys() >= owed, made)):
                return whole
        start, commands = time.monotonic(), [*alterations, *deck.script.unattended]
        found = decks.run(deck, condition, self._timeout, commands)
        if found.ending is Ending.KILLED and time.monotonic() - start < self._timeout:
            found = decks.run(deck, condition, self._timeout, commands)  # Memory ran out?
        pays = time.monotonic() - start < _SLOW and to_come > _WORTH_KEEPING
        is_whole = found.values and not found.fault
        if pays and is_whole and deck.script.is_repeatable and key not in _owed:
            repeats = all(self._rerun(condition, [alterations]) == [found] for _ in range(2))
            _owed[key] = frozenset(found.values if repeats else ())
        return [found]

    def _rerun(self, condition: Condition, samples: Sequence[list[str]]) -> list[Run]:
        """Make a run for each sample's alterations, or as many as the simulator lives through."""
        deck, start = self._deck, time.monotonic()
        logs: list[list[str]] = [[]]
        with suppress(SimulationError):
            for line in self._log(condition, samples):
                if line == f"stdout {_NEXT_RUN}":
                    logs.append([])
                elif not line.startswith(_ROUTINE):
                    logs[-1].append(line)
        seconds_a_run = (time.monotonic() - start) / len(logs)
        self._at_once = 1 + int(min(_REQUEST, self._timeout / 10) / seconds_a_run)
        found = [decks.judged(read_log(log, deck.script.echoed), deck, condition) for log in logs]
        _reruns[self._key] += len(found)
        # One failed load can spoil every later one.
        if not all(one.values for one in found) or _reruns[self._key] >= _MOST_RUNS_KEPT:
            _reruns[self._key] = 0
            self._close(healthy=False)
        return found

    def _log(self, condition: Condition, samples: Sequence[list[str]]) -> list[str]:
        """Run the script as if the circuit had just been loaded with `.option seed`."""
        deck, unseeded = self._deck, condition._replace(seed=None)
        if not self._worker:
            startup = [*deck.sources.startup_commands, f"* {self._key}"]
            self._worker = pool.acquire(deck.compiled_plugins(), startup, deck.sources.data)
        request = partial(self._worker.request, timeout=self._timeout)
        reset, log = [f"setseed {condition.seed}", "reset"], []
        steps = [step for one in self._commands for step in (reset if one == "reset" else [one])]
        if _loaded.pop(self._worker, None) != (self._digest, unseeded):
            request("run", reset[:1], [])
            log = request("load", f"{deck.circuit(unseeded)}\n.end\n")[1]
        elif samples[0]:
            steps = self._without_saves
        else:
            steps = [*reset, *steps]
        if "alterparam" not in deck.script.verbs:
            _loaded[self._worker] = self._digest, unseeded
        commands = [*samples[0], *steps]
        for alterations in samples[1:]:
            commands += [f"echo {_NEXT_RUN}", "destroy all", *alterations, *self._without_saves]
        return log + request("run", commands, [])[1]

    def _close(self, *, healthy: bool) -> None:
        """Give the process back, or end it. The next run gets another."""
        if self._worker and healthy:
            pool.release(self._worker)
        elif self._worker:
            self._worker.stop()
        self._worker = None
