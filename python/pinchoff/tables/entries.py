"""Every quantity of a table on a grid, which is one task of its batch."""

from typing import Any

import numpy as np

from pinchoff.base.errors import SimulationError
from pinchoff.batch.bisection import by_halves
from pinchoff.models.model import Model
from pinchoff.models.points import Array
from pinchoff.tables import landmarks
from pinchoff.tables.device import AXIS_UNITS, Axes, Device


def entries(device: Device, axes: Axes) -> dict[str, Array]:
    """Return the device's quantities on the grid of l, vgs, vds and vsb."""
    names = list(device.quantities)
    if device.model.reports:
        found = device.simulate(axes, [name for name in names if name != "vth_model"])
        found["vth_model"] = found["vth"]
    else:
        found = device.simulate(axes, [name for name in names if name not in ("vth", "ic")])
        found["vth"] = landmarks.threshold(device, axes, found["id"])
        found["ic"] = landmarks.inversion_coefficient(device, axes, found["id"])
    return {name: np.broadcast_to(found[name], found["id"].shape) for name in names}


def simulate_piece(
    model: Model, piece: tuple[dict[str, Any], Axes], timeout: float
) -> dict[str, Array]:
    """Return flat entries for a device's other fields and axes, or name a point that fails."""
    settings, axes = piece
    device = Device(model, **settings, timeout=timeout)
    parts = []
    for part, found in by_halves(lambda some: entries(device, some), axes, _halves):
        if isinstance(found, SimulationError):
            point = ", ".join(f"{name} = {part[name][0]:.6g}" for name in AXIS_UNITS)
            raise SimulationError(f"at w = {device.w:.6g}, {point}: {found}")
        if model.reports:
            del found["vth_model"]  # It is vth again, and need not be stored.
        parts.append({name: values.ravel() for name, values in found.items()})
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _halves(axes: Axes) -> list[Axes]:
    long = [name for name in AXIS_UNITS if axes[name].size > 1]
    return [{**axes, long[0]: half} for half in np.array_split(axes[long[0]], 2)] if long else []
