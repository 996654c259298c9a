import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pinchoff import Card, ForeignModel, PinchoffWarning, build_plugin
from pinchoff.engines import bench, evaluate
from pinchoff.engines.bench import Bench
from pinchoff.engines.outputs import CAPACITANCES, NOISES
from pinchoff.models.loading import load_model
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import Grid, Points
from pinchoff.ngspice.simulator import simulate


def fresh(model, point, commands, vectors):
    """Simulate one plain transistor, sharing nothing with the batched decks."""
    model = load_model(model)
    deck = [
        "one point",
        *(f".include {path}" for path, _ in model.sources.files),
        model.sources.text,
        *(f"v{t} {t} 0 dc {point[f'v{t}']} ac {int(t == 'g')}" for t in "dgsb"),
        model.placement.line("1", "dgsb", point["w"], point["l"], {}),
        "h1 out 0 vd 1",
        f".options reltol=1e-9 abstol=1e-20 gmin=1e-30 temp={point['temp']}",
    ]
    return simulate("\n".join(deck), commands, vectors, plugins=model.compiled_plugins()).vectors


def point_of(grid, index):
    return {name: float(axis[i]) for (name, axis), i in zip(grid.axes.items(), index, strict=True)}


@pytest.mark.parametrize(
    "bias",
    [
        {"vg": "1.2:-0.3:-0.1", "vd": "-0.3:0.9:0.2"},
        {"vg": [0.9, 0.3, 0.3 + 1e-9, 0.3, 0.123456789012345], "vd": [1, 0.05, 0.7, -0.2]},
        {"vg": 0.7, "vd": 0.9},
    ],
)
def test_grids_and_points_equal_fresh_operating_points(nmos, bias, monkeypatch):
    monkeypatch.setattr(bench, "_MAX_STEPS", 7)
    monkeypatch.setattr(bench, "_MAX_TABLE", 4)
    grid = Grid(w="2u,1u", l="1u,0.2u,0.5u", temp="85,-40", vs="0.12,0", vb=-0.4, **bias)
    on_grid = evaluate(nmos, grid, ["id", "gm"])
    scattered = evaluate(nmos, Points(**grid.values), ["id", "gm"])
    assert_allclose(scattered["id"], on_grid["id"], rtol=1e-11)
    for index in np.random.default_rng(1).integers(grid.shape, size=(12, 7)):
        alone = fresh(nmos, point_of(grid, index), ["save @n1[id] @n1[gm]", "op"], None)
        for name in ("id", "gm"):
            assert_allclose(on_grid[name][tuple(index)], alone[f"@n1[{name}]"], rtol=1e-11)


def test_long_sweeps_keep_their_end_and_hit_zero(nmos):
    grid = Grid(w=1e-6, l=1e-6, vg=1, vd="-0.3:3.3:0.0005")
    current = evaluate(nmos, grid, ["id"])["id"].ravel()
    assert current.size == 7201
    assert np.array_equal(np.sign(current), np.sign(grid.axes["vd"]))


def test_the_axes_win_over_a_cards_own_size_and_temperature(nmos):
    card = Card("1.odd-name", {"temp": 100, "w": 5e-6})
    grid = Grid(w=1e-6, l=1e-6, vg=1, vd=1, temp=-40)
    found = evaluate(card, grid, ["tdev", "id"])
    assert found["tdev"].item() == pytest.approx(233.15)
    assert found["id"] == evaluate(nmos, grid, ["id"])["id"]


def test_instance_parameters_may_differ_from_point_to_point(nmos):
    point = {"w": 1e-6, "l": 1e-6, "vg": 1, "vd": 1}
    current = evaluate(nmos, Points({"m": [1, 3, 1], "dvt": [0, 0, 0.1]}, **point), ["id"])
    plain, tripled, shifted = current["id"]
    assert tripled / plain == pytest.approx(3)
    assert shifted < 0.9 * plain


@pytest.mark.from_ngspice(45, "a card's parameters cannot be read back")
def test_parsed_defaults_are_those_of_the_compiled_model():
    table = parameter_table()
    probes = {name: f"@{'n1' if p.is_instance else 'a'}[{name}]" for name, p in table.items()}
    commands = ["op", *(f"let p_{name} = {probe}" for name, probe in probes.items())]
    deck = "t\n.model a pinchoff\nv1 d 0 1\nn1 d d 0 0 a"
    found = simulate(deck, commands, [f"p_{name}" for name in table], plugins=[build_plugin()])
    for name, parameter in table.items():
        assert_allclose(found.vectors[f"p_{name}"], parameter.default, rtol=1e-14, err_msg=name)


@pytest.mark.parametrize("sign", [1, -1])
def test_terminal_measurements_equal_our_op_vars(sign):
    card = Card("a", {"type": sign})
    bias = {"vg": [0.2, 0.5, 1.1], "vd": [-0.2, 0.05, 1.2], "vb": [-0.5, -0.3]}
    grid = Grid(
        {"m": 2}, w=2e-6, l="0.2u,1u", temp=85, **{k: sign * np.array(v) for k, v in bias.items()}
    )
    ours = evaluate(card, grid)
    measured = evaluate(card, grid, by=["terminals"])
    for name in ("id", "ib", "gm", "gds", "gmb", "gm_id", "gain", "ft"):
        assert_allclose(measured[name], ours[name], rtol=1e-9, atol=1e-20, err_msg=name)
    for name in CAPACITANCES:
        assert_allclose(measured[name], ours[name], rtol=1e-9, atol=1e-26, err_msg=name)
    white = ours["sid_thermal"] + ours["sid_shot"]
    assert_allclose(measured["sid_white"], white, rtol=1e-5)
    assert_allclose(measured["sid_flicker"], ours["sid_flicker"], rtol=1e-5, atol=1e-36)


@pytest.mark.parametrize("name", ["bsim4", "psp"])
def test_foreign_models_equal_fresh_runs(name, request):
    model = pickle.loads(pickle.dumps(request.getfixturevalue(name)))
    grid = Grid(w=2e-6, l="0.2u,1u", temp="27,125", vg="0.1:1.2:0.1", vd="0.1,0.6,1.2", vb=-0.2)
    measured = evaluate(model, grid)
    for index in np.random.default_rng(2).integers(grid.shape, size=(6, 7)):
        point, got = point_of(grid, index), {k: v[tuple(index)] for k, v in measured.items()}
        assert_allclose(got["id"], -fresh(model, point, ["op"], ["i(vd)"])["i(vd)"], rtol=1e-8)
        ac = fresh(model, point, ["ac lin 1 1k 1k"], ["i(vd)", "i(vg)"])
        assert_allclose(got["gm"], -ac["i(vd)"].real, rtol=1e-6)
        assert_allclose(got["cgg"], -ac["i(vg)"].imag / (2e3 * np.pi), rtol=1e-6)
        assert_allclose(got["cdg"], ac["i(vd)"].imag / (2e3 * np.pi), rtol=1e-6)
        noise = fresh(model, point, ["noise v(out) vg dec 1 1 1meg"], ["onoise_spectrum"])
        expected = got["sid_white"] + got["sid_flicker"] / 10.0 ** np.arange(7)
        assert_allclose(noise["onoise_spectrum"] ** 2, expected, rtol=1e-4)


@pytest.mark.parametrize("second", ["r2", "r1_b"])
def test_a_subcircuit_in_an_awkward_folder_gives_textbook_values(tmp_path, second):
    """The name r1_b looks like one of r1's noise sources, which must not hide it."""
    folder = tmp_path / "Kit's $files \N{LATIN SMALL LETTER E WITH ACUTE}"
    folder.mkdir()
    (folder / "Kit.lib").write_text(".lib tt\n.include inner.lib\n.endl tt\n")
    (folder / "inner.lib").write_text(
        f".temp 0\n.subckt fet d g s b w=1 l=1\nr1 d s {{2k*l/w}}\n{second} d s {{2k*l/w}}\n"
        "c1 g d 1p\n.ends\n"
    )
    line = "X{name} {d} {g} {s} {b} fet w={w_um} l={l_um}"
    model = ForeignModel(line, lib=[(folder / "Kit.lib", "tt")])
    vd = np.linspace(-1, 1, 901)
    found = evaluate(model, Points(w=2e-6, l=1e-6, vg=0, vd=vd, temp=126.85))
    assert_allclose(found["id"], vd / 500, rtol=1e-14)
    assert_allclose(found["cgd"], 1e-12, rtol=1e-14)
    assert_allclose(found["sid_white"], 4 * 1.380649e-23 * 400 / 500, rtol=1e-5)
    assert_allclose(found["sid_flicker"], 0, atol=1e-36)


def test_noise_is_measured_step_by_step_if_a_sweep_does_not_step(nmos, monkeypatch):
    points = Points(w=1e-6, l=[[1e-6], [2e-6]], vg=[0.3, 0.6, 0.9], vd=1)
    swept = evaluate(nmos, points, NOISES, by=["terminals"])
    monkeypatch.setattr(Bench, "frequencies", lambda *_: "lin 1 1.000002 1.000002")
    for name, values in evaluate(nmos, points, NOISES, by=["terminals"]).items():
        assert_allclose(values, swept[name], rtol=1e-6)


def test_a_negative_noise_power_is_nan_with_a_warning_and_spares_the_other_points(tmp_path):
    """BSIM4's holistic thermal noise is a difference, which some of SKY130's cards overdo."""
    card = ".model nch nmos level=14 version=4.5 tnoimod=1 rnoia=2 rnoib=0.9 tnoib=1e8"
    (tmp_path / "a.lib").write_text(f"{card} rsh=1\n")
    model = ForeignModel("M1 {d} {g} {s} {b} nch w={w} l={l}", include=tmp_path / "a.lib")
    points = Points(w=1e-6, l=[[0.3e-6], [0.31e-6]], vg=[2.5, 0.3], vd=[0.0, 1.0])
    with pytest.warns(PinchoffWarning, match="negative or undefined noise power"):
        white = evaluate(model, points, ["sid_white"])["sid_white"]
    assert np.isnan(white[:, 0]).all()
    alone = evaluate(model, Points(w=1e-6, l=0.3e-6, vg=0.3, vd=1), ["sid_white"])["sid_white"]
    assert white[0, 1] == pytest.approx(alone, rel=1e-6, abs=0)
    assert alone > 0


def test_currents_do_not_lag_by_a_newton_step(tmp_path):
    (tmp_path / "cube.lib").write_text(
        ".subckt fet d g s b w=1 l=1\nr1 d x 1k\nb1 x s i=1m*v(x,s)*v(x,s)*v(x,s)\n.ends\n"
    )
    model = ForeignModel("X1 {d} {g} {s} {b} fet w={w} l={l}", include=tmp_path / "cube.lib")
    inner = np.linspace(0.1, 1, 10)
    found = evaluate(model, Points(w=1e-6, l=1e-6, vg=0, vd=inner + inner**3), ["id"])
    assert_allclose(found["id"], 1e-3 * inner**3, rtol=1e-13)


@pytest.mark.parametrize("name", ["nmos", "pmos"])
def test_every_measured_point_is_exact_however_far_the_bias_jumps(name, request):
    card = request.getfixturevalue(name)
    gate, drain, bulk = card.polarity * np.random.default_rng(4).uniform(0, 2, (3, 900))
    sizes = np.resize([1e-6, 2e-6, 1e-6], 900)
    points = Points(w=sizes, l=1e-6, vg=2 * gate - 2 * card.polarity, vd=drain, vb=-bulk)
    names = ["id", "gm", "cgg", "sid_flicker"]
    measured, own = (evaluate(card, points, names, by=[by]) for by in ("terminals", "opvars"))
    for name in names[:3]:
        assert_allclose(measured[name], own[name], rtol=1e-9, atol=1e-27, err_msg=name)
    assert_allclose(measured["sid_flicker"], own["sid_flicker"], rtol=1e-5, atol=1e-36)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 7, 11), (450, 2, 1), (2, 450, 3), (40, 40, 3)])
def test_a_grid_of_any_shape_is_stepped_through_in_order(nmos, shape):
    gate, drain, bulk = (np.linspace(0.2, 1, count) ** 2 for count in shape)
    grid = Grid(w=1e-6, l="1u,2u", vg=gate, vd=drain, vb=-bulk)
    measured = evaluate(nmos, grid, ["gm"], by=["terminals"])["gm"]
    assert_allclose(measured, evaluate(nmos, grid, ["gm"], by=["direct"])["gm"], rtol=1e-9)
