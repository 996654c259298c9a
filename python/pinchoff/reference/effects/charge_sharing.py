"""Eq. 4.1: the junctions hold part of the depletion charge (Yau)."""

import numpy as np

from pinchoff.reference.numerics import EPS_OXIDE, EPS_SILICON, Quantities, Value


def charge_sharing(x: Quantities) -> tuple[Value, Value]:
    """Return the body factor that is left to the gate, and what sharing adds to its fall."""
    if not (np.all(x["xj"] > 0) and np.all(x["gamma"] > 0)):
        return x["gamma"], 0.0
    root = np.sqrt(x["phi"])
    depth = 2 * EPS_SILICON * root * x["tox"] / (EPS_OXIDE * x["gamma"])
    spread = np.sqrt(1 + 2 * depth / x["xj"])
    trapezoid = x["xj"] * (spread - 1) / x["l"]
    closing = (1 + (2 * trapezoid) ** 4) ** -0.25
    share, growth = closing * trapezoid, closing * depth / (spread * x["l"])
    return x["gamma"] * (1 - share), growth / ((1 - share) * root)
