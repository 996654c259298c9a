"""Catching a netlist on which a campaign would vary nothing, or not what it says."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from pinchoff.base.errors import InputError, unknown_name, warn
from pinchoff.base.files import is_file, read_text
from pinchoff.base.schema import Section
from pinchoff.campaigns.circuits.bench import Grid
from pinchoff.models.control import ANALYSES
from pinchoff.models.deck import Deck
from pinchoff.models.pruning import blocks
from pinchoff.models.spice_text import DRAWS, numbered, statements, uncommented

_SHAPES_RESULTS = re.compile(
    r"^\s*(set\s+(?:ngbehavior|scale|wnflag)\S*|options?\s.*)", re.I | re.M
)
_OF_NODES = (".subckt", ".global", ".save", ".ic", ".nodeset", ".print", ".plot", ".probe")


def check_params(decks: Sequence[Deck], grid: Grid) -> None:
    """Refuse a parameter whose value would reach nothing."""
    for deck, fixed in zip(decks, grid.corners.values(), strict=True):
        for name in (*list(grid.axes)[1:], *fixed):
            if not is_used(name, deck):
                if name in (own := deck.own_params()):
                    raise InputError(f"params: {deck.name} sets {name}, but uses it nowhere")
                unknown = unknown_name(f".param of {deck.name}", name, own)
                raise InputError(f"params: {unknown} (a subcircuit's own cannot be set)")
            altering = re.compile(rf"alterparam\s+{name}\s*=", re.IGNORECASE)
            if any(map(altering.match, deck.script.commands)):
                warn(
                    f"{deck.name} changes {name} itself with alterparam, and that value then holds"
                )


def check_corners(
    decks: Sequence[Deck],
    grid: Grid,
    corners: Mapping[str, Section],
    *,
    has_kit: bool,
    stated: bool,
) -> None:
    """Refuse a corner that names no section, and warn of those that make no difference."""
    seen: dict[tuple[str, str], str] = {}
    for deck, (name, table) in zip(decks, corners.items(), strict=True):
        names_one = "section" in table or (deck.other_sections and not table)
        if stated and names_one and not (has_kit or deck.cornered):
            section = table.get("section", name)
            raise InputError(f"corner {name}: no .lib of {deck.name} has a section {section!r}")
        other = seen.setdefault((deck.sources.text, repr(grid.corners[name])), name)
        if other != name:
            warn(f"the corners {other} and {name} give {deck.name} the same models and values")
    replaced = {one for one in decks[0].cornered.values() if not re.search("tt|typ|^$", one)}
    if replaced and has_kit and not stated:
        warn(f"{decks[0].name} loads {min(replaced)}, but runs in tt; add [corners.NAME]")


def check_deck(deck: Deck, path: Path, *, is_random: bool) -> None:
    """Refuse a netlist that measures or draws nothing, and warn of what the campaign leaves."""
    script = deck.script
    if not set(script.verbs) & {"run", *ANALYSES}:
        raise InputError(f"{path} has no analysis")
    if not (script.measured or script.printed or script.echoed or "meas" in script.verbs):
        raise InputError(f"{path} measures nothing: give it .meas lines, or meas or print commands")
    code = " ".join([*map(uncommented, deck.own.split("\n")), *script.commands])
    if is_random and not (DRAWS.search(f"{deck.sources.text} {code}") or "trnoise" in code):
        raise InputError(f"nothing in {path} is random: name its kit, or use agauss() in it")
    if is_file(start := deck.folder / ".spiceinit"):
        for line in _SHAPES_RESULTS.findall(read_text(start)):
            word = line.split()[1].lower() if line.split()[1:] else ""
            if word not in (*deck.sources.startup, *deck.sources.options):
                warn(f"{start} is not read; put what matters in startup or options: {line.strip()}")


def is_used(name: str, deck: Deck) -> bool:
    """Say whether anything reads a global parameter, where no subcircuit has one of that name."""
    for block in blocks(numbered(deck.sources.text)):
        text = " ".join(uncommented(line.text) for line in block.lines)
        if name not in text:
            continue
        own = [s for s in statements(block.lines) if s.words[0].text in (".subckt", ".param")]
        if block.kind == ".subckt" and any(name in one.split()[1] for one in own):
            continue
        word = rf"(?<![\w.]){name}(?![\w.])"
        in_expression = rf"\{{[^{{}}]*{word}[^{{}}]*\}}|'[^']*{word}[^']*'"
        if re.search(rf"{in_expression}|[=*/+,(-]\s*(?<![vi]\(){word}(?!\s*=[^=])", text):
            return True
        # Outside brackets, a name may be a value once the nodes are past.
        for words in (one.split()[0] for one in statements(block.lines)):
            head = words[0] if words else "x"
            first = 1 if head[0] == "." else 5 if head[0] in "eg" else 3
            if head[0] not in "xmnq" and head not in _OF_NODES and name in words[first:]:
                return True
    return False
