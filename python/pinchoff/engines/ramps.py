"""Any model's currents along parallel straight lines of bias, far faster than point by point.

The points are one device, and a table whose rows all take the same even steps.
"""

from collections.abc import Collection

import numpy as np

from pinchoff.engines.outputs import CURRENTS, TERMINALS
from pinchoff.engines.terminals import bench_lines
from pinchoff.models.model import Model
from pinchoff.models.points import Array, Points
from pinchoff.models.spice_text import spice_number


def offers(_model: Model) -> Collection[str]:
    """Return the currents."""
    return CURRENTS


def run(model: Model, points: Points, names: list[str], timeout: float) -> dict[str, Array]:
    """Return the currents at the points."""
    ((device, _),) = points.devices()
    volts = np.stack([np.broadcast_to(points.values[f"v{t}"], points.shape) for t in TERMINALS], -1)
    rows, length = points.shape
    step = (volts[0, -1] - volts[0, 0]) / (length - 1)
    if not np.allclose(np.diff(volts, axis=1), step, rtol=0, atol=1e-12):
        raise ValueError("the points do not lie on parallel ramps")
    # Whole numbers are swept, so no round-off accumulates, and the one nearest zero is exact.
    origin = int(np.abs(volts[0, :, np.abs(step).argmax()]).argmin())
    lines = ["vcount count 0 0", "vrepeat repeat 0 0"]
    for terminal, stride in zip(TERMINALS, step, strict=True):
        lines.append(f"eall_{terminal} all_{terminal} 0 count 0 {spice_number(stride)}")
    meters = {name: [f"v{name[1]}_{row}#branch" for row in range(rows)] for name in names}
    saved = [meter for row in meters.values() for meter in row]
    # Each point is solved three times: ngspice returns the Newton iterate before the last, and
    # built-in models start the second from a prediction.
    sweep = f"dc vrepeat 0 2.5 1 vcount {-origin} {length - origin - 0.5} 1"
    with model.loaded(lines + bench_lines(model, device, volts[:, origin]), timeout) as circuit:
        found = circuit.run([f"save {' '.join(saved)}", sweep], saved, length=3 * length)
    return {name: -np.array([found.vectors[m][2::3] for m in row]) for name, row in meters.items()}
