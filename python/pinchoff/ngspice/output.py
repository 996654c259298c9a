"""Reading what ngspice prints and writes: it signals failure in no other way.

A log is a list of lines, each starting with `stdout ` or `stderr `.
"""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import TYPE_CHECKING, Any

from pinchoff.base.errors import SimulationError, warn

if TYPE_CHECKING:  # A worker is started, and its log read, before NumPy is imported.
    from numpy.typing import NDArray

_FAILURE = re.compile(
    r"stderr\s+(error(?!: no model available for w)|fatal|doanalyses:|.*no such command)"
    r"|stderr.*simulation\(s\) aborted"
    r"|std\w+\s+(osdi\(fatal\)|parameter .* is out of bounds|error on line|fatal error)",
    re.IGNORECASE,
)
_ABORTED = re.compile(
    r"doanalyses:|simulation\(s\) aborted|simulation interrupted|error on line|fatal"
    r"|out of bounds|cannot open file|circuit not parsed|ngspice quit"
)
# What follows a deck's own `stop when`, as it would a fault.
_PAUSED = re.compile(r"doAnalyses: pause requested|simulation interrupted$")
_CHATTER = re.compile(r"stderr\s+(note:|trying gmin|supplies reduced|$)", re.IGNORECASE)
_NO_MODEL = re.compile(r"unknown model type|unable to find definition of model|valid modelname")
_NO_MEASURE = re.compile(r"std\w+\s+(?:\.?meas\w* \w+ (\S+) .*failed!|(\S+)\s*=\s*failed)")
_NO_VECTOR = re.compile(r"stderr\s+warning from checkvalid")
_IGNORED_PARAMETER = re.compile(r"unrecognized parameter \((\S+?)\)")
_TEMPERATURE = re.compile(r"stdout\s+doing analysis at temp = (\S+)")
_TABLE = re.compile(r"stdout\s+index\s+(\S.*)")
# After `alter` of a size for which ngspice finds no bin, the transistor keeps the one that it had.
_OUT_OF_RANGE = re.compile(r"extrapolated:.*|no model available for w.*")
_MOST_OUT_OF_RANGE = 3  # A few transistors out of range stand for all.

_NUMBER = r"[-+]?(?:\d+\.?\d*(?:e[-+]?\d+)?|\.\d+(?:e[-+]?\d+)?|nan|inf)"
_VALUE = re.compile(rf"stdout\s+([^=]+?)\s*=\s*({_NUMBER})(?:,\s*({_NUMBER}))?(?:\s.*)?$")
# `print` and `meas` write nothing else; ngspice's remarks on time and memory never do.
_PRINTED = re.compile(r"[-+]?(\d(\.\d+)?e[-+]\d+|nan|inf)")

_RAW_HEADER = re.compile(rb"Title:.*?\nBinary:\n", re.DOTALL)
_RAW_VARIABLE = re.compile(r"^\t\d+\t(\S+)\t(\S+)(?:.* dims=([\d,]+))?", re.MULTILINE)


class Ending(Enum):
    """How a run ended, in words that follow "ngspice"."""

    FINISHED = "finished"
    NO_VALUE = "failed a measurement or a command"
    ABORTED = "aborted an analysis"
    KILLED = "was killed"


@dataclass(frozen=True)
class Plot:
    """The result of one analysis. `scale` is the name of its axis; an operating point has none."""

    name: str
    scale: str
    vectors: dict[str, "NDArray[Any]"]
    kinds: dict[str, str]

    @property
    def axis(self) -> "NDArray[Any]":
        """The values of the axis."""
        return self.vectors[self.scale].real


@dataclass(frozen=True)
class Run:
    """What one run of a deck gave. Unless it finished, `fault` says what went wrong.

    `values` has the last value of each name, in lower case, and `history` every one, with NaN for
    each that failed. After an analysis that broke off there are none: they would be measured on
    half a waveform. `temps` are those at which ngspice says that it analysed, `tables` the headings
    of those that it printed, and `seconds` its CPU time.
    """

    values: dict[str, float] = field(default_factory=dict)
    fault: str = ""
    temps: frozenset[float] = frozenset()
    ending: Ending = Ending.FINISHED
    history: dict[str, list[float]] = field(default_factory=dict, compare=False)
    tables: tuple[str, ...] = field(default=(), compare=False)
    plots: tuple[Plot, ...] = field(default=(), compare=False, repr=False)
    seconds: float = field(default=0.0, compare=False)
    log: Sequence[str] = field(default=(), compare=False, repr=False)

    @property
    def verdict(self) -> str:
        """How it ended, and why."""
        return f"ngspice {self.ending.value}: {self.fault}"

    @property
    def broke_off(self) -> bool:
        """Whether nothing of it counts."""
        return self.ending in (Ending.ABORTED, Ending.KILLED)

    def broken_off(self, ending: Ending, fault: str) -> "Run":
        """Return the run as one of which nothing counts."""
        return Run({}, fault, self.temps, ending, seconds=self.seconds, log=self.log)

    def owing(self, names: Collection[str]) -> "Run":
        """Return the run as one that failed, if it finished without a value of each name."""
        if self.fault or not (owed := [name for name in names if name not in self.values]):
            return self
        history = self.history | {name: [math.nan] for name in owed}
        fault = f"no value for {', '.join(owed)}"
        return replace(self, ending=Ending.NO_VALUE, fault=fault, history=history)

    def warn_of_lost_values(self) -> None:
        """Warn of what the deck printed, and `values` does not hold."""
        for name, values in self.history.items():
            if any(abs(one - values[-1]) > 1e-4 * abs(one) for one in values):
                warn(f"{name} is given several values in one run, and the last one counts")
        for names in self.tables:
            warn(f"a printed table ({names}) is not collected; use meas, or print one element")


def read_log(log: Sequence[str], declared: Collection[str] = ()) -> Run:
    """Return what a log tells. A `declared` name may be in any notation, as from `echo`."""
    if any("condition met: stop" in line for line in log):
        log = [line for line in log if not _PAUSED.search(line)]
    lines = [line.lower() for line in log]
    temps = frozenset(float(match[1]) for match in map(_TEMPERATURE.match, lines) if match)
    errors = [line for line in lines if line.startswith("stderr") or _FAILURE.match(line)]
    problem = complaint(log)
    if any(map(_ABORTED.search, errors)) or (problem and not temps):
        return Run({}, problem or quote(log), temps, Ending.ABORTED, log=log)
    history = printed_values(lines, declared)
    failed = [name for name, values in history.items() if not math.isfinite(sum(values))]
    faults = [f"no value for {', '.join(failed)}"] if failed else []
    if problem or any(map(_NO_VECTOR.match, errors)):
        faults.append(quote(log))
    else:
        check_log(log)
    outside = dict.fromkeys(match[0] for match in map(_OUT_OF_RANGE.search, log) if match)
    for remark in list(outside)[:_MOST_OUT_OF_RANGE]:
        warn(remark[:200])
    tables = (", ".join(match[1].split()) for match in map(_TABLE.match, lines) if match)
    return Run(
        {name: values[-1] for name, values in history.items() if name not in failed},
        ": ".join(faults),
        temps,
        Ending.NO_VALUE if faults else Ending.FINISHED,
        history,
        tuple(dict.fromkeys(tables)),
        log=log,
    )


def printed_values(log: Sequence[str], declared: Collection[str] = ()) -> dict[str, list[float]]:
    """Return every `name = number` that `meas` or `print` wrote, and NaN where one failed."""
    found: dict[str, list[float]] = {}
    for line in map(str.lower, log):
        if match := _NO_MEASURE.match(line):
            found.setdefault(match[1] or match[2], []).append(math.nan)
        elif match := _VALUE.match(line):
            name, real, imaginary = match[1].replace(" ", ""), match[2], match[3]
            if imaginary and _PRINTED.fullmatch(real):
                found.setdefault(f"real({name})", []).append(float(real))
                found.setdefault(f"imag({name})", []).append(float(imaginary))
            elif name in declared or _PRINTED.fullmatch(real):
                values = found.setdefault(name, [])
                # `echo` rounds, so it replaces nothing that it repeats.
                echoed = values and not _PRINTED.fullmatch(real)
                repeats = echoed and math.isclose(values[-1], float(real), rel_tol=1e-4)
                values.append(values[-1] if repeats else float(real))
    return found


def complaint(log: Sequence[str]) -> str:
    """Return ngspice's own words if it reported a failure; harmless notes give nothing."""
    if not any(map(_FAILURE.match, log)):
        return ""
    words = quote(log)
    if _NO_MODEL.search(" ".join(log).lower()):
        words += " (check the model's name and size limits; a Verilog-A model needs its plugin)"
    return words


def quote(log: Sequence[str]) -> str:
    """Return the first few distinct lines that may explain a failure, as one line."""
    relevant = (
        line
        for line in log
        if _FAILURE.match(line) or (line.startswith("stderr") and not _CHATTER.match(line))
    )
    lines = list(dict.fromkeys(" ".join(line.split()[1:])[:200] for line in relevant))
    return " | ".join(lines if len(lines) <= 8 else [*lines[:3], "...", *lines[-5:]])


def check_log(log: Sequence[str]) -> None:
    """Raise if ngspice reported a failure, and warn of parameters that it ignored."""
    if problem := complaint(log):
        raise SimulationError(f"ngspice failed: {problem}")
    if ignored := sorted(set(_IGNORED_PARAMETER.findall("\n".join(log)))):
        warn(f"ngspice ignored unknown model parameters: {', '.join(ignored[:10])}")


def measurements(log: Sequence[str]) -> dict[str, float]:
    """Return the last value of each name, unless that failed."""
    return {name: v[-1] for name, v in printed_values(log).items() if math.isfinite(v[-1])}


def printed(log: Sequence[str]) -> str:
    """Return the log as ngspice would have shown it."""
    return "\n".join(line.partition(" ")[2] for line in log)


def read_plots(content: bytes) -> Iterator[Plot]:
    """Yield each plot of a binary raw file, with those of its vectors that match its first."""
    import numpy as np

    start = 0
    while match := _RAW_HEADER.match(content, start):
        header = match[0].decode(errors="replace")
        fields = dict(re.findall(r"^([\w. ]+):[ \t]*(.*?)\s*$", header, re.MULTILINE))
        variables, points = _RAW_VARIABLE.findall(header), int(fields["No. Points"])
        lengths = [math.prod(map(int, v[2].split(","))) if v[2] else points for v in variables]
        written = np.arange(points)[:, None] < lengths
        written |= "unpadded" not in fields["Flags"]
        table = np.zeros(written.shape, complex if "complex" in fields["Flags"] else float)
        start = match.end() + table.itemsize * int(written.sum())
        if start > len(content):
            raise SimulationError("ngspice left its raw file unfinished; is the disk full?")
        table[written] = np.frombuffer(content[match.end() : start], table.dtype)
        if table.size and (length := lengths[0]):
            kept = [(k, one[0], one[1]) for k, one in enumerate(variables) if lengths[k] == length]
            first = variables[0][0]
            yield Plot(
                fields["Plotname"],
                first if length > 1 or first == "frequency" else "",
                {name: table[:length, k] for k, name, _ in kept},
                {name: kind for _, name, kind in kept},
            )
