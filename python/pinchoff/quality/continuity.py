"""Test 11, of a binned model: the current does not step where one bin gives way to the next."""

from collections.abc import Sequence

import numpy as np

from pinchoff.base.numbers import engineering
from pinchoff.engines import evaluate
from pinchoff.models.bins import Edge
from pinchoff.models.points import Points
from pinchoff.quality.bench import CELSIUS, Bench
from pinchoff.quality.results import Curve, Evidence, QualityCheck

# ngspice takes either bin within 1 nm of an edge. The outer two give the slope, which is no step.
_OFFSETS = np.array([-6e-9, -2e-9, 2e-9, 6e-9])
_LARGEST_STEP = 1.0  # per cent
_LEAST_CURRENT = 1e-10  # A; below it, leakage and round-off take over


def bin_continuity(bench: Bench, edges: Sequence[Edge]) -> Evidence:
    """Cross every edge midway along it, at a low and a high drain bias."""
    sign, supply = bench.model.polarity, bench.model.supply
    sizes = {
        name: np.array(
            [e.size + _OFFSETS if e.across == name else np.full(4, e.along) for e in edges]
        )
        for name in "wl"
    }
    w, l = (sizes[name][..., np.newaxis, np.newaxis] for name in "wl")
    vg, vd = sign * bench.gates[:, np.newaxis], sign * np.array([0.05, supply])
    current = np.abs(
        evaluate(bench.model, Points(w=w, l=l, temp=CELSIUS, vg=vg, vd=vd), ["id"])["id"]
    )
    before, across, after = np.moveaxis(np.diff(np.log(current), axis=1), 1, 0)
    steps = 100 * np.abs(np.expm1(across - (before + after) / 2))
    worst = np.where(current.min(axis=1) > _LEAST_CURRENT, steps, 0.0).max(axis=(1, 2))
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
