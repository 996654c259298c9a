"""Fitting cards to a kit: the objective's mathematics, and a whole fit of the toy kit."""

from dataclasses import replace

import numpy as np
import pytest
from pinchoff import InputError, KitDevice, PinchoffWarning, SimulationError
from pinchoff.engines import evaluate
from pinchoff.fitting.search import Constraints, FitParameter
from pinchoff.models.kit import kit_model
from pinchoff.models.model import Model
from pinchoff.models.points import Points
from pinchoff.models.twin_bins import Bins
from pinchoff.twins import cards, fitting, objectives, sampling
from pinchoff.twins.sampling import KINDS, sample


@pytest.fixture
def pfet(toy_kit):
    return kit_model(KitDevice(toy_kit, "pfet"))


def test_samples_cover_the_range_in_n_channel_terms(pfet):
    found = sample(pfet, Bins(), 40, 1, 60, ends=True)
    sizes = found.instance
    assert (sizes["l"].min(), sizes["l"].max()) == pytest.approx((0.2e-6, 4e-6), abs=0)
    assert (found.finger.min(), found.finger.max()) == pytest.approx((0.5e-6, 8e-6), abs=0)
    assert {-40, 27, 125} <= set(sizes["temp"].flat)
    assert sizes["nf"].max() > 2
    assert sizes["sa"].any()
    assert sizes["ad"].min() == 0
    assert "sd" not in sizes  # The toy's subcircuit has none.
    efficiency = found["gm"][:, KINDS == "analog"] / found["id"][:, KINDS == "analog"]
    assert efficiency.min() > 0
    assert np.quantile(efficiency, 0.1) < 8 < 18 < np.quantile(efficiency, 0.9)


def test_the_bins_are_found_and_an_edge_lies_where_ngspice_has_it(toy_kit):
    cards = toy_kit.parent / "models/devices.inc"
    cards.write_text(cards.read_text().replace("(0.45+pfet_dvth", "(0.55+pfet_dvth", 1))
    model = kit_model(KitDevice(toy_kit, "pfet"))
    bins = sampling.kit_bins(model, 60)
    assert bins.lengths == pytest.approx((0.2e-6, 1e-6, 4e-6), rel=1e-3)
    assert (bins.widths, bins.by_finger) == ((), True)  # With one bin of width, all go by it.
    lengths = [0.99e-6, 1e-6, 1.01e-6]
    current = evaluate(model, Points({}, w=1e-6, l=lengths, vg=-0.5, vd=-1), ["id"])["id"]
    is_long = np.abs(current) > 0.7 * np.abs(current[-1])
    assert bins.factors(1e-6, np.array(lengths), 1)["l1"].tolist() == is_long.tolist()


def test_a_transistor_that_the_kit_cannot_solve_is_named_and_not_fitted(pfet, monkeypatch):
    whole, limit = sample(pfet, Bins(), 12, 1, 60, ends=False), 0.0
    bad = -whole.vgs[5, 3]

    def failing(model, points, *others, **options):
        if np.any(np.abs(points.values["vg"] - bad) <= limit):
            raise SimulationError("singular matrix")
        return evaluate(model, points, *others, **options)

    monkeypatch.setattr(sampling, "evaluate", failing)
    with pytest.warns(PinchoffWarning, match=f"1 of 12 .* w = {whole.instance['w'][5, 0]:g}"):
        found = sampling.measured(pfet, whole, sampling.OUTPUTS, {}, 60)
    kept = found["cgg"] != 0
    assert kept.all(axis=1).tolist() == kept.any(axis=1).tolist() == [k != 5 for k in range(12)]
    assert found["gm"][kept] == pytest.approx(whole["gm"][kept], rel=1e-4)
    charge = objectives.charge(found, cards._start(pfet, found))
    assert ((charge.targets[0].weight > 0) == kept).all()
    limit = 0.1
    with pytest.raises(SimulationError, match="singular"):
        sampling.measured(pfet, whole, sampling.OUTPUTS, {}, 60)


def test_the_normal_equations_have_the_cost_and_its_gradient(pfet):
    samples = sample(pfet, sampling.kit_bins(pfet, 60), 12, 1, 60, ends=False)
    weights = {"vt0_lw": 0.02, "mu0_s": -0.1, "vt0_ot*l1": 0.03, "mu0_o*lk1": 0.1}
    values = cards._start(pfet, samples) | weights
    objective = objectives.current(samples, values, pfet.supply, leaks=True)
    # The slope by lshort passes through every quantity that has its shape, so all must be there.
    names = ("vt0", "mu0", "rsh", "dibl", "rolloff", "lshort", "wedge")
    params = Constraints((), {}).params({name: objective.ranges[name] for name in names}, values)
    params += [FitParameter(name, start, 0.1, -1, 1, False) for name, start in weights.items()]
    found = objective.quadratic(values, params)
    assert found.cost == pytest.approx(objective.cost(values))

    def slope(param):
        above, below = (
            objective.cost(values | {param.name: param.decode(x)}) for x in (1e-3, -1e-3)
        )
        return (above - below) / 2e-3

    assert 2 * found.gradient == pytest.approx([slope(param) for param in params], rel=2e-3)


def test_a_corner_follows_the_kit_in_ngspice_at_a_size_of_its_own(toy_kit, pfet, monkeypatch):
    """With fewer sizes and rounds than a real fit. A card that failed `qa` would warn."""
    monkeypatch.setattr(fitting, "SIZES", 64)
    monkeypatch.setattr(fitting, "CORNER_SIZES", 48)
    monkeypatch.setattr(fitting, "UNSEEN_SIZES", 16)
    monkeypatch.setattr(cards, "_ROUNDS", (40, 30))
    monkeypatch.setattr(cards, "_LATER_ROUNDS", (30, 20))
    slow = kit_model(KitDevice(toy_kit, "pfet", corner="ss"))
    typical = fitting._fit_device(pfet, None, 60)["entry"].item()
    card, _, bins = fitting._decoded(
        fitting._fit_device(slow, typical, 60)["entry"].item()
    ).unpacked()
    twin = Model.of_card(card)
    twin = replace(twin, placement=replace(twin.placement, offsets=bins))

    assert card.polarity == -1
    assert card.info.valid["l"] == (card.value("lmin"), card.value("lmax")) == (0.2e-6, 4e-6)
    assert card.info.errors["all"]["gm"][0] < 0.03
    assert set(card.info.errors["region"]) == {"weak", "moderate", "strong", "linear"}
    where = {"w": 6.6e-6, "l": 0.7e-6, "temp": 60.0, "vg": [-0.9, -1.8], "vd": -1.0}
    points = Points({"nf": 3, **slow.placement.junctions(6.6e-6, 3)}, **where)
    outputs = ["id", "gm", "cgg", "cdd"]
    ours, theirs, other = (evaluate(model, points, outputs) for model in (twin, slow, pfet))
    for name in outputs:
        assert ours[name] == pytest.approx(theirs[name], rel=0.08, abs=0), name
    assert abs(ours["id"][0] - theirs["id"][0]) < abs(other["id"][0] - theirs["id"][0]) / 3


@pytest.mark.parametrize(
    ("choice", "words"),
    [({"corners": ["hot"]}, "corner 'hot'"), ({"devices": ["x"]}, "device 'x'")],
)
def test_an_unknown_corner_or_device_is_refused(toy_kit, choice, words):
    with pytest.raises(InputError, match=words):
        fitting.fit_twin(toy_kit, **choice)
