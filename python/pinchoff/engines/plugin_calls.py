"""Calling a compiled plugin through its OSDI interface, in a process that may crash alone."""

import ctypes as c
import faulthandler
import math
import mmap
import os
import signal
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np

from pinchoff.base.errors import SimulationError, SimulationTimeout
from pinchoff.base.numbers import ZERO_CELSIUS
from pinchoff.base.processes import ignoring_threads
from pinchoff.models.points import Array

# What `eval` is asked for: op vars of a static analysis; and residuals, Jacobians and noise too.
OUTPUTS = 32 | 2048 | 32768
EVERYTHING = OUTPUTS | 31
ABSENT = 2**32 - 1  # an offset of nothing, or the ground node
_SET, _OF_INSTANCE = 1, 4
_INTEGER = 1
_MESSAGE_BYTES = 1024
_DONE = b"done"

_U32, _ADDRESS = c.c_uint32, c.c_void_p


def _structure(**fields: Any) -> Any:
    return type("Osdi", (c.Structure,), {"_fields_": list(fields.items())})


_Pair = _structure(first=_U32, second=_U32)
_Entry = _structure(nodes=_Pair, react_offset=_U32, flags=_U32)
_Noise = _structure(name=c.c_char_p, nodes=_Pair)
_Parameter = _structure(
    names=c.POINTER(c.c_char_p), aliases=_U32, about=_ADDRESS, unit=_ADDRESS, flags=_U32, size=_U32
)
_Settings = _structure(names=_ADDRESS, values=_ADDRESS, text_names=_ADDRESS, texts=_ADDRESS)
_Call = _structure(
    settings=_Settings, time=c.c_double, volts=_ADDRESS, before=_ADDRESS, after=_ADDRESS, flags=_U32
)
_Outcome = _structure(flags=_U32, count=_U32, errors=c.POINTER(_Pair))
_Descriptor = _structure(
    name=c.c_char_p,
    node_count=_U32,
    terminal_count=_U32,
    nodes=_ADDRESS,
    entry_count=_U32,
    entries=c.POINTER(_Entry),
    collapsible_count=_U32,
    collapsible=c.POINTER(_Pair),
    collapsed_offset=_U32,
    noises=c.POINTER(_Noise),
    noise_count=_U32,
    parameter_count=_U32,
    instance_parameter_count=_U32,
    output_count=_U32,
    parameters=c.POINTER(_Parameter),
    mapping_offset=_U32,
    jacobian_offset=_U32,
    state_count=_U32,
    state_offset=_U32,
    step_offset=_U32,
    instance_size=_U32,
    model_size=_U32,
    access=c.PYFUNCTYPE(_ADDRESS, _ADDRESS, _ADDRESS, _U32, _U32),
    setup_model=c.PYFUNCTYPE(None),
    setup_instance=c.PYFUNCTYPE(None),
    eval=c.PYFUNCTYPE(_U32),
    load_noise=c.PYFUNCTYPE(None),
    load_residual=c.PYFUNCTYPE(None),
    unused=_ADDRESS * 5,
    load_conductances=c.PYFUNCTYPE(None),
    load_capacitances=c.PYFUNCTYPE(None),
)
_Log = c.PYFUNCTYPE(None, _ADDRESS, c.c_char_p, _U32)


def apart(work: Callable[[Array], None], shape: tuple[int, ...], timeout: float) -> Array:
    """Return the array that `work` fills in a forked process, where alone plugins are loaded."""
    memory = mmap.mmap(-1, _MESSAGE_BYTES + 8 * math.prod(shape))
    results = np.frombuffer(memory, offset=_MESSAGE_BYTES).reshape(shape)
    with ignoring_threads():  # The child takes no lock that another thread may hold.
        child = os.fork()
    if child == 0:
        try:
            faulthandler.disable()
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.setitimer(signal.ITIMER_REAL, timeout)
            with np.errstate(all="ignore"):
                work(results)
            memory.write(_DONE)
        except Exception as error:
            memory.write(str(error).encode()[:_MESSAGE_BYTES])
        finally:
            os._exit(0)
    status = 0
    try:
        with suppress(ChildProcessError):  # A caller that ignores SIGCHLD gets no status.
            status = os.waitpid(child, 0)[1]
    except BaseException:
        with suppress(OSError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
        raise
    if os.WTERMSIG(status) == signal.SIGALRM:
        raise SimulationTimeout(f"the plugin was stopped after {timeout:g} s")
    if (message := memory[:_MESSAGE_BYTES].rstrip(b"\0")) != _DONE:
        how = signal.strsignal(os.WTERMSIG(status)) if os.WIFSIGNALED(status) else "no message"
        raise SimulationError(message.decode(errors="replace") or f"the plugin crashed: {how}")
    return results


class Module:
    """One module of some plugins. `said` collects what it prints."""

    def __init__(self, plugins: Iterable[Path], name: str, gmin: float) -> None:
        self.said: list[bytes] = []
        self._log = _Log(lambda _handle, text, _level: self.said.append(text))
        found = (one for plugin in plugins for one in self._descriptors(plugin))
        about = next((one for one in found if one.name.lower() == name.encode()), None)
        if about is None or about.terminal_count != 4:
            raise SimulationError(f"no plugin has a module {name} with four terminals")
        self.about = about
        listed = about.parameters[: about.parameter_count + about.output_count]
        self._places = {
            alias.decode().lower(): index
            for index, one in enumerate(listed)
            for alias in one.names[: one.aliases + 1]
        }
        self._places.setdefault("m", self._places.get("$mfactor", -1))
        self._names = (c.c_char_p * 3)(b"gmin", b"tnom", None)
        self._values, self._none = (c.c_double * 2)(gmin, 27.0), (c.c_char_p * 1)()
        self.settings = _Settings(
            c.addressof(self._names), c.addressof(self._values), c.addressof(self._none), None
        )

    def model(self, parameters: Mapping[str, float]) -> Array:
        """Return the memory of a model card. As in ngspice, an unknown name is passed over."""
        memory = np.zeros(self.about.model_size // 8 + 1)
        known = {name: value for name, value in parameters.items() if name in self._places}
        self._set(None, memory, known, _SET)
        self._set_up(self.about.setup_model, _pointer(memory))
        return memory

    def instance(self, model: Array, parameters: Mapping[str, float], celsius: float) -> Array:
        """Return the memory of one transistor."""
        memory = np.zeros(self.about.instance_size // 16 * 2 + 2)
        self._set(memory, model, parameters, _SET | _OF_INSTANCE)
        kelvin = c.c_double(celsius + ZERO_CELSIUS)
        self._set_up(self.about.setup_instance, _pointer(memory), _pointer(model), kelvin, 4)
        return memory

    def column(self, instance: Array, model: Array, output: str) -> int:
        """Return where in a transistor's memory a real output stands."""
        start = instance.ctypes.data
        place = self.about.access(start, model.ctypes.data, self._place(output), _OF_INSTANCE)
        return int(place - start) // 8

    def _descriptors(self, plugin: Path) -> Iterator[Any]:
        library = c.CDLL(str(plugin))
        size = c.sizeof(_Descriptor) + 8  # OSDI 0.3 has one more function, and states no size.
        with suppress(ValueError):
            size = _U32.in_dll(library, "OSDI_DESCRIPTOR_SIZE").value
        with suppress(ValueError):
            _ADDRESS.in_dll(library, "osdi_log").value = c.cast(self._log, _ADDRESS).value
        start = c.addressof(_U32.in_dll(library, "OSDI_DESCRIPTORS"))
        for index in range(_U32.in_dll(library, "OSDI_NUM_DESCRIPTORS").value):
            yield _Descriptor.from_address(start + index * size)

    def _place(self, name: str) -> int:
        if (index := self._places.get(name, -1)) < 0:
            raise SimulationError(f"the plugin has no {name}")
        return index

    def _set(
        self, instance: Array | None, model: Array, values: Mapping[str, float], flags: int
    ) -> None:
        owners = None if instance is None else instance.ctypes.data, model.ctypes.data
        for name, value in values.items():
            index = self._place(name)
            kind = self.about.parameters[index].flags & 3
            if kind > _INTEGER or not (place := self.about.access(*owners, index, flags)):
                raise SimulationError(f"the plugin's {name} cannot be set to a number here")
            if kind == _INTEGER:
                c.c_int32.from_address(place).value = math.floor(value + 0.5)
            else:
                c.c_double.from_address(place).value = value

    def _set_up(self, function: Any, *arguments: object) -> None:
        outcome = _Outcome()
        function(None, *arguments, c.byref(self.settings), c.byref(outcome))
        for error in outcome.errors[: outcome.count] if outcome.count else ():
            name = self.about.parameters[error.second].names[0].decode()
            raise SimulationError(f"the plugin finds {name} out of bounds")
        self.check(outcome.flags)

    def check(self, flags: int) -> None:
        """Raise if a call's flags say more than that a step was limited."""
        if flags > 1:
            words = b" ".join(self.said[-1:]).decode(errors="replace").strip()
            raise SimulationError(f"the plugin gave up: {words or 'no message'}")


class Copies:
    """A transistor's memory many times over (`memory`), each with its own row of `volts`.

    The terminals come first in a row, then the inner nodes, and last the ground. `nodes` gives
    the column of each of the module's nodes.
    """

    def __init__(
        self, module: Module, model: Array, instance: Array, count: int, flags: int
    ) -> None:
        self.module, self.nodes = module, _columns(module.about, instance)
        self.width = max(self.nodes.values()) + 1
        self.memory = np.tile(instance, (count, 1))
        self.volts = np.zeros((count, self.width))
        mapping = [self.nodes[node] for node in range(module.about.node_count)]
        start = module.about.mapping_offset // 4
        rows = self.width * np.arange(count)[:, np.newaxis]
        self.memory.view(np.uint32)[:, start : start + len(mapping)] = rows + mapping
        self._states = np.zeros(module.about.state_count + 1)
        states = self._states.ctypes.data
        self._call = _Call(module.settings, 0.0, self.volts.ctypes.data, states, states, flags)
        self._model, card, call = model, _pointer(model), c.byref(self._call)
        self.pairs = [(instance, card) for instance in pointers(self.memory)]
        self._arguments = [(None, *pair, call) for pair in self.pairs]

    def evaluate(self) -> None:
        """Evaluate each copy at its voltages."""
        self.module.check(max(starmap(self.module.about.eval, self._arguments)))


def pointers(table: Array) -> list[object]:
    """Return the address of each row."""
    first = c.c_char.from_address(table.ctypes.data)  # References are what ctypes passes fastest.
    return [c.byref(first, offset) for offset in range(0, table.nbytes, table.strides[0])]


def _pointer(memory: Array) -> object:
    return c.byref(c.c_char.from_address(memory.ctypes.data))


def _columns(about: Any, instance: Array) -> dict[int, int]:
    """Number the nodes, giving those that the model has joined the same number."""
    owner = {node: node for node in (*range(about.node_count), ABSENT)}
    joined = instance.view(np.uint8)[about.collapsed_offset :]
    for index in np.flatnonzero(joined[: about.collapsible_count]).tolist():
        pair = about.collapsible[index]
        kept, gone = sorted([owner[pair.first], owner[pair.second]], key=lambda n: (n + 1) % 2**32)
        if 4 <= gone < ABSENT:
            owner = {node: kept if now == gone else now for node, now in owner.items()}
    distinct = sorted(set(owner.values()))
    return {node: distinct.index(now) for node, now in owner.items()}
