"""A transistor as a designer sees it: magnitudes from the source, for any model and polarity."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pinchoff.base.errors import InputError, SimulationError
from pinchoff.batch.bisection import by_halves
from pinchoff.data import merit
from pinchoff.engines import evaluate
from pinchoff.engines.outputs import TERMINAL_OUTPUTS
from pinchoff.models.card import warn_outside_range
from pinchoff.models.loading import ModelLike, load_model
from pinchoff.models.model import Model
from pinchoff.models.parameters import Output
from pinchoff.models.points import (
    Array,
    AxisLike,
    Grid,
    checked_value,
)
from pinchoff.ngspice.simulator import TIMEOUT

Axes = Mapping[str, Array]
AXIS_UNITS = {"l": "m", "vgs": "V", "vds": "V", "vsb": "V"}

_CAPACITANCES = ("cgg", "cgs", "cgd", "cgb", "cdd", "css", "cdg", "csg")
_MEASURED = ("id", "gm", "gds", "gmb", *_CAPACITANCES, "sid_white", "sid_flicker")
_SHARED = {name: TERMINAL_OUTPUTS[name] for name in _MEASURED}
_SHARED["id"] = Output("id", "A", "Drain current, positive in normal operation")
_IF_REPORTED = (
    Output("vth", "V", "Threshold, as the model defines it"),
    Output("vdsat", "V", "Saturation voltage"),
    Output("ic", "", "Inversion coefficient"),
)
_IF_MEASURED = (
    Output("vth", "V", "Threshold: Vgs at 100 nA x W/L, with Vds at least 50 mV"),
    Output("ig", "A", "Gate current, positive in normal operation"),
)
_USUAL_WIDTH = 5e-6  # of a finger


@dataclass(frozen=True)
class Device:
    """A model with its width in metres, temperature in Celsius and other instance parameters."""

    model: Model
    w: float
    temp: float
    instance: Mapping[str, float]
    timeout: float = TIMEOUT

    @classmethod
    def checked(
        cls,
        model: ModelLike,
        w: AxisLike | None,
        temp: AxisLike | None,
        instance: Mapping[str, float] | None,
    ) -> "Device":
        """Check what a user gave, and fill in the rest from the card."""
        loaded = load_model(model)
        settings, own = loaded.checked_instance(instance), loaded.presets
        fingers = (
            1 if loaded.placement.fingers in loaded.placement.written else loaded.fingers(settings)
        )
        usual = loaded.nearest_valid("w", _USUAL_WIDTH) * fingers
        width = checked_value(own.get("w", usual) if w is None else w, "w")
        celsius = checked_value(own.get("temp", 27.0) if temp is None else temp, "temp")
        return cls(loaded, width, celsius, settings)

    @property
    def quantities(self) -> dict[str, Output]:
        """What can be simulated."""
        extra = _IF_REPORTED if "vth" in self.model.reports else _IF_MEASURED
        return _SHARED | {output.name: output for output in extra}

    def setting(self, name: str, default: float) -> float:
        """Return an instance parameter, which a card may set too."""
        return {**self.model.presets, **self.instance}.get(name, default)

    def simulate(self, axes: Axes, names: Iterable[str]) -> dict[str, Array]:
        """Return quantities on the grid of l, vgs, vds and vsb."""
        names = list(names)
        shape = [axes[name].size for name in AXIS_UNITS]
        direct = [name for name in names if name != "vth" or name in self.model.reports]
        found = (
            evaluate(self.model, self.grid(axes), direct, timeout=self.timeout) if direct else {}
        )
        if direct != names:
            found["vth"] = np.broadcast_to(self._threshold(axes), shape)
        if self.model.polarity < 0:
            found |= {name: 0.0 - found[name] for name in ("id", "ig") if name in names}
        return {name: found[name].reshape(shape) for name in names}

    def grid(self, axes: Axes) -> Grid:
        """Return the true terminal voltages, checked, with the source at 0."""
        sign = self.model.polarity
        vg, vd, vb = sign * axes["vgs"], sign * axes["vds"], -sign * axes["vsb"]
        bias = {"vg": vg + 0.0, "vd": vd + 0.0, "vb": vb + 0.0}
        return Grid(self.instance, w=self.w, l=axes["l"], temp=self.temp, **bias)

    def warn_if_extrapolated(self, axes: Mapping[str, ArrayLike]) -> None:
        """Warn if the device or the axes leave a card's valid range."""
        finger = self.w / self.model.fingers(self.instance)
        warn_outside_range(self.model, w=finger, temp=self.temp + self.setting("dtemp", 0), **axes)

    def _threshold(self, axes: Axes) -> Array:
        """Sweep the gate afresh, so that the threshold does not depend on the table's steps."""
        vgs = np.arange(-0.5, self.model.supply + 0.5, 0.05)
        vds = np.maximum(axes["vds"], merit.VDS_LINEAR)
        try:
            current = self.simulate({**axes, "vgs": vgs, "vds": vds}, ["id"])["id"]
        except SimulationError as error:
            raise type(error)(f"in the gate sweep for the threshold, {error}") from error
        lengths = axes["l"][:, np.newaxis, np.newaxis]
        found = merit.threshold(
            vgs, np.moveaxis(current, 1, -1), self.w * self.setting("m", 1), lengths
        )
        return found[:, np.newaxis]


def simulate_piece(
    model: Model, piece: tuple[float, float, Mapping[str, float], Axes], timeout: float
) -> dict[str, Array]:
    """Return every quantity for a width, temperature, instance and axes: the task of a batch."""
    w, temp, instance, axes = piece
    device = Device(model, w, temp, instance, timeout)
    parts = []
    for part, found in by_halves(lambda x: device.simulate(x, device.quantities), axes, _halves):
        if isinstance(found, SimulationError):
            point = ", ".join(f"{name} = {part[name][0]:.6g}" for name in AXIS_UNITS)
            raise SimulationError(f"at w = {w:.6g}, {point}: {found}")
        parts.append(found)
    return {name: np.concatenate([part[name].ravel() for part in parts]) for name in parts[0]}


def _halves(axes: Axes) -> list[Axes]:
    long = [name for name in AXIS_UNITS if axes[name].size > 1]
    return [{**axes, long[0]: half} for half in np.array_split(axes[long[0]], 2)] if long else []


def check_magnitudes(name: str, volts: Array) -> None:
    """Refuse voltages that were given with a PMOS's or a back bias's true sign.

    An axis of vgs or vsb that has positive values may go on below zero.
    """
    if volts.min() < 0 and (name == "vds" or volts.max() <= 0):
        raise InputError(
            f"{name} = {volts.min():g}: give magnitudes, which are positive for a PMOS too"
        )
