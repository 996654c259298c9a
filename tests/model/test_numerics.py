"""Symmetry, finiteness, derivatives and the build."""

import re
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pinchoff import build_plugin, load_card, reference
from pinchoff.engines import evaluate
from pinchoff.engines.outputs import CAPACITANCES
from pinchoff.models.card_file import shipped_cards
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import Grid, Points
from pinchoff.toolchain.compiler import source_files

SOURCE = b"".join(source_files().values()).decode()
VG = np.linspace(-1.5, 1.5, 13)[:, None]
HIGH = np.array([1e-9, 1e-3, 0.07, 0.4, 2.0])


def test_the_channel_current_is_exactly_odd(channel_only, op):
    card = channel_only.with_parameters(impact=0)
    point = {"l": 1.4e-7, "vg": VG, "vb": -0.3}
    forward, reverse = op(card, vd=HIGH, vs=0, **point), op(card, vd=0, vs=HIGH, **point)
    assert_allclose(forward.id, -reverse.id, rtol=1e-15, atol=1e-100)
    assert (forward.id[VG.ravel() > 0] > 0).all()
    rest = op(card, vd=HIGH, vs=HIGH, **point)
    assert_allclose([rest.id, rest.gm], 0, atol=1e-100)


def test_exchanging_source_and_drain_exchanges_every_output(full, op):
    forward = vars(op(full, l=1.4e-7, vg=VG, vd=HIGH[1:], vs=0))
    reverse = vars(op(full, l=1.4e-7, vg=VG, vd=0, vs=HIGH[1:]))
    into_source = -forward["id"] - forward["ig"] - forward["ib"]
    assert_allclose(into_source, reverse["id"], rtol=1e-9, atol=1e-25)
    for name in "ig", "ib", "isub", "vth", "vdsat", "ic", "sid_thermal", "sid_flicker":
        assert_allclose(forward[name], reverse[name], rtol=1e-9, err_msg=name)
    for name in ("qg", "qd", "qs", "qb", *CAPACITANCES):
        twin = name.translate(str.maketrans("ds", "sd"))
        assert_allclose(forward[name], reverse[twin], rtol=1e-9, atol=1e-28, err_msg=name)


def test_a_pmos_mirrors_an_nmos(full, op):
    bias = {"vg": VG, "vd": np.array([-0.5, 0, 0.3, 2]), "vs": 0.1, "vb": -0.2}
    n = vars(op(full, l=1.4e-7, dvt=0.05, **bias))
    p = vars(op(full, l=1.4e-7, dvt=0.05, type=-1, **{k: -v for k, v in bias.items()}))
    for name in n:
        sign = -1 if name in ("id", "ig", "ib", "isub", "qg", "qd", "qs", "qb") else 1
        assert_array_equal(sign * p[name], n[name], err_msg=name)


@pytest.mark.parametrize("name", ["default", "full", "ideal", *shipped_cards()])
def test_everything_is_finite_at_absurd_biases_sizes_and_temperatures(name, nmos, full, ideal):
    card = {"default": nmos, "full": full, "ideal": ideal}.get(name) or load_card(name)
    volts = [-100, -50, -2, 0, 0.5, 50, 100]
    bias = {"vg": volts, "vd": volts, "vs": [-100, -2, 0, 100]}
    out = evaluate(
        card, Grid(w=1e-6, l=[1e-8, 1e-3], temp=[4 - 273.15, 77 - 273.15, 500 - 273.15], **bias)
    )
    assert all(np.isfinite(values).all() for values in out.values())
    assert all((out[noise] >= 0).all() for noise in out if noise.startswith("sid"))


def test_the_short_paths_for_a_channel_that_is_off_or_at_rest_lose_nothing(full, op):
    point = {"w": 1e-6, "l": 2e-7, "temp": 27, "vs": 0, "vb": 0}
    point |= {"vg": np.linspace(-0.1, 1.5, 33)[:, None], "vd": np.geomspace(1e-6, 1e-3, 19)}
    found, exact = vars(op(full, **point)), reference.evaluate(full.parameters, **point)
    for name in "ids", "gds", "ig", "cgg", "cdd", "cdg", "sid_thermal":
        assert_allclose(found[name], exact[name], rtol=2e-9, err_msg=name)


def branch_points(card, op):
    """Biases on which a conditional or a rounded corner of the model sits, and a sweep across."""
    flat_band = 0.4 - 0.9 - 0.5 * np.sqrt(0.9)
    gates = [*np.linspace(-3, 3, 13), flat_band, card.value("vov")]
    # The charge solver changes its form at q = 0.4263, the root of 2q + ln(q) = 0.
    q, near = 0.42630275100686, 0.4
    for _ in range(6):
        out = op(card, vg=[near, near + 1e-6], vd=0)
        near += 1e-6 * np.log((q**2 + q) / out.ic[0]) / np.log(out.ic[1] / out.ic[0])
    return np.array([*gates, near])[:, None], np.array([-0.3, 0.0, 0.05, 0.7, 2.0])


def test_compiled_derivatives_equal_central_differences(full, op):
    scaling = {name: 0 for name in full.parameters if name.startswith(("vt0_", "gamma_"))}
    card = full.with_parameters(vt0=0.4, gamma=0.5, phi=0.9, dvfb=0, **scaling)
    vg, vd = branch_points(card, op)
    bias, step = {"vg": vg, "vd": vd, "vs": 0.0, "vb": 0.0}, 1e-6
    points = {"w": 1e-6, "l": 1e-6, **bias}
    ac = evaluate(card, Points(**points), ["gm", "gds", "gmb", *CAPACITANCES], by=["terminals"])
    largest = np.max([np.abs(ac[name]) for name in ("gm", "gds", "gmb")], axis=0)
    for moved, conductance in ("g", "gm"), ("d", "gds"), ("s", None), ("b", "gmb"):
        key = f"v{moved}"
        up, down = (vars(op(card, **bias | {key: bias[key] + side})) for side in (step, -step))
        slope = {name: (up[name] - down[name]) / (2 * step) for name in up}
        if conductance:
            assert_allclose((slope["id"] - ac[conductance]) / largest, 0, atol=1e-6)
        for row in "gdsb":
            expected = slope[f"q{row}"] * (1 if row == moved else -1)
            assert_allclose(ac[f"c{row}{moved}"], expected, rtol=1e-6, atol=1e-22)


def test_functions_are_written_as_adms_needs_them():
    text = re.sub(r"//.*", "", SOURCE)
    functions = re.findall(r"analog function real (\w+);(.*?)endfunction", text, re.DOTALL)
    assert len(functions) > 20
    for name, body in functions:
        declared, begun, statements = body.partition("begin")
        assert begun and statements.rstrip().endswith("end"), name
        borrowed = set(re.findall(r"\w+", statements)) - set(re.findall(r"\w+", declared))
        assert not borrowed & set(parameter_table()), name
    assert text.count("$limit") == text.count("$mfactor") == 1, "each has one guarded macro"


def test_the_plugin_needs_no_recent_processor():
    code = subprocess.check_output(["objdump", "-d", build_plugin()], text=True)
    assert len(code) > 100_000 and not re.search(r"%[yz]mm", code)


def test_the_source_avoids_what_compilers_get_wrong():
    text = re.sub(r'//.*|"[^"]*"', "", SOURCE)
    assert not re.search(r"(?<![\w.])\d+\s*/\s*\d+(?![\w.])", text), "a division of integers"
    assert not re.search(r"`define\s+\w+\s+-", text), "a negative macro without brackets"
    assert max(statement.count("_noise(") for statement in text.split(";")) == 1
