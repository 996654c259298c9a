"""The objective of the DC fit: errors in current, slope and gain."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pinchoff.fitting.biases import Biases
from pinchoff.fitting.points import WORST_ERROR, Index, Points, inverse_gain
from pinchoff.fitting.search import FitParameter, Values, slopes
from pinchoff.models.points import Array


@dataclass(frozen=True)
class _Class:
    samples: int
    weight: float
    corner: float  # the RMS error beyond which a device's pull on the fit fades


# Currents, then steps between two points, then the gain, which takes four.
CLASSES = {
    "on": _Class(18, 1.2, 0.035),
    "sub": _Class(18, 1.6, 0.12),
    "gm": _Class(14, 1.8, 0.03),
    "gds": _Class(36, 5.0, 0.125),
    "gds_span": _Class(5, 0.1, 0.2),
    "gain": _Class(7, 0.4, 0.12),
}
_OFF_NOMINAL_WEIGHT = 0.35
_FLATTEST = 0.1  # gm/Id times the highest gate bias
_LEAST_SLOPE_RATIO = 0.1


@dataclass(frozen=True, eq=False)
class DrainCurrent:
    """Each class of each device costs ln(1 + (RMS error/corner)²), so that no device can drag.

    `density` multiplies the samples taken from each device, and `leniency` the corners.
    Each device has equally many residuals, which stand together.
    """

    devices: Sequence[Points]
    density: float = 1.0
    leniency: float = 1.0
    emphasis: float = 1.0

    def residuals(self, values: Values) -> Array:
        """Return the reweighted errors, and last in each device the root of its remaining cost."""
        errors = self.samples.errors(self.samples.biases.current(values))
        factor, rest = self._factors(errors)
        return np.hstack([errors * factor, rest]).ravel()

    def jacobian(self, values: Values, knobs: Sequence[FitParameter]) -> Array:
        """Return the residuals' derivatives with their weights held.

        That gives the cost's true gradient, and a curvature that never promises too much.
        """
        samples = self.samples
        moves = slopes(samples.biases.drain_current, values, knobs)[:, 0]
        current = samples.biases.current(values)
        factor = self._factors(samples.errors(current))[0]
        found = np.zeros((len(knobs), len(factor), factor.shape[1] + 1))
        np.multiply(samples.error_slopes(current, moves), factor, out=found[..., :-1])
        return found.reshape(len(knobs), -1).T

    @cached_property
    def samples(self) -> "Samples":
        """The points that stand for each device."""
        return Samples(self.devices, self.density)

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        by_device = device_weights(self.devices)[:, np.newaxis] * self.emphasis
        weight, corner = np.array([(c.weight, c.corner) for c in CLASSES.values()]).T
        widths = self.samples.widths
        return (by_device * weight).repeat(widths, axis=1), (
            self.leniency * corner.repeat(widths)
        ) ** 2

    def _factors(self, errors: Array) -> tuple[Array, Array]:
        """Return what multiplies each error, and the root of the rest of each device's cost."""
        weight, corner = self._weights
        unit = corner * self.samples.counts
        z = self.samples.class_sums(errors**2) / unit
        rest = weight * (np.log1p(z) - z / (1 + z))
        rest = (rest / self.samples.widths.repeat(self.samples.widths)).clip(min=0)
        return np.sqrt(weight / ((1 + z) * unit)), np.sqrt(rest.sum(axis=1, keepdims=True))


def device_weights(devices: Sequence[Points]) -> Array:
    """Return 1 for the devices nearest to 27 C, and less for the others if they are the fewer."""
    temps = np.array([device.transistor.temp for device in devices])
    usual = np.abs(temps - temps[np.abs(temps - 27).argmin()]) < 10
    others = _OFF_NOMINAL_WEIGHT * np.count_nonzero(~usual) / np.count_nonzero(usual)
    return np.where(usual, 1.0, np.clip(others, _OFF_NOMINAL_WEIGHT, 1.0))


class Samples:
    """Evenly spread points of each class of each device, in one rectangular table.

    Its columns are the samples' first points, the second points of all but the currents, and the
    third and fourth points of the gains.
    """

    def __init__(self, devices: Sequence[Points], density: float) -> None:
        usable = [[_forward(device, kind) for device in devices] for kind in CLASSES]
        self.widths = np.array(
            [
                max(1, min(round(density * c.samples), max(at.shape[1] for at in ats)))
                for c, ats in zip(CLASSES.values(), usable, strict=True)
            ]
        )
        self._starts = np.cumsum(self.widths) - self.widths
        self._slopes, self._gains, self._end = self._starts[2], self._starts[-1], self.widths.sum()
        rng = np.random.default_rng(0)
        tables = [
            np.stack([_spread(at, count, rng) for at in ats], axis=1)
            for ats, count in zip(usable, self.widths, strict=True)
        ]
        picks = np.hstack([table[row] for row in range(4) for table in tables if row < len(table)])
        self._present = picks[:, : self._end] >= 0
        self.counts = self.class_sums(self._present.astype(float)).clip(min=1)
        # A card that starts far off would see only its leakage, and no way toward the data.
        self.biases = Biases.of(devices, list(picks)).channel_only()
        measured = np.array([device.id[at] for device, at in zip(devices, picks, strict=True)])
        self._measured = np.where(self._present, self._figures(measured), 1.0)
        self._least = np.where(np.arange(self._end) < self._slopes, 1e-100, _LEAST_SLOPE_RATIO)

    def rms(self, current: Array) -> dict[str, Array]:
        """Return each device's RMS error by class; NaN where it has no points."""
        squares = self.class_sums(self.errors(current).clip(-WORST_ERROR, WORST_ERROR) ** 2)
        found = np.where(self._present, np.sqrt(squares / self.counts), np.nan)
        return dict(zip(CLASSES, found[:, self._starts].T, strict=True))

    def errors(self, current: Array) -> Array:
        """Return ln(model/measured), continued as a line where a slope nears the wrong sign."""
        ratio = self._ratios(current)
        beyond = np.maximum((self._least - ratio) / _LEAST_SLOPE_RATIO, 0)
        return np.asarray(np.log(np.maximum(ratio, self._least)) - beyond)

    def error_slopes(self, current: Array, moves: Array) -> Array:
        """Return the derivatives of `errors`, from those of the current along a first axis."""
        found = self._steps(moves)
        with np.errstate(all="ignore"):
            ends = self._gain_points(current)
            a, b, c, d = map(np.divide, self._gain_points(moves), ends)
            gains = (a - b - inverse_gain(*ends) * (c - d)) / np.log(ends[2] / ends[3])
        found[..., self._gains :] = np.where(np.isfinite(gains), gains, 0.0)
        ratio = self._ratios(current)
        below = np.where(ratio > self._least, ratio, _LEAST_SLOPE_RATIO)
        found *= self._present / (below * self._measured)
        return found

    def class_sums(self, values: Array) -> Array:
        """Return, in each place, the sum over that device's class."""
        return np.add.reduceat(values, self._starts, axis=-1).repeat(self.widths, axis=-1)

    def _ratios(self, current: Array) -> Array:
        ratio = self._figures(current) / self._measured
        return np.where(self._present, np.where(np.isfinite(ratio), ratio, 0.0), 1.0)

    def _figures(self, current: Array) -> Array:
        figures = self._steps(current)
        figures[..., self._gains :] = inverse_gain(*self._gain_points(current))
        return figures

    def _steps(self, current: Array) -> Array:
        steps = current[..., : self._end].copy()
        steps[..., self._slopes :] -= current[..., self._end : 2 * self._end - self._slopes]
        return steps

    def _gain_points(self, current: Array) -> list[Array]:
        others = np.split(current[..., -3 * self.widths[-1] :], 3, axis=-1)
        return [current[..., self._gains : self._end], *others]


def _forward(device: Points, kind: str) -> Index:
    """Return a class without the currents that oppose their bias, which are noise.

    Also left out is a gm near or below zero, whose relative error means nothing.
    """
    points = device.fitted[kind]
    at = points[0]
    wanted = device.id[at] * (device.vd[at] - device.vs[at]) > 0
    if kind == "gm":
        rise, step = np.diff([np.log(np.abs(device.id[points])), device.vg[points]], axis=1)[:, 0]
        wanted &= rise * step * (device.vg - device.vs).max() > _FLATTEST * step**2
    return points[:, wanted]


def _spread(points: Index, count: int, rng: np.random.Generator) -> Index:
    """Return `count` of the columns, one from each equal stretch; -1 pads a shorter class."""
    rows, have = points.shape
    if have <= count:
        return np.hstack([points, np.full((rows, count - have), -1)])
    return points[:, ((np.arange(count) + rng.random(count)) * have / count).astype(int)]
