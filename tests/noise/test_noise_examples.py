"""The examples in testbenches/noise, cut short: the whole path from one line to a result."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from pinchoff.base.constants import BOLTZMANN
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
    plan.write_text(plan.read_text().replace("samples = 400", "samples = 100"))
    done = cli("campaign", plan, "--jobs", 1, "--json", "--plot", "held.png")
    assert (done.status, done.err) == (0, "")
    print(done.out)
    (held,) = json.loads(done.out)["sheets"][0]["measurements"]
    low, high = held["std_interval"]
    assert low < np.sqrt(BOLTZMANN * 300.15 / 1e-12) < high < 1.4 * low
