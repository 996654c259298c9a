"""What must hold for any MOSFET model, after the Compact Model Coalition's test practice.

Each invariant runs a variant that must give the plain run's results at the terminals.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pinchoff.base.errors import InputError, SimulationError
from pinchoff.engines import evaluate
from pinchoff.engines.outputs import CURRENTS, NOISES
from pinchoff.models.instance_line import checked_template
from pinchoff.models.model import Model
from pinchoff.models.points import Array
from pinchoff.regression.quantities import Curves, moved_points, unit_of
from pinchoff.regression.suite import INVARIANTS, PROBE, Device, Suite
from pinchoff.regression.wording import bias_text, value_text

COPIES = 3
_OTHER_END = str.maketrans("ds", "sd")


def try_invariant(name: str, model: Model, suite: Suite) -> str:
    """Return where an invariant breaks, or "" if it holds."""
    # An even number of fingers, or given areas, rightly make the two diffusions unequal.
    devices = [device for device in suite.devices if not device.instance] or list(suite.devices)
    by_area = sorted(devices, key=lambda device: device.w * device.l)
    bias = suite.sweeps[PROBE].points()
    for device in dict.fromkeys([by_area[0], by_area[-1]]):
        try:
            plain = _measure(model, device, bias, suite)
            variant = _VARIANTS[name](model, device, bias, suite)
        except SimulationError as error:
            raise SimulationError(f"{INVARIANTS[name]}, {device.label}: {error}") from None
        moved = moved_points({key: plain[key] for key in variant}, variant, suite.tolerances)
        for key, marks in moved.items():
            if marks.any():
                at = int(np.argmax(marks * np.abs(variant[key] - plain[key])))
                got, wanted = (value_text(v[key][at], unit_of(key), 6) for v in (variant, plain))
                return f"{key} is {got}, not {wanted}, at {device.label} {bias_text(bias, at)}"
    return ""


def _measure(model: Model, device: Device, bias: Mapping[str, Array], suite: Suite) -> Curves:
    outputs = suite.sweeps[PROBE].outputs
    return evaluate(model, device.at(bias), outputs, by=["terminals"])


def _swap(model: Model, device: Device, bias: Curves, suite: Suite) -> Curves:
    found = _measure(model, device, bias | {"vd": bias["vs"], "vs": bias["vd"]}, suite)
    # Noise is measured at the drain alone, which the swap makes another place.
    return {name: found[name.translate(_OTHER_END)] for name in found if name not in NOISES}


def _mirror(model: Model, device: Device, bias: Curves, suite: Suite) -> Curves:
    if not (twin := model.mirrored(suite.mirror and checked_template(suite.mirror))):
        raise InputError("to mirror a foreign model, set mirror to its twin's instance line")
    found = _measure(twin, device, {name: -volts for name, volts in bias.items()}, suite)
    return {name: -values if name in CURRENTS else values for name, values in found.items()}


def _copies(model: Model, device: Device, bias: Curves, suite: Suite) -> Curves:
    instance = {**device.instance, "m": COPIES * device.instance.get("m", 1)}
    found = _measure(model, replace(device, instance=instance), bias, suite)
    return {name: values / COPIES for name, values in found.items()}


_VARIANTS = {"swap": _swap, "mirror": _mirror, "copies": _copies}
