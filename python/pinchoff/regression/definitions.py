"""What a file that is too large to copy defines, so that a later edit can be named."""

import re
from bisect import bisect
from collections.abc import Iterable, Iterator, Mapping

from pinchoff.models.includes import closes_section, section_opened
from pinchoff.models.spice_text import Line, every_statement, numbered

Definitions = dict[str, dict[str, str]]

_HEAD = "(line)"  # stands for the words before a statement's first assignment
_ASSIGNMENT = re.compile(r"""\{[^{}]*\}|'[^']*'|(?<![\w.])([a-z_]\w*)\s*=(?!=)""")
_BIN = re.compile(r"\.\d+$")


def definitions(text: str, loaded: Iterable[Line]) -> Definitions:
    """Return the values in the lines that are loaded of a file, by what they belong to."""
    marks = [(0, "")]
    for line in numbered(text) if re.search(r"(?im)^\s*\.endl", text) else ():
        if (name := section_opened(line)) or closes_section(line):
            marks.append((line.number, f" in section {name}" if name else ""))
    found: Definitions = {}
    inside: list[str] = []
    for statement in every_statement(sorted(set(loaded), key=lambda line: line.number)):
        head, values = _split(statement.code)
        if not statement.code:  # A command in a comment.
            continue
        kind, *words = head.split() or [""]
        if kind == ".ends":
            inside = inside[:-1]
            continue
        name = words[0] if kind in (".model", ".subckt") and words else kind
        section = marks[bisect(marks, (statement.lines[0].number, "~")) - 1][1]
        owner = " of ".join([name, *inside[::-1]]) + section
        if kind == ".subckt":
            inside.append(name)
        elif kind == ".param":
            found.setdefault(owner, {}).update(values)
            continue
        repeats = (owner if n == 1 else f"{owner} (number {n})" for n in range(1, len(found) + 2))
        found[next(one for one in repeats if one not in found)] = {
            _HEAD: "_".join(words[kind == ".model" :])
        } | values
    return found


def packed(found: Definitions) -> dict[str, str]:
    """Return one text for each owner. A bin holds only what differs from its model's first."""
    texts: dict[str, str] = {}
    firsts: Definitions = {}
    for owner, values in found.items():
        first = firsts.setdefault(_family(owner), values)
        if first is not values:
            values = {k: values.get(k, "") for k in first | values if first.get(k) != values.get(k)}
        texts[owner] = " ".join(f"{name}={value}" for name, value in values.items())
    return texts


def unpacked(texts: Mapping[str, str]) -> Definitions:
    """Undo `packed`."""
    found: Definitions = {}
    firsts: Definitions = {}
    for owner, text in texts.items():
        values = dict(word.partition("=")[::2] for word in text.split())
        merged = firsts.setdefault(_family(owner), values) | values
        found[owner] = {name: value for name, value in merged.items() if value}
    return found


def changes(before: Mapping[str, str], after: Mapping[str, str]) -> Iterator[str]:
    """Name each value that differs between two packed sets of definitions."""
    old, new = unpacked(before), unpacked(after)
    for owner in old | new:
        if owner not in old or owner not in new:
            yield f"{owner} is {'newly' if owner in new else 'no longer'} loaded"
            continue
        for name in old[owner] | new[owner]:
            was, now = (side[owner].get(name, "none") for side in (old, new))
            if was != now:
                yield f"{owner}: {name} {_around(was, now)} -> {_around(now, was)}"


def _around(text: str, other: str) -> str:
    """Cut a long expression down to where it parts from the other."""
    first = next(
        (i for i, pair in enumerate(zip(text, other, strict=False)) if pair[0] != pair[1]),
        min(len(text), len(other)),
    )
    start = max(first - 40, 0)
    before, after = "..." if start else "", "..." if len(text) > start + 80 else ""
    return before + text[start : start + 80] + after


def _family(owner: str) -> str:
    name, _, place = owner.partition(" ")
    return f"{_BIN.sub('.', name)} {place}"


def _split(code: str) -> tuple[str, dict[str, str]]:
    """Return what precedes the first assignment, and each whole value without its spaces."""
    found = [match for match in _ASSIGNMENT.finditer(code) if match[1]]
    starts = [*(match.start() for match in found), len(code)]
    values = {
        m[1]: "".join(code[m.end() : end].split()) for m, end in zip(found, starts[1:], strict=True)
    }
    return code[: starts[0]], values
