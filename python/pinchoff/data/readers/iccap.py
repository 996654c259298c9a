"""IC-CAP's .mdm files: a header of named values, then one table for each curve.

What a file measured follows from its columns, its header, and how its lab names things.
"""

import csv
import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.base.files import read_text
from pinchoff.base.numbers import parse_number
from pinchoff.base.text import first_few
from pinchoff.data.readers.assembly import BiasPoints, assemble
from pinchoff.data.readers.curves import Indices
from pinchoff.data.readers.headings import IGNORE, read_headings
from pinchoff.data.readers.metadata import Metadata, Rank, read_metadata
from pinchoff.data.readers.quantities import (
    KINDS,
    LEADING,
    OVERFLOWED,
    TEMPERATURE,
    NotUsable,
    check_limit,
    check_range,
    doubt_about_celsius,
    overflowed,
    setting_named,
    to_si,
)
from pinchoff.data.readers.source import DataFile, Location, Unstated, with_settings
from pinchoff.data.records import UNNAMED_SETUP, JunctionSweep, Measurements
from pinchoff.models.points import Array

_Arrays = Mapping[str, Array]

_SG13G2 = Measurements(
    credit=(
        "IHP SG13G2 measurements by the IHP PDK Authors (github.com/IHP-GmbH/IHP-Open-PDK), "
        "Apache-2.0",
    ),
    floor=1e-10,
    signed=True,
)
_IHP_NAME = re.compile(r"(?P<type>[^~]+)~(?P<name>[^~]+)~(?P<setup>\w+)~\d+K")
_IHP_UNUSABLE = {"c_oxide": "a MOS capacitor: it has no source or drain, unlike the model"}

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
_SKY130_NAME = re.compile(
    rf"sky130_fd_pr__(?P<type>.+?)(?:_(?P<size>w?(?P<w>{_DECIMAL})u?_(?:l|by_)(?P<l>{_DECIMAL})u?"
    r"(?:_m(?P<m>\d+))?))? ?\((?P<site>.+)_(?P<setup>IDV[GD]|GDSB?)(?P<die>_D\d+)?\) ?"
)
_SKY130_CAPACITANCES = {"GDSB": "cgg", "GDS": "cgc"}
_DISTANCE = re.compile(r"\b(s[abd])=(\d*\.?\d+)")

_Pads = tuple[str, frozenset[str]]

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


class _JunctionColumn(NamedTuple):
    """The junction of the drain (`d`) or source (`s`), and the column that holds its value."""

    side: str
    column: str


@dataclass(frozen=True, kw_only=True)
class LabConvention:
    """`data_set` has the credit and floor of a public set, and `structure` names a C-V array.

    `translate` gives the lab's columns our names, and `redundant` lists those that add nothing.
    """

    data_set: Measurements = field(default_factory=Measurements)
    device_type: str = ""
    name: str = ""
    structure: str = ""
    setup: str = ""
    sizes: Mapping[str, str] = field(default_factory=dict)
    translate: Callable[[_Arrays], _Arrays] = dict
    redundant: tuple[str, ...] = ()
    junction: _JunctionColumn | None = None
    unusable: str = ""
    notes: tuple[str, ...] = ()


def _renamed(columns: _Arrays, names: Mapping[str, str]) -> _Arrays:
    return {names.get(name, name): values for name, values in columns.items()}


def convention_of(path: Path, header: Mapping[str, str]) -> LabConvention:
    """Return what the first lab that knows a file's name or header says about it."""
    return _sky130(path) or _ihp(path, header) or LabConvention()


def _ihp(path: Path, header: Mapping[str, str]) -> LabConvention | None:
    """Know IHP's files, and those of other labs that use IC-CAP's package for MOS extraction."""
    match = _IHP_NAME.fullmatch(path.stem)
    kind, name, setup = match.groups() if match else ("", "", header.get("MASTER_SETUP_TYPE", ""))
    if not (setup := setup.strip("~")):
        return None
    junction = re.match(r"(di|c)_b([ds]?)", setup)
    return LabConvention(
        data_set=_SG13G2 if kind.upper().startswith("SG13") else Measurements(),
        device_type=kind,
        name=name,
        # The set-up comes first in a name; the segment and position identify the structure.
        structure="_".join(name.split("_")[-2:]),
        setup=setup,
        translate=_ihp_columns,
        redundant=("is",),
        junction=junction
        and _JunctionColumn(junction[2] or "d", "ib" if junction[1] == "di" else "cgg"),
        unusable=_IHP_UNUSABLE.get(setup, ""),
    )


def _ihp_columns(columns: _Arrays) -> _Arrays:
    if "cd_g" in columns and "vd" in columns:
        # DataFile, drain and bulk were swept together, which is a gate sweep mirrored.
        return {"vg": columns.get("vg", 0.0) - columns["vd"], "cgg": columns["cd_g"]}
    # A junction's file has no other capacitance.
    return _renamed(columns, {"cbd": "cgg", "cbs": "cgg"})


def _sky130(path: Path) -> LabConvention | None:
    """Know SKY130's files: sizes are in their names, and distances to isolation in a list."""
    if (match := _SKY130_NAME.fullmatch(path.stem)) is None:
        return None
    sizes = {key: match[key].replace("p", ".") + "e-6" for key in "wl" if match[key]}
    sizes |= {"m": match["m"]} if match["m"] else {}
    # The C-V files name their columns after the meter's terminals.
    kind = _SKY130_CAPACITANCES.get(match["setup"])
    return LabConvention(
        data_set=_SKY130,
        device_type=match["type"],
        name=f"{match['size'] or match['type']}_{match['site']}{match['die'] or ''}",
        setup=match["setup"],
        sizes=sizes | _stress_distances(path, match["site"]),
        translate=partial(_renamed, names={"vbc": "vg", "cbc": kind} if kind else {}),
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


@dataclass(frozen=True, eq=False)
class _MdmCurve:
    """One curve: its columns by lower-case name, the swept one first, fixed values included."""

    columns: dict[str, Array]
    line: int
    rows: list[int]


@dataclass(frozen=True, eq=False)
class _Mdm:
    """A file's header values that are not empty, as (text, line) by upper-case name, and data."""

    values: dict[str, tuple[str, int]]
    blocks: list[_MdmCurve]


def _parse_mdm(path: Path, text: str) -> _Mdm:
    """Read a whole file; one that is damaged or cut short is an error."""
    check_limit(text.count("BEGIN_DB"), _MAX_CURVES, "data blocks", path)
    check_limit(text.count("\n"), _MAX_LINES, "lines", path)
    lines = [line.strip() for line in text.rstrip("\x1a \t\n").split("\n")]
    values: dict[str, tuple[str, int]] = {}
    blocks, steps = [], []
    for section, numbers in _sections(path, lines):
        if section == "DB":
            blocks.append(_block(path, lines, numbers))
            continue
        for number in numbers:
            if (match := _HEADER_VALUE.fullmatch(lines[number - 1])) and match[2].strip():
                values[match[1].upper()] = (match[2].strip(), number)
            elif match := _OUTER_SWEEP.search(lines[number - 1]):
                steps.append(int(match[1]))
    if not blocks:
        raise InputError(f"{path}, line {len(lines)}: the file ends before any BEGIN_DB block")
    if len(blocks) < (promised := math.prod(steps[:_MAX_SWEEPS])):
        raise InputError(
            f"{path}, line {len(lines)}: the file is cut short after {len(blocks)} of the "
            f"{promised} blocks that its header's sweeps make"
        )
    return _Mdm(values, blocks)


def _sections(path: Path, lines: list[str]) -> list[tuple[str, list[int]]]:
    """Return each BEGIN ... END section with the numbers of its lines, its BEGIN line first."""
    sections: list[tuple[str, list[int]]] = []
    section = ""
    for number, line in enumerate(lines, 1):
        if not line or line[0] == "!":
            continue
        is_marker = line[0] in "BE" and _MARKER.fullmatch(line)
        if section and not is_marker:
            sections[-1][1].append(number)
        elif section and line == f"END_{section}":
            section = ""
        elif not section and is_marker and line.startswith("BEGIN_"):
            section = line.removeprefix("BEGIN_")
            sections.append((section, [number]))
        else:
            expected = f"END_{section}" if section else "BEGIN_DB" if sections else "BEGIN_HEADER"
            raise InputError(f"{path}, line {number}: expected {expected}, not {line[:40]!r}")
    if section:
        raise InputError(f"{path}, line {len(lines)}: the file is cut short before END_{section}")
    return sections


def _block(path: Path, lines: list[str], numbers: list[int]) -> _MdmCurve:
    fixed: dict[str, float] = {}
    for position, number in enumerate(numbers[1:], 2):
        line, where = lines[number - 1], f"{path}, line {number}"
        if line.startswith("#"):
            names, rows = line[1:].lower().split(), numbers[position:]
            if not rows or not names or len(set(names)) < len(names):
                raise InputError(f"{where}: expected distinct column names, then rows of numbers")
            columns = dict(zip(names, _numbers(path, lines, rows, len(names)), strict=True))
            for name, value in fixed.items():
                columns.setdefault(name, np.full(len(rows), value))
            return _MdmCurve(columns, number, rows)
        words = line.split()
        if len(words) != 3 or words[0] not in ("ICCAP_VAR", "USER_VAR"):
            raise InputError(f"{where}: expected 'ICCAP_VAR name value' or '#' and column names")
        fixed[words[1].lower()] = parse_number(words[2], where)
    raise InputError(f"{path}, line {numbers[0]}: this block has no table")


def _numbers(path: Path, lines: list[str], rows: list[int], width: int) -> Array:
    """Return the table with one row per column of the file."""
    with suppress(ValueError):
        table = np.loadtxt([lines[number - 1] for number in rows], ndmin=2, comments=None)
        if table.shape == (len(rows), width) and np.isfinite(table).all():
            return np.ascontiguousarray(table.T)
    # The slow way also reads suffixes, and can name the line at fault.
    slow = []
    for number in rows:
        words, where = lines[number - 1].split(), f"{path}, line {number}"
        if len(words) != width:
            raise InputError(f"{where}: {len(words)} values under {width} column names")
        slow.append([parse_number(word, where) for word in words])
    return np.ascontiguousarray(np.array(slow).T)


def is_mdm(source: DataFile) -> bool:
    return source.path.suffix.lower() == ".mdm" or "\nBEGIN_HEADER\n" in f"\n{source.head}"


def read_iccap(source: DataFile) -> Measurements:
    place, mdm = Location(source.path), _parse_mdm(source.path, source.text)
    lab = convention_of(source.path, {key: text for key, (text, _) in mdm.values.items()})
    if lab.unusable:
        raise NotUsable(lab.unusable)
    for block in mdm.blocks:
        if block.columns.keys() != mdm.blocks[0].columns.keys():
            raise InputError(f"{place.at(block.line)}: not the quantities of the first block")
    lines = np.concatenate([block.rows for block in mdm.blocks])
    sweeps = np.repeat(np.arange(len(mdm.blocks)), [len(block.rows) for block in mdm.blocks])
    whole = {k: np.concatenate([b.columns[k] for b in mdm.blocks]) for k in mdm.blocks[0].columns}
    columns, keep = _columns(source, lab.translate(whole), lines, lab)
    readings = BiasPoints(
        place=place,
        columns=columns,
        lines=lines[keep],
        labels=np.full(len(keep), "" if source.device else lab.name, dtype=object),
        sweeps=sweeps[keep],
        setup=lab.setup or UNNAMED_SETUP,
    )
    stated = _stated(place, mdm, lab)
    if lab.junction:
        found = _junction(source, readings, stated, lab.junction)
    else:
        found = _device(source, readings, stated, place.at(mdm.blocks[0].line))
    source.notes += lab.notes
    gates = (replace(s, name=lab.structure or s.name) for s in found.gate_capacitances)
    known = {name: getattr(lab.data_set, name) for name in ("credit", "floor", "signed")}
    return replace(found, gate_capacitances=tuple(gates), **known)


def _stated(place: Location, mdm: _Mdm, lab: LabConvention) -> list[Metadata]:
    found = {}
    for key, (text, line) in mdm.values.items():
        name = setting_named(key.removeprefix("MAIN."))
        # The header's voltages are the extraction package's, and not this sweep's.
        if name and KINDS[name].unit != "V":
            unit = "c" if name == "temp" and lab.setup else ""
            found[name] = read_metadata(name, text, key, place.line(line), Rank.FILE, unit)
    for name, text in lab.sizes.items():
        found[name] = read_metadata(name, text, f"{name} = {text}", "its name", Rank.FILE)
    return list(found.values())


def _columns(
    source: DataFile, whole: Mapping[str, Array], lines: Indices, lab: LabConvention
) -> tuple[dict[str, Array], Indices]:
    """Return the known quantities under our names, checked, and the rows that are kept."""
    place = Location(source.path)
    headings = read_headings(list(whole), source.columns)
    source.heed(list(whole))
    chosen = {h.name: h for h in sorted(headings, key=lambda h: (h.is_told, not h.curve))}
    used = [h for h in chosen.values() if h.name in KINDS]
    values = list(whole.values())
    bad = sorted({row for heading in used for row in overflowed(values[heading.index])})
    keep = np.delete(np.arange(len(lines)), bad)
    if bad:
        where = place.lines(lines[bad].tolist())
        source.notes.append(f"left out {len(bad)} of {len(lines)} points, {OVERFLOWED}: {where}")
    if not keep.size or not used:
        raise NotUsable(_NO_DEVICE)
    columns = {}
    for heading in used:
        kind = KINDS[heading.name]
        column = columns[heading.name] = to_si(values[heading.index][keep], kind, heading.unit)
        check_range(column, kind, lambda row: place.at(lines[keep][row]))
        if kind is TEMPERATURE and not heading.unit:
            cure = f"State the unit, as with --column {heading.text}=temp:K"
            source.notes += doubt_about_celsius(column, place.at(lines[0]), cure)
    known = (*used, *(h for h in headings if h.name == IGNORE or h.text in lab.redundant))
    if unused := [heading.text for heading in headings if heading not in known]:
        source.notes.append(f"columns not used: {first_few(unused)}")
    return columns, keep


def _check_not_zero(columns: Mapping[str, Array], name: str) -> None:
    if not columns[name].any():
        raise NotUsable(f"every value of {name} is zero")


def _device(
    source: DataFile, readings: BiasPoints, stated: Sequence[Metadata], where: str
) -> Measurements:
    lead = next((name for name in LEADING if name in readings.columns), None)
    if lead is None:
        raise NotUsable(_NO_DEVICE)
    _check_not_zero(readings.columns, lead)
    try:
        columns = with_settings(source, readings.columns, stated)
    except Unstated as error:
        # A lab's folder also holds structures of other kinds, which have no W and L.
        if {*error.missing} <= {"w", "l"} or KINDS[lead].unit == "F":
            raise NotUsable(str(error)) from None
        raise InputError(f"{where}: {error}") from None
    return assemble(source, replace(readings, columns=columns))


def _junction(
    source: DataFile, readings: BiasPoints, stated: Sequence[Metadata], junction: _JunctionColumn
) -> Measurements:
    side, column = junction.side, junction.column
    if column not in readings.columns or not {"vb", f"v{side}"} & readings.columns.keys():
        raise NotUsable(f"it has no current or capacitance against vb or v{side}")
    _check_not_zero(readings.columns, column)
    # Its W and L are dummies.
    stated = [item for item in stated if item.name not in ("w", "l")]
    found = replace(readings, columns=with_settings(source, readings.columns, stated, needed=()))
    if not found.setting(f"a{side}", 0) or f"p{side}" not in found.columns:
        raise NotUsable("its header states no junction area and perimeter")
    value = found.columns[column] / found.setting("m")
    voltage = np.subtract(found.columns.get("vb", 0), found.columns.get(f"v{side}", 0))
    # The current may be metered at either side. A diode absorbs power, which fixes its sign.
    is_current = column == "ib"
    sweep = JunctionSweep(
        name=found.labels[0] or source.path.stem,
        area=found.setting(f"a{side}"),
        perimeter=found.setting(f"p{side}"),
        temp=found.setting("temp"),
        voltage=voltage,
        value=-value if is_current and voltage @ value < 0 else value,
        setup=found.setup,
        file=source.path,
    )
    if is_current:
        return Measurements(junction_currents=(sweep,))
    return Measurements(junction_capacitances=(sweep,))
