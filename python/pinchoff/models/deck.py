"""A user's netlist as one text, pointed at a kit or its twin, and set to a condition."""

import hashlib
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from pinchoff.base.errors import InputError, warn
from pinchoff.base.files import MAX_TEXT_BYTES, read_text, write_text
from pinchoff.base.resources import cache_dir
from pinchoff.base.text import one_line
from pinchoff.models import control, spice_text
from pinchoff.models.control import DataFinder, Script, Spiceinit, verb
from pinchoff.models.includes import File, Includes, Part, Reference, located, scanned, spelt_out
from pinchoff.models.kit import Kit, kit_plugins, kit_section, read_kit, shipped_kits
from pinchoff.models.sources import Sources, Subject, param_lines
from pinchoff.models.spice_text import Line, Statement, blocks, joined, numbered, spice_path
from pinchoff.models.transient_noise import plugins_of, with_noise, with_noise_commands
from pinchoff.toolchain.compiler import our_source
from pinchoff.toolchain.locate import for_program

_INSTALLED = re.compile(r"(?:^|/)(libs\.(?:tech|ref)/.*)")
_OUR_MODEL = re.compile(r"^\s*\.model\s+\S+\s+pinchoff", re.I | re.M)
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

    @cached_property
    def cards(self) -> list[Statement]:
        """The user's dotted statements that are outside any subcircuit."""
        return [one.statements[0] for one in blocks(numbered(self.own)) if one.kind[0] == "."]

    def own_params(self) -> dict[str, str]:
        """Return the text of each `.param` among those."""
        params = (one.split()[1] for one in self.cards if one.kind == ".param")
        return {name: text for some in params for name, text in some.items()}

    def circuit(self, condition: Condition) -> str:
        """Return the title and the circuit. Of two values of a `.param`, ngspice takes the last."""
        params, temp = dict(condition.params), condition.temp
        params |= {"temp": temp} if temp is not None and "temp" in self.own_params() else {}
        lines = [f"* {one_line(self.name)}", self.sources.text]
        lines += [f".param {assignment}" for assignment in spice_text.assignments(params)]
        lines += [f".option {option}" for option in self.sources.options]
        lines += [] if temp is None else [f".temp {spice_text.spice_number(temp)}"]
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

    def without_own_condition(self) -> tuple["Deck", list[str]]:
        """Return the deck without what sets its temperature and seed, and those temperatures."""
        temps: list[str] = []

        def cleared(code: str) -> str:
            if own := re.fullmatch(r"\.temp\b[\s=]*(.*)", code):
                temps.append(own[1])
            elif verb(code).startswith((".opt", "option")) or verb(code) in ("set", "pre_set"):
                temps.extend(_OWN_TEMP.findall(code))
                rest = _OWN_SEED.sub("", _OWN_TEMP.sub("", code))
                return rest if rest.split()[1:] else ""
            return "" if own or verb(code) == "setseed" else code

        text = "\n".join(
            cleared(one.code) if one.kind.startswith((".temp", ".opt")) else joined(one.lines)
            for one in spice_text.every_statement(numbered(self.sources.text))
        )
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
    defined: Sequence[str] = (),
) -> Deck:
    """Read a netlist. `folders` is the kit's folder, after that of a twin if there is one.

    Without a `corner`, the deck's own sections and switches stay; see `_DeckFiles` for the rest.
    `prune` leaves out what the deck does not need of the kit. With `spiceinit`, the start-up file
    that ngspice would have read holds too, after the settings that are `defined` by its -D.
    """
    folder = path.absolute().parent
    start = control.user_spiceinit(folder) if spiceinit else Spiceinit()
    start.commands[:0] = [f"setcs {setting}" for setting in defined]
    if kit:  # Its files are always put in place.
        start.commands = list(map(spice_text.translating_all, start.commands))
    section = kit_section(kit, corner, statistics)[0] if kit and corner else corner
    found = _DeckFiles(path, start, kit, folders, section, sections or {}, replaced or {})
    circuit, lines = control.split_control(x for x in found.lines if x[1:] != (str(path), 1))
    for line in filter(spice_text.runs_a_program, lines):
        if verb(line.text) != "gnuplot":
            warn(f"{line.where} runs a command on this machine: {line.text[:100]}")
    commands = [line.text for line in lines]
    own = [line for line in circuit if not isinstance(line, _KitLine)]
    if prune:
        theirs = (line for line in circuit if isinstance(line, _KitLine))
        needed = spice_text.needed(theirs, "\n".join([joined(own), *commands]))
        kept = set(map(id, [*own, *needed]))  # A file that is included twice has equal lines.
        circuit = [line for line in circuit if id(line) in kept]
    data = DataFinder(folder, start.search, commands)
    texts = [x.text if isinstance(x, _KitLine) else data.in_circuit(x.text) for x in circuit]
    switches = _switches(kit, corner, statistics) if kit and corner else {}
    # ngspice hands the start-up file's options to the circuit, whose own then win.
    options = [f".{one}" for one in start.commands if one.startswith("option")]
    text = "\n".join(filter(None, [*options, *texts, param_lines(switches)]))
    steps = list(map(data.in_command, commands))
    if _OUR_MODEL.search(text):
        text = with_noise(text, joined(own))
        commands, steps = (with_noise_commands(text, some) for some in (commands, steps))
    named = [*plugins, *(plugin for plugin in found.plugins if plugin.is_absolute())]
    # What the user sets for themselves wins over what the kit would have them set.
    own_settings = set(re.findall(r"\w+", " ".join(start.commands)))
    sources = Sources(
        text=text,
        plugins=_plugins(named, start.plugins, text, kit, folders),
        startup=tuple(s for s in kit.startup if s.split("=")[0] not in own_settings) if kit else (),
        spiceinit=tuple(one for one in start.commands if not one.startswith("option")),
        data=tuple(data.found.items()),
    )
    dotted = [" ".join(s.code.split()) for s in spice_text.statements(own) if s.kind[0] == "."]
    read = [file for file, state in found.stamps.items() if state]
    return Deck(
        path.name,
        sources,
        Script.of(steps, dotted),
        joined(own),
        tuple(commands),
        folder,
        tuple(data.untracked),
        (*read, *start.files, *data.found.values(), *sources.plugins),
        found.cornered,
        tuple(found.other_sections),
    )


def kit_of_deck(path: Path) -> Kit | None:
    """Return the shipped kit whose files a netlist loads, if it does."""
    names = [one.name for one in scanned(read_text(path)).references.values()]
    kits = map(read_kit, shipped_kits())
    return next((kit for kit in kits if any(_entry_named(kit, name) for name in names)), None)


def kit_folder_of_deck(path: Path, kit: Kit) -> Path | None:
    """Return the folder from which a netlist itself loads the kit, unless that is a twin."""
    libraries = {name for one in kit.devices.values() for name in spellings(one.library)}
    folder = path.absolute().parent
    places = [*control.user_spiceinit(folder).search, folder]
    names = (Path(spelt_out(one.name)) for one in scanned(read_text(path)).references.values())
    files = (located(name, places) for name in names if name.name in libraries)
    return next((file.parent for file in files if file and not control.is_twin(file.parent)), None)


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


def _entry_named(kit: Kit, reference: str) -> str:
    """Return the file of a kit's transistors that a path names, or a reduced copy, FILE.tt.red."""
    name = PureWindowsPath(reference).name
    starts = ((one, f"{start}.") for one in kit.entries for start in spellings(Path(one).name))
    return max((one for one, start in starts if f"{name}.".startswith(start)), key=len, default="")


class _KitLine(Line):
    """A line that is the kit's, and not the user's."""


class _DeckFiles(Includes):
    """A deck's lines. Each of the kit's files comes from the first of `folders` that has it.

    `corner` replaces the section that holds the transistors, or without a kit that of every file
    which has one of this name. `sections` replaces others by name, and `replaced` files by the name
    that the deck gives them.
    """

    def __init__(
        self,
        path: Path,
        start: Spiceinit,
        kit: Kit | None,
        folders: Sequence[Path],
        corner: str | None,
        sections: Mapping[str, str],
        replaced: Mapping[str, Path],
    ) -> None:
        self._start, self._kit, self._places, self._corner = start, kit, folders, corner
        self._sections, self._replaced, self._unused = sections, replaced, {*sections, *replaced}
        self._folder = path.absolute().parent
        self._of_kit: dict[Path, str] = {}  # For an entry file, its name in the kit's description.
        self._readers: dict[Path, Includes] = {}
        self._borrowed: dict[Part, list[Line]] = {}
        self.cornered: dict[str, str] = {}  # By file, the section that the deck itself named.
        self.other_sections: list[str] = []
        super().__init__([(path, None)], search=start.search)
        if kit:
            self.lines[1:1] = self._lacking(kit)
        for reader in self._readers.values():
            self.stamps |= reader.stamps
            self.missing += reader.missing
            self.plugins += reader.plugins
        for problem in self.missing:
            raise InputError(problem)
        for name in sorted(self._unused):
            raise InputError(f"{path} loads no {name!r}, so it cannot be replaced")

    def _lacking(self, kit: Kit) -> list[Line]:
        """Return the lines of the kit's transistors that the deck uses, and does not load."""
        own = [line for line in self.lines if not isinstance(line, _KitLine)]
        code = joined(line for line in own if not line.text.lstrip().startswith("*"))
        parts = (lines for (path, _), lines in self._borrowed.items() if "libs.ref" in path.parts)
        cells = spice_text.needed((line for lines in parts for line in lines), code)
        words = set(re.findall(r"\w+", f"{code} {joined(cells)}".lower()))
        defined = {name: b.lines[0] for b in blocks(own) if b.kind != ".param" for name in b.names}
        lines = []
        for device in kit.devices.values():
            for model in words.intersection(device.models):
                if model in defined:
                    raise InputError(
                        f"{defined[model].where} defines {model}, so that no corner of {kit.name} "
                        f"would reach it; load {device.library or device.include[0]} instead"
                    )
                for name in device.include:
                    lines += self._borrow(self._entry(name), None)
                if (library := device.library) and library not in self.cornered:
                    self.cornered[library] = ""
                    lines += self._borrow(self._entry(library), self._corner or kit.corners["tt"])
        return lines

    def read(self, path: Path, limit: int = MAX_TEXT_BYTES, *, libraries: bool = False) -> File:
        """Read a file of the user's. Those of the kit have readers of their own."""
        return scanned("") if path in self._of_kit else super().read(path, limit)

    def find(self, reference: Reference) -> Path | None:
        """Return the file that a line names, or what stands for it here."""
        written, name = reference.name, PureWindowsPath(reference.name).name
        for key in self._replaced.keys() & {written, name}:
            self._unused.discard(key)
            return self._replaced[key]
        found = super().find(reference)
        if reference.keyword == "osdi":  # One that we supply need not be where the deck has it.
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
        if found := self._elsewhere(written, name):
            self._of_kit[found] = ""
        return found

    def _entry(self, name: str) -> Path:
        path = located(name, self._places) or self._places[0] / name
        self._of_kit[path] = name
        return path

    def _elsewhere(self, written: str, name: str) -> Path | None:
        """Return a file that the deck's machine kept in its kit."""
        found = located(name, self._places)
        parents = self._places[-1].parents if self._places else ()
        for home in (one.parent for one in parents if one.name == "libs.tech"):
            tail = _INSTALLED.search(written)
            found = found or (located(tail[1], [home]) if tail else None)
            found = found or located(name, sorted(home.glob("libs.ref/*/spice")))
        return found

    def _is_supplied(self, name: str) -> bool:
        places = [Path(one) for some in (self._kit.plugins if self._kit else ()) for one in some]
        return name in ("pinchoff.osdi", *(place.name for place in places)) or any(
            (self._places[-1] / place).with_name(name).is_file() for place in places
        )

    def _is_edited(self, found: Path, entry: str) -> bool:
        copies = [folder / entry for folder in self._places if (folder / entry).is_file()]
        return bool(copies) and all(copy.read_bytes() != found.read_bytes() for copy in copies)

    def _followed(self, reference: Reference, path: Path, within: Sequence[Part]) -> list[Line]:
        if reference.keyword == "osdi":
            return super()._followed(reference, path, within)
        section = reference.section and self._section(path, reference.section, within)
        is_foreign = spice_text.translates_includes(self._start.commands) and not section
        if is_foreign or reference.keyword == ".incpslt":
            # ngspice translates from PSpice or LTspice only what it includes itself.
            text = joined(self._apart(path, None))
            copy = cache_dir() / "includes" / hashlib.sha256(text.encode()).hexdigest()[:16]
            if not copy.is_file():
                write_text(copy, f"{text}\n")
            return [reference.line._replace(text=f'{reference.keyword} "{copy}"')]
        if path in self._of_kit:
            return self._borrow(path, section)
        return self.expanded(path, section, within)

    def _section(self, path: Path, named: str, within: Sequence[Part]) -> str:
        """Return the section that is loaded where the deck names one."""
        name, is_outermost = named.lower(), not any(section for _, section in within)
        if name in self._sections:
            self._unused.discard(name)
            return self._sections[name]
        if (is_outermost or self._kit) and self._is_corner(path, name):
            self.cornered[self._of_kit.get(path, str(path))] = name
            return self._corner or named
        self.other_sections += [named] if is_outermost else []
        return named

    def _is_corner(self, path: Path, section: str) -> bool:
        if not self._kit:
            return (self._corner or "").lower() in self.sections(path)
        devices = [d for d in self._kit.devices.values() if d.library == self._of_kit.get(path)]
        if not devices:
            return False
        if any(f"{section}_".startswith(f"{one}_") for one in self._kit.corners.values()):
            return True
        held = {name for one in blocks(self._apart(path, section)) for name in one.names}
        return any(held.intersection(device.models) for device in devices)

    def _borrow(self, path: Path, section: str | None) -> list[Line]:
        """Return a part of the kit, unless it has been loaded already."""
        if (path, section) in self._borrowed:
            return []
        self._borrowed[path, section] = [_KitLine(*x) for x in self._apart(path, section)]
        return self._borrowed[path, section]

    def _apart(self, path: Path, section: str | None) -> list[Line]:
        """Return a part as it is, with nothing replaced in it."""
        new = Includes(search=[path.parent, *self._start.search])
        return self._readers.setdefault(path.parent, new).expanded(path, section)
