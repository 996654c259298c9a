"""`pinchoff compare` and `pinchoff demo`. tests/model/test_planted_errors.py makes them fail."""

import html
import json
import re

import numpy as np
import pinchoff
import pytest
from pinchoff import reference
from pinchoff.comparison import agreement, showcase
from pinchoff.engines import ENGINES
from pinchoff.models.card_file import shipped_cards
from pinchoff.models.parameters import EFFECTS, output_table
from pinchoff.ngspice.program import run_deck


@pytest.fixture
def one_device(monkeypatch):
    """A twelfth of the points, for tests of what is done with a comparison."""
    every = agreement.standard_blocks
    monkeypatch.setattr(agreement, "standard_blocks", lambda card: list(every(card))[4:5])


quick = pytest.mark.usefixtures("one_device")


@pytest.mark.parametrize("name", shipped_cards())
def test_every_shipped_card_agrees(name):
    result = pinchoff.compare(name)
    assert list(result.output) == list(output_table())
    assert result.passed.all(), result.to_dataframe()


@pytest.mark.parametrize("polarity", [1, -1])
def test_the_points_reach_every_region(polarity):
    card = pinchoff.Card("any", {"type": polarity})
    blocks = list(agreement.standard_blocks(card))
    vds = np.concatenate([(b.axes["vd"] - b.axes["vs"]) for b in blocks])
    assert vds.min() == -card.supply and vds.max() == card.supply and 0 in vds
    axes = blocks[8].axes
    out = pinchoff.sweep(card, **axes, engine="reference").sel(temp=27).squeeze()
    at_rest = out.sel(vd=0, vb=0)
    assert at_rest.ic[-1] > 100 and at_rest.cgb[0] > 0.9 * at_rest.cgg[-1]
    assert (polarity * out.ib).max() > 1e-6


@quick
def test_the_worst_point_can_be_rerun_and_every_file_is_written(cli, tmp_path, pmos):
    pinchoff.write_cards("p.lib", pmos)
    done = cli("compare", "p.lib", "--json", "--plot", "a.png", "--report", "a.html")
    result = json.loads(done.out)
    assert (done.status, done.err, result["passed"]) == (0, "", True)
    worst = result["outputs"][result["worst"]]
    axes = {k: worst[k] for k in ("w", "l", "temp", "vg", "vd", "vs", "vb")}
    again = pinchoff.sweep(pmos, **axes, instance={k: worst[k] for k in ("nf", "m")})
    assert again[result["worst"]].item() == pytest.approx(worst["ngspice"], rel=1e-6, abs=0)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert '<p class="pass">pch: ngspice agrees' in (tmp_path / "a.html").read_text()


@quick
def test_a_cards_effects_and_parameters_can_be_changed_first(cli, tmp_path):
    changes = ["--without", "dibl", "--param", "vt0=0.321", "--osdi", pinchoff.build_plugin()]
    assert cli("compare", "sg13g2_lv_n", *changes, "--report", "a.html").status == 0
    assert {"vt0=0.321", "dibl=0"} <= set((tmp_path / "a.html").read_text().split())


def test_floors_forgive_only_round_off():
    exact = reference.evaluate({}, w=1e-6, l=1e-6, temp=27, vg=1, vd=0, vs=0, vb=0)

    def fails(name, change):
        errors = agreement.relative_errors(exact | {name: exact[name] + change}, exact)
        return errors[name] > agreement.tolerance(name)

    assert fails("id", 2e-21) and not fails("id", 5e-22)
    assert fails("gmb", 2e-12 * exact["gds"]) and not fails("gmb", 5e-13 * exact["gds"])
    assert fails("sid_shot", 2e-5 * exact["sid_shot"]) and fails("sid_flicker", 1e-60)
    assert fails("qg", np.nan)


@pytest.mark.parametrize(
    ("name", "headline"),
    [
        ("region", r"region differs at [\d,]+ of [\d,]+ points \(ngspice \d, reference 0\) at w="),
        ("vds", r"vds differs at [\d,]+ of [\d,]+ points, off by up to 100% \(ngspice"),
    ],
)
@quick
def test_a_difference_from_zero_gets_a_headline_to_use(cli, monkeypatch, name, headline):
    def wrong(model, points, names, timeout):
        found = ENGINES["direct"].run(model, points, names, timeout)
        return found | {name: np.where(found[name] == 1.2, 0, found[name] * (found[name] != 3))}

    monkeypatch.setitem(ENGINES, "reference", ENGINES["reference"]._replace(run=wrong))
    done = cli("compare", "sg13g2_lv_n")
    assert done.status == 1 and re.search(f"Worst: {headline}", done.out), done.out
    assert "e+1" not in done.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compare", "nothing"], "nothing"),
        (["compare", "n.lib", "--plot", "a.gif"], "must end in"),
        (["compare", "n.lib", "--report", "n.lib"], "would be overwritten"),
        (["compare", "n.lib", "--osdi", "none.osdi"], "none.osdi"),
        (["demo", "n.lib", "-o", "n.lib"], "would be overwritten"),
        (["demo", "nothing"], "nothing"),
    ],
)
def test_bad_input_gives_one_line_and_loses_nothing(cli, tmp_path, nmos, arguments, message):
    pinchoff.write_cards("n.lib", nmos)
    done = cli(*arguments)
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1) and message in done.err
    assert [p.name for p in tmp_path.iterdir()] == ["n.lib"]
    assert pinchoff.load_card("n.lib") == nmos


@quick
def test_the_demo_of_a_users_card_shows_its_effects_and_a_netlist_that_runs(cli, tmp_path, pmos):
    info = pinchoff.CardInfo(credit="<script>alert(1)</script>")
    pinchoff.write_cards("cards.lib", pinchoff.Card("pch", pmos.parameters, info))
    done = cli("demo", "cards.lib", "--json")
    assert (done.status, done.err) == (0, "")
    effects = json.loads(done.out)["cards"][0]["effects"]
    assert list(effects) == list(EFFECTS) and effects["Charge sharing"] is None
    assert effects["Velocity saturation"]["Ion"] > 20 and effects["DIBL"]["DIBL"] < -15
    assert effects["Junctions"]["Cdd"] < -20 and abs(effects["Junctions"]["Ion"]) < 1e-6

    page = (tmp_path / "pinchoff-demo.html").read_text()
    assert page.count('src="data:image/svg') == page.count("src=") == 3 and "<script" not in page
    deck = html.unescape(re.findall(r"<pre>(.*?)</pre>", page, re.DOTALL)[-1])
    deck = deck.replace("./pinchoff.osdi", str(pinchoff.build_plugin()))
    (tmp_path / "one.cir").write_text(deck)
    assert re.search(r"@n1\[id\] = -\d", run_deck(tmp_path / "one.cir").log)


@quick
def test_the_demos_curves_come_from_each_engine_and_a_mismatch_fails_it(cli, monkeypatch, nmos):
    exact = ENGINES["reference"]

    def raised(*arguments):
        return {name: 1.01 * values for name, values in exact.run(*arguments).items()}

    monkeypatch.setitem(ENGINES, "reference", exact._replace(run=raised))
    shown = showcase.showcase(nmos)
    for name in "transfer", "output", "efficiency":
        curves = shown.curves[name].y
        np.testing.assert_allclose(curves["reference"], 1.01 * curves["ngspice"], 1e-6, 1e-18)
    assert (shown.curves["roll-off"].y["reference"] < shown.curves["roll-off"].y["ngspice"]).all()
    monkeypatch.setattr(showcase, "showcase", lambda _: shown)
    done = cli("demo", "sg13g2_lv_n")
    assert done.status == 1 and "MISMATCH" in done.out
