"""A design kit's description: a small TOML file, shipped or the user's own."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, field, structs

from pinchoff.base.errors import InputError, check_format, inside, unknown_name
from pinchoff.base.files import FileName, absolute
from pinchoff.base.schema import Many, Named, Number, Record, check_keys, convert, read_toml
from pinchoff.models.card import CardInfo, parse_polarity
from pinchoff.models.instance_line import InstanceLine, checked_template
from pinchoff.models.points import check_values
from pinchoff.models.sources import checked_name, checked_params, checked_settings

KIT_FORMAT = 1
STATISTICS = ("mismatch", "global")
_SHIPPED = Path(__file__).with_name("kits")
_UNITS = {"m": (1.0, "w={w} l={l}"), "um": (1e-6, "w={w_um} l={l_um}")}


class _SharedKeys(Record, frozen=True, kw_only=True):
    """A device's keys that may stand at the top of the file too, for every device."""

    polarity: str | None = None
    supply: Number | None = None
    w: list[Any] | None = None
    l: list[Any] | None = None
    temp: list[Any] | None = None
    include: Many[str] | None = None
    library: str | None = None
    only: Many[str] | None = None
    instance: str | None = None
    unit: str | None = None
    fingers: str | None = None
    diffusion: Number | None = None


class _DeviceKeys(_SharedKeys, frozen=True, kw_only=True):
    model: str = ""
    aliases: Many[str] = ()


class _SwitchKeys(Record, frozen=True):
    section: str = ""
    params: Named[Number] = field(default_factory=dict)


class _KitKeys(_SharedKeys, frozen=True, kw_only=True):
    format: Annotated[int, Meta(ge=1)]
    name: str = ""
    title: str = ""
    revision: str = ""
    licence: str = ""
    folders: Many[str] = ()
    corners: Named[str] = field(default_factory=dict)
    devices: Named[_DeviceKeys] = field(default_factory=dict)
    plugins: Many[Many[str]] = ()
    startup: Many[str] = ()
    options: Many[str] = ()
    params: Named[Number] = field(default_factory=dict)
    statistics: Named[_SwitchKeys] = field(default_factory=dict)
    prefix: str = ""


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
        check_format(convert(top.get("format", 1), int, "format"), KIT_FORMAT)
        return _kit(convert(top, _KitKeys), path)


def _kit(top: _KitKeys, path: Path) -> Kit:
    check_keys(top.statistics, STATISTICS, "kind of statistics")
    devices = []
    for name, own in top.devices.items():
        unset = (key for key in _SharedKeys.__struct_fields__ if getattr(own, key) is None)
        keys = structs.replace(own, **{key: getattr(top, key) for key in unset})
        with inside(f"devices.{name}"):
            devices.append(_transistor(name, keys, top.prefix))
    if not devices:
        raise InputError("it has no devices; add one as [devices.NAME]")
    if any(device.library for device in devices) != bool(top.corners):
        raise InputError('library and corners go together, as corners = { tt = "SECTION" }')
    name = checked_name(top.name or path.stem, "name")
    return Kit(
        name=name,
        file=path,
        title=top.title or name,
        revision=top.revision,
        licence=top.licence,
        folders=top.folders,
        plugins=top.plugins,
        startup=checked_settings(top.startup, "startup"),
        options=checked_settings(top.options, "options"),
        params=checked_params(top.params),
        corners={checked_name(k, "corner"): v for k, v in top.corners.items()} or {"tt": ""},
        statistics={
            k: Switch(v.section, checked_params(v.params)) for k, v in top.statistics.items()
        },
        devices={device.name: device for device in devices},
    )


def _transistor(name: str, keys: _DeviceKeys, prefix: str) -> Transistor:
    for key in ("polarity", "supply", "w", "l"):
        if getattr(keys, key) is None:
            raise InputError(f"{key} is missing")
    models = [checked_name(one, "model") for one in (keys.model or prefix + name, *keys.aliases)]
    check_keys([unit := keys.unit or "m"], _UNITS, "unit", ' (it is "m" or "um")')
    scale, sizes = _UNITS[unit]
    line = keys.instance or f"X{{name}} {{d}} {{g}} {{s}} {{b}} {{model}} {sizes}"
    checked_template(line.replace("{model}", "model"))
    valid = {key: span for key in ("w", "l", "temp") if (span := getattr(keys, key)) is not None}
    info = CardInfo(supply=keys.supply, valid=valid)
    for key in "wl":
        check_values(key, np.array(info.valid[key]))
    if (diffusion := keys.diffusion or 0.0) < 0:
        raise InputError("diffusion must be at least 0")
    fingers = checked_name(keys.fingers, "fingers") if keys.fingers else ""
    return Transistor(
        name=checked_name(name, "device"),
        models=tuple(models),
        polarity=parse_polarity(keys.polarity or ""),
        info=info,
        placement=InstanceLine(line, fingers, scale, diffusion, info.valid["w"][1]),
        include=keys.include or (),
        library=keys.library or "",
        only=tuple(pattern.replace("{model}", models[0]) for pattern in keys.only or ()),
    )
