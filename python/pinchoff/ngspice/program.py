"""Running a netlist file in the bare ngspice program, as a user would."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from pinchoff.base.errors import InputError, SimulationError
from pinchoff.ngspice import messages
from pinchoff.ngspice.readings import read_log
from pinchoff.ngspice.scripts import program_log
from pinchoff.ngspice.simulator import TIMEOUT, Result

_TABLE = re.compile(r"stdout\s+index\s+(\S.*)", re.IGNORECASE)
_NO_VALUE = re.compile(
    r"stderr\s+warning from checkvalid|stdout.*(failed!|=\s*-?(nan|inf)\b)", re.I
)


def run_deck(
    deck: Path,
    plugins: Sequence[Path] = (),
    *,
    measures: Sequence[str] = (),
    timeout: float = TIMEOUT,
    whole: bool = False,
) -> Result:
    """Run `ngspice -b` in a scratch folder; return its output and what it measured or printed.

    All `measures` must be there. With `whole`, so must all else that the deck tries to print.
    """
    if not deck.is_file():
        raise InputError(f"cannot read {deck}: no such file")
    log, status = program_log(deck, plugins, timeout)
    messages.check_log(log)
    # A deck that analyses in a control block and does not `quit` ends with status 1.
    only_control = status == 1 and any("No. of Data Rows" in line for line in log)
    if status and not only_control:
        raise SimulationError(
            f"ngspice ended with status {status} on {deck}. {messages.quote(log)}"
        )
    values = _values(log)
    for name in measures:
        if name.lower() not in values:
            problem = f"ngspice gave no value for the measurement {name}"
            raise SimulationError(f"{problem}. {messages.quote(log)}")
    for line in log if whole else ():
        if table := _TABLE.match(line):
            raise SimulationError(
                f"it prints a table ({', '.join(table[1].split())}), which cannot be recorded; "
                "use meas, print one element, or list the circuit's measures in the suite"
            )
        if _NO_VALUE.match(line):
            raise SimulationError(
                f"something that it prints has no value: {messages.printed([line])}"
            )
    return Result({}, values, messages.printed(log))


def _values(log: Sequence[str]) -> dict[str, float]:
    """Return each name's last value, and any earlier ones as name#1, name#2 and so on."""
    seen: dict[str, list[float]] = {}
    for line in log:
        for name, value in read_log([line]).values.items() if "=" in line else ():
            values = seen.setdefault(name, [])
            if values and math.isclose(values[-1], value, rel_tol=1e-5):
                values.pop()  # `meas`, then `print`.
            values.append(value)
    return {
        name if number == len(values) else f"{name}#{number}": value
        for name, values in seen.items()
        for number, value in enumerate(values, start=1)
    }
