"""What one run of a user's deck measured and printed, and what went wrong in it."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from pinchoff.base.errors import warn
from pinchoff.ngspice import messages

_NUMBER = r"[-+]?(?:\d+\.?\d*(?:e[-+]?\d+)?|\.\d+(?:e[-+]?\d+)?|nan|inf)"
_VALUE = re.compile(rf"stdout\s+([^=]+?)\s*=\s*({_NUMBER})(?:,\s*({_NUMBER}))?(?:\s+(.*))?$")
# `print` and `meas` write nothing else; ngspice's remarks on time and memory never do.
_PRINTED = re.compile(r"[-+]?(\d\.\d+e[-+]\d+|nan|inf)")
_TEMPERATURE = re.compile(r"stdout\s+doing analysis at temp = (\S+)")
_NO_MEASURE = re.compile(r"std\w+\s+(?:\.?meas\w* \w+ (\S+) .*failed!|(\S+)\s*=\s*failed)")
_SPOILT = re.compile(
    r"doanalyses:|simulation\(s\) aborted|simulation interrupted|error on line|fatal"
    r"|out of bounds|cannot open file|circuit not parsed|ngspice quit"
)
_NO_VECTOR = re.compile(r"stderr\s+warning from checkvalid")
_TABLE = re.compile(r"stdout\s+index\s+(\S.*)", re.IGNORECASE)
_EXTRAPOLATED = re.compile(r"extrapolated:.*")


@dataclass(frozen=True)
class Readings:
    """Values by their names in lower case. With a `fault`, some or all are missing.

    `temps` are those at which ngspice says that it analysed; there are none if it never did.
    """

    values: dict[str, float] = field(default_factory=dict)
    fault: str = ""
    temps: frozenset[float] = frozenset()


def read_log(log: Sequence[str], declared: Collection[str] = ()) -> Readings:
    """Return the last value of each name. A `declared` one may be in any notation, as from `echo`.

    After an analysis that broke off, nothing counts: it would be measured on half a waveform.
    """
    lines = [line.lower() for line in log]
    temps = frozenset(float(match[1]) for match in map(_TEMPERATURE.match, lines) if match)
    errors = [line for line in lines if line.startswith("stderr") or messages.complaint([line])]
    complaint = messages.complaint(log)
    if any(map(_SPOILT.search, errors)) or (complaint and not temps):
        return Readings({}, complaint or messages.quote(log), temps)
    values = _values(lines, declared)
    failed = [match[1] or match[2] for match in map(_NO_MEASURE.match, lines) if match]
    failed += [name for name, value in values.items() if not math.isfinite(value)]
    faults = [f"no value for {', '.join(dict.fromkeys(failed))}"] * bool(failed)
    if complaint or any(map(_NO_VECTOR.match, errors)):
        faults.append(messages.quote(log))
    else:
        messages.check_log(log)
    _warn_of_remarks(log)
    return Readings({k: v for k, v in values.items() if k not in failed}, ": ".join(faults), temps)


def _values(lines: Sequence[str], declared: Collection[str]) -> dict[str, float]:
    values: dict[str, float] = {}
    for match in filter(None, map(_VALUE.match, lines)):
        name, real, imaginary, _ = match.groups()
        if not _PRINTED.fullmatch(real):
            if name in declared:  # `echo` rounds, so it replaces nothing that it repeats.
                same = math.isclose(values.get(name, math.nan), float(real), rel_tol=1e-4)
                values[name] = values[name] if same else float(real)
            continue
        name = name.replace(" ", "")
        parts = {f"real({name})": real, f"imag({name})": imaginary} if imaginary else {name: real}
        for key, value in ((key, float(text)) for key, text in parts.items()):
            if not math.isclose(values.get(key, value), value, rel_tol=1e-4) and value == value:
                warn(f"{key} is given several values in one run, and the last one counts")
            values[key] = value
    return values


def _warn_of_remarks(lines: Sequence[str]) -> None:
    for line in lines:
        if match := _TABLE.match(line):
            names = ", ".join(match[1].split())
            warn(f"a printed table ({names}) is not collected; use meas, or print one element")
        elif match := _EXTRAPOLATED.search(line):
            warn(match[0][:200])
