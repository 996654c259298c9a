"""One task of a table's batch."""

from typing import Any

import numpy as np

from pinchoff.base.errors import SimulationError
from pinchoff.batch.bisection import by_halves
from pinchoff.models.model import Model
from pinchoff.models.points import Array
from pinchoff.tables.device import AXIS_UNITS, Axes, Device
from pinchoff.tables.entries import entries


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
