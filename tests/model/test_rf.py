"""pinchoff_rf against pinchoff, against a channel cut into ten, and against van der Ziel."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pinchoff import build_plugin
from pinchoff.models.card_file import model_text
from pinchoff.ngspice.simulator import simulate
from pytest import approx

LONG = "w=10u l=10u"
WHOLE = [f"n1 d g s b rf {LONG}"]
NODES = ["d", *(f"cut{k}" for k in range(9)), "s"]
CUT = [f"n{k} {NODES[k]} g {NODES[k + 1]} b qs w=10u l=1u" for k in range(10)]


def run(card, devices, lines, analysis):
    plain = model_text(card).replace(f"{card.name} pinchoff", "qs pinchoff")
    models = [plain, plain.replace("qs pinchoff", "rf pinchoff_rf")]
    deck = "\n".join(["rf", *models, *devices, *lines, ".options gmin=0 reltol=1e-5"])
    return simulate(deck, [analysis], None, plugins=[build_plugin()]).vectors


def sources(card, vg, vd, driven):
    volts = {"g": vg, "d": vd, "s": 0, "b": 0}
    return [f"v{t} {t} 0 {card.polarity * v} ac {int(t == driven)}" for t, v in volts.items()]


def admittances(card, devices, vg, vd, hertz, driven="g"):
    found = run(card, devices, sources(card, vg, vd, driven), f"ac lin 1 {hertz} {hertz}")
    return np.array([-found[f"v{terminal}#branch"][0] for terminal in "gdsb"])


def noise(card, devices, vg, vd, hertz, gate=0, drain=0, turned=0):
    """Return the power of gate*Ig + drain*Id + turned*Ig/j, by a current that sums them."""
    lines = [*sources(card, vg, vd, "g"), f"fg 0 out vg {gate}", f"fd 0 out vd {drain}"]
    lines += ["fi 0 x vg 1", f"cx x 0 {1 / (2 * np.pi * hertz)}", "gx x 0 x 0 1e-9"]
    lines += [f"gt 0 out x 0 {turned}", "go out 0 out 0 1"]
    found = run(card, devices, lines, f"noise v(out) vg lin 1 {hertz} {hertz}")
    return found["onoise_spectrum"][0] ** 2


@pytest.mark.parametrize("sign", [1, -1])
def test_with_nothing_added_it_is_the_plain_model(full, sign):
    card = full.with_parameters(type=sign, rshg=0, rgint=0, rgcon=0, rsub=0, knqs=0)
    rf, qs = ([f"n1 d g s b {name} w=4u l=0.2u nf=2 m=3"] for name in ("rf", "qs"))
    for driven in "gdb":
        both = [admittances(card, device, 0.8, 0.9, 1e10, driven) for device in (rf, qs)]
        assert_allclose(*both, rtol=1e-9)
    assert_allclose(*(noise(card, one, 0.8, 0.9, 1e6, drain=1) for one in (rf, qs)), rtol=1e-9)


@pytest.mark.parametrize("changes", [{}, {"type": -1}, {"knqs": 0}, {"rsub": 0}])
@pytest.mark.parametrize("vd", [-0.1, 0.2, 1.2])
def test_admittances_and_noise_equal_the_references(full, rf_error, changes, vd):
    assert rf_error(full.with_parameters(**changes), build_plugin(), vd) < 1e-6


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("vg", "vd"), [(1.2, 1.2), (1.2, 0.3), (1.2, -0.3), (0.5, 0.5)])
def test_it_follows_a_channel_cut_into_ten_up_to_ft(ideal, op, vg, vd, sign):
    card = ideal.with_parameters(type=sign, nsat=100)
    ft = op(card, w=1e-5, l=1e-5, vg=sign * vg, vd=sign * 1.2).ft

    def error(devices, hertz, driven):
        cut, whole = (admittances(card, one, vg, vd, hertz, driven) for one in (CUT, devices))
        return np.max(
            np.abs(whole - cut)[:3] / np.maximum(np.abs(cut), 0.1 * np.abs(cut).max())[:3]
        )

    for driven in "gs":
        assert error(WHOLE, ft / 10, driven) < 2e-3
        assert error(WHOLE, ft, driven) < 0.04
    assert error([f"n1 d g s b qs {LONG}"], ft, "g") > 0.08


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_saturated_channel_has_van_der_ziels_gate_noise(ideal, op, si, sign):
    card, hertz = ideal.with_parameters(type=sign), 1e5
    out = op(card, w=1e-5, l=1e-5, vg=sign * 5, vd=[0, sign * 9])

    def power(**weights):
        return noise(card, WHOLE, 5, 9, hertz, **weights)

    gate, drain = power(gate=1), power(drain=1)
    assert drain == approx(4 * si.kt * 2 / 3 * out.gds[0], rel=0.01, abs=0)
    expected = 4 * si.kt * 4 / 3 * (2 * np.pi * hertz * out.cgs[1]) ** 2 / (5 * out.gds[0])
    assert gate == approx(expected, rel=0.03, abs=0)
    unit = {"drain": drain**-0.5}
    assert power(**unit, gate=gate**-0.5) / 2 - 1 == approx(0, abs=0.005)
    assert power(**unit, turned=gate**-0.5) / 2 - 1 == approx(0.395, abs=0.01)


@pytest.mark.parametrize(("vg", "vd"), [(1.2, 0), (1.2, 0.4), (1.2, -0.4), (0.45, 0.3)])
def test_gate_noise_and_its_correlation_are_those_of_the_cut_channel(ideal, vg, vd):
    card = ideal.with_parameters(nsat=100)
    gate, drain = (noise(card, CUT, vg, vd, 1e4, **{name: 1}) for name in ("gate", "drain"))
    for weights in {"gate": gate**-0.5}, {"drain": drain**-0.5, "turned": gate**-0.5}:
        whole, cut = (noise(card, devices, vg, vd, 1e4, **weights) for devices in (WHOLE, CUT))
        assert whole == approx(cut, rel=0.03)


@pytest.mark.parametrize(("nf", "ngcon", "m"), [(1, 1, 1), (5, 1, 2), (5, 2, 1)])
def test_gate_resistance_follows_the_fingers_and_makes_its_noise(ideal, si, nf, ngcon, m):
    card = ideal.with_parameters(rshg=8, rgint=1e-11, rgcon=3, knqs=0, cfringe=1e-9)
    device = [f"n1 d g s b rf w=20u l=0.2u nf={nf} ngcon={ngcon} m={m}"]
    finger = 8 * (20 / nf) / 0.2 / {1: 3, 2: 12}[ngcon]
    ohms = (finger / nf + 1e-11 / 4e-12 + 3) / m
    y = admittances(card, device, -1, 0, 1e9)[0]
    assert (1 / y).real == approx(ohms, rel=1e-6)
    assert noise(card, device, -1, 0, 1e9, gate=1) == approx(4 * si.kt * y.real, rel=1e-4, abs=0)
    lines = [*sources(card, -1, 0, ""), ".save @n1[rg]"]
    assert run(card, device, lines, "op")["@n1[rg]"] == approx(ohms)


def test_substrate_resistance_stands_behind_the_junctions(ideal, si):
    card = ideal.with_parameters(rsub=2e-3, cj=1e-3, knqs=0)
    device = ["n1 d g s b rf w=20u l=0.2u as=0"]
    y = admittances(card, device, 0, 0, 1e8, "b")[3]
    assert (1 / y).real == approx(100, rel=1e-4)
    y = admittances(card, device, -1, 0, 1e9, "d")[1]
    assert noise(card, device, -1, 0, 1e9, drain=1) == approx(4 * si.kt * y.real, rel=1e-4, abs=0)


def test_a_gate_step_reaches_the_drain_late_as_in_the_cut_channel(ideal):
    card = ideal.with_parameters(nsat=100)
    lines = ["vg g 0 pwl(0 0.9 0.1n 0.9 3.1n 1.2)", "vd d 0 1.2", "vs s 0 0", "vb b 0 0"]

    def current(devices):
        found = run(card, devices, lines, "tran 20p 8n")
        return np.interp([1.5e-9, 3e-9, 4e-9, 5e-9], found["time"], -found["vd#branch"])

    cut = current(CUT)
    assert_allclose(current(WHOLE), cut, rtol=0.04)
    assert not np.allclose(current([f"n1 d g s b qs {LONG}"]), cut, rtol=0.055)
