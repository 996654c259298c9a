"""The shapes of size, stress and temperature, and their generated weights."""

import runpy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pinchoff.base.resources import source_dir
from pinchoff.comparison.agreement import compare_blocks
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import Grid
from pytest import approx

SIZES = {"lmin": 1e-7, "lshort": 5e-8, "lpocket": 1e-6, "wmin": 5e-7, "wedge": 3e-6, "saref": 9e-7}
DEVICE = {"w": 2e-6, "nf": 2, "l": 2e-7, "sa": 4e-7, "sd": 3e-7, "temp": 127.05, "vg": 0, "vd": 0}
LETTERS = {"l": 1 / 2, "s": np.exp(-2), "p": np.log(6), "w": 3 / 4, "n": 1 / 8, "t": 1 / 3}
LETTERS |= dict.fromkeys("xyf", -np.log(2)) | {"o": 1, "a": ((2 + 1) / 2 - 1) / 2}
WEIGHTS = [name for name in parameter_table() if "_" in name]


def test_the_generated_files_are_current():
    for name, text in runpy.run_path(source_dir() / "generate.py")["generated"]().items():
        assert (source_dir() / name).read_text() == text, "run va/generate.py"


@pytest.mark.parametrize("name", [name for name in WEIGHTS if name.startswith("vt0_")])
def test_a_weight_multiplies_the_product_of_its_letters(ideal, op, name):
    shape = np.prod([LETTERS[letter] for letter in name.removeprefix("vt0_")])
    assert op(ideal, **SIZES, **DEVICE, **{name: 0.1}).vth == approx(0.4 + 0.1 * shape, rel=1e-12)


def test_every_weight_at_once_acts_equally_in_both_implementations(full):
    """Each has its own value, so one that is dead or wired to another's shape shows."""
    drawn = np.random.default_rng(0).uniform(1e-3, 3e-3, len(WEIGHTS))
    card = full.with_parameters(**dict(zip(WEIGHTS, drawn, strict=True)))
    bias = {"vg": [-1.2, 0.3, 0.5, 1.2], "vd": [0.05, 0.3, 1.5], "vb": -0.3, "temp": 120}
    grid = Grid(
        {"nf": 3, "sa": 3e-7, "sb": 5e-7, "sd": 2e-7, "opstyle": 1},
        w=6e-7,
        l=[1.5e-7, 1e-6],
        **bias,
    )
    assert compare_blocks(card, [grid])["passed"].all()


@pytest.mark.parametrize(
    "sizes",
    [
        {"w": [1.5e-7, 2e-8], "l": [1.3e-7, 2e-8]},
        {"w": [8e-6, 1e-3], "l": [8e-6, 1e-3]},
        {"sa": [1e-7, 1e-9]},
    ],
)
def test_shapes_freeze_outside_the_characterized_sizes(full, op, sizes):
    out = op(full, xj=0, lmin=1.3e-7, wmin=1.5e-7, samin=1e-7, **sizes, vg=0, vd=1)
    assert out.vth[0] == approx(out.vth[1], rel=1e-12)


def test_the_square_of_temperature_goes_on_along_its_tangent(ideal, op):
    out = op(ideal, vt0_tt=0.9, tmax=127.05, temp=[127.05, 227.1, 327.15], vg=0, vd=0)
    assert_allclose(out.vth, [0.5, 0.7, 0.9], rtol=1e-12)


def test_stress_falls_as_one_over_the_distance_from_either_end(ideal, op):
    card = ideal.with_parameters(mu0_a=0.1, saref=1.5e-6)
    out = op(card, sa=[0, 1.5e-6, 5e-7, 5e-7, 0], sb=[0, 1.5e-6, 5e-7, 0, 5e-7], vg=1, vd=0)
    assert_allclose(np.log(out.gds / out.gds[0]), [0, 0, 0.05, 0.025, 0.025], atol=1e-12)


def test_mobility_is_a_power_of_temperature(ideal, op):
    temp = np.array([-40, 27, 125])
    out = op(ideal, mu0_t=-1.5, temp=temp, vg=1.4, vd=0)
    mobility = out.gds * 1e-12 / -(out.qd + out.qs)
    assert_allclose(mobility, 0.04 * ((temp + 273.15) / 300.15) ** -1.5, rtol=1e-6)
