"""One card from 77 to 400 K, on curves with the published behaviour but not from our equations."""

import numpy as np
import pandas as pd
import pinchoff
import pytest
from pinchoff import reference
from pinchoff.base.numbers import BOLTZMANN, CHARGE, ZERO_CELSIUS
from scipy.special import wrightomega

W, COX = 1e-5, 8e-3


def exact(pinch):
    """The charge in n·UT, and its integral, of drift and diffusion."""
    charge = wrightomega(pinch + 1)
    return charge, charge**2 / 2 + charge


def interpolated(pinch):
    """The same of the usual ln² law, which is still 10% off its exponential at IC = 0.01."""
    charge = 2 * np.logaddexp(0, pinch / 2)
    return charge, charge**2 / 2


# A card cannot follow the interpolation's bend, which lies where the swing is taken.
SWING_ERROR = {exact: 0.05, interpolated: 0.07}


def current(law, l, kelvin, vg, vd):
    """A square law that passes into an exponential, as in the literature on cryogenic CMOS.

    The swing levels off below 60 K and traps steepen its slope factor (Beckers, Jazaeri and Enz),
    the threshold's rise flattens, and phonons give way to Coulomb and surface scattering.
    """
    ut = BOLTZMANN / CHARGE * np.hypot(kelvin, 60.0)
    n = 1.25 + 12 / kelvin
    vt = 0.66 - 9e-4 * (np.hypot(kelvin, 120.0) - 120) - vd * (0.003 + 0.02 * 2e-7 / l)
    (qs, forward), (qd, reverse) = (law((vg - vt - n * v) / (n * ut)) for v in (0.0, vd))
    source, drain = n * ut * qs, n * ut * qd
    charge = (source + drain) / 2
    phonon = 0.05 * (kelvin / 300) ** -1.6 / (1 + 0.3 * charge)
    coulomb = 0.15 * (kelvin / 300) ** 0.3 * (1 + charge / 0.1)
    mobility = 1 / (1 / phonon + 1 / coulomb + 4 * (0.3 + charge) ** 2)
    slowed = np.hypot(1, mobility * (source - drain) / (n * l * (1.3e5 - 110 * kelvin)))
    return mobility * COX * W / l * n * ut**2 * (forward - reverse) / slowed * (1 + 0.02 * vd)


def curves(law, l, kelvin):
    gate, drain = np.linspace(0, 1.8, 91), np.linspace(0, 1.8, 37)
    biases = [(gate, 0.05), (gate, 1.8), *((vg, drain) for vg in (0.91, 1.21, 1.51, 1.79))]
    vg, vd = np.hstack([np.broadcast_arrays(*bias) for bias in biases])
    noise = np.random.default_rng(int(kelvin)).normal(0, 1e-12, vg.size)
    sizes = {"w": W, "l": l, "temp": kelvin - ZERO_CELSIUS}
    measured = current(law, l, kelvin, vg, vd) + noise
    return pd.DataFrame(sizes | {"vg": vg, "vd": vd, "id": measured})


@pytest.fixture(scope="module", params=SWING_ERROR)
def law(request):
    return request.param


@pytest.fixture(scope="module")
def cold(law, tmp_path_factory):
    path = tmp_path_factory.mktemp("cold") / "cold.csv"
    tables = [curves(law, l, kelvin) for l in (4e-7, 5e-6) for kelvin in (77, 140, 220, 300, 400)]
    pd.concat(tables).to_csv(path, index=False)
    return pinchoff.fit(path)


def test_one_sound_card_follows_every_temperature(cold):
    assert cold.problems == [] and cold.outliers == {} and "tsat" in cold.fitted["drain current"]
    for device in cold._score.devices:
        assert device.errors["on"] < 0.05 and device.errors["sub"] < 0.3, device.points.label


@pytest.mark.parametrize("kelvin", [85, 110, 180, 350])
def test_the_swing_and_drive_are_right_between_the_temperatures(cold, law, kelvin):
    vg = np.linspace(0, 1.8, 901)
    where = {"w": W, "l": 5e-6, "temp": kelvin - ZERO_CELSIUS, "vg": vg, "vd": 0.05, "vs": 0}
    ours = reference.evaluate(cold.card.parameters, **where, vb=0, outputs=["id"])["id"]
    true = current(law, 5e-6, kelvin, vg, 0.05)

    def swing(drain):
        return np.diff(np.interp([-10, -8], np.log10(drain.clip(1e-14)), vg))[0] / 2

    assert swing(ours) == pytest.approx(swing(true), rel=SWING_ERROR[law])
    assert ours[-1] == pytest.approx(true[-1], rel=0.04)
