"""What gate sweeps tell of any model: where it turns on, its threshold and its inversion level."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike, NDArray

from pinchoff.base.errors import SimulationError
from pinchoff.data import merit
from pinchoff.models.points import Array
from pinchoff.tables.device import AXIS_UNITS, Axes, Device

_STEP = 0.02  # V
_THRESHOLD_STEP = 0.05  # V
_MARGIN = 0.5  # V; past the supply
# As shares of the threshold's current: a device that carries the first at Vgs = 0 is not off
# there, and is followed down to the second.
_NOT_OFF, _OFF = 0.03, 1e-4
# In the EKV charge model, gm/Id has this share of its weak-inversion value at IC = 1.
_GOLDEN = (math.sqrt(5) - 1) / 2


def gate_sweep(device: Device, held: Axes, names: list[str]) -> tuple[Array, dict[str, Array]]:
    """Return the useful gate voltages, and quantities on that grid; `id` must be among them.

    They start at 0, or lower for a native or depletion device. A curve is NaN before its start.
    """
    supply = device.model.supply
    vgs = np.linspace(0, supply, math.ceil(supply / _STEP) + 2)
    found = device.simulate({**held, "vgs": vgs}, names)
    level = _threshold_current(device, held["l"]).reshape(-1, 1, 1, 1)
    if not (conducts := found["id"][:, :1] > _NOT_OFF * level).any():
        return vgs, found
    below = -vgs[1] * np.arange(math.ceil((supply + _MARGIN) / vgs[1]), 0, -1)
    more = device.simulate({**held, "vgs": below}, names)
    # Leakage may keep the current up, but the gate then has no hold on it.
    rising = np.diff(np.concatenate([more["id"], found["id"][:, :1]], axis=1), axis=1) > 0
    useful = conducts & rising & (more["id"] > _OFF * level)
    useful = np.logical_and.accumulate(useful[:, ::-1], axis=1)[:, ::-1]
    kept = useful.any(axis=(0, 2, 3))
    return np.concatenate([below[kept], vgs]), {
        name: np.concatenate([np.where(useful, more[name], np.nan)[:, kept], found[name]], axis=1)
        for name in names
    }


def lowest_gate(device: Device, lengths: Array) -> float:
    """Return the round gate voltage from which a table shows a device turning on."""
    held = {"l": lengths, "vds": np.array([device.model.supply / 2]), "vsb": np.zeros(1)}
    # Heat makes no device a native one.
    at_zero = (
        replace(device, temp=27.0).simulate({**held, "vgs": np.zeros(1)}, ["id"])["id"].ravel()
    )
    if not (at_zero > _NOT_OFF * _threshold_current(device, lengths)).any():
        return 0.0
    vgs, _ = gate_sweep(device, held, ["id"])
    return math.floor(10 * float(vgs[0])) / 10


def working_range(current: Array, gm: Array) -> slice:
    """Return the part of a gate sweep from the peak of gm/Id on. Below, the current is leakage."""
    usable = (current > 0) & (gm > 0)
    first = int(np.divide(gm, current, out=np.zeros(gm.size), where=usable).argmax())
    return slice(first, first + int(np.logical_and.accumulate(usable[first:]).sum()))


def specific_current(current: Array, gm: Array) -> float:
    """Return the current at IC = 1 as the terminals show it along a gate sweep, or NaN."""
    working = working_range(current, gm)
    current, gm_id = current[working], gm[working] / current[working]
    if not gm_id.size or not (below := int((gm_id < _GOLDEN * gm_id[0]).argmax())):
        return math.nan
    near = np.arange(gm_id.size)[max(below - 3, 0) : below + 3]
    place = crossing(near, gm_id[near] - _GOLDEN * gm_id[0], below - 1, below)
    return math.exp(through(near, np.log(current[near]))(place))


def inversion_coefficient(device: Device, axes: Axes, table: Array) -> Array:
    """Return the current at half the supply over the specific current: alike for every vds.

    `table` holds the drain currents on the axes.
    """
    held = {**axes, "vds": np.array([device.model.supply / 2])}
    _, found = gate_sweep(device, held, ["id", "gm"])
    where = dict(zip(AXIS_UNITS, np.ix_(*(held[name] for name in AXIS_UNITS)), strict=True))
    current = _currents(device, axes, table, where)
    for length, body in np.ndindex(axes["l"].size, axes["vsb"].size):
        curve = length, slice(None), 0, body
        current[curve] /= specific_current(found["id"][curve], found["gm"][curve])
    return current


def threshold(device: Device, axes: Axes, table: Array) -> Array:
    """Return the constant-current threshold at each l, vds and vsb, given a table's currents.

    It is read from gate steps of its own. The table only tells which few of those matter.
    """
    supply, vds = device.model.supply, np.maximum(axes["vds"], merit.VDS_LINEAR)
    l, vds, vsb = (x.ravel() for x in np.meshgrid(axes["l"], vds, axes["vsb"], indexing="ij"))
    level, found = _threshold_current(device, l), np.full(l.size, np.nan)
    usual = np.arange(-_MARGIN, supply + _MARGIN, _THRESHOLD_STEP)

    def read(curves: NDArray[np.bool_], start: ArrayLike, steps: ArrayLike) -> Array:
        held = {"l": l[curves, None], "vds": vds[curves, None], "vsb": vsb[curves, None]}
        try:
            swept = _currents(device, axes, table, {**held, "vgs": np.add.outer(start, steps)})
        except SimulationError as error:
            raise type(error)(f"in the gate sweep for the threshold, {error}") from error
        return merit.voltage_at(steps, swept, level[curves])

    if axes["vgs"].size > 1:
        rows = _nearest(axes["vds"], np.maximum(axes["vds"], merit.VDS_LINEAR))
        curves = np.moveaxis(table[:, :, rows], 1, -1).reshape(l.size, -1)
        cell = np.floor((merit.voltage_at(axes["vgs"], curves, level) - usual[0]) / _THRESHOLD_STEP)
        near = (cell >= 2) & (cell < usual.size - 3)
        if near.any():  # These six steps are those that a whole sweep would interpolate.
            start = usual[cell[near].astype(int)]
            past = read(near, start, _THRESHOLD_STEP * np.arange(-2, 4))
            found[near] = np.where((past >= 0) & (past <= _THRESHOLD_STEP), start + past, np.nan)
    lower = np.arange(-math.ceil(supply / _THRESHOLD_STEP), 6) * _THRESHOLD_STEP - _MARGIN
    for steps in (usual, lower):
        if (missing := np.isnan(found)).any():
            found[missing] = read(missing, 0.0, steps)
    return found.reshape(axes["l"].size, 1, -1, axes["vsb"].size)


def through(x: NDArray[Any], y: Array) -> Polynomial:
    """Return the polynomial through a few points."""
    return Polynomial.fit(x, y, x.size - 1)


def crossing(x: NDArray[Any], y: Array, low: float, high: float) -> float:
    """Return where the polynomial through a few points is zero between two ends, or nearest."""
    curve = through(x, y)
    places = np.append(curve.roots().real.clip(low, high), [low, high])
    return float(places[np.abs(curve(places)).argmin()])


def _currents(device: Device, axes: Axes, table: Array, where: Axes) -> Array:
    """Return the drain current at some points, simulating only those that a table lacks."""
    asked = np.broadcast_arrays(*(where[name] for name in AXIS_UNITS))
    places, lacking = [], np.zeros(asked[0].shape, bool)
    for name, values in zip(AXIS_UNITS, asked, strict=True):
        places.append(_nearest(axes[name], values))
        lacking |= np.abs(axes[name][places[-1]] - values) > (0 if name == "l" else 1e-12)
    found: Array = table[tuple(places)]
    if lacking.any():
        found[lacking] = device.currents(
            {k: v[lacking] for k, v in zip(AXIS_UNITS, asked, strict=True)}
        )
    return found


def _nearest(axis: Array, values: Array) -> NDArray[np.intp]:
    return np.searchsorted((axis[1:] + axis[:-1]) / 2, values)


def _threshold_current(device: Device, lengths: Array) -> Array:
    return merit.THRESHOLD_CURRENT * device.w * device.setting("m", 1) / lengths
