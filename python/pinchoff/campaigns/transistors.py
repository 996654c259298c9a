"""Running a campaign of transistors: two transfer curves of each, and their figures of merit."""

import math
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pinchoff.base.errors import InputError, SimulationError, warn
from pinchoff.base.numbers import engineering
from pinchoff.batch import Arrays, Failure, Task, by_halves, run_batch
from pinchoff.campaigns.grid import Indices, RunGrid, Store
from pinchoff.campaigns.statistics import (
    CONFIDENCE,
    Moments,
    empty_is_nan,
    first_normals,
    sample_seeds,
)
from pinchoff.campaigns.transistor_file import TransferBias, TransistorPlan, Variation
from pinchoff.data.merit import MERITS, figures_of_merit
from pinchoff.data.writers.results import Columns, write_rows
from pinchoff.engines import evaluate
from pinchoff.engines.bench import Bench, Copy
from pinchoff.engines.vetting import vet
from pinchoff.models.card import Card
from pinchoff.models.card_file import cards_text
from pinchoff.models.model import Model
from pinchoff.models.parameters import check_parameter, parameter_table
from pinchoff.models.points import AXES, Array, Points, same_values
from pinchoff.models.provenance import describe_format, describe_model, tool_versions

STATISTICS = ("count", "mean", "std", "min", "median", "max")
_PREFIXED = ("A", "S")  # units
_SEED = "the seed"  # of a transistor's die, for a model that draws its own random numbers
_COORDINATES = ("card", "corner", "temp", "w", "l", "sample")
# Fixed, so that a run on any number of workers finds the checkpoints of any other.
_POINTS_PER_TASK = 80


class TransistorResult:
    """A campaign's `dataset`, and the coordinates and reason of each point that `failed`.

    The curves lie on disk, and take memory only when they are looked at.
    """

    def __init__(self, plan: TransistorPlan, store: Store) -> None:
        self._grid, self._store = plan.grid, store
        self.failed = [_failure(plan.grid, store, run) for run in np.flatnonzero(store.failed)]
        if store.failed.all():
            first = describe_failure(self.failed[0])
            raise SimulationError(f"all {plan.grid.size:,} points failed; the first is {first}")
        self.dataset = _dataset(plan, store)

    def write(self, path: Path) -> None:
        """Write everything as netCDF, or a row for each point as CSV."""
        if path.suffix.lower() == ".nc":
            from pinchoff.data.writers.streamed_netcdf import stream_dataset

            stream_dataset(path, self.dataset, "id", self._store.blocks("id"))
        else:
            write_rows([self._rows()], path)

    def statistics(self) -> list[dict[str, Any]]:
        """Return each card, corner, temperature and size, with the statistics of every figure."""
        grid = self._grid
        places = map(grid.coordinates, range(0, grid.size, grid.samples))
        rows = [{name: at[name] for name in _COORDINATES[:-1]} for at in places]
        for name in MERITS:
            figures, intervals = (
                self.dataset[f"{name}_{kind}"].to_numpy().reshape(len(rows), -1).tolist()
                for kind in ("stats", "std_interval")
            )
            for row, (count, *others), interval in zip(rows, figures, intervals, strict=True):
                row[name] = dict(zip(STATISTICS, [int(count), *others], strict=True))
                row[name]["std_interval"] = interval
        return rows

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Return a header and rows for people: each figure's mean and sigma, over its interval."""
        samples, rows = self._grid.samples, []
        for row in self.statistics():
            place = [
                row["card"],
                row["corner"],
                f"{row['temp']:g}",
                size_label(row["w"], row["l"], ""),
            ]
            cells, intervals = zip(*(_spread(k, row[k], samples) for k in MERITS), strict=True)
            rows.append([*place, *cells])
            if samples > 1:
                rows.append([row["card"], "", "", f"sigma, {CONFIDENCE:.0%}:", *intervals])
        units = {k: m.unit if m.unit in _PREFIXED else m.shown_unit for k, m in MERITS.items()}
        return ["Card", "Corner", "T (C)", "W/L (um)", *(f"{k} ({units[k]})" for k in units)], rows

    def _rows(self) -> Columns:
        runs = np.arange(self._grid.size)
        columns = self._grid.columns(runs)
        names = [*MERITS, *(name for name in self._store.names if name.startswith("param_"))]
        found = {name: columns[name] for name in _COORDINATES}
        found |= {name: self._store.column(name, runs) for name in names}
        return found | {"failure": self._store.faults(runs)}


@contextmanager
def running_transistors(
    plan: TransistorPlan, jobs: int | None, cluster: str | None, timeout: float | None
) -> Iterator[TransistorResult]:
    """Yield the result. Its checkpoints are kept until the block that saves it has ended well."""
    with closing(Store(plan.grid.size)) as store:
        work = list(_work(plan, store))
        tasks = [task for _, task in work]
        with run_batch(
            simulate, tasks, jobs=jobs, cluster=cluster, timeout=timeout, label="campaign"
        ) as batch:
            for (runs, _), outcome in zip(work, batch, strict=True):
                if isinstance(outcome, Failure):
                    store.fail(runs, outcome.message)
                    continue
                store.fail(runs, faults := outcome.pop("failure"))
                store.add(runs[faults == ""], {k: v[faults == ""] for k, v in outcome.items()})
            result = TransistorResult(plan, store)
            _warn_of_empty_figures(result.dataset)
            yield result


def describe_failure(point: dict[str, Any]) -> str:
    """Return a failed point as a line."""
    return (
        f"{point['card']}, corner {point['corner']}, {point['temp']:g} C, "
        f"W/L = {size_label(point['w'], point['l'])}, sample {point['sample']}: {point['failure']}"
    )


def size_label(w: float, l: float, unit: str = " um") -> str:
    """Return a size as designers write it: `1/0.13 um`."""
    return f"{w * 1e6:.6g}/{l * 1e6:.6g}{unit}"


def _spread(name: str, statistics: dict[str, Any], samples: int) -> tuple[str, str]:
    """Return a figure's mean with any standard deviation, and the interval of that."""

    def shown(value: float, digits: int = 3) -> str:
        if MERITS[name].unit in _PREFIXED:
            return engineering(value, digits=digits).replace(" ", "")
        return f"{value * MERITS[name].scale:.{digits}g}"

    if not (count := statistics["count"]):
        return "-", ""
    mean, of = shown(statistics["mean"], 4), f" (of {count})" if count < samples else ""
    if count == 1:
        return mean + of, ""
    interval = " to ".join(map(shown, statistics["std_interval"]))
    return f"{mean} +-{shown(statistics['std'])}{of}", interval


def drawn_parameters(plan: TransistorPlan, card: Card, variation: Variation) -> dict[str, Array]:
    """Return the value of every parameter that varies, by size and sample."""
    grid = plan.grid
    (_, w), (_, l) = grid.tied.values()

    def normal(*name: str) -> Array:
        return first_normals(grid.seed, grid.samples, *name)

    def mismatch(name: str) -> Array:
        # One transistor has half the variance of a pair, to which Pelgrom's coefficients refer.
        sizes = (f"{a:.9e} {b:.9e}" for a, b in zip(w, l, strict=True))
        draws = [normal("mismatch", name, card.name, size) for size in sizes]
        return np.array(draws / np.sqrt(2 * w * l * plan.m)[:, np.newaxis])

    values = {}
    with np.errstate(over="ignore"):  # An infinite value fails its point, like any out of range.
        for name in sorted({*variation.shift, *variation.scale}):
            owner = "" if name in plan.shared else card.name
            shift = variation.shift.get(name, 0) * normal("shift", name, owner)
            growth = variation.scale.get(name, 0) * normal("scale", name, owner)
            values[name] = card.value(name) * np.exp(growth) + shift
        if variation.avt:
            values["dvt"] = values.get("dvt", card.value("dvt")) + variation.avt * mismatch("dvt")
        if variation.abeta:
            local = np.exp(variation.abeta * mismatch("kgain"))
            values["kgain"] = values.get("kgain", card.value("kgain")) * local
    return {name: np.broadcast_to(value, grid.shape[-2:]) for name, value in values.items()}


def _work(plan: TransistorPlan, store: Store) -> Iterator[tuple[Indices, Task]]:
    """Yield each task with its points. Record what is drawn, and fail what is out of range."""
    grid = plan.grid
    temps, sizes, samples = grid.shape[2:]
    # Samples run slowest: a sample's transistors share a card, and so a deck.
    sample, temp, size = np.indices((samples, temps, sizes)).reshape(3, -1)
    for row, corner in np.ndindex(grid.shape[:2]):
        model = plan.cornered[row][corner]
        runs = np.ravel_multi_index((row, corner, temp, size, sample), grid.shape)
        values = {k: v for k, v in grid.columns(runs).items() if k in AXES}
        fixed = {"m": plan.m, **plan.instances[row]}
        values |= {name: np.full(runs.size, value) for name, value in fixed.items()}
        drawn = drawn_parameters(plan, model.card, plan.variations[row]) if model.card else {}
        varied = {name: drawn[name][size, sample] for name in drawn}
        for name in _varied_names(plan):
            usual = model.card.value(name) if model.card else np.nan
            column = np.broadcast_to(drawn.get(name, usual), grid.shape[2:])
            store.add(np.sort(runs), {f"param_{name}": column.ravel()})
        refused = _out_of_range(varied)
        store.fail(runs[list(refused)], refused.values())
        usable, length = np.delete(np.arange(runs.size), list(refused)), _POINTS_PER_TASK
        if model.monte_carlo:  # The sizes of a die are drawn together, one temperature at a time.
            values[_SEED] = sample_seeds(grid.seed, sample, model.name)
            usable, length = np.argsort(temp, kind="stable"), math.ceil(length / sizes) * sizes
        for first in range(0, usable.size, length):
            chosen = usable[first : first + length]
            own = {name: column[chosen] for name, column in (values | varied).items()}
            yield runs[chosen], Task(model, (own, plan.bias))


def _varied_names(plan: TransistorPlan) -> list[str]:
    names = []
    for one in plan.variations:
        local = {"dvt": one.avt, "kgain": one.abeta}
        names += [*sorted({*one.shift, *one.scale}), *(name for name in local if local[name])]
    return list(dict.fromkeys(names))


def _out_of_range(varied: Mapping[str, Array]) -> dict[int, str]:
    refused = {}
    for name, values in varied.items():
        for index, value in enumerate(values.tolist()):
            try:
                check_parameter(name, value)
            except InputError as error:
                refused[index] = f"the drawn {error}"
    return refused


def simulate(
    model: Model, data: tuple[Mapping[str, Array], TransferBias], timeout: float
) -> Arrays:
    """Return `id` by transistor, drain bias and gate voltage, and each figure of merit.

    The data hold w, l, temp, m, every varied parameter and any `_SEED`, one entry a transistor.
    Where `failure` is not empty, it says why that transistor's values are NaN.
    """
    (values, bias), sign = data, model.polarity
    vgs = bias.vgs[bias.vgs <= model.supply]
    vds = np.array([[bias.vds_linear], [model.supply]])
    voltages = {"vg": sign * vgs, "vd": sign * vds, "vb": -sign * bias.vsb}
    table = parameter_table() if model.card else {}
    on_card = {k: v for k, v in values.items() if k in table and not table[k].is_instance}
    current = np.full((values["w"].size, 2, vgs.size), np.nan)
    failure = np.full(len(current), "", dtype=object)

    def points(members: Indices) -> Points:
        kept = (name for name in values if name not in (*on_card, _SEED))
        own = {name: values[name][members, np.newaxis, np.newaxis] for name in kept}
        where = {name: own.pop(name) for name in AXES if name in own}
        return Points(own, **where, **voltages)

    def attempt(members: Indices) -> Array:
        if _SEED in values:
            dies = members.reshape(-1, np.sum(values[_SEED][members] == values[_SEED][members[0]]))
            return _drawn_currents(model, points(dies[0]), values[_SEED][dies[:, 0]], timeout)
        drawn = {name: v[members[0]] for name, v in on_card.items()}
        varied = model.card.with_parameters(**drawn) if model.card else model
        return evaluate(varied, points(members), ["id"], timeout=timeout)["id"]

    def halves(members: Indices) -> list[Indices]:
        dies = np.unique(values[_SEED][members]).size if _SEED in values else members.size
        return np.split(members, [dies // 2 * (members.size // dies)]) if dies > 1 else []

    # Transistors that differ only in instance parameters share a deck.
    apart = {"temp": values["temp"]} if _SEED in values else on_card
    for _, alike in same_values({"type": np.full(len(current), sign), **apart}):
        for members, found in by_halves(attempt, alike, halves):
            if isinstance(found, SimulationError):
                failure[members] = str(found)
            else:
                current[members] = found
    if (failure != "").all():
        raise SimulationError(failure[0])  # So that nothing is stored, and a new run tries again.
    current *= sign
    padded = np.pad(
        current, [(0, 0), (0, 0), (0, bias.vgs.size - vgs.size)], constant_values=np.nan
    )
    return {"id": padded, "failure": failure.astype(str)} | figures_of_merit(
        vgs,
        current[:, 0],
        current[:, 1],
        w=values["w"] * values["m"],
        l=values["l"],
        vds_linear=bias.vds_linear,
        vds_saturated=model.supply,
    )


def _drawn_currents(model: Model, die: Points, seeds: Array, timeout: float) -> Array:
    """Return the currents of one die's transistors for each seed: a copy of each, and one load."""
    vet(model, die, timeout)
    flat, steps = die.flat(), np.arange(die.size).reshape(die.shape[0], -1)
    volts = np.array([flat.pop(name) for name in ("vd", "vg", "vs", "vb")])
    devices = [{name: float(column[own[0]]) for name, column in flat.items()} for own in steps]
    bench = Bench([Copy(one, own, volts[:, own]) for one, own in zip(devices, steps, strict=True)])
    meters, found = [f"vd_{copy}#branch" for copy in range(len(steps))], []
    with model.loaded(bench.lines(model, by_frequency=False), timeout) as circuit:
        for seed in seeds:
            commands = [f"setseed {seed}", "reset", bench.dc_sweep(4)]
            vectors = circuit.run(commands, ["step", *meters]).vectors
            found += [-vectors[meter][bench.rows(vectors["step"])] for meter in meters]
    return np.reshape(found, (-1, *die.shape[1:]))


def _failure(grid: RunGrid, store: Store, run: np.intp) -> dict[str, Any]:
    at = grid.coordinates(int(run))
    return {name: at[name] for name in _COORDINATES} | {"failure": store.fault(int(run))}


def _dataset(plan: TransistorPlan, store: Store) -> xr.Dataset:
    """Return everything, with statistics, units and provenance."""
    grid, runs = plan.grid, np.arange(plan.grid.size)
    shape, conditions, point = grid.shape, tuple(grid.axes), (*grid.axes, "sample")
    curves = store.mapped("id").reshape(*shape, 2, -1)
    failed, failure = store.failed.reshape(shape), store.faults(runs).reshape(shape)
    variables: dict[str, Any] = {
        "id": ((*point, "drain", "vgs"), curves, _about("A", "Drain current")),
        "failed": (point, failed, {"long_name": "The point has no result"}),
        "failure": (point, failure, {"long_name": "Why the point has no result"}),
    }
    for name, merit in MERITS.items():
        values, about = store.column(name, runs).reshape(shape), _about(*merit[1:3])
        moments = Moments(values)
        with empty_is_nan():
            ranks = [rank(values, -1) for rank in (np.nanmin, np.nanmedian, np.nanmax)]
        figures = np.stack([moments.count, moments.mean, moments.std, *ranks], axis=-1)
        variables[name] = (point, values, about)
        variables[f"{name}_stats"] = ((*conditions, "statistic"), figures, about)
        interval = np.moveaxis(moments.std_interval(), 0, -1)
        labels = about | {"confidence": CONFIDENCE}
        variables[f"{name}_std_interval"] = ((*conditions, "bound"), interval, labels)
    for name in _varied_names(plan):
        about = _about(parameter_table()[name].unit, parameter_table()[name].description)
        values = store.column(f"param_{name}", runs).reshape(shape)[:, :, 0]
        variables[f"param_{name}"] = (("card", "corner", "size", "sample"), values, about)
    attributes = describe_format("campaign") | {"campaign": plan.text, "seed": grid.seed}
    plugins = dict.fromkeys(plugin for one in plan.models for plugin in one.sources.plugins)
    attributes |= {"kit": plan.kit, "cards": _models_text(plan)} | tool_versions(plugins)
    return xr.Dataset(variables, _coordinates(plan), attributes)


def _models_text(plan: TransistorPlan) -> str:
    """Return the cards, and then what each other model loads in each corner."""
    cards = [one.card for one in plan.models if one.card]
    texts = [cards_text(cards)] if cards else []
    for row in plan.cornered:
        for corner, model in zip(plan.grid.corners, row, strict=True):
            if not model.card:
                texts.append(
                    f"* {model.name}, {corner}\n{describe_model(model)['foreign_model']}\n"
                )
    return "\n".join(texts)


def _coordinates(plan: TransistorPlan) -> dict[str, Any]:
    vds = [[[plan.bias.vds_linear, card.supply] for card in row] for row in plan.cornered]
    return {
        "card": [card.name for card in plan.models],
        "corner": plan.grid.corners,
        "temp": ("temp", plan.grid.axes["temp"], _about("degC", "Temperature")),
        "size": plan.grid.axes["size"],
        "w": (*plan.grid.tied["w"], _about("m", "Total width")),
        "l": (*plan.grid.tied["l"], _about("m", "Length")),
        "sample": np.arange(plan.grid.samples),
        "drain": ["linear", "saturation"],
        "vgs": ("vgs", plan.bias.vgs, _about("V", "Gate voltage, positive for on")),
        "vds": (("card", "corner", "drain"), vds, _about("V", "Magnitude of the drain bias")),
        "vsb": ((), plan.bias.vsb, _about("V", "Body bias, positive for reverse")),
        "statistic": list(STATISTICS),
        "bound": ["low", "high"],
    }


def _about(unit: str, description: str) -> dict[str, str]:
    return {"units": unit, "long_name": description}


def _warn_of_empty_figures(dataset: xr.Dataset) -> None:
    failed = dataset["failed"]
    unreached = {name: int((dataset[name].isnull() & ~failed).sum()) for name in MERITS}
    if counts := [f"{name} at {count:,}" for name, count in unreached.items() if count]:
        warn(
            f"some curves do not pass through the currents that define a figure, so it is left "
            f"empty: {', '.join(counts)} of {failed.size:,} points; a lower bias.vgs_start may help"
        )
