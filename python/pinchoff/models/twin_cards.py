"""A kit's fitted cards, and the file that holds them."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from pinchoff.base.errors import InputError, check_format, inside
from pinchoff.base.files import FileName, read_text, write_text
from pinchoff.base.resources import twins_dir
from pinchoff.base.schema import Section
from pinchoff.models.card import Card, CardInfo

TWIN_FORMAT = 1
_ABOUT = ("kit", "revision", "licence", "digest")


@dataclass(frozen=True)
class TwinCards:
    """One card for each corner and device, as `cards[corner][device]`.

    `variants[corner][device][label]` is the card for settings that change the
    kit's model. A label lists them, as "rfmode=1,pre_layout=0".
    """

    kit: str
    revision: str
    licence: str
    digest: str
    cards: Mapping[str, Mapping[str, Card]]
    variants: Mapping[str, Mapping[str, Mapping[str, Card]]] = field(default_factory=dict)


def shipped_twin(kit: str) -> TwinCards | None:
    """Return the cards that come with Pinchoff for the kit of that name, if any do."""
    path = twins_dir() / f"{kit}.json"
    return read_twin(path) if path in twins_dir().glob("*.json") else None


def write_twin(path: FileName, twin: TwinCards) -> None:
    """Write the cards as JSON, one a line: whole, or not at all."""
    about = json.dumps({"format": TWIN_FORMAT} | {key: getattr(twin, key) for key in _ABOUT})
    lines = ",\n".join(json.dumps(entry, separators=(",", ":")) for entry in _entries(twin))
    write_text(Path(path), f'{about[:-1]}, "cards": [\n{lines}\n]}}\n')


def read_twin(path: FileName) -> TwinCards:
    """Return the cards that `write_twin` stored."""
    text = read_text(Path(path))
    with inside(str(path)):
        try:
            top = Section(json.loads(text))
        except (ValueError, TypeError, RecursionError) as error:
            raise InputError(f"not the cards of a twin: {error}") from None
        check_format(top.whole("format", least=1), TWIN_FORMAT)
        cards: dict[str, dict[str, Card]] = {}
        variants: dict[str, dict[str, dict[str, Card]]] = {}
        for entry in top.allow(["format", *_ABOUT, "cards"]).tables("cards"):
            corner, device = entry.take("corner", str), entry.take("device", str)
            with inside(f"{device} at {corner}"):
                cards.setdefault(corner, {})[device] = card = card_of(entry)
                variants.setdefault(corner, {})[device] = variants_of(entry, card)
        kit, revision, licence, digest = (top.take(key, str) for key in _ABOUT)
        return TwinCards(kit, revision, licence, digest, cards, variants)


def entry_of(card: Card, variants: Mapping[str, Card]) -> dict[str, Any]:
    """Return a card as plain data. Of each variant, it holds only what differs."""
    changes = {
        label: {
            "parameters": {k: v for k, v in one.parameters.items() if v != card.value(k)},
            "errors": one.info.errors,
        }
        for label, one in variants.items()
    }
    return {
        "device": card.name,
        "parameters": dict(card.parameters),
        "info": asdict(card.info),
        "variants": changes,
    }


def card_of(entry: Section) -> Card:
    """Undo `entry_of`, for the card."""
    info = entry.table("info").allow(asdict(CardInfo()))
    return Card(entry.take("device", str), entry.table("parameters"), CardInfo(**info))


def variants_of(entry: Section, card: Card) -> dict[str, Card]:
    """Undo `entry_of`, for the variants."""
    changes = entry.table("variants")
    return {
        label: Card(
            card.name,
            {**card.parameters, **changes.table(label).table("parameters")},
            replace(card.info, errors=changes.table(label).table("errors")),
        )
        for label in changes
    }


def _entries(twin: TwinCards) -> Iterator[dict[str, Any]]:
    for corner, cards in twin.cards.items():
        for device, card in cards.items():
            yield {"corner": corner} | entry_of(card, twin.variants.get(corner, {}).get(device, {}))
