"""Synthetic measurements: a known card, seen through an instrument's noise."""

import numpy as np
import pandas as pd
import pytest
from pinchoff import reference

# A 3.3 V thick-oxide process, far from the model's defaults.
THICK = {
    **{"tox": 7.5e-9, "lmin": 3.5e-7, "wmin": 4e-7, "lshort": 7e-8, "vt0": 0.65, "vt0_l": 0.12},
    **{"vt0_s": -0.15, "vt0_w": 0.04, "vt0_t": -0.3, "gamma": 0.7, "gamma_l": -0.15, "nweak": 1.08},
    **{"mu0": 0.045, "mu0_w": -0.15, "mu0_t": -1.7, "theta1": 0.15, "theta2": 0.03, "rsd": 7e-4},
    **{"vsat": 9e4, "dibl": 0.025, "dibltail": 0.004, "lambda": 0.02, "nsat": 2.5},
    **{"impact": 2.0, "vimpact": 24.0, "kimpact": 0.7, "cov": 1.5e-10, "cfringe": 1e-10},
}
SIZES = [(w, l) for w in (4e-7, 1e-6, 1e-5) for l in (3.5e-7, 5e-7, 1e-6, 1e-5)]


def measure(card, w, l, temp=27.0, supply=3.3, noise=1e-12, seed=0):
    """Transfer and output curves of one device, with 0.03% and `noise` amperes of scatter."""
    gate, drain = np.linspace(-0.1, 1, 34), np.linspace(0, 1, 23)
    curves = [(gate, vd, vb) for vd in (0.03, 1) for vb in (0, -0.5)]
    curves += [(vg, drain, 0) for vg in (0.305, 0.505, 0.755, 0.995)]
    vg, vd, vb = card.get("type", 1) * supply * np.hstack([np.broadcast_arrays(*c) for c in curves])
    bias = {"w": w, "l": l, "temp": temp, "vg": vg, "vd": vd, "vs": 0.0, "vb": vb}
    out = reference.evaluate(card, **bias)
    rng = np.random.default_rng(seed)
    noisy = {
        name: out[name] * rng.normal(1, 3e-4, vg.size) + rng.normal(0, noise, vg.size)
        for name in ("id", "ib")
    }
    return pd.DataFrame(bias | noisy)


@pytest.fixture(scope="session")
def lab():
    """The thick-oxide card, its sizes, and the function that measures a device."""
    return THICK, SIZES, measure


@pytest.fixture
def one_device(tmp_path):
    path = tmp_path / "one.csv"
    measure(THICK, 1e-5, 1e-6).to_csv(path, index=False)
    return path
