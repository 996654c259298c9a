"""Capacitances, leakages and noise."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pinchoff.base.numbers import engineering
from pinchoff.data.records import TERMINALS, GateCapacitance, JunctionSweep
from pinchoff.fitting.scoring import CurveScore, DeviceScore, Score
from pinchoff.fitting.summary import OTHERS
from pinchoff.models.points import Array
from pinchoff.report.charts import COLORS, Axis, Chart, Trace, overlay, spread
from pinchoff.report.fit.errors import error_text, sized
from pinchoff.report.page import Page

SIDE_LABELS = {
    "isub": "Isub (A)",
    "gate_current": "|Ig| (A)",
    "off_current": "Ioff (A)",
    "sid_thermal": "thermal (A\N{SUPERSCRIPT TWO}/Hz)",
    "sid_flicker": "flicker (A\N{SUPERSCRIPT TWO}/Hz)",
}
_UNSCORED = "#b4bac1"
_MOST_STRUCTURES = 24
_MOST_POINTS = 110
_MOST_PAIRS = 1500
_MOST_AMPS = 1.0  # a diode's law runs far past what the probes let through


def side_data(device: DeviceScore) -> dict[str, Array]:
    """Return the size of each leakage and noise as measured, NaN where unscored, and simulated."""
    found = {}
    for side in device.sides:
        measured = np.full(side.measured.size, np.nan)
        measured[side.at] = side.measured[side.at]
        found[side.name] = np.abs([measured, device.simulated[side.output]])
    return found


def parity(axis: Axis, measured: Array, simulated: Array) -> Chart:
    """Return simulated against measured values, with the line on which they are equal."""
    equal = np.sort(measured[measured > 0])
    equal = equal[spread(equal.size, 2)]
    return Chart(
        axis._replace(label=f"Measured {axis.label}"),
        axis._replace(label=f"Simulated {axis.label}"),
        [Trace(measured, simulated, COLORS[0], "dots"), Trace(equal, equal, COLORS[1], "guide")],
    )


def add_other_curves(page: Page, score: Score) -> None:
    """Add a part for each kind of data besides drain current."""
    for kind, curves in score.curves.items():
        if curves:
            page.heading(OTHERS[kind].capitalize())
            _add_structures(page, curves, kind)
    _add_parities(page, score)


def _add_parities(page: Page, score: Score) -> None:
    pairs = defaultdict(list)
    for device in score.kept:
        for name, both in side_data(device).items():
            pairs[name].append(both[:, np.isfinite(both[0])])
    if pairs:
        page.heading(", ".join(OTHERS[name] for name in pairs).capitalize())
        at_one_hertz = " Flicker noise is at 1 Hz." * ("sid_flicker" in pairs)
        page.paragraph(f"Simulated against measured; the curves are under Devices.{at_one_hertz}")
    with page.abreast():
        for name, parts in pairs.items():
            both = np.hstack(parts)
            measured, simulated = both[:, spread(both.shape[1], _MOST_PAIRS)]
            axis = Axis(SIDE_LABELS[name], log=True, least=float(measured.min()) / 1000)
            caption = f"{measured.size} of {both.shape[1]} points, from {len(parts)} devices"
            page.charts([parity(axis, measured, simulated)], caption, {})


def _add_structures(page: Page, curves: Sequence[CurveScore], kind: str) -> None:
    structures = defaultdict(list)
    for scored in curves:
        structures[_structure(scored.curve)].append(scored)
    titles = list(structures)
    shown = [titles[index] for index in spread(len(titles), _MOST_STRUCTURES)]
    text = "Dots are measured and lines simulated; each curve's error is in brackets."
    if not all(scored.counted.all() for scored in curves):
        text += " Grey dots are outside the range that is fitted and scored."
    if kind == "junction_current":
        text += " The errors ignore differences below a few pA, which is the instrument's noise."
    drawn = [structures[t][i] for t in shown for i in spread(len(structures[t]), len(COLORS))]
    if len(drawn) < len(curves) or any(one.simulated.size > _MOST_POINTS for one in drawn):
        text += (
            f" Thinned: {len(drawn)} of {len(curves)} curves are drawn, with at most "
            f"{_MOST_POINTS} points each. The errors use all."
        )
    page.paragraph(text)
    with page.abreast():
        for title in shown:
            _add_structure(page, title, [one for one in structures[title] if one in drawn], kind)


def _structure(curve: GateCapacitance | JunctionSweep) -> str:
    if isinstance(curve, JunctionSweep):
        area, perimeter = f"{1e12 * curve.area:.6g}", engineering(curve.perimeter, "m")
        return f"{curve.name}, {area} \N{MICRO SIGN}m\N{SUPERSCRIPT TWO}, perimeter {perimeter}"
    return sized(curve.name, curve.w, curve.l)


def _add_structure(page: Page, title: str, curves: Sequence[CurveScore], kind: str) -> None:
    is_current = kind == "junction_current"
    traces: dict[str, list[Trace]] = defaultdict(list)
    legend: dict[str, str] = {}
    least = np.inf
    for scored, color in zip(curves, COLORS, strict=False):
        label, along, x, measured = _described(scored.curve)
        at = np.argsort(x)[spread(x.size, _MOST_POINTS)]
        x, counted, both = x[at], scored.counted[at], np.array([measured, scored.simulated])[:, at]
        measured, simulated = np.abs(both) if is_current else both
        if is_current:
            simulated = np.where(simulated <= max(_MOST_AMPS, measured.max()), simulated, np.nan)
        least = min(least, np.abs(measured[measured != 0]).min(initial=np.inf) / 100)
        traces[along] += [Trace(x[~counted], measured[~counted], _UNSCORED, "dots")]
        traces[along] += overlay(x, np.where(counted, measured, np.nan), simulated, color)
        text = f"{label} ({error_text(scored.error)})"
        legend[f"{text} #{len(legend) + 1}" if text in legend else text] = color
    y = Axis("|Current| (A)", log=True, least=least) if is_current else Axis("Capacitance (F)")
    charts = [Chart(Axis(f"{along} (V)"), y, parts) for along, parts in traces.items()]
    page.charts(charts, title, legend)


def _described(curve: GateCapacitance | JunctionSweep) -> tuple[str, str, Array, Array]:
    """Return a curve's label, the name and values of its voltage, and what was measured."""
    if isinstance(curve, JunctionSweep):
        return f"{curve.temp:g} C", "Bulk minus junction", curve.voltage, curve.value
    swept = max(TERMINALS, key=lambda name: round(float(np.ptp(getattr(curve, name))), 3))
    label = f"{curve.kind.capitalize()}, {curve.setup}, {curve.temp:g} C"
    return label, swept.capitalize(), getattr(curve, swept), curve.capacitance
