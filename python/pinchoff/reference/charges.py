"""Eq. 29 to 32: the charges of the gate stack, for an n-channel device."""

import numpy as np

from pinchoff.reference.channel import Channel, creep
from pinchoff.reference.numerics import (
    EPS_OXIDE,
    Quantities,
    Value,
    depletion_root,
    normalised_charge,
    ramp,
    thermal_voltage,
)


def gate_charges(
    x: Quantities, state: Channel, vg: Value, vd: Value, vs: Value
) -> tuple[Value, Value, Value]:
    """Return the charges on gate, drain and source, overlaps included and junctions not."""
    at_drain, at_source = inversion_charges(x, state)
    body = state.body
    above_flat_band = vg - body.flat_band - x["dvfb"]
    gamma = x["kdep"] * body.gamma / (1 + body.fall * np.sqrt(x["phi"]))
    facing_bulk = above_flat_band - depletion_root(above_flat_band, gamma, x["vacc"]) ** 2
    over_channel = channel_capacitance(x) * facing_bulk + (at_drain + at_source) / chord(x, state)

    drain_edge, source_edge = edge_charge(x, vg - vd), edge_charge(x, vg - vs)
    return (
        over_channel + drain_edge + source_edge + x["cgbo"] * x["l"] * x["nf"] * vg,
        -at_drain - drain_edge,
        -at_source - source_edge,
    )


def channel_capacitance(x: Quantities) -> Value:
    """Return C, that of the oxide over the area which holds charge."""
    length = np.maximum(x["l"] - x["dlc"], x["l"] / 5)
    width = np.maximum(x["w"] - x["nf"] * x["dwc"], x["w"] / 5)
    return x["kcox"] * EPS_OXIDE / x["tox"] * length * width


def inversion_charges(x: Quantities, state: Channel) -> tuple[Value, Value]:
    """Eq. 29, 57, 59: the magnitudes of the drain's and the source's shares, in coulombs."""
    ut = x["ncharge"] * thermal_voltage(x["warm"])
    shift = _threshold_shift(x, state)
    half = (state.ends[0] - state.ends[1]) / 2
    centre = state.ends[0] - half - shift + (1 - x["kdrop"]) * (np.sqrt(half**2 + 0.05**2) - 0.05)
    qs, qd = (normalised_charge((centre + side * x["kdrop"] * half) / ut) for side in (1, -1))
    middle, difference = state.n * ut * (qs + qd), 2 * state.n * ut * (qs - qd)
    u = difference * (1 + state.heating) / (2 * (middle + state.n * ut))
    drain = middle / 2 - difference * (1 - u - u**2 / 5) / 12
    source = middle / 2 + difference * (1 + u - u**2 / 5) / 12
    if np.any(x["xpart"] > 0):
        ratio = (qs + 5e-31) / (qd + 5e-31)  # An empty channel is shared evenly.
        moved = x["xpart"] * (drain - (drain + source) / (1 + ratio**2))
        drain, source = drain - moved, source + moved
    capacitance = channel_capacitance(x)
    return capacitance * drain, capacitance * source


def chord(x: Quantities, state: Channel) -> Value:
    """Eq. 31: the inversion charge over the part of it that faces the gate."""
    p = state.pinch_off
    return 1 + x["kbody"] + (p.n_body - 1) / (1 + state.body.fall * p.root)


def _threshold_shift(x: Quantities, state: Channel) -> Value:
    """Eq. 48, 57: the pinch-off voltage of the current, less that of the charge."""
    p = state.pinch_off
    offset = creep(p.vdrain, 0.05 + state.overdrive / 3)
    by_drain = p.drain_lowering / state.n + state.drain_shift + offset * (1 - 1 / state.n)
    reached = x["kdrain"] * x["lmin"] / np.maximum(x["l"], x["lmin"])
    knee = x["vcknee"] + x["kcknee"] * state.overdrive
    fourth = ((state.vds / knee) ** 2) ** 2
    own = x["dvtc"] + x["dvtcknee"] * knee * fourth / (1 + fourth)
    return own + x["dvtcd"] * state.excess + x["dvtcsat"] * offset + (1 - reached) * by_drain


def edge_charge(x: Quantities, v: Value) -> Value:
    """Eq. 32: the overlap and fringe of an edge whose diffusion is v below the gate."""
    overlap = ramp(v - x["vov"], x["dvov"]) - ramp(-x["vov"], x["dvov"])
    return x["w"] * ((x["cfringe"] + x["cfinger"] / x["nf"]) * v + x["cov"] * overlap)
