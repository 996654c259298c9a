"""A task, what it gives, and how any worker carries it out."""

import hashlib
import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from pinchoff.base.errors import PinchoffWarning, SimulationError, ToolError
from pinchoff.base.resources import source_dir
from pinchoff.models.provenance import tool_versions
from pinchoff.models.sources import Subject

Arrays = dict[str, NDArray[Any]]
Function = Callable[[Any, Any, float], Mapping[str, NDArray[Any]]]


class Task(NamedTuple):
    """A model or circuit, and plain data: numbers, text, arrays, and containers of them."""

    model: Subject
    data: Any


@dataclass(frozen=True)
class Failure:
    """Why a task gave no result, even when tried again."""

    message: str


class Piece(NamedTuple):
    """A task's result, and the warnings that the user should see with it."""

    arrays: Arrays
    warnings: list[str]


def perform(function: Function, task: Task, timeout: float) -> Piece | Failure:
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
            return Piece(arrays, sorted(ours))
    return failure


def tools_behind(function: Function, model: Subject) -> dict[str, str]:
    """Return all that a result depends on in this installation, besides its task."""
    name, file = f"{function.__module__}.{function.__qualname__}", Path(inspect.getfile(function))
    return tool_versions(model.library.plugins) | {name: _hash([file]), "the code": _package_hash()}


@cache
def _package_hash() -> str:
    """Hash every module, and the declarations that Python reads: any may shape a result."""
    modules = sorted(Path(__file__).parents[1].rglob("*.py"))
    return _hash([*modules, *sorted(source_dir().glob("*.vams"))])


def _hash(files: list[Path]) -> str:
    return hashlib.sha256(b"\0".join(map(Path.read_bytes, files))).hexdigest()[:16]
