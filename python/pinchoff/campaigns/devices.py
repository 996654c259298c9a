"""The transistors that a campaign names: cards, a kit's devices and other models."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from pinchoff.base.errors import InputError, inside, unknown_name
from pinchoff.base.files import is_file
from pinchoff.base.schema import Section, check_unique
from pinchoff.campaigns.conditions import Source, kit_statistics
from pinchoff.models.card_file import shipped_cards
from pinchoff.models.foreign import ForeignModel
from pinchoff.models.includes import Includes
from pinchoff.models.kit import KitDevice, kit_model
from pinchoff.models.loading import load_model
from pinchoff.models.model import Model
from pinchoff.models.settings import checked_name
from pinchoff.models.spice_text import DRAWS

_SETTINGS = ("params", "options", "startup")
_OF_A_MODEL = ("name", "instance", "include", "lib", "osdi", "polarity", "supply", *_SETTINGS)


@dataclass(frozen=True)
class Device:
    """A model, and a function that gives it in the corner of a name and a table."""

    model: Model
    in_corner: Callable[[str, Section], Model]

    @property
    def files(self) -> list[Path]:
        """Every file that the model is read from."""
        return self.model.files


def read_devices(source: Source) -> list[Device]:
    """Return the cards, then the kit's devices, and then the other models."""
    top = source.top
    devices = [_card(text.strip(), source) for text in top.texts("cards")]
    devices += _kit_devices(source)
    for index, table in enumerate(top.tables("models"), start=1):
        with inside(f"model {index}"):
            devices.append(_foreign(table.allow(_OF_A_MODEL), source))
    if not devices:
        other = ", a kit and its devices, or a circuit" * (top["format"] > 1)
        raise InputError(f'name at least one card, as cards = ["sg13g2_lv_n"]{other}')
    check_unique([one.model.name for one in devices], "cards holds {} twice")
    return devices


def _card(text: str, source: Source) -> Device:
    shipped = shipped_cards()
    if is_file(source.beside(text)) or (text.lower() not in shipped and re.search("[./:]", text)):
        model = load_model(str(source.beside(text)))
    elif text.lower() in shipped:
        model = load_model(f"{shipped[text.lower()]}:{text}")
    else:
        raise InputError(f"cards: {unknown_name('card', text, shipped)}")
    return Device(model, lambda *_: model)


def _kit_devices(source: Source) -> list[Device]:
    top = source.top
    if not (kit := source.kit(top)):
        if "devices" in top or top.get("twin") or source.twin:
            raise InputError('devices and twin need their kit: name one, as kit = "gf180"')
        return []
    statistics = kit_statistics(top.table("monte_carlo"), kit) if "monte_carlo" in top else []
    twin = top.take("twin", bool, False) if source.twin is None else source.twin

    def in_corner(given: KitDevice, name: str, corner: Section) -> Model:
        section, params = corner.take("section", str, name), corner.table("params")
        given = replace(given, corner=section, params=params)
        if not statistics:
            return _sealed(given)
        model = kit_model(given, statistics)
        if folder := source.twin_folder(top, kit):  # Only its library has the statistics.
            files = tuple((folder / path.name, part) for path, part in model.sources.files)
            plugins = (*folder.glob("*.osdi"), *model.sources.plugins)
            return model.with_sources(files=files, plugins=plugins, only=())
        return model

    where = kit.name if kit.is_shipped else kit.file
    names = top.texts("devices") if "devices" in top else list(kit.devices)
    wanted = [KitDevice(where, name, pdk_root=source.pdk_root, twin=twin) for name in names]
    return [Device(_sealed(given), partial(in_corner, given)) for given in wanted]


def _sealed(given: KitDevice) -> Model:
    """Return the model without any card: a twin's corners and statistics are the kit's."""
    return replace(load_model(given), card=None)


def _foreign(table: Section, source: Source) -> Device:
    libs = [one.allow(["file", "section"]) for one in table.tables("lib")]
    own = [(source.beside(one.take("file", str)), one.take("section", str)) for one in libs]

    def loaded(lib: list[tuple[Path, str]], params: Section) -> Model:
        given = ForeignModel(
            table.take("instance", str),
            include=[source.beside(name) for name in table.texts("include")],
            lib=lib,
            osdi=[source.beside(name) for name in table.texts("osdi")],
            polarity=table.get("polarity", "n"),
            supply=table.number("supply"),
            params=table.table("params") | params,
            options=table.texts("options"),
            startup=table.texts("startup"),
        )
        model = load_model(given)
        draws = "monte_carlo" in source.top and bool(DRAWS.search(model.library.text))
        name = checked_name(table.take("name", str, model.name), "name")
        return replace(model, name=name, monte_carlo=draws)

    def in_corner(name: str, corner: Section) -> Model:
        section = corner.take("section", str, name).lower()
        has = [section in Includes(()).sections(path) for path, _ in own]
        names_one = "section" in corner or (own and not corner and source.top.table("corners"))
        if names_one and not any(has):
            raise InputError(f"none of its lib files has a section {section!r}")
        lib = [(path, section if one else old) for (path, old), one in zip(own, has, strict=True)]
        return loaded(lib, corner.table("params"))

    return Device(loaded(own, Section({})), in_corner)
