"""The objective of the DC fit: errors in current and slope, and breaches of physics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from pinchoff.extract.points import SLOPES, Index, Points
from pinchoff.extract.search import STEP, Knob, Values
from pinchoff.models.points import Array
from pinchoff.reference.channel import channel, ionisation_ratio
from pinchoff.reference.numerics import Quantities
from pinchoff.reference.scaling import ADDITIVE, scale, shapes, term_shape, with_defaults


@dataclass(frozen=True)
class _Class:
    samples: int
    weight: float
    corner: float  # the RMS error beyond which a device's pull on the fit fades


CLASSES = {
    "on": _Class(18, 1.2, 0.035),
    "sub": _Class(22, 2.0, 0.12),
    "gm": _Class(12, 1.2, 0.03),
    "gds": _Class(30, 2.1, 0.10),
    "gds_span": _Class(8, 0.15, 0.2),
}
_OFF_NOMINAL_WEIGHT = 0.4
_LEAST_SLOPE_RATIO = 0.1


@dataclass(frozen=True, eq=False)
class Biases:
    """Transistors down the rows, and each one's biases, from its bulk, along the columns."""

    w: Array
    l: Array
    nf: Array
    temp: Array
    vg: Array
    vd: Array
    vs: Array

    @staticmethod
    def of(devices: Sequence[Points], picks: Sequence[Index]) -> "Biases":
        """Take equally many points from each device."""
        sizes = np.array(
            [[getattr(d.transistor, k) for d in devices] for k in ("w", "l", "nf", "temp")]
        )
        rows = [
            [getattr(d, k)[at] for d, at in zip(devices, picks, strict=True)]
            for k in ("vg", "vd", "vs")
        ]
        return Biases(*sizes[:, :, np.newaxis], *np.array(rows))

    def quantities(self, values: Values) -> dict[str, Array]:
        """Scale a card to these transistors."""
        return scale({**values, "nf": self.nf, "temp": self.temp}, self.w, self.l, self.temp)

    def current(self, values: Values) -> Array:
        """Return a card's drain current, without the junction's."""
        return self._current(self.quantities(values))

    def _current(self, x: Quantities) -> Array:
        state = channel(x, self.vg, self.vd, self.vs)
        if not np.any(x["impact"]):
            return np.asarray(state.current)
        return np.asarray(state.current * (1 + (self.vd > self.vs) * ionisation_ratio(x, state)))

    def differentiate(
        self, function: Callable[[Array], Array], values: Values, knobs: Sequence[Knob]
    ) -> tuple[Array, Array]:
        """Return a function of the currents and its derivatives by the knobs, on the last axis.

        Each quantity is moved once; the derivatives by its terms follow from their shapes.
        """
        card = with_defaults(values)
        x = self.quantities(card)
        by = shapes(card, self.w / self.nf, self.l, x["kelvin"])
        here = function(self._current(x))
        by_quantity: dict[str, Array] = {}
        columns = np.empty((len(knobs), *here.shape))
        for column, knob in zip(columns, knobs, strict=True):
            quantity, is_term, _ = knob.name.partition("_")
            unit = 1.0 if quantity in ADDITIVE else card[quantity]
            if quantity not in by_quantity:
                step = STEP * (unit or 1e-2)
                moved = {**card, quantity: card[quantity] + step}
                by_quantity[quantity] = (function(self.current(moved)) - here) / step
            chain = unit * term_shape(knob.name, by) if is_term else 1.0
            column[:] = by_quantity[quantity] * (chain * knob.slope(card[knob.name]))
        return here, np.moveaxis(columns, 0, -1)


@dataclass(frozen=True, eq=False)
class Rules:
    """Demands that a weighted sum of ln(current) over each row of `biases` reach `least`."""

    biases: Biases
    weights: Array
    least: Array

    @staticmethod
    def joined(parts: Sequence["Rules"]) -> "Rules":
        """Stack the rows of several sets of rules."""
        columns = [[getattr(p.biases, field.name) for p in parts] for field in fields(Biases)]
        weights, least = np.vstack([p.weights for p in parts]), np.vstack([p.least for p in parts])
        return Rules(Biases(*map(np.vstack, columns)), weights, least)

    def shortfall(self, current: Array) -> Array:
        """Return by how much each row misses, which is negative where it holds."""
        total = np.sum(self.weights * np.log(np.abs(current) + 1e-300), axis=1, keepdims=True)
        return np.asarray(self.least - total)


@dataclass(frozen=True, eq=False)
class DrainCurrent:
    """Each class of each device costs ln(1 + (RMS error/corner)²), so that no device can drag.

    `density` multiplies the samples taken from each device, and `leniency` the corners.
    """

    devices: Sequence[Points]
    density: float = 1.0
    leniency: float = 1.0
    emphasis: float = 1.0
    rules: Rules | None = None
    rule_weight: float = 0.01

    def residuals(self, values: Values) -> Array:
        """Return residuals whose squares add up to the cost."""
        samples = self.samples
        errors = samples.errors(samples.biases.current(values))
        weighted = (errors * self._factors(errors)[0]).ravel()
        if self.rules is None:
            return weighted
        missed = self.rules.shortfall(self.rules.biases.current(values))
        return np.append(weighted, self.rule_weight * missed.clip(min=0))

    def jacobian(self, values: Values, knobs: Sequence[Knob]) -> Array:
        """Return the residuals' derivatives by the knobs."""
        samples = self.samples
        errors, slopes = samples.biases.differentiate(samples.errors, values, knobs)
        factor, fade = self._factors(errors)
        along = samples.class_sums(errors[..., np.newaxis] * slopes)
        weighted = factor[..., np.newaxis] * slopes + (fade * errors)[..., np.newaxis] * along
        weighted = weighted.reshape(-1, len(knobs))
        if self.rules is None:
            return np.asarray(weighted)
        missed, slopes = self.rules.biases.differentiate(self.rules.shortfall, values, knobs)
        return np.vstack([weighted, self.rule_weight * (missed > 0) * slopes[:, 0]])

    @cached_property
    def samples(self) -> "Samples":
        """The points that stand for each device."""
        return Samples(self.devices, self.density)

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        temps = np.array([[device.transistor.temp] for device in self.devices])
        usual = temps.flat[np.abs(temps - 27).argmin()]
        by_device = np.where(np.abs(temps - usual) < 10, 1.0, _OFF_NOMINAL_WEIGHT) * self.emphasis
        weight, corner = np.array([(c.weight, c.corner) for c in CLASSES.values()]).T
        widths = self.samples.widths
        return by_device * weight.repeat(widths), (self.leniency * corner.repeat(widths)) ** 2

    def _factors(self, errors: Array) -> tuple[Array, Array]:
        """Return what multiplies each error, and twice its derivative by the sum of squares."""
        weight, corner = self._weights
        unit = corner * self.samples.counts
        z = self.samples.class_sums(errors**2) / unit + 1e-6
        loss = np.log1p(z)
        factor = np.sqrt(weight * loss / (z * unit))
        return factor, factor * (1 / ((1 + z) * loss) - 1 / z) / unit


class Samples:
    """Evenly spread points of each class of each device, in one rectangular table."""

    def __init__(self, devices: Sequence[Points], density: float) -> None:
        usable = [{kind: _forward(d, kind) for kind in CLASSES} for d in devices]
        self.widths = np.array(
            [
                max(1, min(round(density * c.samples), max(one[kind].shape[1] for one in usable)))
                for kind, c in CLASSES.items()
            ]
        )
        self._starts = np.cumsum(self.widths) - self.widths
        self._is_slope = np.repeat([kind in SLOPES for kind in CLASSES], self.widths)
        rng = np.random.default_rng(0)
        rows = [
            np.hstack(
                [_spread(at, n, rng) for at, n in zip(one.values(), self.widths, strict=True)]
            )
            for one in usable
        ]
        self._present = np.array(rows)[:, 0] >= 0
        self.counts = self.class_sums(self._present.astype(float)).clip(min=1)
        picks = [np.append(row[0], row[1, self._is_slope]).clip(min=0) for row in rows]
        self.biases = Biases.of(devices, picks)
        measured = np.array([device.id[at] for device, at in zip(devices, picks, strict=True)])
        self._measured = np.where(self._present, self._steps(measured), 1.0)

    def errors(self, current: Array) -> Array:
        """Return ln(model/measured), continued as a line where a slope nears the wrong sign."""
        ratio = np.where(self._present, self._steps(current) / self._measured, 1.0)
        least = np.where(self._is_slope, _LEAST_SLOPE_RATIO, 1e-100)
        beyond = np.maximum((least - ratio) / _LEAST_SLOPE_RATIO, 0)
        return np.asarray(np.log(np.maximum(ratio, least)) - beyond)

    def class_sums(self, values: Array) -> Array:
        """Return, in each place, the sum over that device's class."""
        return np.add.reduceat(values, self._starts, axis=1).repeat(self.widths, axis=1)

    def _steps(self, current: Array) -> Array:
        steps = current[:, : self._is_slope.size].copy()
        steps[:, self._is_slope] -= current[:, self._is_slope.size :]
        return steps


def _forward(device: Points, kind: str) -> Index:
    """Return a class without the points whose current opposes their bias: those are noise."""
    pairs = device.fitted[kind]
    return pairs[:, (device.id * (device.vd - device.vs))[pairs[0]] > 0]


def _spread(pairs: Index, count: int, rng: np.random.Generator) -> Index:
    """Return `count` of the columns, one from each equal stretch; -1 pads a shorter class."""
    have = pairs.shape[1]
    if have <= count:
        return np.pad(pairs, [(0, 0), (0, count - have)], constant_values=-1)
    return pairs[:, ((np.arange(count) + rng.random(count)) * have / count).astype(int)]
