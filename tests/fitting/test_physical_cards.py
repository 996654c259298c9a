"""Cards are physical: the shipped ones, and those that a fit makes of data with a known effect."""

from pathlib import Path

import numpy as np
import pandas as pd
import pinchoff
import pytest
from pinchoff import reference
from pinchoff.fitting import priors
from pinchoff.models.card_file import shipped_cards
from pinchoff.reference.scaling import scale
from pytest import approx

FITTED = [name for name in shipped_cards() if name.startswith(("sg13g2_lv", "sky130_01v8"))]


def sizes(card):
    w, l = (np.geomspace(*card.info.valid[name], 25) for name in ("w", "l"))
    return w[:, None, None], l[:, None]


def fit_tables(folder, tables, **options):
    pd.concat(tables).to_csv(folder / "a.csv", index=False)
    return pinchoff.fit(folder / "a.csv", **options)


@pytest.mark.parametrize("name", FITTED)
def test_a_shipped_card_has_every_named_effect_and_stays_in_range(name):
    card = pinchoff.load_card(name)
    assert all(card.parameters[key] > 0 for key in ("xj", "dibl", "clm", "theta1", "vsat"))
    assert 2e-8 <= card.value("xj") <= 1e-7 and 5e4 < card.value("vsat") < 1.5e5
    assert (card.value("lmax"), card.value("wmax")) == tuple(card.info.valid[k][1] for k in "lw")
    for distance in (0.0, card.value("samin")):
        x = scale({**card.parameters, "sa": distance, "sb": distance}, *sizes(card), 27.0)
        assert np.max(x["mu0"]) <= {1: 0.14, -1: 0.048}[card.polarity]
        for key in priors.CHANNEL.keys() - {"tsat"}:
            ends = priors.CHANNEL[key]
            least = ends.low if ends.low >= 1e-3 else min(ends.low, 0)  # The others may fade away.
            assert least <= np.min(x[key]) and np.max(x[key]) <= ends.high, key


@pytest.mark.parametrize("name", FITTED)
@pytest.mark.parametrize("vd", [0.05, 1.2])
def test_coulomb_scattering_stands_in_for_no_threshold(name, vd):
    card = pinchoff.load_card(name)
    w, l = (size[::3] for size in sizes(card))
    vg = np.linspace(-0.2, 1.8, 201)
    bias = {"w": w, "l": l, "temp": 27, "vg": vg, "vd": vd, "vs": 0, "vb": 0, "outputs": ["id"]}
    thresholds = []
    for change in ({}, {"coulomb": 0}):
        channel = {**card.parameters, "type": 1, "jgate": 0, "jov": 0, "gidl": 0, **change}
        per_square = (reference.evaluate(channel, **bias)["id"] * l / w).reshape(-1, vg.size)
        thresholds.append([np.interp(np.log(1e-7), np.log(row), vg) for row in per_square])
    assert 0 < np.max(np.subtract(*thresholds)) <= 0.025


def test_a_mobility_beyond_silicons_is_not_followed(lab, tmp_path):
    card, all_sizes, measure = lab
    truth = card | {"mu0_l": 1.6, "coulomb": 0.1}
    tables = [measure(truth, w, l) for w, l in all_sizes[-4:]]
    result = fit_tables(tmp_path, tables, fix={"tox": card["tox"]})
    assert scale(truth, 1e-5, 3.5e-7, 27.0)["mu0"] > 0.2
    assert scale(result.card.parameters, 1e-5, 3.5e-7, 27.0)["mu0"] <= 0.14
    assert "mu0" in result.at_bound


def test_stress_is_fitted_from_the_distances_to_the_isolation(lab, tmp_path):
    card, _, measure = lab
    truth = card | {"vt0_a": 0.03, "mu0_a": -0.12}
    tables = [
        measure(truth | {"sa": sa, "sb": sa}, 1e-5, 5e-7).assign(sa=sa, sb=sa)
        for sa in (3e-7, 6e-7, 3e-6)
    ]
    fitted = fit_tables(tmp_path, tables).card.parameters
    bias = {"w": 1e-5, "l": 5e-7, "temp": 27, "vg": [0.5, 3.0], "vd": 0.1, "vs": 0, "vb": 0}

    def change(parameters):
        near, far = ({**parameters, "sa": sa, "sb": sa} for sa in (4e-7, 2e-6))
        return np.log(
            reference.evaluate(near, **bias)["id"] / reference.evaluate(far, **bias)["id"]
        )

    assert change(fitted) == approx(change(truth), rel=0.1)


def test_a_native_device_gives_a_card_that_passes():
    result = pinchoff.fit(Path(__file__).with_name("native.csv"))
    assert result.problems == [] and result.errors["all"]["on"] < 0.02


def test_one_sweep_at_a_low_drain_bias_gives_a_sound_card(lab, tmp_path):
    card, _, measure = lab
    result = fit_tables(tmp_path, [measure(card, 1e-5, 1e-6)[:34]])
    assert result.problems == [] and result.errors["all"]["on"] < 0.01
