"""Fitting one card to a device's samples, a group of quantities at a time."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pinchoff.fitting.rules import SLACK, Enforced, Rule
from pinchoff.fitting.search import (
    Constraints,
    FitParameter,
    Objective,
    Range,
    Total,
    Values,
    solve,
)
from pinchoff.fitting.selection import Curvature
from pinchoff.models.model import Model
from pinchoff.models.parameters import parameter_table
from pinchoff.reference.numerics import EPS_OXIDE
from pinchoff.reference.scaling import term_shape
from pinchoff.twins import distances
from pinchoff.twins.objective import Distance, NormalEquations, shapes_at
from pinchoff.twins.ranges import EXTRAS
from pinchoff.twins.rules import charge_rules, current_rules, noise_rules
from pinchoff.twins.sampling import KINDS, NEAREST_EDGE, Samples, temperatures

_FIRST_WEIGHTS = {
    *("vt0_l", "vt0_s", "vt0_x", "vt0_w", "vt0_n", "vt0_lw", "vt0_t", "gamma_l", "gamma_w"),
    *("mu0_l", "mu0_x", "mu0_w", "mu0_t", "nweak_l", "vsat_t", "impact_l", "dweak_x", "dits_x"),
    *("dibltail_x", "kpocket_x", "nsat_x", "lambda_x", "clm_x", "jgate_t", "jov_t", "gidl_t"),
    *("kcox_l", "kcox_w", "cj_t", "kf_l", "kf_t", "knoise_l"),
}
_EFFECTS = ("impact", "jgate", "jov", "gidl", "jgengate", "kf")  # Each is off at zero.
_PRICE = 12.0  # what a weight must save of the cost
_FAR = 85.0  # the cost of each size, above which a card takes the extras
_ROUNDS = (50, 50, 50, 50, 40, 30)  # how many weights the current may gain in each
_RULE_WEIGHTS = (5, 10, 20, 20, 40, 40, 80, 160, 320)  # tried in turn while a rule is broken
_LEAST_DRAIN_SHARE = 0.15  # of a saturated channel's charge; below it, a kit's partition is 0/100
_SPREAD = 0.2  # the share of its quantity's spread by which a weight moves it

Rules = Callable[[Values], Sequence[Rule]]


def typical_card(model: Model, samples: Samples, ratios: Sequence[float]) -> dict[str, float]:
    """Return the values of a card fitted from scratch. `ratios` are the kit's `noise_ratios`."""
    values, supply = _start(model, samples), model.supply
    rough = distances.current(samples.rows(slice(96)), values, supply, leaks=False)
    values = _Search(rough, values).polish(values, steps=25)
    values = adjusted(distances.leakage(samples, values), values, [15], fresh=True)
    current = distances.current(samples, values, supply, leaks=True)
    values = adjusted(current, values, _ROUNDS, partial(current_rules, model), fresh=True)
    return _completed(model, samples, ratios, values, [35, 35, 30, 20])


def corner_card(
    model: Model, samples: Samples, ratios: Sequence[float], typical: Values
) -> dict[str, float]:
    """Return the values of a card that stays as near to the typical one as the samples let it."""
    values = {**typical} | {"vt0": typical["vt0"] + distances.threshold_shift(samples, typical)}
    current = distances.current(samples, values, model.supply, leaks=True)
    values = adjusted(current, values, [30], partial(current_rules, model))
    return _completed(model, samples, ratios, values, [])


def _completed(
    model: Model, samples: Samples, ratios: Sequence[float], values: Values, rounds: Sequence[int]
) -> dict[str, float]:
    """Fit all that does not move the channel's current."""
    fresh = bool(rounds)
    values = adjusted(distances.leakage(samples, values), values, rounds[:1], fresh=fresh)
    charge = distances.charge(samples, values)
    values = adjusted(charge, values, rounds, partial(charge_rules, model), fresh=fresh)
    spectrum = distances.spectrum(samples, values)
    return adjusted(spectrum, values, rounds, partial(noise_rules, model, ratios), fresh=fresh)


def adjusted(
    distance: Distance,
    start: Values,
    rounds: Sequence[int],
    rules: Rules = lambda _: (),
    *,
    fresh: bool = False,
) -> dict[str, float]:
    """Fit, taking that many more weights into use in each round, until the rules are kept.

    For a `fresh` card, the effects that the kit does not have are turned off, and the `EXTRAS` are
    turned on if the first round leaves it far from the kit.
    """
    # A card that is still far off would only be led astray by the rules.
    search = _Search(distance, start) if rounds else _Search(distance, start, rules)
    values = search.polish(start, steps=12)
    if fresh:
        values = _without_idle_effects(distance, values)
    for index, more in enumerate(rounds):
        if index >= max(len(rounds) - 2, fresh):
            search = replace(search, rules=rules)
        values = search.polish(search.choose(values, more), steps=12)
        if fresh and index == 0 and distance.cost(values) > _FAR * len(distance.instance["w"]):
            extras = {name: value for name, value in EXTRAS.items() if name in distance.ranges}
            search = replace(search, start={**start, **extras})
            values = search.polish(values | extras, steps=12)
    for weight in _RULE_WEIGHTS:
        if all(rule.shortfall(values).max() < SLACK for rule in rules(values)):
            break
        values = replace(search, rules=rules, weight=weight).polish(values, steps=8)
    return values


@dataclass(frozen=True)
class _Search:
    """A distance's quantities and weights, as knobs that are drawn towards `start`."""

    distance: Distance
    start: Values
    rules: Rules = lambda _: ()
    weight: float = 2.0  # of the rules

    def knobs(self, values: Values, *, unused: bool = False) -> list[FitParameter]:
        """Return the knobs of the effects that are on; the weights at zero only if `unused`."""
        by, ranges = shapes_at(self.start, self.distance.instance), {}
        for name in parameter_table():
            quantity = name.partition("_")[0]
            search = self.distance.ranges.get(quantity)
            if search is None or _is_off(quantity, values):
                continue
            if name == quantity:
                # Its value where all shapes are zero is that of no transistor.
                is_scaled = f"{name}_l" in parameter_table()
                wide = replace(search, low=search.low / 100, high=search.high * 100)
                ranges[name] = wide if is_scaled and search.factor else search
            elif (unused or values.get(name) or name in _FIRST_WEIGHTS) and (
                spread := float(np.std(term_shape(name, by)))
            ):
                own = search.step or float(np.log(search.factor))
                ranges[name] = Range(step=_SPREAD * own / max(spread, 0.1))
        return Constraints((), {}).knobs(ranges, self.start)

    def objective(self, values: Values, knobs: Sequence[FitParameter]) -> Objective:
        rules = (Enforced(rule, self.weight) for rule in self.rules(values))
        return Total(NormalEquations(self.distance, knobs), *rules)

    def polish(self, values: Values, steps: int) -> dict[str, float]:
        """Improve the parameters that are in use."""
        knobs = self.knobs(values)
        values = _filled(values, knobs)
        return solve(self.objective(values, knobs), values, knobs, steps, settle=3e-4)

    def choose(self, values: Values, more: int) -> dict[str, float]:
        """Take up to `more` weights into use, and drop those that do not earn their place."""
        used, knobs = self.knobs(values), self.knobs(values, unused=True)
        every = _filled(values, knobs)
        curvature = Curvature(self.objective(values, knobs), every, knobs)
        chosen, best = curvature.choose(used, len(used) + more, _price, more)
        dropped = {knob.name for knob in used} - {knob.name for knob in chosen}
        # A weight counts as in use if it is not zero.
        kept = {knob.name: every[knob.name] or 1e-9 for knob in chosen if "_" in knob.name}
        moved = {name: v for name, v in values.items() if name not in dropped}
        moved |= {knob.name: best[knob.name] or 1e-9 for knob in chosen}
        # The quadratic makes up for the dropped weights, but may reach too far.
        return min({**values, **kept}, moved, key=self.distance.cost)


def _without_idle_effects(distance: Distance, values: Mapping[str, float]) -> dict[str, float]:
    """Turn off the effects that the kit does not have, which would only cost time."""
    values = dict(values)
    for name in _EFFECTS:
        without = {k: v for k, v in values.items() if not k.startswith(f"{name}_")} | {name: 0.0}
        if (
            name in distance.ranges
            and values[name]
            and distance.cost(without) < distance.cost(values) + _PRICE
        ):
            values = without
    return values


def _is_off(quantity: str, values: Values) -> bool:
    if quantity in _EFFECTS:
        return not values[quantity]
    return quantity in EXTRAS and quantity not in values


def _price(name: str) -> float:
    return _PRICE * ("_" in name and name not in _FIRST_WEIGHTS)


def _filled(values: Values, knobs: Collection[FitParameter]) -> dict[str, float]:
    return {knob.name: knob.start for knob in knobs} | dict(values)


def _start(model: Model, samples: Samples) -> dict[str, float]:
    """Return the card's range, and rough values with every effect on."""
    (wmin, wmax), (lmin, lmax) = (model.info.valid[name] for name in "wl")
    (tmin, tmax), supply = temperatures(model), model.supply
    w, l = samples.instance["w"], samples.instance["l"]
    large = (l >= np.median(l)) & (samples.finger >= np.median(samples.finger))
    linear = large & (KINDS == "linear")
    cox = float(np.quantile((samples["cgg"] / (w * l))[linear], 0.6))
    square = samples["id"] * l / w
    near = (KINDS == "analog") & (square > 3e-8) & (square < 5e-7) & (samples.vsb == 0)
    gain = float(np.quantile((samples["gm"] / (samples.vds + 1e-9) * l / w)[linear], 0.8))
    exponents = samples["flicker_exponent"][samples["flicker_exponent"] > 0]
    inverted = large & (KINDS == "on")
    drain_share = np.median((samples["cdg"] - samples["cgd"])[inverted] / samples["cgg"][inverted])
    gate_leaks = float(np.abs(samples["ig"]).max() > 1e-13)
    return {
        **{"type": 1, "lmin": lmin, "lmax": lmax, "wmin": wmin, "wmax": wmax},
        **{"tmin": tmin, "tmax": tmax, "samin": NEAREST_EDGE, "tox": EPS_OXIDE / cox},
        **{"lshort": 0.5 * lmin, "lpocket": 15 * lmin, "wedge": 3 * wmin},
        "ldiff": model.placement.diffusion or parameter_table()["ldiff"].default,
        "vt0": float(np.median(samples.vgs[near])),
        **({"xpart": 1.0} if drain_share < _LEAST_DRAIN_SHARE else {}),
        "mu0": 1.5 * gain / cox,
        **{"theta1": 0.4 / supply, "theta2": 0.2 / supply**2, "rsd": 3e-4 * supply, "rsh": 10.0},
        **{"lambda": 0.05 / supply, "rolloff": 1e-3, "diblbody": 0.1, "dibltailbody": 0.1},
        **{"dibl": 0.01, "dibltail": 0.003, "dweak": 0.005, "dits": 0.01, "kpocket": 0.1},
        **{"knee": 1.0, "kneetail": 1.0, "impact": 1.0, "vimpact": 10 + 4 * supply},
        **{"jgate": 10 * gate_leaks, "jov": 1e-6 * gate_leaks, "bgate": 3.6 / supply},
        **{"bov": 3.6 / supply, "gidl": 1e-4, "vgidl": 7 * supply, "jgengate": 1e-9},
        **{"jgen": 1e-6, "jgensw": 1e-12, "jsw": 1e-12, "cjgate": 1e-10, "kf": 1e-22, "kfmu": 0.3},
        "ef": float(np.median(exponents).clip(0.5, 2)) if exponents.size else 1.0,
    }
