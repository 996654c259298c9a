"""`pinchoff baseline` and `pinchoff check`, as a repository would use them."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pinchoff
import pytest
from markdown_it import MarkdownIt
from pinchoff.models import parameters
from pinchoff.regression import inputs
from pinchoff.regression import suite as quantities
from pinchoff.regression.inputs import differences
from pinchoff.regression.store import FILE_NAME
from pinchoff.toolchain import compiler

SMALL = ("--w", "1u", "--l", "0.2u", "--temp", "27", "--jobs", "1")
FILE = Path("base", FILE_NAME)
BSIM4 = "level=14 version=4.8"
DIODE = """* diode
.include card.lib
i1 0 d 10u
n1 d d 0 0 nch w=2u l=0.5u
.dc i1 1u 20u 1u
.meas dc v_diode find v(d) at=10u
.meas dc i_half when v(d)=0.5
.end
"""


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new, 1))


@pytest.fixture
def check(cli):
    return lambda *arguments: cli("check", *arguments, "--jobs", "1")


@pytest.fixture
def card(cli):
    Path("card.lib").write_text(".model nch pinchoff vt0=0.4\n")
    return "card.lib"


@pytest.fixture
def base(cli, card):
    assert cli("baseline", card, "-o", "base", *SMALL).status == 0
    return "base"


@pytest.fixture
def suite(cli, card):
    def record(text, *model):
        Path("suite.toml").write_text(text)
        Path("diode.cir").write_text(DIODE)
        return cli("baseline", *model, "--suite", "suite.toml", "-o", "base", "--jobs", "1")

    return record


def test_an_edited_card_is_noticed_and_can_be_accepted(cli, check, base, card):
    assert check(base).status == 0
    shutil.copy(card, "old.lib")
    edit(card, "0.4", "0.403")
    failed = check(base)
    assert failed.status == 1
    assert "threshold up 3 mV" in failed.out
    assert "card: vt0 0.4 -> 0.403" in failed.out
    assert check(base, "--card", "old.lib").status == 0
    assert cli("baseline", "-o", base, "--force").out.startswith("2 devices")
    assert check(base).status == 0
    Path(card).unlink()
    assert check(base).status == 2


def test_replacing_needs_force_and_loses_nothing(cli, base, card):
    Path("base/notes.txt").write_text("mine")
    before = FILE.read_bytes()
    refused = cli("baseline", card, "-o", base)
    assert (refused.status, "--force" in refused.err) == (2, True)
    Path("bad.toml").write_text("[[circuit]]\nfile = 'card.lib'\n")
    assert cli("baseline", "--suite", "bad.toml", "-o", base, "--force").status == 2
    for victim in (FILE, card):
        assert cli("check", base, "--junit", victim).status == 2
    assert FILE.read_bytes() == before
    FILE.write_text("")
    assert cli("baseline", card, "-o", base, "--force", *SMALL).status == 0
    assert FILE.read_bytes() == before
    assert Path("base/notes.txt").read_text() == "mine"


def test_a_damaged_baseline_is_never_a_pass(check, base):
    text = FILE.read_text()
    cuts = [0, 300, len(text) - 4, *[m.start() for m in re.finditer(r"(?m)^\[", text)][::4]]
    damaged = [text[:cut] for cut in cuts] + [
        re.sub(r"(?s)\[results\.devices.*?(?=\[inputs)", "[results.devices]\n", text),
        re.sub(r"(?s)device = \[\n.*?\n\]", "device = []", text),
        re.sub(r"(?m)^id = \[[^,]+,", "id = [nan,", text, count=1),
        re.sub(r"(?m)^id = \[[^,]+,", "id = [", text, count=1),
        re.sub(r"(?m)^gm = .*\n", "", text, count=1),
        re.sub(r"(?s)\n\[model\].*?\n\n", "", text),
        text.replace('file = "../card.lib"\n', ""),
        text.replace("relative = 1e-05", "relative = nan"),
        text.replace("absolute = 1e-20", "absolute = inf"),
        "format = 1\nsuite = 3\nresults = []\nend = 1\n",
    ]
    for variant in damaged:
        assert variant != text
        FILE.write_text(variant)
        outcome = check(base)
        assert (outcome.status, FILE_NAME in outcome.err) == (2, True), variant[-200:]
    FILE.write_text(text.replace("format = 1", "format = 3"))
    assert "upgrade Pinchoff" in check(base).err


def test_windows_line_ends_and_an_edited_tolerance_are_no_damage(check, suite, card):
    assert suite("l = '1u'\nw = '1u'\ntemp = 27\n[[circuit]]\nfile = 'diode.cir'", card).status == 0
    for path in (FILE, Path(card), Path("diode.cir")):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert check("base").out.count("\n") == 1
    edit(card, "vt0=0.4", "vt0=0.4 kf=6e-23")
    assert check("base").status == 1
    edit(FILE, "noise]\nrelative = 1e-05", "noise]\nrelative = 0.9")
    assert check("base").status == 0


def test_a_release_that_adds_outputs_and_parameters_passes(check, base, monkeypatch):
    table = dict(parameters.parameter_table())
    extra = parameters.Parameter("novel", 1.0, 0, 2, False, False, "", "", "", False, False)
    monkeypatch.setattr(inputs, "parameter_table", lambda: table | {"novel": extra})
    monkeypatch.setitem(quantities.sweep_outputs(), "op_novel", "V")
    outcome = check(base)
    assert (outcome.status, outcome.out.count("\n")) == (0, 1)


def test_an_edit_to_the_verilog_a_is_named_and_breaks_an_invariant(check, base, monkeypatch):
    source = Path(shutil.copytree(compiler.source_dir(), "va")).absolute()
    main = source / "pinchoff.va"
    noise = "I(d, s) <+ white_noise"
    main.write_text(main.read_text().replace(noise, f"I(d, b) <+ 1e-9 * V(d, b);\n{noise}", 1))
    monkeypatch.setattr(compiler, "source_dir", lambda: source)
    monkeypatch.setattr(compiler, "cache_dir", Path("cache").absolute)
    outcome = check(base)
    assert outcome.status == 1
    assert "invariant broken: source and drain swapped" in outcome.out.split("\n")[1]
    assert "Verilog-A: pinchoff.va changed" in outcome.out


def test_tool_versions_and_defaults_are_named():
    old = {"tools": {"ngspice_version": "44"}, "card": {}, "defaults": {"phi": 0.9}}
    new = {"tools": {"ngspice_version": "46"}, "card": {}, "defaults": {"phi": 0.8}}
    assert differences(old, new) == ["model default: phi 0.9 -> 0.8", "ngspice: 44 -> 46"]


def test_nan_has_always_moved():
    values = np.array([1.0, np.nan, np.inf])
    assert quantities.Tolerance(0.5, 1.0).exceeded(np.ones(3), values).tolist() == [0, 1, 1]


def test_a_foreign_kit_is_guarded_through_its_includes(cli, check):
    Path("kit").mkdir()
    Path("kit/corners.lib").write_text(".lib tt\n.include devices.inc\n.endl\n")
    Path("kit/devices.inc").write_text(
        f".model nch nmos {BSIM4}\n+ vth0=0.4 cgdo=2e-10 cgso=2e-10\n"
    )
    model = ("--lib", "kit/corners.lib:tt", "--instance", "M1 {d} {g} {s} {b} nch w={w} l={l}")
    recorded = cli("baseline", *model, "-o", "base", *SMALL, "--json")
    assert json.loads(recorded.out)["invariants"] == {"swap": True, "copies": True}
    edit("kit/devices.inc", "vth0=0.4", "vth0=0.4001")
    out = check("base").out
    assert "threshold up 0.1 mV" in out
    assert "kit/devices.inc: nch: vth0 0.4 -> 0.4001" in out
    edit("kit/devices.inc", "cgdo=2e-10", "cgdo=3e-10")
    assert "invariant broken: source and drain swapped" in check("base").out
    assert "does not hold" in cli("baseline", "-o", "base", "--force", "--jobs", "1").err
    lopsided = check("base")
    assert (lopsided.status, "still does not" in lopsided.out) == (0, True)
    edit("kit/devices.inc", "nch", "renamed")
    assert check("base").status == 2


def test_mirror_and_copies_can_fail(suite, check):
    models = ".model nch nmos vto=0.5 kp=1e-4\n.model pch pmos vto=-0.5 kp=1e-4\n"
    wrapper = ".subckt fet d g s b w=1u l=1u m=1\nm1 d g s b nch w={w} l={l} m={m}\n.ends\n"
    Path("kit.lib").write_text(models + wrapper)
    text = "w = '1u'\nl = '1u'\ntemp = 27\nmirror = 'M1 {d} {g} {s} {b} pch w={w} l={l}'"
    model = ("--include", "kit.lib", "--instance", "X1 {d} {g} {s} {b} fet w={w} l={l}")
    assert suite(text, *model).err == ""
    edit("kit.lib", "vto=-0.5", "vto=-0.501")
    edit("kit.lib", "m={m}", "m={m*m}")
    findings = pinchoff.check("base", jobs=1).findings
    assert [f.quantity for f in findings] == ["polarity mirrored", "m copies against one device"]


def test_circuits(suite, check, card):
    text = "[[circuit]]\nfile = '*.cir'\ntolerance.v_diode = { absolute = '5m' }"
    assert suite(text).out.startswith("1 circuit, 2 values")
    assert check("base", "--card", card).status == 2
    edit(card, "0.4", "0.402")
    outcome = check("base")
    assert outcome.status == 1
    assert "circuit diode: i_half down" in outcome.out
    assert "v_diode" not in outcome.out
    assert "card.lib: nch: vt0 0.4 -> 0.402" in outcome.out
    edit("diode.cir", "v(d)=0.5", "v(d)=5")
    assert check("base").status == 2
    edit("diode.cir", ".meas dc i_half when v(d)=5\n", "")
    lost = check("base")
    assert (lost.status, "i_half" in lost.err) == (2, True)


def test_a_suite_of_ones_own(suite, card):
    text = """default_devices = false\ndefault_sweeps = false\ninvariants = []
        device = [{ w = "20u", l = "0.13u", nf = 10, m = 2 }]
        sweep = [{ name = "s", vg = "0.6:1.2:0.1", vd = 1.2, vs = 0.3, outputs = ["cgs", "op_ft"] }]
    """
    assert suite(text, card).out.startswith("1 device, 21 values")
    assert pinchoff.check("base", jobs=1).compared == 21


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("lenght = 1", "unknown key"),
        ("# nothing", "is empty"),
        ("l = [", "not valid TOML"),
        ("l = []", "l has no values"),
        ("l = 0.13", "write 0.13u"),
        ("format = 9", "upgrade"),
        ("default_devices = false", "nothing to run"),
        ("default_sweeps = false", "nothing to run"),
        ("default_sweeps = 'no'", "true or false"),
        ("invariants = ['swop']", "did you mean 'swap'"),
        ("device = [3]", "must be a table"),
        ("device = [{ w = 1e-6 }]", "l has no values"),
        ("sweep = [{ name = 'a', vg = 1, vd = 1 }]", "no outputs"),
        ("sweep = [{ name = 'a', vg = 1, vd = 1, outputs = 'idd' }]", "did you mean 'id'"),
        ("sweep = [{ name = 'a', vg = '0:1:1m', vd = '0:1:1m', outputs = 'id' }]", "limit"),
        ("tolerance.noise = 0.1", "relative ="),
        ("tolerance.noise.relative = -1", "from 0"),
        ("tolerance.nois.relative = 0.1", "did you mean 'noise'"),
        ("circuit = [{ file = 'none*.cir' }]", "no file matches"),
        ("circuit = [{ file = 'diode.cir' }, { file = '*.cir' }]", "two circuits"),
    ],
)
def test_a_bad_suite_gets_one_message(suite, card, text, complaint):
    outcome = suite(text, card)
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert "suite.toml" in outcome.err
    assert complaint in outcome.err
    assert not Path("base").exists()


def test_an_empty_suite_is_refused(cli, suite):
    assert "nothing to run" in suite("format = 1").err
    assert cli("baseline", "-o", "base").status == 2


def test_every_report_keeps_users_text_as_text(suite, check, card, monkeypatch):
    monkeypatch.setattr("pinchoff.report.regression._MOST_FIGURES", 2)
    name = "<b>x</b> | `a` [l](http://e.invalid) @all *y* \\u001b[31m"
    text = f'w = "1u"\nl = "1u"\ntemp = 27\n[[circuit]]\nfile = "diode.cir"\nname = "{name}"'
    assert suite(text, card).status == 0
    edit(card, "0.4", "0.41\n* ``` <b>bold</b> ]]> \x01")
    edit("diode.cir", ".end\n", "* ``` <b>bold</b> ]]> \x01\n.end\n")
    files = ("--junit", "j.xml", "--markdown", "m.md", "--report", "r.html")
    outcome = check("base", "<b>gone", *files)
    assert outcome.status == 2
    assert "\x1b" not in outcome.out
    root = ElementTree.parse("j.xml").getroot()
    assert root.get("errors") == "1"
    assert int(root.get("tests")) > int(root.get("failures")) > 5
    assert any("<b>x</b>" in case.get("name") for case in root.iter("testcase"))
    comment = MarkdownIt("commonmark").enable("table").render(Path("m.md").read_text())
    page = Path("r.html").read_text()
    for html in (comment, page):
        assert "&lt;b&gt;x&lt;/b&gt; | `a`" in html
        assert "&lt;b&gt;bold" in html
        assert not re.search("<b>|<a |<em>|\x1b|\x01", html)
    assert "@all" not in re.sub("<code>.*?</code>", "", comment)
    assert page.count("<figure>") == 2
    summary = json.loads(check("base", "gone", "--json").out)
    assert [one["status"] for one in summary["checks"]] == ["failed", "error"]
    worst = summary["checks"][0]["findings"][0]
    assert worst["after"] - worst["before"] == pytest.approx(0.01, rel=0.02)


def test_the_documented_ci_job_in_a_clone(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "regression.md").read_text()
    first_steps = re.search(r"(?s)```sh\n(.*?)```", page)[1]
    job = [line for line in re.findall(r"(?m)^[ -]+run: (.*)", page) if "pip install" not in line]
    environment = os.environ | {"GITHUB_STEP_SUMMARY": str(tmp_path / "summary")}
    environment["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

    def run(script, folder):
        return subprocess.run(["sh", "-ec", script], cwd=folder, env=environment).returncode

    first, clone = tmp_path / "first", tmp_path / "elsewhere" / "a clone"
    first.mkdir()
    assert run(first_steps, first) == 0
    assert str(tmp_path) not in (first / "baselines" / "nch" / FILE_NAME).read_text()
    shutil.move(first, clone)
    assert [run(line, clone) for line in job] == [0, 0, 0]
    edit(clone / "models" / "nch.lib", "vt0_s=0.03", "vt0_s=0.033")
    assert [run(line, clone) for line in job[1:]] == [1, 0]
    assert "threshold up 3 mV, mostly at the shortest" in (tmp_path / "summary").read_text()
    assert ElementTree.parse(clone / "out" / "junit.xml").getroot().get("failures") != "0"


def circuit(cli, text, keys=""):
    Path("t.cir").write_text(f"* t\n{text}\n.end\n")
    Path("t.toml").write_text(f"[[circuit]]\nfile = 't.cir'\n{keys}")
    return cli("baseline", "--suite", "t.toml", "-o", "base", "--jobs", "1")


def test_a_run_that_breaks_off_or_is_stopped_is_neither_recorded_nor_passed(cli, check):
    """The measurement is taken before the run breaks off, so it has a value all the same."""
    sound = "v1 a 0 pwl(0 0 1u 1)\nb1 b 0 v=sqrt(2-v(a))\nr1 b 0 1\n.tran 10n 1u\n"
    sound += ".meas tran early find v(b) at=0.1u"
    broken = circuit(cli, sound.replace("2-v", "0.5-v"))
    assert (broken.status, "aborted an analysis" in broken.err) == (2, True)
    endless = circuit(cli, sound.replace("10n 1u", "1p 1 0 1p"), "timeout = 0.3")
    assert (endless.status, "was killed" in endless.err) == (2, True)
    assert not Path("base").exists()
    assert circuit(cli, sound).status == 0
    edit("t.cir", ".tran", "b2 c 0 v=sqrt(0.5-v(a))\nr2 c 0 1\n.tran")
    assert check("base").status == 2


def test_a_circuit_that_draws_random_numbers_draws_the_same_at_each_check(cli, check):
    text = "v1 a 0 1\nr1 a 0 {agauss(1k,100,1)}\n.control\nop\nprint i(v1)\nreset\nop\nprint i(v1)"
    assert circuit(cli, f"{text}\n.endc").out.startswith("1 circuit, 2 values")  # They differ.
    assert check("base").status == 0
    edit("t.cir", "reset", "")
    edit("t.cir", ".control", ".option seed=7\n.control")
    assert cli("baseline", "--suite", "t.toml", "-o", "own").status == 0
    edit("t.cir", "seed=7", "seed=8")
    assert check("own").status == 1


def test_what_a_circuit_reads_counts_and_is_never_overwritten(cli, check):
    Path("in.txt").write_text("0 1\n1 1\n")
    Path(".spiceinit").write_text("option temp=50\n")
    text = 'a1 %v([a]) src\n.model src filesource (file="in.txt" amploffset=[0] amplscale=[1])\n'
    text += "r1 a b 1k tc1=0.01\nr2 b 0 1k\n.tran 0.1 0.5\n.meas tran out find v(b) at=0.3"
    assert circuit(cli, text).status == 0
    assert "out = 0.44843" in FILE.read_text()  # 1 / (2 + 0.01 * 23)
    Path("in.txt").write_text("0 2\n1 2\n")
    outcome = check("base")
    assert (outcome.status, "in.txt: changed" in outcome.out) == (1, True)
    Path("new.inc").write_text("r3 a 0 1k\n")
    edit("t.cir", "r2", ".include new.inc\nr2")
    for victim in map(Path, ("in.txt", ".spiceinit", "new.inc")):
        before = victim.read_text()
        assert (check("base", "--markdown", victim).status, victim.read_text()) == (2, before)


def test_a_card_is_checked_with_a_parameter_changed(check, base, card):
    assert "threshold up 2 mV" in check(base, "--card", card, "--param", "vt0=0.402").out
    assert "name it with --card" in check(base, "--without", "dibl").err


def test_a_twins_device_keeps_its_bins_in_every_invariant(cli, tmp_path):
    device = "--kit", "gf180", "--device", "nfet_03v3", "--twin"
    done = cli("baseline", *device, "-o", tmp_path / "twin", "--jobs", "1", "--json")
    assert json.loads(done.out)["invariants"] == {"swap": True, "mirror": True, "copies": True}
