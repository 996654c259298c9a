"""What every fork of this process has to mind."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


def is_fork_safe() -> bool:
    """Say whether a child may run any code: only without other threads, which a notebook has."""
    return sys.platform == "linux" and threading.active_count() == 1


@contextmanager
def ignoring_threads() -> Iterator[None]:
    """Silence Python's warning of a fork among threads. It counts BLAS's, which survive one."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
        yield
