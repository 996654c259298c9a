"""IC-CAP's .mdm files: a header of named values, then one table for each curve.

What a file measured follows from its columns, its header, and how its lab names things.
"""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.base.files import read_text
from pinchoff.base.numbers import parse_number
from pinchoff.base.text import first_few
from pinchoff.data.readers.assembly import LINE, SWEEP, Rows, assemble, select, setting, stacked
from pinchoff.data.readers.metadata import IGNORE, Metadata, read_metadata
from pinchoff.data.readers.quantities import (
    KINDS,
    LEADING,
    OVERFLOW_CODE,
    OVERFLOWED,
    check_range,
    setting_named,
    to_si,
)
from pinchoff.data.readers.source import DataFile, NotUsable
from pinchoff.data.readers.tables import Unstated, in_celsius, with_settings
from pinchoff.data.records import JunctionSweep, Measurements
from pinchoff.models.points import Array

_IHP_CREDIT = "IHP SG13G2 measurements by the IHP PDK Authors (github.com/IHP-GmbH/IHP-Open-PDK)"
_IHP_FLOOR = 1e-10
_IHP_NAME = re.compile(r"(?P<type>[^~]+)~(?P<name>[^~]+)~(?P<setup>\w+)~\d+K")

_SKY130_CREDIT = (
    "SKY130 measurements by the SkyWater PDK Authors "
    "(github.com/google/skywater-pdk-sky130-raw-data)"
)
_SKY130_FLOOR = 1e-8
PAD_LIST = "sky130-testtile-pad-documentation.csv"


_DECIMAL = r"\d+(?:p\d*)?"
_SKY130_NAME = re.compile(
    rf"sky130_fd_pr__(?P<type>.+?)(?:_(?P<size>w?(?P<w>{_DECIMAL})u?_(?:l|by_)(?P<l>{_DECIMAL})u?"
    r"(?:_m(?P<m>\d+))?))? ?\((?P<site>.+)_(?P<setup>IDV[GD]|GDSB?)(?P<die>_D\d+)?\) ?"
)
_SKY130_CAPACITANCES = {"GDSB": "cgg", "GDS": "cgc"}
_DISTANCE = re.compile(r"\b(s[abd])=(\d*\.?\d+)")

_MAX_CURVES = 20_000
_MAX_LINES = 2_000_000
_MAX_SWEEPS = 20
_NO_DEVICE = "it has no drain current, and no gate capacitance against gate voltage"
_MARKER = re.compile(r"(?:BEGIN|END)_(?:DB|HEADER)")
# An input that steps from block to block: its order is above 1, and it states its count.
_OUTER_SWEEP = re.compile(
    r"\s(?:LIN\s++(?!1\s)\d++\s++\S++\s++\S++|LIST\s++(?!1\s)\d++)\s++(\d{1,6})\s"
)
_HEADER_VALUE = re.compile(r'\s*(\S+)\s+"(.*)"\s*')

# A header's values that are not empty, as text and line, by upper-case name.
_Values = dict[str, tuple[str, int]]


def is_mdm(source: DataFile) -> bool:
    return source.path.suffix.lower() == ".mdm" or "\nBEGIN_HEADER\n" in f"\n{source.text[:20_000]}"


def device_type(path: Path) -> str:
    """Return the type of device that a file's name states by a lab's convention, or ''."""
    match = _SKY130_NAME.fullmatch(path.stem) or _IHP_NAME.fullmatch(path.stem)
    return match["type"] if match else ""


def read_mdm(source: DataFile) -> Measurements:
    header, rows = _parse(source)
    if match := _SKY130_NAME.fullmatch(source.path.stem):
        return _public(_sky130(source, rows, header, match), _SKY130_CREDIT, _SKY130_FLOOR)
    # Other labs use IC-CAP's package for MOS extraction too, which names the set-up in the header.
    match = _IHP_NAME.fullmatch(source.path.stem)
    setup = match["setup"] if match else header.get("MASTER_SETUP_TYPE", [""])[0].strip("~")
    if not setup:
        return _device(source, rows, _stated(source, header, ""))
    data = _ihp(source, rows, header, match["name"] if match else "", setup)
    is_public = match and match["type"].upper().startswith("SG13")
    return _public(data, _IHP_CREDIT, _IHP_FLOOR) if is_public else data


def _public(data: Measurements, credit: str, floor: float) -> Measurements:
    return replace(data, credit=(f"{credit}, Apache-2.0",), floor=floor, signed=True)


def _renamed(rows: Rows, **names: str) -> Rows:
    return {names.get(name, name): values for name, values in rows.items()}


def _ihp(source: DataFile, rows: Rows, header: _Values, name: str, setup: str) -> Measurements:
    if setup == "c_oxide":
        raise NotUsable("a MOS capacitor: it has no source or drain, unlike the model")
    source.device, source.setup = source.device or name, setup
    rows.pop("is", None)  # It adds nothing to the other currents.
    if "cd_g" in rows and "vd" in rows:
        # Source, drain and bulk were swept together, which is a gate sweep mirrored.
        places = {key: rows[key] for key in (LINE, SWEEP)}
        rows = {"vg": rows.get("vg", 0.0) - rows["vd"], "cgg": rows["cd_g"], **places}
    # A junction's file has no other capacitance.
    rows, stated = _renamed(rows, cbd="cgg", cbs="cgg"), _stated(source, header, "c")
    if match := re.match(r"(di|c)_b([ds]?)", setup):
        return _junction(source, rows, stated, match[2] or "d", "ib" if match[1] == "di" else "cgg")
    data = _device(source, rows, stated)
    # The set-up comes first in a name; the segment and position identify the structure.
    structure = "_".join(name.split("_")[-2:])
    gates = (replace(sweep, name=structure or sweep.name) for sweep in data.gate_capacitances)
    return replace(data, gate_capacitances=tuple(gates))


def _sky130(source: DataFile, rows: Rows, header: _Values, match: re.Match[str]) -> Measurements:
    """SKY130's sizes are in its files' names, and the distances to isolation in a list."""
    name = f"{match['size'] or match['type']}_{match['site']}{match['die'] or ''}"
    source.device, source.setup = source.device or name, match["setup"]
    sizes = {key: match[key].replace("p", ".") + "e-6" for key in "wl" if match[key]}
    sizes |= {"m": match["m"]} if match["m"] else {}
    sizes |= _stress_distances(source.path, match["site"])
    stated = [item for item in _stated(source, header, "c") if item.name not in sizes]
    for key, text in sizes.items():
        stated.append(read_metadata(key, text, f"{key} = {text}", "its name"))
    # The C-V files name their columns after the meter's terminals.
    kind = _SKY130_CAPACITANCES.get(match["setup"])
    data = _device(source, _renamed(rows, vbc="vg", cbc=kind) if kind else rows, stated)
    source.notes += ["the column vbc is taken as the gate voltage"] if kind else []
    return data


def _stress_distances(file: Path, site: str) -> dict[str, str]:
    """Return sa and sb of the device at a module's pads (`8008_10_11`), if a list is above it."""
    module, *pads = site.split("_")
    for folder in file.resolve().parents:
        if (path := folder / PAD_LIST).is_file():
            return _pad_list(path, path.stat().st_mtime_ns).get((module, frozenset(pads)), {})
    return {}


@lru_cache(maxsize=4)
def _pad_list(path: Path, _changed: int) -> dict[tuple[str, frozenset[str]], dict[str, str]]:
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


def _parse(source: DataFile) -> tuple[_Values, Rows]:
    """Read a whole file; one that is damaged or cut short is an error."""
    source.check_limit(source.text.count("BEGIN_DB"), _MAX_CURVES, "data blocks")
    source.check_limit(source.last_line - 1, _MAX_LINES, "lines")
    lines = [line.strip() for line in source.text.rstrip("\x1a \t\n").split("\n")]
    header: _Values = {}
    blocks: list[Rows] = []
    steps = []
    for section, numbers in _sections(source, lines):
        if section == "DB":
            blocks.append(block := _block(source, lines, numbers, len(blocks)))
            if block.keys() != blocks[0].keys():
                raise source.error(block[LINE][0] - 1, "not the quantities of the first block")
            continue
        for number in numbers:
            if (match := _HEADER_VALUE.fullmatch(lines[number - 1])) and match[2].strip():
                header[match[1].upper()] = (match[2].strip(), number)
            elif match := _OUTER_SWEEP.search(lines[number - 1]):
                steps.append(int(match[1]))
    if not blocks:
        raise source.error(len(lines), "the file ends before any BEGIN_DB block")
    if len(blocks) < (promised := math.prod(steps[:_MAX_SWEEPS])):
        count = f"{len(blocks)} of the {promised} blocks that its header's sweeps make"
        raise source.error(len(lines), f"the file is cut short after {count}")
    return header, stacked(blocks)


def _sections(source: DataFile, lines: list[str]) -> Iterator[tuple[str, list[int]]]:
    """Yield each BEGIN ... END section with the numbers of its lines, its BEGIN line first."""
    section, numbers, expected = "", [0], "BEGIN_HEADER"
    for number, line in enumerate(lines, 1):
        if not line or line[0] == "!":
            continue
        is_marker = line[0] in "BE" and _MARKER.fullmatch(line)
        if section and not is_marker:
            numbers.append(number)
        elif section and line == expected:
            yield section, numbers
            section, expected = "", "BEGIN_DB"
        elif not section and is_marker and line.startswith("BEGIN_"):
            section, numbers = line.removeprefix("BEGIN_"), [number]
            expected = f"END_{section}"
        else:
            raise source.error(number, f"expected {expected}, not {line[:40]!r}")
    if section:
        raise source.error(len(lines), f"the file is cut short before {expected}")


def _block(source: DataFile, lines: list[str], numbers: list[int], count: int) -> Rows:
    """Return a curve's columns by lower-case name, its fixed values included."""
    fixed: dict[str, float] = {SWEEP: count}
    for position, number in enumerate(numbers[1:], 2):
        line = lines[number - 1]
        if line.startswith("#"):
            names, below = line[1:].lower().split(), numbers[position:]
            if not below or not names or len(set(names)) < len(names):
                raise source.error(number, "expected distinct column names, then rows of numbers")
            rows: Rows = dict(zip(names, _numbers(source, lines, below, len(names)).T, strict=True))
            rows |= {key: np.full(len(below), one) for key, one in fixed.items() if key not in rows}
            return rows | {LINE: np.array(below)}
        words = line.split()
        if len(words) != 3 or words[0] not in ("ICCAP_VAR", "USER_VAR"):
            raise source.error(number, "expected 'ICCAP_VAR name value' or '#' and column names")
        fixed[words[1].lower()] = parse_number(words[2], f"{source.path}, line {number}")
    raise source.error(numbers[0], "this block has no table")


def _numbers(source: DataFile, lines: list[str], numbers: list[int], width: int) -> Array:
    with suppress(ValueError):
        table = np.loadtxt([lines[number - 1] for number in numbers], ndmin=2, comments=None)
        if table.shape == (len(numbers), width) and np.isfinite(table).all():
            return table
    # The slow way also reads suffixes, and can name the line at fault.
    slow = []
    for number in numbers:
        words, where = lines[number - 1].split(), source.at(number)
        if len(words) != width:
            raise InputError(f"{where}: {len(words)} values under {width} column names")
        slow.append([parse_number(word, where) for word in words])
    return np.array(slow)


def _stated(source: DataFile, header: _Values, temperature_unit: str) -> list[Metadata]:
    found = {}
    for key, (text, line) in header.items():
        # The header's voltages are the extraction package's, and not this sweep's.
        if (name := setting_named(key.removeprefix("MAIN."))) and not name.startswith("v"):
            unit = temperature_unit if name == "temp" else ""
            found[name] = read_metadata(name, text, key, source.place(line), unit=unit)
    return list(found.values())


def _quantities(source: DataFile, rows: Rows, stated: Sequence[Metadata]) -> Rows:
    """Return the columns that we know under our names, checked, without rows that overflowed."""
    names = [name for name in rows if name not in (LINE, SWEEP)]
    headings = source.headings(names)
    chosen = {h.name: h for h in sorted(headings, key=lambda h: (bool(h.told), not h.curve))}
    used = [heading for heading in chosen.values() if heading.name in KINDS]
    bad = np.any([np.abs(rows[names[h.index]]) >= OVERFLOW_CODE for h in used], axis=0)
    if not used or bad.all():
        raise NotUsable(_NO_DEVICE)
    if bad.any():
        where = source.place(*rows[LINE][bad])
        source.notes.append(f"left out {bad.sum()} of {len(bad)} points, {OVERFLOWED}: {where}")
        rows = select(rows, ~bad)
    found = {key: rows[key] for key in (LINE, SWEEP)}
    for heading in used:
        if "a/" in heading.unit:
            raise source.error(rows[LINE][0] - 1, f"{heading.text} cannot be read per width here")
        values = to_si(rows[names[heading.index]], KINDS[heading.name], heading.unit)
        if heading.name == "temp" and not heading.unit:
            values = in_celsius(source, heading, values, stated, source.at(rows[LINE][0]))
        check_range(values, KINDS[heading.name], lambda row: source.at(rows[LINE][row]))
        found[heading.name] = values
    if unused := [h.text for h in headings if h not in used and h.name != IGNORE]:
        source.notes.append(f"columns not used: {first_few(unused)}")
    return found


def _device(source: DataFile, rows: Rows, stated: Sequence[Metadata]) -> Measurements:
    rows = _quantities(source, rows, stated)
    if not (lead := next((name for name in LEADING if name in rows), None)):
        raise NotUsable(_NO_DEVICE)
    if not rows[lead].any():
        raise NotUsable(f"every value of {lead} is zero")
    try:
        return assemble(source, with_settings(source, rows, stated), {})
    except Unstated as error:
        # A lab's folder also holds structures of other kinds, which have no W and L.
        if {*error.missing} <= {"w", "l"} or KINDS[lead].unit == "F":
            raise NotUsable(str(error)) from None
        raise source.error(rows[LINE][0] - 1, str(error)) from None


def _junction(
    source: DataFile, rows: Rows, stated: Sequence[Metadata], side: str, column: str
) -> Measurements:
    """Read the junction of the drain (side `d`) or of the source (`s`)."""
    rows = _quantities(source, rows, stated)
    if column not in rows or not {"vb", f"v{side}"} & rows.keys():
        raise NotUsable(f"it has no current or capacitance against vb or v{side}")
    if not rows[column].any():
        raise NotUsable(f"every value of {column} is zero")
    # Its W and L are dummies.
    rows = with_settings(source, rows, [s for s in stated if s.name not in ("w", "l")], needed=())
    if not setting(rows, f"a{side}", 0) or f"p{side}" not in rows:
        raise NotUsable("its header states no junction area and perimeter")
    value = rows[column] / setting(rows, "m")
    voltage = np.subtract(rows.get("vb", 0), rows.get(f"v{side}", 0))
    # The current may be metered at either side. A diode absorbs power, which fixes its sign.
    is_current = column == "ib"
    sweep = JunctionSweep(
        name=source.device or source.path.stem,
        area=setting(rows, f"a{side}"),
        perimeter=setting(rows, f"p{side}"),
        temp=setting(rows, "temp"),
        voltage=voltage,
        value=-value if is_current and voltage @ value < 0 else value,
        setup=source.setup,
        file=source.path,
    )
    if is_current:
        return Measurements(junction_currents=(sweep,))
    return Measurements(junction_capacitances=(sweep,))
