"""ngspice's commands: those of a deck's `.control` blocks, and those of the user's `.spiceinit`."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from string import Template

from pinchoff.base.errors import InputError
from pinchoff.base.files import absolute, read_text
from pinchoff.models.includes import is_regular, located, spelt_out
from pinchoff.models.spice_text import Line, every_statement, numbered, uncommented

STARTUP_FILES = (".spiceinit", "spice.rc")
DISPLACED = "pinchoff_displaced"  # A twin's start-up file lists those that it stands in for.
_WORD = re.compile(r""""[^"]*"|'[^']*'|[^\s"'()=]+""")
_SET = re.compile(r"set(?:cs)?\s+(\w+)\s*=(.*)", re.IGNORECASE)
# A code model's file is named in quotes, on its card or in a parameter, or else by its keyword.
_READ_BY_A_MODEL = re.compile(r"""(?:(?<=file=)|(?<=file = )|(?="))("[^"]*"|[^\s"')]+)""", re.I)
_READ_BY_A_COMMAND = re.compile(
    r"""(?:^(?:load|source|(?:pre_)?codemodel)\s|^fopen\s+\S+\s(?!.*\s[wa]\S*$)|^set.*<|^altermod\s.*\bfile[\s=])"""
    r"""\s*(.*)""",
    re.IGNORECASE,
)
ANALYSES = ("op", "dc", "ac", "tran", "noise", "tf", "pz", "sens", "disto", "sp", "pss")
_PICTURES = ("plot", "iplot", "hardcopy", "gnuplot", "asciiplot")
_FOR_THE_EYE = (*_PICTURES, "edit", "show", "showmod", "listing", "rusage")
_WRITING = ("write", "wrdata", "wrs2p", "wrnodev")
_READING = ("load", "source", "shell")
# These change or read what outlasts a circuit, so that a simulator cannot be used again.
_LASTING = {*_READING, "cd", "quit", "exit", "remcirc", "mc_source", "setcirc", "circbyline"}
_LASTING |= {"codemodel", "alias", "stop", "resume", "goto", "setseed"}
# In a start-up file these change no result, or would reach outside the run.
_NO_SETTING = ("echo", "print", "shell", "cd", "version", "quit", "exit")
_KEEP_THEIR_CASE = ("setcs", "osdi", "source", "codemodel", "load")
_MOST_SOURCED = 100
_REDIRECTION = re.compile(r"""\s*>>?&?\s*("[^"]*"|[^\s"()]+)\s*$""")
_ONLY_VALUES = re.compile(r"""echo([\s,"]+\$&\w+)+[\s"]*""", re.IGNORECASE)
_MEASURED = re.compile(r"\.?meas\w*\s+\w+\s+([\w.]+)\s")
_ECHOED = re.compile(r"""echo\s+["']?\s*([a-z_][\w.()]*)\s*=\s*["']?\s*\$""")


def split_control(lines: Iterable[Line]) -> tuple[list[Line], list[Line]]:
    """Return the circuit's lines, and the commands, each on one line. Neither has comment lines."""
    circuit: list[Line] = []
    commands: list[Line] = []
    for statement in every_statement(lines):
        if statement.kind != ".control":
            circuit += statement.lines
        elif not statement.code.startswith((".control", ".endc")):
            parts = (line.text.strip().removeprefix("*#") for line in statement.lines)
            codes = (uncommented(one, is_command=True).removesuffix("\\\\") for one in parts)
            if text := " ".join(code.removeprefix("+").strip() for code in codes):
                commands.append(statement.lines[0]._replace(text=text))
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
    def of(cls, commands: Sequence[str], dotted: Sequence[str]) -> "Script":
        """Return what `ngspice -b` would do, given the code of the circuit's dotted statements."""
        kept, depth, quits = [], 0, False
        for command in commands:
            if quits := (verb(command) in ("quit", "exit") and depth == 0):
                break
            depth += _nesting(command)
            kept.append(command)
            # Values that are echoed without their names, as into CACE's files, are printed too.
            if _ONLY_VALUES.fullmatch(echo := _REDIRECTION.sub("", command)):
                kept += [f"print {name}" for name in re.findall(r"\$&(\w+)", echo)]
        cards = tuple(line for line in dotted if line.startswith((".meas", ".print")))
        asked = [line[1:] for line in dotted if verb(line)[1:] in ANALYSES]
        analysed = set(map(verb, kept)) & {"run", *ANALYSES}
        if asked and "run" not in analysed and not (quits and analysed):
            shown = [f"print {card[10:]}" for card in cards if card.startswith(".print op ")]
            if len(asked) == 1 or re.search("[{']", "".join(asked)):  # Commands know no .param.
                last_op = "op2" if "op" in analysed else "op1"
                kept += ["run", f"setplot {last_op}", *shown] if shown else ["run"]
            else:  # `run` would measure only the last analysis.
                kept += [
                    step for one in asked for step in ([one, *shown] if one == "op" else [one])
                ]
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
            depth = max(depth + _nesting(command), 0)
            analysed |= word in ("run", *ANALYSES)
        return True


class DataFinder:
    """Finds the files that a deck reads as it runs, and gives each a plain name.

    `found` has them by those names. `untracked` has the commands that may read others.
    """

    def __init__(self, folder: Path, search: Sequence[Path], commands: Sequence[str]) -> None:
        self._folder, self._search = folder, search
        writing = (c for c in commands if verb(c) in (*_WRITING, "fopen") or ">" in c)
        writing = (c for c in writing if not _READ_BY_A_COMMAND.match(c))
        self._written = {word for one in writing for word in _WORD.findall(one.replace(">", " "))}
        self.found: dict[str, Path] = {}
        self.untracked = [c for c in commands if verb(c) in ("shell", "pre_shell") or "`" in c]

    def in_circuit(self, text: str) -> str:
        """Return a line of the circuit with the plain names of the files that it names."""

        def renamed(match: re.Match[str]) -> str:
            name = self._plain_name(match[1].strip('"'), [self._folder, *self._search])
            return f'"{name}"' if name else match[0]

        may_read = '"' in text or "file" in text.lower()
        return _READ_BY_A_MODEL.sub(renamed, text) if may_read else text

    def in_command(self, command: str) -> str:
        """Return a command with the plain names of the files that it reads."""

        def renamed(word: re.Match[str]) -> str:
            path = spelt_out(word[0].replace("$inputdir", str(self._folder)))
            if "$" in path and not self._written:
                self.untracked.append(command)
            is_own = word[0] in self._written
            return (not is_own and self._plain_name(path, [*self._search, self._folder])) or word[0]

        if not (match := _READ_BY_A_COMMAND.match(command)):
            return command
        return command[: match.start(1)] + _WORD.sub(renamed, match[1])

    def _plain_name(self, written: str, folders: Sequence[Path]) -> str:
        # ngspice puts most lines into lower case.
        if not (path := located(written, folders) or located(written.lower(), folders)):
            return ""
        new = f"pinchoff-data{len(self.found)}" + re.sub(r"[^.a-z0-9]", "", path.suffix)
        name = next((name for name, one in self.found.items() if one == path), new)
        self.found[name] = path
        return f"./{name}"


@dataclass
class Spiceinit:
    """What a start-up file does, with all that it sources. Includes are sought along `search`."""

    commands: list[str] = field(default_factory=list)
    plugins: list[Path] = field(default_factory=list)
    search: list[Path] = field(default_factory=lambda: [Path.cwd()])
    files: list[Path] = field(default_factory=list)
    variables: dict[str, str] = field(default_factory=lambda: dict(os.environ))

    def read(self, file: Path) -> "Spiceinit":
        """Add a file."""
        if len(self.files) > _MOST_SOURCED:
            raise InputError(f"{file} sources itself")
        self.files.append(file)
        self.search.append(file.parent)
        script = read_text(file)
        is_netlist = not (file.name.endswith(STARTUP_FILES) or script.startswith("*ng_script"))
        for line in split_control(numbered(script if is_netlist else f".control\n{script}"))[1]:
            keeps_case = verb(line.text) in _KEEP_THEIR_CASE
            self._take(line.text if keeps_case else line.text.lower(), file)
        return self

    def _take(self, command: str, file: Path) -> None:
        word, setting = verb(command), _SET.match(command)
        known = self.variables | {"inputdir": str(file.parent)}
        words = _WORD.findall(setting[2] if setting else command[len(word) :])
        paths = [Path(spelt_out(Template(one).safe_substitute(known))) for one in words]
        if setting and setting[1].lower() == "sourcepath":
            if sum(map(_nesting, self.commands)):
                raise InputError(f"{file}: a sourcepath under a condition cannot be followed")
            lists = (self.search[1:] if one.name == "$sourcepath" else [one] for one in paths)
            self.search[1:] = [p.absolute() for some in lists for p in some if not is_twin(p)]
        elif word in ("osdi", "source"):
            for path in filter(None, (located(one, self.search) for one in paths)):
                if word == "source":
                    self.read(path)
                elif not is_twin(path.parent):
                    self.plugins.append(path)
        elif word not in _NO_SETTING:
            self.commands.append(command)
            self.variables |= {setting[1]: str(paths[0])} if setting and paths else {}


def user_spiceinit(folder: Path) -> Spiceinit:
    """Return what ngspice would start with for a netlist in this folder, but for any twin."""
    places = (folder, os.environ.get("SPICE_USERINIT_DIR"), ".", "~")
    files: list[Path] = []
    for file in (absolute(place) / name for place in places if place for name in STARTUP_FILES):
        if is_twin(file.parent) and is_regular(file):  # It names those that it displaces.
            named = _WORD.findall("".join(re.findall(f"{DISPLACED} = (.*)", read_text(file))))
            files += map(absolute, map(spelt_out, named))
        else:
            files.append(file)
    first = next((one for one in files if is_regular(one) and not is_twin(one.parent)), None)
    return Spiceinit().read(first) if first else Spiceinit()


def is_twin(folder: Path) -> bool:
    """Say whether a folder holds a twin."""
    return is_regular(folder / "twin.json") and is_regular(folder / "pinchoff.osdi")


def _nesting(command: str) -> int:
    """Return 1 if a command opens a loop or a condition, and -1 if it closes one."""
    word = verb(command)
    return (word in ("if", "foreach", "while", "dowhile", "repeat")) - (word == "end")
