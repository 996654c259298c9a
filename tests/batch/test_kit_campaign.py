"""Campaigns on design kits, held to bare ngspice."""

import json
import shutil
from pathlib import Path

import numpy as np
import pinchoff
import pytest

KIT = 'kit = "toy_kit/toy.toml"\n'
MIRROR = """\
** sch_path: /home/someone/mirror.sch
I1 GND in {bias}
V1 out GND 0.9
XM1 in in GND GND toy_nfet W=2 L=0.5
XM2 out in GND GND toy_nfet W=2 L=0.5
.param bias=10u
LIBRARY
.control
op
let vgs = v(in)
let iout = -i(v1)
print vgs iout
quit
.endc
.end
"""
EXAMPLES = Path(__file__).parents[2] / "testbenches/datasheet"


@pytest.mark.parametrize(
    "library",
    [
        ".lib corners.lib fast\n.temp 0\n.param sw_mismatch=1 sw_global=1",
        ".LIB '/another/machine/corners.lib' typical",
        ".lib $::MODELS/corners.lib.tt.red typical",
        ".include setup.inc",
        "** no library",
    ],
)
def test_the_corner_is_the_campaigns_whatever_the_netlist_loads(study, bare, toy_kit, library):
    Path("setup.inc").write_text(".lib C:\\pdk\\corners.lib fast_slow\n")
    settings = "temp = 125\ncorners = { ss = {}, mine.section = 'ff' }\nparams.bias = '3u'"
    done = study(KIT + settings, MIRROR.replace("LIBRARY", library))
    assert (done.status, done.err) == (0, "")
    for row, section in enumerate(["slow", "fast"]):
        lines = f".lib {toy_kit.parent}/models/corners.lib {section}\n.temp 125\n.param bias=3u"
        assert done.rows.loc[row, ["vgs", "iout"]].to_dict() == bare(
            MIRROR.replace("LIBRARY", lines)
        )


def test_a_kit_that_the_netlist_finds_is_the_one_that_runs(study, toy_kit):
    models = shutil.copytree(toy_kit.parent / "models", Path("newer/models"))
    (models / "devices.inc").write_text(
        (models / "devices.inc").read_text().replace("0.45", "0.55")
    )
    netlist = MIRROR.replace("LIBRARY", ".lib newer/models/corners.lib fast")
    own, installed = (study(KIT, netlist, *more) for more in ([], ["--pdk-root", toy_kit.parent]))
    assert own.rows["vgs"][0] - installed.rows["vgs"][0] == pytest.approx(0.1, rel=0.05)
    assert (own.err, own.rows["corner"].tolist()) == ("", ["ff"])  # As the netlist has it.


def test_the_kits_description_is_never_overwritten(study, toy_kit):
    for settings, netlist in [("", MIRROR.replace("LIBRARY", "")), ("w = '2u'\nl = '1u'", None)]:
        assert "toy.toml is an input" in study(KIT + settings, netlist, "--report", toy_kit).err


def test_a_copy_of_the_kit_that_no_corner_would_reach_is_refused(study, toy_kit):
    Path("copy.inc").write_text((toy_kit.parent / "models/devices.inc").read_text())
    done = study(KIT, MIRROR.replace("LIBRARY", ".include copy.inc"))
    assert (done.status, "defines toy_nfet" in done.err) == (2, True)
    assert "has no section 'sss'" in study(f"{KIT}[corners.sss]", MIRROR.replace("LIBRARY", "")).err


@pytest.mark.parametrize(
    ("switches", "sigma"), [("", 0.004), ("mismatch = false\nglobal = true", 0.015)]
)
def test_circuits_and_devices_get_the_kits_statistics(study, toy_kit, switches, sigma):
    random = f"[monte_carlo]\nsamples = 120\n{switches}"
    rows = study(KIT + random, MIRROR.replace("LIBRARY", "")).rows
    assert rows["vgs"].std() == pytest.approx(sigma, rel=0.2)
    assert (rows["iout"].std() / rows["iout"].mean() > 0.02) == (not switches)

    sizes = 'devices = "nfet"\nw = ["2u", "8u"]\nl = "0.5u"\ntemp = [0, 85]\nbias.vgs_step = 0.1\n'
    done = study(KIT + sizes + random)
    assert (done.status, done.err) == (0, "")
    vth = done.rows["vth_sat"].to_numpy().reshape(2, 2, -1)
    assert vth[0].std(axis=1) == pytest.approx([sigma, sigma if switches else sigma / 2], rel=0.2)
    assert np.corrcoef(vth[0, 0], vth[1, 0])[0, 1] > 0.999
    assert (np.corrcoef(vth[0, 0], vth[0, 1])[0, 1] > 0.5) == bool(switches)
    few = study(KIT + sizes + random.replace("120", "3"), None, "--jobs", 2).rows
    assert few["vth_sat"].tolist() == vth[..., :3].ravel().tolist()


def test_cards_kit_devices_and_other_models_share_a_campaign(study, toy_kit, nmos):
    pinchoff.write_cards("mine.lib", [nmos])
    settings = """cards = "mine.lib"
        devices = ["nfet", "pfet"]
        w = "4u"
        l = "0.5u"
        instance.nf = 2
        corners.tt = {}
        corners.slow.nch.shift.vt0 = 0.1
        [[models]]
        name = "plain"
        instance = "x1 {d} {g} {s} {b} toy_nfet w={w_um} l={l_um}"
        lib = { file = "toy_kit/models/corners.lib", section = "fast" }
        supply = 1.8"""
    assert "none of its lib files has a section 'tt'" in study(KIT + settings).err
    settings = settings.replace("tt = {}", "tt.plain.section = 'typical'")
    done = study(KIT + settings)
    assert (done.status, done.err) == (0, "")
    rows = done.rows.set_index(["card", "corner"])
    vth = rows["vth_lin"].unstack()
    shifts = {"nch": 0.1, "nfet": 0.04, "pfet": 0.04, "plain": 0.04}
    assert (vth["slow"] - vth["tt"]).to_dict() == pytest.approx(shifts, rel=0.1)
    device = pinchoff.KitDevice(toy_kit, "pfet", corner="ss")
    on = pinchoff.sweep(device, w=4e-6, l=5e-7, vg=-1.8, vd=-1.8, instance={"nf": 2}, outputs="id")
    assert rows["ion"]["pfet", "slow"] == pytest.approx(-on["id"].item(), rel=1e-9)
    assert "only a card" in study(KIT + settings.replace(".nch.", ".")).err


def test_the_kit_confirms_what_its_twin_has_screened(study, toy_kit):
    """The stand-in for a twin is the kit with its slow corner 60 mV too fast."""
    twin = shutil.copytree(toy_kit.parent / "models", Path("twin"))
    shutil.copy(pinchoff.build_plugin(), twin)
    corners = (twin / "corners.lib").read_text()
    (twin / "corners.lib").write_text(corners.replace("nfet_dvth=0.04", "nfet_dvth=-0.02"))
    settings = """twin = "twin"
        corners = { tt = {}, ss = {}, ff = {} }
        params.bias = ["0.1u", "1u", "10u", "30u", "32u"]
        limits.vgs.max = LIMIT
        confirm.margin = 0.001"""
    netlist = MIRROR.replace("LIBRARY", "")
    truth = study(KIT + settings.replace("LIMIT", "9"), netlist, "--no-twin").rows.set_index("run")
    settings = KIT + settings.replace("LIMIT", str(truth["vgs"][4] + 0.02))
    alone = study(settings, netlist, "--twin")
    assert (alone.status, "sign off on the kit" in alone.out) == (0, True)

    done = study(settings, netlist, "--json")
    screened, confirmed = (
        rows.set_index("run") for _, rows in done.rows.groupby("model", sort=False)
    )
    assert (done.status, len(screened), screened["passed"].all()) == (1, 15, True)
    assert confirmed["vgs"].equals(truth["vgs"][confirmed.index])
    assert confirmed.index[~confirmed["passed"]].tolist() == [8, 9]
    assert len(confirmed) < 12
    gap = json.loads(done.out)["sheets"][1]["gaps"][0]
    assert gap["kit"] - gap["twin"] == pytest.approx(0.06, rel=0.05)


def test_a_twins_devices_have_the_kits_corners_and_statistics(study, pdk_root):
    settings = """kit = "gf180"
        devices = "pfet_03v3"
        w = "2u"
        l = "0.5u"
        bias.vgs_step = 0.1
        corners = { ss = {}, ff = {} }
        """
    for random in ("", "monte_carlo.samples = 40"):
        kit, twin = (
            study(settings + random, None, "--pdk-root", pdk_root, flag).rows.groupby("corner")
            for flag in ("--no-twin", "--twin")
        )
        assert 0 < abs(twin["vth_lin"].mean() - kit["vth_lin"].mean()).max() < 0.03
    np.testing.assert_allclose(twin["vth_lin"].std(), kit["vth_lin"].std(), rtol=0.4)


def test_the_example_that_needs_no_kit(cli):
    done = cli("campaign", EXAMPLES / "ota.toml", "--bench", "ac", "--bench", "offset", "--jobs", 1)
    assert (done.status, done.err) == (0, "")
    assert "PASS: 5 of 5 limits met; 227 of 227 runs pass" in done.out


def test_the_gf180_example_is_what_ngspice_gives(study, cli, bare, pdk_root, tmp_path):
    netlist = (EXAMPLES / "gf180_ota.cir").read_text()
    settings = "temp = -40\n[corners.ss]\n[params]\nvdd = 3\n"
    done = study(settings, netlist, "--pdk-root", pdk_root)
    models = pdk_root / "gf180mcuD/libs.tech/ngspice"
    edits = {"design.": f"{models}/design.", "sm141064": f"{models}/sm141064"}
    for old, new in (edits | {"typical": "ss", "vdd=3.3": "vdd=3", "p 27": "p -40"}).items():
        netlist = netlist.replace(old, new)
    assert done.rows.iloc[0, 5:-2].to_dict() == bare(netlist)


def test_sky130_needs_no_spiceinit_to_repeat_a_run(study, cli, bare, pdk_root, tmp_path):
    netlist = MIRROR.replace("toy_nfet W=2", "sky130_fd_pr__nfet_01v8 nf=4 W=8")
    netlist = netlist.replace(
        "LIBRARY", ".lib /foss/pdks/sky130A/libs.tech/ngspice/sky130.lib.spice tt"
    )
    done = study("corners.fs = {}\nmonte_carlo.samples = 2", netlist, "--pdk-root", pdk_root)
    assert (done.status, done.err, done.rows["iout"].nunique()) == (0, "", 2)
    for name in ("run.cir", "Run 1.cir"):
        cli("campaign", "study.toml", "--pdk-root", pdk_root, "--run", 1, "-o", name)
        assert bare(tmp_path / name) == done.rows.loc[1, ["vgs", "iout"]].to_dict()
