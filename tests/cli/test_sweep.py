import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pinchoff
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pinchoff.ngspice.program import run_deck

AXES = ("--w", "1u", "--l", "0.13u,1u", "--vg", "1.2:0:-0.4", "--vd", "0.05,1.2")


@pytest.fixture
def card(tmp_path, nmos):
    pinchoff.write_cards(tmp_path / "card.lib", nmos)
    return tmp_path / "card.lib"


def test_csv_netcdf_json_and_python_agree(cli, card):
    assert cli("sweep", card, *AXES, "-o", "a.csv", "--plot", "a.png").status == 0
    assert cli("sweep", card, *AXES, "-o", "a.nc").status == 0
    table = pd.read_csv("a.csv", dtype=object).map(float)
    assert ",".join(table).startswith("w,l,temp,vg,vd,vs,vb,id,gm,gds,gmb,")
    result = pinchoff.sweep(card, w=1e-6, l=["0.13u", 1e-6], vg="1.2:0:-0.4", vd=[0.05, 1.2])
    assert result["id"].dims == ("l", "vg", "vd")
    assert len(table) == 16
    for row in table.itertuples():
        assert row.id == result["id"].sel(l=row.l, vg=row.vg, vd=row.vd)
    stored = xr.load_dataset(Path("a.nc"))
    assert stored.identical(result) and stored.attrs["format_version"] == 1
    assert stored["gm"].attrs["units"] == "S"
    assert json.loads(cli("sweep", card, *AXES, "--json").out)["data"] == table.to_dict("list")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_defaults_follow_polarity_and_engines_agree(pmos):
    request = {"outputs": "id,gm", "instance": {"m": 2, "nf": 2}}
    simulated = pinchoff.sweep(pmos, **request)
    assert (simulated["vg"][-1], simulated["vd"]) == (-pmos.supply, -pmos.supply)
    assert simulated["id"][-1] < -1e-6
    computed = pinchoff.sweep(pmos, engine="reference", **request)
    assert_allclose(computed["id"], simulated["id"], rtol=1e-6, atol=1e-21)


@pytest.mark.parametrize("foreign", [False, True])
@pytest.mark.parametrize("vg", ["1.2:0.4:-0.4", "1.2,0.5,0.4"])
def test_the_netlist_gives_the_same_currents_in_bare_ngspice(cli, card, bsim4, foreign, vg):
    model = ["--include", bsim4.include[0], "--instance", bsim4.instance] if foreign else [card]
    axes = ["--l", "0.2u,1u", "--vg", vg, "--temp", "-40,85", "--vb", "0,-0.5", "--set", "m=2"]
    done = cli("sweep", *model, *axes, "--outputs", "id", "-o", "a.csv", "--netlist", "a.cir")
    assert done.status == 0, done.err
    rows = [line.split() for line in run_deck(Path("a.cir")).log.splitlines()]
    currents = [float(row[-1]) for row in rows if len(row) > 5 and row[0].isdigit()]
    assert_allclose(np.sort(currents), np.sort(pd.read_csv("a.csv")["id"]), rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--w", "10"], "write 10u"),
        (["--vg", "0:1:-0.1"], "positive step"),
        (["--vd", "nan"], "not a number"),
        (["--vg", "0:1:1e-4", "--vd", "0:1:1e-4"], "past the limit"),
        (["--vg", "0:1:1e-3", "--vd", "0:1:1e-4", "--outputs", "id"], "write a .nc file"),
        (["--vg", "0:1:4m", "--vd", "0:1:4m", "--plot", "a.png"], "curves"),
        (["--outputs", "gmm"], "did you mean 'gm'"),
        (["--set", "nff=2"], "did you mean 'nf'"),
        (["--engine", "spectre"], "ngspice, direct or reference"),
        (["--plot", "a.doc"], "must end in"),
        (["--netlist", "card.lib"], "overwritten"),
        (["--netlist", "old.csv"], "overwritten"),
        (["--polarity", "p"], "not both"),
    ],
)
def test_bad_input_gives_one_line_and_loses_nothing(cli, card, tmp_path, arguments, message):
    Path("old.csv").write_text("precious")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = cli("sweep", card, "-o", "old.csv", *arguments)
    assert (done.status, done.out, len(done.err.splitlines())) == (2, "", 1)
    assert message in done.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_leaving_the_valid_range_is_one_warning(cli):
    info = pinchoff.CardInfo(valid={"vgs": (0, 1.2), "temp": (-40, 125)})
    pinchoff.write_cards("a.lib", pinchoff.Card("a", {}, info))
    assert cli("sweep", "a.lib", "--vg", "2", "--vs", "1").err == ""
    done = cli("sweep", "a.lib", "--vg", "2", "--temp", "300")
    assert done.err.startswith("warning: a is extrapolated at temp = 300 C")
    assert (done.status, done.err.count("\n"), len(pd.read_csv(io.StringIO(done.out)))) == (0, 1, 1)


def test_a_closed_pipe_ends_quietly(card):
    command = [sys.executable, "-m", "pinchoff", "sweep", card, "--vd", "0:1:0.1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"w,l,")
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_a_full_disk_keeps_the_old_netcdf_file(card, tmp_path):
    pinchoff.build_plugin()
    output = tmp_path / "a.nc"
    output.write_text("old")
    command = [sys.executable, "-m", "pinchoff", "sweep", card, "--vd", "0:1:0.1", "-o", output]
    limited = ["sh", "-c", 'ulimit -f 200; exec "$@"', "sh", *command]
    done = subprocess.run(limited, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (2, f"error: cannot write {output}: File too large\n")
    assert output.read_text() == "old"


def test_help_imports_nothing_heavy():
    code = "import sys, pinchoff.cli; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "scipy", "xarray", "matplotlib"} & set(modules)


def test_every_public_name_resolves_and_stays_what_it_is(cli):
    assert all(callable(getattr(pinchoff, name)) for name in {*pinchoff.__all__} - {"theory"})
    assert cli("--version").out == f"pinchoff {pinchoff.__version__}\n"
