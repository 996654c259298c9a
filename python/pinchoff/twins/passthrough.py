"""What an installed kit's entry file defines besides the transistors that a twin replaces.

It is copied into parts that refer only to each other. ngspice reads every `.include` of a file,
whatever the section, so a section of its own file loads far sooner than one of fifty.
"""

import hashlib
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.text import one_line
from pinchoff.models.includes import Includes
from pinchoff.models.spice_text import Line, blocks

_DEEPEST = 100


class Parts(dict[str, str]):
    """Texts by file name. A name holds a hash, so no other twin's file can stand in for it."""

    def add(self, stem: str, text: str) -> str:
        """Keep a text, and return its name."""
        digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:10]
        name = re.sub(r"[^a-z0-9_]", "_", stem.lower()) + f"-{digest}.spice"
        self[name] = text
        return name


class Passthrough(Includes):
    """Copies an entry file's sections, with all that they refer to, into `parts`."""

    def __init__(self, entry: Path, parts: Parts) -> None:
        super().__init__()
        self._entry, self._parts = entry, parts
        self._made: dict[tuple[object, ...], str] = {}

    @property
    def names(self) -> list[str]:
        """The names of the entry file's sections."""
        return list(self.sections(self._entry))

    def part(self, section: str | None, without: Collection[str] = ()) -> str:
        """Return the part that holds a section, or the whole file, without some subcircuits."""
        name = self._part(self._entry, section, frozenset(without), 0)
        for problem in self.missing:
            raise InputError(problem)
        return name

    def _part(self, path: Path, section: str | None, without: frozenset[str], depth: int) -> str:
        if depth > _DEEPEST:
            raise InputError(f"{path} includes itself")
        if (key := (path.resolve(), section and section.lower(), without)) not in self._made:
            lines, references = self.written(path, section)
            remark = f"* From {one_line(path.name)}, under its kit's licence"
            text = [f"{remark}; changed" if without else remark]
            for line in without_subcircuits(lines, without):
                if not (one := references.get(line.number)) or one.keyword == "osdi":
                    text.append(line.text)
                elif found := self.find(one):
                    keyword = ".include" if one.section else one.keyword
                    text.append(f"{keyword} {self._part(found, one.section, without, depth + 1)}")
                else:
                    raise InputError(f"{line.where}: cannot find {one.name[:200]}")
            self._made[key] = self._parts.add(section or path.stem, "\n".join(text) + "\n")
        return self._made[key]


def without_subcircuits(lines: Sequence[Line], names: Collection[str]) -> list[Line]:
    """Return the lines of one file, but those that define the named subcircuits."""
    found = (b.lines for b in blocks(lines) if b.kind == ".subckt" and set(b.names) & set(names))
    dropped = {number for own in found for number in range(own[0].number, own[-1].number + 1)}
    return [line for line in lines if line.number not in dropped]
