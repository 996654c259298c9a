"""The process that holds libngspice. It runs as a script and imports nothing from Pinchoff.

Requests and replies are pickled over the standard input and output, which only the parent holds.
The worker judges nothing: it returns what ngspice printed and whichever vectors exist.
"""

import importlib.util
import logging
import os
import pickle
import re
import sys
import threading
import time
from contextlib import suppress
from types import ModuleType
from typing import Any

_PROBE = re.compile(r"([vi])\((.+)\)")


class _Unused(ModuleType):
    """Stands for a module from which names are imported, and never used."""

    def __getattr__(self, name: str) -> None:
        if name.startswith("__"):
            raise AttributeError(name)


def _binding() -> Any:
    """Import PySpice's binding alone: its netlists, units and NumPy would triple the start."""
    for name in ("numpy", "PySpice.Unit", "PySpice.Probe.WaveForm"):
        sys.modules[name] = _Unused(name)
    if package := importlib.util.find_spec("PySpice.Spice"):
        sys.modules[package.name] = importlib.util.module_from_spec(package)
    from PySpice.Spice.NgSpice import Shared

    return Shared


class Simulator:
    """PySpice's handle on the library, without its guesses at which messages are errors."""

    def __init__(self, library: str) -> None:
        shared = _binding()
        self.log: list[str] = []
        self.ffi = shared.ffi
        simulator = self

        class Quiet(shared.NgSpiceShared):  # type: ignore[misc,name-defined]
            LIBRARY_PATH = library.replace("{", "{{").replace("}", "}}")

            def _send_char(self, message: Any, *_: object) -> int:
                line = simulator.text(message)
                simulator.log.append(line)
                self._stdout.append(line.partition(" ")[2])
                return 0

            def _send_stat(self, *_: object) -> int:
                return 0

            _send_init_data = _send_stat

            def _exit(self, *_: object) -> int:
                simulator.log.append("stderr Error: ngspice quit")
                return 0

        self.spice = Quiet()
        self.api = self.spice._ngspice_shared
        self.loaded = False

    def text(self, pointer: Any) -> str:
        return str(self.ffi.string(pointer).decode(errors="replace"))

    def version(self) -> int:
        return int(self.spice.ngspice_version or 0)

    def prepare(self, commands: list[str]) -> None:
        for command in commands:
            self.spice.exec_command(command)

    def load(self, deck: str) -> None:
        """Load a circuit, having removed the last so that a failure cannot leave it in place."""
        self.spice.exec_command("destroy all")
        if self.loaded:
            self.spice.exec_command("remcirc")
        self.log.clear()
        self.loaded = True
        self.spice.load_circuit(deck)

    def run(self, commands: list[str], names: list[str] | None) -> dict[str, Any]:
        """Run commands and return the named vectors, or all, from the plots that they made."""
        self.spice.exec_command("destroy all")
        self.prepare(commands)
        if names == []:
            return {}
        plots = [plot for plot in self._strings(self.api.ngSpice_AllPlots()) if plot != "const"]
        known = {
            name.lower(): f"{plot}.{name}"
            for plot in reversed(plots)
            for name in self._strings(self.api.ngSpice_AllVecs(plot.encode()))
        }
        found = {}
        for name in known if names is None else names:
            if place := known.get(name.lower()) or known.get(_stored_name(name.lower())):
                found[name] = self._vector(place)
        return found

    def _strings(self, array: Any) -> list[str]:
        strings: list[str] = []
        while array != self.ffi.NULL and array[len(strings)] != self.ffi.NULL:
            strings.append(self.text(array[len(strings)]))
        return strings

    def _vector(self, place: str) -> tuple[str, bytes]:
        info = self.api.ngGet_Vec_Info(place.encode())
        if info == self.ffi.NULL or info.v_length == 0:
            return "float64", b""
        if info.v_compdata != self.ffi.NULL:
            return "complex128", self.ffi.buffer(info.v_compdata, 16 * info.v_length)[:]
        return "float64", self.ffi.buffer(info.v_realdata, 8 * info.v_length)[:]


def _stored_name(name: str) -> str:
    """Translate v(node) and i(source) into the names under which ngspice keeps them."""
    match = _PROBE.fullmatch(name)
    return name if match is None else match[2] + ("#branch" if match[1] == "i" else "")


def _leave(folder: str) -> None:
    import shutil

    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _follow_parent(parent: int, folder: str) -> None:
    # A long analysis reads no input, so the closed pipe of a killed parent would go unnoticed.
    while os.getppid() == parent:
        time.sleep(0.25)
    _leave(folder)


def _serve(library: str) -> None:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    null = os.open(os.devnull, os.O_RDWR)
    os.dup2(null, 0)
    os.dup2(null, 1)
    logging.disable()
    simulator = Simulator(library)
    while True:
        method, arguments = pickle.load(requests)
        try:
            value = getattr(simulator, method)(*arguments)
        except (NameError, ValueError) as error:  # PySpice's own errors
            value = None
            simulator.log.append(f"stderr Error: {error}")
        pickle.dump((value, simulator.log), replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()
        simulator.log.clear()


if __name__ == "__main__":
    _library, _parent, _folder = sys.argv[1:]
    threading.Thread(target=_follow_parent, args=(int(_parent), _folder), daemon=True).start()
    with suppress(EOFError, ConnectionError):
        _serve(_library)
    _leave(_folder)
