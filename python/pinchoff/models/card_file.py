"""Reading and writing `.model` cards, with their provenance as TOML in comments."""

import os
import re
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import asdict, fields
from itertools import pairwise
from pathlib import Path

import tomli_w

from pinchoff.base.errors import InputError, check_format, inside, unknown_name, warn
from pinchoff.base.files import FileName, is_file, read_text, write_text
from pinchoff.base.numbers import parse_number
from pinchoff.base.resources import cards_dir
from pinchoff.base.schema import parse_toml
from pinchoff.models.card import Card, CardInfo
from pinchoff.models.parameters import check_parameter
from pinchoff.models.spice_text import Line, Statement, assignments, numbered, statements

CARD_FORMAT = 1
MAX_CARD_BYTES = 2**20
MODULE = "pinchoff"
CardLike = Card | FileName

_INFO_MARK = "*|"
_FORMAT_LINE = re.compile(r"^[ \t]*\*[ \t]*pinchoff card format[ \t]+(\d{1,9})", re.I | re.M)


def load_card(card: CardLike) -> Card:
    """Return a card, given a shipped model's name, `FILE`, `FILE:MODEL` or the card itself."""
    if isinstance(card, Card):
        return card
    path, name = locate_card(card)
    return parse_card(read_text(path, MAX_CARD_BYTES), name, str(path))


def locate_card(card: FileName) -> tuple[Path, str | None]:
    """Return the file that holds a card, and the model's name if one was given."""
    text = os.fspath(card)
    shipped = shipped_cards() if isinstance(card, str) else {}
    if is_file(Path(text)):
        return Path(text), None
    if text.lower() in shipped:
        return shipped[text.lower()], text.lower()
    file, _, name = text.rpartition(":")
    if file:
        return Path(file), name.strip().lower() or None
    if not isinstance(card, str) or "/" in text or "." in text:
        return Path(text), None
    raise InputError(
        f"{text[:60]!r} is neither a file nor a shipped card ({', '.join(shipped) or 'none'})"
    )


def shipped_cards() -> dict[str, Path]:
    """Return the name of every shipped model, with its file."""
    return {
        model.words[1].text: path
        for path in sorted(cards_dir().glob("*.lib"))
        for model in _models(read_text(path), str(path))
        if _is_ours(model)
    }


def read_cards(path: Path) -> list[Card]:
    """Return every Pinchoff card in a file."""
    models = _models(read_text(path, MAX_CARD_BYTES), str(path))
    return [_card(model, str(path)) for model in models if _is_ours(model)]


def parse_card(text: str, name: str | None = None, origin: str = "card") -> Card:
    """Return the model `name` from SPICE text, or its only Pinchoff model."""
    models = _models(text, origin)
    ours = [model for model in models if _is_ours(model)]
    names = list(dict.fromkeys(model.words[1].text for model in ours))
    if name is None and len(names) > 1:
        raise InputError(f"{origin} holds {', '.join(names)}; choose one, as {origin}:{names[0]}")
    wanted = name or next(iter(names), None)
    chosen = [model for model in models if wanted in (None, model.words[1].text)]
    if not chosen:
        what = f"model {name!r}" if name else f"`.model NAME {MODULE}` line"
        held = f"it holds {', '.join(names)}" if names else "included files are not searched"
        raise InputError(f"{origin} has no {what}; {held}")
    if not any(map(_is_ours, chosen)):
        _, other, module = chosen[0].words[:3]
        raise InputError(
            f"{origin}, line {other.number}: {other.text} is a model of type {module.text!r}, not "
            f"{MODULE!r}; describe a foreign model with --include and --instance"
        )
    if len(chosen) > 1:
        lines = ", ".join(str(model.words[0].number) for model in chosen)
        raise InputError(
            f"{origin} defines {wanted} more than once (lines {lines}); "
            "copy the section that you want into a file of its own"
        )
    return _card(chosen[0], origin)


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


def _models(text: str, origin: str) -> list[Statement]:
    for version in _FORMAT_LINE.findall(text):
        with inside(origin):
            check_format(int(version), CARD_FORMAT)
    found = statements(numbered(text, origin))
    for before, statement in pairwise(found):
        # ngspice would take this for a device; dropping it would lose parameters silently.
        if _is_ours(before) and "=" in [word.text for word in statement.words[:2]]:
            line = statement.words[0].number
            raise InputError(f"{origin}, line {line}: a continuation line must start with +")
    models = [statement for statement in found if statement.words[0].text == ".model"]
    for model in models:
        if len(model.words) < 3:
            raise InputError(
                f"{origin}, line {model.words[0].number}: .model needs a name and type"
            )
    return models


def _is_ours(statement: Statement) -> bool:
    return [word.text for word in statement.words[:3:2]] == [".model", MODULE]


def _card(model: Statement, origin: str) -> Card:
    parameters: dict[str, float] = {}
    for name, value in _pairs(model.words[3:], origin):
        try:
            number = check_parameter(name.text, _number(name.text, value.text))
            if parameters.setdefault(name.text, number) != number:
                raise InputError(f"{name.text} is given twice, with different values")
        except InputError as error:
            raise InputError(f"{origin}, line {name.number}: {error}") from None
    where = f"{origin}, line {model.words[0].number}"
    if parameters and re.search(rf"\s{MODULE}\([^\s)]", model.lines[0].text.lower()):
        warn(
            f"{where}: put a space before the bracket, or ngspice will drop "
            f"{next(iter(parameters))} when a netlist includes this file"
        )
    with inside(where):
        return Card(model.words[1].text, parameters, _info(model))


def _pairs(words: list[Line], origin: str) -> Iterator[tuple[Line, Line]]:
    """Yield names with their values. As in SPICE, the equals sign is optional."""
    rest = iter(words)
    for name in rest:
        where = f"{origin}, line {name.number}"
        if name.text in ("nmos", "pmos"):
            raise InputError(f"{where}: write type=1 for NMOS or type=-1 for PMOS")
        if not name.text[0].isalpha():
            hint = "; is there a decimal comma or a space in the value before it?"
            raise InputError(f"{where}: {name.text[:40]!r} is not a parameter name{hint}")
        value = next(rest, None)
        if value is not None and value.text == "=":
            value = next(rest, None)
        if value is None:
            raise InputError(f"{where}: {name.text[:40]} has no value")
        yield name, value


def _number(name: str, text: str) -> float:
    try:
        return parse_number(text.strip("{}'"), name)
    except InputError as error:
        if text[0] in "{'":
            raise InputError(f"{error}; expressions and .param values are not evaluated") from None
        raise


def _info(model: Statement) -> CardInfo:
    comments = (line.text.strip() for line in model.comments)
    marked = [text[len(_INFO_MARK) :] for text in comments if text.startswith(_INFO_MARK)]
    table = parse_toml("\n".join(marked), f"the header of {_INFO_MARK} comments above")
    known = [field.name for field in fields(CardInfo)]
    for key in table.keys() - known:
        raise unknown_name("provenance key", key, known)
    return CardInfo(**table)


def _info_lines(info: CardInfo) -> list[str]:
    text = tomli_w.dumps({key: value for key, value in asdict(info).items() if value})
    # Keep each [low, high] on one line.
    text = re.sub(r"\[\n +(\S+),\n +(\S+),\n\]", r"[\1, \2]", text)
    return [f"{_INFO_MARK} {line}" for line in text.split("\n") if line]


def in_section(card: str, section: str) -> str:
    """Return the text that names a card in one section of its file."""
    path, name = locate_card(card)
    return f"{path}:{section}:{name or ''}"
