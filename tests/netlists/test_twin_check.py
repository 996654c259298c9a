"""Running a user's netlist on a twin, and on both the twin and its kit."""

import json

import numpy as np
import pytest
from pinchoff import PinchoffWarning, check_twin, twin
from pinchoff.models.kit_file import read_kit
from pinchoff.ngspice.output import Plot
from pinchoff.twins.differences import best_stretch, between_vectors
from pinchoff.twins.launch import Names

STAGE = """a stage, from another machine
.lib /gone/models/corners.lib typical
vin in 0 0.9 ac 1 sin(0.9 0.1 1meg)
vdd vdd 0 1.8
r1 vdd out 3k
xm1 out in 0 0 toy_nfet w=2 l=1
"""
SCRIPT = """.control
op
print @m.xm1.m0[gm] v(vdd)
ac dec 3 1k 1meg
plot v(out)
destroy all
tran 20n 1u
meas tran top max v(in)
write stage.raw
quit
.endc
"""


@pytest.fixture
def kit(toy_kit, quick_fit, tmp_path):
    """The toy kit, with a twin that is far from it."""
    twin(toy_kit, tmp_path / "twin")
    return toy_kit


def test_measurements_and_waveforms_stand_side_by_side(cli, kit, tmp_path):
    (tmp_path / "stage.cir").write_text(STAGE + SCRIPT)
    done = cli(
        "twin", kit, "--check", "stage.cir", "--tolerance", "1%", "--json", "--report", "r.html"
    )
    found = json.loads(done.out)
    assert (done.status, found["passed"]) == (1, False)
    assert found["speedup"] == found["kit_seconds"] / found["twin_seconds"]
    verdicts = {one["name"]: one["passed"] for one in found["measurements"]}
    assert verdicts == {"@m.xm1.m0[gm]": False, "v(vdd)": True, "top": True}
    gm = found["measurements"][0]
    assert gm["error"] == pytest.approx(abs(gm["twin"] / gm["kit"] - 1))
    waves = {(one["analysis"][:2], one["name"]): one["passed"] for one in found["waveforms"]}
    assert (
        waves.items()
        >= {("AC", "v(out)"): False, ("Tr", "v(out)"): False, ("Tr", "v(in)"): True}.items()
    )
    assert "<svg" in (tmp_path / "r.html").read_text()
    assert not (tmp_path / "stage.raw").exists()
    done = cli("twin", kit, "--check", "stage.cir", "--ignore", "@*", "--ignore", "V(OUT)")
    assert (done.status, "passed:" in done.out) == (0, True)


def test_a_deck_without_commands_and_one_that_the_twin_refuses(kit, tmp_path):
    deck = tmp_path / "stage.cir"
    deck.write_text(STAGE + ".dc vin 0 1.8 0.1\n.print dc v(out)\n.param sw_mismatch=1\n.end\n")
    with pytest.warns(PinchoffWarning, match="different samples"):
        assert [one.name for one in check_twin(kit, deck).waveforms] == ["v(out)"]
    deck.write_text(STAGE + ".control\nop\nprint v(vdd) @m.xm1.m0[ibd]\n.endc\n")
    with pytest.warns(PinchoffWarning, match="have no ibd"):
        assert not check_twin(kit, deck, tolerance=1e3).passed


@pytest.mark.parametrize(
    ("circuit", "message"),
    [(STAGE, "no result on the kit itself"), ("rc\nv1 a 0 1\nr1 a 0 1\n.op\n", "no transistor")],
)
def test_nothing_to_compare_is_no_pass(cli, kit, tmp_path, circuit, message):
    (tmp_path / "stage.cir").write_text(circuit)
    done = cli("twin", kit, "--check", "stage.cir")
    assert (done.status, message in done.err) == (2, True), done.err


def test_run_keeps_the_kits_names(cli, kit, tmp_path):
    saves = ".option savecurrents\n.save all @M.XM1.M0[gm]\n"
    (tmp_path / "stage.cir").write_text(f"{STAGE}{saves}.control\nop\nwrite op.raw\nquit\n.endc\n")
    assert cli("twin", kit, "--run", "--", "-b", "-o", "log", "stage.cir").status == 0
    header = (tmp_path / "op.raw").read_bytes().partition(b"Binary:")[0].decode()
    assert "\t@m.xm1.m0[gm]\t" in header
    assert "\ti(@m.xm1.m0[id])\t" in header
    assert "@n." not in header
    (tmp_path / "stage.cir").write_text(f"{STAGE}.save @m.xm1.m0[gds]\n.tran 1n 5n\n.end\n")
    assert cli("twin", kit, "--run", "--", "-b", "-r", "t.raw", "stage.cir").status == 0
    assert b"@m.xm1.m0[gds]" in (tmp_path / "t.raw").read_bytes()


def test_only_the_twins_devices_are_renamed():
    circuit = ".subckt amp a\nxm1 a a 0 0 nfet_03v3 w=1u\nxc a 0 cap_nmos_03v3\n.ends\nx1 a amp"
    names = Names(read_kit("gf180"), circuit)
    asked = "@m.x1.xm1.m0[gm] @m.x1.xc.m0[cgg] @m.x$i.m0[id] @m1[id] v(m.x1.xm1.m0#body)"
    assert names.renamed(asked) == asked.replace("@m.x1.xm1.m", "@n.x1.xm1.n").replace(
        "@m.x$i.m", "@n.x$i.n"
    )
    assert list(names.instances()) == ["n.x1.xm1.n0"]


def distance(kit, twin, name):
    return between_vectors(kit, twin, name, least=1e-5).share


def plot(scale, axis, values):
    return Plot("", scale, {scale: axis, "v": values}, {"v": "voltage"})


def test_distances_between_waveforms():
    time = np.linspace(0, 30, 3001)
    kit, slow = (plot("time", time, np.sin(2 * np.pi * time / period)) for period in (1, 1.03))
    assert distance(kit, slow, "v") > 0.5
    assert 1 / best_stretch(kit, slow, "v") == pytest.approx(1.03, abs=1e-3)
    # Half of a small signal is lost, which its bias must not hide.
    small, halved = (plot("time", time, 1 + size * np.sin(time)) for size in (0.01, 0.005))
    assert distance(small, halved, "v") == pytest.approx(0.25 / np.sqrt(2), rel=0.03)
    assert np.isnan(distance(kit, plot("time", time[:1500], kit.vectors["v"][:1500]), "v"))
    # A rejection that is 18 dB worse, though far below the peak.
    hertz = np.array([1.0, 1e6])
    rejected, leaky = (plot("frequency", hertz, np.array([low, 1j])) for low in (1e-3, 8e-3))
    assert distance(rejected, leaky, "v") == pytest.approx(7 / np.sqrt(2))
