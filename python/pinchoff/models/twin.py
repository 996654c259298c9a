"""Which fitted cards are a kit's twin, and one of them as a model."""

import hashlib
from dataclasses import replace
from pathlib import Path

from pinchoff.base.errors import InputError, unknown_name, warn
from pinchoff.base.files import FileName, read_text
from pinchoff.base.resources import cache_dir
from pinchoff.models.kit import KitDevice, find_kit
from pinchoff.models.kit_digest import kit_digest
from pinchoff.models.kit_file import Kit, read_kit
from pinchoff.models.model import Model
from pinchoff.models.twin_cards import TwinCards, read_twin, shipped_twin


def installed_kit(kit: Kit, pdk_root: FileName | None = None) -> Path | None:
    """Return the folder of a kit's models. A shipped twin does without, unless a root is named."""
    try:
        return find_kit(kit, pdk_root)
    except InputError:
        if pdk_root or not kit.is_shipped:
            raise
        return None


def refit_file(kit: Kit, digest: str) -> Path:
    """Return where the user's own fit of an installed kit is kept."""
    key = hashlib.sha256((digest + read_text(kit.file)).encode()).hexdigest()[:16]
    return cache_dir() / "twins" / f"{kit.name}-{key}.json"


def fitted_cards(kit: Kit, pdk_root: FileName | None = None) -> tuple[TwinCards, Path | None]:
    """Return the user's own fit of the installed kit, with its file, or else the shipped one."""
    digest = kit_digest(kit, pdk_root) if installed_kit(kit, pdk_root) else None
    if digest and (own := refit_file(kit, digest)).is_file():
        return read_twin(own), own
    if not (shipped := shipped_twin(kit.name) if kit.is_shipped else None):
        name = kit.name if kit.is_shipped else kit.file
        raise InputError(f"{kit.title} has no twin as it is now; run `pinchoff twin {name} -o DIR`")
    if digest not in (None, shipped.digest):
        warn(
            f"the installed {kit.title} differs from the one that its twin was fitted to "
            f"({shipped.revision}); `pinchoff twin {kit.name} --refit -o DIR` fits it afresh"
        )
    return shipped, None


def twin_model(given: KitDevice) -> Model:
    """Return the card of the device's twin, with the diffusions that the kit's symbol gives."""
    kit = read_kit(given.kit)
    device = kit.device(given.device)
    for name, value in ("params", given.params), ("options", given.options), ("osdi", given.osdi):
        if value:
            raise InputError(f"{name} cannot act on a twin, which is a fitted card")
    cards = fitted_cards(kit, given.pdk_root)[0].cards
    corners = {section.lower(): name for name, section in kit.corners.items()}
    if (corner := corners.get(given.corner.lower(), given.corner.lower())) not in cards:
        unknown = unknown_name("corner", given.corner, cards)
        raise InputError(f"{unknown} (the twin has {', '.join(cards)})")
    model = Model.of_card(cards[corner][device.name])
    own = device.placement
    placement = replace(model.placement, diffusion=own.diffusion, widest=own.widest)
    origin = {"kit": kit.name if kit.is_shipped else kit.file, "corner": given.corner, "twin": True}
    return replace(model, placement=placement, origin=origin)
