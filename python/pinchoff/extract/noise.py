"""Fitting the channel's thermal and flicker noise."""

from collections.abc import Sequence

import numpy as np

from pinchoff import reference
from pinchoff.extract import ranges
from pinchoff.extract.points import Points
from pinchoff.extract.search import Constraints, Outcome, Values, fit_group
from pinchoff.extract.survey import distinguishable
from pinchoff.models.points import Array

NOISES = {"sid_thermal": ranges.THERMAL_NOISE, "sid_flicker": ranges.FLICKER_NOISE}
_SAMPLES = 40


def measured_noise(device: Points, name: str) -> Array:
    """Return a noise density at each of a device's points; NaN where it was not measured."""
    curves = device.transistor.curves
    parts = [
        np.full(c.id.size, np.nan) if getattr(c, name) is None else getattr(c, name) for c in curves
    ]
    return np.concatenate(parts)


def fit_noise(
    name: str, devices: Sequence[Points], start: Values, constraints: Constraints
) -> Outcome:
    """Fit one of `NOISES` at the points that are on, if the data have it."""
    rows, noisy = [], []
    for device in devices:
        density, size = measured_noise(device, name), device.transistor
        at = device.scored["on"][density[device.scored["on"]] > 0]
        noisy += [device] * bool(at.size)
        rows += [
            (
                size.w,
                size.l,
                size.nf,
                size.temp,
                device.vg[i],
                device.vd[i],
                device.vs[i],
                density[i],
            )
            for i in at[:: 1 + at.size // _SAMPLES]
        ]
    if not rows:
        return Outcome(dict(start))
    w, l, nf, temp, vg, vd, vs, measured = np.array(rows).T

    def residuals(values: Values) -> Array:
        card = {**values, "type": 1, "nf": nf}
        density = reference.evaluate(card, w=w, l=l, temp=temp, vg=vg, vd=vd, vs=vs, vb=0)[name]
        return np.asarray(np.log(density / measured + 1e-30) / (0.01 * np.sqrt(measured.size)))

    knobs = constraints.knobs(NOISES[name], start)
    return fit_group(residuals, start, distinguishable(knobs, noisy, start))
