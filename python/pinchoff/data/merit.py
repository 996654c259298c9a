"""Figures of merit from transfer curves.

Voltages and currents are magnitudes, so one set of functions serves both polarities. `vgs` is
one axis in any order and spacing; currents run along their last axis, and sizes broadcast against
the others. A figure that a curve does not reach is NaN: nothing is extrapolated.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray

from pinchoff.base.errors import InputError
from pinchoff.models.points import Array

THRESHOLD_CURRENT = 1e-7  # A, for a square transistor
VDS_LINEAR = 0.05  # V; the usual drain bias of the linear curve
_STENCIL = 6
_BISECTIONS = 44


class Merit(NamedTuple):
    """Describes a figure. Values are in `unit`; times `scale` they are in `shown_unit`."""

    label: str
    unit: str
    description: str
    shown_unit: str
    scale: float


MERITS = {
    "vth_lin": Merit("Vth, linear", "V", "Vgs at 100 nA x W/L, low drain bias", "mV", 1e3),
    "vth_sat": Merit("Vth, saturation", "V", "Vgs at 100 nA x W/L, high drain bias", "mV", 1e3),
    "swing": Merit("Swing", "V/dec", "Vgs from 1 to 10 nA x W/L, high drain bias", "mV/dec", 1e3),
    "dibl": Merit("DIBL", "V/V", "Fall of the threshold per volt of drain bias", "mV/V", 1e3),
    "ion": Merit("Ion", "A", "Id with the gate at the supply, high drain bias", "uA", 1e6),
    "ioff": Merit("Ioff", "A", "Id at Vgs = 0, high drain bias", "pA", 1e12),
    "gm_max": Merit("Peak gm", "S", "Largest dId/dVgs, high drain bias", "uS", 1e6),
}


def figures_of_merit(
    vgs: ArrayLike,
    linear: ArrayLike,
    saturated: ArrayLike,
    *,
    w: ArrayLike,
    l: ArrayLike,
    vds_linear: ArrayLike,
    vds_saturated: ArrayLike,
    supply: ArrayLike | None = None,
) -> dict[str, Array]:
    """Return all `MERITS` from curves at a low and a high drain bias.

    Ion is taken at Vgs = `supply`, by default the high drain bias.
    """
    vth_lin, vth_sat = threshold(vgs, linear, w, l), threshold(vgs, saturated, w, l)
    return {
        "vth_lin": vth_lin,
        "vth_sat": vth_sat,
        "swing": swing(vgs, saturated, w, l),
        "dibl": (vth_lin - vth_sat) / np.subtract(vds_saturated, vds_linear),
        "ion": current_at(vgs, saturated, vds_saturated if supply is None else supply),
        "ioff": current_at(vgs, saturated, 0.0),
        "gm_max": peak_gm(vgs, saturated),
    }


def threshold(vgs: ArrayLike, current: ArrayLike, w: ArrayLike, l: ArrayLike) -> Array:
    """Return the constant-current threshold. `w` is the total width, times any multiplier."""
    return voltage_at(vgs, current, THRESHOLD_CURRENT * np.divide(w, l))


def swing(vgs: ArrayLike, current: ArrayLike, w: ArrayLike, l: ArrayLike) -> Array:
    """Return the gate voltage across the second decade of current below the threshold."""
    level = THRESHOLD_CURRENT * np.divide(w, l)
    return voltage_at(vgs, current, level / 10) - voltage_at(vgs, current, level / 100)


def voltage_at(vgs: ArrayLike, current: ArrayLike, level: ArrayLike) -> Array:
    """Return where the current last rises through `level`, which passes over a noisy floor."""
    x, y, target = _aligned(vgs, current, level)
    rising = (y[..., :-1] <= target[..., None]) & (y[..., 1:] >= target[..., None])
    cell = x.size - 2 - rising[..., ::-1].argmax(axis=-1)
    terms, goal = _cell_polynomial(x, _log(y), cell), _log(target)
    low = np.zeros(cell.shape)
    for halving in range(1, _BISECTIONS + 1):
        middle = low + 0.5**halving
        low = np.where(polynomial.polyval(middle, terms, tensor=False) <= goal, middle, low)
    found = rising.any(axis=-1) & np.isfinite(terms[0] + goal)
    return np.where(found, x[cell] + low * np.diff(x)[cell], np.nan)


def current_at(vgs: ArrayLike, current: ArrayLike, voltage: ArrayLike) -> Array:
    """Return the current at a gate voltage; on a point of the curve, that point's own."""
    x, y, target = _aligned(vgs, current, voltage)
    cell = (np.searchsorted(x, target) - 1).clip(0, x.size - 2)
    part = (target - x[cell]) / np.diff(x)[cell]
    terms = _cell_polynomial(x, _log(y), cell)
    between = np.exp(polynomial.polyval(part.clip(0, 1), terms, tensor=False))
    nearest = cell + (part > 0.5)
    on_point = np.take_along_axis(y, nearest[..., None], axis=-1)[..., 0]
    inside = np.where((part > 0) & (part < 1), between, np.nan)
    return np.where(np.abs(x[nearest] - target) < 1e-9, on_point, inside)


def peak_gm(vgs: ArrayLike, current: ArrayLike) -> Array:
    """Return the steepest slope of the curve, which may be at its end."""
    x, y, _ = _aligned(vgs, current, 0.0)
    steepest = (np.diff(y) / np.diff(x)).argmax(axis=-1)
    peaks = []
    for side in (-1, 0, 1):
        cell = np.clip(steepest + side, 0, x.size - 2)
        slope = polynomial.polyder(_cell_polynomial(x, y, cell))
        peaks.append(polynomial.polyval(np.linspace(0, 1, 33), slope).max(-1) / np.diff(x)[cell])
    return np.asarray(np.max(peaks, axis=0))


def _aligned(vgs: ArrayLike, current: ArrayLike, each: ArrayLike) -> tuple[Array, Array, Array]:
    """Sort by voltage, keeping the first of a repeat, and broadcast a value for each curve."""
    x, y = np.asarray(vgs, dtype=float), np.asarray(current, dtype=float)
    if x.ndim != 1 or y.shape[-1:] != x.shape:
        raise InputError("a transfer curve needs one current for each gate voltage")
    x, order = np.unique(x, return_index=True)
    if x.size < 2:
        raise InputError("a transfer curve needs at least two gate voltages")
    shape = np.broadcast_shapes(y.shape[:-1], np.shape(each))
    values = np.broadcast_to(np.asarray(each, dtype=float), shape)
    return x, np.broadcast_to(y[..., order], (*shape, x.size)), values


def _log(values: Array) -> Array:
    return np.log(np.where(values > 0, values, np.nan))


def _cell_polynomial(x: Array, y: Array, cell: NDArray[np.intp]) -> Array:
    """Return each curve's polynomial through the points nearest its cell, lowest power first.

    Its variable runs from 0 to 1 across the cell. Beside a missing value it is a straight line.
    """
    count = min(_STENCIL, x.size)
    cells = np.arange(x.size - 1)
    near = (cells - count // 2 + 1).clip(0, x.size - count)[:, None] + np.arange(count)
    places = (x[near] - x[cells, None]) / np.diff(x)[:, None]
    weights = np.linalg.inv(polynomial.polyvander(places, count - 1))
    terms = np.einsum("...ij,...j->i...", weights[cell], np.take_along_axis(y, near[cell], -1))
    ends = np.take_along_axis(y, np.stack([cell, cell + 1], axis=-1), -1)
    line = np.zeros_like(terms)
    line[0], line[1] = ends[..., 0], ends[..., 1] - ends[..., 0]
    line[0] += 0 * line[1]  # A line with a missing end is missing throughout.
    return np.asarray(np.where(np.isfinite(terms[0]), terms, line))
