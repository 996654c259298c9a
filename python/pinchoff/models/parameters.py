"""The model's parameters and outputs, read from their one declaration in the Verilog-A."""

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
_END = r"\s*;\s*(?://.*)?"
_PARAMETER = re.compile(
    rf"{_ATTRIBUTES}parameter\s+(?P<kind>real|integer)\s+(?P<name>[a-z]\w*)"
    rf"\s*=\s*(?P<default>{_NUMBER})"
    rf"(?:\s+from\s*(?P<opening>[\[(])\s*(?P<low>{_NUMBER})\s*:\s*(?P<high>{_NUMBER})\s*"
    rf"(?P<closing>[\])]))?"
    rf"(?:\s*exclude\s+(?:(?P<excluded>{_NUMBER})|\({_NUMBER}:(?P<least>{_NUMBER})\)))?{_END}"
)
_OUTPUT = re.compile(rf"{_ATTRIBUTES}real\s+(?P<name>[a-z]\w*){_END}")
_GROUP = re.compile(r"//\s*==\s*(?P<title>.*?)\s*==+")
# The Verilog-A gives the weights no range, since that many checks take minutes to compile.
_LARGEST_WEIGHT = 50


@dataclass(frozen=True)
class Parameter:
    """One card or instance parameter, with the range that it may take."""

    name: str
    default: float
    low: float
    high: float
    low_open: bool
    high_open: bool
    unit: str
    description: str
    group: str
    is_instance: bool
    is_integer: bool
    excluded: float | None = None
    is_correction: bool = False  # empirical, as every weight of a shape is, rather than physics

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
    weights: dict[str, list[tuple[re.Match[str], dict[str, str]]]] = {}
    for match, notes, quantity in declarations("weights.vams"):
        weights.setdefault(quantity, []).append((match, notes))
    return MappingProxyType(
        {
            declared[0]["name"]: _parameter(*declared, group)
            for match, notes, group in declarations("parameters.vams")
            for declared in [(match, notes), *weights.get(match["name"], [])]
        }
    )


def _parameter(match: re.Match[str], notes: Mapping[str, str], group: str) -> Parameter:
    return Parameter(
        name=match["name"],
        default=float(match["default"]),
        low=float(match["least"] or match["low"] or -_LARGEST_WEIGHT),
        high=float(match["high"] or _LARGEST_WEIGHT),
        low_open=match["opening"] == "(",
        high_open=match["closing"] == ")",
        unit=notes.get("units", ""),
        description=notes.get("desc", ""),
        group=group,
        is_instance=notes.get("type") == "instance",
        is_integer=match["kind"] == "integer",
        excluded=float(match["excluded"]) if match["excluded"] else None,
        is_correction=notes.get("kind") == "correction" or "_" in match["name"],
    )


@cache
def output_table() -> Mapping[str, Output]:
    """Return every operating-point variable by name, in the order declared."""
    return MappingProxyType(
        {
            match["name"]: Output(match["name"], notes.get("units", ""), notes.get("desc", ""))
            for match, notes, _ in declarations("outputs.vams", _OUTPUT)
        }
    )


def declarations(
    file: str, pattern: re.Pattern[str] = _PARAMETER
) -> Iterator[tuple[re.Match[str], dict[str, str], str]]:
    """Yield each declaration with its attributes and group; refuse any line not understood."""
    path, group = source_dir() / file, ""
    for number, raw in enumerate(read_text(path).split("\n"), start=1):
        line = raw.strip()
        if heading := _GROUP.fullmatch(line):
            group = heading["title"]
        elif match := pattern.fullmatch(line):
            yield match, dict(re.findall(r'(\w+)\s*=\s*"([^"]*)"', match["attributes"])), group
        elif line and not line.startswith("//"):
            raise InputError(f"{path}, line {number}: not a declaration in the expected form")
