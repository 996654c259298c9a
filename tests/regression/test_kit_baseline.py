"""A whole kit's baseline catches a small edit anywhere, and names it."""

import json
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import pinchoff
import pytest
from pinchoff import ForeignModel, InputError, SimulationError, WholeKit
from pinchoff.models.draws import pinned
from pinchoff.models.loading import load_model
from pinchoff.models.spice_text import numbered
from pinchoff.regression import inputs

TOY = Path(__file__).parents[1] / "toy_kit"
LINE = "M1 {d} {g} {s} {b} nch w={w} l={l}"


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """A repository with the description and its baseline. The models lie under a root."""
    folder = tmp_path_factory.mktemp("repository")
    shutil.copy(TOY / "toy.toml", folder)
    kit = WholeKit(folder / "toy.toml", corners="tt,ss", pdk_root=TOY)
    return pinchoff.baseline(kit, folder / "baseline", jobs=1).parent


@pytest.fixture
def edited(toy_kit):
    """Edit a copy of the models, which then lies elsewhere than what was recorded."""

    def edit(old, new, after="", file="devices.inc"):
        path = toy_kit.with_name("models") / file
        head, mark, tail = path.read_text().partition(after or old)
        assert old in mark + tail
        path.write_text(head + (mark + tail).replace(old, new, 1))
        return toy_kit.parent

    return edit


def test_a_kit_that_has_only_moved_passes(cli, recorded, toy_kit, monkeypatch):
    monkeypatch.setenv("PDK_ROOT", str(toy_kit.parent))
    done = cli("check", recorded)
    assert done.status == 0 and "differ" not in done.out
    assert (
        "Covered 2 devices with 4 bins, at tt, ss, with mismatch and global statistics" in done.out
    )
    monkeypatch.setenv("PDK_ROOT", "nowhere")
    assert cli("check", recorded).status == 2


def test_a_millivolt_in_one_bin_is_found_and_named(cli, recorded, edited, tmp_path):
    root = edited("0.45", "0.451", after="pch.2")
    reports = ["--junit", "j.xml", "--markdown", "m.md", "--report", "r.html"]
    done = cli("check", recorded, "--pdk-root", root, "--corner", "ss", *reports)
    assert done.status == 1
    assert "1 of 2 devices and corners moved\n\nDevice  ss\nnfet    ok\npfet    MOVED" in done.out
    assert "pfet, ss: threshold up 1 mV" in done.out and "in bin pch.2\n" in done.out
    assert "devices.inc: pch.2: vth0 {-(0.45+" in done.out and "no longer" not in done.out
    cases = ElementTree.parse(tmp_path / "j.xml").findall(".//testcase")
    assert [(case.get("name"), len(case)) for case in cases] == [("pfet ss", 1), ("nfet ss", 0)]
    assert "| pfet | MOVED |" in (tmp_path / "m.md").read_text()
    assert "pch.2" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "file", "moved"),
    [
        ("nfet_avt=0.004", "nfet_avt=0.0042", "devices.inc", ["tt+mismatch"]),
        ("0.015", "0.01575", "devices.inc", ["tt+global"]),
        ("nfet_dvth=0.04", "nfet_dvth=0.041", "corners.lib", ["ss"]),
    ],
)
def test_an_edit_to_statistics_or_a_corner_moves_that_alone(
    recorded, edited, old, new, file, moved
):
    result = pinchoff.check(recorded, pdk_root=edited(old, new, file=file), devices="n*", jobs=1)
    assert [(one.model, one.corner) for one in result.findings] == [
        ("nfet", case) for case in moved
    ]
    (difference,) = result.differences
    assert difference.startswith(file) and new.rpartition("=")[2] in difference


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (".subckt toy_nfet", ".subckt other", "has no toy_nfet"),
        ("sw_mismatch=0", "sw_mismatch=1", "draws random numbers"),
        (
            ".model nch.2",
            ".model nch.3 nmos level=14 lmin=5u lmax=6u wmin=1u wmax=2u\n.model nch.2",
            "nch.3",
        ),
    ],
)
def test_a_device_that_is_lost_random_or_newly_binned_fails(recorded, edited, old, new, words):
    result = pinchoff.check(recorded, pdk_root=edited(old, new), devices="nfet", corners="ss")
    assert words in result.findings[0].detail


def test_recording_again_keeps_the_choice_and_changes_only_what_moved(
    cli, recorded, edited, tmp_path
):
    copy = shutil.copytree(recorded.parent, tmp_path / "copy") / "baseline"
    root = edited("0.45", "0.451", after="pch.2")
    done = cli("baseline", "-o", copy, "--force", "--pdk-root", root, "--json")
    assert json.loads(done.out)["bins"] == {"nfet": 2, "pfet": 2}
    same = [
        (copy / name).read_text() == (recorded / name).read_text()
        for name in ("devices/nfet.toml", "devices/pfet.toml")
    ]
    assert same == [True, False]
    shutil.copy(recorded / "devices/pfet.toml", copy / "devices")
    with pytest.raises(InputError, match=r"pfet\.toml: it is cut short, or"):
        pinchoff.check(copy, pdk_root=root)


def test_each_draw_is_pinned_one_deviation_up_even_in_a_loosely_written_param(tmp_path):
    draws = (
        "agauss(0.1, 0.06, 3) + GAUSS(max(0.1,0),\n+ 0.2, 2) + aunif(0, 0.03) + gauss(0.14, 9 9)"
    )
    text = f".param vt = {{0}} + {draws}\n.model nch nmos level=1 kp=2 vto={{vt}}\n"
    (tmp_path / "m.lib").write_text(text)
    model = replace(load_model(ForeignModel(LINE, include=tmp_path / "m.lib")), monte_carlo=True)
    with pytest.warns(pinchoff.PinchoffWarning, match=r"m\.lib, line 2: gauss takes 3"):
        found = pinchoff.sweep(pinned(model), vg=1.4, vd=2, outputs="id")["id"].item()
    assert found == pytest.approx((1.4 - 0.4) ** 2, rel=1e-9)


def test_options_narrow_a_recording(cli, toy_kit, tmp_path):
    done = cli(
        "baseline", "--kit", toy_kit, "--device", "pfet", "--corner", "ff", "--temp", 27, "-o", "b"
    )
    assert done.out.startswith("1 device with 2 bins, at ff, with mismatch and global")
    assert [path.name for path in (tmp_path / "b/devices").iterdir()] == ["pfet.toml"]
    assert "no device 'nfet'; it has pfet" in cli("check", "b", "--device", "nfet").err


def test_a_real_kits_bin_and_mismatch_are_guarded(pdk_root, tmp_path):
    kit = WholeKit("gf180", devices="nfet_03v3", corners="tt", pdk_root=pdk_root)
    pinchoff.baseline(kit, tmp_path / "b", temp=27, jobs=1)
    file = shutil.copytree(
        pdk_root / "gf180mcuD", tmp_path / "gf180mcuD", copy_function=shutil.copyfile
    )
    file /= "libs.tech/ngspice/sm141064.ngspice"
    file.write_text(file.read_text().replace("par_vth=0.007148", "par_vth=0.0075"))
    result = pinchoff.check(tmp_path / "b", pdk_root=tmp_path, jobs=1)
    assert [one.quantity for one in result.findings] == ["nfet_03v3 tt+mismatch"]
    assert result.differences == (
        "sm141064.ngspice: .param of nfet_03v3 in section fets_mm: par_vth 0.007148 -> 0.0075",
    )
    assert "16 bins" in result.notes[0]


def test_one_models_baseline_visits_its_bins_and_names_an_edit_in_a_large_file(cli, tmp_path):
    bins = [f"lmin={a}u lmax={b}u wmin=0.5u wmax=9u" for a, b in ((0.2, 0.5), (0.5, 0.6), (0.6, 9))]
    text = "".join(
        f".model nch.{n} nmos level=14 version=4.8 {b}\n+ vth0=0.4{n}\n" for n, b in enumerate(bins)
    )
    text += "* padding\n" * (inputs.MAX_COPIED // 9)
    (tmp_path / "m.lib").write_text(text)
    assert (
        "in 3 of 3 bins"
        in cli("baseline", "--include", "m.lib", "--instance", LINE, "--temp", 27, "-o", "b").out
    )
    (tmp_path / "m.lib").write_text(text.replace("0.41", "0.411"))
    result = pinchoff.check("b")
    assert not result and result.differences == ("m.lib: nch.1: vth0 0.41 -> 0.411",)


def test_whole_values_are_compared_however_they_are_spaced():
    def packed(text):
        return inputs.packed(inputs.definitions(text, numbered(text)))

    text = ".model a.1 nmos x = (p + 2) y='q == 1' z=1\n.model a.2 nmos x=(p+2)\n+ y='q == 1' z=1\n"
    assert packed(text)["a.2"] == ""
    edited = text.replace("(p + 2)", "(p + 3)").replace("' z=1\n.model", "'\n.model")
    assert list(inputs.changed_definitions(*map(inputs.unpacked, map(packed, (text, edited))))) == [
        "a.1: x (p+2) -> (p+3)",
        "a.1: z 1 -> none",
    ]


def test_an_edit_to_verilog_a_is_named_by_file(tmp_path):
    (tmp_path / "fet.va").write_text(
        '`include "disciplines.vams"\n`include "gain.vams"\n'
        "module fet(d, g, s, b); inout d, g, s, b; electrical d, g, s, b;\n"
        '(* type="instance" *) parameter real w = 1; (* type="instance" *) parameter real l = 1;\n'
        "analog I(d, s) <+ `GAIN * w / l * exp(5 * V(g, b)) * V(d, s);\nendmodule\n"
    )
    (tmp_path / "gain.vams").write_text("`define GAIN 1e-7\n")
    (tmp_path / "m.lib").write_text(".model nch fet\n")
    model = ForeignModel(
        LINE.replace("M1", "N1"), include=tmp_path / "m.lib", osdi=tmp_path / "fet.va"
    )
    pinchoff.baseline(model, tmp_path, w="1u", l="1u", temp=27, jobs=1)
    (tmp_path / "gain.vams").write_text("`define GAIN 1.1e-7\n")
    result = pinchoff.check(tmp_path, jobs=1)
    assert not result and result.differences == ("gain.vams: changed",)


def circuit(folder, commands):
    deck = "* t\nv1 a 0 1 ac 1\nr1 a out 1k\nr2 out 0 1k\n"
    deck += f".control\nop\n{commands}\nquit\n.endc\n.end\n"
    (folder / "t.cir").write_text(deck)
    (folder / "suite.toml").write_text('[[circuit]]\nfile = "t.cir"\n')
    path = pinchoff.baseline(None, folder / "b", suite=folder / "suite.toml")
    return pinchoff.regression.store.read_baseline(path.parent).results["", ""].circuits["t"]


def test_whatever_a_circuit_prints_is_recorded(tmp_path):
    commands = "print v(out)\nprint -i(v1)\nprint @r1[resistance]\nalter r2 3k\nop\nprint v(out)\n"
    commands += "ac lin 1 1 1\nprint v(a,out)"
    found = circuit(tmp_path, commands)
    assert {
        "v(out)#1": 0.5,
        "v(out)": 0.75,
        "@r1[resistance]": 1e3,
        "real(v(a,out))": 0.25,
    }.items() <= found.items()
    assert len(found) == 6
    (tmp_path / "t.cir").write_text(
        (tmp_path / "t.cir").read_text().replace("out 0 1k", "out 0 2k")
    )
    assert "v(out)#1" in pinchoff.check(tmp_path / "b").findings[0].detail


@pytest.mark.parametrize(
    ("commands", "words"),
    [
        ("dc v1 0 1 0.5\nprint v(out)", r"a table \(v-sweep, v\(out\)\)"),
        ("print v(nowhere)", "nowhere"),
    ],
)
def test_what_cannot_be_recorded_is_refused(tmp_path, commands, words):
    with pytest.raises(SimulationError, match=words):
        circuit(tmp_path, f"print v(a)\n{commands}")


def test_a_kits_baseline_keeps_a_file_that_it_did_not_write(cli, toy_kit, tmp_path):
    (tmp_path / "b/devices").mkdir(parents=True)
    (tmp_path / "b/devices/nfet.toml").write_text("mine = 1")
    done = cli("baseline", "--kit", toy_kit, "-o", "b", "--force")
    assert (done.status, (tmp_path / "b/devices/nfet.toml").read_text()) == (2, "mine = 1")
