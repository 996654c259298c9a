"""Finding the random draws in a kit's text, and pinning them to chosen values."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pinchoff.models.pruning import blocks
from pinchoff.models.spice_text import Line, uncommented

_CALL = re.compile(r"(?<![\w.])(agauss|gauss|aunif|unif)\s*\(")
_ASSIGNED = re.compile(r"(\w+)\s*=(?!=)")


class _Call(NamedTuple):
    draw: str
    start: int
    end: int
    mean: str
    deviation: str


class Draws:
    """The draws of some lines. Each is named after what it is assigned to.

    `shared` says of each whether ngspice makes it once. It makes one anew wherever its parameter is
    used, so a subcircuit that names the parameter itself has its own in every instance.
    """

    def __init__(self, lines: Sequence[Line]) -> None:
        self._statements: list[tuple[str, list[_Call]]] = []
        inner: set[str] = set()
        for block in blocks(lines):
            code = "\n".join(filter(None, (uncommented(line.text) for line in block.lines)))
            for statement in code.replace("\n+", " ").split("\n"):
                self._statements.append((statement, list(_calls(statement))))
            if block.kind == ".subckt":
                inner |= set(re.findall(r"\w+", code))
        names = (call.draw for _, calls in self._statements for call in calls)
        self.shared = {name: name.partition(".")[0] not in inner for name in names}

    def pinned(self, raised: str | None = None) -> str:
        """Return the text with one draw a standard deviation up, and the rest at their means."""
        lines = []
        for statement, calls in self._statements:
            text = statement
            for call in reversed(calls):
                value = f"{call.mean}+{call.deviation}" if call.draw == raised else call.mean
                # ngspice reads a line with a draw in another way, so one of no spread stays.
                text = f"{text[: call.start]}({value}+agauss(0,0,1)){text[call.end :]}"
            lines.append(text)
        return "\n".join(lines)


def _calls(statement: str) -> Iterator[_Call]:
    seen: Counter[str] = Counter()
    end = 0
    while match := _CALL.search(statement, end):
        arguments, end = _arguments(statement, match.end())
        if len(arguments) == 2 and "gauss" in match[1]:  # One kit lacks a comma.
            arguments[1:] = arguments[1].split(maxsplit=1)
        mean, spread, sigmas = (f"({one.strip()})" for one in [*arguments, "1", "1"][:3])
        relative = "" if match[1].startswith("a") else f"{mean}*"
        divisor = sigmas if "gauss" in match[1] else "sqrt(3)"
        name = [*_ASSIGNED.findall(statement, 0, match.start())][-1:] or ["value"]
        draw = f"{name[0]}.{seen[name[0]]}"
        seen[name[0]] += 1
        # ngspice takes no standard deviations to mean no spread.
        deviation = f"{relative}{spread}*({divisor}>0)/max({divisor},1e-30)"
        yield _Call(draw, match.start(), end, mean, deviation)


def _arguments(text: str, start: int) -> tuple[list[str], int]:
    """Return the arguments of a call that start at an index, and the index past its bracket."""
    found, depth = [""], 0
    for index in range(start, len(text)):
        depth += (text[index] == "(") - (text[index] == ")")
        if depth < 0:
            return found, index + 1
        if text[index] == "," and not depth:
            found.append("")
        else:
            found[-1] += text[index]
    return found, len(text)
