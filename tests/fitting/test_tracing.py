"""The derivatives that the fit takes through the reference, against finite differences."""

import numpy as np
import pinchoff
import pytest
from numpy.testing import assert_allclose
from pinchoff import reference
from pinchoff.fitting.search import FitParameter, Pointwise, solve
from pinchoff.fitting.tracing import Differentiable
from pinchoff.models.parameters import parameter_table

OUTPUTS = ("id", "ib", "gm", "gds", "cgg", "cdd", "sid_thermal", "sid_flicker", "vth")


def test_the_columns_of_every_kind_of_output():
    table = {k: p for k, p in parameter_table().items() if not (p.is_instance or p.is_integer)}
    card = pinchoff.load_card("sg13g2_lv_n")
    values = {name: card.value(name) for name in table}
    # A value at an end of its range has a derivative on one side only.
    values |= {k: p.low + 1e-3 * (p.high - p.low) for k, p in table.items() if values[k] == p.low}
    rng = np.random.default_rng(0)
    where = {"w": rng.uniform(2e-7, 2e-6, 12), "l": np.geomspace(1.3e-7, 2e-6, 12), "temp": 60.0}
    where |= {name: rng.uniform(0.1, 1.1, 12) for name in ("vg", "vd")} | {"vs": 0.2, "vb": -0.1}

    def outputs(parameters):
        found = reference.evaluate(parameters, **where)
        return [found[name] for name in OUTPUTS]

    # Every parameter, and enough of the weights to meet each quantity and each shape.
    names = [k for k in values if "_" not in k] + [k for k in values if "_" in k][::17]
    function = Differentiable(outputs)
    columns, here = function.derivatives(values, names), function(values)
    assert_allclose(here, outputs(values), rtol=1e-12)
    for name, column in zip(names, columns, strict=True):
        step = 1e-5 * (abs(values[name]) or 1e-3 * table[name].high)
        above, below = (function(values | {name: values[name] + s}) for s in (step, -step))
        miss = np.abs(column * 2 * step - (above - below))
        assert np.all(miss <= 1e-4 * np.abs(above - below) + 1e-11 * np.abs(here)), name


def test_a_record_is_not_replayed_past_a_branch_or_for_other_constants():
    x = np.arange(3.0)
    function = Differentiable(lambda p: [p["a"] * x * p["b"] if np.all(p["a"] > 0) else x - p["a"]])
    assert_allclose(function.derivatives({"a": 1.0, "b": 2.0}, ["a"])[0, 0], 2 * x)
    assert_allclose(function({"a": 1.0, "b": 3.0})[0], 3 * x)
    assert_allclose(function({"a": -1.0, "b": 2.0})[0], x + 1)
    assert_allclose(function.derivatives({"a": -1.0, "b": 2.0}, ["a"])[0, 0], -1)


def test_a_branch_that_is_not_taken_may_be_infinite():
    x = np.array([0.0, 4.0])
    function = Differentiable(lambda p: [p["a"] + np.where(x > 0, np.sqrt(p["a"] * x), 0.0)])
    assert_allclose(function.derivatives({"a": 1.0}, ["a"])[0, 0], [1, 2])


def test_an_operation_without_a_rule_is_refused():
    with pytest.raises(TypeError, match="cumsum has no derivative"):
        Differentiable(lambda p: [np.cumsum(p["a"] * np.ones(2))]).derivatives({"a": 1.0}, ["a"])


def test_solve_finds_a_minimum_and_stops_at_a_bound():
    x = np.linspace(0, 1, 50)
    goal = Pointwise(lambda p: 1e3 * (p["a"] * np.exp(p["b"] * x) - 2 * np.exp(-x)))
    params = [
        FitParameter("a", 1, 1, 0.1, 10, logarithmic=True),
        FitParameter("b", 0, 1, -5, 5, logarithmic=False),
    ]
    found = solve(goal, {"a": 1.0, "b": 0.0}, params, steps=30)
    assert found == pytest.approx({"a": 2, "b": -1}, rel=1e-4)
    params[1] = FitParameter("b", 0, 1, -0.5, 5, logarithmic=False)
    assert params[1].is_at_bound(solve(goal, {"a": 1.0, "b": 0.0}, params, steps=30)["b"])
