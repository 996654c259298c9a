"""Transistors and gate capacitances from a table with one bias point a row."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.data.readers.csv_syntax import Table, read_table
from pinchoff.data.readers.cuts import cut_into_curves, groups, levels
from pinchoff.data.readers.quantities import (
    ROOM_CELSIUS,
    quantity_named,
    read_setting,
    terminal_columns,
)
from pinchoff.data.records import Curve, GateCapacitance, Measurements, Transistor
from pinchoff.models.points import Array

MAX_DEVICES = 2000
_READBACK_KELVIN = 0.3
_GEOMETRY = ("w", "l", "m", "nf", "ad", "as", "pd", "ps", "sa", "sb", "sd")
_PER_DEVICE = ("id", "ig", "ib", "cgg", "cgc", "sid_thermal", "sid_flicker")
_TITLE_SETTING = re.compile(
    r"(?<![\w/])(w|l|t|width|length|temp|temperature) ?[=:,;\t][ ,;\t]?"
    r"(-?\d+(?:[.,]\d+)?(?:e-?\d+)? ?(?:[un\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]m?"
    r"|(?:\N{DEGREE SIGN}|deg ?)?[ck]))(?![\w/])",
    re.IGNORECASE,
)


def read_measured_csv(path: Path, given: Mapping[str, float]) -> Measurements:
    """Read one file. `given` holds the w, l and temp to use if it has no such column."""
    table = read_table(path)
    columns, notes = _complete_columns(path, table, given)
    names, labels = np.unique(table.labels, return_inverse=True)
    # Rounding joins sizes that differ only by how their unit was converted.
    keys = [levels(np.round(columns[name], 20), 0) for name in _GEOMETRY if name in columns]
    devices = groups(np.column_stack([labels, *keys, levels(columns["temp"], _READBACK_KELVIN)]))
    if len(devices) > MAX_DEVICES:
        raise InputError(
            f"{path} has more than the limit of {MAX_DEVICES} combinations of device, size and "
            "temperature"
        )
    transistors, capacitances = [], []
    for rows in devices:
        name, points = str(names[labels[rows[0]]]), {k: v[rows] for k, v in columns.items()}
        if "id" in points:
            transistors.append(_transistor(path, name, points))
        capacitances += _gate_capacitances(path, name, points)
    return Measurements(
        transistors=tuple(transistors), gate_capacitances=tuple(capacitances), notes=tuple(notes)
    )


def _complete_columns(
    path: Path, table: Table, given: Mapping[str, float]
) -> tuple[dict[str, Array], list[str]]:
    """Return terminal voltages, size, temperature and per-device values for every row."""
    where = f"{path}, line {table.header_line}"
    if not {"id", "isd", "cgg", "cgc"} & table.columns.keys():
        raise InputError(f"{where}: there is no drain current (a column id, Ids or DrainI)")
    columns, notes = terminal_columns(table.columns)
    for name in ("vg", "vd"):
        if name not in columns:
            raise InputError(f"{where}: there is no column {name} or {name}s, or it is empty")
    for name in ("w", "l", "temp"):
        if name in columns:
            continue
        value = given.get(name)
        if value is None and (value := _title_setting(path, table, name)) is not None:
            notes.append(f"{name} is taken from the lines above the header")
        if value is None and name == "temp":
            value = ROOM_CELSIUS
            notes.append(f"no temperature is stated; {ROOM_CELSIUS:g} C is assumed")
        if value is None:
            raise InputError(f"{where}: there is no column {name}; add one, or give --{name}")
        columns[name] = np.full(len(table.labels), value)
    columns["temp"] = columns["temp"] + columns.get("dtemp", 0.0)
    per_device = {k: columns[k] / columns.get("m", 1.0) for k in _PER_DEVICE if k in columns}
    return columns | per_device, notes


def _title_setting(path: Path, table: Table, name: str) -> float | None:
    """Return a value stated with its unit above the header, as in `W = 10 um, T = 85 C`."""
    values = set()
    for number, line in table.titles:
        where = f"{path}, line {number}"
        for key, text in _TITLE_SETTING.findall(line):
            if quantity_named(key) == name:
                values.add(read_setting(text.replace(",", "."), name, where))
        if len(values) > 1:
            raise InputError(f"{where}: {name} is stated twice; add a column, or give --{name}")
    return values.pop() if values else None


def _setting(points: Mapping[str, Array], name: str) -> float:
    return float(f"{np.median(points.get(name, 1.0)):.12g}")


def _transistor(path: Path, name: str, points: Mapping[str, Array]) -> Transistor:
    seen = np.zeros(len(points["id"]), dtype=bool)
    curves = []
    for swept, rows in cut_into_curves(points):
        optional = {key: points[key][rows] for key in _PER_DEVICE if key in points}
        curve = Curve(
            swept=swept,
            vg=points["vg"][rows],
            vd=points["vd"][rows],
            vs=points["vs"][rows],
            vb=points["vb"][rows],
            id=points["id"][rows],
            ig=optional.get("ig"),
            ib=optional.get("ib"),
            sid_thermal=optional.get("sid_thermal"),
            sid_flicker=optional.get("sid_flicker"),
            repeated=seen[rows] if seen[rows].any() else None,
            setup="csv",
            file=path,
        )
        curves.append(curve)
        seen[rows] = True
    stated = {key: _setting(points, key) for key in _GEOMETRY if key in points}
    return Transistor(
        name=name,
        w=stated["w"],
        l=stated["l"],
        temp=_setting(points, "temp"),
        m=_setting(points, "m"),
        nf=round(_setting(points, "nf")),
        ad=stated.get("ad"),
        as_=stated.get("as"),
        pd=stated.get("pd"),
        ps=stated.get("ps"),
        sa=stated.get("sa") or None,
        sb=stated.get("sb") or None,
        sd=stated.get("sd") or None,
        curves=tuple(curves),
        files=(path,),
    )


def _gate_capacitances(path: Path, name: str, points: Mapping[str, Array]) -> list[GateCapacitance]:
    order = np.lexsort([points[key] for key in ("vg", "vd", "vs", "vb")])
    return [
        GateCapacitance(
            name=name,
            kind=kind,
            w=_setting(points, "w"),
            l=_setting(points, "l"),
            m=_setting(points, "m"),
            nf=round(_setting(points, "nf")),
            temp=_setting(points, "temp"),
            vg=points["vg"][order],
            vd=points["vd"][order],
            vs=points["vs"][order],
            vb=points["vb"][order],
            capacitance=points[kind][order],
            setup="csv",
            file=path,
        )
        for kind in ("cgg", "cgc")
        if kind in points
    ]
