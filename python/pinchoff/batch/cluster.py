"""Workers of a Dask cluster. They share no disk with the caller, and build their own plugin."""

import io
import logging
import tempfile
import time
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

from pinchoff.base.errors import InputError, PinchoffError, ToolError, warn
from pinchoff.base.resources import cache_dir
from pinchoff.batch.runner import DEADLY, Failure, Job, Task, check_unchanged, perform, tools_behind
from pinchoff.batch.store import Checkpoint
from pinchoff.models.sources import Subject
from pinchoff.toolchain.compiler import relative_names

_CONNECT_TIMEOUT = 10
_RECOUNT_SECONDS = 2
MAX_PACKED_BYTES = 100 * 2**20


class Bundle:
    """The text, plugins and data files of a model or circuit, as a zip archive."""

    def __init__(self, subject: Subject) -> None:
        library = subject.library
        self.digest, self._archive = library.digest, io.BytesIO()
        self._plugins = []  # The main file of each, which comes first.
        with ZipFile(self._archive, "w", ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("text", library.text)
            for index, files in enumerate(map(relative_names, library.plugin_files)):
                self._plugins.append(f"{index}/{next(iter(files))}")
                for path, content in files.items():
                    archive.writestr(f"{index}/{path}", content)
            for name, path in subject.sources.data:
                archive.writestr(f"data/{name}", path.read_bytes())
        if self._archive.tell() > MAX_PACKED_BYTES:
            raise InputError(
                f"the files of {subject.name} are too large to send to a cluster (over "
                f"{MAX_PACKED_BYTES // 2**20} MiB); load only the ones that it needs"
            )

    def itself(self) -> "Bundle":
        """Return the bundle: the task that brings it to a cluster."""
        return self

    def unpack(self, subject: Subject) -> Subject:
        """Put the files into this machine's cache, and return what needs no other file."""
        folder = cache_dir() / "models" / self.digest
        with ZipFile(io.BytesIO(self._archive.getvalue())) as archive:
            text, files = archive.read("text").decode(), archive.namelist()[1:]
            if files and not folder.is_dir():
                folder.parent.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                    archive.extractall(whole := Path(scratch, "files"), files)
                    with suppress(OSError):  # Another worker on this machine may have been first.
                        whole.rename(folder)
        plugins = tuple(folder / name for name in self._plugins)
        data = tuple((name, folder / "data" / name) for name, _ in subject.sources.data)
        sources = replace(subject.sources, files=(), text=text, plugins=plugins, data=data)
        return replace(subject, sources=sources)


class ClusterWorkers:
    """As `LocalWorkers`, for a scheduler, which itself reruns the tasks of a worker that dies."""

    def __init__(self, address: str, job_of_each_model: Iterable[Job]) -> None:
        try:
            import distributed
        except ImportError:
            raise ToolError("a cluster needs Dask: pip install 'pinchoff[dask]'") from None
        if not address.strip():
            raise InputError("the cluster's address is empty; write it as tcp://HOST:PORT")
        self._bundles: dict[int, Bundle] = {}
        for job in job_of_each_model:
            self._bundles[id(job.task.model)] = Bundle(job.task.model)
            check_unchanged(job.stamps)
        dask: Any = distributed
        try:
            self._client = dask.Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        self._name, self._killed_worker = f"the cluster at {address}", dask.KilledWorker
        self._executor = self._client.get_executor(pure=False)
        self._sent: dict[str, object] = {}
        self._threads, self._counted = 0, -float("inf")
        # A lost scheduler gets one message from us, instead of Dask's tracebacks.
        logging.getLogger("distributed.client").addFilter(_drop)

    def capacity(self) -> int:
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            with self._in_plain_words():
                self._threads = sum(self._client.nthreads().values())
            self._counted = time.monotonic()
            if not self._threads:
                warn(f"{self._name} has no workers; waiting for one")
        return 2 * self._threads + 2

    def submit(self, job: Job) -> Future[Any]:
        bundle = self._bundles[id(job.task.model)]
        # Dask would take a job apart if it were an argument. Its files are the caller's affair.
        call = partial(_pinchoff_task, replace(job, stamps={}, path=Path()))
        with self._in_plain_words(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task's result, unlike scattered data, the files outlive the worker that has them.
            if (key := f"pinchoff-model-{bundle.digest}") not in self._sent:
                self._sent[key] = self._client.submit(bundle.itself, key=key)
            future: Future[Any] = self._executor.submit(call, self._sent[key])
        return future

    def finish(self, future: Future[Any], job: Job) -> Failure | None:
        outcome = DEADLY
        with self._in_plain_words(), suppress(self._killed_worker):
            outcome = future.result()
        return job.keep(outcome)

    def close(self) -> None:
        self._sent.clear()
        self._client.close()
        logging.getLogger("distributed.client").removeFilter(_drop)

    @contextmanager
    def _in_plain_words(self) -> Iterator[None]:
        try:
            yield
        except PinchoffError:
            raise
        except Exception as error:
            if isinstance(error, CancelledError) or self._client.status != "running":
                raise ToolError(f"the connection to {self._name} was lost") from None
            raise ToolError(
                f"{self._name} failed ({type(error).__name__}: {str(error)[:300]}); "
                "its scheduler and workers need this version of Pinchoff"
            ) from None


def _pinchoff_task(job: Job, bundle: Bundle) -> Checkpoint | Failure:
    """Do a job on a worker. Dask's dashboard shows this function's name."""
    try:
        task = Task(bundle.unpack(job.task.model), job.task.data)
        for name, version in tools_behind(job.function, task.model).items():
            if version != job.tools.get(name):
                raise ToolError(
                    f"{name} is {version}, but {job.tools.get(name)} for the caller; "
                    "install the same versions everywhere"
                )
        return perform(job.function, task, job.timeout)
    except (PinchoffError, OSError) as error:
        raise ToolError(f"on a worker of the cluster: {error}") from None


def _drop(_record: logging.LogRecord) -> bool:
    return False
