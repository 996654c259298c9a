"""The pages of `pinchoff twin`: a twin against its kit, and a user's circuit on both."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pinchoff.base.errors import PinchoffError
from pinchoff.base.files import FileName
from pinchoff.base.numbers import engineering
from pinchoff.engines import evaluate
from pinchoff.models.kit import KitDevice, kit_model
from pinchoff.models.model import Model
from pinchoff.models.points import Array, Points
from pinchoff.models.twin import twin_model
from pinchoff.report.charts import Axis, Chart, Trace, overlay, spread
from pinchoff.report.page import Page, Shaded, Verdict
from pinchoff.twins.checking import TwinCheck, TwinDifference
from pinchoff.twins.errors import LIMITS, ErrorSummary, errors_by_group, weak_spots
from pinchoff.twins.folder import Twin

_SIGN_OFF = "A twin is for exploring. Sign off with the kit."
_ALWAYS = (
    "Small differences of large numbers, such as CMRR, PSRR, distortion, systematic offset and the "
    "gain of a stage at the edge of saturation. Check your own circuit, with --check.",
    "Sizes, temperatures and voltages outside those in the table below.",
    "Gain where avalanche sets it and the kit's changes abruptly with size, as that of SKY130's "
    "5 V pMOS does above about 2 V on the drain.",
    "Single Monte Carlo samples. The spread follows the kit's, but the draws are the twin's own.",
)
_COLORS = ("#0072b2", "#d55e00", "#009e73")
_MOST_ROWS, _MOST_CHARTS, _MOST_POINTS = 60, 48, 1500
_GROUP_NAMES = {"all": "saturation", "linear": "linear region", "middle": "middle length"}
_GROUP_NAMES |= {name: f"{name} inversion" for name in ("weak", "moderate", "strong")}
_GROUP_NAMES |= {"room": "27 \N{DEGREE SIGN}C"}
_GROUPS = (
    "Short is below 1.5 times the least length, and long above 8 times. Narrow fingers are below 3 "
    "times the least width. Inversion is weak above a gm/Id of 18/V, and strong below 8/V. "
    "Across bins, the total width lies in another of the kit's bins than a finger. ron is the "
    "resistance of a closed switch, and moscap the gate's capacitance with no drain bias."
)
_RANGES = (("w", "m"), ("l", "m"), ("temp", "\N{DEGREE SIGN}C"))


def twin_page(twin: Twin, pdk_root: FileName | None = None, osdi: Sequence[FileName] = ()) -> Page:
    """Return the page of a twin's errors. With the kit installed, it has the curves of both."""
    kit, fitted = twin._library.kit, twin._library.cards
    about = ", ".join(filter(None, [twin.revision, twin.licence]))
    page = Page(f"The twin of {kit.title}", about and f"Fitted to {about}")
    page.paragraph(
        f"{_SIGN_OFF} Each cell is the median and the 90th percentile of the error, on sizes that "
        "the fit did not see: vgs in mV, and the rest in percent by which the larger exceeds the "
        "smaller. Saturated devices are compared at equal current, as a circuit would bias them; "
        "id and the linear region at equal voltages. thermal and flicker are noise powers."
    )
    corner, cards = next(iter(fitted.cards.items()))
    overall = {name: errors_by_group(card)["all"] for name, card in cards.items()}
    _errors_table(page, "Device", overall, f"At {corner}")
    page.heading("Where not to trust it")
    page.bullets(_ALWAYS)
    spots = [
        (device, _named(group), ", ".join(f"{q} {_size(q, e)} {_unit(q)}" for q, e in at.items()))
        for (device, group), at in weak_spots(fitted).items()
    ]
    if spots:
        caption = "Large errors: one point in ten is further off than this, at the worst corner"
        page.table(["Device", "Where", "Errors"], spots, caption)
    ranges = [
        (
            name,
            *(_span(card.info.valid.get(key), unit) for key, unit in _RANGES),
            f"{card.supply:g} V",
        )
        for name, card in cards.items()
    ]
    page.table(["Device", "Finger", "Length", "Temperature", "Supply"], ranges, "Fitted range")
    page.heading("Devices")
    page.paragraph(_GROUPS)
    for name in cards:
        with page.section(name, expanded=name == next(iter(cards))):
            errors = {one: errors_by_group(at[name]) for one, at in fitted.cards.items()}
            rows = {one: groups["all"] for one, groups in errors.items()}
            _errors_table(page, "Corner", rows, "By corner")
            if variants := fitted.variants.get(corner, {}).get(name):
                rows = {label: errors_by_group(card)["all"] for label, card in variants.items()}
                _errors_table(page, "Setting", rows, f"What other settings change, at {corner}")
            groups = {_named(group): found for group, found in errors[corner].items()}
            _errors_table(page, "Where", groups, f"By size, region and temperature, at {corner}")
            source = kit.name if kit.is_shipped else kit.file
            _curves(page, KitDevice(source, name, corner=corner, pdk_root=pdk_root), osdi)
    return page


def _named(group: str) -> str:
    return _GROUP_NAMES.get(group, group).replace(" ", "\N{NO-BREAK SPACE}")


def _span(ends: tuple[float, float] | None, unit: str) -> str:
    return " to ".join(engineering(end, unit) for end in ends or ())


def _unit(quantity: str) -> str:
    return "mV" if quantity == "vgs" else "%"


def _size(quantity: str, error: float) -> str:
    size = error if quantity == "vgs" else 100 * math.expm1(error)
    return f"{size:.{int(size < 2.95)}f}"


def _errors_table(
    page: Page, first: str, rows: Mapping[str, Mapping[str, ErrorSummary]], caption: str
) -> None:
    quantities = [q for q in LIMITS if any(q in errors for errors in rows.values())]

    def cell(quantity: str, error: ErrorSummary | None) -> Shaded | None:
        if error is None:
            return None
        text = f"{_size(quantity, error.median)}/{_size(quantity, error.p90)}"
        return Shaded(text, max(error.level - 0.4, 0) / 1.6)

    body = [[name, *(cell(q, at.get(q)) for q in quantities)] for name, at in rows.items() if at]
    page.table([first, *quantities], body, caption)


def _curves(page: Page, given: KitDevice, osdi: Sequence[FileName]) -> None:
    try:
        kit = kit_model(replace(given, osdi=osdi))
        charts = list(_device_charts(kit, twin_model(given)))
    except PinchoffError as error:
        page.paragraph(f"The kit's curves are left out: {error}")
        return
    legend = {f"L = {engineering(l, 'm')}": c for l, c in zip(_lengths(kit), _COLORS, strict=True)}
    width = engineering(kit.nearest_valid("w", 2e-6), "m")
    caption = f"Dots: kit. Lines: twin. W = {width}; Vds or Vgs is half the supply."
    page.charts(charts, caption, legend)


def _lengths(model: Model) -> list[float]:
    return [model.nearest_valid("l", times * model.info.valid["l"][0]) for times in (1, 3, 12)]


def _device_charts(kit: Model, twin: Model) -> Iterator[Chart]:
    volts = np.linspace(0, kit.supply, 25)
    w, l = kit.nearest_valid("w", 2e-6), np.array(_lengths(kit))[:, None]
    swept, half = kit.polarity * volts, kit.polarity * kit.supply / 2
    plans = (
        ("|Vgs| (V)", Points(w=w, l=l, vg=swept, vd=half), {"id": "A", "gm_id": "1/V", "cgg": "F"}),
        ("|Vds| (V)", Points(w=w, l=l, vg=half, vd=swept), {"gds": "S"}),
    )
    for label, points, units in plans:
        theirs, ours = (evaluate(model, points, list(units)) for model in (kit, twin))
        for name, unit in units.items():
            rows = zip(np.abs(theirs[name]), np.abs(ours[name]), _COLORS, strict=True)
            traces = [trace for row in rows for trace in overlay(volts, *row)]
            yield Chart(Axis(label), Axis(f"{name} ({unit})", log=unit != "1/V"), traces)


def check_page(result: TwinCheck, *, whole: bool = False) -> Page:
    """Return a circuit's results on the kit and on the twin: the `whole` page, or a terminal's."""
    subtitle = ", ".join([result.netlist, *(f"section {name}" for name in result._sections)])
    page = Page(f"{result.kit} and its twin", subtitle) if whole else Page()
    verdict = Verdict(result.summary, result.passed)
    if whole:
        page.paragraph(verdict)
        page.paragraph(_SIGN_OFF)
    for title, every in ("measurement", result.measurements), ("waveform, peak", result.waveforms):
        shown = list(every)
        if not whole and len(every) > _MOST_ROWS:
            shown = sorted(every, key=lambda one: one.passed)[:_MOST_ROWS]
        if shown:
            page.table([title, "kit", "twin", "error", ""], map(_row, shown))
        if more := len(every) - len(shown):
            page.paragraph(f"and {more} more; see --report or --json")
    if not whole:
        page.paragraph(verdict)
        return page
    drawn = [one for one in result.waveforms if one._plots[0].vectors[one.name].size > 1]
    drawn.sort(key=lambda one: one.passed)
    caption = f"The first {_MOST_CHARTS} waveforms" if len(drawn) > _MOST_CHARTS else "Waveforms"
    legend = {"Kit": _COLORS[0], "Twin": _COLORS[1]}
    page.charts(map(_waveform, drawn[:_MOST_CHARTS]), caption, legend, large=True)
    return page


def _row(one: TwinDifference) -> list[object]:
    name = ": ".join(filter(None, [one.analysis, one.name]))
    values = (f"{value:.5g}" for value in (one.kit, one.twin))
    return [name, *values, one.remark, "" if one.passed else Verdict("FAIL", False)]


def _waveform(one: TwinDifference) -> Chart:
    spectrum, traces = one._plots[0].scale == "frequency", []
    in_magnitude = spectrum and not one.unit
    for plot, color in zip(one._plots, _COLORS, strict=False):
        if one.name in plot.vectors:
            kept = spread(plot.axis.size, _MOST_POINTS)
            x, values = plot.axis[kept], plot.vectors[one.name][kept]
            y: Array = np.abs(values) if in_magnitude else values.real.copy()
            # A nested sweep starts again, and no line should lead back there.
            restarts = np.flatnonzero(np.diff(x) * (x[1] - x[0]) < 0) + 1
            x, y = (np.insert(one, restarts, np.nan) for one in (x, y))
            traces.append(Trace(x, y, color, "line"))
    return Chart(Axis(one._plots[0].scale, log=spectrum), Axis(one.name, log=in_magnitude), traces)
