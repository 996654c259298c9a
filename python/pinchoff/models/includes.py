"""Following `.include` and `.lib` as ngspice does.

ngspice looks for a relative name in the current folder, along `sourcepath`, and in the folder of
every file that it has read so far, oldest first. It follows every `.include` of a file as it reads
it, whatever the section, and `.lib` later.
"""

import os
import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatch
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from pinchoff.base.errors import InputError
from pinchoff.base.files import MAX_TEXT_BYTES, Stamp, read_text, stamp
from pinchoff.models.spice_text import Line, numbered

# `.lib NAME` alone opens a section; with a second word it reads one.
_REFERENCE = re.compile(
    r"""\s*(?P<keyword>\.inc\w*|(?P<lib>\.lib\w*)|(?P<plugin>(?:\*\#\s*)?(?:pre_)?osdi))\s+"""
    r"""(?P<file>"[^"]*"|'[^']*'|[^\s;"']+)(?(lib)(?:\s+["']?(?P<section>[^\s;$*/"']+))?)""",
    re.IGNORECASE,
)
_END = re.compile(r"\s*\.end(l\w*)?(?!\w)", re.IGNORECASE)
_MOST_LINES = 10_000_000
_DEEPEST = 100

Part = tuple[Path, str | None]  # a file, and one of its sections or else the whole


class Reference(NamedTuple):
    """A line that loads a file: `keyword` is ".include", ".incpslt", ".lib" or "osdi"."""

    line: Line
    keyword: str
    name: str
    section: str | None


class File(NamedTuple):
    """A file's lines, its references by line number, its sections, and the includes outside."""

    lines: list[Line]
    references: dict[int, Reference]
    sections: dict[str, list[Line]]
    outer_includes: list[Reference]


class Includes:
    """The `lines` of some files or sections, with all that they refer to put in place.

    `texts` holds every file that was read, and `stamps` also each place that was tried. What is
    not found is noted in `missing`. With `only`, references that match no pattern are left out.
    """

    def __init__(
        self, parts: Sequence[Part] = (), only: Sequence[str] = (), search: Sequence[Path] = ()
    ) -> None:
        """The folders of `search` come first. The current one comes last unless it is among them,
        so that a model does not change with the place from which it is used.
        """
        self.texts: dict[Path, str] = {}
        self.stamps: dict[Path, Stamp] = {}
        self.plugins: list[Path] = []
        self.missing: list[str] = []
        self._only, self._folders = only, dict.fromkeys(search)
        self._files: dict[str, File] = {}
        self._size = 0
        for path, _ in sorted(parts, key=lambda part: part[1] is not None):
            self.read(path)
        self.lines = [line for part in parts for line in self.expanded(*part)]

    def read(self, path: Path, limit: int = MAX_TEXT_BYTES, *, libraries: bool = False) -> File:
        """Read a file and all that it includes, and if asked all `libraries` that those name."""
        if (real := os.path.realpath(path)) not in self._files:
            self.stamps[path], self.texts[path] = stamp(path), read_text(path, limit)
            self._folders |= dict.fromkeys([path.parent, Path(real).parent])
            self._files[real] = scanned(self.texts[path], str(path))
            for one in self._files[real].references.values():
                is_followed = one.keyword != "osdi" and (libraries or not one.section)
                if is_followed and (found := self.find(one)):
                    self.read(found, libraries=libraries)
        return self._files[real]

    def sections(self, path: Path) -> dict[str, Path]:
        """Return the sections of a file, and of those that it includes, each with its own file."""
        found: dict[str, Path] = {}
        for one in (files := [path]):
            file = self.read(one)
            found |= {name: one for name in file.sections if name not in found}
            included = map(self.find, file.outer_includes)
            files += [other for other in included if other and other not in files]
        return found

    def written(self, path: Path, section: str | None) -> tuple[list[Line], dict[int, Reference]]:
        """Return the lines of a file or a section as they stand, and their file's references."""
        if section is None:
            return self.read(path)[:2]
        if (name := section.lower()) in (sections := self.sections(path)):
            return self.read(sections[name]).sections[name], self.read(sections[name]).references
        held = ", ".join(sections)[:400] or "none"
        self.missing.append(f"{path} has no section {section!r}; it has {held}")
        return [], {}

    def expanded(self, path: Path, section: str | None, within: Sequence[Part] = ()) -> list[Line]:
        """Return the lines of a file or a section. It is reached through those of `within`."""
        part = Path(os.path.realpath(path)), section and section.lower()
        if part in within or len(within) > _DEEPEST or self._size > _MOST_LINES:
            raise InputError(f"{path} includes itself, or more than can be loaded")
        (written, references), lines = self.written(path, section), []
        self._size += len(written)
        for line in written:
            if not (reference := references.get(line.number)):
                lines.append(line)
            elif found := self.find(reference):
                lines += self._followed(reference, found, (*within, part))
            elif self._is_wanted(reference):
                self.missing.append(f"{line.where}: cannot find {reference.name[:200]}")
        return lines

    def find(self, reference: Reference) -> Path | None:
        """Return the file that a line names, if it is wanted and is there."""
        name = spelt_out(reference.name)
        for folder in (*self._folders, Path.cwd()) if self._is_wanted(reference) else ():
            self.stamps.setdefault(path := folder / name, stamp(path))
            if is_regular(path):
                return path
        return None

    def _followed(self, reference: Reference, path: Path, within: Sequence[Part]) -> list[Line]:
        """Return what takes the place of a reference."""
        if reference.keyword == "osdi":
            self.plugins.append(path)
        elif reference.keyword == ".incpslt":
            self.missing.append(
                f"{reference.line.where}: only a netlist can have .incpslt; for a library, write "
                ".include and give the start-up setting ngbehavior=ltps"
            )
        else:
            return self.expanded(path, reference.section, within)
        return []

    def _is_wanted(self, reference: Reference) -> bool:
        return not self._only or any(fnmatch(reference.name, one) for one in self._only)


def spelt_out(written: str) -> str:
    """Return a path without its quotes, and with `~` and the environment's variables spelt out."""
    return os.path.expanduser(os.path.expandvars(written.strip("\"'")))  # noqa: PTH111


def is_regular(path: Path) -> bool:
    """Say whether there is a plain file. ngspice would read a device or a pipe without end."""
    return os.path.isfile(path)  # noqa: PTH113 (this one never raises)


def located(name: Path | str, folders: Iterable[Path]) -> Path | None:
    """Return a file in the first of some folders that has it."""
    return next(filter(is_regular, (folder / name for folder in folders)), None)


def section_opened(line: Line) -> str | None:
    """Return the lower-case name of the section that a line opens, if it does."""
    match = _REFERENCE.match(line.text)
    opens = match and match["lib"] and not match["section"]
    return match["file"].strip("\"'").lower() if match and opens else None


def closes_section(line: Line) -> bool:
    """Say whether a line is `.endl`."""
    return bool((match := _END.match(line.text)) and match[1])


@lru_cache(maxsize=32)
def scanned(text: str, name: str = "") -> File:
    """Split a file once, for all the devices and corners of a kit."""
    file, inside = File([], {}, {}, []), None
    # In a file without sections, `.lib FILE` is PSpice's way to include one.
    has_sections = re.search(r"(?im)^[ \t]*\.endl", text)
    for line in numbered(text, name):
        match = end = None
        if line.text[:1] != "+":  # Most lines of a kit need no closer look.
            match, end = _REFERENCE.match(line.text), _END.match(line.text)
        section = section_opened(line) if match and has_sections else None
        if end and not end[1]:  # ngspice reads on past `.end`.
            continue
        file.lines.append(line)
        if section and inside is None:
            inside = [] if section in file.sections else file.sections.setdefault(section, [])
        elif end:
            inside = None
        elif inside is not None:
            inside.append(line)
        if match and not section:
            file.references[line.number] = reference = _reference(line, match)
            if inside is None and reference.keyword == ".include":
                file.outer_includes.append(reference)
    return file


def _reference(line: Line, match: re.Match[str]) -> Reference:
    keyword = "osdi" if match["plugin"] else ".lib" if match["section"] else ".include"
    keyword = ".incpslt" if match["keyword"].lower() == ".incpslt" else keyword
    return Reference(line, keyword, match["file"].strip("\"'"), match["section"])
