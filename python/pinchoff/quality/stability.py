"""Test 10: no capacitance that must be positive is negative, and an amplifier is stable."""

import numpy as np

from pinchoff.engines import evaluate
from pinchoff.models.model import LARGE
from pinchoff.models.points import Array, Points
from pinchoff.quality.bench import CELSIUS, Bench
from pinchoff.quality.results import Curve, Evidence, QualityCheck

_SHARES = np.array([0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0])  # of the supply
_LEAST_LOAD_CURRENT = 1e-9  # A
_DIGITS = 9  # below this, a share is round-off


def stability(bench: Bench) -> Evidence:
    """Check the plane of Vg and Vd, with and without body bias, at the ends of the valid range.

    A common-source stage has the poles s²(Cgg·Cdd - Cgd·Cdg) + s(Cgg·G + gm·Cgd + Cdd/Rg) + G/Rg,
    where G is gds plus the load. It is stable for every Rg if no coefficient can be negative.
    """
    supply = bench.model.supply
    c = evaluate(
        bench.model,
        _corners(bench),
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


def _corners(bench: Bench) -> Points:
    """Return the bench's device, and those at the ends of the range where they differ from it."""
    model, valid = bench.model, bench.model.info.valid
    is_long = bench.l >= model.nearest_valid("l", LARGE)
    length = max(valid["l"][1], bench.l) if is_long and "l" in valid else bench.l
    narrow = valid.get("w", (0.0,))[0] or bench.w
    devices = {(bench.w, bench.l, CELSIUS)}
    devices |= {(w, length, t) for w in (bench.w, narrow) for t in valid.get("temp", [CELSIUS])}
    w, l, temp = np.array(sorted(devices)).T.reshape(3, -1, 1, 1, 1)
    volts = model.polarity * model.supply * _SHARES
    body = min(valid.get("vsb", (0.0, model.supply))[1], model.supply / 2)
    vb = -model.polarity * np.unique([0.0, body]).reshape(-1, 1, 1)
    return Points({}, w=w, l=l, temp=temp, vb=vb, vg=volts[:, np.newaxis], vd=volts)
