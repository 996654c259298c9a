"""The datasheet's histograms, trends and waveforms."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from pinchoff.campaigns.circuits.sheet import Line, Sheet, empty_is_nan
from pinchoff.campaigns.circuits.waveforms import Plot
from pinchoff.report.datasheet.wording import shown
from pinchoff.report.figures import new_figure, series_colors

_PANEL = (3.3, 2.5)
_COLUMNS = 3
_LIMIT = {"color": "#a8200d", "linestyle": "--", "linewidth": 1.2}
_STYLES = ("-", "--", ":", "-.")
_MOST_NAMED = 10
_MOST_MARKS = 12


def measurement_figure(sheet: Sheet, line: Line) -> Figure:
    """Draw a measurement's histogram, and its trend along each axis that has several values."""
    grid = sheet.bench.grid
    swept = [axis for axis, length in enumerate(grid.shape) if length > 1]
    axes = [axis for axis in swept if axis] or swept  # Corners are colours, where they can be.
    has_histogram = grid.samples > 1 or not axes
    figure, panels = _panels(len(axes) + has_histogram)
    if has_histogram:
        _draw_histogram(panels[0], sheet, line)
    for panel, axis in zip(panels[has_histogram:], axes, strict=True):
        _draw_trend(panel, sheet, line, axis)
    _add_legend(figure, list(grid.corners))
    return figure


def overview_figure(sheets: Sequence[Sheet]) -> Figure:
    """Draw each measurement's histogram, or without samples its range in each corner."""
    pairs = [(sheet, line) for sheet in sheets for line in sheet.lines][: 10 * _COLUMNS]
    figure, panels = _panels(len(pairs))
    for panel, (sheet, line) in zip(panels, pairs, strict=False):
        if sheet.bench.grid.samples > 1:
            _draw_histogram(panel, sheet, line)
        else:
            _draw_trend(panel, sheet, line, 0)
        panel.set_title(f"{sheet.bench.name} {line.name}".strip(), fontsize=10)
    if len({tuple(sheet.bench.grid.corners) for sheet in sheets}) == 1:
        _add_legend(figure, list(sheets[0].bench.grid.corners))
    return figure


def waveform_figure(plots: Sequence[Plot], labels: Sequence[str]) -> Figure:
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


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else max(1, min(count, _COLUMNS))
    figure, panels = new_figure(max(1, math.ceil(count / columns)), columns, panel=_PANEL)
    for unused in panels[count:]:
        unused.remove()
    return figure, panels[:count]


def _draw_histogram(panel: Axes, sheet: Sheet, line: Line) -> None:
    grid, values = sheet.bench.grid, sheet.values(line.name)
    corners = grid.corner(sheet.conditions * grid.samples)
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


def _draw_trend(panel: Axes, sheet: Sheet, line: Line, axis: int) -> None:
    """Draw each corner with the other axes typical, and a bar over all of them."""
    grid = sheet.bench.grid
    values, table = sheet.values(line.name), np.full((3, grid.conditions), np.nan)
    typical = np.unravel_index(sheet.bench.typical, grid.shape)
    others = tuple(n - 1 for n in range(1, len(grid.shape)) if n != axis)
    name, x = list(grid.axes.items())[axis - 1]
    with empty_is_nan():
        table[:, sheet.conditions] = [f(values, 1) for f in (np.nanmin, np.nanmedian, np.nanmax)]
        for corner, color in enumerate(series_colors(len(grid.corners))):
            low, middle, high = table.reshape(3, *grid.shape)[:, corner]
            middle = middle[
                tuple(slice(None) if n == axis else at for n, at in enumerate(typical))[1:]
            ]
            low, high = np.nanmin(low, others), np.nanmax(high, others)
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
        panel.set_xticks(range(len(grid.corners)), list(grid.corners))
        panel.set_xlim(-0.5, len(grid.corners) - 0.5)
    for bound in _near_bounds(line):
        panel.axhline(bound, **_LIMIT)  # type: ignore[arg-type]
    _format(panel.yaxis, line.limit.unit)


def _near_bounds(line: Line) -> list[float]:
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
