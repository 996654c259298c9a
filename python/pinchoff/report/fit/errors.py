"""Errors as tables: the summary, each device's, and a map over sizes."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pinchoff.base.numbers import engineering
from pinchoff.fitting.points import LEAST_VDS, METRICS, ON_CURRENT
from pinchoff.fitting.scoring import GROUPS, OTHERS, Score
from pinchoff.report.page import Page, Shaded, Verdict

_Errors = Mapping[str, Mapping[str, float]]
_TITLES = {"on": "Id on", "sub": "Id subthreshold", "gm": "gm", "gds": "gds", "gain": "gm/gds"}
_DARKEST = {"on": 0.25, "sub": 1.0, "gm": 0.25, "gds": 0.6, "gain": 0.6}
_MOST_CELLS = 14  # along a side of the map


def error_text(error: float) -> str:
    """Return an error as the terminal shows it, or a dash for none."""
    return f"{error:.3f}" if np.isfinite(error) else "\N{EN DASH}"


def sized(name: str, w: float, l: float) -> str:
    """Return a name after its size, unless it starts with that already."""
    size = f"W={engineering(w, 'm')} L={engineering(l, 'm')}"
    return name if name.startswith(size) else f"{size}, {name}"


def add_errors(page: Page, errors: _Errors) -> None:
    """Add the summary of errors, and what they mean."""
    page.heading("Errors")
    rows = [[label, *_cells(errors[group])] for group, label in GROUPS.items() if errors.get(group)]
    if rows:
        page.table(["Median over devices", *_TITLES.values()], rows)
    if other := errors.get("other"):
        page.table(["Quantity", "Error"], [[OTHERS[k], error_text(v)] for k, v in other.items()])
    page.paragraph(
        "An error is the RMS of ln(simulated/measured), so 0.05 is about 5%; that of the gate "
        "capacitance is the RMS relative difference. A device is on from "
        f"{engineering(ON_CURRENT, 'A')} \N{MULTIPLICATION SIGN} W/L; gm and gds are the slopes "
        "between neighbouring points there. A point counts if it is above the noise floor and ten "
        f"times the gate and bulk currents, with |Vds| of {engineering(LEAST_VDS, 'V')} or more. "
        "gm/gds is taken where amplifiers work: saturated, at 0.01 to 10 \N{MICRO SIGN}A a square."
    )


def add_device_errors(page: Page, score: Score, unseen: _Errors) -> None:
    """Add each device's errors, beside those of the refit that had not seen its size."""
    rows = []
    for device in score.devices:
        label, size = device.points.label, device.points.transistor
        cells = _cells(device.errors)
        if label in unseen:
            cells = [f"{a} ({b})" for a, b in zip(cells, _cells(unseen[label]), strict=True)]
        name = Verdict(f"{label} (outlier)", passed=False) if label in score.outliers else label
        rows.append([name, engineering(size.w, "m"), engineering(size.l, "m"), *cells])
    if rows:
        note = " (in brackets: with its size left out)" * bool(unseen)
        with page.section(f"Errors of each device{note}"):
            page.table(["Device", "W", "L", *_TITLES.values()], rows)


def add_error_map(page: Page, score: Score) -> None:
    """Add a heat map of each error over width and length, if there are several sizes."""
    devices = score.kept
    sizes = [device.points.transistor for device in devices]
    if len({(size.w, size.l) for size in sizes}) < 2:
        return
    widths, lengths = _bins(size.w for size in sizes), _bins(size.l for size in sizes)
    columns = list(dict.fromkeys(lengths.values()))
    page.heading("Error map")
    page.paragraph(
        "The median error of the devices of each size, at all temperatures"
        f"{', without the outliers' * bool(score.outliers)}. W and L are in \N{MICRO SIGN}m."
    )
    with page.abreast():
        for metric in METRICS:
            found = defaultdict(list)
            for device, size in zip(devices, sizes, strict=True):
                if np.isfinite(device.errors[metric]):
                    found[widths[size.w], lengths[size.l]].append(device.errors[metric])
            rows = [
                [w, *(_shaded(found.get((w, l), ()), metric) for l in columns)]
                for w in reversed(dict.fromkeys(widths.values()))
            ]
            if found:
                page.table(["W \\ L", *columns], rows, _TITLES[metric])


def _cells(errors: Mapping[str, float]) -> list[str]:
    return [error_text(errors.get(metric, np.nan)) for metric in METRICS]


def _bins(sizes: Iterable[float]) -> dict[float, str]:
    """Label each size, in rising order; if there are many, neighbours share a label."""
    values = np.unique(list(sizes))
    labels: dict[float, str] = {}
    for group in np.array_split(values, min(values.size, _MOST_CELLS)):
        ends = dict.fromkeys(f"{1e6 * end:.4g}" for end in (group[0], group[-1]))
        labels |= dict.fromkeys(group.tolist(), "\N{EN DASH}".join(ends))
    return labels


def _shaded(errors: Sequence[float], metric: str) -> Shaded | None:
    if not errors:
        return None
    median = float(np.median(errors))
    return Shaded(error_text(median), median / _DARKEST[metric])
