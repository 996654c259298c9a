import numpy as np
import pytest
from pinchoff import ForeignModel, InputError
from pinchoff.engines import evaluate
from pinchoff.models.loading import load_model
from pinchoff.models.points import Grid, Points, parse_axis


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("0.13u, 1U", [1.3e-7, 1e-6]),
        ("-0.3:0.3:100m", [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]),
        ("1:0:-0.4,5", [1, 0.6, 0.2, 5]),
        ("1:1:0.1", [1]),
        (["1u", 2e-6], [1e-6, 2e-6]),
        (np.float64(3), [3]),
        (range(2), [0, 1]),
    ],
)
def test_axes_are_exact(given, expected):
    assert parse_axis(given, "x").tolist() == expected


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"vg": "0:1:-0.1"}, "needs a positive step"),
        ({"vg": "0:1:0"}, "step"),
        ({"vg": "0:1"}, "start:stop:step"),
        ({"vg": "0:1:1e-300"}, "limit"),
        ({"vg": [0, np.nan]}, "finite"),
        ({"vg": []}, "no values"),
        ({"vg": 1j}, "real numbers"),
        ({"vg": [[0, 1], [2, 3]], "vd": np.eye(2)}, "flat list"),
        ({"vd": 1e6}, "limit"),
        ({"w": 10}, "write 10u"),
        ({"l": 0.13}, "write 0.13u"),
        ({"temp": -300}, "outside its range"),
    ],
)
def test_bad_axes_are_refused(axes, message):
    with pytest.raises(InputError, match=message):
        Grid(**{"w": 1e-6, "l": 1e-6, "vg": 0, "vd": 0} | axes)


@pytest.mark.parametrize("instance", [{"m": 0}, {"vt0": 0.4}, {"w": 1e-6}, {"dvt": np.inf}])
def test_bad_instance_parameters_are_refused(nmos, instance):
    with pytest.raises(InputError):
        load_model(nmos).checked_instance(instance)
    with pytest.raises(InputError):
        evaluate(nmos, Points(instance, w=1e-6, l=1e-6, vg=0, vd=0))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("M1 {d} {g} {s} {b} nch w=1u l={l}", "lacks {w}"),
        ("M1 {d} {g} {s} {b} nch w={width} l={l}", "unknown instance field"),
        ("M1 {d} {g} {s} {b} nch w={w} l={l}\n.temp 85", "one netlist line"),
    ],
)
def test_bad_instance_lines_are_refused(bsim4, line, message):
    with pytest.raises(InputError, match=message):
        ForeignModel(line, include=bsim4.include)
