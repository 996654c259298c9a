"""SPICE text as ngspice reads it: lines, statements, and the blocks that these form.

A kit has a hundred thousand lines, so a statement is split into words only when they are asked for.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from pinchoff.base.errors import InputError

DRAWS = re.compile(
    r"\b([as]?gauss|[as]?unif|limit|rnd|trrandom|poisson|exponential)\s*\(", re.IGNORECASE
)
# What precedes a comment. None starts within quotes, nor at a semicolon that starts the line.
_CODE = r"""(?:[^"';/$]+|"[^"]*"?|'[^']*'?|^;|/(?!/)|{})*"""
_NETLIST_CODE = re.compile(_CODE.format(r"(?<=[^\s,])\$"))
_COMMAND_CODE = re.compile(_CODE.format(r"\$(?! )"))
_WORD = re.compile(r"\{[^{}]*\}|'[^']*'|=|[^\s=(),]+")
_AFTER_A_WORD = re.compile(r"(?<=.)[\s=(]")
_NAME = re.compile(r"[a-z_][\w.]*")
_ASSIGNED = re.compile(r"([a-z_]\w*)\s*(?:\([^()=]*\)\s*)?=(?!=)")
BIN = re.compile(r"\.\d+$")
_WAY = re.compile(r"""ngbehavior\s*=\s*["']?(\w+)""")
_SYNONYMS = {".macro": ".subckt", ".eom": ".ends"}
_PROGRAM = re.compile(
    r"(?:^|^\*#|;)\s*(?:pre_)?(?:shell|edit|gnuplot|source)\b(?!\s*=)"
    r"|`.*`|\bunixcom\b|^(?:\*#)?\s*alias\s.*\bshell\b",
    re.IGNORECASE,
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

    `kind` is its first word, in lower case. That of anything in a control block is ".control".
    """

    kind: str
    comments: list[Line]
    lines: list[Line]

    @property
    def where(self) -> str:
        """The place, for a message."""
        return self.lines[0].where

    @cached_property
    def code(self) -> str:
        """All of it on one line, in lower case and without comments."""
        return " ".join(map(_unjoined, self.lines))

    @cached_property
    def words(self) -> list[Line]:
        """The lower-case words, equals signs and bracketed expressions."""
        return [
            Line(word, line.file, line.number)
            for line in self.lines
            for word in _WORD.findall(_unjoined(line))
        ]

    def split(self) -> tuple[list[str], dict[str, str]]:
        """Return the bare words, and the first word of what is assigned to each name."""
        bare: list[str] = []
        values = {}
        words = iter(_WORD.findall(self.code))
        for word in words:
            if word == "=" and bare:
                values[bare.pop()] = next(words, "")
            else:
                bare.append(word)
        return bare, values


class Block(NamedTuple):
    """A statement or a whole subcircuit. `names` are what it defines; bins have their model's."""

    kind: str
    names: list[str]
    statements: list[Statement]

    @property
    def lines(self) -> list[Line]:
        """Its lines, without those of comments."""
        return [line for statement in self.statements for line in statement.lines]


def numbered(text: str, file: str = "") -> list[Line]:
    """Return the lines of a text."""
    return [Line(line, file, number) for number, line in enumerate(text.split("\n"), start=1)]


def joined(lines: Iterable[Line]) -> str:
    """Return the text of some lines."""
    return "\n".join(line.text for line in lines)


def uncommented(text: str, *, is_command: bool = False) -> str:
    """Return a line without its comment, in lower case unless it is a command."""
    code = (_COMMAND_CODE if is_command else _NETLIST_CODE).match(text.strip())
    if not code or code[0].startswith(("*", "#")):
        return ""
    return code[0].rstrip() if is_command else code[0].rstrip().lower()


def runs_a_program(line: Line) -> bool:
    """Say whether a line that is no plain comment starts another program or script."""
    return bool(_PROGRAM.search(line.text.strip()))


def statements(lines: Iterable[Line]) -> list[Statement]:
    """Join lines into statements, leaving out commands and stray brackets."""
    found = (one for one in every_statement(lines) if one.kind != ".control")
    return [one for one in found if _WORD.search(one.kind.lstrip("+")) or one.words]


def every_statement(lines: Iterable[Line]) -> list[Statement]:
    """Join lines into statements and commands. A `+` line passes over any comments before it."""
    found: list[Statement] = []
    comments: list[Line] = []
    continued: list[Line] = []
    in_control = runs_on = False
    for line in lines:
        # Most lines of a kit are plain continuations, which need no closer look.
        is_plain = line.text[:1] == "+" and continued and "\\" not in line.text
        if not (code := "+" if is_plain else uncommented(line.text)):
            if line.text.lstrip().startswith("*#"):
                found.append(Statement(".control", [], [line]))
            else:
                comments.append(line)
            continue
        if continued and (runs_on or code[0] == "+"):
            continued.append(line)
        else:
            word = _AFTER_A_WORD.split(code, maxsplit=1)[0]
            kind = ".control" if in_control else _SYNONYMS.get(word, word)
            in_control = kind == ".control" and not word.startswith(".endc")
            found.append(Statement(kind, comments, continued := [line]))
        comments, runs_on = [], code.endswith("\\\\")
    return found


def blocks(lines: Iterable[Line]) -> Iterator[Block]:
    """Yield the outermost blocks."""
    inside: list[Statement] = []
    depth = 0
    for statement in every_statement(lines):
        inside.append(statement)
        depth = max(depth + (statement.kind == ".subckt") - (statement.kind == ".ends"), 0)
        if not depth:
            yield Block(inside[0].kind, _defined(inside[0]), inside)
            inside = []
    if inside:
        yield Block(inside[0].kind, _defined(inside[0]), inside)


def needed(lines: Iterable[Line], user: str) -> list[Line]:
    """Return the lines without the models, subcircuits and parameters that nothing refers to.

    ngspice's time to load grows faster than a library does, and a kit holds hundreds of devices.
    """
    found = list(blocks(lines))
    models: dict[str, list[int]] = {}
    others: dict[str, list[int]] = {}
    for index, block in enumerate(found):
        for name in block.names:
            (models if block.kind == ".model" else others).setdefault(name, []).append(index)

    def used_by(some: Iterable[Statement]) -> Iterator[int]:
        for statement in some:
            # A subcircuit may have a model's name, and calling it needs no such model.
            is_call = statement.kind[:1] == "x" or statement.kind in (".subckt", ".ends")
            for name in set(_NAME.findall(joined(statement.lines).lower())):
                yield from others.pop(name, ())
                yield from () if is_call else models.pop(name, ())

    queue = [index for index, block in enumerate(found) if not block.names]
    queue += used_by(every_statement(numbered(user)))
    kept = set()
    for index in queue:
        if index not in kept:
            kept.add(index)
            queue += used_by(found[index].statements)
    return [line for index in sorted(kept) for line in found[index].lines]


def translates_includes(settings: Iterable[str]) -> bool:
    """Say whether ngspice reads included files, and only those, as PSpice's or LTspice's."""
    ways = _WAY.findall(" ".join(settings))[-1:]
    return any(re.search("ps|lt", one) and "a" not in one for one in ways)


def translating_all(setting: str) -> str:
    """Return a setting for text whose includes are in place: ngbehavior=ps becomes psa."""
    return _WAY.sub(r"\g<0>a", setting) if translates_includes([setting]) else setting


def spice_number(value: float) -> str:
    """Write a number with all its digits, whatever numeric type it has."""
    return repr(float(value)).removesuffix(".0")


def assignments(values: Mapping[str, float]) -> list[str]:
    """Write each value as `name=number`."""
    return [f"{name}={spice_number(value)}" for name, value in values.items()]


def spice_path(path: Path | str) -> str:
    """Write a path for a command. Even within quotes, ngspice would run or expand some."""
    if odd := re.search(r"[^\w./+:@%= ~(),#&\[\]-]", str(path)):
        raise InputError(
            f"ngspice cannot name {path} in its commands, because of the {odd[0]!r}; "
            "choose a path of plain characters"
        )
    return f"'{path}'" if re.search(r"[^\w./+:@%-]|//", str(path), re.ASCII) else str(path)


def _unjoined(line: Line) -> str:
    return uncommented(line.text).removeprefix("+").removesuffix("\\\\")


def _defined(statement: Statement) -> list[str]:
    names = []
    if statement.kind == ".param":
        names = _ASSIGNED.findall(statement.code)
    elif statement.kind in (".model", ".subckt"):
        names = " ".join(map(_unjoined, statement.lines[:2])).split()[1:2]
        names += [BIN.sub("", name) for name in names if BIN.search(name)]
    # What has an odd name cannot be traced, and so stays.
    return names if all(map(_NAME.fullmatch, names)) else []
