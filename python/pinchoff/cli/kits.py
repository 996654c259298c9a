"""`pinchoff kits`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import engineering
from pinchoff.base.text import aligned
from pinchoff.cli import options
from pinchoff.cli.output import print_json, say

if TYPE_CHECKING:
    from pinchoff.models.kit import Kit


def command(
    kits: Annotated[
        list[str] | None,
        typer.Argument(metavar="KIT", help="Names or FILE.toml; by default, all shipped."),
    ] = None,
    pdk_root: options.PdkRoot = None,
    as_json: options.Json = False,
) -> None:
    """List the installed design kits, with their devices and corners."""
    from pinchoff.models.kit import read_kit, shipped_kits

    found = [_survey(read_kit(kit), pdk_root) for kit in kits or shipped_kits()]
    if as_json:
        print_json({"kits": found})
    else:
        say("\n\n".join(map(_text, found)))


def _survey(kit: "Kit", pdk_root: str | None) -> dict[str, Any]:
    from pinchoff.models.kit import find_kit, kit_plugins

    folder = problem = None
    try:
        folder = find_kit(kit, pdk_root)
        kit_plugins(kit, folder)
    except InputError as error:
        problem = str(error)
    devices = [
        {"name": one.name, "polarity": one.polarity, "supply": one.info.supply, **one.info.valid}
        for one in kit.devices.values()
    ]
    place = {"name": kit.name, "title": kit.title, "folder": folder, "problem": problem}
    return place | {"corners": dict(kit.corners), "devices": devices}


def _text(kit: dict[str, Any]) -> str:
    if kit["folder"] is None:
        return f"{kit['name']}: {kit['problem']}"
    corners = [k if part in (k, "") else f"{k} ({part})" for k, part in kit["corners"].items()]
    rows = [["  device", "type", "supply", "length", "finger width"]]
    for one in kit["devices"]:
        spans = [" to ".join(engineering(end, "m") for end in one[name]) for name in "lw"]
        rows += [[f"  {one['name']}", "np"[one["polarity"] < 0], f"{one['supply']:g} V", *spans]]
    lines = [
        f"{kit['name']}: {kit['title']}, in {kit['folder']}",
        f"  corners: {', '.join(corners)}",
    ]
    return "\n".join([*lines, aligned(rows), *filter(None, [kit["problem"]])])
