"""From whatever names a model to the `Model`, and back from a stored origin."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pinchoff.base.errors import InputError
from pinchoff.base.files import FileName, absolute
from pinchoff.base.schema import Named, Number, Record, Table, convert
from pinchoff.models.card import Card
from pinchoff.models.card_file import CardLike, read_card, shipped_cards
from pinchoff.models.foreign import ForeignModel, foreign_model, stored_foreign_model
from pinchoff.models.kit import KitDevice, kit_model, stored_kit_device
from pinchoff.models.model import Model
from pinchoff.models.twin import twin_model
from pinchoff.toolchain.compiler import our_source

ModelLike = CardLike | ForeignModel | KitDevice | Model


def load_model(given: ModelLike) -> Model:
    """Return the model, having read its files. Text or a path names a card, as for `load_card`."""
    if isinstance(given, Model):
        return given
    if isinstance(given, Card):
        return Model.of_card(given)
    if isinstance(given, str | os.PathLike):
        return card_model(given)
    if isinstance(given, KitDevice):
        return twin_model(given) if given.twin else kit_model(given)
    return foreign_model(given)


def card_model(
    given: FileName,
    params: Mapping[str, float] | None = None,
    without: Sequence[str] = (),
    osdi: FileName | None = None,
) -> Model:
    """Return a named card's model, with some effects off and then some parameters overridden.

    `osdi` is an edited copy of the model: its plugin, its Verilog-A, or the folder of that.
    """
    plugin = None if osdi is None else absolute(osdi)
    plugin = our_source(plugin) if plugin and plugin.is_dir() else plugin
    card, section, files = read_card(given, plugin)
    origin: dict[str, Any] = {"file": files[0], "section": section}
    if str(given).lower() == card.name and shipped_cards().get(card.name) == files[0]:
        origin = {"shipped": True}
    origin |= {"params": dict(params or {}), "without": list(without), "osdi": plugin}
    model = Model.of_card(card.without(*without).with_parameters(**origin["params"]))
    return replace(model, card_files=tuple(files), origin={k: v for k, v in origin.items() if v})


class _CardOrigin(Record, frozen=True):
    name: str
    shipped: bool = False
    file: str = ""
    section: str = ""
    params: Named[Number] | None = None
    without: tuple[str, ...] = ()
    osdi: str = ""


def stored_model(origin: Table, home: Path, pdk_root: FileName | None = None) -> Model:
    """Return the model, as it is today, of an origin whose paths start from `home`."""
    if "kit" in origin:
        return load_model(stored_kit_device(origin, home, pdk_root))
    if "instance" in origin:
        return load_model(stored_foreign_model(origin, home))
    card = convert(origin, _CardOrigin, "model")
    if card.shipped and card.name not in shipped_cards():
        raise InputError(f"{card.name} is no longer a shipped card; name its successor with --card")
    file = shipped_cards()[card.name] if card.shipped else home / card.file
    osdi = home / card.osdi if card.osdi else None
    model = card_model(f"{file}:{card.section}:{card.name}", card.params, card.without, osdi)
    if card.shipped:
        changes = {k: v for k, v in model.origin.items() if k != "file"}
        return replace(model, origin={"shipped": True, **changes})
    return model
