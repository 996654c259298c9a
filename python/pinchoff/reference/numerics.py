"""Constants and helper functions. They take complex biases too, for complex-step derivatives."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import constants
from scipy.special import wrightomega

# A float, or an array of floats or complex numbers; NumPy's own types cannot say that usefully.
Value = Any
Quantities = Mapping[str, Value]

CHARGE = constants.elementary_charge
BOLTZMANN = constants.Boltzmann
EPS_OXIDE = 3.9 * 8.8541878128e-12
EPS_SILICON = 11.7 * 8.8541878128e-12
T_NOMINAL = 300.15


def thermal_voltage(kelvin: Value) -> Value:
    """Return kT/q."""
    return BOLTZMANN * kelvin / CHARGE


def smooth_max(x: Value, width: Value) -> Value:
    """Eq. 1.1: max(x, 0), rounded over a width."""
    return (x + np.sqrt(x**2 + width**2)) / 2


def magnitude(x: Value) -> Value:
    """Return |x| in a form that keeps the complex step."""
    return np.where(np.real(x) < 0, -x, x)


def barrier_passage(drive: Value, barrier: Value) -> Value:
    """Eq. 6.6, 6.10: exp(-barrier/drive), and zero below exp(-50)."""
    active = 50 * np.real(drive) > np.real(barrier)
    return np.where(active, np.exp(-barrier / np.where(active, drive, 1.0)), 0.0)


def bounded_exp(x: Value, knee: Value) -> Value:
    """Return exp(x) up to the knee, and its tangent from there."""
    past = np.where(np.real(x - knee) > 0, x - knee, 0.0)
    return np.exp(x - past) * (1 + past)


def normalised_charge(v: Value) -> Value:
    """Eq. 1.2, solved exactly: 2q is the Wright omega function of v + ln 2."""
    q = wrightomega(np.real(v) + np.log(2)) / 2
    if np.iscomplexobj(v):
        return q + 1j * np.imag(v) * q / (1 + 2 * q)
    return q


def depletion_root(above_flat_band: Value, gamma: Value, width: Value) -> Value:
    """Eq. 1.3: the positive r with r² + gamma·r = smooth_max(above_flat_band)."""
    gate = smooth_max(above_flat_band, width)
    return gate / (np.sqrt(gate + gamma**2 / 4) + gamma / 2)


def creep(vds_smooth: Value, onset: Value) -> Value:
    """Eq. 1.4: how the channel's lower end creeps up with the drain bias."""
    return 0.05**2 * (1 / onset - 1 / (onset + vds_smooth))
