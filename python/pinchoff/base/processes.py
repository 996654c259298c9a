"""How many processes to use, forking them safely, and doing one piece of work on another core."""

import multiprocessing
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from numbers import Integral
from typing import TypeVar, cast

from pinchoff.base.errors import InputError, PinchoffWarning


def check_jobs(jobs: int | None) -> None:
    """Refuse a count that is not usable. None stands for `usable_cores()`."""
    if jobs is not None and not (isinstance(jobs, Integral) and jobs >= 1):
        raise InputError(f"jobs must be a whole number from 1 up, not {jobs!r}")


def usable_cores() -> int:
    """Return the number of cores that this process may use."""
    if sys.platform == "linux" and (cores := len(os.sched_getaffinity(0))) <= 2:
        return cores
    import joblib  # Slow to import, but it knows of a container's quota.

    return int(joblib.cpu_count())


def is_fork_safe() -> bool:
    """Say whether a child may run any code: only without other threads, which a notebook has."""
    return sys.platform == "linux" and threading.active_count() == 1


@contextmanager
def ignoring_threads() -> Iterator[None]:
    """Silence Python's warning of a fork among threads. It counts BLAS's, which survive one."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
        yield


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
