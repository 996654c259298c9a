"""A design kit's transistor by name: finding the installed kit, and making the model."""

import os
from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.files import FileName, absolute
from pinchoff.base.schema import Section
from pinchoff.models.foreign import existing_files
from pinchoff.models.kit_file import Kit, read_kit
from pinchoff.models.model import Model
from pinchoff.models.settings import (
    Params,
    checked_name,
    checked_params,
    checked_settings,
    param_lines,
)
from pinchoff.models.sources import Sources

# Where ciel, its forerunner and open_pdks install, for when PDK_ROOT is not set.
_USUAL_ROOTS = ("~/.ciel", "~/.volare", "/usr/local/share/pdk", "/usr/share/pdk")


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


def kit_model(given: KitDevice, statistics: Collection[str] = ()) -> Model:
    """Return the model. With `statistics`, "mismatch" or "global", each load draws anew."""
    kit = read_kit(given.kit)
    device, folder = kit.device(given.device), find_kit(kit, given.pdk_root)
    section, switches = kit_section(kit, given.corner, statistics)
    params, options = checked_params(given.params), checked_settings(given.options, "options")
    osdi = existing_files(given.osdi)
    files = [(folder / name, None) for name in device.include]
    sources = Sources(
        files=(*files, *[(folder / device.library, section)] * bool(device.library)),
        text=param_lines({**kit.params, **switches, **params}),
        plugins=osdi or kit_plugins(kit, folder),
        options=(*kit.options, *options),
        startup=kit.startup,
        only=tuple(pattern.replace("{model}", device.models[0]) for pattern in device.only),
    )
    # The kit's place is left out, so that a baseline is checked against wherever it then lies.
    origin = {"kit": kit.name if kit.is_shipped else kit.file, "corner": given.corner}
    origin |= {"osdi": list(osdi), "params": params, "options": list(options)}  # type: ignore[dict-item]
    for name in device.models:
        template = device.placement.template.replace("{model}", name)
        placement = replace(device.placement, template=template)
        model = Model(device.name, sources, placement, device.polarity, device.info, None, origin)
        if model.library.missing or name in model.library.definitions:
            return replace(model, monte_carlo=bool(statistics)).checked(params)
    where = f"section {section} of {folder / device.library}" if section else folder
    raise InputError(f"{where} has no {device.models[0]}; choose another corner, or a newer kit")


def stored_kit_device(origin: Section, home: Path, pdk_root: FileName | None) -> KitDevice:
    """Return what a model's origin describes, with paths that start from `home`."""
    kit = origin.take("kit", str)
    return KitDevice(
        home / kit if "." in kit else kit,
        origin.take("name", str),
        corner=origin.take("corner", str),
        pdk_root=pdk_root,
        osdi=[home / file for file in origin.texts("osdi")],
        params=origin.table("params"),
        options=origin.texts("options"),
        twin=origin.take("twin", bool, False),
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
    folders = sorted(map(Path, kit.folders), key=lambda f: f.parts[:1] != (os.environ.get("PDK"),))
    places = [root / folder for root in roots for folder in folders]
    places += [r.parent / f for r in roots for f in folders if f.parts[:1] == (r.name,)]
    places += [
        kit.file.parent / folder for folder in folders if not pdk_root and not kit.is_shipped
    ]
    entry = next(
        name for one in kit.devices.values() for name in (one.library, *one.include) if name
    )
    for place in places:
        if os.path.isfile(place / entry):  # noqa: PTH113 (this one never raises)
            return place
    where = (
        f"under {roots[0]}"
        if named
        else "where kits are usually installed, and PDK_ROOT is not set"
    )
    raise InputError(
        f"{kit.title} is not {where}: install it, and set PDK_ROOT or --pdk-root to the folder "
        f"that holds {folders[0] / entry}"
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
