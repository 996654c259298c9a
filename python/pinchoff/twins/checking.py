"""Running a user's netlist on a kit and on its twin, and setting the results side by side."""

import math
import re
import resource
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from pinchoff.base.errors import InputError, SimulationError, SimulationTimeout, warn
from pinchoff.base.files import FileName, absolute
from pinchoff.models.control import verb
from pinchoff.models.deck import Condition, Deck, read_deck
from pinchoff.models.foreign import existing_files
from pinchoff.models.kit import find_kit
from pinchoff.models.kit_file import Kit, read_kit
from pinchoff.ngspice.readings import Readings, read_log
from pinchoff.toolchain.locate import SETTINGS, find_program
from pinchoff.twins.interface import kit_interface
from pinchoff.twins.launch import deck_on_twin, environment, staged
from pinchoff.twins.names import renamer
from pinchoff.twins.waveforms import Plot, best_stretch, distance, read_plots

TOLERANCE = 0.1
_MOST_WARNINGS = 3
_NO_ANALYSIS = ("constants", "Anonymous")
_RAW = "pinchoff_plots.raw"
_WRITE_EVERY_PLOT = f"""set pinchoff_plot = $curplot
set filetype=binary appendwrite
foreach pinchoff_each $plots
strcmp pinchoff_other $pinchoff_each const
if $pinchoff_other ne 0
setplot $pinchoff_each
write {_RAW}
end
end
setplot $pinchoff_plot""".split("\n")
# Each model has its own idea of a threshold or of the overlap, which no terminal shows.
_OWN_IDEA = re.compile(r"@[mn]\..*\[(vth|vdss|vdsat|c\w+|fug)\]")
_SHOWING = re.compile(r"\.?(plot|print|meas|save|write|wrdata|let|four|probe|hardcopy|gnuplot)")


@dataclass(frozen=True)
class TwinDifference:
    """A measurement, or a waveform of some `analysis`; then `kit` and `twin` are its peaks.

    `error` is a share of the kit's value. It is NaN if only one of the two gave a result.
    """

    name: str
    analysis: str
    kit: float
    twin: float
    error: float
    passed: bool
    _plots: tuple[Plot, ...] = field(default=(), repr=False, compare=False)


@dataclass(frozen=True)
class TwinCheck:
    """The results on both. Times are CPU seconds; `fault` is what went wrong on the twin alone."""

    kit: str
    netlist: str
    tolerance: float
    measurements: tuple[TwinDifference, ...]
    waveforms: tuple[TwinDifference, ...]
    kit_seconds: float
    twin_seconds: float
    fault: str

    @property
    def speedup(self) -> float:
        """The kit's time over the twin's."""
        return self.kit_seconds / self.twin_seconds

    @property
    def passed(self) -> bool:
        """Whether the twin ran, and everything is within the tolerance."""
        return not self.fault and all(one.passed for one in (*self.measurements, *self.waveforms))

    @property
    def summary(self) -> str:
        """The verdict and the speed-up, in a line."""
        every = (*self.measurements, *self.waveforms)
        close = f"{sum(one.passed for one in every)} of {len(every)} results"
        if self.fault:
            return f"FAILED: on the twin, {self.fault}"
        return (
            f"{'passed' if self.passed else 'FAILED'}: {close} within {100 * self.tolerance:g}%; "
            f"kit {self.kit_seconds:.3g} s, twin {self.twin_seconds:.3g} s, "
            f"{self.speedup:.1f} times as fast"
        )


class _Run(NamedTuple):
    readings: Readings
    plots: list[Plot]
    seconds: float


def check_twin(
    kit: FileName,
    netlist: FileName,
    *,
    tolerance: float = TOLERANCE,
    ignore: str | Sequence[str] = (),
    pdk_root: FileName | None = None,
    osdi: FileName | Sequence[FileName] = (),
    timeout: float | None = None,
) -> TwinCheck:
    """Run a netlist on the installed kit and on its twin, and compare what it measures and shows.

    `ignore` has patterns of names to leave out. `osdi` adds plugins. `timeout` is in seconds.
    """
    if not 0 < tolerance < math.inf:
        raise InputError(f"tolerance = {tolerance:g} must be above 0, as 0.1 for 10%")
    if timeout is not None and not 0 < timeout < math.inf:
        raise InputError(f"timeout = {timeout:g} must be a number of seconds above 0")
    described, path, plugins = read_kit(kit), absolute(netlist), existing_files(osdi)
    on_kit = read_deck(
        path, described, [find_kit(described, pdk_root)], plugins=plugins, prune=False
    )
    on_twin = deck_on_twin(path, described, pdk_root, plugins)
    if _is_random(on_kit, described, pdk_root):
        warn("statistics are on, and the kit and the twin draw different samples")
    theirs = _run(on_kit, timeout)
    if not (theirs.plots or theirs.readings.values):
        reason = theirs.readings.fault or "it has no analysis"
        raise SimulationError(f"{path.name} gives no result on the kit itself: {reason}")
    if theirs.readings.fault:
        warn(f"on the kit itself: {theirs.readings.fault}")
    ours = _run(on_twin, timeout)
    patterns = [one.lower() for one in ([ignore] if isinstance(ignore, str) else ignore)]
    pair = _Pair(theirs, ours, on_kit, described, tolerance, patterns)
    measurements, waveforms = tuple(pair.measurements()), tuple(pair.waveforms())
    if not (measurements or waveforms):
        raise InputError(f"{path.name} leaves nothing to compare")
    fault = "" if theirs.readings.fault or ours.readings.values else ours.readings.fault
    times = theirs.seconds, ours.seconds
    return TwinCheck(described.name, str(path), tolerance, measurements, waveforms, *times, fault)


def _is_random(deck: Deck, kit: Kit, pdk_root: FileName | None) -> bool:
    interface = kit_interface(kit, pdk_root)
    corners = filter(None, map(interface.sections.get, deck.cornered.values()))
    for kind in {kind for corner in corners for kind in corner.statistics}:
        switch = interface.statistics[kind].partition("*")[0]
        values = re.findall(rf"\b{re.escape(switch)}\s*=\s*([\d.]+)", deck.sources.text.lower())
        if not values or values[-1].strip("0."):
            return True
    return False


def _run(deck: Deck, timeout: float | None) -> _Run:
    commands = []
    for command in deck.script.unattended:
        commands += [*_WRITE_EVERY_PLOT * (verb(command) in ("destroy", "quit", "exit")), command]
    with staged(deck, deck.text(Condition(), commands + _WRITE_EVERY_PLOT), SETTINGS) as file:
        before = _children_seconds()
        try:
            done = subprocess.run(
                [find_program().path, "-b", file.name],
                cwd=file.parent,
                env=environment(deck, file),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                errors="replace",
                timeout=timeout,
            )
        except subprocess.TimeoutExpired:
            raise SimulationTimeout(f"ngspice was stopped after {timeout:g} s") from None
        seconds = max(_children_seconds() - before, 1e-3)
        raw = file.with_name(_RAW)
        every = read_plots(raw.read_bytes() if raw.is_file() else b"")
        plots = [plot for plot in every if plot.name not in _NO_ANALYSIS]
    # Printed tables are among the waveforms, and a few transistors out of range stand for all.
    lines = [line for line in done.stdout.splitlines() if not line.startswith("Index")]
    outside = dict.fromkeys(line for line in lines if "extrapolated:" in line)
    repeated = set(list(outside)[_MOST_WARNINGS:])
    log = [f"stdout {line}" for line in lines if line not in repeated]
    log += [f"stderr {line}" for line in done.stderr.splitlines()]
    return _Run(read_log(log, deck.script.echoed), plots, seconds)


def _children_seconds() -> float:
    return float(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]))


class _Pair:
    def __init__(
        self, kit: _Run, twin: _Run, deck: Deck, described: Kit, tolerance: float, ignore: list[str]
    ) -> None:
        self._kit, self._twin, self._tolerance, self._ignore = kit, twin, tolerance, ignore
        self._renamed = renamer(described, deck.own)
        lines = [line.strip().lower() for line in (*deck.commands, *deck.own.split("\n"))]
        shown = " ".join(filter(_SHOWING.match, lines))
        self._shown = set(map(_bare, re.findall(r"-?\bi\([^()]*\)|[^\s(),=*/+'\"{}]+", shown)))

    def measurements(self) -> Iterator[TwinDifference]:
        for name, theirs in self._kit.readings.values.items():
            if not self._is_ignored(name):
                ours = self._twin.readings.values.get(self._renamed(name), math.nan)
                error = 0.0 if ours == theirs else abs(ours - theirs) / max(abs(theirs), 1e-300)
                yield TwinDifference(name, "", theirs, ours, error, error <= self._tolerance)

    def waveforms(self) -> Iterator[TwinDifference]:
        for index, theirs in enumerate(self._kit.plots):
            found = [p for p in self._twin.plots[index : index + 1] if p.name == theirs.name]
            vectors = found[0].vectors if found else {}
            same = {
                n: vectors[self._renamed(n)] for n in theirs.vectors if self._renamed(n) in vectors
            }
            ours = Plot(theirs.name, theirs.scale, same, theirs.kinds)
            names = self._compared(theirs)
            errors = self._errors(theirs, ours, [name for name in names if name in same])
            repeated = sum(plot.name == theirs.name for plot in self._kit.plots) > 1
            for name in names:
                peaks = _peak(theirs, name), _peak(ours, name)
                error = errors.get(name, math.nan)
                analysis = theirs.name + f" #{index + 1}" * repeated
                passed = error <= self._tolerance
                yield TwinDifference(name, analysis, *peaks, error, passed, (theirs, ours))

    def _errors(self, theirs: Plot, ours: Plot, names: list[str]) -> dict[str, float]:
        errors = {name: distance(theirs, ours, name) for name in names}
        failed = [name for name in names if errors[name] > self._tolerance]
        if theirs.scale == "time" and failed:
            clearest = max(failed, key=lambda n: (theirs.kinds[n] == "voltage", errors[n]))
            stretch = best_stretch(theirs, ours, clearest)
            for name in failed:
                stretched = max(abs(stretch - 1), distance(theirs, ours, name, stretch))
                errors[name] = min(errors[name], stretched)
        return errors

    def _compared(self, plot: Plot) -> list[str]:
        """Return what the deck shows, or else every node and source outside its subcircuits."""
        names = [name for name in plot.vectors if name != plot.scale and not _OWN_IDEA.search(name)]
        shown = [name for name in names if _bare(name) in self._shown]
        outer = [name for name in names if not re.search(r"[.#]", _bare(name))]
        printed = set(map(_bare, self._kit.readings.values)) if not plot.scale else set()
        chosen = (name for name in shown or outer if _bare(name) not in printed)
        return [name for name in chosen if not self._is_ignored(name)]

    def _is_ignored(self, name: str) -> bool:
        return any(name == one or fnmatchcase(name, one) for one in self._ignore)


def _bare(name: str) -> str:
    """Return one spelling of a vector's name: a node's, a device's output, or i(SOURCE)."""
    bare = re.sub(r"^(?:v\(|i\((?=@))(.*)\)$", r"\1", name.lstrip("-"))
    return re.sub(r"(.*)#branch$", r"i(\1)", bare)


def _peak(plot: Plot, name: str) -> float:
    if name not in plot.vectors:
        return math.nan
    values = np.abs(plot.vectors[name]) if plot.scale == "frequency" else plot.vectors[name].real
    return float(values[np.abs(values).argmax()])
