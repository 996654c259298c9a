"""A circuit campaign's datasheet: one page for terminals, Markdown and HTML; JUnit XML and JSON."""

import math
from typing import Any

import numpy as np

from pinchoff.base.numbers import engineering
from pinchoff.base.text import counted, first_few
from pinchoff.campaigns.bench import Limit
from pinchoff.campaigns.circuits import Datasheet
from pinchoff.campaigns.sheet import Sheet, SheetLine
from pinchoff.campaigns.statistics import CONFIDENCE, Estimate, histogram_edges, share
from pinchoff.report import markup
from pinchoff.report.page import Page, Verdict

REPORT_FORMAT = 1
BARS, PLAIN_BARS = " ▁▂▃▄▅▆▇█", " .:-=+*#@"
_BINS = 24
_UNSCALED = ("db", "deg", "\N{DEGREE SIGN}", "%", "ppm", "lsb", "bit", "v/v")
_MOST_REASONS = 10
_INTERVAL = f"{CONFIDENCE:.0%} confidence interval"


def datasheet_page(datasheet: Datasheet, bars: str = "") -> Page:
    """Return every bench's tables.

    For a terminal, give the `bars` that draw its histograms. The verdict then comes last.
    """
    page = Page("" if bars else f"Datasheet: {datasheet.study.title}")
    verdict = Verdict(_verdict(datasheet), datasheet.passed)
    if not bars:
        page.paragraph(verdict)
    for sheet in datasheet.sheets:
        page.heading(title(sheet))
        page.paragraph(_extent(sheet))
        _add_measurements(page, sheet, described=not bars)
        if bars and sheet.bench.grid.samples > 1:
            _add_histograms(page, sheet, bars)
        for note in _notes(sheet):
            page.paragraph(note)
        complaints = filter(None, (_complaint(sheet, line) for line in sheet.lines))
        if problems := [*complaints, *_failures(sheet)]:
            page.bullets(problems)
        if sheet.screening:
            _add_gaps(page, sheet)
    if bars:
        page.heading(verdict.text)
    return page


def as_junit(datasheet: Datasheet) -> str:
    """Return a suite for each bench, with a case for each measurement and one for the runs."""
    suites, output = {}, {}
    for sheet in datasheet.final:
        cases = []
        for line in sheet.lines:
            why = _complaint(sheet, line)
            cases.append(markup.Case(line.name, "" if line.passed else "failure", why, [why]))
        reasons = _failures(sheet)
        fault, first = ("error", reasons[0]) if reasons else ("", "")
        cases.append(markup.Case("all runs", fault, first, reasons))
        alone = Datasheet(datasheet.study, [one for one in (sheet.screening, sheet) if one])
        suites[title(sheet)], output[title(sheet)] = cases, datasheet_page(alone, PLAIN_BARS).text()
    return markup.junit("pinchoff campaign", suites, output)


def as_json(datasheet: Datasheet) -> dict[str, object]:
    """Return the summary, for programs."""
    sheets = list(map(_sheet_json, datasheet.sheets))
    runs = sum(sheet.runs.size for sheet in datasheet.sheets)
    return {"format": REPORT_FORMAT, "passed": datasheet.passed, "runs": runs, "sheets": sheets}


def _sheet_json(sheet: Sheet) -> dict[str, Any]:
    found = {
        "bench": sheet.bench.name,
        "kit": sheet.bench.kit,
        "model": sheet.model,
        "runs": sheet.runs.size,
        "passed": sheet.passed,
        "yield": None,
        "measurements": {line.name: _line_json(sheet, line) for line in sheet.lines},
        "failed": [
            {"failure": why, "runs": count, "first": _run_json(sheet, run)}
            for why, count, run in sheet.reasons()
        ],
    }
    if sheet.bench.has_yield:
        _, low, high = share(dies := sheet.good_dies)
        found["yield"] = {"passed": dies.sum(), "samples": dies.size, "low": low, "high": high}
    return found | {"gaps": [gap._asdict() for gap in sheet.gaps()]} if sheet.screening else found


def _line_json(sheet: Sheet, line: SheetLine) -> dict[str, object]:
    figures = ("least", "typical", "most", "missed", "empty", "passed", "judgement")
    found: dict[str, object] = {name: getattr(line, name) for name in figures}
    for name, estimate in (("mean", line.mean), ("std", line.std), ("judged", line.judged)):
        found[name] = estimate.value if estimate else None
        found[f"{name}_interval"] = estimate[1:] if estimate else None
    found |= {"min": line.limit.low, "max": line.limit.high, "unit": line.limit.unit}
    return found | {"worst": None if line.worst is None else _run_json(sheet, line.worst)}


def _run_json(sheet: Sheet, run: int) -> dict[str, object]:
    return {"run": sheet.bench.first + run} | sheet.bench.grid.coordinates(run)


def shown(value: float, unit: str = "", digits: int = 4) -> str:
    """Return a value with its unit, and with a prefix where that is usual."""
    if not math.isfinite(value):
        return "-"
    if unit.lower().startswith(_UNSCALED) or (not unit and 0.1 <= abs(value) < 1000):
        return f"{value:.{digits}g} {unit}".rstrip()
    text = engineering(value, unit, digits)
    return text if unit else text.replace(" ", "")


def shown_estimate(estimate: Estimate, unit: str) -> str:
    """Return a figure from samples, with its interval."""
    value, low, high = (shown(one, unit, 3) for one in estimate)
    return f"{value} ({low} to {high})" if math.isfinite(estimate.low) else value


def title(sheet: Sheet) -> str:
    """Name the bench and its model."""
    bench = sheet.bench
    name = f"{bench.name}: {bench.circuit.name}" if bench.name else bench.circuit.name
    return name + bench.on(sheet.model)


def _extent(sheet: Sheet) -> str:
    """Say what was run."""
    grid, kinds = sheet.bench.grid, " and ".join(sheet.bench.statistics)
    if sheet.screening:
        parts = [f"Confirming {sheet.conditions.size:,} of {counted(grid.conditions, 'condition')}"]
    else:
        corners = f"{counted(grid.shape[0], 'corner')} ({first_few(grid.corners)})"
        parts = [corners, counted(grid.shape[1], "temperature")]
        parts += [f"{grid.axes[name].size:,} values of {name}" for name in sheet.bench.swept]
    if grid.samples > 1:
        parts.append(f"{grid.samples:,} samples of {kinds}".removesuffix(" of "))
    return f"{' x '.join(parts)} = {counted(sheet.runs.size, 'run')}"


def _add_measurements(page: Page, sheet: Sheet, *, described: bool) -> None:
    """Add least, typical and most against the limits."""
    is_random, rows = sheet.bench.grid.samples > 1, []
    for line in sheet.lines:
        name, limit = line.name, line.limit
        row = [f"{limit.description} ({name})" if described and limit.description else name]
        row += [shown(one, limit.unit) for one in (line.least, line.typical, line.most)]
        row += [shown_estimate(line.std, limit.unit)] if is_random else []
        worst = "" if line.worst is None else sheet.bench.describe(line.worst)
        rows.append([*row, _bounds(limit), _result(line), worst])
    header = ["Measurement", "Least", "Typical", "Most", *(["Sigma"] if is_random else [])]
    page.table([*header, "Limit", "Result", "Worst condition"], rows)


def _add_histograms(page: Page, sheet: Sheet, bars: str) -> None:
    rows = []
    for line in (line for line in sheet.lines if line.most > line.least):
        values = sheet.values(line.name)
        counts = np.histogram(values, histogram_edges(values, _BINS))[0]
        heights = np.ceil((len(bars) - 1) * counts / counts.max()).astype(int)
        least, most = (shown(value, line.limit.unit) for value in (line.least, line.most))
        rows.append([line.name, least, f"|{''.join(bars[height] for height in heights)}|", most])
    page.table(["Histogram", "From", "Of all runs", "To"], rows)


def _add_gaps(page: Page, kit: Sheet) -> None:
    """Add where the twin is furthest from the kit."""
    rows = []
    for gap in kit.gaps():
        unit, values = kit.bench.limit(gap.name).unit, (gap.twin, gap.kit, gap.twin - gap.kit)
        rows.append([gap.name, *(shown(value, unit) for value in values), gap.condition])
    page.heading("The twin against the kit", 3)
    page.table(["Measurement", "Twin", "Kit", "Largest difference", "Condition"], rows)


def _bounds(limit: Limit) -> str:
    """Say what a limit asks for."""
    low, high = (shown(value, limit.unit, 6) for value in (limit.low, limit.high))
    text = f"<= {high}" if low == "-" else f">= {low}" if high == "-" else f"{low} to {high}"
    parts = [text] if limit.is_bounded else []
    if limit.is_statistical:
        parts.append(f"at {limit.sigma:g} sigma" if limit.sigma else f"for {100 * limit.share:g}%")
    if math.isfinite(limit.target):
        parts.append(f"(typ {shown(limit.target, limit.unit)})")
    return " ".join(parts)


def _result(line: SheetLine) -> Verdict | str:
    """Return a measurement's verdict in a word, or nothing if it has no limit."""
    if not line.passed:
        is_open = line.judgement == "undecided" and not line.empty
        return Verdict("UNDECIDED" if is_open else "FAIL", False)
    if line.judgement != "met":
        return Verdict(line.judgement, False)
    return Verdict("PASS", True) if line.limit.is_bounded else ""


def _notes(sheet: Sheet) -> list[str]:
    """Say what the columns hold, what no corner changes, and what the samples show."""
    bench, at = sheet.bench, sheet.bench.label(sheet.bench.typical)
    notes = [f"Typical is at {at}."]
    if bench.grid.samples > 1:
        notes = [f"Typical is the median at {at}, and sigma is there too, with its {_INTERVAL}."]
    decks = bench.decks[sheet.model]
    kept = [one for one in decks[0].other_sections if all(one in d.other_sections for d in decks)]
    if kept and (len(decks) > 1 or bench.statistics):
        notes.append(f"Every run loads {', '.join(kept)}, as the netlist does.")
    for line in sheet.lines:
        if line.is_decision:
            chance = _share(line.mean, sheet)
            notes.append(f"The chance that {line.name} is 1 at {at} is {chance}.")
        if line.judged and line.judgement == "met":
            notes.append(f"{line.name} meets {_bounds(line.limit)}: {_judged(sheet, line)}.")
    return notes + (_yield_notes(sheet) if bench.has_yield else [])


def _yield_notes(sheet: Sheet) -> list[str]:
    """Return the yield over all conditions, and that of the worst."""
    dies, several = sheet.good_dies, sheet.conditions.size > 1
    every = "every" if sheet.conditions.size == sheet.bench.grid.conditions else "every confirmed"
    passing = f"{dies.sum():,} of {dies.size:,} samples pass"
    passing += f" in {every} condition" if several else ""
    notes = [f"Yield {_share(share(dies), sheet)}: {passing}."]
    if several and not dies.all():
        row = sheet.passes.sum(axis=1).argmin()
        at, lowest = sheet.bench.label(sheet.conditions[row]), share(sheet.passes[row])
        notes.append(f"The lowest yield is at {at}: {_share(lowest, sheet)}.")
    return notes


def _share(estimate: Estimate, sheet: Sheet) -> str:
    digits = max(1, math.ceil(math.log10(sheet.bench.grid.samples)) - 2)
    value, low, high = (f"{100 * one:.{digits}f}%" for one in estimate)
    return f"{value} ({_INTERVAL} {low} to {high})"


def _judged(sheet: Sheet, line: SheetLine) -> str:
    """Say what a statistical limit was judged by."""
    assert line.judged and line.worst is not None
    at = sheet.bench.label(line.worst // sheet.bench.grid.samples)
    if not line.limit.sigma:
        return f"at {at}, the share within it is {_share(line.judged, sheet)}"
    value, low, high = (shown(one, line.limit.unit) for one in line.judged)
    return f"at {at}, it reaches {value} ({_INTERVAL} {low} to {high})"


def _complaint(sheet: Sheet, line: SheetLine) -> str:
    """Say how a measurement misses its limit, leaves it undecided or lacks values; or nothing."""
    limit, runs, parts = line.limit, counted(sheet.runs.size, "run"), []
    if line.judgement == "undecided":
        advice = f"{_rounded_up(line.needed)} samples would decide it"
        parts.append(f"is undecided against {_bounds(limit)}: {_judged(sheet, line)}; {advice}")
    elif line.judgement == "missed" and line.worst is not None and (line.missed or line.judged):
        value = float(sheet.store.column(line.name, np.array([line.worst]))[0])
        worst = f"the worst is {shown(value, limit.unit, 7)} at {sheet.bench.describe(line.worst)}"
        how = f": {_judged(sheet, line)}" if line.judged else f" in {line.missed:,} of {runs}"
        parts.append(f"misses {_bounds(limit)}{how}; {worst}")
    if line.empty:
        parts.append(f"has no value in {line.empty:,} of {runs}")
    return f"{line.name} {', and '.join(parts)}" if parts else ""


def _rounded_up(count: float) -> str:
    if not count < 1e9:
        return "far more"
    step = 10 ** max(0, int(math.log10(count)) - 1)
    return f"about {math.ceil(count / step) * step:,}"


def _failures(sheet: Sheet) -> list[str]:
    """Return why runs failed, the commonest reasons first."""
    reasons = sheet.reasons()
    lines = [
        f"{counted(count, 'run')} failed, {'first at' if count > 1 else 'at'} "
        f"{sheet.bench.describe(run)}: {why}"
        for why, count, run in reasons[:_MOST_REASONS]
    ]
    if rest := sum(count for _, count, _ in reasons[_MOST_REASONS:]):
        lines.append(f"{counted(rest, 'run')} failed for other reasons; the CSV has them all")
    return lines


def _verdict(datasheet: Datasheet) -> str:
    """Sum a campaign up in one line."""
    final = datasheet.final
    lines = [line for sheet in final for line in sheet.lines]
    judgements = [line.judgement for line in lines if line.limit.is_bounded]
    good = sum(int(sheet.passes.sum()) for sheet in final)
    total, failed = (sum(getattr(s, key).size for s in final) for key in ("runs", "failed_runs"))
    parts = []
    if judgements:
        parts.append(f"{judgements.count('met')} of {counted(len(judgements), 'limit')} met")
    if undecided := judgements.count("undecided"):
        parts.append(f"{undecided} undecided")
    on = " on the kit" if any(sheet.screening for sheet in final) else ""
    parts.append(f"{good:,} of {counted(total, 'run')} {'passes' if total == 1 else 'pass'}{on}")
    if failed:
        parts.append(f"{failed:,} failed")
    if any(sheet.model == "twin" for sheet in final):
        parts.append("this is a twin: sign off on the kit")
    is_open = not failed and all(line.passed or line.judgement == "undecided" for line in lines)
    word = "PASS" if datasheet.passed else "UNDECIDED" if is_open else "FAIL"
    return f"{word}: {'; '.join(parts)}"
