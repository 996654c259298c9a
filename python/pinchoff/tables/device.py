"""A transistor as a designer sees it: magnitudes from the source, for any model and polarity."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pinchoff.base.errors import InputError, SimulationError
from pinchoff.data import merit
from pinchoff.engines.opvars import evaluate_grid
from pinchoff.engines.terminals import TERMINAL_OUTPUTS, measure_grid
from pinchoff.models.card import Card, warn_outside_range
from pinchoff.models.foreign import Model, ModelLike, load_model
from pinchoff.models.parameters import Output
from pinchoff.models.points import (
    Array,
    AxisLike,
    Grid,
    check_instance,
    checked_value,
)
from pinchoff.models.sizes import nearest_valid
from pinchoff.ngspice.simulator import TIMEOUT

Axes = Mapping[str, Array]
AXIS_UNITS = {"l": "m", "vgs": "V", "vds": "V", "vsb": "V"}

_CAPACITANCES = ("cgg", "cgs", "cgd", "cgb", "cdd", "css", "cdg", "csg")
_MEASURED = ("id", "gm", "gds", "gmb", *_CAPACITANCES, "sid_white", "sid_flicker")
_SHARED = {name: TERMINAL_OUTPUTS[name] for name in _MEASURED}
_SHARED["id"] = Output("id", "A", "Drain current, positive in normal operation")
_OF_A_CARD = (
    Output("vth", "V", "Threshold, as the model defines it"),
    Output("vdsat", "V", "Saturation voltage"),
    Output("ic", "", "Inversion coefficient"),
)
_OF_A_FOREIGN_MODEL = (
    Output("vth", "V", "Threshold: Vgs at 100 nA x W/L, with Vds at least 50 mV"),
    Output("ig", "A", "Gate current, positive in normal operation"),
)
# Quantities that are weighted sums of op vars. Each op var that ngspice saves costs time.
_SUMS = {
    "cgb": {"cgg": 1, "cgs": -1, "cgd": -1},
    "sid_white": {"sid_thermal": 1, "sid_shot": 1},
}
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
        loaded, settings = load_model(model), check_instance(instance)
        own = loaded.parameters if isinstance(loaded, Card) else {}
        usual = nearest_valid(loaded, "w", _USUAL_WIDTH) * {**own, **settings}.get("nf", 1)
        width = checked_value(own.get("w", usual) if w is None else w, "w")
        celsius = checked_value(own.get("temp", 27.0) if temp is None else temp, "temp")
        return cls(loaded, width, celsius, settings)

    @property
    def quantities(self) -> dict[str, Output]:
        """What can be simulated."""
        extra = _OF_A_CARD if isinstance(self.model, Card) else _OF_A_FOREIGN_MODEL
        return _SHARED | {output.name: output for output in extra}

    def setting(self, name: str, default: float) -> float:
        """Return an instance parameter, which a card may set too."""
        own = self.model.parameters if isinstance(self.model, Card) else {}
        return {**own, **self.instance}.get(name, default)

    def simulate(self, axes: Axes, names: Iterable[str]) -> dict[str, Array]:
        """Return quantities on the grid of l, vgs, vds and vsb."""
        names = list(names)
        shape = [axes[name].size for name in AXIS_UNITS]
        if isinstance(self.model, Card):
            found = self._op_vars(self.model, axes, names)
        else:
            direct = [name for name in names if name != "vth"]
            found = {}
            if direct:
                found = measure_grid(
                    self.model,
                    self.grid(axes),
                    direct,
                    instance=self.instance,
                    timeout=self.timeout,
                )
            if "vth" in names:
                found["vth"] = np.broadcast_to(self._threshold(axes), shape)
        if self.model.polarity < 0:
            found |= {name: 0.0 - found[name] for name in ("id", "ig") if name in names}
        return {name: found[name].reshape(shape) for name in names}

    def grid(self, axes: Axes) -> Grid:
        """Return the true terminal voltages, checked, with the source at 0."""
        sign = self.model.polarity
        vg, vd, vb = sign * axes["vgs"], sign * axes["vds"], -sign * axes["vsb"]
        return Grid(w=self.w, l=axes["l"], temp=self.temp, vg=vg + 0.0, vd=vd + 0.0, vb=vb + 0.0)

    def warn_if_extrapolated(self, axes: Mapping[str, ArrayLike]) -> None:
        """Warn if the device or the axes leave a card's valid range."""
        if isinstance(self.model, Card):
            finger, temp = self.w / self.setting("nf", 1), self.temp + self.setting("dtemp", 0)
            warn_outside_range(self.model, w=finger, temp=temp, **axes)

    def _op_vars(self, card: Card, axes: Axes, names: list[str]) -> dict[str, Array]:
        saved = [part for name in names for part in _SUMS.get(name, [name])]
        found = evaluate_grid(
            card, self.grid(axes), saved, instance=self.instance, timeout=self.timeout
        )
        for name in _SUMS.keys() & names:
            found[name] = np.asarray(sum(k * found[part] for part, k in _SUMS[name].items()))
        return found

    def _threshold(self, axes: Axes) -> Array:
        """Sweep the gate afresh, so that the threshold does not depend on the table's steps."""
        vgs = np.arange(-0.5, self.model.supply + 0.5, 0.05)
        vds = np.maximum(axes["vds"], merit.VDS_LINEAR)
        try:
            current = self.simulate({**axes, "vgs": vgs, "vds": vds}, ["id"])["id"]
        except SimulationError as error:
            raise SimulationError(f"in the gate sweep for the threshold, {error}") from error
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
    try:
        return device.simulate(axes, device.quantities)
    except SimulationError:
        # This starts with the whole piece again, so a killed simulator changes no digit.
        return _by_halves(device, axes)


def _by_halves(device: Device, axes: Axes) -> dict[str, Array]:
    """Simulate ever smaller parts of what fails, down to the point that is to blame."""
    try:
        return device.simulate(axes, device.quantities)
    except SimulationError as error:
        long = [name for name in AXIS_UNITS if axes[name].size > 1]
        if not long:
            point = ", ".join(f"{name} = {axes[name][0]:.6g}" for name in AXIS_UNITS)
            raise SimulationError(f"at w = {device.w:.6g}, {point}: {error}") from error
    halves = [_by_halves(device, {**axes, long[0]: x}) for x in np.array_split(axes[long[0]], 2)]
    along = list(AXIS_UNITS).index(long[0])
    return {name: np.concatenate([half[name] for half in halves], along) for name in halves[0]}


def check_magnitudes(name: str, volts: Array) -> None:
    """Refuse voltages that were given with a PMOS's or a back bias's true sign.

    An axis of vgs or vsb that has positive values may go on below zero.
    """
    if volts.min() < 0 and (name == "vds" or volts.max() <= 0):
        raise InputError(
            f"{name} = {volts.min():g}: give magnitudes, which are positive for a PMOS too"
        )
