"""Quality tests over a kit: the edges of bins, waivers, and devices that are off."""

import json
import math

import pinchoff
import pytest
from pinchoff import InputError, KitDevice, QualityCheck, QualityOutcome, QualityResult
from pinchoff.models.bins import find_bins, shared_edges
from pinchoff.models.loading import load_model
from pinchoff.quality.checks import Dut, bin_continuity, thermal_noise
from pinchoff.quality.results import read_waivers, record_waivers, with_waivers


def shift_long_bin(toy_kit, volts):
    path = toy_kit.with_name("models") / "devices.inc"
    head, mark, tail = path.read_text().partition("nch.2")
    path.write_text(head + mark + tail.replace("vth0={(", f"vth0={{({volts}+", 1))


def test_a_step_between_bins_is_measured_and_a_slope_is_not(toy_kit):
    def step():
        model = load_model(KitDevice(toy_kit, "nfet"))
        return bin_continuity(Dut(model, 1e-6, 1e-6), shared_edges(model, find_bins(model))).checks

    assert step()[0].value < 0.01
    shift_long_bin(toy_kit, 0.001)
    size, count = step()
    at = pinchoff.sweep(KitDevice(toy_kit, "nfet"), w="2u", l="0.99u", vg=0.45, vd=0.05)
    assert size.value == pytest.approx(0.1 * at["gm_id"].item(), rel=0.03)
    assert (size.passed, count.value, size.remark) == (False, 1, "from nch.1 to nch.2, at L = 1 um")


def test_a_kit_passes_with_its_waivers_until_one_gets_worse(cli, toy_kit, tmp_path):
    shift_long_bin(toy_kit, 0.002)
    command = ["qa", "--kit", toy_kit, "--waivers", "known.toml"]
    done = cli(
        *command,
        "--waive",
        "1,2,3,4,5,6,7,8,9,10=BSIM4 <is> so",
        "--waive",
        "11=Next release",
        "--report",
        "r.html",
    )
    assert done.status == 0 and "Test 11 is waived: Next release\n" in done.out
    assert "test 5 does not fail" in done.err and "2 of 2 pass" in done.out
    assert "BSIM4 &lt;is&gt; so" in (tmp_path / "r.html").read_text()
    shift_long_bin(toy_kit, 0.001)
    done = cli(*command, "--device", "nfet", "--json", "--plot", "qa.png")
    found = json.loads(done.out)
    assert done.status == 1 and 11 in found["failed"] and 1 in found["waived"]
    assert "worse than the" in found["outcomes"][-1]["checks"][0]["remark"]


def result(value, l=1e-6):
    outcome = QualityOutcome(2, "Harmonic slope", l, (QualityCheck("slope", value, 2.9, 3.1),), ())
    return QualityResult("a", 1e-6, 1.2, 1, (outcome,), "tt")


@pytest.mark.parametrize(
    ("waived", "now", "passes"),
    [
        (2, 2, True),
        (2, 2.5, True),
        (2, 3, True),
        (2, 1.9, False),
        (2, 3.2, False),
        (2, math.nan, False),
        (math.nan, math.nan, True),
    ],
)
def test_a_waiver_holds_only_while_the_figure_is_no_worse(tmp_path, waived, now, passes):
    record_waivers(tmp_path / "w.toml", [result(waived)], {2: "why"})
    known = read_waivers(tmp_path / "w.toml")
    assert with_waivers(result(now), known).passed == passes
    assert not with_waivers(result(waived, l=2e-6), known)


def test_a_waiver_needs_a_reason(cli, tmp_path):
    (tmp_path / "w.toml").write_text(
        'format = 1\n[[waiver]]\ntest = 1\nreason = " "\nfigures.a = 1\n'
    )
    with pytest.raises(InputError, match=r"w\.toml: waiver\[1\]: a waiver needs a reason"):
        pinchoff.qa("sg13g2_lv_n", waivers=tmp_path / "w.toml")
    assert (
        "--waive '1,2=the reason'"
        in cli("qa", "sg13g2_lv_n", "--waivers", "n.toml", "--waive", "1").err
    )


def test_the_noise_of_a_device_that_is_off_is_not_judged(nmos):
    leaky = load_model(nmos.with_parameters(vt0=1.0, js=1e-2))
    checks, (curve,) = thermal_noise(Dut(leaky, 1e-5, 1e-5))
    assert checks[0].passed and curve.x.tolist() == [nmos.supply / 2, nmos.supply]
    assert (
        not thermal_noise(Dut(load_model(nmos.with_parameters(vt0=2.0)), 1e-5, 1e-5))
        .checks[0]
        .passed
    )
