"""The outcome of checks as text, JSON, Markdown and JUnit XML. Users' text stays text."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

from pinchoff.base.text import aligned, one_line
from pinchoff.regression.findings import CheckResult
from pinchoff.report.markup import Case, cell, code, fenced, junit, markdown_table

# By baseline folder: the result, or why the check could not run.
Outcomes = Mapping[str, CheckResult | str]

REPORT_FORMAT = 1
_TOLD_IN_FULL = 6
_MOST_DIFFERENCES = 12


def status(outcome: CheckResult | str) -> str:
    """Return "passed", "failed" or "error"."""
    return "error" if isinstance(outcome, str) else "passed" if outcome else "failed"


def verdict(outcome: CheckResult | str) -> str:
    """Sum an outcome up in one line."""
    if isinstance(outcome, str):
        return f"could not run: {outcome}"
    if outcome.passed:
        return f"nothing moved in {outcome.compared:,} values"
    total = len(outcome.findings) + len(outcome.unchanged)
    kind = "devices and corners" if roll_up(outcome) else "quantities"
    return f"{len(outcome.findings)} of {total} {kind} moved"


def roll_up(result: CheckResult) -> list[list[str]]:
    """If a kit moved, return a header and a row for each device, with each corner's verdict."""
    moved = {(one.model, one.corner) for one in result.findings if one.model}
    if not moved:
        return []
    cases = {(device, corner) for device, corner in map(str.split, result.unchanged)} | moved
    usual = ["tt", "ss", "ff", "sf", "fs"]
    corners = sorted({c for _, c in cases}, key=lambda c: (usual.index(c) if c in usual else 5, c))
    verdicts = dict.fromkeys(cases, "ok") | dict.fromkeys(moved, "MOVED")
    devices = sorted({device for device, _ in cases})
    return [
        ["Device", *corners],
        *([d, *(verdicts.get((d, c), "") for c in corners)] for d in devices),
    ]


def differences_title(result: CheckResult) -> str:
    """Introduce the differences in the inputs."""
    if result.passed:
        return "These differ, and moved nothing:" if result.differences else ""
    return "What differs:" if result.differences else "No recorded input or tool version differs."


def as_text(folder: str, result: CheckResult) -> str:
    """Return one check for a terminal."""
    lines = [f"{'PASS' if result else 'FAIL'} {folder}: {verdict(result)}"]
    lines += [f"  {line}" for line in aligned(roll_up(result)).splitlines()]
    for finding in result.findings[:_TOLD_IN_FULL]:
        lines += [f"  {finding.message}", f"      {finding.detail}"]
    lines += [f"  {finding.message}" for finding in result.findings[_TOLD_IN_FULL:]]
    if title := differences_title(result):
        lines += [f"  {title}", *(f"      {line}" for line in _first(result.differences))]
    return "\n".join(map(one_line, [*lines, *(f"  {note}" for note in result.notes)]))


def as_json(outcomes: Outcomes) -> dict[str, object]:
    """Return everything, for programs."""
    checks = [
        {"baseline": folder, "status": status(outcome)}
        | ({"error": outcome} if isinstance(outcome, str) else asdict(outcome))
        for folder, outcome in outcomes.items()
    ]
    passed = all(check["status"] == "passed" for check in checks)
    return {"format": REPORT_FORMAT, "passed": passed, "checks": checks}


def as_markdown(outcomes: Outcomes) -> str:
    """Return a comment for a pull request."""
    blocks = []
    for folder, outcome in outcomes.items():
        blocks += [f"### {status(outcome).capitalize()}: {code(folder)}"]
        if isinstance(outcome, str):
            blocks += ["The check could not run.", fenced([outcome])]
            continue
        blocks += [f"{verdict(outcome).capitalize()}."]
        if grid := roll_up(outcome):
            blocks += [markdown_table(grid[0], grid[1:])]
        if rows := [(f.message, f.detail, f"{f.moved} of {f.compared}") for f in outcome.findings]:
            blocks += [markdown_table(["Finding", "Worst point", "Values"], rows)]
        blocks += [
            differences_title(outcome),
            fenced(_first(outcome.differences)),
            *map(cell, outcome.notes),
        ]
    return "\n\n".join(filter(None, blocks)) + "\n"


def as_junit(outcomes: Outcomes) -> str:
    """Return a test suite for each baseline, with a test case for each quantity."""
    suites = {folder: _cases(outcome) for folder, outcome in outcomes.items()}
    texts = {
        k: as_text(k, outcome) for k, outcome in outcomes.items() if not isinstance(outcome, str)
    }
    return junit("pinchoff check", suites, texts)


def _cases(outcome: CheckResult | str) -> list[Case]:
    if isinstance(outcome, str):
        return [Case("run", "error", outcome, [outcome])]
    causes = [differences_title(outcome), *outcome.differences]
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
