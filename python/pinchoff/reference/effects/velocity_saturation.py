"""Eq. 4.6, 4.7: the carriers' velocity saturates in a strong lateral field."""

import numpy as np

from pinchoff.reference.numerics import Quantities, Value


def velocity_limit(x: Quantities, overdrive: Value, mobility_factor: Value) -> Value:
    """Eq. 4.6: the share of the overdrive at which the drain bias saturates the velocity."""
    return 1 / (1 + _per_critical(x) * overdrive / (1.4 * mobility_factor))


def velocity_saturation(x: Quantities, delta_psi: Value, scattering: Value) -> Value:
    """Eq. 4.7: what the lateral field adds to the factor that divides the mobility."""
    bend = 0.3 * scattering
    return np.sqrt(bend**2 + (_per_critical(x) * delta_psi) ** 2) - bend


def _per_critical(x: Quantities) -> Value:
    return x["mu0"] / (x["vsat"] * x["l"]) if np.all(x["vsat"] > 0) else 0.0
