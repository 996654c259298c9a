"""JUnit XML and Markdown in which users' text stays text."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from pinchoff.base.text import one_line

_PLAIN = re.compile(r"(?:[A-Za-z0-9 ,;=%()+^-]|(?<=\w)[_/](?=\w)|(?<=\d)\.|: |> |\.$)*")


class Case(NamedTuple):
    """One test. `fault` is "failure", "error", or empty if it passed."""

    name: str
    fault: str = ""
    message: str = ""
    lines: Sequence[str] = ()


def junit(
    name: str, suites: Mapping[str, Iterable[Case]], output: Mapping[str, str] | None = None
) -> str:
    """Return the XML of some suites, each perhaps with what it printed."""
    from xml.etree import ElementTree

    root = ElementTree.Element("testsuites", name=name)
    for title, cases in suites.items():
        suite = ElementTree.SubElement(root, "testsuite", name=one_line(title))
        for case in cases:
            names = {"classname": one_line(title), "name": one_line(case.name)}
            element = ElementTree.SubElement(suite, "testcase", names)
            if case.fault:
                fault = ElementTree.SubElement(element, case.fault, message=one_line(case.message))
                fault.text = "\n".join(map(one_line, case.lines))
        if output and title in output:
            ElementTree.SubElement(suite, "system-out").text = output[title]
    for element in (root, *root):
        for key, tag in ("tests", "testcase"), ("failures", "failure"), ("errors", "error"):
            element.set(key, str(len(element.findall(f".//{tag}"))))
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="utf-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table."""
    first, *rest = (f"| {' | '.join(map(cell, row))} |" for row in (header, *rows))
    return "\n".join([first, "|---" * len(header) + "|", *rest])


def cell(text: str) -> str:
    """Leave plain words alone; anything that could be markup, a link or a mention is code."""
    return text if _PLAIN.fullmatch(text) else code(text).replace("|", "\\|")


def code(text: str) -> str:
    """Return text as inline code."""
    ticks = _longer_ticks(text, 1)
    return f"{ticks} {one_line(text)} {ticks}"


def fenced(lines: Sequence[str]) -> str:
    """Return lines as a block of code; for none, nothing."""
    text = "\n".join(map(one_line, lines))
    ticks = _longer_ticks(text, 3)
    return f"{ticks}text\n{text}\n{ticks}" if lines else ""


def _longer_ticks(text: str, least: int) -> str:
    return "`" * max([least, *(len(run) + 1 for run in re.findall("`+", text))])
