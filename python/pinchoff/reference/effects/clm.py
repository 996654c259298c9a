"""Eq. 4.8: channel-length modulation."""

from pinchoff.reference.numerics import Quantities, Value


def length_modulation(x: Quantities, vds_excess: Value, vds_sat: Value) -> Value:
    """Return the drawn length over the length that is left to the channel."""
    early = x["clm"] * vds_excess / (vds_excess + x["kclm"] * vds_sat)
    return 1 + x["lambda"] * vds_excess + early
