"""A twin's reported threshold and saturation voltage follow those that its kit reports."""

from dataclasses import replace

import pytest
from pinchoff import Card, CardInfo, ForeignModel
from pinchoff.models.loading import load_model
from pinchoff.models.twin_bins import Bins
from pinchoff.twins.annotation import fit_annotation
from pinchoff.twins.sampling import sample
from pytest import approx

INFO = CardInfo(supply=1.2, valid={"w": (1.5e-7, 1e-5), "l": (1.3e-7, 1e-5)})


@pytest.fixture(scope="module")
def samples():
    return sample(load_model(Card("plain", {}, INFO)), Bins(), 60, 1, 60, ends=True)


@pytest.mark.parametrize("sign", [1, -1])
def test_planted_definitions_are_found(samples, sign):
    planted = {"dvth": 0.08, "dvth_t": -0.05, "kvdss": 0.7, "nvdss": 2.0}
    kit = replace(load_model(Card("kit", planted | {"opstyle": 1, "type": sign}, INFO)), card=None)
    found = fit_annotation(kit, samples, {"type": 1}, 60)
    assert {name: found[name] for name in planted} == approx(planted, rel=0.05)


@pytest.mark.filterwarnings("ignore:the outputs of")
def test_a_kit_that_reports_nothing_leaves_the_card_alone(samples, tmp_path):
    (tmp_path / "kit.lib").write_text(".subckt fet d g s b w=1 l=1\nr1 d s 1k\n.ends\n")
    kit = ForeignModel("x1 {d} {g} {s} {b} fet w={w} l={l}", include=tmp_path / "kit.lib")
    assert fit_annotation(replace(load_model(kit), info=INFO), samples, {"type": 1}, 60) == {}
