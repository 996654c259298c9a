"""`pinchoff read`, and the options of reading in the other commands."""

import json
from pathlib import Path

import pandas as pd
import pinchoff
import pytest
from pinchoff.models.points import AXES

CASES = Path(__file__).parents[1] / "data" / "cases"
SIZE = ("--w", "10u", "--l", "1u")
PORTS = ("--column", "V1=vg,V2=vd", "--column", "2=id")


def test_the_summary_shows_devices_ranges_and_notes(cli):
    done = cli("read", CASES / "compliance.csv", *SIZE, "--temp", "77K", "--vb", "-1")
    note, _, device, total = done.out.splitlines()
    assert (done.status, "left out 39 of 125 points" in note) == (0, True)
    assert " ".join(device.split()) == (
        "w10u_l1u 10 um 1 um 1 1 -196.15 C, 77 K 5 86 0 to 1.2 0.05 to 1.2 0 -1 386.9 uA"
    )
    assert total == "1 n-channel device, 1 temperature, 5 curves, 86 points"


def test_json_and_plot(cli, tmp_path):
    done = cli("read", CASES / "b1500_ports.csv", *SIZE, *PORTS, "--json", "--plot", "a.svg")
    shown = json.loads(done.out)
    assert (shown["devices"][0]["vd"], shown["polarity"], shown["files"]) == (
        [0.3, 1.2],
        1,
        ["a.svg"],
    )
    assert "Vd = 0.9 V" in (tmp_path / "a.svg").read_text()


def test_the_clean_table_reads_back_the_same(cli, tmp_path):
    (tmp_path / "odd.csv").write_text(
        "device,vg,vd,id,ig,cgg,m,sa\n=cmd(),1,1,2m,4p,,2,1u\n=cmd(),2,1,3m,,8f,2,1u\n"
    )
    names = ("by_folder", "two_dies.csv", "title_m.csv")
    done = cli("read", *(CASES / name for name in names), "odd.csv", *SIZE, "-o", "clean.csv")
    assert cli("read", "clean.csv", "-o", "again.csv").status == done.status == 0
    first, second = (pd.read_csv(name) for name in ("clean.csv", "again.csv"))
    assert (tuple(first)[:8], len(first)) == ((*AXES, "id"), 375 + 250 + 4 + 3)
    order = ["device", "temp", "vd", "vg", "id"]
    pd.testing.assert_frame_equal(
        *(t.sort_values(order, ignore_index=True) for t in (first, second))
    )
    odd = first[first["device"] == "'=cmd()"]
    assert (odd["id"].sum(), odd["ig"].sum(), odd["cgg"].sum()) == (5e-3, 4e-12, 8e-15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("-o", "lab/a.csv"), "would be read as more data"),
        (("-o", "a.xlsx"), "must end in .csv"),
        (("--column", "vg"), "--column takes NAME=QUANTITY"),
        (("--column", "0=vg"), "its number from 1"),
        (("--vd", "0.1,1.2"), "--vd: '0.1,1.2' is not a number"),
        (("--vb", "0,1"), "--vb: '0,1' is not a number"),
        (("--vs", "nan"), "--vs: 'nan' is not a number"),
    ],
)
def test_wrong_options_lose_nothing(cli, tmp_path, options, message):
    (tmp_path / "lab").mkdir()
    (data := tmp_path / "lab" / "a.csv").write_text(text := "vg,vd,id\n1,1,1m\n")
    done = cli("read", "lab", *SIZE, *options)
    assert (done.status, message in done.err, data.read_text()) == (2, True, text), done.err


def test_fit_and_compare_take_the_same_options(cli):
    given = (CASES / "b1500_ports.csv", *SIZE, *PORTS)
    assert cli("fit", *given, "-o", "a.lib").status == 0
    done = cli("compare", "a.lib", "--data", *given, "--json")
    assert json.loads(done.out)["errors"]["all"]["on"] < 0.03
    assert "needs --data" in cli("compare", "a.lib", "--skip-bad").err


def test_python():
    reading = pinchoff.ReadOptions(vd="50m")
    result = pinchoff.read(CASES / "constant_vd.csv", w="10u", l=1e-6, reading=reading)
    assert result.to_dataframe().iloc[-1][["vg", "vd", "id"]].tolist() == [1.2, 0.05, 1.63469e-4]
