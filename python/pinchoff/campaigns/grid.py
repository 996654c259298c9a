"""The runs of a campaign: how they are numbered, and where their results are kept.

A condition is a value of each axis, such as a corner and a temperature. A run is one sample of it.
"""

import math
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import InputError
from pinchoff.batch.store import pieces_dir
from pinchoff.data.writers.results import Columns
from pinchoff.models.points import Array

Indices = NDArray[np.intp]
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
    """Each run's fault, if it `failed`, and its numbers, which lie on disk to spare the memory.

    What was never written is NaN. The file is nameless, and goes with the object.
    """

    def __init__(self, size: int) -> None:
        self.failed, self.faults = np.zeros(size, dtype=bool), np.empty(size, dtype=object)
        self.faults.fill("")
        self._columns: dict[str, tuple[int, tuple[int, ...]]] = {}  # each one's start and shape
        pieces_dir().mkdir(parents=True, exist_ok=True)
        self._numbers = tempfile.TemporaryFile(dir=pieces_dir(), buffering=0)  # noqa: SIM115

    @property
    def names(self) -> list[str]:
        """What has been recorded, in the order of its arrival."""
        return list(self._columns)

    def add(self, runs: Indices, columns: Mapping[str, Array]) -> None:
        """Record a number, or an array, for each of some runs."""
        for name, values in columns.items():
            if name not in self._columns:
                self._reserve(name, (self.failed.size, *values.shape[1:]))
            self.mapped(name, "r+")[runs] = values

    def fail(self, runs: Indices, faults: str | NDArray[Any]) -> None:
        """Record one fault for some runs, or each one's own. An empty one is no fault."""
        for run, fault in np.broadcast(runs, faults):
            if fault:
                text = " ".join(str(fault).split()).encode(errors="replace").decode()
                self.failed[run], self.faults[run] = True, sys.intern(text)

    def column(self, name: str, runs: Indices) -> Array:
        """Return the values of some runs."""
        return self.mapped(name)[runs] if name in self._columns else np.full(runs.size, np.nan)

    def blocks(self, name: str) -> Iterator[Array]:
        """Yield the values of all runs, a few megabytes at a time."""
        for start in range(0, self.mapped(name).size, _NUMBERS_A_BLOCK):
            yield self.mapped(name).ravel()[start : start + _NUMBERS_A_BLOCK]

    def mapped(self, name: str, mode: Literal["r", "r+"] = "r") -> Array:
        """Return the values of all runs. What is looked at takes memory until they are dropped."""
        return np.asarray(np.memmap(self._numbers, float, mode, *self._columns[name]))

    def close(self) -> None:
        """Give the disk back."""
        self._numbers.close()

    def _reserve(self, name: str, shape: tuple[int, ...]) -> None:
        """Take the disk now, as a full one would crash a write to mapped memory."""
        self._columns[name], size = (self._numbers.seek(0, os.SEEK_END), shape), math.prod(shape)
        for start in range(0, size, _NUMBERS_A_BLOCK):
            empty = np.full(min(_NUMBERS_A_BLOCK, size - start), np.nan)
            with suppress(OSError):
                if self._numbers.write(empty.data) == empty.nbytes:
                    continue
            raise InputError(f"cannot write to {pieces_dir()}: the disk is full")
