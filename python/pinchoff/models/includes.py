"""Following `.include` and `.lib` as ngspice does.

ngspice looks for a relative name in the current folder, along `sourcepath`, and in the folder of
every file that it has read so far, oldest first. It follows every `.include` of a file as it reads
it, whatever the section, and `.lib` later.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatch
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from pinchoff.base.errors import InputError
from pinchoff.base.files import MAX_TEXT_BYTES, Stamp, read_text, stamp
from pinchoff.models.spice_text import Line, numbered

# `.lib NAME` alone opens a section; with a second word it reads one.
REFERENCE = re.compile(
    r"""\s*(?:\.inc\w*|(?P<lib>\.lib\w*)|(?P<plugin>(?:\*\#\s*)?(?:pre_)?osdi))\s+"""
    r"""(?P<file>"[^"]*"|'[^']*'|[^\s;"']+)(?(lib)(?:\s+["']?(?P<section>[^\s;$*/"']+))?)""",
    re.IGNORECASE,
)
_END = re.compile(r"\s*\.end(l\w*)?(?!\w)", re.IGNORECASE)
_MOST_LINES = 10_000_000
_DEEPEST = 100

Reference = tuple[Path, str | None]


class _File(NamedTuple):
    lines: list[Line]
    includes: list[re.Match[str]]
    sections: dict[str, list[Line]]


class Includes:
    """The lines of some files or sections, with all that they refer to put in place.

    `texts` holds every file that was read, and `stamps` also each place that was tried. What is
    not found is noted in `missing`. With `only`, references that match no pattern are left out.
    """

    def __init__(
        self,
        files: Sequence[Reference],
        only: Sequence[str] = (),
        *,
        limit: int = MAX_TEXT_BYTES,
        like: "Includes | None" = None,
        search: Sequence[Path] = (),
    ) -> None:
        """`limit` bounds the files that are named. What `like` has read is not read again.

        The folders of `search` come first. The current one comes last unless it is among them,
        so that a model does not change with the place from which it is used.
        """
        self.texts: dict[Path, str] = {}
        self._known = dict(like.texts if like else {})
        self.stamps: dict[Path, Stamp] = {}
        self.plugins: list[Path] = []
        self.missing: list[str] = []
        self.lines: list[Line] = []
        self._only = only
        self._folders = dict.fromkeys(search)
        self._read: dict[str, _File] = {}
        self._followed: set[Path] = set()
        for path, _ in sorted(files, key=lambda reference: reference[1] is not None):
            self._lines_of(path, limit)
        for path, section in files:
            self._expand(path, section, ())

    def sections(self, path: Path) -> dict[str, list[Line]]:
        """Return the lines of each section of a file, by its name in lower case."""
        return self._read[os.path.realpath(path)].sections if self._lines_of(path) else {}

    def read_all(self, path: Path) -> None:
        """Read a file, and all that any of its sections refers to."""
        for _, match in _references(self._lines_of(path)):
            found = self._find(match) if match and not match["plugin"] else None
            if found and found not in self._followed:
                self._followed.add(found)
                self.read_all(found)

    def _lines_of(self, path: Path, limit: int = MAX_TEXT_BYTES) -> list[Line]:
        if (real := os.path.realpath(path)) not in self._read:
            self.stamps[path] = stamp(path)
            self.texts[path] = self._known[path] if path in self._known else read_text(path, limit)
            self._folders |= dict.fromkeys([path.parent, Path(real).parent])
            self._read[real] = _scanned(self.texts[path], str(path))
            for one in filter(None, map(self._find, self._read[real].includes)):
                self._lines_of(one)
        return self._read[real].lines

    def _expand(self, path: Path, section: str | None, within: tuple[object, ...]) -> None:
        key = os.path.realpath(path), section and section.lower()
        if key in within or len(within) > _DEEPEST or len(self.lines) > _MOST_LINES:
            raise InputError(f"{path} includes itself, or more than can be loaded")
        lines = self._lines_of(path)
        if section is not None:
            sections = self.sections(path)
            if section.lower() not in sections:
                held = ", ".join(sections)[:400] or "none"
                self.missing.append(f"{path} has no section {section!r}; it has {held}")
            lines = sections.get(section.lower(), [])
        for line, match in _references(lines):
            if not match or (match["lib"] and not match["section"]):
                if not _END.match(line.text) or closes_section(line):
                    self.lines.append(line)
            elif not (found := self._find(match)):
                if self._wanted(match):
                    self.missing.append(f"{line.where}: cannot find {match['file'][:200]}")
            elif match["plugin"]:
                self.plugins.append(found)
            else:
                self._expand(found, match["section"], (*within, key))

    def _wanted(self, match: re.Match[str]) -> bool:
        return not self._only or any(fnmatch(match["file"].strip("\"'"), p) for p in self._only)

    def _find(self, match: re.Match[str]) -> Path | None:
        if not self._wanted(match):
            return None
        name = expanded(match["file"])
        for path in (folder / name for folder in (*self._folders, Path.cwd())):
            self.stamps.setdefault(path, stamp(path))
            if is_regular(path):
                return path
        return None


def expanded(written: str) -> str:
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
    match = REFERENCE.match(line.text)
    opens = match and match["lib"] and not match["section"]
    return match["file"].strip("\"'").lower() if match and opens else None


def closes_section(line: Line) -> bool:
    """Say whether a line is `.endl`."""
    return bool((match := _END.match(line.text)) and match[1])


@lru_cache(maxsize=32)
def _scanned(text: str, name: str) -> _File:
    """Split a file once, for all the devices and corners of a kit."""
    found = _File(numbered(text, name), [], {})
    inside = None
    for line, match in _references(found.lines):
        if match and not (match["lib"] or match["plugin"]):
            found.includes.append(match)
        if match and inside is None and (section := section_opened(line)):
            inside = [] if section in found.sections else found.sections.setdefault(section, [])
        elif line.text[:1] != "+" and closes_section(line):
            inside = None
        elif inside is not None:
            inside.append(line)
    return found


def _references(lines: Sequence[Line]) -> Iterator[tuple[Line, re.Match[str] | None]]:
    return ((one, None if one.text[:1] == "+" else REFERENCE.match(one.text)) for one in lines)
