"""Holding the plugin in ngspice against the NumPy reference."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from pinchoff.base.errors import InputError
from pinchoff.base.files import FileName
from pinchoff.engines import evaluate
from pinchoff.models.card import Card
from pinchoff.models.card_file import CardLike, load_card
from pinchoff.models.model import Model
from pinchoff.models.parameters import output_table, parameter_table
from pinchoff.models.points import AXIS_UNITS, Array, Grid
from pinchoff.models.provenance import describe_model

_PLACE_UNITS = {"w": "m", "l": "m", "nf": "", "m": ""} | AXIS_UNITS
_LEAST_CURRENT = 1e-15  # A
_ZERO = 1e-150
# A small difference of large terms is judged against this share of the largest.
_CANCELLATION = 1e-6

_FAMILIES = {
    "A": "currents",
    "S": "conductances",
    "C": "charges",
    "F": "capacitances",
    "A^2/Hz": "noise",
}
# Finger width over wmin, length over lmin, fingers and copies. The last is below both limits.
_DEVICES = (
    (1, 1, 1, 1),
    (60, 1, 4, 1),
    (2, 1.5, 3, 2),
    (1, 80, 2, 1),
    (60, 80, 1, 1),
    (0.8, 0.8, 1, 1),
)
_CELSIUS = (-40.0, 27.0, 125.0)


def compare(card: CardLike, *, osdi: FileName | None = None) -> xr.Dataset:
    """Compare every output of ngspice with the NumPy reference, over bias, size and temperature.

    The result has one entry for each `output`: its largest relative `error`, `tolerance` and
    `passed`, the count of `failing` points, its `median_error`, and the worst point, with the
    `ngspice` and `reference` values there. `osdi` names a plugin to check in place of our own.
    """
    loaded = load_card(card)
    plugin = None if osdi is None else Path(osdi).absolute()
    if plugin is not None and not plugin.is_file():
        raise InputError(f"cannot read {osdi}: no such file")
    return compare_blocks(loaded, list(standard_blocks(loaded)), plugin)


def standard_blocks(card: Card) -> Iterator[Grid]:
    """Yield each test device twice: with the drain as the higher terminal, and with the source."""
    sign, supply = card.polarity, card.supply
    # The gate starts below flat band, which is a band gap or so under the threshold.
    lowest = min(card.value("vt0"), 0.0) - 1.2 - supply / 2
    gate = np.linspace(lowest, max(card.value("vt0"), 0.0) + supply, 49)
    high = [0.0, 1e-3, 0.05, *(supply * share for share in (0.15, 0.4, 0.7, 1.0))]
    bulk = [0.9, 0.3, 0.0, -supply]
    for width, length, fingers, copies in _DEVICES:
        w = _allowed("w", width * fingers * card.value("wmin"))
        l = _allowed("l", length * card.value("lmin"))
        for upper, lower in ("vd", "vs"), ("vs", "vd"):
            volts = {"vg": gate, upper: high, lower: [0.0], "vb": bulk}
            bias = {name: sign * np.array(values) + 0.0 for name, values in volts.items()}
            yield Grid({"nf": fingers, "m": copies}, w=w, l=l, temp=_CELSIUS, **bias)


def compare_blocks(card: Card, blocks: Sequence[Grid], plugin: Path | None = None) -> xr.Dataset:
    """Return what `compare` does, for any blocks."""
    names = list(output_table())
    model = Model.of_card(card)
    model = model.with_sources(plugins=(plugin,)) if plugin else model
    simulated = _joined([evaluate(model, block, names) for block in blocks])
    exact = _joined([evaluate(model, block, names, by=["reference"]) for block in blocks])
    places = _joined([_places(card, block) for block in blocks])
    errors = relative_errors(simulated, exact)
    worst = {name: int(errors[name].argmax()) for name in names}

    def at_worst(values: Mapping[str, Array]) -> list[float]:
        return [values[name][worst[name]] for name in names]

    result = xr.Dataset(
        {
            "error": ("output", at_worst(errors)),
            "tolerance": ("output", [tolerance(name) for name in names]),
            "passed": ("output", [errors[name].max() <= tolerance(name) for name in names]),
            "failing": ("output", [(errors[name] > tolerance(name)).sum() for name in names]),
            "median_error": ("output", [np.median(errors[name]) for name in names]),
            "ngspice": ("output", at_worst(simulated)),
            "reference": ("output", at_worst(exact)),
        }
        | {
            axis: ("output", places[axis][list(worst.values())], {"units": unit})
            for axis, unit in _PLACE_UNITS.items()
        },
        {"output": names, "family": ("output", [family(name) for name in names])},
    )
    edited = plugin or card.plugin
    facts = describe_model(model) | ({"osdi": str(edited)} if edited else {})
    return result.assign_attrs(facts, points=places["w"].size)


def family(output: str) -> str:
    """Return the kind of quantity that an output is."""
    return _FAMILIES.get(output_table()[output].unit, "design figures")


def tolerance(output: str) -> float:
    """Return the relative error that an output may have."""
    return 1e-5 if family(output) == "noise" else 1e-6


def relative_errors(simulated: Mapping[str, Array], exact: Mapping[str, Array]) -> dict[str, Array]:
    """Return each output's error, relative to the larger of its two values and its floor.

    So an output that is zero on one side only, as a `region` may be, is off by 1.
    """
    floors = _floors(exact)
    errors = {}
    for name, value in exact.items():
        larger = np.maximum(np.abs(value), np.abs(simulated[name]))
        with np.errstate(invalid="ignore"):
            error = np.abs(simulated[name] - value) / larger.clip(floors.get(name, 0)).clip(_ZERO)
        # A value that is not a number must fail, not slip through the comparison.
        errors[name] = np.where(np.isnan(error), np.inf, error)
    return errors


def _floors(exact: Mapping[str, Array]) -> dict[str, Array]:
    size = {name: np.abs(values) for name, values in exact.items()}
    floors = {name: np.asarray(_LEAST_CURRENT) for name in size if family(name) == "currents"}
    for kind in "conductances", "charges", "capacitances":
        members = [name for name in size if family(name) == kind]
        largest = np.max([size[name] for name in members], axis=0)
        floors |= dict.fromkeys(members, _CANCELLATION * largest)
    # What is computed from those inherits their floors.
    for name, below, factor in ("gm_id", "id", 1), ("gain", "gds", 1), ("ft", "cgg", 2 * np.pi):
        inherited = np.maximum(floors["gm"] / factor, size[name] * floors[below])
        floors[name] = inherited / (size[below] + 1e-60)
    floors["sid_flicker"] = size["sid_flicker"] * floors["gm"] / (size["gm"] + 1e-60)
    return floors


def _places(card: Card, block: Grid) -> dict[str, Array]:
    given = {"nf": np.array(card.value("nf")), "m": np.array(1.0)} | block.values
    return {name: np.broadcast_to(given[name], block.shape) for name in _PLACE_UNITS}


def _joined(parts: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([part[name].ravel() for part in parts]) for name in parts[0]}


def _allowed(name: str, metres: float) -> float:
    return min(max(metres, parameter_table()[name].low), parameter_table()[name].high)


def worst_of(result: xr.Dataset) -> xr.Dataset:
    """Return the entry that fails at most points, or else uses the most of its tolerance.

    The largest error would mislead: any slip makes a large one where an output crosses zero.
    """
    order = np.lexsort([result["error"] / result["tolerance"], result["failing"]])
    return result.isel(output=order[-1])


def as_plain_data(result: xr.Dataset) -> dict[str, object]:
    """Return a comparison for JSON."""
    return {
        "model": result.model,
        "passed": bool(result["passed"].all()),
        "points": result.points,
        "worst": worst_of(result)["output"].item(),
        "outputs": result.to_dataframe().to_dict("index"),
    }
