"""The default suite notices small changes, and names them as an engineer would."""

from functools import cache

import numpy as np
import pinchoff
import pytest
from pinchoff import reference
from pinchoff.engines import evaluate
from pinchoff.models.card_file import shipped_cards
from pinchoff.models.loading import load_model
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import Points
from pinchoff.regression.simulate import run_devices
from pinchoff.regression.suite import plan_suite


@pytest.fixture(scope="module")
def recorded(nmos, tmp_path_factory):
    return pinchoff.baseline(nmos, tmp_path_factory.mktemp("nmos"), jobs=1).parent


@pytest.mark.parametrize(
    ("name", "factor", "step", "headline"),
    [
        ("vt0", 1, 1e-4, "threshold up 0.1 mV, on every device"),
        ("vt0_s", 1, 3e-3, "threshold up 3 mV, mostly at the shortest length"),
        ("vt0_n", 1, -2e-3, "threshold down 2 mV, only at the narrowest width"),
        ("vt0_t", 1.01, 0, "only away from 27 C"),
        ("kgain", 1.001, 0, " up 0.1%, on every device"),
        ("dibl", 1.1, 0, "DIBL up"),
        ("cov", 1.001, 0, "gate capacitance up"),
        ("kf", 1.001, 0, "flicker noise up 0.1% at every bias, on every device"),
        ("khot", 1.01, 0, "white noise up"),
        ("ef", 1.001, 0, "flicker exponent up 0.1% at every bias"),
    ],
)
def test_the_first_finding_names_the_change(recorded, nmos, name, factor, step, headline):
    card = nmos.with_parameters(**{name: nmos.value(name) * factor + step})
    result = pinchoff.check(recorded, card, jobs=1)
    assert not result
    assert headline in result.findings[0].message
    assert len(result.findings) < 20
    assert [line.split()[1] for line in result.differences] == [name]


def test_a_flipped_polarity_fails_at_the_recorded_biases(recorded, pmos):
    result = pinchoff.check(recorded, pmos, jobs=1)
    assert "threshold no longer defined, on every device" in [f.message for f in result.findings]


def test_a_change_that_moves_nothing_passes_and_is_mentioned(recorded, nmos):
    result = pinchoff.check(recorded, nmos.with_parameters(vimpact=20), jobs=1)
    assert result.passed
    assert result.differences == (f"card: vimpact {nmos.value('vimpact'):g} -> 20",)


def test_the_number_of_workers_changes_no_byte(recorded, nmos, tmp_path):
    again = pinchoff.baseline(nmos, tmp_path, jobs=3)
    assert again.read_bytes() == (recorded / again.name).read_bytes()


@pytest.mark.parametrize("name", shipped_cards())
def test_every_parameter_of_a_shipped_card_is_watched(name):
    card = pinchoff.load_card(name)
    suite = plan_suite(load_model(card), None, {})
    # Most terms act on the hot, narrow and short device, and most show in its drain current.
    devices = sorted(suite.devices, key=lambda d: (-d.temp, d.w * d.l))
    sizes = {name: getattr(devices[0], name) for name in ("w", "l", "temp")}
    points = Points(**sizes, **suite.sweeps["saturation"].points())
    first = evaluate(card, points, ["id"], by=["terminals"])
    before = cache(lambda device: run_devices(load_model(card), [device], suite)[device.label])

    def moved(old, new):
        finite = {key: values for key, values in old.items() if np.isfinite(values).all()}
        return any(marks.any() for marks in suite.moved(finite, new).values())

    def caught(changed):
        return moved(first, evaluate(changed, points, ["id"], by=["terminals"])) or any(
            moved(before(device)[sweep], curves)
            for device in devices
            for sweep, curves in run_devices(load_model(changed), [device], suite)[
                device.label
            ].items()
        )

    assert not caught(card)
    changes = {key: nudged(card, key) for key in card.parameters if key != "type"}
    missed = [key for key, changed in changes.items() if not caught(changed)]
    assert [key for key in missed if matters(card, changes[key], suite)] == []
    ranges = {key for key in changes if key.endswith(("min", "max"))}
    assert len(set(missed) - ranges) < len(changes) / 5, missed


def nudged(card, name):
    parameter, value = parameter_table()[name], card.value(name)
    step = max(0.01 * abs(value), 1e-3 * ("_" in name)) or 1e-4 * parameter.high
    return card.with_parameters(
        **{name: value + (step if value + step < parameter.high else -step)}
    )


def matters(card, changed, suite):
    """Tell whether the reference sees a change anywhere in the suite's range."""
    uniform = np.random.default_rng(0).uniform
    sizes = {key: np.log([getattr(d, key) for d in suite.devices]) for key in "wl"}
    points = {key: np.exp(uniform(v.min(), v.max(), 4000)) for key, v in sizes.items()}
    spans = {"vg": (-1, 1), "vd": (0.02, 1), "vs": (0, 0), "vb": (-1, 0)}
    points |= {k: card.polarity * card.supply * uniform(*v, 4000) for k, v in spans.items()}
    points["temp"] = uniform(-40, 125, 4000)
    old, new = (reference.evaluate(one.parameters, **points) for one in (card, changed))
    floors = {"id": 1e-18, "ib": 1e-18, "cgg": 0, "cdd": 0, "sid_thermal": 1e-36}
    floors["sid_flicker"] = 1e-36
    return not all(np.allclose(new[k], old[k], rtol=1e-4, atol=v) for k, v in floors.items())
