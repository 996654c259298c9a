"""What the runner asks of any kind of workers."""

from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from pinchoff.base.files import Stamp
from pinchoff.batch.task import Failure, Function, Piece, Task

# Nothing means that the worker has stored the piece itself.
Answer = Piece | Failure | None


@dataclass(frozen=True)
class Order:
    """A task, with the tools and files that it must be done by, and its piece's place."""

    function: Function
    task: Task
    timeout: float
    tools: dict[str, str]
    stamps: dict[Path, Stamp]
    path: Path


class Workers(Protocol):
    """Somewhere to run orders."""

    def capacity(self) -> int:
        """Return how many orders should be under way at once."""

    def submit(self, order: Order) -> Future[Answer]:
        """Start an order."""

    def answer(self, future: Future[Answer]) -> Answer:
        """Return what a finished order gave."""

    def close(self) -> None:
        """Drop whatever is still under way."""
