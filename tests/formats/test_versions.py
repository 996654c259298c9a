"""Every stored format has a version, and the files of each version keep their meaning.

Never edit version1/ or version2/: they stand for users' files. See tests/regression/format1 too.
"""

import csv
import tomllib
from pathlib import Path

import pinchoff
import pytest
import scipy.io
import xarray as xr
from pinchoff.campaigns.transistor_file import read_plan
from pinchoff.models.loading import load_model
from pinchoff.models.twin import read_twin
from pinchoff.quality.results import read_waivers, with_waivers
from pinchoff.regression.suite import Tolerance, plan_suite

OLD = Path(__file__).with_name("version1")
SECOND = OLD.with_name("version2")
CARD = f"{OLD}/cards.lib:old_n"
TABLE = ("table", CARD, "--l=1u,2u", "--vgs=0,1", "--vds=0.5,1", "--vsb=0,0.5", "--jobs=1")


def test_a_first_card():
    card = pinchoff.load_card(CARD)
    assert card.parameters == {"type": 1, "tox": 4e-9, "vt0": 0.45, "vt0_l": 0.02}
    assert (card.supply, card.info.valid["l"]) == (1.8, (1.8e-7, 1e-5))
    assert (card.info.credit, card.info.errors) == ("Our lab", {"all": {"on": 0.021}})


def test_a_first_campaign():
    plan = read_plan(OLD / "campaign.toml")
    assert (plan.grid.shape, plan.grid.seed) == ((2, 2, 2, 2, 2), 7)
    assert (plan.m, plan.shared) == (3, {"tox"})
    assert [card.supply for card in plan.cornered[0]] == [1.7, 1.6]
    assert plan.cornered[0][1].card.value("vt0") == pytest.approx(0.47)
    assert plan.cornered[1][1].card.value("mu0") == pytest.approx(0.009)
    assert [1e9 * one.avt for one in plan.variations] == pytest.approx([4, 2.5])
    assert (plan.bias.vgs[0], plan.bias.vds_linear, plan.bias.vsb) == (-0.2, 0.1, 0.2)


def test_a_first_suite():
    suite = plan_suite(load_model(CARD), OLD / "suite.toml", {})
    assert {"W=1um L=2um T=27C", "W=20um L=180nm nf=10 T=27C"} <= {d.label for d in suite.devices}
    assert [(s.name, s.vg) for s in suite.recorded_sweeps] == [("cascode", (0.6, 0.9, 1.2))]
    assert (suite.invariants, suite.tolerances["noise"].relative) == (("swap",), 1e-3)
    (circuit,) = suite.circuits
    assert (circuit.name, circuit.file.name, circuit.timeout) == ("junction", "diode.cir", 30)
    assert circuit.tolerance == {"v_diode": Tolerance(0, 1e-4)}


def test_a_first_kit_description():
    model = load_model(pinchoff.KitDevice(OLD / "kit/kit.toml", "pfet", corner="ss"))
    assert (model.polarity, model.supply, model.info.valid["l"]) == (-1, 1.8, (2e-7, 4e-6))
    line = model.placement.line("1", "dgsb", 2e-6, 1e-6, {"nf": 2})
    assert line.startswith("x1 d g s b toy_pfet w=2 l=1 ad=0.3 pd=2.6 nrd=0.15 as=0.6 ps=5.2")
    assert (model.sources.files[0][1], model.sources.options) == ("slow", ("wnflag=1",))


def test_first_waivers():
    (waiver,) = read_waivers(OLD / "waivers.toml")
    outcome = pinchoff.QualityOutcome(
        2, "", 2e-7, (pinchoff.QualityCheck("third harmonic (dB/dB)", 2, 2.9),), ()
    )
    result = pinchoff.QualityResult("nfet", 8e-6, 1.8, 1, (outcome,), "tt")
    assert with_waivers(result, [waiver]).waived == [2]


def test_a_first_folder_file(cli):
    assert cli("read", OLD / "lab", "-o", "clean.csv").status == 0
    first = next(csv.DictReader(Path("clean.csv").read_text().splitlines()))
    found = [float(first[name]) for name in ("w", "l", "temp", "vd", "vg", "id", "nf")]
    assert found == pytest.approx([1e-5, 1e-6, -196.15, 0.05, 0.4, 1e-9, 4])


def test_a_first_twin():
    twin = read_twin(OLD / "twin.json")
    card = twin.cards["ss"]["nfet"]
    assert (twin.kit, card.value("vt0"), card.supply) == ("toy", 0.49, 1.8)
    assert twin.variants["ss"]["nfet"]["rfmode=1"].parameters == {"vt0": 0.49, "rshg": 3}


def test_a_kits_baseline():
    result = pinchoff.check(SECOND / "baseline", jobs=1)
    assert result.unchanged == ("nfet tt", "nfet tt+mismatch", "nfet tt+global")


def test_a_campaign_of_a_circuit():
    runs = pinchoff.campaign(SECOND / "campaign.toml", jobs=1)
    assert (runs.attrs["kind"], runs.attrs["format_version"]) == ("circuit campaign", 1)
    assert runs["corner"].values.tolist() == ["tt"] * 4 + ["ss"] * 4
    assert runs["half"].values.tolist() == [0.75, 0.75, 0.9, 0.9] * 2
    assert len(set(runs["current"].values)) == 8


@pytest.mark.parametrize(
    "command", [("sweep", CARD, "--vg=1"), TABLE, ("campaign", OLD / "campaign.toml", "--jobs=1")]
)
def test_netcdf_says_its_kind_and_version(cli, command):
    assert cli(*command, "-o", "a.nc").status == 0
    stored = xr.load_dataset("a.nc")
    assert (stored.attrs["kind"], stored.attrs["format_version"]) == (command[0], 1)


def test_the_other_formats_say_their_version(cli):
    assert cli(*TABLE, "-o", "a.mat").status == 0
    assert scipy.io.loadmat("a.mat", simplify_cells=True)["a"]["FORMAT"] == 2
    pinchoff.write_cards("a.lib", pinchoff.load_card(CARD))
    assert Path("a.lib").read_text().startswith("* pinchoff card format 1\n")
    Path("a.toml").write_text(f"circuit = {{ file = '{OLD}/../../regression/format1/diode.cir' }}")
    assert tomllib.loads(pinchoff.baseline(None, "base", suite="a.toml").read_text())["format"] == 1
