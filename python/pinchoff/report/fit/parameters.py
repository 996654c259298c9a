"""What became of each parameter in a fit."""

from collections.abc import Iterable

from pinchoff.fitting.running import FitResult
from pinchoff.fitting.summary import by_reason
from pinchoff.models.parameters import parameter_table
from pinchoff.report.page import Page, Verdict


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
