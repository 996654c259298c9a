"""Choosing the devices, and running the tests on them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from pinchoff.base.errors import InputError, warn
from pinchoff.base.files import FileName
from pinchoff.engines.vetting import check_turns_on
from pinchoff.models.bins import find_bins, shared_edges
from pinchoff.models.card import warn_outside_range
from pinchoff.models.loading import ModelLike, load_model
from pinchoff.models.model import LARGE, Model
from pinchoff.models.points import AxisLike, checked_axis, checked_value
from pinchoff.quality import equilibrium, smoothness, stability, symmetry
from pinchoff.quality.bench import Bench
from pinchoff.quality.continuity import bin_continuity
from pinchoff.quality.results import Evidence, QualityOutcome, QualityResult
from pinchoff.quality.waivers import read_waivers, with_waivers

_SAFE_SHORT = 1e-6  # m; a length that a model of almost any process can take
_MOST_LENGTHS = 8
_ONCE = ("Slope ratio", "Bin continuity")
SUPPLIES = (0.3, 20.0)  # V; the tests' fixed steps and offsets suit this range


def qa(
    model: ModelLike,
    *,
    w: float | str | None = None,
    l: AxisLike | None = None,
    min_order: int = 3,
    waivers: FileName | None = None,
) -> QualityResult:
    """Run the ten quality tests on a short and a long device at 27 C, and one on any bins.

    `w` is one width, and `l` the short length or a list of lengths, in metres. By default they
    come from the card's valid range. `min_order` is the Gummel order that test 1 demands.
    `waivers` is a file of known failures, which pass unless they have got worse.
    """
    loaded, known = load_model(model), read_waivers(Path(waivers)) if waivers else []
    if min_order not in range(1, symmetry.HIGHEST_ORDER + 1):
        raise InputError(f"the least Gummel order must be 1 to 5, not {min_order!r}")
    if not SUPPLIES[0] <= loaded.supply <= SUPPLIES[1]:
        raise InputError(f"the tests need a supply of {SUPPLIES[0]:g} to {SUPPLIES[1]:g} V")
    width = checked_value(loaded.nearest_valid("w", LARGE) if w is None else w, "w")
    lengths = _lengths(loaded, l)
    warn_outside_range(loaded, w=width, l=lengths)
    loaded = _without_diffusion_resistors(loaded)
    benches = [Bench(loaded, width, length) for length in lengths]
    check_turns_on(loaded, width, benches[-1].l)
    outcomes = []
    tests = _tests(min_order)
    if edges := shared_edges(loaded, find_bins(loaded)):
        tests["Bin continuity"] = partial(bin_continuity, edges=edges)
    for number, (name, test) in enumerate(tests.items(), start=1):
        for bench in benches[-1:] if name in _ONCE else benches:
            with np.errstate(all="ignore"):  # A figure of 0/0 is NaN, and fails its check.
                checks, curves = test(bench)
            outcomes.append(QualityOutcome(number, name, bench.l, tuple(checks), tuple(curves)))
    order = min(int(outcome.checks[0].value) for outcome in outcomes if outcome.number == 1)
    corner = loaded.origin.get("corner", "").lower()
    result = QualityResult(loaded.name, width, loaded.supply, order, tuple(outcomes), corner)
    return with_waivers(result, known)


def _without_diffusion_resistors(model: Model) -> Model:
    """Leave out a kit's fractions of an ohm, whose round-off would drown weak inversion."""
    placement = model.placement
    squares = "".join(f" {name}=0" for name in placement.junctions(1, 1) if name.startswith("nr"))
    return replace(model, placement=replace(placement, template=placement.template + squares))


def _tests(min_order: int) -> dict[str, Callable[[Bench], Evidence]]:
    return {
        "Gummel symmetry": partial(symmetry.gummel_symmetry, min_order=min_order),
        "Harmonic slope": symmetry.harmonic_slope,
        "AC symmetry": symmetry.ac_symmetry,
        "Reciprocity": equilibrium.reciprocity,
        "Charge conservation": equilibrium.charge_conservation,
        "Slope ratio": smoothness.slope_ratio,
        "Tree-top gm/Id": smoothness.tree_top,
        "Output conductance": smoothness.output_conductance,
        "Thermal noise": equilibrium.thermal_noise,
        "Stability": stability.stability,
    }


def _lengths(model: Model, given: AxisLike | None) -> list[float]:
    lengths = sorted(set(checked_axis(_shortest(model) if given is None else given, "l").tolist()))
    if len(lengths) > _MOST_LENGTHS:
        raise InputError(f"l takes at most {_MOST_LENGTHS} values")
    long = model.nearest_valid("l", LARGE)
    return [*lengths, long] if len(lengths) == 1 and lengths[0] < long else lengths


def _shortest(model: Model) -> float:
    if shortest := model.smallest("l"):
        return shortest
    message = f"the short device is 1 um long; give l, the shortest length of {model.name}"
    warn(message)
    return _SAFE_SHORT
