"""What `qa` demands of a twin, as rules for the fit. A kit itself need not keep them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from pinchoff.fitting.biases import Biases, scaled
from pinchoff.fitting.quality_rules import quality_rules
from pinchoff.fitting.rules import CardRule, CurrentRule, Rule
from pinchoff.fitting.search import Values
from pinchoff.models.model import LARGE, Model
from pinchoff.models.points import Array
from pinchoff.quality.bench import CELSIUS, KT, UT, Bench
from pinchoff.reference.channel import channel
from pinchoff.reference.charges import gate_charges
from pinchoff.reference.junction import junction
from pinchoff.reference.numerics import Quantities, Value
from pinchoff.reference.terminals import noise, terminals
from pinchoff.twins.objective import STEP
from pinchoff.twins.sampling import temperatures, valid_range

_GATE_STEP = 0.015  # V
_FINER = 15
_SHARES = np.array([0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0])  # of the supply
_NEARLY = -2.0  # the shortfall from which a demand is watched
_MOST_ROWS = 80
_LEAST_CURRENT = 1e-10  # A; the slope of a smaller one upsets no circuit


def current_rules(model: Model, values: Values) -> list[Rule]:
    """Return the demands on the drain current that the card breaks, or nearly."""
    sizes = [_rows(_bench_sizes(model), np.array([at])) for at in (0, 1)]
    # Of the rules for a fit to silicon, only the third harmonic's, which swing Vds, suit a twin.
    shared = quality_rules(values, model.info.valid, model.supply)
    found = [rule for rule in shared if rule.biases.vd.min() < 0]
    near = [rule for size in sizes for rule in _tree_top(size, model.supply, values)]
    near += [*_slope_ratio(sizes[1], model.supply, values), _output_conductance(model, values)]
    return [CurrentRule.joined([*found, *(_watched(rule, values) for rule in near)])]


def charge_rules(model: Model, values: Values) -> list[Rule]:
    """Return the demands that the capacitances be positive, and reciprocal at rest."""
    sizes, supply = _range_sizes(model, 2, 3), model.supply
    vgs, vds, vsb = (v.ravel() for v in np.meshgrid(_SHARES, _SHARES, [0.0, 0.5]))
    plane = _Capacitances(sizes, values, supply * np.array([vgs + vsb, vds + vsb, vsb]))
    x = scaled(values, sizes)
    above, here = (junction(x, x["ad"], x["pd"], supply * (vds + vsb) + dv) for dv in (STEP, 0))
    cjd = 0.8 * (above.charge - here.charge) / STEP  # The fit may yet lower it.
    gates = supply * np.linspace(0.1, 1, 5)
    rest = _Capacitances(_bench_sizes(model), values, np.array([gates, 0 * gates, 0 * gates]))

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


def noise_rules(model: Model, ratios: Sequence[float], values: Values) -> list[Rule]:
    """Return the demand that the noise at rest be a resistor's, or within the kit's `ratios`."""
    sizes, gates = _bench_sizes(model), Bench(model, LARGE, LARGE).gates
    x = scaled(values, sizes)
    point = terminals(x, gates, 0.0, 0.0)
    gds = (terminals(x, gates, STEP, 0.0).flows["id"] - point.flows["id"]) / STEP
    low, high = 0.88 * min(ratios[0], 1), 1.12 * max(ratios[1], 1)

    def shortfall(card: Quantities) -> Value:
        found = noise(scaled(card, sizes), point, 0.0)
        ratio = (found["sid_thermal"] + found["sid_shot"]) / (4 * KT * gds)
        return np.maximum(np.log(ratio / high), np.log(low / ratio)) / 0.025

    return [CardRule(shortfall)]


class _Capacitances:
    """The slopes of the gate stack's charges at some biases, with the channel held as it is."""

    def __init__(self, sizes: Mapping[str, Array], values: Values, volts: Array) -> None:
        self._sizes, x = sizes, scaled(values, sizes)
        self._volts = [volts, *(volts + STEP * moved[:, np.newaxis] for moved in np.eye(3))]
        self._states = [channel(x, *one) for one in self._volts]
        self.size = np.abs(self.slopes(values)[0][0])

    def slopes(self, card: Quantities) -> list[list[Value]]:
        """Return dQi/dVj, over the gate, drain and source."""
        x = scaled(card, self._sizes)
        pairs = zip(self._states, self._volts, strict=True)
        here, *moved = (gate_charges(x, state, *volts) for state, volts in pairs)
        return [[(one[row] - here[row]) / STEP for one in moved] for row in range(3)]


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


def _output_conductance(model: Model, values: Values) -> CurrentRule:
    """The current rises with the drain voltage, over the whole range."""
    sizes = _range_sizes(model, 3, 6)
    mesh = np.meshgrid(range(len(sizes["w"])), _SHARES[1:], np.linspace(0.3, 1, 7) ** 2, [0, 0.5])
    which, *shares = (axis.ravel() for axis in mesh)
    vgs, vds, vsb = model.supply * np.array(shares)[..., np.newaxis]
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


def _bench_sizes(model: Model) -> dict[str, Array]:
    """Return the short and the long device that `qa` tries."""
    lengths = [model.info.valid["l"][0], model.nearest_valid("l", LARGE)]
    return _columns([model.nearest_valid("w", LARGE)], lengths, [CELSIUS])


def _range_sizes(model: Model, widths: int, lengths: int) -> dict[str, Array]:
    """Return those, and devices over the range at its extreme temperatures."""
    valid, bench = valid_range(model), _bench_sizes(model)
    w = np.geomspace(valid["w"][0], model.nearest_valid("w", LARGE), widths)
    grid = _columns(w.tolist(), np.geomspace(*valid["l"], lengths).tolist(), temperatures(model))
    return {name: np.vstack([bench[name], grid[name]]) for name in grid}


def _columns(*axes: Sequence[float]) -> dict[str, Array]:
    mesh = zip(("w", "l", "temp"), np.meshgrid(*axes), strict=True)
    return {name: values.reshape(-1, 1) for name, values in mesh}
