"""Noise against its limits, and as `.noise` sees it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pinchoff import build_plugin, load_card, reference
from pinchoff.models.card_file import model_text, shipped_cards
from pinchoff.models.twin import shipped_twin
from pinchoff.ngspice.simulator import simulate
from pytest import approx

SHOTS = ("drain", "source", "gate_drain", "gate_source")


def test_a_channel_at_rest_has_the_noise_of_its_conductance(channel_only, op, si):
    temp = np.array([[-40], [125]])
    out = op(
        channel_only,
        knoise=1,
        knoise_l=0,
        knoiseweak=1,
        knoiseweak_l=0,
        l=1.5e-7,
        temp=temp,
        vg=np.linspace(0, 1.5, 16),
        vd=0,
    )
    assert_allclose(out.sid_thermal, 4 * si.k * (temp + 273.15) * out.gds, rtol=1e-6)
    assert (out.sid_flicker == 0).all()


def test_weak_inversion_has_the_shot_noise_of_both_directions(ideal, op, si):
    vd = np.array([0.01, 0.05, 0.5])
    out = op(ideal, gamma=0.5, vg=0.0, vd=vd)
    assert_allclose(out.sid_thermal, 2 * si.q * out.id / np.tanh(vd / (2 * si.ut)), rtol=0.04)


def test_a_long_saturated_channel_has_two_thirds_and_a_hot_one_more(ideal, op, si):
    def factor(**changes):
        out = op(ideal, vg=2.4, vd=[0, 3], **changes)
        return out.sid_thermal[1] / (4 * si.kt * out.gds[0])

    assert factor() == approx(2 / 3, rel=0.02)
    assert factor(vsat=1e5, khot=1, l=1e-4) == approx(2 / 3, rel=0.02)
    cool, warm, hot = (factor(vsat=1e5, khot=k, l=1e-7) for k in (0, 1, 2))
    assert warm > 2 * cool and hot - warm == approx(warm - cool)


def test_flicker_noise_is_a_gate_voltage_over_the_area(ideal, op):
    w, point = np.array([[1e-6], [7e-6]]), {"kf": 1e-22, "vg": [0.2, 0.5, 1.2], "vd": 0.6}
    out = op(ideal, w=w, **point)
    assert_allclose(out.sid_flicker / out.gm**2 * w * 1e-6, 1e-22, rtol=1e-9)
    scattered = op(ideal, w=w, kfmu=2, **point)
    assert_allclose(scattered.sid_flicker / out.sid_flicker, (1 + 2 / out.gm_id) ** 2, rtol=1e-9)


def test_each_factor_on_thermal_noise_acts_in_its_own_region(ideal, op):
    point = {"vg": [-0.1, 9, 9], "vd": [0, 0, 90]}
    plain = op(ideal, **point).sid_thermal
    for name, factors in ("knoise", [2, 2, 2]), ("knoiseweak", [2, 1, 1]), ("knoisesat", [1, 1, 2]):
        assert_allclose(op(ideal, **point, **{name: 2}).sid_thermal / plain, factors, rtol=0.06)


def test_excess_noise_follows_inversion_and_vanishes_at_rest(ideal, op, si):
    card, point = ideal.with_parameters(nsat=20), {"vg": [[-0.1], [0.9], [40]], "vd": [0, 400]}
    plain = op(card, **point)
    charge = 2 * si.ut * (np.sqrt(plain.ic[1, 1] + 0.25) - 0.5)
    on = op(card, xnweak=0.2, xnmod=-1, xnstrong=0.6, xndrain=0.1, vxn=charge / 2, **point)
    expected = [[0, 0.1 + x] for x in (0.2, (0.2 - 2 + 0.6) / 4, 0.58)]
    assert_allclose(np.log(on.sid_thermal / plain.sid_thermal), expected, atol=0.03)


def test_flicker_noise_follows_inversion_and_temperature(ideal, op):
    out = op(ideal, kf=1e-22, kfinv=5, kf_t=2, temp=127.05, vg=[-0.2, 40], vd=0.1)
    assert_allclose(out.sid_flicker / out.gm**2, 1e-10 * (4 / 3) ** 2 * np.array([1, 5]), rtol=0.01)


def test_flicker_noise_has_factors_for_moderate_inversion_and_saturation(ideal, op):
    point = {"kf": 1e-22, "vg": np.linspace(-0.2, 3, 321)[:, None], "vd": [1e-4, 20]}
    plain = op(ideal, **point).sid_flicker
    moderate = op(ideal, kfmod=3, **point).sid_flicker / plain
    assert_allclose([moderate[0], moderate.max(axis=0)], [[1, 1], [3, 3]], rtol=0.01)
    assert_allclose(op(ideal, kfsat=2, **point).sid_flicker[0] / plain[0], [1, 2], rtol=0.01)


def test_tunnelling_has_shot_noise(ideal, op, si):
    gate = op(ideal, jgate=10, jov=1e-6, vg=[-1, 1.2], vd=0)
    assert_allclose(gate.sid_shot, si.q * np.abs(gate.ig), rtol=1e-9)
    band = op(ideal, gidl=1e-3, vg=-1, vd=1)
    assert_allclose(band.sid_shot, -2 * si.q * band.ib, rtol=1e-9)


def test_junctions_and_ionisation_have_shot_noise(ideal, op, si):
    diode = op(ideal, js=1e-7, ldiff=0, ad=1e-12, vg=-1, vd=0, vb=[0, 0.6])
    assert_allclose(diode.sid_shot[0], 4 * si.kt * -diode.gmb[0], rtol=1e-6)
    assert_allclose(diode.sid_shot[1], 2 * si.q * diode.ib[1], rtol=1e-6)
    hot = op(ideal, impact=2, vg=1, vd=3)
    assert_allclose(hot.sid_shot, -2 * si.q * hot.isub, rtol=1e-9)


def test_each_source_has_its_name_and_its_spectrum(full, op):
    card = full.with_parameters(ef=1.2)
    deck = ["noise", model_text(card), "n1 d g 0 b full w=1u l=1u", ".options gmin=0"]
    deck += ["vg g 0 0.8 ac 1", "vd d 0 2", "vb b 0 0.5", "hout out 0 vd 1"]
    analysis = ["noise v(out) vg dec 1 1 100 1"]
    run = simulate("\n".join(deck), analysis, None, plugins=[build_plugin()])
    prefix = "onoise_n1_"
    power = {k.removeprefix(prefix): v**2 for k, v in run.vectors.items() if k.startswith(prefix)}
    assert set(power) == {"thermal", "flicker", *(f"shot_{name}" for name in SHOTS)}
    out = op(card, vg=0.8, vd=2, vb=0.5)
    assert_allclose(power["thermal"], out.sid_thermal, rtol=1e-6)
    assert_allclose(power["shot_drain"] + power["shot_gate_drain"], out.sid_shot, rtol=1e-6)
    # The source junction's noise flows in the source; it is the drain's of the device turned round.
    deck[2] = "n1 0 g d b full w=1u l=1u"
    turned = simulate("\n".join(deck), analysis, None, plugins=[build_plugin()]).vectors
    shot = turned[f"{prefix}shot_source"] ** 2 + turned[f"{prefix}shot_gate_source"] ** 2
    assert_allclose(shot, out.sid_shot, rtol=1e-6)
    assert_allclose(power["flicker"], out.sid_flicker / np.array([1, 10, 100]) ** 1.2, rtol=1e-6)


def shipped(source):
    if source == "cards":
        return {name: load_card(name) for name in shipped_cards()}
    corners = shipped_twin(source).cards.items()
    return {(corner, name): card for corner, cards in corners for name, card in cards.items()}


@pytest.mark.parametrize("source", ["cards", "sg13g2", "gf180", "sky130"])
def test_every_shipped_card_has_the_noise_of_its_conductance_at_rest(source, si):
    for name, card in shipped(source).items():
        w, l = (np.array([[card.value(f"{x}min")], [card.value(f"{x}max")]]) for x in "wl")
        vg = card.polarity * (card.value("vt0") + np.array([0.0, 0.2, 0.8]))
        point = {"w": w, "l": l, "temp": 85, "vg": vg, "vd": 0, "vs": 0, "vb": 0}
        out = reference.evaluate({**card.parameters, "opstyle": 1}, **point)
        assert_allclose(out["sid"], 4 * si.k * 358.15 * out["gds"], rtol=0.05, err_msg=str(name))
