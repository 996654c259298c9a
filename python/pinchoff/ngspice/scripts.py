"""Running a deck's own commands, in the program or in a simulator that is kept, for their log."""

from collections.abc import Sequence
from pathlib import Path

from pinchoff.ngspice.program import run_program


def program_log(
    deck: str, plugins: Sequence[Path], timeout: float, startup: Sequence[str]
) -> tuple[Sequence[str], int]:
    """Return the log of `run_program`."""
    return run_program(deck, plugins, timeout, startup).log, 0
