"""Workers on this machine. They store their own checkpoints, so no array passes through a pipe."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import suppress
from multiprocessing.process import BaseProcess

from pinchoff.base.forking import ignoring_threads, is_fork_safe
from pinchoff.batch import store
from pinchoff.batch.jobs import Answer, Failure, Job, check_unchanged, perform

_JOBS_PER_WORKER = 3


class LocalWorkers:
    """A pool of processes that starts on first use, or the caller itself for a pool of one."""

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
