"""The figures and the HTML page of a campaign, of circuits or of transistors."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator, NullFormatter

from pinchoff.base.resources import cache_dir
from pinchoff.base.text import counted
from pinchoff.campaigns import Workers
from pinchoff.campaigns.circuits import Datasheet, waveforms
from pinchoff.campaigns.runs import Waveform
from pinchoff.campaigns.sheet import Sheet, SheetLine
from pinchoff.campaigns.statistics import empty_is_nan, histogram_edges, share
from pinchoff.campaigns.transistors import PREFIXED, TransistorResult, describe_failure, size_label
from pinchoff.data.merit import MERITS
from pinchoff.models.points import Array
from pinchoff.models.provenance import tool_versions
from pinchoff.report.datasheet import datasheet_page, shown, shown_estimate, title
from pinchoff.report.figures import new_figure, series_colors
from pinchoff.report.page import Page, Verdict

if TYPE_CHECKING:
    import xarray as xr

_PANEL = (3.5, 2.6)
_COLUMNS = 3
_GREY = "#444444"
_LIMIT: dict[str, Any] = {"color": "#a8200d", "linestyle": "--", "linewidth": 1.2}
_TEMPERATURE = "Temperature (\N{DEGREE SIGN}C)"
_STYLES: tuple[Any, ...] = ("-", "--", ":", "-.")
_MARKERS = "os^Dv*"  # One for each size that is drawn.
_MOST_NAMED = 12
_MOST_MARKS = 12
_MOST_DOTS = 2000
_MOST_FIGURES = 24
_MOST_CONDITIONS = 300
_MOST_COLUMNS = 12


def campaign_page(result: Datasheet | TransistorResult, workers: Workers) -> Page:
    """Return the page. The workers repeat a few runs of a netlist that plots waveforms."""
    if isinstance(result, Datasheet):
        return _circuit_page(result, workers)
    return _transistor_page(result)


def overview_figure(result: Datasheet | TransistorResult) -> Figure:
    """Return the one figure that `--plot` writes."""
    if isinstance(result, Datasheet):
        return _circuit_overview([sheet for sheet in result.sheets if not sheet.screening])
    return _transistor_overview(result.dataset())


# What both kinds draw


def _panels(count: int, heading: str = "") -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else max(1, min(count, _COLUMNS))
    rows = max(1, math.ceil(count / columns))
    figure, panels = new_figure(rows, columns, title=heading, panel=_PANEL)
    for unused in panels[count:]:
        unused.remove()
    return figure, panels[:count]


def _add_legend(figure: Figure, colored: Sequence[str], others: Iterable[Line2D] = ()) -> None:
    """Name the series that have a colour each, or some of them if they are many."""
    pairs = zip(colored, series_colors(len(colored)), strict=True)
    keys = [Line2D([], [], color=color, linewidth=3, label=name) for name, color in pairs]
    keys = [*keys[:: math.ceil(len(keys) / _MOST_NAMED)], *others]
    labels = [str(key.get_label()) for key in keys]
    figure.set_figwidth(figure.get_figwidth() + 0.7 + 0.07 * max(map(len, labels)))
    figure.legend(keys, labels, loc="outside right center", frameon=False, fontsize=9)


def _draw_trend(
    panel: Axes, corners: Sequence[str], ranges: Array, x: Array | None, series: int = 0
) -> None:
    """Draw each corner's line and band along `x`, or without one the corners side by side.

    `ranges` holds the bottom, the line and the top, each by corner and then along any `x`.
    """
    marker = _MARKERS[series] if x is None or x.size <= _MOST_MARKS else ""
    for corner, color in enumerate(series_colors(len(corners))):
        at = np.array([corner + 0.1 * series]) if x is None else np.sort(x)
        low, middle, high = ranges[:, corner].reshape(3, -1)[:, [0] if x is None else x.argsort()]
        panel.plot(at, middle, marker=marker, color=color, markersize=4, linewidth=1.2)
        if x is None:
            panel.vlines(at, low, high, color=color, linewidth=5, alpha=0.3)
        else:
            panel.fill_between(at, low, high, color=color, alpha=0.15, linewidth=0)
    if x is None:
        panel.set_xticks(range(len(corners)), corners)
        panel.set_xlim(-0.5, len(corners) - 0.35)


def _add_sources(page: Page, text: str, tools: Mapping[Any, object], files: str) -> None:
    with page.section("Campaign file"):
        page.code(text)
    with page.section("Models and tools"):
        page.code(files)
        page.bullets(f"{name}: {version}" for name, version in tools.items())


# Circuits


def _circuit_page(datasheet: Datasheet, workers: Workers) -> Page:
    """Return every bench's tables first, and then their figures."""
    page = datasheet_page(datasheet)
    for sheet in datasheet.sheets:
        if sheet.conditions.size > 1:
            _add_conditions(page, sheet)
    for sheet in datasheet.final:
        _add_measurements(page, sheet.screening or sheet)
        if plotted := waveforms(sheet, workers):
            page.heading(f"Waveforms of {title(sheet)}")
        for command, by_run in plotted.items():
            page.figure(waveform_figure(command, by_run), command)
    page.heading("Method")
    page.paragraph("To repeat a run in ngspice: pinchoff campaign FILE --run NUMBER -o run.cir")
    files = (str(one) for one in datasheet.study.files if not one.is_relative_to(cache_dir()))
    _add_sources(page, datasheet.study.text, tool_versions([]), "\n".join(files))
    return page


def _circuit_overview(sheets: Sequence[Sheet]) -> Figure:
    """Draw each measurement's histogram, or without samples its range in each corner.

    Of a decision, its chance is drawn along the last axis that has several values.
    """
    pairs = [(sheet, line) for sheet in sheets for line in sheet.lines][: 10 * _COLUMNS]
    figure, panels = _panels(len(pairs))
    for panel, (sheet, line) in zip(panels, pairs, strict=True):
        if line.is_decision and (axes := _swept_axes(sheet)):
            _draw_measurement(panel, sheet, line, axes[-1])
        elif sheet.bench.grid.samples > 1:
            _draw_histogram(panel, sheet, line)
        else:
            _draw_measurement(panel, sheet, line, 0)
        panel.set_title(f"{sheet.bench.name} {line.name}".strip(), fontsize=10)
    if len({tuple(sheet.bench.grid.corners) for sheet in sheets}) == 1:
        _add_legend(figure, sheets[0].bench.grid.corners)
    return figure


def _add_conditions(page: Page, sheet: Sheet) -> None:
    """Add the worst conditions, each with its medians and, of samples, its yield and sigmas."""
    bench, samples, good = sheet.bench, sheet.bench.grid.samples, sheet.passes.sum(axis=1)
    rows = np.sort(np.argsort(good, kind="stable")[:_MOST_CONDITIONS])
    verdicts = []
    for row in rows:
        text = "PASS" if good[row] == samples else "FAIL"
        if bench.has_yield:
            _, low, high = share(sheet.passes[row])
            text = f"{good[row]:,}/{samples:,} ({low:.1%} to {high:.1%})"
        verdicts.append(Verdict(text, bool(good[row] == samples)))
    columns: dict[str, Sequence[object]] = {
        "Condition": list(map(bench.label, sheet.conditions[rows])),
        "Yield" if bench.has_yield else "Result": verdicts,
    }
    for line in sheet.lines[:_MOST_COLUMNS]:
        found, name, unit = sheet.summary(line.name), line.name, line.limit.unit
        columns[name] = [shown(median, unit) for median in found.ranks[1, rows]]
        if samples > 1:
            header = name if line.is_decision else f"Sigma of {name}"
            figure = found.chance if line.is_decision else found.std
            columns[header] = [shown_estimate(figure.at(row), unit) for row in rows]
    summary = "Each condition" if rows.size == good.size else f"The {rows.size} worst conditions"
    with page.section(f"{summary} of {title(sheet)}"):
        page.table(list(columns), zip(*columns.values(), strict=True))


def _add_measurements(page: Page, sheet: Sheet) -> None:
    """Add each measurement's histogram, and its trend along each axis that has several values."""
    if not (lines := [line for line in sheet.lines if line.has_values and sheet.runs.size > 1]):
        return
    page.heading(f"Measurements of {title(sheet)}")
    page.paragraph(
        "Lines hold the other conditions at their typical values, bands and histograms hold every "
        "run, and a dashed line is a limit, where one is near. The band of a chance is its "
        "confidence interval."
    )
    if len(lines) > _MOST_FIGURES:
        page.paragraph(f"The first {_MOST_FIGURES} measurements are drawn.")
    axes, has_histogram = _swept_axes(sheet), sheet.bench.grid.samples > 1
    for line in lines[:_MOST_FIGURES]:
        figure, panels = _panels(len(axes) + has_histogram)
        if has_histogram:
            _draw_histogram(panels.pop(0), sheet, line)
        for panel, axis in zip(panels, axes, strict=True):
            _draw_measurement(panel, sheet, line, axis)
        _add_legend(figure, sheet.bench.grid.corners)
        least, most = map(sheet.bench.describe, (line.least_run, line.most_run))
        page.heading(line.limit.description or line.name, 3)
        page.figure(figure, f"Least at {least}; most at {most}.")


def waveform_figure(command: str, by_run: Mapping[str, Waveform]) -> Figure:
    """Draw a `plot` command as some runs give it: a colour a run, a style a curve."""
    figure, (panel,) = new_figure(panel=(7, 3.3))
    keys: dict[str, Line2D] = {}
    for ((_, x), *curves), color in zip(by_run.values(), series_colors(len(by_run)), strict=True):
        for index, (name, curve) in enumerate(curves):
            style = _STYLES[index % len(_STYLES)]
            panel.plot(x, curve, style, color=color, linewidth=1.1)
            keys.setdefault(style, Line2D([], [], linestyle=style, color=_GREY, label=name))
    words, x_name = set(command.lower().split()), next(iter(by_run.values()))[0][0]
    if {"xlog", "loglog"} & words or (x_name == "frequency" and "linear" not in words):
        panel.set_xscale("log")
    if {"ylog", "loglog"} & words:
        panel.set_yscale("log")
    panel.set_xlabel(x_name.replace("$", r"\$"))
    _format(panel.xaxis)
    _format(panel.yaxis)
    _add_legend(figure, list(by_run), keys.values())
    return figure


def _swept_axes(sheet: Sheet) -> list[int]:
    swept = [axis for axis, length in enumerate(sheet.bench.grid.shape[:-1]) if length > 1]
    return [axis for axis in swept if axis] or swept  # Corners are colours, where they can be.


def _draw_histogram(panel: Axes, sheet: Sheet, line: SheetLine) -> None:
    values, corners = sheet.values(line.name), len(sheet.bench.grid.corners)
    bins = int(np.clip(np.sqrt(values.size), 10, 50))
    edges, below = histogram_edges(values, bins), np.zeros(bins)
    for own, color in zip(values.reshape(corners, -1), series_colors(corners), strict=True):
        above = below + np.histogram(own, edges)[0]
        panel.stairs(above, edges, baseline=below, fill=True, color=color, alpha=0.85)
        below = above
    for bound in _near_bounds(line):
        panel.axvline(bound, **_LIMIT)
    panel.set_ylabel("Runs")
    panel.xaxis.set_major_locator(MaxNLocator(3))
    _format(panel.xaxis, line.limit.unit)


def _draw_measurement(panel: Axes, sheet: Sheet, line: SheetLine, axis: int) -> None:
    """Draw a measurement along an axis: a line with the other axes typical, and a band over all."""
    grid, found = sheet.bench.grid, sheet.summary(line.name)
    shape, (name, x) = grid.shape[:-1], list(grid.axes.items())[axis]
    ranges = np.array(found.chance)[[1, 0, 2]] if line.is_decision else found.ranks
    low, middle, high = ranges.reshape(3, *shape)
    others = tuple(n for n in range(1, len(shape)) if n != axis)
    typical = np.unravel_index(sheet.bench.typical, shape)
    along = tuple(at if n in others else slice(None) for n, at in enumerate(typical))
    with empty_is_nan():
        ranges = np.array([np.nanmin(low, others), middle[along], np.nanmax(high, others)])
    _draw_trend(panel, grid.corners, ranges, x if axis else None)
    if axis:
        panel.set_xlabel(_TEMPERATURE if name == "temp" else name)
        if name != "temp" and x.min() > 0 and x.max() > 30 * x.min():
            panel.set_xscale("log")
        if x.size <= 5:
            panel.set_xticks(x)
        _format(panel.xaxis)
    for bound in _near_bounds(line):
        panel.axhline(bound, **_LIMIT)
    panel.set_ylabel("Chance of 1" if line.is_decision else "")
    _format(panel.yaxis, line.limit.unit)


def _near_bounds(line: SheetLine) -> list[float]:
    """Return the bounds that can be shown without flattening the values."""
    room = 4 * (line.most - line.least) or math.inf
    bounds = filter(math.isfinite, (line.limit.low, line.limit.high))
    return [bound for bound in bounds if line.least - room <= bound <= line.most + room]


def _format(axis: Axis, unit: str = "") -> None:
    def label(value: float, _place: int) -> str:
        low, high = axis.get_view_interval()
        zero = axis.get_scale() == "linear" and abs(value) < 1e-9 * abs(high - low)
        return shown(0.0 if zero else value, unit, 7)

    axis.set_major_formatter(FuncFormatter(label))
    axis.set_minor_formatter(NullFormatter())


# Transistors


def _transistor_page(result: TransistorResult) -> Page:
    """Return the failures first, and then each card's figures and statistics."""
    plan, grid, dataset = result.plan, result.plan.grid, result.dataset()
    counts = map(counted, grid.shape, ("card", "corner", "temperature", "size", "sample"))
    on = f" on {plan.kit}" if plan.kit else ""
    page = Page(f"Campaign: {plan.title}{on}", " \N{MULTIPLICATION SIGN} ".join(counts))
    if failed := result.failed:
        page.paragraph(Verdict(f"{len(failed):,} of {grid.size:,} points failed.", False))
        with page.section("Failed points, which no figure or statistic includes"):
            page.bullets(map(describe_failure, failed))
    else:
        page.paragraph(Verdict(f"All {grid.size:,} points were simulated.", True))
    header, rows = result.table()
    summary = "Mean, sigma and its interval" if grid.samples > 1 else "Values"
    for model in plan.models:
        page.heading(model.name)
        _add_card(page, dataset.sel(card=model.name))
        with page.section(summary, expanded=len(rows) <= 40):
            own = ([c.replace("+-", "\N{PLUS-MINUS SIGN}") for c in r] for r in rows)
            page.table(header[1:], (row[1:] for row in own if row[0] == model.name))
    page.heading("Method")
    page.table(["Figure", "Definition"], ([k, merit.description] for k, merit in MERITS.items()))
    tools = dict(dataset.attrs)
    cards = re.sub(rf"{re.escape(str(cache_dir()))}\S*/", "", tools.pop("cards"))
    _add_sources(page, tools.pop("campaign"), tools, cards)
    return page


def _transistor_overview(result: "xr.Dataset") -> Figure:
    """Draw a row for each card, at the first size: curves, threshold, and Ioff against Ion."""
    figure, panels = _panels(3 * result.sizes["card"], _size_labels(result)[0])
    for row, name in enumerate(result["card"].to_numpy().tolist()):
        one = result.sel(card=name).isel(size=0)
        curves, threshold, currents = panels[3 * row : 3 * row + 3]
        _draw_curves(curves, _at_room(one))
        _draw_merit(threshold, one, "vth_sat")
        _draw_on_off(currents, _at_room(one))
        for panel in (curves, currents):
            panel.set_title(f"{name}, {_room_label(one)}", fontsize=10)
        threshold.set_title(name, fontsize=10)
    _add_legend(figure, _corners(result))
    return figure


def _add_card(page: Page, card: "xr.Dataset") -> None:
    """Add a card's curves, its figures of merit and their spread, at a few of the sizes."""
    sizes, samples, corners = card.sizes["size"], card.sizes["sample"], _corners(card)
    chosen = np.unique(np.linspace(0, sizes - 1, len(_MARKERS)).round().astype(int))
    few, room = card.drop_vars("id").isel(size=chosen), _room_label(card)
    labels = _size_labels(few)
    part = f" {chosen.size} of the sizes are shown." if chosen.size < sizes else ""
    bands = " Lines are medians, and bands hold {}." if samples > 1 else ""

    figure, panels = _panels(chosen.size)
    for panel, size, label in zip(panels, chosen, labels, strict=True):
        _draw_curves(panel, _at_room(card).isel(size=size))
        panel.set_title(label, fontsize=10)
    _add_legend(figure, corners)
    held = bands.format("every sample" if samples <= _MOST_DOTS else f"{_MOST_DOTS:,} samples")
    page.figure(
        figure, f"Transfer curves at {room}, at high (solid) and low drain bias.{held}{part}"
    )

    (figure, (*panels, on_off)), keys = _panels(len(MERITS) + 1), []
    for size, label in enumerate(labels):
        for panel, name in zip(panels, MERITS, strict=True):
            _draw_merit(panel, few.isel(size=size), name, size)
        _draw_on_off(on_off, _at_room(few).isel(size=size), size)
        keys.append(Line2D([], [], color=_GREY, marker=_MARKERS[size], linestyle="", label=label))
    on_off.set_title(room, fontsize=10)
    _add_legend(figure, corners, keys)
    page.figure(figure, f"Figures of merit.{bands.format('every sample')}{part}")

    if samples > 1:
        caption = f"Distributions in corner {corners[0]} at {room}. Bars are intervals.{part}"
        page.figure(_spread_figure(_at_room(few).isel(corner=0)), caption)


def _spread_figure(card: "xr.Dataset") -> Figure:
    """Draw each figure's histogram about its median, and Pelgrom's plot of the threshold."""
    figure, (*panels, pelgrom) = _panels(len(MERITS) + 1)
    colors = list(series_colors(card.sizes["size"]))
    bins = int(np.clip(2 * np.sqrt(card.sizes["sample"]), 8, 60))
    for panel, (name, merit) in zip(panels, MERITS.items(), strict=True):
        median, relative = card[f"{name}_stats"].sel(statistic="median"), merit.unit in PREFIXED
        away = 100 * (card[name] / median - 1) if relative else merit.scale * (card[name] - median)
        rows = away.to_numpy().round(9)
        edges = histogram_edges(rows, bins)
        for row, color in zip(rows, colors, strict=True):
            panel.stairs(np.histogram(row, edges)[0], edges, color=color, linewidth=1.3)
        unit = "%" if relative else merit.shown_unit
        panel.set(xlabel=f"{merit.label}, from median ({unit})", ylabel="Samples")
        panel.xaxis.set_major_locator(MaxNLocator(5))
    smallness = 1e-6 / np.sqrt(card["w"] * card["l"])
    pelgrom.scatter(smallness, 1e3 * card["vth_lin_stats"].sel(statistic="std"), color=colors)
    pelgrom.vlines(smallness, *1e3 * card["vth_lin_std_interval"].to_numpy().T, color=colors)
    pelgrom.update_datalim([(0, 0)])
    pelgrom.set(xlabel=r"$1/\sqrt{WL}$ (1/um)", ylabel="Std. deviation of Vth (mV)")
    pelgrom.autoscale_view()
    _add_legend(figure, _size_labels(card))
    return figure


def _draw_curves(panel: Axes, one: "xr.Dataset") -> None:
    vgs, colors = one["vgs"].to_numpy(), series_colors(one.sizes["corner"])
    for (corner, color), (drain, style) in product(enumerate(colors), enumerate(":-")):
        curves = one["id"].to_numpy()[corner, :_MOST_DOTS, drain]
        curves = curves[~one["failed"].to_numpy()[corner, :_MOST_DOTS]]
        if curves.size:
            low, middle, high = np.quantile(np.where(curves > 0, curves, np.nan), [0, 0.5, 1], 0)
            panel.plot(vgs, middle, style, color=color, linewidth=1.3)
            panel.fill_between(vgs, low, high, color=color, alpha=0.18, linewidth=0)
    panel.set(xlabel="Vgs (V)", ylabel="Id (A)", yscale="log" if panel.lines else "linear")


def _draw_merit(panel: Axes, one: "xr.Dataset", name: str, size: int = 0) -> None:
    """Draw a figure against temperature, or against the corner if there is one temperature."""
    merit, temps = MERITS[name], one["temp"].to_numpy()
    unit, scale = (merit.unit, 1) if merit.unit in PREFIXED else (merit.shown_unit, merit.scale)
    ranks = one[f"{name}_stats"].sel(statistic=["min", "median", "max"]).transpose("statistic", ...)
    _draw_trend(
        panel, _corners(one), scale * ranks.to_numpy(), temps if temps.size > 1 else None, size
    )
    panel.set(xlabel=_TEMPERATURE if temps.size > 1 else "", ylabel=f"{merit.label} ({unit})")
    if merit.unit in PREFIXED and (one[name] > 0).any():
        panel.set_yscale("log")


def _draw_on_off(panel: Axes, one: "xr.Dataset", size: int = 0) -> None:
    dots: dict[str, Any] = {"markersize": 2, "alpha": 0.5, "rasterized": True}
    for corner, color in enumerate(series_colors(one.sizes["corner"])):
        on, off = (one[name].to_numpy()[corner, :_MOST_DOTS] for name in ("ion", "ioff"))
        panel.plot(on, off, _MARKERS[size], color=color, **(dots if on.size > 1 else {}))
    panel.set(xlabel="Ion (A)", ylabel="Ioff (A)")
    panel.xaxis.set_major_formatter(EngFormatter())
    panel.xaxis.set_major_locator(MaxNLocator(4))
    if (one["ioff"] > 0).any():
        panel.set_yscale("log")


def _at_room(result: "xr.Dataset") -> "xr.Dataset":
    return result.isel(temp=int(np.abs(result["temp"].to_numpy() - 27).argmin()))


def _room_label(result: "xr.Dataset") -> str:
    return f"{float(_at_room(result)['temp']):g} \N{DEGREE SIGN}C"


def _corners(result: "xr.Dataset") -> list[str]:
    return list(result["corner"].to_numpy().tolist())


def _size_labels(result: "xr.Dataset") -> list[str]:
    return [
        f"W/L = {one}" for one in map(size_label, result["w"].to_numpy(), result["l"].to_numpy())
    ]
