"""Tests 6 to 8: the shape of the current from weak to strong inversion, and into saturation."""

import math

import numpy as np

from pinchoff.models.points import Array
from pinchoff.quality.bench import UT, Bench, gate_label
from pinchoff.quality.results import Curve, Evidence, QualityCheck

_FINE, _COARSE = 0.5e-3, 2e-3  # V
_LOWEST_GATE = -0.6  # V; low enough to turn off a device with no threshold
_ABOVE_LEAKAGE = 1000
_LEAST_CURRENT = 1e-13  # A; round-off in a model's internal resistors shows below this
_LARGEST_KINK = 0.35
_FEWEST_POINTS = 10


def slope_ratio(bench: Bench) -> Evidence:
    """Id(Vds) starts as 1 - exp(-Vds/UT) in weak inversion, and as a straight line in strong."""
    counts = _gate_counts(bench, _COARSE)
    drain, source = bench.lines({"vd": [0.01, 0.02]}, {"vg": _COARSE}, counts)
    start = _channel_start(drain[0], source[0])
    low, high = drain[:, start:]
    ratio = (high + low) / (3 * (high - low)) if low.size >= _FEWEST_POINTS else _unmeasured()
    checks = [
        QualityCheck("peak", float(ratio.max()), 1.24, 1.32),
        QualityCheck("at the supply", float(ratio[-1]), 0.95, 1.1),
        QualityCheck("largest change in 2 mV", float(np.abs(np.diff(ratio)).max()), high=0.005),
    ]
    return Evidence(checks, [Curve("", _COARSE * np.array(counts[-ratio.size :]), ratio)])


def tree_top(bench: Bench) -> Evidence:
    """gm/Id has one smooth peak, below 1/UT, which a reverse body bias raises."""
    counts = _gate_counts(bench, _FINE)
    drain, source = bench.lines({"vd": bench.gates[1], "vb": [0, -1]}, {"vg": _FINE}, counts)
    plain, biased = map(_efficiency, drain, source)
    checks = [
        QualityCheck("peak of UT gm/Id", float(np.max([plain.max(), biased.max()])), high=1),
        QualityCheck(
            "second rise", float(np.max([second_rise(plain), second_rise(biased)])), high=1e-3
        ),
        QualityCheck("kink ratio", _worst_kink([plain, biased]), high=_LARGEST_KINK),
        QualityCheck(
            "peak's rise at Vsb = 1 V (%)", 100 * float(biased.max() / plain.max() - 1), low=2
        ),
    ]
    vg = _FINE * (np.array(counts[1:]) - 0.5)
    curves = [Curve(f"|Vsb| = {n} V", vg[-y.size :], y) for n, y in enumerate([plain, biased])]
    return Evidence(checks, curves)


def output_conductance(bench: Bench) -> Evidence:
    """gds is positive, and passes smoothly into saturation."""
    gates, counts = bench.gates[1:], range(round(bench.model.supply / _FINE) + 1)
    gds = np.diff(bench.lines({"vg": gates}, {"vd": _FINE}, counts)[0]) / _FINE
    # Differences step over Vds = 0, where a model's own derivative can have the wrong sign.
    at_zero = bench.points(["gds"], gates, 0.0)["gds"]
    least = float(np.min([gds.min(), at_zero.min()]))
    checks = [
        QualityCheck("least gds (S)", least, low=1e-15),
        QualityCheck("kink ratio of ln gds", _worst_kink(list(np.log(gds))), high=_LARGEST_KINK),
    ]
    vd = _FINE * (np.array(counts[1:]) - 0.5)
    curves = [Curve(gate_label(vg), vd, y) for vg, y in zip(gates, gds, strict=True)]
    return Evidence(checks, curves)


def kink_ratio(curve: Array) -> float:
    """Compare the largest change in one step with that in four: 0.25 if smooth, 1 at a jump."""
    return float(np.abs(np.diff(curve)).max() / np.abs(curve[4:] - curve[:-4]).max())


def second_rise(curve: Array) -> float:
    """Return the depth of the deepest valley, which is zero if the curve has one peak."""
    from_left, from_right = np.maximum.accumulate(curve), np.maximum.accumulate(curve[::-1])
    return float((np.minimum(from_left, from_right[::-1]) - curve).max())


def _worst_kink(curves: list[Array]) -> float:
    return float(np.max([kink_ratio(curve) for curve in curves]))


def _gate_counts(bench: Bench, step: float) -> range:
    return range(round(_LOWEST_GATE / step), round(bench.model.supply / step) + 1)


def _channel_start(drain: Array, source: Array) -> int:
    """Return the index from which the channel's current is well above the leakage."""
    off = np.argmin(np.abs(drain))
    leakage = max(abs(drain[off]), abs(drain[off] + source[off]))
    buried = drain <= max(_ABOVE_LEAKAGE * leakage, _LEAST_CURRENT)
    return int(np.flatnonzero(buried)[-1]) + 1


def _efficiency(drain: Array, source: Array) -> Array:
    channel = drain[_channel_start(drain, source) :]
    if channel.size < _FEWEST_POINTS:
        return _unmeasured()
    return UT * np.diff(np.log(channel)) / _FINE


def _unmeasured() -> Array:
    """Stand in for the curve of a channel that never rises above the leakage."""
    return np.full(_FEWEST_POINTS, math.nan)
