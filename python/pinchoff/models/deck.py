"""A user's netlist as one text, pointed at a kit or its twin, and set to a condition."""

import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from pinchoff.base.errors import InputError, warn
from pinchoff.base.files import is_file, read_text
from pinchoff.models.control import Script, split_control, verb
from pinchoff.models.deck_files import DeckFiles, entry_named
from pinchoff.models.kit import kit_plugins, kit_section
from pinchoff.models.kit_file import Kit, read_kit, shipped_kits
from pinchoff.models.pruning import blocks, needed
from pinchoff.models.settings import param_lines
from pinchoff.models.sources import Sources, Subject
from pinchoff.models.spice_text import Line, numbered, runs_a_program, spice_number, statements
from pinchoff.toolchain.compiler import our_source
from pinchoff.toolchain.locate import for_program

_COMMENT = re.compile(r"\s*(\*|$)")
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
    corner replaced, and `other_sections` are those that stayed.
    """

    script: Script = field(default_factory=Script)
    own: str = ""
    commands: tuple[str, ...] = ()  # As they were written, whereas the script is what runs.
    folder: Path = Path()
    files: tuple[Path, ...] = field(default=(), compare=False)
    cornered: Mapping[str, str] = field(default_factory=dict, compare=False)
    other_sections: tuple[str, ...] = field(default=(), compare=False)

    def circuit(self, condition: Condition) -> str:
        """Return the title and the circuit. Of two values of a `.param`, ngspice takes the last."""
        params = {name: spice_number(value) for name, value in condition.params.items()}
        if condition.temp is not None and _TEMP_PARAM.search(self.own):
            params["temp"] = spice_number(condition.temp)
        lines = [f"* {self.name}".replace("\n", " "), self.sources.text, param_lines(params)]
        lines += [f".option {option}" for option in self.sources.options]
        lines += [] if condition.temp is None else [f".temp {spice_number(condition.temp)}"]
        lines += [] if condition.seed is None else [f".option seed={condition.seed}"]
        return "\n".join(filter(None, lines))

    def text(self, condition: Condition, commands: Sequence[str]) -> str:
        """Return a whole deck that runs these commands and ends."""
        return "\n".join([self.circuit(condition), ".control", *commands, "quit\n.endc\n.end\n"])

    def plain(self, name: str, condition: Condition, remarks: Sequence[str] = ()) -> str:
        """Return the text of a file of this name, which needs nothing but the plugins."""
        first = [f"pre_osdi {_quoted(for_program(one))}" for one in self.compiled_plugins()]
        first += _reading_again(name, self.sources.startup)
        title, _, rest = self.text(condition, [*first, *self.script.commands]).partition("\n")
        return "\n".join([title, *(f"* {' '.join(one.split())}" for one in remarks), rest])

    def own_params(self) -> dict[str, str]:
        """Return the text of each `.param` of the user's that is outside any subcircuit."""
        outer = [b for b in blocks(numbered(self.own)) if b.kind == ".param"]
        found = statements(line for block in outer for line in block.lines)
        return {name: text for one in found for name, text in one.split()[1].items()}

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
        commands = tuple(filter(None, map(cleared, self.script.commands)))
        script = replace(self.script, commands=commands)
        return replace(self, sources=replace(self.sources, text=text), script=script), temps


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
    edit: Callable[[str], str] = str,
    prune: bool = True,
) -> Deck:
    """Read a netlist. `folders` is the kit's folder, after that of a twin if there is one.

    Without a `corner`, the deck's own sections and switches stay; see `DeckFiles` for the rest.
    `edit` changes each of the user's lines. `prune` leaves out what they do not need of the kit.
    """
    found = DeckFiles(path, kit, folders, corner, statistics, sections or {}, replaced or {})
    for problem in found.missing:
        raise InputError(problem)
    for name in sorted(found.unused):
        raise InputError(f"{path} loads no {name!r}, so it cannot be replaced")
    theirs = found.borrowed
    lines = [
        line if id(line) in theirs else line._replace(text=edit(line.text))
        for line in found.lines
        if line[1:] != (str(path), 1)  # The title.
    ]
    circuit, commands = split_control(lines)
    for line in filter(runs_a_program, commands):
        if verb(line.text) != "gnuplot":
            warn(f"{line.where} runs a command on this machine: {line.text[:100]}")
    circuit = [line for line in circuit if not _COMMENT.match(line.text)]
    own = [line for line in circuit if id(line) not in theirs]
    if prune:
        user = " ".join(line.text for line in (*own, *commands))
        kept = set(map(id, needed(list(blocks([x for x in circuit if id(x) in theirs])), user)))
        circuit = [line for line in circuit if id(line) in kept or id(line) not in theirs]
    switches = _switches(kit, corner, statistics) if kit and corner else {}
    text = "\n".join(filter(None, [_joined(circuit), param_lines(switches)]))
    named = [*plugins, *(plugin for plugin in found.plugins if plugin.is_absolute())]
    return Deck(
        path.name,
        Sources((), text, _plugins(named, text, kit, folders), (), kit.startup if kit else ()),
        Script.of(
            [line.text for line in commands], re.sub(r"\n\s*\+", " ", _joined(own)).split("\n")
        ),
        _joined(own),
        tuple(line.text for line in commands),
        path.absolute().parent,
        tuple(file for file, state in found.stamps.items() if state),
        found.cornered,
        tuple(found.other_sections),
    )


def kit_of_deck(path: Path) -> Kit | None:
    """Return the shipped kit whose files a netlist loads, if it does."""
    names = _LOADED.findall(read_text(path))
    kits = map(read_kit, shipped_kits())
    return next((kit for kit in kits if any(entry_named(kit, name) for name in names)), None)


def kit_folder_of_deck(path: Path, kit: Kit) -> Path | None:
    """Return the folder from which a netlist itself loads the kit, unless that is a twin."""
    libraries = {device.library for device in kit.devices.values()}
    for name in _LOADED.findall(read_text(path)):
        written = os.path.expanduser(os.path.expandvars(name.strip("\"'")))  # noqa: PTH111
        file = Path(path.absolute().parent, written)
        if file.name in libraries and is_file(file) and not is_file(file.parent / "pinchoff.osdi"):
            return file.parent
    return None


def _switches(kit: Kit, corner: str, statistics: Collection[str]) -> dict[str, str]:
    off = {name: "0" for switch in kit.statistics.values() for name in switch.params}
    return {**off, **kit.params, **kit_section(kit, corner, statistics)[1]}


def _plugins(
    named: Sequence[Path], text: str, kit: Kit | None, folders: Sequence[Path]
) -> tuple[Path, ...]:
    """Return a twin's plugin, those that were named, the kit's, and ours if it is still needed."""
    found = [*(one for folder in folders[:-1] for one in sorted(folder.glob("*.osdi"))), *named]
    if kit and kit.plugins:
        # A twin, or a deck that brings its own plugins, may well do without the kit's.
        with suppress(*[InputError] * bool(found)):
            own = kit_plugins(kit, folders[-1])
            found += [one for one in own if one.suffix == ".osdi" or not found]
        # The kit's passives may have plugins too.
        beside = sorted((folders[-1] / kit.plugins[0][0]).parent.glob("*.osdi"))
        found += [one for one in beside if one.stem.lower() in text.lower()]
    if _OUR_MODEL.search(text):
        found.append(our_source())
    first: dict[str, Path] = {}
    for plugin in found:
        first.setdefault(plugin.stem, plugin)
    return tuple(first.values())


def _reading_again(name: str, startup: Sequence[str]) -> list[str]:
    """Return commands that do without a .spiceinit, whose settings must precede the reading."""
    if not startup:
        return []
    commands = ["if $?has_settings = 0", "set has_settings", *(f"set {one}" for one in startup)]
    commands += [f"source $inputdir/{name}" if " " not in name else f"source '{name}'"]
    commands += ["quit 1", "end"]
    # Commands that run before the circuit is set up are put into lower case.
    return [f"pre_{one}" for one in commands] if name == name.lower() else commands


def _joined(lines: Sequence[Line]) -> str:
    return "\n".join(line.text for line in lines)


def _quoted(path: Path) -> str:
    return f"'{path}'" if " " in str(path) else str(path)
