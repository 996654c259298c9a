"""Threshold and drive against length, width and temperature, and the sweeps that give them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pinchoff.base.numbers import engineering
from pinchoff.data.merit import THRESHOLD_CURRENT, threshold
from pinchoff.data.records import Terminal, Transistor
from pinchoff.fitting.points import LEAST_VDS, Device, Index
from pinchoff.fitting.scoring import DeviceScore, Score
from pinchoff.models.points import Array
from pinchoff.report.charts import COLORS, Axis, Chart, Trace, overlay, spread
from pinchoff.report.page import Page

_MICRON = "\N{MICRO SIGN}m"
_ALONG = {
    "l": Axis(f"L ({_MICRON})", log=True),
    "w": Axis(f"W ({_MICRON})", log=True),
    "temp": Axis("Temperature (C)"),
}
_MOST_SERIES = 5
_Bias = tuple[float, ...]


class Sweep(NamedTuple):
    """A device's points in order of rising `x`, which is Vgs or Vds; `other` is the other.

    It `conducts` if its current rises above the noise floor.
    """

    at: Index
    x: Array
    other: float
    vsb: float
    conducts: bool


class SweepFamily(NamedTuple):
    """Sweeps with one voltage in common, as a title and each sweep by its label."""

    title: str
    sweeps: Sequence[tuple[str, Sweep]]


class VoltageNames(NamedTuple):
    """What to call the voltages, whose signs are reversed for a p-channel device."""

    vgs: str
    vds: str
    vsb: str


NAMES = {1: VoltageNames("Vgs", "Vds", "Vsb"), -1: VoltageNames("Vsg", "Vsd", "Vbs")}


def setting(volts: Array) -> Array:
    """Round voltages so that those read back from one setting are equal."""
    return np.asarray(np.round(volts * 500) / 500 + 0.0)


def sweeps_along(device: Device, swept: Terminal) -> list[Sweep]:
    """Return the sweeps of the gate or of the drain."""
    vgs, vds = device.vg - device.vs, device.vd - device.vs
    x, other = (vgs, vds) if swept == "vg" else (vds, vgs)
    clear = (np.abs(device.id) >= device.floor) & (np.abs(vds) >= LEAST_VDS)
    sweeps, start = [], 0
    for curve in device.transistor.curves:
        if curve.swept == swept:
            at = start + np.argsort(x[start : start + curve.id.size], kind="stable")
            fixed = np.round([other[at].mean(), device.vs[at].mean()], 3) + 0.0
            sweeps.append(Sweep(at, x[at], float(fixed[0]), float(fixed[1]), bool(clear[at].any())))
        start += curve.id.size
    return sweeps


def families(
    sweeps: Sequence[Sweep], other: str, body: str, most_families: int, most_sweeps: int
) -> list[SweepFamily]:
    """Group sweeps by the fixed voltage that takes fewer values, and thin them evenly."""
    by_body = most_families == 1 or len({s.vsb for s in sweeps}) <= len({s.other for s in sweeps})
    shared, varied = (body, other) if by_body else (other, body)
    groups = defaultdict(list)
    for sweep in sweeps:
        key, value = (sweep.vsb, sweep.other) if by_body else (sweep.other, sweep.vsb)
        groups[key].append((value, sweep))
    keys, result = sorted(groups, key=abs), []
    for key in (keys[index] for index in spread(len(keys), most_families)):
        members = sorted(groups[key], key=lambda member: member[0])
        if len(members) > most_sweeps:
            members = [member for member in members if member[1].conducts] or members
        chosen = (members[index] for index in spread(len(members), most_sweeps))
        labelled = [(f"{value:g} V", sweep) for value, sweep in chosen]
        result.append(SweepFamily(f"{shared} = {key:g} V, and {varied} =", labelled))
    return result


class _Figure(NamedTuple):
    """A figure of merit, as measured and simulated for each device that has it."""

    axis: Axis
    values: Mapping[Transistor, Array]


def add_trends(page: Page, score: Score) -> None:
    """Add the figures of merit, at biases that most devices share."""
    devices, names = score.kept, NAMES[score.card.polarity]
    if not devices:
        return
    vsb = min((v for d in devices for v in np.unique(setting(d.points.vs)).tolist()), key=abs)
    drive, drive_text = _drive(devices, vsb, score.card.supply, names)
    figures = [*_thresholds(devices, vsb, score.card.supply, names), *drive]
    if not figures:
        return
    page.heading("Threshold and drive")
    level = f"{engineering(THRESHOLD_CURRENT, 'A')} \N{MULTIPLICATION SIGN} W/L"
    text = (
        f"The threshold is {names.vgs} at {level} on a gate sweep. "
        if figures[len(drive) :]
        else ""
    )
    outliers = " Outliers are not drawn." if score.outliers else ""
    page.paragraph(f"{text}{drive_text}{names.vsb} is {vsb:g} V.{outliers}")
    sizes = [device.points.transistor for device in devices]
    varied = [along for along in _ALONG if len({getattr(size, along) for size in sizes}) > 1]
    for along in varied:
        _add_along(page, figures, sizes, along)
    if not varied:
        rows = [[f.axis.label, *np.median(list(f.values.values()), axis=0)] for f in figures]
        page.table(["Median" if sizes[1:] else "Figure", "Measured", "Simulated"], rows)


def _common(biases: Iterable[Iterable[_Bias]]) -> list[_Bias]:
    """Return, in order, the biases that over half as many devices have as have the commonest."""
    counts = Counter(bias for of_device in biases for bias in set(of_device))
    most = max(counts.values(), default=0)
    return sorted(bias for bias, count in counts.items() if 2 * count > most)


def _thresholds(
    devices: Sequence[DeviceScore], vsb: float, supply: float, names: VoltageNames
) -> list[_Figure]:
    """Return the threshold at the lowest and the highest drain bias."""
    sweeps: list[dict[_Bias, Sweep]] = [
        {
            (float(setting(np.array(sweep.other))),): sweep
            for sweep in sweeps_along(device.points, "vg")
            if abs(sweep.vsb - vsb) < 2e-3 and sweep.other >= LEAST_VDS and np.ptp(sweep.x)
        }
        for device in devices
    ]
    biases = _common(sweeps)
    biases = [bias for bias in biases if bias[0] <= 1.01 * supply] or biases
    figures = []
    for bias in dict.fromkeys(biases[:1] + biases[-1:]):
        values = {}
        for device, found in zip(devices, sweeps, strict=True):
            if sweep := found.get(bias):
                size, both = device.points.transistor, _currents(device)[:, sweep.at]
                if np.isfinite(volts := threshold(sweep.x, both, size.w, size.l)).any():
                    values[size] = volts
        if values:
            figures.append(_Figure(Axis(f"Vth at {names.vds} = {bias[0]:g} V (V)"), values))
    return figures


def _drive(
    devices: Sequence[DeviceScore], vsb: float, supply: float, names: VoltageNames
) -> tuple[list[_Figure], str]:
    """Return the current per width at the strongest measured bias within the supply."""
    places = []
    for points in (device.points for device in devices):
        vgs, vds = setting(points.vg - points.vs), setting(points.vd - points.vs)
        usable = (setting(points.vs) == vsb) & (np.maximum(vgs, vds) <= 1.01 * supply)
        at = np.flatnonzero(usable & (vds >= LEAST_VDS) & (points.id > points.floor))
        places.append(
            dict(zip(zip(vgs[at].tolist(), vds[at].tolist(), strict=True), at, strict=True))
        )
    if not (biases := _common(places)):
        return [], ""
    bias = max(biases, key=lambda volts: volts[0] * volts[1])
    values = {
        device.points.transistor: _currents(device)[:, at[bias]] / device.points.transistor.w
        for device, at in zip(devices, places, strict=True)
        if bias in at
    }
    text = f"The drive is Id/W at {names.vgs} = {bias[0]:g} V and {names.vds} = {bias[1]:g} V. "
    return [_Figure(Axis(f"Drive (\N{MICRO SIGN}A/{_MICRON})", log=True), values)], text


def _currents(device: DeviceScore) -> Array:
    return np.array([device.points.id, device.current])


def _add_along(
    page: Page, figures: Sequence[_Figure], sizes: Sequence[Transistor], along: str
) -> None:
    """Draw the longest series of devices that differ in nothing but `along`."""
    groups = defaultdict(list)
    for size in sorted(sizes, key=lambda size: getattr(size, along)):
        groups[_series_label(size, along)].append(size)
    reach = {label: len({getattr(s, along) for s in group}) for label, group in groups.items()}

    def rank(label: str) -> tuple[float, ...]:
        first = groups[label][0]
        away = 0 if along == "temp" else abs(first.temp - 27)
        return away, -reach[label], -first.w, first.l

    longest = [label for label in sorted(groups, key=rank) if reach[label] > 1][:_MOST_SERIES]
    series = {label: groups[label] for label in longest} or {"all devices": list(sizes)}
    legend = dict(zip(series, COLORS, strict=False))
    charts = []
    for figure in figures:
        traces = []
        for label, group in series.items():
            if known := [size for size in group if size in figure.values]:
                x = np.array([getattr(s, along) for s in known]) * (1 if along == "temp" else 1e6)
                measured, simulated = np.array([figure.values[size] for size in known]).T
                traces.append(Trace(x, simulated, legend[label], "crosses"))
                traces += overlay(x, measured, simulated, legend[label])[0 if longest else 1 :]
        charts.append(Chart(_ALONG[along], figure.axis, traces))
    count = sum(len(group) for group in series.values())
    caption = f"Measured (dots) and simulated (crosses), for {count} of {len(sizes)} devices:"
    page.charts(charts, caption, legend, large=True)


def _series_label(size: Transistor, along: str) -> str:
    parts = {
        "w": f"W = {engineering(size.w, 'm', 4)}",
        "l": f"L = {engineering(size.l, 'm', 4)}",
        "temp": f"{size.temp:g} C",
    }
    return ", ".join(text for name, text in parts.items() if name != along)
