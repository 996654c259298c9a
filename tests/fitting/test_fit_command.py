import json

import pinchoff
import pytest
from pinchoff.fitting import running
from pinchoff.models.card_file import read_cards


def test_it_writes_a_card_and_a_report_and_lists_what_it_skipped(cli, one_device, tmp_path):
    (tmp_path / "photo.png").write_bytes(b"\x89PNG")
    (tmp_path / "broken.csv").write_text("vg,id\n1,")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/mine.html").write_text("my notes")
    done = cli("fit", ".", "--exclude", "broken*", "--name", "Mine", "-o", "out/mine.lib")
    assert done.status == 0, done.err
    assert "photo.png" in done.out and "broken.csv" in done.out and "quality tests" in done.err
    assert "passes all" in done.out and "No measurement backs: gate capacitance" in done.out
    assert len(done.out.splitlines()) < 22 and "Held" not in done.out
    card = pinchoff.load_card("out/mine.lib")
    assert card.name == "mine" and f"{card.info.errors['all']['on']:.3f}" in done.out
    assert "Supply: 3.3 V" in done.out and "mine-2.html" in done.out
    assert "The process" in (tmp_path / "out/mine-2.html").read_text()
    assert (tmp_path / "out/mine.html").read_text() == "my notes"
    assert str(tmp_path) not in (tmp_path / "out/mine.lib").read_text()


def test_fixing_bounding_starting_and_appending(cli, one_device, tmp_path):
    first = pinchoff.Card("a", {"kf": 3e-22, "gamma": 0.66, "lmin": 1e-6, "tox": 8e-9, "vt0": 0.7})
    pinchoff.write_cards(tmp_path / "cards.lib", first)
    rulings = ["--fix", "gamma,rsd=0.6m", "--bound", "vt0=0.5:0.6", "--max-parameters", 9]
    rulings += ["--supply", "3V", "--prior", "xj=150n:5%,tox=7n"]
    done = cli(
        "fit",
        one_device,
        "--start",
        "cards.lib",
        *rulings,
        "--name",
        "b",
        "--append",
        "-o",
        "cards.lib",
        "--json",
    )
    result = json.loads(done.out)
    kept, fitted = read_cards(tmp_path / "cards.lib")
    assert kept == first and dict(fitted.parameters) == result["parameters"]
    assert [fitted.value(name) for name in ("gamma", "rsd", "kf")] == [0.66, 6e-4, 3e-22]
    assert fitted.value("vt0") == pytest.approx(0.6, abs=1e-3) and "vt0" in result["at_bound"]
    assert fitted.supply == result["supply"] == 3 and fitted.value("tox") == 7e-9
    stated = [
        [result["process"][k][key] for key in ("basis", "uncertainty")] for k in ("xj", "tox")
    ]
    assert stated == [["given", pytest.approx(u, rel=0.1, abs=0)] for u in (7.5e-9, 7e-10)]
    assert len(result["fitted"]["drain current"]) <= 9


def test_a_card_that_is_appended_during_a_fit_is_kept(cli, one_device, tmp_path, monkeypatch):
    def overtaken(*arguments, **options):
        pinchoff.write_cards(tmp_path / "a.lib", pinchoff.Card("other"))
        return fit(*arguments, **options)

    fit = running.fit
    monkeypatch.setattr(running, "fit", overtaken)
    done = cli("fit", one_device, "--max-parameters", 6, "--append", "-o", "a.lib")
    assert [card.name for card in read_cards(tmp_path / "a.lib")] == ["fitted", "other"], done.err


def test_a_card_that_fails_a_quality_test_is_written_with_status_1(cli, one_device, tmp_path):
    done = cli("fit", one_device, "--fix", "nweak=2.5", "-o", "a.lib")
    assert done.status == 1 and "FAILED: fitted fails" in done.out and "6 (Slope ratio)" in done.out
    assert (tmp_path / "a.lib").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--fix", "gama=1"], "did you mean 'gamma'"),
        (["--fix", "tox=1"], "outside its range"),
        (["--fix", "type=-1"], "different polarity"),
        (["--bound", "vt0=1"], "NAME=LOW:HIGH"),
        (["--bound", "vt0=1:0"], "must be below"),
        (["--bound", "ldiff=0:1u"], "never fitted"),
        (["--bound", "vt0=0:1", "--fix", "vt0"], "both fixed and bounded"),
        (["--prior", "xj=60n:20"], "NAME=VALUE:N%"),
        (["--prior", "xj=0"], "other than 0"),
        (["--prior", "xj=60n:-5%"], "uncertainty of xj must be from"),
        (["--prior", "xj=60n", "--fix", "xj"], "both fixed and"),
        (["--supply", "90"], "needs a supply of"),
        (["--start", "sg13g2_lv_p"], "different polarity"),
        (["--name", "two words"], "cannot name a model"),
        (["--name", "1n"], "start it with a letter"),
        (["--w", "1u,2u"], "takes one value"),
        (["--append"], "has been edited"),
        (["--report", "one.csv"], "would be overwritten"),
        (["missing.csv"], "missing.csv"),
        (["--instance", "M1 {d} {g} {s} {b} n w={w} l={l}", "--include", "one.csv"], "either DATA"),
    ],
)
def test_bad_input_leaves_the_old_card(cli, one_device, tmp_path, arguments, message):
    (tmp_path / "a.lib").write_text("* precious\n")
    done = cli("fit", one_device, "-o", "a.lib", *arguments)
    assert done.status == 2 and message in done.err
    assert (tmp_path / "a.lib").read_text() == "* precious\n"


def test_data_that_cannot_make_a_card_are_refused(cli, lab, tmp_path):
    card, _, measure = lab
    measure(card, 1e-6, 1e-6).to_csv(tmp_path / "n.csv", index=False)
    measure(card | {"type": -1}, 2e-6, 1e-6).to_csv(tmp_path / "p.csv", index=False)
    measure(card, 1e-6, 1e-6)[20:26].to_csv(tmp_path / "few.csv", index=False)
    assert "mix n-channel" in cli("fit", "n.csv", "p.csv", "-o", "a.lib").err
    assert "at least 10 points" in cli("fit", "few.csv", "-o", "a.lib").err
    assert not (tmp_path / "a.lib").exists()
