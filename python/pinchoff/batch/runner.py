"""Handing out the tasks that have no stored checkpoint, and giving back all results in order."""

import math
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from multiprocessing.process import BaseProcess
from pathlib import Path
from tempfile import TemporaryDirectory

from pinchoff.base.errors import InputError, ToolError, warn
from pinchoff.base.files import Stamp
from pinchoff.base.processes import check_jobs, ignoring_threads, is_fork_safe, usable_cores
from pinchoff.batch import store
from pinchoff.batch.jobs import (
    Answer,
    Failure,
    Function,
    Job,
    Task,
    Workers,
    check_unchanged,
    perform,
    tools_behind,
)
from pinchoff.batch.store import Arrays, Checkpoint
from pinchoff.models.sources import Sources, Subject
from pinchoff.ngspice.simulator import TIMEOUT

# A dead process takes its whole pool along. A task caught up in that this often runs alone next.
_DEATHS_BEFORE_ALONE = 2
_READS = 3
_JOBS_PER_WORKER = 3
_TICK = 0.5
_MAX_TIMEOUT = 1e6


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
    _check_options(jobs, cluster, timeout)
    with ExitStack() as stack:
        folder = store.pieces_dir() if resume else Path(stack.enter_context(TemporaryDirectory()))
        work = _orders(function, tasks, timeout or TIMEOUT, folder)
        yield from _running(work, jobs, cluster, label, resume)


def _running(
    jobs: Sequence[Job], processes: int | None, cluster: str | None, label: str, resume: bool
) -> Iterator["Batch"]:
    missing = [index for index, job in enumerate(jobs) if not job.path.exists()]
    try:
        with ExitStack() as stack:
            workers = _workers([jobs[index] for index in missing], processes, cluster)
            stack.callback(workers.close)
            bar = _progress_bar(label, len(jobs), len(jobs) - len(missing))
            batch = Batch(jobs, missing, workers, stack.enter_context(bar), stack.close)
            yield batch
    except BaseException:
        if resume and (kept := sum(job.path.exists() for job in jobs)):
            message = f"{kept} of {len(jobs)} pieces are done and kept; run it again to resume"
            warn(message)
        raise
    if batch.taken == len(jobs) and not batch.failures:
        store.remove(job.path for job in jobs)


class Batch:
    """Iterate once for each task's arrays or `Failure`. Those not yet asked for wait on disk."""

    def __init__(
        self,
        jobs: Sequence[Job],
        missing: Sequence[int],
        workers: Workers,
        show: Callable[[int], None],
        finish: Callable[[], None],
    ) -> None:
        self.reused = len(jobs) - len(missing)
        self.taken = 0
        self.failures: dict[int, Failure] = {}
        self._jobs, self._workers, self._show, self._finish = jobs, workers, show, finish
        self._waiting = deque(missing)
        self._unfinished = set(missing)
        self._running: dict[Future[Answer], int] = {}
        self._deaths: Counter[int] = Counter()
        self._hand_out()

    def __iter__(self) -> Iterator[Arrays | Failure]:
        while self.taken < len(self._jobs):
            outcome = self._outcome(self.taken)
            self.taken += 1
            if self.taken == len(self._jobs):
                self._finish()
            yield outcome

    def _outcome(self, index: int) -> Arrays | Failure:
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
        if self._unfinished:
            self._collect(patience)
            self._show(len(self._jobs) - len(self._unfinished))
            self._hand_out()

    def _hand_out(self) -> None:
        while self._waiting and len(self._running) < self._workers.capacity():
            together = [*self._running.values(), self._waiting[0]]
            if self._running and any(self._deaths[i] >= _DEATHS_BEFORE_ALONE for i in together):
                return
            index = self._waiting.popleft()
            self._running[self._workers.submit(self._jobs[index])] = index

    def _collect(self, patience: float) -> None:
        for future in wait(self._running, patience, FIRST_COMPLETED).done:
            try:
                answer = self._workers.answer(future)
            except BrokenExecutor:
                self._recover()
                return
            self._settle(self._running.pop(future), answer)

    def _settle(self, index: int, answer: Answer) -> None:
        if isinstance(answer, Checkpoint):
            store.save(self._jobs[index].path, answer)
        elif isinstance(answer, Failure):
            self.failures[index] = answer
        self._unfinished.remove(index)

    def _recover(self) -> None:
        """Queue again what a dead pool had under way; the next job starts a new pool."""
        self._workers.close()
        lost, self._running = sorted(self._running.values(), reverse=True), {}
        for index in lost:
            self._deaths[index] += 1
            if self._jobs[index].path.exists():
                self._settle(index, None)
            elif self._deaths[index] > _DEATHS_BEFORE_ALONE:
                self._settle(index, Failure("it killed every worker that tried it"))
            else:
                self._waiting.appendleft(index)


class LocalWorkers:
    """A pool of processes that starts on first use, or the caller itself for a pool of one.

    They store their own checkpoints, so no array passes through a pipe.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._pool: Executor | None = None
        self._processes: set[BaseProcess] = set()

    def capacity(self) -> int:
        return 1 if self._size == 1 else _JOBS_PER_WORKER * self._size

    def submit(self, job: Job) -> Future[Answer]:
        future: Future[Answer] = Future()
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

    def answer(self, future: Future[Answer]) -> Answer:
        return future.result()

    def close(self) -> None:
        for process in self._processes:
            if process.pid and process.is_alive():
                for kill in (os.killpg, os.kill):  # It may be too young to have its group.
                    with suppress(ProcessLookupError):
                        kill(process.pid, signal.SIGKILL)
        self._processes.clear()
        if self._pool:
            self._pool.shutdown()
        self._pool = None


def _new_pool(size: int) -> Executor:
    if is_fork_safe():  # A fork costs nothing.
        context = multiprocessing.get_context("fork")
        return ProcessPoolExecutor(size, context, _start_worker, (os.getpid(),))
    from joblib.externals import loky

    pool: Executor = loky.ProcessPoolExecutor(
        size, initializer=_start_worker, initargs=(os.getpid(),), env={"OPENBLAS_NUM_THREADS": "1"}
    )
    return pool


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
    result = perform(job.function, job.task, job.timeout)
    check_unchanged(job.stamps)
    if isinstance(result, Failure):
        return result
    store.save(job.path, result)
    return None


def _check_options(jobs: int | None, cluster: str | None, timeout: float | None) -> None:
    if jobs is not None and cluster is not None:
        raise InputError("give either jobs or a cluster, not both")
    check_jobs(jobs)
    if timeout is not None and not (math.isfinite(timeout) and 0 < timeout <= _MAX_TIMEOUT):
        raise InputError(f"the timeout must be above 0 and up to {_MAX_TIMEOUT:g} seconds")


def _orders(function: Function, tasks: Sequence[Task], timeout: float, folder: Path) -> list[Job]:
    def describe(model: Subject) -> tuple[str, dict[str, str], dict[Path, Stamp]]:
        library, tools = model.library, tools_behind(function, model)
        key = store.content_hash(tools, library.digest, replace(model, sources=Sources()))
        return key, tools, library.stamps

    models = {id(task.model): task.model for task in tasks}
    described = {identity: describe(model) for identity, model in models.items()}
    jobs = []
    for task in tasks:
        key, tools, stamps = described[id(task.model)]
        path = folder / f"{store.content_hash(key, task.data)}.npz"
        jobs.append(Job(function, task, timeout, tools, stamps, path))
    return jobs


def _workers(missing: Sequence[Job], processes: int | None, cluster: str | None) -> Workers:
    if cluster is not None:
        from pinchoff.batch.cluster import ClusterWorkers

        return ClusterWorkers(cluster, missing)
    for model in {id(job.task.model): job.task.model for job in missing}.values():
        model.compiled_plugins()  # Once here, rather than once in every worker.
    return LocalWorkers(max(1, min(processes or usable_cores(), len(missing))))


@contextmanager
def _progress_bar(label: str, total: int, done: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that shows how many of `total` are done. It starts no thread."""
    if total - done < 2 or not (sys.stderr and sys.stderr.isatty()):
        yield lambda _: None
        return
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(
        *columns,
        console=console.Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
    ) as bar:
        line = bar.add_task(label, total=total, completed=done)
        yield lambda count: bar.update(line, completed=count, refresh=True)
