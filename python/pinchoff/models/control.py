"""The commands of a deck's `.control` blocks: what they measure, and how they run unattended."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from pinchoff.models.spice_text import Line, uncommented

_COMMENT = re.compile(r"^\s*[*#].*|\s(\$\s|//).*|;.*")
_OPENS = ("if", "foreach", "while", "dowhile", "repeat")
ANALYSES = ("op", "dc", "ac", "tran", "noise", "tf", "pz", "sens", "disto", "sp", "pss")
_PICTURES = ("plot", "iplot", "hardcopy", "gnuplot", "asciiplot")
_FOR_THE_EYE = (*_PICTURES, "edit", "show", "showmod", "listing", "rusage")
_WRITING = ("write", "wrdata", "wrs2p", "wrnodev")
_READING = ("load", "source", "shell")
# These change or read what outlasts a circuit, so that a simulator cannot be used again.
_LASTING = {*_READING, "cd", "quit", "exit", "remcirc", "mc_source", "setcirc", "circbyline"}
_LASTING |= {"codemodel", "alias", "stop", "resume", "goto", "setseed"}
_REDIRECTION = re.compile(r"""\s*>>?&?\s*("[^"]*"|[^\s"()]+)\s*$""")
_ONLY_VALUES = re.compile(r"""echo([\s,"]+\$&\w+)+[\s"]*""", re.IGNORECASE)
_MEASURED = re.compile(r"\.?meas\w*\s+\w+\s+([\w.]+)\s")
_ECHOED = re.compile(r"""echo\s+["']?\s*([a-z_][\w.()]*)\s*=\s*["']?\s*\$""")


def split_control(lines: Iterable[Line]) -> tuple[list[Line], list[Line]]:
    """Return the circuit's lines, and the commands, each on one line and without its comment."""
    circuit: list[Line] = []
    commands: list[Line] = []
    inside = False
    for line in lines:
        text = line.text.strip()
        if text.lower().startswith((".control", ".endc")):
            inside = text.lower().startswith(".control")
        elif not inside and not text.startswith("*#"):
            circuit.append(line)
        elif code := _uncommented(text.removeprefix("*#").strip()):
            if commands and (code.startswith("+") or commands[-1].text.endswith("\\")):
                start = commands.pop()
                code = start.text.rstrip("\\") + " " + code.removeprefix("+")
            commands.append(line._replace(text=code))
    return circuit, commands


def verb(command: str) -> str:
    """Return a line's first word in lower case."""
    return command.split(maxsplit=1)[0].lower() if command.strip() else ""


@dataclass(frozen=True)
class Script:
    """All commands up to `quit`. `cards` are the deck's `.meas` and `.print` statements."""

    commands: tuple[str, ...] = ()
    cards: tuple[str, ...] = ()

    @classmethod
    def of(cls, commands: Sequence[str], circuit: Sequence[str]) -> "Script":
        """Return what `ngspice -b` would do, which includes any analyses among the circuit."""
        kept, depth, quits = [], 0, False
        for command in commands:
            if quits := (verb(command) in ("quit", "exit") and depth == 0):
                break
            depth += (verb(command) in _OPENS) - (verb(command) == "end")
            kept.append(command)
            # Values that are echoed without their names, as into CACE's files, are printed too.
            if _ONLY_VALUES.fullmatch(echo := _REDIRECTION.sub("", command)):
                kept += [f"print {name}" for name in re.findall(r"\$&(\w+)", echo)]
        dotted = [" ".join(uncommented(x).split()) for x in circuit if x.lstrip().startswith(".")]
        cards = tuple(line for line in dotted if line.startswith((".meas", ".print")))
        asked = [line[1:] for line in dotted if verb(line)[1:] in ANALYSES]
        analysed = set(map(verb, kept)) & {"run", *ANALYSES}
        if asked and "run" not in analysed and not (quits and analysed):
            shown = [f"print {card[10:]}" for card in cards if card.startswith(".print op ")]
            if len(asked) == 1 or re.search("[{']", "".join(asked)):  # Commands know no .param.
                kept += ["run", *[f"setplot op{1 + ('op' in analysed)}"] * bool(shown), *shown]
            else:  # `run` would measure only the last analysis.
                kept += [step for one in asked for step in (one, *shown * (one == "op"))]
        return cls(tuple(kept), cards)

    @cached_property
    def verbs(self) -> list[str]:
        """The first word of each command."""
        return list(map(verb, self.commands))

    @cached_property
    def unattended(self) -> list[str]:
        """The commands without those that draw or write, which parallel runs would fight over."""
        if set(self.verbs) & set(_READING):  # It may read what it wrote.
            return [one for one in self.commands if verb(one) not in _FOR_THE_EYE]
        kept = [one for one in self.commands if verb(one) not in (*_FOR_THE_EYE, *_WRITING)]
        return [_REDIRECTION.sub("", c) if verb(c) in ("print", "echo") else c for c in kept]

    @cached_property
    def measured(self) -> list[str]:
        """The names of `meas` and `.meas`, each of which every run owes a value."""
        lines = [line.lower() for line in (*self.commands, *self.cards)]
        return list(dict.fromkeys(match[1] for match in map(_MEASURED.match, lines) if match))

    @cached_property
    def echoed(self) -> list[str]:
        """The names of values that are written as `echo "name = $&value"`."""
        return [match[1] for one in self.commands if (match := _ECHOED.match(one.lower()))]

    @cached_property
    def printed(self) -> list[str]:
        """The words of every `print`."""
        prints = (_REDIRECTION.sub("", one) for one in self.commands if verb(one) == "print")
        return [word for one in prints for word in one.lower().split()[1:]]

    @cached_property
    def is_repeatable(self) -> bool:
        """Whether nothing is known against running it many times in one simulator."""
        depth, analysed, always_set = 0, False, set()
        # A vector goes with its analysis, unless it lands among the constants.
        uses_constants = any(re.search(r"\bconst\b|^destroy", one, re.I) for one in self.commands)
        for word, command in zip(self.verbs, self.commands, strict=True):
            if word in _LASTING or word.startswith(("pre_", "bg_")):
                return False
            if word.startswith("option") and (analysed or depth):
                return False
            if word in ("set", "setcs") or (word == "let" and (uses_constants or not analysed)):
                target = word, *re.findall(r"\w+", command.lower())[1:2]
                if depth and target not in always_set:  # The next run might find it still set.
                    return False
                always_set.add(target)
            depth += (word in _OPENS) - (word == "end" and depth > 0)
            analysed |= word in ("run", *ANALYSES)
        return True


def _uncommented(text: str) -> str:
    # Text in quotes may hold what elsewhere starts a comment.
    blanked = re.sub(r'"[^"]*"', lambda match: "_" * len(match[0]), text)
    return text[: match.start()].strip() if (match := _COMMENT.search(blanked)) else text
