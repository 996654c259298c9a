"""Eq. 44 to 47: gate tunnelling and gate-induced drain leakage, for an n-channel device."""

import numpy as np

from pinchoff.reference.channel import Channel
from pinchoff.reference.numerics import Quantities, Value, barrier_passage, bounded_exp

_KNEE = 20.0


def gate_currents(
    x: Quantities, state: Channel, vg: Value, vd: Value, vs: Value
) -> tuple[Value, Value]:
    """Eq. 45, 46: the currents from the gate to the drain and to the source."""
    above_channel = vg - (vd + vs - state.pinch_off.vdrain) / 2
    oxide = state.middle + x["kgate"] * state.pinch_off.depletion
    level = x["jgate"] * x["w"] * x["l"] * bounded_exp(x["bgate"] * oxide, _KNEE)
    level = level * above_channel / _rounded_size(above_channel)

    def towards(v: Value, surplus: Value) -> Value:
        """One end, which is v below the gate and holds `surplus` more charge than the middle."""
        lean = x["bgate"] * surplus
        lean = np.where(np.abs(np.real(lean)) < _KNEE, lean, _KNEE * np.sign(np.real(lean)))
        channel = level * (state.middle / 3 + (state.middle + surplus) * np.exp(lean) / 6)
        growth = bounded_exp(x["bov"] * _rounded_size(v) + x["aov"] * v, _KNEE)
        return channel + x["jov"] * x["w"] * v * growth

    return towards(vg - vd, -state.difference / 2), towards(vg - vs, state.difference / 2)


def band_tunnelling(x: Quantities, vg: Value, v: Value) -> Value:
    """Eq. 47: the current from a diffusion at v into the bulk."""
    drive = (1 + x["kgidl"]) * v - vg - x["dvgidl"]
    return x["gidl"] * x["w"] * v * drive * barrier_passage(drive, x["vgidl"])


def _rounded_size(v: Value) -> Value:
    return np.sqrt(v**2 + 0.1**2)
