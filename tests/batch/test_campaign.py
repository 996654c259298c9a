import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pinchoff
import pytest
import xarray as xr
from pinchoff import PinchoffWarning, SimulationError, reference
from pinchoff.campaigns import transistors
from pinchoff.campaigns.transistor_file import read_plan
from pinchoff.campaigns.transistors import drawn_parameters
from pinchoff.data.merit import MERITS
from pinchoff.ngspice.program import run_deck
from pytest import approx
from scipy.optimize import brentq
from scipy.stats import chi2

ROOT = Path(__file__).resolve().parents[2]
HEAD = 'format = 1\ncards = ["cards.lib:nch", "cards.lib:pch"]\n'
SIZE = 'w = "2u"\nl = "0.5u"\n'


@pytest.fixture
def write(tmp_path, nmos, pmos):
    pinchoff.write_cards(tmp_path / "cards.lib", [nmos, pmos])

    def campaign(text):
        (tmp_path / "c.toml").write_text(text)
        return tmp_path / "c.toml"

    return campaign


def test_curves_and_figures_match_the_reference_model(write, nmos):
    text = """
        sizes = [{ w = "2u", l = "0.2u" }, { w = 5e-6, l = "1u" }]
        temp = "-40,125"
        instance = { m = 3, nf = 2 }
        bias = { supply = 1.5, vsb = 0.3, vds_linear = "100m" }
        [corners.tt]
        [corners.odd]
        shift = { vt0 = 0.05, dvt = 0.01 }
        scale = { mu0 = 0.9 }
        pmos = { shift.vt0 = -0.02, supply = 1.25 }
        pch.scale.mu0 = 0.8
        [monte_carlo]
        samples = 2
        global.scale.tox = 0.05
        mismatch = { avt_mv_um = 10, abeta_percent_um = 5 }
    """
    result = pinchoff.campaign(write(HEAD + text), jobs=1)
    for card, sign, shift, scale, supply in [
        ("nch", 1, 0.05, 0.9, 1.5),
        ("pch", -1, -0.02, 0.8, 1.25),
    ]:
        point = result.sel(card=card, corner="odd", temp=125, size=0, sample=1)
        values = {name: point[f"param_{name}"].item() for name in ("tox", "dvt", "kgain")}
        values |= {"vt0": nmos.value("vt0") + shift, "mu0": nmos.value("mu0") * scale}
        values |= {"type": sign, "nf": 2}

        def at(vgs, vds, output="id", sign=sign, values=values):
            bias = {"vg": sign * vgs, "vd": sign * vds, "vs": 0.0, "vb": -sign * 0.3}
            return 3 * abs(reference.evaluate(values, w=2e-6, l=2e-7, temp=125, **bias)[output])

        def reach(level, vds, at=at):
            return brentq(lambda v: np.log(at(v, vds) / (30 * level)), -0.4, 1.2, xtol=1e-9)

        vgs = result["vgs"].to_numpy()
        curves = np.where(vgs <= supply, [at(vgs, 0.1), at(vgs, supply)], np.nan)
        assert point["id"].to_numpy() == approx(curves, rel=1e-6, abs=0, nan_ok=True)
        low, high = reach(1e-7, 0.1), reach(1e-7, supply)
        assert [point["vth_lin"], point["vth_sat"]] == approx([low, high], abs=2e-6)
        assert point["dibl"] == approx((low - high) / (supply - 0.1), abs=4e-6)
        assert point["swing"] == approx(reach(1e-8, supply) - reach(1e-9, supply), abs=2e-6)
        ends = [at(supply, supply), at(0, supply)]
        assert [point["ion"], point["ioff"]] == approx(ends, rel=1e-6, abs=0)
        peak = at(np.linspace(0, supply, 500), supply, "gm").max()
        assert point["gm_max"] == approx(peak, rel=1e-4)
    # A sample is the same transistor in every corner.
    moved = result["param_dvt"].sel(corner="odd") - result["param_dvt"].sel(corner="tt")
    assert moved.to_numpy() == approx(0.01)


def test_statistics_describe_the_samples(unbroken):
    assert unbroken["id"].to_numpy().flags.owndata  # In memory, and no longer on disk.
    one = unbroken.sel(card="nch", corner="nominal", temp=85, size=2)
    vth = one["vth_sat"].to_numpy()
    expected = [100, vth.mean(), vth.std(ddof=1), vth.min(), np.median(vth), vth.max()]
    assert one["vth_sat_stats"].to_numpy() == approx(expected)
    chi = vth.std(ddof=1) * np.sqrt(99 / chi2.ppf([0.975, 0.025], 99))
    assert one["vth_sat_std_interval"].to_numpy() == approx(chi, rel=0.03)
    drawn = (one["param_vt0"] + one["param_dvt"]).to_numpy()
    assert vth - vth.mean() == approx(drawn - drawn.mean(), abs=1e-5)


def draw(write, text):
    plan = read_plan(write(text))
    pairs = zip(plan.cornered, plan.variations, strict=True)
    return [drawn_parameters(plan, row[0].card, variation) for row, variation in pairs]


def test_samples_follow_pelgroms_law_and_the_global_spread(write, nmos):
    n, p = draw(
        write,
        HEAD
        + """
        sizes = [{ w = "1u", l = "0.25u" }, { w = "8u", l = "2u" }]
        instance.m = 4
        [monte_carlo]
        samples = 20000
        shared = ["tox"]
        global = { shift.vt0 = "10m", scale.tox = 0.02 }
        mismatch = { avt_mv_um = 4, abeta_percent_um = 1, pmos.avt_mv_um = 2 }
        """,
    )

    def pair_sigma(values):
        return (values[:, ::2] - values[:, 1::2]).std(axis=1)

    assert pair_sigma(n["dvt"]) == approx([4e-3, 0.5e-3], rel=0.03)
    assert pair_sigma(p["dvt"]) == approx([2e-3, 0.25e-3], rel=0.03)
    assert pair_sigma(n["kgain"]) == approx([0.01, 0.00125], rel=0.03)
    assert n["vt0"].std() == approx(0.01, rel=0.03)
    assert n["vt0"].mean() == approx(nmos.value("vt0"), abs=3e-4)
    assert n["tox"].std() / nmos.value("tox") == approx(0.02, rel=0.03)
    assert (n["tox"] == p["tox"]).all() and (n["vt0"][0] == n["vt0"][1]).all()
    apart = [n["vt0"][0], p["vt0"][0], n["tox"][0], *n["dvt"], p["dvt"][0], n["kgain"][0]]
    assert np.corrcoef(apart) == approx(np.eye(7), abs=0.03)


def test_a_sample_depends_only_on_the_seed_and_its_own_coordinates(write):
    def dvt(head, sizes, samples, seed):
        random = f"[monte_carlo]\nsamples = {samples}\nseed = {seed}\nmismatch.avt_mv_um = 3"
        return draw(write, head + sizes + random)[-1]["dvt"][-1, :5]

    first = dvt(HEAD, SIZE, 5, 1)
    alone = 'format = 1\ncards = "cards.lib:pch"\n'
    assert (dvt(alone, 'w = "1u,2u"\nl = 5e-7\n', 50, 1) == first).all()
    assert (dvt(HEAD, SIZE, 5, 2) != first).all()


def test_failed_points_are_named_and_left_empty(cli, write, monkeypatch, tmp_path, pieces):
    real = transistors.evaluate

    def failing(card, points, *arguments, **options):
        if card.name == "pch" and 85 in points.values["temp"]:
            raise SimulationError("ngspice failed: <b>no</b> convergence")
        return real(card, points, *arguments, **options)

    monkeypatch.setattr(transistors, "evaluate", failing)
    random = "[monte_carlo]\nsamples = 6\nglobal.nmos.shift.kgain = 3"
    file = write(HEAD + SIZE + "temp = [27, 85]\n" + random)
    outputs = ["-o", "o.nc", "-o", "o.csv", "--report", "o.html", "--plot", "o.png"]
    done = cli("campaign", file, "--jobs", 1, "--json", *outputs)
    result = xr.load_dataset(tmp_path / "o.nc")
    negative = (result["param_kgain"] <= 0).squeeze().sel(card="nch").to_numpy()
    assert done.status == 1 and 0 < negative.sum() < 5
    failed = result["failed"].squeeze().to_numpy()
    assert failed.tolist() == [[list(negative)] * 2, [[False] * 6, [True] * 6]]
    for name in ("id", *MERITS):
        assert (result[name].isnull() == result["failed"]).all()
    assert (result["ion_stats"].squeeze().sel(statistic="count") == (~failed).sum(-1)).all()
    assert "failed: pch, corner nominal, 85 C, W/L = 2/0.5 um, sample 5: ngspice fail" in done.err
    assert re.search(rf"nch, .* 27 C, .* sample {negative.argmax()}: the drawn kgain = -", done.err)
    assert len(json.loads(done.out)["failed"]) == failed.sum()
    rows = list(csv.DictReader((tmp_path / "o.csv").read_text().splitlines()))
    assert [(row["ion"] == "", row["failure"] != "") for row in rows] == [
        (f, f) for f in failed.flat
    ]
    assert float(rows[12]["ion"]) == result["ion"].to_numpy().flat[12]
    page = (tmp_path / "o.html").read_text()
    assert f"{failed.sum()} of 24 points failed" in page and "&lt;b&gt;no" in page
    assert "sigma, 95%:" in page
    assert (tmp_path / "o.png").read_bytes().startswith(b"\x89PNG")
    with pytest.warns(PinchoffWarning, match=f"{failed.sum()} points failed"):
        pinchoff.campaign(file, jobs=1)

    only = write('format = 1\ncards = "cards.lib:pch"\ntemp = 85\n' + SIZE)
    done = cli("campaign", only, "-o", "o.nc")
    assert (done.status, done.err[:26]) == (2, "error: all 1 points failed")
    assert xr.load_dataset(tmp_path / "o.nc").identical(result)


def test_a_figure_out_of_reach_is_empty_and_explained(cli, write):
    done = cli("campaign", write(HEAD + SIZE + "corners.low.nmos.shift.vt0 = -1.5"), "--jobs", 1)
    assert done.status == 0 and "vth_lin at 1, vth_sat at 1, swing at 1" in done.err
    assert done.out.splitlines()[1].split()[:8] == ["nch", "low", "27", "2/0.5", *"----"]


RANDOM = HEAD + SIZE + "[monte_carlo]\nsamples = 5\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "starts with the line: format = 2"),
        ("format = 3\nnovelty = 1", "format is 3, newer than 2"),
        (HEAD + "w = 1u", "line 3, column 6); a suffix needs quotes"),
        ("format =\N{NO-BREAK SPACE}'1'", "format must be a whole number, not text"),
        (RANDOM + f"seed = {2**70}\nglobal.shift.vt0 = 1", "more than 64 bits"),
        (HEAD + SIZE + "temps = 1", "unknown key 'temps'; did you mean 'temp'"),
        ("format = 1\n" + SIZE, "at least one card"),
        ("format = 1\ncards = ['sg13g2_lv']", "unknown card 'sg13g2_lv'; did you mean"),
        ("format = 1\ncards = ['no.lib']", "cannot read"),
        ("format = 1\ncards = ['cards.lib:nch', 'cards.lib:NCH']", "cards holds nch twice"),
        (HEAD + "w = '1u'", "both w and l"),
        (HEAD + "w = 2\nl = '1u'", "write 2u for micrometres"),
        (HEAD + "sizes = [['1u', '1u']]", "sizes[1] must be a table"),
        (HEAD + SIZE + "temp = [true]", "temp must be a number"),
        (HEAD + SIZE + "temp = nan", "not a finite number"),
        (HEAD + SIZE + "temp = -300", "temp = -300 is outside"),
        (HEAD + SIZE + "instance.vt0 = 1", "unknown instance parameter"),
        (HEAD + SIZE + "bias.vgs_step = 0", "bias.vgs_step must be"),
        (HEAD + SIZE + "bias.vds_linear = 9", "below the supply"),
        (HEAD + SIZE + "corners = ['tt']", "corners must be a table"),
        (HEAD + SIZE + "corners.'=1+1' = {}", "cannot name a corner"),
        (HEAD + SIZE + "corners.ss.vt0 = 1", "(it takes shift, scale, supply)"),
        (HEAD + SIZE + "corners.ss.shift.vto = 1", "corners.ss.shift: unknown parameter 'vto'"),
        (HEAD + SIZE + "corners.ss.pmos.scale.tox = 0", "pch in [corners.ss]: tox = 0 is outside"),
        (HEAD + SIZE + "corners.ss.shift.type = -2", "cannot be varied"),
        (HEAD + SIZE + "[monte_carlo]", "monte_carlo.samples is missing"),
        (RANDOM, "nothing varies"),
        (RANDOM + "mismatch.avt = 1", "mismatch: unknown key 'avt'; did you mean 'avt_mv_um'"),
        (RANDOM + "global.shift.vt0 = -1", "global.shift.vt0 = -1 must be at least 0"),
        (RANDOM + "global.shift.vt0 = 1\nshared = 'tox'", "'tox' is not in"),
        (RANDOM.replace("= 5", "= 10_000_000_000") + "global.shift.vt0 = 1", "past the limit"),
    ],
)
def test_a_bad_file_gets_one_message(cli, write, text, message):
    done = cli("campaign", write(text))
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert "c.toml" in done.err and message in done.err


def test_cards_run_on_an_edited_model(write, tmp_path):
    shutil.copytree(ROOT / "va", tmp_path / "edited")
    plan = read_plan(write(f"{HEAD}{SIZE}osdi = 'edited'\ncorners.ss.shift.vt0 = 0.1"))
    plugins = {model.sources.plugins for row in plan.cornered for model in row}
    assert plugins == {(tmp_path / "edited/pinchoff.va",)}


def test_inputs_are_never_overwritten(cli, write):
    file = write(HEAD + SIZE)
    assert "is an input" in cli("campaign", file, "--report", "cards.lib").err
    assert "must end in .csv or .nc" in cli("campaign", file, "-o", "c.toml").err


@pytest.mark.filterwarnings("error")
def test_the_examples_are_valid_and_their_corners_in_order(pieces):
    assert read_plan(ROOT / "testbenches/monte_carlo.toml").grid.shape == (2, 1, 1, 3, 200)
    ion = pinchoff.campaign(ROOT / "testbenches/corners.toml", jobs=1)["ion"]
    assert (ion.sel(corner=["ss", "tt", "ff"]).diff("corner") > 0).all()
    assert (ion.sel(card="sg13g2_lv_n", corner=["sf", "tt", "fs"]).diff("corner") > 0).all()
    assert (ion.sel(card="sg13g2_lv_p", corner=["sf", "tt", "fs"]).diff("corner") < 0).all()


def test_the_plain_netlist_follows_pelgroms_law_and_its_corners(tmp_path):
    folder = ROOT / "testbenches/variation"

    def run(*changes):
        text = (folder / "pairs.cir").read_text().replace("../..", str(ROOT))
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "pairs.cir").write_text(text)
        return run_deck(tmp_path / "pairs.cir", [pinchoff.build_plugin()]).measures

    shutil.copy(folder / "process.lib", tmp_path)
    found = run_deck(folder / "pairs.cir", [pinchoff.build_plugin()]).measures
    # 400 runs give a deviation to 3.5%. The current factor's share of it is under 2%.
    sigmas = [found[f"sigma_{name}"] for name in ("small", "large", "pmos")]
    assert sigmas == approx([4e-3 / 0.5, 4e-3 / 2, 2.5e-3 / 0.5], rel=0.11)
    fixed = [("mismatch=1", "mismatch=0"), ("runs = 400", "runs = 2")]
    corners = {
        name: run(*fixed, (".lib tt", f".lib {name}")) for name in ("tt", "ss", "ff", "sf", "fs")
    }
    rise = {k: v["mean_threshold"] - corners["tt"]["mean_threshold"] for k, v in corners.items()}
    assert corners["tt"]["sigma_small"] < 1e-9
    assert [rise["sf"], rise["fs"]] == approx([0.02, -0.02], rel=0.1)
    assert 0.028 < rise["ss"] < 0.04 and 0.028 < -rise["ff"] < 0.04
