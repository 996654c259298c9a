"""A campaign's result as a dataset, and views of it as rows."""

import os
import tempfile
import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import engineering
from pinchoff.batch import Arrays
from pinchoff.batch.store import pieces_dir
from pinchoff.campaigns.plan import DIMENSIONS, Plan
from pinchoff.data.merit import MERITS
from pinchoff.data.writers.results import flat_columns
from pinchoff.models.card_file import cards_text
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import Array
from pinchoff.models.provenance import describe_format, describe_model, tool_versions

STATISTICS = ("count", "mean", "std", "min", "median", "max")
Places = NDArray[np.intp]


class Collector:
    """Gathers pieces by the flat index of their points. What never arrives stays NaN.

    The curves lie in a nameless file, and take memory only when they are looked at.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        pieces_dir().mkdir(parents=True, exist_ok=True)
        self._curves = tempfile.TemporaryFile(dir=pieces_dir(), buffering=0)  # noqa: SIM115
        self._written = np.zeros(plan.size, dtype=bool)
        self._figures = {name: np.full(plan.size, np.nan) for name in MERITS}
        self._parameters: dict[str, Array] = {}
        self._failure = np.full(plan.size, "", dtype=object)

    def add_parameter(self, name: str, card: int, corner: int, values: Array) -> None:
        """Record what was drawn for one card in one corner, by size and sample."""
        if name not in self._parameters:
            fixed = np.array(
                [
                    [one.card.value(name) if one.card else np.nan for one in row]
                    for row in self._plan.cornered
                ]
            )
            self._parameters[name] = np.tile(fixed[..., np.newaxis, np.newaxis], values.shape)
        self._parameters[name][card, corner] = values

    def add(self, places: Places, piece: Arrays) -> None:
        """Record the curves and figures of some points."""
        self._write(places, piece["id"])
        for name, values in self._figures.items():
            values[places] = piece[name]

    def fail(self, places: Places, message: str) -> None:
        """Record why some points have no result."""
        self._failure[places] = message

    def dataset(self) -> xr.Dataset:
        """Return everything, with statistics, units and provenance."""
        plan, shape = self._plan, self._plan.shape
        for place in np.flatnonzero(~self._written):
            self._write(np.array([place]), np.empty((1, 2, 0)))
        curves = np.memmap(self._curves, float, "r", shape=(*shape, 2, plan.bias.vgs.size))
        failure = self._failure.reshape(shape)
        variables: dict[str, Any] = {
            "id": ((*DIMENSIONS, "drain", "vgs"), curves, _about("A", "Drain current")),
            "failed": (DIMENSIONS, failure != "", {"long_name": "The point has no result"}),
            "failure": (DIMENSIONS, failure, {"long_name": "Why the point has no result"}),
        }
        for name, merit in MERITS.items():
            values, about = self._figures[name].reshape(shape), _about(*merit[1:3])
            variables[name] = (DIMENSIONS, values, about)
            variables[f"{name}_stats"] = ((*DIMENSIONS[:-1], "statistic"), _summed(values), about)
        for name, values in self._parameters.items():
            about = _about(parameter_table()[name].unit, parameter_table()[name].description)
            variables[f"param_{name}"] = (("card", "corner", "size", "sample"), values, about)
        attributes = describe_format("campaign") | {"campaign": plan.text, "seed": plan.seed}
        plugins = dict.fromkeys(plugin for one in plan.models for plugin in one.sources.plugins)
        attributes |= {"cards": _models_text(plan)} | tool_versions(plugins)
        return xr.Dataset(variables, _coordinates(plan), attributes)

    def close(self) -> None:
        """Give the disk back, once no dataset looks at it."""
        self._curves.close()

    def _write(self, places: Places, curves: Array) -> None:
        whole = np.full((places.size, 2, self._plan.bias.vgs.size), np.nan)
        whole[..., : curves.shape[-1]] = curves
        self._written[places] = True
        for place, one in zip(places.tolist(), whole, strict=True):
            if os.pwrite(self._curves.fileno(), one.tobytes(), place * one.nbytes) < one.nbytes:
                raise InputError(f"cannot write to {pieces_dir()}: the disk is full")


def _models_text(plan: Plan) -> str:
    """Return the cards, and then what each other model loads in each corner."""
    cards = [one.card for one in plan.models if one.card]
    texts = [cards_text(cards)] if cards else []
    for row in plan.cornered:
        for corner, model in zip(plan.corners, row, strict=True):
            if not model.card:
                texts.append(
                    f"* {model.name}, {corner}\n{describe_model(model)['foreign_model']}\n"
                )
    return "\n".join(texts)


def point_rows(result: xr.Dataset) -> dict[str, NDArray[Any]]:
    """Return columns with a row for each point: its coordinates, drawn values and figures."""
    drawn = [str(name) for name in result if str(name).startswith("param_")]
    names = ["card", "corner", "temp", "w", "l", "sample", *MERITS, *drawn, "failure"]
    return flat_columns(result, names, DIMENSIONS)


def failed_points(result: xr.Dataset) -> list[dict[str, Any]]:
    """Return the coordinates and the reason of each point that failed."""
    columns = point_rows(result)
    chosen = columns["failure"] != ""
    names = ["card", "corner", "temp", "w", "l", "sample", "failure"]
    rows = zip(*(columns[name][chosen].tolist() for name in names), strict=True)
    return [dict(zip(names, row, strict=True)) for row in rows]


def describe_failure(point: dict[str, Any]) -> str:
    """Return one of `failed_points` as a line."""
    return (
        f"{point['card']}, corner {point['corner']}, {point['temp']:g} C, "
        f"W/L = {size_label(point['w'], point['l'])}, sample {point['sample']}: {point['failure']}"
    )


def statistic_rows(result: xr.Dataset) -> list[dict[str, Any]]:
    """Return each card, corner, temperature and size, with the `STATISTICS` of every figure."""
    labels = {name: result[name].to_numpy().tolist() for name in (*DIMENSIONS[:3], "w", "l")}
    figures = {name: result[f"{name}_stats"].to_numpy() for name in MERITS}
    rows = []
    for place in np.ndindex(result["failed"].shape[:-1]):
        row = {name: labels[name][i] for name, i in zip(labels, (*place, place[-1]), strict=True)}
        for name, values in figures.items():
            count, *others = values[place].tolist()
            row[name] = dict(zip(STATISTICS, [int(count), *others], strict=True))
        rows.append(row)
    return rows


def statistic_table(result: xr.Dataset) -> tuple[list[str], list[list[str]]]:
    """Return a header and rows for people: each figure's mean, and any standard deviation."""
    header = ["Card", "Corner", "T (C)", "W/L (um)"]
    header += [f"{name} ({_shown_unit(name)})" for name in MERITS]
    rows = [
        [row["card"], row["corner"], f"{row['temp']:g}", size_label(row["w"], row["l"], "")]
        + [_spread(name, row[name], result.sizes["sample"]) for name in MERITS]
        for row in statistic_rows(result)
    ]
    return header, rows


def size_label(w: float, l: float, unit: str = " um") -> str:
    """Return a size as designers write it: `1/0.13 um`."""
    return f"{w * 1e6:.6g}/{l * 1e6:.6g}{unit}"


def _shown_unit(name: str) -> str:
    return MERITS[name].unit if MERITS[name].unit in ("A", "S") else MERITS[name].shown_unit


def _spread(name: str, statistics: dict[str, float], samples: int) -> str:
    def shown(value: float, digits: int) -> str:
        if MERITS[name].unit in ("A", "S"):
            return engineering(value, digits=digits).replace(" ", "")
        return f"{value * MERITS[name].scale:.{digits}g}"

    if not statistics["count"]:
        return "-"
    text = shown(statistics["mean"], 4)
    text += f" +-{shown(statistics['std'], 3)}" if statistics["count"] > 1 else ""
    return text + (f" (of {statistics['count']})" if statistics["count"] < samples else "")


def _summed(values: Array) -> Array:
    """Return the `STATISTICS` of the samples that have a value."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Too few values rightly give NaN.
        found = [np.isfinite(values).sum(-1), np.nanmean(values, -1), np.nanstd(values, -1, ddof=1)]
        found += [np.nanmin(values, -1), np.nanmedian(values, -1), np.nanmax(values, -1)]
    return np.stack(found, axis=-1)


def _coordinates(plan: Plan) -> dict[str, Any]:
    vds = [[[plan.bias.vds_linear, card.supply] for card in row] for row in plan.cornered]
    return {
        "card": [card.name for card in plan.models],
        "corner": list(plan.corners),
        "temp": ("temp", plan.temps, _about("degC", "Temperature")),
        "size": np.arange(plan.w.size),
        "w": ("size", plan.w, _about("m", "Total width")),
        "l": ("size", plan.l, _about("m", "Length")),
        "sample": np.arange(plan.samples),
        "drain": ["linear", "saturation"],
        "vgs": ("vgs", plan.bias.vgs, _about("V", "Gate voltage, positive for on")),
        "vds": (("card", "corner", "drain"), vds, _about("V", "Magnitude of the drain bias")),
        "vsb": ((), plan.bias.vsb, _about("V", "Body bias, positive for reverse")),
        "statistic": list(STATISTICS),
    }


def _about(unit: str, description: str) -> dict[str, str]:
    return {"units": unit, "long_name": description}
