"""What the quality tests find, and the waivers that accept known failures."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, NamedTuple

import tomli_w
from msgspec import Meta

from pinchoff.base.errors import InputError, check_format, inside, warn
from pinchoff.base.files import locked, write_text
from pinchoff.base.numbers import engineering, significant
from pinchoff.base.schema import Many, Named, Record, convert, read_toml
from pinchoff.models.points import Array

WAIVERS_FORMAT = 1
# A figure may go this much further past its limit, for round-off and other versions of ngspice.
_SLACK = 1.02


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


class Waiver(Record, frozen=True):
    """The figures of one test that may fail, by device and name, and why."""

    test: Annotated[int, Meta(ge=1)]
    reason: str
    figures: Named[float]  # NaN for one that is undefined

    def __post_init__(self) -> None:
        if not self.reason.strip() or not self.figures:
            raise InputError("a waiver needs a reason and figures; record it with --waive")


class _WaiverFile(Record, frozen=True):
    format: Annotated[int, Meta(ge=1)]
    waiver: Many[Waiver] = ()


def read_waivers(path: Path) -> list[Waiver]:
    """Return the waivers in a file."""
    top = read_toml(path)
    with inside(str(path)):
        check_format(convert(top.get("format", 1), int, "format"), WAIVERS_FORMAT)
        return list(convert(top, _WaiverFile).waiver)


def record_waivers(
    path: Path, results: Iterable[QualityResult], reasons: Mapping[int, str]
) -> None:
    """Accept today's failures of some tests. What the file says of other figures stays."""
    figures = [entry for result in results for entry in _figures(result)]
    with locked(path):
        accepted: dict[tuple[int, str], dict[str, float]] = {}
        for one in read_waivers(path) if path.exists() else []:
            accepted.setdefault((one.test, one.reason), {}).update(one.figures)
        for test, reason in reasons.items():
            own = {key: check for key, outcome, check in figures if outcome.number == test}
            failing = {
                key: significant(c.value, 5) for key, c in own.items() if _excess(c, c.value)
            }
            if not failing:
                warn(f"test {test} does not fail, so it is not waived")
            for (number, why), old in accepted.items():
                if number == test:
                    accepted[number, why] = {key: old[key] for key in old if key not in own}
            accepted.setdefault((test, reason), {}).update(failing)
        kept = [
            {"test": test, "reason": reason, "figures": values}
            for (test, reason), values in sorted(accepted.items(), key=lambda item: item[0][0])
            if values
        ]
        write_text(path, tomli_w.dumps({"format": WAIVERS_FORMAT, "waiver": kept}))


def with_waivers(result: QualityResult, waivers: Iterable[Waiver]) -> QualityResult:
    """Return a result in which each failure that is waived, and no worse, passes."""
    known = {(w.test, key): (w.reason, value) for w in waivers for key, value in w.figures.items()}

    def judged(outcome: QualityOutcome, check: QualityCheck) -> QualityCheck:
        if not (entry := known.get((outcome.number, _key(result, outcome, check)))):
            return check
        reason, accepted = entry
        if check.passed:
            return replace(check, remark="it passes, and needs its waiver no more")
        same_side = not (accepted - check.low) * (check.value - check.low) < 0
        if same_side and _excess(check, check.value) <= _SLACK * _excess(check, accepted):
            return replace(check, waiver=reason)
        worse = f"worse than the {replace(check, value=accepted).text} that was waived"
        return replace(check, remark=", ".join(filter(None, [check.remark, worse])))

    outcomes = (replace(o, checks=tuple(judged(o, c) for c in o.checks)) for o in result.outcomes)
    return replace(result, outcomes=tuple(outcomes))


def _figures(result: QualityResult) -> Iterator[tuple[str, QualityOutcome, QualityCheck]]:
    return ((_key(result, o, check), o, check) for o in result.outcomes for check in o.checks)


def _key(result: QualityResult, outcome: QualityOutcome, check: QualityCheck) -> str:
    w, l = (engineering(size, "m").replace(" ", "") for size in (result.w, outcome.l))
    return f"{result.label} W={w} L={l}: {check.figure}"


def _excess(check: QualityCheck, value: float) -> float:
    """Return how far a value is past the check's limits."""
    return math.inf if math.isnan(value) else max(check.low - value, value - check.high, 0.0)
