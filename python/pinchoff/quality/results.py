"""What the quality tests find."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pinchoff.base.numbers import engineering
from pinchoff.models.points import Array


@dataclass(frozen=True)
class QualityCheck:
    """One figure and its limits. A figure that could not be measured is NaN, and fails.

    `waiver` is the reason for which it may be past them, and `remark` anything else to know.
    """

    figure: str
    value: float
    low: float = -math.inf
    high: float = math.inf
    waiver: str = ""
    remark: str = ""

    @property
    def passed(self) -> bool:
        """Whether the value lies within the limits, or is waived."""
        return bool(self.waiver or self.low <= self.value <= self.high)

    @property
    def text(self) -> str:
        """The value for people."""
        if math.isnan(self.value):
            return "undefined"
        return f"{self.value:.1e}" if 0 < abs(self.value) < 0.01 else f"{self.value:.4g}"

    @property
    def rule(self) -> str:
        """The limits in words."""
        if self.low == -math.inf:
            return f"<= {self.high:g}"
        return f">= {self.low:g}" if self.high == math.inf else f"{self.low:g} to {self.high:g}"


class Curve(NamedTuple):
    """Something to draw, in the voltages of an n-channel device."""

    label: str
    x: Array
    y: Array


class Evidence(NamedTuple):
    """What a test returns for one device."""

    checks: list[QualityCheck]
    curves: list[Curve]


@dataclass(frozen=True)
class QualityOutcome:
    """One test on one device."""

    number: int
    name: str
    l: float
    checks: tuple[QualityCheck, ...]
    _curves: tuple[Curve, ...] = field(repr=False, compare=False)

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self.checks)


@dataclass(frozen=True)
class QualityResult:
    """Every test on every device. It is true if all passed.

    `gummel_order` is the lowest found, and at most 5. Only a kit's device has a `corner`.
    """

    model: str
    w: float
    supply: float
    gummel_order: int
    outcomes: tuple[QualityOutcome, ...]
    corner: str = ""

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"<QualityResult: {self.summary}>"

    @property
    def passed(self) -> bool:
        """Whether every test passed on every device."""
        return not self.failed

    @property
    def failed(self) -> list[int]:
        """The numbers of the tests that failed on any device."""
        return sorted({outcome.number for outcome in self.outcomes if not outcome.passed})

    @property
    def waived(self) -> list[int]:
        """The numbers of the tests that pass only by a waiver."""
        waived = {o.number for o in self.outcomes if any(check.waiver for check in o.checks)}
        return sorted(waived - set(self.failed))

    @property
    def label(self) -> str:
        """The model with its corner."""
        return f"{self.model} {self.corner}".strip()

    @property
    def summary(self) -> str:
        """The verdict in one line."""
        names = {outcome.number: outcome.name for outcome in self.outcomes}
        if self.passed and self.waived:
            return f"{self.label} passes, with {', '.join(map(str, self.waived))} waived"
        if self.passed:
            count = "ten" if len(names) == 10 else len(names)
            return f"{self.label} passes all {count} tests, with Gummel order {self.gummel_order}"
        return f"{self.label} fails {', '.join(f'{n} ({names[n]})' for n in self.failed)}"


Row = tuple[list[str], list[QualityCheck | None]]


def tabulate(report: QualityResult) -> tuple[list[str], list[Row]]:
    """Return a header, and for each figure its labels and its check at each length."""
    lengths = sorted({outcome.l for outcome in report.outcomes})
    rows: dict[tuple[int, str], Row] = {}
    for outcome in report.outcomes:
        for index, check in enumerate(outcome.checks):
            labels = ["" if index else f"{outcome.number} {outcome.name}", check.figure, check.rule]
            row = rows.setdefault((outcome.number, check.figure), (labels, [None] * len(lengths)))
            row[1][lengths.index(outcome.l)] = check
    header = ["Test", "Figure", "Rule", *(f"L = {engineering(l, 'm')}" for l in lengths)]
    return header, list(rows.values())


def marked(check: QualityCheck) -> str:
    """Return a check's value, with its verdict unless it simply passes."""
    return check.text + (" waived" if check.waiver else "" if check.passed else " FAIL")


def remarks(report: QualityResult) -> list[str]:
    """Return the reasons of the waivers, and what else the table cannot hold."""
    lines = []
    for outcome in report.outcomes:
        for check in outcome.checks:
            lines += [f"Test {outcome.number} is waived: {check.waiver}"] * bool(check.waiver)
            if check.remark:
                lines.append(f"Test {outcome.number}, {check.figure}: {check.text}, {check.remark}")
    return list(dict.fromkeys(lines))


def overview(reports: Sequence[QualityResult]) -> list[list[str]]:
    """Return a header, and a row for each device and corner with the verdict of each test."""
    numbers = sorted({outcome.number for report in reports for outcome in report.outcomes})
    rows = [["Device", "Corner", *map(str, numbers)]]
    for report in reports:
        verdicts = {outcome.number: "pass" for outcome in report.outcomes}
        verdicts |= dict.fromkeys(report.waived, "waived") | dict.fromkeys(report.failed, "FAIL")
        rows.append([report.model, report.corner, *(verdicts.get(n, "-") for n in numbers)])
    return rows
