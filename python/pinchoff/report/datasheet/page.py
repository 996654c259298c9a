"""The datasheet as a page."""

from collections.abc import Mapping

import numpy as np

from pinchoff.campaigns.circuits.running import Datasheet
from pinchoff.campaigns.circuits.sheet import Sheet, Yield
from pinchoff.campaigns.circuits.waveforms import Waveforms
from pinchoff.models.provenance import tool_versions
from pinchoff.report.datasheet import wording
from pinchoff.report.datasheet.figures import measurement_figure, waveform_figure
from pinchoff.report.page import Page, Verdict

_MOST_FIGURES = 24
_MOST_CONDITIONS = 300
_MOST_COLUMNS = 12


def datasheet_page(datasheet: Datasheet, waveforms: Mapping[str, Waveforms]) -> Page:
    """Return the page: every bench's tables first, and then their figures."""
    page = Page(f"Datasheet: {datasheet.study.title}")
    page.paragraph(Verdict(wording.verdict(datasheet), datasheet.passed))
    for result in datasheet.results:
        for sheet in reversed(result):
            _add_summary(page, sheet)
        if len(result) > 1:
            page.heading("The twin against the kit", 3)
            page.table(*wording.gap_table(*result))
    for result in datasheet.results:
        _add_figures(page, result[0])
        _add_waveforms(page, result[-1], waveforms.get(result[-1].bench.name, {}))
    page.heading("Method")
    page.paragraph("To repeat a run in ngspice: pinchoff campaign FILE --run NUMBER -o run.cir")
    with page.section("Campaign file"):
        page.code(datasheet.study.text)
    with page.section("Files and tools"):
        page.bullets(f"{name}: {version}" for name, version in tool_versions([]).items())
        page.bullets(map(str, datasheet.study.files))
    return page


def _add_summary(page: Page, sheet: Sheet) -> None:
    page.heading(wording.title(sheet))
    page.paragraph(wording.extent(sheet).replace(" x ", " \N{MULTIPLICATION SIGN} "))
    header, rows = wording.main_table(sheet)
    cells: list[list[object]] = []
    for line, (name, *figures, result, worst) in zip(sheet.lines, rows, strict=True):
        about = f"{line.limit.description} ({name})" if line.limit.description else name
        unbroken = [text.replace(" ", "\N{NO-BREAK SPACE}") for text in figures]
        cells.append([about, *unbroken, result and Verdict(result, result == wording.PASS), worst])
    page.table(header, cells)
    page.paragraph(
        " ".join(
            [
                wording.typical_note(sheet),
                *wording.sections_note(sheet),
                *wording.yield_notes(sheet),
            ]
        )
    )
    complaints = filter(None, (wording.complaint(sheet, line) for line in sheet.lines))
    if problems := [*complaints, *wording.failures(sheet)]:
        page.bullets(problems)
    if sheet.conditions.size > 1:
        _add_conditions(page, sheet)


def _add_conditions(page: Page, sheet: Sheet) -> None:
    grid, good = sheet.bench.grid, sheet.passes.sum(axis=1)
    rows = np.sort(np.argsort(good, kind="stable")[:_MOST_CONDITIONS])
    lines = sheet.lines[:_MOST_COLUMNS]
    medians = [sheet.medians(line.name) for line in lines]
    table: list[list[object]] = []
    for row in rows:
        text = wording.PASS if good[row] == grid.samples else wording.FAIL
        if sheet.has_yield:
            found = Yield.of(sheet.passes[row])
            text = f"{good[row]:,}/{grid.samples:,} ({found.low:.1%} to {found.high:.1%})"
        values = [
            wording.shown(m[row], one.limit.unit) for m, one in zip(medians, lines, strict=True)
        ]
        label = grid.label(int(sheet.conditions[row]))
        table.append([label, Verdict(text, bool(good[row] == grid.samples)), *values])
    summary = "Each condition" if rows.size == good.size else f"The {rows.size} worst conditions"
    with page.section(summary + ": yield and medians" * sheet.has_yield):
        page.table(["Condition", "Result", *(line.name for line in lines)], table)


def _add_figures(page: Page, sheet: Sheet) -> None:
    lines = [line for line in sheet.lines if line.least_run >= 0 and sheet.runs.size > 1]
    if not lines:
        return
    page.heading(f"Measurements of {wording.title(sheet)}")
    page.paragraph(
        "Lines hold the other conditions at their typical values, bands and histograms hold every "
        "run, and a dashed line is a limit, where one is near."
        + f" The first {_MOST_FIGURES} measurements are drawn."
        * (len(lines) > _MOST_FIGURES)
    )
    for line in lines[:_MOST_FIGURES]:
        page.heading(line.limit.description or line.name, 3)
        least, most = (sheet.bench.describe(run) for run in (line.least_run, line.most_run))
        page.figure(measurement_figure(sheet, line), f"Least at {least}; most at {most}.")


def _add_waveforms(page: Page, sheet: Sheet, waveforms: Waveforms) -> None:
    if waveforms:
        page.heading(f"Waveforms of {wording.title(sheet)}")
    for command, by_run in waveforms.items():
        labels = list(map(sheet.bench.describe, by_run))
        page.figure(waveform_figure(list(by_run.values()), labels), command)
