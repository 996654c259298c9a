"""From whatever names a model to the `Model`, and back from a stored origin."""

import os
from dataclasses import replace
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.files import FileName
from pinchoff.base.schema import Section
from pinchoff.models.card import Card
from pinchoff.models.card_file import CardLike, read_card, shipped_cards
from pinchoff.models.foreign import ForeignModel, foreign_model, stored_foreign_model
from pinchoff.models.kit import KitDevice, kit_model, stored_kit_device
from pinchoff.models.model import Model
from pinchoff.models.twin import twin_model

ModelLike = CardLike | ForeignModel | KitDevice | Model


def load_model(given: ModelLike) -> Model:
    """Return the model, having read its files. Text or a path names a card, as for `load_card`."""
    if isinstance(given, Model):
        return given
    if isinstance(given, Card):
        return Model.of_card(given)
    if isinstance(given, str | os.PathLike):
        card, section, files = read_card(given)
        shipped = str(given).lower() == card.name and shipped_cards().get(card.name) == files[0]
        origin = {"file": files[0]} | ({"section": section} if section else {})
        model = replace(Model.of_card(card), card_files=tuple(files))
        return replace(model, origin={"shipped": True} if shipped else origin)
    if isinstance(given, KitDevice):
        return twin_model(given) if given.twin else kit_model(given)
    return foreign_model(given)


def stored_model(origin: Section, home: Path, pdk_root: FileName | None = None) -> Model:
    """Return the model, as it is today, of an origin whose paths start from `home`."""
    name = origin.take("name", str)
    if "kit" in origin:
        return load_model(stored_kit_device(origin, home, pdk_root))
    if "instance" in origin:
        return load_model(stored_foreign_model(origin, home))
    if not origin.get("shipped"):
        file, section = home / origin.take("file", str), origin.take("section", str, "")
        return load_model(f"{file}:{section}:{name}")
    if name not in shipped_cards():
        raise InputError(f"{name} is no longer a shipped card; name its successor with --card")
    return replace(load_model(f"{shipped_cards()[name]}:{name}"), origin={"shipped": True})
