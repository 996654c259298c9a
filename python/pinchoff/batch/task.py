"""A task, what it gives, and how any worker carries it out."""

import hashlib
import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from pinchoff.base.errors import PinchoffWarning, SimulationError, ToolError
from pinchoff.engines.setup import tool_versions
from pinchoff.models.card import Card
from pinchoff.models.foreign import Model

Arrays = dict[str, NDArray[Any]]
Function = Callable[[Any, Any, float], Mapping[str, NDArray[Any]]]


class Task(NamedTuple):
    """A model, and plain data: numbers, text, arrays, and lists, dicts or dataclasses of them."""

    model: Model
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


def tools_behind(function: Function, model: Model) -> dict[str, str]:
    """Return all that a result depends on in this installation, besides its task."""
    code = hashlib.sha256(Path(inspect.getfile(function)).read_bytes()).hexdigest()[:16]
    name = f"{function.__module__}.{function.__qualname__}"
    return tool_versions(ours=isinstance(model, Card)) | {name: code}
