"""What an .mdm file measured, from its columns, its header and IHP's or SKY130's file names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.data.readers.mdm_syntax import Block, Mdm, read_mdm
from pinchoff.data.readers.pad_list import stress_distances
from pinchoff.data.readers.quantities import (
    KINDS,
    ROOM_CELSIUS,
    NotUsable,
    check_range,
    quantity_named,
    read_setting,
    terminal_columns,
)
from pinchoff.data.records import (
    TERMINALS,
    Curve,
    GateCapacitance,
    JunctionSweep,
    Measurements,
    Transistor,
)
from pinchoff.models.points import Array

_IHP = Measurements(
    credit=(
        "IHP SG13G2 measurements by the IHP PDK Authors (github.com/IHP-GmbH/IHP-Open-PDK), "
        "Apache-2.0",
    ),
    floor=1e-10,
)
_SKY130 = Measurements(
    credit=(
        "SKY130 measurements by the SkyWater PDK Authors "
        "(github.com/google/skywater-pdk-sky130-raw-data), Apache-2.0",
    ),
    floor=1e-8,
)
_IHP_NAME = re.compile(r"(?P<type>[^~]+)~(?P<name>[^~]+)~(?P<setup>\w+)~\d+K")
_DECIMAL = r"\d+(?:p\d*)?"
_SKY130_NAME = re.compile(
    rf"sky130_fd_pr__(?P<type>.+?)(?:_(?P<size>w?(?P<w>{_DECIMAL})u?_(?:l|by_)(?P<l>{_DECIMAL})u?"
    r"(?:_m(?P<m>\d+))?))? ?\((?P<site>.+)_(?P<setup>IDV[GD]|GDSB?)(?P<die>_D\d+)?\) ?"
)
_GATE_KINDS: dict[str, Literal["cgg", "cgc"]] = {
    "cg_sdb": "cgg",
    "cd_g": "cgg",
    "cgg": "cgg",
    "cg_sd": "cgc",
    "cgc": "cgc",
}
_JUNCTION_SETUPS = ("di_b", "c_bd", "c_bs")
_SETTINGS = ("w", "l", "temp", "m", "nf", "ad", "as", "pd", "ps", "sa", "sb", "sd")


@dataclass(frozen=True)
class _Label:
    """What a file's name says."""

    data_set: Measurements = field(default_factory=Measurements)
    device_type: str = ""
    name: str = ""
    setup: str = ""
    sizes: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class _Source:
    path: Path
    name: str
    setup: str
    settings: Mapping[str, float]


def device_type(path: Path) -> str:
    """Return the device type in a file's name, such as `SG13_nmos` or `pfet_01v8`, or ''."""
    return _label(path).device_type


def read_measured_mdm(path: Path, given: Mapping[str, float]) -> Measurements:
    """Read one file. `given` holds the w, l and temp to use if it states none."""
    label, mdm = _label(path), read_mdm(path)
    setup = label.setup or mdm.values.get("MASTER_SETUP_TYPE", ("", 0))[0].strip("~") or "mdm"
    if setup == "c_oxide":
        raise NotUsable("a MOS capacitor: it has no source or drain, unlike the model")
    stated = {**_header_settings(path, mdm), **_block_settings(path, mdm), **label.sizes}
    source = _Source(path, label.name, setup, {"temp": ROOM_CELSIUS, "m": 1.0, **given, **stated})
    for name, value in label.sizes.items():
        check_range(np.array([value]), KINDS[name], lambda _: f"{path}: the size in its name")
    tables, assumed = zip(*(_columns(source, block) for block in mdm.blocks), strict=True)
    for block, table in zip(mdm.blocks, tables, strict=True):
        if table.keys() != tables[0].keys():
            raise InputError(f"{path}, line {block.line}: not the quantities of the first block")
    notes = []
    if setup.startswith(_JUNCTION_SETUPS):
        found = _junction(source, list(tables))
    elif "id" in tables[0]:
        found, notes = _transistor(source, mdm.blocks, list(tables)), assumed[0]
    else:
        found = _gate_capacitance(source, list(tables))
    if "temp" not in stated and "temp" not in given:
        notes = [*notes, f"no temperature is stated; {ROOM_CELSIUS:g} C is assumed"]
    notes = [*found.notes, *notes]
    return replace(
        found, notes=tuple(notes), credit=label.data_set.credit, floor=label.data_set.floor
    )


def _label(path: Path) -> _Label:
    if match := _IHP_NAME.fullmatch(path.stem):
        # Other labs use the same extraction package, and so the same form of name.
        data_set = _IHP if match["type"].upper().startswith("SG13") else Measurements()
        return _Label(data_set, match["type"], match["name"], match["setup"])
    if match := _SKY130_NAME.fullmatch(path.stem):
        name = f"{match['size'] or match['type']}_{match['site']}{match['die'] or ''}"
        sizes = {key: float(match[key].replace("p", ".") + "e-6") for key in "wl" if match[key]}
        sizes |= {"m": float(match["m"])} if match["m"] else {}
        sizes |= stress_distances(path, match["site"])
        return _Label(_SKY130, match["type"], name, match["setup"], sizes)
    return _Label()


def _header_settings(path: Path, mdm: Mdm) -> dict[str, float]:
    settings = {}
    for key, (text, line) in mdm.values.items():
        name = quantity_named(key.removeprefix("MAIN."))
        if name in _SETTINGS:
            settings[name] = read_setting(text, name, f"{path}, line {line}, {key}")
    return settings


def _block_settings(path: Path, mdm: Mdm) -> dict[str, float]:
    """Return the sizes and temperature that are stated as variables of the data blocks."""
    settings: dict[str, float] = {}
    for block in mdm.blocks:
        for name in ("w", "l", "temp"):
            if (values := block.columns.get(name)) is not None:
                where = f"{path}, line {block.line}, {name}"
                value = read_setting(f"{values[0]:.12g}", name, where)
                if np.ptp(values) or settings.setdefault(name, value) != value:
                    raise InputError(f"{where}: this varies; save one file for each value")
    return settings


def _columns(source: _Source, block: Block) -> tuple[dict[str, Array], list[str]]:
    """Return a block's quantities under our names, checked, and what was assumed."""
    # SKY130's C-V files name their columns after the meter's terminals.
    renamed = {"vbc": "vg", "cbc": "cgg" if source.setup == "GDSB" else "cgc"}
    renamed = renamed if source.setup in ("GDS", "GDSB") else {}
    columns = {}
    for heading, values in block.columns.items():
        name = renamed.get(heading) or (heading if heading in KINDS else quantity_named(heading))
        columns[name or heading] = values
        kind = KINDS.get(name or ("cgg" if heading in (*_GATE_KINDS, "cbd", "cbs") else ""))
        if kind and not kind.low <= values.min() <= values.max() <= kind.high:
            check_range(values, kind, lambda row: f"{source.path}, line {block.rows[row]}")
    if "cd_g" in columns and "vd" in columns:
        # Source, drain and bulk were swept together, which is a gate sweep mirrored.
        columns = {"vg": columns.get("vg", 0.0) - columns["vd"], "cd_g": columns["cd_g"]}
    if source.setup.startswith(_JUNCTION_SETUPS):
        return columns, []
    return terminal_columns(columns)


def _size(source: _Source) -> tuple[float, float]:
    if missing := [name for name in "wl" if name not in source.settings]:
        options = " and ".join(f"--{name}" for name in missing)
        raise NotUsable(f"neither its name nor its header states its size; give {options}")
    return source.settings["w"], source.settings["l"]


def _per_device(source: _Source, tables: list[dict[str, Array]], name: str) -> Array:
    values = np.concatenate([table[name] for table in tables])
    if not values.any():
        raise NotUsable(f"every value of {name} is zero")
    return values / source.settings["m"]


def _transistor(
    source: _Source, blocks: list[Block], tables: list[dict[str, Array]]
) -> Measurements:
    if missing := [name for name in TERMINALS if name not in tables[0]]:
        raise InputError(f"{source.path}, line {blocks[0].line}: {missing[0]} is missing")
    _per_device(source, tables, "id")
    settings, (w, l) = source.settings, _size(source)
    curves = []
    for table in tables:
        varied = [name for name in TERMINALS if table[name].min() < table[name].max()]
        currents = {key: table[key] / settings["m"] for key in ("id", "ig", "ib") if key in table}
        curve = Curve(
            swept=varied[0] if len(varied) == 1 else None,
            vg=table["vg"],
            vd=table["vd"],
            vs=table["vs"],
            vb=table["vb"],
            id=currents["id"],
            ig=currents.get("ig"),
            ib=currents.get("ib"),
            setup=source.setup,
            file=source.path,
        )
        curves.append(curve)
    transistor = Transistor(
        name=source.name,
        w=w,
        l=l,
        temp=settings["temp"],
        m=settings["m"],
        nf=round(settings.get("nf", 1)),
        ad=settings.get("ad"),
        as_=settings.get("as"),
        pd=settings.get("pd"),
        ps=settings.get("ps"),
        sa=settings.get("sa") or None,
        sb=settings.get("sb") or None,
        sd=settings.get("sd") or None,
        curves=tuple(curves),
        files=(source.path,),
    )
    return Measurements(transistors=(transistor,))


def _gate_capacitance(source: _Source, tables: list[dict[str, Array]]) -> Measurements:
    columns = [name for name in _GATE_KINDS if name in tables[0]]
    if not columns or "vg" not in tables[0]:
        raise NotUsable("it has no drain current, and no gate capacitance against gate voltage")
    values = {column: _per_device(source, tables, column) for column in columns}
    w, l = _size(source)
    vg, vd, vs, vb = (np.concatenate([table[name] for table in tables]) for name in TERMINALS)
    # IHP's names put the set-up before the segment and position, which identify the structure.
    is_ihp = _IHP_NAME.fullmatch(source.path.stem)
    structure = "_".join(source.name.split("_")[-2:]) if is_ihp else source.name
    sweeps = tuple(
        GateCapacitance(
            name=structure,
            kind=_GATE_KINDS[column],
            w=w,
            l=l,
            m=source.settings["m"],
            nf=round(source.settings.get("nf", 1)),
            temp=source.settings["temp"],
            vg=vg,
            vd=vd,
            vs=vs,
            vb=vb,
            capacitance=capacitance,
            setup=source.setup,
            file=source.path,
        )
        for column, capacitance in values.items()
    )
    unnamed = source.setup in ("GDS", "GDSB")
    notes = ("the column vbc is taken as the gate voltage",) if unnamed else ()
    return Measurements(gate_capacitances=sweeps, notes=notes)


def _junction(source: _Source, tables: list[dict[str, Array]]) -> Measurements:
    side = "s" if "_bs" in source.setup else "d"
    is_current = source.setup.startswith("di_")
    column = "ib" if is_current else f"cb{side}"
    if column not in tables[0] or not {"vb", f"v{side}"} & tables[0].keys():
        raise NotUsable(f"it has no column {column} against vb or v{side}")
    if not source.settings.get(f"a{side}") or f"p{side}" not in source.settings:
        raise NotUsable("its header states no junction area and perimeter")
    value = _per_device(source, tables, column)
    voltage = np.concatenate([np.subtract(t.get("vb", 0), t.get(f"v{side}", 0)) for t in tables])
    # IHP's `ib` is metered at the junction's side. A diode absorbs power, which fixes the sign.
    if is_current and voltage @ value < 0:
        value = -value
    sweep = JunctionSweep(
        name=source.name or source.path.stem,
        area=source.settings[f"a{side}"],
        perimeter=source.settings[f"p{side}"],
        temp=source.settings["temp"],
        voltage=voltage,
        value=value,
        setup=source.setup,
        file=source.path,
    )
    if is_current:
        return Measurements(junction_currents=(sweep,))
    return Measurements(junction_capacitances=(sweep,))
