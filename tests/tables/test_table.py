import errno
import json
import os
import re
import resource
import subprocess
import sys

import numpy as np
import pandas as pd
import pinchoff
import pygmid
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pinchoff import Card, CardInfo, ForeignModel, InputError, PinchoffWarning, SimulationError
from pinchoff.batch import store
from pinchoff.data.writers.streamed_netcdf import stream_netcdf
from pinchoff.engines import foreign as spot_checks
from pinchoff.models.card_file import parse_card, shipped_cards
from pinchoff.models.kit import read_kit
from pinchoff.models.loading import load_model
from pinchoff.ngspice.simulator import simulate
from pinchoff.report import design_charts
from pinchoff.tables import device, running

# Four different lengths, so that no two axes can be mistaken for each other.
AXES = {"l": "0.2u,1u", "vgs": "0.2:1.2:0.25", "vds": "0.05,0.3,0.6,1.2", "vsb": "0,0.2,0.5"}


@pytest.fixture(autouse=True)
def pieces(tmp_path, monkeypatch):
    folder = tmp_path / "pieces"
    monkeypatch.setattr(store, "pieces_dir", lambda: folder)
    return folder


@pytest.fixture(scope="module")
def bsim4_p(tmp_path_factory):
    path = tmp_path_factory.mktemp("bsim4") / "p.lib"
    path.write_text(".lib ss\n.model pch pmos level=14 version=4.8 vth0=-0.45\n.endl ss\n")
    line = "M1 {d} {g} {s} {b} pch w={w} l={l} nf=2"
    return ForeignModel(line, lib=[(path, "ss")], polarity=-1)


def fresh(model, at, command, excited="g"):
    """Run one analysis on one plain transistor."""
    model = load_model(model)
    sign = model.polarity
    volts = {"d": sign * at["vds"], "g": sign * at["vgs"], "s": 0, "b": -sign * at["vsb"]}
    deck = ["one point", model.library.text, "h1 out 0 vd 1"]
    deck += [f"v{t} {t} 0 dc {v} ac {int(t == excited)}" for t, v in volts.items()]
    deck += [model.placement.line("1", "dgsb", at["w"], at["l"], {})]
    deck += [f".options reltol=1e-9 abstol=1e-20 gmin=1e-30 temp={at['temp']}"]
    return simulate("\n".join(deck), [command], None, plugins=model.compiled_plugins()).vectors


def entry(table, index):
    point = table.isel(dict(zip(AXES, index, strict=True)))
    return {name: values.item() for name, values in point.variables.items()}


@pytest.mark.parametrize("name", ["nmos", "pmos", "bsim4", "bsim4_p", "psp"])
def test_entries_equal_fresh_op_ac_and_noise_runs(name, request):
    model = request.getfixturevalue(name)
    table = pinchoff.table(model, w="3u", temp=70, jobs=1, **AXES)
    assert all((table[key] > 0).all() for key in ("id", "gm", "gds", "gmb", "cgg", "vth"))
    for index in np.random.default_rng(3).integers(table["id"].shape, size=(20, 4)):
        at = entry(table, index)
        assert_allclose(at["id"], -model.polarity * fresh(model, at, "op")["vd#branch"], rtol=1e-6)
        for excited, conductance in {"g": "gm", "d": "gds", "b": "gmb", "s": None}.items():
            ac = fresh(model, at, "ac lin 1 1k 1k", excited)
            if conductance:
                assert_allclose(at[conductance], -ac["vd#branch"].real, rtol=1e-6)
            for key in (key for key in table if re.fullmatch(f"c.{excited}", key)):
                farads = ac[f"v{key[1]}#branch"].imag / (2e3 * np.pi)
                sign = -1 if key[1] == excited else 1
                assert_allclose(at[key], sign * farads, rtol=1e-6, atol=1e-24, err_msg=key)
        noise = fresh(model, at, "noise v(out) vg dec 1 1 10meg")["onoise_spectrum"] ** 2
        assert_allclose(at["sid_white"] + at["sid_flicker"] / 10.0 ** np.arange(8), noise, 1e-4)


@pytest.mark.parametrize("name", ["bsim4_p", "psp"])
def test_a_foreign_threshold_carries_the_stated_current_whatever_the_gate_axis(name, request):
    model = request.getfixturevalue(name)
    table = pinchoff.table(model, l="0.2u,1u", vgs=1.1, vds="0,0.6,1.2", vsb="0,0.5", jobs=1)
    for index in np.ndindex(table["vth"].shape):
        at = entry(table, index)
        at |= {"vgs": at["vth"], "vds": max(at["vds"], 0.05)}
        current = abs(fresh(model, at, "op")["vd#branch"])
        assert_allclose(current, 1e-7 * at["w"] / at["l"], rtol=0.01)


def test_a_threshold_that_is_never_crossed_is_reported(bsim4):
    low = ForeignModel(bsim4.instance + " delvto=3", include=bsim4.include)
    with (
        pytest.warns(PinchoffWarning, match="does not turn on"),
        pytest.warns(PinchoffWarning, match="vth is NaN at 1 points"),
    ):
        assert np.isnan(pinchoff.table(low, l=1e-6, vgs=1, vds=1, vsb=0)["vth"].item())


@pytest.mark.parametrize("name", ["nmos", "pmos", "bsim4_p"])
def test_pygmid_reads_the_mat_file_and_agrees_with_sizing(name, request, tmp_path):
    model = request.getfixturevalue(name)
    path = tmp_path / "my table.mat"
    axes = {"l": "0.13u,0.5u", "vds": "0:1.2:0.3", "vsb": "0,0.2"}
    table = pinchoff.table(model, output=path, temp=50, jobs=1, **axes)
    lookup = pygmid.Lookup(str(path))
    assert lookup["L"].tolist() == [0.13, 0.5]
    assert (lookup["W"], lookup["TEMP"]) == (5, 323.15)
    assert lookup["NFING"] == (2 if name == "bsim4_p" else 1)
    assert "".join(lookup["CORNER"]) == ("ss" if name == "bsim4_p" else "NOM")
    for key in ("ID", "GMB", "GDS", "CGG", "CGS", "CGD", "CGB", "CDD", "CSS", "CDG", "CSG"):
        assert np.array_equal(lookup[key], table[key.lower()])
    for key, ours in ("VT", "vth"), ("STH", "sid_white"), ("SFL", "sid_flicker"):
        assert np.array_equal(lookup[key], table[ours])
    assert_allclose(lookup["CGS"] + lookup["CGD"] + lookup["CGB"], lookup["CGG"], rtol=1e-6)
    assert not lookup["GM"][lookup["ID"] == 0].any()

    sized = pinchoff.size(model, w=5e-6, gm_id=15, l=0.5e-6, vds=0.6, temp=50)
    at = {"GM_ID": 15, "L": 0.5, "VDS": 0.6}
    assert_allclose(lookup.look_up("ID_W", **at), sized.id / 5, rtol=0.01)
    assert_allclose(lookup.look_up("GM_GDS", **at), sized.gain, rtol=0.01)
    assert_allclose(lookup.look_up("GM_CGG", **at), 2 * np.pi * sized.ft, rtol=0.01)
    assert_allclose(lookup.look_upVGS(**at), sized.vgs, atol=1e-3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_pygmid_extracts_ekv_parameters(nmos, tmp_path):
    table = pinchoff.table(nmos, l="0.5u,1u", output=tmp_path / "nch.mat", jobs=1)
    lookup = pygmid.Lookup(str(tmp_path / "nch.mat"))
    found = pygmid.XTRACT(lookup, mode=1, L=1, VDS=0.6, VSB=0)
    _, slope, threshold, *_ = np.ravel(found)
    assert 1 < slope < 1.7
    assert threshold == pytest.approx(table.vth.sel(l=1e-6, vds=0.6, vsb=0)[0].item(), abs=0.08)


def test_the_multiplier_counts_as_width_in_a_mat_file(nmos, tmp_path):
    for m in 1, 4:
        pinchoff.table(nmos, instance={"m": m}, output=tmp_path / f"m{m}.mat", **AXES)
    one, four = (pygmid.Lookup(str(tmp_path / f"m{m}.mat")) for m in (1, 4))
    assert_allclose(four["ID"] / four["W"], one["ID"] / one["W"])


@pytest.mark.parametrize(("most", "jobs"), [(2, 1), (25, 2)])
def test_every_cut_into_pieces_gives_the_same_file(pmos, tmp_path, monkeypatch, most, jobs):
    whole = pinchoff.table(pmos, **AXES)
    monkeypatch.setattr(running, "REPORTED_PIECE", most)
    with pinchoff.table(pmos, output=tmp_path / "a.nc", jobs=jobs, **AXES) as streamed:
        assert streamed.attrs == whole.attrs
    stored = xr.load_dataset(tmp_path / "a.nc")
    xr.testing.assert_allclose(stored, whole, rtol=1e-11, atol=0)
    assert all(stored[name].attrs == whole[name].attrs for name in whole.variables)
    assert stored["id"].attrs["units"] == "A"
    assert parse_card(stored.attrs["card"]) == pmos
    assert {"format_version", "ngspice_version", "source_hash"} <= stored.attrs.keys()


def test_a_stream_takes_blocks_in_any_order_and_leaves_no_gap(tmp_path):
    values = np.arange(300_000.0)
    layout = {"x": (np.arange(3.0), {}), "y": (values[:100_000], {})}, {"a": {}, "b": {}}, {}
    with stream_netcdf(tmp_path / "a.nc", *layout) as write:
        for name, start, stop in ("b", 7, None), ("a", 0, None), ("b", 0, 7):
            write(name, start, values[start:stop])
        assert sys.platform != "linux" or not list(tmp_path.iterdir())  # What a kill would leave.
    with pytest.raises(RuntimeError), stream_netcdf(tmp_path / "a.nc", *layout) as write:
        write("a", 0, -values)
    stored = xr.load_dataset(tmp_path / "a.nc")
    assert all(np.array_equal(stored[name].to_numpy().ravel(), values) for name in "ab")


def test_the_command_writes_csv_json_and_charts(cli, tmp_path):
    axes = ["--l", "1u,0.5u,1u", "--vds", "0.6,0", "--vsb", "0"]
    done = cli("table", "sg13g2_lv_p", *axes, "-o", "p.csv", "--report", "p.html", "--json")
    assert json.loads(done.out)["axes"]["l"] == [0.5e-6, 1e-6]
    table = pinchoff.table("sg13g2_lv_p", l="0.5u,1u", vds="0,0.6", vsb=0)
    rows = pd.read_csv("p.csv")
    assert list(rows) == ["w", "temp", *AXES, *table]
    assert_allclose(rows, table.to_dataframe().reset_index()[list(rows)], rtol=1e-12)
    page = (tmp_path / "p.html").read_text()
    assert page.count("<img") == 3
    assert "|Vds| = 0.6 V" in page


def test_chart_values_agree_with_sizing(nmos):
    table = pinchoff.table(nmos, l=1e-6, vds=0.6, vsb=0, temp=85, instance={"m": 2})
    sized = pinchoff.size(nmos, w=5e-6, l=1e-6, gm_id=10, vds=0.6, temp=85, instance={"m": 2})
    expected = {
        "vgs": sized.vgs,
        "density": sized.id / 10,
        "gain": sized.gain,
        "ft": sized.ft / 1e9,
        "gamma": sized.vn_white**2 * sized.gm / (4 * 1.380649e-23 * 358.15),
        "corner": (sized.vn_flicker / sized.vn_white) ** 2,
    }
    curves = design_charts._curves(table.squeeze())
    assert_allclose(design_charts._read_off(curves, 10, list(expected)), [*expected.values()], 0.01)


def test_charts_of_one_useless_point_from_a_streamed_file(cli):
    axes = ["--l", "1u", "--vgs", "0", "--vds", "0", "--vsb", "0"]
    assert cli("table", "sg13g2_lv_n", *axes, "-o", "a.nc", "--report", "a.html").status == 0


@pytest.mark.filterwarnings("error::pinchoff.PinchoffWarning")
@pytest.mark.parametrize("name", shipped_cards())
def test_the_defaults_stay_inside_a_shipped_cards_range(name):
    card = pinchoff.load_card(name)
    axes = running.plan_table(device.TableDevice.checked(card, None, None, None), {}).axes
    assert axes["vgs"][-1] == axes["vds"][-1] == card.supply
    assert axes["l"].size > 8
    assert (axes["l"][1:] / axes["l"][:-1]).max() < 1.4


def test_defaults_follow_the_card():
    valid = {"w": (1e-6, 2e-6), "l": (0.45e-6, 1e-6)}
    card = Card("hv", {"temp": 85, "nf": 4}, CardInfo(supply=3.3, valid=valid))
    table = pinchoff.table(card, vds=1, vsb=0)
    assert (table.w, table.temp, table.vgs[-1]) == (8e-6, 85, 3.3)
    assert table.l.to_numpy().tolist() == [0.45e-6, 0.5e-6, 0.6e-6, 0.8e-6, 1e-6]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "nothing to write"),
        ("-o a.xls", "must end in .mat"),
        ("-o a.mat --vsb 0", "at least two values"),
        ("-o a.nc --vgs 0:-1.2:-0.1", "give magnitudes"),
        ("-o a.nc --vsb 0,-0.2", "give magnitudes"),
        ("-o a.nc --vds -0.1,1", "give magnitudes"),
        ("-o a.nc --w 1u,2u", "w takes one"),
        ("-o a.nc --l 0.5", "l = 0.5"),
        ("-o a.nc --vgs 0:1:1e-4 --vds 0:1:1e-4", "past a table's limit"),
        ("-o a.mat --vgs 0:1:1m --vds 0:1:1m", "2 GiB"),
        ("-o a.csv --vgs 0:1:1m --vds 0:1:1m", "write a .nc"),
        ("--report a.html --vgs 0:1:1m --vds 0:1:1m", "write a .nc"),
    ],
)
def test_bad_requests_get_one_message_before_any_work(cli, tmp_path, options, words):
    done = cli("table", "sg13g2_lv_p", *options.split())
    assert (done.status, done.err.count("error:")) == (2, 1)
    assert words in done.err
    assert not list(tmp_path.iterdir())


def test_a_foreign_model_needs_its_lengths(bsim4):
    with pytest.raises(InputError, match="give --l"):
        pinchoff.table(bsim4)


@pytest.mark.filterwarnings("ignore::pinchoff.PinchoffWarning")
def test_a_failing_point_is_named_and_nothing_is_written(tmp_path):
    (tmp_path / "bins.lib").write_text(
        ".model nch.1 nmos level=14 version=4.8 lmin=0.1u lmax=1u wmin=1u wmax=10u\n"
    )
    model = ForeignModel("M1 {d} {g} {s} {b} nch w={w} l={l}", include=tmp_path / "bins.lib")
    with pytest.raises(SimulationError, match=r"l = 2e-06, vgs = 0.7, vds = 0.3, vsb = 0: ngspice"):
        pinchoff.table(model, l="0.5u,2u", vgs=0.7, vds=0.3, vsb=0, output=tmp_path / "a.nc")
    assert not list(tmp_path.glob("*.nc"))


@pytest.mark.filterwarnings("ignore::pinchoff.PinchoffWarning")
def test_one_bad_point_is_found_in_a_piece_and_a_bad_crowd_is_split(nmos, monkeypatch):
    whole, real = pinchoff.table(nmos, **AXES), device.evaluate

    def failing(card, grid, *arguments, **options):
        if bad(grid):
            raise SimulationError("no convergence")
        return real(card, grid, *arguments, **options)

    def bad(grid):
        return 0.95 in grid.axes["vg"] and 0.6 in grid.axes["vd"] and -0.5 in grid.axes["vb"]

    monkeypatch.setattr(device, "evaluate", failing)
    with pytest.raises(SimulationError, match=r"vgs = 0.95, vds = 0.6, vsb = 0.5: no convergence"):
        pinchoff.table(nmos, **AXES)

    def bad(grid):  # noqa: F811
        return grid.size > 10

    xr.testing.assert_allclose(pinchoff.table(nmos, **AXES), whole, rtol=1e-11, atol=0)


def test_a_cluster_gives_the_same_table(bsim4):
    from distributed import LocalCluster

    axes = AXES | {"vsb": 0}
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        remote = pinchoff.table(bsim4, cluster=cluster.scheduler_address, **axes)
    assert remote.identical(pinchoff.table(bsim4, jobs=1, **axes))


def test_an_interrupted_table_resumes_and_a_changed_card_does_not(nmos, monkeypatch, pieces):
    monkeypatch.setattr(running, "REPORTED_PIECE", 12)
    unbroken, real, calls = pinchoff.table(nmos, jobs=1, **AXES), device.evaluate, []

    def counted(*arguments, **options):
        calls.append(1)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return real(*arguments, **options)

    monkeypatch.setattr(device, "evaluate", counted)
    with pytest.raises(KeyboardInterrupt), pytest.warns(PinchoffWarning, match="6 of 10 pieces"):
        pinchoff.table(nmos, jobs=1, **AXES)
    pinchoff.table(nmos.with_parameters(vt0=0.123), jobs=1, **AXES)
    assert len(calls) == 7 + 10
    assert pinchoff.table(nmos, jobs=1, **AXES).identical(unbroken)
    assert len(calls) == 7 + 10 + 4
    assert not list(pieces.iterdir())


@pytest.mark.parametrize("name", ["a.nc", "a.mat"])
def test_an_output_that_does_not_fit_keeps_the_old_file_and_the_pieces(tmp_path, name):
    """A limit on file size lets each piece through, but not the table."""
    script = (
        "import pathlib, pinchoff.batch.store, pinchoff.cli, pinchoff.tables.running as plan;"
        "pinchoff.batch.store.pieces_dir = lambda: pathlib.Path('pieces').absolute();"
        "plan.REPORTED_PIECE = 500; pinchoff.cli.main()"
    )
    pinchoff.build_plugin()
    (tmp_path / name).write_text("old")
    axes = ["--l", "0.5u,1u", "--vds", "0:1.2:0.2", "--jobs", "1"]
    done = subprocess.run(
        [sys.executable, "-B", "-c", script, "table", "sg13g2_lv_n", *axes, "-o", name],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000)),
    )
    assert done.returncode == 2
    assert done.stderr.endswith(f"cannot write {name}: {os.strerror(errno.EFBIG)}\n")
    assert (tmp_path / name).read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == [name, "pieces"]
    assert list((tmp_path / "pieces").iterdir())


def test_any_model_gives_the_same_names_and_forced_measurement_the_same_values(
    nmos, psp, toy_kit, monkeypatch
):
    monkeypatch.setattr(spot_checks, "_FEW", 0)
    names = list(pinchoff.table(nmos, **AXES))
    for model in nmos, psp, pinchoff.KitDevice(toy_kit, "pfet"):
        fast = pinchoff.table(model, jobs=1, **AXES)
        measured = pinchoff.table(model, jobs=1, terminals=True, noise=False, **AXES)
        assert list(fast) == names
        assert list(measured) == [name for name in names if not name.startswith("sid_")]
        assert (fast.attrs["method"], measured.attrs["method"]) == ("fastest", "terminals")
        for name, values in measured.items():
            assert_allclose(fast[name], values, 1e-6, 1e-24, equal_nan=False, err_msg=name)


def test_a_foreign_threshold_and_inversion_level_do_not_depend_on_the_axes(bsim4):
    held = {"l": "0.2u,1u", "vsb": "0,0.5", "noise": False, "jobs": 1}
    full = pinchoff.table(bsim4, vds="0,0.05,0.6", **held)
    for vgs in "0.5", "0.11:1.2:0.13":
        other = pinchoff.table(bsim4, vgs=vgs, vds="0,0.6", **held)
        assert_allclose(other["vth"][:, 0], full["vth"][:, 0, ::2], rtol=1e-9)
        assert_allclose(other["ic"].sel(vgs=0.5), full["ic"].sel(vgs=0.5)[:, ::2], rtol=1e-9)
    sized = pinchoff.size(bsim4, w=5e-6, l=1e-6, id=full["id"][1, 20, 2, 0].item())
    assert sized.ic == pytest.approx(full["ic"][1, 20, 2, 0].item(), rel=1e-4)


def test_a_kits_table_needs_no_option_and_may_go_without_noise(cli, toy_kit):
    kit = ["--kit", toy_kit, "--device", "nfet", "--vds", "0,0.9", "--jobs", "1"]
    done = cli("table", *kit, "--no-noise", "-o", "n.mat", "--report", "n.html")
    assert (done.status, done.err) == (0, "")
    lookup = pygmid.Lookup("n.mat")
    assert (lookup["L"][0], lookup["L"][-1], lookup["VGS"][0]) == (0.2, 4, 0)
    assert 0.08 < lookup.look_up("VDSAT", VGS=0.6, VDS=0.9, L=1) < 0.3
    assert_allclose(lookup["VTMODEL"], lookup["VT"], atol=0.15)


@pytest.mark.parametrize("foreign", [False, True])
def test_a_depletion_device_is_followed_below_zero(tmp_path, foreign):
    model = tmp_path / "depletion.lib"
    model.write_text(".model dep pinchoff vt0=-0.6\n")
    if foreign:
        model.write_text(".model dep nmos level=14 version=4.8 vth0=-0.6\n")
        model = ForeignModel("M1 {d} {g} {s} {b} dep w={w} l={l}", include=model)
    table = pinchoff.table(model, l=1e-6, vds=0.6, vsb=0).squeeze()
    assert -1.3 < table["vgs"][0] < -0.8
    assert table["vth"][0].item() == pytest.approx(-0.65, abs=0.1)
    assert table["ic"][0] < 0.01 < 10 < table["ic"].sel(vgs=0)
    below = pinchoff.table(model, l=1e-6, vgs="-0.8:0:0.1", vds=0.6, vsb=0).squeeze()
    assert_allclose(below["id"], table["id"].sel(vgs=below["vgs"]), rtol=1e-9)


@pytest.mark.filterwarnings("ignore::pinchoff.PinchoffWarning")
@pytest.mark.parametrize("kit", ["gf180", "sky130"])
def test_one_inversion_coefficient_is_one_current_on_a_kit_and_its_twin(pdk_root, kit):
    for name, one in read_kit(kit).devices.items():
        currents = []
        for twin in False, True:
            model = pinchoff.KitDevice(kit, name, pdk_root=pdk_root, twin=twin)
            axes = {"l": one.info.valid["l"], "vgs": 1.2, "vds": one.info.supply / 2, "vsb": 0}
            table = pinchoff.table(model, noise=False, jobs=1, **axes)
            currents.append(table["id"] / table["ic"])
        assert (abs(np.log2(currents[0] / currents[1])) < 1).all(), name
