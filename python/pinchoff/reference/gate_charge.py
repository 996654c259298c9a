"""Eq. 5.1 to 5.5: the charges of the gate stack, for an n-channel device."""

import numpy as np

from pinchoff.reference import corrections
from pinchoff.reference.ekv_core import Channel
from pinchoff.reference.numerics import (
    EPS_OXIDE,
    Quantities,
    Value,
    creep,
    depletion_root,
    normalised_charge,
    smooth_max,
    thermal_voltage,
)


def gate_charges(
    x: Quantities, state: Channel, vg: Value, vd: Value, vs: Value
) -> tuple[Value, Value, Value]:
    """Return the charges on gate, drain and source, overlaps included and junctions not."""
    at_drain, at_source = inversion_charges(x, state)
    above_flat_band = vg - state.vfb - x["dvfb"]
    gamma = x["kdep"] * state.gamma_surface / (1 + state.gamma_fall * np.sqrt(x["phi"])) ** 2
    facing_bulk = above_flat_band - depletion_root(above_flat_band, gamma, x["vacc"]) ** 2
    facing_bulk = facing_bulk + corrections.accumulation(x, above_flat_band)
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
    """Eq. 5.1, 5.2: the magnitudes of the drain's and the source's shares, in coulombs."""
    ut, n = x["ncharge"] * thermal_voltage(x["t_eff"]), state.n
    late_creep = creep(state.vds_smooth, 0.05 + state.overdrive / 3)
    by_drain = state.dvt_drain / n + state.dvp_drain + late_creep * (1 - 1 / n)
    reached = x["kdrain"] * x["lmin"] / np.maximum(x["l"], x["lmin"])
    half = state.vdseff_ratio * state.vds / 2
    vp = state.vp_mid - (1 - reached) * by_drain - corrections.charge(x, state, half, late_creep)
    qs, qd = (normalised_charge((vp + side * x["kdrop"] * half) / ut) for side in (1, -1))
    qi_mid, delta_qi = n * ut * (qs + qd), 2 * n * ut * (qs - qd)
    u = delta_qi * (1 + state.heating) / (2 * (qi_mid + n * ut))
    drain = qi_mid / 2 - delta_qi * (1 - u - u**2 / 5) / 12
    source = qi_mid / 2 + delta_qi * (1 + u - u**2 / 5) / 12
    moved, capacitance = corrections.partition(x, drain, source, qs, qd), channel_capacitance(x)
    return capacitance * (drain - moved), capacitance * (source + moved)


def chord(x: Quantities, state: Channel) -> Value:
    """Eq. 5.4: the inversion charge over the part of it that faces the gate."""
    return 1 + x["kbody"] + (state.n_body - 1) / (1 + state.gamma_fall * state.sqrt_psi_p)


def edge_charge(x: Quantities, v: Value) -> Value:
    """Eq. 5.5: the overlap and fringe of an edge whose diffusion is v below the gate."""
    overlap = smooth_max(v - x["vov"], x["dvov"]) - smooth_max(-x["vov"], x["dvov"])
    return x["w"] * ((x["cfringe"] + x["cfinger"] / x["nf"]) * v + x["cov"] * overlap)
