"""Measured over simulated curves: each transistor's, then capacitances, leakages and noise."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pinchoff.base.numbers import engineering
from pinchoff.data.records import TERMINALS, GateCapacitance, JunctionSweep, Terminal
from pinchoff.fitting.points import METRICS
from pinchoff.fitting.scoring import OTHERS, TITLES, CurveScore, DeviceScore, Score
from pinchoff.models.points import Array
from pinchoff.report.charts import COLORS, Axis, Chart, Trace, overlay, spread
from pinchoff.report.fit.trends import (
    NAMES,
    Sweep,
    SweepFamily,
    VoltageNames,
    families,
    sweeps_along,
)
from pinchoff.report.page import Page, Verdict

_OTHER_LABELS = {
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


class _Detail(NamedTuple):
    """The most families of each kind of sweep, sweeps in a family, and points on a sweep."""

    families: int
    sweeps: int
    points: int


# For up to this many devices; the page then stays within a few megabytes.
_DETAILS = {
    15: _Detail(4, 8, 80),
    60: _Detail(3, 8, 40),
    120: _Detail(1, 6, 30),
    300: _Detail(1, 3, 20),
}
_FLOOR_COLOR = "#888888"
_MOST_SCATTERED = 10  # times the points on a sweep
_Series = tuple[Array, Array, Array]


def error_text(error: float) -> str:
    """Return an error as the terminal shows it, or a dash for none."""
    return f"{error:.3f}" if np.isfinite(error) else "\N{EN DASH}"


def sized(name: str, w: float, l: float) -> str:
    """Return a name after its size, unless it starts with that already."""
    size = f"W={engineering(w, 'm')} L={engineering(l, 'm')}"
    return name if name.startswith(size) else f"{size}, {name}"


def add_devices(page: Page, score: Score) -> None:
    """Add a collapsible section of charts for each device."""
    if not score.devices:
        return
    page.heading("Devices")
    page.paragraph(
        "Dots are measured and lines simulated. Both sets of slopes are differences between "
        "neighbouring points. Nothing below the dashed noise floor is scored."
        + (" The signs of currents are reversed." if score.card.polarity < 0 else "")
    )
    devices = _drawn(score)
    if len(devices) < len(score.devices):
        page.paragraph(
            f"Of {len(score.devices)} devices, the {len(devices)} with the largest errors are "
            "drawn. The errors are those of all."
        )
    detail = next(detail for count, detail in _DETAILS.items() if len(devices) <= count)
    for device in devices:
        why = score.outliers.get(device.points.label)
        title = Verdict(f"Outlier: {_title(device)}", passed=False) if why else _title(device)
        with page.section(title, expanded=len(devices) <= 2):
            if why:
                page.paragraph(f"Left out of the fit: {why}.")
            _add_device(page, device, NAMES[score.card.polarity], detail)


def _drawn(score: Score) -> list[DeviceScore]:
    def size(device: DeviceScore) -> tuple[float, ...]:
        transistor = device.points.transistor
        return transistor.l, transistor.w, transistor.temp

    worst = sorted(score.devices, key=lambda d: -np.nansum([d.errors[m] for m in METRICS]))
    return sorted(worst[: max(_DETAILS)], key=lambda device: (size(device), device.points.label))


def _title(device: DeviceScore) -> str:
    size = device.points.transistor
    errors = ", ".join(f"{text} {error_text(device.errors[m])}" for m, text in TITLES.items())
    return f"{sized(device.points.label, size.w, size.l)}: {errors}"


def _add_device(page: Page, device: DeviceScore, names: VoltageNames, detail: _Detail) -> None:
    kinds: dict[Terminal, tuple[str, str, str]] = {
        "vg": ("Gate", names.vgs, names.vds),
        "vd": ("Drain", names.vds, names.vgs),
    }
    # The off current is on the chart of the drain current.
    others = {name: both for name, both in device.others.items() if name != "off_current"}
    loose = np.ones(device.points.id.size, dtype=bool)
    total, drawn = 0, []
    for swept, (terminal, along, other) in kinds.items():
        sweeps = sweeps_along(device.points, swept)
        total += len(sweeps)
        for sweep in sweeps:
            loose[sweep.at] = False
        for family in families(sweeps, other, names.vsb, detail.families, detail.sweeps):
            drawn += [sweep.at.size for _, sweep in family.sweeps]
            charts = _charts(device, family, swept, Axis(f"{along} (V)"), others, detail.points)
            page.charts(charts, f"{terminal} sweeps at {family.title}", _colors(family))
    if len(drawn) < total or max(drawn, default=0) > detail.points:
        page.paragraph(
            f"Thinned: {len(drawn)} of {total} sweeps are drawn, with at most {detail.points} "
            "points each. The errors use all."
        )
    if loose.any():
        _add_scattered(page, device, np.flatnonzero(loose).tolist(), names, detail)


def _colors(family: SweepFamily) -> dict[str, str]:
    return dict(zip(dict.fromkeys(label for label, _ in family.sweeps), COLORS, strict=False))


def _charts(
    device: DeviceScore,
    family: SweepFamily,
    swept: Terminal,
    voltage: Axis,
    others: Mapping[str, Array],
    most_points: int,
) -> Iterator[Chart]:
    colors, floor = _colors(family), device.points.floor
    traces: dict[str, list[Trace]] = defaultdict(list)
    for label, sweep in family.sweeps:
        for name, (x, measured, simulated) in _series(device, sweep, swept, others).items():
            known = np.flatnonzero(np.isfinite(measured))
            at = known[spread(known.size, most_points)]
            if name == "gm/Id":
                # Each is drawn against its own current, so that no threshold error shows.
                traces[name] += [
                    Trace(x[1, at], simulated[at], colors[label], "line"),
                    Trace(x[0, at], measured[at], colors[label], "dots"),
                ]
            elif at.size:
                traces[name] += overlay(x[at], measured[at], simulated[at], colors[label])
    ends = np.concatenate([sweep.x[[0, -1]] for _, sweep in family.sweeps])
    guide = Trace(np.array([ends.min(), ends.max()]), np.full(2, floor), _FLOOR_COLOR, "guide")
    yield Chart(voltage, Axis("Id (A)"), traces["Id"])
    yield Chart(voltage, Axis("Id (A)", log=True, least=floor / 100), [guide, *traces["Id"]])
    yield Chart(voltage, Axis("gm (S)"), traces["gm"])
    yield Chart(Axis("Id (A)", log=True, least=floor), Axis("gm/Id (S/A)"), traces["gm/Id"])
    yield Chart(voltage, Axis("gds (S)", log=True, least=floor / 100), traces["gds"])
    for name, both in others.items():
        least = float(np.nanmin(both[0])) / 100
        yield Chart(voltage, Axis(_OTHER_LABELS[name], log=True, least=least), traces[name])


def _series(
    device: DeviceScore, sweep: Sweep, swept: Terminal, others: Mapping[str, Array]
) -> dict[str, _Series]:
    """Return each quantity along a sweep, as its abscissa and measured and simulated values."""
    both = np.array([device.points.id[sweep.at], device.current[sweep.at]])
    series = {"Id": (sweep.x, both[0], both[1])}
    series |= {name: (sweep.x, v[0, sweep.at], v[1, sweep.at]) for name, v in others.items()}
    step, middle = np.diff(sweep.x), (sweep.x[1:] + sweep.x[:-1]) / 2
    clear = np.minimum(both[0, 1:], both[0, :-1]) >= device.points.floor
    with np.errstate(all="ignore"):
        slope = np.diff(both) / step
        if swept == "vd":
            series["gds"] = (middle, np.where(clear, slope[0], np.nan), slope[1])
        else:
            ratio, current = np.diff(np.log(both)) / step, np.sqrt(both[:, 1:] * both[:, :-1])
            series["gm"] = (middle, slope[0], slope[1])
            series["gm/Id"] = (current, np.where(clear, ratio[0], np.nan), ratio[1])
    return series


def _add_scattered(
    page: Page, device: DeviceScore, loose: list[int], names: VoltageNames, detail: _Detail
) -> None:
    at = np.array(loose)[spread(len(loose), _MOST_SCATTERED * detail.points)]
    points = device.points
    measured, simulated = points.id[at], device.current[at]
    current = Axis("Id (A)", log=True, least=points.floor / 100)
    charts = [parity(current, measured, simulated)]
    for name, volts in zip(
        names, (points.vg - points.vs, points.vd - points.vs, points.vs), strict=True
    ):
        traces = [
            Trace(volts[at], simulated, COLORS[1], "crosses"),
            Trace(volts[at], measured, COLORS[0], "dots"),
        ]
        if np.ptp(volts[at]) > 1e-3:
            charts.append(Chart(Axis(f"{name} (V)"), current, traces))
    caption = f"Points on no sweep of the gate or drain ({at.size} of {len(loose)} drawn)."
    page.charts(charts, caption, {"measured": COLORS[0], "simulated": COLORS[1]})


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
    """Add a part for each kind of data beothers drain current."""
    for kind, curves in score.curves.items():
        if curves:
            page.heading(OTHERS[kind].capitalize())
            _add_structures(page, curves, kind)
    _add_parities(page, score)


def _add_parities(page: Page, score: Score) -> None:
    pairs = defaultdict(list)
    for device in score.kept:
        for name, both in device.others.items():
            pairs[name].append(both[:, np.isfinite(both[0])])
    if pairs:
        page.heading(", ".join(OTHERS[name] for name in pairs).capitalize())
        at_one_hertz = " Flicker noise is at 1 Hz." if "sid_flicker" in pairs else ""
        page.paragraph(f"Simulated against measured; the curves are under Devices.{at_one_hertz}")
    with page.abreast():
        for name, parts in pairs.items():
            both = np.hstack(parts)
            measured, simulated = both[:, spread(both.shape[1], _MOST_PAIRS)]
            axis = Axis(_OTHER_LABELS[name], log=True, least=float(measured.min()) / 1000)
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
