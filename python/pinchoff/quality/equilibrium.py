"""Tests 4, 5 and 9: what thermodynamics and the conservation of charge demand."""

import math

import numpy as np

from pinchoff.engines.outputs import CAPACITANCES
from pinchoff.quality.bench import KT, Bench, farthest
from pinchoff.quality.results import Curve, Evidence, QualityCheck

_LOOP_POINTS = 256
_LEAST_CONDUCTANCE = 1e-9  # S, for a square transistor


def reciprocity(bench: Bench) -> Evidence:
    """With no drain bias the device is a passive capacitor, so Cij = Cji."""
    gates = bench.model.supply * np.linspace(0.1, 1, 5)
    found = bench.points(CAPACITANCES, gates, 0.0)
    matrix = np.array([found[name] for name in CAPACITANCES]).reshape(4, 4, -1)
    percent = 100 * np.abs(matrix - matrix.swapaxes(0, 1)).max(axis=(0, 1)) / np.abs(found["cgg"])
    check = QualityCheck("largest Cij - Cji (% of Cgg)", float(percent.max()), high=3)
    return Evidence([check], [Curve("", gates, percent)])


def charge_conservation(bench: Bench) -> Evidence:
    """The gate's capacitances, integrated round a closed loop of bias, leave no charge."""
    angle = 2 * math.pi * np.arange(_LOOP_POINTS) / _LOOP_POINTS
    # The loop passes through cut-off, saturation and the linear region.
    centre, radius = 0.5 * bench.model.supply, 0.45 * bench.model.supply
    vg, vd = centre + radius * np.cos(angle), centre + 0.9 * radius * np.sin(angle)
    c = bench.points(["cgg", "cgd"], vg, vd)
    flow = -c["cgg"] * np.sin(angle) - 0.9 * c["cgd"] * np.cos(angle)
    charge = np.cumsum(flow) / np.abs(flow).sum()
    check = QualityCheck("net charge / charge moved", abs(float(charge[-1])), high=1e-4)
    return Evidence([check], [Curve("", np.degrees(angle), charge)])


def thermal_noise(bench: Bench) -> Evidence:
    """With no drain bias the channel is a resistor, and has a resistor's noise."""
    found = bench.points(["sid_white", "gds"], bench.gates, 0.0)
    # A device that is off shows only its leakage's noise, and round-off.
    on = found["gds"] > _LEAST_CONDUCTANCE * bench.w / bench.l
    ratio = (found["sid_white"] / (4 * KT * found["gds"]))[on]
    low, high, remark = 1.0, 1.0, ""
    match bench.model.info.errors.get("noise_ratio"):
        case [int() | float() as least, int() | float() as most]:  # A twin follows its kit.
            low, high, remark = min(least, 1), max(most, 1), "judged against its kit's"
    worst = farthest(ratio, (0.85 * low + 1.15 * high) / 2) if on.any() else math.nan
    check = QualityCheck("noise / 4kT gds", worst, 0.85 * low, 1.15 * high, remark=remark)
    return Evidence([check], [Curve("", bench.gates[on], ratio)])
