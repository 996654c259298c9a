"""Fitting the substrate current that impact ionisation makes."""

from collections.abc import Sequence

import numpy as np

from pinchoff.fitting import ranges
from pinchoff.fitting.biases import Biases, scaled
from pinchoff.fitting.points import Index, Points
from pinchoff.fitting.search import Constraints, Values
from pinchoff.fitting.selection import Outcome, fit_group
from pinchoff.fitting.survey import distinguishable
from pinchoff.reference.channel import channel, ionising_voltage
from pinchoff.reference.numerics import Quantities, Value

_SAMPLES = 30
_FEWEST_POINTS = 5


def ionising_points(device: Points) -> Index:
    """Return the points whose bulk current stands well clear of noise and of gate leakage.

    Neither of those needs a high drain bias, so the lower half of the sweeps gives their level.
    """
    vds = device.vd - device.vs
    quiet = np.abs(device.ib[np.isfinite(device.ib) & (np.abs(vds) <= vds.max() / 2)])
    level = max(10 * np.quantile(quiet, 0.98) if quiet.size else 0.0, device.floor / 10)
    on = device.scored["on"]
    found = on[(-device.ib[on] > level) & (vds[on] > 0)]
    return found if found.size >= _FEWEST_POINTS else found[:0]


def fit_substrate(devices: Sequence[Points], start: Values, constraints: Constraints) -> Outcome:
    """Fit the ratio of bulk to drain current, which a wrong drain current then cannot disturb."""
    found = {device: at for device in devices if (at := ionising_points(device)).size}
    if not found:
        return Outcome(dict(start))
    picks = [at[np.linspace(0, at.size - 1, _SAMPLES).astype(int)] for at in found.values()]
    biases = Biases.of(list(found), picks)
    measured = np.log(
        [-d.ib[at] / (d.id[at] + d.ib[at]) for d, at in zip(found, picks, strict=True)]
    )
    state = channel(scaled(start, biases.instance), biases.vg, biases.vd, biases.vs)

    def residuals(values: Quantities) -> Value:
        x = scaled(values, biases.instance)
        # Past the model's cut-off its logarithm has no slope to follow; the law's still has.
        volts = ionising_voltage(x, state) + 1e-3
        ratio = np.log(x["impact"] * volts) - x["vimpact"] / volts
        return np.arcsinh((ratio - measured) / 0.5) * np.sqrt(200 / measured.size)

    seeded = constraints.seeded(start, {"impact": 1.0})
    if not seeded["impact"]:
        return Outcome(dict(start))
    knobs = constraints.knobs(ranges.SUBSTRATE, seeded)
    return fit_group(residuals, seeded, distinguishable(knobs, list(found), start))
