"""Every quantity of a table on a grid."""

import numpy as np

from pinchoff.models.points import Array
from pinchoff.tables import landmarks
from pinchoff.tables.device import Axes, Device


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
