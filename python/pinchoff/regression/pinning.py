"""A model's statistics without their chance, so that a baseline of them needs no seed."""

import re
from collections.abc import Sequence

from pinchoff.base.errors import warn
from pinchoff.models.model import Model
from pinchoff.models.spice_text import Line

# Each of ngspice's random functions, as it is one standard deviation or limit above its mean.
_PINNED = {
    "agauss": (3, "{0}+{1}*{2}/({2}*{2}+1e-30)"),
    "gauss": (3, "{0}+{0}*{1}*{2}/({2}*{2}+1e-30)"),
    "aunif": (2, "{0}+{1}"),
    "unif": (2, "{0}+{0}*{1}"),
    "limit": (2, "{0}+{1}"),
}
_DRAW = re.compile(rf"\b({'|'.join(_PINNED)})\s*\(", re.IGNORECASE)
_PUNCTUATION = re.compile(r"[(),]")


def pinned(model: Model) -> Model:
    """Return a model whose every draw is one standard deviation up."""
    if not model.monte_carlo:
        return model
    library, text = model.library, model.library.text
    # From the last, so that a draw inside another's arguments is pinned first.
    for match in reversed(list(_DRAW.finditer(text))):
        arguments, end = _arguments(text, match.end())
        count, formula = _PINNED[match[1].lower()]
        if len(arguments) != count:
            _report(library.lines, text.count("\n", 0, match.start()), match[1], count)
            formula = "{0}"
        # A draw of nothing stays, since ngspice parses a .param with a draw by laxer rules.
        value = f"(agauss(0,0,1)+{formula.format(*arguments)})"
        text = text[: match.start()] + value + text[end:]
    return model.with_sources(files=(), text=text, plugins=library.plugins)


def _arguments(text: str, start: int) -> tuple[list[str], int]:
    """Return a call's arguments, each in brackets, and where it ends."""
    found, depth = [], 0
    for mark in _PUNCTUATION.finditer(text, start):
        depth += {"(": 1, ")": -1}.get(mark[0], 0)
        if depth < 0 or (depth == 0 and mark[0] == ","):
            found.append(f"({text[start : mark.start()]})")
            start = mark.end()
        if depth < 0:
            break
    return found or ["0"], start


def _report(lines: Sequence[Line], index: int, name: str, count: int) -> None:
    warn(f"{lines[index].where}: {name} takes {count} arguments, so this one is held at its mean")
