"""Which measured points count, and the error of a simulated current at them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import InputError
from pinchoff.data.records import TERMINALS, Curve, Measurements, Transistor
from pinchoff.models.points import Array

Index = NDArray[np.intp]
Mask = NDArray[np.bool_]

METRICS = ("on", "sub", "gm", "gds", "gain")
LEAST_VDS = 0.04  # V; below it an instrument's offset shows
ON_CURRENT = 1e-6  # A per square
WORST_ERROR = 5.0
_LOWEST_FLOOR = 1e-14  # A
_STEPS_A_SWEEP = 25
_AMPLIFYING = (1e-8, 1e-5)  # A per square
_HEADROOM = 0.15  # V that an amplifier keeps above 2·Id/gm
_FLATTEST = 0.1  # gm/Id times the highest gate bias
_MOST_GAINS = 200  # of one device


@dataclass(frozen=True, eq=False)
class Device:
    """A transistor's curves end to end, as for an n-channel device with its bulk at 0 V.

    `ig` and `ib` are NaN where they were not measured. The channel's current counts from `floor`
    up, and a leakage from `faintest`.
    """

    transistor: Transistor
    vg: Array
    vd: Array
    vs: Array
    id: Array
    ig: Array
    ib: Array
    floor: float
    faintest: float

    @property
    def label(self) -> str:
        """The device and its temperature, for messages."""
        return f"{self.transistor.name} at {self.transistor.temp:g} C"

    @cached_property
    def scored(self) -> dict[str, Index]:
        """The points of each metric but `gain`; a slope starts at the point before."""
        return {kind: at[0] for kind, at in self._classes(np.ones_like(self._lengths)).items()}

    @cached_property
    def fitted(self) -> dict[str, Index]:
        """For each class of the fit, a row of points and, below it, those where slopes start.

        Fine steps are taken several at a time, which lifts them above the noise.
        """
        classes = self._classes(self._lengths // _STEPS_A_SWEEP)
        # A quarter of a sweep resolves the gds of a long or weakly inverted device.
        clear = self._valid & (np.abs(self.id) >= 100 * self.floor)
        span = self._steps(clear, "vd", self._lengths // 4)
        classes |= {"gds_span": span, "gain": self._amplifying}
        # A current that opposes its bias is noise.
        forward = self.id * (self.vd - self.vs) > 0
        classes = {kind: at[:, forward[at[0]]] for kind, at in classes.items()}
        # The relative error of a gm near or below zero means nothing.
        gm = classes["gm"]
        rise, step = np.diff([np.log(np.abs(self.id[gm])), self.vg[gm]], axis=1)[:, 0]
        return classes | {
            "gm": gm[:, rise * step * (self.vg - self.vs).max() > _FLATTEST * step**2]
        }

    def errors(self, simulated: Array) -> dict[str, float]:
        """Return the RMS of ln(simulated/measured) for each metric; NaN if it has no points."""
        result = {}
        for metric, at in self.scored.items():
            model, data = simulated[at], self.id[at]
            if metric in ("gm", "gds"):
                model, data = model - simulated[at - 1], data - self.id[at - 1]
            result[metric] = rms(log_error(model, data))
        model, data = (inverse_gain(*current[self._amplifying]) for current in (simulated, self.id))
        return result | {"gain": rms(log_error(model, data))}

    @cached_property
    def curve(self) -> Index:
        """The number of each point's curve."""
        curves = self.transistor.curves
        return np.repeat(np.arange(len(curves)), [curve.id.size for curve in curves])

    def is_swept(self, terminal: str) -> Mask:
        """Say of each point whether it lies on a sweep of that terminal."""
        return np.array([curve.swept == terminal for curve in self.transistor.curves])[self.curve]

    @cached_property
    def _lengths(self) -> Index:
        return np.bincount(self.curve)[self.curve]

    @cached_property
    def _valid(self) -> Mask:
        size = np.abs(self.id)
        least = np.fmax(self.floor, 10 * np.fmax(np.abs(self.ig), np.abs(self.ib)))
        return np.asarray((np.abs(self.vd - self.vs) >= LEAST_VDS - 1e-9) & (size >= least))

    @cached_property
    def _per_square(self) -> Array:
        return np.abs(self.id) * self.transistor.l / self.transistor.w

    def _classes(self, strides: Index) -> dict[str, Index]:
        on = self._valid & (np.abs(self.id) >= ON_CURRENT * self.transistor.w / self.transistor.l)
        curves = self.transistor.curves
        fresh = ~np.concatenate(
            [np.zeros(c.id.size, dtype=bool) if c.repeated is None else c.repeated for c in curves]
        )
        return {
            "on": np.flatnonzero(on & fresh)[np.newaxis],
            "sub": np.flatnonzero(self._valid & ~on & fresh)[np.newaxis],
            "gm": self._steps(on, "vg", strides),
            "gds": self._steps(on, "vd", strides),
        }

    def _steps(self, mask: Mask, swept: str, strides: Index) -> Index:
        """Return the points of `mask` over those a stride before, if the step is resolved."""
        after = np.flatnonzero(mask & self.is_swept(swept))
        before = after - strides[after].clip(min=1)
        pairs = np.array([after, before])[:, before >= 0]
        pairs = pairs[:, mask[pairs[1]] & np.equal(*self.curve[pairs])]
        size, vds = np.abs(self.id[pairs]), np.abs(self.vd[pairs] - self.vs[pairs])
        growth = size[0] - size[1]
        if swept == "vg":
            return pairs[:, growth != 0]
        return pairs[:, growth * np.sign(vds[0] - vds[1]) > 1e-3 * size.mean(axis=0)]

    @cached_property
    def _amplifying(self) -> Index:
        """Steps of a drain sweep where amplifiers work, over the nearest step of a gate sweep."""
        vgs, vds = self.vg - self.vs, self.vd - self.vs
        clear = self._valid & (self.id >= 30 * self.floor) & (vds > 0)
        weak = clear & (self._per_square >= _AMPLIFYING[0]) & (self._per_square <= _AMPLIFYING[1])
        drain = self._steps(weak, "vd", self._lengths // 8)
        gate = self._steps(clear, "vg", self._lengths // (2 * _STEPS_A_SWEEP))
        with np.errstate(all="ignore"):
            vdsat = 2 * np.diff(vgs[gate], axis=0)[0] / np.diff(np.log(self.id[gate]), axis=0)[0]
        saturated = (vdsat > 0) & (vds[gate[0]] >= vdsat + _HEADROOM)
        gate, vdsat = gate[:, saturated], vdsat[saturated]
        if not (gate.size and drain.size):
            return np.empty((4, 0), dtype=np.intp)
        drain = drain[:, :: 1 + drain.shape[1] // _MOST_GAINS]
        along, across, body = (
            np.abs(v[drain].mean(axis=0)[:, np.newaxis] - v[gate].mean(axis=0))
            for v in (vgs, vds, self.vs)
        )
        apart = np.where((along <= 2 * _HEADROOM / 3) & (body < 2e-3), along + across / 20, np.inf)
        nearest = apart.argmin(axis=1)
        near = np.isfinite(apart.min(axis=1))
        near &= vds[drain].min(axis=0) >= vdsat[nearest] + _HEADROOM
        return np.vstack([drain, gate[:, nearest]])[:, near]


def inverse_gain(drain: Array, drain_before: Array, gate: Array, gate_before: Array) -> Array:
    """Return a figure in proportion to gds/gm, from the currents at the ends of two steps."""
    with np.errstate(all="ignore"):
        return np.asarray(np.log(drain / drain_before) / np.log(gate / gate_before))


def log_error(simulated: Array, measured: Array) -> Array:
    """Return ln(simulated/measured), clipped; a wrong sign counts as the worst error."""
    with np.errstate(all="ignore"):
        ratio = simulated / measured
        return np.where(ratio > 0, np.log(ratio).clip(-WORST_ERROR, WORST_ERROR), WORST_ERROR)


def rms(values: Array) -> float:
    """Return the root mean square, or NaN of nothing."""
    return float(np.sqrt(np.mean(values**2))) if values.size else np.nan


def median_errors(errors: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """Return each metric's median over the devices that have it."""
    rows = list(errors)
    known = {m: [row[m] for row in rows if np.isfinite(row[m])] for m in METRICS}
    return {metric: float(np.median(values)) for metric, values in known.items() if values}


def find_polarity(data: Measurements) -> int:
    """Return 1 if the current grows as the gate rises, and -1 if it grows as the gate falls."""
    votes: dict[int, str] = {}
    tally = 0
    for transistor in data.transistors:
        vg, vds, current = np.hstack([(c.vg - c.vs, c.vd - c.vs, c.id) for c in transistor.curves])
        driven = np.abs(vds) >= LEAST_VDS
        if not np.any(current[driven]):
            continue
        vg, conductance = vg[driven], np.abs(current[driven] / vds[driven])
        lean = np.average(vg, weights=conductance) - vg.mean() if np.ptp(vg) else vg[0]
        votes.setdefault(int(np.sign(lean)), transistor.name)
        tally += int(np.sign(lean))
    if not votes.keys() - {0}:
        raise InputError(f"no transistor conducts at a drain bias of {LEAST_VDS} V or more")
    if abs(tally) <= len(data.transistors) / 2 and {1, -1} <= votes.keys():
        raise InputError(
            f"the data mix n-channel ({votes[1]}) and p-channel ({votes[-1]}) devices; "
            "a card is for one polarity"
        )
    return 1 if tally >= 0 else -1


def classify(transistor: Transistor, polarity: int, floor: float | None) -> Device:
    """Return a transistor's points. With no `floor`, its own data give one."""
    curves = transistor.curves
    # A floor that comes from the data lies ten times above their leakage.
    share = 0.01 if floor is None else 0.3
    floor = (_noise_floor(curves, polarity) if floor is None else floor) / transistor.m
    vg, vd, vs, vb, *currents = (
        polarity * column(transistor, name) for name in (*TERMINALS, "id", "ig", "ib")
    )
    drain, gate, bulk = currents
    return Device(transistor, vg - vb, vd - vb, vs - vb, drain, gate, bulk, floor, share * floor)


def column(transistor: Transistor, name: str) -> Array:
    """Return a field of a transistor's curves, end to end; NaN where it was not measured."""
    parts = [(getattr(curve, name), curve.id.size) for curve in transistor.curves]
    return np.concatenate([np.full(size, np.nan) if part is None else part for part, size in parts])


def _noise_floor(curves: Iterable[Curve], polarity: int) -> float:
    """Return ten times the current that the gate no longer turns off, be it noise or leakage."""
    levels = [_LOWEST_FLOOR]
    for curve in curves:
        vds = curve.vd - curve.vs
        driven = np.abs(vds) >= LEAST_VDS
        backwards = np.abs(curve.id[driven & (curve.id * vds < 0)])
        if backwards.size:
            levels.append(10 * float(np.median(backwards)))
        if curve.swept == "vg" and driven.all() and curve.id.size > 4:
            levels.append(10 * _plateau(np.abs(curve.id)[np.argsort(polarity * curve.vg)]))
    found = [level for level in levels[1:] if level > 0]
    return max(_LOWEST_FLOOR, float(np.quantile(found, 0.75)) if found else 0.0)


def _plateau(current: Array) -> float:
    """Return the level of the flat foot of a transfer curve, or 0 if it has none."""
    # The running maximum ignores noise that dips toward zero.
    ln_current = np.log(np.maximum.accumulate(current) + _LOWEST_FLOOR)
    rise = np.diff(ln_current)
    steepest = int(np.argmax(np.minimum(rise[1:], rise[:-1])))
    flat = np.flatnonzero(rise[:steepest] < 0.3 * rise[steepest : steepest + 2].min())
    return float(np.median(current[: flat[-1] + 2])) if flat.size else 0.0
