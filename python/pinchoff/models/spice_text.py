"""Splitting SPICE text into statements, and writing numbers and assignments back."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

# A line that reads a file. `.lib NAME` alone opens a section; with a second word it reads one.
FILE_REFERENCE = (
    r"""(?im)^([ \t]*(?:\.inc\w*|(?P<lib>\.lib\w*)|(?P<plugin>(?:pre_)?osdi))[ \t]+)"""
    r"""(?P<file>"[^"\n]*"|'[^'\n]*'|[^\s;"']++)(?(lib)(?=[ \t]+[^\s;$*/]))"""
)
_TRAILING_COMMENT = re.compile(r";|//|(?:^|(?<=[\s,]))\$")
_WORD = re.compile(r"\{[^{}]*\}|'[^']*'|=|[^\s=(),]+")


@dataclass(frozen=True)
class Word:
    """A lower-case word, `=` or bracketed expression, and the number of its line."""

    text: str
    line: int


@dataclass
class Statement:
    """A line with its continuations, and the numbered comment lines between it and the last."""

    first_line: str
    comments: list[tuple[int, str]]
    words: list[Word] = field(default_factory=list)


def statements(text: str) -> list[Statement]:
    """Split SPICE text into statements, leaving out comments, brackets and control blocks."""
    found: list[Statement] = []
    comments: list[tuple[int, str]] = []
    in_control = joined = False
    for number, raw in enumerate(text.split("\n"), start=1):
        line = raw.strip()
        if line.startswith(("*", "#")):
            comments.append((number, line))
            continue
        line = _TRAILING_COMMENT.split(line, maxsplit=1)[0].strip().lower()
        if in_control or line.startswith(".control"):
            in_control = not line.startswith(".endc")
        elif line:
            if not (found and (joined or line.startswith("+"))):
                found.append(Statement(line, comments))
            comments, joined = [], line.endswith("\\")
            body = line.removeprefix("+").rstrip("\\")
            found[-1].words += [Word(word, number) for word in _WORD.findall(body)]
    return [statement for statement in found if statement.words]


def referenced_path(origin: Path, written: str) -> Path:
    """Return the file that a `FILE_REFERENCE` in `origin` means."""
    target = os.path.expandvars(written.strip("\"'"))
    return origin.parent / os.path.expanduser(target)  # noqa: PTH111 (this one never raises)


def spice_number(value: float) -> str:
    """Write a number with all its digits, whatever numeric type it has."""
    return repr(float(value)).removesuffix(".0")


def assignments(values: Mapping[str, float]) -> list[str]:
    """Write each value as `name=number`."""
    return [f"{name}={spice_number(value)}" for name, value in values.items()]
