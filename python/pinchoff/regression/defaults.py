"""The default suite. A baseline stores its own copy, so changing this breaks no old one."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from pinchoff.base.numbers import significant
from pinchoff.data.merit import VDS_LINEAR
from pinchoff.engines.outputs import CAPACITANCES, CURRENTS, FLICKER_EXPONENT, NOISES
from pinchoff.models.model import LARGE, Model
from pinchoff.regression.quantities import REPORTED, sweep_outputs
from pinchoff.regression.suite import MERIT, PROBE, Device, Sweep

_USUAL_SMALLEST = {"w": 0.5e-6, "l": 0.18e-6}
_TEMPERATURES = (27.0, -40.0, 125.0)
_FINGERS = 4
_FORWARD = 0.6  # V; a junction conducts, and stays clear of its current limit when cold
_MERIT_STEP = 0.04  # V


def default_devices(model: Model, given: Mapping[str, Sequence[float]]) -> list[Device]:
    """Return the edges of the plane of sizes, and opposite corners at the other temperatures."""
    widths = sorted(given.get("w") or _span(model, "w"))
    lengths = sorted(given.get("l") or _lengths(*_span(model, "l")))
    nominal, *others = sorted(given.get("temp") or _TEMPERATURES, key=lambda t: abs(t - 27))
    narrow, wide, short, long = widths[0], widths[-1], lengths[0], lengths[-1]
    devices = [Device(wide, l, nominal) for l in lengths]
    devices += [Device(w, l, nominal) for w in widths[:-1] for l in (short, long)]
    if (fingers := model.placement.fingers) and fingers not in model.placement.written:
        finger = significant(math.sqrt(narrow * wide), 2)
        devices += [Device(significant(_FINGERS * finger, 2), short, nominal, {fingers: _FINGERS})]
    devices += [Device(w, l, t) for t in sorted(others) for w, l in ((narrow, short), (wide, long))]
    return list(dict.fromkeys(devices))


def default_sweeps(model: Model) -> list[Sweep]:
    """Return sweeps that reach every region, `MERIT` and `PROBE` among them."""
    supply = model.supply

    def volts(*values: float) -> tuple[float, ...]:
        return tuple(round(model.polarity * float(value), 6) + 0.0 for value in values)

    def parts(*fractions: float) -> tuple[float, ...]:
        return volts(*(supply * fraction for fraction in fractions))

    steps = math.ceil(min(supply / _MERIT_STEP, 150))
    dense = parts(*np.arange(-(steps // 3), steps + 1) / steps)
    gate = parts(0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1)
    linear, zero = volts(min(VDS_LINEAR, supply / 4)), (0.0,)
    independent = tuple(name for name in CAPACITANCES if "b" not in name)
    small_signal = (*independent, "gmb", *NOISES, FLICKER_EXPONENT)
    forward_to_reverse = volts(_FORWARD, _FORWARD / 2) + parts(-0.25, -1)
    sweeps = [
        Sweep("linear", ("id", "gm"), gate, linear),
        Sweep("saturation", ("id", "gm", "gds", "ib"), gate, parts(1)),
        Sweep("body", ("id", "gmb"), parts(0.25, 0.5, 1), linear + parts(1), vb=parts(-0.5)),
        Sweep("output", ("id", "gds"), parts(0.6), parts(0.1, 0.2, 0.3, 0.45, 0.6, 0.8)),
        Sweep("cv", ("cgg", "cgd", "cgb", "ig"), parts(*np.linspace(-1, 1, 9)), zero),
        Sweep("junctions", ("ib", "cbd", "cbs"), zero, zero, vb=forward_to_reverse),
        Sweep("small_signal", small_signal, parts(0.2, 0.45, 1), linear + parts(0.75)),
        Sweep(MERIT, ("id",), dense, linear + parts(1)),
        Sweep(
            PROBE,
            (*CURRENTS, *CAPACITANCES, *NOISES),
            parts(-0.5, 0.25, 0.5, 1),
            parts(0.15, 0.5, 1),
            parts(0.1),
            parts(-0.1),
        ),
    ]
    if model.reports:
        reported = tuple(name for name in sweep_outputs() if name.startswith(REPORTED))
        sweeps.append(Sweep("reported", reported, parts(0.25, 0.8), parts(1), vb=parts(-0.1)))
    return sweeps


def _span(model: Model, name: str) -> tuple[float, float]:
    low = model.smallest(name) or _USUAL_SMALLEST[name]
    return low, max(low, model.nearest_valid(name, LARGE))


def _lengths(short: float, long: float) -> set[float]:
    # Short-channel terms die within a few tens of nanometres, so one length sits just above.
    return {
        short,
        min(significant(1.4 * short, 2), long),
        significant(math.sqrt(short * long), 2),
        long,
    }
