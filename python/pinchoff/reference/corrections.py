"""Eq. 10.1 to 10.11: the empirical corrections, a function for each file of va/corrections/."""

from typing import TYPE_CHECKING

import numpy as np

from pinchoff.reference.numerics import Quantities, Value, creep, smooth_max, thermal_voltage

if TYPE_CHECKING:
    from pinchoff.reference.ekv_core import Channel


def threshold(x: Quantities, psi: Value, vds_smooth: Value) -> tuple[Value, Value]:
    """Eq. 10.1, 10.2: what DIBL's coefficient gains, and what body bias takes off the threshold."""
    deepening = psi / x["phi"] - 1
    tail = x["dibltail"] * (1 + x["dibltailbody"] * deepening)
    by_body = x["rolloff"] * deepening**2 - x["kbody"] * (psi - x["phi"])
    return tail + x["dweak"] / (vds_smooth + x["vweak"]), by_body


def subthreshold(
    x: Quantities, vp_ideal: Value, vp_strong: Value, vds_smooth: Value
) -> tuple[Value, Value]:
    """Eq. 10.3 to 10.5: what the pinch-off voltage loses far down, and gains from the drain."""
    inverted = vp_strong / (2 * vp_strong - vp_ideal)
    lost, slope = 0.0, (1 - inverted) / x["nweak"] + inverted / x["nstrong"]
    for gain, start in (x["kdeep"], x["vdeep"]), (x["koff"], x["voff"]):
        depth = smooth_max(-vp_ideal - start, x["ndeep"] * thermal_voltage(x["t_eff"]))
        lost = lost + gain * depth
        slope = slope + gain * depth / (2 * depth + vp_ideal + start)
    screened = vp_strong / (vp_strong + x["vpocket"])
    inversion = x["diblinv"] * (x["dibl"] + x["dibltail"]) * vds_smooth * screened
    return lost, inversion - x["kcreep"] * (1 - slope) * creep(vds_smooth, 0.085)


def charge(x: Quantities, state: "Channel", half_vds: Value, late_creep: Value) -> Value:
    """Eq. 10.6, 10.7: what the pinch-off voltage of the charge loses."""
    knee = x["vcknee"] + x["kcknee"] * state.overdrive
    fourth = ((state.vds / knee) ** 2) ** 2
    own = x["dvtc"] + x["dvtcd"] * state.vds_excess + x["dvtcsat"] * late_creep
    own = own + x["kplain"] * state.dvp_slope
    dropped = (x["kdrop"] - 1) * (np.sqrt(half_vds**2 + 0.05**2) - 0.05)
    return own + x["dvtcknee"] * knee * fourth / (1 + fourth) + dropped


def partition(x: Quantities, drain: Value, source: Value, qs: Value, qd: Value) -> Value:
    """Eq. 10.8: the charge that the 0/100 partition moves from the drain to the source."""
    if not np.any(x["xpart"] > 0):
        return 0.0
    ratio = (qs + 5e-31) / (qd + 5e-31)  # An empty channel is shared evenly.
    return x["xpart"] * (drain - (drain + source) / (1 + ratio**2))


def accumulation(x: Quantities, above_flat_band: Value) -> Value:
    """Eq. 10.9: what the gate's charge gains in accumulation."""
    near, far = (smooth_max(-above_flat_band, x[width]) for width in ("vacc", "vacctail"))
    return (1 - x["kacc"]) * near - x["kacctail"] * far


def noise(x: Quantities, state: "Channel") -> tuple[Value, Value]:
    """Eq. 10.10, 10.11: the factors on the thermal and on the flicker noise."""
    charge, k, drifting = state.qi_mid, state.vdseff_ratio, state.qi_mid / state.qi_eff
    m = charge / (charge + x["vxn"])
    excess = x["xnweak"] * (1 - m) ** 2 + 2 * x["xnmod"] * m * (1 - m) + x["xnstrong"] * m**2
    excess = excess * (state.delta_qi / (2 * charge + 1e-100)) ** 2
    thermal = np.exp(excess + x["xndrain"] * state.vds_excess / (1 + state.vds_excess))
    thermal = thermal * x["knoise"] * (drifting + x["knoiseweak"] * (1 - drifting))
    flicker = (x["vkf"] + x["kfinv"] * charge) / (x["vkf"] + charge)
    flicker = flicker * (1 + (x["kfmod"] - 1) * 4 * drifting * (1 - drifting))
    return thermal * (k + x["knoisesat"] * (1 - k)), flicker * (k + x["kfsat"] * (1 - k))
