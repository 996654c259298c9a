"""Tests 1 to 3: nothing special may happen as the drain-source voltage passes through zero."""

import math

import numpy as np
from numpy.polynomial import Chebyshev

from pinchoff.models.points import Array
from pinchoff.quality.bench import Bench, farthest, gate_label
from pinchoff.quality.results import Curve, Evidence, QualityCheck

HIGHEST_ORDER = 5
_ORDERS = np.arange(1, HIGHEST_ORDER + 1)
_STEP = 2.0**-15  # V; exact in binary, so that the two sides mirror each other to the last bit
_SIDE = 2048  # points on each side of zero, which reach 62.5 mV
_REACH = _SIDE * _STEP
_FIT_WIDTHS = _REACH / 2 ** (np.arange(13) / 2)  # down to 1 mV
_FIT_DEGREE = 8
_LARGEST_JUMP = 0.01
_GENTLEST_BEND = 0.5  # V; an almost straight current is judged as if it bent on this scale
GUMMEL_VOLTAGES = _STEP * np.arange(-_SIDE, _SIDE + 1)


def gummel_symmetry(bench: Bench, min_order: int) -> Evidence:
    """With Vd = Vx and Vs = -Vx, the current is odd in Vx and smooth at zero."""
    step = {"vd": _STEP, "vs": -_STEP}
    drain, source = bench.lines({"vg": bench.gates}, step, range(-_SIDE, _SIDE + 1))
    currents = (drain - source) / 2
    even = np.abs(currents + currents[:, ::-1]).max(axis=1) / (2 * np.abs(currents).max(axis=1))
    checks = [
        QualityCheck("continuous derivatives", min(map(gummel_order, currents)), low=min_order),
        QualityCheck("even part", float(even.max()), high=1e-4),
    ]
    return Evidence(checks, list(map(_third_derivative, bench.gates, currents)))


def gummel_order(current: Array) -> int:
    """Count the derivatives that are continuous at zero, in a current at `GUMMEL_VOLTAGES`."""
    # Indexed by fit width, side and order.
    limits = np.array([[_limits(current, side * w) for side in (-1, 1)] for w in _FIT_WIDTHS])
    # Truncation spoils wide fits and round-off narrow ones, but only a real jump spoils all.
    # Two widths must agree as well as two sides, or a divergence would pass as continuous.
    jumps = np.ptp(np.concatenate([limits[1:], limits[:-1]], axis=1), axis=1).min(axis=0)
    outer = _fit(current, _REACH / 16, _REACH)
    beside = _REACH * np.linspace(1 / 8, 7 / 8, 50)
    sizes = [np.abs(outer.deriv(order)(beside)).max() for order in _ORDERS]
    least_sizes = np.abs(current).max() / _REACH * _GENTLEST_BEND ** (1.0 - _ORDERS)
    continuous = jumps < _LARGEST_JUMP * np.maximum(sizes, least_sizes)
    return int(np.cumprod(continuous).sum())


def harmonic_slope(bench: Bench) -> Evidence:
    """The third harmonic of a small drain signal grows as the cube of its amplitude."""
    gates, amplitudes = bench.gates[1:], np.array([2e-3, 4e-3])
    # A DC current retraces itself, so half a period gives all 256 points.
    half_period = amplitudes[:, None] * np.cos(np.linspace(0, math.pi, 129))
    half = bench.points(["id"], gates[:, None, None], half_period)["id"]
    period = np.concatenate([half, half[..., -2:0:-1]], axis=-1)
    third = np.abs(np.fft.rfft(period)[..., 3]) / 128
    slopes = np.log2(third[:, 1] / third[:, 0])
    curves = [
        Curve(gate_label(vg), amplitudes, 20 * np.log10(levels / levels[0]))
        for vg, levels in zip(gates, third, strict=True)
    ]
    return Evidence([QualityCheck("third harmonic (dB/dB)", farthest(slopes, 3), 2.9, 3.1)], curves)


def ac_symmetry(bench: Bench) -> Evidence:
    """The imbalance of source and drain capacitances is odd in Vx, with no step at zero."""
    gates, positive = bench.gates[1:], np.array([1e-5, 3e-5, 2e-3, 0.01, 0.025, 0.05])
    vx = np.concatenate([-positive[::-1], positive])
    c = bench.points(["cgs", "cgd", "css", "cdd"], gates[:, None], vx, -vx)
    pairs = [(c["cgs"], c["cgd"]), (c["css"], c["cdd"])]
    imbalance = np.array([(source - drain) / (source + drain) for source, drain in pairs])
    even = imbalance[..., 0] + imbalance[..., -1]
    # Three equal intervals, of which the middle one holds zero.
    before, across, after = np.diff(imbalance[..., positive.size - 2 : positive.size + 2]).T
    checks = [
        QualityCheck("even part at 50 mV", float(np.abs(even).max()), high=1e-4),
        QualityCheck("step at zero", float(np.abs(across - (before + after) / 2).max()), high=1e-4),
    ]
    curves = [Curve(gate_label(vg), vx, y) for vg, y in zip(gates, imbalance[0], strict=True)]
    return Evidence(checks, curves)


def _fit(current: Array, low: float, high: float) -> Chebyshev:
    between = (low < GUMMEL_VOLTAGES) & (high > GUMMEL_VOLTAGES)
    return Chebyshev.fit(GUMMEL_VOLTAGES[between], current[between], _FIT_DEGREE)


def _limits(current: Array, end: float) -> list[float]:
    """Extrapolate each derivative to zero, from the points between zero and `end`."""
    series, limits = _fit(current, min(end, 0), max(end, 0)), []
    for _ in _ORDERS:
        series = series.deriv()
        limits.append(float(series(0)))
    return limits


def _third_derivative(vg: float, current: Array) -> Curve:
    vx, third = GUMMEL_VOLTAGES[::16], np.diff(current[::16], 3)
    return Curve(gate_label(vg), (vx[1:-2] + vx[2:-1]) / 2, third / np.abs(third).max())
