"""Eq. 37 to 41: the whole transistor at its terminals, and its operating-point outputs."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pinchoff.models.parameters import output_table
from pinchoff.reference.channel import Channel, body_factor, channel, ionisation_ratio
from pinchoff.reference.charges import edge_charge, gate_charges
from pinchoff.reference.conventions import in_convention, synonyms
from pinchoff.reference.junction import junction
from pinchoff.reference.leakage import band_tunnelling, gate_currents
from pinchoff.reference.numerics import (
    BOLTZMANN,
    CHARGE,
    Quantities,
    Value,
    magnitude,
    ramp,
    thermal_voltage,
)
from pinchoff.reference.scaling import scale

STEP = 1e-30  # V; imaginary, so no difference is taken and no digit is lost
_OWN_TERMINALS = {"cgdol": "g", "cgsol": "g", "cjd": "d", "cjs": "s"}


@dataclass(frozen=True)
class Terminals:
    """Currents into and charges on the terminals of an n-channel device."""

    state: Channel
    flows: dict[str, Value]
    shot: Value
    parts: dict[str, Value]  # currents and charges that some output reports alone


def terminals(x: Quantities, vg: Value, vd: Value, vs: Value) -> Terminals:
    """Evaluate the transistor `x` at voltages measured from the bulk."""
    state = channel(x, vg, vd, vs)
    drain, source = junction(x, x["ad"], x["pd"], vd), junction(x, x["as"], x["ps"], vs)
    pairs = state.current * ionisation_ratio(x, state)
    at_drain = np.real(vd - vs) > 0
    isub = np.where(at_drain, -pairs, pairs)
    qg, qd, qs = gate_charges(x, state, vg, vd, vs)
    qd, qs = qd + drain.charge, qs + source.charge
    to_drain, to_source = gate_currents(x, state, vg, vd, vs)
    gidl, gisl = band_tunnelling(x, vg, vd), band_tunnelling(x, vg, vs)
    flows = {
        "id": state.current + drain.current + at_drain * pairs + gidl - to_drain,
        "ig": to_drain + to_source,
        "ib": isub - drain.current - source.current - gidl - gisl,
        "isub": isub,
        "qg": qg,
        "qd": qd,
        "qs": qs,
        "qb": -qg - qd - qs,
    }
    crossing = at_drain * pairs + magnitude(gidl) + magnitude(to_drain)
    parts = {"channel": state.current, "igd": to_drain, "igs": to_source}
    parts |= {"cjd": drain.charge, "cjs": source.charge}
    parts |= {"cgdol": edge_charge(x, vg - vd), "cgsol": edge_charge(x, vg - vs)}
    return Terminals(state, flows, drain.noise + 2 * CHARGE * crossing, parts)


def evaluate(
    parameters: Quantities,
    *,
    w: ArrayLike,
    l: ArrayLike,
    temp: ArrayLike,
    vg: ArrayLike,
    vd: ArrayLike,
    vs: ArrayLike,
    vb: ArrayLike,
    outputs: Iterable[str] | None = None,
) -> dict[str, NDArray[np.float64]]:
    """Return the outputs, by default all. Arguments broadcast; `temp` is in Celsius.

    `parameters` holds the card and instance values that were given, and may hold `m`.
    """
    given = [np.asarray(value, dtype=float) for value in (w, l, temp, vg, vd, vs, vb)]
    x = scale(parameters, *given[:3])
    sign, count = x["type"], parameters.get("m", 1.0)
    bias = {name: sign * (v - given[6]) for name, v in zip("gds", given[3:6], strict=True)}
    point = terminals(x, *bias.values())
    names = list(output_table() if outputs is None else outputs)
    out = {name: sign * count * value for name, value in point.flows.items()}
    if not out.keys() >= set(names):
        out |= _derived(x, point, bias, count, out)
    shape = np.broadcast_shapes(*(np.shape(value) for value in out.values()))
    return {name: np.broadcast_to(out[name], shape).astype(float) for name in names}


def _derived(
    x: Quantities, point: Terminals, bias: Quantities, count: Value, flows: Quantities
) -> dict[str, Value]:
    """Return the outputs that need derivatives."""
    stepped = {
        moved: terminals(x, *(v + 1j * STEP * (name == moved) for name, v in bias.items()))
        for moved in bias
    }

    def slope(flow: str, terminal: str) -> Value:
        if terminal == "b":
            return -sum(slope(flow, other) for other in "gds")
        return count * np.imag((stepped[terminal].flows | stepped[terminal].parts)[flow]) / STEP

    out = {"gm": slope("id", "g"), "gds": slope("id", "d"), "gmb": slope("id", "b")}
    out |= {
        f"c{row}{column}": slope(f"q{row}", column) * (1 if row == column else -1)
        for row in "gdsb"
        for column in "gdsb"
    }
    channel_gm = np.imag(stepped["g"].state.current) / STEP
    out |= {name: count * value for name, value in noise(x, point, channel_gm).items()}
    vsb = np.minimum(bias["d"], bias["s"])
    out |= _design_figures(x, point.state, vsb, {**flows, **out})
    out |= {name: slope(name, by) for name, by in _OWN_TERMINALS.items()}
    out |= {name: count * point.parts[name] for name in ("igd", "igs")}
    out |= {"ids": count * np.abs(point.state.current), "rg": 0.0} | _voltages(x, bias)
    out["region"] = np.select(
        [out["ic"] < 1e-3, np.abs(out["vds"]) < out["vdsat"], out["ic"] < 0.1], [0, 1, 3], 2
    )
    ours = {**flows, **out}
    for style in {*np.ravel(x["opstyle"])} - {0}:
        theirs = in_convention(style, x, ours, {t: slope("channel", t) for t in "gdsb"})
        out |= {
            k: np.where(x["opstyle"] == style, v, out.get(k, ours[k])) for k, v in theirs.items()
        }
    return out | synonyms(out)


def _voltages(x: Quantities, bias: Quantities) -> dict[str, Value]:
    """Eq. 54: the voltages from the source, and the largest share of a rating."""
    vg, vd, vs = bias.values()
    rated = {"vgsmax": (vg - vs, vg - vd), "vdsmax": (vd - vs,), "vbsmax": (vs, vd)}
    shares = [np.abs(v) / x[name] for name in rated if x[name] for v in rated[name]]
    overload = reduce(np.maximum, shares, 0.0)
    return {"vgs": vg - vs, "vds": vd - vs, "vbs": -vs, "overload": overload}


def noise(x: Quantities, point: Terminals, channel_gm: Value) -> dict[str, Value]:
    """Eq. 37 to 39, 58: the densities of the drain current's noise."""
    state = point.state
    charge = state.middle + state.difference**2 / (12 * state.carrying)
    thermal = 4 * BOLTZMANN * x["kelvin"] * state.conductance * charge
    weak = (state.middle + x["knoiseweak"] * (state.carrying - state.middle)) / state.carrying
    thermal = thermal * x["knoise"] * weak * (state.clamp + x["knoisesat"] * (1 - state.clamp))
    inverted = state.middle / (state.middle + x["vxn"])
    excess = x["xnweak"] * (1 - inverted) ** 2 + x["xnstrong"] * inverted**2
    excess = excess + 2 * x["xnmod"] * inverted * (1 - inverted)
    saturated = (state.difference / (2 * state.middle + 1e-100)) ** 2
    thermal = thermal * np.exp(
        saturated * excess + x["xndrain"] * state.excess / (1 + state.excess)
    )
    density = x["kf"] * (x["vkf"] + x["kfinv"] * state.middle) / (x["vkf"] + state.middle)
    drifting = state.middle / state.carrying
    density = density * (1 + (x["kfmod"] - 1) * 4 * drifting * (1 - drifting))
    density = density * (state.clamp + x["kfsat"] * (1 - state.clamp))
    return {
        "sid_thermal": thermal * (1 + x["khot"] * state.heating),
        "sid_shot": point.shot,
        "sid_flicker": density / (x["w"] * x["l"]) * (channel_gm + x["kfmu"] * state.current) ** 2,
    }


def _design_figures(x: Quantities, state: Channel, vsb: Value, out: Quantities) -> dict[str, Value]:
    ut, gm = thermal_voltage(x["warm"]), np.abs(out["gm"])
    root = np.sqrt(ramp(x["phi"] + vsb, 0.1))
    depletion = body_factor(x, state.body, root) * root
    return {
        "vth": state.body.flat_band + x["phi"] + depletion - state.pinch_off.lowering,
        "vdsat": 2 * ut * state.q_high * state.velocity_share + 4 * ut,
        "ic": state.q_high**2 + state.q_high,
        "nslope": x["nweak"] * state.pinch_off.n_body,
        "gm_id": gm / (np.abs(out["id"]) + 1e-60),
        "gain": gm / (np.abs(out["gds"]) + 1e-60),
        "ft": gm / (2 * np.pi * out["cgg"]),
        "tdev": x["kelvin"],
    }
