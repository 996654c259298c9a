"""A task, what it gives, and how any worker carries it out."""

import hashlib
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

from numpy.typing import NDArray

from pinchoff.base.errors import (
    InputError,
    PinchoffWarning,
    SimulationError,
    SimulationTimeout,
    ToolError,
)
from pinchoff.base.files import Stamp, stamp
from pinchoff.batch.store import Checkpoint
from pinchoff.models.provenance import tool_versions
from pinchoff.models.sources import Subject
from pinchoff.toolchain.compiler import source_hash

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")
Function = Callable[[Any, Any, float], Mapping[str, NDArray[Any]]]


class Task(NamedTuple):
    """A model or circuit, and plain data: numbers, text, arrays, and containers of them."""

    model: Subject
    data: Any


@dataclass(frozen=True)
class Failure:
    """Why a task gave no result, even when tried again."""

    message: str


# Nothing means that the worker has stored the checkpoint itself.
Answer = Checkpoint | Failure | None


@dataclass(frozen=True)
class Job:
    """A task, with the tools and files that it must be done by, and its checkpoint's place."""

    function: Function
    task: Task
    timeout: float
    tools: dict[str, str]
    stamps: dict[Path, Stamp]
    path: Path


class Workers(Protocol):
    """Somewhere to run jobs."""

    def capacity(self) -> int:
        """Return how many jobs should be under way at once."""

    def submit(self, job: Job) -> Future[Answer]:
        """Start a job."""

    def answer(self, future: Future[Answer]) -> Answer:
        """Return what a finished job gave."""

    def close(self) -> None:
        """Drop whatever is still under way."""


def perform(function: Function, task: Task, timeout: float) -> Checkpoint | Failure:
    """Run a task, twice if need be: a simulator that was killed or hung may do better anew."""
    for last_try in (False, True):
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", PinchoffWarning)
                arrays = dict(function(task.model, task.data, timeout))
        except SimulationError as error:
            failure = Failure(str(error))
        except ToolError:  # A simulator that is killed as it starts looks like a broken one.
            if last_try:
                raise
        else:
            ours = {str(one.message) for one in caught if one.category is PinchoffWarning}
            return Checkpoint(arrays, sorted(ours))
    return failure


def by_halves(
    attempt: Callable[[_Part], _Result],
    part: _Part,
    halve: Callable[[_Part], Sequence[_Part]],
    *,
    again: bool = True,
) -> Iterator[tuple[_Part, _Result | SimulationError]]:
    """Yield, in order, the largest parts that can be simulated and the smallest that cannot.

    `halve` gives nothing for a single point. A timeout is raised: splitting would take too long.
    """
    try:
        found = attempt(part)
    except SimulationTimeout:
        raise
    except SimulationError as error:
        # The whole is tried twice, so that a simulator that was killed changes no digit.
        for smaller in (parts := [part] if again else halve(part)):
            yield from by_halves(attempt, smaller, halve, again=False)
        if not parts:
            yield part, error
    else:
        yield part, found


def check_unchanged(stamps: Mapping[Path, Stamp]) -> None:
    """Refuse to go on after an edit of a source, which would mix old and new results."""
    for path, before in stamps.items():
        if stamp(path) != before:
            raise InputError(f"{path} changed during the run; run it again")


def tools_behind(function: Function, model: Subject) -> dict[str, str]:
    """Return all that a result depends on in this installation, besides its task."""
    name, file = f"{function.__module__}.{function.__qualname__}", Path(inspect.getfile(function))
    return tool_versions(model.library.plugins) | {name: _hash([file]), "the code": _package_hash()}


@cache
def _package_hash() -> str:
    """Hash every module, and the Verilog-A, whose declarations Python reads."""
    modules = sorted(Path(__file__).parents[1].rglob("*.py"))
    return _hash(modules) + source_hash()


def _hash(files: list[Path]) -> str:
    return hashlib.sha256(b"\0".join(map(Path.read_bytes, files))).hexdigest()[:16]
