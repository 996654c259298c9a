"""A testbench with its conditions and limits, and the checks that it varies what it says."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec import field

from pinchoff.base.errors import InputError, unknown_name, warn
from pinchoff.base.numbers import engineering
from pinchoff.base.schema import Number, Record
from pinchoff.campaigns import Count
from pinchoff.campaigns.grid import Indices, RunGrid
from pinchoff.campaigns.runs import Runs, draws_in
from pinchoff.models.control import ANALYSES, Script
from pinchoff.models.deck import Deck
from pinchoff.models.points import Array
from pinchoff.models.spice_text import blocks, numbered, statements, uncommented

_OF_NODES = (".subckt", ".global", ".save", ".ic", ".nodeset", ".print", ".plot", ".probe")


class Limit(Record, frozen=True):
    """What a measurement must meet, and how it is shown.

    With `sigma`, the mean and so many standard deviations must lie within the bounds; with
    `share`, that part of the samples. One that is not `binding` fails nothing.
    """

    low: Number = field(default=-math.inf, name="min")
    target: Number = field(default=math.nan, name="typ")
    high: Number = field(default=math.inf, name="max")
    sigma: Number = 0.0
    share: Number = field(default=1.0, name="yield")
    binding: bool = field(default=True, name="fail")
    unit: str = ""
    description: str = ""

    def __post_init__(self) -> None:
        if self.low > self.high:
            raise InputError(f"min = {self.low:g} is above max = {self.high:g}")
        if self.sigma < 0:
            raise InputError("sigma must be at least 0")
        if not 0 <= self.share <= 1:
            raise InputError("yield is a share of the samples, as 0.99")
        if self.sigma and self.share < 1:
            raise InputError("give either sigma or yield")

    @property
    def is_bounded(self) -> bool:
        """Whether there is anything to meet."""
        return math.isfinite(self.low) or math.isfinite(self.high)

    @property
    def is_statistical(self) -> bool:
        """Whether it speaks of all dies, of which the samples give only an estimate."""
        return bool(self.sigma) or self.share < 1

    def margins(self, values: Array) -> Array:
        """Return how far each value lies within the bounds; outside them, that is negative."""
        return np.minimum(values - self.low, self.high - values)


class Confirmation(Record, frozen=True):
    """How many of the worst conditions are run on the kit, and how near a limit is marginal."""

    worst: Count = 1
    margin: Number = 0.05

    def __post_init__(self) -> None:
        if self.margin < 0:
            raise InputError("margin must be at least 0")


@dataclass(frozen=True)
class CircuitBench:
    """`decks` holds a deck for each corner, on "twin", on "kit", or on both in that order.

    The grid's axes are the corner, the temperature and the parameters. The campaign numbers its
    runs from `first`. `typical` is a condition. `statistics` names what the samples draw: the
    kit's kinds, and "noise".
    """

    name: str
    circuit: Path
    kit: str
    decks: Mapping[str, Sequence[Deck]]
    grid: RunGrid
    first: int
    typical: int
    statistics: Sequence[str]
    is_random: bool
    limits: Mapping[str, Limit]
    confirmation: Confirmation | None

    @property
    def swept(self) -> list[str]:
        """The parameters that take several values."""
        return [name for name, values in list(self.grid.axes.items())[2:] if values.size > 1]

    @property
    def all_decks(self) -> list[Deck]:
        """The decks of every model and corner."""
        return [deck for row in self.decks.values() for deck in row]

    @property
    def binding(self) -> dict[str, Limit]:
        """The limits that a run can fail."""
        return {name: one for name, one in self.limits.items() if one.binding and one.is_bounded}

    @property
    def has_yield(self) -> bool:
        """Whether there are samples, and a limit for them to miss."""
        return self.grid.samples > 1 and bool(self.binding)

    def limit(self, name: str) -> Limit:
        """Return a measurement's limit, which may ask for nothing."""
        return self.limits.get(name, Limit())

    def task(self, model: str, runs: Indices | list[int]) -> tuple[Deck, Runs]:
        """Return what a worker needs for some runs of one corner."""
        deck = self.decks[model][int(self.grid.places(runs[0])["corner"])]
        return deck, Runs(self.grid, np.asarray(runs), is_noisy="noise" in self.statistics)

    def label(self, condition: int) -> str:
        """Return a condition for people: `ss, 125 C, vdd=3`."""
        at = self.grid.coordinates(condition * self.grid.samples)
        params = [f"{name}={_as_written(at[name])}" for name in self.swept]
        return ", ".join([at["corner"], f"{at['temp']:g} C", *params])

    def describe(self, run: int) -> str:
        """Return a run for people, with the number that repeats it."""
        condition, sample = divmod(run, self.grid.samples)
        drawn = f", sample {sample}" if self.grid.samples > 1 else ""
        return f"{self.label(condition)}{drawn} (run {self.first + run})"

    def on(self, model: str) -> str:
        """Return what a model's runs were simulated on, to follow other words."""
        if not self.kit:
            return ""
        return f" on the twin of {self.kit}" if model == "twin" else f" on {self.kit}"


@dataclass(frozen=True)
class Study:
    """A circuit campaign. Its benches have names if there are `[benches]`."""

    title: str
    text: str
    files: tuple[Path, ...]
    benches: tuple[CircuitBench, ...]


def check_params(decks: Sequence[Deck], grid: RunGrid) -> None:
    """Refuse a parameter whose value would reach nothing."""
    for corner, deck in enumerate(decks):
        fixed = [name for name, (_, values) in grid.tied.items() if not math.isnan(values[corner])]
        for name in (*list(grid.axes)[2:], *fixed):
            if name == "noisefmax" and name not in deck.own_params():
                raise InputError(f"params: {deck.name} needs its own line .param noisefmax=...")
            if not is_used(name, deck):
                if name in (own := deck.own_params()):
                    raise InputError(f"params: {deck.name} sets {name}, but uses it nowhere")
                unknown = unknown_name(f".param of {deck.name}", name, own)
                raise InputError(f"params: {unknown} (a subcircuit's own cannot be set)")
            altering = re.compile(rf"alterparam\s+{name}\s*=", re.IGNORECASE)
            if any(map(altering.match, deck.script.commands)):
                warn(
                    f"{deck.name} changes {name} itself with alterparam, and that value then holds"
                )


def check_deck(deck: Deck, path: Path, *, must_draw: bool) -> None:
    """Refuse a netlist that measures nothing, or draws nothing for its samples."""
    script = deck.script
    if not set(script.verbs) & {"run", *ANALYSES}:
        raise InputError(f"{path} has no analysis")
    if not (script.measured or script.printed or script.echoed or "meas" in script.verbs):
        raise InputError(f"{path} measures nothing: give it .meas lines, or meas or print commands")
    if must_draw and not draws_in(deck):
        raise InputError(f"nothing in {path} is random: name its kit, or use agauss() in it")


def has_noise(deck: Deck, grid: RunGrid) -> bool:
    """Say whether transient noise is on in some run. Refuse it where nothing would make it."""
    values = grid.tied["noisefmax"][1] if "noisefmax" in grid.tied else grid.axes.get("noisefmax")
    own = deck.own_params().get("noisefmax", "0").strip("{}' ")
    is_on = re.fullmatch(r"[0.]+[a-z]*", own) is None
    if not (is_on if values is None else np.nan_to_num(values, nan=is_on).any()):
        return False
    if not is_used("noisefmax", deck):
        raise InputError(
            f"{deck.name} sets noisefmax, but only Pinchoff's transistors make noise in a "
            "transient; run it with twin = true, and without confirm"
        )
    return is_used("noiseseed", deck)


def is_given_by(name: str, script: Script) -> bool:
    """Say whether a netlist may give a measurement of this name, as ngspice prints it."""
    inner = re.sub(r"^(?:real|imag)\((.*)\)$", r"\1", name)
    words = script.printed
    if any(word in ("all", "allv", "alli") or "$" in word for word in words):
        return True
    if any("$" in one and one.lower().startswith("meas") for one in script.commands):
        return True
    joined = {"".join(words[a : a + n]) for a in range(len(words)) for n in range(1, 16)}
    return not {name, inner}.isdisjoint({*script.measured, *script.echoed, *joined})


def is_used(name: str, deck: Deck) -> bool:
    """Say whether anything reads a global parameter, where no subcircuit has one of that name."""
    for block in blocks(numbered(deck.sources.text)):
        text = " ".join(uncommented(line.text) for line in block.lines)
        if name not in text:
            continue
        own = [s for s in statements(block.lines) if s.words[0].text in (".subckt", ".param")]
        if block.kind == ".subckt" and any(name in one.split()[1] for one in own):
            continue
        word = rf"(?<![\w.]){name}(?![\w.])"
        in_expression = rf"\{{[^{{}}]*{word}[^{{}}]*\}}|'[^']*{word}[^']*'"
        if re.search(rf"{in_expression}|[=*/+,(-]\s*(?<![vi]\(){word}(?!\s*=[^=])", text):
            return True
        # Outside brackets, a name may be a value once the nodes are past.
        for words in (one.split()[0] for one in statements(block.lines)):
            head = words[0] if words else "x"
            first = 1 if head[0] == "." else 5 if head[0] in "eg" else 3
            if head[0] not in "xmnq" and head not in _OF_NODES and name in words[first:]:
                return True
    return False


def _as_written(value: float) -> str:
    """Return a parameter's value as designers write it: `3.3`, `10u`, `2meg`."""
    if not value or 0.01 <= abs(value) < 1000:
        return f"{value:.9g}"
    return engineering(value, digits=9).replace(" ", "").replace("M", "meg")
