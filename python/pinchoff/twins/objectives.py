"""What is compared with a kit, and how closely: current, leakage, charge and noise.

Each objective holds the rest of the card as it is. Tolerances are by the kind of bias. The values
that are fitted hold a card's parameters, and the terms of its bins.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular

from pinchoff.fitting.biases import BySize, differentiated, is_ratio, scaled, shapes_at
from pinchoff.fitting.search import PULL, FitParameter, Values, encoded, without_idle
from pinchoff.fitting.tracing import Differentiable
from pinchoff.models.model import LARGE
from pinchoff.models.parameters import ADDITIVE, Range, parameter_table, search_ranges
from pinchoff.models.points import Array
from pinchoff.models.twin_bins import LEAST_FACTOR, LINEAR, offsets, sums
from pinchoff.reference.ekv_core import channel
from pinchoff.reference.gate_charge import gate_charges
from pinchoff.reference.numerics import Quantities, Value
from pinchoff.reference.parasitics.junction import junction
from pinchoff.reference.parasitics.leakage import ionisation_ratio
from pinchoff.reference.scaling import term_shape
from pinchoff.reference.terminals import noise, terminals
from pinchoff.twins.sampling import KINDS, NOISY, Samples

STEP = 1e-6  # V; between the layers of an output, whose difference is a slope
_ROBUST = 2.0  # tolerances, beyond which an error costs in proportion and not as its square
_WALL = 30.0  # what a quantity costs, a unit outside its range
_SHORT_LIST = 1200  # weights, among which a round chooses
_DAMPING = 3.0  # of a step to the quadratic's best values, which may lie too far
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
# Nor can they tell a mobility or a velocity beyond silicon's from more scattering.
_HIGHEST = {"mu0": 0.14, "vsat": 5e5}


class Target(NamedTuple):
    """What the kit has at each size and bias, and where the model's outputs have it.

    It is one `layer` of an `output`; with a `slope` of 1 or -1, that layer's step from the first.
    Errors are ratios well above `floor`, and differences below. A `share` of the first target's
    error is taken off, which compares at equal current. `weight` is one over the tolerance.
    """

    value: Array
    floor: Value
    weight: Array
    output: int = 0
    layer: int = 0
    slope: int = 0
    share: Value = 0.0

    def of(self, outputs: Array) -> Array:
        """Pick it from arrays whose last axes are output, layer, size and bias."""
        layers = outputs[..., self.output, :, :, :]
        own = layers[..., self.layer, :, :]
        return (own - layers[..., 0, :, :]) * (self.slope / STEP) if self.slope else own


@dataclass(frozen=True, eq=False)
class KitObjective(BySize):
    """Targets for a `function` from the samples' quantities to outputs, and their ranges."""

    samples: Samples
    function: Callable[[Quantities], Sequence[Value]]
    targets: Sequence[Target]
    ranges: Mapping[str, Range]

    def cost(self, values: Values) -> float:
        """Return the sum of the losses."""
        with np.errstate(all="ignore"):
            outputs = self.function(quantities(self.samples, values))
            return float(_loss(self._errors(np.array(np.broadcast_arrays(*outputs))))[0].sum())

    def quantities(self, values: Values) -> dict[str, Value]:
        """Return the samples' quantities."""
        return quantities(self.samples, values)

    def weight_shapes(self, values: Values, names: Sequence[str]) -> list[Value]:
        """Return what each weight multiplies, be it the card's or that of a term of the bins."""
        by, factors = shapes_at(values, self.samples.instance), self.samples.factors
        products = [name.split("*") for name in names]
        slopes = {weight: term_shape(weight, by) for weight in {one[0] for one in products}}
        linear = {term: weight for term, weight in values.items() if term.startswith(LINEAR)}
        for name, total in sums(bins_part(linear), factors).items():
            if name in LINEAR:
                slopes[name] = np.sign(1 + total) / (np.abs(1 + total) + LEAST_FACTOR)
        return [math.prod((factors[k] for k in own), start=slopes[name]) for name, *own in products]

    def by_quantity(self, x: Quantities, names: Sequence[str]) -> tuple[float, Array, Array]:
        """Return the cost, with each size's gradient and curvature by some of its quantities."""
        outputs, derivatives = differentiated(self._traced, x, names)
        errors = self._errors(outputs)
        loss, trust = _loss(errors)
        rows = np.empty((errors.shape[1], len(names), len(errors), errors.shape[2]))
        for index, one in enumerate(self.targets):
            slopes = one.of(derivatives) / np.hypot(one.of(outputs), one.floor)
            if index == 0:
                first = slopes
            elif np.any(one.share):
                slopes -= one.share * first
            rows[:, :, index] = (slopes * (one.weight * trust[index])).swapaxes(0, 1)
        flat = rows.reshape(len(rows), len(names), -1)
        weighted = (errors * trust).swapaxes(0, 1).reshape(len(rows), -1, 1)
        gradient, curvature = (flat @ weighted)[..., 0], flat @ flat.swapaxes(1, 2)
        outside = np.hstack([self._outside(name, x[name]) for name in names])
        curvature += np.eye(len(names)) * (_WALL**2 * (outside != 0))[:, np.newaxis]
        cost = loss.sum() + _WALL**2 * np.sum(outside**2)
        return float(cost), gradient + _WALL**2 * outside, curvature

    def choose(
        self, values: Values, params: Sequence[FitParameter], used: int, prices: Array, more: int
    ) -> dict[str, float]:
        """Return the params that save their `prices`, at the best values of the cost's quadratic.

        The first `used` params are in use, and up to `more` may join them. One of no price stays.
        """
        with np.errstate(all="ignore"):
            equations = self.normal_equations(values, params)

        def curvature(at: NDArray[np.intp]) -> Array:
            return equations.crossed(at, at) + PULL * np.eye(len(at))

        here, old, new = encoded(values, params), np.arange(used), np.arange(used, len(params))
        pushes = equations.pushes + PULL * here
        # With the params in use free to make up for it, what would each other one save?
        root = cholesky(curvature(old), lower=True)
        shared = solve_triangular(root, equations.crossed(old, new), lower=True)
        left = pushes[new] - solve_triangular(root, pushes[old], lower=True) @ shared
        own = np.einsum("nqq->nq", equations.curvature)[:, equations.owners] * equations.slopes**2
        stiffness = own.sum(axis=0)[new] + PULL - np.sum(shared**2, axis=0)
        best = np.argsort(-(left**2) / stiffness / prices[new])[:_SHORT_LIST]
        new, left, shared = new[best], left[best], shared[:, best]
        added = new[_most_useful(curvature(new) - shared.T @ shared, left, prices[new], more)]
        at = np.concatenate([old, added])
        inverse = np.linalg.inv(curvature(at) + _DAMPING * np.eye(len(at))).astype(float)
        found = without_idle(inverse, here[at] - inverse @ pushes[at], prices[at])
        pairs = zip((params[index] for index in at), found.tolist(), strict=True)
        return {param.name: param.decode(x) for param, x in pairs if not math.isnan(x)}

    @cached_property
    def _traced(self) -> Differentiable:
        return Differentiable(self.function)

    def _errors(self, outputs: Array) -> Array:
        plain = [
            np.arcsinh(one.of(outputs) / one.floor) - np.arcsinh(one.value / one.floor)
            for one in self.targets
        ]
        pairs = zip(self.targets, plain, strict=True)
        return np.array([one.weight * (error - one.share * plain[0]) for one, error in pairs])

    def _outside(self, name: str, value: Value) -> Array:
        """Return by how much a scaled quantity is above its range, or below it if negative."""
        value, search = np.broadcast_to(value, self.samples.finger.shape), self.ranges[name]
        if not is_ratio(name):
            return np.asarray((value - value.clip(search.low, search.high)) * (name in ADDITIVE))
        value = value.clip(min=1e-300)
        low = search.low if parameter_table()[name].low else 0.0  # It may fade away.
        return np.asarray(np.log(value / value.clip(low, search.high)))


def _most_useful(curvature: Array, gradient: Array, prices: Array, most: int) -> list[int]:
    """Free one param after another, each time that which saves most for its price."""
    gradient, stiffness, chosen = gradient.copy(), np.diag(curvature).copy(), list[int]()
    lines = np.zeros((most, len(gradient)))
    for line in lines[: len(gradient)]:
        merits = gradient**2 / stiffness.clip(min=PULL) / prices
        if merits[best := int(merits.argmax())] < 1:
            break
        size = math.sqrt(stiffness[best])
        line[:] = (curvature[best] - lines[:, best] @ lines) / size
        gradient -= line * gradient[best] / size
        stiffness -= line**2
        chosen.append(best)
    return chosen


def card_part(values: Values) -> dict[str, float]:
    """Return the card's parameters."""
    return {name: value for name, value in values.items() if "*" not in name}


def bins_part(values: Values) -> dict[str, float]:
    """Return the weights of the bins' terms."""
    return {name: value for name, value in values.items() if "*" in name}


def instances(samples: Samples, values: Values) -> dict[str, Array]:
    """Return the samples' instance parameters, with the offsets of their bins."""
    return {**samples.instance, **offsets(bins_part(values), samples.factors)}


def quantities(samples: Samples, values: Values) -> dict[str, Value]:
    """Return the quantities of the samples' transistors."""
    return scaled(values, instances(samples, values))


def _loss(errors: Array) -> tuple[Array, Array]:
    """Return each error's cost, and the root of that cost's slope by the error's square."""
    root = np.sqrt(1 + (errors / _ROBUST) ** 2)
    return 2 * _ROBUST**2 * (root - 1), 1 / np.sqrt(root)


def ranges(*stages: str) -> dict[str, Range]:
    """Return where to look for the quantities of some stages of the fit."""
    found = {name: search for name, search in search_ranges(*stages).items() if name not in _HELD}
    return {k: replace(search, high=_HIGHEST.get(k, search.high)) for k, search in found.items()}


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
