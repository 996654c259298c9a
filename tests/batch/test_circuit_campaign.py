"""Circuit campaigns on resistors, whose every value is known."""

import json
import re
import threading
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pinchoff
import psutil
import pytest
import xarray as xr
from pinchoff.batch.runner import perform
from pinchoff.campaigns import read_campaign
from pinchoff.campaigns.circuit_file import read_study
from pinchoff.campaigns.circuits import running_circuits, waveforms
from pinchoff.campaigns.statistics import share
from pinchoff.report.campaign import waveform_figure
from scipy import stats

CIRCUIT = """\
** sch_path: /home/someone/divider.sch
**.subckt divider
V1 in GND {vdd}
R1 in out {top} tc1=0.01
R2 out GND {bottom}
.param vdd=1 top=1k
.param bottom={top}
"""
RANDOM = CIRCUIT.replace("R2 out GND {bottom}", "R2 out GND {agauss(1k, 20, 1)}")
PRINT = "op\nlet vout = v(out)\nprint vout"

READS_A_FILE = """A source that follows a file
.param r=1k
a1 %v([in]) source
.model source filesource (file="in.csv" amploffset=[0] amplscale=[1])
r1 in 0 {r}
.control
tran 0.1 1
meas tran v find v(in) at=0.5
.endc
"""


def deck(commands=PRINT, lines="", circuit=CIRCUIT):
    control = f".control\n{commands}\n.endc\n" * bool(commands)
    return f"{circuit}{lines}\n{control}**.ends\n.GLOBAL GND\n.end\n"


@pytest.fixture
def kept_at_once(monkeypatch):
    """Try a kept simulator even for a few runs."""
    monkeypatch.setattr("pinchoff.campaigns.runs._WORTH_KEEPING", 0)


def divided(rows, vdd=None):
    return (rows["vdd"] if vdd is None else vdd) / (2 + 0.01 * (rows["temp"] - 27))


@pytest.mark.parametrize(
    ("lines", "commands"),
    [
        (".temp 85", ""),
        (".TEMP = 85 ; hot", ""),
        (".options reltol=1e-4\n+ TEMP = 85 gmin=1e-14", ""),
        (".param temp=85\n.option temp={temp}", ""),
        ("", "option temp=85\n"),
        ("", "set temp = 85\n"),
        ("*# set temp=85", ""),
    ],
)
def test_the_campaign_sets_the_temperature_and_parameters(study, lines, commands):
    done = study("temp = [-13, 127]\nparams.VDD = [1.5, '300m']", deck(commands + PRINT, lines))
    assert (done.status, done.err) == (0, "")
    assert list(done.rows) == [
        "run",
        "corner",
        "temp",
        "vdd",
        "sample",
        "vout",
        "passed",
        "failure",
    ]
    assert done.rows[["temp", "vdd"]].values.tolist() == [
        [-13, 1.5],
        [-13, 0.3],
        [127, 1.5],
        [127, 0.3],
    ]
    np.testing.assert_allclose(done.rows["vout"], divided(done.rows), rtol=1e-6)
    own = study("", deck(commands + PRINT, lines)).rows  # Without `temp`, the netlist's own holds.
    assert own.loc[0, ["temp", "vout"]].tolist() == pytest.approx([85, 1 / 2.58], rel=1e-5)


def test_a_temperature_that_gets_past_the_campaign_fails_the_run(study):
    done = study("temp = 0", deck(f'set name = "temp"\noption $name = 85\n{PRINT}'))
    assert done.status == 1
    assert done.rows["failure"][0] == "the netlist itself set the temperature to 85"


def test_every_way_of_giving_a_value_is_collected(study, tmp_path):
    commands = f"""op
        print v(out) @r2[i] ; two at once
        print -i(v1) > {tmp_path}/mine.txt
        let twice = 2 * v(out)
        echo "echoed = $&twice"
        write {tmp_path}/mine.raw
        ac lin 1 1k 1k
        print v(in)
        dc v1 0 2 0.5
        MEAS dc Half find v(out)
        + at=1
        plot v(out)
        quit 0
        print never"""
    lines = ".meas dc card find v(out) at=2\n.meas dc derived param='card*3'"
    done = study("", deck(commands, lines, CIRCUIT.replace("{vdd}", "{vdd} ac 4")))
    assert (done.status, done.err) == (0, "")
    assert done.rows.iloc[0, 4:-2].to_dict() == {
        "v(out)": 0.5,
        "(@r2[i])": 5e-4,
        "(-i(v1))": 5e-4,
        "echoed": 1,
        "real(v(in))": 4,
        "imag(v(in))": 0,
        "card": 1,
        "derived": 3,
        "half": 0.5,
    }
    assert not list(tmp_path.glob("mine.*"))


@pytest.mark.parametrize(
    ("lines", "name"),
    [
        (".dc v1 0 1 0.5\n.meas dc x find v(out) at=1", "x"),
        (".op\n.print op v(out)", "v(out)"),
        (".op\n.dc v1 0 1 0.5\n.tran 1 2\n.meas dc x max v(out)\n.meas tran y max v(out)", "x"),
    ],
)
def test_a_netlist_without_commands_runs_its_own_analyses(study, lines, name):
    done = study("temp = 127", deck("", lines))
    assert done.rows[name].tolist() == pytest.approx([1 / 3], rel=1e-5)


def test_a_missed_limit_is_reported_everywhere(study, tmp_path):
    settings = """temp = [-13, 27, 127]
        params.vdd = [0.9, 1, 1.2]
        limits.VOUT = { min = "320m", max = 0.8, unit = "V", description = "<b>Output" }"""
    files = ["--junit", "j.xml", "--markdown", "m.md", "--report", "r.html", "-o", "n.nc"]
    done = study(settings, deck(f"{PRINT}\ndc v1 0 1 0.1\nplot v(out) xlimit 0 1"), *files)
    assert (done.status, done.err) == (1, "")
    worst = "nominal, 127 C, vdd=0.9 (run 6)"
    row = ["vout", "300 mV", "500 mV", "750 mV", "320 mV to 800 mV", "FAIL", worst]
    assert row in [re.split("  +", line) for line in done.out.splitlines()]
    assert "FAIL: 0 of 1 limit met; 8 of 9 runs pass" in done.out
    assert done.rows["passed"].tolist() == [run != 6 for run in range(9)]
    root = ElementTree.parse("j.xml").getroot()
    assert [root.get(key) for key in ("tests", "failures", "errors")] == ["2", "1", "0"]
    assert worst in root.find(".//failure").get("message")
    assert "Output (vout) ` | 300 mV | 500 mV | 750 mV |" in Path("m.md").read_text()
    page = Path("r.html").read_text()
    assert (worst in page, "<b>Output" in page, page.count("<figure>")) == (True, False, 2)
    stored = xr.load_dataset("n.nc")
    assert (stored.attrs["passed"], stored["vout"].units) == (0, "V")
    xr.testing.assert_identical(stored, pinchoff.campaign("study.toml", jobs=1))
    assert study(settings.replace("unit =", "fail = false, unit ="), deck()).status == 0


@pytest.mark.parametrize(
    ("commands", "words"),
    [
        ("dc v1 0 $&top 0.1\nmeas dc x when v(out)=0.7", "no value for x"),
        ("op\nif top > 1.5\nlet x = 1.4\nprint x\nend", "no value for x"),
        ("op\nif top > 1.5\nlet x = 1.4\nend\nprint x", "vector x is not available"),
    ],
)
def test_a_measurement_that_fails_is_never_dropped_or_left_over(study, commands, words):
    netlist = deck(f"{PRINT}\n{commands}", ".csparam top={vdd}")
    values = [2, 3, 4, 5, 6, 7, 8, 1] + [2 + n / 1000 for n in range(1, 110)]
    done = study(f"params.vdd = {values}", netlist, "--junit", "j.xml", "--json")
    assert done.status == 1
    assert done.rows["x"].dropna().tolist() == pytest.approx([1.4] * (len(values) - 1))
    failed = done.rows[~done.rows["passed"]]
    assert failed[["vdd", "vout"]].values.tolist() == [[1, 0.5]]
    assert words in failed["failure"].item()
    assert json.loads(done.out)["sheets"][0]["failed"][0]["first"]["run"] == 7
    assert words in ElementTree.parse("j.xml").find(".//error").get("message")


def test_nothing_is_measured_on_an_analysis_that_broke_off(study):
    lines = "b1 x 0 i = v(x) * v(x) + (time > {vdd} ? 1 : -1)\nr9 x 0 1k"
    done = study("params.vdd = [0.5, 2]", deck("tran 0.1 1\nmeas tran x max v(out)", lines))
    assert done.status == 1
    assert done.rows["x"].isna().tolist() == [True, False]
    assert "timestep too small" in done.rows["failure"][0].lower()


def test_a_run_that_hangs_fails_alone(study):
    commands = f"while top > 1.5\nlet n = 1\nend\n{PRINT}"
    done = study("params.vdd = [1, 2]", deck(commands, ".csparam top={vdd}"), "--timeout", 2)
    assert (done.status, done.rows["vout"][0]) == (1, 0.5)
    assert done.rows["failure"][1] == "ngspice was stopped after 2 s"


MONTE_CARLO = "temp = [27, 127]\nmonte_carlo = { samples = 100, seed = 3 }\n"


def test_samples_are_dies_that_depend_on_the_seed_alone(study):
    netlist = deck(f"setseed 1\n{PRINT}", ".option seed=7", RANDOM)
    first = study(MONTE_CARLO, netlist).rows
    cold, hot = first["vout"].to_numpy().reshape(2, -1)
    bottom = 1000 * cold / (1 - cold)
    np.testing.assert_allclose(hot, bottom / (2000 + bottom), rtol=1e-6)
    assert stats.kstest(bottom, stats.norm(1000, 20).cdf).pvalue > 0.01
    assert abs(np.corrcoef(bottom[1:], bottom[:-1])[0, 1]) < 0.3
    assert study(MONTE_CARLO, netlist, "--jobs", 3).rows.equals(first)
    few = "monte_carlo = { samples = 3, seed = 3 }"
    assert study(few, netlist).rows["vout"].tolist() == cold[:3].tolist()
    assert not set(study(few.replace("= 3 }", "= 4 }"), netlist).rows["vout"]) & set(cold[:3])


@pytest.mark.parametrize(
    "commands",
    [
        PRINT,
        f"op\nalterparam vdd=2\nreset\n{PRINT}",
        f"if $?again\nalter v1 5\nend\nset again\n{PRINT}",
    ],
    ids=["plain", "reset", "leaves a mark"],
)
@pytest.mark.usefixtures("kept_at_once")
def test_a_plain_deck_repeats_any_run(study, cli, bare, tmp_path, commands):
    rows = study("temp = 50\nmonte_carlo.samples = 16", deck(commands, "", RANDOM)).rows
    for run in (0, 15):
        assert cli("campaign", "study.toml", "--run", run, "-o", "run.cir").status == 0
        assert bare(tmp_path / "run.cir")["vout"] == rows["vout"][run]
    done = cli("campaign", "study.toml", "--run", 16, "-o", "run.cir")
    assert (done.status, "from 0 to 15" in done.err) == (2, True)


@pytest.mark.usefixtures("kept_at_once")
def test_no_run_sees_what_another_has_set(study):
    commands = f"{PRINT}\nif vdd = 2\nset mark\nend\nlet marked = $?mark\nprint marked"
    rows = study("params.vdd = '1:16:1'", deck(commands, ".csparam vdd={vdd}")).rows
    assert rows["marked"].tolist() == [vdd == 2 for vdd in range(1, 17)]


def judged(study, limit, *options):
    done = study(f"{MONTE_CARLO}limits.vout = {{ {limit} }}", deck(circuit=RANDOM), *options)
    return done, json.loads(done.out)["sheets"][0] if "--json" in options else None


def test_yield_counts_dies_and_every_sigma_has_its_interval(study):
    done, sheet = judged(study, "min = 0.328, max = 0.506", "--json")
    cold, hot = done.rows["vout"].to_numpy().reshape(2, -1)
    good = int(((cold <= 0.506) & (hot >= 0.328)).sum())
    interval = stats.binomtest(good, 100).proportion_ci()
    assert (done.status, 50 < good < 95) == (1, True)
    assert list(sheet["yield"].values()) == pytest.approx([good, 100, *interval])
    assert share(np.ones(50, bool))[1:] == pytest.approx([0.025 ** (1 / 50), 1])
    found, sigma = sheet["measurements"]["vout"], cold.std(ddof=1)
    assert [found["std"], found["typical"]] == pytest.approx([sigma, np.median(cold)])
    chi = sigma * np.sqrt(99 / stats.chi2.ppf([0.975, 0.025], 99))
    assert found["std_interval"] == pytest.approx(chi, rel=0.03)
    assert found["mean_interval"] == pytest.approx(stats.ttest_1samp(cold, 0).confidence_interval())


@pytest.mark.parametrize(
    ("limit", "word", "sentence"),
    [
        # The truth is a mean of 0.5 and a sigma of 0.005.
        ("max = 0.52, sigma = 3", "PASS", "vout meets <= 0.52 at 3 sigma: at nominal, 27 C, it"),
        ("max = 0.515, sigma = 3", "UNDECIDED", "samples would decide it"),
        ("min = 0.328, sigma = 3", "FAIL", "at nominal, 127 C, it reaches 0.3"),
        ("max = 0.6, yield = 0.99", "UNDECIDED", "96.4% to 100.0%); about 370 samples would"),
    ],
)
def test_a_statistical_limit_passes_only_when_it_is_decided(study, limit, word, sentence):
    done, _ = judged(study, limit, "--junit", "j.xml", "-o", "n.nc")
    assert (done.status, done.out.splitlines()[-2].split(":")[0]) == (word != "PASS", word)
    assert sentence in done.out
    assert re.search(r"^vout .* \S+m \(\S+m to \S+m\) .* " + word, done.out, re.MULTILINE)
    assert ElementTree.parse("j.xml").getroot().get("failures") == str(done.status)
    assert xr.load_dataset("n.nc").attrs["passed"] == (word == "PASS")


def test_the_netlists_plots_become_curves(study):
    plots = ["plot v(out) vs time", "plot v(out) vs v(in) title 'a b'", "plot ac1.v(out) ac2.v(in)"]
    commands = [PRINT, "tran 0.1 1", *plots[:2], *["ac dec 2 1 100"] * 2, plots[2]]
    study("", deck("\n".join(commands), circuit=CIRCUIT.replace("{vdd}", "pwl(0 0 1 2) ac 4")))
    with running_circuits(read_study(read_campaign(Path("study.toml"))), {"jobs": 1}) as result:
        found = waveforms(result.sheets[0], {"jobs": 1})
    timed, against, both = (waveform_figure(*one).axes[0] for one in found.items())
    assert (timed.get_xlabel(), against.get_xlabel(), both.get_xscale()) == ("time", "v(in)", "log")
    for panel, gain in (timed, 1), (against, 0.5):
        (curve,) = panel.lines
        np.testing.assert_allclose(curve.get_ydata(), gain * curve.get_xdata(), atol=1e-9)
    np.testing.assert_allclose([curve.get_ydata() for curve in both.lines], [[2] * 5, [4] * 5])


def test_a_decision_is_given_as_a_chance(study):
    netlist = deck("op\nlet high = v(out) gt 0.5\nprint high", circuit=RANDOM)
    done = study("params.top = [990, 1010]\nmonte_carlo.samples = 30", netlist, "--plot", "p.svg")
    ones = int(done.rows["high"][:30].sum())
    low, high = stats.binomtest(ones, 30).proportion_ci()
    assert f"is {ones / 30:.1%} (95% confidence interval {low:.1%} to {high:.1%})" in done.out
    assert "Chance of 1" in Path("p.svg").read_text()


def test_values_that_hardly_differ_have_a_histogram(study):
    commands = "set numdgt=17\nop\nlet n = 1e17\nlet m = 1 + 3e-16 * (v(out) gt 0.5)\nprint n m"
    done = study("monte_carlo.samples = 8", deck(commands, "", RANDOM), "--plot", "p.svg")
    assert (done.status, done.err) == (0, "")


def test_a_missing_value_is_not_said_to_miss_its_limit(study):
    netlist = deck("dc v1 0 $&top 0.1\nmeas dc x when v(out)=0.7", ".csparam top={vdd}")
    done = study("params.vdd = [1, 2]\nlimits.x.max = 2", netlist)
    assert (done.status, "  x has no value in 1 of 2 runs" in done.out) == (1, True)


def test_draws_of_the_script_are_seeded_and_those_that_cannot_be_are_named(study, cli):
    netlist = deck("compose x gauss=1 mean=1 sd=0.1\nop\nprint x")
    few, more = (study(f"monte_carlo.samples = {n}", netlist).rows["x"] for n in (2, 3))
    assert (few.tolist(), more.is_unique) == (more[:2].tolist(), True)
    study("", deck(lines="i1 out 0 trnoise(1u 1n 0 0)"))
    assert "no seed for trnoise" in cli("campaign", "study.toml", "--run", 0, "-o", "run.cir").err


def test_a_broken_run_resumes(study, pieces, monkeypatch):
    done = []

    def counted(*given):
        if len(done) == limit:
            raise KeyboardInterrupt
        done.append(given[1].data.numbers.size)
        return perform(*given)

    netlist = deck(circuit=RANDOM)
    whole, limit = study(MONTE_CARLO, netlist).rows, 5
    monkeypatch.setattr("pinchoff.batch.runner.perform", counted)
    assert (study(MONTE_CARLO, netlist).status, len(pieces())) == (130, 5)
    limit = None
    assert study(MONTE_CARLO, netlist).rows.equals(whole)
    assert (sum(done), pieces()) == (200, [])


def test_a_file_that_the_netlist_reads_is_a_source(study, tmp_path, pieces, monkeypatch):
    def run(volts, *options, after=None):
        def interrupted(*given):
            if len(pieces()) == 2:
                after()
            return perform(*given)

        Path("in.csv").write_text(f"0 {volts}\n9 {volts}\n")
        monkeypatch.setattr("pinchoff.batch.runner.perform", interrupted if after else perform)
        return study("params.r = '1:4:1'", READS_A_FILE, *options)

    def interrupt():
        raise KeyboardInterrupt

    assert (run(0.5, after=interrupt).status, len(pieces())) == (130, 2)
    edited = run(0.5, after=lambda: Path("in.csv").write_text("0 0.7\n9 0.7\n"))
    assert (edited.status, "in.csv changed during the run" in edited.err) == (2, True)
    assert run(0.3).rows["v"].tolist() == [0.3] * 4
    for option in ("-o", "--report", "--junit", "--markdown"):
        assert "in.csv is an input" in run(0.3, option, "in.csv").err
        assert Path("in.csv").read_text() == "0 0.3\n9 0.3\n"


def test_what_a_shell_reads_is_neither_resumed_nor_sent_away(study, pieces, monkeypatch):
    def interrupted(*given):
        if given[1].data.numbers[0]:
            raise KeyboardInterrupt
        return perform(*given)

    monkeypatch.setattr("pinchoff.batch.runner.perform", interrupted)
    netlist = deck(f"shell true\n{PRINT}")
    assert (study("temp = [0, 1]", netlist).status, pieces()) == (130, [])
    # The blank address would be refused too, so that nothing is ever contacted.
    assert "cannot be sent to a cluster" in study("", netlist, "--cluster", " ").err


@pytest.mark.parametrize("folder", [".", "home"])
def test_the_users_spiceinit_holds_and_keys_a_resumed_run(
    study, cli, bare, tmp_path, monkeypatch, folder
):
    def interrupted(*given):
        if given[1].data.numbers[0] > 20:
            raise KeyboardInterrupt
        return perform(*given)

    (tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("SPICE_USERINIT_DIR", raising=False)
    settings = "params.vdd = '1:70:1'"  # Enough for a kept simulator.
    netlist = deck(f"{PRINT}\nlet mine = $mine\nprint mine")
    (tmp_path / folder / ".spiceinit").write_text("set mine=1\n")
    with monkeypatch.context() as patch:
        patch.setattr("pinchoff.batch.runner.perform", interrupted)
        assert study(settings, netlist).status == 130
    (tmp_path / folder / ".spiceinit").write_text("set mine=2\n")
    assert set(study(settings, netlist).rows["mine"]) == {2}
    assert cli("campaign", "study.toml", "--run", 3, "-o", "run.cir").status == 0
    assert bare(tmp_path / "run.cir") == {"vout": 2, "mine": 2}


def test_a_run_whose_simulator_is_killed_does_not_pass(study):
    def end_the_endless():
        while not is_over.wait(0.05):
            with suppress(psutil.Error):
                for child in psutil.Process().children():
                    if child.name() == "ngspice" and child.cpu_times().user > 0.2:
                        child.kill()

    is_over, watcher = threading.Event(), threading.Thread(target=end_the_endless)
    commands = f"{PRINT}\nwhile top > 1.5\nlet n = 1\nend"  # It has its value by then.
    watcher.start()
    try:
        done = study("params.vdd = [1, 2]", deck(commands, ".csparam top={vdd}"))
    finally:
        is_over.set()
        watcher.join()
    assert (done.status, done.rows["passed"].tolist()) == (1, [True, False])
    assert (np.isnan(done.rows["vout"][1]), "status -9" in done.rows["failure"][1]) == (True, True)


def test_corners_of_the_netlists_own_library_and_benches(study, tmp_path):
    sections = (f".lib {name}\n.param top={r}\n.endl\n" for name, r in [("tt", "1k"), ("ss", "3k")])
    (tmp_path / "my lib.lib").write_text("".join(sections))
    (tmp_path / "load.inc").write_text("* none\n")
    (tmp_path / "extracted.inc").write_text("r3 out 0 1k\n")
    lines = '.lib "my lib.lib" ss\n.include load.inc'
    settings = """corners = { tt = {}, ss.params.vdd = 3 }
        limits.vout.min = 0.3
        [benches.drawn]
        [benches.extracted]
        corners.slow.section = "ss"
        files."load.inc" = "extracted.inc"
        params.vdd = { start = 1, stop = 9, factor = 3 }"""
    netlist = deck(PRINT, lines, CIRCUIT.replace("bottom={top}", "bottom=1k"))
    done = study(settings, netlist)
    assert (done.status, done.err) == (1, "")
    assert done.rows["corner"].tolist() == ["tt", "ss", "slow", "slow", "slow"]
    assert done.rows["vout"].tolist() == pytest.approx([0.5, 0.75, 1 / 7, 3 / 7, 9 / 7])
    assert study(settings, netlist, "--bench", "drawn").status == 0
    assert study(settings, netlist, "--bench", "extracted").rows["run"].tolist() == [2, 3, 4]
    replacing = 'files."load.inc" = "extracted.inc"'
    assert "load.inc is an input" in study(replacing, netlist, "--markdown", "load.inc").err
    assert "has a section 'sss'" in study("[corners.sss]", netlist).err


@pytest.mark.parametrize(
    ("settings", "netlist", "words"),
    [
        ("params.vddd = 1", deck(), "unknown .param of tb.cir 'vddd'; did you mean 'vdd'?"),
        ("params.out = 1", deck(), "unknown .param"),
        ("params.idle = 1", deck(lines=".param idle=2"), "uses it nowhere"),
        ("params.r = 1", deck(lines=".subckt s a r=1\nr1 a 0 {r}\n.ends\nx1 in s"), "subcircuit"),
        ("params.temp = 1", deck(), "temp goes at the top"),
        ("params.vdd = [1, '1000m']", deck(), "holds 1 twice"),
        ("corners.a.params.vdd = [1, 2]", deck(), "corners.a.params.vdd must be one number"),
        ("corners.a.params = { vdd = 1, VDD = 2 }", deck(), "holds vdd twice"),
        ("params.vdd = []", deck(), "params.vdd"),
        ("limits.vot.min = 1", deck(), "unknown measurement 'vot'; did you mean 'vout'?"),
        ("limits.vout.min = '10MHz'", deck(), "M is a thousandth"),
        ("limits.vout = { min = 2, max = 1 }", deck(), "above max"),
        ("limits.vout = { min = 2, sigma = 3 }", deck(), "needs [monte_carlo]"),
        ("limits.vout.minimum = 2", deck(), "unknown key 'minimum'"),
        ("monte_carlo.samples = 5", deck(), "nothing in"),
        ("twin = true", deck(), "needs its kit"),
        ("confirm = true", deck(), "add twin = true"),
        ("typical.temp = 30", deck(), "none of the values"),
        ("", deck(f"option temp=0\n{PRINT}", ".temp 85"), "temperature to 85, 0; give temp"),
        ("", deck(lines=".temp {80+5}"), "temperature to {80+5}; give temp"),
        ("", deck("op"), "measures nothing"),
        ("", deck("print v(out)"), "has no analysis"),
        ("", deck(lines=".include gone.inc"), "line 8: cannot find gone.inc"),
        ("", deck(lines="x1 in 0 nowhere"), "cannot be simulated: Error: unknown subckt"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(study, settings, netlist, words):
    done = study(settings, netlist)
    assert (done.status, done.rows) == (2, None)
    assert words in done.err


@pytest.mark.parametrize(
    ("settings", "netlist", "words"),
    [
        ("", deck(f"{PRINT}\nalter v1 2\n{PRINT}"), "vout is given several values"),
        ("", deck(f"{PRINT}\ndc v1 0 1 0.5\nprint v(out)"), "table (v-sweep, v(out)) is not"),
        ("params.top = [1, 2]", deck(), "no measurement of tb.cir changes with the top"),
        ("", deck(circuit=RANDOM), "draws random numbers, so each run is one sample"),
        ("corners = { a = {}, b = {} }", deck(), "the same models and values"),
    ],
)
def test_what_may_mislead_is_said(study, settings, netlist, words):
    done = study(settings, netlist)
    assert (done.status, words in done.err) == (0, True), done.err
