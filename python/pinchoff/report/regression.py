"""The outcome of checks: one page for a terminal, Markdown and HTML; JSON; and JUnit XML."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from pinchoff.base.text import one_line, printable
from pinchoff.data.merit import MERITS
from pinchoff.models.points import VOLTAGES
from pinchoff.regression.baselines import Comparison
from pinchoff.regression.findings import CheckResult, change_text
from pinchoff.regression.simulate import ONLY, Results
from pinchoff.regression.suite import MERIT, REPORTED, Suite, unit_of, value_text, words_for
from pinchoff.report.markup import Case, junit
from pinchoff.report.page import Page, Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# By baseline folder: the result, or why the check could not run.
Outcomes = Mapping[str, CheckResult | str]

REPORT_FORMAT = 1
_TOLD_IN_FULL = 6
_MOST_DIFFERENCES = 12
_MOST_FIGURES = 8


def status(outcome: CheckResult | str) -> str:
    """Return "passed", "failed" or "error"."""
    return "error" if isinstance(outcome, str) else "passed" if outcome else "failed"


def check_page(
    outcomes: Outcomes, runs: Mapping[str, Comparison] | None = None, *, narrow: bool = False
) -> Page:
    """Return a section for each baseline. `runs` adds the curves; a terminal is `narrow`."""
    page = Page("" if runs is None else "Regression check")
    for folder, outcome in outcomes.items():
        if isinstance(outcome, str):
            page.paragraph(Verdict(one_line(f"ERROR {folder}: the check could not run"), False))
            page.code(printable(outcome))
            continue
        page.paragraph(Verdict(one_line(_verdict(folder, outcome)), outcome.passed))
        _add_corners(page, outcome)
        _add_findings(page, outcome, narrow)
        if title := _differences_title(outcome):
            page.paragraph(title)
        if lines := outcome.differences if runs else _first(outcome.differences):
            page.code("\n".join(map(one_line, lines)))
        for note in outcome.notes:
            page.paragraph(one_line(note))
        if runs:
            _add_runs(page, runs[folder])
    return page


def as_text(folder: str, result: CheckResult) -> str:
    """Return one check for a terminal."""
    return check_page({folder: result}, narrow=True).text()


def as_json(outcomes: Outcomes) -> dict[str, object]:
    """Return everything, for programs."""
    checks = [
        {"baseline": folder, "status": status(outcome)}
        | ({"error": outcome} if isinstance(outcome, str) else asdict(outcome))
        for folder, outcome in outcomes.items()
    ]
    passed = all(check["status"] == "passed" for check in checks)
    return {"format": REPORT_FORMAT, "passed": passed, "checks": checks}


def as_junit(outcomes: Outcomes) -> str:
    """Return a test suite for each baseline, with a test case for each quantity."""
    suites = {folder: _cases(outcome) for folder, outcome in outcomes.items()}
    texts = {
        k: as_text(k, outcome) for k, outcome in outcomes.items() if not isinstance(outcome, str)
    }
    return junit("pinchoff check", suites, texts)


def _verdict(folder: str, result: CheckResult) -> str:
    if result.passed:
        return f"PASS {folder}: nothing moved in {result.compared:,} values"
    moved, total = len(result.findings), len(result.findings) + len(result.unchanged)
    kind = "devices and corners" if result.findings[0].model else "quantities"
    return f"FAIL {folder}: {moved} of {total} {kind} moved"


def _differences_title(result: CheckResult) -> str:
    """Introduce the differences in the inputs."""
    if result.passed:
        return "These differ, and moved nothing:" if result.differences else ""
    return "What differs:" if result.differences else "No recorded input or tool version differs."


def _cases(outcome: CheckResult | str) -> list[Case]:
    if isinstance(outcome, str):
        return [Case("run", "error", outcome, [outcome])]
    causes = [_differences_title(outcome), *outcome.differences]
    moved = [
        Case(f.quantity, "failure", f.message, [f.message, f.detail, *causes])
        for f in outcome.findings
    ]
    return [*moved, *map(Case, outcome.unchanged)]


def _first(lines: Sequence[str]) -> list[str]:
    rest = len(lines) - _MOST_DIFFERENCES
    # The last lines name the source and the tools, which a long refit must not hide.
    kept = _MOST_DIFFERENCES - 4
    return [*lines[:kept], f"... {rest} more ...", *lines[-4:]] if rest > 1 else list(lines)


def _add_corners(page: Page, result: CheckResult) -> None:
    """If a kit moved, add a row for each device, with each corner's verdict."""
    if not (moved := {(one.model, one.corner) for one in result.findings if one.model}):
        return
    verdicts = {tuple(case.split()): Verdict("ok", True) for case in result.unchanged}
    verdicts |= dict.fromkeys(moved, Verdict("MOVED", False))
    usual = {"tt": 0, "ss": 1, "ff": 2, "sf": 3, "fs": 4}
    corners = sorted({corner for _, corner in verdicts}, key=lambda c: (usual.get(c, 5), c))
    devices = sorted({device for device, _ in verdicts})
    rows = ([device, *(verdicts.get((device, c)) for c in corners)] for device in devices)
    page.table(["Device", *corners], rows)


def _add_findings(page: Page, result: CheckResult, narrow: bool) -> None:
    rows = [(f.message, f.detail, f"{f.moved} of {f.compared}") for f in result.findings]
    if narrow:
        lines = [line for row in rows[:_TOLD_IN_FULL] for line in (row[0], f"    {row[1]}")]
        page.bullets([*lines, *(row[0] for row in rows[_TOLD_IN_FULL:])])
    elif rows:
        page.table(["Finding", "Worst point", "Values"], [list(map(one_line, row)) for row in rows])


def _add_runs(page: Page, run: Comparison) -> None:
    """Add the values before and after: of a single model with its curves, or of a kit's moves."""
    if run.baseline.is_kit:
        moved = [(f.model, f.corner) for f in run.result.findings if (f.model, f.corner) in run.now]
        for case in moved[:_MOST_FIGURES]:
            _add_values(page, run.baseline.results[case], run.now[case], ", ".join(case))
        return
    if run.result.unchanged:
        page.paragraph(one_line(f"Unchanged: {', '.join(run.result.unchanged)}."))
    suite, runs = run.baseline.suites[""], (run.baseline.results[ONLY], run.now[ONLY])
    # The transfer curves of the device that moved most come first, then each finding's worst curve.
    findings, captions = [finding for finding in run.result.findings if finding.device], {}
    if suite.devices and (not findings or findings[0].sweep == MERIT):
        device = findings[0].device if findings else suite.devices[0].label
        transfer = [sweep for sweep in suite.recorded_sweeps if "id" in sweep.outputs]
        for sweep in sorted(transfer, key=lambda sweep: -len(sweep.vg))[: 2 if findings else 1]:
            captions[device, sweep.name, "id"] = findings[0].message if findings else ""
    for f in findings:
        if f.sweep != MERIT and not (captions and f.output == "id"):
            captions[f.device, f.sweep, f.output] = f.message
    for curve, caption in list(captions.items())[:_MOST_FIGURES]:
        page.figure(_curve_figure(suite, runs, *curve), one_line(caption))
    _add_values(page, *runs, "Figures of merit")


def _curve_figure(
    suite: Suite, runs: Sequence[Results], device: str, name: str, output: str
) -> "Figure":
    from pinchoff.report.figures import COLORS, new_figure  # A terminal needs no Matplotlib.

    sweep = suite.sweeps[name]
    before, after = (run.devices[device][name][output] for run in runs)
    bias = sweep.points()
    along = max(VOLTAGES, key=lambda axis: len(getattr(sweep, axis)))
    held = [axis for axis in VOLTAGES if axis != along]
    sizes = np.abs([before, after])
    logarithmic = sizes.min() > 0 and sizes.max() > 300 * sizes.min() and unit_of(output) != "F"
    shown = sizes if logarithmic else np.array([before, after])
    change = 100 * (after / np.where(before == 0, np.nan, before) - 1)
    title = f"{words_for(output)} of {device}"
    figure, (left, right) = new_figure(1, 2, title=title, panel=(4.8, 3.1))
    others = np.array([bias[axis] for axis in held]).T
    for index, row in enumerate(np.unique(others, axis=0)[: len(COLORS)]):
        on = np.flatnonzero((others == row).all(axis=1))
        on = on[np.argsort(bias[along][on])]
        x, color = bias[along][on], COLORS[index]
        left.plot(x, shown[0][on], "o--", color="#777777", mfc="none", ms=8)
        left.plot(x, shown[1][on], ".-", color=color)
        label = " ".join(f"{a.capitalize()}={v:g}" for a, v in zip(held, row, strict=True))
        right.plot(x, change[on], ".-", color=color, label=label)
    symbol, unit = output.removeprefix(REPORTED), unit_of(output)
    symbol = f"|{symbol}|" if logarithmic else symbol
    left.set(yscale="log" if logarithmic else "linear")
    left.set_ylabel(f"{symbol} ({unit})" if unit else symbol)
    left.legend(["before", "after"], fontsize=8)
    right.axhline(0, color="#777777", linewidth=0.8)
    right.set_ylabel("change (%)")
    right.legend(fontsize=8)
    for axes in (left, right):
        axes.set_xlabel(f"{along.capitalize()} (V)")
    return figure


def _add_values(page: Page, before: Results, after: Results, title: str) -> None:
    def merits(label: str) -> list[str]:
        old, new = (run.devices[label][MERIT] for run in (before, after))
        return [
            _changed(old[name].item(), new[name].item(), merit.unit) if name in old else ""
            for name, merit in MERITS.items()
        ]

    if before.devices:
        with page.section(f"{title}: before, and the change"):
            header = ["Device", *(merit.label for merit in MERITS.values())]
            page.table(header, ([label, *merits(label)] for label in before.devices))
    if before.circuits:
        with page.section("Circuits: before, and the change", expanded=not before.devices):
            rows = [
                [one_line(circuit), name, _changed(value, after.circuits[circuit][name], "")]
                for circuit, measures in before.circuits.items()
                for name, value in measures.items()
            ]
            page.table(["Circuit", "Measure", "Value"], rows)


def _changed(before: float, after: float, unit: str) -> str:
    change = "" if before == after else f", {change_text(before, after, unit)}"
    return value_text(before, unit, 4) + change
