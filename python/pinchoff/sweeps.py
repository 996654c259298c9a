"""Sweeping a transistor over size, temperature and bias, here or as a netlist for bare ngspice."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from pinchoff.base.errors import InputError, warn
from pinchoff.data.writers.results import Gridded
from pinchoff.engines import IN_NGSPICE, choose_engines, evaluate
from pinchoff.engines.outputs import known_outputs
from pinchoff.models.card import warn_outside_range
from pinchoff.models.loading import ModelLike, load_model
from pinchoff.models.model import Model
from pinchoff.models.parameters import Output
from pinchoff.models.points import (
    AXES,
    AXIS_UNITS,
    MAX_VALUES,
    VOLTAGES,
    Array,
    AxisLike,
    Grid,
    even_step,
)
from pinchoff.models.provenance import describe_format, describe_model
from pinchoff.models.spice_text import spice_number
from pinchoff.toolchain.locate import for_program

if TYPE_CHECKING:
    import xarray as xr

SHORT_CHANNEL_EFFECTS = {
    "dibl": "DIBL",
    "clm": "Channel-length modulation",
    "mobility": "Mobility reduction",
    "velocity_saturation": "Velocity saturation",
    "charge_sharing": "Charge sharing",
}
_FIRST_OUTPUTS = ("id", "gm", "gds", "gmb")
_ENGINES = {"ngspice": (*IN_NGSPICE, "saved"), "direct": ("direct",), "reference": ("reference",)}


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
    engine: Literal["ngspice", "direct", "reference"] = "ngspice",
) -> "xr.Dataset":
    """Evaluate a transistor at every combination of the axes.

    `model` is a shipped card's name, "FILE", "FILE:MODEL", a `Card` or a `ForeignModel`.
    An axis is a number, a sequence, or text such as "0.13u,1u" or "0:1.2:0.01", in metres,
    Celsius and true terminal volts. One given as a single number is a scalar coordinate of the
    result; the others are its dimensions. By default the gate goes from 0 to the supply, with
    the drain at the supply. `outputs` picks variables, and `instance` sets parameters such as
    `nf` or `m`. The "direct" engine calls a card's plugin without ngspice, and the "reference"
    engine is the NumPy model.
    """
    axes = {"w": w, "l": l, "temp": temp, "vg": vg, "vd": vd, "vs": vs, "vb": vb}
    return plan_sweep(model, axes, outputs, instance, engine).run().dataset()


@dataclass(frozen=True)
class SweepPlan:
    """A sweep that has been checked, and not yet run."""

    model: Model
    grid: Grid
    dimensions: tuple[str, ...]
    outputs: Mapping[str, Output]
    instance: Mapping[str, float]
    engine: str

    def run(self) -> Gridded:
        """Run the sweep."""
        shape = [self.grid.axes[name].size for name in self.dimensions]
        values = evaluate(self.model, self.grid, self.outputs, by=_ENGINES[self.engine])
        variables = {
            name: (values[name].reshape(shape), {"units": one.unit, "long_name": one.description})
            for name, one in self.outputs.items()
        }
        coordinates = {
            name: (axis if name in self.dimensions else axis[0, ...], {"units": AXIS_UNITS[name]})
            for name, axis in self.grid.axes.items()
        }
        attributes = describe_format("sweep") | {"engine": self.engine}
        attributes |= describe_model(self.model, simulated=self.engine != "reference")
        fingers = {k: v for k, v in self.model.presets.items() if k == self.model.placement.fingers}
        attributes |= {f"instance_{k}": v for k, v in {**fingers, **self.instance}.items()}
        return Gridded(coordinates, variables, attributes)

    def without(self, effect: str) -> "SweepPlan":
        """Return the same sweep, with one of the card's effects switched off."""
        if not self.model.card:
            raise InputError(f"{self.model.name} is no Pinchoff card, so its effects stay on")
        return replace(self, model=self.model.with_card(self.model.card.without(effect)))

    def netlist(self) -> str:
        """Return the sweep as a deck for the bare ngspice program."""
        return sweep_netlist(self.model, self.grid, list(self.outputs), self.instance)


def plan_sweep(
    model: ModelLike,
    axes: Mapping[str, AxisLike | None],
    outputs: str | Sequence[str] | None = None,
    instance: Mapping[str, float] | None = None,
    engine: str = "ngspice",
) -> SweepPlan:
    """Check a request, fill in its defaults, and warn if it leaves the card's valid range."""
    loaded = load_model(model)
    if engine not in _ENGINES:
        raise InputError(f"the engine must be ngspice, direct or reference, not {engine!r}")
    if engine == "reference" and loaded.card and loaded.card.plugin:
        raise InputError("the reference engine runs no plugin, so it cannot run an edited one")
    checked = loaded.checked_instance(instance)
    given = _default_axes(loaded, loaded.fingers(checked))
    given |= {name: axis for name, axis in axes.items() if axis is not None}
    grid = Grid(checked, **given)
    chosen = _choose_outputs(loaded, outputs, engine)
    if grid.size * len(chosen) > MAX_VALUES:
        raise InputError(
            f"{grid.size:,} points of {len(chosen)} outputs are past the limit of {MAX_VALUES:,} "
            "values; ask for fewer points or fewer outputs"
        )
    _warn_if_extrapolated(loaded, grid, checked)
    dimensions = tuple(name for name in AXES if not _is_scalar(given[name]))
    return SweepPlan(loaded, grid, dimensions, chosen, checked, engine)


def _default_axes(model: Model, fingers: float) -> dict[str, AxisLike]:
    full = model.polarity * model.supply
    axes: dict[str, AxisLike] = {"temp": 27.0, "vs": 0.0, "vb": 0.0}
    axes["w"] = model.nearest_valid("w", 1e-6 / fingers) * fingers
    axes["l"] = model.nearest_valid("l", 1e-6)
    axes |= {name: value for name, value in model.presets.items() if name in AXES}
    return axes | {"vg": f"0:{full}:{model.polarity * 0.01}", "vd": full}


def _choose_outputs(
    model: Model, outputs: str | Sequence[str] | None, engine: str
) -> dict[str, Output]:
    if isinstance(outputs, str):
        outputs = outputs.lower().replace(",", " ").split()
    names = choose_engines(model, outputs, _ENGINES[engine])
    first = _FIRST_OUTPUTS if outputs is None else ()
    return {name: known_outputs()[name] for name in (*first, *names)}


def _is_scalar(axis: AxisLike) -> bool:
    if isinstance(axis, str):
        return "," not in axis and ":" not in axis
    return getattr(axis, "ndim", None) == 0 or isinstance(axis, int | float)


def _warn_if_extrapolated(model: Model, grid: Grid, instance: Mapping[str, float]) -> None:
    def from_source(name: str) -> Array:
        # The extremes of a difference come from the ends; its least magnitude needs a search.
        source = np.sort(grid.axes["vs"])
        above = np.searchsorted(source, grid.axes[name]).clip(max=source.size - 1)
        picks = [source[0], source[-1], source[above], source[(above - 1).clip(min=0)]]
        return np.concatenate([grid.axes[name] - pick for pick in picks])

    given = {**model.presets, **instance}
    warn_outside_range(
        model,
        w=grid.axes["w"] / model.fingers(instance),
        l=grid.axes["l"],
        temp=grid.axes["temp"] + given.get("dtemp", 0),
        vgs=from_source("vg"),
        vds=from_source("vd"),
        vsb=from_source("vb"),
    )


def sweep_netlist(
    model: Model, grid: Grid, outputs: Sequence[str], instance: Mapping[str, float]
) -> str:
    """Return a deck that prints a table for each size and each value of the slower axes.

    It prints those of `outputs` that the model reports, or else the drain current.
    """
    lines = [f"* Pinchoff sweep of {model.name}. Run it with: ngspice -b FILE", *_library(model)]
    lines += [f"{name} {name[1]} 0 0" for name in VOLTAGES]
    saved, prints = ["v(g) v(d) v(s) v(b)"], []
    for n, (w, l) in enumerate(itertools.product(grid.axes["w"], grid.axes["l"]), start=1):
        lines += [
            f"vmeter{n} d d{n} 0",
            model.placement.line(str(n), [f"d{n}", "g", "s", "b"], w, l, instance),
        ]
        probes = [f"@n{n}[{name}]" for name in outputs if name in model.reports]
        saved.append(" ".join(probes) or f"i(vmeter{n})")
        prints += [
            f"echo w={w:.12g} l={l:.12g} temp=$each_temp",
            f"print col {saved[0]} {saved[-1]}",
        ]
    lines += [".options reltol=1e-6 gmin=1e-30", *(f".save {probes}" for probes in saved)]
    lines += [f".option {option}" for option in model.sources.options]
    lines += [
        ".control",
        *(f"pre_osdi {_plugin_path(for_program(path))}" for path in model.compiled_plugins()),
    ]
    lines += [f"set num_threads=1 numdgt=12 nobreak width={24 * (len(outputs) + 8)}"]
    return "\n".join([*lines, *_loops(grid, prints), "quit", ".endc", ".end", ""])


def _library(model: Model) -> list[str]:
    """Name the files where ngspice can spell them and needs them whole; else copy their text."""
    sources = model.sources
    notes = [f"* Put this in .spiceinit: set {setting}" for setting in sources.startup]
    plain = all(re.fullmatch(r"[\w./+@~-]+", str(path), re.ASCII) for path, _ in sources.files)
    if sources.only or not plain:
        return [*notes, model.library.text]
    files = [f'.lib "{p}" {part}' if part else f'.include "{p}"' for p, part in sources.files]
    return [*notes, *files, *sources.text.splitlines()]


def _loops(grid: Grid, prints: list[str]) -> list[str]:
    steps = {name: step for name in VOLTAGES if (step := even_step(grid.axes[name]))}
    swept = max(steps, key=lambda name: grid.axes[name].size, default=None)
    analysis = "op"
    if swept:
        values, step = grid.axes[swept], steps[swept]
        # Half a step more keeps round-off from dropping the last point.
        analysis = f"dc {swept} {values[0]:.15g} {values[-1] + step / 2:.15g} {step:.15g}"
    lines = [analysis, *prints, "destroy all"]
    for name in reversed([name for name in ("temp", *VOLTAGES) if name != swept]):
        listed = list(map(spice_number, grid.axes[name]))
        setting = "option temp =" if name == "temp" else f"alter {name} dc ="
        if len(listed) == 1 and name != "temp":
            lines = [f"{setting} {listed[0]}", *lines]
        else:
            body = [f"  {line}" for line in (f"{setting} $each_{name}", *lines)]
            lines = [f"foreach each_{name} {' '.join(listed)}", *body, "end"]
    return lines


def _plugin_path(path: Path) -> str:
    if not re.fullmatch(r"[\w ./+@~-]+", str(path), re.ASCII):
        message = f"ngspice cannot spell {path}; copy it beside the netlist as plugin.osdi"
        warn(message)
        return "./plugin.osdi"
    return f"'{path}'" if " " in str(path) else str(path)
