"""Eq. 4.2: drain-induced barrier lowering (Fjeldly and Shur)."""

from pinchoff.reference.numerics import Quantities, Value


def dibl_coefficient(x: Quantities, psi: Value) -> Value:
    """Return the fall of the threshold per volt of drain bias, at the surface potential `psi`."""
    return x["dibl"] * (1 + x["diblbody"] * ((psi / x["phi"]) ** 2 - 1))
