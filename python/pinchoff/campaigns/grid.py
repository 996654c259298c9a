"""The runs of a campaign: how they are numbered, and where their results are kept.

A condition is a value of each axis, such as a corner and a temperature. A run is one sample of it.
"""

import math
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import InputError
from pinchoff.batch.store import pieces_dir
from pinchoff.data.writers.results import Columns
from pinchoff.models.points import Array

Indices = NDArray[np.intp]
_BYTES = 8
_NUMBERS_A_BLOCK = 2**19


@dataclass(frozen=True)
class RunGrid:
    """Runs, numbered with the first axis slowest and the sample fastest.

    `tied` holds the coordinates that follow an axis, as a width follows the size, each with the
    name of that axis.
    """

    axes: Mapping[str, NDArray[Any]]
    tied: Mapping[str, tuple[str, Array]]
    samples: int
    seed: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values on each axis, and then of samples."""
        return *(values.size for values in self.axes.values()), self.samples

    @property
    def conditions(self) -> int:
        """The number of conditions."""
        return self.size // self.samples

    @property
    def size(self) -> int:
        """The number of runs."""
        return math.prod(self.shape)

    @property
    def corners(self) -> list[str]:
        """The names of the corners."""
        return list(self.axes["corner"].tolist())

    def runs(self, conditions: Indices) -> Indices:
        """Return every run of some conditions."""
        return (conditions[:, np.newaxis] * self.samples + np.arange(self.samples)).ravel()

    def places(self, runs: Indices | int) -> dict[str, Indices]:
        """Return where some runs lie on each axis, and their samples."""
        places = np.unravel_index(np.asarray(runs), self.shape)
        return dict(zip([*self.axes, "sample"], places, strict=True))

    def columns(self, runs: Indices) -> Columns:
        """Return the coordinates of some runs."""
        at = self.places(runs)
        found = {name: values[at[name]] for name, values in self.axes.items()}
        found |= {name: values[at[axis]] for name, (axis, values) in self.tied.items()}
        return found | {"sample": at["sample"]}

    def coordinates(self, run: int) -> dict[str, Any]:
        """Return those of one run, without any that it lacks."""
        found = {name: v.item() for name, v in self.columns(np.array([run])).items()}
        return {name: value for name, value in found.items() if value == value}


class Store:
    """Each run's numbers and fault, on disk, so that memory does not grow with the runs.

    What was never written is NaN. The files are nameless, and go with the object.
    """

    def __init__(self, size: int) -> None:
        self.failed = np.zeros(size, dtype=bool)
        self._fault_at = np.zeros(size, dtype=np.int64)
        self._columns: dict[str, tuple[int, tuple[int, ...]]] = {}  # the start, and a run's shape
        self._end = 0
        pieces_dir().mkdir(parents=True, exist_ok=True)
        self._numbers = tempfile.TemporaryFile(dir=pieces_dir(), buffering=0)  # noqa: SIM115
        self._faults = tempfile.TemporaryFile(dir=pieces_dir())  # noqa: SIM115

    @property
    def names(self) -> list[str]:
        """What has been recorded, in the order of its arrival."""
        return list(self._columns)

    def add(self, runs: Indices, columns: Mapping[str, Array]) -> None:
        """Record a number, or an array, for each of some runs."""
        ends = [*(np.flatnonzero(np.diff(runs) != 1) + 1), runs.size]
        for name, values in columns.items():
            if name not in self._columns:
                self._reserve(name, values.shape[1:])
            for start, stop in zip([0, *ends], ends if runs.size else (), strict=False):
                self._write(self._offset(name, int(runs[start])), values[start:stop])

    def fail(self, runs: Indices, faults: str | Iterable[str]) -> None:
        """Record one fault for some runs, or each one's own. An empty one is no fault."""
        each = repeat(faults) if isinstance(faults, str) else faults
        for run, fault in zip(runs, each, strict=False):
            if fault:
                self.failed[run], self._fault_at[run] = True, self._faults.seek(0, os.SEEK_END)
                self._faults.write(f"{' '.join(fault.split())}\n".encode(errors="replace"))

    def column(self, name: str, runs: Indices) -> Array:
        """Return the values of some runs, which are in rising order."""
        if name not in self._columns:
            return np.full(runs.size, np.nan)
        start, stop = (self._offset(name, int(run)) for run in (runs[0], runs[-1] + 1))
        span = np.frombuffer(os.pread(self._numbers.fileno(), stop - start, start))
        return span.reshape(-1, *self._columns[name][1]).take(runs - int(runs[0]), axis=0)

    def blocks(self, name: str) -> Iterator[Array]:
        """Yield the values of all runs, a few megabytes at a time."""
        length = max(1, _NUMBERS_A_BLOCK // math.prod(self._columns[name][1]))
        for start in range(0, self.failed.size, length):
            yield self.column(name, np.arange(start, min(start + length, self.failed.size)))

    def mapped(self, name: str) -> Array:
        """Return the values of all runs, which take memory only when they are looked at."""
        start, shape = self._columns[name]
        return np.memmap(self._numbers, float, "r", start, (self.failed.size, *shape))

    def fault(self, run: int) -> str:
        """Return why a run failed, if it did."""
        if not self.failed[run]:
            return ""
        self._faults.seek(self._fault_at[run])
        return self._faults.readline().decode().strip()

    def faults(self, runs: Indices) -> NDArray[np.object_]:
        """Return the `fault` of each of some runs."""
        return np.array(list(map(self.fault, runs)), dtype=object)

    def close(self) -> None:
        """Give the disk back."""
        self._numbers.close()
        self._faults.close()

    def _offset(self, name: str, run: int) -> int:
        start, shape = self._columns[name]
        return start + run * math.prod(shape) * _BYTES

    def _reserve(self, name: str, shape: tuple[int, ...]) -> None:
        self._columns[name] = self._end, shape
        start, self._end = self._end, self._offset(name, self.failed.size)
        for offset in range(start, self._end, _NUMBERS_A_BLOCK * _BYTES):
            count = min(_NUMBERS_A_BLOCK, (self._end - offset) // _BYTES)
            self._write(offset, np.full(count, np.nan))

    def _write(self, offset: int, values: Array) -> None:
        if os.pwrite(self._numbers.fileno(), values.tobytes(), offset) < values.nbytes:
            raise InputError(f"cannot write to {pieces_dir()}: the disk is full")
