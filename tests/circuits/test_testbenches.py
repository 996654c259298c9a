"""The circuits in testbenches/, in bare ngspice, against hand calculations.

The hand calculations take single transistors from the NumPy reference, so they survive a refit.
"""

import functools
import math
import re
from pathlib import Path

import pinchoff
import pytest
from pinchoff import reference
from pinchoff.base.numbers import parse_number
from pinchoff.ngspice.program import run_deck
from pytest import approx
from scipy.optimize import brentq

FOLDER = Path(__file__).resolve().parents[2] / "testbenches"
NAMES = ["inverter", "mirror", "nand_chain", "ota", "ring", "sample_hold", "sram"]
NEEDS_LIMITING = dict.fromkeys(
    ["ring", "nand_chain"], pytest.mark.from_ngspice(44, "the plugin runs without step limiting")
)
TEMPERATURES = [-40, 27, 125]
HELP_TO_CONVERGE = re.compile(r"gmin step|source step|transient op|singular matrix", re.IGNORECASE)
everywhere = pytest.mark.parametrize("temp", TEMPERATURES)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Run a testbench: the file itself at 27 C, and otherwise a copy with that line changed."""

    @functools.cache
    def run_bench(name, temp, option=""):
        deck = FOLDER / f"{name}.cir"
        if temp != 27 or option:
            text, count = re.subn(r"(?m)^\.temp 27$", f".temp {temp}\n{option}", deck.read_text())
            assert count == 1
            deck = tmp_path_factory.mktemp("bench") / deck.name
            deck.write_text(re.sub(r"\.include (.*)", rf'.include "{FOLDER}/\1"', text))
        return run_deck(deck, [pinchoff.build_plugin()])

    return run_bench


def parameters(name):
    lines = re.findall(r"(?m)^\.param (.*)", (FOLDER / f"{name}.cir").read_text())
    return {k: parse_number(v) for k, v in re.findall(r"(\w+)=(\S+)", " ".join(lines))}


def device(kind, w, l, temp):
    """Return a function from (vg, vd, vs) to outputs; voltages are magnitudes from the bulk."""
    card = pinchoff.load_card(f"sg13g2_lv_{kind}")

    def at(vg, vd, vs=0.0):
        sign = card.polarity
        bias = {"vg": sign * vg, "vd": sign * vd, "vs": sign * vs, "vb": 0.0}
        found = reference.evaluate(card.parameters, w=w, l=l, temp=temp, **bias)
        return {k: float(v) * (sign if k == "id" or k[0] == "q" else 1) for k, v in found.items()}

    return at


def pair(p, temp):
    return device("n", p["wn"], p["length"], temp), device("p", p["wp"], p["length"], temp)


def switched_charge(transistor, vdd):
    """The charge that a gate and a drain take when a stage flips."""
    on, off = transistor(vdd, 0), transistor(0, vdd)
    return on["qg"] - off["qg"] + off["qd"] - on["qd"]


def drive(transistor, vdd):
    """The usual effective current: the mean of two points on the switching trajectory."""
    return (transistor(vdd, vdd / 2)["id"] + transistor(vdd / 2, vdd)["id"]) / 2


@everywhere
@pytest.mark.parametrize("name", [pytest.param(n, marks=NEEDS_LIMITING.get(n, ())) for n in NAMES])
def test_converges_unaided_with_default_options(run, name, temp):
    assert not re.search(r"(?im)^\.?opt|\buic\b|nodeset", (FOLDER / f"{name}.cir").read_text())
    log = run(name, temp).log
    assert f"TEMP = {temp:.6f}" in log
    assert not HELP_TO_CONVERGE.search(log)


@pytest.mark.parametrize(("option", "kind"), [("", "gmin step"), ("gminsteps=0", "source step")])
@pytest.mark.parametrize("name", ["ota", "sram"])
def test_stepping_would_be_seen(run, name, option, kind):
    log = run(name, 27, f".option noopiter {option}").log
    assert kind in HELP_TO_CONVERGE.findall(log.lower())


@everywhere
def test_inverter_switches_where_the_currents_balance(run, temp):
    found, p = run("inverter", temp).measures, parameters("inverter")
    (nmos, pmos), vdd = pair(p, temp), p["vdd"]
    vin = brentq(lambda v: nmos(v, vdd / 2)["id"] - pmos(vdd - v, vdd / 2)["id"], 0, vdd)
    down, up = nmos(vin, vdd / 2), pmos(vdd - vin, vdd / 2)
    assert (found["v_low"], found["v_high"]) == approx((0, vdd), abs=2e-3)
    assert found["v_switch"] == approx(vin, abs=2e-4)
    assert -found["i_switch"] == approx(down["id"], rel=0.01)
    assert found["gain"] == approx((down["gm"] + up["gm"]) / (down["gds"] + up["gds"]), rel=0.03)


@everywhere
def test_ring_period_is_charge_over_current(run, temp):
    found, p = run("ring", temp).measures, parameters("ring")
    transistors, vdd = pair(p, temp), p["vdd"]
    charge = p["cload"] * vdd + sum(switched_charge(t, vdd) for t in transistors)
    delays = sum(charge / 2 / drive(t, vdd) for t in transistors)
    assert found["swing"] == approx(vdd, rel=0.1)
    assert found["period"] == approx(11 * delays, rel=0.25)
    assert found["charge_per_cycle"] == approx(11 * charge, rel=0.15, abs=0)


@everywhere
def test_nand_chain_inverts_with_the_delay_of_its_gates(run, temp):
    found, p = run("nand_chain", temp).measures, parameters("nand_chain")
    (nmos, pmos), vdd = pair(p, temp), p["vdd"]

    def stack(vg, vd):
        inner = brentq(lambda v: nmos(vg, vd, v)["id"] - nmos(vdd, v)["id"], 0, vd, xtol=1e-4)
        return nmos(vdd, inner)

    idle = pmos(0, vdd)["qd"] - pmos(0, 0)["qd"]
    charge = p["cload"] * vdd + switched_charge(nmos, vdd) + switched_charge(pmos, vdd) + idle
    delays = charge / 2 / drive(stack, vdd) + charge / 2 / drive(pmos, vdd)
    assert [found[f"v_{t}"] for t in ("start", "middle", "end")] == approx([vdd, 0, vdd], abs=5e-3)
    assert found["delay_rise"] + found["delay_fall"] == approx(21 * delays, rel=0.25)
    assert -found["supply_charge"] == approx(21 * charge, rel=0.15, abs=0)


@everywhere
def test_mirror_copies_its_current(run, temp):
    found, p = run("mirror", temp).measures, parameters("mirror")
    nmos = device("n", p["width"], p["length"], temp)
    gate = brentq(lambda v: nmos(v, v)["id"] - p["ibias"], 0, p["vdd"])
    assert found["v_gate"] == approx(gate, rel=1e-3)
    assert found["i_matched"] == approx(p["ratio"] * p["ibias"], rel=2e-3)
    assert found["r_out"] == approx(1 / (p["ratio"] * nmos(gate, 0.8)["gds"]), rel=0.02)


@everywhere
def test_ota_gain_bandwidth_and_noise_follow_from_its_operating_point(run, temp):
    found = run("ota", temp).measures
    gm, g_out, c_out = found["gm_in"], found["g_out"], found["c_out"]
    assert 10 ** (found["gain_db"] / 20) == approx(gm / g_out, rel=0.05)
    assert found["bandwidth"] == approx(g_out / (2 * math.pi * c_out), rel=0.1)
    assert found["unity_gain_frequency"] == approx(gm / (2 * math.pi * c_out), rel=0.12)
    assert 60 < found["phase_margin"] < 100
    for name, hertz in (("noise_1hz", 1), ("noise_1mhz", 1e6)):
        both_halves = 2 * (found["sid_white"] + found["sid_flicker"] / hertz)
        # The flicker exponent is not quite 1 on every card, which shows only far from 1 Hz.
        assert found[name] == approx(math.sqrt(both_halves) / gm, rel=0.05 if hertz == 1 else 0.25)


@everywhere
def test_sample_and_hold_keeps_the_charge_that_its_switch_loses(run, temp):
    found, p = run("sample_hold", temp).measures, parameters("sample_hold")
    switch = device("n", p["width"], p["length"], temp)
    on = switch(p["vdd"], found["v_track"], found["v_track"])
    off = switch(0, found["v_hold"], found["v_hold"])
    assert found["pedestal"] == approx((on["qd"] - off["qd"]) / p["chold"], rel=0.01)
    cox = 3.9 * 8.854e-12 / pinchoff.load_card("sg13g2_lv_n").value("tox")
    channel = cox * p["width"] * p["length"] * (p["vdd"] - p["vin"] - on["vth"])
    assert found["pedestal"] == approx(-channel / 2 / p["chold"], rel=0.25)


def test_a_transient_starts_at_rest(run):
    """A limiter that acts on the first step stores a wrong charge, which kicks the circuit."""
    found = run("sample_hold", 27).measures
    p = parameters("sample_hold")
    at_rest = device("n", p["width"], p["length"], 27)(p["vdd"], p["vin"], p["vin"])
    # The gate's current leaves through the source's 100 kilohms.
    assert found["v_track"] == approx(p["vin"] + 100e3 * at_rest["ig"], abs=1e-5)


@everywhere
def test_sram_is_written_and_survives_a_read(run, temp):
    found, p = run("sram", temp).measures, parameters("sram")
    down, access = (device("n", p[w], p["length"], temp) for w in ("w_down", "w_access"))
    vdd = p["vdd"]
    bump = brentq(lambda v: access(vdd, vdd, v)["id"] - down(vdd, v)["id"], 0, vdd)
    levels = [found[name] for name in ("v_zero", "v_after_read", "v_one")]
    assert levels == approx([0, 0, vdd], abs=2e-3)
    assert found["v_read"] == approx(bump, rel=0.02)
    assert -found["i_read"] == approx(down(vdd, bump)["id"], rel=0.02)


def test_ten_thousand_transistors_draw_a_thousand_times_the_charge_of_ten(run):
    result = run("array", 27)
    assert result.measures["array_charge"] / result.measures["chain_charge"] == approx(1000, 1e-4)
    assert result.measures["delay"] > 0
    assert not HELP_TO_CONVERGE.search(result.log)
