"""What the readers made of a lab's files, to look at before any fit."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pinchoff.base.constants import ZERO_CELSIUS
from pinchoff.base.errors import InputError, warn
from pinchoff.base.files import FileName, check_suffix
from pinchoff.base.numbers import engineering
from pinchoff.base.text import aligned, one_line
from pinchoff.data.readers.options import ReadOptions
from pinchoff.data.readers.source import listed
from pinchoff.data.records import TERMINALS, Curve, Measurements, Transistor
from pinchoff.data.writers.measured import fresh, layout, point_table, write_points
from pinchoff.fitting.gathering import gather
from pinchoff.fitting.points import find_polarity
from pinchoff.fitting.summary import data_lines

if TYPE_CHECKING:
    import pandas as pd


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
        lines += [", ".join(f"{n} {name}{'s' * (n > 1)}" for name, n in counts.items() if n)]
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
            notes = (*notes, f"of the other polarity than the rest: {listed(odd)}")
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
