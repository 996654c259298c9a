"""Finding the random draws in a library, and pinning them to chosen values."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

from pinchoff.base.errors import InputError, warn
from pinchoff.models.model import Model
from pinchoff.models.spice_text import DRAWS, Line, Statement, blocks

Distribution = Literal["gauss", "unif", "limit"]


class _Function(NamedTuple):
    """A random function: its distribution, and formulas in its arguments."""

    kind: Distribution
    arguments: int
    spread: str  # The standard deviation of a Gaussian, or else the limit.
    deviation: str


# ngspice takes no standard deviations to mean no spread.
_GAUSS = "{1}*{2}/({2}*{2}+1e-30)", "{1}*({2}>0)/max({2},1e-30)"
# These are all that ngspice evaluates in a netlist's parameters.
_FUNCTIONS = {
    "agauss": _Function("gauss", 3, *_GAUSS),
    "gauss": _Function("gauss", 3, *(f"{{0}}*{formula}" for formula in _GAUSS)),
    "aunif": _Function("unif", 2, "{1}", "{1}/sqrt(3)"),
    "unif": _Function("unif", 2, "{0}*{1}", "{0}*{1}/sqrt(3)"),
    "limit": _Function("limit", 2, "{1}", "{1}"),
}
_PUNCTUATION = re.compile(r"[(),]")
_ASSIGNED = re.compile(r"^\.func\s+(\w+)|(\w+)\s*(?:\([\w\s,]*\)\s*)?=(?!=)")


class _Call(NamedTuple):
    name: str
    arguments: list[str]
    start: int


class Draws:
    """The draws of some lines. Each is named after what it is assigned to.

    `kinds` has the distribution of each. `shared` says whether ngspice makes it once. It makes one
    anew wherever its parameter or function is used, so a subcircuit that names that itself has its
    own in every instance.
    """

    def __init__(self, lines: Sequence[Line]) -> None:
        found = list(blocks(lines))
        self._statements = [one for block in found for one in block.statements if one.code]
        inner = {w for b in found if b.kind == ".subckt" for s in b.statements for w in _words(s)}
        functions = [one for one in self._statements if one.kind == ".func"]
        for _ in functions:  # A subcircuit also uses what its functions do.
            inner |= {w for one in functions if _words(one)[1] in inner for w in _words(one)}
        self.kinds: dict[str, Distribution] = {}
        for statement in self._statements:
            for draw, call in _named_calls(statement.code):
                if call.name not in _FUNCTIONS:
                    raise InputError(f"{statement.where}: no twin follows {call.name}()")
                self.kinds[draw] = _FUNCTIONS[call.name].kind
        for statement in (one for one in functions if DRAWS.search(one.code)):
            name = _words(statement)[1]
            if sum(_words(one).count(name) for one in self._statements) > 2:
                raise InputError(
                    f"{statement.where}: {name}() draws for several parameters, which a "
                    "twin cannot tell apart; write the draw in each of them"
                )
        self.shared = {draw: draw.partition(".")[0] not in inner for draw in self.kinds}

    def pinned(self, raised: str | None = None) -> str:
        """Return the text with one draw a standard deviation up, and the rest at their means."""

        def value(call: _Call) -> str:
            arguments = call.arguments
            if len(arguments) == 2 and "gauss" in call.name:  # One kit lacks a comma.
                arguments = [arguments[0], *arguments[1].split(maxsplit=1)]
            formula = "{0}+" + _FUNCTIONS[call.name].deviation if call.start in starts else "{0}"
            return formula.format(*(f"({one})" for one in [*arguments, "1", "1"]))

        lines = []
        for statement in self._statements:
            starts = [call.start for draw, call in _named_calls(statement.code) if draw == raised]
            lines.append(_replaced(statement.code, value))
        return "\n".join(lines)


def pinned(model: Model) -> Model:
    """Return a model with every draw one standard deviation or limit up, so it needs no seed."""
    if not model.monte_carlo:
        return model
    library = model.library

    def value(call: _Call) -> str:
        function = _FUNCTIONS[call.name]
        arguments = [f"({one})" for one in call.arguments]
        if len(arguments) == function.arguments:
            return ("{0}+" + function.spread).format(*arguments)
        where = library.lines[library.text.count("\n", 0, call.start)].where
        count = function.arguments
        warn(f"{where}: {call.name} takes {count} arguments, so this one is held at its mean")
        return arguments[0]

    text = _replaced(library.text, value)
    return model.with_sources(files=(), text=text, plugins=library.plugins)


def _replaced(text: str, value: Callable[[_Call], str]) -> str:
    # From the last, so that a draw inside another's arguments is pinned first.
    for match in reversed(list(DRAWS.finditer(text))):
        if (name := match[1].lower()) in _FUNCTIONS:
            arguments, end = _arguments(text, match.end())
            # A draw of nothing stays, since ngspice parses a line with a draw by other rules.
            fixed = f"(agauss(0,0,1)+{value(_Call(name, arguments, match.start()))})"
            text = text[: match.start()] + fixed + text[end:]
    return text


def _named_calls(code: str) -> Iterator[tuple[str, _Call]]:
    seen: Counter[str] = Counter()
    for match in DRAWS.finditer(code):
        name = "".join([("value",), *_ASSIGNED.findall(code, 0, match.start())][-1])
        yield f"{name}.{seen[name]}", _Call(match[1], [], match.start())
        seen[name] += 1


def _arguments(text: str, start: int) -> tuple[list[str], int]:
    """Return the arguments of a call that start at an index, and the index past its bracket."""
    found, depth = [], 0
    for mark in _PUNCTUATION.finditer(text, start):
        depth += {"(": 1, ")": -1}.get(mark[0], 0)
        if depth < 0 or (depth == 0 and mark[0] == ","):
            found.append(text[start : mark.start()].strip(" "))
            start = mark.end()
        if depth < 0:
            break
    return found or ["0"], start


def _words(statement: Statement) -> list[str]:
    return re.findall(r"\w+", statement.code)
