"""The fit recovers the currents of a known card, and the values of a known process."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pinchoff
import pytest
from pinchoff import reference
from pinchoff.reference.scaling import scale
from pytest import approx


@pytest.fixture(scope="module")
def process(lab, tmp_path_factory):
    """A p-channel process with two temperatures and two faulty devices, fitted once."""
    card, sizes, measure = lab
    truth = card | {"type": -1, "mu0": 0.015}
    tables = [measure(truth, w, l, seed=i) for i, (w, l) in enumerate(sizes)]
    tables += [measure(truth, w, l, temp=125, seed=99) for w, l in sizes[-4::3]]
    tables.append(measure(truth | {"kgain": 4}, 3e-6, 3.5e-7))
    tables.append(measure(truth | {"rsd": 0.05}, 2e-6, 5e-7))
    path = tmp_path_factory.mktemp("process") / "process.csv"
    pd.concat(tables).to_csv(path, index=False)
    return SimpleNamespace(
        truth=truth, result=pinchoff.fit(path, name="thick", cross_validation=False)
    )


def test_polarity_supply_and_range_come_from_the_data(process):
    card = process.result.card
    assert (card.polarity, card.supply) == (-1, 3.3)
    assert card.info.valid["l"] == (3.5e-7, 1e-5) and card.info.valid["temp"] == (27, 125)
    with pytest.warns(pinchoff.PinchoffWarning, match="extrapolated at l = 200 nm"):
        pinchoff.sweep(card, l=2e-7, engine="reference")


@pytest.mark.parametrize(("w", "l", "temp"), [(6e-7, 4e-7, 27), (3e-6, 7e-7, 85), (5e-6, 3e-6, 60)])
def test_unmeasured_sizes_and_temperatures_are_predicted(process, w, l, temp):
    bias = {"vg": -np.linspace(1.2, 3.3, 8)[:, None], "vd": [-0.2, -1.5, -3.0], "vs": 0, "vb": 0.7}
    fitted, true = (
        reference.evaluate(card, w=w, l=l, temp=temp, **bias)
        for card in (process.result.card.parameters, process.truth)
    )
    for name, limit in {"id": 0.03, "gm": 0.04, "gds": 0.12}.items():
        assert np.sqrt(np.mean(np.log(fitted[name] / true[name]) ** 2)) < limit, name


def test_the_faulty_devices_are_named_and_no_other(process):
    reasons = list(process.result.outliers.values())
    assert len(reasons) == 2
    gains = sorted(float(reason.split()[2]) for reason in reasons)
    assert gains[0] < 0.6 and gains[1] == approx(4, rel=0.1)


def test_the_card_is_sound_and_says_what_backs_it(process):
    result = process.result
    assert result.problems == [] and pinchoff.qa(result.card, min_order=5).passed
    assert result.errors["all"]["on"] < 0.015 and result.errors["other"]["isub"] < 0.2
    assert result.card.info.errors == result.errors
    assert "gate capacitance" in result.card.info.notes
    assert "substrate current" not in result.card.info.notes


def scattered(card, measure, folder):
    """Fifteen sizes with 0.3% of noise, each with its own threshold and gain by Pelgrom's law."""
    rng, (w0, l0) = np.random.default_rng(1), (card.info.valid[name][0] for name in "wl")
    tables = []
    for w, l in product([w0, 4 * w0, 1e-5], l0 * np.array([1, 1.4, 2.2, 5, 25])):
        dvt, gain = rng.normal(size=2) * [1.2 * card.value("tox"), 1.5e-8] / np.sqrt(w * l)
        table = measure(
            {**card.parameters, "dvt": dvt, "kgain": 1 + gain}, w, l, supply=card.supply
        )
        tables.append(table.assign(id=table["id"] * rng.normal(1, 3e-3, len(table))))
    pd.concat(tables).to_csv(folder / "a.csv", index=False)
    return folder / "a.csv"


@pytest.mark.parametrize(
    "process",
    [
        {"tox": 4e-9, "doping": 6e17, "xj": 1.2e-7},
        {"tox": 12e-9, "doping": 1e17, "xj": 1e-7, "polarity": "p"},
    ],
)
def test_the_values_of_a_process_card_are_recovered(lab, tmp_path, process):
    truth = pinchoff.derive_card(**process)
    data = scattered(truth, lab[2], tmp_path)
    result = pinchoff.fit(data, fix={"tox": process["tox"]}, cross_validation=False)
    for name in ("vt0", "gamma", "phi", "xj", "mu0", "vsat"):
        assert result.card.value(name) == approx(truth.value(name), rel=0.2), name
    shortest = (
        scale(card.parameters, 1e-5, truth.info.valid["l"][0], 27) for card in (result.card, truth)
    )
    ours, true = ([x["dibl"], x["clm"]] for x in shortest)
    assert ours == approx(true, rel=0.2)
    xj = result.process["xj"]
    assert abs(np.log(xj["prior"] / process["xj"])) > 0.4 and xj["basis"] == "measured"
    assert abs(xj["value"] - process["xj"]) < 3 * xj["uncertainty"] < process["xj"]
    assert result.process["tox"]["basis"] == "given" and result.outliers == {}
    assert not [
        name
        for name in result.card.parameters
        if name.startswith(("vt0_", "gamma_")) and name != "vt0_t"
    ]


def test_what_currents_cannot_decide_is_assumed_and_said_to_be(process):
    known = process.result.process
    assert [known[name]["basis"] for name in ("tox", "xj", "vt0")] == [
        "assumed",
        "assumed",
        "measured",
    ]
    assert known["xj"]["value"] == approx(3.5e-7 / 3, rel=5e-3) == known["xj"]["prior"]
    assert known["mu0"]["uncertainty"] > 0.1 * known["mu0"]["value"], "it goes with the oxide"
    assert "Assumed rather than measured: tox" in process.result.card.info.notes


def test_steep_roll_off_at_the_shortest_length_is_no_outlier(lab, tmp_path):
    card, sizes, measure = lab
    truth = card | {"lmin": 2.8e-7, "lshort": 2.5e-8, "vt0_s": -0.6, "nweak_s": 0.5, "dibl": 0.15}
    tables = [measure(truth, w, l) for w, l in [(1e-5, 2.8e-7), *sizes[4:]]]
    pd.concat(tables).to_csv(tmp_path / "a.csv", index=False)
    result = pinchoff.fit(tmp_path / "a.csv", cross_validation=False)
    assert result.outliers == {} and result.card.info.valid["l"][0] == 2.8e-7
    # The true card fails a quality test there, and the fit must say so rather than lose the device.
    assert max(device.errors["on"] for device in result._score.devices) < 0.16
    assert "Tree-top" in result.problems[0]


def test_one_transistor_holds_every_scaling_term(one_device):
    result = pinchoff.fit(one_device)
    assert result.errors["all"]["on"] < 0.015 and result.errors["all"]["sub"] < 0.1
    assert not [name for name in result.fitted["drain current"] if "_" in name]
    assert "do not determine" in result.held["vt0_l"] and "do not determine" in result.held["mu0_t"]
    assert "cross_validated" not in result.errors and result.problems == []
    assert pinchoff.fit(one_device).card == result.card


@pytest.mark.parametrize(("vt0", "noise"), [(-0.1, 1e-12), (1.2, 1e-9)])
def test_other_thresholds_and_noisier_instruments(lab, tmp_path, vt0, noise):
    card, _, measure = lab
    measure(card | {"vt0": vt0}, 1e-5, 1e-6, noise=noise).to_csv(tmp_path / "a.csv", index=False)
    errors = pinchoff.fit(tmp_path / "a.csv").errors["all"]
    assert errors["on"] < 0.02 and errors["sub"] < 0.12


def test_capacitance_is_fitted_without_moving_the_current(lab, tmp_path):
    card = lab[0] | {"tox": 6e-9, "dlc": 5e-8, "dvtc": -0.05, "dvfb": -0.2, "impact": 0}
    axes = {"w": 1e-5, "l": [3.5e-7, 1e-6, 5e-6], "vg": "-3:3.3:0.1", "vd": "0:3.3:0.55"}
    true = pinchoff.sweep(pinchoff.Card("a", card), **axes, outputs="id,cgg", engine="reference")
    true.to_dataframe().to_csv(tmp_path / "a.csv")
    result = pinchoff.fit(tmp_path / "a.csv")
    assert result.errors["other"]["gate_capacitance"] < 0.01 and result.errors["all"]["on"] < 0.02
    assert result.card.value("tox") == approx(6e-9, rel=0.02)


@pytest.mark.parametrize("peer", ["bsim4", "psp"])
def test_a_foreign_model_is_matched_at_a_size_between(peer, request):
    model = request.getfixturevalue(peer)
    result = pinchoff.fit(model, w="5u", l="0.25u,0.6u,2u")
    assert result.problems == [] and result.card.info.valid["l"] == (2.5e-7, 2e-6)
    quantities = {name.partition("_")[0] for name in result.fitted["drain current"]}
    assert all(result.card.value(name) != 0 for name in quantities), (
        "a term of an effect that is off"
    )
    at = {"w": "5u", "l": "1u", "vg": [0.6, 0.9, 1.2], "vd": [0.1, 1.0]}
    ours, theirs = pinchoff.sweep(result.card, **at), pinchoff.sweep(model, **at)
    pairs = [("id", "id", 0.08), ("gm", "gm", 0.12), ("cgg", "cgg", 0.05)]
    pairs += [("sid_thermal", "sid_white", 0.2), ("sid_flicker", "sid_flicker", 0.35)]
    for name, their_name, limit in pairs:
        assert np.sqrt((np.log(ours[name] / theirs[their_name]) ** 2).mean()) < limit, name
