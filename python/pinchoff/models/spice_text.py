"""Splitting SPICE text into statements, and writing numbers and assignments back."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

# As in ngspice, a semicolon in the first column starts no comment.
_TRAILING_COMMENT = re.compile(r"(?<=.);|//|(?:^|(?<=[\s,]))\$")
_WORD = re.compile(r"\{[^{}]*\}|'[^']*'|=|[^\s=(),]+")
DRAWS = re.compile(r"\b([as]?gauss|[as]?unif|limit|rnd|trrandom|poisson)\s*\(", re.IGNORECASE)
_PROGRAM = re.compile(
    r"(?:^|^\*#|;)\s*(?:pre_)?(?:shell|edit|gnuplot|source)\b(?!\s*=)|`.*`|\bunixcom\b|^(?:\*#)?\s*alias\s.*\bshell\b",
    re.I,
)


class Line(NamedTuple):
    """Some text, and where it stands."""

    text: str
    file: str
    number: int

    @property
    def where(self) -> str:
        """The place, for a message."""
        return f"{self.file}, line {self.number}"


@dataclass
class Statement:
    """A line with its continuations, and the comment lines between it and the last.

    `words` are the lower-case words, equals signs and bracketed expressions.
    """

    comments: list[Line]
    lines: list[Line] = field(default_factory=list)
    words: list[Line] = field(default_factory=list)

    def split(self) -> tuple[list[str], dict[str, str]]:
        """Return the bare words, and the first word of what is assigned to each name."""
        bare: list[str] = []
        values = {}
        words = iter(word.text for word in self.words)
        for word in words:
            if word == "=" and bare:
                values[bare.pop()] = next(words, "")
            else:
                bare.append(word)
        return bare, values


def numbered(text: str, file: str = "") -> list[Line]:
    """Return the lines of a text."""
    return [Line(line, file, number) for number, line in enumerate(text.split("\n"), start=1)]


def uncommented(text: str) -> str:
    """Return a line without its comment, in lower case."""
    line = _TRAILING_COMMENT.split(text, maxsplit=1)[0].strip().lower()
    return "" if line.startswith(("*", "#")) else line


def runs_a_program(line: Line) -> bool:
    """Say whether a line that is no plain comment starts another program or script."""
    return bool(_PROGRAM.search(line.text.strip()))


def statements(lines: Iterable[Line]) -> list[Statement]:
    """Join lines into statements, leaving out comments, brackets and control blocks."""
    found: list[Statement] = []
    comments: list[Line] = []
    in_control = joined = False
    for line in lines:
        if not (code := uncommented(line.text)):
            comments.append(line)
        elif in_control or code.startswith(".control"):
            in_control = not code.startswith(".endc")
        else:
            if not (found and (joined or code.startswith("+"))):
                found.append(Statement(comments))
            comments, joined = [], code.endswith("\\")
            words = _WORD.findall(code.removeprefix("+").rstrip("\\"))
            found[-1].lines.append(line)
            found[-1].words += [Line(word, line.file, line.number) for word in words]
    return [statement for statement in found if statement.words]


def spice_number(value: float) -> str:
    """Write a number with all its digits, whatever numeric type it has."""
    return repr(float(value)).removesuffix(".0")


def assignments(values: Mapping[str, float]) -> list[str]:
    """Write each value as `name=number`."""
    return [f"{name}={spice_number(value)}" for name, value in values.items()]
