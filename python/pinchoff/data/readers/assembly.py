"""Transistors and gate capacitances from columns of numbers, with one bias point a row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import engineering
from pinchoff.data.readers.artefacts import PINNED_WITHIN, current_limits, source_voltage
from pinchoff.data.readers.cuts import Cut, Indices, cut_into_curves, groups, levels
from pinchoff.data.readers.quantities import LAYOUT, NOISES, setting_of, terminal_columns
from pinchoff.data.readers.source import Place, Source
from pinchoff.data.readers.spectra import reduce_spectra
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
class Readings:
    """Rows with all their settings, each with its line and its device's label.

    `sweeps` numbers the curves, if the file keeps them apart. `limits` are stated current limits.
    """

    place: Place
    columns: Mapping[str, Array]
    lines: Indices
    labels: NDArray[np.object_]
    sweeps: Indices | None = None
    limits: Mapping[str, float] = field(default_factory=dict)
    setup: str = UNNAMED_SETUP

    def __getitem__(self, rows: Indices) -> "Readings":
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


def assemble(source: Source, readings: Readings) -> Measurements:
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
    if len(devices) > MAX_DEVICES:
        raise InputError(
            f"{source.path} has more than the limit of {MAX_DEVICES} combinations of device, size "
            "and temperature"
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
    """Put the records of several parts together, as they are."""
    return Measurements(
        transistors=tuple(device for part in parts for device in part.transistors),
        gate_capacitances=tuple(sweep for part in parts for sweep in part.gate_capacitances),
        junction_capacitances=tuple(s for part in parts for s in part.junction_capacitances),
        junction_currents=tuple(sweep for part in parts for sweep in part.junction_currents),
    )


def _with_terminals(source: Source, readings: Readings) -> Readings:
    columns = dict(readings.columns)
    if "vs" not in columns:
        current = next((columns[name] for name in ("id", "isd", "absid") if name in columns), None)
        columns["vs"] = np.zeros(len(readings.lines))
        if current is not None and {"vg", "vd"} <= columns.keys():
            where = readings.place.at(readings.lines[0])
            if volts := source_voltage({**columns, "id": current}, where):
                columns["vs"] += volts
                source.notes.append(
                    f"no current flows with the drain at {volts:g} V, so the source is taken to "
                    "be there; if it was not, give --vs"
                )
    if "vb" not in map(setting_of, columns) and columns.keys() & {"id", "isd", "absid"}:
        source.notes.append("no bulk voltage is stated; the source's is assumed")
    return replace(readings, columns=terminal_columns(columns))


def _transistor(source: Source, name: str, readings: Readings) -> list[Transistor]:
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
    layout = {key: value for key in LAYOUT if (value := readings.setting(key, np.nan)) >= 0}
    device = Transistor(
        name=name,
        w=readings.setting("w"),
        l=readings.setting("l"),
        temp=readings.setting("temp"),
        m=readings.setting("m"),
        nf=round(readings.setting("nf")),
        ad=layout.get("ad"),
        as_=layout.get("as"),
        pd=layout.get("pd"),
        ps=layout.get("ps"),
        sa=layout.get("sa") or None,
        sb=layout.get("sb") or None,
        sd=layout.get("sd") or None,
        curves=curves,
        files=(source.path,),
    )
    return [device] if curves else []


def _without_spectra(source: Source, readings: Readings) -> Readings:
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


def _cuts(readings: Readings) -> list[Cut]:
    if readings.sweeps is None:
        return cut_into_curves(readings.columns)
    cuts: list[Cut] = []
    for rows in groups(readings.sweeps[:, None]):
        varied = [name for name in TERMINALS if np.ptp(readings.columns[name][rows])]
        cuts.append((varied[0] if len(varied) == 1 else None, rows))
    return cuts


def _curves(source: Source, readings: Readings) -> list[Curve]:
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
    for swept, rows in cuts:
        beside = {key: values[rows] for key, values in own.items()}
        curve = Curve(
            swept=swept,
            vg=points["vg"][rows],
            vd=points["vd"][rows],
            vs=points["vs"][rows],
            vb=points["vb"][rows],
            id=beside["id"],
            ig=beside.get("ig"),
            ib=beside.get("ib"),
            sid_thermal=beside.get("sid_thermal"),
            sid_flicker=beside.get("sid_flicker"),
            flicker_exponent=beside.get("flicker_exponent"),
            repeated=seen[rows] if seen[rows].any() else None,
            setup=readings.setup,
            file=source.path,
        )
        curves.append(curve)
        seen[rows] = True
    return curves


def _pinned(source: Source, readings: Readings, cuts: Sequence[Cut]) -> NDArray[np.bool_]:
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


def _gate_capacitances(name: str, readings: Readings) -> list[GateCapacitance]:
    found = []
    for kind in ("cgg", "cgc"):
        if kind not in readings.columns or np.isnan(readings.columns[kind]).all():
            continue
        part = readings[np.flatnonzero(np.isfinite(readings.columns[kind]))]
        if part.sweeps is None:
            part = part[np.lexsort([part.columns[key] for key in TERMINALS])]
        sweep = GateCapacitance(
            name=name,
            kind=kind,
            w=part.setting("w"),
            l=part.setting("l"),
            m=part.setting("m"),
            nf=round(part.setting("nf")),
            temp=part.setting("temp"),
            vg=part.columns["vg"],
            vd=part.columns["vd"],
            vs=part.columns["vs"],
            vb=part.columns["vb"],
            capacitance=part.columns[kind] / part.setting("m"),
            setup=part.setup,
            file=part.place.path,
        )
        found.append(sweep)
    return found
