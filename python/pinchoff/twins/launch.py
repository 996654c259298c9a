"""Running a user's netlist in the ngspice program, on a kit or on its twin."""

import os
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from pinchoff.base.errors import InputError, warn
from pinchoff.base.files import FileName, absolute, is_file, read_text
from pinchoff.models.control import verb
from pinchoff.models.deck import Condition, Deck, read_deck
from pinchoff.models.kit_file import Kit, read_kit
from pinchoff.models.twin import installed_kit
from pinchoff.toolchain.locate import find_program, for_program
from pinchoff.twins.folder import twin_folder
from pinchoff.twins.interface import kit_interface
from pinchoff.twins.names import Names
from pinchoff.twins.startup import STARTUP

_TAKE_A_FILE = ("-r", "--rawfile", "-o", "--output", "--soa-log")


def deck_on_twin(
    netlist: Path, kit: Kit, pdk_root: FileName | None, plugins: Sequence[Path] = ()
) -> Deck:
    """Return a netlist pointed at the kit's twin, and with the twin's operating-point names."""
    folders = [twin_folder(kit, pdk_root), *filter(None, [installed_kit(kit, pdk_root)])]
    plugins = [*folders[0].glob("*.osdi"), *plugins]
    deck = read_deck(netlist, kit, folders, plugins=plugins, prune=False)
    if not any(name in deck.own.lower() for one in kit.devices.values() for name in one.models):
        raise InputError(f"{netlist} uses no transistor that the twin of {kit.name} has")
    names = Names(kit, deck.own)
    renamed, asked = names.renamed, "\n".join([deck.own, *deck.commands])
    text = renamed(deck.sources.text)
    if re.search(r"(?im)^\s*\.opt.*\bsavecurrents", deck.own) and kit_interface(kit).is_bsim:
        # ngspice saves only built-in devices' currents, and all nodes if nothing else is saved.
        saved = [f"@{name}[id]" for name in names.instances()]
        saved += [] if re.search(r"(?im)^\s*\.?save\b", asked) else ["all"]
        text += "".join(f"\n.save {name}" for name in saved)
    deck = replace(
        deck,
        own=renamed(deck.own),
        sources=replace(deck.sources, text=text),
        commands=tuple(map(renamed, deck.commands)),
        script=replace(deck.script, commands=tuple(map(renamed, deck.script.commands))),
    )
    if unknown := names.lacking(renamed(asked)):
        warn(
            f"the twin's transistors have no {', '.join(unknown)}; ngspice writes no raw file "
            "if it is told to save a name that it does not know"
        )
    return deck


@contextmanager
def staged(deck: Deck, text: str, settings: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a file of the text, beside the user's start-up file with the deck's plugins."""
    with tempfile.TemporaryDirectory(prefix="pinchoff-") as scratch:
        folder = Path(scratch)
        lines = [f"set {setting}" for setting in deck.sources.startup]
        loaded = [for_program(plugin) for plugin in deck.compiled_plugins()]
        for index, plugin in enumerate(loaded):
            (folder / f"{index}.osdi").symlink_to(plugin.absolute())
            lines.append(f"osdi '{folder}/{index}.osdi'")
        names = {plugin.name for plugin in deck.sources.plugins}
        for line in _own_startup(deck.folder):
            if verb(line) != "osdi" or Path(line.split()[-1].strip("'\"")).name not in names:
                lines.append(line)
        (folder / STARTUP).write_text("\n".join([*lines, *settings, ""]), errors="replace")
        (folder / "deck.cir").write_text(text, encoding="utf-8", errors="replace")
        yield folder / "deck.cir"


def environment(deck: Deck, staged_file: Path) -> dict[str, str]:
    """Return the environment in which ngspice finds that start-up file, and the deck's data."""
    found = {"SPICE_USERINIT_DIR": str(staged_file.parent), "NGSPICE_INPUT_DIR": str(deck.folder)}
    return os.environ | found


def run_on_twin(kit: FileName, arguments: Sequence[str], pdk_root: FileName | None = None) -> int:
    """Run ngspice here with its usual arguments, but on the twin; return its exit status.

    Raw files get the kit's operating-point names, by which schematics are annotated.
    """
    described, words = read_kit(kit), list(arguments)
    options = dict(zip(words[1:], words, strict=False))
    named = [w for w in words if not w.startswith("-") and options.get(w) not in _TAKE_A_FILE]
    if len(named) != 1:
        raise InputError("--run needs one netlist, as `--run -- -b circuit.cir`")
    deck = deck_on_twin(absolute(named[0]), described, pdk_root)
    control = [".control", *deck.commands, ".endc"] * bool(deck.commands)
    start = time.time() - 1  # A file's time may lag behind the clock.
    with staged(deck, "\n".join([deck.circuit(Condition()), *control, ".end\n"])) as file:
        words[words.index(named[0])] = str(file)
        status = subprocess.call([find_program().path, *words], env=environment(deck, file))
    if kit_interface(described, pdk_root).is_bsim:
        written = [
            word for one in deck.commands if verb(one) == "write" for word in one.split()[1:2]
        ]
        places = {Path(word.split("=")[-1].strip("'\"")).parent for word in [".", *words, *written]}
        for raw in _raw_files(places, start):
            Names(described, deck.own).restore(raw)
    return status


def _own_startup(netlist_folder: Path) -> list[str]:
    """Return the lines of the start-up file that ngspice would have read."""
    places = (netlist_folder, os.environ.get("SPICE_USERINIT_DIR"), ".", "~")
    files = (absolute(place) / STARTUP for place in places if place)
    return next((read_text(file).splitlines() for file in files if is_file(file)), [])


def _raw_files(folders: set[Path], since: float) -> Iterator[Path]:
    for path in (path for folder in folders for path in folder.glob("*")):
        if path.is_file() and path.stat().st_mtime > since and os.access(path, os.R_OK | os.W_OK):
            with path.open("rb") as file:
                ours = file.readline(200).startswith(b"Title:")
            if ours:
                yield path
