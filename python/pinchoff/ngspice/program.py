"""Running a netlist file in the bare ngspice program, as a user would."""

import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from pinchoff.base.errors import InputError, SimulationError, SimulationTimeout
from pinchoff.ngspice import messages
from pinchoff.ngspice.simulator import TIMEOUT, Result
from pinchoff.toolchain.locate import find_program, for_program, prepare_folder


def run_deck(
    deck: Path,
    plugins: Sequence[Path] = (),
    *,
    measures: Sequence[str] = (),
    timeout: float = TIMEOUT,
) -> Result:
    """Run `ngspice -b` with the plugins loaded; return its output and `.meas` values.

    It runs in a scratch folder.
    """
    if not deck.is_file():
        raise InputError(f"cannot read {deck}: no such file")
    program = find_program().path
    with tempfile.TemporaryDirectory(prefix="pinchoff-") as scratch:
        folder = Path(scratch)
        environment = prepare_folder(folder, program, list(map(for_program, plugins)))
        try:
            done = subprocess.run(
                [program, "-b", deck.absolute()],
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                errors="replace",
                timeout=timeout,
            )
        except subprocess.TimeoutExpired:
            raise SimulationTimeout(f"ngspice was stopped after {timeout:g} s on {deck}") from None
    log = [f"stdout {line}" for line in done.stdout.splitlines()]
    log += [f"stderr {line}" for line in done.stderr.splitlines()]
    messages.check_log(log)
    # A deck that analyses in a control block and does not `quit` ends with status 1.
    only_control = done.returncode == 1 and "No. of Data Rows" in done.stdout
    if done.returncode and not only_control:
        raise SimulationError(
            f"ngspice ended with status {done.returncode} on {deck}. {messages.quote(log)}"
        )
    return Result({}, messages.measurements(log, measures), messages.printed(log))
