"""How labs name their .mdm files and columns. To add one, write its module and list it in LABS."""

from collections.abc import Mapping
from pathlib import Path

from pinchoff.data.readers.labs import ihp, sky130
from pinchoff.data.readers.labs.label import Label

LABS = (sky130.label, ihp.label)


def label_of(path: Path, header: Mapping[str, str]) -> Label:
    """Return what the first lab that knows a file's name or header says about it."""
    return next(filter(None, (lab(path, header) for lab in LABS)), Label())
