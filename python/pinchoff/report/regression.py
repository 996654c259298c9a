"""The outcome of checks as text, JSON, Markdown and JUnit XML. Users' text stays text."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from xml.etree import ElementTree

from pinchoff.base.text import one_line
from pinchoff.regression.verify import CheckResult

# By baseline folder: the result, or why the check could not run.
Outcomes = Mapping[str, CheckResult | str]

REPORT_FORMAT = 1
_TOLD_IN_FULL = 6
_MOST_DIFFERENCES = 12
_PLAIN_MARKDOWN = re.compile(r"(?:[A-Za-z0-9 ,;=%()+^-]|(?<=\w)[_/](?=\w)|(?<=\d)\.|: |> |\.$)*")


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
    return f"{len(outcome.findings)} of {total} quantities moved"


def differences_title(result: CheckResult) -> str:
    """Introduce the differences in the inputs."""
    if result.passed:
        return "These differ, and moved nothing:" if result.differences else ""
    return "What differs:" if result.differences else "No recorded input or tool version differs."


def as_text(folder: str, result: CheckResult) -> str:
    """Return one check for a terminal."""
    lines = [f"{'PASS' if result else 'FAIL'} {folder}: {verdict(result)}"]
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
        blocks += [f"### {status(outcome).capitalize()}: {_code(folder)}"]
        if isinstance(outcome, str):
            blocks += ["The check could not run.", _fenced([outcome])]
            continue
        blocks += [f"{verdict(outcome).capitalize()}."]
        rows = [
            f"| {_cell(f.message)} | {_cell(f.detail)} | {f.moved} of {f.compared} |"
            for f in outcome.findings
        ]
        if rows:
            blocks += ["\n".join(["| Finding | Worst point | Values |", "|---|---|---|", *rows])]
        blocks += [differences_title(outcome), _fenced(_first(outcome.differences)), *outcome.notes]
    return "\n\n".join(filter(None, blocks)) + "\n"


def as_junit(outcomes: Outcomes) -> str:
    """Return a test suite for each baseline, with a test case for each quantity."""
    root = ElementTree.Element("testsuites", name="pinchoff check")
    for folder, outcome in outcomes.items():
        suite = ElementTree.SubElement(root, "testsuite", name=one_line(folder))
        if isinstance(outcome, str):
            _add_case(suite, "run", "error", outcome, [outcome])
        else:
            causes = [differences_title(outcome), *outcome.differences]
            for f in outcome.findings:
                _add_case(suite, f.quantity, "failure", f.message, [f.message, f.detail, *causes])
            for quantity in outcome.unchanged:
                _add_case(suite, quantity)
            ElementTree.SubElement(suite, "system-out").text = as_text(folder, outcome)
    for element in (root, *root):
        for key, tag in ("tests", "testcase"), ("failures", "failure"), ("errors", "error"):
            element.set(key, str(len(element.findall(f".//{tag}"))))
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="utf-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"


def _add_case(
    suite: ElementTree.Element,
    name: str,
    fault: str = "",
    message: str = "",
    lines: Sequence[str] = (),
) -> None:
    case = ElementTree.SubElement(
        suite, "testcase", classname=suite.attrib["name"], name=one_line(name)
    )
    if fault:
        element = ElementTree.SubElement(case, fault, message=one_line(message))
        element.text = "\n".join(map(one_line, lines))


def _first(lines: Sequence[str]) -> list[str]:
    rest = len(lines) - _MOST_DIFFERENCES
    # The last lines name the source and the tools, which a long refit must not hide.
    kept = _MOST_DIFFERENCES - 4
    return [*lines[:kept], f"... {rest} more ...", *lines[-4:]] if rest > 1 else list(lines)


def _cell(text: str) -> str:
    """Leave plain words alone; anything that could be markup, a link or a mention is code."""
    return text if _PLAIN_MARKDOWN.fullmatch(text) else _code(text).replace("|", "\\|")


def _code(text: str) -> str:
    ticks = _longer_ticks(text, 1)
    return f"{ticks} {one_line(text)} {ticks}"


def _fenced(lines: Sequence[str]) -> str:
    text = "\n".join(map(one_line, lines))
    ticks = _longer_ticks(text, 3)
    return f"{ticks}text\n{text}\n{ticks}" if lines else ""


def _longer_ticks(text: str, least: int) -> str:
    return "`" * max([least, *(len(run) + 1 for run in re.findall("`+", text))])
