"""Demands on a card that a fit may not trade for error, be it to silicon or to a kit.

They are the quality tests that a card's values decide, each with some margin. The equations settle
the other tests for any card.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Protocol

import numpy as np

from pinchoff.fitting.biases import Biases, scaled
from pinchoff.fitting.search import FitParameter, Objective, Values, slopes
from pinchoff.fitting.tracing import Differentiable
from pinchoff.models.model import LARGE
from pinchoff.models.points import Array
from pinchoff.quality.bench import CELSIUS, UT
from pinchoff.reference.channel import channel
from pinchoff.reference.charges import gate_charges
from pinchoff.reference.junction import junction
from pinchoff.reference.numerics import Quantities, Value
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

Valid = Mapping[str, tuple[float, float]]  # a card's range, as its header holds it


class Rule(Protocol):
    """Demands with a margin: each is met in full below 0, and truly broken from 1."""

    def shortfall(self, values: Values) -> Array:
        """Return by how much each demand misses."""

    def slopes(self, values: Values, knobs: Sequence[FitParameter]) -> Array:
        """Return the shortfalls' derivatives, a row for each knob."""


class CardRule:
    """Demands whose shortfalls are an elementwise function of the card."""

    def __init__(self, function: Callable[[Quantities], Value]) -> None:
        self._function = Differentiable(lambda card: [function(card)])

    def shortfall(self, values: Values) -> Array:
        """Return by how much each demand misses."""
        return self._function(values).ravel()

    def slopes(self, values: Values, knobs: Sequence[FitParameter]) -> Array:
        """Return the shortfalls' derivatives, a row for each knob."""
        return slopes(self._function, values, knobs).reshape(len(knobs), -1)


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

    def slopes(self, values: Values, knobs: Sequence[FitParameter]) -> Array:
        """Return the shortfalls' derivatives, a row for each knob."""
        moves = slopes(self.biases.drain_current, values, knobs)[:, 0]
        return np.asarray(
            -np.sum(moves * (self.weights / (self.biases.current(values) + 1e-300)), axis=-1)
        )


@dataclass(frozen=True)
class Enforced:
    """A rule as an objective."""

    rule: Rule
    weight: float

    def residuals(self, values: Values) -> Array:
        """Return the weighted shortfalls of the demands that are not met."""
        return np.asarray(self.weight * self.rule.shortfall(values).clip(min=0))

    def jacobian(self, values: Values, knobs: Sequence[FitParameter]) -> Array:
        """Return their derivatives by each encoded knob."""
        missed = self.rule.shortfall(values) > 0
        if not missed.any():
            return np.zeros((missed.size, len(knobs)))
        rows: Array = self.rule.slopes(values, knobs) * (self.weight * missed)
        return rows.T


def enforce(
    refit: Callable[[Values, Sequence[Objective]], dict[str, float]],
    rules: Callable[[Values], Sequence[Rule]],
    values: Values,
    weights: Iterable[float],
) -> dict[str, float]:
    """While a rule is breached, `refit` with the rules as penalties, of each weight in turn."""
    for weight in weights:
        watched = rules(values)
        if all(rule.shortfall(values).max() < SLACK for rule in watched):
            break
        values = refit(values, [Enforced(rule, weight) for rule in watched])
    return dict(values)


def current_rules(valid: Valid, supply: float, values: Values) -> list[Rule]:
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
    waves = Biases(size, np.array(vg), swing, np.array(0.0)).channel_only()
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
    return CurrentRule(Biases(columns, vg, vd, vs).channel_only(), weights, np.full(len(vg), least))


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


def _columns(*axes: Sequence[float]) -> dict[str, Array]:
    mesh = zip(("w", "l", "temp"), np.meshgrid(*axes), strict=True)
    return {name: values.reshape(-1, 1) for name, values in mesh}
