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
from pinchoff.models.includes import REFERENCE, Includes
from pinchoff.models.spice_text import Line

_DEEPEST = 100
_SUBCIRCUIT = re.compile(r"\s*\.(?:subckt\s+(\S+)|ends\b)", re.IGNORECASE)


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
        super().__init__(())
        self._entry, self._parts = entry, parts
        self._made: dict[tuple[object, ...], str] = {}

    @property
    def names(self) -> list[str]:
        """The names of the entry file's sections."""
        return list(self.sections(self._entry))

    def part(self, section: str | None, without: Collection[str] = ()) -> str:
        """Return the part that holds a section, or the whole file, without some subcircuits."""
        return self._part(self._entry, section, frozenset(without), 0)

    def _part(self, path: Path, section: str | None, without: frozenset[str], depth: int) -> str:
        key = path.resolve(), section and section.lower(), without
        if depth > _DEEPEST:
            raise InputError(f"{path} includes itself")
        if key not in self._made:
            lines = self.sections(path).get(section.lower()) if section else self._lines_of(path)
            if lines is None:
                raise InputError(f"{path} has no section {section!r}")
            remark = f"* From {one_line(path.name)}, under its kit's licence"
            text = [f"{remark}; changed" if without else remark]
            for line in without_subcircuits(lines, without):
                text.append(self._redirected(line, without, depth))
            self._made[key] = self._parts.add(section or path.stem, "\n".join(text) + "\n")
        return self._made[key]

    def _redirected(self, line: Line, without: frozenset[str], depth: int) -> str:
        match = REFERENCE.match(line.text)
        if not match or match["plugin"] or (match["lib"] and not match["section"]):
            return line.text
        if not (found := self._find(match)):
            raise InputError(f"{line.where}: cannot find {match['file'][:200]}")
        return f".include {self._part(found, match['section'], without, depth + 1)}"


def without_subcircuits(lines: Sequence[Line], names: Collection[str]) -> list[Line]:
    """Return the lines but those that define the named subcircuits."""
    kept, depth = [], 0
    for line in lines:
        match = _SUBCIRCUIT.match(line.text)
        if depth and match:
            depth += 1 if match[1] else -1
        elif match and match[1] and match[1].lower() in names:
            depth = 1
        elif not depth:
            kept.append(line)
    return kept
