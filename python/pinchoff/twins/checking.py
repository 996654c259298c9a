"""Running a user's netlist on a kit and on its twin, and setting the results side by side."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from pinchoff.base.errors import InputError, SimulationError, warn
from pinchoff.base.files import FileName, absolute
from pinchoff.base.schema import to_number
from pinchoff.engines.decks import run
from pinchoff.models.deck import Condition, Deck, kit_folder_of_deck, read_deck
from pinchoff.models.foreign import existing_files
from pinchoff.models.kit import Kit, find_kit, read_kit
from pinchoff.ngspice.output import Ending, Plot, Run, printed, read_log
from pinchoff.twins import differences
from pinchoff.twins.differences import Distance, Units, between_values
from pinchoff.twins.interface import kit_interface
from pinchoff.twins.launch import Names, deck_on_twin

TOLERANCE = 0.1
# Each model has its own idea of a threshold or of the overlap, which no terminal shows.
_OWN_IDEA = re.compile(r"@[mn]\..*\[(vth|vdss|vdsat|c\w+|fug)\]")
_SHOWING = re.compile(r"\.?(plot|print|meas|save|write|wrdata|let|four|probe|hardcopy|gnuplot)")
_THD = re.compile(r"fourier analysis for (\S+):\s+no. harmonics: \d+, thd: (\S+) %")
_ROOT = re.compile(r"(?:\w+\()?(pole|zero)\(\d+\)+")


@dataclass(frozen=True)
class TwinDifference:
    """A measurement, or a waveform of some `analysis`; then `kit` and `twin` are its peaks.

    `error` is a share of the kit's value, and NaN unless both gave a number. `difference` is in the
    result's own `unit`, which is named if it is "dB", "deg" or "rad".
    """

    name: str
    analysis: str
    kit: float
    twin: float
    error: float
    passed: bool
    difference: float = math.nan
    unit: str = ""
    _plots: tuple[Plot, ...] = field(default=(), repr=False, compare=False)

    @property
    def remark(self) -> str:
        """The error as a designer would say it, or which side gave no number."""
        sides = {"the kit": self.kit, "the twin": self.twin}
        if lacking := [side for side, value in sides.items() if not math.isfinite(value)]:
            return f"{' and '.join(lacking)} gave no number"
        if math.isnan(self.error):
            return "the two cover different ranges"
        if self.unit:
            return f"{self.difference:.2f} {self.unit}"
        return f"{100 * self.error:.1f}%" if self.error < 10 else f"{self.difference:.3g} apart"


@dataclass(frozen=True)
class TwinCheck:
    """The results on both. Times are CPU seconds; `fault` says how a run failed to finish."""

    kit: str
    netlist: str
    tolerance: float
    measurements: tuple[TwinDifference, ...]
    waveforms: tuple[TwinDifference, ...]
    kit_seconds: float
    twin_seconds: float
    fault: str
    _sections: tuple[str, ...] = field(default=(), repr=False, compare=False)
    _files: tuple[Path, ...] = field(default=(), repr=False, compare=False)

    @property
    def speedup(self) -> float:
        """The kit's time over the twin's."""
        return self.kit_seconds / self.twin_seconds

    @property
    def passed(self) -> bool:
        """Whether both runs finished, and everything is within its tolerance."""
        return not self.fault and all(one.passed for one in (*self.measurements, *self.waveforms))

    @property
    def summary(self) -> str:
        """The verdict and the speed-up, in a line."""
        if self.fault:
            return f"FAILED: {self.fault}"
        every = (*self.measurements, *self.waveforms)
        close = f"{sum(one.passed for one in every)} of {len(every)} results"
        return (
            f"{'passed' if self.passed else 'FAILED'}: {close} within {100 * self.tolerance:g}%; "
            f"kit {self.kit_seconds:.3g} s, twin {self.twin_seconds:.3g} s, "
            f"{self.speedup:.1f} times as fast"
        )


def check_twin(
    kit: FileName,
    netlist: FileName,
    *,
    tolerance: float = TOLERANCE,
    absolute_tolerance: Mapping[str, float | str] | None = None,
    ignore: str | Sequence[str] = (),
    pdk_root: FileName | None = None,
    osdi: FileName | Sequence[FileName] = (),
    timeout: float | None = None,
) -> TwinCheck:
    """Run a netlist on the installed kit and on its twin, and compare what it measures and shows.

    `absolute_tolerance` gives results their own, in their own unit, and `ignore` leaves some out;
    both take names or patterns. `osdi` adds plugins. `timeout` is in seconds.
    """
    if not 0 < tolerance < math.inf:
        raise InputError(f"tolerance = {tolerance:g} must be above 0, as 0.1 for 10%")
    if timeout is not None and not 0 < timeout < math.inf:
        raise InputError(f"timeout = {timeout:g} must be a number of seconds above 0")
    own = {}
    for name, value in (absolute_tolerance or {}).items():
        own[name.lower()] = to_number(value, f"tolerance of {name}")
        if own[name.lower()] <= 0:
            raise InputError(f"the tolerance of {name} must be above 0")
    described, path, plugins = read_kit(kit), absolute(netlist), existing_files(osdi)
    installed = find_kit(described, pdk_root)
    # The kit is the one that the netlist itself loads, if that is to be had.
    named = None if pdk_root else kit_folder_of_deck(path, described)
    folders = [named, installed] if named else [installed]
    on_kit = read_deck(path, described, folders, plugins=plugins, prune=False)
    on_twin = deck_on_twin(path, described, pdk_root, plugins)
    if _is_random(on_kit, described, pdk_root):
        warn("statistics are on, and the kit and the twin draw different samples")
    condition = Condition()
    if "noisefmax" in on_kit.own_params():
        warn("noisefmax is set to 0, as the kit's transistors make no noise in a transient")
        condition = Condition(params={"noisefmax": 0})
    theirs = _run(on_kit, condition, timeout)
    if not (theirs.temps or theirs.plots or theirs.ending is Ending.KILLED):
        reason = theirs.fault or "it has no analysis"
        raise SimulationError(f"{path.name} gives no result on the kit itself: {reason}")
    ours = _run(on_twin, condition, timeout)
    patterns = [one.lower() for one in ([ignore] if isinstance(ignore, str) else ignore)]
    names = Names(described, on_twin.sources.text, pdk_root)
    pair = _Comparison(theirs, ours, on_kit, names, tolerance, own, patterns)
    measurements, waveforms = (*pair.measurements(), *pair.roots()), tuple(pair.waveforms())
    if not (fault := pair.fault()):
        if not (found := [one.name for one in (*measurements, *waveforms)]):
            raise InputError(f"{path.name} leaves nothing to compare")
        for pattern in (one for one in own if not any(_matches(name, one) for name in found)):
            raise InputError(f"{pattern} has a tolerance, but is none of {', '.join(found[:20])}")
    return TwinCheck(
        described.name,
        str(path),
        tolerance,
        measurements,
        waveforms,
        max(theirs.seconds, 1e-3),
        max(ours.seconds, 1e-3),
        fault,
        tuple(filter(None, on_kit.cornered.values())),
        on_kit.files,
    )


def _run(deck: Deck, condition: Condition, timeout: float | None) -> Run:
    """Run a deck for its plots and values, with the distortion that `fourier` or `.four` gives."""
    commands = list(deck.script.unattended)
    for card in (one for one in deck.cards if re.match(r"\.four\w*\s+\d", one.code)):
        commands += ["setplot tran", f"fourier {card.code.split(maxsplit=1)[1]}"]
    found = run(deck, condition, timeout, commands, plots=True)
    history = dict(found.history)
    for name, percent in _THD.findall(printed(found.log).lower()) if found.plots else ():
        history.setdefault(f"thd({name})", []).append(float(percent))
    return replace(found, history=history)


def _is_random(deck: Deck, kit: Kit, pdk_root: FileName | None) -> bool:
    interface = kit_interface(kit, pdk_root)
    corners = filter(None, map(interface.sections.get, deck.cornered.values()))
    for kind in {kind for corner in corners for kind in corner.statistics}:
        switch = interface.statistics[kind].partition("*")[0]
        values = re.findall(rf"\b{re.escape(switch)}\s*=\s*([\d.]+)", deck.sources.text.lower())
        if not values or values[-1].strip("0."):
            return True
    return False


@dataclass
class _Comparison:
    """The two runs of a deck, as it is written for the kit."""

    kit: Run
    twin: Run
    deck: Deck
    names: Names
    tolerance: float
    absolute: Mapping[str, float]
    ignore: Sequence[str]

    def __post_init__(self) -> None:
        cards = (one.code for one in self.deck.cards)
        lines = [*self.deck.sources.spiceinit, *self.deck.commands, *cards]
        self._units = Units(lines)
        shown = " ".join(filter(_SHOWING.match, map(str.lower, lines)))
        self._shown = set(map(_bare, re.findall(r"-?\bi\([^()]*\)|[^\s(),=*/+'\"{}]+", shown)))

    def fault(self) -> str:
        """Say how each run ended, unless it finished or lacks only what is ignored."""
        ignored = list(filter(self._is_ignored, self.kit.history))
        kit = self._excused(self.kit, ignored)
        twin = self._excused(self.twin, list(map(self.names.renamed, ignored)))
        runs = {"the kit": kit, "the twin": twin}
        if kit.ending is twin.ending is Ending.ABORTED or kit.fault == twin.fault:
            runs = {"both the kit and the twin": kit}
        return "; ".join(f"on {side}, {one.verdict}" for side, one in runs.items() if one.fault)

    def _excused(self, found: Run, names: Sequence[str]) -> Run:
        """Return a run as it would have ended without some of its measurements."""
        lacking = {name for name in names if name not in found.values}
        if found.ending is not Ending.NO_VALUE or not lacking:
            return found
        rest = [line for line in found.log if lacking.isdisjoint(line.lower().split())]
        owed = [name for name in self.deck.script.measured if name not in lacking]
        return read_log(rest, self.deck.script.echoed).owing(owed)

    def measurements(self) -> Iterator[TwinDifference]:
        """Yield each value that was printed; the earlier ones of a name as name#1 and so on."""
        for name, theirs in self.kit.history.items():
            if self._is_ignored(name) or _ROOT.fullmatch(name):
                continue
            ours = self.twin.history.get(self.names.renamed(name), [math.nan])
            pairs = [(theirs[-1], ours[-1])]
            if len(theirs) == len(ours):  # A loop may take more turns on one of them.
                every = np.array([theirs, ours]).T
                is_new = ~np.isclose(every[:-1], every[1:], 1e-5, 0, equal_nan=True).all(axis=1)
                pairs = [*every[:-1][is_new].tolist(), *pairs]
            unit = self._units.of(name)
            for number, pair in enumerate(pairs, start=1):
                found = self._judged(name, "", *pair, between_values(*pair, unit), unit)
                yield found if number == len(pairs) else replace(found, name=f"{name}#{number}")

    def roots(self) -> Iterator[TwinDifference]:
        """Yield the poles and zeros by their magnitudes, negative in the left half-plane."""
        for analysis, *plots in self._plots():
            for kind in ("pole", "zero"):
                sides = (
                    [v[0] for k, v in one.vectors.items() if (m := _ROOT.match(k)) and m[1] == kind]
                    for one in plots
                )
                for number, pair in enumerate(differences.paired_roots(*sides), start=1):
                    if not self._is_ignored(name := f"{kind}({number})"):
                        theirs, ours = (math.copysign(abs(one), one.real) for one in pair)
                        yield self._judged(name, analysis, theirs, ours, between_values(*pair))

    def waveforms(self) -> Iterator[TwinDifference]:
        """Yield each vector that is compared."""
        for analysis, theirs, ours in self._plots():
            names = self._compared(theirs)
            found = {name: self._waveform(analysis, name, theirs, ours) for name in names}
            failed = [one for one in found.values() if not one.passed and one.error > 0]
            if theirs.scale == "time" and failed:
                clearest = max(failed, key=lambda w: (theirs.kinds[w.name] == "voltage", w.error))
                stretch = differences.best_stretch(theirs, ours, clearest.name)
                for one in failed:
                    stretched = self._waveform(analysis, one.name, theirs, ours, stretch)
                    found[one.name] = min(one, stretched, key=lambda w: w.error)
            yield from found.values()

    def _plots(self) -> Iterator[tuple[str, Plot, Plot]]:
        """Yield each analysis with its plots, both under the kit's names."""
        for index, theirs in enumerate(() if self.twin.broke_off else self.kit.plots):
            found = [p for p in self.twin.plots[index : index + 1] if p.name == theirs.name]
            vectors = found[0].vectors if found else {}
            kits = {self.names.renamed(name): name for name in theirs.vectors}
            ours = replace(theirs, vectors={kits.get(k, k): v for k, v in vectors.items()})
            is_repeated = sum(plot.name == theirs.name for plot in self.kit.plots) > 1
            yield f"{theirs.name} #{index + 1}" if is_repeated else theirs.name, theirs, ours

    def _waveform(
        self, analysis: str, name: str, theirs: Plot, ours: Plot, stretch: float = 1.0
    ) -> TwinDifference:
        unit = self._units.of(name) or ("dB" if theirs.kinds[name] == "decibel" else "")
        least = differences.least_level(theirs, name, is_named=_bare(name) in self._shown)
        least = 0.0 if self._units.defines(_bare(name)) else least
        apart = Distance()
        if name in ours.vectors:
            apart = differences.between_vectors(theirs, ours, name, unit, least, stretch)
            apart = apart._replace(share=max(apart.share, abs(stretch - 1)))
        peaks = _peak(theirs, name, unit), _peak(ours, name, unit)
        return replace(self._judged(name, analysis, *peaks, apart, unit), _plots=(theirs, ours))

    def _judged(
        self, name: str, analysis: str, theirs: float, ours: float, apart: Distance, unit: str = ""
    ) -> TwinDifference:
        own = [limit for pattern, limit in self.absolute.items() if _matches(name, pattern)]
        passed = bool(apart.absolute <= own[-1] if own else apart.share <= self.tolerance)
        share, difference = apart
        return TwinDifference(name, analysis, theirs, ours, share, passed, difference, unit)

    def _compared(self, plot: Plot) -> list[str]:
        """Return what the deck shows, or else every node and source outside its subcircuits."""
        names = [name for name in plot.vectors if name != plot.scale and not _ROOT.match(name)]
        names = [name for name in names if not _OWN_IDEA.search(name)]
        shown = [name for name in names if _bare(name) in self._shown]
        outer = [name for name in names if not re.search(r"[.#]", _bare(name))]
        listed = set(map(_bare, self.kit.history)) if not plot.scale else set()
        chosen = (name for name in shown or outer if _bare(name) not in listed)
        return [name for name in chosen if not self._is_ignored(name)]

    def _is_ignored(self, name: str) -> bool:
        return any(_matches(name, pattern) for pattern in self.ignore)


def _matches(name: str, pattern: str) -> bool:
    spellings = name, _bare(name), re.sub(r"#\d+$", "", name)
    return any(one == pattern or fnmatchcase(one, pattern) for one in spellings)


def _bare(name: str) -> str:
    """Return one spelling of a vector's name: a node's, a device's output, or i(SOURCE)."""
    bare = re.sub(r"^(?:v\(|i\((?=@))(.*)\)$", r"\1", name.lstrip("-"))
    return re.sub(r"(.*)#branch$", r"i(\1)", bare)


def _peak(plot: Plot, name: str, unit: str) -> float:
    if name not in plot.vectors:
        return math.nan
    values = plot.vectors[name]
    values = np.abs(values) if plot.scale == "frequency" and not unit else values.real
    return float(values.max() if unit == "dB" else values[np.abs(values).argmax()])
