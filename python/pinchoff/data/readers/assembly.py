"""Transistors and gate capacitances from columns of numbers, with one bias point a row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import engineering
from pinchoff.data.readers.curves import (
    PINNED_WITHIN,
    Cut,
    Indices,
    current_limits,
    cut_into_curves,
    groups,
    levels,
    reduce_spectra,
    source_voltage,
)
from pinchoff.data.readers.quantities import (
    DRAIN_CURRENTS,
    LAYOUT,
    NOISES,
    check_limit,
    setting_of,
    terminal_columns,
)
from pinchoff.data.readers.source import DataFile, Location
from pinchoff.data.records import (
    TERMINALS,
    UNNAMED_SETUP,
    Curve,
    GateCapacitance,
    Measurements,
    Transistor,
)
from pinchoff.models.points import Array

MAX_DEVICES = 2000
_READBACK_KELVIN = 0.3
_DRIFT_KELVIN = 5.0
_GEOMETRY = ("w", "l", "m", "nf", *LAYOUT)
_BESIDE_ID = ("ig", "ib", *NOISES)


@dataclass(frozen=True, eq=False, kw_only=True)
class BiasPoints:
    """Rows with all their settings, each with its line and its device's label.

    `sweeps` numbers the curves, if the file keeps them apart. `limits` are stated current limits.
    """

    place: Location
    columns: Mapping[str, Array]
    lines: Indices
    labels: NDArray[np.object_]
    sweeps: Indices | None = None
    limits: Mapping[str, float] = field(default_factory=dict)
    setup: str = UNNAMED_SETUP

    def __getitem__(self, rows: Indices) -> "BiasPoints":
        return replace(
            self,
            columns={name: values[rows] for name, values in self.columns.items()},
            lines=self.lines[rows],
            labels=self.labels[rows],
            sweeps=None if self.sweeps is None else self.sweeps[rows],
        )

    def setting(self, name: str, default: float = 1.0) -> float:
        if (values := self.columns.get(name)) is None:
            return default
        return float(f"{values[0] if values.min() == values.max() else np.median(values):.12g}")

    def device(self) -> dict[str, Any]:
        """Return the size and temperature, as fields of a record."""
        sizes = {name: self.setting(name) for name in ("w", "l", "m", "temp")}
        return sizes | {"nf": round(self.setting("nf"))}


def assemble(source: DataFile, readings: BiasPoints) -> Measurements:
    """Return a record for each device, size and temperature among the rows."""
    if not len(readings.lines):
        return Measurements()
    columns = dict(readings.columns)
    columns["temp"] = columns["temp"] + columns.get("dtemp", 0.0)
    names, labels = np.unique(readings.labels, return_inverse=True)
    # Rounding joins sizes that differ only by how their unit was converted.
    sizes = (np.fmax(columns[name], 0).round(20) for name in _GEOMETRY if name in columns)
    temps = levels(columns["temp"], _READBACK_KELVIN, _DRIFT_KELVIN)
    keys = [labels, *(levels(size, 0) for size in sizes), temps]
    devices = groups(np.column_stack(keys))
    check_limit(
        len(devices), MAX_DEVICES, "combinations of device, size and temperature", source.path
    )
    readings = _with_terminals(source, replace(readings, columns=columns))
    transistors, capacitances = [], []
    for rows in devices:
        name = "_".join(filter(None, [source.device, names[labels[rows[0]]]]))
        if (drift := np.ptp(columns["temp"][rows])) > 1:
            source.notes.append(f"the temperature drifts by {drift:.2g} K; its median is used")
        transistors += _transistor(source, name, readings[rows])
        capacitances += _gate_capacitances(name, readings[rows])
    return Measurements(transistors=tuple(transistors), gate_capacitances=tuple(capacitances))


def joined(parts: Sequence[Measurements]) -> Measurements:
    """Put the records, notes and credits of several parts together, as they are."""
    lists: dict[str, Any] = {
        one.name: tuple(item for part in parts for item in getattr(part, one.name))
        for one in fields(Measurements)
        if one.default == ()
    }
    return Measurements(**lists)


def _with_terminals(source: DataFile, readings: BiasPoints) -> BiasPoints:
    columns = dict(readings.columns)
    if "vs" not in columns:
        current = next((columns[name] for name in DRAIN_CURRENTS if name in columns), None)
        columns["vs"] = np.zeros(len(readings.lines))
        if current is not None and {"vg", "vd"} <= columns.keys():
            where = readings.place.at(readings.lines[0])
            if volts := source_voltage({**columns, "id": current}, where):
                columns["vs"] += volts
                source.notes.append(
                    f"no current flows with the drain at {volts:g} V, so the source is taken to "
                    "be there; if it was not, give --vs"
                )
    if "vb" not in map(setting_of, columns) and columns.keys() & {*DRAIN_CURRENTS}:
        source.notes.append("no bulk voltage is stated; the source's is assumed")
    return replace(readings, columns=terminal_columns(columns))


def _transistor(source: DataFile, name: str, readings: BiasPoints) -> list[Transistor]:
    if "id" not in readings.columns or np.isnan(readings.columns["id"]).all():
        return []
    readings = readings[np.flatnonzero(np.isfinite(readings.columns["id"]))]
    readings = _without_spectra(source, readings)
    # A curve has a gate current or a noise at all of its points, or at none.
    held = [
        np.isnan(readings.columns[key]) for key in ("id", *_BESIDE_ID) if key in readings.columns
    ]
    parts = (readings[rows] for rows in groups(np.column_stack(held).astype(np.intp)))
    curves = tuple(curve for part in parts for curve in _curves(source, part))
    values: dict[str, Any] = readings.device() | {
        "name": name,
        "curves": curves,
        "files": (source.path,),
    }
    for key in LAYOUT:
        # A junction may have no size, but a distance of 0 stands for none.
        if (value := readings.setting(key, np.nan)) > 0 or (value == 0 and key[0] != "s"):
            values["as_" if key == "as" else key] = value
    return [Transistor(**values)] if curves else []


def _without_spectra(source: DataFile, readings: BiasPoints) -> BiasPoints:
    points, where = readings.columns, readings.place.at(readings.lines[0])
    if "freq" not in points:
        return readings
    if "sid" not in points:
        if "sid_flicker" in points and (np.abs(points["freq"] - 1) > 0).any():
            raise InputError(f"{where}: sid_flicker is the level at 1 Hz; call a spectrum sid")
        return readings
    rows, noise = reduce_spectra(points, where)
    source.notes.append("each noise spectrum is reduced to a white and a flicker part")
    return replace(readings[rows], columns={**readings[rows].columns, **noise})


def _cuts(readings: BiasPoints) -> list[Cut]:
    if readings.sweeps is None:
        return cut_into_curves(readings.columns)
    cuts: list[Cut] = []
    for rows in groups(readings.sweeps[:, None]):
        varied = [name for name in TERMINALS if np.ptp(readings.columns[name][rows])]
        cuts.append((varied[0] if len(varied) == 1 else None, rows))
    return cuts


def _curves(source: DataFile, readings: BiasPoints) -> list[Curve]:
    cuts = _cuts(readings)
    if (pinned := _pinned(source, readings, cuts)).any():
        if pinned.all():
            return []
        readings = readings[np.flatnonzero(~pinned)]
        cuts = _cuts(readings)
    points, seen, curves = readings.columns, np.zeros(len(readings.lines), dtype=bool), []
    held = [key for key in ("id", *_BESIDE_ID) if key in points and np.isfinite(points[key][0])]
    count = points.get("m", 1.0)
    own = {key: points[key] / (1.0 if key == "flicker_exponent" else count) for key in held}
    own |= {key: points[key] for key in TERMINALS}
    for swept, rows in cuts:
        arrays: dict[str, Any] = {key: values[rows] for key, values in own.items()}
        arrays["repeated"] = seen[rows] if seen[rows].any() else None
        curves.append(Curve(swept=swept, setup=readings.setup, file=source.path, **arrays))
        seen[rows] = True
    return curves


def _pinned(source: DataFile, readings: BiasPoints, cuts: Sequence[Cut]) -> NDArray[np.bool_]:
    """Find and note the points at a current limit, be it stated or only seen in the curves."""
    points, pinned = readings.columns, np.zeros(len(readings.lines), dtype=bool)
    limits = [(name, limit, 0.01) for name, limit in readings.limits.items()]
    limits += [("id", limit, PINNED_WITHIN) for limit in current_limits(points, cuts)]
    for name, limit, within in limits:
        size = np.abs(points[name])
        at = ~pinned & (np.abs(size - limit) <= within * limit)
        if (size > 1.1 * limit).any():
            at &= _held_back(at, size, cuts)
        if at.any():
            source.notes.append(
                f"left out {at.sum()} of {len(at)} points, with {name} pinned at a current limit "
                f"of {engineering(limit, 'A')}: {readings.place.lines(readings.lines[at].tolist())}"
            )
        pinned |= at
    return pinned


def _held_back(at: NDArray[np.bool_], size: Array, cuts: Sequence[Cut]) -> NDArray[np.bool_]:
    """Mark the sweeps that stop at a limit, as against those that pass it under a higher one."""
    ends = np.zeros_like(at)
    for _, rows in cuts:
        ends[rows] |= at[rows].sum() > 1 and at[rows][size[rows].argmax()]
    return ends


def _gate_capacitances(name: str, readings: BiasPoints) -> list[GateCapacitance]:
    found = []
    for kind in ("cgg", "cgc"):
        if kind not in readings.columns or np.isnan(readings.columns[kind]).all():
            continue
        part = readings[np.flatnonzero(np.isfinite(readings.columns[kind]))]
        if part.sweeps is None:
            part = part[np.lexsort([part.columns[key] for key in TERMINALS])]
        values = part.device()
        values |= {key: part.columns[key] for key in TERMINALS}
        values |= {"capacitance": part.columns[kind] / values["m"], "file": part.place.path}
        found.append(GateCapacitance(name=name, kind=kind, setup=part.setup, **values))
    return found
