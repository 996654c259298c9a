"""Kept until campaigns call `adapted`."""

from collections.abc import Callable

from pinchoff.models.kit_file import Kit
from pinchoff.twins.launch import Names


def renamer(kit: Kit, circuit: str) -> Callable[[str], str]:
    """Return a function that puts the twin's names into any part of a netlist."""
    return Names(kit, circuit).renamed
