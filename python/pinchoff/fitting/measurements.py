"""The measurements of a fit or a comparison: gathered, checked, and shown as they were read."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pinchoff.base.errors import InputError, warn
from pinchoff.base.files import FileName, check_suffix
from pinchoff.base.numbers import ZERO_CELSIUS, engineering
from pinchoff.base.text import aligned, first_few, one_line
from pinchoff.data.readers import ReadOptions
from pinchoff.data.readers.reading import read_measurements
from pinchoff.data.records import TERMINALS, Curve, GateCapacitance, Measurements, Transistor
from pinchoff.data.writers.measured import fresh, layout, point_table, write_points
from pinchoff.fitting.points import find_polarity
from pinchoff.fitting.scoring import data_lines
from pinchoff.models.card import parse_polarity
from pinchoff.models.parameters import check_parameter
from pinchoff.models.points import Array, AxisLike, checked_axis

if TYPE_CHECKING:
    import pandas as pd

_Biased = TypeVar("_Biased", Curve, GateCapacitance)
_ZERO_VOLTS = 1e-3  # An instrument reads 0 V back with an offset.


def gather(
    data: FileName | Iterable[FileName],
    exclude: Iterable[str],
    sizes: Mapping[str, AxisLike | None],
    polarity: int | str | None = None,
    reading: ReadOptions | None = None,
) -> tuple[Measurements, str]:
    """Return the measurements, and a name for them that holds no path, as cards are shared."""
    sign = None if polarity is None else parse_polarity(polarity)
    axes = {
        name: sorted(set(checked_axis(values, name).tolist()))
        for name, values in sizes.items()
        if values is not None
    }
    if several := [name for name, values in axes.items() if len(values) > 1]:
        raise InputError(f"--{several[0]} takes one value, for the files that state none")
    paths = [Path(path) for path in ([data] if isinstance(data, str | os.PathLike) else data)]
    given = {name: values[0] for name, values in axes.items()}
    found = read_measurements(paths, exclude=exclude, reading=reading, **given)
    _check_sizes(found)
    names = [path.resolve().name for path in paths]
    source = ", ".join(names[:3]) + (f" and {len(names) - 3} more" if names[3:] else "")
    return _with_polarity(found, sign), source


def _with_polarity(data: Measurements, polarity: int | None) -> Measurements:
    """Return the data with true signs: those of a pMOS may have been saved as magnitudes."""
    if polarity is None or not data.transistors or find_polarity(data) == polarity:
        return data
    if polarity > 0 or not may_be_magnitudes(data):
        raise InputError(
            f"the data are of {'p' if polarity > 0 else 'n'}-channel devices, and not "
            "magnitudes; leave out --polarity"
        )
    transistors = tuple(
        replace(device, curves=tuple(map(_as_pmos, device.curves))) for device in data.transistors
    )
    note = "the data are read as the magnitudes of a pMOS, and any body bias as reverse bias"
    return replace(
        data,
        transistors=transistors,
        gate_capacitances=tuple(map(_mirrored, data.gate_capacitances)),
        notes=(*data.notes, note),
    )


def may_be_magnitudes(data: Measurements) -> bool:
    """Say whether data that look n-channel could as well be a pMOS without its signs."""
    curves = [curve for device in data.transistors for curve in device.curves]
    return not data.signed and all(curve.vd.min() > -_ZERO_VOLTS for curve in curves)


def _check_sizes(data: Measurements) -> None:
    """Refuse, by name, a device that the model cannot take."""
    for device in data.transistors:
        try:
            for name in ("w", "l", "temp", "nf"):
                check_parameter(name, getattr(device, name))
            check_parameter("wmin", device.w / device.nf)
        except InputError as error:
            where = "".join(f"{file}, " for file in device.files[:1])
            raise InputError(f"{where}device {device.name}: {error}") from None


def _as_pmos(curve: Curve) -> Curve:
    # Impact ionisation drives current into a pMOS's bulk, whichever way it was saved.
    ib: Array | None = None if curve.ib is None else np.copysign(1, curve.ib.sum()) * curve.ib
    ig = None if curve.ig is None else -curve.ig
    return replace(_mirrored(curve), id=-curve.id, ig=ig, ib=ib)


def _mirrored(record: _Biased) -> _Biased:
    bulk = np.abs(record.vb - record.vs) - record.vs
    return replace(record, vg=-record.vg, vd=-record.vd, vs=-record.vs, vb=bulk)


@dataclass(frozen=True, eq=False, repr=False)
class ReadResult:
    """Measurements as they were understood.

    `devices` describes each transistor at each temperature: its sizes, its counts of curves and
    points, and the least and greatest of each voltage and of the whole array's drain current.
    `other_sweeps` counts those of capacitance and of junctions. `polarity` is 1, -1, or None if
    the currents do not show it. `skipped` gives the reason for each file that was not used.
    """

    devices: tuple[Mapping[str, Any], ...]
    other_sweeps: Mapping[str, int]
    polarity: int | None
    notes: tuple[str, ...]
    skipped: Mapping[str, str]
    _data: Measurements = field(kw_only=True)

    def to_dataframe(self) -> "pd.DataFrame":
        """Return a row for each point, with the columns that `sweep` writes, and `device`."""
        return point_table(self._data)

    def write_csv(self, path: FileName) -> None:
        """Write those rows as a file that reads back with no options."""
        check_suffix(Path(path), (".csv",))
        seen = (*self._data.files, *(entry.file for entry in self._data.skipped))
        if Path(path).resolve() in {file.resolve() for file in seen}:
            raise InputError(
                f"{path} is among the data, and would be overwritten; use another name"
            )
        if self._data.junction_capacitances or self._data.junction_currents:
            warn(f"{path} does not hold the junctions' sweeps, which have no such columns")
        write_points(self._data, Path(path))

    def __repr__(self) -> str:
        lines = data_lines(self.skipped, self.notes)
        if self.devices:
            rows = [_row(device) for device in self.devices]
            lines += [aligned([list(rows[0]), *(list(row.values()) for row in rows)])]
        kind = {1: "n-channel ", -1: "p-channel ", None: ""}[self.polarity]
        counts = {
            f"{kind}device": len({device["name"] for device in self.devices}),
            "temperature": len({device["temp"] for device in self.devices}),
            "curve": sum(device["curves"] for device in self.devices),
            "point": sum(device["points"] for device in self.devices),
            **{f"{name.replace('_', ' ')} sweep": n for name, n in self.other_sweeps.items()},
        }
        lines += [", ".join(f"{n} {name}{'s' if n > 1 else ''}" for name, n in counts.items() if n)]
        return "\n".join(lines)


def read(
    data: FileName | Iterable[FileName],
    *,
    exclude: Iterable[str] = (),
    w: float | str | None = None,
    l: float | str | None = None,
    temp: float | str | None = None,
    polarity: int | str | None = None,
    reading: ReadOptions | None = None,
) -> ReadResult:
    """Read files and folders of measurements just as `fit` does, and return what they hold."""
    found, _ = gather(data, exclude, {"w": w, "l": l, "temp": temp}, polarity, reading=reading)
    sign, notes = None, found.notes
    try:
        sign = find_polarity(found) if found.transistors else None
        if odd := [one.name for one in found.transistors if _opposes(one, sign)]:
            notes = (*notes, f"of the other polarity than the rest: {first_few(odd)}")
    except InputError as error:
        notes = (*notes, f"these data cannot be fitted as they are: {error}")
    others = {
        "gate_capacitance": len(found.gate_capacitances),
        "junction_capacitance": len(found.junction_capacitances),
        "junction_current": len(found.junction_currents),
    }
    skipped = {str(entry.file): entry.reason for entry in found.skipped}
    return ReadResult(
        tuple(map(_described, found.transistors)), others, sign, notes, skipped, _data=found
    )


def _opposes(device: Transistor, sign: int | None) -> bool:
    try:
        return find_polarity(Measurements(transistors=(device,))) != sign
    except InputError:  # It does not conduct.
        return False


def _described(device: Transistor) -> dict[str, Any]:
    def span(name: str, scale: float = 1.0) -> list[float]:
        values = np.concatenate([getattr(curve, name) for curve in device.curves]) * scale + 0.0
        return [float(values.min()), float(values.max())]

    return {
        "name": device.name,
        **{name: getattr(device, name) for name in ("w", "l", "temp", "m", "nf")},
        **layout(device),
        "curves": sum(map(_is_own_curve, device.curves)),
        "points": sum(int(fresh(curve).sum()) for curve in device.curves),
        **{name: span(name) for name in TERMINALS},
        "id": span("id", device.m),
        "files": [str(file) for file in device.files],
    }


def _is_own_curve(curve: Curve) -> bool:
    """Tell a sweep from scattered points, and from a grid's second cut."""
    return curve.swept is not None and bool(fresh(curve).mean() > 0.5)


def _row(device: Mapping[str, Any]) -> dict[str, str]:
    def volts(name: str) -> str:
        return " to ".join(dict.fromkeys(f"{round(value, 3) + 0:g}" for value in device[name]))

    return {
        "Device": one_line(device["name"]),
        "W": engineering(device["w"], "m", 4),
        "L": engineering(device["l"], "m", 4),
        "m": f"{device['m']:g}",
        "nf": str(device["nf"]),
        "Temperature": f"{device['temp']:g} C, {device['temp'] + ZERO_CELSIUS:.5g} K",
        "Curves": str(device["curves"]),
        "Points": str(device["points"]),
        **{f"{name.capitalize()} (V)": volts(name) for name in TERMINALS},
        "Peak Id": engineering(max(device["id"], key=abs), "A", 4),
    }
