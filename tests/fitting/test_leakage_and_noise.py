"""Tunnelling, GIDL and noise, fitted to a known card while its channel is taken as found."""

import numpy as np
import pandas as pd
import pinchoff
import pytest
from pinchoff import reference
from pinchoff.data.readers.reading import read_measurements
from pinchoff.fitting.leakage import fit_leakage, fit_noise
from pinchoff.fitting.points import classify
from pinchoff.fitting.search import Constraints
from pinchoff.reference.scaling import with_defaults
from pytest import approx

FREE = Constraints((), {})
TUNNELLING = {"jgate": 20.0, "bgate": 3.5, "jgate_t": 1.0, "jov": 2e-6, "bov": 2.5}
GIDL = {"gidl": 5.0, "vgidl": 14.0}


def measured(card, outputs, vg, folder, scatter=0.0, **columns):
    tables, rng = [], np.random.default_rng(0)
    for l, temp in [(1.3e-7, 27), (5e-6, 27), (1.3e-7, 125)]:
        gate, drain = (v.ravel() for v in np.meshgrid(vg, [0.05, 0.6, 1.2]))
        bias = {"w": 1e-5, "l": l, "temp": temp, "vg": gate, "vd": drain, "vs": 0, "vb": 0}
        found = reference.evaluate(card, **bias, outputs=outputs)
        found = {k: v + scatter * rng.normal(size=v.size) for k, v in found.items()}
        tables.append(pd.DataFrame(bias | found | columns))
    pd.concat(tables).to_csv(folder / "a.csv", index=False)
    return [classify(one, 1, None) for one in read_measurements(folder / "a.csv").transistors]


@pytest.mark.parametrize("truth", [TUNNELLING | GIDL, TUNNELLING, GIDL, {}])
def test_each_leakage_is_found_if_and_only_if_it_is_there(truth, tmp_path):
    devices = measured(truth, ["id", "ig"], np.linspace(-0.8, 1.2, 41), tmp_path, scatter=1e-13)
    values = fit_leakage(devices, 1.2, with_defaults({}), FREE).values
    assert {k for k in ("jgate", "jov", "gidl") if values[k]} == {"jgate", "jov", "gidl"} & {*truth}
    bias = {"w": 3e-6, "l": 1e-6, "temp": 80, "vg": [-0.6, 1.1], "vd": [1.1, 0.1], "vs": 0, "vb": 0}
    fitted, true = (reference.evaluate(card, **bias) for card in (values, truth))
    assert fitted["id"][0] == approx(true["id"][0], rel=0.2, abs=0)
    assert fitted["ig"][1] == approx(true["ig"][1], rel=0.2, abs=0)


def test_noise_in_weak_inversion_counts_with_its_exponent_and_temperature(tmp_path):
    truth = {"kf": 8e-22, "kf_t": 1.2, "knoisesat": 1.8}
    outputs = ["id", "sid_thermal", "sid_flicker"]
    devices = measured(truth, outputs, np.linspace(0.1, 0.3, 6), tmp_path, flicker_exponent=0.85)
    assert not any(device.scored["on"].size for device in devices)
    flicker = fit_noise("sid_flicker", devices, with_defaults({}), FREE).values
    assert [flicker[k] for k in ("kf", "kf_t", "ef")] == approx([8e-22, 1.2, 0.85], 0.03, 0)
    thermal = fit_noise("sid_thermal", devices, with_defaults({}), FREE).values
    assert thermal["knoisesat"] == approx(1.8, rel=0.03)


def test_noise_that_no_card_can_follow_fails_the_fit(lab, tmp_path):
    card, _, measure = lab
    table = measure(card, 1e-5, 1e-6).assign(sid_thermal=1e-22)
    table.to_csv(tmp_path / "a.csv", index=False)
    result = pinchoff.fit(tmp_path / "a.csv", max_parameters=12)
    assert len(result.problems) == 1 and "thermal noise badly" in result.problems[0]
    assert "thermal noise badly" in result.card.info.notes
