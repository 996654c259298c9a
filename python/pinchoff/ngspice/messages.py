"""Reading what ngspice prints: it signals failure in no other way.

A log is a list of lines, each starting with `stdout ` or `stderr `.
"""

import math
import re
from collections.abc import Iterable, Sequence

from pinchoff.base.errors import SimulationError, warn

_FAILURE = re.compile(
    r"stderr\s+(error|fatal|doanalyses:|.*simulation\(s\) aborted|.*no such command)"
    r"|std\w+\s+(osdi\(fatal\)|parameter .* is out of bounds|error on line|fatal error)",
    re.IGNORECASE,
)
_IGNORED_PARAMETER = re.compile(r"unrecognized parameter \((\S+?)\)")
_MEASURE = re.compile(r"stdout\s*([\w.]+)\s*=\s*([-+]?\d+\.\d+e[-+]\d+)(?:\s|$)", re.IGNORECASE)
_NO_MODEL = re.compile(r"unknown model type|unable to find definition of model|valid modelname")
_CHATTER = re.compile(r"stderr\s+(note:|trying gmin|supplies reduced|$)", re.IGNORECASE)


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
    telling = (
        line
        for line in log
        if _FAILURE.match(line) or (line.startswith("stderr") and not _CHATTER.match(line))
    )
    lines = list(dict.fromkeys(" ".join(line.split()[1:])[:200] for line in telling))
    return " | ".join(lines if len(lines) <= 8 else [*lines[:3], "...", *lines[-5:]])


def check_log(log: Sequence[str]) -> None:
    """Raise if ngspice reported a failure, and warn of parameters that it ignored."""
    if problem := complaint(log):
        raise SimulationError(f"ngspice failed: {problem}")
    if ignored := sorted(set(_IGNORED_PARAMETER.findall("\n".join(log)))):
        message = f"ngspice ignored unknown model parameters: {', '.join(ignored[:10])}"
        warn(message)


def measurements(log: Sequence[str], required: Iterable[str] = ()) -> dict[str, float]:
    """Return every `name = number` that `.meas` or `print` wrote, by lower-case name."""
    found = {match[1].lower(): float(match[2]) for match in map(_MEASURE.match, log) if match}
    for name in required:
        if not math.isfinite(found.get(name.lower(), math.nan)):
            raise SimulationError(f"ngspice gave no value for the measurement {name}. {quote(log)}")
    return found


def printed(log: Sequence[str]) -> str:
    """Return the log as ngspice would have shown it."""
    return "\n".join(line.partition(" ")[2] for line in log)
