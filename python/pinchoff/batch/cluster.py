"""Workers of a Dask cluster. They share no disk with the caller, and build their own plugin."""

import logging
import tempfile
import time
import warnings
import zlib
from collections.abc import Iterable
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pinchoff.base.errors import InputError, PinchoffError, ToolError, warn
from pinchoff.base.resources import cache_dir
from pinchoff.batch.jobs import Answer, Failure, Function, Job, Task, perform, tools_behind
from pinchoff.models.sources import Subject
from pinchoff.toolchain.compiler import relative_names

_CONNECT_TIMEOUT = 10
_RECOUNT_SECONDS = 2
MAX_PACKED_BYTES = 100 * 2**20


class Bundle:
    """A library's compressed text, and the files of each plugin with the main one first."""

    def __init__(self, subject: Subject) -> None:
        library = subject.library
        self.digest = library.digest
        self._text = zlib.compress(library.text.encode(), 1)
        self._plugins = [relative_names(files) for files in library.plugin_files]
        size = sum(len(content) for files in self._plugins for content in files.values())
        if size + len(self._text) > MAX_PACKED_BYTES:
            raise InputError(
                f"the files of {subject.name} are too large to send to a cluster (over "
                f"{MAX_PACKED_BYTES // 2**20} MiB); load only the ones that it needs"
            )

    def itself(self) -> "Bundle":
        """Return the bundle: the task that brings it to a cluster."""
        return self

    def unpack(self, subject: Subject) -> Subject:
        """Put the plugins into this machine's cache, and return what needs no other file."""
        folder = cache_dir() / "models" / self.digest
        names = [
            {Path(str(n), k): v for k, v in one.items()} for n, one in enumerate(self._plugins)
        ]
        if names and not folder.is_dir():
            folder.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                whole = Path(scratch, "files")
                for name, content in (item for files in names for item in files.items()):
                    (whole / name).parent.mkdir(parents=True, exist_ok=True)
                    (whole / name).write_bytes(content)
                with suppress(OSError):  # Another worker on this machine may have been first.
                    whole.rename(folder)
        plugins = tuple(folder / next(iter(files)) for files in names)
        text = zlib.decompress(self._text).decode()
        sources = replace(subject.sources, files=(), text=text, plugins=plugins)
        return replace(subject, sources=sources)


class ClusterWorkers:
    """A connection to a scheduler, which itself reruns the tasks of a worker that dies."""

    def __init__(self, address: str, jobs: Iterable[Job]) -> None:
        try:
            import distributed
        except ImportError:
            raise ToolError("a cluster needs Dask: pip install 'pinchoff[dask]'") from None
        if not address.strip():
            raise InputError("the cluster's address is empty; write it as tcp://HOST:PORT")
        models = {id(job.task.model): job.task.model for job in jobs}
        self._packed = {identity: Bundle(model) for identity, model in models.items()}
        self._address = address
        self._dask: Any = distributed
        try:
            self._client = self._dask.Client(
                address, timeout=_CONNECT_TIMEOUT, set_as_default=False
            )
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        self._executor = self._client.get_executor(pure=False)
        self._bundles: dict[str, object] = {}
        self._threads, self._counted = 0, -float("inf")
        # A lost scheduler gets one message from us, instead of Dask's tracebacks.
        logging.getLogger("distributed.client").addFilter(_drop)

    def capacity(self) -> int:
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            try:
                self._threads = sum(self._client.nthreads().values())
            except Exception as error:
                raise self._trouble(error) from None
            self._counted = time.monotonic()
            if not self._threads:
                message = f"the cluster at {self._address} has no workers; waiting for one"
                warn(message)
        return 2 * self._threads + 2

    def submit(self, job: Job) -> Future[Answer]:
        try:
            packed = self._packed[id(job.task.model)]
            if packed.digest not in self._bundles:
                self._bundles[packed.digest] = self._send(packed)
            call = _Call(job.function, job.task, job.timeout, job.tools)
            future: Future[Answer] = self._executor.submit(call, self._bundles[packed.digest])
        except Exception as error:
            raise self._trouble(error) from None
        return future

    def answer(self, future: Future[Answer]) -> Answer:
        try:
            return future.result()
        except self._dask.KilledWorker:
            return Failure("it killed every worker that tried it")
        except PinchoffError:
            raise
        except Exception as error:
            raise self._trouble(error) from None

    def close(self) -> None:
        self._bundles.clear()
        self._client.close()
        logging.getLogger("distributed.client").removeFilter(_drop)

    def _send(self, bundle: Bundle) -> object:
        # As a task's result, unlike scattered data, the files outlive the worker that has them.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(bundle.itself, key=f"pinchoff-model-{bundle.digest}")

    def _trouble(self, error: Exception) -> ToolError:
        if isinstance(error, CancelledError) or self._client.status != "running":
            return ToolError(f"the connection to the cluster at {self._address} was lost")
        return ToolError(
            f"the cluster at {self._address} failed ({type(error).__name__}: {str(error)[:300]}); "
            "its scheduler and workers need this version of Pinchoff"
        )


class _Call:
    """A task as one object, because Dask would take a tuple or dataclass apart."""

    __name__ = "pinchoff"

    def __init__(self, function: Function, task: Task, timeout: float, tools: dict[str, str]):
        self.function, self.task, self.timeout, self.tools = function, task, timeout, tools

    def __call__(self, bundle: Bundle) -> Answer:
        try:
            task = Task(bundle.unpack(self.task.model), self.task.data)
            self._check_tools(task)
            return perform(self.function, task, self.timeout)
        except (PinchoffError, OSError) as error:
            raise ToolError(f"on a worker of the cluster: {error}") from None

    def _check_tools(self, task: Task) -> None:
        for name, version in tools_behind(self.function, task.model).items():
            if version != self.tools.get(name):
                raise ToolError(
                    f"{name} is {version}, but {self.tools.get(name)} for the caller; "
                    "install the same versions everywhere"
                )


def _drop(_record: logging.LogRecord) -> bool:
    return False
