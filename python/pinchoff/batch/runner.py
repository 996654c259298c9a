"""Carrying out the tasks that have no stored checkpoint, and giving back all results in order."""

import hashlib
import inspect
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from multiprocessing.process import BaseProcess
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from pinchoff.base.errors import (
    InputError,
    PinchoffWarning,
    SimulationError,
    SimulationTimeout,
    ToolError,
    warn,
)
from pinchoff.base.files import Stamp, stamp
from pinchoff.base.processes import check_jobs, ignoring_threads, is_fork_safe, usable_cores
from pinchoff.batch import store
from pinchoff.models.provenance import tool_versions
from pinchoff.models.sources import Sources, Subject
from pinchoff.ngspice.simulator import TIMEOUT
from pinchoff.toolchain.compiler import source_hash

if TYPE_CHECKING:
    from pinchoff.batch.cluster import ClusterWorkers

# A dead process takes its whole pool along. A task caught up in that this often runs alone next.
_DEATHS_BEFORE_ALONE = 2
_READS = 3
_JOBS_PER_WORKER = 3
_TICK = 0.5
_MAX_TIMEOUT = 1e6

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")
Function = Callable[[Any, Any, float], store.Arrays]


class Task(NamedTuple):
    """A model or circuit, and plain data: numbers, text, arrays, and containers of them."""

    model: Subject
    data: Any


@dataclass(frozen=True)
class Failure:
    """Why a task gave no result, even when tried again."""

    message: str


DEADLY = Failure("it killed every worker that tried it")


@dataclass(frozen=True)
class Job:
    """A task, with the tools and files that it must be done by, and its checkpoint's place."""

    function: Function
    task: Task
    timeout: float
    tools: dict[str, str]
    stamps: dict[Path, Stamp]
    path: Path

    def keep(self, outcome: store.Checkpoint | Failure) -> Failure | None:
        """Store what the task gave, unless that is a failure."""
        if isinstance(outcome, Failure):
            return outcome
        store.save(self.path, outcome)
        return None


def perform(function: Function, task: Task, timeout: float) -> store.Checkpoint | Failure:
    """Run a task, twice if need be: a simulator that was killed or hung may do better anew."""
    for last_try in (False, True):
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", PinchoffWarning)
                arrays = function(task.model, task.data, timeout)
        except SimulationError as error:
            failure = Failure(str(error))
        except ToolError:  # A simulator that is killed as it starts looks like a broken one.
            if last_try:
                raise
        else:
            ours = {str(one.message) for one in caught if one.category is PinchoffWarning}
            return store.Checkpoint(arrays, sorted(ours))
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


@contextmanager
def run_batch(
    function: Function,
    tasks: Sequence[Task],
    *,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
    label: str = "",
    resume: bool = True,
) -> Iterator["Batch"]:
    """Start `function(task.model, task.data, timeout)` for every task that has no checkpoint.

    A `SimulationError` or a dying worker fails only its task; any other error ends the batch.
    The checkpoints are removed once the block has taken them all, none has failed and it ends well.
    Without `resume`, none is taken from an earlier run or left for a later one.
    """
    if jobs is not None and cluster is not None:
        raise InputError("give either jobs or a cluster, not both")
    check_jobs(jobs)
    if timeout is not None and not 0 < timeout <= _MAX_TIMEOUT:
        raise InputError(f"the timeout must be above 0 and up to {_MAX_TIMEOUT:g} seconds")
    with ExitStack() as stack:
        folder = store.pieces_dir() if resume else Path(stack.enter_context(TemporaryDirectory()))
        work = list(_orders(function, tasks, timeout or TIMEOUT, folder))
        try:
            with closing(Batch(work)) as batch:
                batch.start(jobs, cluster, label)
                yield batch
        except BaseException:
            if resume and (kept := sum(job.path.exists() for job in work)):
                warn(f"{kept} of {len(work)} pieces are done and kept; run it again to resume")
            raise
        if batch.taken == len(work) and not batch.failures:
            store.remove(job.path for job in work)


def _orders(
    function: Function, tasks: Sequence[Task], timeout: float, folder: Path
) -> Iterator[Job]:
    """Yield each task's job, whose checkpoint is named by a hash of all that goes into it."""
    described = {}
    for task in tasks:
        if id(model := task.model) not in described:
            library, tools = model.library, tools_behind(function, model)
            key = store.content_hash(tools, library.digest, replace(model, sources=Sources()))
            described[id(model)] = key, tools, library.stamps
        key, tools, stamps = described[id(model)]
        path = folder / f"{store.content_hash(key, task.data)}.npz"
        yield Job(function, task, timeout, tools, stamps, path)


class Batch:
    """Iterate once for each task's arrays or `Failure`. Those not yet asked for wait on disk."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self._jobs, self._open = jobs, ExitStack()
        self._waiting = deque(index for index, job in enumerate(jobs) if not job.path.exists())
        self._unfinished = set(self._waiting)
        self._running: dict[Future[Any], int] = {}
        self._deaths: Counter[int] = Counter()
        self.reused, self.taken = len(jobs) - len(self._waiting), 0
        self.failures: dict[int, Failure] = {}

    def start(self, processes: int | None, cluster: str | None, label: str) -> None:
        """Find workers, and hand them their first jobs."""
        missing = [self._jobs[index] for index in self._waiting]
        by_model = {id(job.task.model): job for job in missing}.values()
        self._workers: LocalWorkers | ClusterWorkers
        if cluster is None:
            for job in by_model:
                job.task.model.compiled_plugins()  # Once here, rather than once in every worker.
            self._workers = LocalWorkers(min(processes or usable_cores(), len(missing) or 1))
        else:
            from pinchoff.batch import cluster as dask

            self._workers = dask.ClusterWorkers(cluster, by_model)
        self._open.callback(self._workers.close)
        self._show = self._open.enter_context(_progress_bar(label, len(self._jobs), self.reused))
        self._hand_out()

    def close(self) -> None:
        """Let the workers go, and drop whatever is still under way."""
        self._open.close()

    def __iter__(self) -> Iterator[store.Arrays | Failure]:
        while self.taken < len(self._jobs):
            outcome = self._outcome(self.taken)
            self.taken += 1
            if self.taken == len(self._jobs):
                self.close()
            yield outcome

    def _outcome(self, index: int) -> store.Arrays | Failure:
        for _ in range(_READS):
            self._advance(0)
            while index in self._unfinished:
                self._advance(_TICK)
            if index in self.failures:
                return self.failures[index]
            if checkpoint := store.load(self._jobs[index].path):
                for message in checkpoint.warnings:
                    warn(message)
                return checkpoint.arrays
            # It is damaged, or an identical batch has just cleaned up.
            self._unfinished.add(index)
            self._waiting.appendleft(index)
        raise ToolError(f"{self._jobs[index].path} cannot be read back after it was written")

    def _advance(self, patience: float) -> None:
        try:
            for future in wait(self._running, patience, FIRST_COMPLETED).done:
                failure = self._workers.finish(future, self._jobs[self._running[future]])
                self._settle(self._running.pop(future), failure)
        except BrokenExecutor:
            self._recover()
        self._show(len(self._jobs) - len(self._unfinished))
        self._hand_out()

    def _hand_out(self) -> None:
        while self._waiting and len(self._running) < self._workers.capacity():
            together = [*self._running.values(), self._waiting[0]]
            if self._running and any(self._deaths[i] >= _DEATHS_BEFORE_ALONE for i in together):
                return
            index = self._waiting.popleft()
            self._running[self._workers.submit(self._jobs[index])] = index

    def _settle(self, index: int, failure: Failure | None) -> None:
        self._unfinished.remove(index)
        if failure:
            self.failures[index] = failure

    def _recover(self) -> None:
        """Queue again what a dead pool had under way; the next job starts a new pool."""
        self._workers.close()
        lost, self._running = sorted(self._running.values(), reverse=True), {}
        for index in lost:
            self._deaths[index] += 1
            if self._jobs[index].path.exists():
                self._settle(index, None)
            elif self._deaths[index] > _DEATHS_BEFORE_ALONE:
                self._settle(index, DEADLY)
            else:
                self._waiting.appendleft(index)


class LocalWorkers:
    """A pool of processes that starts on first use, or the caller itself for a pool of one.

    They store their own checkpoints, so no array passes through a pipe.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._pool: ProcessPoolExecutor | None = None
        self._processes: set[BaseProcess] = set()

    def capacity(self) -> int:
        """Return how many jobs should be under way at once."""
        return 1 if self._size == 1 else _JOBS_PER_WORKER * self._size

    def submit(self, job: Job) -> Future[Any]:
        """Start a job."""
        future: Future[Any] = Future()
        if self._size == 1:
            future.set_result(_fulfil(job))
            return future
        self._pool = self._pool or _new_pool(self._size)
        others = set(multiprocessing.active_children())
        # Workers are born deaf to Ctrl-C, which is the caller's to act on.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            with ignoring_threads():
                future = self._pool.submit(_fulfil, job)
        except BrokenExecutor as error:
            future.set_exception(error)
        finally:
            self._processes |= set(multiprocessing.active_children()) - others
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return future

    def finish(self, future: Future[Failure | None], _job: Job) -> Failure | None:
        """Return why a job failed, or nothing once its checkpoint is stored."""
        return future.result()

    def close(self) -> None:
        """Kill the processes, with the programs that they have started."""
        for process in self._processes:
            if process.pid and process.is_alive():
                for kill in (os.killpg, os.kill):  # It may be too young to have its group.
                    with suppress(ProcessLookupError):
                        kill(process.pid, signal.SIGKILL)
        self._processes.clear()
        if self._pool:
            self._pool.shutdown()
        self._pool = None


def _new_pool(size: int) -> Any:
    start: dict[str, Any] = {"initializer": _start_worker, "initargs": (os.getpid(),)}
    if is_fork_safe():  # A fork costs nothing.
        return ProcessPoolExecutor(size, multiprocessing.get_context("fork"), **start)
    from joblib.externals import loky

    return loky.ProcessPoolExecutor(size, env={"OPENBLAS_NUM_THREADS": "1"}, **start)


def _start_worker(caller: int) -> None:
    def leave_with_caller() -> None:
        while os.getppid() == caller:
            time.sleep(0.5)
        os.killpg(0, signal.SIGKILL)

    os.setpgid(0, 0)  # So that the programs that it starts end with it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=leave_with_caller, daemon=True).start()


def _fulfil(job: Job) -> Failure | None:
    outcome = perform(job.function, job.task, job.timeout)
    check_unchanged(job.stamps)
    return job.keep(outcome)


@contextmanager
def _progress_bar(label: str, total: int, done: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that shows how many of `total` are done. It starts no thread."""
    if total - done < 2 or not (sys.stderr and sys.stderr.isatty()):
        yield lambda _: None
        return
    from rich import console, progress

    _, bar, _, remaining = progress.Progress.get_default_columns()
    name = progress.TextColumn("{task.description}", markup=False)
    columns = name, bar, progress.MofNCompleteColumn(), progress.TimeElapsedColumn(), remaining
    screen = console.Console(stderr=True)
    with progress.Progress(
        *columns, console=screen, auto_refresh=False, transient=True, redirect_stdout=False
    ) as shown:
        line = shown.add_task(label, total=total, completed=done)
        yield lambda count: shown.update(line, completed=count, refresh=True)
