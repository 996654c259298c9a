"""The errors that users see. The command line prints their text and exits with status 2."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# The standard modules are those that call back into ours.
_NOT_THE_USER = {"pinchoff", "contextlib", "dataclasses", "functools"}


class PinchoffError(Exception):
    """A job could not be done; the message says why, and what to do about it."""


class InputError(PinchoffError, ValueError):
    """A file, option or value that the user gave is wrong."""


class ToolError(PinchoffError):
    """The compiler or the simulator is missing, too old or broken."""


class SimulationError(PinchoffError):
    """The simulator ran but gave no usable result."""


class SimulationTimeout(SimulationError):
    """The simulator was stopped because it took too long."""


class PinchoffWarning(UserWarning):
    """The job was done, but its result deserves a second look."""


def warn(message: str) -> None:
    """Issue a `PinchoffWarning` that points at the user's line, however deep it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PinchoffWarning, stacklevel=level)


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """Build the error for a name that does not exist, suggesting the nearest that does."""
    nearest = difflib.get_close_matches(str(name).lower(), list(known), n=1, cutoff=0.5)
    hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {str(name)[:60]!r}{hint}")


@contextmanager
def inside(place: str) -> Iterator[None]:
    """Say where a complaint about input arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def check_format(found: int, newest: int) -> None:
    """Refuse a stored format from a later release."""
    if found > newest:
        raise InputError(f"its format is {found}, newer than {newest}; upgrade Pinchoff")
