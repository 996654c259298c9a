"""Known failures, each with its reason and the figures that it was accepted at."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import tomli_w

from pinchoff.base.errors import InputError, check_format, inside, warn
from pinchoff.base.files import locked, write_text
from pinchoff.base.numbers import engineering, significant
from pinchoff.base.schema import read_toml
from pinchoff.quality.results import QualityCheck, QualityOutcome, QualityResult

WAIVERS_FORMAT = 1
# A figure may go this much further past its limit, for round-off and other versions of ngspice.
_SLACK = 1.02


class Waiver(NamedTuple):
    """The figures of one test that may fail, by device and name, and why."""

    test: int
    reason: str
    figures: dict[str, float]


def read_waivers(path: Path) -> list[Waiver]:
    """Return the waivers in a file."""
    top = read_toml(path)
    with inside(str(path)):
        check_format(top.allow(["format", "waiver"]).whole("format", least=1), WAIVERS_FORMAT)
        found = []
        for entry in top.tables("waiver"):
            figures = entry.allow(Waiver._fields).table("figures")
            if not entry.take("reason", str).strip() or not figures:
                raise InputError("a waiver needs a reason and figures; record it with --waive")
            values = {k: v if v != v else figures.number(k) for k, v in figures.items()}
            found.append(Waiver(entry.whole("test", least=1), entry["reason"], values))
    return found


def record_waivers(
    path: Path, results: Iterable[QualityResult], reasons: Mapping[int, str]
) -> None:
    """Accept today's failures of some tests. What the file says of other figures stays."""
    figures = [entry for result in results for entry in _figures(result)]
    with locked(path):
        waivers = read_waivers(path) if path.exists() else []
        for test, reason in reasons.items():
            own = {key: check for key, outcome, check in figures if outcome.number == test}
            failing = {
                key: significant(c.value, 5) for key, c in own.items() if _excess(c, c.value)
            }
            if not failing:
                warn(f"test {test} does not fail, so it is not waived")
            for waiver in (waiver for waiver in waivers if waiver.test == test):
                for key in own:
                    waiver.figures.pop(key, None)
            same = [one for one in waivers if (one.test, one.reason) == (test, reason)]
            waivers += [] if same else [Waiver(test, reason, {})]
            (same or waivers)[-1].figures.update(failing)
        kept = [one._asdict() for one in sorted(waivers, key=lambda one: one.test) if one.figures]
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
