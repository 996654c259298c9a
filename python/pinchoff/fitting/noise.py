"""Fitting the channel's thermal and flicker noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pinchoff import reference
from pinchoff.fitting import ranges
from pinchoff.fitting.biases import Biases, spread_over
from pinchoff.fitting.points import LEAST_VDS, Index, Points, column
from pinchoff.fitting.search import Constraints, Values, faded
from pinchoff.fitting.selection import UNDETERMINED, Outcome, fit_group
from pinchoff.fitting.survey import distinguishable
from pinchoff.reference.numerics import Quantities, Value

NOISES = {"sid_thermal": ranges.THERMAL_NOISE, "sid_flicker": ranges.FLICKER_NOISE}
_SAMPLES = 40
_UNIT_ERROR = 0.01
_CORNER = 0.5  # the error beyond which a point's pull fades


def noisy_points(device: Points, name: str) -> Index:
    """Return the points that have one of `NOISES`, at any inversion level, and are not leakage."""
    leaking = np.abs(device.id) < 10 * np.fmax(np.abs(device.ig), np.abs(device.ib))
    driven = np.abs(device.vd - device.vs) >= LEAST_VDS
    # With no current there is no flicker noise, and what is measured is the instrument's.
    wanted = np.where(driven, ~leaking, name == "sid_thermal")
    return np.flatnonzero(wanted & (column(device.transistor, name) > 0))


def fit_noise(
    name: str, devices: Sequence[Points], start: Values, constraints: Constraints
) -> Outcome:
    """Fit one of `NOISES`, if the data have it."""
    found = {device: at for device in devices if (at := noisy_points(device, name)).size}
    if not found:
        return Outcome(dict(start))
    picks = spread_over(list(found.values()), _SAMPLES)
    biases, present = Biases.of(list(found), list(picks)), picks >= 0
    densities = [column(d.transistor, name)[at] for d, at in zip(found, picks, strict=True)]
    measured = np.where(present, densities, 1.0)
    weight = present / (_UNIT_ERROR * np.sqrt(present.sum()))
    where = {key: biases.instance[key] for key in ("w", "l", "temp")}
    where |= {"vg": biases.vg, "vd": biases.vd, "vs": biases.vs, "vb": np.zeros(1)}

    def residuals(values: Quantities) -> Value:
        card = {**values, **biases.instance, "type": 1}
        density = reference.evaluate(card, **where, outputs=[name])[name]
        return weight * _CORNER * faded(np.log(density / measured + 1e-30) / _CORNER)

    knobs = distinguishable(constraints.knobs(NOISES[name], start), list(found), start)
    outcome = fit_group(residuals, start, knobs, keep=[next(iter(NOISES[name]))])
    return _with_exponent(outcome, found, constraints) if name == "sid_flicker" else outcome


def _with_exponent(
    outcome: Outcome, found: dict[Points, Index], constraints: Constraints
) -> Outcome:
    """Add `ef`, the median of the exponents of frequency, if the data state any."""
    stated = np.hstack([column(d.transistor, "flicker_exponent")[at] for d, at in found.items()])
    if not (knobs := constraints.knobs(ranges.FLICKER_EXPONENT, outcome.values)):
        return outcome
    if not np.any(stated > 0):
        return replace(outcome, held={**outcome.held, "ef": UNDETERMINED})
    exponent = float(np.clip(np.median(stated[stated > 0]), knobs[0].low, knobs[0].high))
    return replace(outcome, values=outcome.values | {"ef": exponent}, free=[*outcome.free, *knobs])
