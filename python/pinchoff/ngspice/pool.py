"""Starting, reusing and replacing the processes that hold libngspice.

The library is one global simulator that can crash or hang, and cannot unload a plugin. So it
lives in a plain subprocess, which works from notebooks and from other pools' workers alike.
"""

import atexit
import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from pinchoff.base.errors import SimulationError, SimulationTimeout, ToolError
from pinchoff.base.files import stamp
from pinchoff.base.resources import cache_dir
from pinchoff.ngspice.output import complaint
from pinchoff.toolchain import locate
from pinchoff.toolchain.osdi import loadable

_MAX_IDLE = 3
# ngspice keeps about 30 kB of each library, so a worker is replaced once it is past both limits.
_MAX_LOADS, _MAX_SENT_BYTES = 300, 3_000_000
_START_TIMEOUT = 120.0
_SETTINGS = ("PINCHOFF_LIBNGSPICE", "PINCHOFF_NGSPICE", "PINCHOFF_CACHE", "XDG_CACHE_HOME")


class Worker:
    """One process with one library. `prepare` gives it its plugins and start-up commands, once."""

    def __init__(self, library: Path) -> None:
        self.library = library
        self.loads = self.sent = 0
        self.identity: tuple[object, ...] | None = None
        self.folder = Path(tempfile.mkdtemp(prefix="pinchoff-"))
        # Unlike a pipe, a socket also times out in the middle of a long request or reply.
        self._socket, theirs = socket.socketpair()
        try:
            with theirs:
                self.process = self._start(library, theirs.fileno())
        except BaseException:
            self._socket.close()
            shutil.rmtree(self.folder, ignore_errors=True)
            raise

    @cached_property
    def version(self) -> int:
        """The library's major version."""
        try:
            return int(self.request("version", timeout=_START_TIMEOUT)[0])
        except SimulationError as error:
            raise ToolError(f"{self.library} does not load ({error})") from None

    def prepare(self, plugins: Sequence[Path], startup: Sequence[str]) -> None:
        """Load plugins and run commands, which last as long as the process."""
        self.identity = _identity(self.library, plugins, startup)
        try:
            commands = [f"osdi ./{name}" for name in locate.link_plugins(self.folder, plugins)]
            commands += [command for command in startup if not command.startswith("*")]
            log = self.request("prepare", commands, timeout=_START_TIMEOUT)[1]
            if plugins and (problem := complaint(log)):
                raise SimulationError(problem)
        except SimulationError as error:
            self.stop()
            what = ", ".join(map(str, plugins or [self.library]))
            cure = "; is it whole, and compiled for this machine?" if plugins else ""
            if any(plugin.is_relative_to(cache_dir()) for plugin in plugins):
                cure += " If not, delete it, and it is built again"
            raise ToolError(f"{what} does not load ({error}){cure}") from None
        except BaseException:
            self.stop()
            raise

    def _start(self, library: Path, link: int) -> subprocess.Popen[bytes]:
        environment = locate.prepare_folder(self.folder, library, ())
        # Keep one analysis's memory for the next: faulting it in anew slows a large sweep.
        environment.setdefault("MALLOC_TRIM_THRESHOLD_", str(128 * 2**20))
        environment.setdefault("MALLOC_MMAP_THRESHOLD_", str(16 * 2**20))
        environment["PYTHONPATH"] = os.pathsep.join(filter(os.path.isabs, map(str, sys.path)))
        environment.pop("NGSPICE_LIBRARY_PATH", None)
        script = Path(__file__).with_name("worker.py")
        with (self.folder / "stderr").open("wb") as errors:
            return subprocess.Popen(
                [sys.executable, "-P", script, library, str(os.getpid()), self.folder],
                cwd=self.folder,
                env=environment,
                stdin=link,
                stdout=link,
                stderr=errors,
                start_new_session=True,  # Ctrl-C goes to the parent, which stops the worker.
            )

    def request(self, method: str, *arguments: object, timeout: float) -> tuple[Any, list[str]]:
        """Call a method of `worker.Simulator`; return its value and what ngspice printed."""
        try:
            self._socket.settimeout(timeout)
            self._socket.sendall(message := pickle.dumps((method, arguments)))
            self.sent += len(message)
            self.loads += method == "load"
            with self._socket.makefile("rb") as reply:
                value, log = pickle.load(reply)
        except TimeoutError:
            self.stop()
            raise SimulationTimeout(f"ngspice was stopped after {timeout:g} s") from None
        except BaseException as error:
            died = isinstance(error, EOFError | ConnectionError | pickle.UnpicklingError)
            last_words = self._last_words() if died else ""
            self.stop()
            if died:
                raise SimulationError(f"ngspice crashed: {last_words}") from None
            raise
        return value, log

    def stop(self) -> None:
        """End the process, whatever it is doing, and remove its folder."""
        self.process.kill()
        self.process.wait()
        self._socket.close()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _last_words(self) -> str:
        with suppress(subprocess.TimeoutExpired, OSError, IndexError):
            if (status := self.process.wait(5)) < 0:
                return signal.strsignal(-status) or f"signal {-status}"
            return (self.folder / "stderr").read_text(errors="replace").splitlines()[-1][:300]
        return "no message"


_idle: list[Worker] = []
_lock = threading.Lock()


def find_library() -> locate.Ngspice:
    """Return libngspice: PINCHOFF_LIBNGSPICE, the fetched one, or the system's."""
    return _find_library(tuple(map(os.environ.get, _SETTINGS)))


def start_early() -> None:
    """Start the first worker now, so that it is ready by the time that the caller is."""
    if not (_idle or _find_library.cache_info().currsize or os.environ.get(_SETTINGS[0])):
        release(Worker(next(locate.library_candidates())))


def acquire(
    plugins: Sequence[Path], startup: Sequence[str] = (), data: locate.DataFiles = ()
) -> Worker:
    """Return a worker that has just these plugins and commands, for the caller's use alone."""
    library = find_library().path
    plugins = [loadable(plugin, find_library().version) for plugin in plugins]
    identity = _identity(library, plugins, startup)
    worker = _take(library, identity)
    if worker is None:
        worker = _take(library, None) or Worker(library)
        worker.prepare(plugins, startup)
    locate.link_files(worker.folder, data)
    return worker


def _take(library: Path, identity: tuple[object, ...] | None) -> Worker | None:
    with _lock:
        for worker in [w for w in _idle if (w.library, w.identity) == (library, identity)]:
            _idle.remove(worker)
            if worker.process.poll() is None:
                return worker
            worker.stop()
    return None


def release(worker: Worker) -> None:
    """Keep a healthy worker for the next job."""
    if worker.loads > _MAX_LOADS and worker.sent > _MAX_SENT_BYTES:
        worker.stop()
        return
    with _lock:
        _idle.append(worker)
        if len(_idle) > _MAX_IDLE:
            _idle.pop(0).stop()


@atexit.register
def stop_workers() -> None:
    """End every idle worker."""
    with _lock:
        while _idle:
            _idle.pop().stop()


@cache
def _find_library(_settings: tuple[str | None, ...]) -> locate.Ngspice:
    return locate.first_usable("library", _SETTINGS[0], locate.library_candidates(), _probe)


def _probe(library: Path) -> locate.Ngspice:
    if library.is_absolute() and not library.is_file():
        raise ToolError(f"{library} does not exist")
    worker = _take(library, None) or Worker(library)
    found = locate.Ngspice(library, worker.version)
    release(worker)  # The first job takes it over.
    return found


def _identity(library: Path, plugins: Sequence[Path], startup: Sequence[str]) -> tuple[object, ...]:
    """Tell plugins apart by file state too: a worker keeps the version that it first loaded."""
    return (library, *plugins, *map(stamp, plugins), *startup)


def _forget_parents_workers() -> None:
    global _lock
    _lock = threading.Lock()
    _idle.clear()


os.register_at_fork(after_in_child=_forget_parents_workers)
