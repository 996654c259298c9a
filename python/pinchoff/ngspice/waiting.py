"""Which simulator process each thread waits for. Ctrl-C and signals reach only the main thread."""

import subprocess
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_awaited: dict[threading.Thread, "subprocess.Popen[Any]"] = {}


@contextmanager
def waiting_for(process: "subprocess.Popen[Any]") -> Iterator[None]:
    """Let `abandon` end the process while this thread is in the block."""
    _awaited[threading.current_thread()] = process
    try:
        yield
    finally:
        del _awaited[threading.current_thread()]


def abandon(threads: Iterable[threading.Thread]) -> None:
    """Wait for threads to end, killing every simulation that would hold them up."""
    for thread in threads:
        while thread.is_alive():
            if process := _awaited.get(thread):
                process.kill()
            thread.join(0.05)
