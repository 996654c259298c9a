"""The model's parameters and outputs, read from their one declaration in the Verilog-A.

The top of va/parameters.vams explains the attributes.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from types import MappingProxyType

from pinchoff.base.errors import InputError, unknown_name
from pinchoff.base.files import read_text
from pinchoff.base.numbers import finite_number
from pinchoff.base.resources import source_dir

_NUMBER = r"[+-]?(?:inf|\d+\.?\d*(?:[eE][+-]?\d+)?)"
_ATTRIBUTES = r'\(\*(?P<attributes>(?:\s*\w+\s*=\s*"[^"]*"\s*,?)+)\s*\*\)\s*'
_PARAMETER = re.compile(
    rf"{_ATTRIBUTES}parameter\s+(?P<kind>real|integer)\s+(?P<name>[a-z][a-z0-9]*)"
    rf"\s*=\s*(?P<default>{_NUMBER})"
    rf"\s+from\s*(?P<opening>[\[(])\s*(?P<low>{_NUMBER})\s*:\s*(?P<high>{_NUMBER})\s*"
    rf"(?P<closing>[\])])"
    rf"(?:\s*exclude\s+(?:(?P<excluded>{_NUMBER})|\({_NUMBER}:(?P<least>{_NUMBER})\)))?\s*;"
)
_OUTPUT = re.compile(rf"{_ATTRIBUTES}real\s+(?P<name>[a-z]\w*)\s*;")
_STATEMENT = re.compile(
    r"^[ \t]*(?://\s*==\s*(?P<heading>.*?)\s*=="
    r'|(?P<declared>(?:\(\*|parameter\b(?!\s+string))(?:"[^"]*"|[^";])*;))',
    re.MULTILINE,
)
_SEARCH = re.compile(rf"({_NUMBER}):({_NUMBER}) (factor|step)=({_NUMBER})")
_FILES = "parameters.vams effects/*.vams gate_charge.vams parasitics/*.vams corrections/*.vams"

_LARGEST_WEIGHT = 50
_LETTERS = {
    "o": "this instance's own",
    **{"l": "1/L", "s": "short-channel", "p": "pocket", "x": "ln L", "w": "edge"},
    **{"n": "narrow-width", "y": "ln W", "t": "temperature", "f": "finger", "a": "stress"},
}
_USUAL = "l s p x w n y lw ln ll xx ww yy ly sw sn xw xy t lt xt wt tt f"
_SHAPES = {"": _USUAL, "stress": f"{_USUAL} a la wa", "temperature": "t tt"}


@dataclass(frozen=True)
class Range:
    """Where a fit looks for a parameter. With a `factor` it moves by ratios, else by a `step`."""

    low: float = -math.inf
    high: float = math.inf
    factor: float = 0.0
    step: float = 0.0


@dataclass(frozen=True)
class Parameter:
    """One card or instance parameter, with the range that it may take."""

    name: str
    default: float
    low: float
    high: float
    unit: str
    description: str
    group: str  # its heading, which names its effect
    file: str  # where in va/ it is declared
    kind: str  # "physics", "range", or "correction", as every weight of a shape is
    low_open: bool = False
    high_open: bool = False
    is_instance: bool = False
    is_integer: bool = False
    excluded: float | None = None
    off: float | None = None  # the value that turns its effect off
    scaling: str = ""  # whether its weights make a "factor" or a "term"
    shapes: tuple[str, ...] = ()  # the suffixes of those weights on a card
    offsets: tuple[str, ...] = ()  # and of those on an instance
    search: Range | None = None
    stage: str = "current"  # what a fit takes it from

    @property
    def is_correction(self) -> bool:
        """Whether it is empirical, rather than physics."""
        return self.kind == "correction"

    @property
    def range_text(self) -> str:
        """The allowed range as an interval: `(0, 0.1]`."""
        opening, closing = "[("[self.low_open], "])"[self.high_open]
        hole = "" if self.excluded is None else f" except {self.excluded:g}"
        return f"{opening}{self.low:g}, {self.high:g}{closing}{hole}"

    @property
    def is_optional(self) -> bool:
        """Whether the default, which then lies below the range, only marks it as not given."""
        return self.default < self.low

    def check(self, value: float | str) -> float:
        """Return `value` as a plain float, or raise `InputError` if the model would refuse it."""
        number = finite_number(value, self.name)
        above = number > self.low if self.low_open else number >= self.low
        below = number < self.high if self.high_open else number <= self.high
        if not ((above and below) or number == self.default) or number == self.excluded:
            hint = self._unit_hint(number)
            raise InputError(
                f"{self.name} = {number:.12g} is outside its range "
                f"{f'{self.range_text} {self.unit}'.rstrip()}{hint}"
            )
        if self.is_integer and not number.is_integer():
            raise InputError(f"{self.name} = {number:.12g} must be a whole number")
        return number

    def _unit_hint(self, number: float) -> str:
        if self.unit == "m" and number > self.high >= number * 1e-6:
            return f"; lengths are in metres, so write {number:g}u for micrometres"
        return ""


@dataclass(frozen=True)
class Output:
    """One operating-point variable."""

    name: str
    unit: str
    description: str


def check_parameter(name: str, value: float) -> float:
    """Return `value` as a float if the model has a parameter `name` that accepts it."""
    table = parameter_table()
    if name not in table:
        raise unknown_name("parameter", name, table)
    return table[name].check(value)


@cache
def parameter_table() -> Mapping[str, Parameter]:
    """Return every card and instance parameter by name; each quantity's weights follow it."""
    return MappingProxyType(
        {
            parameter.name: parameter
            for quantity, defaults in _quantities()
            for parameter in (quantity, *_weights(quantity, defaults))
        }
    )


@cache
def output_table() -> Mapping[str, Output]:
    """Return every operating-point variable by name, in the order declared."""
    return MappingProxyType(
        {
            match["name"]: Output(match["name"], notes.get("units", ""), notes.get("desc", ""))
            for match, notes, _ in _declarations("support/outputs.vams", _OUTPUT)
        }
    )


def search_ranges(*stages: str) -> dict[str, Range]:
    """Return where to look for each quantity that one of these stages of a fit decides."""
    return {p.name: p.search for p, _ in _quantities() if p.search and p.stage in stages}


def declaring_files() -> list[str]:
    """Return the files of va/ that may declare a parameter, in reading order."""
    paths = (path for pattern in _FILES.split() for path in sorted(source_dir().glob(pattern)))
    return [path.relative_to(source_dir()).as_posix() for path in paths]


@cache
def _quantities() -> list[tuple[Parameter, str]]:
    """Return each parameter that is no weight, with the defaults of its weights."""
    return [
        (_parameter(file, match, notes, group), notes.get("weights", ""))
        for file in declaring_files()
        for match, notes, group in _declarations(file, _PARAMETER)
    ]


def _parameter(file: str, match: re.Match[str], notes: Mapping[str, str], group: str) -> Parameter:
    for key, choices in ("scaling", ("", "factor", "term")), ("shapes", _SHAPES):
        if notes.get(key, "") not in choices:
            raise InputError(f'{file}: {match["name"]} cannot have {key}="{notes[key]}"')
    search = None
    if found := _SEARCH.fullmatch(notes.get("search", "")):
        search = Range(float(found[1]), float(found[2]), **{found[3]: float(found[4])})
    elif "search" in notes:
        raise InputError(f'{file}: write the search of {match["name"]} as "0.1:5 factor=2"')
    return Parameter(
        name=match["name"],
        default=float(match["default"]),
        low=float(match["least"] or match["low"]),
        high=float(match["high"]),
        unit=notes.get("units", ""),
        description=notes.get("desc", ""),
        group=group,
        file=file,
        kind=notes.get("kind", "correction" if file.startswith("corrections/") else "physics"),
        low_open=match["opening"] == "(",
        high_open=match["closing"] == ")",
        is_instance=notes.get("type") == "instance",
        is_integer=match["kind"] == "integer",
        excluded=float(match["excluded"]) if match["excluded"] else None,
        off=float(notes["off"]) if "off" in notes else None,
        scaling=notes.get("scaling", ""),
        shapes=tuple(_SHAPES[notes.get("shapes", "")].split()) if "scaling" in notes else (),
        offsets=tuple(notes.get("offsets", "o").split()) if "scaling" in notes else (),
        search=search,
        stage=notes.get("stage", "current"),
    )


def _weights(quantity: Parameter, stated: str) -> Iterator[Parameter]:
    defaults = dict(re.findall(r"(\w+)=(\S+)", stated))
    for shape in (*quantity.shapes, *quantity.offsets):
        yield Parameter(
            name=f"{quantity.name}_{shape}",
            default=float(defaults.get(shape, 0)),
            low=-_LARGEST_WEIGHT,
            high=_LARGEST_WEIGHT,
            unit=quantity.unit if quantity.scaling == "term" else "",
            description=f"{quantity.name}: {' times '.join(map(_LETTERS.__getitem__, shape))} term",
            group=quantity.group,
            file=quantity.file,
            kind="correction",
            is_instance=shape in quantity.offsets,
        )


def _declarations(
    file: str, pattern: re.Pattern[str]
) -> Iterator[tuple[re.Match[str], dict[str, str], str]]:
    """Yield each declaration with its attributes and heading; refuse any that is not understood."""
    path, heading = source_dir() / file, ""
    text = re.sub(r"(?s)/\*.*?\*/", lambda comment: "\n" * comment[0].count("\n"), read_text(path))
    for statement in _STATEMENT.finditer(text):
        if statement["heading"]:
            heading = statement["heading"]
        elif match := pattern.fullmatch(statement["declared"]):
            yield match, dict(re.findall(r'(\w+)\s*=\s*"([^"]*)"', match["attributes"])), heading
        else:
            line = text.count("\n", 0, statement.start()) + 1
            raise InputError(f"{path}, line {line}: not a declaration in the expected form")


def _effects() -> dict[str, dict[str, float]]:
    effects: dict[str, dict[str, float]] = {}
    for parameter, _ in _quantities():
        if parameter.off is not None:
            effects.setdefault(parameter.group, {})[parameter.name] = parameter.off
    return effects


# Each physical effect, with the setting that turns it off.
EFFECTS: Mapping[str, Mapping[str, float]] = _effects()
# The quantities that their weights add to, since they may have either sign. Others are multiplied.
ADDITIVE = frozenset(p.name for p, _ in _quantities() if p.scaling == "term")
