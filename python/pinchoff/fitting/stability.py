"""Keeping a card's capacitances positive, as the tenth quality test demands."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from pinchoff import reference
from pinchoff.fitting import ranges
from pinchoff.fitting.limits import size_grid
from pinchoff.fitting.points import Points
from pinchoff.fitting.rules import SLACK, CardRule, Enforced
from pinchoff.fitting.search import Constraints, Objective, Outcome, Total, solve
from pinchoff.fitting.survey import find_supply, valid_range
from pinchoff.reference.numerics import Quantities, Value

_SHARES = np.array([0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0])  # of the supply
_LEAST = 2e-4  # of Cgg; the overlap of a device 100 um long is about twice this
_POSITIVE = ("cgd", "cgs", "cdd", "css")


def stabilised(
    fitted: Outcome, goals: Sequence[Objective], devices: Sequence[Points], constraints: Constraints
) -> Outcome:
    """Return the fit of the gate's charge, moved if need be, at the least cost to its `goals`."""
    rule, values = _positive_capacitances(devices), fitted.values
    free = {knob.name: knob for knob in fitted.free if knob.name != "tox"}
    free = {knob.name: knob for knob in constraints.knobs(ranges.DRAIN_CHARGE, values)} | free
    for weight in 0.1 * 4.0 ** np.arange(6):
        if rule.shortfall(values).max() <= SLACK:
            break
        values = solve(Total(*goals, Enforced(rule, weight)), values, list(free.values()), steps=12)
    return replace(fitted, values=values)


def _positive_capacitances(devices: Sequence[Points]) -> CardRule:
    grid, supply = size_grid(devices, 2, 4), find_supply(devices)
    size = {name: grid[name][grid["sa"][:, 0] == 0] for name in ("w", "l", "temp")}
    body = min(valid_range(devices)["vsb"][1], supply / 2)
    mesh = np.meshgrid(supply * _SHARES, supply * _SHARES, np.unique([0.0, -body]))
    vg, vd, vb = (volts.ravel() for volts in mesh)
    where = size | {"vg": vg, "vd": vd, "vs": 0 * vg, "vb": vb}

    def shortfall(card: Quantities) -> Value:
        c = reference.evaluate({**card, "type": 1}, **where, outputs=["cgg", *_POSITIVE])
        return 1 - reduce(np.minimum, (c[name] for name in _POSITIVE)) / (_LEAST * c["cgg"])

    return CardRule(shortfall)
