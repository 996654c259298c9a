"""Running any circuit in libngspice, and refusing results that are stale, empty or not finite."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import SimulationError
from pinchoff.ngspice import output, pool

TIMEOUT = 120.0
# Any other command, such as `set` or `option`, could change the next job's results.
_LEAVES_NO_TRACE = re.compile(
    r"(op|dc|ac|noise|tran|tf|run|alter|altermod|save|meas|print|listing)\b"
)
# Commands may set anything, and ngspice goes on searching the folder of any file that it has read.
# `*#` starts a command too, but kits rule off their comments with a row of #.
_MARKS_THE_PROCESS = re.compile(r"\n[ \t]*(\.control|\*#(?!#* *\n)|\.inc|\.lib)", re.IGNORECASE)


@dataclass(frozen=True)
class Result:
    """Vectors by name (read-only; real or complex), and the lines of ngspice's log."""

    vectors: dict[str, NDArray[Any]]
    lines: Sequence[str]

    @property
    def log(self) -> str:
        """What ngspice printed."""
        return output.printed(self.lines)

    @property
    def measures(self) -> dict[str, float]:
        """What `meas` and `print` gave, by name."""
        return output.measurements(self.lines)


class NotFinite(SimulationError):
    """An analysis ran to its end, but the model gave NaN or infinity."""


class Circuit:
    """A loaded circuit, on which analyses can be run one after another."""

    def __init__(self, worker: pool.Worker, timeout: float) -> None:
        self._worker = worker
        self._timeout = timeout
        self.reusable = True

    def run(
        self, commands: Sequence[str], vectors: Sequence[str] | None = (), *, finite: bool = True
    ) -> Result:
        """Run commands and return `vectors` (all, if None) from the analyses among them.

        Earlier results are gone by then. Each vector must have values, and be `finite`.
        """
        reusable, self.reusable = self.reusable, False
        names = None if vectors is None else list(vectors)
        found, log = self._worker.request("run", list(commands), names, timeout=self._timeout)
        output.check_log(log)
        arrays = {name: np.frombuffer(data, kind) for name, (kind, data) in found.items()}
        for name in arrays if names is None else names:
            if name not in arrays or not arrays[name].size:
                raise SimulationError(f"ngspice gave no values for {name}. {output.quote(log)}")
            if finite and not np.isfinite(arrays[name]).all():
                raise NotFinite(
                    f"ngspice gave a value that is not finite for {name}. {output.quote(log)}"
                )
        self.reusable = reusable and all(map(_LEAVES_NO_TRACE.match, commands))
        return Result(arrays, log)


@contextmanager
def load_circuit(
    deck: str, plugins: Sequence[Path] = (), timeout: float = TIMEOUT, startup: Sequence[str] = ()
) -> Iterator[Circuit]:
    """Load a netlist, whose first line is its title. `timeout` applies to each call, in seconds.

    The simulator runs in a folder of its own, so files in the deck need absolute paths.
    Only decks with the same `startup` commands ever share a simulator.
    """
    if not re.search(r"\n[ \t]*\.end\s*(\n|$)", deck, re.IGNORECASE):
        deck += "\n.end\n"
    worker = pool.acquire(plugins, startup)
    circuit = Circuit(worker, timeout)
    circuit.reusable = not _MARKS_THE_PROCESS.search(deck)
    try:
        # PySpice drops empty lines, so an empty title would swallow the first device.
        output.check_log(worker.request("load", f"* {deck}", timeout=timeout)[1])
        yield circuit
    except BaseException:
        circuit.reusable = False  # One failed load can spoil every later one.
        raise
    finally:
        if circuit.reusable:
            pool.release(worker)
        else:
            worker.stop()


def simulate(
    deck: str,
    commands: Sequence[str],
    vectors: Sequence[str] | None = (),
    *,
    plugins: Sequence[Path] = (),
    timeout: float = TIMEOUT,
) -> Result:
    """Load a netlist and run commands on it once; see `load_circuit` and `Circuit.run`."""
    with load_circuit(deck, plugins, timeout) as circuit:
        return circuit.run(commands, vectors)
