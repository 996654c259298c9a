"""The figure of a sweep."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import engineering
from pinchoff.models.points import AXES
from pinchoff.report.figures import new_figure, series_colors

MAX_CURVES = 200
_MAX_LEGEND = 14
_MAX_PANELS = 9


class _Panel(NamedTuple):
    label: str
    values: xr.DataArray
    logarithmic: bool = False


def check_curve_count(shape: tuple[int, ...]) -> None:
    """Refuse a plot that could not be read, before the sweep runs."""
    curves = math.prod(shape) // max(shape)
    if curves > MAX_CURVES:
        raise InputError(f"the plot would have {curves:,} curves, past the limit of {MAX_CURVES}")


def sweep_figure(result: xr.Dataset) -> Figure:
    """Draw a sweep against its longest axis, with a curve for each combination of the others."""
    result, along = _arranged(result)
    panels = _panels(result, along)
    columns = 2 if len(panels) == 4 else min(3, len(panels))
    figure, axes = new_figure(math.ceil(len(panels) / columns), columns, title=_title(result))
    for one, panel in zip(axes, panels, strict=False):
        _draw(one, panel, along)
    for unused in axes[len(panels) :]:
        unused.remove()
    if others := len(result.dims) - 1:
        figure.set_figwidth(figure.get_figwidth() + 0.6 + 1.1 * others)
        figure.legend(*_legend(axes[0], result, along), loc="outside right center", frameon=False)
    return figure


def effects_figure(result: xr.Dataset, without: Mapping[str, xr.Dataset]) -> Figure:
    """Draw a column for each effect: the sweep, and as dashed curves the one without it."""
    result, along = _arranged(result)
    panels = _panels(result, along)[:2]
    figure, axes = new_figure(len(panels), len(without), title=_title(result), panel=(2.6, 2.7))
    rows = [axes[start : start + len(without)] for start in range(0, len(axes), len(without))]
    for column, (title, other) in enumerate(without.items()):
        rows[0][column].set_title(title, fontsize=11)
        dashed = _panels(_arranged(other)[0], along)
        for row, whole, part in zip(rows, panels, dashed, strict=False):
            _draw(row[column], whole, along)
            _draw(row[column], part, along, "--")
            row[column].set(ylabel="" if column else whole.label)
    handles, labels = _legend(axes[0], result, along)
    handles += [Line2D([], [], color="#444444", linestyle=style) for style in ("-", "--")]
    labels += ["with the effect", "without it"]
    figure.legend(handles, labels, loc="outside lower center", ncols=7, frameon=False)
    return figure


def _arranged(result: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Return a sweep with its longest axis last and rising, and the name of that axis."""
    result = result.squeeze()
    along = max(("vg", "vd", *AXES), key=lambda name: result[name].size)
    result = (result if along in result.dims else result.expand_dims(along)).sortby(along)
    return result.transpose(..., along), along


def _title(result: xr.Dataset) -> str:
    fixed = [_label(name, float(result[name])) for name in AXES if name not in result.dims]
    return f"{result.attrs['model']}\n{', '.join(fixed)}"


def _legend(axes: Axes, result: xr.Dataset, along: str) -> tuple[list[Line2D], list[str]]:
    others = [name for name in AXES if name in result.dims and name != along]
    combinations = itertools.product(*(result[name].to_numpy() for name in others))
    labels = [", ".join(map(_label, others, values)) for values in combinations if values]
    every = max(math.ceil(len(labels) / _MAX_LEGEND), 1)
    return list(axes.lines)[: len(labels) : every], labels[::every]


def _panels(result: xr.Dataset, along: str) -> list[_Panel]:
    if len(result) <= _MAX_PANELS and not {"id", "gm", "gds"} <= set(result):
        return [_Panel(f"{k} ({v.attrs['units'] or '1'})", v) for k, v in result.items()]
    if not {"id", "gm", "gds"} <= set(result):
        return _panels(result[list(result)[:_MAX_PANELS]], along)
    current, gm, gds = abs(result["id"]), result["gm"], result["gds"]
    if along == "vd":
        return [_Panel("|Id| (A)", current), _Panel("|gds| (S)", abs(gds), logarithmic=True)]
    return [
        _Panel("|Id| (A)", current),
        _Panel("|Id| (A)", current, logarithmic=True),
        _Panel("gm (S)", gm),
        _Panel("|gm/Id| (S/A)", abs(gm) / current.where(current > 0)),
    ]


def _draw(axes: Axes, panel: _Panel, along: str, style: str = "-") -> None:
    x = panel.values[along].to_numpy()
    curves = panel.values.to_numpy().reshape(-1, x.size)
    if panel.logarithmic and (curves > 0).any():
        axes.set_yscale("log")
        curves = np.where(curves > 0, curves, np.nan)
    else:
        axes.yaxis.set_major_formatter(EngFormatter())
    for curve, color in zip(curves, series_colors(len(curves)), strict=True):
        axes.plot(x, curve, style, color=color, marker="." if x.size < 15 else "")
    if along in ("w", "l"):
        axes.set_xscale("log")
    axes.set(xlabel=f"{along.capitalize()} ({_unit(along)})", ylabel=panel.label)


def _unit(axis: str) -> str:
    return {"w": "m", "l": "m", "temp": "\N{DEGREE SIGN}C"}.get(axis, "V")


def _label(axis: str, value: float) -> str:
    text = engineering(value, "m", 4) if axis in ("w", "l") else f"{value:g} {_unit(axis)}"
    return f"{axis.capitalize()} = {text}"
