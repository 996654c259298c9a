"""What only the datasheet's HTML page has: each condition, histograms, trends and waveforms."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from pinchoff.base.resources import cache_dir
from pinchoff.campaigns.circuits import Datasheet, Waveforms
from pinchoff.campaigns.runs import Waveform
from pinchoff.campaigns.sheet import Estimate, Sheet, SheetLine, Yield
from pinchoff.campaigns.statistics import empty_is_nan
from pinchoff.models.provenance import tool_versions
from pinchoff.report.datasheet import datasheet_page, shown, shown_estimate, title
from pinchoff.report.figures import new_figure, series_colors
from pinchoff.report.page import Page, Verdict

_PANEL = (3.3, 2.5)
_COLUMNS = 3
_LIMIT = {"color": "#a8200d", "linestyle": "--", "linewidth": 1.2}
_STYLES = ("-", "--", ":", "-.")
_MOST_NAMED = 10
_MOST_MARKS = 12
_MOST_FIGURES = 24
_MOST_CONDITIONS = 300
_MOST_COLUMNS = 12


def illustrated_page(datasheet: Datasheet, waveforms: Mapping[str, Waveforms]) -> Page:
    """Return the page: every bench's tables first, and then their figures."""
    page = datasheet_page(datasheet)
    for sheet in datasheet.sheets:
        if sheet.conditions.size > 1:
            _add_conditions(page, sheet)
    for result in datasheet.results:
        _add_figures(page, result[0])
        if plotted := waveforms[result[-1].bench.name]:
            page.heading(f"Waveforms of {title(result[-1])}")
        for command, by_run in plotted.items():
            labels = list(map(result[-1].bench.describe, by_run))
            page.figure(_waveform_figure(list(by_run.values()), labels), command)
    page.heading("Method")
    page.paragraph("To repeat a run in ngspice: pinchoff campaign FILE --run NUMBER -o run.cir")
    with page.section("Campaign file"):
        page.code(datasheet.study.text)
    with page.section("Files and tools"):
        page.bullets(f"{name}: {version}" for name, version in tool_versions([]).items())
        page.bullets(str(f) for f in datasheet.study.files if not f.is_relative_to(cache_dir()))
    return page


def overview_figure(sheets: Sequence[Sheet]) -> Figure:
    """Draw each measurement's histogram, or without samples its range in each corner.

    Of a decision, its chance is drawn along the last axis that has several values.
    """
    pairs = [(sheet, line) for sheet in sheets for line in sheet.lines][: 10 * _COLUMNS]
    figure, panels = _panels(len(pairs))
    for panel, (sheet, line) in zip(panels, pairs, strict=False):
        if sheet.is_decision(line.name) and (axes := _swept_axes(sheet)):
            _draw_trend(panel, sheet, line, axes[-1])
        elif sheet.bench.grid.samples > 1:
            _draw_histogram(panel, sheet, line)
        else:
            _draw_trend(panel, sheet, line, 0)
        panel.set_title(f"{sheet.bench.name} {line.name}".strip(), fontsize=10)
    if len({tuple(sheet.bench.grid.corners) for sheet in sheets}) == 1:
        _add_legend(figure, sheets[0].bench.grid.corners)
    return figure


def _add_conditions(page: Page, sheet: Sheet) -> None:
    """Add the worst conditions, each with its medians and, of samples, its yield and sigmas."""
    samples, good = sheet.bench.grid.samples, sheet.passes.sum(axis=1)
    rows = np.sort(np.argsort(good, kind="stable")[:_MOST_CONDITIONS])
    columns: dict[str, list[str]] = {}
    for line in sheet.lines[:_MOST_COLUMNS]:
        name, unit = line.name, line.limit.unit
        columns[name] = [shown(median, unit) for median in sheet.medians(name)[rows]]
        if samples > 1:
            mean, std = sheet.estimates(name)
            header, figures = (name, mean) if sheet.is_decision(name) else (f"Sigma of {name}", std)
            columns[header] = [shown_estimate(Estimate(*one), unit) for one in figures.T[rows]]
    table = []
    for row, *cells in zip(rows, *columns.values(), strict=True):
        text = "PASS" if good[row] == samples else "FAIL"
        if sheet.has_yield:
            found = Yield.of(sheet.passes[row])
            text = f"{good[row]:,}/{samples:,} ({found.low:.1%} to {found.high:.1%})"
        label = sheet.bench.label(int(sheet.conditions[row]))
        table.append([label, Verdict(text, bool(good[row] == samples)), *cells])
    summary = "Each condition" if rows.size == good.size else f"The {rows.size} worst conditions"
    with page.section(f"{summary} of {title(sheet)}"):
        page.table(["Condition", "Yield" if sheet.has_yield else "Result", *columns], table)


def _add_figures(page: Page, sheet: Sheet) -> None:
    lines = [line for line in sheet.lines if line.least_run >= 0 and sheet.runs.size > 1]
    if not lines:
        return
    page.heading(f"Measurements of {title(sheet)}")
    page.paragraph(
        "Lines hold the other conditions at their typical values, bands and histograms hold every "
        "run, and a dashed line is a limit, where one is near. The band of a chance is its "
        "confidence interval."
    )
    if len(lines) > _MOST_FIGURES:
        page.paragraph(f"The first {_MOST_FIGURES} measurements are drawn.")
    for line in lines[:_MOST_FIGURES]:
        page.heading(line.limit.description or line.name, 3)
        least, most = (sheet.bench.describe(run) for run in (line.least_run, line.most_run))
        page.figure(_measurement_figure(sheet, line), f"Least at {least}; most at {most}.")


def _measurement_figure(sheet: Sheet, line: SheetLine) -> Figure:
    """Draw a measurement's histogram, and its trend along each axis that has several values."""
    grid = sheet.bench.grid
    axes = _swept_axes(sheet)
    has_histogram = grid.samples > 1 or not axes
    figure, panels = _panels(len(axes) + has_histogram)
    if has_histogram:
        _draw_histogram(panels[0], sheet, line)
    for panel, axis in zip(panels[has_histogram:], axes, strict=True):
        _draw_trend(panel, sheet, line, axis)
    _add_legend(figure, grid.corners)
    return figure


def _waveform_figure(plots: Sequence[Waveform], labels: Sequence[str]) -> Figure:
    """Draw one of the netlist's plots as some runs give it: a colour a run, a style a curve."""
    figure, (panel,) = new_figure(panel=(9.5, 3.3))
    for plot, color in zip(plots, series_colors(len(plots)), strict=True):
        for index, curve in enumerate(plot.curves):
            panel.plot(plot.x, curve, _STYLES[index % len(_STYLES)], color=color, linewidth=1.1)
    first = plots[0]
    panel.set(xscale="log" if first.log_x else "linear", yscale="log" if first.log_y else "linear")
    panel.set_xlabel(first.x_name.replace("$", r"\$"))
    for axis in (panel.xaxis, panel.yaxis):
        _format(axis, "")
    handles = [Line2D([], [], color=color) for color in series_colors(len(plots))]
    handles += [panel.plot([], one, color="#444444")[0] for one in _STYLES[: len(first.names)]]
    texts = [*labels, *first.names[: len(_STYLES)]]
    figure.legend(handles, texts, loc="outside right center", frameon=False, fontsize=9)
    return figure


def _swept_axes(sheet: Sheet) -> list[int]:
    swept = [axis for axis, length in enumerate(sheet.bench.grid.shape[:-1]) if length > 1]
    return [axis for axis in swept if axis] or swept  # Corners are colours, where they can be.


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else max(1, min(count, _COLUMNS))
    figure, panels = new_figure(max(1, math.ceil(count / columns)), columns, panel=_PANEL)
    for unused in panels[count:]:
        unused.remove()
    return figure, panels[:count]


def _draw_histogram(panel: Axes, sheet: Sheet, line: SheetLine) -> None:
    grid, values = sheet.bench.grid, sheet.values(line.name)
    corners = grid.places(sheet.conditions * grid.samples)["corner"]
    bins = int(np.clip(np.sqrt(values.size), 10, 50))
    edges = np.histogram_bin_edges(values[np.isfinite(values)], bins)
    below = np.zeros(bins)
    for corner, color in enumerate(series_colors(len(grid.corners))):
        above = below + np.histogram(values[corners == corner], edges)[0]
        panel.stairs(above, edges, baseline=below, fill=True, color=color, alpha=0.85)
        below = above
    for bound in _near_bounds(line):
        panel.axvline(bound, **_LIMIT)  # type: ignore[arg-type]
    panel.set_ylabel("Runs")
    panel.xaxis.set_major_locator(MaxNLocator(3))
    _format(panel.xaxis, line.limit.unit)


def _draw_trend(panel: Axes, sheet: Sheet, line: SheetLine, axis: int) -> None:
    """Draw each corner with the other axes typical, and a bar over all of them."""
    grid = sheet.bench.grid
    shape, (name, x) = grid.shape[:-1], list(grid.axes.items())[axis]
    values, table = sheet.values(line.name), np.full((3, grid.conditions), np.nan)
    typical = np.unravel_index(sheet.bench.typical, shape)
    along = tuple(slice(None) if n == axis else at for n, at in enumerate(typical))[1:]
    others = tuple(n - 1 for n in range(1, len(shape)) if n != axis)
    with empty_is_nan():
        table[:, sheet.conditions] = [f(values, 1) for f in (np.nanmedian, np.nanmin, np.nanmax)]
        if sheet.is_decision(line.name):
            table[:, sheet.conditions] = sheet.estimates(line.name)[0]
            panel.set_ylabel("Chance of 1")
        for corner, color in enumerate(series_colors(len(grid.corners))):
            middle, low, high = table.reshape(3, *shape)[:, corner]
            middle, low, high = middle[along], np.nanmin(low, others), np.nanmax(high, others)
            if axis:
                order, marks = np.argsort(x), "o-" if x.size <= _MOST_MARKS else "-"
                panel.plot(
                    x[order], middle[order], marks, color=color, markersize=3.5, linewidth=1.2
                )
                panel.fill_between(x[order], low[order], high[order], color=color, alpha=0.15, lw=0)
            else:
                panel.plot(corner, middle, "o", color=color, markersize=5)
                panel.vlines(corner, low, high, color=color, linewidth=7, alpha=0.3)
    if axis:
        panel.set_xlabel("Temperature (\N{DEGREE SIGN}C)" if name == "temp" else name)
        if name != "temp" and x.min() > 0 and x.max() > 30 * x.min():
            panel.set_xscale("log")
        if x.size <= 5:
            panel.set_xticks(x)
        _format(panel.xaxis, "")
    else:
        panel.set_xticks(range(len(grid.corners)), grid.corners)
        panel.set_xlim(-0.5, len(grid.corners) - 0.5)
    for bound in _near_bounds(line):
        panel.axhline(bound, **_LIMIT)  # type: ignore[arg-type]
    _format(panel.yaxis, line.limit.unit)


def _near_bounds(line: SheetLine) -> list[float]:
    """Return the bounds that can be shown without flattening the values."""
    room = 4 * (line.most - line.least) or math.inf
    bounds = filter(math.isfinite, (line.limit.low, line.limit.high))
    return [bound for bound in bounds if line.least - room <= bound <= line.most + room]


def _format(axis: Axis, unit: str) -> None:
    def label(value: float, _place: int) -> str:
        low, high = axis.get_view_interval()
        zero = axis.get_scale() == "linear" and abs(value) < 1e-9 * abs(high - low)
        return shown(0.0 if zero else value, unit, 7)

    axis.set_major_formatter(FuncFormatter(label))
    axis.set_minor_formatter(NullFormatter())


def _add_legend(figure: Figure, corners: Sequence[str]) -> None:
    every = math.ceil(len(corners) / _MOST_NAMED)
    handles = [Line2D([], [], color=color, linewidth=4) for color in series_colors(len(corners))]
    figure.set_figwidth(figure.get_figwidth() + 0.9)
    figure.legend(handles[::every], corners[::every], loc="outside right center", frameon=False)
