"""Demands on a card that a fit may not trade for error, be it to silicon or to a kit.

They are the quality tests that a card's values decide, each with some margin. The equations settle
the other tests for any card.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Protocol

import numpy as np

from pinchoff.base.numbers import ZERO_CELSIUS
from pinchoff.fitting.biases import Biases, is_ratio, quantity_of, scaled
from pinchoff.fitting.priors import COLD, DRIFTING
from pinchoff.fitting.search import FitParameter, Quadratic, Values, slopes
from pinchoff.fitting.tracing import Differentiable
from pinchoff.models.model import LARGE
from pinchoff.models.parameters import Range
from pinchoff.models.points import Array
from pinchoff.quality.checks import CELSIUS, UT
from pinchoff.reference.ekv_core import channel
from pinchoff.reference.gate_charge import gate_charges
from pinchoff.reference.numerics import T_NOMINAL, Quantities, Value
from pinchoff.reference.parasitics.junction import junction
from pinchoff.reference.terminals import terminals

SLACK = 0.8  # a rule is breached when it misses by this much, and enforced to zero
_STEP = 2e-3  # V
_NUDGE = 1e-6  # V
_GATE_STEP = 0.015  # V
_FINER = 15
_SHARES = np.array([0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0])  # of the supply
_NEARLY = -2.0  # the shortfall from which a demand is watched
_MOST_ROWS = 80
_LEAST_CURRENT = 1e-10  # A; the slope of a smaller one upsets no circuit
_GATE_POINTS = 19
# On a point, those above and below it in Vg, and that below it in Vd: ln(Id) rises by 1e-3 a volt
# of gate and of drain, and gm/Id falls by 0.05/V².
_SLOPE_WEIGHTS = (
    np.array([[1e3, 0, -1e3, 0], [1e3, 0, 0, -1e3], [40 / _STEP, -20 / _STEP, -20 / _STEP, 0]])
    / _STEP
)
_COULOMB_SHIFT = 0.025  # V; the most by which Coulomb scattering may move a transfer curve
_COULOMB_MARGIN = 0.003  # V
_ABOUT_THRESHOLD = np.linspace(-0.25, 0.25, 11)  # V
_WIDEST_MARGIN = 0.06
_DRIFT = 2.5  # the power of temperature by which some ranges widen

Valid = Mapping[str, tuple[float, float]]  # a card's range, as its header holds it


class Rule(Protocol):
    """Demands with a margin: each is met in full below 0, and truly broken from 1."""

    def shortfall(self, values: Values) -> Array:
        """Return by how much each demand misses."""

    def slopes(self, values: Values, params: Sequence[FitParameter]) -> Array:
        """Return the shortfalls' derivatives, a row for each param."""


class CardRule:
    """Demands whose shortfalls are an elementwise function of the card."""

    def __init__(self, function: Callable[[Quantities], Value]) -> None:
        self._function = Differentiable(lambda card: [function(card)])

    def shortfall(self, values: Values) -> Array:
        """Return by how much each demand misses."""
        return self._function(values).ravel()

    def slopes(self, values: Values, params: Sequence[FitParameter]) -> Array:
        """Return the shortfalls' derivatives, a row for each param."""
        return slopes(self._function, values, params).reshape(len(params), -1)


@dataclass(frozen=True, eq=False)
class CurrentRule:
    """Demands that a weighted sum of ln(current) over each row of `biases` reach `least`."""

    biases: Biases
    weights: Array
    least: Array

    @staticmethod
    def joined(parts: Sequence["CurrentRule"]) -> "CurrentRule":
        """Stack the rows of several rules, so that one run of the reference serves all."""
        tables = [part.biases for part in parts]
        instance = {k: np.vstack([one.instance[k] for one in tables]) for k in tables[0].instance}
        volts = (np.vstack([getattr(one, k) for one in tables]) for k in ("vg", "vd", "vs"))
        weights, least = np.vstack([p.weights for p in parts]), np.hstack([p.least for p in parts])
        return CurrentRule(Biases(instance, *volts), weights, least)

    def shortfall(self, values: Values) -> Array:
        """Return by how much each row misses."""
        ln_current = np.log(np.abs(self.biases.current(values)) + 1e-300)
        return np.asarray(self.least - np.sum(self.weights * ln_current, axis=1))

    def slopes(self, values: Values, params: Sequence[FitParameter]) -> Array:
        """Return the shortfalls' derivatives, a row for each param."""
        moves = slopes(self.biases.drain_current, values, params)[:, 0]
        return np.asarray(
            -np.sum(moves * (self.weights / (self.biases.current(values) + 1e-300)), axis=-1)
        )


@dataclass(frozen=True)
class Enforced:
    """A rule as an objective."""

    rule: Rule
    weight: float

    def quadratic(self, values: Values, params: Sequence[FitParameter]) -> Quadratic:
        """Return the cost of the demands that are not met.

        Those only just met add their curvature, or every step would break them and be refused.
        """
        shortfall = self.rule.shortfall(values)
        near = ~(shortfall <= -1)
        rows = (
            self.rule.slopes(values, params)[:, near] if near.any() else np.zeros((len(params), 0))
        )
        return Quadratic.of(self.weight * shortfall[near].clip(min=0), self.weight * rows)


def enforce(
    refit: Callable[[Values, Sequence[Enforced]], Values | None],
    rules: Callable[[Values], Sequence[Rule]],
    values: Values,
    weights: Iterable[float],
) -> dict[str, float]:
    """While a rule is breached, `refit` with the rules as penalties, of each weight in turn.

    It gives up where `refit` returns None.
    """
    for weight in weights:
        watched = rules(values)
        if all(rule.shortfall(values).max() < SLACK for rule in watched):
            break
        if (bent := refit(values, [Enforced(rule, weight) for rule in watched])) is None:
            break
        values = bent
    return dict(values)


def current_rules(valid: Valid, supply: float, values: Values) -> list[CurrentRule]:
    """Return the demands on the drain current that the card breaks, or nearly."""
    sizes = [_rows(bench_sizes(valid), np.array([at])) for at in (0, 1)]
    found = [_third_harmonic(size, vg, values) for size in sizes for vg in (supply / 2, supply)]
    near = [rule for size in sizes for rule in _tree_top(size, supply, values)]
    near += [*_slope_ratio(sizes[1], supply, values), _output_conductance(valid, supply, values)]
    return [CurrentRule.joined([*found, *(_watched(rule, values) for rule in near)])]


def charge_rules(valid: Valid, supply: float, values: Values) -> list[Rule]:
    """Return the demands that the capacitances be positive, and reciprocal at rest."""
    sizes = _range_sizes(valid, 2, 3)
    vgs, vds, vsb = (v.ravel() for v in np.meshgrid(_SHARES, _SHARES, [0.0, 0.5]))
    plane = _Capacitances(sizes, values, supply * np.array([vgs + vsb, vds + vsb, vsb]))
    x = scaled(values, sizes)
    above, here = (junction(x, x["ad"], x["pd"], supply * (vds + vsb) + dv) for dv in (_NUDGE, 0))
    cjd = 0.8 * (above.charge - here.charge) / _NUDGE  # The fit may yet lower it.
    gates = supply * np.linspace(0.1, 1, 5)
    rest = _Capacitances(bench_sizes(valid), values, np.array([gates, 0 * gates, 0 * gates]))

    def positive(card: Quantities) -> Value:
        gate, drain, source = plane.slopes(card)
        floating = drain[1] + cjd - gate[1] * drain[0] / gate[0]  # Cdd with the gate open
        least = reduce(np.minimum, [-gate[1], -gate[2], drain[1], source[2], floating])
        return 1 - least / (5e-4 * plane.size)

    def reciprocal(card: Quantities) -> Value:
        gate, drain, _ = rest.slopes(card)
        worst = 2 * np.abs(gate[1] - drain[0])  # The bulk makes up for the drain and the source.
        return (worst / rest.size - 0.024) / 0.006

    return [CardRule(positive), CardRule(reciprocal)]


def slope_rule(valid: Valid, supply: float, values: Values) -> tuple[CurrentRule, bool]:
    """Return the demands that gm and gds be positive and gm/Id have one peak, over the range.

    Only those that the card nearly breaks are kept. Also say whether a slope is in fact negative.
    """
    grid = _size_grid(valid, 4, 7)
    # Of a card that reaches into the cold, where gm may be negative, 27 C is watched too.
    temps = [*valid["temp"], *([CELSIUS] if valid["temp"][0] + ZERO_CELSIUS < COLD else [])]
    sizes = _rows(grid, np.isin(grid["temp"][:, 0], temps))
    # Up to the supply even if one sweep stopped short of it, since `qa` and users go there.
    vgs = np.linspace(0, max(valid["vgs"][1], supply), _GATE_POINTS)
    vds = max(valid["vds"][1], supply) * np.linspace(0.12, 1, 12) ** 2
    mesh = np.meshgrid(vgs, vds, np.unique(valid["vsb"]), indexing="ij")
    gate, drain, source = (v.reshape(-1, 1) for v in mesh)
    steps = _STEP * np.array([[0, 1, -1, 0], [0, 0, 0, -1], [0, 0, 0, 0]])[:, np.newaxis]
    volts = source + np.array([gate, drain, 0 * gate]) + steps
    current = Biases(sizes, *volts.reshape(3, -1)).current(values).reshape(len(sizes["w"]), -1, 4)
    ln_current = np.log(np.abs(current) + 1e-300)
    missed = 1 - ln_current @ _SLOPE_WEIGHTS.T
    # gm/Id rises up to its peak in weak inversion, and may flatten where gm is nearly gone.
    gm_id = (ln_current[..., 1] - ln_current[..., 2]) / (2 * _STEP)
    falling = (missed[..., 2] < 0).reshape(len(current), _GATE_POINTS, -1)
    missed[..., 2] *= np.logical_or.accumulate(falling, axis=1).reshape(gm_id.shape) & (gm_id > 1)
    missed[current[..., 0] < 1e-14] = 0
    missed[..., 0] *= sizes["temp"] + ZERO_CELSIUS >= COLD
    order = np.argsort(-missed, axis=None)[: np.count_nonzero(missed > 0)]
    size, point, kind = np.unravel_index(order[:: 1 + order.size // (2 * _MOST_ROWS)], missed.shape)
    biases = Biases(_rows(sizes, size), *volts[:, point])
    rule = CurrentRule(biases, _SLOPE_WEIGHTS[kind], np.ones(kind.size))
    return rule, bool(missed[..., :2].max() >= 1)


def coulomb_rule(valid: Valid, supply: float, distances: Sequence[float]) -> CardRule:
    """Return the demand that Coulomb scattering does not stand in for a part of the threshold."""
    grid = _size_grid({**valid, "temp": (CELSIUS, CELSIUS)}, 4, 7, distances)
    vd = np.repeat([0.05, supply], _ABOUT_THRESHOLD.size)

    def shortfall(card: Quantities) -> Value:
        def ln_current(x: Quantities, below: float) -> Value:
            vg = x["vt0"] + np.tile(_ABOUT_THRESHOLD, 2) - below
            return np.log(channel(x, vg, vd, 0 * vd).current)

        x = scaled(card, grid)
        here, shifted = (ln_current({**x, "coulomb": 0.0}, by) for by in (0.0, _COULOMB_SHIFT))
        share = (here - ln_current(x, 0.0)) / (here - shifted)
        return 1 + (share - 1) * _COULOMB_SHIFT / _COULOMB_MARGIN

    return CardRule(shortfall)


class Limits(CardRule):
    """The demand that each quantity whose weights are fitted stay in its range, at every size."""

    def __init__(
        self,
        valid: Valid,
        distances: Sequence[float],
        ranges: Mapping[str, Range],
        params: Sequence[FitParameter],
    ) -> None:
        super().__init__(self._distance)
        self._grid, self._spans = _size_grid(valid, 6, 9, distances), {}
        warmth = np.abs(np.log((self._grid["temp"] + ZERO_CELSIUS) / T_NOMINAL))
        weighted = {quantity_of(param.name) for param in params if "_" in param.name}
        # A start or a bound of the user's can lie outside the range, and then widens it.
        for param in (param for param in params if param.name in weighted):
            search = ranges[param.name]
            ends = min(search.low, param.low), max(search.high, param.high)
            low, high = np.log(np.maximum(ends, 1e-300)) if is_ratio(param.name) else ends
            low = -700 if is_ratio(param.name) and ends[0] < 1e-3 else low  # It may fade away.
            margin = min(0.01 * (high - low), _WIDEST_MARGIN)
            inward = margin - (_DRIFT * warmth if param.name in DRIFTING else 0.0)
            self._spans[param.name] = (low + inward, high - inward, margin)

    def reached(self, values: Values, margins: float = 0.0) -> list[str]:
        """Return the quantities that near an end of their range; by one margin, they pass it."""
        return [name for name, excess in self._excesses(values).items() if np.any(excess > margins)]

    def _distance(self, card: Quantities) -> Value:
        """Return one shortfall for each size, which keeps the rule's derivatives few."""
        squares = sum(excess**2 for excess in self._excesses(card).values())
        return np.where(squares > 0, np.sqrt(squares + 1e-12), -1.0)

    def _excesses(self, card: Quantities) -> dict[str, Value]:
        x, found = scaled(card, self._grid), {}
        for name, (low, high, margin) in self._spans.items():
            value = np.log(x[name] + 1e-200) if is_ratio(name) else x[name]
            found[name] = np.maximum(np.maximum(value - high, low - value), 0.0) / margin
        return found


class _Capacitances:
    """The slopes of the gate stack's charges at some biases, with the channel held as it is."""

    def __init__(self, sizes: Mapping[str, Array], values: Values, volts: Array) -> None:
        self._sizes, x = sizes, scaled(values, sizes)
        self._volts = [volts, *(volts + _NUDGE * moved[:, np.newaxis] for moved in np.eye(3))]
        self._states = [channel(x, *one) for one in self._volts]
        self.size = np.abs(self.slopes(values)[0][0])

    def slopes(self, card: Quantities) -> list[list[Value]]:
        """Return dQi/dVj, over the gate, drain and source."""
        x = scaled(card, self._sizes)
        pairs = zip(self._states, self._volts, strict=True)
        here, *moved = (gate_charges(x, state, *volts) for state, volts in pairs)
        return [[(one[row] - here[row]) / _NUDGE for one in moved] for row in range(3)]


def _third_harmonic(size: Mapping[str, Array], vg: float, values: Values) -> CurrentRule:
    """The cubic term of Id(Vds) keeps clear of zero, where the fifth power would outgrow it."""
    amplitudes = np.array([[_STEP], [2 * _STEP]])
    swing = amplitudes * np.cos(np.linspace(0, 2 * np.pi, 17)[:-1])
    waves = Biases(size, np.array(vg), swing, np.array(0.0))
    spectrum = np.fft.rfft(waves.current(values)).real
    cubic, grown = 4 * spectrum[:, 3] / spectrum[:, 1] / amplitudes[:, 0] ** 2
    unit = 10 * abs(grown - cubic) + 1e-6
    # The even part of ln(Id/Vds) moves with that term, and is a sum that a rule can hold.
    weights = np.sign(cubic) * np.array([[1, 1, -1, -1]]) / (6 * _STEP**2 * unit)
    rule = _rule(size, np.full((1, 4), vg), _STEP * np.array([2, -2, 1, -1]), 0.0, weights, 0.0)
    return replace(rule, least=2.5 - abs(cubic) / unit - rule.shortfall(values))


def _tree_top(size: Mapping[str, Array], supply: float, values: Values) -> Iterator[CurrentRule]:
    """gm/Id has one peak, below 1/UT, which a volt of body bias raises."""
    sides = []
    for vsb in (0.0, 1.0):
        gates = _gates_above_leakage(size, supply, supply / 2, vsb, values)
        rule = partial(_rule, size, gates + vsb + _GATE_STEP * np.array([0, 1, 2, 2]))
        at = partial(rule, supply / 2 + vsb, vsb)
        slope = np.array([-1, 1, 0, 0]) * UT / _GATE_STEP
        peak = int(at(slope, 0.0).shortfall(values).argmin())
        falling = np.sign(np.arange(len(gates)) - peak + 0.5)[:, np.newaxis]
        falling[max(peak - 2, 0) : peak + 1] = 0
        yield at(falling * np.array([-1, 2, -1, 0]) / (0.1 * _GATE_STEP**2), 0.0)
        yield at(-slope / 0.01, -0.985 / 0.01)
        # A peak at the edge of the leakage is steep, and higher than its first step's mean.
        edge = gates[:1] + vsb + _GATE_STEP * np.array([-0.6, 0.4, 0.4, 0.4])
        yield _rule(size, edge, supply / 2 + vsb, vsb, -slope / 0.01, -0.985 / 0.01)
        sides.append(_steepness(at(slope, 0.0).biases, peak, values))
    (plain, by_plain, rest_plain), (biased, by_biased, rest_biased) = sides
    source = np.array([0.0, 0.0, 1.0, 1.0])
    weights = np.hstack([-1.03 * by_plain, by_biased]) / 0.2
    least = (1.03 * rest_plain - rest_biased) / 0.2
    yield _rule(size, np.hstack([plain, biased]), source + supply / 2, source, weights, least)


def _steepness(biases: Biases, row: int, values: Values) -> tuple[Array, Array, float]:
    """Return gm/Id at a row's present current, as two gates, weights on ln(Id) and a constant.

    A peak at the edge of the leakage stays at that current, however the threshold moves.
    """
    first, second, third = np.log(biases.current(values)[row, :3] + 1e-300)
    bend = (2 * second - first - third) / (second - first)
    weights = np.array([bend - 1, 1]) / _GATE_STEP
    return biases.vg[[row], :2], weights, float(-bend * first / _GATE_STEP)


def _slope_ratio(size: Mapping[str, Array], supply: float, values: Values) -> Iterator[CurrentRule]:
    """Doubling Vds from 10 mV multiplies Id by 1.679 at least, and somewhere by 1.72 at most."""
    gates = _gates_above_leakage(size, supply, 0.01, 0.0, values)
    vd, doubled = np.array([0.01, 0.02, 0.02, 0.02]), np.array([-1, 1, 0, 0])
    least = _rule(size, gates, vd, 0.0, 1000 * doubled, 1000 * np.log(1.679))
    yield least
    best = gates[[least.shortfall(values).argmax()]]
    yield _rule(size, best, vd, 0.0, -150 * doubled, -150 * np.log(1.722))


def _output_conductance(valid: Valid, supply: float, values: Values) -> CurrentRule:
    """The current rises with the drain voltage, over the whole range."""
    sizes = _range_sizes(valid, 3, 6)
    mesh = np.meshgrid(range(len(sizes["w"])), _SHARES[1:], np.linspace(0.3, 1, 7) ** 2, [0, 0.5])
    which, *shares = (axis.ravel() for axis in mesh)
    vgs, vds, vsb = supply * np.array(shares)[..., np.newaxis]
    vd, weights = vds + vsb + np.array([0, 1e-3, 0, 0]), np.array([-1, 1, 0, 0]) / 1e-3
    rule = _rule(_rows(sizes, which.astype(int)), vgs + vsb, vd, vsb, weights / 2e-4, 1.0)
    flows = rule.biases.current(values)[:, 0] > _LEAST_CURRENT
    return replace(rule, least=np.where(flows, rule.least, -np.inf))


def _gates_above_leakage(
    size: Mapping[str, Array], supply: float, vds: float, vsb: float, values: Values
) -> Array:
    """Return, as a column, the Vgs at which `qa` takes the drain's current for the channel's."""
    gates = np.arange(-0.6, supply, _GATE_STEP / _FINER)  # A peak may lie at the very first.
    flows = terminals(scaled(values, size), gates + vsb, vds + vsb, vsb).flows
    drain, others = flows["id"][0], (flows["ig"] + flows["ib"])[0]
    off = np.abs(drain).argmin()
    buried = drain <= max(1000 * abs(drain[off]), 1000 * abs(others[off]), 1e-13)
    start = min(np.flatnonzero(buried)[-1] + 1, gates.size - 1)
    return gates[start::_FINER, np.newaxis]


def _rule(
    sizes: Mapping[str, Array], vg: Array, vd: Value, vs: Value, weights: Array, least: float
) -> CurrentRule:
    """Return a demand on four currents, for each row of `vg`."""
    vg, vd, vs, weights = np.broadcast_arrays(vg, vd, vs, weights)
    columns = {name: np.broadcast_to(one, (len(vg), 1)) for name, one in sizes.items()}
    return CurrentRule(Biases(columns, vg, vd, vs), weights, np.full(len(vg), least))


def _watched(rule: CurrentRule, values: Values) -> CurrentRule:
    """Keep the rows of a rule that are nearest to breaking it."""
    missed = rule.shortfall(values)
    at = np.argsort(-missed)[: min(np.count_nonzero(missed > _NEARLY), _MOST_ROWS)]
    biases = rule.biases
    kept = Biases(_rows(biases.instance, at), biases.vg[at], biases.vd[at], biases.vs[at])
    return CurrentRule(kept, rule.weights[at], rule.least[at])


def _rows(columns: Mapping[str, Array], at: Value) -> dict[str, Array]:
    return {name: values[at] for name, values in columns.items()}


def bench_sizes(valid: Valid) -> dict[str, Array]:
    """Return the short and the long device that `qa` tries."""
    w, long = (float(np.clip(LARGE, *valid[name])) for name in "wl")
    return _columns([w], [valid["l"][0], long], [CELSIUS])


def _range_sizes(valid: Valid, widths: int, lengths: int) -> dict[str, Array]:
    """Return those, and devices over the range at its extreme temperatures."""
    bench = bench_sizes(valid)
    w = np.geomspace(valid["w"][0], bench["w"][0, 0], widths)
    grid = _columns(w.tolist(), np.geomspace(*valid["l"], lengths).tolist(), valid["temp"])
    return {name: np.vstack([bench[name], grid[name]]) for name in grid}


def _size_grid(
    valid: Valid, widths: int, lengths: int, distances: Sequence[float] = (0.0,)
) -> dict[str, Array]:
    """Return devices that cover a range and 27 C, with these distances to the isolation."""

    def between(low: float, high: float, count: int) -> list[float]:
        """Crowd toward the small end, where the shapes change fastest."""
        return sorted({*(low * (high / low) ** np.linspace(0, 1, count) ** 2)})

    temps = sorted({*valid["temp"], CELSIUS})
    grid = _columns(between(*valid["w"], widths), between(*valid["l"], lengths), temps, distances)
    return grid | {"sb": grid["sa"]}


def _columns(*axes: Sequence[float]) -> dict[str, Array]:
    mesh = zip(("w", "l", "temp", "sa"), np.meshgrid(*axes), strict=False)
    return {name: values.reshape(-1, 1) for name, values in mesh}
