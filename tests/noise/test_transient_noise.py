"""Noise in a transient, against the reference, against theory and against `.noise`."""

import subprocess
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pinchoff import Card, build_plugin, reference
from pinchoff.base.numbers import BOLTZMANN
from pinchoff.base.resources import source_dir
from pinchoff.models.card_file import model_text
from pinchoff.ngspice.simulator import simulate
from pinchoff.reference.parasitics.transient_noise import TransientNoise
from pinchoff.toolchain.compiler import compiled
from pinchoff.toolchain.locate import find_program
from pinchoff.toolchain.osdi import loadable
from pytest import approx
from scipy import signal, stats

FMAX = 1e9
KT = BOLTZMANN * 300.15
MODELS = [".model nch pinchoff", ".model pch pinchoff type=-1"]


def run(lines, command, vectors, plugin=None):
    deck = "\n".join(["noise", *lines, f".save {' '.join(vectors)}" * command.startswith("tran")])
    return simulate(deck, [command], None, plugins=[plugin or build_plugin()]).vectors


def waves(lines, stop, names, step=0.25 / FMAX):
    """Return the vectors on an even grid, whose points are as far apart as ngspice's."""
    found = run(lines, f"tran {step} {stop} 0 {step}", names)
    kept = np.isclose(np.diff(found["time"]), step, rtol=1e-6, atol=0)
    assert kept.mean() > 0.99, "the noise must not make ngspice cut its steps"
    return [found[name][1:][kept] for name in names]


def decibels_by_octave(wave, lines, node, low, high, step=0.25 / FMAX):
    """Return the wave's power over that of `.noise`, in octaves and in all, within a band."""
    hertz, density = signal.welch(wave, 1 / step, nperseg=round(4 / (low * step)))
    small = simulate(
        "\n".join(["noise", *lines]),
        [f"noise v({node}) vin dec 20 {low / 2} {2 * high}", "setplot previous"],
        ["frequency", "onoise_spectrum"],
        plugins=[build_plugin()],
    ).vectors
    expected = np.interp(hertz, small["frequency"].real, small["onoise_spectrum"]) ** 2
    edges = np.geomspace(low, high, round(np.log2(high / low)) + 1)
    got, wanted = (np.histogram(hertz, edges, weights=x)[0] for x in (density, expected))
    return 10 * np.log10(got / wanted), got.sum() / wanted.sum()


@pytest.mark.parametrize(
    ("sign", "vd", "ef", "fmin"), [(1, 1.1, 0.85, 1e5), (-1, -0.3, 1.0, 0), (1, 0.6, 1.6, 3e4)]
)
def test_every_terminal_carries_the_references_waveform(sign, vd, ef, fmin):
    values = {"type": sign, "ef": ef, "kf": 1e-23 * 1e7**ef / 1e6, "jgate": 1e7, "jgengate": 1e-2}
    bias = {"vg": 0.9 * sign, "vd": vd * sign, "vs": 0.0, "vb": -0.5 * sign}
    device = {"w": 2e-6, "l": 2e-7, "m": 3}
    lines = [model_text(Card("a", values)), ".option gmin=0"]
    lines += [f"{name} {name[1]} 0 {volts}" for name, volts in bias.items()]
    lines += [f"n1 d g s b a w=2u l=0.2u m=3 noisefmax={FMAX} noisefmin={fmin} noisescale=2"]
    lines += ["+ noiseseed=7 noisestream=-5e12"]
    found = run(lines, "tran 1n 300n", [f"{name}#branch" for name in bias])
    time = found["time"][1:]
    drain, gate, source = (found[f"v{t}#branch"][0] - found[f"v{t}#branch"][1:] for t in "dgs")
    out = reference.evaluate(values | {"m": 3}, w=device["w"], l=device["l"], temp=27, **bias)
    noise = TransientNoise(FMAX, seed=7, stream=-5 * 10**12)
    shapes = [noise.white(time, index) for index in range(5)]
    shapes.append(np.sign(vd) * noise.flicker(time, ef, fmin or FMAX / 1e6))
    # How much of each waveform flows into each terminal.
    sizes, *_ = np.linalg.lstsq(2 * np.transpose(shapes), np.transpose([drain, gate, source]))
    for current, weights in zip((drain, gate, source), sizes.T, strict=True):
        assert np.abs(2 * weights @ shapes - current).max() < 1e-3 * current.std()
    thermal, junction, _, to_drain, to_source, flicker = sizes
    assert_allclose(thermal[[0, 2]], np.sqrt(out["sid_thermal"]) * np.array([1, -1]), rtol=1e-3)
    assert_allclose(flicker[[0, 2]], np.sqrt(out["sid_flicker"]) * np.array([1, -1]), rtol=2e-3)
    assert junction[0] ** 2 + to_drain[0] ** 2 == approx(out["sid_shot"], rel=0.02, abs=0)
    for size, current in (to_drain, "igd"), (to_source, "igs"):
        assert size[1] ** 2 == approx(2 * 1.602176634e-19 * abs(out[current]), rel=2e-3, abs=0)


def test_draws_are_normal_and_unrelated():
    counts = np.arange(2**21)
    first = TransientNoise(FMAX, seed=1)
    near = [TransientNoise(FMAX, 2), TransientNoise(FMAX, 1, 1), TransientNoise(FMAX, 1, 2**30)]
    draws = [first.draws(0, counts), first.draws(1, counts), first.draws(0, counts, turn=1)]
    draws += [first.draws(0, counts + lag) for lag in (2**21, 2**29)]
    draws += [one.draws(0, counts) for one in near]
    for sigmas in 1, 2, 3, 4, 4.5:
        expected = 2 * stats.norm.sf(sigmas) * np.size(draws)
        assert (np.abs(draws) > sigmas).sum() == approx(expected, abs=4 * expected**0.5)
    spectra = [np.fft.rfft(one[: 2**18]) for one in draws]
    for one, other in [*combinations(spectra, 2), (spectra[0], spectra[0])]:
        at_every_lag = np.fft.irfft(one * other.conj())[int(one is other) :] / 2**9
        assert np.abs(at_every_lag).max() < 6


@pytest.fixture(scope="module")
def late_source(tmp_path_factory):
    """A plugin that gives source 0 of a time that no test could wait for."""
    path = tmp_path_factory.mktemp("late") / "late.va"
    for name in "parasitics/transient_noise.vams", "support/definitions.vams":
        path.with_name(name.split("/")[1]).write_text((source_dir() / name).read_text())
    path.write_text("""
`include "disciplines.vams"
module late(p);
    inout p; electrical p;
    (* type="instance" *) parameter real start = 0.0;
    `include "transient_noise.vams"
    analog begin
        noise_key = noise_keys(1, 0.0, noise_lock);
        tick = noise_clock(start + $abstime, noise_key, tick_share, turn_key);
        I(p) <+ V(p) - waveform(tick, tick_share, 0, turn_key, noise_lock);
    end
endmodule""")
    return compiled(path)


def test_the_plugin_reaches_five_sigma_and_never_comes_round(late_source):
    noise = TransientNoise(1, seed=1)
    draws = noise.draws(0, np.arange(2**23))
    assert draws.max() > 5 and draws.min() < -5
    ticks = [draws.argmax(), draws.argmin(), 10, *(2**bits + 10 for bits in (30, 31, 32, 40))]
    names = [f"p{index}" for index in range(len(ticks))]
    starts = [(tick - 0.2) / 3 for tick in ticks]
    lines = [f"n{p} {p} a start={start:.17g}" for p, start in zip(names, starts, strict=True)]
    found = run([".model a late", *lines], "tran 0.1 20", names, late_source)
    for name, start in zip(names, starts, strict=True):
        exact = noise.white(start + found["time"], 0) / 1.5**0.5
        assert_allclose(found[name], exact, atol=3e-3)
    assert [found["p0"][0], found["p1"][0]] == approx([draws.max(), draws.min()], abs=3e-4)
    assert np.abs(np.corrcoef([found[name] for name in names[2:]]) - np.eye(5)).max() < 0.5


@pytest.mark.parametrize("module", ["pinchoff", "pinchoff_rf"])
def test_a_switch_leaves_kt_over_c_whatever_the_time_step(module):
    lines = [f".model a {module}", "vg g 0 1.2", "c1 out 0 10p"]
    lines += [f"n1 out g 0 0 a w=1u l=0.5u m=2 noisefmax={FMAX} noiseseed=1"]
    usual, halved = (waves(lines, 8e-6, ["out"], step / FMAX)[0].std() for step in (0.25, 0.125))
    assert usual == approx((KT / 10e-12) ** 0.5, rel=0.1)
    assert halved == approx(usual, rel=0.05)


def test_a_node_as_fast_as_the_noise_gets_its_whole_bandwidth_whatever_the_time_step():
    lines = [*MODELS, "vg g 0 1.2", f"n1 out g 0 0 nch w=1u l=0.13u noisefmax={FMAX} noiseseed=1"]
    ohms = 1 / reference.evaluate({}, w=1e-6, l=1.3e-7, temp=27, vg=1.2, vd=0, vs=0, vb=0)["gds"]
    for step in 0.25, 0.125:
        (wave,) = waves(lines, 2e-6, ["out"], step / FMAX)
        assert wave.std() == approx((4 * KT * ohms * FMAX) ** 0.5, rel=0.03)


@pytest.mark.parametrize(("ef", "kf"), [(0.85, 3e-23), (1.5, 1e-18)])
def test_a_stages_spectrum_and_total_are_those_of_the_noise_analysis(ef, kf):
    lines = [f".model a pinchoff ef={ef} kf={kf}", "vin in 0 0.6 ac 1", "vdd vdd 0 1.2"]
    lines += ["gload vdd out vdd out 1m", "cload out 0 2p"]
    lines += [f"n1 out in 0 0 a w=2u l=0.2u noisefmax={FMAX} noisefmin=4meg noiseseed=1"]
    (wave,) = waves(lines, 4e-5, ["out"])
    errors, total = decibels_by_octave(wave, lines, "out", 4e6, FMAX / 10)
    assert np.abs(errors).max() < 1 and total == approx(1, abs=0.05)


@pytest.mark.parametrize("ef", [0.5, 1.0, 1.3, 2.0])
def test_flicker_noise_has_its_exponent_down_to_noisefmin(ef):
    step, fmin = 0.25 / FMAX, FMAX / 1000
    wave = TransientNoise(FMAX, seed=3).flicker(step * np.arange(2**20), ef, fmin)
    hertz, density = signal.welch(wave, 1 / step, nperseg=2**15)
    edges = np.geomspace(fmin, FMAX / 10, 8)
    power, bins = (np.histogram(hertz, edges, weights=x)[0] for x in (density * hertz**ef, None))
    assert np.abs(10 * np.log10(power / bins)).max() < 1


@pytest.mark.parametrize(
    ("card", "sensed"), [("knqs=1", "vin"), ("knqs=0 rgcon=2k", "vd"), ("knqs=0 rsub=10", "vd")]
)
def test_the_rf_modules_own_sources_are_those_of_the_noise_analysis(card, sensed):
    lines = [f".model a pinchoff_rf kf=0 {card}", "vin in 0 0.8 ac 1", "vd d 0 1"]
    lines += [f"hout out 0 {sensed} 1", f"n1 d in 0 0 a w=50u l=2u noisefmax={FMAX} noiseseed=1"]
    (wave,) = waves(lines, 5e-6, ["out"])
    errors, _ = decibels_by_octave(wave, lines, "out", 2.5e7, FMAX / 10)
    assert np.abs(errors).max() < 1


def test_a_rings_jitter_grows_as_the_root_of_the_count_of_periods():
    lines = [*MODELS, "vdd vdd 0 1.2", ".ic v(s0)=0"]
    noisy = "l=0.13u noisefmax=20g noisefmin=20g noisescale={scale}"
    for k in range(3):
        ends = f"s{(k + 1) % 3} s{k}"
        lines += [f"nn{k} {ends} 0 0 nch w=0.3u {noisy} noiseseed={k}", f"c{k} s{k} 0 5f"]
        lines += [f"np{k} {ends} vdd vdd pch w=0.6u {noisy} noiseseed={k + 3}"]

    def jitter(scale, stop):
        found = run([*lines, f".param scale={scale}"], f"tran 10p {stop}", ["s0"])
        time, volts = found["time"], found["s0"] - 0.6
        at = np.flatnonzero((volts[:-1] < 0) & (volts[1:] >= 0))[5:]
        edges = time[at] - volts[at] * (time[at + 1] - time[at]) / (volts[at + 1] - volts[at])
        return np.array([np.std(edges[n:] - edges[:-n]) / n**0.5 for n in (1, 4, 16)])

    per_root = jitter(1, 8e-7)
    assert_allclose(per_root, per_root[0], rtol=0.15)
    assert jitter(0, 3e-8).max() < 0.25 * per_root[0]


def test_seeds_and_streams_part_like_transistors_and_one_seed_repeats():
    settings = ["noiseseed=1", "noiseseed=2", "noiseseed=1 noisestream=1", "noiseseed=1"]
    lines = [*MODELS, "vg g 0 0.8"]
    for k, one in enumerate(settings):
        lines += [f"vd{k} d{k} 0 1", f"n{k} d{k} g 0 0 nch w=5u noisefmax={FMAX} {one}"]
    first, *others, twin = waves(lines, 3e-6, [f"vd{k}#branch" for k in range(4)])
    assert np.abs(np.corrcoef([first, *others]) - np.eye(3)).max() < 0.05
    assert_allclose(twin, first, rtol=1e-9)


def test_it_acts_in_no_other_analysis_and_only_once_it_is_turned_on():
    def results(settings, command, name):
        lines = [*MODELS, "vin in 0 0.6 ac 1 sin(0.6 0.1 1g)", "r1 in out 10k"]
        return run([*lines, f"n1 out in 0 0 nch {settings}"], command, [name])[name].tolist()

    for command in "dc vin 0 1 0.1", "ac dec 1 1 1g", "tran 0.1n 3n":
        plain = results("", command, "out")
        assert results("noiseseed=1 noisefmin=1k noisescale=9", command, "out") == plain
        is_same = results("noiseseed=1 noisefmax=1g", command, "out") == plain
        assert is_same != command.startswith("tran")


@pytest.mark.parametrize("seeds", [("", "noiseseed=1"), ("noiseseed=1", "")])
def test_a_bare_instance_without_a_seed_stops_the_run_by_name(seeds, tmp_path):
    lines = ["no seed", *MODELS, "vd d 0 1"]
    lines += [f"n{k} d d 0 0 nch noisefmax=1g {seed}" for k, seed in enumerate(seeds)]
    lines += [".control", "pre_osdi ./a.osdi", "tran 1n 10n", "quit", ".endc", ".end"]
    (tmp_path / "deck.cir").write_text("\n".join(lines))
    program = find_program()
    (tmp_path / "a.osdi").symlink_to(loadable(build_plugin(), program.version))
    command = [program.path, "-b", "deck.cir"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert f"n{seeds.index('')}: noisefmax needs a noiseseed" in done.stdout
    assert "aborted" in done.stderr and done.returncode >= 0
