import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pinchoff import Card, CardInfo, InputError, PinchoffWarning, load_card, write_cards
from pinchoff.models.card import warn_outside_range
from pinchoff.models.card_file import cards_text, parse_card, read_cards, shipped_cards
from pinchoff.models.parameters import parameter_table

SPELLINGS = [
    ".model a pinchoff type=-1 vt0=0.45 tox=3e-9",
    ".MODEL A PINCHOFF ( TYPE = -1, VT0 = 450mV, TOX = 3N )",
    ".model a pinchoff\r\n* why\r\n\r\n+ type=-1 ; polarity\r\n  +vt0=.45 $ fitted\r\n+tox=3nm //",
    ".model a\n+ pinchoff type -1 vt0=\n+ {0.45} \\\\\ntox='3n'",
    "\ufeff.model\ta\tpinchoff\ttype=-1\u00a0vt0=0.45 tox=3n vt0=0.45",
    "title\n.param x=1\n.model d1 d is={x}\n.lib tt\n.subckt s 1 2\nr1 1 2 1k\n"
    ".model a pinchoff type=-1 vt0=0.45 tox=3n\n.ends\n.endl\n.control\nx = 1\n.endc\n.end",
]


@pytest.mark.parametrize("text", SPELLINGS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_cards_read_the_same_however_written(tmp_path, text, encoding):
    path = tmp_path / "my card.lib"
    path.write_bytes((text.lstrip("\ufeff") if "16" in encoding else text).encode(encoding))
    assert load_card(path) == Card("a", {"type": -1, "vt0": 0.45, "tox": 3e-9})
    assert load_card(f"{path}:A").polarity == -1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (".model a pinchoff\n+ vto=0.4", "line 2: unknown parameter 'vto'; did you mean 'vt0'"),
        (".model a pinchoff tox=-1n", "tox = -1e-09 is outside its range"),
        (".model a pinchoff type=0", "outside its range"),
        (".model a pinchoff type=0.5", "whole number"),
        (".model a pinchoff vt0=nan", "not a number"),
        (".model a pinchoff vt0=0,45", "decimal comma"),
        (".model a pinchoff vt0={x + 1}", "line 1: the card's expressions cannot be worked out.*x"),
        (".model a pinchoff vt0=", "no value"),
        (".model a pinchoff vt0=0.4 vt0=0.5", "twice"),
        (".model a pinchoff pmos", "type=-1"),
        (".model a pinchoff\nvt0=0.4", "line 2: a continuation line must start with"),
        (".model a nmos level=14", "--include and --instance"),
        (".model a pinchoff\n.model b pinchoff", "holds a, b; choose one"),
        (
            ".lib tt\n.model a pinchoff\n.endl\n.lib ss\n.model a pinchoff",
            "line 2 and card, line 5",
        ),
        (".model a pinchoff level=1", "already chooses the equations"),
        (".model a pinchoff tnom=25", "those at 27 C"),
        (".model a pinchoff vt0={agauss(0.4,0.01,1)}", "draws random numbers"),
        ("* pinchoff card format 2\n.model a pinchoff", "upgrade"),
        ("*| supply = \n.model a pinchoff", "not valid TOML"),
        ("*| suply = 1\n.model a pinchoff", "did you mean 'supply'"),
        ("*| valid.l = [2, 1]\n.model a pinchoff", "low, high"),
    ],
)
def test_bad_cards_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_card(text)


def test_bracket_that_ngspice_misreads_is_read_and_reported():
    with pytest.warns(PinchoffWarning, match="drop type"):
        assert parse_card(".model a pinchoff(type=-1 vt0=0.3)").polarity == -1


@given(notes=st.text(), vt0=st.floats(0.1, 0.9))
def test_any_provenance_stays_a_comment_and_reads_back(notes, vt0):
    info = CardInfo(notes=notes, supply=1.8, valid={"l": (1e-7, 1e-5)}, errors={"on": {"rms": 2.5}})
    card = Card("a", {"vt0": np.float64(vt0)}, info)
    text = cards_text([card])
    assert parse_card(text) == card
    assert [line for line in text.split("\n") if line[:1] not in "*+"] == [".model a pinchoff"]


def test_each_model_in_a_file_keeps_its_own_provenance(tmp_path):
    cards = [Card("n", {}, CardInfo(data="wafer 1")), Card("p", {"type": -1})]
    write_cards(tmp_path / "two.lib", cards)
    assert read_cards(tmp_path / "two.lib") == cards
    with pytest.raises(InputError, match="no model 'q'; it holds n, p"):
        load_card(f"{tmp_path}/two.lib:q")


def test_shipped_cards_load_by_name():
    assert {"sg13g2_lv_n", "sg13g2_lv_p"} <= set(shipped_cards())
    assert [load_card(name).name for name in shipped_cards()] == list(shipped_cards())
    with pytest.raises(InputError, match="sg13g2_lv_n"):
        load_card("sg13")


def test_cards_are_values(nmos):
    changed = nmos.with_parameters(vt0=0.123)
    assert (changed.value("vt0"), dict(nmos.parameters)) == (0.123, {})
    assert nmos.value("vt0") == parameter_table()["vt0"].default
    assert {pickle.loads(pickle.dumps(changed))} == {changed}
    with pytest.raises(TypeError):
        changed.parameters["vt0"] = 1


def test_supply_follows_the_oxide_unless_recorded():
    assert [Card("a", {"tox": tox}).supply for tox in (2.6e-9, 4.1e-9, 7e-9)] == [1.2, 1.8, 3.3]
    assert Card("a", {}, CardInfo(supply=0.9)).supply == 0.9


def test_only_requests_outside_the_valid_range_warn():
    card = Card("a", {}, CardInfo(valid={"l": (1.3e-7, 1e-5), "vgs": (0, 1.2)}))
    with warnings.catch_warnings(action="error"):
        warn_outside_range(card, l=[1.3e-7, 1e-5], vgs=-1.2, temp=500)
    with pytest.warns(PinchoffWarning, match=r"l = 100 nm .* \|vgs\| = 2 V"):
        warn_outside_range(card, l=[1e-7, 1e-6], vgs=[0, -2])
