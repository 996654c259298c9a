"""Eq. 7 to 28: the state of the channel and its current, for an n-channel device."""

from dataclasses import dataclass

import numpy as np

from pinchoff.reference.numerics import (
    EPS_OXIDE,
    EPS_SILICON,
    Quantities,
    Value,
    barrier_passage,
    depletion_root,
    magnitude,
    normalised_charge,
    ramp,
    thermal_voltage,
)


@dataclass(frozen=True)
class Body:
    """What the doping and charge sharing give, before any bias."""

    gamma: Value  # the body factor at zero body bias
    fall: Value  # its fall with the root of the surface potential
    flat_band: Value


@dataclass(frozen=True)
class PinchOff:
    """The electrostatics of the channel, seen from its lower end."""

    vdrain: Value  # the smooth size of Vds
    voltage: Value
    root: Value  # the root of the surface potential at pinch-off
    n_body: Value
    depletion: Value  # the depletion charge over Cox
    drain_lowering: Value
    lowering: Value  # with what the body bias adds


@dataclass(frozen=True)
class Channel:
    """One operating point. Charges are divided by Cox."""

    body: Body
    pinch_off: PinchOff
    ends: tuple[Value, Value]  # the pinch-off voltage seen from terminals s and d
    vds: Value
    n: Value
    overdrive: Value
    q_high: Value  # the normalised charge at the source end, whichever terminal that is
    middle: Value
    difference: Value  # the charge at terminal s less that at terminal d
    carrying: Value
    heating: Value  # the lateral field's part of the divisor, over the rest
    conductance: Value  # per volt of charge
    velocity_share: Value
    clamp: Value  # the share of the drain bias that the channel sees
    excess: Value  # the drain bias beyond saturation
    drain_shift: Value  # what the drain adds to the pinch-off voltage in inversion
    current: Value  # from d to s


def body_effect(x: Quantities) -> Body:
    """Eq. 8, 9: the body factor that is left to the gate."""
    root = np.sqrt(x["phi"])
    share = growth = 0.0
    if np.all(x["xj"] > 0) and np.all(x["gamma"] > 0):
        depth = 2 * EPS_SILICON * root * x["tox"] / (EPS_OXIDE * x["gamma"])
        spread = np.sqrt(1 + 2 * depth / x["xj"])
        trapezoid = x["xj"] * (spread - 1) / x["l"]
        closing = (1 + (2 * trapezoid) ** 4) ** -0.25
        share, growth = closing * trapezoid, closing * depth / (spread * x["l"])
    return Body(
        gamma=x["gamma"] * (1 - share),
        fall=x["kretro"] + growth / ((1 - share) * root),
        flat_band=x["vt0"] + x["dvt"] - x["phi"] - x["gamma"] * root,
    )


def body_factor(x: Quantities, body: Body, root: Value) -> Value:
    """Eq. 12: the body factor where the surface potential has the given root."""
    return body.gamma * (1 + body.fall * np.sqrt(x["phi"])) / (1 + body.fall * root)


def pinch_off(x: Quantities, body: Body, vg: Value, vd: Value, vs: Value) -> PinchOff:
    """Eq. 11 to 16."""
    vdrain = np.sqrt((vd - vs) ** 2 + 0.1**2) - 0.1
    vlow = (vd + vs - vdrain) / 2
    psi = ramp(x["phi"] + vlow, 0.1)
    root = np.sqrt(psi)
    gamma = body_factor(x, body, root)
    deepening = psi / x["phi"]
    drain_lowering = vdrain * (
        x["dibl"] * (1 + x["diblbody"] * (deepening**2 - 1))
        + x["dibltail"] * (1 + x["dibltailbody"] * (deepening - 1))
        + x["dweak"] / (vdrain + x["vweak"])
    )
    lowering = drain_lowering + x["rolloff"] * (deepening - 1) ** 2 - x["kbody"] * (psi - x["phi"])
    root_pinch = depletion_root(vg - body.flat_band + lowering, gamma, 0.03)
    return PinchOff(
        vdrain=vdrain,
        voltage=root_pinch**2 - x["phi"] - vlow,
        root=root_pinch,
        n_body=1 + gamma / (root_pinch + root),
        depletion=gamma * root,
        drain_lowering=drain_lowering,
        lowering=lowering,
    )


def _deepening(x: Quantities, p: PinchOff) -> tuple[Value, Value]:
    """Eq. 55: what the pinch-off voltage loses far below threshold, and what its slope gains."""
    lost = gained = 0.0
    for gain, start in (x["kdeep"], x["vdeep"]), (x["koff"], x["voff"]):
        depth = ramp(-p.voltage - start, x["ndeep"] * thermal_voltage(x["warm"]))
        lost = lost + gain * depth
        gained = gained + gain * depth / (2 * depth + p.voltage + start)
    return lost, gained


def creep(vdrain: Value, onset: Value) -> Value:
    """Eq. 56: how the channel's lower end creeps up with the drain bias."""
    return 0.05**2 * (1 / onset - 1 / (onset + vdrain))


def channel(x: Quantities, vg: Value, vd: Value, vs: Value) -> Channel:
    """Eq. 17 to 27, for voltages measured from the bulk."""
    ut = thermal_voltage(x["warm"])
    gain = x["mu0"] * EPS_OXIDE / x["tox"] / x["l"]
    rho = gain * (x["rsd"] + x["rsh"] * (x["nrd"] + x["nrs"]) * x["w"])
    epsilon = x["mu0"] / (x["vsat"] * x["l"]) if np.all(x["vsat"] > 0) else 0.0
    body = body_effect(x)
    p = pinch_off(x, body, vg, vd, vs)

    def surface(charge: Value) -> Value:
        field = p.depletion + x["eta"] * charge
        return 1 + x["theta1"] * field + x["theta2"] * field**2

    strong = ramp(p.voltage, x["nmoderate"] * ut)
    overdrive = strong / x["nstrong"]
    removed = p.vdrain / (p.vdrain + x["vdits"])
    screened = strong / (strong + x["vpocket"])
    added_dibl = x["diblinv"] * (x["dibl"] + x["dibltail"])
    drain_shift = (x["dits"] * removed + added_dibl * p.vdrain) * screened
    lost, gained = _deepening(x, p)
    inverted = strong / (2 * strong - p.voltage)
    slope = (1 - inverted) / x["nweak"] + inverted / x["nstrong"] + gained
    drain_shift = drain_shift - x["kcreep"] * (1 - slope) * creep(p.vdrain, 0.085)
    vp = (p.voltage - strong) / x["nweak"] + overdrive - lost + drain_shift

    entering = p.n_body * strong
    slowed = epsilon * overdrive / (1.4 * (surface(entering) + rho * entering))
    velocity_share = x["kvdsat"] / (1 + slowed)
    saturation = velocity_share * overdrive + x["nsat"] * ut
    vds = vd - vs
    squared = (vds / saturation) ** 2
    clamp = (1 + x["knee"] * squared**2 + x["kneetail"] * squared**3 + squared**4) ** -0.125
    excess = (1 - clamp) * p.vdrain

    centre = vp - p.vdrain / 2 + (1 - clamp) * magnitude(vds) / 2
    ends = (centre + clamp * vds / 2, centre - clamp * vds / 2)
    qs, qd = (normalised_charge(end / ut) for end in ends)
    n = x["nstrong"] * p.n_body
    middle, drop = n * ut * (qs + qd), 2 * ut * (qs - qd)

    mobility = surface(middle) + x["coulomb"] / (1 + middle / x["vscreen"])
    saturating = np.sqrt((0.3 * mobility) ** 2 + (epsilon * drop) ** 2) - 0.3 * mobility
    pocket = 4 * x["kpocket"] * (1 - removed) * screened * (1 - screened)
    divisor = mobility + rho * middle + pocket
    shortening = 1 + x["lambda"] * excess + x["clm"] * excess / (excess + x["kclm"] * saturation)
    conductance = x["kgain"] * gain * x["w"] * shortening / (divisor + saturating)
    return Channel(
        body=body,
        pinch_off=p,
        ends=ends,
        vds=vds,
        n=n,
        overdrive=overdrive,
        q_high=np.where(np.real(vds) < 0, qd, qs),
        middle=middle,
        difference=n * drop,
        carrying=middle + n * ut,
        heating=saturating / divisor,
        conductance=conductance,
        velocity_share=velocity_share,
        clamp=clamp,
        excess=excess,
        drain_shift=drain_shift,
        current=conductance * (middle + n * ut) * drop,
    )


def ionising_voltage(x: Quantities, state: Channel) -> Value:
    """Eq. 28: the part of the drain bias that heats the carriers."""
    return x["kimpact"] * state.excess + (1 - x["kimpact"]) * state.pinch_off.vdrain


def ionisation_ratio(x: Quantities, state: Channel) -> Value:
    """Eq. 28: the substrate current over the channel's."""
    volts = ionising_voltage(x, state)
    return x["impact"] * volts * barrier_passage(volts, x["vimpact"])
