"""The whole transistor at its terminals, and its operating-point outputs (eq. 11.1 to 11.4)."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pinchoff.models.parameters import output_table
from pinchoff.reference.ekv_core import Channel, channel
from pinchoff.reference.gate_charge import edge_charge, gate_charges
from pinchoff.reference.numerics import (
    CHARGE,
    Quantities,
    Value,
    magnitude,
    smooth_max,
    thermal_voltage,
)
from pinchoff.reference.parasitics.junction import junction
from pinchoff.reference.parasitics.leakage import band_tunnelling, gate_currents, ionisation_ratio
from pinchoff.reference.parasitics.noise import channel_noise
from pinchoff.reference.scaling import scale

STEP = 1e-30  # V; imaginary, so no difference is taken and no digit is lost
_OWN_TERMINALS = {"cgdol": "g", "cgsol": "g", "cjd": "d", "cjs": "s"}
_PSP = 1
_SYNONYMS = {
    "vdss": "vdsat",
    "gmbs": "gmb",
    "fug": "ft",
    "sid": "sid_thermal",
    "sfl": "sid_flicker",
    "cgso": "cgsol",
    "cgdo": "cgdol",
    "capbs": "cjs",
    "capbd": "cjd",
}
_BETWEEN = {"cgdol": "gd", "cgsol": "gs", "cjd": "db", "cjs": "sb"}
_EXCHANGE = str.maketrans("ds", "sd")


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
        theirs = _in_convention(style, x, ours, {t: slope("channel", t) for t in "gdsb"})
        out |= {
            k: np.where(x["opstyle"] == style, v, out.get(k, ours[k])) for k, v in theirs.items()
        }
    return out | {name: out[own] for name, own in _SYNONYMS.items()} | {"vsb": -out["vbs"]}


def _voltages(x: Quantities, bias: Quantities) -> dict[str, Value]:
    """Eq. 11.4: the voltages from the source, and the largest share of a rating."""
    vg, vd, vs = bias.values()
    rated = {"vgsmax": (vg - vs, vg - vd), "vdsmax": (vd - vs,), "vbsmax": (vs, vd)}
    shares = [np.abs(v) / x[name] for name in rated if x[name] for v in rated[name]]
    overload = reduce(np.maximum, shares, 0.0)
    return {"vgs": vg - vs, "vds": vd - vs, "vbs": -vs, "overload": overload}


def noise(x: Quantities, point: Terminals, channel_gm: Value) -> dict[str, Value]:
    """Eq. 7.1 to 7.3: the densities of the drain current's noise."""
    thermal, flicker = channel_noise(x, point.state, channel_gm)
    return {"sid_thermal": thermal, "sid_shot": point.shot, "sid_flicker": flicker}


def _design_figures(x: Quantities, state: Channel, vsb: Value, out: Quantities) -> dict[str, Value]:
    ut, gm = thermal_voltage(x["t_eff"]), np.abs(out["gm"])
    root = np.sqrt(smooth_max(x["phi"] + vsb, 0.1))
    depletion = state.gamma_surface * root / (1 + state.gamma_fall * root)
    return {
        "vth": state.vfb + x["phi"] + depletion - state.dvt_total,
        "vdsat": 2 * ut * state.q_high * state.vdsat_ratio + 4 * ut,
        "ic": state.q_high**2 + state.q_high,
        "nslope": x["nweak"] * state.n_body,
        "gm_id": gm / (np.abs(out["id"]) + 1e-60),
        "gain": gm / (np.abs(out["gds"]) + 1e-60),
        "ft": gm / (2 * np.pi * out["cgg"]),
        "tdev": x["kelvin"],
    }


def _in_convention(
    style: int, x: Quantities, out: Quantities, slopes: Quantities
) -> dict[str, Value]:
    """Eq. 11.3: the outputs that `opstyle` changes. `slopes` are the channel current's."""
    is_reversed = out["vds"] < 0
    forward = {
        f"c{row}{column}": out[f"c{row}{column}"]
        - sum(out[name] for name, ends in _BETWEEN.items() if {row, column} <= set(ends))
        for row in "gdsb"
        for column in "gdsb"
    }
    if style == _PSP:
        forward |= {name: out[name] for name in (*_BETWEEN, "igd", "igs")}
    else:
        forward = {name: c if name[1] == name[2] else -c for name, c in forward.items()}
    reverse = {name: forward[name.translate(_EXCHANGE)] for name in forward}
    forward |= {"gm": slopes["g"], "gds": slopes["d"], "gmb": slopes["b"]}
    reverse |= {"gm": -slopes["g"], "gds": -slopes["s"], "gmb": -slopes["b"]}
    changed = {name: np.where(is_reversed, reverse[name], forward[name]) for name in forward}
    ut = thermal_voltage(x["t_eff"])
    changed["vth"] = out["vth"] + x["dvth"]
    changed["vdsat"] = x["kvdss"] * out["vdsat"] + (x["nvdss"] - 4 * x["kvdss"]) * ut
    if style != _PSP:
        return changed | {"id": out["ids"]}
    lowest = np.minimum(out["vds"], 0.0)
    return changed | {k: out[k] - lowest for k in ("vgs", "vbs")} | {"vds": np.abs(out["vds"])}
