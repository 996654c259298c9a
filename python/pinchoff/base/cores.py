"""How many processes `--jobs` means."""

import os
import sys
from numbers import Integral

from pinchoff.base.errors import InputError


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
