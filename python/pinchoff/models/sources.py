"""All that a simulation loads: as it is described, and as the text that ngspice is given.

ngspice gets that text and no file name, so it loads exactly what was hashed and shipped.
"""

import hashlib
import os
import re
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.files import stamp
from pinchoff.base.resources import cache_dir
from pinchoff.base.schema import to_number
from pinchoff.models import spice_text
from pinchoff.models.includes import Includes, Part
from pinchoff.models.spice_text import Block, Line
from pinchoff.ngspice.simulator import TIMEOUT, Circuit, load_circuit
from pinchoff.toolchain.compiler import compiled, plugin_files

Params = Mapping[str, float | str]

OWN_TEXT = "the model"  # stands for the file of lines that come from none
# ngspice keeps some options, such as cshunt, for every later circuit of the process.
_OUTLIVES_THE_CIRCUIT = re.compile(r"\s*\.(opt|probe)(?!\w* seed=\d+$)", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(\*(?!#)|$)")
_SETTING = re.compile(r"[a-z_]\w*(=[\w.+-]+)?", re.ASCII)
_FEW_LINES = 1000
_CLOCK_TICK = 20_000_000  # ns; an edit this soon after another may leave the same stamp


@dataclass(frozen=True)
class Sources:
    """Files, each whole or one section; text to follow them; plugins, compiled or Verilog-A.

    `options` are the words of `.option`, and `startup` those of `set` before anything is read.
    `only` limits which of the files' own references are followed, by patterns. A netlist also has
    the commands of its user's `spiceinit`, and `data`: the files that it reads as it runs, each
    after the name that it has in the text.
    """

    files: tuple[Part, ...] = ()
    text: str = ""
    plugins: tuple[Path, ...] = ()
    options: tuple[str, ...] = ()
    startup: tuple[str, ...] = ()
    only: tuple[str, ...] = ()
    spiceinit: tuple[str, ...] = ()
    data: tuple[tuple[str, Path], ...] = ()

    @property
    def startup_commands(self) -> list[str]:
        """What ngspice must do before it reads the text."""
        return [*self.spiceinit, *(f"set {spice_text.translating_all(s)}" for s in self.startup)]


class Library:
    """Sources as they are on the disk now. `lines` holds no comment and no reference.

    Given the line that is its only `user`, a large library keeps just what that needs.
    """

    def __init__(self, sources: Sources, user: str = "") -> None:
        self._started = time.time_ns()
        found = Includes(sources.files, sources.only)
        self.texts, self.missing = found.texts, found.missing
        lines = [*found.lines, *spice_text.numbered(sources.text, OWN_TEXT)]
        self.lines: Sequence[Line] = [line for line in lines if not _COMMENT.match(line.text)]
        if user and len(self.lines) > _FEW_LINES:
            self.lines = spice_text.needed(self.lines, user)
        self.plugins = tuple(dict.fromkeys([*sources.plugins, *found.plugins]))
        self.plugin_files = [plugin_files(plugin) for plugin in self.plugins]
        self._data = [path for _, path in sources.data]
        others = [*(path for files in self.plugin_files for path in files), *self._data]
        self.stamps = found.stamps | {path: stamp(path) for path in others}
        self.built: dict[object, list[Path]] = {}
        self._settings = sources.options, sources.startup, *sources.spiceinit

    @cached_property
    def text(self) -> str:
        """What ngspice is given."""
        return spice_text.joined(self.lines)

    @cached_property
    def digest(self) -> str:
        """A hash of the text, the settings, the data, and the plugins or their source."""
        plugins = [list(map(_hash, files.values())) for files in self.plugin_files]
        data = (_hash(path.read_bytes()) for path in self._data)
        return _hash(repr([self.text, self._settings, plugins, *data]).encode())

    @cached_property
    def definitions(self) -> dict[str, Block]:
        """The outermost models and subcircuits, by name."""
        found = (block for block in spice_text.blocks(self.lines) if block.kind != ".param")
        return {name: block for block in found for name in block.names}

    @cached_property
    def lasting(self) -> list[str]:
        """The lines that may affect the simulator's later circuits."""
        lines = [*(line.text for line in self.lines), *(f".option {o}" for o in self._settings[0])]
        return list(filter(_OUTLIVES_THE_CIRCUIT.match, lines))

    def is_current(self) -> bool:
        """Say whether the files are surely as they were read."""
        return all(
            stamp(path) == old and (old is None or old.changed < self._started - _CLOCK_TICK)
            for path, old in self.stamps.items()
        )


@dataclass(frozen=True)
class Subject:
    """Whatever is simulated from sources: a transistor's model, or a circuit."""

    name: str
    sources: Sources

    @property
    def user(self) -> str:
        """The one line that refers to the sources, if there is no other."""
        return ""

    @property
    def library(self) -> Library:
        """The sources, read again if they have changed."""
        slot = _slot(self.sources, self.user)
        if not slot or not slot[0].is_current():
            slot[:] = [Library(self.sources, self.user)]
        return slot[0]

    def compiled_plugins(self) -> list[Path]:
        """Return the plugins that ngspice must load, compiling Verilog-A if need be."""
        library, tools = self.library, (cache_dir(), os.environ.get("PINCHOFF_OPENVAF"))
        if tools not in library.built or not all(map(Path.is_file, library.built[tools])):
            library.built[tools] = list(map(compiled, library.plugins))
        return list(library.built[tools])

    @contextmanager
    def loaded(self, body: Iterable[str], timeout: float = TIMEOUT) -> Iterator[Circuit]:
        """Load the sources and a circuit's lines, in a simulator that nothing else has marked."""
        library = self.library
        options = [f".option {option}" for option in self.sources.options]
        deck = "\n".join(["pinchoff", library.text, *body, *options])
        startup = [*self.sources.startup_commands, *(f"* {line}" for line in library.lasting)]
        with load_circuit(deck, self.compiled_plugins(), timeout, startup) as circuit:
            yield circuit


def checked_name(name: str, kind: str) -> str:
    """Return a name in lower case, if it is one word in a netlist."""
    if not re.fullmatch(r"\w[\w.+-]{0,99}", name, re.ASCII):
        raise InputError(f"{kind}: {name[:60]!r} is not a name of letters, digits and underscores")
    return name.lower()


def checked_params(params: Params | None) -> dict[str, str]:
    """Return each `.param` as the text of a number."""
    return {
        checked_name(name, "param"): spice_text.spice_number(to_number(value, f"param {name}"))
        for name, value in (params or {}).items()
    }


def checked_settings(settings: str | Iterable[str], kind: str) -> tuple[str, ...]:
    """Return settings that are each NAME or NAME=VALUE, and so can be nothing else."""
    listed = [settings] if isinstance(settings, str) else settings
    words = tuple(re.sub(r"\s*=\s*", "=", setting.strip().lower()) for setting in listed)
    for word in words:
        if not _SETTING.fullmatch(word):
            raise InputError(f"{kind} takes NAME or NAME=VALUE, not {word[:60]!r}")
        if word.startswith("temp="):
            raise InputError(f"{kind}: the job sets the temperature; give it with --temp")
    return words


def param_lines(params: Mapping[str, str]) -> str:
    """Return the lines that set parameters. After a library's own, they win."""
    return "\n".join(f".param {name}={value}" for name, value in params.items())


@lru_cache(maxsize=80)
def _slot(_sources: Sources, _user: str) -> list[Library]:
    return []


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
