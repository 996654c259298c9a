"""Eq. 6.6 to 6.10: impact ionisation, gate tunnelling and GIDL, for an n-channel device."""

import numpy as np

from pinchoff.reference.ekv_core import Channel
from pinchoff.reference.numerics import Quantities, Value, barrier_passage, bounded_exp

_KNEE = 20.0


def ionising_voltage(x: Quantities, state: Channel) -> Value:
    """Eq. 6.6: the part of the drain bias that heats the carriers."""
    return x["kimpact"] * state.vds_excess + (1 - x["kimpact"]) * state.vds_smooth


def ionisation_ratio(x: Quantities, state: Channel) -> Value:
    """Eq. 6.6: the substrate current over the channel's."""
    volts = ionising_voltage(x, state)
    return x["impact"] * volts * barrier_passage(volts, x["vimpact"])


def gate_currents(
    x: Quantities, state: Channel, vg: Value, vd: Value, vs: Value
) -> tuple[Value, Value]:
    """Eq. 6.8, 6.9: the currents from the gate to the drain and to the source."""
    above_channel = vg - (vd + vs - state.vds_smooth) / 2
    oxide = state.qi_mid + x["kgate"] * state.q_dep
    level = x["jgate"] * x["w"] * x["l"] * bounded_exp(x["bgate"] * oxide, _KNEE)
    level = level * above_channel / _rounded_size(above_channel)

    def towards(v: Value, surplus: Value) -> Value:
        """One end, which is v below the gate and holds `surplus` more charge than the middle."""
        lean = x["bgate"] * surplus
        lean = np.where(np.abs(np.real(lean)) < _KNEE, lean, _KNEE * np.sign(np.real(lean)))
        channel = level * (state.qi_mid / 3 + (state.qi_mid + surplus) * np.exp(lean) / 6)
        growth = bounded_exp(x["bov"] * _rounded_size(v) + x["aov"] * v, _KNEE)
        return channel + x["jov"] * x["w"] * v * growth

    return towards(vg - vd, -state.delta_qi / 2), towards(vg - vs, state.delta_qi / 2)


def band_tunnelling(x: Quantities, vg: Value, v: Value) -> Value:
    """Eq. 6.10: the current from a diffusion at v into the bulk."""
    drive = (1 + x["kgidl"]) * v - vg - x["dvgidl"]
    return x["gidl"] * x["w"] * v * drive * barrier_passage(drive, x["vgidl"])


def _rounded_size(v: Value) -> Value:
    return np.sqrt(v**2 + 0.1**2)
