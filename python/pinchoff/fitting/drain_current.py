"""The objective of a fit to silicon: errors in current, slope and gain, less each device's luck."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pinchoff.fitting.biases import (
    Biases,
    BySize,
    NormalEquations,
    differentiated,
    scaled,
    shapes_at,
)
from pinchoff.fitting.points import WORST_ERROR, Device, Index, inverse_gain
from pinchoff.fitting.search import PULL, FitParameter, Quadratic, Values
from pinchoff.fitting.tracing import Differentiable
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import Array
from pinchoff.reference.numerics import Quantities, Value
from pinchoff.reference.scaling import term_shape


@dataclass(frozen=True)
class _Class:
    samples: int
    weight: float
    corner: float  # the RMS error beyond which a device's pull on the fit fades


# Currents, then steps between two points, then the gain, which takes four.
CLASSES = {
    "on": _Class(18, 3.0, 0.02),
    "sub": _Class(18, 1.0, 0.12),
    "gm": _Class(14, 1.8, 0.02),
    "gds": _Class(36, 6.5, 0.125),
    "gds_span": _Class(5, 0.06, 0.2),
    "gain": _Class(7, 0.25, 0.12),
}
# A device's standard deviations: over the root of its area in µm², at the shortest length, and for
# any size. They are wider than a pair's matching, as the devices lie far apart.
_SCATTER = {"dvt": (4e-3, 1e-2, 1e-3), "kgain": (0.02, 0.02, 0.002)}
_FULL_SET = 30  # devices; fewer are weighted and sampled as if they were this many
_OFF_NOMINAL_WEIGHT = 0.35
_LEAST_SLOPE_RATIO = 0.1


class Scatter:
    """How each transistor departs from its process by chance, in threshold and in gain.

    Mismatch grows as a device shrinks (Pelgrom), and one sample of a size cannot show whether its
    departure is that or a trend. So each has offsets of its own, drawn toward zero by these laws,
    which are fitted with the card and then left out of it. `size` scales the laws.
    """

    def __init__(self, devices: Sequence[Device], lmin: float, size: float) -> None:
        # A transistor keeps its offsets at every temperature.
        keys = [(t.name, t.w, t.l, t.m, t.sa, t.sb) for t in (d.transistor for d in devices)]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        self._owners = np.array([numbers[key] for key in keys])
        w, l, m = np.array([key[1:4] for key in numbers]).T
        by_cause = np.array([1e-12 / (w * l * m), (lmin / l) ** 2, np.ones(len(l))])
        self._variances = by_cause.T @ np.square([*_SCATTER.values()]).T
        self.size, self.offsets = size, np.zeros_like(self._variances)

    def applied(self, x: Quantities) -> dict[str, Value]:
        """Return the devices' quantities with their offsets."""
        own = zip(_SCATTER, self.offsets[self._owners].T, strict=True)
        return {**x, **{name: x[name] + offset[:, np.newaxis] for name, offset in own}}

    def eliminated(self, equations: NormalEquations) -> Quadratic:
        """Return the cost of a card whose offsets follow it, by Schur's complement.

        The last parameters of the `equations` are the offsets' quantities.
        """
        card = np.arange(len(equations.owners) - len(_SCATTER))
        own = equations.owners[len(card) :]
        here, stiffness = self.offsets, PULL / (self._variances * (self.size**2 + 1e-12))
        coupling = equations.curvature[:, own][..., equations.owners] * equations.slopes[:, None]
        coupling, gradient = self._summed(coupling), self._summed(equations.gradient[:, own])
        inverse = np.linalg.inv(coupling[..., len(card) :] + stiffness[:, None] * np.eye(len(own)))
        gradient += stiffness * here
        own_step = -(inverse @ gradient[..., np.newaxis])[..., 0]
        freedom = -np.linalg.slogdet(inverse * stiffness[:, np.newaxis])[1].sum()
        coupling = coupling[..., card]
        response = inverse @ coupling

        def follow(step: Array, share: float) -> None:
            self.offsets = here + share * own_step - response @ step

        return Quadratic(
            equations.cost + float(np.sum(stiffness * here**2)),
            equations.pushes[card] + np.tensordot(own_step, coupling),
            equations.crossed(card, card) - np.tensordot(coupling, response, ((0, 1), (0, 1))),
            follow,
            float(np.sum(gradient * own_step) + PULL * freedom),
        )

    def _summed(self, by_device: Array) -> Array:
        total = np.zeros((len(self.offsets), *by_device.shape[1:]))
        np.add.at(total, self._owners, by_device)
        return total


class DrainCurrent(BySize):
    """Each class of each device costs ln(1 + (RMS error/corner)²), so that no device can drag.

    `density` multiplies the samples taken from each device, and `leniency` the corners. A few
    devices count for as much as a full set.
    """

    def __init__(
        self, devices: Sequence[Device], scatter: Scatter, density: float, leniency: float
    ) -> None:
        self.samples = DeviceSamples(
            devices, density * float(np.clip(_FULL_SET / len(devices), 1, 4))
        )
        self._current = Differentiable(lambda x: [self.samples.biases.channel_current(x)])
        self._scatter, by_device = scatter, _device_weights(devices)[:, np.newaxis]
        weight, corner = np.array([(c.weight, c.corner) for c in CLASSES.values()]).T
        weight = by_device * max(1.0, _FULL_SET / by_device.sum()) * weight
        self._weights = weight.repeat(self.samples.widths, axis=1)
        self._units = (leniency * corner.repeat(self.samples.widths)) ** 2 * self.samples.counts

    def quantities(self, values: Values) -> dict[str, Value]:
        """Return the devices' quantities, each with its own offsets."""
        return self._scatter.applied(scaled(values, self.samples.biases.instance))

    def weight_shapes(self, values: Values, names: Sequence[str]) -> list[Value]:
        """Return what each of these weights multiplies, at the devices."""
        by = shapes_at(values, self.samples.biases.instance)
        return [term_shape(name, by) for name in names]

    def by_quantity(self, x: Quantities, names: Sequence[str]) -> tuple[float, Array, Array]:
        """Return the cost, with each device's gradient and curvature by some of its quantities.

        Holding the errors' weights gives the true gradient, and a curvature that never promises
        too much.
        """
        samples = self.samples
        current, moves = differentiated(self._current, x, names)
        errors = samples.errors(current[0])
        z = samples.class_sums(errors**2) / self._units
        cost = np.sum(self._weights * np.log1p(z) / samples.widths.repeat(samples.widths))
        factor = np.sqrt(self._weights / ((1 + z) * self._units))
        rows = (samples.error_slopes(current[0], moves[:, 0]) * factor).swapaxes(0, 1)
        gradient = (rows @ (errors * factor)[..., np.newaxis])[..., 0]
        return float(cost), gradient, rows @ rows.swapaxes(1, 2)

    def quadratic(self, values: Values, params: Sequence[FitParameter]) -> Quadratic:
        """Return the cost about a card, with each device's offsets free to follow it."""
        own = [FitParameter(name, 0.0, 1.0, -np.inf, np.inf, False) for name in _SCATTER]
        still = {name: parameter_table()[name].default for name in _SCATTER}
        return self._scatter.eliminated(self.normal_equations({**values, **still}, [*params, *own]))

    def roughness(self, values: Values) -> float:
        """Return the median errors of the current in corners, less what the offsets explain."""
        errors = self.samples.rms(self.samples.biases.channel_current(self.quantities(values)))
        known = {kind: errors[kind][np.isfinite(errors[kind])] for kind in ("on", "sub")}
        return float(
            max(np.median(e) / CLASSES[kind].corner for kind, e in known.items() if e.size)
        )


def _device_weights(devices: Sequence[Device]) -> Array:
    """Return 1 for the devices nearest to 27 C, and less for the others if they are the fewer."""
    temps = np.array([device.transistor.temp for device in devices])
    usual = np.abs(temps - temps[np.abs(temps - 27).argmin()]) < 10
    others = _OFF_NOMINAL_WEIGHT * np.count_nonzero(~usual) / np.count_nonzero(usual)
    return np.where(usual, 1.0, np.clip(others, _OFF_NOMINAL_WEIGHT, 1.0))


class DeviceSamples:
    """Evenly spread points of each class of each device, in one rectangular table.

    Its columns are the samples' first points, the second points of all but the currents, and the
    third and fourth points of the gains.
    """

    def __init__(self, devices: Sequence[Device], density: float) -> None:
        usable = [[device.fitted[kind] for device in devices] for kind in CLASSES]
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
        self.biases = Biases.of(devices, list(picks))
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


def _spread(points: Index, count: int, rng: np.random.Generator) -> Index:
    """Return `count` of the columns, one from each equal stretch; -1 pads a shorter class."""
    rows, have = points.shape
    if have <= count:
        return np.hstack([points, np.full((rows, count - have), -1)])
    return points[:, ((np.arange(count) + rng.random(count)) * have / count).astype(int)]
