"""The pages of a fit, and of any card against measurements."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pinchoff.base.numbers import engineering
from pinchoff.comparison.accuracy import DataComparison
from pinchoff.fitting.points import LEAST_VDS, METRICS, ON_CURRENT
from pinchoff.fitting.running import FitResult
from pinchoff.fitting.scoring import GROUPS, OTHERS, Score, by_reason
from pinchoff.models.card import RANGE_UNITS, Card
from pinchoff.models.card_file import cards_text
from pinchoff.models.parameters import parameter_table
from pinchoff.report.fit.devices import add_devices, add_other_curves, error_text
from pinchoff.report.fit.trends import add_trends
from pinchoff.report.page import Page, Shaded, Verdict
from pinchoff.report.quality import add_quality_table

_Errors = Mapping[str, Mapping[str, float]]
_TITLES = {"on": "Id on", "sub": "Id subthreshold", "gm": "gm", "gds": "gds", "gain": "gm/gds"}
_DARKEST = {"on": 0.25, "sub": 1.0, "gm": 0.25, "gds": 0.6, "gain": 0.6}
_KNOWN = ("value", "uncertainty", "basis", "prior")
_MOST_CELLS = 14  # along a side of the map


def fit_page(result: FitResult) -> Page:
    """Return the report of a fit."""
    score = result._score
    page = Page(f"Fit report: {result.card.name}", result.card.info.data)
    _add_verdict(page, result)
    _add_errors(page, result.errors)
    page.paragraph(
        "Sizes left out: the whole fit of the drain current was repeated five times, each time "
        "without a fifth of the sizes, and each device was scored by the fit that had not seen its "
        "size. The other rows are for the sizes that were fitted."
        if result._left_out
        else "There is no cross-validation, which needs five sizes: nothing here says how well "
        "the card predicts another size."
    )
    _add_device_errors(page, score, result._left_out)
    _add_process(page, result)
    _add_curves(page, score)
    _add_parameters(page, result)
    _add_data(page, score, result.skipped, result.notes)
    page.heading("Quality tests")
    with page.section(result._quality.summary, expanded=not result._quality.passed):
        add_quality_table(page, result._quality)
    _add_card(page, result.card)
    return page


def comparison_page(result: DataComparison) -> Page:
    """Return the report of a card against measurements: a fit's, less what only a fit has."""
    score = result._score
    page = Page(f"{result.card.name} against measurements", result.data)
    page.bullets(["No device is left out as an outlier.", *_validity(score.card)])
    _add_errors(page, result.errors)
    _add_device_errors(page, score, {})
    _add_curves(page, score)
    _add_data(page, score, result.skipped, result.notes)
    _add_card(page, score.card)
    return page


def _add_verdict(page: Page, result: FitResult) -> None:
    for problem in result.problems:
        page.paragraph(Verdict(f"Failed: {problem}.", passed=False))
    if not result.problems:
        sound = f"{result._quality.summary}; gm and gds are positive over the measured range."
        page.paragraph(Verdict(sound, passed=True))
    fitted = ", ".join(f"{len(names)} to the {to}" for to, names in result.fitted.items())
    page.bullets(
        [
            *_validity(result.card),
            f"Parameters fitted: {fitted or 'none'}.",
            f"At the end of their range: {', '.join(result.at_bound) or 'none'}.",
            f"Outliers left out: {len(result.outliers) or 'none'}. "
            f"Files skipped: {len(result.skipped) or 'none'}.",
            result.card.info.notes,
        ]
    )


def _add_process(page: Page, result: FitResult) -> None:
    page.heading("The process")
    page.paragraph(
        "These are the values of a long, wide transistor at 27 C; dibl and clm are those of the "
        "shortest. An uncertainty is one standard deviation. A value is measured if the data "
        "narrow it well within its prior, which comes from the oxide, the supply and the shortest "
        "length. Otherwise it is assumed: give what you know of it with --prior."
    )
    rows = []
    for name, known in result.process.items():
        declared, numbers = parameter_table()[name], (known[key] for key in _KNOWN)
        rows.append([name, *numbers, declared.unit, declared.description])
    page.table(["Process value", *(key.capitalize() for key in _KNOWN), "Unit", "Meaning"], rows)


def _validity(card: Card) -> list[str]:
    spans = []
    for name, ends in card.info.valid.items():
        unit = RANGE_UNITS[name]
        texts = (engineering(end, unit) if unit == "m" else f"{end:g} {unit}" for end in ends)
        label = f"|{name.capitalize()}|" if unit == "V" else name[0].upper()
        spans.append(f"{label} {' to '.join(dict.fromkeys(texts))}")
    valid = [f"The card is valid for {', '.join(spans)}."] if spans else []
    return [*valid, f"Its supply is {card.supply:g} V."]


def _add_curves(page: Page, score: Score) -> None:
    _add_error_map(page, score)
    add_trends(page, score)
    add_other_curves(page, score)
    add_devices(page, score)


def _add_data(page: Page, score: Score, skipped: Mapping[str, str], notes: Sequence[str]) -> None:
    if not (score.outliers or skipped or notes or score.data.credit):
        return
    page.heading("Data")
    if score.outliers:
        page.table(["Outlier, left out of the fit and the medians", "Why"], score.outliers.items())
    page.bullets([*notes, *(f"Credit: {credit}" for credit in score.data.credit)])
    names = {entry.file.name for entry in score.data.skipped}
    # A folder is named only where it must be: the page is passed on, and paths are private.
    parts = 1 if len(names) == len(skipped) else 2
    shown = {str(entry.file): "/".join(entry.file.parts[-parts:]) for entry in score.data.skipped}
    for reason, files in by_reason(skipped).items():
        with page.section(f"Skipped ({len(files)}): {reason}", expanded=len(skipped) <= 10):
            page.bullets(shown[file] for file in files)


def _add_card(page: Page, card: Card) -> None:
    page.heading("Card")
    with page.section(f"The text of {card.name}"):
        page.code(cards_text([card]))


def _add_parameters(page: Page, result: FitResult) -> None:
    """Add the parameters at a bound, those fitted, those held, and the rest of the card's."""
    page.heading("Parameters")
    if result.at_bound:
        page.paragraph(
            "These ended at a bound, or reach the end of their physical range at some size. "
            "The data ask for a value beyond it, so do not read them as "
            "measurements of the process."
        )
        _add_table(page, result, result.at_bound)
    else:
        page.paragraph("No parameter ended at a bound.")
    groups = {f"Fitted to the {subject}": names for subject, names in result.fitted.items()}
    groups |= {f"Held, as {why}": names for why, names in by_reason(result.held).items()}
    named = {name for names in groups.values() for name in names}
    if rest := [name for name in result.card.parameters if name not in named]:
        groups["Given, or set from the data without fitting"] = rest
    for title, names in groups.items():
        with page.section(f"{title} ({len(names)})"):
            _add_table(page, result, names)


def _add_table(page: Page, result: FitResult, names: Iterable[str]) -> None:
    rows = []
    for name in names:
        declared, value = parameter_table()[name], f"{result.card.value(name):g}"
        shown = Verdict(f"{value} (at a bound)", passed=False) if name in result.at_bound else value
        rows.append([name, shown, declared.unit, declared.description])
    page.table(["Parameter", "Value", "Unit", "Meaning"], rows)


def _add_errors(page: Page, errors: _Errors) -> None:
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


def _add_device_errors(page: Page, score: Score, unseen: _Errors) -> None:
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
        note = " (in brackets: with its size left out)" if unseen else ""
        with page.section(f"Errors of each device{note}"):
            page.table(["Device", "W", "L", *_TITLES.values()], rows)


def _add_error_map(page: Page, score: Score) -> None:
    """Add a heat map of each error over width and length, if there are several sizes."""
    devices = score.kept
    sizes = [device.points.transistor for device in devices]
    if len({(size.w, size.l) for size in sizes}) < 2:
        return
    widths, lengths = _bins(size.w for size in sizes), _bins(size.l for size in sizes)
    columns = list(dict.fromkeys(lengths.values()))
    page.heading("Error map")
    page.paragraph(
        "The median error of the devices of each size, at all temperatures and without outliers. "
        "W and L are in \N{MICRO SIGN}m."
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
