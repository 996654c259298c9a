"""A design kit's description: a small TOML file, shipped or the user's own."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pinchoff.base.errors import InputError, check_format, inside, unknown_name
from pinchoff.base.files import FileName, absolute
from pinchoff.base.schema import Section, as_list, check_keys, read_toml
from pinchoff.models.card import CardInfo, parse_polarity
from pinchoff.models.instance_line import InstanceLine, checked_template
from pinchoff.models.points import check_values
from pinchoff.models.settings import checked_name, checked_params, checked_settings

KIT_FORMAT = 1
STATISTICS = ("mismatch", "global")
_SHIPPED = Path(__file__).with_name("kits")
_UNITS = {"m": (1.0, "w={w} l={l}"), "um": (1e-6, "w={w_um} l={l_um}")}
_OF_THE_KIT: tuple[str, ...] = (
    "format",
    "name",
    "title",
    "revision",
    "licence",
    "folders",
    "corners",
    "devices",
)
_OF_THE_KIT += ("plugins", "startup", "options", "params", "statistics", "prefix")
# These may stand at the top too, for every device.
_OF_A_DEVICE: tuple[str, ...] = (
    "polarity",
    "supply",
    "w",
    "l",
    "temp",
    "include",
    "library",
    "only",
)
_OF_A_DEVICE += ("instance", "unit", "fingers", "diffusion")


@dataclass(frozen=True)
class Transistor:
    """One device. `models` are the names that revisions of the kit give it, today's first.

    `placement` has {model} where that name goes. `library` is the file of the corners' sections.
    """

    name: str
    models: tuple[str, ...]
    polarity: int
    info: CardInfo
    placement: InstanceLine
    include: tuple[str, ...]
    library: str
    only: tuple[str, ...]


@dataclass(frozen=True)
class Switch:
    """What turns one kind of statistics on: a section in place of the corner's, or `.param`s."""

    section: str
    params: Mapping[str, str]


@dataclass(frozen=True)
class Kit:
    """A description. `plugins` holds the places of each, and `corners` maps names to sections."""

    name: str
    file: Path
    title: str
    revision: str
    licence: str
    folders: tuple[str, ...]
    plugins: tuple[tuple[str, ...], ...]
    startup: tuple[str, ...]
    options: tuple[str, ...]
    params: Mapping[str, str]
    corners: Mapping[str, str]
    statistics: Mapping[str, Switch]
    devices: Mapping[str, Transistor]

    @property
    def is_shipped(self) -> bool:
        """Whether the description comes with Pinchoff."""
        return self.file.parent == _SHIPPED

    def device(self, name: str) -> Transistor:
        """Return a device by its name here, or by its model's."""
        for device in self.devices.values():
            if name.lower() in (device.name, *device.models):
                return device
        unknown = unknown_name("device", name, self.devices)
        raise InputError(f"{unknown} ({self.name} has {', '.join(self.devices)})")


def shipped_kits() -> list[str]:
    """Return the names of the shipped descriptions."""
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def read_kit(kit: FileName) -> Kit:
    """Return a shipped description by its name, or the one in a file."""
    text = os.fspath(kit)
    if isinstance(kit, str) and text.lower() in shipped_kits():
        path = _SHIPPED / f"{text.lower()}.toml"
    elif "." in text or "/" in text:
        path = absolute(text)
    else:
        unknown = unknown_name("kit", text, shipped_kits())
        raise InputError(f"{unknown} (give {', '.join(shipped_kits())} or a FILE.toml)")
    top = read_toml(path)
    with inside(str(path)):
        check_format(top.whole("format", least=1), KIT_FORMAT)
        return _kit(top.allow([*_OF_THE_KIT, *_OF_A_DEVICE]), path)


def _kit(top: Section, path: Path) -> Kit:
    corners, statistics = top.table("corners"), top.table("statistics").allow(STATISTICS)
    devices = [_transistor(name, top) for name in top.table("devices")]
    if not devices:
        raise InputError("it has no devices; add one as [devices.NAME]")
    if any(device.library for device in devices) != bool(corners):
        raise InputError('library and corners go together, as corners = { tt = "SECTION" }')
    places = (Section({"plugins": one}) for one in as_list(top.get("plugins", [])))
    name = checked_name(top.take("name", str, path.stem), "name")
    return Kit(
        name=name,
        file=path,
        title=top.take("title", str, name),
        revision=top.take("revision", str, ""),
        licence=top.take("licence", str, ""),
        folders=tuple(top.texts("folders")),
        plugins=tuple(tuple(one.texts("plugins")) for one in places),
        startup=checked_settings(top.texts("startup"), "startup"),
        options=checked_settings(top.texts("options"), "options"),
        params=checked_params(top.table("params")),
        corners={checked_name(k, "corner"): corners.take(k, str) for k in corners} or {"tt": ""},
        statistics={kind: _switch(statistics.table(kind)) for kind in statistics},
        devices={device.name: device for device in devices},
    )


def _switch(table: Section) -> Switch:
    table.allow(["section", "params"])
    return Switch(table.take("section", str, ""), checked_params(table.table("params")))


def _transistor(name: str, top: Section) -> Transistor:
    own = top.table("devices").table(name).allow([*_OF_A_DEVICE, "model", "aliases"])
    table = Section({key: top[key] for key in _OF_A_DEVICE if key in top} | own, own.name)
    models = [table.take("model", str, top.take("prefix", str, "") + name), *table.texts("aliases")]
    supply, unit = table.number("supply"), table.take("unit", str, "m")
    check_keys([unit], _UNITS, "unit", ' (it is "m" or "um")')
    scale, sizes = _UNITS[unit]
    line = table.take("instance", str, f"X{{name}} {{d}} {{g}} {{s}} {{b}} {{model}} {sizes}")
    valid = {
        key: table.take(key, list) for key in ("w", "l", "temp") if key != "temp" or key in table
    }
    polarity, fingers = table.take("polarity", str), table.take("fingers", str, "")
    with inside(own.name):
        checked_template(line.replace("{model}", "model"))
        info = CardInfo(supply=supply, valid=valid)  # type: ignore[arg-type]
        for key in "wl":
            check_values(key, np.array(info.valid[key]))
        diffusion = table.number("diffusion", 0, least=0)
        fingers = fingers and checked_name(fingers, "fingers")
        return Transistor(
            name=checked_name(name, "device"),
            models=tuple(checked_name(model, "model") for model in models),
            polarity=parse_polarity(polarity),
            info=info,
            placement=InstanceLine(line, fingers, scale, diffusion, info.valid["w"][1]),
            include=tuple(table.texts("include")),
            library=table.take("library", str, ""),
            only=tuple(table.texts("only")),
        )
