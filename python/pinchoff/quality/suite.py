"""Choosing the devices, of one model or of a whole kit, and running the tests on them."""

import json
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np

from pinchoff.base.errors import InputError, SimulationError, warn
from pinchoff.base.files import FileName
from pinchoff.batch import Arrays, Failure, Task, run_batch
from pinchoff.engines.vetting import check_turns_on
from pinchoff.models.bins import find_bins, shared_edges
from pinchoff.models.card import warn_outside_range
from pinchoff.models.kit import WholeKit, chosen_corners, chosen_devices, one_device, read_kit
from pinchoff.models.loading import ModelLike, load_model
from pinchoff.models.model import LARGE, Model
from pinchoff.models.points import AxisLike, checked_axis, checked_value
from pinchoff.quality import checks
from pinchoff.quality.checks import Dut
from pinchoff.quality.results import (
    Evidence,
    QualityCheck,
    QualityOutcome,
    QualityResult,
    read_waivers,
    with_waivers,
)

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
    if min_order not in range(1, checks.HIGHEST_ORDER + 1):
        raise InputError(f"the least Gummel order must be 1 to 5, not {min_order!r}")
    if not SUPPLIES[0] <= loaded.supply <= SUPPLIES[1]:
        raise InputError(f"the tests need a supply of {SUPPLIES[0]:g} to {SUPPLIES[1]:g} V")
    width = checked_value(loaded.nearest_valid("w", LARGE) if w is None else w, "w")
    lengths = _lengths(loaded, l)
    warn_outside_range(loaded, w=width, l=lengths)
    loaded = _without_diffusion_resistors(loaded)
    duts = [Dut(loaded, width, length) for length in lengths]
    check_turns_on(loaded, width, duts[-1].l)
    outcomes = []
    tests = _tests(min_order)
    if edges := shared_edges(loaded, find_bins(loaded)):
        tests["Bin continuity"] = partial(checks.bin_continuity, edges=edges)
    for number, (name, test) in enumerate(tests.items(), start=1):
        for dut in duts[-1:] if name in _ONCE else duts:
            with np.errstate(all="ignore"):  # A figure of 0/0 is NaN, and fails its check.
                found, curves = test(dut)
            outcomes.append(QualityOutcome(number, name, dut.l, tuple(found), tuple(curves)))
    order = min(int(outcome.checks[0].value) for outcome in outcomes if outcome.number == 1)
    corner = loaded.origin.get("corner", "").lower()
    result = QualityResult(loaded.name, width, loaded.supply, order, tuple(outcomes), corner)
    return with_waivers(result, known)


def _without_diffusion_resistors(model: Model) -> Model:
    """Leave out a kit's fractions of an ohm, whose round-off would drown weak inversion."""
    placement = model.placement
    squares = "".join(f" {name}=0" for name in placement.junctions(1, 1) if name.startswith("nr"))
    return replace(model, placement=replace(placement, template=placement.template + squares))


def _tests(min_order: int) -> dict[str, Callable[[Dut], Evidence]]:
    return {
        "Gummel symmetry": partial(checks.gummel_symmetry, min_order=min_order),
        "Harmonic slope": checks.harmonic_slope,
        "AC symmetry": checks.ac_symmetry,
        "Reciprocity": checks.reciprocity,
        "Charge conservation": checks.charge_conservation,
        "Slope ratio": checks.slope_ratio,
        "Tree-top gm/Id": checks.tree_top,
        "Output conductance": checks.output_conductance,
        "Thermal noise": checks.thermal_noise,
        "Stability": checks.stability,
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
    warn(f"the short device is 1 um long; give l, the shortest length of {model.name}")
    return _SAFE_SHORT


def qa_kit(
    kit: WholeKit, *, min_order: int = 3, waivers: FileName | None = None, jobs: int | None = None
) -> list[QualityResult]:
    """Run `qa` on each device of a kit, by default in the typical corner alone."""
    described = read_kit(kit.kit)
    known = read_waivers(Path(waivers)) if waivers else []
    corners = chosen_corners(described, kit.corners, next(iter(described.corners)))
    names = chosen_devices(described, kit.devices)
    models = [load_model(one_device(kit, name, corner)) for name in names for corner in corners]
    results = []
    tasks = [Task(model, min_order) for model in models]
    with run_batch(_run, tasks, jobs=jobs, label="qa", resume=False) as batch:
        for model, found in zip(models, batch, strict=True):
            if isinstance(found, Failure):
                raise SimulationError(f"{model.name}, {model.origin['corner']}: {found.message}")
            results.append(with_waivers(_result(str(found["result"])), known))
    return results


def _run(model: Model, min_order: int, _timeout: float) -> Arrays:
    """Return the result as JSON, without its curves."""
    return {
        "result": np.array(
            json.dumps(asdict(qa(model, min_order=min_order)), default=lambda _: None)
        )
    }


def _result(text: str) -> QualityResult:
    values = json.loads(text)
    outcomes = (
        QualityOutcome(
            **one | {"checks": tuple(QualityCheck(**c) for c in one["checks"]), "_curves": ()}
        )
        for one in values["outcomes"]
    )
    return QualityResult(**values | {"outcomes": tuple(outcomes)})
