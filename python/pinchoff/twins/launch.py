"""Making a netlist that was written for a kit run on its twin, and starting ngspice on it."""

import getopt
import mmap
import os
import re
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from pinchoff.base.errors import InputError, warn
from pinchoff.base.files import FileName, absolute, check_destinations
from pinchoff.models.control import verb
from pinchoff.models.deck import Condition, Deck, read_deck
from pinchoff.models.instance_line import LENGTH_POWERS
from pinchoff.models.kit import Kit, read_kit
from pinchoff.models.parameters import output_table, parameter_table
from pinchoff.models.spice_text import numbered, spice_path, statements
from pinchoff.models.twin import installed_kit
from pinchoff.ngspice.output import Run
from pinchoff.ngspice.program import run_in_sight
from pinchoff.toolchain.locate import for_program, link_files, link_plugins
from pinchoff.twins.folder import twin_folder
from pinchoff.twins.interface import kit_interface
from pinchoff.twins.library import notice

_DEEPEST = 100
# ngspice's options for a run, as getopt takes them. The long ones start in the order of the short.
_SHORT = "D:c:o:r:t:baipqn"
_LONG = "define= circuitfile= output= rawfile= terminal= batch autorun interactive pipe completion"
_LONG += " no-spiceinit soa-log="
_ALTERED = re.compile(
    rf"(?<=[\s\[])({'|'.join(LENGTH_POWERS)})(\]?\s*[=\s]\s*)(.+?)(?=\s+\w+\s*=|$)", re.I
)
# The twin's sources of noise, by the names that BSIM4 and PSP give them.
_NOISE_SOURCES = {
    "id": "thermal",
    "idid": "thermal",
    "1overf": "flicker",
    "igs": "shot_gate_source",
    "igd": "shot_gate_drain",
    "ibs": "shot_source",
    "ibd": "shot_drain",
    "rg": "gate_resistance",
    "rgate": "gate_resistance",
}


class Names:
    """The twin's transistors in one circuit. The kit's other devices keep their names.

    Those of a BSIM kit start with `m`, and those of its twin with `n`, as a plugin's must.
    `options` holds the circuit's `.option` statements.
    """

    def __init__(self, kit: Kit, circuit: str, pdk_root: FileName | None = None) -> None:
        interface = kit_interface(kit, pdk_root)
        self.is_bsim = interface.is_bsim
        self._inner = {
            model: interface.subcircuits[device.name].instance.replace(device.models[0], model)
            for device in kit.devices.values()
            for model in device.models
        }
        self._unit = next(iter(kit.devices.values())).placement.unit or 1.0
        self._called: dict[str, dict[str, str]] = {"": {}}  # by subcircuit, then by instance
        self._values: dict[str, dict[str, str]] = {}  # what each transistor's subcircuit assigns
        self.options: list[str] = []
        scopes = [""]
        for statement in statements(numbered(circuit)):
            if statement.kind == ".subckt":
                scopes += statement.split()[0][1:2]
            elif statement.kind == ".ends":
                scopes = scopes[:-1] or [""]
            elif statement.kind.startswith("x"):
                words = [word for word in statement.split()[0] if word != "params:"] or [""]
                self._called.setdefault(scopes[-1], {})[words[0]] = words[-1]
            elif statement.kind.startswith(".opt"):
                self.options.append(statement.code)
            elif scopes[-1] in self._inner and statement.kind != ".model":
                self._values.setdefault(scopes[-1], {}).update(statement.split()[1])

    def renamed(self, text: str) -> str:
        """Return a text with the twin's names of devices and their noise in place of the kit's."""

        def noise(match: re.Match[str]) -> str:
            kind, path, inner, source = (one.lower() for one in match.groups(""))
            # ngspice adds up the integrated noise of a plugin's instance wrongly.
            if not self._is_twin(path) or (kind.endswith("total") and not source):
                return match[0]
            ending = f"_{_NOISE_SOURCES.get(source, source)}" if source else ""
            return f"{kind}_n{path}n{inner}{ending}"

        def device(match: re.Match[str]) -> str:
            return f"n{match[1]}n{match[2]}" if self._is_twin(match[1]) else match[0]

        sources = rf"(?i)\b([io]noise(?:_total)?)[._]{self._pattern('[mn]')}(?:[._](\w+))?"
        devices = rf"(?<![\w.]){self._pattern('m')}(?![\w.#])"
        return re.sub(devices, device, re.sub(sources, noise, text))

    def in_command(self, command: str, *, by_finger: bool) -> list[str]:
        """Return what does to the twin what a command does to the kit."""
        command = self.renamed(command)
        altered = re.match(rf"(?i)alter\s+@?({self._pattern('n')})(?![\w.])", command)
        if not (altered and self._is_twin(altered[2])):
            return [command]

        def in_metres(match: re.Match[str]) -> str:
            factor = self._unit ** LENGTH_POWERS[match[1].lower()]
            return match[0] if factor == 1 else f"{match[1]}{match[2]}({match[3]})*{factor:g}"

        resized = {"w", "l"} & {match[1].lower() for match in _ALTERED.finditer(command)}
        binning = self._binning(altered[1].lower(), by_finger) if resized else ()
        return [_ALTERED.sub(in_metres, command), *binning]

    def _binning(self, device: str, by_finger: bool) -> Iterator[str]:
        """Yield the commands that work a transistor's offsets out again, as its subcircuit did."""
        pattern = re.sub(r"\{?\$&?\w+\}?", "*", device)
        models = {model for name, model in self.instances().items() if fnmatchcase(name, pattern)}
        sizes = {"tw_l": f"@{device}[l]", "tw_f": f"@{device}[w]/max(1,@{device}[nf])"}
        sizes["tw_b"] = "tw_f" if by_finger else f"@{device}[w]"
        values = {k: v for model in models for k, v in self._values.get(model, {}).items()}
        if not (factors := [name for name in values if name.startswith("tw_")]):
            return
        if len(models) > 1:
            raise InputError(f"alter {device}: a twin must know the kind of transistor to resize")

        def formula(name: str) -> str:
            text = values[name].strip("{}")
            text = values.get(text, text).strip("{}") if text.startswith("twin_") else text
            return text.replace("<=", " le ").replace(">", " gt ")

        yield from (f"let {name} = {sizes.get(name) or formula(name)}" for name in factors)
        offsets = (name for name in values if name.endswith("_o") and name in parameter_table())
        yield from (f"alter {device} {name} = {formula(name)}" for name in offsets)
        yield f"unlet {' '.join(factors)}"

    def lacking(self, text: str) -> list[str]:
        """Return what a renamed text asks of the twin's transistors, and they do not have."""
        known = {*output_table(), *parameter_table(), "m", *(f"i_{pin}" for pin in "dgsb")}
        asked = re.findall(rf"@{self._pattern('n')}\[(\w+)\]", text.lower())
        return sorted({name for path, _, name in asked if self._is_twin(path)} - known)

    def instances(self, scope: str = "", path: str = "n") -> dict[str, str]:
        """Return the subcircuit of every transistor, by the transistor's full name."""
        found = {}
        for name, target in self._called.get(scope, {}).items():
            if target in self._inner:
                found[f"{path}.{name}.{self._inner[target]}"] = target
            elif path.count(".") < _DEEPEST:
                found |= self.instances(target, f"{path}.{name}")
        return found

    def restore(self, raw: Path) -> None:
        """Give a raw file the kit's names again. They are as long as the twin's."""
        with raw.open("r+b") as file, mmap.mmap(file.fileno(), 0) as content:
            pattern = re.compile(rf"@{self._pattern('n')}(?![\w.#])".encode())
            for place in [at for m in pattern.finditer(content) for at in (m.start(1), m.start(2))]:
                content[place - 1] = ord("m")

    def _pattern(self, letter: str) -> str:
        """Match a transistor's name, with its path of instances and the rest of its own name."""
        names = sorted({re.escape(name[1:]) for name in self._inner.values()}, reverse=True)
        return rf"(?i:{letter}(\.x[^\s@=(),]*?\.){letter}({'|'.join(names)}))"

    def _is_twin(self, path: str) -> bool:
        """Say whether a path of instances ends in the twin, as is assumed of an unknown one."""
        target = ""
        for name in path.lower().strip(".").split("."):
            if not (target := self._called.get(target, {}).get(name, "")):
                return True
        return target in self._inner


def deck_on_twin(
    netlist: Path, kit: Kit, pdk_root: FileName | None, plugins: Sequence[Path] = (), **how: Any
) -> Deck:
    """Return a netlist that is pointed at the kit's twin and adapted to it; see `read_deck`."""
    folders = [twin_folder(kit, pdk_root), *filter(None, [installed_kit(kit, pdk_root)])]
    plugins = [*folders[0].glob("*.osdi"), *plugins]
    deck = read_deck(netlist, kit, folders, plugins=plugins, prune=False, **how)
    if not Names(kit, deck.sources.text, pdk_root).instances():
        raise InputError(f"{netlist} uses no transistor that the twin of {kit.name} has")
    return adapted(deck, kit, pdk_root)


def adapted(deck: Deck, kit: Kit, pdk_root: FileName | None = None) -> Deck:
    """Return a twin's deck that does what it would on the kit. Make all its settings first."""
    names = Names(kit, deck.sources.text, pdk_root)
    asked, lines = "\n".join([deck.own, *deck.commands]), [names.renamed(deck.sources.text)]
    if unknown := names.lacking(names.renamed(asked)):
        warn(
            f"the twin's transistors have no {', '.join(unknown)}; ngspice writes no raw file "
            "if it is told to save a name that it does not know"
        )
    options = [*names.options, *map(".option {}".format, deck.sources.options)]
    settings = "\n".join([*options, *deck.sources.startup_commands]).lower()
    if names.is_bsim and re.search(r"(?m)^\s*(\.?opt|set).*\bsavecurrents", settings):
        # ngspice saves only built-in devices' currents, and all nodes if nothing else is saved.
        lines += [f".save @{name}[id]" for name in names.instances()]
        lines += [] if re.search(r"(?im)^\s*\.?save\b", asked) else [".save all"]
    if (by_finger := _bins_go_by_finger(settings)) and "pinchoff_wnflag" in lines[0]:
        lines.append(".param pinchoff_wnflag=1")
    commands, script = (
        tuple(step for one in some for step in names.in_command(one, by_finger=by_finger))
        for some in (deck.commands, deck.script.commands)
    )
    sources = replace(deck.sources, text="\n".join(lines))
    deck = replace(deck, own=names.renamed(deck.own), sources=sources, commands=commands)
    return replace(deck, script=replace(deck.script, commands=script))


def run_on_twin(kit: FileName, arguments: Sequence[str], pdk_root: FileName | None = None) -> Run:
    """Run ngspice here with its usual arguments, but on the twin, and return how it ended.

    Raw files get the kit's operating-point names, by which schematics are annotated.
    """
    described, (netlist, options) = read_kit(kit), _parsed(arguments)
    defined = [value for flag, value in options if flag == "-D"]
    given = {flag: value for flag, value in options if flag not in ("-D", "-n", "-c")}
    spiceinit = ("-n", "") not in options
    deck = deck_on_twin(netlist, described, pdk_root, spiceinit=spiceinit, defined=defined)
    outputs = (Path(given[flag]) for flag in ("-o", "-r", "--soa-log") if flag in given)
    check_destinations([path for path in outputs if path.is_file()], deck.files)
    start = time.time() - 1  # A file's time may lag behind the clock.
    with tempfile.TemporaryDirectory(prefix="pinchoff-") as scratch:
        text, startup = _staged(deck, folder := Path(scratch))
        found = run_in_sight(text, [f'echo "{notice(described)}"', *startup], folder, given)
    if (names := Names(described, deck.own, pdk_root)).is_bsim:
        written = [w for one in deck.commands if verb(one) == "write" for w in one.split()[1:2]]
        paths = (one.strip("'\"") for one in [".", given.get("-r", "."), *written])
        folders = {Path(path.replace("$inputdir", str(deck.folder))).parent for path in paths}
        for raw in _raw_files(folders, start):
            names.restore(raw)
    return found


def _parsed(arguments: Sequence[str]) -> tuple[Path, list[tuple[str, str]]]:
    """Return the netlist among ngspice's arguments, and each option by its short name."""
    names = (f"--{name.rstrip('=')}" for name in _LONG.split())
    short = dict(zip(names, (f"-{letter}" for letter in _SHORT if letter != ":"), strict=False))
    try:
        given, netlists = getopt.gnu_getopt(list(arguments), _SHORT, _LONG.split())
    except getopt.GetoptError as error:
        raise InputError(f"--run: {error}") from None
    options = [(short.get(flag, flag), value) for flag, value in given]
    netlists += [value for flag, value in options if flag == "-c"]
    if len(netlists) != 1:
        raise InputError("--run needs one netlist, as `--run -- -b circuit.cir`")
    return absolute(netlists[0]), options


def _bins_go_by_finger(settings: str) -> bool:
    """Say what ngspice makes of `wnflag`, which is on by default in HSPICE's and Spectre's ways."""
    if given := re.findall(r"(?m)^\s*(?:\.?opt|set).*\bwnflag\s*=\s*(\d)", settings):
        return bool(given[-1] != "0")
    ways = re.findall(r"(?m)^set.*\bngbehavior\s*=\s*(\S+)", settings)
    return bool(ways and re.search("hs|spe", ways[-1]))


def _staged(deck: Deck, folder: Path) -> tuple[str, list[str]]:
    """Link all that a deck loads into a folder, and return its text and start-up commands."""
    link_files(folder, [*deck.sources.data, ("inputdir", deck.folder)])
    plugins = link_plugins(folder, list(map(for_program, deck.compiled_plugins())))
    beside = spice_path(folder / "inputdir")
    startup = [f"osdi {spice_path(folder / name)}" for name in plugins]
    startup += [*deck.sources.startup_commands, f"setcs sourcepath = ( $sourcepath {beside} )"]
    control = [".control", f"setcs inputdir = {beside}", *deck.commands, ".endc"]
    lines = [deck.circuit(Condition()), *(control if deck.commands else ()), ".end\n"]
    return "\n".join(lines), startup


def _raw_files(folders: set[Path], since: float) -> Iterator[Path]:
    for path in (path for folder in folders for path in folder.glob("*")):
        if path.is_file() and path.stat().st_mtime > since and os.access(path, os.R_OK | os.W_OK):
            with path.open("rb") as file:
                ours = file.readline(200).startswith(b"Title:")
            if ours:
                yield path
