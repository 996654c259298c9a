"""The fit of the drain current: the physics, then a fixed set of weights that are held small."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pinchoff.data.records import GateCapacitance
from pinchoff.fitting import priors, rules, search
from pinchoff.fitting.biases import Biases, quantity_of
from pinchoff.fitting.drain_current import DeviceSamples, DrainCurrent, Scatter
from pinchoff.fitting.leakage import fit_substrate
from pinchoff.fitting.points import METRICS, Device, log_error, median_errors
from pinchoff.fitting.search import PULL, Constraints, FitParameter, Outcome, Total, Values, solve
from pinchoff.models.points import Array

_FOLDS = 5
_PRICE = 0.02  # what a parameter must save of the cost: about a third of a standard deviation
_DENSITY = 1.2
_LIMITS_WEIGHT = 0.2
_RULE_WEIGHTS = 0.2 * 4.0 ** np.arange(7)
_SHOWN = 6 * PULL  # odds of twenty to one, by which the data must show that devices scatter
_MOST_BENT = 0.15  # what the rules may add to a device's `on` error
_FAR = 3.0  # the root of what a breach costs
# A textbook transistor has none of these quantities' weights of length and width.
_UNIFORM = ("vt0", "gamma", "kretro", "nweak", "nstrong", "mu0", "theta1", "theta2", "eta", "vsat")
# An outlier's error is above the limit and also this many times the median device's.
_OUTLYING = {"on": 0.35, "gm": 0.5}
_TIMES_MEDIAN = 5.0
_FEWEST_DEVICES = 4


@dataclass(frozen=True)
class Settings:
    """All that a fit of the drain current is given, besides the devices.

    `given` has the polarity and the user's starting values. Measured devices `scatter`.
    """

    given: Values
    constraints: Constraints
    supply: float
    gates: Sequence[GateCapacitance] = ()
    most: int | None = None
    scatter: bool = True


class ChannelFit:
    """The steps of fitting some devices' drain current. The first, a skeleton, is taken at once."""

    def __init__(self, devices: Sequence[Device], settings: Settings) -> None:
        self.devices, self.settings = devices, settings
        self.valid, rulings = priors.valid_range(devices), settings.constraints
        start = priors.starting_values(devices, settings.gates, settings.supply, settings.given)
        start |= {k: min(max(start[k], low), high) for k, (low, high) in rulings.bounds.items()}
        self._is_guessed = not (settings.gates or "tox" in settings.given)
        self._ranges = priors.channel_ranges(start, settings.supply, guessed=self._is_guessed)
        self._begin(start)
        known = [d for one in devices for d in (one.transistor.sa, one.transistor.sb) if d]
        self._distances = sorted({0.0, min(known, default=0.0), max(known, default=0.0)})
        self.limits = rules.Limits(self.valid, self._distances, self._ranges, self._params)
        self._scatter = Scatter(devices, start["lmin"], size=0.0)
        self._leniency, self._is_textbook = 1.0, False
        first = [param for param in self._free if param.name in priors.SKELETON]
        self.values = solve(self._goal(0.4, 3.0), self.start, first, steps=15, settle=5e-3)

    def free_all(self, *, is_far: bool) -> None:
        """Fit every quantity, every weight that the devices can tell apart, and their scatter.

        `is_far` says that the skeleton misses some device by so much that it would hardly pull.
        """
        values, settings = self.values, self.settings
        # The drain current includes the substrate's, which in turn depends on where it saturates.
        values = fit_substrate(self.devices, values, settings.constraints).values
        if "phi" not in settings.given.keys() | settings.constraints.bounds.keys():
            values["phi"] = priors.surface_potential(values["gamma"], values["tox"])
            self._begin(self.start | {"phi": values["phi"]})
        self._scatter.size = float(settings.scatter)
        for leniency in (20.0, 2.0) if is_far else (2.0,):
            values = solve(self._goal(0.5, leniency), values, self._free, steps=9, settle=1e-2)
        self.values = values

    def finish(self) -> Outcome:
        """Converge, return the idle parameters to their start, and enforce the rules."""
        values = self.values
        for _ in range(3):
            values = solve(goal := self._goal(), values, self._free, steps=15, settle=1e-3)
            if not self._tightened(goal, values):
                break
        textbook = self._as_textbook(goal, values)
        self._whole, self._is_textbook = textbook or Outcome(values, self._free), bool(textbook)
        fewer = self._pruned(goal, self._whole)
        return replace(fewer, values=self.polished(fewer.values, fewer.free))

    def _tightened(self, goal: Total, values: Values) -> bool:
        """Allow less error and less scatter, as far as the data are cleaner than silicon's."""
        before = self._leniency, self._scatter.size
        wanted = max(2 * self._errors(0.5, 1.0).roughness(values), 0.2)
        self._leniency = wanted if wanted < 0.7 * self._leniency else self._leniency
        x, every = search.encoded(values, self._free), np.ones(len(self._free), dtype=bool)

        def odds(size: float) -> float:
            self._scatter.size = size
            return search.evidence(search.posterior(goal, values, self._free), x, every)[0]

        if (size := self._scatter.size) and odds(size) + _SHOWN > odds(size / 10):
            self._scatter.offsets /= 10
        else:
            self._scatter.size = size
        return before != (self._leniency, self._scatter.size)

    def _pruned(self, goal: Total, outcome: Outcome) -> Outcome:
        most = self.settings.most
        named = [param.name for param in outcome.free if param.name in priors.NAMED]
        named = sorted(named, key=priors.NAMED.index)[: most and max(2, most // 2)]
        held: dict[str, str] = {}
        if most and most < len(outcome.free):  # The offsets would take over what the card loses.
            self._scatter.size /= 4
            outcome = replace(outcome, values=solve(goal, outcome.values, outcome.free, steps=8))
        # The quadratic that judges the parameters holds only near the card, so they go by stages.
        while True:
            count = most and max(most, int(0.75 * len(outcome.free)))
            free = outcome.free
            outcome = search.pruned(
                goal, outcome.values, free, lambda k: _PRICE * (k not in named), count
            )
            held |= outcome.held
            if most is None or len(outcome.free) <= most:
                break
        values = outcome.values
        # A weight has nothing to scale once its quantity has been turned off.
        off = [k for k in outcome.free if "_" in k.name and not values[quantity_of(k.name)]]
        off = [param for param in off if quantity_of(param.name) != "vt0"]
        free = [param for param in outcome.free if param not in off]
        seen = {param.name: search.NOT_EARNED for param in self._free} | held
        spoken_for = {*(param.name for param in free), *self.settings.constraints.fixed, "tox"}
        reasons = {k: seen.get(k, search.UNDETERMINED) for k in self._ranges if k not in spoken_for}
        return Outcome(values | {param.name: param.start for param in off}, free, reasons)

    def polished(
        self, values: Values, free: Sequence[FitParameter], *, settle: bool = False
    ) -> dict[str, float]:
        """Make each rule that the card breaches a penalty of growing weight.

        `settle` refits first, as after a change of the oxide, which charge sharing follows.
        """
        valid, supply = self.valid, self.settings.supply
        standing: list[rules.Rule] = [self.limits]
        if not (self._is_textbook or "coulomb" in self.settings.constraints.fixed):
            standing.append(rules.coulomb_rule(valid, supply, self._distances))
        watched: list[rules.CurrentRule] = []

        def breached(now: Values) -> list[rules.Rule]:
            watched.append(rules.slope_rule(valid, supply, now)[0])
            joined = rules.CurrentRule.joined([*rules.current_rules(valid, supply, now), *watched])
            return [*standing, joined]

        def refit(now: Values, penalties: Sequence[rules.Enforced]) -> Values | None:
            # Far from a rule, the robust cost would rather give up a whole class than bend.
            breach = penalties[-1].rule.shortfall(now).max()
            if penalties[-1].weight * breach > _FAR:
                lenient = self._goal(0.5, 8.0 / self._leniency)
                now = solve(Total(lenient, *penalties), now, free, steps=10)
            now = solve(Total(goal, *penalties), now, free, steps=12, settle=1e-3)
            # A card that follows the data and fails a test is better than one that only passes.
            before, after = (samples.rms(samples.biases.current(v))["on"] for v in (values, now))
            return None if breach > rules.SLACK and np.any(after > before + _MOST_BENT) else now

        goal, samples = self._goal(), DeviceSamples(self.devices, 0.5)
        values = solve(goal, values, free, steps=4) if settle else values
        return rules.enforce(refit, breached, values, _RULE_WEIGHTS)

    def _begin(self, start: Values) -> None:
        rulings = self.settings.constraints
        params = priors.distinguishable(rulings.params(self._ranges, start), self.devices, start)
        # An unusual process is still found, but what the user knows is taken at its word.
        self._params = [
            replace(param, long_tail=param.name not in rulings.known) for param in params
        ]
        self.start = {**start, **{param.name: param.start for param in self._params}}
        # Weights of length mimic charge sharing, and the mobility mimics the oxide. Beside those,
        # currents cannot decide either.
        is_ruled = "xj" in rulings.bounds or "xj" in rulings.known
        assumed = ("tox",) if is_ruled else ("tox", "xj")
        self._free = [param for param in self._params if param.name not in assumed]

    def _errors(self, density: float, leniency: float) -> DrainCurrent:
        return DrainCurrent(self.devices, self._scatter, density, leniency * self._leniency)

    def _goal(self, density: float = _DENSITY, leniency: float = 1.0) -> Total:
        return Total(self._errors(density, leniency), rules.Enforced(self.limits, _LIMITS_WEIGHT))

    def _as_textbook(self, goal: Total, values: Values) -> Outcome | None:
        """Fit with charge sharing in place of the weights of size, if the data make that likelier.

        The likelihood of each set of parameters is that of the quadratic, integrated over them.
        """
        if len({device.transistor.l for device in self.devices}) < 3:
            return None
        params = [param for param in self._params if param.name != "tox" or self._is_guessed]
        plain = np.array([not _is_of_size(param.name) for param in params])
        cost, x = search.posterior(goal, values, params), search.encoded(values, params)
        odds, step = search.evidence(cost, x, plain)
        if odds > search.evidence(cost, x, np.ones_like(plain))[0]:
            return None
        cost.follow(step, 1.0)
        free = [param for param, is_plain in zip(params, plain, strict=True) if is_plain]
        return Outcome(
            solve(goal, {**values, **search.decoded(x + step, params)}, free, 30, 1e-4), free
        )

    def uncertainty(self, name: str, value: float) -> tuple[float, float, float]:
        """Return a quantity's standard deviation, that over its prior's, and its prior value.

        The first two are those of the whole fit, widened by how far the card has moved since.
        """
        if name in self.settings.constraints.fixed:
            return 0.0, 0.0, value
        param = next(param for param in self._params if param.name == name)
        whole, share = self._whole, 1.0
        if param in whole.free and not param.is_at_bound(value):
            at, moved = (
                whole.free.index(param),
                param.encode(value) - param.encode(whole.values[name]),
            )
            share = math.sqrt(self._covariance[at, at] + moved**2)
            share = min(share, 1.0) if math.isclose(value, param.start, rel_tol=1e-4) else share
        return share * param.slope(value), share, param.start

    @cached_property
    def _covariance(self) -> Array:
        """That of the whole fit's parameters, with what an assumed oxide and junction add."""
        goal, whole = self._goal(), self._whole
        held = [param for param in self._params if param not in whole.free]
        params = [*whole.free, *(param for param in held if param.name in ("tox", "xj"))]
        rows = search.posterior(goal, whole.values, params).curvature[: len(whole.free)]
        inverse = np.linalg.inv(rows[:, : len(rows)])
        following = inverse @ rows[:, len(rows) :]
        return np.asarray(PULL * inverse + following @ following.T)


def _is_of_size(name: str) -> bool:
    quantity, _, suffix = name.partition("_")
    return quantity in _UNIFORM and suffix not in ("", "t", "tt", "a", "f")


def without_outliers(
    devices: Sequence[Device], settings: Settings
) -> tuple[ChannelFit, dict[Device, str]]:
    """Return the fit so far of the devices that agree, and the others, each with its reason.

    The skeleton card picks the first suspects. Each fit without them then judges all anew.
    """
    channel = ChannelFit(devices, settings)
    missed = _find_outliers(devices, channel.values)
    suspects = _first_suspects(devices, channel.values, missed)
    for attempt in range(3):
        outliers = suspects
        if outliers or attempt:
            channel = ChannelFit([device for device in devices if device not in outliers], settings)
        channel.free_all(is_far=bool(missed.keys() - outliers.keys()))
        suspects = _find_outliers(devices, channel.values)
        if suspects.keys() == outliers.keys():
            break
    return channel, {device: suspects.get(device, why) for device, why in outliers.items()}


def folds(devices: Sequence[Device]) -> list[list[Device]]:
    """Deal the sizes, in order of length, into five parts; into none if there are fewer."""
    places = {device: (device.transistor.l, device.transistor.w) for device in devices}
    sizes = sorted(set(places.values()))
    parts = [sizes[fold::_FOLDS] for fold in range(_FOLDS if len(sizes) >= _FOLDS else 0)]
    return [[device for device in devices if places[device] in part] for part in parts]


def errors_without(
    unseen: Sequence[Device], devices: Sequence[Device], settings: Settings
) -> dict[str, dict[str, float]]:
    """Repeat the whole fit without some of the devices, and return their errors by label."""
    channel, _ = without_outliers([device for device in devices if device not in unseen], settings)
    values = channel.finish().values
    return {device.label: device.errors(_modelled(device, values)) for device in unseen}


def _modelled(device: Device, values: Values) -> Array:
    """Return the reference's drain current at all of a device's points."""
    return np.asarray(Biases.of([device], [np.arange(device.id.size)]).current(values)[0])


def _find_outliers(devices: Sequence[Device], values: Values) -> dict[Device, str]:
    """Return the devices that a card misses by far more than the others, each with the reason."""
    if len(devices) < _FEWEST_DEVICES:
        return {}
    samples = DeviceSamples(devices, density=1.0)
    by_metric = samples.rms(samples.biases.current(values))
    errors = [{metric: by_metric[metric][at] for metric in METRICS} for at in range(len(devices))]
    usual = median_errors(errors)
    limits = {
        m: max(limit, _TIMES_MEDIAN * usual[m]) for m, limit in _OUTLYING.items() if m in usual
    }
    found = {}
    for device, error in zip(devices, errors, strict=True):
        if missed := [metric for metric, limit in limits.items() if error[metric] > limit]:
            current = _modelled(device, values)
            on = device.scored["on"]
            bias = float(np.median(log_error(current[on], device.id[on])))
            found[device] = (
                f"it carries {np.exp(-bias):.2g} times the current that the others imply"
                if abs(bias) > error[missed[0]] / 2
                else f"its curves have another shape ({missed[0]} error {error[missed[0]]:.2f}, "
                f"against a median of {usual[missed[0]]:.2f})"
            )
    return found


def _first_suspects(
    devices: Sequence[Device], skeleton: Values, suspects: Mapping[Device, str]
) -> dict[Device, str]:
    """Return the outliers by a skeleton card, less those that only a full card can judge.

    Nothing contradicts a device that is shorter, narrower or colder than all the trusted ones: it
    may show real roll-off. One that is off by a mere factor is still a suspect.
    """

    def place(device: Device) -> tuple[float, ...]:
        size = device.transistor
        return size.l, size.w / size.nf, size.temp

    def is_scaled(device: Device) -> bool:
        on = device.scored["on"]
        errors = log_error(_modelled(device, skeleton)[on], device.id[on])
        return bool(errors.std() < abs(errors.mean()) / 3)

    least = np.min([place(device) for device in devices if device not in suspects], axis=0)
    return {
        device: reason
        for device, reason in suspects.items()
        if np.all(place(device) >= least) or is_scaled(device)
    }
