"""The values and faults of many runs, on disk, so that memory does not grow with them."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pinchoff.campaigns.circuits.bench import Indices
from pinchoff.models.points import Array

_BYTES = 8


class Store:
    """A column of numbers for each name, and a fault for each run, read back by run.

    What was never written is NaN. The files are nameless, and go with the object.
    """

    def __init__(self, size: int, folder: Path) -> None:
        self.names: dict[str, int] = {}
        self.failed = np.zeros(size, dtype=bool)
        self._size = size
        self._fault_at = np.zeros(size, dtype=np.int64)
        folder.mkdir(parents=True, exist_ok=True)
        self._numbers, self._faults = (tempfile.TemporaryFile(dir=folder) for _ in "ab")  # noqa: SIM115

    def add(
        self, runs: Indices, names: Sequence[str], values: Array, faults: Sequence[str]
    ) -> None:
        """Record some runs, in rising order. `values` has a row for each name."""
        parts = np.split(np.arange(runs.size), np.flatnonzero(np.diff(runs) != 1) + 1)
        for name, row in zip(names, values, strict=True):
            self._reserve(name)
            for part in parts:
                self._write(name, int(runs[part[0]]), row[part])
        for run, fault in zip(runs, faults, strict=True):
            if fault:
                self.failed[run], self._fault_at[run] = True, self._faults.seek(0, os.SEEK_END)
                self._faults.write(f"{' '.join(fault.split())}\n".encode(errors="replace"))

    def fail(self, runs: Indices, fault: str) -> None:
        """Record one fault for some runs."""
        self.add(runs, [], np.empty(0), [fault] * runs.size)

    def _reserve(self, name: str) -> None:
        if name not in self.names:
            self.names[name] = len(self.names)
            self._write(name, 0, np.full(self._size, np.nan))

    def column(self, name: str, runs: Indices) -> Array:
        """Return the values of some runs, which are in rising order."""
        if name not in self.names:
            return np.full(runs.size, np.nan)
        self._numbers.seek((self.names[name] * self._size + int(runs[0])) * _BYTES)
        span = np.frombuffer(self._numbers.read(int(runs[-1] - runs[0] + 1) * _BYTES))
        return span.take(runs - int(runs[0]))

    def fault(self, run: int) -> str:
        """Return why a run failed, if it did."""
        if not self.failed[run]:
            return ""
        self._faults.seek(self._fault_at[run])
        return self._faults.readline().decode().strip()

    def close(self) -> None:
        """Give the disk back."""
        self._numbers.close()
        self._faults.close()

    def _write(self, name: str, run: int, values: Array) -> None:
        self._numbers.seek((self.names[name] * self._size + run) * _BYTES)
        self._numbers.write(values.tobytes())
