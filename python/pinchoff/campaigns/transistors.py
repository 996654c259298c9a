"""Running a campaign of transistors: two transfer curves of each, and their figures of merit."""

import math
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pinchoff.base.errors import InputError, SimulationError, warn
from pinchoff.base.numbers import engineering
from pinchoff.batch import Arrays, Failure, Task, by_halves, run_batch
from pinchoff.campaigns import Workers
from pinchoff.campaigns.grid import Indices, Store
from pinchoff.campaigns.statistics import CONFIDENCE, Summary, first_normals, sample_seeds
from pinchoff.campaigns.transistor_file import TransferBias, TransistorPlan, Variation
from pinchoff.data.merit import MERITS, figures_of_merit
from pinchoff.data.writers.results import write_rows
from pinchoff.engines import evaluate
from pinchoff.engines.bench import Bench, Copy
from pinchoff.engines.vetting import vet
from pinchoff.models.card import Card
from pinchoff.models.card_file import cards_text
from pinchoff.models.model import Model
from pinchoff.models.parameters import check_parameter, parameter_table
from pinchoff.models.points import AXES, Array, Points, same_values
from pinchoff.models.provenance import describe_format, describe_model, tool_versions

if TYPE_CHECKING:
    import xarray as xr

STATISTICS = ("count", "mean", "std", "min", "median", "max")
PREFIXED = ("A", "S")  # The units that take a prefix; their figures span decades.
_SEED = "the seed"  # of a transistor's die, for a model that draws its own random numbers
_COORDINATES = ("card", "corner", "temp", "w", "l", "sample")
# Fixed, so that a run on any number of workers finds the checkpoints of any other.
_POINTS_PER_TASK = 80


class TransistorResult:
    """What a campaign gave, with the coordinates and reason of each point that `failed`."""

    def __init__(self, plan: TransistorPlan, store: Store) -> None:
        self.plan, self._store, self._runs = plan, store, np.arange(plan.grid.size)
        self.failed = [
            self._place(run) | {"failure": store.faults[run]} for run in self._runs[store.failed]
        ]
        if store.failed.all():
            first = describe_failure(self.failed[0])
            raise SimulationError(f"all {plan.grid.size:,} points failed; the first is {first}")
        self.passed = not self.failed
        self.merits = {name: Summary(self._values(name)) for name in MERITS}
        whole = plan.grid.size - len(self.failed)
        unreached = {name: whole - found.count.sum() for name, found in self.merits.items()}
        if counts := ", ".join(f"{name} at {n:,}" for name, n in unreached.items() if n):
            warn(
                "some curves do not pass through the currents that define a figure, so it is left "
                f"empty: {counts} of {plan.grid.size:,} points; a lower bias.vgs_start may help"
            )

    def warn_of_failures(self) -> None:
        """Name the first failed point."""
        if failed := self.failed:
            warn(f"{len(failed):,} points failed; the first is {describe_failure(failed[0])}")

    def write(self, path: Path) -> None:
        """Write everything as netCDF, or a row for each point as CSV."""
        if path.suffix.lower() == ".nc":
            from pinchoff.data.writers.streamed_netcdf import stream_dataset

            stream_dataset(path, self.dataset(), "id", self._store.blocks("id"))
            return
        columns = self.plan.grid.columns(self._runs)
        names = [*MERITS, *(f"param_{name}" for name in self.plan.varied)]
        rows = {name: columns[name] for name in _COORDINATES}
        rows |= {name: self._store.column(name, self._runs) for name in names}
        write_rows([rows | {"failure": self._store.faults}], path)

    def statistics(self) -> list[dict[str, Any]]:
        """Return each card, corner, temperature and size, with the statistics of every figure."""
        rows = []
        for condition, at in enumerate(np.ndindex(self.plan.grid.shape[:-1])):
            rows.append(row := self._place(condition * self.plan.grid.samples))
            del row["sample"]
            for name, found in self.merits.items():
                row[name] = {key: values[at].item() for key, values in _statistics(found).items()}
                row[name]["std_interval"] = found.std.at(at)[1:]
        return rows

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Return a header and rows for people: each figure's mean and sigma, over its interval."""
        samples, rows = self.plan.grid.samples, []
        for row in self.statistics():
            cells, intervals = zip(*(_spread(k, row[k], samples) for k in MERITS), strict=True)
            size = size_label(row["w"], row["l"], "")
            rows.append([row["card"], row["corner"], f"{row['temp']:g}", size, *cells])
            if samples > 1:
                rows.append([row["card"], "", "", f"sigma, {CONFIDENCE:.0%}:", *intervals])
        units = {k: m.unit if m.unit in PREFIXED else m.shown_unit for k, m in MERITS.items()}
        return ["Card", "Corner", "T (C)", "W/L (um)", *(f"{k} ({units[k]})" for k in units)], rows

    def dataset(self) -> "xr.Dataset":
        """Return everything. The curves lie on disk, and take memory only when looked at."""
        import xarray as xr

        plan, store, grid = self.plan, self._store, self.plan.grid
        conditions, point = tuple(grid.axes), (*grid.axes, "sample")
        curves = store.mapped("id").reshape(*grid.shape, 2, -1)
        failed, failure = store.failed.reshape(grid.shape), store.faults.reshape(grid.shape)
        variables: dict[str, Any] = {
            "id": ((*point, "drain", "vgs"), curves, _about("A", "Drain current")),
            "failed": (point, failed, {"long_name": "The point has no result"}),
            "failure": (point, failure, {"long_name": "Why the point has no result"}),
        }
        for name, found in self.merits.items():
            about = _about(MERITS[name].unit, MERITS[name].description)
            figures = np.stack(list(_statistics(found).values()), axis=-1)
            interval, labels = np.stack(found.std[1:], axis=-1), about | {"confidence": CONFIDENCE}
            variables[name] = (point, found.values, about)
            variables[f"{name}_stats"] = ((*conditions, "statistic"), figures, about)
            variables[f"{name}_std_interval"] = ((*conditions, "bound"), interval, labels)
        for name in plan.varied:
            about = _about(parameter_table()[name].unit, parameter_table()[name].description)
            values = self._values(f"param_{name}")[:, :, 0]
            variables[f"param_{name}"] = (("card", "corner", "size", "sample"), values, about)
        vds = [[[plan.bias.vds_linear, card.supply] for card in row] for row in plan.cornered]
        coordinates = {
            **grid.axes,
            "temp": ("temp", grid.axes["temp"], _about("degC", "Temperature")),
            "w": (*grid.tied["w"], _about("m", "Total width")),
            "l": (*grid.tied["l"], _about("m", "Length")),
            "sample": np.arange(grid.samples),
            "drain": ["linear", "saturation"],
            "vgs": ("vgs", plan.bias.vgs, _about("V", "Gate voltage, positive for on")),
            "vds": (("card", "corner", "drain"), vds, _about("V", "Magnitude of the drain bias")),
            "vsb": ((), plan.bias.vsb, _about("V", "Body bias, positive for reverse")),
            "statistic": list(STATISTICS),
            "bound": ["low", "high"],
        }
        attributes = describe_format("campaign") | {"campaign": plan.text, "seed": grid.seed}
        plugins = dict.fromkeys(plugin for one in plan.models for plugin in one.sources.plugins)
        attributes |= {"kit": plan.kit, "cards": _models_text(plan)} | tool_versions(plugins)
        return xr.Dataset(variables, coordinates, attributes)

    def _values(self, name: str) -> Array:
        return self._store.column(name, self._runs).reshape(self.plan.grid.shape)

    def _place(self, run: int) -> dict[str, Any]:
        at = self.plan.grid.coordinates(run)
        return {name: at[name] for name in _COORDINATES}


@contextmanager
def running_transistors(plan: TransistorPlan, workers: Workers) -> Iterator[TransistorResult]:
    """Simulate every point."""
    with closing(Store(plan.grid.size)) as store:
        work = list(_work(plan, store))
        with run_batch(simulate, [task for _, task in work], **workers, label="campaign") as batch:
            for (runs, _), outcome in zip(work, batch, strict=True):
                if isinstance(outcome, Failure):
                    store.fail(runs, outcome.message)
                else:
                    store.fail(runs, outcome.pop("failure"))
                    store.add(runs, outcome)
            yield TransistorResult(plan, store)


def describe_failure(point: dict[str, Any]) -> str:
    """Return a failed point as a line."""
    return (
        f"{point['card']}, corner {point['corner']}, {point['temp']:g} C, "
        f"W/L = {size_label(point['w'], point['l'])}, sample {point['sample']}: {point['failure']}"
    )


def size_label(w: float, l: float, unit: str = " um") -> str:
    """Return a size as designers write it: `1/0.13 um`."""
    return f"{w * 1e6:.6g}/{l * 1e6:.6g}{unit}"


def _statistics(found: Summary) -> dict[str, Array]:
    figures = found.count, found.mean.value, found.std.value, *found.ranks
    return dict(zip(STATISTICS, figures, strict=True))


def _spread(name: str, statistics: dict[str, Any], samples: int) -> tuple[str, str]:
    """Return a figure's mean with any standard deviation, and the interval of that."""

    def shown(value: float, digits: int = 3) -> str:
        if MERITS[name].unit in PREFIXED:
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
        for name in plan.varied:
            usual = model.card.value(name) if model.card else np.nan
            column = np.broadcast_to(drawn.get(name, usual), grid.shape[2:])
            store.add(np.sort(runs), {f"param_{name}": column.ravel()})
        for name, column in varied.items():
            faults = [_out_of_range(name, one) for one in column.tolist()]
            store.fail(runs, np.array(faults, dtype=object))
        usable, length = np.flatnonzero(~store.failed[runs]), _POINTS_PER_TASK
        if model.monte_carlo:  # The sizes of a die are drawn together, one temperature at a time.
            values[_SEED] = sample_seeds(grid.seed, sample, model.name)
            usable, length = np.argsort(temp, kind="stable"), math.ceil(length / sizes) * sizes
        for first in range(0, usable.size, length):
            chosen = usable[first : first + length]
            own = {name: column[chosen] for name, column in (values | varied).items()}
            yield runs[chosen], Task(model, (own, plan.bias))


def _out_of_range(name: str, value: float) -> str:
    try:
        check_parameter(name, value)
    except InputError as error:
        return f"the drawn {error}"
    return ""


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
    curves = np.full((values["w"].size, 2, bias.vgs.size), np.nan)
    current, failure = curves[..., : vgs.size], np.full(len(curves), "", dtype=object)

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
                current[members] = sign * found
    if (failure != "").all():
        raise SimulationError(failure[0])  # So that nothing is stored, and a new run tries again.
    sizes = {"w": values["w"] * values["m"], "l": values["l"]}
    biases = {"vds_linear": bias.vds_linear, "vds_saturated": model.supply}
    figures = figures_of_merit(vgs, current[:, 0], current[:, 1], **sizes, **biases)
    return {"id": curves, "failure": failure.astype(str), **figures}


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


def _models_text(plan: TransistorPlan) -> str:
    """Return the cards, and then what each other model loads in each corner."""
    cards = [one.card for one in plan.models if one.card]
    others = [
        f"* {model.name}, {corner}\n{describe_model(model)['foreign_model']}\n"
        for row in plan.cornered
        for corner, model in zip(plan.grid.corners, row, strict=True)
        if not model.card
    ]
    return "\n".join([cards_text(cards), *others] if cards else others)


def _about(unit: str, description: str) -> dict[str, str]:
    return {"units": unit, "long_name": description}
