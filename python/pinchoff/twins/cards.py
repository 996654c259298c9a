"""Fitting one card to a device's samples, a group of quantities at a time."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pinchoff.extract.quality_rules import quality_rules
from pinchoff.extract.rules import CurrentRule, Enforced
from pinchoff.extract.search import Constraints, Knob, Objective, Range, Total, Values, solve
from pinchoff.extract.selection import Curvature
from pinchoff.models.model import Model
from pinchoff.models.parameters import parameter_table
from pinchoff.reference.numerics import EPS_OXIDE
from pinchoff.reference.scaling import term_shape
from pinchoff.twins import distances
from pinchoff.twins.objective import Condensed, Distance, shapes_at
from pinchoff.twins.sampling import KINDS, NEAREST_EDGE, Samples, temperatures

_FIRST_WEIGHTS = {
    *("vt0_l", "vt0_s", "vt0_x", "vt0_w", "vt0_n", "vt0_lw", "vt0_t", "gamma_l", "gamma_w"),
    *("mu0_l", "mu0_x", "mu0_w", "mu0_t", "nweak_l", "vsat_t", "impact_l", "dweak_x", "dits_x"),
    *("dibltail_x", "kpocket_x", "nsat_x", "lambda_x", "clm_x", "jgate_t", "jov_t", "gidl_t"),
    *("kcox_l", "kcox_w", "cj_t", "kf_l", "kf_t", "knoise_l"),
}
_EFFECTS = ("impact", "jgate", "jov", "gidl", "jgengate", "kf")  # Each is off at zero.
_PRICE = 12.0  # what a weight must save of the cost
_ROUNDS = (50,) * 6  # how many weights the current may gain in each
_RULE_WEIGHT = 3.0
_SPREAD = 0.1  # the share of its quantity's spread by which a weight moves it

Rules = Callable[[Values], Sequence[Objective]]


def typical_card(model: Model, samples: Samples) -> dict[str, float]:
    """Return the values of a card fitted from scratch."""
    values, supply = _start(model, samples), model.supply
    rough = distances.current(samples.rows(slice(96)), values, supply, leaks=False)
    values = _Search(rough, values).polish(values, steps=25)
    values = _grown(distances.leakage(samples, values), values, [15])
    current = distances.current(samples, values, supply, leaks=True)
    values = _grown(current, values, _ROUNDS, _quality(model))
    values = _grown(distances.leakage(samples, values), values, [15])
    values = _grown(distances.charge(samples, values), values, [35, 35, 30])
    return _grown(distances.spectrum(samples, values), values, [25, 25, 20])


def corner_card(model: Model, samples: Samples, typical: Values) -> dict[str, float]:
    """Return the values of a card that stays as near to the typical one as the samples let it."""
    current = distances.current(samples, typical, model.supply, leaks=True)
    values = adjusted(current, typical, 20, _quality(model))
    values = adjusted(distances.leakage(samples, values), values, 0)
    values = adjusted(distances.charge(samples, values), values, 0)
    return adjusted(distances.spectrum(samples, values), values, 0)


def adjusted(
    distance: Distance, start: Values, more: int, rules: Rules = lambda _: ()
) -> dict[str, float]:
    """Move a card that is already near, with up to `more` new weights."""
    search = _Search(distance, start, rules)
    values = search.polish(start, steps=10)
    return search.polish(search.choose(values, more), steps=8) if more else values


@dataclass(frozen=True)
class _Search:
    """A distance's quantities and weights, as knobs that are drawn towards `start`."""

    distance: Distance
    start: Values
    rules: Rules = lambda _: ()

    def knobs(self, values: Values, *, unused: bool = False) -> list[Knob]:
        """Return the knobs of the effects that are on; the weights at zero only if `unused`."""
        by, ranges = shapes_at(self.start, self.distance.instance), {}
        for name in parameter_table():
            quantity = name.partition("_")[0]
            search = self.distance.ranges.get(quantity)
            if search is None or (quantity in _EFFECTS and not values[quantity]):
                continue
            if name == quantity:
                ranges[name] = search
            elif (unused or values.get(name) or name in _FIRST_WEIGHTS) and (
                spread := float(np.std(term_shape(name, by)))
            ):
                own = search.step or float(np.log(search.factor))
                ranges[name] = Range(step=_SPREAD * own / max(spread, 0.1))
        return Constraints((), {}).knobs(ranges, self.start)

    def objective(self, values: Values, knobs: Sequence[Knob]) -> Objective:
        return Total(Condensed(self.distance, knobs), *self.rules(values))

    def polish(self, values: Values, steps: int) -> dict[str, float]:
        """Improve the parameters that are in use."""
        knobs = self.knobs(values)
        values = _filled(values, knobs)
        return solve(self.objective(values, knobs), values, knobs, steps, settle=2e-3)

    def choose(self, values: Values, more: int) -> dict[str, float]:
        """Take up to `more` weights into use, and drop those that do not earn their place."""
        used, knobs = self.knobs(values), self.knobs(values, unused=True)
        values = _filled(values, knobs)
        curvature = Curvature(self.objective(values, knobs), values, knobs)
        chosen = {
            k.name for k in curvature.choose(used, len(used) + more, _price, more * 5 // 4)[0]
        }
        moved = {
            k.name: (values[k.name] or 1e-9) * (k.name in chosen) for k in knobs if "_" in k.name
        }
        return {k: v for k, v in (values | moved).items() if v or k not in moved or k in self.start}


def _grown(
    distance: Distance, start: Values, rounds: Sequence[int], rules: Rules = lambda _: ()
) -> dict[str, float]:
    """Fit, taking that many more weights into use in each round."""
    search = _Search(distance, start, rules)
    values = _without_idle_effects(distance, search.polish(start, steps=15))
    for more in rounds:
        values = search.polish(search.choose(values, more), steps=10)
    return search.polish(values, steps=10)


def _without_idle_effects(distance: Distance, values: Mapping[str, float]) -> dict[str, float]:
    """Turn off the effects that the kit does not have, which would only cost time."""
    values = dict(values)
    for name in _EFFECTS:
        without = {k: v for k, v in values.items() if not k.startswith(f"{name}_")} | {name: 0.0}
        if name in distance.ranges and distance.cost(without) < distance.cost(values) + _PRICE:
            values = without
    return values


def _price(name: str) -> float:
    return _PRICE * ("_" in name and name not in _FIRST_WEIGHTS)


def _filled(values: Values, knobs: Collection[Knob]) -> dict[str, float]:
    return {knob.name: knob.start for knob in knobs} | dict(values)


def _quality(model: Model) -> Rules:
    def rules(values: Values) -> list[Objective]:
        found = list(quality_rules(values, model.info.valid, model.supply))
        return [Enforced(CurrentRule.joined(found), _RULE_WEIGHT)]

    return rules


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
    gate_leaks = float(np.abs(samples["ig"]).max() > 1e-13)
    return {
        **{"type": 1, "lmin": lmin, "lmax": lmax, "wmin": wmin, "wmax": wmax},
        **{"tmin": tmin, "tmax": tmax, "samin": NEAREST_EDGE, "tox": EPS_OXIDE / cox},
        **{"lshort": 0.5 * lmin, "lpocket": 15 * lmin, "wedge": 3 * wmin},
        "ldiff": model.placement.diffusion or parameter_table()["ldiff"].default,
        "vt0": float(np.median(samples.vgs[near])),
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
