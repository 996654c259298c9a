"""Eq. 6.2 to 6.5 and 7.3: one junction of an n-channel device."""

from dataclasses import dataclass

import numpy as np

from pinchoff.reference.numerics import (
    CHARGE,
    T_NOMINAL,
    Quantities,
    Value,
    bounded_exp,
    magnitude,
    smooth_max,
    thermal_voltage,
)


@dataclass(frozen=True)
class Junction:
    """Current into the diffusion, its charge, and the density of its shot noise."""

    current: Value
    charge: Value
    noise: Value


def junction(x: Quantities, area: Value, perimeter: Value, reverse: Value) -> Junction:
    """Evaluate a junction whose diffusion is `reverse` volts above the bulk."""
    ut = thermal_voltage(x["t_eff"])
    at_rest = np.sqrt(smooth_max(1.0, 0.2))
    widening = np.sqrt(1.04) * (np.sqrt(smooth_max(1 + reverse / x["pb"], 0.2)) / at_rest - 1)
    side = perimeter
    if np.all(x["cjgate"] > 0):
        side = np.maximum(perimeter - x["w"], 0.0)
    charge = sum(
        capacitance * ((1 - 2 * grading) * reverse + 4 * grading * x["pb"] * widening)
        for capacitance, grading in (
            (x["cj"] * area, x["mj"]),
            (x["cjsw"] * side, x["mjsw"]),
            (x["cjgate"] * x["w"], x["mjgate"]),
        )
    )

    coldness = 1 / ut - 1 / thermal_voltage(T_NOMINAL)
    ln_saturation = np.log(x["js"] * area + x["jsw"] * perimeter + 1e-200)
    ln_saturation = (
        ln_saturation + (3 * np.log(x["t_eff"] / T_NOMINAL) - x["eg"] * coldness) / x["nj"]
    )
    ln_knee = np.log(1e9 * area + 100 * perimeter + 1e-30)
    exponent = reverse / (x["nj"] * ut)
    injected = np.where(np.real(exponent) > 35, 0.0, bounded_exp(ln_saturation - exponent, ln_knee))
    saturation = np.exp(ln_saturation)
    generated = x["jgen"] * area + x["jgensw"] * perimeter + x["jgengate"] * x["w"]
    generated = generated * np.exp(-x["egen"] * coldness) * widening
    return Junction(
        current=saturation - injected + generated,
        charge=charge,
        noise=2 * CHARGE * (saturation + injected + magnitude(generated)),
    )
