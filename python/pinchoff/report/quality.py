"""The figure and the page of the quality tests."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from pinchoff.base.numbers import engineering
from pinchoff.quality.results import QualityCheck, QualityOutcome, QualityResult
from pinchoff.report.charts import COLORS
from pinchoff.report.page import Page, Verdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DASHES = ("-", "--", ":", "-.")
_MOST_MARKERS = 15


class _Panel(NamedTuple):
    x: str
    y: str
    limits: tuple[float, ...] = ()
    x_scale: float = 1.0
    logarithmic: bool = False


_PANELS = {
    1: _Panel("Vx (mV)", "Third derivative of Ix / its peak", x_scale=1e3),
    2: _Panel("Drain amplitude (mV)", "Third harmonic (dB); ideally 18 at 4 mV", x_scale=1e3),
    3: _Panel("Vx (mV)", "(Cgs - Cgd) / (Cgs + Cgd)", x_scale=1e3),
    4: _Panel("Gate drive (V)", "Largest Cij - Cji (% of Cgg)", (3,)),
    5: _Panel("Angle round the loop (degrees)", "Gate charge / charge moved", (0,)),
    6: _Panel("Gate drive (V)", "Slope ratio", (1.24, 1.32)),
    7: _Panel("Gate drive (V)", "UT gm/Id", (1,)),
    8: _Panel("|Vds| (V)", "gds (S)", logarithmic=True),
    9: _Panel("Gate drive (V)", "Noise / 4kT gds", (0.85, 1.15)),
    10: _Panel("|Vds| (V)", "Least Cgd or Cgs / Cgg", (0,)),
    11: _Panel("Edges, the worst first", "Step in Id (%)", (1,)),
}


def quality_figure(report: QualityResult) -> "Figure":
    """Draw a panel for each test, with a line style for each length."""
    from pinchoff.report.figures import new_figure  # A fit's page takes only the table.

    figure, axes = new_figure(4, 3, title=f"{report.label}, {_conditions(report)}")
    lengths = sorted({outcome.l for outcome in report.outcomes})
    dashes = {l: _DASHES[index % len(_DASHES)] for index, l in enumerate(lengths)}
    for number, one in enumerate(axes, start=1):
        if outcomes := [outcome for outcome in report.outcomes if outcome.number == number]:
            _draw(one, _PANELS[number], outcomes, dashes)
        else:
            one.set_axis_off()
    return figure


def quality_page(report: QualityResult, *, drawn: bool = True) -> Page:
    """Return the verdict, the table and, if it is `drawn`, the figure."""
    page = Page(f"Quality tests: {report.label}", _conditions(report))
    page.paragraph(Verdict(report.summary, report.passed))
    add_quality_table(page, report)
    if drawn:
        page.figure(quality_figure(report), "Grey lines mark limits. A PMOS is drawn as an NMOS.")
    return page


def kit_quality_page(kit: str, reports: Sequence[QualityResult]) -> Page:
    """Return every device's verdicts, and then the figures of each."""
    page = Page(f"Quality tests: {kit}")
    page.paragraph(Verdict(f"{sum(map(bool, reports))} of {len(reports)} pass", all(reports)))
    names = {outcome.number: outcome.name for report in reports for outcome in report.outcomes}
    rows = [[one.model, one.corner, *(_verdict(one, n) for n in names)] for one in reports]
    page.table(["Device", "Corner", *map(str, names)], rows)
    page.paragraph("; ".join(f"{number} {name}" for number, name in names.items()) + ".")
    lines = (line for one in reports for line in _remarks(one, f"{one.label}, test", failed=True))
    page.bullets(dict.fromkeys(lines))
    for report in reports:
        with page.section(Verdict(report.summary, report.passed)):
            page.paragraph(_conditions(report))
            add_quality_table(page, report)
    return page


def add_quality_table(page: Page, report: QualityResult) -> None:
    """Add every figure with its rule, at each length."""
    lengths = sorted({outcome.l for outcome in report.outcomes})
    rows: dict[tuple[int, str], list[object]] = {}
    for outcome in report.outcomes:
        for index, check in enumerate(outcome.checks):
            labels = ["" if index else f"{outcome.number} {outcome.name}", check.figure, check.rule]
            row = rows.setdefault((outcome.number, check.figure), [*labels, *["-"] * len(lengths)])
            row[len(labels) + lengths.index(outcome.l)] = _marked(check)
    columns = [f"L = {engineering(l, 'm')}" for l in lengths]
    page.table(["Test", "Figure", "Rule", *columns], rows.values())
    if lines := dict.fromkeys(_remarks(report, "Test")):
        page.bullets(lines)


def _marked(check: QualityCheck) -> Verdict:
    mark = " waived" if check.waiver else "" if check.passed else " FAIL"
    return Verdict(check.text + mark, check.passed)


def _verdict(report: QualityResult, test: int) -> Verdict | str:
    if test in report.failed:
        return Verdict("FAIL", passed=False)
    if all(outcome.number != test for outcome in report.outcomes):
        return "-"
    return "waived" if test in report.waived else Verdict("pass", passed=True)


def _remarks(report: QualityResult, start: str, *, failed: bool = False) -> Iterator[str]:
    """Yield the waivers' reasons, and the remarks on all checks or on those that `failed`."""
    for outcome in report.outcomes:
        for check in outcome.checks:
            if check.waiver:
                yield f"Test {outcome.number} is waived: {check.waiver}"
            if check.remark and not (failed and check.passed):
                yield f"{start} {outcome.number}, {check.figure}: {check.text}, {check.remark}"


def _conditions(report: QualityResult) -> str:
    return f"W = {engineering(report.w, 'm')}, supply {report.supply:g} V, 27 C"


def _draw(
    axes: "Axes", panel: _Panel, outcomes: list[QualityOutcome], dashes: dict[float, str]
) -> None:
    for limit in panel.limits:
        axes.axhline(limit, color="#888888", linewidth=1)
    for outcome in outcomes:
        for curve, color in zip(outcome._curves, COLORS, strict=False):
            label = ", ".join(filter(None, [f"L = {engineering(outcome.l, 'm')}", curve.label]))
            marker = "." if curve.x.size < _MOST_MARKERS else ""
            x = panel.x_scale * curve.x
            axes.plot(x, curve.y, dashes[outcome.l], color=color, marker=marker, label=label)
    if panel.logarithmic and any((curve.y > 0).any() for o in outcomes for curve in o._curves):
        axes.set_yscale("log")
    passed = all(outcome.passed for outcome in outcomes)
    waived = any(check.waiver for outcome in outcomes for check in outcome.checks)
    verdict = "FAILS" if not passed else "waived" if waived else "passes"
    title = f"{outcomes[0].number} {outcomes[0].name}: {verdict}"
    axes.set_title(title, color="black" if passed else "#b3261e", fontsize=11)
    axes.set(xlabel=panel.x, ylabel=panel.y)
    axes.legend(fontsize=7, framealpha=0.7, edgecolor="none")
