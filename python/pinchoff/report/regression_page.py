"""The outcome of checks as an HTML page, with curves before and after."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from pinchoff.base.text import one_line
from pinchoff.data.merit import MERITS
from pinchoff.models.points import VOLTAGES
from pinchoff.regression.findings import CheckResult
from pinchoff.regression.kit_guard import KitComparison
from pinchoff.regression.quantities import REPORTED, unit_of, words_for
from pinchoff.regression.simulate import Results
from pinchoff.regression.suite import MERIT
from pinchoff.regression.verify import Comparison
from pinchoff.regression.wording import change_text, value_text
from pinchoff.report.figures import COLORS, new_figure
from pinchoff.report.page import Page, Verdict
from pinchoff.report.regression import differences_title, roll_up, verdict

_MOST_FIGURES = 8


def regression_page(comparisons: Mapping[str, Comparison | KitComparison | str]) -> Page:
    """Return a page with a section for each baseline, or for why it could not be checked."""
    page = Page("Regression check")
    for folder, comparison in comparisons.items():
        page.heading(one_line(folder))
        outcome = comparison if isinstance(comparison, str) else comparison.result
        text = one_line(verdict(outcome))
        passed = not isinstance(outcome, str) and outcome.passed
        page.paragraph(Verdict(text[0].upper() + text[1:], passed))
        if not isinstance(comparison, str):
            _add_findings(page, comparison.result)
        if isinstance(comparison, Comparison):
            _add_curves(page, comparison)
            _add_values(page, comparison.baseline.results, comparison.now)
        elif isinstance(comparison, KitComparison):
            for (model, corner), (_, before, after) in list(comparison.moved.items())[
                :_MOST_FIGURES
            ]:
                _add_values(page, before, after, f"{model}, {corner}")
    return page


def _add_findings(page: Page, result: CheckResult) -> None:
    if grid := roll_up(result):
        page.table(
            grid[0], [[row[0], *(v and Verdict(v, v == "ok") for v in row[1:])] for row in grid[1:]]
        )
    if result.findings:
        rows = [(f.message, f.detail, f"{f.moved}/{f.compared}") for f in result.findings]
        page.table(["Finding", "Worst point", "Moved"], [list(map(one_line, r)) for r in rows])
    if title := differences_title(result):
        page.paragraph(title)
    if result.differences:
        page.code("\n".join(map(one_line, result.differences)))
    if result.unchanged and not grid:
        page.paragraph(one_line(f"Unchanged: {', '.join(result.unchanged)}."))
    for note in result.notes:
        page.paragraph(note)


def _add_curves(page: Page, comparison: Comparison) -> None:
    """Draw the transfer curves of the device that moved most, then each finding's worst curve."""
    suite = comparison.baseline.suite
    findings = [finding for finding in comparison.result.findings if finding.device]
    captions = {}
    if suite.devices and (not findings or findings[0].sweep == MERIT):
        device = findings[0].device if findings else suite.devices[0].label
        transfer = [sweep for sweep in suite.recorded_sweeps if "id" in sweep.outputs]
        for sweep in sorted(transfer, key=lambda sweep: -len(sweep.vg))[: 2 if findings else 1]:
            captions[device, sweep.name, "id"] = findings[0].message if findings else ""
    for f in findings:
        if f.sweep != MERIT and not (captions and f.output == "id"):
            captions[f.device, f.sweep, f.output] = f.message
    for curve, caption in list(captions.items())[:_MOST_FIGURES]:
        page.figure(_curve_figure(comparison, *curve), one_line(caption))


def _curve_figure(comparison: Comparison, device: str, name: str, output: str) -> Figure:
    sweep = comparison.baseline.suite.sweeps[name]
    runs = comparison.baseline.results, comparison.now
    before, after = (run.devices[device][name][output] for run in runs)
    bias = sweep.points()
    along = max(VOLTAGES, key=lambda axis: len(getattr(sweep, axis)))
    held = [axis for axis in VOLTAGES if axis != along]
    sizes = np.abs([before, after])
    logarithmic = sizes.min() > 0 and sizes.max() > 300 * sizes.min() and unit_of(output) != "F"
    shown = sizes if logarithmic else np.array([before, after])
    change = 100 * (
        np.divide(after, before, out=np.full(before.shape, np.nan), where=before != 0) - 1
    )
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


def _add_values(
    page: Page, before: Results, after: Results, title: str = "Figures of merit"
) -> None:
    if before.devices:
        with page.section(f"{title}: before, and the change"):
            rows = [
                [label]
                + [
                    _changed(old[MERIT][k].item(), after.devices[label][MERIT][k].item(), m.unit)
                    if k in old[MERIT]
                    else ""
                    for k, m in MERITS.items()
                ]
                for label, old in before.devices.items()
            ]
            page.table(["Device", *(merit.label for merit in MERITS.values())], rows)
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
