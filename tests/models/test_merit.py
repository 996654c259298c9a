import numpy as np
import pytest
from pinchoff import InputError
from pinchoff.data import merit
from scipy.optimize import brentq, minimize_scalar


def curve(vgs, vt=0.4):
    """Exponential, then square law, then flattening: gm has a peak inside the sweep."""
    over = 0.07 * np.logaddexp(0, (vgs - vt) / 0.07)
    return 4e-4 * over**2 / (1 + 3 * over**2)


def root(level, vt=0.4):
    return brentq(lambda v: curve(v, vt) - level, -1, 1.2, xtol=1e-14)


@pytest.mark.parametrize(("points", "volts"), [(121, 1e-8), (49, 1e-6), (25, 3e-5)])
def test_figures_match_the_exact_curve(points, volts):
    vgs = np.linspace(0, 1.2, points)
    vt = np.linspace(0.38, 0.45, 8)[:, None]
    found = merit.figures_of_merit(
        vgs, curve(vgs, vt), curve(vgs, vt - 0.03), w=2, l=1, vds_linear=0.05, vds_saturated=1.2
    )
    assert list(found) == list(merit.MERITS)
    assert found["vth_lin"] == pytest.approx([root(2e-7, v) for v in vt[:, 0]], abs=volts)
    assert found["dibl"] == pytest.approx(0.03 / 1.15, abs=2 * volts)
    assert found["swing"] == pytest.approx(root(2e-8) - root(2e-9), abs=volts)
    assert (found["ion"] == curve(1.2, vt - 0.03)[:, 0]).all()
    assert (found["ioff"] == curve(0, vt - 0.03)[:, 0]).all()
    best = minimize_scalar(lambda v: curve(v - 1e-5) - curve(v + 1e-5), bounds=(0.4, 1.2))
    assert found["gm_max"] == pytest.approx(-best.fun / 2e-5, rel=1e-4)


def test_nothing_is_extrapolated():
    vgs = np.linspace(0.2, 1, 41)
    assert np.isnan(merit.voltage_at(vgs, curve(vgs), [1e-15, 1.0])).all()
    found = merit.current_at(vgs, curve(vgs), [0.19, 0.333, 1.01])
    assert found == pytest.approx([np.nan, curve(0.333), np.nan], rel=1e-5, nan_ok=True)
    failed = np.full(41, np.nan)
    figures = merit.figures_of_merit(vgs, failed, failed, w=1, l=1, vds_linear=0, vds_saturated=1)
    assert np.isnan(list(figures.values())).all()


def test_measured_curves_may_fall_and_have_a_noisy_floor():
    vgs = np.linspace(1.2, -0.3, 31)
    current = np.where(vgs < 0.22, np.resize([-1e-12, 2e-7, 0], 31), curve(vgs))
    assert merit.threshold(vgs, current, 1, 1) == pytest.approx(root(1e-7), abs=2e-3)
    with pytest.raises(InputError, match="one current for each"):
        merit.peak_gm(vgs, current[1:])
