"""The pieces of the fit, each against a known answer."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pinchoff
import pytest
from numpy.testing import assert_allclose
from pinchoff import reference
from pinchoff.data.readers.reading import read_measurements
from pinchoff.data.records import Curve, JunctionSweep, Measurements, Transistor
from pinchoff.fitting import channel, priors
from pinchoff.fitting.capacitance import fit_junction_capacitance, fit_junction_current
from pinchoff.fitting.drain_current import DrainCurrent, Scatter
from pinchoff.fitting.points import classify
from pinchoff.fitting.rules import SLACK, current_rules, slope_rule
from pinchoff.fitting.scoring import score
from pinchoff.fitting.search import Constraints, Outcome
from pinchoff.reference.scaling import with_defaults
from pytest import approx
from scipy.optimize import brentq

FREE = Constraints((), {})


def breaks_a_rule(card, lmin=1.3e-7, supply=1.2):
    """Whether a card breaches a rule over a range of sizes, and whether a slope is negative."""
    valid = {"w": (1e-6, 1e-5), "l": (lmin, 1e-5), "temp": (27, 27)}
    valid |= dict.fromkeys(("vgs", "vds", "vsb"), (0, 1.2))
    slopes, negative = slope_rule(valid, supply, card)
    rules = [slopes, *current_rules(valid, supply, card)]
    return any(rule.shortfall(card).max(initial=0) > SLACK for rule in rules), negative


def transfer(vg, current, **columns):
    zero = np.zeros(len(vg))
    curve = Curve(
        swept="vg",
        vg=vg,
        vd=zero + 1,
        vs=zero,
        vb=zero,
        id=current,
        **columns,
        setup="",
        file=Path(),
    )
    return Transistor(name="a", w=1e-6, l=1e-6, temp=27, curves=(curve,), files=())


def test_the_metric_on_a_curve_worked_by_hand():
    measured = np.array([1e-11, 1e-9, 1e-8, 2e-6, 4e-6, 8e-6])
    device = transfer(np.arange(6.0), measured, ib=np.array([0, 2e-10, 0, 0, 0, 0]))
    errors = classify(device, 1, 1e-10).errors(measured * [9, 9, np.e, 1, 1, 2])
    assert errors["sub"] == approx(1) and errors["on"] == approx(np.log(2) / np.sqrt(3))
    assert errors["gm"] == approx(np.log(3) / np.sqrt(2)) and np.isnan(errors["gds"])


@pytest.mark.parametrize(("leak", "noise"), [(1e-10, 0), (0, 1e-10), (0, 0)])
def test_the_floor_is_found_above_leakage_and_noise(leak, noise):
    vg = np.linspace(0, 1.2, 49)
    scatter = np.random.default_rng(1).normal(leak, noise, vg.size)
    floor = classify(
        transfer(vg, 1e-6 * np.logaddexp(0, (vg - 0.7) / 0.07) ** 2 + scatter), 1, None
    ).floor
    assert 3e-10 < floor < 3e-9 if leak or noise else floor < 1e-12


def test_the_jacobian_gives_the_gradient_of_the_cost(lab, tmp_path):
    card, sizes, measure = lab
    for i, (w, l) in enumerate(sizes[::3]):
        measure(card, w, l, temp=20.0 * i).to_csv(tmp_path / f"{i}.csv", index=False)
    devices = [classify(one, 1, None) for one in read_measurements(tmp_path).transistors]
    given = {"type": 1, "dits": 0.01, "kpocket": 1, "rolloff": 0.01, "tsat": 90, "vt0_s": 0.1}
    values = priors.starting_values(devices, (), 3.3, given)
    goal = DrainCurrent(devices, Scatter(devices, values["lmin"], size=0), 0.2, 1)
    params = FREE.params(priors.channel_ranges(values, 3.3, guessed=True), values)
    here = goal.quadratic(values, params)
    assert all(device.fitted["gain"].size for device in devices[1:])
    for param, slope in list(zip(params, 2 * here.gradient, strict=True)):
        moved = {param.name: values[param.name] + 1e-7 * param.slope(values[param.name])}
        change = (goal.quadratic(values | moved, params[:1]).cost - here.cost) / 1e-7
        assert change == approx(slope, rel=1e-3, abs=1e-3), param.name


@pytest.mark.parametrize(
    ("changes", "negative"),
    [
        ({"theta2": 30, "eta": 2}, True),
        ({"nweak": 1.8}, False),
        ({"gamma": 0.02}, False),
        ({"nsat_x": 0.6}, False),
    ],
)
def test_the_rules_see_broken_physics(changes, negative):
    assert breaks_a_rule({}) == (False, False) and breaks_a_rule(changes) == (True, negative)


def test_cross_validation_repeats_the_fit_without_each_size(monkeypatch):
    vg = np.linspace(0.6, 1.2, 7)
    measured = reference.evaluate({}, w=1e-6, l=1e-6, temp=27, vg=vg, vd=1, vs=0, vb=0)["id"]
    one = transfer(vg, measured)
    sized = (replace(one, name=f"d{k}", w=1e-6 * (1 + k // 2), temp=27 + k % 2) for k in range(14))
    devices, seen = [classify(each, 1, 1e-12) for each in sized], []

    def fit(kept, settings):
        seen.append({device.transistor.w for device in kept})
        return SimpleNamespace(finish=lambda: Outcome({"kgain": len(seen)})), {}

    monkeypatch.setattr(channel, "without_outliers", fit)
    errors = {}
    for part in channel.folds(devices):
        errors |= channel.errors_without(part, devices, None)
    for device in devices[::2]:
        (fold,) = (k for k, widths in enumerate(seen, 1) if device.transistor.w not in widths)
        wider = device.transistor.w / 1e-6
        assert errors[device.label]["on"] == approx(np.log(fold * wider), abs=1e-6)
    assert len(seen) == 5 and channel.folds(devices[:8]) == []


@pytest.mark.parametrize(
    ("gate", "drain", "held", "supply"),
    [(0.9, 0.9, 0.9, 0.9), (1.1, 1.1, 0.05, 1.1), (1.1, 1.0, 1.0, 1.1), (1.35, 1.35, 1.2, 1.2)],
)
def test_the_supply_is_the_one_that_was_swept_to(gate, drain, held, supply):
    ramp = np.linspace(0, 1, 5)
    (curve,) = (device := transfer(gate * ramp, ramp)).curves
    output = replace(curve, swept="vd", vg=0 * ramp + 0.5, vd=drain * ramp)
    device = replace(device, curves=(replace(curve, vd=0 * ramp + held), output))
    assert priors.find_supply([classify(device, 1, 1e-12)]) == supply


def test_data_with_a_negative_gm_do_not_give_a_card_with_one(lab, tmp_path):
    card, _, measure = lab
    unphysical = card | {"theta2": 0.5, "eta": 1.0}
    bias = {"w": 1e-5, "l": 1e-6, "temp": 27, "vg": np.linspace(1, 3.3, 50), "vd": 0.1, "vs": 0}
    assert reference.evaluate(unphysical, **bias, vb=0)["gm"].min() < 0
    measure(unphysical, 1e-5, 1e-6).to_csv(tmp_path / "a.csv", index=False)
    result = pinchoff.fit(tmp_path / "a.csv")
    assert result.problems == []
    assert reference.evaluate(result.card.parameters, **bias, vb=0)["gm"].min() > 0


@pytest.mark.parametrize("polarity", [1, -1])
def test_junctions_are_recovered_from_an_area_and_a_stripe_diode(polarity):
    truth = {"type": polarity, "cj": 1.6e-3, "cjsw": 2e-10, "mj": 0.45, "pb": 0.7, "cj_t": 0.3}
    truth |= {"js": 5e-7, "jsw": 2e-13, "nj": 1.05, "jgen": 1e-4}
    voltage = polarity * np.linspace(-1.7, 0.5, 23)

    def sweeps(output):
        for area, perimeter in [(4e-8, 8e-4), (2e-8, 0.1)]:
            for temp in (27, 125):
                diode = truth | {"ad": area, "pd": perimeter, "as": 0, "ps": 0}
                bias = {"vg": voltage - polarity, "vd": 0, "vs": 0, "vb": voltage}
                value = reference.evaluate(diode, w=1e-8, l=1e-8, temp=temp, **bias)[output]
                yield JunctionSweep(
                    name="d",
                    area=area,
                    perimeter=perimeter,
                    temp=temp,
                    voltage=voltage,
                    value=value,
                    setup="",
                    file=Path(),
                )

    data = Measurements(
        junction_capacitances=tuple(sweeps("cbd")), junction_currents=tuple(sweeps("ib"))
    )
    start = {
        k: v
        for k, v in with_defaults({"type": polarity}).items()
        if k in priors.FITTED or k == "type"
    }
    values = fit_junction_capacitance(data.junction_capacitances, 1.2, start, FREE).values
    values = fit_junction_current(data.junction_currents, 1.2, values, FREE).values
    assert_allclose([values["cj"], values["cjsw"]], [1.6e-3, 2e-10], rtol=0.02)
    errors = score(pinchoff.Card("a", values), data).errors["other"]
    assert errors["junction_capacitance"] < 0.005 and errors["junction_current"] < 0.05


def test_the_rules_see_the_third_harmonic_vanish():
    def cubic(dibltail):
        vd = 2e-3 * np.cos(np.linspace(0, 2 * np.pi, 17)[:-1])
        bias = {"w": 1e-5, "l": 1e-5, "temp": 27, "vg": 1.5, "vd": vd, "vs": 0, "vb": 0}
        return np.fft.rfft(reference.evaluate({"dibltail": dibltail}, **bias)["id"]).real[3]

    null = {"dibltail": brentq(cubic, 0, 1)}
    assert 2 in pinchoff.qa(pinchoff.Card("a", null), l=1e-5).failed
    assert breaks_a_rule(null, 1e-5, 1.5)[0] and not breaks_a_rule({}, 1e-5, 1.5)[0]
