"""Doing one piece of work on another core, while the caller goes on."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar, cast

from pinchoff.base.cores import usable_cores
from pinchoff.base.errors import PinchoffWarning
from pinchoff.base.forking import ignoring_threads, is_fork_safe

_Result = TypeVar("_Result")


@contextmanager
def in_background(work: Callable[[], _Result]) -> Iterator[Callable[[], _Result]]:
    """Start work that has no side effect, and yield a function that gives its result.

    Where a fork is not safe, or the work fails or warns in it, that function does the work itself.
    """
    if not is_fork_safe() or multiprocessing.current_process().daemon or usable_cores() < 2:
        yield work
        return
    context = multiprocessing.get_context("fork")
    here, there = context.Pipe(duplex=False)

    def run() -> None:
        here.close()  # So that sending fails, and does not wait, if the caller has died.
        warnings.simplefilter("error", PinchoffWarning)
        with suppress(BaseException):
            there.send(work())

    def result() -> _Result:
        with suppress(EOFError, OSError):
            return cast(_Result, here.recv())
        return work()

    process = context.Process(target=run)
    with there, ignoring_threads():
        process.start()
    try:
        with here:
            yield result
    finally:
        process.kill()
        process.join()
