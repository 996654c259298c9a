"""A design kit: its description in a small TOML file, its place, and models of its transistors."""

import hashlib
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np

from pinchoff.base.errors import InputError, check_format, inside, unknown_name
from pinchoff.base.files import FileName, absolute
from pinchoff.base.schema import Many, Named, Number, Record, check_keys, convert, read_toml
from pinchoff.models.card import CardInfo, parse_polarity
from pinchoff.models.foreign import existing_files
from pinchoff.models.includes import Includes, Part, is_regular
from pinchoff.models.instance_line import InstanceLine, checked_template
from pinchoff.models.model import Model
from pinchoff.models.points import check_values
from pinchoff.models.sources import (
    Params,
    Sources,
    checked_name,
    checked_params,
    checked_settings,
    param_lines,
)

KIT_FORMAT = 1
STATISTICS = ("mismatch", "global")
_SHIPPED = Path(__file__).with_name("kits")
_UNITS = {"m": (1.0, "w={w} l={l}"), "um": (1e-6, "w={w_um} l={l_um}")}
# Where ciel, its forerunner and open_pdks install, for when PDK_ROOT is not set.
_USUAL_ROOTS = ("~/.ciel", "~/.volare", "/usr/local/share/pdk", "/usr/share/pdk")


class _DeviceKeys(Record, frozen=True):
    """A device's keys. All but the last two may stand at the top of the file, for every device."""

    polarity: str
    supply: Number
    w: list[Any]
    l: list[Any]
    temp: list[Any] | None = None
    include: Many[str] = ()
    library: str = ""
    only: Many[str] = ()
    instance: str = ""
    unit: str = "m"
    fingers: str = ""
    diffusion: Number = 0.0
    model: str = ""
    aliases: Many[str] = ()


class Switch(Record, frozen=True):
    """What turns one kind of statistics on: a section in place of the corner's, or `.param`s."""

    section: str = ""
    params: Named[Any] = msgspec.field(default_factory=dict)


class _KitKeys(Record, frozen=True):
    format: Annotated[int, msgspec.Meta(ge=1)]
    name: str = ""
    title: str = ""
    revision: str = ""
    licence: str = ""
    prefix: str = ""
    folders: Many[str] = ()
    plugins: Many[Many[str]] = ()  # the places of each
    startup: Many[str] = ()
    options: Many[str] = ()
    params: Named[Any] = msgspec.field(default_factory=dict)
    corners: Named[str] = msgspec.field(default_factory=dict)  # the section of each
    statistics: Named[Switch] = msgspec.field(default_factory=dict)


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


class Kit(_KitKeys, frozen=True, kw_only=True):
    """A description that has been checked. The values of its `.param`s are text."""

    file: Path
    devices: Mapping[str, Transistor]

    @property
    def entries(self) -> list[str]:
        """The files that a netlist loads for the transistors."""
        names = (name for one in self.devices.values() for name in (one.library, *one.include))
        return list(dict.fromkeys(filter(None, names)))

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


@dataclass(frozen=True)
class KitDevice:
    """A transistor of an installed design kit, for any function that takes a model.

    `kit` is "sg13g2", "sky130", "gf180" or a description's file. `corner` is tt, ss, ff, sf, fs
    or a section of the kit's. `pdk_root` replaces $PDK_ROOT, and `osdi` the kit's plugins.
    `params` overrides `.param` values, and `options` adds words to `.option`. With `twin`, it is
    the card that Pinchoff has fitted to this device.
    """

    kit: FileName
    device: str
    _: KW_ONLY
    corner: str = "tt"
    pdk_root: FileName | None = None
    osdi: FileName | Sequence[FileName] = ()
    params: Params | None = field(default=None, hash=False)
    options: str | Sequence[str] = ()
    twin: bool = False


@dataclass(frozen=True)
class WholeKit:
    """A design kit, for `baseline` and `qa_kit`. The other arguments are those of `KitDevice`.

    `devices` narrows it by names or patterns such as "nfet_*", and `corners` by names or "all".
    """

    kit: FileName
    _: KW_ONLY
    devices: str | Sequence[str] = ()
    corners: str | Sequence[str] = ()
    pdk_root: FileName | None = None
    osdi: FileName | Sequence[FileName] = ()
    params: Params | None = field(default=None, hash=False)
    options: str | Sequence[str] = ()
    twin: bool = False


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
        return _kit(dict(top), path)


def _kit(table: dict[str, Any], path: Path) -> Kit:
    inherited = _DeviceKeys.__struct_fields__[:-2]
    check_keys(table, (*_KitKeys.__struct_fields__, *inherited, "devices"))
    shared = {key: table.pop(key) for key in inherited if key in table}
    tables = convert(table.pop("devices", {}), Named[dict[str, Any]], "devices")
    top, devices = convert(table, _KitKeys), []
    check_keys(top.statistics, STATISTICS, "kind of statistics")
    for name, own in tables.items():
        with inside(f"devices.{name}"):
            devices.append(_transistor(name, convert(shared | own, _DeviceKeys), top.prefix))
    if not any(device.library or device.include for device in devices):
        raise InputError("it has no devices with a library or include; add one as [devices.NAME]")
    if any(device.library for device in devices) != bool(top.corners):
        raise InputError('library and corners go together, as corners = { tt = "SECTION" }')
    if not all(top.plugins):
        raise InputError("plugins: each needs at least one place")
    switches = {k: Switch(v.section, checked_params(v.params)) for k, v in top.statistics.items()}
    fields: dict[str, Any] = msgspec.structs.asdict(top) | {
        "name": (name := checked_name(top.name or path.stem, "name")),
        "title": top.title or name,
        "startup": checked_settings(top.startup, "startup"),
        "options": checked_settings(top.options, "options"),
        "params": checked_params(top.params),
        "corners": {checked_name(k, "corner"): v for k, v in top.corners.items()} or {"tt": ""},
        "statistics": switches,
    }
    return Kit(**fields, file=path, devices={device.name: device for device in devices})


def _transistor(name: str, keys: _DeviceKeys, prefix: str) -> Transistor:
    models = [checked_name(one, "model") for one in (keys.model or prefix + name, *keys.aliases)]
    check_keys([keys.unit], _UNITS, "unit", ' (it is "m" or "um")')
    scale, sizes = _UNITS[keys.unit]
    line = keys.instance or f"X{{name}} {{d}} {{g}} {{s}} {{b}} {{model}} {sizes}"
    checked_template(line.replace("{model}", "model"))
    valid = {key: span for key in ("w", "l", "temp") if (span := getattr(keys, key)) is not None}
    info = CardInfo(supply=keys.supply, valid=valid)
    for key in "wl":
        check_values(key, np.array(info.valid[key]))
    if keys.diffusion < 0:
        raise InputError("diffusion must be at least 0")
    fingers = keys.fingers and checked_name(keys.fingers, "fingers")
    return Transistor(
        name=checked_name(name, "device"),
        models=tuple(models),
        polarity=parse_polarity(keys.polarity),
        info=info,
        placement=InstanceLine(line, fingers, scale, keys.diffusion, info.valid["w"][1]),
        include=keys.include,
        library=keys.library,
        only=tuple(pattern.replace("{model}", models[0]) for pattern in keys.only),
    )


def kit_model(given: KitDevice, statistics: Collection[str] = ()) -> Model:
    """Return the model. With `statistics`, "mismatch" or "global", each load draws anew."""
    kit = read_kit(given.kit)
    device, folder = kit.device(given.device), find_kit(kit, given.pdk_root)
    section, switches = kit_section(kit, given.corner, statistics)
    params, options = checked_params(given.params), checked_settings(given.options, "options")
    osdi = existing_files(given.osdi)
    every_option = _overridden(kit.options, options)
    sources = Sources(
        files=_files(device, folder, section),
        text=param_lines({**kit.params, **switches, **params}),
        plugins=osdi or kit_plugins(kit, folder),
        options=every_option,
        startup=kit.startup,
        only=device.only,
    )
    # The kit's place is left out, so that a baseline is checked against wherever it then lies.
    origin = {
        "kit": kit.name if kit.is_shipped else kit.file,
        "corner": given.corner,
        "osdi": list(osdi),
        "params": params,
        "options": list(every_option if kit.is_shipped else options),
    }
    total_width = "wnflag=0" in every_option
    for name in device.models:
        template = device.placement.template.replace("{model}", name)
        placement = replace(device.placement, template=template, total_width=total_width)
        model = Model(device.name, sources, placement, device.polarity, device.info, None, origin)
        if model.library.missing or name in model.library.definitions:
            return replace(model, monte_carlo=bool(statistics)).checked(params)
    where = f"section {section} of {folder / device.library}" if section else folder
    raise InputError(f"{where} has no {device.models[0]}; choose another corner, or a newer kit")


class _KitOrigin(Record, frozen=True, forbid_unknown_fields=False):
    kit: str
    name: str
    corner: str
    osdi: Many[str] = ()
    params: Named[Number] | None = None
    options: Many[str] = ()
    twin: bool = False


def stored_kit_device(
    origin: Mapping[str, object], home: Path, pdk_root: FileName | None
) -> KitDevice:
    """Return what a model's origin describes, with paths that start from `home`."""
    stored = convert(origin, _KitOrigin, "model")
    # What was recorded on GF180MCU without a word on its bins had them by the width of a finger.
    implied = ("wnflag=1",) if stored.kit == "gf180" and not stored.twin else ()
    return KitDevice(
        home / stored.kit if "." in stored.kit else stored.kit,
        stored.name,
        corner=stored.corner,
        pdk_root=pdk_root,
        osdi=[home / file for file in stored.osdi],
        params=stored.params,
        options=_overridden(implied, stored.options),
        twin=stored.twin,
    )


def kit_section(
    kit: Kit, corner: str, statistics: Collection[str] = ()
) -> tuple[str, dict[str, str]]:
    """Return the section of a corner with some kinds of statistics on, and the `.param`s to set."""
    plain = kit.corners.get(corner.lower(), checked_name(corner, "corner"))
    if "" in kit.corners.values() and plain:
        raise InputError(f"{kit.name} describes no corners, so it has no {corner!r}")
    section = plain
    params: dict[str, str] = {}
    for kind in statistics:
        if not (switch := kit.statistics.get(kind)):
            raise InputError(f"{kit.file} does not say how {kind} statistics are switched on")
        if switch.section and section != plain:
            raise InputError(f"{kit.name} has no section with both kinds of statistics; choose one")
        if switch.section and "{section}" not in switch.section and plain != kit.corners.get("tt"):
            raise InputError(f"the {kind} statistics of {kit.name} stand in for corners: use tt")
        section = switch.section.replace("{section}", plain) or section
        params |= switch.params
    return section, params


def find_kit(kit: Kit, pdk_root: FileName | None = None) -> Path:
    """Return the folder of a kit's models: under the root, or else beside its description."""
    if not kit.folders:
        return kit.file.parent
    named = pdk_root or os.environ.get("PDK_ROOT")
    roots = [absolute(root) for root in ([named] if named else _USUAL_ROOTS)]
    # $PDK picks among variants. A root may also be the variant's own folder.
    variants = list(map(Path, kit.folders))
    folders = [f for f in variants if f.parts[:1] == (os.environ.get("PDK"),)] or variants
    places = [root / folder for root in roots for folder in folders]
    places += [r.parent / f for r in roots for f in variants if f.parts[:1] == (r.name,)]
    places += [] if pdk_root or kit.is_shipped else [kit.file.parent / one for one in folders]
    entry = kit.entries[0]
    for place in places:
        if is_regular(place / entry):
            return place
    usual = "where kits are usually installed, and PDK_ROOT is not set"
    where = f"under {roots[0]}" if named else usual
    raise InputError(
        f"{kit.title} is not {where}: install it, and set PDK_ROOT or --pdk-root to the folder "
        f"that holds {folders[0] / entry}" + ("" if folders == variants else ", as $PDK asks")
    )


def kit_plugins(kit: Kit, folder: Path) -> tuple[Path, ...]:
    """Return the first place at which each of a kit's plugins is. Some may be for other uses."""
    found = (filter(Path.is_file, (folder / name for name in places)) for places in kit.plugins)
    plugins = tuple(filter(None, (next(paths, None) for paths in found)))
    if kit.plugins and not plugins:
        raise InputError(
            f"{kit.title} needs its plugin {os.path.normpath(folder / kit.plugins[0][0])}: "
            "compile it as the kit describes, or name it or its Verilog-A source with --osdi"
        )
    return plugins


def kit_digest(kit: Kit | FileName, pdk_root: FileName | None = None) -> str:
    """Return a hash of the installed kit's statements for its transistors, at every corner."""
    described = kit if isinstance(kit, Kit) else read_kit(kit)
    folder, digest = find_kit(described, pdk_root), hashlib.sha256()
    by_files: dict[object, list[Transistor]] = {}
    for device in described.devices.values():
        by_files.setdefault((device.include, device.library), []).append(device)
    for devices in by_files.values():
        only = [pattern for device in devices for pattern in device.only]
        for section in described.corners.values():
            lines = Includes(_files(devices[0], folder, section), only).lines
            words = (line.text.split() for line in lines)
            digest.update(" ".join(" ".join(w) for w in words if w and w[0][0] != "*").encode())
    return digest.hexdigest()[:32]


def listed(names: str | Sequence[str]) -> list[str]:
    """Return names that were given in a list, with commas, or both; each once, in lower case."""
    text = names if isinstance(names, str) else ",".join(names)
    return list(dict.fromkeys(text.lower().replace(",", " ").split()))


def chosen_devices(kit: Kit, patterns: str | Sequence[str]) -> list[str]:
    """Return the names of the devices that match; with no pattern, all."""
    found = []
    for pattern in listed(patterns) or ["*"]:
        matching = [name for name in kit.devices if fnmatch(name, pattern)]
        found += matching or [kit.device(pattern).name]
    return list(dict.fromkeys(found))


def chosen_corners(kit: Kit, names: str | Sequence[str], usual: str) -> list[str]:
    """Return the corners that are named, or else the `usual` ones."""
    corners = listed(names) or [usual]
    return list(kit.corners) if "all" in corners else corners


def one_device(whole: WholeKit, device: str, corner: str) -> KitDevice:
    """Return one device of the kit, in one corner."""
    shared = {key: value for key, value in vars(whole).items() if key not in ("devices", "corners")}
    return KitDevice(device=device, corner=corner, **shared)


def _files(device: Transistor, folder: Path, section: str) -> tuple[Part, ...]:
    whole = tuple((folder / name, None) for name in device.include)
    return (*whole, (folder / device.library, section)) if device.library else whole


def _overridden(usual: Sequence[str], given: Sequence[str]) -> tuple[str, ...]:
    """Return some options, and those of the usual ones that they do not replace."""
    names = {option.partition("=")[0] for option in given}
    return (*(option for option in usual if option.partition("=")[0] not in names), *given)
