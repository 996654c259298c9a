"""One line makes a netlist noisy: in a library alone, and with what Pinchoff adds to it."""

import warnings

import numpy as np
import pytest
from pinchoff import build_plugin
from pinchoff.base.numbers import BOLTZMANN
from pinchoff.base.resources import cards_dir
from pinchoff.models.transient_noise import plugins_of, with_noise, with_noise_commands
from pinchoff.ngspice.simulator import simulate
from pinchoff.toolchain.compiler import compiled
from pytest import approx

PARTS = "sg13g2_lv.lib", "transient_noise.inc", "sg13g2_dropin.inc"
LINES = [line for name in PARTS for line in (cards_dir() / name).read_text().splitlines()]
LIBRARY = "\n".join(line for line in LINES if not line.startswith(("*", ".include")))
PAIRS = """\
.subckt pair a b
x1 a a 0 0 sg13_lv_nmos w=1u l=0.2u
x2 b b 0 0 sg13_lv_nmos w=1u l=0.2u
i1 0 a 10u
i2 0 b 10u
.ends
x1 a b pair
x2 c d pair
vdrawn drawn 0 {agauss(0,1,1)}"""
ON = ".param noisefmax=1g noisefmin=1g"


def transient(circuit, names, stop="20n", commands=()):
    plugins = [build_plugin(), *map(compiled, plugins_of(circuit))]
    commands = with_noise_commands(circuit, [*commands, f"tran 0.25n {stop}"])
    found = simulate(f"title\n{circuit}", commands, list(names), plugins=plugins).vectors
    return np.array([found[name] for name in names])


def noisy(own):
    return with_noise(f"{LIBRARY}\n{own}", own)


@pytest.mark.parametrize("order", ["{on}\n{library}", "{library}\n{on}"])
def test_a_library_is_noisy_wherever_the_line_stands_and_no_two_transistors_are_alike(order):
    text = order.format(on=".param fast=1g noisefmax={fast} noisefmin=1g", library=LIBRARY)
    waves = transient(f"{text}\n{PAIRS}\n.option seed=1", "abcd", "2u")
    assert waves.std(axis=1).min() > 1e-4
    assert np.abs(np.corrcoef(waves) - np.eye(4)).max() < 0.05


def test_without_the_line_a_library_is_silent_and_takes_no_draw():
    own = f"{PAIRS}\n.option seed=1"
    assert noisy(own) == f"{LIBRARY}\n{own}"
    wave, drawn = transient(noisy(own), ["a", "drawn"])
    assert wave.std() < 1e-7
    assert drawn[0] == transient("vdrawn drawn 0 {agauss(0,1,1)}\n.option seed=1", ["drawn"])[0, 0]


def test_a_sample_depends_on_noiseseed_alone_and_leaves_the_other_draws_alone():
    def run(lines):
        return transient(noisy(f"{PAIRS}\n{lines}"), ["a", "b", "c", "d", "drawn"], "1u")

    first, again = run(f"{ON}\n.option seed=1"), run(f"{ON}\n.option seed=2")
    other = run(f"{ON} noiseseed=2 noisescale=3\n.option seed=1")
    assert np.array_equal(first[:4], again[:4]) and first[4, 0] != again[4, 0]
    assert np.abs(np.corrcoef([*first[:4], *other[:4]]) - np.eye(8)).max() < 0.07
    assert other[0].std() == approx(3 * first[0].std(), rel=0.05)
    assert first[4, 0] == other[4, 0] == run(".option seed=1")[4, 0]


def test_bare_instances_that_share_a_seed_are_told_apart():
    settings = "noisefmax={noisefmax} noisefmin={noisefmin} noiseseed={noiseseed}"
    lines = [ON, f".model loud pinchoff\n+ {settings}"]
    for x, card in zip("abcd", [f"sg13g2_lv_n {settings}", "loud"] * 2, strict=True):
        lines += [f"n{x} {x} {x} 0 0 {card}", f"i{x} 0 {x} 10u"]
    waves = transient(noisy("\n".join(lines)), "abcd", "4u")
    assert np.abs(np.corrcoef(waves) - np.eye(4)).max() < 0.05


def test_plain_resistors_get_their_thermal_noise_however_they_are_written():
    forms = [
        "r{k} n{k} 0 1k",
        "R{k} n{k} 0 R = 2K ; a remark\n+ m=2",
        "r{k} n{k} 0 'ohms / 2' ac=1",
        "r{k} n{k} 0 ohms m=2",
        "r{k} n{k} 0 resistance={{aunif(1k, 900)}}",
        "r{k} n{k} 0 500 tc1=0.01 dtemp=100",
        "x{k} n{k} inner value=4k m=4",
        "r{k} n{k} 0 5",
        "x{k} n{k} outer",
    ]
    lines = [ON, ".param ohms=2k", ".subckt inner a params: value=1", "r1 a 0 {value}", ".ends"]
    lines += [".subckt outer a", "x1 a inner value=4k", ".ends", ".option seed=1"]
    lines += [f"{form.format(k=k)}\ni{k} 0 n{k} 1m" for k, form in enumerate(forms)]
    altered = ["alter r7 = 3k", "alter @r.x8.x1.r1[resistance] = 100"]
    own = "\n".join(lines)
    waves = transient(with_noise(own, own), [f"n{k}" for k in range(len(forms))], "2u", altered)
    ohms, kelvin = 1e3 * waves[:, 0], 300.15 + 100 * (np.arange(len(forms)) == 5)
    assert np.delete(ohms, 4) == approx([1e3] * 6 + [3e3, 100])
    assert waves.std(axis=1) == approx(np.sqrt(4 * BOLTZMANN * kelvin * ohms * 1e9), rel=0.04)
    assert np.abs(np.corrcoef(waves) - np.eye(len(forms))).max() < 0.05


def test_what_stays_quiet_is_named_and_what_is_unused_or_silenced_is_not():
    lines = [ON, ".model diode d", ".model poly r rsh=100", ".func drop(x) {1+v(a)*x}"]
    lines += [".subckt used a", "rbody a 0 poly w=1u l=2u", ".ends", "x1 a used", "x2 a used"]
    lines += [".subckt unused a", "d9 a 0 diode", ".ends", "r0 a 0 1k noisy=0", "c1 a 0 1p"]
    lines += ["d1 a 0 diode", "r1 a 0 r='1k*(1+v(a))'", "r2 a 0 {drop(2)}", "r3 a 0 1k"]
    lines += ["n1 a a 0 0 sg13g2_lv_n", "x3 a a 0 0 sg13_lv_nmos"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        circuit = noisy("\n".join(lines))
    assert [str(one.message).split(": ")[1] for one in caught] == ["d1, r1, r2, n1, rbody in used"]
    assert circuit.count("\nxnoise_") == 1 and transient(circuit, "a").std() > 0
