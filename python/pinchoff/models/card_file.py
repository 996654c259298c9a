"""Reading and writing `.model` cards, with their provenance as TOML in comments."""

import os
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

import tomli_w

from pinchoff.base.errors import InputError, warn
from pinchoff.base.files import FileName, is_file, read_text, write_text
from pinchoff.base.resources import cards_dir
from pinchoff.models.card import Card, CardInfo
from pinchoff.models.card_syntax import CARD_FORMAT, INFO_MARK, MODULE, Netlist
from pinchoff.models.includes import Includes, closes_section, section_opened
from pinchoff.models.spice_text import Line, Statement, assignments, numbered

MAX_CARD_BYTES = 2**20
CardLike = Card | FileName

_SHIPPED_MODEL = re.compile(rf"^\.model (\S+) {MODULE}$", re.MULTILINE)


def load_card(card: CardLike) -> Card:
    """Return a card, given itself, a shipped model's name, or `FILE[:SECTION][:MODEL]`."""
    return card if isinstance(card, Card) else read_card(card)[0]


def read_card(card: FileName, plugin: Path | None = None) -> tuple[Card, str | None, list[Path]]:
    """As `load_card`, and also return the section and the files, with the one named first."""
    path, name = locate_card(card)
    section, _, name = (name or "").rpartition(":")
    found = Includes([(path, None)], limit=MAX_CARD_BYTES)
    sections = found.sections(path)
    outside = Netlist(list(_outside_sections(found.lines)))
    if not section and name in sections and not _named(outside.models, name, path):
        section, name = name, ""
    netlist = outside
    if section:
        found = Includes([(path, section)], like=found)
        netlist = Netlist(found.lines)
    elif sections and not _named(outside.ours, name, path):
        netlist = _only_section(path, name, found) or outside
    if found.missing and not _named(netlist.ours, name, path):
        raise InputError(found.missing[0])
    for problem in found.missing:
        warn(f"{problem}; the card is read without it")
    return _chosen(netlist, name, path, plugin), section or None, list(found.texts)


def locate_card(card: FileName) -> tuple[Path, str | None]:
    """Return the file that holds a card, and whatever was written after it."""
    text = os.fspath(card)
    shipped = shipped_cards() if isinstance(card, str) else {}
    if is_file(Path(text)):
        return Path(text), None
    if text.lower() in shipped:
        return shipped[text.lower()], text.lower()
    file, _, name = text.rpartition(":")
    if ":" in file and not is_file(Path(file)):
        file, _, section = file.rpartition(":")
        name = f"{section.strip()}:{name.strip()}"
    if file:
        return Path(file), name.strip().lower() or None
    if not isinstance(card, str) or "/" in text or "." in text:
        return Path(text), None
    raise InputError(
        f"{text[:60]!r} is neither a file nor a shipped card ({', '.join(shipped) or 'none'})"
    )


def in_section(card: str, section: str) -> str:
    """Return the text that names a card in one section of its file."""
    path, name = locate_card(card)
    if name and ":" in name:
        raise InputError(f"{card} names a section already, so it takes no --corner")
    return f"{path}:{section}:{name or ''}"


def shipped_cards() -> dict[str, Path]:
    """Return the name of every shipped model, with its file."""
    files = sorted(cards_dir().glob("*.lib"))
    return {name: path for path in files for name in _SHIPPED_MODEL.findall(read_text(path))}


def read_cards(path: Path) -> list[Card]:
    """Return every Pinchoff card that stands in a file itself."""
    return parse_cards(read_text(path, MAX_CARD_BYTES), str(path))


def parse_cards(text: str, origin: str = "card") -> list[Card]:
    """Return every Pinchoff card in SPICE text."""
    netlist = Netlist(numbered(text, origin))
    return [card for _, card in netlist.cards(netlist.ours)]


def parse_card(text: str, name: str | None = None, origin: str = "card") -> Card:
    """Return the model `name` from SPICE text, or its only Pinchoff model."""
    return _chosen(Netlist(numbered(text, origin)), name or "", origin)


def model_text(card: Card) -> str:
    """Return a card's `.model` statement, without brackets: ngspice can misread them."""
    body = textwrap.wrap(" ".join(assignments(card.parameters)), 96, break_on_hyphens=False)
    return "\n+ ".join([f".model {card.name} {MODULE}", *body])


def cards_text(cards: Iterable[Card]) -> str:
    """Return the text of a card file, with one parameter a line so that it diffs well."""
    lines = [f"* pinchoff card format {CARD_FORMAT}"]
    seen = set()
    for card in cards:
        if card.name in seen:
            raise InputError(f"two cards are named {card.name}")
        seen.add(card.name)
        lines += ["", *_info_lines(card.info), f".model {card.name} {MODULE}"]
        lines += [f"+ {assignment}" for assignment in assignments(card.parameters)]
    return "\n".join(lines) + "\n"


def write_cards(path: FileName, cards: Card | Iterable[Card]) -> None:
    """Write one or more cards to a file that ngspice can `.include`: whole, or not at all."""
    write_text(Path(path), cards_text([cards] if isinstance(cards, Card) else cards))


def _outside_sections(lines: Iterable[Line]) -> Iterator[Line]:
    inside = False
    for line in lines:
        inside = inside or bool(section_opened(line))
        if not inside:
            yield line
        inside = inside and not closes_section(line)


def _only_section(path: Path, name: str, found: Includes) -> Netlist | None:
    """Return the section that holds a card, if it makes no difference which is taken."""
    netlists = {s: Netlist(Includes([(path, s)], like=found).lines) for s in found.sections(path)}
    holding = {s: one for s, one in netlists.items() if _named(one.ours, name, path)}
    models = [(one, model) for one in holding.values() for model in _named(one.ours, name, path)]
    same = len({tuple(model.lines) for _, model in models}) == 1
    if len(holding) > 1 and not (same and all(one.is_plain(model) for one, model in models)):
        first = next(iter(holding))
        raise InputError(
            f"{path} has {name or 'cards'} in the sections {', '.join(holding)}; choose one with "
            f"--corner {first}, or as {path}:{first}:{name or models[0][1].words[1].text}"
        )
    return next(iter(holding.values() or netlists.values()), None)


def _named(models: Sequence[Statement], name: str, origin: Path | str) -> list[Statement]:
    """Return the models of a name. Without one, a file's own come before those it includes."""
    if name:
        return [model for model in models if model.words[1].text == name]
    return [model for model in models if model.words[0].file == str(origin)] or list(models)


def _chosen(netlist: Netlist, name: str, origin: Path | str, plugin: Path | None = None) -> Card:
    ours = _named(netlist.ours, name, origin)
    names = list(dict.fromkeys(model.words[1].text for model in ours or netlist.ours))
    if ours and len(names) > 1:
        raise InputError(f"{origin} holds {', '.join(names)}; choose one, as {origin}:{names[0]}")
    if not ours and (others := _named(netlist.models, name, origin)):
        _, other, module = others[0].words[:3]
        raise InputError(
            f"{other.where}: {other.text} is a model of type {module.text!r}, not {MODULE!r}; "
            "describe a foreign model with --include and --instance"
        )
    if not (loaded := netlist.cards(ours, plugin)):
        what = f"model {name!r}" if name else f"`.model NAME {MODULE}` line"
        held = f"; it holds {', '.join(names)}" if names else ""
        raise InputError(f"{origin} has no {what}{held}")
    if len(loaded) > 1:
        places = " and ".join(model.words[0].where for model, _ in loaded[:4])
        raise InputError(f"{names[0]} is defined more than once: at {places}")
    return loaded[0][1]


def _info_lines(info: CardInfo) -> list[str]:
    text = tomli_w.dumps({key: value for key, value in asdict(info).items() if value})
    # Keep each [low, high] on one line.
    text = re.sub(r"\[\n +(\S+),\n +(\S+),\n\]", r"[\1, \2]", text)
    return [f"{INFO_MARK} {line}" for line in text.split("\n") if line]
