"""Running a deck's own commands, in the program or in a simulator that is kept, for their log."""

from collections.abc import Sequence
from pathlib import Path

from pinchoff.ngspice import pool
from pinchoff.ngspice.program import run_program


def program_log(
    deck: str, plugins: Sequence[Path], timeout: float, startup: Sequence[str]
) -> tuple[Sequence[str], int]:
    """Return the log of `run_program`."""
    return run_program(deck, plugins, timeout, startup).log, 0


class Rerunner:
    """A simulator for one script. Drawing anew is several times faster than loading anew.

    Only those of the same `startup` ever share a process, so it should name the script.
    """

    # ngspice leaks a little with every circuit.
    _MOST_RUNS = 2000
    _runs: dict[tuple[str, ...], int] = {}  # noqa: RUF012

    def __init__(
        self, plugins: Sequence[Path], startup: Sequence[str], timeout: float, data: pool.DataFiles
    ) -> None:
        self._data = data
        self._plugins, self._startup, self._timeout = plugins, tuple(startup), timeout
        self._worker: pool.Worker | None = None
        self._loaded = ""

    def log(self, circuit: str, commands: Sequence[str], seed: int) -> list[str]:
        """Run the commands as if the circuit had just been loaded with `.option seed`."""
        worker = self._worker = self._worker or pool.acquire(
            self._plugins, self._startup, self._data
        )
        reset, log = [f"setseed {seed}", "reset"], []
        steps = [step for one in commands for step in (reset if one == "reset" else [one])]
        if circuit == self._loaded:
            steps = [*reset, *steps]
        else:
            worker.request("run", reset[:1], [], timeout=self._timeout)
            log = worker.request("load", f"{circuit}\n.end\n", timeout=self._timeout)[1]
        self._loaded = "" if any(one.startswith("alterparam") for one in commands) else circuit
        self._runs[self._startup] = self._runs.get(self._startup, 0) + 1
        log += worker.request("run", steps, [], timeout=self._timeout)[1]
        if self._runs[self._startup] % self._MOST_RUNS == 0:
            self.close(healthy=False)
        return log

    def close(self, *, healthy: bool) -> None:
        """Give the process back, or end it. The next run gets another."""
        if self._worker and healthy:
            pool.release(self._worker)
        elif self._worker:
            self._worker.stop()
        self._worker, self._loaded = None, ""
