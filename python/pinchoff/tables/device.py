"""A transistor as a designer sees it, for any model and polarity.

Voltages and currents are magnitudes from the source. Gate sweeps tell where it turns on, its
threshold and its inversion level.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pinchoff.base.errors import InputError, SimulationError
from pinchoff.base.numbers import BOLTZMANN, CHARGE, ZERO_CELSIUS
from pinchoff.data import merit
from pinchoff.engines import FASTEST, evaluate
from pinchoff.engines.outputs import MODEL_OUTPUTS, NOISES, TERMINAL_OUTPUTS
from pinchoff.models.card import warn_outside_range
from pinchoff.models.loading import ModelLike, load_model
from pinchoff.models.model import Model
from pinchoff.models.parameters import Output
from pinchoff.models.points import Array, AxisLike, Grid, Points, checked_value
from pinchoff.ngspice.simulator import TIMEOUT

Axes = Mapping[str, Array]
AXIS_UNITS = {"l": "m", "vgs": "V", "vds": "V", "vsb": "V"}

_CAPACITANCES = ("cgg", "cgs", "cgd", "cgb", "cdd", "css", "cdg", "csg")
_MEASURED = ("id", "gm", "gds", "gmb", *_CAPACITANCES, *NOISES)
_QUANTITIES = (
    Output("id", "A", "Drain current, positive in normal operation"),
    *(TERMINAL_OUTPUTS[name] for name in _MEASURED[1:]),
    Output("vth", "V", "Threshold: Vgs at 100 nA x W/L, with Vds at least 50 mV"),
    MODEL_OUTPUTS["vdsat"],
    Output("ic", "", "Inversion coefficient"),
    Output("ig", "A", "Gate current, positive in normal operation"),
    MODEL_OUTPUTS["vth_model"],
)
_AT_TERMINALS = ("terminals", "opvars", "saved")  # The others add what cannot be measured.
_USUAL_WIDTH = 5e-6  # of a finger

_STEP = 0.02  # V
_THRESHOLD_STEP = 0.05  # V
_MARGIN = 0.5  # V; past the supply
# As shares of the threshold's current: a device that carries the first at Vgs = 0 is not off
# there, and is followed down to the second.
_NOT_OFF, _OFF = 0.03, 1e-4


@dataclass(frozen=True)
class TableDevice:
    """A model with its width in metres, temperature in Celsius and other instance parameters.

    It may go without `noise`, and be measured at its `terminals` although there is a faster way.
    With `measures_ic`, the inversion coefficient comes from the currents and not from the model.
    """

    model: Model
    w: float
    temp: float
    instance: Mapping[str, float]
    noise: bool = True
    terminals: bool = False
    measures_ic: bool = False
    timeout: float = TIMEOUT

    @classmethod
    def checked(
        cls,
        model: ModelLike,
        w: AxisLike | None,
        temp: AxisLike | None,
        instance: Mapping[str, float] | None,
        *,
        noise: bool = True,
        terminals: bool = False,
    ) -> "TableDevice":
        """Check what a user gave, and fill in the rest from the card."""
        loaded = load_model(model)
        settings, own = loaded.checked_instance(instance), loaded.presets
        fingers = (
            1 if loaded.placement.fingers in loaded.placement.written else loaded.fingers(settings)
        )
        usual = loaded.nearest_valid("w", _USUAL_WIDTH) * fingers
        width = checked_value(own.get("w", usual) if w is None else w, "w")
        celsius = checked_value(own.get("temp", 27.0) if temp is None else temp, "temp")
        # A twin stands in for its kit, so one inversion coefficient must mean one size on both.
        measures_ic = not loaded.reports or bool(loaded.origin.get("twin"))
        return cls(loaded, width, celsius, settings, bool(noise), bool(terminals), measures_ic)

    @property
    def quantities(self) -> dict[str, Output]:
        """What a table holds. The names are the same for any model."""
        found = {one.name: one for one in _QUANTITIES if self.noise or one.name not in NOISES}
        if self.model.reports:
            found["vth"] = Output("vth", "V", found["vth_model"].description)
        return found

    def setting(self, name: str, default: float) -> float:
        """Return an instance parameter, which a card may set too."""
        return {**self.model.presets, **self.instance}.get(name, default)

    def simulate(self, axes: Axes, names: Iterable[str]) -> dict[str, Array]:
        """Return outputs on the grid of l, vgs, vds and vsb."""
        shape = [axes[name].size for name in AXIS_UNITS]
        found = self._evaluate(self.grid(axes), list(names))
        return {name: values.reshape(shape) for name, values in found.items()}

    def currents(self, where: Axes) -> Array:
        """Return the drain current at values of l, vgs, vds and vsb that broadcast."""
        return self._evaluate(Points(self.instance, **self._true(where)), ["id"])["id"]

    def grid(self, axes: Axes) -> Grid:
        """Return the true terminal voltages, checked, with the source at 0."""
        return Grid(self.instance, **self._true(axes))

    def warn_if_extrapolated(self, axes: Mapping[str, ArrayLike]) -> None:
        """Warn if the device or the axes leave a card's valid range."""
        finger = self.w / self.model.fingers(self.instance)
        warn_outside_range(self.model, w=finger, temp=self.temp + self.setting("dtemp", 0), **axes)

    def _true(self, axes: Axes) -> dict[str, Array | float]:
        sign = self.model.polarity
        vg, vd, vb = sign * axes["vgs"], sign * axes["vds"], -sign * axes["vsb"]
        bias = {"vg": vg + 0.0, "vd": vd + 0.0, "vb": vb + 0.0}
        return {"w": self.w, "l": axes["l"], "temp": self.temp, **bias}

    def _evaluate(self, points: Points, names: list[str]) -> dict[str, Array]:
        by = _AT_TERMINALS if self.terminals else FASTEST
        found = evaluate(self.model, points, names, by=by, timeout=self.timeout)
        if self.model.polarity < 0:
            found |= {name: 0.0 - found[name] for name in ("id", "ig") if name in names}
        return found


def title(model: Model) -> str:
    """Name a model, with its kit and corner if it has them."""
    if "kit" not in model.origin:
        return model.name
    twin = "the twin of " if model.origin.get("twin") else ""
    return f"{model.name} of {twin}{Path(model.origin['kit']).stem}, {model.origin['corner']}"


def check_magnitudes(name: str, volts: Array) -> None:
    """Refuse voltages that were given with a PMOS's or a back bias's true sign.

    An axis of vgs or vsb that has positive values may go on below zero.
    """
    if volts.min() < 0 and (name == "vds" or volts.max() <= 0):
        raise InputError(
            f"{name} = {volts.min():g}: give magnitudes, which are positive for a PMOS too"
        )


def entries(device: TableDevice, axes: Axes) -> dict[str, Array]:
    """Return the device's quantities on the grid of l, vgs, vds and vsb."""
    names = list(device.quantities)
    derived = ["vth_model" if device.model.reports else "vth"]
    derived += ["ic"] if device.measures_ic else []
    found = device.simulate(axes, [name for name in names if name not in derived])
    if device.model.reports:
        found["vth_model"] = found["vth"]
    else:
        found["vth"] = _threshold(device, axes, found["id"])
    if device.measures_ic:
        found["ic"] = _inversion_coefficient(device, axes, found["id"])
    return {name: np.broadcast_to(found[name], found["id"].shape) for name in names}


def gate_sweep(device: TableDevice, held: Axes, names: list[str]) -> tuple[Array, dict[str, Array]]:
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


def lowest_gate(device: TableDevice, lengths: Array) -> float:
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


def specific_current(device: TableDevice, sweep: Mapping[str, Array]) -> Array:
    """Return the current at IC = 1, from id, gm and gmb on a grid of gate sweeps in saturation.

    In EKV's strong inversion the source conductance is gms = sqrt(Id Ispec)/UT, whatever the slope
    factor. Mobility and velocity saturation then take their toll, so the peak of (UT gms)^2/Id is
    used. Weak inversion, where kits have humps, plays no part. A sweep that ends there gives NaN.
    """
    kelvin = device.temp + device.setting("dtemp", 0) + ZERO_CELSIUS
    current, drop = sweep["id"], BOLTZMANN * kelvin / CHARGE * (sweep["gm"] + sweep["gmb"])
    is_strong = np.abs(drop) < current / 2  # IC is above 2.
    estimates = np.divide(drop**2, current, out=np.zeros(current.shape), where=is_strong)
    peak = estimates.max(axis=1, keepdims=True)
    return np.where(is_strong[:, -1:] & (peak > 0), peak, np.nan)


def _inversion_coefficient(device: TableDevice, axes: Axes, table: Array) -> Array:
    """Return the current at half the supply over the specific current: alike for every vds.

    `table` holds the drain currents on the axes.
    """
    held = {**axes, "vds": np.array([device.model.supply / 2])}
    _, sweep = gate_sweep(device, held, ["id", "gm", "gmb"])
    where = dict(zip(AXIS_UNITS, np.ix_(*(held[name] for name in AXIS_UNITS)), strict=True))
    return _currents(device, axes, table, where) / specific_current(device, sweep)


def _threshold(device: TableDevice, axes: Axes, table: Array) -> Array:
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


def _currents(device: TableDevice, axes: Axes, table: Array, where: Axes) -> Array:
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


def _threshold_current(device: TableDevice, lengths: Array) -> Array:
    return merit.THRESHOLD_CURRENT * device.w * device.setting("m", 1) / lengths
