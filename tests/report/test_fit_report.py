"""The report of a fit, and `compare --data`, on data whose errors are known."""

import html
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pinchoff
import pytest
from pinchoff.data.records import JunctionSweep, Measurements
from pinchoff.fitting.scoring import score
from pinchoff.report.charts import HEIGHT, WIDTH, Axis, Chart, Trace, draw
from pinchoff.report.fit import comparison_page, fit_page
from scipy.optimize import brentq

HOSTILE = "<script>x{{7*7}}"
VOLTS = np.linspace(0, 1.2, 25)
GRID = VOLTS[:, None], np.array([0.05, 0.3, 0.6, 0.9, 1.2])
GATE_CHARTS = {"Id (A) against Vgs (V)", "gm (S) against Vgs (V)", "gm/Id (S/A) against Id (A)"}
DRAIN_CHARTS = {"Id (A) against Vds (V)", "gds (S) against Vds (V)"}


def rows(page):
    """Return the rows of a page's tables by their first cell."""
    found = [re.findall(r"<td[^>]*>(.*?)</td>", row) for row in re.findall("<tr>.*?</tr>", page)]
    return {html.unescape(cells[0]): cells[1:] for cells in found if cells}


def charts(page):
    return set(re.findall(r'aria-label="(.*?)"', page))


def compared(card, tables, folder):
    pd.concat(tables).to_csv(folder / "data.csv", index=False)
    return comparison_page(pinchoff.compare_data(card, folder / "data.csv")).html()


@pytest.fixture(scope="module")
def folder(tmp_path_factory, measure, nmos):
    """Five sizes of the default card; the last carries five times too much."""
    path = tmp_path_factory.mktemp("data")
    sizes = {"a": (1, 0.2), "b": (1, 1), "c": (4, 1), "d": (4, 4), HOSTILE: (2, 0.5)}
    for index, (name, (w, l)) in enumerate(sizes.items()):
        table = measure(nmos, name, w * 1e-6, l * 1e-6, *GRID, gain=5 if name == HOSTILE else 1)
        table.to_csv(path / f"part{index}.csv", index=False)
    (path / f"{HOSTILE}.png").write_bytes(b"")
    return path


@pytest.fixture(scope="module")
def fitted(folder, nmos):
    too_low = (0.5 * nmos.value("vt0"), 0.98 * nmos.value("vt0"))
    return pinchoff.fit(folder, start=nmos, max_parameters=3, bound={"vt0": too_low})


def test_the_page_of_a_fit_has_its_numbers_and_names(fitted, folder):
    page = fit_page(fitted).html()
    table = rows(page)
    for label, group in {"all devices": "all", "sizes left out": "cross_validated"}.items():
        assert table[label] == [f"{error:.3f}" for error in fitted.errors[group].values()]
    unseen = fitted._left_out["a at 27 C"]["gds"]
    assert table["a at 27 C"][:2] == ["1 um", "200 nm"]
    assert table["a at 27 C"][-2].endswith(f"({unseen:.3f})")
    assert table["vt0"][:2] == [f"{fitted.card.value('vt0'):g} (at a bound)", "V"]
    assert {*fitted.held, *fitted.card.parameters} <= table.keys()
    assert "5 times the current" in table[f"{HOSTILE} at 27 C"][0]
    assert page.count('<summary class="fail">Outlier') == 1
    assert f"<li>{html.escape(HOSTILE)}.png</li>" in page
    assert "<script" not in page and str(folder) not in page
    assert GATE_CHARTS | DRAIN_CHARTS | {"Drive (µA/µm) against L (µm)"} <= charts(page)
    assert "Vth at Vds = 1.2 V (V) against W (µm)" in charts(page)


def test_a_failed_fit_says_so_first(fitted):
    page = fit_page(replace(fitted, problems=["gds is negative"], _left_out={})).html()
    assert re.search(r'<p class="(pass|fail)">(.*?)</p>', page)[2] == "Failed: gds is negative."
    assert "There is no cross-validation" in page


def test_compare_repeats_the_errors_of_a_fit(fitted, folder):
    errors = pinchoff.compare_data(fitted.card, folder, exclude=["part4*"]).errors
    assert errors["all"] == pytest.approx(fitted.errors["all"], rel=5e-3)


def test_compare_keeps_every_device_and_exits_with_0(cli, folder, nmos, tmp_path):
    pinchoff.write_cards(tmp_path / "n.lib", [nmos])
    files = ("--data", folder / "part0.csv", "--data", folder / "part4.csv")
    done = cli("compare", "n.lib", *files, "--json", "--report", "out.html")
    result, page = json.loads(done.out), (tmp_path / "out.html").read_text()
    assert done.status == 0
    wrong = dict.fromkeys(["on", "sub", "gm", "gds"], np.log(5)) | {"gain": 0}
    assert result["devices"][f"{HOSTILE} at 27 C"] == pytest.approx(wrong, abs=1e-3)
    assert result["errors"]["all"]["on"] == pytest.approx(np.log(5) / 2, abs=1e-4)
    assert page.count(">1.609</td>") >= 8 and rows(page)["2"] == ["", "0.000"]
    assert "<script" not in page and "Parameters" not in page
    assert re.search(r"all devices( +0\.805){4}", cli("compare", "n.lib", *files).out)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["n.lib", "--w", "1u"], "--w needs --data"),
        (["n.lib", "--data", "d.csv", "--plot", "a.png"], "--plot does not go with --data"),
        (["n.lib", "--data", "d.csv", "--report", "d.csv"], "would be overwritten"),
        (["n.lib", "--data", "missing"], "missing"),
        (["p.lib", "--data", "d.csv"], "pch is p-channel"),
    ],
)
def test_compare_refuses(cli, tmp_path, measure, nmos, pmos, arguments, message):
    pinchoff.write_cards(tmp_path / "n.lib", [nmos])
    pinchoff.write_cards(tmp_path / "p.lib", [pmos])
    measure(nmos, "a", 1e-6, 1e-6, *GRID).to_csv(tmp_path / "d.csv", index=False)
    done = cli("compare", *arguments)
    assert (done.status, message in done.err) == (2, True)


def test_sizes_come_from_options(cli, tmp_path, measure, nmos):
    pinchoff.write_cards(tmp_path / "n.lib", [nmos])
    measure(nmos, "a", 1e-6, 1e-6, *GRID)[["vg", "vd", "id"]].to_csv(
        tmp_path / "d.csv", index=False
    )
    errors = [
        json.loads(cli("compare", "n.lib", "--data", "d.csv", *size, "--json").out)["errors"]
        for size in (["--w", "1u", "--l", "1u"], ["--w", "1u", "--l", "1u", "--temp", 125])
    ]
    assert errors[0]["all"]["sub"] < 1e-3 < 0.5 < errors[1]["all"]["sub"]


def test_a_single_pmos_gets_its_threshold_and_drive(measure, pmos, tmp_path):
    def current(vg):
        return -measure(pmos, "a", 2e-6, 1e-6, vg, 1.2)["id"][0]

    page = compared(pmos, [measure(pmos, "a", 2e-6, 1e-6, *GRID, gain=2)], tmp_path)
    table = rows(page)
    thresholds = [brentq(lambda vg, i=i: current(vg) - i, 0, 1) for i in (1e-7, 2e-7)]
    assert [*map(float, table["Vth at Vsd = 1.2 V (V)"])] == pytest.approx(thresholds, abs=1e-3)
    drives = [2 * current(1.2) / 2e-6, current(1.2) / 2e-6]
    assert [*map(float, table["Drive (µA/µm)"])] == pytest.approx(drives, rel=1e-3)
    assert "gm (S) against Vsg (V)" in charts(page) and "Error map" not in page


@pytest.mark.parametrize(
    ("vg", "vd", "expected"),
    [
        (VOLTS, 0.6, GATE_CHARTS),
        (0.8, VOLTS, DRAIN_CHARTS),
        (
            *np.random.default_rng(1).uniform(0.1, 1.2, (2, 30)),
            {"Simulated Id (A) against Measured Id (A)"}
            | {"Id (A) against Vgs (V)", "Id (A) against Vds (V)"},
        ),
    ],
    ids=["gate", "drain", "scattered"],
)
def test_the_charts_follow_the_sweeps(measure, nmos, tmp_path, vg, vd, expected):
    page = compared(nmos, [measure(nmos, "a", 1e-6, 1e-6, vg, vd)], tmp_path)
    assert charts(page) == expected
    assert "Thinned" not in page


def test_a_dense_grid_is_thinned_and_says_so(measure, nmos, tmp_path):
    volts = np.linspace(0, 1.2, 101)
    page = compared(nmos, [measure(nmos, "a", 1e-6, 1e-6, volts[:, None], volts)], tmp_path)
    assert "Thinned: 16 of 202 sweeps" in page
    assert re.search(r"and Vds = <span.*?</i>(.*?) V", page)[1] == "0.048"
    assert len(page) < 150_000


def test_of_hundreds_of_devices_the_worst_are_drawn(folder, nmos):
    result = pinchoff.compare_data(nmos, folder / "part1.csv")
    (one,) = result._score.devices

    def copy(index):
        size = replace(one.points.transistor, name=f"d{index}", w=(1 + index) * 1e-7)
        errors = {**one.errors, "on": index / 1000}
        return replace(one, points=replace(one.points, transistor=size), errors=errors)

    many = replace(result._score, devices=[copy(index) for index in range(301)])
    page = comparison_page(replace(result, _score=many)).html()
    assert "Of 301 devices, the 300 with the largest errors are drawn" in page
    assert ("d0 at 27 C:" in page, "d1 at 27 C:" in page) == (False, True)
    assert "d0 at 27 C" in rows(page)
    assert len(page) < 5e6


def test_other_data_are_drawn_where_there_are_some(measure, nmos, tmp_path):
    card = nmos.with_parameters(impact=1.0, vimpact=2.0)
    outputs = ["ib", "cgg", "sid_thermal", "sid_flicker"]
    page = compared(
        card, [measure(card, "a", 1e-6, 1e-6, *GRID, gain=2, outputs=outputs)], tmp_path
    )
    assert rows(page)["thermal noise"] == rows(page)["substrate current"] == ["0.693"]
    assert rows(page)["gate capacitance"] == ["0.500"]
    for name in ("Capacitance", "Isub", "thermal", "flicker"):
        assert any(chart.startswith(name) for chart in charts(page)), name


def test_junctions_alone_make_a_page(nmos, tmp_path):
    volts = np.linspace(-3, 0.6, 19)
    shape = {"area": 1e-9, "perimeter": 1e-4, "temp": 27.0, "setup": "", "file": tmp_path}
    capacitance = JunctionSweep(name=HOSTILE, voltage=volts, value=1e-12 / (1 - volts), **shape)
    current = replace(capacitance, value=1e-15 * np.expm1(volts / 0.03))
    data = Measurements(junction_capacitances=(capacitance,), junction_currents=(current,))
    scored = score(nmos, data)
    page = comparison_page(
        pinchoff.DataComparison(nmos, "", scored.errors, {}, {}, (), scored)
    ).html()
    assert len(charts(page)) == 2 and "Grey dots" in page and "<script" not in page
    assert f"27 C ({scored.curves['junction_current'][0].error:.3f})" in page


@pytest.mark.parametrize(
    ("log", "values", "labels"),
    [
        (False, [0, 2e-17, 4e-17], ["0", "20a", "40a"]),
        (False, [-1, 0, 1], ["-1", "0", "1"]),
        (True, [1e-12, 1e-6, 1e-4], ["1p", "1u", "100u"]),
        (True, [0.2, 1, 5], ["0.2", "1", "5"]),
        (True, [3, 3, 3], ["3", "3", "3"]),
    ],
)
def test_points_lie_at_the_ticks_of_their_values(log, values, labels):
    points = np.array([*values, np.nan, np.inf])
    drawing = draw(Chart(Axis("x", log), Axis("y", log), [Trace(points, points, "red", "dots")]))
    steps = np.array(re.findall(r"m(-?\d+) ?(-?\d+)h0", drawing.paths[0][2]), dtype=int)
    x, y = ({text: at for at, text in ticks} for ticks in (drawing.x_ticks, drawing.y_ticks))
    assert steps.cumsum(axis=0).tolist() == [[x[label], y[label]] for label in labels]
    assert 0 < x[labels[0]] <= x[labels[-1]] < WIDTH and HEIGHT > y[labels[0]] >= y[labels[-1]] > 0
