"""Data that would give a wrong card in silence: our own CSVs read back, magnitudes, bad units."""

import json
import os

import pandas as pd
import pinchoff
import pytest

BIAS = {
    "n": ("--vg", "0:1.2:0.1", "--vd", "0.1:1.2:0.1", "--vb", "0,-0.4"),
    "p": ("--vg", "0:-1.2:-0.1", "--vd", "-0.1:-1.2:-0.1", "--vb", "0,0.4"),
}


@pytest.fixture
def swept(cli, nmos, pmos):
    """Write n.lib and p.lib, and return a function that sweeps one of them into data.csv."""
    pinchoff.write_cards("n.lib", nmos)
    pinchoff.write_cards("p.lib", pmos)

    def sweep(kind, *options):
        done = cli("sweep", f"{kind}.lib", "--w", "2u", *BIAS[kind], *options, "-o", "data.csv")
        assert done.status == 0
        return pd.read_csv("data.csv")

    return sweep


def worst_error(cli, card, *options):
    done = cli("compare", card, "--data", "data.csv", "--json", *options)
    assert done.status == 0, done.err
    errors = json.loads(done.out)["errors"]
    return max(*errors["all"].values(), errors["other"]["gate_capacitance"])


@pytest.mark.parametrize("setting", ["m=2", "nf=4", "dtemp=50"])
def test_a_sweep_states_its_instance_parameters(cli, swept, setting):
    name, value = setting.split("=")
    assert set(swept("p", "--set", setting)[name]) == {float(value)}
    assert worst_error(cli, "p.lib") < 1e-6


def test_a_sweep_states_the_fingers_of_its_card(cli, swept, nmos):
    pinchoff.write_cards("n.lib", nmos.with_parameters(nf=4))
    assert set(swept("n")["nf"]) == {4}


def test_magnitudes_are_a_pmos_on_request(cli, swept):
    swept("p").abs().to_csv("data.csv", index=False)
    assert "give --polarity p" in cli("compare", "p.lib", "--data", "data.csv").err
    assert worst_error(cli, "p.lib", "--polarity", "p") < 1e-6


def test_a_pmos_table_reads_back(cli, swept):
    grid = ("--l", "1u", "--vgs", "0:1.2:0.1", "--vds", "0.1:1.2:0.1", "--vsb", "0,0.4")
    assert cli("table", "p.lib", *grid, "--set", "m=3", "--jobs", 1, "-o", "data.csv").status == 0
    assert worst_error(cli, "p.lib", "--polarity", "p") < 1e-6


def test_fit_takes_the_polarity_of_magnitudes(cli, swept):
    swept("p", "--outputs", "id").abs().to_csv("data.csv", index=False)
    assert cli("fit", "data.csv", "--polarity", "p", "-o", "card.lib").status == 0
    assert pinchoff.load_card("card.lib").polarity == -1


@pytest.mark.parametrize(("command", "status"), [("table -o out.nc", 0), ("fit -o out.lib", 2)])
@pytest.mark.parametrize("kind", ["pmos", "nmos in micrometres"])
def test_a_foreign_model_that_is_described_wrongly_is_named(cli, tmp_path, command, status, kind):
    scale = 1e-6 if "micrometres" in kind else 1
    (tmp_path / "kit.lib").write_text(
        f".model core {kind[:4]} level=14 version=4.8\n.subckt fet d g s b w=1 l=1\n"
        f"m1 d g s b core w={{w*{scale}}} l={{l*{scale}}}\n.ends\n"
    )
    small = ("--vgs", "0,1", "--vds", "1", "--vsb", "0") if "table" in command else ()
    model = ("--include", "kit.lib", "--instance", "X1 {d} {g} {s} {b} fet w={w} l={l}")
    done = cli(*command.split(), *model, "--w", "1u", "--l", "1u", *small)
    status, message = (status, "fet does not turn on") if scale == 1 else (2, "write {w_um}")
    assert (done.status, message in done.err) == (status, True), done.err


def test_a_file_name_in_latin_1_loses_nothing(cli, swept, tmp_path):
    swept("n", "--outputs", "id")
    data = (tmp_path / "data.csv").rename(os.fsdecode(b"2\xb5m.csv"))
    pinchoff.write_cards(card := data.with_suffix(".lib"), pinchoff.fit(data).card)
    assert pinchoff.load_card(card).info.data == "2?m.csv: 1 device of 1 size"
    with pytest.raises(pinchoff.InputError, match="not UTF-8"):
        pinchoff.baseline(card, "baseline")


def test_a_card_that_misses_its_data_is_a_failure(swept):
    rows = swept("n", "--outputs", "id")
    rows.assign(id=rows["id"] * 1e4).to_csv("data.csv", index=False)
    result = pinchoff.fit("data.csv", max_parameters=4)
    assert any("does not follow the data" in problem for problem in result.problems)
    assert any("--polarity p" in note for note in result.notes)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"temp": -272.5}, (), "data.csv, device w2u_l1u: temp = -272.5"),
        ({"l": 2e-9}, (), "l = 2e-09 is outside"),
        ({"nf": 1000}, (), "device w2u_l1u: wmin = 2e-09"),
        ({"vg": lambda rows: rows["vg"] * 100}, (), "these reach 120 V"),
        ({"vg": lambda rows: -rows["vg"]}, ("--polarity", "n"), "of p-channel devices"),
        ({}, ("--supply", "-1.8"), "must be a magnitude above 0"),
        ({}, ("-o", "first.csv"), "named like a file of data"),
        ({}, ("--report", "data.csv/report.html"), "cannot write data.csv/report.html"),
    ],
)
def test_a_hopeless_fit_is_refused_before_it_starts(cli, swept, tmp_path, change, options, message):
    swept("n", "--outputs", "id").assign(**change).to_csv("data.csv", index=False)
    done = cli("fit", "data.csv", "-o", "card.lib", *options)
    assert (done.status, message in done.err) == (2, True), done.err
    assert not (tmp_path / "card.lib").exists()
