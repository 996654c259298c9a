"""What is compared with the kit, and how closely: current, leakage, charge and noise.

Each function holds the rest of the card as it is. Tolerances are by the kind of bias.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pinchoff.fitting.search import Values
from pinchoff.models.model import LARGE
from pinchoff.models.parameters import Range, search_ranges
from pinchoff.models.points import Array
from pinchoff.reference.ekv_core import channel
from pinchoff.reference.gate_charge import gate_charges
from pinchoff.reference.numerics import Quantities, Value
from pinchoff.reference.parasitics.junction import junction
from pinchoff.reference.parasitics.leakage import ionisation_ratio
from pinchoff.reference.terminals import noise, terminals
from pinchoff.twins.objective import STEP, KitObjective, Target, quantities
from pinchoff.twins.sampling import KINDS, NOISY, Samples

FLICKER_FREQUENCY = 1e3  # Hz
_LEAST_CURRENT = 3e-13  # A
_LEAST_NOISY = 3e-9  # S; below this, round-off hides the white noise under the flicker
# How the gate, drain and source move from the bulk, as nothing, g, d and b rise.
_LAYERS = STEP * np.array([[0, 1, 0, -1], [0, 0, 1, -1], [0, 0, 0, -1]])[..., None, None]
_SLOPE_LAYERS = {"g": 1, "d": 2, "b": 3}

_ON = ("analog", "anywhere", "knee", "linear", "rest", "on", "forward")
_CONDUCTING = set(KINDS) - {"capacitor"}
_LEAKING = ("anywhere", "linear", "rest", "on", "off", "below", "faint", "forward")
_TOLERANCES: Mapping[str, Mapping[str, float]] = {
    "id": dict.fromkeys(_ON, 0.012)
    | {"on": 0.005, "forward": 0.1, "off": 0.08, "faint": 0.12, "below": 0.5, "switch": 0.01},
    "gm": {"analog": 0.012, "anywhere": 0.04, "knee": 0.03, "linear": 0.08, "on": 0.04}
    | {"faint": 0.08, "forward": 0.1, "switch": 0.15},
    "gds": {"analog": 0.045, "anywhere": 0.12, "knee": 0.08, "linear": 0.04, "on": 0.15}
    | {"rest": 0.04, "faint": 0.4, "forward": 0.4, "switch": 0.007},
    "gmb": {"analog": 0.028, "anywhere": 0.1, "knee": 0.1, "linear": 0.2, "on": 0.2, "faint": 0.2}
    | {"switch": 0.06},
    "isub": {"analog": 0.2, "anywhere": 0.5, "on": 0.5},
    "ig": dict.fromkeys(KINDS, 0.2) | {"on": 0.1, "rest": 0.1, "off": 0.1},
    "ib": {"off": 0.15, "below": 0.3, "faint": 0.3, "rest": 0.3, "linear": 0.5, "forward": 0.3},
    "leak": {"off": 0.1, "below": 0.3, "faint": 0.3},
    # BSIM4 shares a channel at rest out unevenly, which no symmetric model can follow. What counts
    # there is the gate's capacitance, and the charge that a switch injects.
    "charge": {"analog": 0.02, "anywhere": 0.05, "knee": 0.07, "linear": 0.07, "rest": 0.15}
    | {"on": 0.04, "off": 0.04, "faint": 0.04, "below": 0.08, "forward": 0.15, "switch": 0.15},
    "cgg": {"capacitor": 0.007, "rest": 0.01, "switch": 0.015, "linear": 0.015, "anywhere": 0.02},
    "cgd": {"analog": 0.009, "linear": 0.03, "knee": 0.03, "anywhere": 0.025},
    "cdg": {"switch": 0.02, "rest": 0.03, "capacitor": 0.03},
    # A channel with little drain bias has the noise of a resistor, whatever the kit says.
    "thermal": {"analog": 0.04, "anywhere": 0.15, "knee": 0.3, "on": 0.1},
    "flicker": {"analog": 0.05, "anywhere": 0.2, "knee": 0.15, "linear": 0.4, "on": 0.3},
}
# Each capacitance's weight, and the share of Cgg below which its size does not matter.
_CAPACITANCES = {
    **{"cgg": (1.4, 0.0), "cgd": (1.5, 1e-3), "cdd": (1.5, 1e-3), "cgb": (0.4, 0.3)},
    **{"cdg": (0.5, 0.1), "cdb": (0.4, 0.1), "cbg": (0.2, 0.3), "cbb": (0.4, 0.1)},
}

# A kit's currents cannot tell these from the weights, so they keep the values that they start with.
_HELD = ("xj", "tox", "tsat")
# m^2/Vs, of electrons in pure silicon. Currents hardly tell a higher one from more scattering.
_MOST_MOBILITY = 0.14


def ranges(*stages: str) -> dict[str, Range]:
    """Return where to look for the quantities of some stages of the fit."""
    found = {name: search for name, search in search_ranges(*stages).items() if name not in _HELD}
    return found | ({"mu0": replace(found["mu0"], high=_MOST_MOBILITY)} if "mu0" in found else {})


def current(samples: Samples, values: Values, supply: float, *, leaks: bool) -> KitObjective:
    """The drain current, its slopes and the substrate current.

    Until the card `leaks` as the kit does, points count only where leakage is small.
    """
    samples = samples.of_kinds(_CONDUCTING)
    at_rest = samples.kinds == "rest"
    layers = samples.volts[:, np.newaxis] + _LAYERS[:, [0, 1, 2, 3, 0]]
    is_drain = (np.arange(5) < 4)[:, np.newaxis, np.newaxis]
    point = terminals(quantities(samples, values), *layers)
    isub = point.flows["isub"]
    others = np.where(
        is_drain, point.flows["id"] - point.state.current + isub, point.flows["ib"] - isub
    )

    def flows(x: Quantities) -> list[Value]:
        state = channel(x, *layers)
        ratio = ionisation_ratio(x, state) if np.all(x["impact"] > 0) else 0.0
        return [state.current * (is_drain + (2 * is_drain - 1) * ratio) + others]

    size = np.abs(samples["id"]) + _LEAST_CURRENT
    counts = leaks | (size > 5 * (np.abs(samples["ig"]) + np.abs(samples["ib"])))
    steepness = np.abs(np.where(at_rest, _rest_steepness(samples), samples["gm"] / size))
    slack = 1.5e-3 * supply**0.7 * steepness.clip(max=30)  # An error of the gate voltage.

    def weight(name: str, more: Value = 0.0) -> Array:
        return np.asarray(counts * _weight(samples, name, more))

    # At equal current, a slope is spared this share of the current's error.
    share = ~at_rest * (0.5 + steepness / 50 + (samples.kinds == "switch")).clip(max=1)
    targets = [Target(samples["id"], _LEAST_CURRENT, weight("id", slack) * ~at_rest)]
    for name, layer, least in ("gm", 1, 0.02), ("gds", 2, 5e-4), ("gmb", 3, 5e-3):
        floor = 0.2 * np.abs(samples[name]) + least * size / supply + 10 * _LEAST_CURRENT
        tolerated = weight(name, slack * at_rest)
        targets.append(Target(samples[name], floor, tolerated, 0, layer, 1, share))
    targets.append(Target(samples["ib"], _least_avalanche(samples), weight("isub"), layer=4))
    return KitObjective(samples, flows, targets, ranges("current", "substrate"))


def avalanche(samples: Samples, values: Values) -> KitObjective:
    """The bulk's current alone, with the channel's as the kit has it."""
    samples = samples.of_kinds(_TOLERANCES["isub"])
    point = terminals(quantities(samples, values), *samples.volts[:, np.newaxis])
    others, carried = point.flows["ib"] - point.flows["isub"], samples["id"] + samples["ib"]

    def flows(x: Quantities) -> list[Value]:
        return [others - carried * ionisation_ratio(x, point.state)]

    target = Target(samples["ib"], _least_avalanche(samples), 2 * _weight(samples, "isub"))
    return KitObjective(samples, flows, [target], ranges("substrate"))


def _least_avalanche(samples: Samples) -> Array:
    return np.asarray(2e-6 * np.abs(samples["id"]) + 3 * _LEAST_CURRENT + np.abs(samples["ig"]))


def leakage(samples: Samples, _values: Values) -> KitObjective:
    """The currents of the gate and the bulk, and the drain's when it is off."""
    samples = samples.of_kinds(_LEAKING)

    def flows(x: Quantities) -> list[Value]:
        found = terminals(x, *samples.volts[:, np.newaxis]).flows
        return [found["ig"], found["ib"], found["id"]]

    unseen = _LEAST_CURRENT + 1e-7 * np.abs(samples["id"])
    targets = [
        Target(samples["ig"], unseen, _weight(samples, "ig"), 0),
        Target(samples["ib"], unseen + 0.1 * np.abs(samples["ig"]), _weight(samples, "ib"), 1),
        Target(samples["id"], unseen, _weight(samples, "leak"), 2),
    ]
    return KitObjective(samples, flows, targets, ranges("jgate", "jov", "gidl", "junction_current"))


def charge(samples: Samples, values: Values, rows: str = "gdb") -> KitObjective:
    """The capacitances of the terminals in `rows`."""
    vg, vd, vs = at_equal_current(samples, values).volts[:, np.newaxis] + _LAYERS
    state = channel(quantities(samples, values), vg, vd, vs)

    def charges(x: Quantities) -> list[Value]:
        qg, qd, qs = gate_charges(x, state, vg, vd, vs)
        qd = qd + junction(x, x["ad"], x["pd"], vd).charge
        qs = qs + junction(x, x["as"], x["ps"], vs).charge
        return [{"g": qg, "d": qd, "b": -qg - qd - qs}[row] for row in rows]

    targets = []
    for name, (weight, least) in _CAPACITANCES.items():
        if name[1] in rows:
            floor = 0.2 * np.abs(samples[name]) + least * np.abs(samples["cgg"]) + 1e-19
            where = rows.index(name[1]), _SLOPE_LAYERS[name[2]], 1 if name[1] == name[2] else -1
            tight = np.maximum(weight * _weight(samples, "charge"), _weight(samples, name))
            targets.append(Target(samples[name], floor, tight, *where))
    return KitObjective(samples, charges, targets, ranges("gate_charge", "junction_charge"))


def spectrum(samples: Samples, values: Values) -> KitObjective:
    """The drain current's white noise, and its flicker noise at `FLICKER_FREQUENCY`."""
    samples = samples.of_kinds(NOISY)
    vg, vd, vs = at_equal_current(samples, values).volts[:, np.newaxis]
    held = quantities(samples, values)
    point = terminals(held, vg, vd, vs)
    gm = (channel(held, vg + STEP, vd, vs).current - point.state.current) / STEP

    def densities(x: Quantities) -> list[Value]:
        found = noise(x, point, gm)
        flicker = found["sid_flicker"] / FLICKER_FREQUENCY ** x["ef"]
        return [found["sid_thermal"] + found["sid_shot"], flicker]

    white, flicker = samples["sid_white"], kit_flicker(samples)
    is_audible = samples["gm"] + samples["gds"] > _LEAST_NOISY
    targets = [
        Target(white, 1e-31, _weight(samples, "thermal") * (white > 0) * is_audible, 0),
        Target(flicker, 1e-36, _weight(samples, "flicker") * (flicker > 0) * is_audible, 1),
    ]
    return KitObjective(samples, densities, targets, ranges("thermal", "flicker"))


def kit_flicker(samples: Samples) -> Array:
    """Return the kit's flicker noise at `FLICKER_FREQUENCY`; zero where it has none."""
    exponent = samples["flicker_exponent"]
    return np.asarray((exponent > 0) * samples["sid_flicker"] / FLICKER_FREQUENCY**exponent)


def at_equal_current(samples: Samples, values: Values) -> Samples:
    """Move each analog bias's gate until the card has the kit's current, as a circuit would."""
    x, (vg, vd, vs) = quantities(samples, values), samples.volts
    moves = (samples.kinds == "analog") & is_channel_current(samples)
    wanted, shift = np.log(np.abs(samples["id"]) + 1e-300), np.zeros_like(vg)
    for _ in range(4):
        both = terminals(x, vg + shift + _LAYERS[0, :2], vd, vs).flows["id"]
        here, above = np.log(np.abs(both) + 1e-300)
        step = (wanted - here) / np.maximum((above - here) / STEP, 0.1)
        shift += moves * step.clip(-0.1, 0.1)
    return replace(samples, vgs=samples.vgs + shift)


def threshold_shift(samples: Samples, values: Values) -> float:
    """Return by how much the kit's threshold is above the card's, in the main."""
    return float(np.median((samples.vgs - at_equal_current(samples, values).vgs)[:, :3]))


def is_channel_current(samples: Samples) -> Value:
    """Say where the drain's current is the channel's, and not leakage."""
    leaks = np.abs(samples["ig"]) + np.abs(samples["ib"]) + 10 * _LEAST_CURRENT
    return samples["id"] > 3 * leaks


def _rest_steepness(samples: Samples) -> Array:
    """Return about gm/Id, from the conductance of a square with no drain bias."""
    square = np.abs(samples["gds"]) * samples.instance["l"] / samples.instance["w"]
    return np.asarray(25 / (1 + square / 5e-6))


def _weight(samples: Samples, name: str, more: Value = 0.0) -> Array:
    """Return one over the tolerance, and less for a size that designers seldom use."""
    tolerance = np.array([_TOLERANCES.get(name, {}).get(kind, np.inf) for kind in samples.kinds])
    is_large = np.maximum(samples.finger, samples.instance["l"]) > 1.05 * LARGE
    is_solved = samples["cgg"] != 0
    return np.asarray(is_solved * np.where(is_large, 0.6, 1.0) / np.hypot(tolerance, more))
