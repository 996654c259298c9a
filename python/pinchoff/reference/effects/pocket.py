"""Eq. 4.9: the drain bias removes the pocket implant next to it."""

from pinchoff.reference.numerics import Quantities, Value


def pocket(x: Quantities, vds_smooth: Value, vp_strong: Value) -> tuple[Value, Value]:
    """Return the rise of the pinch-off voltage, and what is left of the pocket's resistance."""
    removed = vds_smooth / (vds_smooth + x["vdits"])
    screened = vp_strong / (vp_strong + x["vpocket"])
    resistance = 4 * x["kpocket"] * (1 - removed) * screened * (1 - screened)
    return x["dits"] * removed * screened, resistance
