"""Current limits, a source off ground, and sweeps that contradict each other."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pinchoff import InputError
from pinchoff.data.readers.assembly import current_limits, cut_into_curves

FINE, COARSE = np.arange(61) / 50, np.arange(1, 5) * 0.3
FAMILIES = {"transfer": (FINE, COARSE), "output": (COARSE, FINE)}


def current(vg, vd, gain=1.3e-3, theta=0.0):
    """A long transistor: its saturation is perfectly flat, and `theta` gives gate sweeps a peak."""
    forward, reverse = (0.04 * np.logaddexp(0, (vg - 0.3 - v) / 0.04) for v in (0, vd))
    return gain * (forward**2 - reverse**2) / (1 + theta * forward**2)


def grid(gates, drains):
    return [values.ravel() for values in np.meshgrid(gates, drains)]


def table(vg, vd, current):
    rows = (f"{a:.4f},{b:.4f},{c:.5e}\n" for a, b, c in zip(vg, vd, current, strict=True))
    return "vg,vd,id\n" + "".join(rows)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("limit", [1e-4, 3.17e-4])
def test_a_limit_is_found_through_its_ripple(lab, sign, family, limit):
    vg, vd = grid(*FAMILIES[family])
    true = current(vg, vd)
    ripple = 1 + np.random.default_rng(1).normal(0, 1e-4, true.size)
    result = lab.text(table(sign * vg, sign * vd, sign * np.minimum(true, limit) * ripple))
    (device,) = result.devices
    assert 0.8 * limit < max(map(abs, device["id"])) < limit
    assert device["points"] == pytest.approx((true < limit).sum(), abs=2)


def test_each_sweep_may_have_its_own_limit(lab):
    vg, vd = grid(FINE, [0.3, 1.2])
    true, limit = current(vg, vd), np.where(vd < 1, 1e-4, 6e-4)
    result = lab.text(table(vg, vd, np.minimum(true, limit)))
    assert result.devices[0]["points"] == (true < limit).sum()


@given(
    gain=st.floats(1e-6, 1e-2),
    theta=st.floats(0, 10),
    digits=st.integers(3, 8),
    step=st.sampled_from([0.005, 0.02, 0.1]),
    family=st.sampled_from(["transfer", "output"]),
)
def test_saturation_and_summits_are_no_limit(gain, theta, digits, step, family):
    swept = np.arange(0, 1.21, step)
    vg, vd = grid(swept, [0.05, 1.2]) if family == "transfer" else grid([0.5, 0.9], swept)
    rounded = np.array([float(f"{i:.{digits}g}") for i in current(vg, vd, gain * 1.0371, theta)])
    points = {"vg": vg, "vd": vd, "vs": 0 * vg, "vb": 0 * vg, "id": rounded}
    assert current_limits(points, cut_into_curves(points)) == []


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("stored", [-1, 1])
def test_a_source_at_the_supply_is_found_or_asked_for(lab, family, stored):
    vsg, vsd = grid(*FAMILIES[family])
    text = table(1.8 - vsg, 1.8 - vsd, stored * (current(vsg, vsd) + 1e-9))
    if family == "transfer":
        with pytest.raises(InputError, match="give that voltage with --vs"):
            lab.text(text)
    result = lab.text(text, vs=1.8 if family == "transfer" else None)
    (device,) = result.devices
    assert (result.polarity, device["vs"], device["vb"]) == (-1, [1.8, 1.8], [1.8, 1.8])
    assert device["id"][0] == pytest.approx(-current(1.2, 1.2), 1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("sign", [1, -1])
def test_sound_data_draw_no_remark(lab, family, sign):
    vg, vd = grid(*FAMILIES[family])
    result = lab.text(table(sign * vg, sign * vd, sign * current(vg, vd)), temp=27, vb=0)
    assert (result.notes, result.devices[0]["vs"]) == ((), [0, 0])


@pytest.mark.parametrize(
    ("family", "factor", "named"),
    [
        ("output", 1.3, "by up to 30%, the one at vg = 0.9 V in output.csv"),
        ("transfer", 0.1, "by up to a factor of 10, the one at vd = 0.9 V in transfer.csv"),
    ],
)
def test_a_sweep_that_contradicts_the_others_is_named(lab, family, factor, named):
    for name, (gates, drains) in FAMILIES.items():
        vg, vd = grid(gates, drains)
        is_bad = np.isclose(vg if name == "output" else vd, 0.9) & (name == family)
        lab.save(f"{name}.csv", table(vg, vd, current(vg, vd) * np.where(is_bad, factor, 1)))
    assert lab.read().notes[-1] == f"w10u_l1u at 27 C: its other sweeps contradict, {named}"
