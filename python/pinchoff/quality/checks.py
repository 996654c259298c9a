"""The quality tests themselves, numbered as in docs/quality.md.

Each measures one device at its terminals. Voltages and currents are those of an n-channel device.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike

from pinchoff.base.numbers import BOLTZMANN, CHARGE, ZERO_CELSIUS, engineering
from pinchoff.engines import evaluate
from pinchoff.engines.outputs import CAPACITANCES, CURRENTS
from pinchoff.models.bins import Edge
from pinchoff.models.model import LARGE, Model
from pinchoff.models.points import VOLTAGES, Array, Points
from pinchoff.quality.results import Curve, Evidence, QualityCheck

CELSIUS = 27.0
KT = BOLTZMANN * (CELSIUS + ZERO_CELSIUS)
UT = KT / CHARGE

HIGHEST_ORDER = 5
_ORDERS = np.arange(1, HIGHEST_ORDER + 1)
# Gummel symmetry.
_STEP = 2.0**-15  # V; exact in binary, so that the two sides mirror each other to the last bit
_SIDE = 2048  # points on each side of zero, which reach 62.5 mV
_REACH = _SIDE * _STEP
_FIT_WIDTHS = _REACH / 2 ** (np.arange(13) / 2)  # down to 1 mV
_FIT_DEGREE = 8
_LARGEST_JUMP = 0.01
_GENTLEST_BEND = 0.5  # V; an almost straight current is judged as if it bent on this scale
GUMMEL_VOLTAGES = _STEP * np.arange(-_SIDE, _SIDE + 1)

_LOOP_POINTS = 256
_LEAST_CONDUCTANCE = 1e-9  # S, for a square transistor

# The shape of the current.
_FINE, _COARSE = 0.5e-3, 2e-3  # V
_LOWEST_GATE = -0.6  # V; low enough to turn off a device with no threshold
_ABOVE_LEAKAGE = 1000
_LEAST_CURRENT = 1e-13  # A; round-off in a model's internal resistors shows below this
_LARGEST_KINK = 0.35
_FEWEST_POINTS = 10

# Stability.
_SHARES = np.array([0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0])  # of the supply
_LEAST_LOAD_CURRENT = 1e-9  # A
_DIGITS = 9  # below this, a share is round-off

# ngspice takes either bin within 1 nm of an edge. The outer two give the slope, which is no step.
_OFFSETS = np.array([-6e-9, -2e-9, 2e-9, 6e-9])
_LARGEST_STEP = 1.0  # per cent
_LEAST_BIN_CURRENT = 1e-10  # A; below it, leakage and round-off take over


@dataclass(frozen=True)
class Dut:
    """The device under test: a model at one size."""

    model: Model
    w: float
    l: float

    @property
    def gates(self) -> Array:
        """The three standard gate voltages."""
        return np.array([share * self.model.supply for share in (0.25, 0.5, 1.0)])

    def points(
        self, outputs: Iterable[str], vg: ArrayLike, vd: ArrayLike, vs: ArrayLike = 0.0
    ) -> dict[str, Array]:
        """Return terminal outputs where the voltages broadcast, with the bulk at zero."""
        return self._measure(outputs, {"vg": vg, "vd": vd, "vs": vs})

    def lines(
        self, origins: dict[str, ArrayLike], step: dict[str, float], counts: range
    ) -> tuple[Array, Array]:
        """Return the drain and source currents at origin + count * step, a row for each origin.

        A voltage that is not named is zero.
        """
        volts: dict[str, ArrayLike] = {
            name: np.reshape(origins.get(name, 0.0), (-1, 1))
            + step.get(name, 0.0) * np.array(counts)
            for name in VOLTAGES
        }
        found = self._measure(["id", "is"], volts)
        return found["id"], found["is"]

    def _measure(self, outputs: Iterable[str], volts: dict[str, ArrayLike]) -> dict[str, Array]:
        sign = self.model.polarity
        bias = {name: sign * np.asarray(values) for name, values in volts.items()}
        points = Points({}, w=self.w, l=self.l, temp=CELSIUS, **bias)
        found = evaluate(self.model, points, outputs, by=["terminals"])
        return {name: sign * v if name in CURRENTS else v for name, v in found.items()}


def _gate_label(vg: float) -> str:
    """Name a curve by its gate voltage."""
    return f"|Vg| = {vg:.3g} V"


def _farthest(values: Array, ideal: float) -> float:
    """Return the value that lies farthest from the ideal, or NaN if there is one."""
    return float(values.flat[np.argmax(np.abs(values - ideal))])


def gummel_symmetry(dut: Dut, min_order: int) -> Evidence:
    """Test 1. With Vd = Vx and Vs = -Vx, the current is odd in Vx and smooth at zero."""
    step = {"vd": _STEP, "vs": -_STEP}
    drain, source = dut.lines({"vg": dut.gates}, step, range(-_SIDE, _SIDE + 1))
    currents = (drain - source) / 2
    even = np.abs(currents + currents[:, ::-1]).max(axis=1) / (2 * np.abs(currents).max(axis=1))
    checks = [
        QualityCheck("continuous derivatives", min(map(gummel_order, currents)), low=min_order),
        QualityCheck("even part", float(even.max()), high=1e-4),
    ]
    return Evidence(checks, list(map(_third_derivative, dut.gates, currents)))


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


def harmonic_slope(dut: Dut) -> Evidence:
    """Test 2. The third harmonic of a small drain signal grows as the cube of its amplitude."""
    gates, amplitudes = dut.gates[1:], np.array([2e-3, 4e-3])
    # A DC current retraces itself, so half a period gives all 256 points.
    half_period = amplitudes[:, None] * np.cos(np.linspace(0, math.pi, 129))
    half = dut.points(["id"], gates[:, None, None], half_period)["id"]
    period = np.concatenate([half, half[..., -2:0:-1]], axis=-1)
    third = np.abs(np.fft.rfft(period)[..., 3]) / 128
    slopes = np.log2(third[:, 1] / third[:, 0])
    curves = [
        Curve(_gate_label(vg), amplitudes, 20 * np.log10(levels / levels[0]))
        for vg, levels in zip(gates, third, strict=True)
    ]
    return Evidence(
        [QualityCheck("third harmonic (dB/dB)", _farthest(slopes, 3), 2.9, 3.1)], curves
    )


def ac_symmetry(dut: Dut) -> Evidence:
    """Test 3. The imbalance of the two ends' capacitances is odd in Vx, with no step at zero."""
    gates, positive = dut.gates[1:], np.array([1e-5, 3e-5, 2e-3, 0.01, 0.025, 0.05])
    vx = np.concatenate([-positive[::-1], positive])
    c = dut.points(["cgs", "cgd", "css", "cdd"], gates[:, None], vx, -vx)
    pairs = [(c["cgs"], c["cgd"]), (c["css"], c["cdd"])]
    imbalance = np.array([(source - drain) / (source + drain) for source, drain in pairs])
    even = imbalance[..., 0] + imbalance[..., -1]
    # Three equal intervals, of which the middle one holds zero.
    before, across, after = np.diff(imbalance[..., positive.size - 2 : positive.size + 2]).T
    checks = [
        QualityCheck("even part at 50 mV", float(np.abs(even).max()), high=1e-4),
        QualityCheck("step at zero", float(np.abs(across - (before + after) / 2).max()), high=1e-4),
    ]
    curves = [Curve(_gate_label(vg), vx, y) for vg, y in zip(gates, imbalance[0], strict=True)]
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
    return Curve(_gate_label(vg), (vx[1:-2] + vx[2:-1]) / 2, third / np.abs(third).max())


def reciprocity(dut: Dut) -> Evidence:
    """Test 4. With no drain bias the device is a passive capacitor, so Cij = Cji."""
    gates = dut.model.supply * np.linspace(0.1, 1, 5)
    found = dut.points(CAPACITANCES, gates, 0.0)
    matrix = np.array([found[name] for name in CAPACITANCES]).reshape(4, 4, -1)
    percent = 100 * np.abs(matrix - matrix.swapaxes(0, 1)).max(axis=(0, 1)) / np.abs(found["cgg"])
    check = QualityCheck("largest Cij - Cji (% of Cgg)", float(percent.max()), high=3)
    return Evidence([check], [Curve("", gates, percent)])


def charge_conservation(dut: Dut) -> Evidence:
    """Test 5. The gate's capacitances, integrated round a loop of bias, leave no charge."""
    angle = 2 * math.pi * np.arange(_LOOP_POINTS) / _LOOP_POINTS
    # The loop passes through cut-off, saturation and the linear region.
    centre, radius = 0.5 * dut.model.supply, 0.45 * dut.model.supply
    vg, vd = centre + radius * np.cos(angle), centre + 0.9 * radius * np.sin(angle)
    c = dut.points(["cgg", "cgd"], vg, vd)
    flow = -c["cgg"] * np.sin(angle) - 0.9 * c["cgd"] * np.cos(angle)
    charge = np.cumsum(flow) / np.abs(flow).sum()
    check = QualityCheck("net charge / charge moved", abs(float(charge[-1])), high=1e-4)
    return Evidence([check], [Curve("", np.degrees(angle), charge)])


def thermal_noise(dut: Dut) -> Evidence:
    """Test 9. With no drain bias the channel is a resistor, and has a resistor's noise."""
    found = dut.points(["sid_white", "gds"], dut.gates, 0.0)
    # A device that is off shows only its leakage's noise, and round-off.
    on = found["gds"] > _LEAST_CONDUCTANCE * dut.w / dut.l
    ratio = (found["sid_white"] / (4 * KT * found["gds"]))[on]
    worst = _farthest(ratio, 1.0) if on.any() else math.nan
    check = QualityCheck("noise / 4kT gds", worst, 0.85, 1.15)
    return Evidence([check], [Curve("", dut.gates[on], ratio)])


def slope_ratio(dut: Dut) -> Evidence:
    """Test 6. Id(Vds) starts as 1 - exp(-Vds/UT) in weak inversion, and as a line in strong."""
    counts = _gate_counts(dut, _COARSE)
    drain, source = dut.lines({"vd": [0.01, 0.02]}, {"vg": _COARSE}, counts)
    start = _channel_start(drain[0], source[0])
    low, high = drain[:, start:]
    ratio = (high + low) / (3 * (high - low)) if low.size >= _FEWEST_POINTS else _unmeasured()
    checks = [
        QualityCheck("peak", float(ratio.max()), 1.24, 1.32),
        QualityCheck("at the supply", float(ratio[-1]), 0.95, 1.1),
        QualityCheck("largest change in 2 mV", float(np.abs(np.diff(ratio)).max()), high=0.005),
    ]
    return Evidence(checks, [Curve("", _COARSE * np.array(counts[-ratio.size :]), ratio)])


def tree_top(dut: Dut) -> Evidence:
    """Test 7. gm/Id has one smooth peak, below 1/UT, which a reverse body bias raises."""
    counts = _gate_counts(dut, _FINE)
    drain, source = dut.lines({"vd": dut.gates[1], "vb": [0, -1]}, {"vg": _FINE}, counts)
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


def output_conductance(dut: Dut) -> Evidence:
    """Test 8. gds is positive, and passes smoothly into saturation."""
    gates, counts = dut.gates[1:], range(round(dut.model.supply / _FINE) + 1)
    gds = np.diff(dut.lines({"vg": gates}, {"vd": _FINE}, counts)[0]) / _FINE
    # Differences step over Vds = 0, where a model's own derivative can have the wrong sign.
    at_zero = dut.points(["gds"], gates, 0.0)["gds"]
    least = float(np.min([gds.min(), at_zero.min()]))
    checks = [
        QualityCheck("least gds (S)", least, low=1e-15),
        QualityCheck("kink ratio of ln gds", _worst_kink(list(np.log(gds))), high=_LARGEST_KINK),
    ]
    vd = _FINE * (np.array(counts[1:]) - 0.5)
    curves = [Curve(_gate_label(vg), vd, y) for vg, y in zip(gates, gds, strict=True)]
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


def _gate_counts(dut: Dut, step: float) -> range:
    return range(round(_LOWEST_GATE / step), round(dut.model.supply / step) + 1)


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


def stability(dut: Dut) -> Evidence:
    """Test 10. Over the plane of Vg and Vd, with and without body bias, to the ends of the range.

    A common-source stage has the poles s²(Cgg·Cdd - Cgd·Cdg) + s(Cgg·G + gm·Cgd + Cdd/Rg) + G/Rg,
    where G is gds plus the load. It is stable for every Rg if no coefficient can be negative.
    """
    supply = dut.model.supply
    c = evaluate(
        dut.model,
        _corners(dut),
        ["id", "gm", "gds", "cgg", "cdd", "css", "cgd", "cgs", "cdg"],
        by=["terminals"],
    )
    size = np.abs(c["cgg"])
    own = np.min([c["cgg"], c["cdd"], c["css"]], axis=0) / size
    mutual = np.minimum(c["cgd"], c["cgs"]) / size
    # The weakest load that this supply can bias drops all of it.
    load = c["gds"] + np.maximum(np.abs(c["id"]), _LEAST_LOAD_CURRENT) / supply
    coefficients = [
        _share(c["cgg"] * c["cdd"], -c["cgd"] * c["cdg"]),
        _share(c["cgg"] * load, c["gm"] * c["cgd"]),
        _share(c["gds"], load - c["gds"]),
    ]
    figures = {
        "least Cgg, Cdd or Css / Cgg": own,
        "least Cgd or Cgs / Cgg": mutual,
        "least pole coefficient / its terms": np.min(coefficients, axis=0),
    }
    checks = [
        QualityCheck(figure, round(float(values.min()), _DIGITS) + 0.0, low=0)
        for figure, values in figures.items()
    ]
    by_drain = mutual.reshape(-1, _SHARES.size).min(axis=0)
    return Evidence(checks, [Curve("", supply * _SHARES, by_drain)])


def _share(first: Array, second: Array) -> Array:
    return np.asarray((first + second) / (np.abs(first) + np.abs(second) + 1e-300))


def _corners(dut: Dut) -> Points:
    """Return the device, and those at the ends of the range where they differ from it."""
    model, valid = dut.model, dut.model.info.valid
    is_long = dut.l >= model.nearest_valid("l", LARGE)
    length = max(valid["l"][1], dut.l) if is_long and "l" in valid else dut.l
    narrow = valid.get("w", (0.0,))[0] or dut.w
    devices = {(dut.w, dut.l, CELSIUS)}
    devices |= {(w, length, t) for w in (dut.w, narrow) for t in valid.get("temp", [CELSIUS])}
    w, l, temp = np.array(sorted(devices)).T.reshape(3, -1, 1, 1, 1)
    volts = model.polarity * model.supply * _SHARES
    body = min(valid.get("vsb", (0.0, model.supply))[1], model.supply / 2)
    vb = -model.polarity * np.unique([0.0, body]).reshape(-1, 1, 1)
    return Points({}, w=w, l=l, temp=temp, vb=vb, vg=volts[:, np.newaxis], vd=volts)


def bin_continuity(dut: Dut, edges: Sequence[Edge]) -> Evidence:
    """Test 11. The current has no step midway along any edge between bins."""
    sign, supply = dut.model.polarity, dut.model.supply
    sizes = {
        name: np.array(
            [e.size + _OFFSETS if e.across == name else np.full(4, e.along) for e in edges]
        )
        for name in "wl"
    }
    w, l = (sizes[name][..., np.newaxis, np.newaxis] for name in "wl")
    vg, vd = sign * dut.gates[:, np.newaxis], sign * np.array([0.05, supply])
    current = np.abs(
        evaluate(dut.model, Points(w=w, l=l, temp=CELSIUS, vg=vg, vd=vd), ["id"])["id"]
    )
    before, across, after = np.moveaxis(np.diff(np.log(current), axis=1), 1, 0)
    steps = 100 * np.abs(np.expm1(across - (before + after) / 2))
    worst = np.where(current.min(axis=1) > _LEAST_BIN_CURRENT, steps, 0.0).max(axis=(1, 2))
    edge = edges[int(worst.argmax())]
    place = f"{edge.across.upper()} = {engineering(edge.size, 'm')}"
    where = f"from {edge.below} to {edge.above}, at {place}"
    checks = [
        QualityCheck(
            "largest step in Id (%)", float(worst.max()), high=_LARGEST_STEP, remark=where
        ),
        QualityCheck("edges with a step", float((worst > _LARGEST_STEP).sum()), high=0),
    ]
    return Evidence(checks, [Curve("", np.arange(1.0, worst.size + 1), np.sort(worst)[::-1])])
