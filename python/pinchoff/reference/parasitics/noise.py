"""Eq. 7.1, 7.2: the noise of the channel."""

from pinchoff.reference import corrections
from pinchoff.reference.ekv_core import Channel
from pinchoff.reference.numerics import BOLTZMANN, Quantities, Value


def channel_noise(x: Quantities, state: Channel, gm: Value) -> tuple[Value, Value]:
    """Return the densities of thermal noise, and of flicker noise at 1 Hz."""
    charge = state.qi_mid + state.delta_qi**2 / (12 * state.qi_eff)
    thermal = 4 * BOLTZMANN * x["kelvin"] * state.beta_eff * charge
    flicker = x["kf"] / (x["w"] * x["l"]) * (gm + x["kfmu"] * state.current) ** 2
    on_thermal, on_flicker = corrections.noise(x, state)
    return thermal * (1 + x["khot"] * state.heating) * on_thermal, flicker * on_flicker
