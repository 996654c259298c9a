"""The figure of measurements as they were read."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from pinchoff.base.errors import InputError
from pinchoff.data.records import Measurements, Transistor
from pinchoff.report.figures import new_figure, series_colors

MAX_DEVICES = 12
_MAX_CURVES = 40
_MAX_LEGEND = 8


def measured_figure(data: Measurements) -> Figure:
    """Draw the gate and drain sweeps of each device, or of an even choice of many."""
    if not data.transistors:
        raise InputError("there are no drain currents to plot")
    count = len(data.transistors)
    shown = [
        data.transistors[i]
        for i in np.unique(np.linspace(0, count - 1, MAX_DEVICES).round().astype(int))
    ]
    title = f"{len(shown)} of {count} devices and temperatures" if len(shown) < count else ""
    columns = 2 if len(shown) < 3 else 4
    figure, axes = new_figure(math.ceil(2 * len(shown) / columns), columns, title=title)
    for device, transfer, output in zip(shown, axes[::2], axes[1::2], strict=False):
        _draw(transfer, device, "vg", "vd")
        _draw(output, device, "vd", "vg")
    for unused in axes[2 * len(shown) :]:
        unused.remove()
    return figure


def _draw(axes: Axes, device: Transistor, along: str, held: str) -> None:
    curves = [curve for curve in device.curves if curve.swept == along]
    curves = curves[:: len(curves) // _MAX_CURVES + 1]
    for curve, color in zip(curves, series_colors(len(curves)), strict=True):
        label = f"{held.capitalize()} = {getattr(curve, held)[0]:.3g} V"
        label += f", Vb = {curve.vb[0]:.3g} V" if curve.vb[0] != curve.vs[0] else ""
        x, y = getattr(curve, along), np.abs(curve.id) * device.m
        axes.plot(x, y, ".-", color=color, label=label, markersize=3)
    if curves:
        handles = list(axes.lines)[:: math.ceil(len(curves) / _MAX_LEGEND)]
        axes.legend(handles=handles, fontsize=7, frameon=False)
    for curve in device.curves:
        if curve.swept not in ("vg", "vd") or not curves:
            x, y = getattr(curve, along), np.abs(curve.id) * device.m
            axes.plot(x, y, ".", color="#888888", markersize=3)
    if along == "vg" and any(np.any(line.get_ydata()) for line in axes.lines):
        axes.set_yscale("log", nonpositive="mask")
    else:
        axes.yaxis.set_major_formatter(EngFormatter())
    axes.set(xlabel=f"{along.capitalize()} (V)", ylabel="|Id| (A)")
    axes.set_title(f"{device.name[:40]} at {device.temp:g} \N{DEGREE SIGN}C", fontsize=10)
