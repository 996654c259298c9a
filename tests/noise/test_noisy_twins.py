"""The whole path on the twins, from one line to a result: also testbenches/noise, cut short."""

import contextlib
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pinchoff.base.numbers import BOLTZMANN
from pinchoff.twins.launch import run_on_twin
from pytest import approx

EXAMPLES = Path(__file__).parents[2] / "testbenches/noise"


def figures(folder, name, *settings):
    """Run a script, and return the first number of each line that it prints."""
    command = [sys.executable, EXAMPLES / f"{name}.py", *settings]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    return [float(number) for number in re.findall(r": (\S+)", done.stdout)]


def test_the_comparators_noise_is_that_of_its_input_pair(tmp_path):
    (millivolts,) = figures(tmp_path, "comparator", "cycles=135")
    # The pair integrates 4kT gamma/gm each, until the nodes above it have fallen by a threshold.
    farads, volts, gm_id, gamma = 30e-15, 0.45, 12, 1
    by_hand = np.sqrt(4 * BOLTZMANN * 300 * gamma / (gm_id * farads * volts))
    assert 0.5 < 1e-3 * millivolts / by_hand < 2.5


def test_the_rings_phase_noise_is_that_of_its_jitter(tmp_path):
    gigahertz, picoseconds, level = figures(tmp_path, "ring", "stop=120n", "noisefmin=50g")
    white = (1e-12 * picoseconds) ** 2 * (1e9 * gigahertz) ** 3 / 100e6**2
    assert 0.05 < picoseconds < 1 and level == approx(10 * np.log10(white), abs=2)


def test_a_campaign_over_seeds_holds_kt_over_c(cli, tmp_path):
    plan = shutil.copytree(EXAMPLES, tmp_path / "noise") / "sample_hold.toml"
    plan.write_text(plan.read_text().replace("samples = 400", "samples = 80"))
    done = cli("campaign", plan, "--jobs", 1, "--json", "--plot", "held.png")
    assert (done.status, done.err) == (0, "")
    held = json.loads(done.out)["sheets"][0]["measurements"]["held"]
    low, high = held["std_interval"]
    assert held["std"] == approx(np.sqrt(BOLTZMANN * 300.15 / 1e-12), rel=0.25)
    assert low < held["std"] < high < 1.5 * low


@pytest.mark.parametrize(
    ("kit", "library", "device"),
    [
        ("sg13g2", "cornerMOSlv.lib mos_tt_mismatch", "sg13_lv_nmos w=1u l=0.2u rfmode=1"),
        ("sky130", "sky130.lib.spice tt_mm", "sky130_fd_pr__nfet_01v8 w=1 l=0.25"),
        ("gf180", "sm141064.ngspice typical", "nfet_03v3 w=1u l=0.3u"),
    ],
)
def test_on_a_twin_the_noise_repeats_and_leaves_the_mismatch_alone(tmp_path, kit, library, device):
    def run(first, last=""):
        lines = ["pair", first, ".include design.ngspice" * (kit == "gf180"), f".lib {library}"]
        lines += [f"x{x} {x} {x} 0 0 {device}\ni{x} 0 {x} 10u" for x in "ab"]
        lines += [last, ".param sw_stat_mismatch=1", ".control", "set numdgt=12", "tran 0.25n 1u"]
        lines += ["wrdata out.txt v(a) v(b)", "quit", ".endc", ".end"]
        (tmp_path / "pair.cir").write_text("\n".join(lines))
        assert not run_on_twin(kit, ["-b", "pair.cir"]).fault
        return np.loadtxt("out.txt", usecols=(1, 3), unpack=True)

    on = ".param noisefmax=1g noisefmin=1g"
    with contextlib.chdir(tmp_path):
        quiet, noisy = run("", ".option seed=1"), run(on, ".option seed=1")
        other_die = run(".option seed=2", on)
    assert noisy[:, 0] == approx(quiet[:, 0], rel=1e-9) and abs(np.diff(quiet[:, 0])) > 1e-5
    assert quiet.std(axis=1).max() < 1e-7 < 1e-4 < noisy.std(axis=1).min()
    assert abs(np.corrcoef(noisy)[0, 1]) < 0.05
    assert noisy[0, 0] != other_die[0, 0] and np.corrcoef(noisy[0], other_die[0])[0, 1] > 0.99
