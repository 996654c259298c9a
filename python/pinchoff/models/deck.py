"""A user's netlist as one text, pointed at a kit or its twin, and set to a condition."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from pinchoff.base.errors import InputError, warn
from pinchoff.base.files import MAX_TEXT_BYTES, read_text
from pinchoff.base.text import one_line
from pinchoff.models.control import (
    DataFinder,
    Script,
    Spiceinit,
    is_twin,
    split_control,
    user_spiceinit,
    verb,
)
from pinchoff.models.includes import Includes, expanded, is_regular, located
from pinchoff.models.kit import kit_plugins, kit_section
from pinchoff.models.kit_file import Kit, read_kit, shipped_kits
from pinchoff.models.sources import Sources, Subject, param_lines
from pinchoff.models.spice_text import (
    Line,
    blocks,
    needed,
    numbered,
    runs_a_program,
    spice_number,
    spice_path,
    statements,
)
from pinchoff.models.transient_noise import plugins_of, with_noise, with_noise_commands
from pinchoff.toolchain.compiler import our_source
from pinchoff.toolchain.locate import for_program

_INSTALLED = re.compile(r"(?:^|/)(libs\.(?:tech|ref)/.*)")
_LOADED = re.compile(r"""^\s*\.(?:lib|inc)\w*\s+("[^"]*"|'[^']*'|\S+)""", re.I | re.M)
_OUR_MODEL = re.compile(r"^\s*\.model\s+\S+\s+pinchoff", re.I | re.M)
_TEMP_PARAM = re.compile(r"^\s*\.param\b(.|\n\s*\+)*?\btemp\s*=", re.I | re.M)
_SETTING = r"""\s+(?:{})(?:\s*=\s*|\s+(?=[-+\d]))(\{{[^}}]*\}}|'[^']*'|"[^"]*"|\S+)"""
_OWN_TEMP = re.compile(_SETTING.format("temp"), re.I)
_OWN_SEED = re.compile(_SETTING.format("seed|rndseed"), re.I)


class Condition(NamedTuple):
    """What replaces a deck's own lines. What is left out stays as the deck has it."""

    temp: float | None = None
    params: Mapping[str, float] = {}
    seed: int | None = None


@dataclass(frozen=True)
class Deck(Subject):
    """The sources' text is the circuit with all that it loads, and without title and commands.

    `own` is the part of it that is not the kit's. `cornered` gives, by file, the section that the
    corner replaced, and `other_sections` are those that stayed. `files` are all that it reads, but
    for what its `untracked` commands may.
    """

    script: Script = field(default_factory=Script)
    own: str = ""
    commands: tuple[str, ...] = ()  # As they were written, whereas the script is what runs.
    folder: Path = Path()
    untracked: tuple[str, ...] = ()
    files: tuple[Path, ...] = field(default=(), compare=False)
    cornered: Mapping[str, str] = field(default_factory=dict, compare=False)
    other_sections: tuple[str, ...] = field(default=(), compare=False)

    def circuit(self, condition: Condition) -> str:
        """Return the title and the circuit. Of two values of a `.param`, ngspice takes the last."""
        params = {name: spice_number(value) for name, value in condition.params.items()}
        if condition.temp is not None and _TEMP_PARAM.search(self.own):
            params["temp"] = spice_number(condition.temp)
        lines = [f"* {one_line(self.name)}", self.sources.text, param_lines(params)]
        lines += [f".option {option}" for option in self.sources.options]
        lines += [] if condition.temp is None else [f".temp {spice_number(condition.temp)}"]
        lines += [] if condition.seed is None else [f".option seed={condition.seed}"]
        return "\n".join(filter(None, lines))

    def text(self, condition: Condition, commands: Sequence[str]) -> str:
        """Return a whole deck that runs these commands and ends."""
        return "\n".join([self.circuit(condition), ".control", *commands, "quit\n.endc\n.end\n"])

    def plain(self, name: str, condition: Condition, remarks: Sequence[str] = ()) -> str:
        """Return the text of a file of this name, which needs only the plugins and the data."""
        first = [f"pre_osdi {spice_path(for_program(one))}" for one in self.compiled_plugins()]
        first += _reading_again(name, self.sources.startup_commands)
        title, _, rest = self.text(condition, [*first, *self.script.commands]).partition("\n")
        for plain, path in reversed(self.sources.data):
            written = spice_path(path)
            rest = rest.replace(f'"./{plain}"', f'"{path}"').replace(f"./{plain}", written)
        return "\n".join([title, *(f"* {' '.join(one.split())}" for one in remarks), rest])

    def own_params(self) -> dict[str, str]:
        """Return the text of each `.param` of the user's that is outside any subcircuit."""
        outer = (b.statements[0] for b in blocks(numbered(self.own)) if b.kind == ".param")
        return {name: text for one in outer for name, text in one.split()[1].items()}

    def without_own_condition(self) -> tuple["Deck", list[str]]:
        """Return the deck without what sets its temperature and seed, and those temperatures."""
        temps: list[str] = []

        def cleared(statement: str) -> str:
            word = verb(statement)
            if word == ".temp":
                temps.append(statement.strip()[len(word) :].strip(" \t=").split(";")[0].strip())
            elif word.startswith((".opt", "option")) or word in ("set", "pre_set"):
                temps.extend(_OWN_TEMP.findall(statement))
                rest = _OWN_SEED.sub("", _OWN_TEMP.sub("", statement))
                return rest if rest.lower().split() != [word] else ""
            return "" if word in (".temp", "setseed") else statement

        setting = re.compile(r"^[ \t]*\.(temp|opt)\w*\b.*(\n[ \t]*\+.*)*", re.I | re.M)
        text = setting.sub(lambda m: cleared(re.sub(r"\n\s*\+", " ", m[0])), self.sources.text)
        commands, spiceinit = (
            tuple(filter(None, map(cleared, some)))
            for some in (self.script.commands, self.sources.spiceinit)
        )
        sources = replace(self.sources, text=text, spiceinit=spiceinit)
        return replace(self, sources=sources, script=replace(self.script, commands=commands)), temps


def read_deck(
    path: Path,
    kit: Kit | None = None,
    folders: Sequence[Path] = (),
    *,
    corner: str | None = None,
    statistics: Collection[str] = (),
    sections: Mapping[str, str] | None = None,
    replaced: Mapping[str, Path] | None = None,
    plugins: Sequence[Path] = (),
    prune: bool = True,
    spiceinit: bool = True,
) -> Deck:
    """Read a netlist. `folders` is the kit's folder, after that of a twin if there is one.

    Without a `corner`, the deck's own sections and switches stay; see `_DeckFiles` for the rest.
    `prune` leaves out what the deck does not need of the kit. With `spiceinit`, the start-up file
    that ngspice would have read holds too.
    """
    folder = path.absolute().parent
    start = user_spiceinit(folder) if spiceinit else Spiceinit()
    found = _DeckFiles(
        path, start.search, kit, folders, corner, statistics, sections or {}, replaced or {}
    )
    for problem in found.missing:
        raise InputError(problem)
    for name in sorted(found.unused):
        raise InputError(f"{path} loads no {name!r}, so it cannot be replaced")
    theirs, title = found.borrowed, (str(path), 1)
    circuit, lines = split_control(x for x in found.lines if x[1:] != title)
    for line in filter(runs_a_program, lines):
        if verb(line.text) != "gnuplot":
            warn(f"{line.where} runs a command on this machine: {line.text[:100]}")
    commands = [line.text for line in lines]
    own = [line for line in circuit if id(line) not in theirs]
    if prune:
        user = "\n".join([_joined(own), *commands])
        kept = set(map(id, needed(list(blocks(x for x in circuit if id(x) in theirs)), user)))
        circuit = [line for line in circuit if id(line) in kept or id(line) not in theirs]
    data = DataFinder(folder, start.search, commands)
    switches = _switches(kit, corner, statistics) if kit and corner else {}
    texts = (x.text if id(x) in theirs else data.in_circuit(x.text) for x in circuit)
    # ngspice hands the start-up file's options to the circuit, whose own then win.
    options = [f".{one}" for one in start.commands if one.startswith("option")]
    text = "\n".join(filter(None, [*options, *texts, param_lines(switches)]))
    steps = list(map(data.in_command, commands))
    if _OUR_MODEL.search(text):
        text = with_noise(text, _joined(own))
        commands, steps = (with_noise_commands(text, some) for some in (commands, steps))
    cards = [" ".join(one.code.split()) for one in statements(own) if one.kind[0] == "."]
    script = Script.of(steps, cards)
    named = [*plugins, *(plugin for plugin in found.plugins if plugin.is_absolute())]
    # What the user sets for themselves wins over what the kit would have them set.
    own_settings = set(re.findall(r"\w+", " ".join(start.commands)))
    startup = [s for s in (kit.startup if kit else ()) if s.split("=")[0] not in own_settings]
    sources = Sources(
        text=text,
        plugins=_plugins(named, start.plugins, text, kit, folders),
        startup=tuple(startup),
        spiceinit=tuple(one for one in start.commands if not one.startswith("option")),
        data=tuple(data.found.items()),
    )
    read = [file for file, state in found.stamps.items() if state]
    return Deck(
        path.name,
        sources,
        script,
        _joined(own),
        tuple(commands),
        folder,
        tuple(data.untracked),
        (*read, *start.files, *data.found.values(), *sources.plugins),
        found.cornered,
        tuple(found.other_sections),
    )


def kit_of_deck(path: Path) -> Kit | None:
    """Return the shipped kit whose files a netlist loads, if it does."""
    names = _LOADED.findall(read_text(path))
    kits = map(read_kit, shipped_kits())
    return next((kit for kit in kits if any(_entry_named(kit, name) for name in names)), None)


def kit_folder_of_deck(path: Path, kit: Kit) -> Path | None:
    """Return the folder from which a netlist itself loads the kit, unless that is a twin."""
    libraries = {name for one in kit.devices.values() for name in spellings(one.library)}
    folder = path.absolute().parent
    places = [*user_spiceinit(folder).search, folder]
    names = (Path(expanded(name)) for name in _LOADED.findall(read_text(path)))
    files = (located(name, places) for name in names if name.name in libraries)
    return next((file.parent for file in files if file and not is_twin(file.parent)), None)


def spellings(name: str) -> set[str]:
    """Return the names of a kit's file. GF180MCU's end in .ngspice, and of late in .spice too."""
    return {name, re.sub(r"\.ngspice$", ".spice", name)}


def _switches(kit: Kit, corner: str, statistics: Collection[str]) -> dict[str, str]:
    off = {name: "0" for switch in kit.statistics.values() for name in switch.params}
    return {**off, **kit.params, **kit_section(kit, corner, statistics)[1]}


def _plugins(
    named: Sequence[Path],
    at_start: Sequence[Path],
    text: str,
    kit: Kit | None,
    folders: Sequence[Path],
) -> tuple[Path, ...]:
    """Return a twin's plugin, those that were named, ours, the start-up file's and the kit's."""
    found = [*(one for folder in folders[:-1] for one in sorted(folder.glob("*.osdi"))), *named]
    if _OUR_MODEL.search(text):
        found += [our_source(), *plugins_of(text)]
    found += at_start
    if kit and kit.plugins:
        # A twin, or a deck that brings its own plugins, may well do without the kit's.
        with suppress(InputError) if found else nullcontext():
            own = kit_plugins(kit, folders[-1])
            found += [one for one in own if one.suffix == ".osdi" or not found]
        # The kit's passives may have plugins too.
        beside = sorted((folders[-1] / kit.plugins[0][0]).parent.glob("*.osdi"))
        found += [one for one in beside if one.stem.lower() in text.lower()]
    first: dict[str, Path] = {}
    for plugin in found:
        first.setdefault(plugin.stem, plugin)
    return tuple(first.values())


def _reading_again(name: str, startup: Sequence[str]) -> list[str]:
    """Return commands that do without a .spiceinit, whose settings must precede the reading."""
    if not startup:
        return []
    commands = ["if $?has_settings = 0", "set has_settings", *startup]
    source = f"$inputdir/{name}" if spice_path(name) == name else spice_path(name)
    commands += [f"source {source}", "quit 1", "end"]
    # Commands that run before the circuit is set up are put into lower case.
    return [f"pre_{one}" for one in commands] if name == name.lower() else commands


def _joined(lines: Sequence[Line]) -> str:
    return "\n".join(line.text for line in lines)


def _entry_named(kit: Kit, reference: str) -> str:
    """Return the file of a kit's transistors that a path names, or a reduced copy, FILE.tt.red."""
    name = PureWindowsPath(reference.strip("\"'")).name
    entries = {name for one in kit.devices.values() for name in (one.library, *one.include) if name}
    starts = ((one, f"{start}.") for one in entries for start in spellings(Path(one).name))
    return max((one for one, start in starts if f"{name}.".startswith(start)), key=len, default="")


class _KitFiles(Includes):
    """Reads each of a kit's files once, however many of its sections are asked for."""

    def part(self, path: Path, section: str | None) -> list[Line]:
        self.lines = []
        self._expand(path, section, ())
        return self.lines


class _DeckFiles(Includes):
    """A deck's lines. `borrowed` holds the identities of those that are the kit's.

    A kit's file comes from the first of `folders` that has it. `corner` replaces the section that
    holds the transistors, or without a kit that of every file which has one of this name.
    `sections` replaces others by name, and `replaced` files by the name that the deck gives them.
    """

    def __init__(
        self,
        path: Path,
        search: Sequence[Path],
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
        self._cells: list[Line] = []  # What comes from the kit's libs.ref.
        self._of_kit: dict[Path, str] = {}
        self._readers: dict[Path, _KitFiles] = {}
        self._loaded: set[tuple[Path, str | None]] = set()
        self.borrowed: set[int] = set()
        self.cornered: dict[str, str] = {}  # By file, the section that the deck itself named.
        self.other_sections: list[str] = []
        self.unused = {*sections, *replaced}
        self._folder, self._search = path.absolute().parent, search
        super().__init__([(path, None)], search=search)
        if kit:
            self._complete(kit)
        for reader in self._readers.values():
            self.stamps |= reader.stamps
            self.missing += reader.missing
            self.plugins += reader.plugins

    def _complete(self, kit: Kit) -> None:
        """Load the files of the kit's transistors that the deck uses, if it does not itself."""
        own = [line for line in self.lines if id(line) not in self.borrowed]
        code = "\n".join(line.text for line in own if not line.text.lstrip().startswith("*"))
        cells = [b for b in blocks(self._cells) if b.names]
        words = set(re.findall(r"\w+", f"{code} {_joined(needed(cells, code))}".lower()))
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
        path = located(name, self._places) or self._places[0] / name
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
            found = found or located(written.removeprefix("$inputdir/"), [self._folder])
            return found or (Path(name) if self._is_supplied(name) else None)
        if self._kit and (entry := _entry_named(self._kit, written)):
            if found and found.name in spellings(entry) and self._is_edited(found, entry):
                if any(entry in one.include and one.library for one in self._kit.devices.values()):
                    return found  # The user's own switches.
                warn(f"{found} is not read: this run follows the one in {self._places[-1]}")
            return self._entry(entry)
        if found and not any(found.parent.samefile(folder) for folder in self._places):
            return found
        for path in self._elsewhere(written, name):
            if is_regular(path):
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
        search = [path.parent, *self._search]
        return self._readers.setdefault(path.parent, _KitFiles((), search=search))

    def _borrow(self, path: Path, section: str | None) -> None:
        if (path, section) not in self._loaded:
            self._loaded.add((path, section))
            # Copies, since a file that is included twice gives the same objects twice.
            lines = [Line(*line) for line in self._reader(path).part(path, section)]
            self.borrowed.update(map(id, lines))
            self.lines += lines
            self._cells += lines if "libs.ref" in path.parts else []
