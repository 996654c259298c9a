"""Small circuits that once went wrong, and the faults of ngspice that the manual names."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pinchoff import build_plugin, load_card
from pinchoff.base.resources import cards_dir
from pinchoff.models.card_file import model_text
from pinchoff.ngspice.simulator import simulate
from pytest import approx
from scipy.integrate import trapezoid

IHP = f'.include "{cards_dir() / "sg13g2_lv.lib"}"'
FIRST_CARDS = Path(__file__).parents[1] / "model/first_release/cards.lib"
FIRST_IHP = f'.include "{FIRST_CARDS}"'


def run(lines, *commands, vectors=None):
    return simulate("\n".join(["case", *lines]), commands, vectors, plugins=[build_plugin()])


def ring_op(lines, stage, stages):
    """Return the ring's voltages and Newton's iterations, with no other method to fall back on."""
    ring = [stage.format(k=k, next=(k + 1) % stages) for k in range(stages)]
    found = run([*lines, *ring], "optran 1 0 0 0 0 0", "op", "rusage totiter")
    volts = np.array([found.vectors[f"n{k}"][0] for k in range(stages)])
    return volts, int(found.log.split("Total iterations =")[1].split()[0])


@pytest.mark.parametrize("stages", [21, 101])
def test_a_ring_of_the_shipped_library_rests_at_its_trip_point(stages):
    stage = "xn{k} n{next} n{k} 0 0 sg13_lv_nmos l=0.13u w=0.74u\n"
    stage += "xp{k} n{next} n{k} v v sg13_lv_pmos l=0.13u w=1.12u"
    lines = [f".lib {cards_dir() / 'sg13g2_dropin.lib'} mos_tt", "v v 0 1.2"]
    volts, iterations = ring_op(lines, stage, stages)
    assert_allclose(volts, ring_op(lines, stage, 1)[0][0], rtol=1e-3)
    assert iterations <= 12


@pytest.mark.parametrize(("threshold", "supply"), [(0.4, 1.2), (1.0, 5)])
def test_so_does_a_ring_of_any_card_with_the_option(threshold, supply):
    lines = [f".model {kind} pinchoff vt0={threshold}" for kind in "np"]
    lines = [lines[0], f"{lines[1]} type=-1", f"v v 0 {supply}", ".option pivrel=0.5"]
    volts, iterations = ring_op(lines, "nn{k} n{next} n{k} 0 0 n\nnp{k} n{next} n{k} v v p", 51)
    assert_allclose(volts, supply / 2, rtol=1e-3)
    assert iterations <= 12


@pytest.mark.parametrize("cards", [IHP, FIRST_IHP], ids=["shipped", "first release"])
def test_a_long_common_source_stage_is_stable(cards):
    lines = [cards, "vdd vdd 0 1.2", "vi i 0 dc 0.4 ac 1 pwl(0 0.4 1n 0.4 2n 0.401)"]
    lines += ["n1 o i 0 0 sg13g2_lv_n w=1u l=10u", "r1 vdd o 1meg", ".save all @n1[cdd] @n1[cgd]"]
    found = run(lines, "op").vectors
    assert found["@n1[cdd]"] > 0 and found["@n1[cgd]"] > 0
    found = run(lines, "tran 10p 20n").vectors
    assert found["time"][-1] == approx(2e-8) and -0.05 < found["o"][-1] - found["o"][0] < 0


@pytest.mark.parametrize("given", ["", "ad=1p pd=5u temp=50"])
@pytest.mark.from_ngspice(44, "sens takes no filter")
def test_sens_leaves_the_device_as_it_was(given):
    lines = [IHP, ".temp 85", "vdd vdd 0 1.2", "vi i 0 0.5", "r1 vdd o 5k"]
    lines += [f"n1 o i 0 0 sg13g2_lv_n w=2u l=0.5u {given}", ".save all @n1[tdev] @n1[cdd]"]
    lines += [".save @n1[css]", ".options reltol=1e-7"]
    before, after = run(lines, "op").vectors, run(lines, "sens v(o) n1_*", "op").vectors
    for name in "o", "@n1[tdev]", "@n1[cdd]", "@n1[css]":
        assert_allclose(after[name], before[name], rtol=1e-6, err_msg=name)
    shifted = run(lines, "alter n1 dvt=1e-4", "op").vectors
    slope = run(lines, "sens v(o) n1_*").vectors["n1_dvt"]
    assert_allclose(slope, (shifted["o"] - before["o"]) / 1e-4, rtol=0.01)


def test_ten_times_the_widest_finger_carries_ten_times_the_current():
    card = load_card("sky130_01v8_p")
    widest = card.info.valid["w"][1]
    lines = [model_text(card), "vg g 0 -1", "v1 d1 0 -1.8", "v10 d10 0 -1.8"]
    lines += [f"n{k} d{k} g 0 0 {card.name} w={k * widest} l=0.15u" for k in (1, 10)]
    found = run(lines, "op").vectors
    assert found["v10#branch"] / found["v1#branch"] == approx(10, rel=0.01)


def test_every_name_of_ihps_menu_can_be_saved():
    names = (
        "ids gm gds vth vgs vdss vds cgg cgsol cgdol gmb fug cgs cgd cgb cdd css cjd cjs sid sfl"
    )
    probes = [f"@n.xm1.nsg13_lv_nmos[{name}]" for name in names.split()]
    lines = [f".lib {cards_dir() / 'sg13g2_dropin.lib'} mos_tt", f".save all {' '.join(probes)}"]
    lines += ["xm1 d d 0 0 sg13_lv_nmos w=1u l=0.13u", "vd d 0 0.6"]
    found = run(lines, "op", vectors=[*probes, "vd#branch"]).vectors
    assert found[probes[0]] == approx(-found["vd#branch"], rel=1e-3)


def test_an_inverter_chain_converges_and_switches_at_four_kelvin():
    for saturation in 0, 40:
        card = f"pinchoff tsat={saturation} mu0_t=-0.3"
        lines = [f".model n {card}", f".model p {card} type=-1", ".temp -269.15", "v v 0 1.8"]
        lines += [f"nn{k} n{k + 1} n{k} 0 0 n\nnp{k} n{k + 1} n{k} v v p" for k in range(3)]
        lines += ["vi n0 0 pwl(0 0 0.2n 1.8)"]
        for analysis in "dc vi 0 1.81 0.04", "tran 10p 3n":
            assert_allclose(run(lines, analysis).vectors["n3"][[0, -1]], [1.8, 0], atol=1e-3)


@pytest.mark.from_ngspice(44, "the plugin runs without step limiting")
def test_a_bootstrapped_switch_survives_a_wild_newton_step():
    """Its overdriven clock and its floating nodes made Newton overshoot, and the run stop."""
    leaky = {"jgate": 10, "jov": 1e-6, "gidl": 1e-3, "vgidl": 10, "dweak": 0.01, "knee": 1}
    cards = (load_card(f"{FIRST_CARDS}:sg13g2_lv_{kind}").with_parameters(**leaky) for kind in "np")
    lines = [*map(model_text, cards), "vc clk 0 pulse(0 5 0 10p 10p 0.5u 1u)", "v vdd 0 1.2"]
    lines += ["vi in 0 sin(0.6 0.6 12.695k)", "co out 0 7p", "c1 a2 nclk 50f", "c2 a1 b 50f"]
    lines += ["c3 top bot 100f", ".option pivrel=0.5"]
    down = {"vdd a2 a1": 1.3, "vdd a1 a2": 1.3, "vdd a2 top": 1.3, "g2 vdd k2": 3, "k2 nclk 0": 3}
    down |= {"bot g2 in": 3, "out g1 in": 2.5, "k1 vdd g1": 0.5, "0 nclk k1": 0.5}
    down |= {"bot nclk 0": 1.3, "b nclk 0": 0.4, "e gp 0": 0.4, "nclk clk 0": 0.4}
    up = {"g1 e top top": 0.5, "g2 gp vdd vdd": 0.5}
    up |= dict.fromkeys(["b nclk vdd vdd", "e gp vdd vdd", "nclk clk vdd vdd"], 0.8)
    devices = [f"{nodes} 0 sg13g2_lv_n w={w}u" for nodes, w in down.items()]
    devices += [f"{nodes} sg13g2_lv_p w={w}u" for nodes, w in up.items()]
    lines += [f"n{k} {device} l=0.13u" for k, device in enumerate(devices)]
    assert run(lines, "tran 1u 60u").vectors["time"][-1] == approx(6e-5)


def test_ngspice_leaves_a_plugin_out_of_disto():
    lines = [IHP, "n1 o g 0 0 sg13g2_lv_n w=10u l=0.5u", "rl vdd o 3k", "vdd vdd 0 1.2"]
    lines.append("vg g 0 0.4 ac 1 distof1 0.01")
    assert not run(lines, "disto dec 1 1k 10k", "setplot previous").vectors["o"].any()
    assert abs(np.diff(run(lines, "dc vg 0.39 0.415 0.01").vectors["o"], 2)) > 1e-4


def test_ngspice_integrates_the_circuits_noise_rightly_and_a_devices_wrongly():
    lines = [IHP, "n1 d g 0 0 sg13g2_lv_n w=10u l=0.5u", "vg g 0 0.5 ac 1", "vd d 0 0.6"]
    lines, analysis = [*lines, "h1 o 0 vd 1"], "noise v(o) vg dec 20 1 1g 1"
    found = {name.strip(): v for name, v in run(lines, analysis).vectors.items()}
    assert_allclose(found["onoise_n1"], found["onoise_spectrum"], rtol=1e-9)
    true = trapezoid(found["onoise_spectrum"] ** 2, found["frequency"].real) ** 0.5
    assert found["onoise_total"] == approx(true, rel=0.01)
    assert found["onoise_total_n1"] != approx(true, rel=0.01)
