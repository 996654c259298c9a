"""A transistor as a designer sees it: magnitudes from the source, for any model and polarity."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from numpy.typing import ArrayLike

from pinchoff.base.errors import InputError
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


@dataclass(frozen=True)
class Device:
    """A model with its width in metres, temperature in Celsius and other instance parameters.

    It may go without `noise`, and be measured at its `terminals` although there is a faster way.
    """

    model: Model
    w: float
    temp: float
    instance: Mapping[str, float]
    noise: bool = True
    terminals: bool = False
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
        return cls(loaded, width, celsius, settings, bool(noise), bool(terminals))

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


def check_magnitudes(name: str, volts: Array) -> None:
    """Refuse voltages that were given with a PMOS's or a back bias's true sign.

    An axis of vgs or vsb that has positive values may go on below zero.
    """
    if volts.min() < 0 and (name == "vds" or volts.max() <= 0):
        raise InputError(
            f"{name} = {volts.min():g}: give magnitudes, which are positive for a PMOS too"
        )
