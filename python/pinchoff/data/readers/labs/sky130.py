"""SKY130's files: sizes are in their names, and distances to isolation in a list of test pads."""

import csv
import re
from collections.abc import Mapping
from functools import lru_cache, partial
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.files import read_text
from pinchoff.data.readers.labs.label import Label, renamed
from pinchoff.data.records import Measurements

PAD_LIST = "sky130-testtile-pad-documentation.csv"
_SKY130 = Measurements(
    credit=(
        "SKY130 measurements by the SkyWater PDK Authors "
        "(github.com/google/skywater-pdk-sky130-raw-data), Apache-2.0",
    ),
    floor=1e-8,
    signed=True,
)
_DECIMAL = r"\d+(?:p\d*)?"
_NAME = re.compile(
    rf"sky130_fd_pr__(?P<type>.+?)(?:_(?P<size>w?(?P<w>{_DECIMAL})u?_(?:l|by_)(?P<l>{_DECIMAL})u?"
    r"(?:_m(?P<m>\d+))?))? ?\((?P<site>.+)_(?P<setup>IDV[GD]|GDSB?)(?P<die>_D\d+)?\) ?"
)
_CAPACITANCES = {"GDSB": "cgg", "GDS": "cgc"}
_DISTANCE = re.compile(r"\b(s[abd])=(\d*\.?\d+)")

_Pads = tuple[str, frozenset[str]]


def label(path: Path, header: Mapping[str, str]) -> Label | None:
    if (match := _NAME.fullmatch(path.stem)) is None:
        return None
    sizes = {key: match[key].replace("p", ".") + "e-6" for key in "wl" if match[key]}
    sizes |= {"m": match["m"]} if match["m"] else {}
    # The C-V files name their columns after the meter's terminals.
    kind = _CAPACITANCES.get(match["setup"])
    return Label(
        data_set=_SKY130,
        device_type=match["type"],
        name=f"{match['size'] or match['type']}_{match['site']}{match['die'] or ''}",
        setup=match["setup"],
        sizes=sizes | _stress_distances(path, match["site"]),
        translate=partial(renamed, names={"vbc": "vg", "cbc": kind} if kind else {}),
        notes=("the column vbc is taken as the gate voltage",) if kind else (),
    )


def _stress_distances(file: Path, site: str) -> dict[str, str]:
    """Return sa and sb of the device at a module's pads (`8008_10_11`), if a list is above it."""
    module, *pads = site.split("_")
    for folder in file.resolve().parents:
        if (path := folder / PAD_LIST).is_file():
            return _pad_list(path, path.stat().st_mtime_ns).get((module, frozenset(pads)), {})
    return {}


@lru_cache(maxsize=4)
def _pad_list(path: Path, _changed: int) -> dict[_Pads, dict[str, str]]:
    found, module = {}, ""
    reader = csv.reader(read_text(path).split("\n"))
    try:
        for row in (row for row in reader if len(row) > 5):
            module = row[0] or module
            pads = frozenset(str(n) for n, pin in enumerate(row[5:17], 1) if pin in ("d", "s"))
            found[module, pads] = {key: f"{um}e-6" for key, um in _DISTANCE.findall(row[4])}
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    return found
