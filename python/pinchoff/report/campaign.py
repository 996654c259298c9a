"""The figures and the page of a campaign."""

import itertools
import math
import re

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator

from pinchoff.base.resources import cache_dir
from pinchoff.base.text import counted
from pinchoff.campaigns.transistors import TransistorResult, describe_failure, size_label
from pinchoff.data.merit import MERITS
from pinchoff.report.figures import new_figure, series_colors
from pinchoff.report.page import Page, Verdict

_MAX_SIZES = 6
_MAX_CORNERS_NAMED = 12
_MAX_DOTS = 2000
_MARKERS = "os^Dv*"
_PANEL = (3.6, 2.8)


def campaign_page(campaign: TransistorResult, title: str) -> Page:
    """Return the page: failures first, then each card's figures and statistics."""
    result = campaign.dataset
    nouns = ("card", "corner", "temperature", "size", "sample")
    counts = map(counted, result["failed"].shape, nouns)
    on = f" on {result.attrs['kit']}" if result.attrs["kit"] else ""
    page = Page(f"Campaign: {title}{on}", " \N{MULTIPLICATION SIGN} ".join(counts))
    total = result["failed"].size
    if failed := campaign.failed:
        page.paragraph(Verdict(f"{len(failed):,} of {total:,} points failed.", False))
        with page.section("Failed points, which no figure or statistic includes"):
            page.bullets(map(describe_failure, failed))
    else:
        page.paragraph(Verdict(f"All {total:,} points were simulated.", True))
    header, rows = campaign.table()
    summary = "Mean, sigma and its interval" if result.sizes["sample"] > 1 else "Values"
    for name in result["card"].to_numpy().tolist():
        page.heading(name)
        _add_figures(page, result.sel(card=name))
        with page.section(summary, expanded=len(rows) <= 40):
            own = ([c.replace("+-", "\N{PLUS-MINUS SIGN}") for c in r] for r in rows)
            page.table(header[1:], (row[1:] for row in own if row[0] == name))
    page.heading("Method")
    page.table(["Figure", "Definition"], ([k, merit.description] for k, merit in MERITS.items()))
    with page.section("Campaign file"):
        page.code(result.attrs["campaign"])
    with page.section("Cards and tools"):
        page.code(re.sub(rf"{re.escape(str(cache_dir()))}\S*/", "", result.attrs["cards"]))
        page.bullets(f"{k}: {v}" for k, v in result.attrs.items() if k not in ("campaign", "cards"))
    return page


def overview_figure(result: xr.Dataset) -> Figure:
    """Draw a row for each card, at the first size: curves, threshold, and Ioff against Ion."""
    title = f"W/L = {_size_labels(result)[0]}"
    figure, axes = new_figure(result.sizes["card"], 3, title=title, panel=_PANEL)
    for row, name in enumerate(result["card"].to_numpy().tolist()):
        one = result.sel(card=name).isel(size=0)
        curves, threshold, currents = axes[3 * row : 3 * row + 3]
        _draw_curves(curves, _at_room(one))
        _draw_trend(threshold, one, "vth_sat")
        _draw_on_off(currents, _at_room(one))
        for panel in (curves, currents):
            panel.set_title(f"{name}, {_room_label(one)}", fontsize=10)
        threshold.set_title(name, fontsize=10)
    _add_legend(figure, result)
    return figure


def _add_figures(page: Page, card: xr.Dataset) -> None:
    random = card.sizes["sample"] > 1
    shown = np.unique(np.linspace(0, card.sizes["size"] - 1, _MAX_SIZES).round().astype(int))
    few = card.drop_vars("id").isel(size=shown)
    part = f" {shown.size} of the sizes are shown." if shown.size < card.sizes["size"] else ""
    caption = f"Transfer curves at {_room_label(card)}, at high (solid) and low drain bias."
    held = "every sample" if card.sizes["sample"] <= _MAX_DOTS else f"{_MAX_DOTS:,} samples"
    caption += f" Lines are medians, and bands hold {held}." if random else ""
    first = _at_room(card).isel(sample=slice(_MAX_DOTS)).isel(size=shown)
    page.figure(_curves_figure(first), caption + part)
    caption = "Figures of merit."
    caption += " Marks are medians, and bars hold every sample." if random else ""
    page.figure(_trends_figure(few), caption + part)
    if random:
        corner = card["corner"].to_numpy()[0]
        caption = f"Distributions in corner {corner} at {_room_label(card)}. Bars are intervals."
        page.figure(_spread_figure(_at_room(few).isel(corner=0)), caption + part)


def _curves_figure(card: xr.Dataset) -> Figure:
    labels = _size_labels(card)
    columns = 2 if len(labels) == 4 else min(3, len(labels))
    figure, axes = new_figure(math.ceil(len(labels) / columns), columns, panel=_PANEL)
    for index, label in enumerate(labels):
        _draw_curves(axes[index], card.isel(size=index))
        axes[index].set_title(f"W/L = {label}", fontsize=10)
    for unused in axes[len(labels) :]:
        unused.remove()
    _add_legend(figure, card)
    return figure


def _trends_figure(card: xr.Dataset) -> Figure:
    figure, axes = new_figure(3, 3, panel=(3.6, 2.6))
    for panel, name in zip(axes, MERITS, strict=False):
        for index in range(card.sizes["size"]):
            _draw_trend(panel, card.isel(size=index), name, index)
    for index in range(card.sizes["size"]):
        _draw_on_off(axes[7], _at_room(card).isel(size=index), index)
    axes[7].set_title(_room_label(card), fontsize=10)
    sizes = [
        Line2D([], [], color="#444444", marker=marker, linestyle="", label=f"W/L = {label}")
        for marker, label in zip(_MARKERS, _size_labels(card), strict=False)
    ]
    axes[8].axis("off")
    axes[8].legend(
        handles=_corner_handles(card) + sizes, loc="center", frameon=False, fontsize=9, ncols=2
    )
    return figure


def _spread_figure(card: xr.Dataset) -> Figure:
    """Draw each figure's histogram about its median, and Pelgrom's plot of the threshold."""
    figure, axes = new_figure(3, 3, panel=(3.6, 2.6))
    colors, labels = series_colors(card.sizes["size"]), _size_labels(card)
    bins = int(np.clip(2 * np.sqrt(card.sizes["sample"]), 8, 60))
    for panel, (name, merit) in zip(axes, MERITS.items(), strict=False):
        median = card[f"{name}_stats"].sel(statistic="median")
        relative = merit.unit in ("A", "S")
        away = 100 * (card[name] / median - 1) if relative else merit.scale * (card[name] - median)
        rows = [row[np.isfinite(row)] for row in away.to_numpy()]
        edges = np.histogram_bin_edges(np.concatenate(rows).round(9), bins)
        for row, color in zip(rows, colors, strict=True):
            panel.stairs(np.histogram(row.round(9), edges)[0], edges, color=color, linewidth=1.3)
        unit = "%" if relative else merit.shown_unit
        panel.set(xlabel=f"{merit.label}, from median ({unit})", ylabel="Samples")
        panel.xaxis.set_major_locator(MaxNLocator(5))
    deviation = 1e3 * card["vth_lin_stats"].sel(statistic="std")
    smallness = 1e-6 / np.sqrt(card["w"] * card["l"])
    axes[7].scatter(smallness, deviation, color=list(colors))
    axes[7].vlines(smallness, *1e3 * card["vth_lin_std_interval"].to_numpy().T, color=list(colors))
    axes[7].update_datalim([(0, 0)])
    axes[7].set(xlabel=r"$1/\sqrt{WL}$ (1/um)", ylabel="Std. deviation of Vth (mV)")
    axes[7].autoscale_view()
    handles = [Line2D([], [], color=color) for color in colors]
    axes[8].axis("off")
    axes[8].legend(handles, [f"W/L = {label}" for label in labels], loc="center", frameon=False)
    return figure


def _draw_curves(axes: Axes, one: xr.Dataset) -> None:
    vgs, colors = one["vgs"].to_numpy(), series_colors(one.sizes["corner"])
    for (corner, color), (drain, style) in itertools.product(enumerate(colors), enumerate(":-")):
        curves = one["id"].to_numpy()[corner, :_MAX_DOTS, drain]
        curves = curves[~one["failed"].to_numpy()[corner, :_MAX_DOTS]]
        if curves.size:
            low, middle, high = np.quantile(np.where(curves > 0, curves, np.nan), [0, 0.5, 1], 0)
            axes.plot(vgs, middle, style, color=color, linewidth=1.3)
            axes.fill_between(vgs, low, high, color=color, alpha=0.18, linewidth=0)
    axes.set(xlabel="Vgs (V)", ylabel="Id (A)", yscale="log" if axes.lines else "linear")


def _draw_trend(axes: Axes, one: xr.Dataset, name: str, size: int = 0) -> None:
    """Draw a figure against temperature, or against the corner if there is one temperature."""
    merit, one = MERITS[name], one.sortby("temp")
    current = merit.unit in ("A", "S")
    statistics = one[f"{name}_stats"] * (1 if current else merit.scale)
    by_corner = one.sizes["temp"] == 1
    for corner, color in enumerate(series_colors(one.sizes["corner"])):
        low, middle, high = statistics[corner].sel(statistic=["min", "median", "max"]).to_numpy().T
        x = [corner + 0.1 * size] if by_corner else one["temp"].to_numpy()
        axes.plot(x, middle, color=color, marker=_MARKERS[size], markersize=4, linewidth=1)
        axes.vlines(x, low, high, color=color, linewidth=1, alpha=0.6)
    if by_corner:
        axes.set_xticks(range(one.sizes["corner"]), one["corner"].to_numpy().tolist())
        axes.set_xlim(-0.5, one.sizes["corner"] - 0.35)
    else:
        axes.set_xlabel("Temperature (\N{DEGREE SIGN}C)")
    if current and (one[name] > 0).any():
        axes.set_yscale("log")
    axes.set_ylabel(f"{merit.label} ({merit.unit if current else merit.shown_unit})")


def _draw_on_off(axes: Axes, one: xr.Dataset, size: int = 0) -> None:
    many = one.sizes["sample"] > 1
    for corner, color in enumerate(series_colors(one.sizes["corner"])):
        on, off = (one[name].to_numpy()[corner, :_MAX_DOTS] for name in ("ion", "ioff"))
        style = {"markersize": 2, "alpha": 0.5, "rasterized": True} if many else {}
        axes.plot(on, off, _MARKERS[size], color=color, **style)  # type: ignore[arg-type]
    axes.set(xlabel="Ion (A)", ylabel="Ioff (A)")
    axes.xaxis.set_major_formatter(EngFormatter())
    axes.xaxis.set_major_locator(MaxNLocator(4))
    if (one["ioff"] > 0).any():
        axes.set_yscale("log")


def _add_legend(figure: Figure, result: xr.Dataset) -> None:
    figure.set_figwidth(figure.get_figwidth() + 1)
    figure.legend(handles=_corner_handles(result), loc="outside right center", frameon=False)


def _corner_handles(result: xr.Dataset) -> list[Line2D]:
    names = result["corner"].to_numpy().tolist()
    pairs = list(zip(names, series_colors(len(names)), strict=True))
    every = math.ceil(len(names) / _MAX_CORNERS_NAMED)
    return [Line2D([], [], color=color, label=name) for name, color in pairs[::every]]


def _at_room(result: xr.Dataset) -> xr.Dataset:
    return result.isel(temp=int(np.abs(result["temp"].to_numpy() - 27).argmin()))


def _room_label(result: xr.Dataset) -> str:
    return f"{float(_at_room(result)['temp']):g} \N{DEGREE SIGN}C"


def _size_labels(result: xr.Dataset) -> list[str]:
    return list(map(size_label, result["w"].to_numpy(), result["l"].to_numpy()))
