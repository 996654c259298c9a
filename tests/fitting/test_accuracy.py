"""Accuracy on measured silicon. The data are not part of the project, and must lie beside it."""

import os
from pathlib import Path

import pinchoff
import pytest

DATA = Path(os.environ.get("PINCHOFF_DATA", Path(__file__).parents[3] / "shared" / "data"))
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="no measurements; set PINCHOFF_DATA")

# The folder, what the published figures leave out, and the limits for on, sub, gm and gds.
CARDS = {
    "sg13g2_lv_n": ("ihp/nmos", ["*_vth*"], (0.04, 0.21, 0.03, 0.115)),
    "sg13g2_lv_p": ("ihp/pmos", ["*_vth*"], (0.015, 0.09, 0.022, 0.11)),
    "sky130_01v8_n": ("sky130/nfet_01v8", ["*_2602", "*_5290"], (0.037, 0.23, 0.037, 0.33)),
    "sky130_01v8_p": (
        "sky130/pfet_01v8",
        ["*_2605", "w1u_l0p5u", "*_8407_5_4", "*_8407_7_6"],
        (0.063, 0.29, 0.054, 0.26),
    ),
}
LEAKAGES = {"sg13g2_lv_n": (0.22, 0.20), "sg13g2_lv_p": (0.20, 0.28)}


def check_errors(card, name, slack):
    folder, exclude, limits = CARDS[name]
    errors = pinchoff.compare_data(card, DATA / folder, exclude=exclude).errors
    for metric, limit in zip(("on", "sub", "gm", "gds"), limits, strict=True):
        assert errors.get("room", errors["all"])[metric] <= slack * limit, metric
        assert errors["all"][metric] <= 1.2 * slack * limit, metric
    if name in LEAKAGES:
        other, (gate, off) = errors["other"], LEAKAGES[name]
        assert other["gate_capacitance"] < 0.05 and other["junction_capacitance"] < 0.05
        assert other["gate_current"] <= slack * gate and other["off_current"] <= slack * off


@pytest.mark.parametrize("name", CARDS)
def test_a_shipped_card(name):
    check_errors(name, name, slack=1.0)


def test_a_fresh_fit_predicts_the_sizes_that_it_was_not_given():
    result = pinchoff.fit(DATA / "ihp/nmos")
    check_errors(result.card, "sg13g2_lv_n", slack=1.15)  # Another CPU rounds otherwise.
    assert result.problems == [] and result.outliers == {}
    assert result.errors["all"]["on"] < result.errors["cross_validated"]["on"] <= 0.055


def test_a_fresh_fit_finds_the_faulty_devices_of_a_folder_as_it_comes():
    result = pinchoff.fit(DATA / "sky130/pfet_01v8", cross_validation=False)
    check_errors(result.card, "sky130_01v8_p", slack=1.15)
    faulty = ("_2605", "w1u_l0p5u", "_8407_5_4", "_8407_7_6", "_8407_8_7")  # docs/data.md
    assert result.problems == [] and len(result.outliers) >= 15
    assert all(any(part in label for part in faulty) for label in result.outliers)
