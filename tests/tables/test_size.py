import json
import math
import runpy
from pathlib import Path

import numpy as np
import pinchoff
import pygmid
import pytest
from pinchoff import Card, CardInfo, ForeignModel, InputError, PinchoffWarning
from pinchoff.models.card_file import shipped_cards
from pinchoff.models.loading import load_model
from pinchoff.ngspice.program import run_deck
from pinchoff.report import design_charts

ROOT = Path(__file__).parents[2]


def simulated(model, sized, **options):
    """Run the returned transistor again, at true terminal voltages."""
    sign = model.polarity
    bias = {"vg": sign * sized.vgs, "vd": sign * sized.vds, "vb": -sign * sized.vsb}
    found = pinchoff.sweep(model, w=sized.w, l=sized.l, temp=sized.temp, **bias, **options)
    return {name: values.item() for name, values in found.items()} | {
        "id": sign * found["id"].item()
    }


@pytest.mark.filterwarnings("ignore::pinchoff.PinchoffWarning")
@pytest.mark.parametrize("name", shipped_cards())
def test_the_returned_width_meets_the_targets_on_every_shipped_card(name):
    card = pinchoff.load_card(name)
    sized = pinchoff.size(card, gm="0.1m", gm_id=12, l="0.5u", vsb=0.2)
    found = simulated(card, sized)
    assert (found["gm"], found["gm"] / found["id"]) == pytest.approx((1e-4, 12), rel=1e-5)
    assert sized.vds == card.supply / 2
    assert (sized.gain, sized.ft) == pytest.approx((found["gain"], found["ft"]))
    white = found["sid_thermal"] + found["sid_shot"]
    assert sized.vn_white / math.sqrt(white) == pytest.approx(1e4, rel=1e-4)
    assert sized.vn_flicker / math.sqrt(found["sid_flicker"]) == pytest.approx(1e4, rel=1e-4)


@pytest.mark.parametrize(
    "targets",
    [
        {"id": 2e-5, "gm_id": 8},
        {"id": 1e-7, "ic": 0.05},
        {"gm": 1e-3, "ic": 10},
        {"gm": 1e-3, "id": 1e-4},
        {"w": 3e-6, "id": 1e-5},
        {"w": 3e-6, "gm": 1e-5},
        {"w": 3e-6, "gm_id": 20},
    ],
)
def test_any_two_targets_are_met(pmos, targets):
    instance = {"nf": 2, "m": 3}
    sized = pinchoff.size(pmos, l=1e-6, vds=0.7, temp=60, instance=instance, **targets)
    found = simulated(pmos, sized, instance=instance) | {"w": sized.w}
    assert {name: found[name] for name in targets} == pytest.approx(targets, rel=1e-5)


def test_width_is_not_scaled_in_proportion():
    card = Card("narrow", {"mu0_w": -1.0, "wedge": 2e-6})
    small, large = (pinchoff.size(card, id=i, gm_id=10, l=1e-6) for i in (5e-6, 5e-4))
    assert large.w / small.w < 70
    assert simulated(card, small)["id"] == pytest.approx(5e-6, rel=1e-5)


@pytest.mark.parametrize("name", ["bsim4", "psp"])
def test_foreign_models_are_sized(name, request):
    model = request.getfixturevalue(name)
    sized = pinchoff.size(model, gm=1e-3, gm_id=12, l=0.5e-6)
    found = simulated(model, sized)
    assert (found["gm"], found["id"]) == pytest.approx((1e-3, 1e-3 / 12), rel=1e-4)
    assert 0.05 < sized.vdsat < 0.4


@pytest.mark.parametrize("temp", [-40, 125])
def test_a_measured_specific_current_is_that_of_the_square_law(tmp_path, temp):
    """Without a body effect n = 1, so that Ispec = 2 kp UT^2 W/L."""
    (tmp_path / "m.lib").write_text(f".model nch nmos level=1 vto=0.4 kp=2e-4 tnom={temp}\n")
    model = ForeignModel("M1 {d} {g} {s} {b} nch w={w} l={l}", include=tmp_path / "m.lib")
    with pytest.warns(PinchoffWarning, match="neither BSIM4 nor PSP"):
        sized = pinchoff.size(model, ic=10, id=1e-5, l=1e-6, temp=temp)
    ut = 8.617333e-5 * (temp + 273.15)
    assert sized.id / 10 == pytest.approx(2 * 2e-4 * ut**2 * sized.w / sized.l, rel=1e-3)


def test_a_measured_inversion_coefficient_does_not_depend_on_the_drain_bias(bsim4):
    low, usual = (pinchoff.size(bsim4, ic=20, w=5e-6, l=1e-6, vds=vds) for vds in (0.05, 0.6))
    assert low.vgs == pytest.approx(usual.vgs, abs=1e-5)
    assert low.id < usual.id / 2


@pytest.fixture
def humped(tmp_path):
    """A weak transistor of low threshold beside the main one: gm/Id dips, and rises again."""
    (tmp_path / "hump.lib").write_text(
        ".model main nmos level=14 version=4.8 vth0=0.8\n"
        ".model edge nmos level=14 version=4.8 vth0=0.25 u0=0.00002\n"
        ".subckt fet d g s b w=1u l=1u\n"
        "m1 d g s b main w={w} l={l}\nm2 d g s b edge w={w} l={l}\n.ends\n"
    )
    return ForeignModel("X1 {d} {g} {s} {b} fet w={w} l={l}", include=tmp_path / "hump.lib")


@pytest.mark.filterwarnings("ignore:the outputs of")
def test_of_several_solutions_all_take_that_of_highest_current(humped, tmp_path):
    axes = {"l": "1u,2u", "vgs": "0:1.2:0.01", "vds": "0.6,1", "vsb": "0,0.1", "jobs": 1}
    with pytest.warns(PinchoffWarning, match="gm/Id dips and rises again"):
        table = pinchoff.table(humped, output=tmp_path / "a.mat", **axes)
    curve = table.isel(l=0, vds=0, vsb=0)
    *lower, last = np.flatnonzero(np.diff((curve.gm / curve.id > 15).to_numpy()))
    assert len(lower) >= 2
    sized = pinchoff.size(humped, w=5e-6, gm_id=15, l=1e-6)
    assert curve.vgs[last] - 0.005 < sized.vgs < curve.vgs[last + 1] + 0.005
    density = 1e-6 * sized.id / sized.w
    (charted,) = design_charts._read_off(design_charts._curves(curve), 15, ["density"])
    lookup, at = pygmid.Lookup(str(tmp_path / "a.mat")), {"GM_ID": 15, "L": 1, "VDS": 0.6}
    assert [charted, lookup.look_up("ID_W", **at)] == pytest.approx([density] * 2, rel=0.05)
    assert lookup.look_upVGS(**at) == pytest.approx(sized.vgs, abs=0.005)
    assert np.array_equal(lookup["GMSIM"], table["gm"])
    assert np.array_equal(lookup["GM"][0, last:, 0, 0], curve.gm[last:])
    with pytest.warns(PinchoffWarning, match=r"a hump of gm/Id, at [\d.e+]+ times .* reaches 25.3"):
        assert pinchoff.size(humped, w=5e-6, gm_id=26, l=1e-6).vgs < 0.4
    with pytest.warns(PinchoffWarning, match="reaches 25.3"):  # Also well above the hump.
        pinchoff.size(humped, w=5e-6, gm_id=29, l=1e-6)


def test_sky130s_pfet_is_sized_on_its_second_hump_and_like_its_twin(pdk_root):
    kit, twin = (
        pinchoff.KitDevice("sky130", "pfet_01v8", pdk_root=pdk_root, twin=on) for on in (0, 1)
    )
    assert pinchoff.size(kit, l="0.15u", id="10u", gm_id=15).w == pytest.approx(16e-6, rel=0.1)
    one, other = (pinchoff.size(model, l="0.5u", id="10u", ic=1).w for model in (kit, twin))
    assert 55e-6 / 2 < one < 55e-6 * 2
    assert one == pytest.approx(other, rel=0.3)


def test_a_width_is_found_beside_a_jump_and_with_fingers_at_a_bins_edge(pdk_root):
    """The hump reaches 15 only from 0.9 um up. The other search tries five fingers of 0.42 um."""
    kit = pinchoff.KitDevice("sky130", "pfet_01v8", pdk_root=pdk_root)
    assert 0.84e-6 < pinchoff.size(kit, l="0.15u", id="0.3u", gm_id=15).w < 1e-6
    with pytest.warns(PinchoffWarning, match="a hump of gm/Id"):
        assert pinchoff.size(kit, l="0.15u", id="0.3u", gm_id=16.5).fingers == 5


def test_a_length_outside_a_kits_bins_spoils_no_other(cli, toy_kit):
    targets = ["--id", "10u", "--gm-id", "12", "--l", "0.1u,1u"]
    done = cli("size", "--kit", toy_kit, "--device", "nfet", *targets)
    assert (done.status, len(done.out.splitlines())) == (2, 3)
    assert "l = 100 nm" in done.err


def test_a_list_of_lengths_gives_a_row_for_each(cli):
    rows = pinchoff.size("sg13g2_lv_n", gm=1e-4, gm_id=15, l="1u,0.2u")
    assert rows == [pinchoff.size("sg13g2_lv_n", gm=1e-4, gm_id=15, l=l) for l in (1e-6, 2e-7)]
    assert pinchoff.size("sg13g2_lv_n", gm=1e-4, gm_id=15, l=[1e-6]) == rows[:1]
    command = ["size", "sg13g2_lv_n", "--gm", "0.1m", "--gm-id", "15", "--l", "1u,0.2u"]
    assert [line.split()[0] for line in cli(*command).out.splitlines()[1:]] == ["l", "1", "200"]
    assert [row["w"] for row in json.loads(cli(*command, "--json").out)["sizes"]] == [
        row.w for row in rows
    ]
    done = cli("size", "sg13g2_lv_n", "--w", "1u", "--id", "100u", "--l", "10u,0.2u")
    assert (done.status, len(done.out.splitlines())) == (2, 3)
    assert "out of reach: with w = 1 um, l = 10 um" in done.err


def test_an_unreachable_level_gives_the_range_that_is_reachable(nmos):
    with pytest.raises(InputError, match="gm_id = 60 S/A is out of reach") as caught:
        pinchoff.size(nmos, gm=1e-3, gm_id=60, l=1e-6)
    low, high = map(float, str(caught.value).split("gives ")[1].split()[::3])
    for inside in 1.01 * low, 0.99 * high:
        assert pinchoff.size(nmos, w=5e-6, gm_id=inside, l=1e-6).gm_id == pytest.approx(
            inside, 1e-4
        )
    for outside in 0.99 * low, 1.01 * high:
        with pytest.raises(InputError, match="out of reach"):
            pinchoff.size(nmos, w=5e-6, gm_id=outside, l=1e-6)


def test_widths_keep_to_the_cards_range():
    card = Card("a", info=CardInfo(valid={"w": (4e-7, 1e-5)}))
    with pytest.raises(InputError, match=r"nearest is gm_id = 5 S/A with id = .* w = 400 nm"):
        pinchoff.size(card, id=1e-9, gm_id=5, l=1e-6)
    with pytest.raises(InputError, match="w = 100 mm"):
        pinchoff.size(card, id=1e3, gm_id=20, l=1e-6)
    with pytest.warns(PinchoffWarning, match="extrapolated at w"):
        pinchoff.size(card, id=1e-3, gm_id=20, l=1e-6)


def test_the_wrong_polarity_is_not_sized(bsim4):
    wrong = ForeignModel(bsim4.instance, include=bsim4.include, polarity=-1)
    with pytest.raises(InputError, match=r"polarity|out of reach"):
        pinchoff.size(wrong, gm=1e-3, gm_id=15, l=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--gm 1m", "give two of"),
        ("--gm-id 15 --ic 1", "give two of"),
        ("--gm 1m --id 1u --ic 1", "give two of"),
        ("--id -1u --ic 1", "id must be above 0"),
        ("--id 1u --ic 1 --vds -0.6", "vds must be above 0"),
        ("--id 1u --ic 1 --vsb -0.2", "give magnitudes"),
        ("--id 1u,2u --ic 1", "id takes one"),
        ("--id lots --ic 1", "not a number"),
        ("--id 1u --gm-id 99", "out of reach"),
    ],
)
def test_bad_requests_get_one_message(cli, options, words):
    done = cli("size", "sg13g2_lv_p", "--l", "1u", *options.split())
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert words in done.err


def test_the_command_prints_text_and_json(cli):
    command = "size sg13g2_lv_n --gm 0.1m --gm-id 15 --l 0.5u --vds 0.6"
    assert "gm = 100 uS" in cli(*command.split()).out
    found = json.loads(cli(*command.split(), "--json").out)
    assert found["id"] == pytest.approx(1e-4 / 15, rel=1e-5)


def test_the_sized_ota_meets_its_specification(tmp_path, capsys):
    example = runpy.run_path(ROOT / "testbenches" / "size_ota.py", run_name="__main__")
    (tmp_path / "netlists").symlink_to(ROOT / "netlists")
    deck = tmp_path / "testbenches" / "sized.cir"
    deck.parent.mkdir()
    deck.write_text(capsys.readouterr().out)
    found = run_deck(deck, [pinchoff.build_plugin()]).measures
    assert found["gain_db"] == pytest.approx(example["GAIN_DB"], abs=0.5)
    assert found["unity_gain_frequency"] == pytest.approx(example["UNITY_GAIN_HZ"], rel=0.05)
    corner = example["UNITY_GAIN_HZ"] / 10 ** (example["GAIN_DB"] / 20)
    assert found["bandwidth"] == pytest.approx(corner, rel=0.05)


@pytest.mark.filterwarnings("error::pinchoff.PinchoffWarning")
def test_a_kits_device_gets_fingers_rather_than_leave_its_widths(toy_kit):
    device, targets = pinchoff.KitDevice(toy_kit, "pfet"), {"gm": 1e-3, "gm_id": 12, "l": 0.5e-6}
    sized = pinchoff.size(device, **targets)
    assert sized.fingers == math.ceil(sized.w / 8e-6) > 2
    bias = {"vg": -sized.vgs, "vd": -sized.vds, "instance": {"nf": sized.fingers}}
    again = pinchoff.sweep(device, w=sized.w, l=sized.l, outputs="gm", **bias)
    assert again["gm"].item() == pytest.approx(1e-3, rel=1e-4)
    assert pinchoff.size(device, w=20e-6, gm_id=12, l=0.5e-6).fingers == 3
    with pytest.raises(InputError, match="w = 16 um; allow more fingers"):
        pinchoff.size(device, instance={"nf": 2}, **targets)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_depletion_device_is_sized_below_zero(sign):
    targets = {"id": 1e-6, "gm_id": 20, "l": 1e-6}
    card, usual = (Card("dep", {"type": sign, "vt0": vt0}) for vt0 in (-0.6, 0.4))
    sized, shifted = pinchoff.size(card, **targets), pinchoff.size(usual, **targets)
    assert sized.vgs == pytest.approx(shifted.vgs - 1, abs=0.01)
    assert simulated(card, sized)["gm"] == pytest.approx(2e-5, rel=1e-5)


def test_where_bins_go_by_total_width_a_wide_device_gets_copies(pdk_root):
    device = pinchoff.KitDevice("gf180", "nfet_03v3", pdk_root=pdk_root)
    sized = pinchoff.size(device, gm=10e-3, gm_id=18, l=1e-6)
    assert (sized.fingers, sized.m) == (1, math.ceil(sized.m * sized.w / 100e-6))
    assert sized.m > 2
    found = simulated(load_model(device), sized, instance={"m": sized.m})
    assert found["gm"] == pytest.approx(0.01, rel=1e-4)
