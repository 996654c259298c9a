"""`derive_card` and `pinchoff card`."""

import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pinchoff import (
    InputError,
    PinchoffWarning,
    derive_card,
    load_card,
    qa,
    reference,
    sweep,
    theory,
)
from pinchoff.models.parameters import parameter_table

NUMBERS = {"tox": 8e-9, "doping": 3e17, "xj": 1e-7}
OPTIONS = ("card", "--tox", "8n", "--doping", "3e17", "--xj", "0.1u")
PROCESS = theory.Process(tox=8e-9, doping=3e23, xj=1e-7, vfb=-1.0, kelvin=300.15)
GENERATIONS = [
    {"tox": 1.2e-9, "doping": 5e18, "xj": 2e-8, "vt0": 0.35},
    NUMBERS,
    {"tox": 1e-7, "doping": 1e15, "xj": 1e-6, "vt0": 1.0},
]


def test_a_pmos_mirrors_the_nmos_with_the_mobility_of_holes():
    nmos, pmos = derive_card(**NUMBERS, vfb=-1), derive_card(**NUMBERS, vfb=1, polarity=-1)
    assert (nmos.name, nmos.polarity, pmos.name, pmos.polarity) == ("nch", 1, "pch", -1)
    for card in (nmos, pmos):
        assert card.value("vt0") == pytest.approx(theory.threshold_voltage(PROCESS), abs=1e-5)
    electrons, holes = (sweep(c, l=1e-5, vg=c.polarity * 1.5)["id"].item() for c in (nmos, pmos))
    assert 3 < electrons / -holes < 5


@pytest.mark.parametrize(("polarity", "universal"), [(1, 0.0244), (-1, 0.0062)])
def test_mobility_meets_the_universal_curve(polarity, universal):
    """At 1 MV/cm for electrons and 0.9 MV/cm for holes, in silicon too pure to scatter much."""
    card = derive_card(tox=1e-8, doping=1e15, xj=2e-7, vt0=0.5, polarity=polarity, supply=5)
    depletion = card.value("gamma") * np.sqrt(card.value("phi"))
    field = 1e8 if polarity > 0 else 9e7
    charge = (field * 1e-8 * 11.7 / 3.9 - depletion) / card.value("eta")
    with pytest.warns(PinchoffWarning, match="extrapolated"):
        gds = sweep(card, w=1e-4, l=1e-4, vg=polarity * (0.5 + charge), vd=0)["gds"].item()
    # The inversion charge is 2% short of Cox Vov.
    assert gds / (3.453e-3 * charge) == pytest.approx(universal, rel=0.03)


def test_temperature_and_capacitance_have_their_textbook_sizes():
    card = derive_card(**NUMBERS)
    off = sweep(card, w=1e-5, l=1e-5, temp=[27, 125], vg=0, vd=0)
    assert -1.3e-3 < off["vth"].diff("temp").item() / 98 < -0.8e-3
    # By hand: eps_si/(66.97 nm) over floor and walls, and 0.374 fF/um to the gate.
    length = card.value("ldiff")
    junction = 1.547e-3 * (1e-5 * length + 2 * (1e-5 + length) * 1e-7)
    assert off["cdd"][0] == pytest.approx(junction + 3.74e-15, rel=0.01, abs=0)


def test_no_default_but_a_neutral_0_or_1_reaches_a_derived_card():
    card = derive_card(**NUMBERS)
    bias = {
        "w": 6e-7,
        "l": 2e-7,
        "temp": 90.0,
        "vg": np.array([0.2, 2]),
        "vd": 3,
        "vs": 0,
        "vb": -1,
    }
    unset = {
        name: min(max(1.3 * p.default, p.low), p.high)
        for name, p in parameter_table().items()
        if name not in card.parameters and not p.is_instance and p.default not in (0, 1)
    }
    expected = reference.evaluate(card.parameters, **bias)
    for name, values in reference.evaluate({**card.parameters, **unset}, **bias).items():
        assert values == pytest.approx(expected[name], rel=1e-9, abs=0), name


@settings(max_examples=40)
@given(
    log_tox=st.floats(-9, -7),
    body_factor=st.floats(0.1, 1.5),
    depth=st.floats(3, 60),
    polarity=st.sampled_from([1, -1]),
    vt0=st.sampled_from([None, 0.4]),
)
def test_gm_and_gds_are_positive_in_any_process(log_tox, body_factor, depth, polarity, vt0):
    tox = 10**log_tox
    doping = np.clip(3e17 * (body_factor / 0.731 * 8e-9 / tox) ** 2, 1e14, 1e19)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PinchoffWarning)
        card = derive_card(tox=tox, doping=doping, xj=depth * tox, polarity=polarity, vt0=vt0)
    full, (shortest, longest) = polarity * card.supply, card.info.valid["l"]
    axes = {
        "vg": np.linspace(0, full, 16),
        "vd": np.geomspace(full / 50, full, 8),
        "vb": [0, -full],
    }
    result = sweep(card, l=[shortest, longest], temp=[-40, 125], outputs="gm,gds", **axes)
    assert result["gm"].min() > 0
    assert result["gds"].min() > 0


@pytest.mark.parametrize("numbers", GENERATIONS)
@pytest.mark.parametrize("polarity", [1, -1])
def test_derived_cards_pass_qa(numbers, polarity):
    report = qa(derive_card(**numbers, polarity=polarity))
    assert [check for test in report.outcomes for check in test.checks if not check.passed] == []


def test_the_command_writes_the_card_and_says_how_far_to_trust_it(cli, tmp_path):
    done = cli(*OPTIONS, "--name", "Mine", "-o", "card.lib", "--plot", "card.svg")
    assert (done.status, done.err) == (0, "")
    assert load_card(tmp_path / "card.lib") == derive_card(**NUMBERS, name="mine")
    for text in (done.out, (tmp_path / "card.lib").read_text()):
        assert "not for sign-off" in text
        assert "1.5 to 25 times too large" in text
        assert "factor of up to 2.5" in text
    assert "Punch-through" in (tmp_path / "card.svg").read_text()


@pytest.mark.parametrize(("polarity", "vfb"), [("n", -1), ("p", 1)])
def test_the_report_agrees_with_the_theory_and_warns_of_short_channels(cli, polarity, vfb):
    lengths = "0.1u,0.16u,0.25u,0.35u,100u"
    done = cli(*OPTIONS, "--polarity", polarity, "--vfb", vfb, "--l", lengths, "--json")
    result = json.loads(done.out)
    punched, frozen, short, fair, long = result["lengths"]
    assert (punched["warning"], punched["vth"]) == ("punch-through", None)
    assert "lmin" in frozen["warning"]
    assert (short["warning"], fair["warning"]) == ("below Brews' minimum", "")
    assert done.err.count("warning:") == 3
    assert result["brews_length"] == pytest.approx(2.77e-7, rel=1e-2)
    model = theory.FjeldlyShur(PROCESS, eta=theory.slope_factor(PROCESS))
    assert result["punch_through_length"] == pytest.approx(model.punch_through_length(vds=3.3))
    assert short["dibl"] == pytest.approx(model.dibl(l=2.5e-7, vds=1), rel=0.02)
    assert fair["roll_off"] == pytest.approx(
        theory.yau_threshold_shift(PROCESS, l=3.5e-7), rel=0.01
    )
    assert long["vth"] == pytest.approx(theory.threshold_voltage(PROCESS), abs=1.5e-3)
    assert long["swing"] == pytest.approx(theory.subthreshold_swing(PROCESS), rel=1e-3)


def test_lengths_that_all_punch_through_still_give_a_card_and_a_plot(cli, tmp_path):
    assert cli(*OPTIONS, "--l", "20n", "-o", "a.lib", "--plot", "a.svg").status == 0
    assert load_card(tmp_path / "a.lib") == derive_card(**NUMBERS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"doping": 1e15}, "does not turn off"),
        ({"vt0": 2, "supply": 1.8}, "not below the supply"),
        ({"supply": 12}, "break down"),
    ],
)
def test_a_poor_design_is_warned_of(change, message):
    with pytest.warns(PinchoffWarning, match=message):
        derive_card(**NUMBERS | change)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--doping 3e23", "if that is in m^-3, write 3e+17"),
        ("--doping -3e17", "positive for donors too"),
        ("--doping 3,5e17", "--doping: '3,5e17' is not a number"),
        ("--tox 8", "write 8n for nanometres"),
        ("--tox 0.008", "write 0.008u for micrometres"),
        ("--tox 8u", "is outside 500 pm to 500 nm"),
        ("--xj 0.1", "write 0.1u for micrometres"),
        ("--xj 100", "write 100n for nanometres"),
        ("--xj 0", "xj = 0 is outside"),
        ("--l 0.25", "write 0.25u for micrometres"),
        ("--l 1u:2u:0.1n", "the limit is 1,000"),
        ("--tox 200n", "body factor of 18.3"),
        ("--vfb 900", "check tox, doping and vfb"),
        ("--vt0 0.5 --vfb -1", "not both"),
        ("--vt0 -0.7 --polarity p", "write 0.7"),
        ("--polarity x", "n or p"),
        ("--supply -1.8", "magnitude"),
        ("--name a;b", "cannot name a model"),
        ("--plot x.bmp", "must end in"),
        ("--plot old.lib", "named twice"),
    ],
)
def test_bad_input_gets_one_message_and_loses_nothing(cli, tmp_path, arguments, message):
    (tmp_path / "old.lib").write_text("kept")
    done = cli(*OPTIONS, "-o", "old.lib", *arguments.split())
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err
    assert (tmp_path / "old.lib").read_text() == "kept"


@pytest.mark.parametrize("change", [{"tox": float("nan")}, {"doping": "x"}, {"polarity": "x"}])
def test_bad_arguments_are_named(change):
    with pytest.raises(InputError, match=next(iter(change))):
        derive_card(**NUMBERS | change)
