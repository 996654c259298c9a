"""The pages of a fit, and of any card against measurements."""

from collections.abc import Iterable, Mapping, Sequence

from pinchoff.base.numbers import engineering
from pinchoff.comparison.accuracy import DataComparison
from pinchoff.fitting.running import FitResult
from pinchoff.fitting.scoring import Score, by_reason
from pinchoff.models.card import RANGE_UNITS, Card
from pinchoff.models.card_file import cards_text
from pinchoff.models.parameters import parameter_table
from pinchoff.report.fit.devices import add_devices, add_other_curves
from pinchoff.report.fit.errors import add_device_errors, add_error_map, add_errors
from pinchoff.report.fit.trends import add_trends
from pinchoff.report.page import Page, Verdict
from pinchoff.report.quality import add_quality_table


def fit_page(result: FitResult) -> Page:
    """Return the report of a fit."""
    score, validation = result._score, result._cross_validation
    page = Page(f"Fit report: {result.card.name}", result.card.info.data)
    _add_verdict(page, result)
    add_errors(page, result.errors)
    page.paragraph(
        f"Sizes left out: the fit was repeated {validation.folds} times, each time without some of "
        "the sizes, and each device was scored by the refit that had not seen its size. The refits "
        "keep the set of parameters that was chosen on all sizes, and start from the final card, "
        "so the figure is somewhat optimistic."
        if validation
        else "There is no cross-validation, which needs three sizes: nothing here says how well "
        "the card predicts another size."
    )
    add_device_errors(page, score, validation.errors if validation else {})
    _add_curves(page, score)
    add_parameters(page, result)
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
    add_errors(page, result.errors)
    add_device_errors(page, score, {})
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


def _validity(card: Card) -> list[str]:
    spans = []
    for name, ends in card.info.valid.items():
        unit = RANGE_UNITS[name]
        texts = (engineering(end, unit) if unit == "m" else f"{end:g} {unit}" for end in ends)
        label = f"|{name.capitalize()}|" if unit == "V" else name[0].upper()
        spans.append(f"{label} {' to '.join(dict.fromkeys(texts))}")
    return [f"The card is valid for {', '.join(spans)}."] if spans else []


def _add_curves(page: Page, score: Score) -> None:
    add_error_map(page, score)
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


def add_parameters(page: Page, result: FitResult) -> None:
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
