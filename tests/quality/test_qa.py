"""Shipped cards pass, peers fail where they are known to, and each of the ten can fail."""

import json
import math
from dataclasses import replace

import numpy as np
import pinchoff
import pytest
from pinchoff import CardInfo, ForeignModel, InputError, PinchoffWarning
from pinchoff.models.card_file import shipped_cards
from pinchoff.models.loading import load_model
from pinchoff.quality import checks, suite
from pinchoff.quality.checks import Dut
from pinchoff.quality.results import QualityCheck
from pytest import approx

LINE = "M1 {d} {g} {s} {b} mos w={w} l={l}"
LEVEL_3 = (
    "level=3 tox=20n uo=550 gamma=0.5 phi=0.7 nsub=3e16 theta=0.1 vmax=1.5e5 eta=0.02 kappa=0.3 "
    "nfs=5e11 xj=0.2u"
)


def built_in(folder, card, **options):
    (folder / "mos.lib").write_text(f".model mos {card}\n")
    return ForeignModel(LINE, include=folder / "mos.lib", **options)


def figures(report, number):
    return [outcome.checks[0].value for outcome in report.outcomes if outcome.number == number]


def failures(finding):
    return [check.figure for check in finding.checks if not check.passed]


@pytest.mark.parametrize("name", shipped_cards())
def test_every_shipped_card_passes_all_ten_with_order_five(name):
    report = pinchoff.qa(name, min_order=5)
    assert [(o.l, c) for o in report.outcomes for c in o.checks if not c.passed] == []
    assert report.passed and report.gummel_order == 5
    assert [o.number for o in report.outcomes] == sorted(
        [*range(1, 11), *range(1, 6), *range(7, 11)]
    )
    assert figures(report, 9) == approx([1, 1], abs=0.02)


@pytest.mark.parametrize(("kind", "sign"), [("nmos", 1), ("pmos", -1)])
def test_level_3_fails_all_but_the_capacitance_symmetries(tmp_path, kind, sign):
    model = built_in(tmp_path, f"{kind} vto={0.7 * sign} {LEVEL_3}", polarity=sign, supply=3.3)
    report = pinchoff.qa(model, l=1e-6)
    assert report.failed == [1, 2, 5, 6, 7, 8, 9]
    assert figures(report, 1) == [1, 1]
    assert figures(report, 2) == approx([2, 2], abs=0.05)


def test_bsim4_fails_symmetry_reciprocity_and_noise(bsim4):
    report = pinchoff.qa(bsim4, l=0.1e-6)
    # The default card's slope ratio of 1.232 fails too, but too narrowly to pin.
    assert set(report.failed) - {6} == {1, 2, 3, 4, 9}
    assert figures(report, 1) == [1, 1]
    assert figures(report, 9)[0] == approx(1.22, abs=0.03)


def test_psp_passes_all_ten_but_not_with_order_five(psp):
    report = pinchoff.qa(psp, l=0.1e-6)
    assert report.passed and figures(report, 1) == [3, 4]
    finding = checks.gummel_symmetry(Dut(psp, 10e-6, 0.1e-6), min_order=5)
    assert failures(finding) == ["continuous derivatives"]


@pytest.mark.parametrize(
    ("term", "order"),
    [
        *((lambda x, p=p: x * abs(x) ** p, o) for p, o in [(1, 1), (2, 5), (3, 3), (4, 5), (5, 5)]),
        (lambda x: abs(x), 0),
        (lambda x: abs(x) ** 3, 2),
        (lambda x: abs(x) ** 5, 4),
        (lambda x: x * np.hypot(x, 0.01), 5),
        (lambda x: x * np.hypot(x, 0.005), 3),
        (lambda x: x * np.hypot(x, 0.001), 2),
    ],
)
def test_gummel_order_of_known_functions(term, order):
    x = checks.GUMMEL_VOLTAGES
    assert checks.gummel_order(1e-4 * (x + term(x))) == order


@pytest.mark.parametrize(
    ("extra", "test", "figure"),
    [
        ("r1 d b 10k", lambda bench: checks.gummel_symmetry(bench, 3), None),
        ("b1 d s i=1m*v(d,s)^2", lambda bench: checks.gummel_symmetry(bench, 3), "even part"),
        ("c1 g d 10f", checks.ac_symmetry, "even part at 50 mV"),
        ("b1 d s i=-1m*v(d,s)", checks.output_conductance, "least gds (S)"),
        ("b1 d s i=1n*v(d,s)*(1+tanh(9*v(g,s)+1))^2", checks.tree_top, "second rise"),
        ("g1 d s d s 1m", checks.thermal_noise, "noise / 4kT gds"),
        ("c1 d b -1p", checks.stability, "least Cgg, Cdd or Css / Cgg"),
        ("c1 g d -20f\nc2 d b 40f", checks.stability, "least Cgd or Cgs / Cgg"),
        ("g1 d s d s -1m", checks.stability, "least pole coefficient / its terms"),
    ],
)
def test_a_planted_fault_is_found(tmp_path, psp, extra, test, figure):
    """The first is the control: a resistor to the bulk adds only an odd, smooth current."""
    (tmp_path / "faulty.lib").write_text(
        f".subckt faulty d g s b w=1 l=1\nn1 d g s b nch w={{w}} l={{l}}\n{extra}\n.ends\n"
    )
    line = "X1 {d} {g} {s} {b} faulty w={w} l={l}"
    model = ForeignModel(line, include=[*psp.include, tmp_path / "faulty.lib"], osdi=psp.osdi)
    with np.errstate(invalid="ignore"):
        found = failures(test(Dut(load_model(model), 10e-6, 10e-6)))
    assert figure in found if figure else not found


def test_stability_is_checked_to_the_end_of_the_valid_range():
    def failed(longest):
        info = pinchoff.CardInfo(valid={"l": (1.3e-7, longest)})
        model = load_model(pinchoff.Card("a", {"dvtcd": -1e-3}, info))
        return failures(checks.stability(Dut(model, 1e-5, 1e-5)))

    assert not failed(1e-5) and "least Cgd or Cgs / Cgg" in failed(1e-4)


def test_a_card_without_body_effect_fails_the_tree_top_test(nmos):
    finding = checks.tree_top(Dut(nmos.with_parameters(gamma=0), 10e-6, 10e-6))
    assert "peak's rise at Vsb = 1 V (%)" in failures(finding)


def test_junction_leakage_does_not_spoil_the_tree_top(nmos):
    leaky = nmos.with_parameters(jgen=1.0)
    finding = checks.tree_top(Dut(leaky, 10e-6, 1e-6))
    clean = checks.tree_top(Dut(nmos, 10e-6, 1e-6))
    assert not failures(finding)
    assert finding.curves[1].x[0] > clean.curves[1].x[0]


def test_kink_ratio_and_second_rise():
    x = np.linspace(-1, 1, 2001)
    assert checks.kink_ratio(np.tanh(5 * x)) == approx(0.25, abs=1e-3)
    assert checks.kink_ratio(x + (x > 0.3)) == approx(1, abs=0.01)
    assert checks.second_rise(-(x**2)) == 0
    assert checks.second_rise(x**2 - x**4) == approx(0.25, abs=1e-4)


def test_a_figure_that_cannot_be_measured_fails():
    assert not QualityCheck("figure", math.nan, high=1).passed
    assert not QualityCheck("figure", math.nan, low=1).passed


def test_sizes_come_from_the_valid_range(nmos):
    card = replace(nmos, info=CardInfo(valid={"w": (1e-6, 5e-6), "l": (2e-7, 4e-6)}))
    assert (suite.qa(card).w, suite._lengths(load_model(card), None)) == (5e-6, [2e-7, 4e-6])
    assert suite._lengths(load_model(card), "0.5u") == [5e-7, 4e-6]
    assert suite._lengths(load_model(card), "3u,1u") == [1e-6, 3e-6]


def test_a_foreign_model_is_told_that_its_short_length_is_a_guess(bsim4):
    with pytest.warns(PinchoffWarning, match="short device is 1 um"):
        assert suite._lengths(load_model(bsim4), None) == [1e-6, 10e-6]


def test_the_wrong_polarity_is_refused(tmp_path):
    with pytest.raises(InputError, match="check its polarity"):
        pinchoff.qa(built_in(tmp_path, f"pmos vto=-0.7 {LEVEL_3}"), l=1e-6)


def test_the_command_prints_each_figure_beside_its_rule(cli):
    done = cli("qa", "sg13g2_lv_p", "--l", "10u")
    assert done.status == 0 and "FAIL" not in done.out
    assert "0.85 to 1.15" in done.out and "passes all ten tests" in done.out


def test_the_command_exits_1_on_a_failure_and_still_writes_its_files(cli, tmp_path):
    """Level 1 with no oxide has no capacitance and no weak inversion, so figures are undefined."""
    built_in(tmp_path, "nmos level=1 vto=0.4")
    files = ["--plot", "qa.png", "--report", "qa.html", "--json"]
    done = cli("qa", "--include", "mos.lib", "--instance", LINE, "--l", "10u", *files)
    result = json.loads(done.out)
    assert done.status == 1 and not result["passed"] and {3, 4, 5} <= set(result["failed"])
    assert result["outcomes"][3]["checks"][0]["value"] is None
    assert "undefined FAIL" in (tmp_path / "qa.html").read_text()
    assert (tmp_path / "qa.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--w", "1u,2u"], "w takes one value"),
        (["--l", "-1u"], "l = "),
        (["--l", "1u:20u:1u"], "at most 8"),
        (["--min-order", "6"], "1 to 5"),
        (["--supply", "0.1"], "supply"),
        (["--plot", "qa.txt"], ".png"),
    ],
)
def test_bad_options_exit_2(cli, arguments, words):
    done = cli("qa", "sg13g2_lv_n", *arguments)
    assert done.status == 2 and words in done.err
