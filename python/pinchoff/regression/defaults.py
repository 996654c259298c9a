"""The default suite. A baseline stores its own copy, so changing this breaks no old one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pinchoff.base.numbers import significant
from pinchoff.data.merit import VDS_LINEAR
from pinchoff.engines.outputs import CAPACITANCES, CURRENTS, FLICKER_EXPONENT, NOISES
from pinchoff.models.bins import find_bins, middle
from pinchoff.models.model import LARGE, Model
from pinchoff.regression.quantities import REPORTED, sweep_outputs
from pinchoff.regression.suite import MERIT, PROBE, Device, Sweep

_USUAL_SMALLEST = {"w": 0.5e-6, "l": 0.18e-6}
_TEMPERATURES = (27.0, -40.0, 125.0)
_FINGERS = 4
_FORWARD = 0.6  # V; a junction conducts, and stays clear of its current limit when cold
_FEW_MERIT_POINTS = 32
_MERIT_STEP = 0.04  # V


def default_devices(
    model: Model, given: Mapping[str, Sequence[float]], *, bins: bool = True
) -> list[Device]:
    """Return the edges of the plane of sizes, and opposite corners at the other temperatures.

    Unless sizes are given, there is also one device in each bin.
    """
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
    if bins and not (given.get("w") or given.get("l")):
        devices += bin_devices(model, nominal)
    return list(dict.fromkeys(devices))


def bin_devices(model: Model, temp: float) -> dict[Device, str]:
    """Return a device in the middle of each bin, with the bin's name."""
    return {
        Device(
            middle(model, "w", one.spans["w"]), middle(model, "l", one.spans["l"]), temp
        ): one.name
        for one in find_bins(model)
    }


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


def short_sweeps(model: Model) -> list[Sweep]:
    """Return fewer points of the default sweeps, for the hundreds of sizes of a kit."""
    usual = {sweep.name: sweep for sweep in default_sweeps(model)}

    def thinned(name: str, outputs: str, gates: slice) -> Sweep:
        return replace(usual[name], outputs=tuple(outputs.split()), vg=usual[name].vg[gates])

    merit = usual[MERIT]
    stride = math.ceil(len(merit.vg) / _FEW_MERIT_POINTS)
    return [
        thinned("linear", "id", slice(2, None, 3)),
        thinned("saturation", "id ib ig", slice(0, None, 4)),
        thinned("body", "id", slice(1, 2)),
        thinned("cv", "cgg", slice(0, 5, 4)),
        replace(usual["junctions"], outputs=("ib", "cbd"), vb=usual["junctions"].vb[::3]),
        thinned("small_signal", "gm gds cgg cgd cdd sid_white sid_flicker", slice(1, 2)),
        replace(merit, vg=merit.vg[::-stride][::-1]),
    ]


def _span(model: Model, name: str) -> tuple[float, float]:
    low, high = model.smallest(name), model.nearest_valid(name, LARGE)
    if not low and (spans := [one.spans[name] for one in find_bins(model)]):
        low, high = min(spans)[0], min(high, significant(0.98 * max(end for _, end in spans), 2))
    low = low or _USUAL_SMALLEST[name]
    return low, max(low, high)


def _lengths(short: float, long: float) -> set[float]:
    # Short-channel terms die within a few tens of nanometres, so one length sits just above.
    return {
        short,
        min(significant(1.4 * short, 2), long),
        significant(math.sqrt(short * long), 2),
        long,
    }
