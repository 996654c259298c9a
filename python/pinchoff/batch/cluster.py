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
from pinchoff.batch.jobs import Answer, Failure, Job, Task, check_unchanged, perform, tools_behind
from pinchoff.models.sources import Subject
from pinchoff.toolchain.compiler import relative_names

_CONNECT_TIMEOUT = 10
_RECOUNT_SECONDS = 2
MAX_PACKED_BYTES = 100 * 2**20


class Bundle:
    """All that a model or circuit loads, for machines that share no disk with this one.

    That is its text, its data files, and the files of each plugin with the main one first.
    """

    def __init__(self, subject: Subject) -> None:
        library = subject.library
        self.digest = library.digest
        self._text = zlib.compress(library.text.encode(), 1)
        self._plugins = [relative_names(files) for files in library.plugin_files]
        self._data = {
            name: zlib.compress(path.read_bytes(), 1) for name, path in subject.sources.data
        }
        size = sum(len(one) for files in self._plugins for one in files.values())
        size += sum(map(len, self._data.values()))
        if size + len(self._text) > MAX_PACKED_BYTES:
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
        names = [
            {Path(str(n), k): v for k, v in one.items()} for n, one in enumerate(self._plugins)
        ]
        data = {name: Path("data", str(n)) for n, name in enumerate(self._data)}
        if (names or data) and not folder.is_dir():
            contents = {name: content for files in names for name, content in files.items()}
            contents |= {data[name]: zlib.decompress(one) for name, one in self._data.items()}
            folder.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                whole = Path(scratch, "files")
                for name, content in contents.items():
                    (whole / name).parent.mkdir(parents=True, exist_ok=True)
                    (whole / name).write_bytes(content)
                with suppress(OSError):  # Another worker on this machine may have been first.
                    whole.rename(folder)
        plugins = tuple(folder / next(iter(files)) for files in names)
        text = zlib.decompress(self._text).decode()
        copies = tuple((name, folder / path) for name, path in data.items())
        sources = replace(subject.sources, files=(), text=text, plugins=plugins, data=copies)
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
        self._packed: dict[int, Bundle] = {}
        for identity, job in {id(job.task.model): job for job in jobs}.items():
            self._packed[identity] = Bundle(job.task.model)
            check_unchanged(job.stamps)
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
            call = _RemoteJob(job)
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


class _RemoteJob:
    """A job as one object, because Dask would take a tuple or dataclass apart."""

    __name__ = "pinchoff"

    def __init__(self, job: Job) -> None:
        self._job = replace(job, stamps={}, path=Path())  # These are the caller's affair.

    def __call__(self, bundle: Bundle) -> Answer:
        job = self._job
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
