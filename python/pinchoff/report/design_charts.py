"""The page of gm/ID design charts, drawn from a look-up table."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pinchoff.base.numbers import BOLTZMANN, ZERO_CELSIUS, engineering, significant
from pinchoff.base.resources import cache_dir
from pinchoff.models.points import Array
from pinchoff.report.figures import COLORS, new_figure
from pinchoff.report.page import Page

Curves = Mapping[str, Array]

_LEVELS = (5, 10, 15, 20)
_LABELS = {
    "vgs": "|Vgs| (V)",
    "gm_id": "gm/Id (S/A)",
    "density": "Id/W (A/\N{MICRO SIGN}m)",
    "gain": "Intrinsic gain gm/gds",
    "ft": "fT (GHz)",
    "merit": "fT \N{MULTIPLICATION SIGN} gm/Id (GHz/V)",
    "gamma": "White noise factor, Sid/(4kT gm)",
    "corner": "Flicker noise corner (Hz)",
}
_LOGARITHMIC = ("density", "ft", "corner")
# Each section's caption, and the x and y of its panels.
_SECTIONS = {
    "Efficiency and current density": (
        "Choose gm/Id, then read the gate bias and the current that a micrometre carries.",
        [("vgs", "gm_id"), ("vgs", "density"), ("gm_id", "density")],
    ),
    "Gain and speed": (
        "fT is gm/(2\N{GREEK SMALL LETTER PI} Cgg), with the overlap included.",
        [("gm_id", "gain"), ("gm_id", "ft"), ("gm_id", "merit")],
    ),
    "Noise": (
        "The corner is the flicker noise at 1 Hz over the white noise, as for a slope of 1/f.",
        [("gm_id", "gamma"), ("gm_id", "corner")],
    ),
}


def design_page(table: xr.Dataset) -> Page:
    """Chart a table at the drain bias nearest half the supply, and the least body bias."""
    cut = table.sel(vds=table.attrs["supply"] / 2, vsb=0, method="nearest")
    lengths = cut.load()["l"].to_numpy()
    by_length = {length: _curves(cut.sel(l=length)) for length in lengths}
    picks = lengths[np.linspace(0, lengths.size - 1, len(COLORS)).round().astype(int)]
    charted = {engineering(length, "m", 4): by_length[length] for length in picks}
    conditions = (
        f"W = {engineering(float(cut['w']), 'm', 4)}, |Vds| = {float(cut['vds']):g} V, "
        f"|Vsb| = {float(cut['vsb']):g} V, {float(cut['temp']):g} \N{DEGREE SIGN}C"
    )
    page = Page(f"Design charts: {table.attrs['title']}", conditions)
    for heading, (caption, panels) in _SECTIONS.items():
        if heading == "Noise" and "sid_white" not in table:
            continue
        page.heading(heading)
        page.figure(_figure(charted, panels), caption)
    page.heading("Read-off values")
    page.paragraph(
        "Every length in the table, interpolated between its gate voltages. Where a gm/Id is "
        "reached more than once, the values are those at the highest current."
    )
    for level in _LEVELS:
        with page.section(f"gm/Id = {level} S/A", expanded=level == 15):
            columns = [name for name in _LABELS if name not in ("gm_id", "merit")]
            rows = [
                [1e6 * l, *map(_cell, columns, _read_off(curves, level, columns))]
                for l, curves in by_length.items()
            ]
            page.table(["L (\N{MICRO SIGN}m)", *(_LABELS[name] for name in columns)], rows)
    with page.section("The model"):
        text = table.attrs.get("card") or table.attrs["foreign_model"]
        page.code(text.replace(f"{cache_dir()}/", ""))
    return page


def _curves(cut: xr.Dataset) -> dict[str, Array]:
    """Return one length's figures against the gate voltage; NaN where one has no meaning."""

    def positive(name: str) -> Array:
        if name not in cut:  # A table may lack noise.
            return np.full(cut["vgs"].size, np.nan)
        return cut[name].where(cut[name] > 0).to_numpy()

    gm, current, white = positive("gm"), positive("id"), positive("sid_white")
    ft = gm / (2 * math.pi * positive("cgg")) / 1e9
    return {
        "vgs": cut["vgs"].to_numpy(),
        "gm_id": gm / current,
        "density": current / (1e6 * float(cut["w"]) * cut.attrs.get("instance_m", 1)),
        "gain": gm / positive("gds"),
        "ft": ft,
        "merit": ft * gm / current,
        "gamma": white / (4 * BOLTZMANN * (float(cut["temp"]) + ZERO_CELSIUS) * gm),
        "corner": positive("sid_flicker") / white,
    }


def _from_peak(curves: Curves) -> dict[str, Array]:
    """Leave out the leakage below the peak of gm/Id, where the curves would fold back."""
    peak = np.nan_to_num(curves["gm_id"]).argmax()
    return {name: values[peak:] for name, values in curves.items()}


def _figure(by_length: Mapping[str, Curves], panels: Sequence[tuple[str, str]]) -> Figure:
    figure, axes = new_figure(1, len(panels), panel=(3.5 + 1.3 / len(panels), 3.9))
    for one, (x, y) in zip(axes, panels, strict=True):
        drawn = [_from_peak(c) if x == "gm_id" else c for c in by_length.values()]
        for curves, color in zip(drawn, COLORS, strict=False):
            one.plot(curves[x], curves[y], color=color, marker="." if curves[x].size < 8 else "")
        one.set(xlabel=_LABELS[x], ylabel=_LABELS[y])
        if not any(np.isfinite(curves[y]).any() for curves in drawn):
            one.text(0.5, 0.5, "None at this bias", ha="center", transform=one.transAxes)
        elif y in _LOGARITHMIC or (y == "gain" and one.get_ylim()[1] > 300):
            one.set_yscale("log")
        elif y == "gamma":
            one.set_ylim(0, min(one.get_ylim()[1], 3))  # It soars outside saturation.
    figure.legend(
        axes[0].lines, by_length, title="L", loc="outside right center", frameon=False, fontsize=8
    )
    return figure


def _read_off(curves: Curves, gm_id: float, columns: Sequence[str]) -> list[float | None]:
    """Return each figure where gm/Id last falls through a level, or None if it does not."""
    curves = _from_peak(curves)
    levels = curves["gm_id"]
    cells = np.flatnonzero((levels[:-1] >= gm_id) & (levels[1:] < gm_id))
    if not cells.size:
        return [None] * len(columns)
    cell = cells[-1]  # Of several solutions, that of highest current.
    part = (levels[cell] - gm_id) / (levels[cell] - levels[cell + 1])
    values = []
    for name in columns:
        low, high = curves[name][cell : cell + 2]
        value = low * (high / low) ** part if name in _LOGARITHMIC else low + part * (high - low)
        values.append(significant(value, 3) if math.isfinite(value) else None)
    return values


def _cell(name: str, value: float | None) -> str | float | None:
    """Give an SI prefix to the figures that span decades and have none in their unit."""
    return engineering(value) if value is not None and name in ("density", "corner") else value
