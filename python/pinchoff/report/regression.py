"""The outcome of checks: one page for a terminal, Markdown and HTML; JSON; and JUnit XML."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

import numpy as np

from pinchoff.base.text import one_line, printable
from pinchoff.data.merit import MERITS
from pinchoff.models.points import VOLTAGES
from pinchoff.regression.baselines import Comparison
from pinchoff.regression.findings import CheckResult, change_text, words_for
from pinchoff.regression.simulate import ONLY, Results
from pinchoff.regression.suite import MERIT, REPORTED, Suite, unit_of, value_text
from pinchoff.report.charts import COLORS, Axis, Chart, Trace, overlay
from pinchoff.report.markup import Case, junit
from pinchoff.report.page import Page, Verdict

# By baseline folder: the check, or why it could not run.
Outcomes = Mapping[str, Comparison | str]

REPORT_FORMAT = 1
_TOLD_IN_FULL = 6
_MOST_DIFFERENCES = 12
_MOST_FIGURES = 8


def exit_status(outcome: Comparison | str) -> int:
    """Return 0 if nothing moved, 1 if something did, and 2 if the check could not run."""
    return 2 if isinstance(outcome, str) else 0 if outcome.result else 1


def check_page(outcomes: Outcomes, *, whole: bool = False) -> Page:
    """Return a section for each baseline. The `whole` page has every difference, and the curves."""
    page = Page("Regression check" if whole else "")
    for folder, outcome in outcomes.items():
        if isinstance(outcome, str):
            page.paragraph(Verdict(one_line(f"ERROR {folder}: the check could not run"), False))
            page.code(printable(outcome))
            continue
        result = outcome.result
        _add_verdict(page, folder, result)
        if rows := [(f.message, f.detail, f"{f.moved} of {f.compared}") for f in result.findings]:
            page.table(["Finding", "Worst point", "Values"], [[*map(one_line, r)] for r in rows])
        _add_causes(page, result, result.differences if whole else _first(result.differences))
        if whole:
            _add_runs(page, outcome)
    return page


def as_text(folder: str, result: CheckResult) -> str:
    """Return one check for a terminal."""
    _add_verdict(page := Page(), folder, result)
    for rank, finding in enumerate(result.findings):
        page.bullets(
            [finding.message, *([f"    {finding.detail}"] if rank < _TOLD_IN_FULL else [])]
        )
    _add_causes(page, result, _first(result.differences))
    return page.text()


def as_json(outcomes: Outcomes) -> dict[str, object]:
    """Return everything, for programs."""
    checks = [
        {"baseline": folder, "status": ("passed", "failed", "error")[exit_status(outcome)]}
        | ({"error": outcome} if isinstance(outcome, str) else asdict(outcome.result))
        for folder, outcome in outcomes.items()
    ]
    passed = not any(map(exit_status, outcomes.values()))
    return {"format": REPORT_FORMAT, "passed": passed, "checks": checks}


def as_junit(outcomes: Outcomes) -> str:
    """Return a test suite for each baseline, with a test case for each quantity."""
    suites, texts = {}, {}
    for folder, outcome in outcomes.items():
        if isinstance(outcome, str):
            suites[folder] = [Case("run", "error", outcome, [outcome])]
            continue
        result = outcome.result
        causes = [_differences_title(result), *result.differences]
        moved = [
            Case(f.quantity, "failure", f.message, [f.message, f.detail, *causes])
            for f in result.findings
        ]
        suites[folder] = [*moved, *map(Case, result.unchanged)]
        texts[folder] = as_text(folder, result)
    return junit("pinchoff check", suites, texts)


def _add_verdict(page: Page, folder: str, result: CheckResult) -> None:
    """Add the headline, and if a kit moved, a row for each device with each corner's verdict."""
    moved = {(one.model, one.corner) for one in result.findings if one.model}
    count, total = len(result.findings), len(result.findings) + len(result.unchanged)
    passed = f"PASS {folder}: nothing moved in {result.compared:,} values"
    failed = f"FAIL {folder}: {count} of {total} {'devices and corners' if moved else 'quantities'}"
    page.paragraph(Verdict(one_line(passed if result else f"{failed} moved"), result.passed))
    if moved:
        verdicts = {tuple(case.split()): Verdict("ok", True) for case in result.unchanged}
        verdicts |= dict.fromkeys(moved, Verdict("MOVED", False))
        usual = {"tt": 0, "ss": 1, "ff": 2, "sf": 3, "fs": 4}
        corners = sorted({corner for _, corner in verdicts}, key=lambda c: (usual.get(c, 5), c))
        devices = sorted({device for device, _ in verdicts})
        rows = ([device, *(verdicts.get((device, c)) for c in corners)] for device in devices)
        page.table(["Device", *corners], rows)


def _add_causes(page: Page, result: CheckResult, differences: Sequence[str]) -> None:
    if title := _differences_title(result):
        page.paragraph(title)
    if differences:
        page.code("\n".join(map(one_line, differences)))
    for note in result.notes:
        page.paragraph(one_line(note))


def _differences_title(result: CheckResult) -> str:
    """Introduce the differences in the inputs."""
    if result.passed:
        return "These differ, and moved nothing:" if result.differences else ""
    return "What differs:" if result.differences else "No recorded input or tool version differs."


def _first(lines: Sequence[str]) -> list[str]:
    rest = len(lines) - _MOST_DIFFERENCES
    # The last lines name the source and the tools, which a long refit must not hide.
    kept = _MOST_DIFFERENCES - 4
    return [*lines[:kept], f"... {rest} more ...", *lines[-4:]] if rest > 1 else list(lines)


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
        _add_curve(page, suite, runs, curve, caption)
    _add_values(page, *runs, "Figures of merit")


def _add_curve(
    page: Page, suite: Suite, runs: Sequence[Results], curve: tuple[str, str, str], caption: str
) -> None:
    """Draw a device's output in a sweep, before and after, beside its change."""
    device, name, output = curve
    sweep, unit, symbol = suite.sweeps[name], unit_of(output), output.removeprefix(REPORTED)
    values = np.array([run.devices[device][name][output] for run in runs])
    change = 100 * (values[1] / np.where(values[0] == 0, np.nan, values[0]) - 1)
    sizes = np.abs(values)
    if is_log := bool(sizes.min() > 0 and sizes.max() > 300 * sizes.min() and unit != "F"):
        values, symbol = sizes, f"|{symbol}|"
    bias, along = sweep.points(), max(VOLTAGES, key=lambda axis: len(getattr(sweep, axis)))
    held = [axis for axis in VOLTAGES if axis != along]
    others = np.array([bias[axis] for axis in held]).T
    both, changes, legend = [], [], {}
    for row, color in zip(np.unique(others, axis=0), COLORS, strict=False):
        on = np.flatnonzero((others == row).all(axis=1))
        on = on[np.argsort(bias[along][on])]
        x, (before, after) = bias[along][on], values[:, on]
        both += [Trace(x, before, color, "crosses"), *overlay(x, after, after, color)]
        changes += [*overlay(x, change[on], change[on], color), Trace(x, 0 * x, color, "guide")]
        legend[" ".join(f"{a.capitalize()}={v:g}" for a, v in zip(held, row, strict=True))] = color
    across = Axis(f"{along.capitalize()} (V)")
    charts = [
        Chart(across, Axis(f"{symbol} ({unit})" if unit else symbol, is_log), both),
        Chart(across, Axis("change (%)"), changes),
    ]
    title = f"{caption or words_for(output)}: {name} sweep of {device}. Crosses are as recorded."
    page.charts(charts, one_line(title), legend, large=True)


def _add_values(page: Page, before: Results, after: Results, title: str) -> None:
    def merits(label: str) -> list[str]:
        old, new = (run.devices[label][MERIT] for run in (before, after))
        return [
            _changed(old[name][0], new[name][0], merit.unit) if name in old else ""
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
