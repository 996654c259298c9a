"""Which measured points count, and the error of a simulated current at them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import InputError
from pinchoff.data.records import Curve, Measurements, Transistor
from pinchoff.models.points import Array

Index = NDArray[np.intp]

METRICS = ("on", "sub", "gm", "gds")
SLOPES = ("gm", "gds", "gds_span")
LEAST_VDS = 0.04  # V; below it an instrument's offset shows
ON_CURRENT = 1e-6  # A per square
WORST_ERROR = 5.0
_LOWEST_FLOOR = 1e-14  # A
_STEPS_A_SWEEP = 25


@dataclass(frozen=True, eq=False)
class Points:
    """A transistor's curves end to end, as for an n-channel device with its bulk at 0 V.

    `scored` lists the points of each metric; a slope runs from the point before to the one listed.
    `fitted` has, for each class of the fit, a row of points and a row of those where slopes start.
    `ib` is NaN where it was not measured.
    """

    transistor: Transistor
    vg: Array
    vd: Array
    vs: Array
    id: Array
    ib: Array
    floor: float
    scored: Mapping[str, Index]
    fitted: Mapping[str, Index]

    @property
    def label(self) -> str:
        """The device and its temperature, for messages."""
        return f"{self.transistor.name} at {self.transistor.temp:g} C"

    def errors(self, simulated: Array) -> dict[str, float]:
        """Return the RMS of ln(simulated/measured) for each metric; NaN if it has no points."""
        result = {}
        for metric in METRICS:
            at = self.scored[metric]
            model, data = simulated[at], self.id[at]
            if metric in SLOPES:
                model, data = model - simulated[at - 1], data - self.id[at - 1]
            result[metric] = rms(log_error(model, data))
        return result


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


def classify(transistor: Transistor, polarity: int, floor: float | None) -> Points:
    """Sort a transistor's points into classes. With no `floor`, its own data give one."""
    curves = transistor.curves
    floor = _noise_floor(curves, polarity) if floor is None else floor
    strong = ON_CURRENT * transistor.w / transistor.l
    starts = np.cumsum([0, *(curve.id.size for curve in curves[:-1])])

    def joined(values: Iterable[Array]) -> Array:
        return np.asarray(polarity * np.concatenate(list(values)))

    def classes(*, thinned: bool) -> dict[str, Index]:
        parts = [_classes(curve, floor / transistor.m, strong, thinned) for curve in curves]
        shifted = list(zip(parts, starts, strict=True))
        return {kind: np.hstack([one[kind] + start for one, start in shifted]) for kind in parts[0]}

    return Points(
        transistor=transistor,
        vg=joined(c.vg - c.vb for c in curves),
        vd=joined(c.vd - c.vb for c in curves),
        vs=joined(c.vs - c.vb for c in curves),
        id=joined(c.id for c in curves),
        ib=joined(np.full(c.id.size, np.nan) if c.ib is None else c.ib for c in curves),
        floor=floor / transistor.m,
        scored={kind: at[0] for kind, at in classes(thinned=False).items() if kind in METRICS},
        fitted=classes(thinned=True),
    )


def _classes(curve: Curve, floor: float, strong: float, thinned: bool) -> dict[str, Index]:
    """Return each class's points over their partners. Thinning lifts fine steps above noise."""
    size, vds = np.abs(curve.id), np.abs(curve.vd - curve.vs)
    valid = (vds >= LEAST_VDS - 1e-9) & (size >= floor)
    for leakage in (curve.ig, curve.ib):
        if leakage is not None:
            valid &= size >= 10 * np.abs(leakage)
    on, sub = valid & (size >= strong), valid & (size < strong)
    fresh = True if curve.repeated is None else ~curve.repeated

    def pairs(mask: NDArray[np.bool_], swept: str, stride: int) -> Index:
        after = np.arange(stride, size.size)
        before = after - stride
        growth = size[after] - size[before]
        counts = growth != 0
        if swept == "vd":
            growth *= np.sign(vds[after] - vds[before])
            counts = growth > 1e-3 * (size[after] + size[before]) / 2
        return np.array([after, before])[
            :, mask[after] & mask[before] & counts & (curve.swept == swept)
        ]

    stride = max(1, size.size // _STEPS_A_SWEEP) if thinned else 1
    return {
        "on": np.tile(np.flatnonzero(on & fresh), (2, 1)),
        "sub": np.tile(np.flatnonzero(sub & fresh), (2, 1)),
        "gm": pairs(on, "vg", stride),
        "gds": pairs(on, "vd", stride),
        # A quarter of a sweep resolves the gds of a long or weakly inverted device.
        "gds_span": pairs(valid & (size >= 100 * floor), "vd", max(1, size.size // 4)),
    }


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
