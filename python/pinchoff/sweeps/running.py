"""Sweeping a transistor over size, temperature and bias."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.engines.opvars import check_outputs, evaluate_grid
from pinchoff.engines.reference import reference_grid
from pinchoff.engines.setup import tool_versions
from pinchoff.engines.terminals import TERMINAL_OUTPUTS, measure_grid
from pinchoff.models.card import Card, warn_outside_range
from pinchoff.models.foreign import Model, ModelLike, load_model
from pinchoff.models.parameters import Output, output_table
from pinchoff.models.points import (
    AXES,
    AXIS_UNITS,
    MAX_VALUES,
    Array,
    AxisLike,
    Grid,
    check_instance,
)
from pinchoff.models.provenance import describe_format, describe_model
from pinchoff.models.sizes import nearest_valid
from pinchoff.sweeps.netlist import sweep_netlist

if TYPE_CHECKING:
    import xarray as xr

_FIRST_OUTPUTS = ("id", "gm", "gds", "gmb")


def sweep(
    model: ModelLike,
    *,
    w: AxisLike | None = None,
    l: AxisLike | None = None,
    temp: AxisLike | None = None,
    vg: AxisLike | None = None,
    vd: AxisLike | None = None,
    vs: AxisLike = 0.0,
    vb: AxisLike = 0.0,
    outputs: str | Sequence[str] | None = None,
    instance: Mapping[str, float] | None = None,
    engine: Literal["ngspice", "reference"] = "ngspice",
) -> "xr.Dataset":
    """Evaluate a transistor at every combination of the axes.

    `model` is a shipped card's name, "FILE", "FILE:MODEL", a `Card` or a `ForeignModel`.
    An axis is a number, a sequence, or text such as "0.13u,1u" or "0:1.2:0.01", in metres,
    Celsius and true terminal volts. One given as a single number is a scalar coordinate of the
    result; the others are its dimensions. By default the gate goes from 0 to the supply, with
    the drain at the supply. `outputs` picks variables, and `instance` sets parameters such as
    `nf` or `m`. The "reference" engine is the NumPy model, and needs no simulator.
    """
    axes = {"w": w, "l": l, "temp": temp, "vg": vg, "vd": vd, "vs": vs, "vb": vb}
    return plan_sweep(model, axes, outputs, instance, engine).run()


@dataclass(frozen=True)
class SweepPlan:
    """A sweep that has been checked, and not yet run."""

    model: Model
    grid: Grid
    dimensions: tuple[str, ...]
    outputs: Mapping[str, Output]
    instance: Mapping[str, float]
    engine: str

    def run(self) -> "xr.Dataset":
        """Run the sweep."""
        import xarray as xr  # Half a second, which a table that streams to disk is spared.

        shape = [self.grid.axes[name].size for name in self.dimensions]
        values = self._values()
        variables = {
            name: (
                self.dimensions,
                values[name].reshape(shape),
                {"units": output.unit, "long_name": output.description},
            )
            for name, output in self.outputs.items()
        }
        coordinates = {
            name: (name, axis, {"units": AXIS_UNITS[name]})
            if name in self.dimensions
            else ((), axis[0], {"units": AXIS_UNITS[name]})
            for name, axis in self.grid.axes.items()
        }
        attributes = describe_format("sweep") | describe_model(self.model) | {"engine": self.engine}
        if isinstance(self.model, Card) and "nf" in self.model.parameters:
            attributes["instance_nf"] = self.model.value("nf")
        attributes |= {f"instance_{name}": value for name, value in self.instance.items()}
        attributes |= tool_versions(
            ours=isinstance(self.model, Card), simulated=self.engine == "ngspice"
        )
        return xr.Dataset(variables, coordinates, attributes)

    def netlist(self) -> str:
        """Return the sweep as a deck for the bare ngspice program."""
        return sweep_netlist(self.model, self.grid, list(self.outputs), self.instance)

    def _values(self) -> dict[str, Array]:
        if not isinstance(self.model, Card):
            return measure_grid(self.model, self.grid, self.outputs, instance=self.instance)
        if self.engine == "reference":
            return reference_grid(self.model, self.grid, list(self.outputs), self.instance)
        return evaluate_grid(self.model, self.grid, self.outputs, instance=self.instance)


def plan_sweep(
    model: ModelLike,
    axes: Mapping[str, AxisLike | None],
    outputs: str | Sequence[str] | None = None,
    instance: Mapping[str, float] | None = None,
    engine: str = "ngspice",
) -> SweepPlan:
    """Check a request, fill in its defaults, and warn if it leaves the card's valid range."""
    loaded = load_model(model)
    if engine not in ("ngspice", "reference"):
        raise InputError(f"the engine must be ngspice or reference, not {engine!r}")
    if engine == "reference" and not isinstance(loaded, Card):
        raise InputError("the reference engine computes only Pinchoff cards, not a foreign model")
    given = _default_axes(loaded) | {k: v for k, v in axes.items() if v is not None}
    grid = Grid(**given)
    chosen = _choose_outputs(loaded, outputs)
    if grid.size * len(chosen) > MAX_VALUES:
        raise InputError(
            f"{grid.size:,} points of {len(chosen)} outputs are past the limit of {MAX_VALUES:,} "
            "values; ask for fewer points or fewer outputs"
        )
    checked = check_instance(instance)
    if isinstance(loaded, Card):
        _warn_if_extrapolated(loaded, grid, checked)
    dimensions = tuple(name for name in AXES if not _is_scalar(given[name]))
    return SweepPlan(loaded, grid, dimensions, chosen, checked, engine)


def _default_axes(model: Model) -> dict[str, AxisLike]:
    full = model.polarity * model.supply
    axes: dict[str, AxisLike] = {"temp": 27.0, "vs": 0.0, "vb": 0.0}
    axes |= {name: nearest_valid(model, name, 1e-6) for name in ("w", "l")}
    if isinstance(model, Card):
        axes |= {name: value for name, value in model.parameters.items() if name in AXES}
    return axes | {"vg": f"0:{full}:{model.polarity * 0.01}", "vd": full}


def _choose_outputs(model: Model, outputs: str | Sequence[str] | None) -> dict[str, Output]:
    table = output_table() if isinstance(model, Card) else TERMINAL_OUTPUTS
    if isinstance(outputs, str):
        outputs = outputs.lower().replace(",", " ").split()
    return {name: table[name] for name in check_outputs(outputs, [*_FIRST_OUTPUTS, *table])}


def _is_scalar(axis: AxisLike) -> bool:
    if isinstance(axis, str):
        return "," not in axis and ":" not in axis
    return getattr(axis, "ndim", None) == 0 or isinstance(axis, int | float)


def _warn_if_extrapolated(card: Card, grid: Grid, instance: Mapping[str, float]) -> None:
    def from_source(name: str) -> Array:
        # The extremes of a difference come from the ends; its least magnitude needs a search.
        source = np.sort(grid.axes["vs"])
        above = np.searchsorted(source, grid.axes[name]).clip(max=source.size - 1)
        picks = [source[0], source[-1], source[above], source[(above - 1).clip(min=0)]]
        return np.concatenate([grid.axes[name] - pick for pick in picks])

    given = {**card.parameters, **instance}
    warn_outside_range(
        card,
        w=grid.axes["w"] / given.get("nf", 1),
        l=grid.axes["l"],
        temp=grid.axes["temp"] + given.get("dtemp", 0),
        vgs=from_source("vg"),
        vds=from_source("vd"),
        vsb=from_source("vb"),
    )
