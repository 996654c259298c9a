"""Running a user's netlist on a twin, and on both the twin and its kit."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pinchoff import PinchoffWarning, check_twin
from pinchoff.engines.decks import run
from pinchoff.models.kit import read_kit
from pinchoff.models.twin import shipped_twin
from pinchoff.models.twin_bins import Bins
from pinchoff.ngspice.output import Plot
from pinchoff.twins.differences import Units, best_stretch, between_vectors, paired_roots
from pinchoff.twins.launch import Names, deck_on_twin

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
def kit(toy_with_twin):
    return toy_with_twin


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
    deck.write_text(STAGE + ".op\n.tran 10n 2u\n.four 1meg v(out)\n.end\n")
    (thd,) = check_twin(kit, deck).measurements
    assert (thd.name, 0.1 < thd.kit < 10, thd.error > 0) == ("thd(v(out))", True, True)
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
    assert (tmp_path / "log").read_text().count("twin of toy") == 1
    header = (tmp_path / "op.raw").read_bytes().partition(b"Binary:")[0].decode()
    assert "\t@m.xm1.m0[gm]\t" in header
    assert "\ti(@m.xm1.m0[id])\t" in header
    assert "@n." not in header
    (tmp_path / "stage.cir").write_text(f"{STAGE}.save @m.xm1.m0[gds]\n.tran 1n 5n\n.end\n")
    assert cli("twin", kit, "--run", "--", "-b", "-r", "t.raw", "stage.cir").status == 0
    assert b"@m.xm1.m0[gds]" in (tmp_path / "t.raw").read_bytes()


def test_a_run_that_does_not_finish_never_passes(cli, kit, tmp_path):
    def check(commands, *options, circuit=STAGE):
        (tmp_path / "stage.cir").write_text(f"{circuit}.control\n{commands}\n.endc\n")
        done = cli("twin", kit, "--check", "stage.cir", "--tolerance", "1000", *options)
        return done.status, done.out.splitlines()[-1]

    breaks_off = STAGE + "bx x 0 v = time>1n ? sqrt(1n-time)+1/(v(x)-v(x)) : 0\nrx x 0 1k\n"
    status, verdict = check("tran 0.1n 3n\nplot v(out)", circuit=breaks_off)
    assert (status, "both the kit and the twin, ngspice aborted an analysis" in verdict) == (
        1,
        True,
    )
    assert cli("twin", kit, "--run", "--", "-bno", "log", "stage.cir").status == 1
    late = "tran 0.1n 3n\nmeas tran top max v(in)\nmeas tran late when v(in)=5"
    status, verdict = check(late)
    assert (status, "the kit and the twin, ngspice failed a measurement" in verdict) == (1, True)
    with pytest.MonkeyPatch.context() as patch:  # With no terminal, ngspice runs as under -b.
        patch.setattr("os.isatty", lambda _: False)
        assert cli("twin", kit, "--run", "--", "stage.cir").status == 1
    assert check(late, "--ignore", "late")[0] == 0
    assert check(f"{late}\nprint v(none)", "--ignore", "late")[0] == 1
    status, verdict = check("repeat\nop\nreset\nend", "--timeout", "0.2")
    assert (status, "and the twin, ngspice was killed" in verdict) == (1, True)
    assert "is an input" in cli("twin", kit, "--run", "--", "-br", "stage.cir", "stage.cir").err
    assert "is an input" in cli("twin", kit, "--check", "stage.cir", "--report", "stage.cir").err


def test_results_are_judged_as_a_designer_would(kit, tmp_path):
    # Only on the twin is `odd` 1, so that each result is off by a known amount.
    commands = """op
    let odd = abs(v(out) - {out}) gt 1e-4
    setplot const
    let n = op1.odd
    let harmonic = db(1e-4 * 1.6^n)
    let unity = 20 * log10(1.01 * 1.02^n)
    let turn = 180 / pi * ph(j(1e-2 * (2*n - 1)) - 1)
    let offset = 1u + 1m * n
    foreach k 1 0
    let looped = 1 + n * $k
    print looped
    end
    let lost = 1e308 * (10 - 9 * n) / 1e308
    print harmonic unity turn offset lost
    setplot op1
    let tiny = 1p * v(vdd) * (1 + n)
    plot tiny
    pz in 0 out 0 vol pol
    print pole(1)"""
    deck, circuit = tmp_path / "stage.cir", STAGE + "c1 out 0 1n\n"
    deck.write_text(f"{circuit}.control\nop\nprint v(out)\n.endc\n")
    (out,) = check_twin(kit, deck).measurements
    deck.write_text(f"{circuit}.control\n{commands.format(out=out.kit)}\n.endc\n")
    result = check_twin(kit, deck, absolute_tolerance={"OFF*": "2m"})
    found = {one.name: (one.remark, one.passed) for one in result.measurements + result.waveforms}
    assert (
        found.items()
        >= {
            "harmonic": ("4.08 dB", False),
            "unity": ("0.17 dB", True),
            "turn": ("1.15 deg", True),
            "offset": ("0.001 apart", True),
            "looped#1": ("100.0%", False),
            "looped": ("0.0%", True),
            "lost": ("the kit gave no number", False),
            "tiny": ("100.0%", False),
        }.items()
    )
    pole = next(one for one in result.measurements if one.name == "pole(1)")
    assert (pole.kit, pole.twin) == pytest.approx((-1 / 3e-6, -1 / 3e-6), rel=0.05)


@pytest.mark.parametrize(
    ("commands", "unit"),
    [
        ("meas ac x find vdb(out) at=1k", "dB"),
        ("let g=db(v(out)) | meas ac top max g | let x = top - 3", "dB"),
        ("let g=db(v(out)) | meas ac x when g=0", ""),
        ("let x = 10*log10(a/b)", "dB"),
        ("let g=db(a) | let x = 10^(g/20)", ""),
        ("let g=db(a) | let x = (g - 1.76) / 6.02", ""),
        ("let h$k=db(a[$k]) | let x = h2 - h1", "dB"),
        ('let g=db(a) | echo "x = $&g"', "dB"),
        (".meas ac p find vp(out) when vdb(out)=0 | .meas ac x param='180+p*57.2958'", "deg"),
        ("set units=degrees | let x = cph(v(in))", "deg"),
        ("let x = ph(v(in))", "rad"),
        ("let x = ph(v(in)) / (2*pi*frequency)", ""),
        ("let x = ((", ""),
    ],
)
def test_units_follow_from_the_commands(commands, unit):
    assert Units(commands.split(" | ")).of("x") == unit


def test_poles_are_paired_by_value():
    pairs = list(paired_roots([-2e13, -1e6 + 1e7j, -1e6 - 1e7j, -1e3], [-1.1e3, -1e7j, 1e7j, -1e9]))
    assert pairs[0] == (-1e3, -1.1e3)
    assert set(pairs[1:]) == {(-1e6 + 1e7j, 1e7j), (-1e6 - 1e7j, -1e7j), (-2e13, -1e9)}
    assert list(paired_roots([-2e13, -1e3], [-1e3])) == [(-1e3, -1e3)]


def test_run_takes_what_is_typed_for_the_kit(cli, kit, tmp_path):
    (design := tmp_path / "my `design`").mkdir()
    (tmp_path / "cells.inc").write_text(".subckt cell d g\nxm1 d g 0 0 toy_nfet w=1 l=1\n.ends")
    (design / ".spiceinit").write_text("set wr_singlescale")
    circuit = STAGE.replace("xm1 out in 0 0 toy_nfet w=2 l=1", "x1 out in cell\n.inc cells.inc")
    commands = """alter @m.x1.xm1.m0[w] = 1 + 1.5
    alter m.x1.xm1.m0 l=2
    alter m.x1.xm1.m0 ad = 3
    noise v(out) vin lin 1 1 1 1
    let parts = sqrt(onoise.m.x1.xm1.m0.id^2 + onoise.m.x1.xm1.m0.1overf^2) / onoise.m.x1.xm1.m0
    wrdata $inputdir/out.txt parts @m.x1.xm1.m0[w] @m.x1.xm1.m0[l] @m.x1.xm1.m0[ad] @r9[r]"""
    (design / "vendor.lib").write_text("r9 half 0 {limit(5, 0, 0.5)}\n")  # Only in PSpice.
    circuit += ".incpslt vendor.lib\ni9 0 half 1\n"
    (design / "a.cir").write_text(f"{circuit}.control\n{commands}\n.endc\n")
    assert cli("twin", kit, "--run", "--", "-b", design / "a.cir").status == 0
    found = np.loadtxt(design / "out.txt")
    assert found[1:] == pytest.approx([1, 2.5e-6, 2e-6, 3e-12, 0.5], rel=1e-4, abs=0)


def test_an_altered_size_finds_its_bin(no_kit, own_cache, tmp_path, monkeypatch):
    terms = {"vt0_o*l1*fk1": 0.1, "vt0_o*lk1": -0.03, "vt0_o*b2": 0.05, "gamma_o*f1": 0.1}
    terms |= {f"nweak_o*l{a}*fk{b}": 1.2345e-5 * (a - b) for a in range(2) for b in range(4)}
    bins = Bins((0.28e-6, 1e-6, 50e-6), (0.22e-6, 1e-6, 10e-6, 100e-6), terms, by_finger=False)
    cards = replace(shipped_twin("gf180"), bins={"tt": {"nfet_03v3": bins}})
    monkeypatch.setattr("pinchoff.twins.folder.fitted_cards", lambda *_: (cards, None))
    netlist = """t
    .include design.spice
    .lib sm141064.spice typical
    v1 d 0 1
    x1 d d 0 0 nfet_03v3 nf=4 w=2u l=0.3u
    x2 d d 0 0 nfet_03v3 nf=4 w=14u l=1.5u
    .control
    foreach k 1
    alter @m.x{$k}.m0[w]=14u
    end
    alter m.x1.m0 l=1.5u
    op
    print @m.x1.m0[id] @m.x2.m0[id]
    .endc
    """
    currents = []
    for option in (".option gmin=1p ; wnflag=1", ".option gmin=1p\n+ wnflag=1"):
        (tmp_path / "a.cir").write_text(netlist + option)
        found = run(deck_on_twin(tmp_path / "a.cir", read_kit("gf180"), None))
        altered, drawn = found.values.values()
        assert (found.fault, altered) == ("", pytest.approx(drawn, rel=1e-5))
        currents.append(drawn)
    assert currents[1] > 1.1 * currents[0]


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
