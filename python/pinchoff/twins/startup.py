"""The `.spiceinit` that points ngspice at a twin."""

import re
from pathlib import Path

from pinchoff.base.files import is_file, read_text
from pinchoff.models.kit_file import Kit

PLUGIN = "pinchoff.osdi"
STARTUP = ".spiceinit"
_LOADING = re.compile(r"^osdi\s+(.*\S).*\n?", re.MULTILINE)


def is_spellable(folder: Path) -> bool:
    """Say whether a path can stand in ngspice's commands."""
    return bool(re.fullmatch(r"[\w./+:@%= -]+", str(folder), re.ASCII))


def pointing_lines(folder: Path) -> list[str]:
    """Return the commands that load a twin's plugin, and find its files before the kit's."""
    return [f"osdi '{folder / PLUGIN}'", f"setcs sourcepath = ( '{folder}' $sourcepath )"]


def kit_startup(kit: Kit, installed: Path | None) -> str:
    """Return what the kit asks its users to start ngspice with."""
    text = "".join(f"set {setting}\n" for setting in kit.startup)
    if installed and is_file(own := installed.parent / STARTUP) and kit.is_shipped:
        variant = installed.parents[len(Path(kit.folders[0]).parts) - 2]
        places = {"PDK_ROOT": variant.parent, "PDK": variant.name}
        text += re.sub(r"\$(PDK_ROOT|PDK)\b", lambda match: str(places[match[1]]), read_text(own))
    # A fresh copy of a kit has not compiled its plugins, and the transistors need none.
    return _LOADING.sub(lambda match: match[0] * is_file(Path(match[1].strip("'"))), text)


def startup_text(kit: Kit, installed: Path | None, folder: Path) -> str:
    """Return the whole file."""
    lines = ["* ngspice reads this file if SPICE_USERINIT_DIR names its folder."]
    return "\n".join([*lines, kit_startup(kit, installed), *pointing_lines(folder), ""])
