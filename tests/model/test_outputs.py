"""The outputs that kits' scripts save, and what the model says of ranges and ratings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pinchoff import build_plugin
from pinchoff.ngspice.simulator import simulate
from pytest import approx

POINT = {"l": 2e-7, "vg": np.array([[0.3], [1.0]]), "vd": np.array([0.05, 1.0]), "vb": -0.3}
RANGED = ".model a pinchoff lmin=0.1u lmax=2u wmin=0.2u wmax=5u tmin=-40 tmax=125"


@pytest.mark.parametrize("style", [1, 2])
def test_a_kits_style_leaves_out_what_its_users_add(full, op, style):
    ours, theirs = (op(full, opstyle=chosen, m=2, **POINT) for chosen in (0, style))
    sign = 1 if style == 1 else -1
    assert_allclose(theirs.cgg + theirs.cgsol + theirs.cgdol, ours.cgg)
    assert_allclose(theirs.cdd + theirs.cgdol + theirs.cjd, ours.cdd)
    assert_allclose(sign * theirs.cgd + theirs.cgdo, ours.cgd)
    assert_allclose(theirs.fug, ours.ft)


@pytest.mark.parametrize("sign", [1, -1])
def test_in_psps_style_a_device_that_is_turned_round_reads_the_same(full, op, sign):
    card, bias = full.with_parameters(type=sign), {"vg": sign * 0.8, "vb": -sign * 0.2}
    forward = vars(op(card, opstyle=1, vd=sign, vs=0, **bias))
    reverse = vars(op(card, opstyle=1, vd=0, vs=sign, **bias))
    for name in [
        "ids",
        "gm",
        "gds",
        "gmb",
        "vgs",
        "vds",
        "vsb",
        "vdss",
        "vth",
        "cgg",
        "cgd",
        "cgs",
        "cdd",
        "cgsol",
        "cgdol",
        "cjd",
        "cjs",
    ]:
        assert reverse[name] == approx(forward[name], rel=1e-9, abs=0) and forward[name] > 0, name
    assert (forward["vgs"], forward["vds"], forward["vsb"]) == approx((0.8, 1, 0.2))


def test_in_bsim4s_style_a_pmos_has_a_positive_current(pmos, op):
    ours, theirs = (op(pmos, opstyle=style, vg=-1, vd=-1) for style in (0, 2))
    assert theirs.id == approx(-ours.id) and theirs.cgs < 0 < theirs.gmbs


def test_a_kits_style_takes_its_definitions_of_threshold_and_saturation(nmos, op, si):
    card, point = nmos.with_parameters(dvth=0.05, kvdss=2, nvdss=3), {"vg": [-0.5, 1], "vd": 1}
    ours, theirs = (op(card, opstyle=style, **point) for style in (0, 1))
    assert_allclose([ours.vth, ours.ids], [op(nmos, **point).vth, theirs.ids])
    assert_allclose(theirs.vth - ours.vth, 0.05)
    assert_allclose(theirs.vdss - 3 * si.ut, [0, 2 * np.diff(ours.vdsat)[0]], atol=1e-9)


def test_the_regions(nmos, op):
    assert op(nmos, vg=[0, 1, 1, 0.32], vd=[1, 0.1, 1, 1]).region.tolist() == [0, 1, 2, 3]


def said(lines, *commands):
    deck = "\n".join(["test", *lines])
    log = simulate(deck, commands, plugins=[build_plugin()]).log
    return [line for line in log.splitlines() if "OSDI" in line]


@pytest.mark.from_ngspice(44, "the line comes at each set-up")
@pytest.mark.parametrize(
    ("instance", "count"),
    [
        *((text, 1) for text in ("l=3u", "l=90n", "w=6u", "w=1u nf=6", "temp=-50", "dtemp=100")),
        *((text, 0) for text in ("l=2u w=20u nf=4 temp=125", "l=0.1u w=0.2u temp=-40")),
    ],
)
def test_a_device_outside_the_range_is_named_once(instance, count):
    lines = [RANGED, "n1 d d 0 0 a", f"n2 d d 0 0 a {instance}", "vd d 0 1"]
    for analysis in "op", "dc vd 0 1 0.1", "tran 1n 5n":
        found = said(lines, analysis)
        assert len(found) == count and all("n2: extrapolated" in line for line in found)


def test_a_card_that_states_no_range_says_nothing():
    assert not said([".model a pinchoff", "n1 d d 0 0 a l=50n", "vd d 0 1"], "op")


def test_overload_is_the_largest_share_of_a_rating(pmos, op):
    card = pmos.with_parameters(vgsmax=2, vdsmax=1, vbsmax=4)
    out = op(card, vg=[-3, 1, 0, 0], vd=[0, -0.5, -1.2, 0], vb=[0, 0, 0, 2])
    assert_allclose(out.overload, [1.5, 0.75, 1.2, 0.5])
    assert op(pmos, vg=-3, vd=-3).overload == 0


@pytest.mark.parametrize(("peak", "check", "is_told"), [(1.7, 1, 1), (1.5, 1, 0), (1.7, 0, 0)])
def test_a_transient_names_the_device_that_passes_a_rating(peak, check, is_told):
    lines = [f".model a pinchoff vdsmax=1.6 soacheck={check}", "n1 d 0 0 0 a", "n2 0 0 0 0 a"]
    found = said([*lines, f"vd d 0 pwl(0 1 1n {peak} 2n 1)"], "tran 0.1n 2n")
    assert bool(found) == is_told and all("n1: past a rated voltage" in line for line in found)
