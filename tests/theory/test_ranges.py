"""Outside its range a formula says so, and names the argument and the range."""

import inspect
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pinchoff import theory as t
from pinchoff.base.errors import InputError
from pinchoff.theory.ranges import QUANTITIES

P = t.Process(tox=8e-9, doping=3e23)
MODEL = t.FjeldlyShur(P, eta=1.25)
SIZE = {"w": 1e-5, "l": 1e-6}
ON = {**SIZE, "vgs": 1.5, "vds": 1.0, "vt": 0.5}
METHODS = [
    name for name in vars(t.FjeldlyShur) if name[0] != "_" and callable(getattr(MODEL, name))
]

REFUSALS = [
    ("tox = 8 m", lambda: replace(P, tox=8)),
    ("tox = 0 m", lambda: replace(P, tox=0)),
    ("doping = 3e+17 m^-3", lambda: replace(P, doping=3e17)),
    ("doping = 1e+21 m^-3", lambda: replace(P, doping=1e21, kelvin=600)),
    ("contact_doping = 1e+20", lambda: replace(P, contact_doping=1e20)),
    ("mobility = 400", lambda: replace(P, mobility=400)),
    ("kelvin = 27 K", lambda: replace(P, kelvin=27)),
    ("ni300 = 1e+10", lambda: replace(P, ni300=1e10)),
    ("potential = -1 V", lambda: t.depletion_width(P, potential=-1)),
    ("w = 0 m", lambda: t.square_law_current(P, **ON | {"w": 0})),
    ("l = inf m", lambda: t.square_law_current(P, **ON | {"l": np.inf})),
    ("vds = -1 V", lambda: t.square_law_current(P, **ON | {"vds": [1, -1, -2]})),
    ("lam = -0.1", lambda: t.square_law_current(P, **ON, lam=-0.1)),
    ("lam = 0", lambda: t.square_law_output_resistance(P, **SIZE, vgs=1, vt=0.5, lam=0)),
    ("vgs = 0 V", lambda: t.square_law_output_resistance(P, **SIZE, vgs=0, vt=0.5, lam=0.1)),
    ("vgs = 0 V", lambda: t.early_length_reduction(l=1e-6, vgs=0, vds=1, vt=1, early_voltage=5)),
    ("vsb = -1 V", lambda: t.threshold_voltage(P, vsb=-1)),
    ("vg = -2 V", lambda: t.pinch_off_voltage(P, vg=-2)),
    ("vs = -1 V", lambda: t.bulk_charge_current(P, **SIZE, vg=1, vd=1, vs=-1)),
    ("vd = 0 V", lambda: t.bulk_charge_current(P, **SIZE, vg=1, vd=0, vs=1)),
    ("vg = 1.5 V", lambda: t.effective_field(P, vg=1.5, vchannel=1)),
    ("vg = 0 V", lambda: t.average_mobility(P, vg=0, vd=1, theta_e=2e-8)),
    ("vgs = 0 V", lambda: t.theta_mobility(P, vgs=0, vt=0.5, theta=0.2)),
    ("form = 'A'", lambda: t.velocity_saturation_current(P, **ON, form="A")),
    ("vg = 1 V", lambda: t.surface_potential(P, vg=1)),
    ("psis = 0.3 V", lambda: t.subthreshold_current(P, **SIZE, psis=0.3, vds=1)),
    ("psis = 1 V", lambda: t.subthreshold_swing(P, psis=1)),
    ("n = 0.5", lambda: t.ekv_current(P, **SIZE, vg=1, vd=1, vt=0.5, n=0.5)),
    ("interpolation", lambda: t.ekv_current(P, **SIZE, vg=1, vd=1, vt=0, n=1, interpolation="")),
    ("l = 9e-08 m", lambda: t.yau_threshold_shift(P, l=9e-8)),
    ("eta = 0", lambda: replace(MODEL, eta=0)),
    ("vsb = -1 V", lambda: replace(MODEL, vsb=-1)),
    ("vgt = 0.2 V", lambda: MODEL.source_depletion(vgt=0.2)),
    ("vgt = -1.2 V", lambda: MODEL.depletion_depth(vgt=-1.2)),
    ("l = 9e-08 m", lambda: MODEL.dibl(l=9e-8, vds=1)),
    ("l = 9e-08 m", lambda: MODEL.charge_sharing_shift(l=9e-8, vds=1)),
    ("l = 9e-08 m", lambda: MODEL.long_channel_current(w=1e-6, l=9e-8, vds=1, vgt=0)),
    ("l = 5e-08 m", lambda: MODEL.punch_through_voltage(l=5e-8)),
    ("vwidth = 0.04", lambda: t.faded_dibl_shift(sigma=0.1, vds=2, vgt=0, vfade=0, vwidth=0.04)),
    ("isub = 2 A", lambda: t.hot_electron_dose(time=1, ids=1, isub=2, w=1e-6)),
    (
        "dose = 10001",
        lambda: t.hot_electron_threshold_shift(dose=10001, reference_dose=1, reference_shift=0.01),
    ),
    ("time = -1 s", lambda: t.hot_electron_dose(time=-1, ids=1, isub=0, w=1e-6)),
]


@pytest.mark.parametrize(("start", "call"), REFUSALS, ids=[start for start, _ in REFUSALS])
def test_refusal(start, call):
    with pytest.raises(t.OutOfRangeError, match="it must be") as refusal:
        call()
    assert str(refusal.value).startswith(start)
    assert isinstance(refusal.value, InputError)


def test_the_range_shown_is_that_of_the_offending_element():
    with pytest.raises(t.OutOfRangeError) as refusal:
        t.yau_threshold_shift(replace(P, xj=[5e-8, 1e-7]), l=9e-8)
    assert str(refusal.value) == (
        "l = 9e-08 m is out of range: it must be above 9.92586e-08 m"
        " (punch-through: the trapezoid has closed)"
    )


@pytest.mark.parametrize("value", ["1u", "1e-6", None, 1j, [[1], [1, 2]]])
def test_what_is_not_a_number_is_refused(value):
    with pytest.raises(InputError, match=r"^w must be a real number"):
        t.gain_factor(P, w=value, l=1e-6)


def test_shapes_that_do_not_broadcast_are_named():
    with pytest.raises(InputError, match=r"l \(3,\), tox \(2,\)"):
        t.FjeldlyShur(replace(P, tox=[4e-9, 8e-9]), eta=1.25).dibl(l=[1e-6] * 3, vds=1)


def test_overflow_is_refused():
    with pytest.raises(t.OutOfRangeError, match="gain_factor overflows"):
        t.gain_factor(P, w=1e300, l=1e-300)


def test_a_process_keeps_its_own_copy_of_an_array():
    doping = np.array([1e23, 2e23])
    process = replace(P, doping=doping)
    doping[0] = -1
    assert process.doping[0] == 1e23


def test_every_public_argument_has_a_range():
    public = [getattr(t, name) for name in t.__all__ if name != "OutOfRangeError"]
    public += [getattr(MODEL, name) for name in METHODS]
    arguments = {name for call in public for name in inspect.signature(call).parameters}
    assert arguments == {"process", "form", "interpolation", *QUANTITIES}


def test_every_public_name_is_in_the_reference():
    page = (Path(__file__).parents[2] / "docs" / "theory.md").read_text(encoding="utf-8")
    assert [name for name in [*t.__all__, *METHODS] if f"`{name}" not in page] == []
