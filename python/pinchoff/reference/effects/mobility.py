"""Eq. 4.3 to 4.5: the parts of the factor that divides the mobility."""

from pinchoff.reference.numerics import EPS_OXIDE, Quantities, Value


def surface_scattering(x: Quantities, depletion: Value, inversion: Value) -> Value:
    """Eq. 4.3: the vertical field's part, which is 1 without a field."""
    field = depletion + x["eta"] * inversion
    return 1 + x["theta1"] * field + x["theta2"] * field**2


def coulomb_scattering(x: Quantities, inversion: Value) -> Value:
    """Eq. 4.4: the dopants' part, which the channel screens."""
    return x["coulomb"] / (1 + inversion / x["vscreen"])


def series_resistance(x: Quantities) -> Value:
    """Eq. 4.5: the part of the source's and drain's resistance, per volt of inversion charge."""
    ohm_metres = x["rsd"] + x["rsh"] * (x["nrd"] + x["nrs"]) * x["w"]
    return x["factuo"] * x["mu0"] * EPS_OXIDE / x["tox"] / x["l"] * ohm_metres
