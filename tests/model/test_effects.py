"""Each effect does nothing when off, and what physics says when on."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pinchoff.data import merit
from pinchoff.models.parameters import ADDITIVE, EFFECTS, parameter_table
from pytest import approx
from scipy.special import lambertw

# What else belongs to an effect, beside the parameters that turn it off and their scale terms.
DETAILS = {
    "Body effect": "kdep xj",
    "DIBL": "diblbody dibltailbody diblinv vweak",
    "Pocket implants": "vdits",
    "Gate tunnelling": "bgate kgate bov aov",
    "GIDL": "vgidl kgidl dvgidl",
    "Vertical-field mobility": "eta",
    "Coulomb scattering": "vscreen",
    "Channel-length modulation": "kclm",
    "Impact ionisation": "vimpact kimpact",
    "Overlap and fringe": "vov dvov",
    "Junctions": "ldiff mj mjsw mjgate pb nj eg egen",
    "Excess and flicker noise": "kfmu kfinv vkf kfmod kfsat",
}
BIAS = {"vg": np.linspace(-1.5, 1.5, 7)[:, None], "vd": [-0.4, 0.05, 1.2], "vb": -0.4}
VGS = np.linspace(-0.3, 1.5, 91)


@pytest.mark.parametrize("effect", EFFECTS)
def test_an_effect_that_is_off_ignores_its_other_parameters(effect, full, op):
    details = DETAILS.get(effect, "").split()
    # The slope factors are off at 1, so their scale terms still act.
    zeroed = [name for name, value in EFFECTS[effect].items() if value == 0]
    others = [n for n in parameter_table() if n.split("_")[0] in zeroed + details]
    # A term that adds is an effect of its own.
    off = EFFECTS[effect] | {n: 0 for n in others if n.split("_")[0] in ADDITIVE & set(zeroed)}
    moved = {n: 1.2 * full.value(n) for n in others if n not in off and full.value(n)}
    point = BIAS | {"w": 3e-7, "l": 1.6e-7, "temp": 85}

    def differ(first, second):
        a, b = (vars(op(full, **point, **changes)) for changes in (first, second))
        return [name for name in a if not np.allclose(a[name], b[name], rtol=1e-13, atol=1e-100)]

    assert differ({}, off)
    assert not differ(off, off | moved)
    assert not moved or differ({}, moved)


def test_without_slope_degradation_its_passage_has_no_width(ideal, op):
    narrow, wide = (op(ideal, vg=VGS, vd=0.01, nmoderate=n).id for n in (3, 20))
    assert_allclose(narrow, wide, rtol=1e-6)


def plain_ekv(si, pinch_off, n, vd, vs):
    def inversion(v):
        q = lambertw(2 * np.exp((pinch_off - v) / si.ut)).real / 2
        return q**2 + q

    return 2 * n * si.beta * si.ut**2 * (inversion(vs) - inversion(vd))


@pytest.mark.parametrize("vs", [0.0, 0.5])
def test_with_all_off_the_current_is_plain_ekv(ideal, op, si, vs):
    vg, vd = VGS[15::3, None] + vs, vs + np.array([0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 0.9, 1.2])
    assert_allclose(
        op(ideal, vg=vg, vd=vd, vs=vs).id, plain_ekv(si, vg - 0.4, 1, vd, vs), rtol=0.03
    )


def test_with_only_the_body_effect_the_current_is_plain_ekv(ideal, op, si):
    vg, vd = VGS[15::3, None], np.array([0.01, 0.1, 0.3, 0.6, 1.2])
    root = np.sqrt(vg - 0.4 + 0.9 + 0.4 * np.sqrt(0.9) + 0.2**2) - 0.2
    expected = plain_ekv(si, root**2 - 0.9, 1 + 0.2 / root, vd, 0)
    assert_allclose(op(ideal, gamma=0.4, vg=vg, vd=vd).id, expected, rtol=0.03)


def test_the_default_card_is_a_sensible_transistor(nmos, op):
    l, w = 1.3e-7, 1e-6
    out = op(nmos, l=l, vg=VGS, vd=[[0.05], [1.2]])
    figures = merit.figures_of_merit(VGS, *out.id, w=w, l=l, vds_linear=0.05, vds_saturated=1.2)
    assert 0.25 < figures["vth_lin"] < 0.55
    assert 0.065 < figures["swing"] < 0.1
    assert 0.01 < figures["dibl"] < 0.1
    assert 250e-6 < figures["ion"] < 900e-6
    assert 1e-12 < figures["ioff"] < 1e-8
    assert (out.gm > 0).all() and (out.gds > 0).all() and (out.gmb[:, 15:] > 0).all()
    assert 30e9 < out.ft[1].max() < 200e9
    assert 5 < out.gain[1, 45] < 60


def test_the_threshold_follows_the_root_of_the_body_bias(ideal, op, si):
    vsb = np.array([0, 0.5, 1, 2])
    out = op(ideal, gamma=0.5, vg=VGS, vd=0.01, vb=-vsb[:, None])
    textbook = 0.4 + 0.5 * (np.sqrt(0.9 + vsb) - np.sqrt(0.9))
    assert_allclose(out.vth[:, 0], textbook, atol=2e-3)
    measured = merit.threshold(VGS, out.id, 1, 1)
    assert_allclose(measured - measured[0], textbook - 0.4, atol=6e-3)
    weak = op(ideal, gamma=0.5, vg=0.2, vd=0.5)
    assert weak.gm_id == approx(1 / (weak.nslope * si.ut), rel=0.03)
    assert weak.gmb / weak.gm == approx(
        0.25 / (np.sqrt(0.7 + 0.5 * np.sqrt(0.9) + 1 / 16) - 0.25), rel=0.03
    )


def test_a_retrograde_well_flattens_the_body_effect(ideal, op):
    uniform, retrograde = (
        op(ideal, gamma=0.5, kretro=k, vg=0, vd=0, vb=[0, -1, -4]).vth for k in (0, 2)
    )
    assert retrograde[0] == approx(uniform[0], abs=1e-3)
    ratio = np.diff(retrograde) / np.diff(uniform)
    assert 0 < ratio[1] < ratio[0] < 0.5


def test_charge_sharing_is_yaus_trapezoid(ideal, op, si):
    l, xj, bulk = np.array([0.3e-6, 1e-6, 10e-6]), 1e-7, 0.5 * np.sqrt(0.9)
    depth = 2 * 11.7 * 8.8541878128e-12 * 0.9 / (si.cox * bulk)
    on, off = (op(ideal, gamma=0.5, xj=x, l=l, vg=0, vd=0).vth for x in (xj, 0))
    assert_allclose(off - on, bulk * xj / l * (np.sqrt(1 + 2 * depth / xj) - 1), rtol=0.01)


def test_dibl_is_linear_in_vds_and_exponential_in_length(ideal, op, si):
    l = 1e-7 + 3e-8 * np.arange(4)[:, None]
    point = {"lmin": 1e-7, "lshort": 3e-8, "diblbody": 0, "l": l, "vg": 0.0, "vd": [1.0, 2.0]}
    on, off = op(ideal, dibl=0.05, **point), op(ideal, **point)
    shift = si.ut * np.log(on.id / off.id)
    assert_allclose(np.diff(shift).ravel(), 0.05 * np.exp(-np.arange(4)), rtol=0.02)
    assert_allclose(shift, off.vth - on.vth, rtol=0.01)


def test_the_dibl_tail_is_a_power_of_length_and_grows_with_body_bias(ideal, op):
    card = ideal.with_parameters(dibltail=0.01, dibltail_x=0.5, lmin=1e-6, dibltailbody=0.5)
    dibl = -np.diff(op(card, l=[[1e-6], [4e-6]], vg=0, vd=[1, 2]).vth).ravel()
    assert_allclose(dibl, [0.01, 0.005], rtol=0.04)
    assert -np.diff(op(card, vg=0, vd=[1, 2], vb=-0.9).vth) == approx(0.015, rel=0.04)


@pytest.mark.parametrize("temp", [-40, 27, 125])
@pytest.mark.parametrize("nweak", [1, 1.4])
def test_the_swing_is_n_kt_over_q(ideal, op, si, temp, nweak):
    out = op(ideal, nweak=nweak, vt0=0.9, phi=1.5, temp=temp, vg=0.0, vd=0.5)
    assert out.gm_id == approx(si.q / (nweak * si.k * (temp + 273.15)), rel=0.01)


def test_the_strong_slope_factor_divides_the_saturation_current(ideal, op):
    plain, slow = (op(ideal, nstrong=n, vg=8, vd=[0.01, 20]).id for n in (1, 1.5))
    assert_allclose(slow / plain, [1, 1 / 1.5], rtol=0.03)


def test_pockets_give_a_long_device_its_output_conductance(ideal, op):
    point = {"l": 1e-5, "vg": 0.9, "vd": [1e-3, 1.5, 50]}
    plain, shifted = op(ideal, **point), op(ideal, dits=0.05, vpocket=0.005, **point)
    assert_allclose((shifted.id - plain.id)[::2] / plain.gm[::2], [0, 0.05], atol=3e-3)
    assert shifted.gds[1] > 10 * plain.gds[1]
    resisted = op(ideal, kpocket=1, vpocket=0.5, **point)
    assert_allclose((resisted.id / plain.id)[::2], [0.5, 1], rtol=0.03)


@pytest.mark.parametrize(
    ("setting", "divisor"),
    [
        ({"theta1": 0.6, "eta": 0.5}, lambda q: 1 + 0.6 * q / 2),
        ({"theta2": 0.6, "eta": 0.5}, lambda q: 1 + 0.6 * (q / 2) ** 2),
        ({"coulomb": 2, "vscreen": 0.1}, lambda q: 1 + 2 / (1 + q / 0.1)),
    ],
)
def test_scattering_divides_the_mobility(ideal, op, si, setting, divisor):
    plain, on = (op(ideal, vg=VGS[::6], vd=0, **changes) for changes in ({}, setting))
    charge = -(plain.qd + plain.qs) / (si.cox * 1e-12)
    assert_allclose(plain.gds, si.beta * charge, rtol=1e-6)
    assert_allclose(plain.gds / on.gds, divisor(charge), rtol=1e-6)


def test_the_depletion_charge_is_part_of_the_vertical_field(ideal, op):
    plain, on = (op(ideal, gamma=0.5, theta1=t, vg=0, vd=0, vb=-2).gds for t in (0, 0.6))
    assert plain / on == approx(1 + 0.6 * 0.5 * np.sqrt(2.9), rel=1e-3)


def test_series_resistance_adds_to_the_channels(ideal, op):
    w = np.array([[1e-6], [5e-6]])
    plain, on = (op(ideal, rsd=r, w=w, vg=[0.6, 1.2, 3], vd=0).gds for r in (0, 5e-4))
    assert_allclose((1 / on - 1 / plain) * w, 5e-4, rtol=1e-6)


def test_velocity_saturation_caps_the_current(ideal, op, si):
    vg, vsat = np.array([1.4, 2.4]), 1e5
    short = op(ideal, vsat=vsat, l=1e-8, vg=vg, vd=3)
    velocity = short.id / (1e-6 * si.cox * (vg - 0.4))
    assert (velocity > 0.7 * vsat).all() and (velocity < vsat).all()
    assert 0.8 < short.gm[1] / (1e-6 * si.cox * vsat) < 1
    assert (short.vdsat < 0.3 * vg).all()
    long, plain = (op(ideal, vsat=v, l=1e-3, vg=vg, vd=3).id for v in (vsat, 0))
    assert_allclose(long, plain, rtol=1e-3)
    # With nothing else to raise it, the current stays flat past saturation and does not fold back.
    curves = op(ideal, vsat=vsat, l=3e-8, vg=vg[:, None], vd=np.linspace(0.05, 3, 60)).id
    assert_allclose(curves, np.maximum.accumulate(curves, axis=1), rtol=1e-4)


def test_length_modulation_gives_an_early_voltage(ideal, op):
    point = {"vg": 0.8, "vd": [0.02, 2, 3]}
    plain, linear = op(ideal, **point), op(ideal, **point, **{"lambda": 0.1})
    assert linear.id[0] == approx(plain.id[0], rel=1e-9)
    assert_allclose(linear.gds[1:] / plain.id[1:], 0.1, rtol=0.02)
    assert_allclose(op(ideal, clm=0.2, kclm=0.05, **point).id / plain.id, [1, 1.2, 1.2], rtol=0.005)


def test_impact_ionisation_follows_the_lucky_electron_law(ideal, op):
    card, vd = ideal.with_parameters(impact=2, vimpact=20), np.array([3.0, 4.0, 5.0])
    on, off = op(card, vg=1, vd=vd), op(ideal, vg=1, vd=vd)
    excess = vd - 0.6 - 4 * 0.026
    assert_allclose(np.log(-on.isub / off.id / (2 * excess)), -20 / excess, rtol=0.04)
    assert_allclose([on.ib, on.id], [on.isub, off.id - on.isub], rtol=1e-12)
    # The bell: more gate bias gives more carriers, but less field.
    bell = -op(card, vg=np.linspace(0.4, 3, 27), vd=3).isub
    assert 0 < bell.argmax() < 13 and bell[-1] < 1e-6 * bell.max()


def test_kbody_raises_the_threshold_in_proportion_to_the_body_bias(ideal, op):
    out = op(ideal, kbody=0.1, vg=0.0, vd=0.5, vb=[-1, -2])
    assert np.diff(out.vth) == approx(0.1, rel=0.01)
    assert_allclose(out.gmb / out.gm, 0.1, rtol=0.01)


def test_the_slope_changes_twice_below_threshold(ideal, op, si):
    card = ideal.with_parameters(vt0=3, phi=1.5, ndeep=1, kdeep=-0.3, vdeep=0.4, koff=0.5, voff=0.8)
    assert_allclose(op(card, vg=[2.8, 2.4, 2], vd=0.5).gm_id * si.ut, [1, 0.7, 1.2], rtol=0.01)


def test_kcreep_removes_the_conductance_that_rounding_leaves(ideal, op):
    card, vd = ideal.with_parameters(nweak=2, nsat=20, vt0=0.9, phi=1.5), np.array([0.3, 0.5, 1])
    plain, cured = (op(card, kcreep=share, vg=0.2, vd=vd) for share in (0, 1))
    assert_allclose(plain.gds / plain.gm, (1 - vd / np.hypot(vd, 0.1)) / 2, rtol=0.05)
    assert (np.abs(cured.gds / cured.gm) < 0.05 * plain.gds / plain.gm).all()


def test_the_weak_shift_saturates_with_the_drain_bias(ideal, op, si):
    point = {"vg": -0.1, "vd": np.array([0.6, 1.6, 60])}
    shift = si.ut * np.log(op(ideal, dweak=0.05, vweak=0.5, **point).id / op(ideal, **point).id)
    assert_allclose(shift, 0.05 * np.array([1 / 2, 3 / 4, 0.992]), rtol=0.02)


def test_inversion_adds_its_share_to_dibl(ideal, op):
    card, point = ideal.with_parameters(dibltail=1e-3, dibltailbody=0, vpocket=0.005), {"vd": 30}
    plain, on = (op(card, diblinv=share, vg=[-20, 3], **point) for share in (0, 2))
    assert on.vth == approx(plain.vth)
    assert on.gds[1] / on.gm[1] == approx(3e-3, rel=0.01)
    weak = op(card, diblinv=2, vpocket=2, vg=0, **point)
    assert weak.gds / weak.gm == approx(1e-3, rel=0.03)


@pytest.mark.parametrize(
    ("setting", "exponent", "factor"),
    [({}, 8, 1), ({"knee": 2}, 4, 1), ({"knee": 2, "kvdsat": 0.5}, 4, 0.5)],
)
def test_the_knee_has_its_exponent_and_place(ideal, op, setting, exponent, factor):
    overdrive, vd = 50, np.array([10, 25, 40, 60])
    out = op(ideal, **setting, nsat=1, vg=overdrive + 0.4, vd=[1e-3, *vd])
    seen = vd / (1 + (vd / (factor * overdrive)) ** exponent) ** (1 / exponent)
    assert_allclose(out.id[1:] / out.gds[0], seen * (1 - seen / (2 * overdrive)), rtol=3e-3)


def test_the_knees_tail_falls_as_the_cube_of_the_drain_bias(ideal, op):
    out = op(ideal, kneetail=4, kvdsat=0.5, vg=10.4, vd=[50, 100])
    assert out.gds[0] / out.gds[1] == approx(8, rel=0.05)


def test_the_diffusions_squares_add_to_the_resistance(ideal, op):
    plain, on = (op(ideal, rsh=r, nrd=2, nrs=1, w=3e-6, vg=1.2, vd=0).gds for r in (0, 10))
    assert 1 / on - 1 / plain == approx(30)


def test_the_swing_saturates_in_the_cold(ideal, op, si):
    kelvin = np.array([4, 10, 40, 150, 300])
    card = ideal.with_parameters(tsat=40, vt0=0.9, phi=1.5)
    limited = np.array([40, 40, 40 * 2**0.25, 150, 300])
    out = op(card, temp=kelvin - 273.15, vg=0.9 - 20 * si.k * limited / si.q, vd=0.5)
    assert_allclose(out.gm_id, si.q / (si.k * limited), rtol=0.01)
    assert_allclose(out.tdev, kelvin)


def test_channel_tunnelling_is_the_charge_times_an_exponential_of_the_field(ideal, op, si):
    card = ideal.with_parameters(jgate=10, bgate=3, kgate=0.5, gamma=0.4)
    out = op(card, vg=[1, 2], vd=0, w=3e-6)
    charge = -(out.qd + out.qs) / (si.cox * 3e-12)
    density = 10 * charge * np.exp(3 * (charge + 0.5 * 0.4 * np.sqrt(0.9)))
    assert_allclose(out.ig, density * 3e-12, rtol=0.01)
    assert_allclose([out.igd, out.igs, -out.id], [out.ig / 2] * 3, rtol=1e-12)
    saturated = op(card, vg=1.2, vd=1.2)
    assert saturated.igs > 2 * saturated.igd > 0


def test_overlap_tunnelling_follows_its_own_voltage(ideal, op):
    v = np.array([-2, -1, 1, 2])
    out = op(ideal, jov=1e-6, bov=3, aov=0.5, w=2e-6, vg=0, vd=-v)
    assert_allclose(out.igd, 2e-12 * v * np.exp(3 * np.abs(v) + 0.5 * v), rtol=0.02)
    assert_allclose(out.igs, 0, atol=1e-100)


def test_gidl_follows_the_law_of_band_to_band_tunnelling(ideal, op):
    vg = np.array([-0.5, -1, -2])
    out = op(ideal, gidl=1e-3, vgidl=20, dvgidl=0.2, kgidl=0.1, w=2e-6, vg=vg, vd=2)
    drive = 2.2 - vg - 0.2
    assert_allclose(-out.ib, 2e-9 * 2 * drive * np.exp(-20 / drive), rtol=1e-9)
    assert_allclose(out.id, -out.ib, rtol=1e-3)


def test_nothing_flows_without_a_voltage_even_in_a_depletion_device(full, op):
    out = op(full, vt0=-0.5, dvgidl=-2, vg=0, vd=0)
    assert_allclose([out.id, out.ig, out.ib], 0, atol=1e-28)


def test_the_transistor_never_delivers_power(full, op):
    vg, vd, vb = np.meshgrid(*[np.linspace(-1.5, 1.5, 13)] * 2, [-1, -0.01, 0, 0.3])
    out = op(full, l=2e-7, vg=vg, vd=vd, vb=vb)
    assert (out.ig * vg + out.id * vd + out.ib * vb > -1e-25).all()
