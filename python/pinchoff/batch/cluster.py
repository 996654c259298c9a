"""Workers of a Dask cluster. They share no disk with the caller, and build their own plugin."""

import logging
import time
import warnings
from collections.abc import Iterable
from concurrent.futures import CancelledError, Future
from typing import Any

from pinchoff.base.errors import InputError, PinchoffError, ToolError, warn
from pinchoff.batch.parcel import Parcel
from pinchoff.batch.task import Failure, Function, Task, perform, tools_behind
from pinchoff.batch.workers import Answer, Order

_CONNECT_TIMEOUT = 10
_RECOUNT_SECONDS = 2


class ClusterWorkers:
    """A connection to a scheduler, which itself reruns the tasks of a worker that dies."""

    def __init__(self, address: str, orders: Iterable[Order]) -> None:
        try:
            import distributed
        except ImportError:
            raise ToolError("a cluster needs Dask: pip install 'pinchoff[dask]'") from None
        if not address.strip():
            raise InputError("the cluster's address is empty; write it as tcp://HOST:PORT")
        models = {id(order.task.model): order.task.model for order in orders}
        self._packed = {identity: Parcel(model) for identity, model in models.items()}
        self._address = address
        self._dask: Any = distributed
        try:
            self._client = self._dask.Client(
                address, timeout=_CONNECT_TIMEOUT, set_as_default=False
            )
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        self._executor = self._client.get_executor(pure=False)
        self._parcels: dict[str, object] = {}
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

    def submit(self, order: Order) -> Future[Answer]:
        try:
            packed = self._packed[id(order.task.model)]
            if packed.digest not in self._parcels:
                self._parcels[packed.digest] = self._send(packed)
            call = _Call(order.function, order.task, order.timeout, order.tools)
            future: Future[Answer] = self._executor.submit(call, self._parcels[packed.digest])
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
        self._parcels.clear()
        self._client.close()
        logging.getLogger("distributed.client").removeFilter(_drop)

    def _send(self, parcel: Parcel) -> object:
        # As a task's result, unlike scattered data, the files outlive the worker that has them.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(parcel.itself, key=f"pinchoff-model-{parcel.digest}")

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

    def __call__(self, parcel: Parcel) -> Answer:
        try:
            task = Task(parcel.unpack(self.task.model), self.task.data)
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
