"""Reading a user's netlist with its references to a kit led to where the kit, or its twin, lies."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path, PureWindowsPath

from pinchoff.base.errors import InputError, warn
from pinchoff.base.files import MAX_TEXT_BYTES
from pinchoff.models.includes import Includes
from pinchoff.models.kit import kit_section
from pinchoff.models.kit_file import Kit
from pinchoff.models.pruning import blocks
from pinchoff.models.spice_text import Line

_INSTALLED = re.compile(r"(?:^|/)(libs\.(?:tech|ref)/.*)")


def entry_files(kit: Kit) -> set[str]:
    """Return the names by which netlists load a kit's transistors."""
    return {name for one in kit.devices.values() for name in (one.library, *one.include) if name}


def entry_named(kit: Kit, reference: str) -> str:
    """Return the entry file that a path names, be it a reduced copy as `FILE.tt.red`; or ""."""
    name = PureWindowsPath(reference.strip("\"'")).name
    alike = (one for one in entry_files(kit) if f"{name}.".startswith(f"{Path(one).name}."))
    return max(alike, key=len, default="")


class _KitFiles(Includes):
    """Reads each of a kit's files once, however many of its sections are asked for."""

    def part(self, path: Path, section: str | None) -> list[Line]:
        self.lines = []
        self._expand(path, section, ())
        return self.lines


class DeckFiles(Includes):
    """A deck's lines. `borrowed` holds the identities of those that are the kit's.

    A kit's file comes from the first of `folders` that has it. `corner` replaces the section that
    holds the transistors, or without a kit that of every file which has one of this name.
    `sections` replaces others by name, and `replaced` files by the name that the deck gives them.
    """

    def __init__(
        self,
        path: Path,
        kit: Kit | None,
        folders: Sequence[Path],
        corner: str | None,
        statistics: Collection[str],
        sections: Mapping[str, str],
        replaced: Mapping[str, Path],
    ) -> None:
        self._kit, self._places, self._corner = kit, folders, corner
        self._section = kit_section(kit, corner, statistics)[0] if kit and corner else corner
        self._sections, self._replaced = sections, replaced
        self._of_kit: dict[Path, str] = {}
        self._readers: dict[Path, _KitFiles] = {}
        self._loaded: set[tuple[Path, str | None]] = set()
        self.borrowed: set[int] = set()
        self.cornered: dict[str, str] = {}  # By file, the section that the deck itself named.
        self.other_sections: list[str] = []
        self.unused = {*sections, *replaced}
        super().__init__([(path, None)])
        if kit:
            self._complete(kit)
        for reader in self._readers.values():
            self.stamps |= reader.stamps
            self.missing += reader.missing
            self.plugins += reader.plugins

    def _complete(self, kit: Kit) -> None:
        """Load the files of the kit's transistors that the deck uses, if it does not itself."""
        own = [line for line in self.lines if id(line) not in self.borrowed]
        code = " ".join(line.text for line in own if not line.text.lstrip().startswith("*"))
        words = set(re.findall(r"\w+", code.lower()))
        defined = {name: b.lines[0] for b in blocks(own) if b.kind != ".param" for name in b.names}
        title, rest, self.lines = self.lines[:1], self.lines[1:], []
        for device in kit.devices.values():
            for model in words.intersection(device.models):
                if model in defined:
                    raise InputError(
                        f"{defined[model].where} defines {model}, so that no corner of {kit.name} "
                        f"would reach it; load {device.library or device.include[0]} instead"
                    )
                for name in device.include:
                    self._expand(self._entry(name), None, ())
                if device.library and device.library not in self.cornered:
                    self.cornered[device.library] = ""
                    self._borrow(self._entry(device.library), self._section or kit.corners["tt"])
        self.lines = [*title, *self.lines, *rest]

    def _entry(self, name: str) -> Path:
        path = next(
            (f / name for f in self._places if (f / name).is_file()), self._places[0] / name
        )
        self._of_kit[path] = name
        return path

    def _find(self, match: re.Match[str]) -> Path | None:
        written = match["file"].strip("\"'")
        name = PureWindowsPath(written).name
        for key in self._replaced.keys() & {written, name}:
            self.unused.discard(key)
            return self._replaced[key]
        found = super()._find(match)
        if match["plugin"]:  # One that we supply need not be where the deck has it.
            return found or (Path(name) if self._is_supplied(name) else None)
        if self._kit and (entry := entry_named(self._kit, written)):
            if found and found.name == entry and self._is_edited(found, entry):
                if any(entry in one.include and one.library for one in self._kit.devices.values()):
                    return found  # The user's own switches.
                warn(f"{found} is not read: {self._entry(entry)} takes its place")
            return self._entry(entry)
        if found and not any(found.parent.samefile(folder) for folder in self._places):
            return found
        for path in self._elsewhere(written, name):
            if os.path.isfile(path):  # noqa: PTH113 (this one never raises)
                self._of_kit[path] = ""
                return path
        return None

    def _elsewhere(self, written: str, name: str) -> list[Path]:
        """Return where a file may be that the deck's machine kept in its kit."""
        places = [folder / name for folder in self._places]
        for folder in self._places[-1:]:
            for home in (one.parent for one in folder.parents if one.name == "libs.tech"):
                tail = _INSTALLED.search(written)
                places += [home / tail[1]] if tail else []
                places += [one / name for one in sorted(home.glob("libs.ref/*/spice"))]
        return places

    def _is_supplied(self, name: str) -> bool:
        known = self._kit.plugins if self._kit else ()
        return (
            name == "pinchoff.osdi"
            or any(Path(place).name == name for places in known for place in places)
            or any(((self._places[-1] / one[0]).parent / name).is_file() for one in known)
        )

    def _is_edited(self, found: Path, entry: str) -> bool:
        copies = [folder / entry for folder in self._places if (folder / entry).is_file()]
        return bool(copies) and all(copy.read_bytes() != found.read_bytes() for copy in copies)

    def _lines_of(self, path: Path, limit: int = MAX_TEXT_BYTES) -> list[Line]:
        return [] if path in self._of_kit else super()._lines_of(path, limit)

    def _expand(self, path: Path, section: str | None, within: tuple[object, ...]) -> None:
        outermost = not any(isinstance(key, tuple) and key[1] for key in within)
        if section and section.lower() in self._sections:
            self.unused.discard(section.lower())
            section = self._sections[section.lower()]
        elif section and (outermost or self._kit) and self._is_corner(path, section.lower()):
            self.cornered[self._of_kit.get(path, str(path))] = section.lower()
            section = self._section or section
        elif section and outermost:
            self.other_sections.append(section)
        if path in self._of_kit:
            self._borrow(path, section)
        else:
            super()._expand(path, section, within)

    def _is_corner(self, path: Path, section: str) -> bool:
        if not self._kit:
            return (self._corner or "").lower() in self.sections(path)
        devices = [d for d in self._kit.devices.values() if d.library == self._of_kit.get(path)]
        if not devices:
            return False
        if any(f"{section}_".startswith(f"{one}_") for one in self._kit.corners.values()):
            return True
        models = {model for device in devices for model in device.models}
        heads = (line.text.lower().split()[:2] for line in self._reader(path).part(path, section))
        return any(h[0] in (".subckt", ".model") and h[-1] in models for h in heads if h)

    def _reader(self, path: Path) -> _KitFiles:
        return self._readers.setdefault(path.parent, _KitFiles(()))

    def _borrow(self, path: Path, section: str | None) -> None:
        if (path, section) not in self._loaded:
            self._loaded.add((path, section))
            # Copies, since a file that is included twice gives the same objects twice.
            lines = [Line(*line) for line in self._reader(path).part(path, section)]
            self.borrowed.update(map(id, lines))
            self.lines += lines
