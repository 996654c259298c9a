"""Changing a card from the shell: its parameters, its effects and its plugin."""

import json

import pinchoff
import pytest
from pinchoff.models.model import Model
from pinchoff.models.parameters import parameter_table
from pinchoff.sweeps import SHORT_CHANNEL_EFFECTS

BIAS = {"w": 1e-6, "l": 0.13e-6, "vg": 0.8, "vd": 1.0}
POINT = [word for name, value in BIAS.items() for word in (f"--{name}", value)]
# An edit that is quick to compile: the model as a conductance, with a parameter of its own.
EDITED = """\
`include "disciplines.vams"
module pinchoff(d, g, s, b);
    inout d, g, s, b;
    electrical d, g, s, b;
    (* type="instance" *) parameter real w = 1;
    (* type="instance" *) parameter real l = 1;
    parameter real xj = 0;
    parameter real gnew = 1e-3;
    (* desc="Drain current" *) real id;
    analog begin
        id = gnew * V(d, s);
        I(d, s) <+ id;
    end
endmodule
"""


@pytest.fixture
def card(tmp_path):
    card = pinchoff.Card("nch", {"xj": 50e-9})
    pinchoff.write_cards(tmp_path / "n.lib", card)
    return card


def current(cli, *options):
    done = cli("sweep", *options, *POINT, "--outputs", "id", "--json")
    assert done.status == 0, done.err
    return json.loads(done.out)["data"]["id"][0]


def test_a_parameter_is_overridden_after_the_effects_are_off(cli, card):
    changed = card.with_parameters(vt0=0.3, vsat=0, clm=0.1, **{"lambda": 0})
    options = ["--param", "VT0=300m,clm=0.1", "--without", "velocity-saturation,CLM"]
    expected = pinchoff.sweep(changed, **BIAS)["id"].item()
    assert current(cli, "n.lib", *options) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("effect", SHORT_CHANNEL_EFFECTS)
def test_each_effect_moves_the_current_its_own_way(cli, card, effect):
    ratio = current(cli, "n.lib") / current(cli, "n.lib", "--without", effect)
    assert ratio < 0.99 if effect in ("mobility", "velocity_saturation") else ratio > 1.01


def test_one_sweep_plots_all_five_effects(cli, card, tmp_path):
    assert cli("sweep", "n.lib", "--vd", "0.05,1.2", "--effects", "--plot", "a.svg").status == 0
    drawn = (tmp_path / "a.svg").read_text()
    assert all(title in drawn for title in SHORT_CHANNEL_EFFECTS.values())
    assert drawn.count("stroke-dasharray") == 5 * 2 * 2 + 1


@pytest.mark.parametrize("engine", ["ngspice", "direct"])
def test_an_edited_plugin_runs_with_its_new_parameter(cli, card, tmp_path, engine):
    (tmp_path / "va").mkdir()
    (tmp_path / "va/pinchoff.va").write_text(EDITED)
    (tmp_path / "new.lib").write_text(".model nch pinchoff gnew=3m\n")
    before, edited = current(cli, "n.lib"), ["--osdi", "va", "--engine", engine]
    assert current(cli, "n.lib", *edited, "--param", "gnew=2m") == pytest.approx(2e-3)
    assert current(cli, "new.lib", *edited) == pytest.approx(3e-3)
    assert current(cli, "n.lib") == before
    misspelt = cli("sweep", "n.lib", *edited, "--outputs", "id", "--param", "gnwe=1")
    assert misspelt.status == 2 and "gnwe" in misspelt.err


def test_a_built_plugin_is_known_to_have_every_parameter():
    everything = {name: p.default for name, p in parameter_table().items() if not p.is_optional}
    Model.of_card(pinchoff.Card("all", everything, plugin=pinchoff.build_plugin()))
    with pytest.raises(pinchoff.InputError, match="has no parameter 'gnew'"):
        Model.of_card(pinchoff.Card("more", {"gnew": 1}, plugin=pinchoff.build_plugin()))


def test_a_baseline_remembers_the_changes(cli, card, tmp_path):
    (tmp_path / "suite.toml").write_text('w = "1u"\nl = "1u"\ntemp = 27\ninvariants = []\n')
    changes = ["--param", "vt0=0.3", "--without", "dibl"]
    assert cli("baseline", "n.lib", *changes, "--suite", "suite.toml", "-o", "b").status == 0
    assert cli("check", "b").status == 0
    assert cli("check", "b", "--card", "n.lib").status == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--param", "vto=1"], "did you mean 'vt0'"),
        (["--param", "tox=-1"], "tox"),
        (["--without", "dbil"], "did you mean 'dibl'"),
        (["--osdi", "none.osdi"], "none.osdi"),
        (["--osdi", "shipped.osdi", "--engine", "reference"], "runs no plugin"),
        (["--effects"], "needs --plot"),
    ],
)
def test_a_wrong_change_is_refused(cli, card, options, message):
    assert cli("build", "-o", "shipped.osdi").status == 0
    done = cli("sweep", "n.lib", *options)
    assert done.status == 2 and message in done.err
