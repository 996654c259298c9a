"""Fitting one card and its bins to a device's samples, a group of quantities at a time."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import numpy as np

from pinchoff.fitting.biases import quantity_of
from pinchoff.fitting.priors import junction_depth
from pinchoff.fitting.rules import Enforced, Rule, bench_sizes, charge_rules, current_rules, enforce
from pinchoff.fitting.search import Constraints, FitParameter, Total, Values, solve
from pinchoff.models.model import Model
from pinchoff.models.parameters import parameter_table
from pinchoff.models.twin_bins import LINEAR, Bins
from pinchoff.reference.numerics import EPS_OXIDE
from pinchoff.twins import objectives
from pinchoff.twins.objectives import KitObjective
from pinchoff.twins.sampling import KINDS, NEAREST_EDGE, Samples, temperatures, valid_range

_FIRST_WEIGHTS = {
    *("vt0_l", "vt0_s", "vt0_x", "vt0_w", "vt0_n", "vt0_lw", "vt0_t", "gamma_l", "gamma_w"),
    *("mu0_l", "mu0_x", "mu0_w", "mu0_t", "nweak_l", "vsat_t", "impact_l", "dweak_x", "dits_x"),
    *("dibltail_x", "kpocket_x", "nsat_x", "lambda_x", "clm_x", "jgate_t", "jov_t", "gidl_t"),
    *("kcox_l", "kcox_w", "cj_t", "kf_l", "kf_t", "knoisesat_l"),
}
_EFFECTS = ("impact", "jgate", "jov", "gidl", "jgengate", "kf")  # Each is off at zero.
# Corrections that slow every simulation a little, with the values that turn them on.
_EXTRAS = {
    **{"kcreep": 0.7, "kdeep": 0.05, "vdeep": 0.1, "koff": 0.05, "voff": 0.4, "ndeep": 5.0},
    **{"dvtcknee": 0.03, "vcknee": 0.15, "kcknee": 1.0, "kdrop": 1.01},
    **{"kacctail": 0.1, "vacctail": 1.5},
}
_FAR = 85.0  # the cost of each size, above which a card takes the extras
_PRICE = 6.0  # what a weight must save of the cost
_TERM_PRICE = 14.0  # and a term of the bins, which ngspice works out for every transistor
_ROUNDS = (90, 90, 90, 90, 80, 60)  # how many weights the current may gain in each
_LATER_ROUNDS = (70, 70, 60, 50)  # and the charge or the noise
_RULE_WEIGHTS = np.repeat(5 * 2.0 ** np.arange(9), 2)  # tried in turn while a rule is broken
_LEAST_DRAIN_SHARE = 0.15  # of a saturated channel's charge; below it, a kit's partition is 0/100
_SPREAD = 0.2  # the share of its quantity's spread by which a weight moves it
_TERM_SPREAD = 0.3  # and a term
_CORNER_GIVE = 0.25  # of those, at a corner: it has fewer samples, and differs little

Rules = Callable[[Values], Sequence[Rule]]


def typical_card(model: Model, bins: Bins, samples: Samples) -> dict[str, float]:
    """Return the values of a card and its bins' terms, fitted from scratch."""
    values = _start(model, samples)
    rough = objectives.current(samples.rows(slice(96)), values, model.supply, leaks=False)
    values = _Search(rough, values).polish(values, steps=25)
    values = adjusted(objectives.leakage(samples, values), values, [15], fresh=True)
    if bins.lengths and bins.widths:
        values = _with_binned_avalanche(objectives.avalanche(samples, values), bins, values)
    return _completed(model, bins, samples, values, fresh=True)


def _with_binned_avalanche(objective: KitObjective, bins: Bins, values: Values) -> dict[str, float]:
    """Give avalanche its own values at every corner of the bins, if that is worth so many terms.

    Where a kit's avalanche varies that much, a search that adds one term at a time goes astray.
    """
    smooth = adjusted(objective, values, [15, 15])
    corners = product(range(len(bins.lengths)), range(len(bins.widths)))
    params = [
        FitParameter(f"{name}*lk{l}*fk{f}", 0.0, _TERM_SPREAD, -least, math.inf, False)
        for l, f in corners
        for name, least in zip(LINEAR, (0.9999, 0.95), strict=True)
    ]
    start = {**values, "impact_x": 1.0}  # as in BSIM, where it goes as 1/L
    search = _Search(objective, start)
    binned = search.polish(start, steps=20) | {param.name: 0.0 for param in params}
    binned = search.polish(solve(objective, binned, params, 60, settle=1e-5), steps=30)
    saving = objective.cost(smooth) - objective.cost(binned)
    return binned if saving > 4 * _TERM_PRICE * len(params) else dict(values)


def corner_card(model: Model, bins: Bins, samples: Samples, typical: Values) -> dict[str, float]:
    """Return the values of a card that stays as near to the typical one as the samples let it."""
    values = {**typical} | {"vt0": typical["vt0"] + objectives.threshold_shift(samples, typical)}
    return _completed(model, bins, samples, values, fresh=False)


def _completed(
    model: Model, bins: Bins, samples: Samples, values: Values, *, fresh: bool
) -> dict[str, float]:
    """Fit the channel's current, and then all that does not move it."""
    rounds, later = (_ROUNDS, _LATER_ROUNDS) if fresh else ([30], ())
    shapes, give = list(_bin_shapes(model, bins)), 1.0 if fresh else _CORNER_GIVE
    fit = partial(adjusted, shapes=shapes, fresh=fresh, give=give)
    valid, supply = valid_range(model), model.supply
    of_current, of_charge = (partial(one, valid, supply) for one in (current_rules, charge_rules))
    values = fit(
        objectives.current(samples, values, supply, leaks=True), values, rounds, of_current
    )
    values = fit(objectives.leakage(samples, values), values, later[:2])
    # The rules start where the channel's current rises above the leakage, which has now moved.
    search = _Search(objectives.current(samples, values, supply, leaks=True), values, give=give)
    values = enforce(partial(search.polish, steps=8), of_current, values, _RULE_WEIGHTS)
    values = fit(objectives.charge(samples, values), values, later, of_charge)
    return fit(objectives.spectrum(samples, values), values, later)


def across_bins(model: Model, samples: Samples, values: Values, *, fresh: bool) -> dict[str, float]:
    """Fit the terms for a total width in another bin than the finger's, and nothing else."""
    totals, lengths, fingers = ([k for k in samples.factors if k[0] == axis] for axis in "blf")
    shapes = [
        "*".join(filter(None, one)) for one in product(totals, ["", *lengths], ["", *fingers])
    ]
    current = partial(objectives.current, supply=model.supply, leaks=True)
    for stage, rounds in (
        (current, [60] * 4),
        (objectives.charge, [30]),
        (objectives.spectrum, [20]),
    ):
        search = _Search(stage(samples, values), values, shapes, True, 1 if fresh else _CORNER_GIVE)
        for more in rounds if fresh else [10]:
            values = search.polish(search.choose(values, more), steps=8)
    return dict(values)


def adjusted(
    objective: KitObjective,
    start: Values,
    rounds: Sequence[int],
    rules: Rules = lambda _: (),
    *,
    shapes: Sequence[str] = (),
    fresh: bool = False,
    give: float = 1.0,
) -> dict[str, float]:
    """Fit, taking that many more weights into use in each round, until the rules are kept.

    In the later rounds, the bins may gain terms too, with the products of factors in `shapes`. For
    a `fresh` card, the effects that the kit does not have are turned off, and the `_EXTRAS` are
    turned on if the first round leaves it far from the kit.
    """

    def polished(values: Values, *, ruled: bool) -> dict[str, float]:
        penalties = [Enforced(rule, 2.0) for rule in rules(values)] if ruled else []
        return search.polish(values, penalties, steps=10)

    # A card that is still far off would only be led astray by the rules.
    search = _Search(objective, start, give=give)
    values = polished(start, ruled=not rounds)
    if fresh:
        values = _without_idle_effects(objective, values)
    for index, more in enumerate(rounds):
        if index == len(rounds) // 2:
            search = replace(search, shapes=shapes)
        values = polished(search.choose(values, more), ruled=index >= max(len(rounds) - 2, fresh))
        if fresh and index == 0 and objective.cost(values) > _FAR * len(objective.samples.vgs):
            extras = {name: value for name, value in _EXTRAS.items() if name in objective.ranges}
            search = replace(search, start={**start, **extras})
            values = polished(values | extras, ruled=False)
    return enforce(partial(search.polish, steps=8), rules, values, _RULE_WEIGHTS)


@dataclass(frozen=True)
class _Search:
    """An objective's quantities and weights, as params that are drawn towards `start`.

    With `across`, the params are only the terms for sizes that lie across bins. `give` scales the
    spread of all but the first weights.
    """

    objective: KitObjective
    start: Values
    shapes: Sequence[str] = ()
    across: bool = False
    give: float = 1.0
    _steps: dict[str, float] = field(default_factory=dict)  # by shape, in its quantity's spreads

    def polish(
        self, values: Values, penalties: Sequence[Enforced] = (), *, steps: int
    ) -> dict[str, float]:
        """Improve the parameters that are in use."""
        params = self._params(values, self._in_use(values))
        values = {param.name: param.start for param in params} | dict(values)
        return solve(Total(self.objective, *penalties), values, params, steps)

    def choose(self, values: Values, more: int) -> dict[str, float]:
        """Take up to `more` weights into use, and drop those that do not earn their place."""
        used, others = self._params(values, names := self._in_use(values)), []
        for weight in (one for one in parameter_table().values() if "_" in one.name):
            if weight.is_instance:
                others += [f"{weight.name}*{shape}" for shape in self.shapes]
            elif not self.across:
                others.append(weight.name)
        params = [*used, *self._params(values, (name for name in others if name not in names))]
        every = {param.name: param.start for param in params} | dict(values)
        prices = np.array([0.0 if param.start else _price(param.name) for param in params])
        prices[len(used) :] = prices[len(used) :].clip(min=_PRICE)
        best = self.objective.choose(every, params, len(used), prices, more)
        # A weight is in use if it is among the values. The quadratic may reach too far.
        unmoved = {name: every[name] for name in best} | dict(values)
        dropped = {param.name for param in used} - best.keys()
        moved = {name: value for name, value in values.items() if name not in dropped} | best
        return min(unmoved, moved, key=self.objective.cost)

    def _in_use(self, values: Values) -> dict[str, None]:
        """Return the names that the search moves, as an ordered set."""
        names = [*self.objective.ranges, *values, *sorted(_FIRST_WEIGHTS)]
        return dict.fromkeys(
            name
            for name in names
            if ("*b" in name) == self.across and quantity_of(name) in self.objective.ranges
        )

    def _params(self, values: Values, names: Iterable[str]) -> list[FitParameter]:
        """Return the params of those that can move anything."""
        params = []
        for name in names:
            search = self.objective.ranges.get(quantity_of(name))
            if not search or _is_off(quantity_of(name), values):
                continue
            if "_" not in name:
                if search.factor and parameter_table()[name].scaling:
                    # Its value where all shapes are zero is that of no transistor.
                    search = replace(search, low=search.low / 100, high=search.high * 100)
                params += Constraints((), {}).params({name: search}, self.start)
            elif step := self._step(name) * (search.step or math.log(search.factor)):
                start, step = (
                    self.start.get(name, 0.0),
                    step * (1 if name in _FIRST_WEIGHTS else self.give),
                )
                params.append(FitParameter(name, start, step, -math.inf, math.inf, False))
        return params

    def _step(self, name: str) -> float:
        """Return a weight's spread over its quantity's; 0 if the samples do not vary its shape."""
        if (suffix := name.partition("_")[2]) not in self._steps:
            (shape,) = self.objective.weight_shapes(self.start, [name])
            step = _TERM_SPREAD if "*" in name else _SPREAD / max(float(np.std(shape)), 0.1)
            self._steps[suffix] = step if np.ptp(shape) else 0.0
        return self._steps[suffix]


def _bin_shapes(model: Model, bins: Bins) -> Iterator[str]:
    """Yield the products of factors that are zero at the sizes of `qa`, which the rules protect."""
    sizes = bench_sizes(valid_range(model))
    factors = bins.factors(sizes["w"], sizes["l"], 1)
    for shape in product(*(["", *(k for k in factors if k[0] == axis)] for axis in "lf")):
        if not np.any(math.prod(factors[name] for name in shape if name)):
            yield "*".join(filter(None, shape))


def _without_idle_effects(objective: KitObjective, values: Mapping[str, float]) -> dict[str, float]:
    """Turn off the effects that the kit does not have, which would only cost time."""
    values = dict(values)
    for name in _EFFECTS:
        without = {k: v for k, v in values.items() if not k.startswith(f"{name}_")} | {name: 0.0}
        if (
            name in objective.ranges
            and values[name]
            and objective.cost(without) < objective.cost(values) + 2 * _PRICE
        ):
            values = without
    return values


def _is_off(quantity: str, values: Values) -> bool:
    if quantity in _EFFECTS:
        return not values[quantity]
    return quantity in _EXTRAS and quantity not in values


def _price(name: str) -> float:
    if "*" in name:
        return _TERM_PRICE
    return _PRICE if "_" in name and name not in _FIRST_WEIGHTS else 0.0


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
        "xj": junction_depth(EPS_OXIDE / cox, lmin),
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
        **{"xnweak": 0.01, "xnmod": 0.01, "xnstrong": 0.01, "xndrain": 0.01, "vxn": 0.1},
        "kplain": 1.0,
        "ef": float(np.median(exponents).clip(0.5, 2)) if exponents.size else 1.0,
    }
