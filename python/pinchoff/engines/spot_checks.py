"""Trusting a fast way only as far as it agrees with measurement at the terminals."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import warn
from pinchoff.engines import terminals
from pinchoff.engines.grouping import copies_of, picked
from pinchoff.engines.outputs import NOISES, TERMINAL_OUTPUTS
from pinchoff.models.model import Model
from pinchoff.models.points import Array, Points

_SPOTS = 40
_FEW = 20_000  # values, which are measured sooner than a fast way is prepared and checked
_TOLERANCE, _NOISE_TOLERANCE = 1e-5, 1e-3
# Measurement has a floor, as of the round-off in a series resistor's current. It is taken as so
# much in each unit for a metre of width, and this share of the largest value.
_FLOORS = {"A": 4e-9, "S": 2e-9, "F": 1e-18, "A^2/Hz": 1e-30}
_SHARE = 1e-11


def is_few(points: Points, names: Collection[str]) -> bool:
    """Say whether simply measuring is faster."""
    return points.size * len(names) <= _FEW and all(name in TERMINAL_OUTPUTS for name in names)


def checked(
    model: Model, points: Points, found: dict[str, Array], timeout: float
) -> dict[str, Array]:
    """Return flat outputs in the shape of the points, measuring anew any that fail the check."""
    names = [name for name in found if name in TERMINAL_OUTPUTS]
    spots = _spots(points)
    truth = terminals.run(model, picked(points, spots), names, timeout) if names else {}
    width = points.values["w"].max() * np.max(points.instance.get("m", 1))
    if wrong := [n for n in names if not _agree(n, found[n], spots, truth[n], width)]:
        warn(
            f"the outputs of {model.name} disagree with its terminals for {', '.join(wrong)}, "
            "so those were measured there, which is slower"
        )
        found = found | terminals.run(model, points, wrong, timeout)
    return {name: values.reshape(points.shape) for name, values in found.items()}


def _spots(points: Points) -> NDArray[np.intp]:
    """Return some points of each transistor: the corners of its gate and drain bias, and others."""
    copies, spots = list(copies_of(points)), []
    random = np.random.default_rng(0)
    for copy in copies:
        # BSIM4's capacitances jump at Vds = 0, where round-off picks the side.
        usable = copy.volts[0] != copy.volts[2]
        usable |= not usable.any()
        (drain, gate, _, _), members = copy.volts[:, usable], copy.members[usable]
        corners = [pick(gate + sign * drain) for pick in (np.argmin, np.argmax) for sign in (1, -1)]
        others = random.integers(members.size, size=max(4, _SPOTS // len(copies)))
        spots.append(members[[*corners, *others]])
    return np.unique(np.concatenate(spots))


def _agree(name: str, values: Array, spots: NDArray[np.intp], truth: Array, width: float) -> bool:
    if not np.isfinite(truth).all():
        return False
    floor = _FLOORS[TERMINAL_OUTPUTS[name].unit] * width + _SHARE * np.abs(truth).max()
    tolerance = _NOISE_TOLERANCE if name in NOISES else _TOLERANCE
    return bool(np.isfinite(values).all()) and np.allclose(values[spots], truth, tolerance, floor)
