"""Telling whether an installed kit is the one that a twin was fitted to."""

import hashlib

from pinchoff.base.files import FileName
from pinchoff.models.includes import Includes
from pinchoff.models.kit import find_kit
from pinchoff.models.kit_file import Kit, read_kit


def kit_digest(kit: Kit | FileName, pdk_root: FileName | None = None) -> str:
    """Return a hash of the installed kit's statements for its transistors, at every corner."""
    described = kit if isinstance(kit, Kit) else read_kit(kit)
    folder, digest = find_kit(described, pdk_root), hashlib.sha256()
    entries: dict[tuple[tuple[str, ...], str], list[str]] = {}
    for device in described.devices.values():
        only = entries.setdefault((device.include, device.library), [])
        only += [pattern.replace("{model}", device.models[0]) for pattern in device.only]
    for (include, library), only in entries.items():
        for section in described.corners.values():
            files = [(folder / name, None) for name in include]
            found = Includes((*files, *[(folder / library, section)] * bool(library)), tuple(only))
            words = (line.text.split() for line in found.lines)
            digest.update(" ".join(" ".join(w) for w in words if w and w[0][0] != "*").encode())
    return digest.hexdigest()[:32]
