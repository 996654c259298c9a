"""The shipped twins in plain ngspice, against figures that were read off their kits."""

import re

import numpy as np
import pytest
from pinchoff import KitDevice, sweep, twin
from pinchoff.engines import evaluate
from pinchoff.models.loading import load_model
from pinchoff.models.points import Points
from pinchoff.models.twin import DrawEffect, read_statistics
from pytest import approx

SKY130 = ".lib sky130.lib.spice tt"
GF180 = ".include design.ngspice\n.lib sm141064.ngspice typical"
IHP = ".lib cornerMOSlv.lib mos_tt"
FINGERS = "vg g 0 0.8\nvd d 0 1.5\nx1 d g 0 0 nfet_03v3 w=4u l=0.28u nf=8"
BY_WIDTH, BY_FINGER = approx(37e-6, rel=0.08), approx(51e-6, rel=0.08)


def test_it_steps_at_the_edge_of_a_bin(written, ngspice):
    lines = [SKY130, "vg g 0 -1.3"]
    for k, w in enumerate((2.9, 3.1)):
        lines += [f"v{k} d{k} 0 -3.5", f"x{k} d{k} g 0 0 sky130_fd_pr__pfet_g5v0d10v5 w={w} l=0.5"]
    found, _ = ngspice(written("sky130"), "\n".join(lines), "op\nprint i(v0) i(v1)")
    assert found == approx([34e-6, 230e-6], rel=0.15)


@pytest.mark.parametrize(
    ("line", "current"),
    [
        ("", BY_WIDTH),
        (".option wnflag=1", BY_FINGER),
        (".control\npre_set ngbehavior=hsa\n.endc", BY_FINGER),
        (".option wnflag=0\n.control\npre_set ngbehavior=hsa\n.endc", BY_WIDTH),
    ],
)
def test_gf180s_bins_go_as_ngspice_has_them(written, ngspice, line, current):
    commands = "op\nprint -i(vd)\nreset\nop\nprint -i(vd)"
    found, _ = ngspice(written("gf180"), f"{GF180}\n{line}\n{FINGERS}", commands)
    assert found == [current, current]


def test_wnflag_costs_no_second_load_unless_it_matters(written, ngspice):
    circuit = f"{GF180}\n.option wnflag=1\n{FINGERS.replace('nf=8', 'nf=2')}"
    assert ngspice(written("gf180"), circuit)[1].count("Circuit:") == 1


def test_results_that_came_before_wnflag_was_seen_are_disowned(written, ngspice):
    circuit = f".control\nop\n.endc\n{GF180}\n.option wnflag=1\n{FINGERS}"
    found, output = ngspice(written("gf180"), circuit, "op\nprint -i(vd)")
    assert (found, "error: the results above ignore wnflag" in output) == ([], True)


@pytest.mark.parametrize(("options", "current"), [((), BY_WIDTH), ("wnflag=1", BY_FINGER)])
def test_a_twin_as_a_model_has_the_bins_in_every_engine(no_kit, options, current):
    model = load_model(KitDevice("gf180", "nfet_03v3", twin=True, options=options))
    points = Points({"nf": 8}, w=4e-6, l=0.28e-6, vg=0.8, vd=1.5)
    engines = ("opvars", "direct", "reference")
    found = [evaluate(model, points, ["id"], by=[one])["id"].item() for one in engines]
    assert found == [current] * 3
    assert found == approx([found[0]] * 3, rel=2e-3)


def test_a_closed_switch_leaves_kt_over_c(written, ngspice):
    circuit = f"{SKY130}\nvg g 0 5\nvin in 0 dc 0.4 ac 1\nc1 out 0 2p\n"
    circuit += "x1 out g in 0 sky130_fd_pr__nfet_g5v0d10v5 w=5 l=0.5"
    commands = "noise v(out) vin dec 20 1 1000g\nprint onoise_total"
    assert ngspice(written("sky130"), circuit, commands)[0] == approx([45.5e-6], rel=0.01)


def test_a_mos_capacitor_follows_the_kit_with_no_overshoot(no_kit):
    device = KitDevice("sky130", "nfet_g5v0d10v5", twin=True)
    found = sweep(device, w="10u", l="4u", vg=np.linspace(-1.8, 2.7, 6), vd=0)["cgg"].values.ravel()
    assert 1e15 * found == approx([114.2, 105.3, 55.2, 113.0, 116.8, 117.9], rel=0.05)
    assert found[3] < found[4] < found[5]


def test_a_bootstrapped_switch_has_the_kits_second_harmonic(written, ngspice):
    circuit = f"""{GF180}
    .option reltol=1e-6 vntol=1e-9 abstol=1e-15
    vin in 0 dc 1.65 sin(1.65 0.5 10meg)
    vb g in 3.3
    x1 out g in 0 nfet_03v3 w=5u l=0.28u
    c1 out 0 2p"""
    commands = ["tran 0.1n 200n 100n 0.1n", "linearize", "let wave = v(out)[0,999]"]
    commands += [f"let h{k} = mag(mean(wave*exp(j({k}*2e7*pi*time[0,999]))))" for k in (1, 2)]
    found, _ = ngspice(written("gf180"), circuit, "\n".join([*commands, "print db(h2/h1)"]))
    assert found == approx([-69.4], abs=3)


def test_a_threshold_and_a_gain_can_be_altered_by_the_kits_names(written, ngspice):
    circuit = f"{IHP}\nvg g 0 0.4\nvd d 0 1\nx1 d g 0 0 sg13_lv_nmos w=1u l=0.5u"
    changes = [f"alter @n.x1.nsg13_lv_nmos[{one}" for one in ("delvto]=0.05", "factuo]=0.5")]
    found, _ = ngspice(written("sg13g2"), circuit, "\n".join([*changes, "op", "print -i(vd)"]))
    assert found == approx([1.6e-6], rel=0.05)


def test_a_run_says_once_that_it_is_on_the_twin(written, ngspice):
    circuit = f"{IHP}\n.lib cornerMOShv.lib mos_tt\nv1 d 0 1\nx1 d d 0 0 sg13_lv_nmos"
    output = ngspice(written("sg13g2"), circuit, "op\nreset\nop")[1]
    assert output.count("pinchoff's twin of sg13g2") == 1


@pytest.mark.parametrize(("draw", "sigma"), [("limit(0,0.03)", 0.03), ("aunif(0,0.03)", 0.0173)])
def test_a_kits_draws_keep_their_distribution(toy_kit, quick_fit, ngspice, tmp_path, draw, sigma):
    devices = toy_kit.parent / "models/devices.inc"
    devices.write_text(devices.read_text().replace("agauss(0,0.015,1)", draw))
    toy_kit.write_text(re.sub(r"pfet = .*|statistics.mismatch.*", "", toy_kit.read_text()))
    circuit = ".lib corners.lib typical\n.param sw_global=1\nv1 d 0 1\nx1 d d 0 0 toy_nfet"
    commands = "setseed 1\nrepeat 60\nreset\nop\nprint @n.x1.n0[dvt]\nend"
    found = np.array(ngspice(twin(toy_kit, tmp_path / "twin"), circuit, commands)[0])
    assert found.std() == approx(sigma, rel=0.15)
    assert np.abs(found).max() == approx(0.03, rel=0.1)


def test_statistics_of_the_first_format_are_gaussian(tmp_path):
    (path := tmp_path / "old.statistics").write_text(
        '{"format": 1, "effects": [\n{"kind":"mismatch","device":"nfet","draw":"delvto.0",'
        '"shared":false,"dvt":{"a":0.01},"gain":{},"cox":0.0,"divisors":["m"]}\n]}\n'
    )
    effect = DrawEffect("mismatch", "nfet", "delvto.0", False, {"a": 0.01}, {}, 0, ["m"], "gauss")
    assert read_statistics(path) == [effect]
