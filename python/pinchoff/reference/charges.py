"""Eq. 29 to 32: the charges of the gate stack, for an n-channel device."""

import numpy as np

from pinchoff.reference.channel import Channel
from pinchoff.reference.numerics import (
    EPS_OXIDE,
    Quantities,
    Value,
    depletion_root,
    magnitude,
    normalised_charge,
    ramp,
    thermal_voltage,
)


def gate_charges(
    x: Quantities, state: Channel, vg: Value, vd: Value, vs: Value
) -> tuple[Value, Value, Value]:
    """Return the charges on gate, drain and source, overlaps included and junctions not."""
    length = np.maximum(x["l"] - x["dlc"], x["l"] / 5)
    width = np.maximum(x["w"] - x["nf"] * x["dwc"], x["w"] / 5)
    capacitance = x["kcox"] * EPS_OXIDE / x["tox"] * length * width

    ut = x["ncharge"] * thermal_voltage(x["warm"])
    shift = _threshold_shift(x, state, vd - vs)
    qs, qd = (normalised_charge((end - shift) / ut) for end in state.ends)
    middle, difference = state.n * ut * (qs + qd), 2 * state.n * ut * (qs - qd)
    u = difference * (1 + state.heating) / (2 * (middle + state.n * ut))
    at_drain = middle / 2 - difference * (1 - u - u**2 / 5) / 12
    at_source = middle / 2 + difference * (1 + u - u**2 / 5) / 12

    body, pinch_off = state.body, state.pinch_off
    above_flat_band = vg - body.flat_band - x["dvfb"]
    gamma = x["kdep"] * body.gamma / (1 + body.fall * np.sqrt(x["phi"]))
    facing_bulk = above_flat_band - depletion_root(above_flat_band, gamma, x["vacc"]) ** 2
    n_chord = 1 + x["kbody"] + (pinch_off.n_body - 1) / (1 + body.fall * pinch_off.root)

    drain_edge, source_edge = edge_charge(x, vg - vd), edge_charge(x, vg - vs)
    over_channel = capacitance * (facing_bulk + (at_drain + at_source) / n_chord)
    return (
        over_channel + drain_edge + source_edge + x["cgbo"] * x["l"] * x["nf"] * vg,
        -capacitance * at_drain - drain_edge,
        -capacitance * at_source - source_edge,
    )


def _threshold_shift(x: Quantities, state: Channel, vds: Value) -> Value:
    """Eq. 48: the pinch-off voltage of the current, less that of the charge."""
    p = state.pinch_off
    offset = (1 - state.clamp) * (magnitude(vds) - p.vdrain) / 2
    root = p.surface_root
    body_slope = 1 + x["kbody"] + p.depletion / (2 * root**2 * (1 + state.body.fall * root))
    by_drain = p.drain_lowering / state.n + state.drain_shift + offset * (1 - body_slope / state.n)
    reached = x["kdrain"] * x["lmin"] / np.maximum(x["l"], x["lmin"])
    return x["dvtc"] + x["dvtcd"] * state.excess + x["dvtcsat"] * offset + (1 - reached) * by_drain


def edge_charge(x: Quantities, v: Value) -> Value:
    """Eq. 32: the overlap and fringe of an edge whose diffusion is v below the gate."""
    overlap = ramp(v - x["vov"], x["dvov"]) - ramp(-x["vov"], x["dvov"])
    return x["w"] * ((x["cfringe"] + x["cfinger"] / x["nf"]) * v + x["cov"] * overlap)
