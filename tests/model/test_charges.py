"""Charges, capacitances and junctions against quadrature and the textbook's limits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.integrate import cumulative_trapezoid, trapezoid

AREA = 1e-12


@pytest.mark.parametrize("vsat", [0, 1e5])
@pytest.mark.parametrize(("vg", "vd"), [(0.2, 0.05), (0.45, 0.06), (0.8, 0.15), (1.5, 0.3)])
def test_channel_charges_equal_quadrature_along_the_channel(ideal, op, si, vsat, vg, vd):
    l = 2e-7
    out = op(ideal, vsat=vsat, nsat=100, l=l, vg=vg, vd=vd)
    # The local charge at each channel potential, from a device with both ends at that potential.
    v = np.linspace(0, vd, 200)
    local = op(ideal, l=l, vg=vg, vd=v, vs=v)
    charge = -(local.qd + local.qs)
    # I dx = mu Q W dV, less the length that the lateral field uses up: (I/E) dpsi.
    ideal_length = cumulative_trapezoid(0.04 * charge / (l * out.id), v, initial=0)
    used = (charge[0] - charge) / (charge[0] - charge[-1]) * (ideal_length[-1] - l)
    x = (ideal_length - used) / l
    if not vsat:
        assert ideal_length[-1] == approx(l, rel=1e-4)
    elif vg > 1:
        assert ideal_length[-1] > 1.2 * l
    assert -out.qd == approx(trapezoid(x * charge, x), rel=1e-4, abs=0)
    assert -out.qs == approx(trapezoid((1 - x) * charge, x), rel=1e-4, abs=0)


def test_strong_inversion_has_the_textbooks_capacitances(ideal, op, si):
    out, oxide = op(ideal, vg=20, vd=[0, 60]), si.cox * AREA
    textbook = {"cgg": [1, 2 / 3], "cgs": [1 / 2, 2 / 3], "cgd": [1 / 2, 0], "cdg": [1 / 2, 4 / 15]}
    for name, shares in (textbook | {"cdd": [1 / 3, 0], "cds": [-1 / 6, -4 / 15]}).items():
        assert_allclose(getattr(out, name) / oxide, shares, atol=0.01, err_msg=name)
    assert_allclose(out.qd / (out.qd + out.qs), [0.5, 0.4], atol=0.002)


def test_the_gate_sees_the_oxide_in_accumulation_and_less_in_depletion(ideal, op, si):
    out = op(ideal, gamma=0.5, vg=[-5, 0, 5], vd=0)
    assert_allclose(out.cgg[::2] / (si.cox * AREA), 1, rtol=0.01)
    assert_allclose(out.cgb[:2], out.cgg[:2], rtol=1e-4)
    above_flat_band = 0.9 + 0.5 * np.sqrt(0.9) - 0.4
    assert out.cgg[1] / (si.cox * AREA) == approx(
        (1 + 4 * above_flat_band / 0.25) ** -0.5, rel=0.03
    )
    assert abs(out.cgb[2]) < 0.02 * out.cgg[2]


def test_the_charge_holding_area_is_the_drawn_one_less_the_offsets(ideal, op):
    plain, cut = op(ideal, vg=1, vd=0.2), op(ideal, dlc=1e-7, dwc=1e-7, nf=2, vg=1, vd=0.2)
    assert (cut.qg / plain.qg, cut.id / plain.id) == approx((0.9 * 0.8, 1))


def test_charges_and_both_sums_of_capacitances_are_conserved(full, op):
    out = vars(op(full, l=1.5e-7, vg=np.linspace(-2, 2, 21)[:, None], vd=[-0.5, 0, 0.3, 1.2]))
    assert_allclose(sum(out[f"q{t}"] for t in "gdsb"), 0, atol=1e-28)
    for i in "gdsb":
        for pattern in "c{}{}", "c{1}{0}":
            others = sum(out[pattern.format(i, j)] for j in "gdsb" if j != i)
            assert_allclose(others, out[f"c{i}{i}"], rtol=1e-12)


def test_overlap_depletes_and_the_fringe_stays(ideal, op):
    point = {"w": 2e-6, "vg": [-30, -0.3, 30], "vd": 0}
    on, off = op(ideal, cov=2e-10, cfringe=1e-10, vov=-0.3, **point), op(ideal, **point)
    for name, edges in ("cgd", 1), ("cgs", 1), ("cgg", 2):
        added = getattr(on, name) - getattr(off, name)
        assert_allclose(added / (2e-6 * edges), [1e-10, 2e-10, 3e-10], rtol=1e-3)


@pytest.mark.parametrize(("grading", "error"), [(0, 1e-9), (0.33, 0.1), (0.5, 0.02)])
def test_junction_capacitance_follows_the_power_law(ideal, op, grading, error):
    vd = np.array([0, 0.3, 1, 2])
    card = ideal.with_parameters(cj=1e-3, cjsw=1e-10, mj=grading, mjsw=grading, pb=0.8)
    out = op(card, ad=2e-12, pd=5e-6, vg=-1, vd=vd)
    assert_allclose(out.cdb, 2.5e-15 * (1 + vd / 0.8) ** -grading, rtol=error)
    assert out.cdb[0] == approx(2.5e-15, rel=1e-9, abs=0)


def test_junction_current_is_the_diode_law(ideal, op, si):
    card = ideal.with_parameters(js=1e-6, jsw=1e-12, nj=1.2, eg=1.12, vt0=3, **{"as": 0, "ps": 0})
    vb, saturation = np.array([-1, -0.02, 0.3, 0.6]), 2e-18 + 5e-18
    out = op(card, ad=2e-12, pd=5e-6, vg=-1, vd=0, vb=vb)
    assert_allclose(out.ib, saturation * np.expm1(vb / (1.2 * si.ut)), rtol=1e-9)
    assert_allclose(out.id, -out.ib, rtol=1e-9)
    hot = op(card, ad=2e-12, pd=5e-6, vg=-1, vd=0, vb=-2, temp=127.05)
    rise = ((4 / 3) ** 3 * np.exp(1.12 / si.ut / 4)) ** (1 / 1.2)
    assert -hot.ib / saturation == approx(rise, rel=1e-9)


def test_generation_current_grows_with_the_depletion_layer(ideal, op):
    vd = np.array([0, 1, 3])
    out = op(ideal, js=0, jgen=1e-3, pb=0.8, vt0=3, ad=2e-12, vg=-1, vd=vd)
    assert_allclose(-out.ib, 2e-15 * (np.sqrt(1 + vd / 0.8) - 1), rtol=0.02, atol=1e-100)


def test_the_gates_edge_has_a_junction_of_its_own(ideal, op):
    card = ideal.with_parameters(cjsw=1e-10, cjgate=3e-10, mjgate=0.5, jgengate=1e-9, vt0=3)
    out = op(card, w=2e-6, ad=0, pd=[5e-6, 0], vg=-1, vd=[[0], [2.4]])
    assert_allclose(out.cjd[0], [3e-16 + 6e-16, 6e-16], rtol=1e-9)
    assert_allclose([out.cjd[1, 1], -out.ib[1, 1]], [3e-16, 2e-15], rtol=0.02)


def test_one_fingers_fringe_and_each_fingers_ends(ideal, op):
    point = {"w": 8e-6, "l": 2e-6, "nf": 4, "vg": 0.7, "vd": 0.2}
    on, off = op(ideal, cfinger=1e-10, cgbo=3e-10, **point), op(ideal, **point)
    assert_allclose([on.cgd - off.cgd, on.cgdol, on.cgb - off.cgb], [2e-16, 2e-16, 2.4e-15])


def test_the_charge_has_its_own_oxide_and_passage_into_inversion(ideal, op, si):
    card = ideal.with_parameters(kcox=0.9, ncharge=2, vt0=0.9, phi=1.5)
    out, plain = op(card, vg=[0.1, 40], vd=0), op(card, kcox=1, ncharge=1, vg=[0.1, 40], vd=0)
    assert -out.cdg[0] / out.qd[0] == approx(1 / (2 * si.ut), rel=0.01)
    assert out.cgg[1] == approx(0.9 * si.cox * AREA, rel=0.01, abs=0)
    assert_allclose(out.gds, plain.gds)


@pytest.mark.parametrize("setting", [{"dibltail": 0.01}, {"dits": 0.5}, {"dweak": 0.3}])
def test_the_drain_moves_the_charge_only_within_its_reach(ideal, op, setting):
    """So Cgd is a capacitance per width, and does not grow negative with the length."""
    card = ideal.with_parameters(**setting, lmin=1e-7, kdrain=2, nsat=20)
    out = op(card, l=[2e-7, 2e-6, 2e-5], vg=3, vd=12)
    assert out.cgd[0] < 0
    assert_allclose(out.cgd, out.cgd[0], rtol=0.1)


def test_the_charges_own_drain_terms_add_to_cgd(ideal, op, si):
    point = {"vg": 20, "vd": 200, "nsat": 20}
    assert op(ideal, dvtcd=1e-3, **point).cgd == approx(2e-3 / 3 * si.cox * AREA, rel=0.02, abs=0)
    plain, on = (op(ideal, dvtcsat=share, **point) for share in (0, 1))
    assert plain.qg - on.qg == approx(0.05**2 / (19.6 / 3) * plain.cgg, rel=0.06, abs=0)


@pytest.mark.parametrize("pocket", [{}, {"dits": 0.1, "dweak": 0.05, "diblinv": 2}])
def test_cgd_stays_positive_on_long_devices(nmos, op, pocket):
    volts = np.linspace(0, 1.2, 25)
    l = np.array([1.3e-7, 1e-6, 1e-5, 5e-5])[:, None, None]
    out = op(nmos, **pocket, l=l, vg=volts[:, None], vd=volts)
    assert out.cgd.min() > 0 and out.cdd.min() > 0


@pytest.mark.parametrize("xpart", [0, 0.5, 1])
def test_the_partition_passes_from_40_60_to_0_100(ideal, op, xpart):
    out = op(ideal, xpart=xpart, vg=20.4, vd=[0, 60])
    assert_allclose(out.qd / (out.qd + out.qs), [0.5, 0.4 * (1 - xpart)], atol=2e-3)


def test_the_charge_has_a_knee_and_a_drain_bias_of_its_own(ideal, op, si):
    point, oxide = {"vg": 20.4, "vd": np.array([2, 4, 8]), "nsat": 20}, si.cox * AREA
    plain = op(ideal, **point)
    bent = op(ideal, dvtcknee=0.01, vcknee=2, kcknee=0.1, **point)
    assert_allclose((plain.qg - bent.qg) / plain.cgg, 0.04 * np.array([1, 8.5, 16]) / 17, rtol=0.01)
    halved = op(ideal, kdrop=0.5, **point)
    assert_allclose(halved.qg[1:] / oxide, plain.qg[:2] / oxide, atol=0.03)


def test_accumulation_has_a_capacitance_of_its_own(ideal, op, si):
    card = ideal.with_parameters(gamma=0.5, kacc=0.8, vacc=0.02, vacctail=5)
    near, tail = (op(card, kacctail=k, vg=[-2.5, -90, 90], vd=0).cgg for k in (0, 0.3))
    assert_allclose(near / (si.cox * 1e-12), [0.8, 0.8, 1], rtol=2e-3)
    assert_allclose((tail - near) / (si.cox * 1e-12), [0.194, 0.3, 0], atol=2e-3)


def test_a_plain_charge_does_not_overshoot_where_the_current_changes_slope(ideal, op, si):
    card = ideal.with_parameters(nstrong=1.5, nmoderate=20, dvtc=-0.25, dvfb=-2)
    vg = np.linspace(-0.2, 2, 111)
    following, plain = (op(card, kplain=k, vg=vg, vd=0).cgg / (si.cox * 1e-12) for k in (0, 1))
    assert following.max() > 1.05
    assert (np.diff(plain[20:]) > 0).all() and plain.max() < 1
