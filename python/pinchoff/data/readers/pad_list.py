"""The distances from gate to isolation that SKY130's list of test pads gives."""

import csv
import re
from functools import lru_cache
from pathlib import Path

from pinchoff.base.files import read_text

PAD_LIST = "sky130-testtile-pad-documentation.csv"
_DISTANCE = re.compile(r"\b(s[abd])=(\d*\.?\d+)")


def stress_distances(file: Path, site: str) -> dict[str, float]:
    """Return sa and sb of the device at a module's pads (`8008_10_11`), if a list is above it."""
    module, *pads = site.split("_")
    for folder in file.resolve().parents:
        if (path := folder / PAD_LIST).is_file():
            return _read(path, path.stat().st_mtime_ns).get((module, frozenset(pads)), {})
    return {}


@lru_cache(maxsize=4)
def _read(path: Path, _changed: int) -> dict[tuple[str, frozenset[str]], dict[str, float]]:
    found, module = {}, ""
    for row in csv.reader(read_text(path).split("\n")):
        if len(row) > 5:
            module = row[0] or module
            pads = frozenset(str(n) for n, pin in enumerate(row[5:17], 1) if pin in ("d", "s"))
            found[module, pads] = {k: float(f"{v}e-6") for k, v in _DISTANCE.findall(row[4])}
    return found
