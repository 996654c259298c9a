"""All that a simulation loads: as it is described, and as the text that ngspice is given.

ngspice gets that text and no file name, so it loads exactly what was hashed and shipped.
"""

import hashlib
import os
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

from pinchoff.base.files import stamp
from pinchoff.base.resources import cache_dir
from pinchoff.models.includes import Includes, Reference
from pinchoff.models.pruning import Block, blocks, needed
from pinchoff.models.spice_text import Line, numbered
from pinchoff.ngspice.simulator import TIMEOUT, Circuit, load_circuit
from pinchoff.toolchain.compiler import compiled, plugin_files

OWN_TEXT = "the model"  # stands for the file of lines that come from none
# ngspice keeps some options, such as cshunt, for every later circuit of the process.
_OUTLIVES_THE_CIRCUIT = re.compile(r"\s*\.(opt|probe)(?!\w* seed=\d+$)", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(\*(?!#)|$)")
_FEW_LINES = 1000
_CLOCK_TICK = 20_000_000  # ns; an edit this soon after another may leave the same stamp


@dataclass(frozen=True)
class Sources:
    """Files, each whole or one section; text to follow them; plugins, compiled or Verilog-A.

    `options` are the words of `.option`, and `startup` those of `set` before anything is read.
    `only` limits which of the files' own references are followed, by patterns.
    """

    files: tuple[Reference, ...] = ()
    text: str = ""
    plugins: tuple[Path, ...] = ()
    options: tuple[str, ...] = ()
    startup: tuple[str, ...] = ()
    only: tuple[str, ...] = ()


class Library:
    """Sources as they are on the disk now. `lines` holds no comment and no reference.

    Given the line that is its only `user`, a large library keeps just what that needs.
    """

    def __init__(self, sources: Sources, user: str = "") -> None:
        self._started = time.time_ns()
        found = Includes(sources.files, sources.only)
        self.texts, self.missing = found.texts, found.missing
        lines = [*found.lines, *numbered(sources.text, OWN_TEXT)]
        self.lines: Sequence[Line] = [line for line in lines if not _COMMENT.match(line.text)]
        if user and len(self.lines) > _FEW_LINES:
            self.lines = needed(list(blocks(self.lines)), user)
        self.plugins = tuple(dict.fromkeys([*sources.plugins, *found.plugins]))
        self.plugin_files = [plugin_files(plugin) for plugin in self.plugins]
        self.stamps = found.stamps | {p: stamp(p) for files in self.plugin_files for p in files}
        self.built: dict[object, list[Path]] = {}
        self._settings = sources.options, sources.startup

    @cached_property
    def text(self) -> str:
        """What ngspice is given."""
        return "\n".join(line.text for line in self.lines)

    @cached_property
    def digest(self) -> str:
        """A hash of the text, the settings and the plugins or their source."""
        plugins = [list(map(_hash, files.values())) for files in self.plugin_files]
        return _hash(repr([self.text, self._settings, plugins]).encode())

    @cached_property
    def definitions(self) -> dict[str, Block]:
        """The outermost models and subcircuits, by name."""
        found = (block for block in blocks(self.lines) if block.kind != ".param")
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
        startup = [f"set {setting}" for setting in self.sources.startup]
        startup += [f"* {line}" for line in library.lasting]
        with load_circuit(deck, self.compiled_plugins(), timeout, startup) as circuit:
            yield circuit


@lru_cache(maxsize=80)
def _slot(_sources: Sources, _user: str) -> list[Library]:
    return []


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
