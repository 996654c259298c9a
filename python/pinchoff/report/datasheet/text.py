"""The datasheet as text, Markdown, JUnit XML and JSON."""

from typing import Any

import numpy as np

from pinchoff.base.text import aligned, one_line
from pinchoff.campaigns.circuits.confirming import gaps
from pinchoff.campaigns.circuits.running import Datasheet
from pinchoff.campaigns.circuits.sheet import Line, Sheet
from pinchoff.report import markup
from pinchoff.report.datasheet import wording
from pinchoff.report.datasheet.wording import Table

REPORT_FORMAT = 1
BARS, PLAIN_BARS = " ▁▂▃▄▅▆▇█", " .:-=+*#@"
_BINS = 24


def as_text(datasheet: Datasheet, bars: str = BARS) -> str:
    """Return the datasheet for a terminal. `bars` draw the histograms."""
    blocks = []
    for result in datasheet.results:
        for sheet in result:
            blocks += [f"{wording.title(sheet)}: {wording.extent(sheet)}"]
            blocks += [_aligned(wording.main_table(sheet))]
            if sheet.bench.grid.samples > 1:
                blocks.append(_aligned(_histograms(sheet, bars)))
            blocks.append("\n".join(map(one_line, _notes(sheet))))
        if len(result) > 1:
            blocks += ["The twin against the kit", _aligned(wording.gap_table(*result))]
    return "\n\n".join([*blocks, wording.verdict(datasheet)])


def as_markdown(datasheet: Datasheet) -> str:
    """Return a page for a design's documents, or a comment for a pull request."""
    blocks = [f"## {markup.cell(datasheet.study.title)}", f"**{wording.verdict(datasheet)}**"]
    for result in datasheet.results:
        for sheet in result:
            blocks += [
                f"### {markup.cell(wording.title(sheet))}",
                markup.cell(wording.extent(sheet)),
            ]
            blocks += [
                markup.markdown_table(*wording.main_table(sheet)),
                markup.fenced(_notes(sheet)),
            ]
        if len(result) > 1:
            blocks += [
                "### The twin against the kit",
                markup.markdown_table(*wording.gap_table(*result)),
            ]
    return "\n\n".join(blocks) + "\n"


def as_junit(datasheet: Datasheet) -> str:
    """Return a suite for each bench, with a case for each measurement and one for the runs."""
    suites, output = {}, {}
    for result in datasheet.results:
        sheet, cases = result[-1], []
        for line in sheet.lines:
            why = wording.complaint(sheet, line)
            cases.append(markup.Case(line.name, "" if line.passed else "failure", why, [why]))
        reasons = wording.failures(sheet)
        cases.append(
            markup.Case("all runs", "error" * bool(reasons), "".join(reasons[:1]), reasons)
        )
        suites[wording.title(sheet)] = cases
        output[wording.title(sheet)] = as_text(Datasheet(datasheet.study, (result,)), PLAIN_BARS)
    return markup.junit("pinchoff campaign", suites, output)


def as_json(datasheet: Datasheet) -> dict[str, object]:
    """Return the summary, for programs."""
    sheets = []
    for result in datasheet.results:
        sheets += [_sheet_json(sheet) for sheet in result]
        if len(result) > 1:
            found = gaps(*result)
            at = result[-1].bench.grid.label
            sheets[-1]["gaps"] = [gap._asdict() | {"condition": at(gap.condition)} for gap in found]
    runs = sum(sheet.runs.size for sheet in datasheet.sheets)
    return {"format": REPORT_FORMAT, "passed": datasheet.passed, "runs": runs, "sheets": sheets}


def _sheet_json(sheet: Sheet) -> dict[str, Any]:
    return {
        "bench": sheet.bench.name,
        "kit": sheet.bench.kit,
        "model": sheet.model,
        "runs": sheet.runs.size,
        "passed": sheet.passed,
        "yield": sheet.overall_yield()._asdict() if sheet.has_yield else None,
        "measurements": {line.name: _line_json(sheet, line) for line in sheet.lines},
        "failed": [
            {"failure": why, "runs": count, "first": _run_json(sheet, run)}
            for why, count, run in sheet.reasons()
        ],
    }


def _line_json(sheet: Sheet, line: Line) -> dict[str, object]:
    figures = ("least", "typical", "most", "mean", "std", "missed", "empty", "passed")
    found: dict[str, object] = {name: getattr(line, name) for name in figures}
    found |= {"min": line.limit.low, "max": line.limit.high, "unit": line.limit.unit}
    return found | {"worst": _run_json(sheet, line.worst) if line.worst >= 0 else None}


def _run_json(sheet: Sheet, run: int) -> dict[str, object]:
    return {"run": sheet.bench.first + run} | sheet.bench.grid.coordinates(run)


def _notes(sheet: Sheet) -> list[str]:
    complaints = filter(None, (wording.complaint(sheet, line) for line in sheet.lines))
    return [
        wording.typical_note(sheet),
        *wording.sections_note(sheet),
        *wording.yield_notes(sheet),
        *complaints,
        *wording.failures(sheet),
    ]


def _histograms(sheet: Sheet, bars: str) -> Table:
    rows = []
    for line in (line for line in sheet.lines if line.most > line.least):
        values = sheet.values(line.name)
        counts = np.histogram(values[np.isfinite(values)], _BINS)[0]
        heights = np.ceil((len(bars) - 1) * counts / counts.max()).astype(int)
        least, most = (wording.shown(value, line.limit.unit) for value in (line.least, line.most))
        rows.append([line.name, least, f"|{''.join(bars[height] for height in heights)}|", most])
    return Table(["Histogram", "From", "Of all runs", "To"], rows)


def _aligned(table: Table) -> str:
    return aligned([list(map(one_line, row)) for row in (table.header, *table.rows)])
