"""Mismatch and transient noise on a shipped twin, which needs no installed kit."""

import json

import numpy as np
import pytest
from pinchoff.campaigns import runs

TWIN = 'kit = "gf180"\ntwin = true\n'
PAIR = """A pair of diodes
.include design.ngspice
.lib sm141064.ngspice typical
.param wide=2u
i1 0 a 10u
i2 0 b 10u
xm1 a a 0 0 nfet_03v3 w={wide} l=1u
xm2 b b 0 0 nfet_03v3 w={wide} l=1u
.control
save v(a) v(b)
op
let apart = v(a) - v(b)
print apart
.endc
"""
SWITCH = """A switch that holds its capacitor at zero
.include design.ngspice
.lib sm141064.ngspice typical
.param noisefmax=20g
vg g 0 3.3
xm1 out g 0 0 nfet_03v3 w=0.3u l=0.28u
c1 out 0 100f
.control
tran 12p 2n
meas tran held find v(out) at=2n
.endc
"""


@pytest.fixture(autouse=True)
def without_the_kit(monkeypatch):
    monkeypatch.delenv("PDK_ROOT", raising=False)


def sigma(done, name):
    return json.loads(done.out)["sheets"][0]["measurements"][name]["std_interval"]


def test_mismatch_in_place_has_the_spread_of_the_twins_own_draws(study, cli, bare, tmp_path):
    settings = f"{TWIN}params.wide = ['2u', '8u']\nmonte_carlo.samples = 150"
    altered = study(settings, PAIR).rows["apart"].to_numpy().reshape(2, -1)
    assert np.corrcoef(altered)[0, 1] > 0.95  # The same dies, at another size.
    cli("campaign", "study.toml", "--run", 299, "-o", "run.cir")
    assert "alter n.xm2." in (tmp_path / "run.cir").read_text()
    assert bare(tmp_path / "run.cir")["apart"] == altered[1, -1]

    drawn = study(settings, PAIR.replace("\nop\n", "\nreset\nop\n")).rows["apart"]
    assert not set(drawn) & set(altered.flat)
    assert altered.std(axis=1) == pytest.approx(drawn.to_numpy().reshape(2, -1).std(1), rel=0.2)


def test_a_sample_is_the_same_in_any_order_and_beside_other_transistors(study, monkeypatch):
    many = study(f"{TWIN}monte_carlo.samples = 80", PAIR, "--jobs", 2).rows["apart"].tolist()
    more = PAIR.replace("xm1", "xm0 c c 0 0 nfet_03v3 w=1u l=1u\ni0 0 c 1u\nxm1")
    few = study(f"{TWIN}monte_carlo.samples = 3", more).rows["apart"].tolist()
    assert few == pytest.approx(many[:3], abs=1e-6)
    setups = runs._setups
    monkeypatch.setattr(runs, "_setups", lambda *given: setups(*given)[::-1])
    backwards = study(f"{TWIN}monte_carlo.samples = 80", PAIR).rows["apart"].tolist()
    assert (backwards != many, sorted(backwards)) == (True, sorted(many))


def test_runs_that_share_a_request_fail_alone(study, monkeypatch):
    netlist = PAIR.replace("print apart", "if apart < 7m\nprint apart\nend")
    monkeypatch.setattr(runs, "_REQUEST", 10)
    together = study(f"{TWIN}monte_carlo.samples = 100", netlist).rows
    monkeypatch.setattr(runs, "_REQUEST", 0)
    assert together.equals(study(f"{TWIN}monte_carlo.samples = 100", netlist).rows)
    assert 0 < together["apart"].isna().sum() == (~together["passed"]).sum() < 25


@pytest.mark.parametrize(
    ("old", "new"),
    [("i1 0 a 10u", "i1 0 a {agauss(10u,1u,1)}"), ("\nop\n", "\nalter i1 20u\nop\n")],
)
def test_ngspice_draws_where_more_than_mismatch_changes(study, cli, tmp_path, old, new):
    assert study(f"{TWIN}monte_carlo.samples = 2", PAIR.replace(old, new)).rows["apart"].is_unique
    cli("campaign", "study.toml", "--run", 1, "-o", "run.cir")
    assert "alter n." not in (tmp_path / "run.cir").read_text()


def test_noise_over_seeds_gives_kt_over_c(study, cli, bare, tmp_path):
    done = study(f"{TWIN}monte_carlo = {{ samples = 120, mismatch = false }}", SWITCH, "--json")
    low, high = sigma(done, "held")
    assert low < np.sqrt(1.380649e-23 * 300.15 / 100e-15) < high < 1.4 * low
    cli("campaign", "study.toml", "--run", 119, "-o", "run.cir")
    assert bare(tmp_path / "run.cir")["held"] == done.rows["held"][119]
    both = study(f"{TWIN}monte_carlo.samples = 3", SWITCH)
    assert "3 samples of mismatch and noise" in both.out
    assert both.rows["held"].tolist() == pytest.approx(done.rows["held"][:3].tolist(), abs=2e-5)
    assert not set(both.rows["held"]) & set(done.rows["held"])


def test_noise_is_refused_where_nothing_would_make_it(study, toy_kit):
    netlist = "A diode\n.param noisefmax=1g\ni1 0 a 1u\nx1 a a 0 0 toy_nfet\n.op\n.print op v(a)\n"
    done = study(f"kit = '{toy_kit}'\nmonte_carlo.samples = 3", netlist)
    assert (done.status, "run it with twin = true" in done.err) == (2, True)
    quiet = SWITCH.replace("=20g", "=0")
    assert "nothing varies" in study(f"{TWIN}[monte_carlo]\nsamples=3\nmismatch=false", quiet).err
