"""A comparison of ngspice with the reference, as a figure and as part of a page."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pinchoff.base.numbers import engineering
from pinchoff.comparison.agreement import worst_of
from pinchoff.models.parameters import output_table
from pinchoff.report.charts import COLORS
from pinchoff.report.page import Page, Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DISCRETE = ("region",)
_ROUND_OFF = 1e-16
_CAPTION = (
    "The largest (dot) and the median (foot of the line) relative error of each output. "
    f"Errors under {_ROUND_OFF:g} are drawn at that value."
)


def agreement_figure(result: xr.Dataset) -> "Figure":
    """Draw each output's error under its tolerance."""
    from pinchoff.report.figures import new_figure  # The terminal needs no Matplotlib.

    figure, (axes,) = new_figure(title=f"{result.model}: ngspice against NumPy", panel=(10.4, 3.7))
    families = list(dict.fromkeys(result["family"].to_numpy()))
    ranks = [families.index(family) for family in result["family"].to_numpy()]
    ordered = result.isel(output=np.argsort(ranks, kind="stable"))
    places = np.arange(ordered.sizes["output"])
    worst, median = (ordered[k].to_numpy().clip(_ROUND_OFF, 1e3) for k in ("error", "median_error"))
    for family, color in zip(families, COLORS, strict=False):
        among = ordered["family"].to_numpy() == family
        axes.vlines(places[among], median[among], worst[among], color=color, alpha=0.4, lw=3)
        axes.plot(places[among], worst[among], "o", color=color, label=family, markersize=5)
    axes.step(places, ordered["tolerance"], "--", where="mid", color="#a8200d", label="tolerance")
    axes.set(yscale="log", ylabel="Relative error", xlim=(-0.7, places.size - 0.3))
    axes.set_ylim(_ROUND_OFF / 3, max(1e-4, 5 * worst.max()))
    axes.set_xticks(places, ordered["output"].to_numpy(), rotation=90)
    axes.grid(visible=False, axis="x")
    figure.legend(loc="outside lower center", ncols=7, frameon=False, fontsize=9)
    return figure


def verdict(result: xr.Dataset) -> Verdict:
    """Say in one sentence whether the two agree."""
    extent = f"{result.sizes['output']} outputs at {result.points:,} points"
    if failed := int((~result["passed"]).sum()):
        return Verdict(
            f"{result.model}: MISMATCH with the reference in {failed} of {extent}.", False
        )
    closeness = f"to {float(result['error'].max()):.1e} in all {extent}"
    return Verdict(f"{result.model}: ngspice agrees with the reference {closeness}.", True)


def add_agreement(page: Page, result: xr.Dataset, *, drawn: bool = True) -> None:
    """Add the verdict, the worst output of each family and, if they are `drawn`, all the others."""
    page.paragraph(verdict(result))
    page.paragraph(f"Worst: {_worst_point(worst_of(result), result.points)}")
    rows = []
    for family in dict.fromkeys(result["family"].to_numpy().tolist()):
        entry = worst_of(result.isel(output=result["family"] == family))
        figures = [f"{entry['error'].item():.1e}", f"{entry['tolerance'].item():.0e}"]
        outcome = Verdict("pass" if entry["passed"] else "FAIL", bool(entry["passed"]))
        rows.append([family.capitalize(), entry["output"].item(), *figures, outcome])
    page.table(["Outputs", "Worst", "Error", "Tolerance", "Result"], rows)
    if drawn:
        page.figure(agreement_figure(result), _CAPTION)
        with page.section("The worst point of every output"):
            entries = (result.sel(output=name) for name in result["output"].to_numpy())
            page.bullets(_worst_point(entry, result.points) for entry in entries)


def agreement_text(result: xr.Dataset) -> str:
    """Return what the terminal shows."""
    page = Page()
    add_agreement(page, result, drawn=False)
    return page.text()


def agreement_page(result: xr.Dataset) -> Page:
    """Return the page of `pinchoff compare --report`."""
    page = Page(result.model, "The plugin in ngspice against the NumPy reference")
    add_agreement(page, result)
    with page.section("Card and tools"):
        tools = {k: v for k, v in result.attrs.items() if k.endswith(("version", "hash", "osdi"))}
        page.table(["Tool", "Version"], [[k.replace("_", " "), v] for k, v in tools.items()])
        page.code(result.card)
    return page


def _worst_point(entry: xr.Dataset, points: int) -> str:
    """Say how often and how far an output is off, and give both values at its worst point."""
    name = entry["output"].item()
    at = {key: variable.item() for key, variable in entry.data_vars.items()}
    unit = output_table()[name].unit
    values = [f"{engine} {at[engine]:.10g} {unit}".rstrip() for engine in ("ngspice", "reference")]
    place = [f"{key}={engineering(at[key], digits=6).replace(' ', '')}" for key in ("w", "l")]
    place += [f"{key}={at[key]:.6g}" for key in ("nf", "m", "temp", "vg", "vd", "vs", "vb")]
    words = [f"{name} differs at {at['failing']:,} of {points:,} points" if at["failing"] else name]
    if name not in _DISCRETE:
        size = f"{at['error']:.0%}" if 0.1 <= at["error"] <= 2 else f"{at['error']:.1e}"
        words.append(f"off by up to {size}")
    return f"{', '.join(words)} ({', '.join(values)}) at {' '.join(place)}"
