"""Measurements as one table, with the columns that a sweep has."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.files import write_text
from pinchoff.data.records import TERMINALS, Curve, GateCapacitance, Measurements, Transistor
from pinchoff.models.points import AXES

if TYPE_CHECKING:
    import pandas as pd

_EXTENSIVE = ("id", "ig", "ib", "sid_thermal", "sid_flicker")
_LAYOUT = ("ad", "as_", "pd", "ps", "sa", "sb", "sd")
_ORDER = (*AXES, *_EXTENSIVE, "flicker_exponent", "cgg", "cgc", "m", "nf")


def fresh(curve: Curve) -> NDArray[np.bool_]:
    """Mark the points that no earlier curve of the transistor holds."""
    return np.ones(len(curve.id), dtype=bool) if curve.repeated is None else ~curve.repeated


def layout(device: Transistor) -> dict[str, float]:
    """Return the junctions' sizes and stress distances that are stated, by their SPICE names."""
    values = {name.rstrip("_"): getattr(device, name) for name in _LAYOUT}
    return {name: value for name, value in values.items() if value is not None}


def point_table(data: Measurements) -> "pd.DataFrame":
    """Return a row for each point. As in a sweep, values are those of the whole array of `m`."""
    import pandas as pd

    parts = [_curve(device, curve) for device in data.transistors for curve in device.curves]
    parts += [_capacitance(sweep) for sweep in data.gate_capacitances]
    frames = [pd.DataFrame(part) for part in parts if len(part["vg"])]
    if not frames:
        return pd.DataFrame(columns=list(AXES))
    table = pd.concat(frames, ignore_index=True)
    names = [*_ORDER, *(name.rstrip("_") for name in _LAYOUT), "device"]
    plain = [name for name in ("m", "nf") if (table[name] == 1).all()]
    return table[[name for name in names if name in table and name not in plain]]


def write_points(data: Measurements, path: Path) -> None:
    """Write that table as CSV: whole, or not at all."""
    table = point_table(data)
    if "device" in table:
        # A spreadsheet would run such a name as a formula.
        table = table.assign(device=table["device"].str.replace(r"^(?=[=+@-])", "'", regex=True))
    write_text(path, table.to_csv(index=False))


def _settings(record: Transistor | GateCapacitance) -> dict[str, Any]:
    names = ("w", "l", "temp", "m", "nf")
    return {name: getattr(record, name) for name in names} | {"device": record.name}


def _curve(device: Transistor, curve: Curve) -> dict[str, Any]:
    names = (*TERMINALS, *_EXTENSIVE, "flicker_exponent")
    columns = {
        name: values[fresh(curve)] * (device.m if name in _EXTENSIVE else 1) + 0.0
        for name in names
        if (values := getattr(curve, name)) is not None
    }
    return columns | _settings(device) | layout(device)


def _capacitance(sweep: GateCapacitance) -> dict[str, Any]:
    columns = {name: getattr(sweep, name) + 0.0 for name in TERMINALS}
    return columns | {sweep.kind: sweep.capacitance * sweep.m} | _settings(sweep)
