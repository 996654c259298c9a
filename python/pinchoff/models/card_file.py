"""Reading and writing `.model` cards, with their provenance as TOML in comments."""

import os
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, fields
from itertools import accumulate, pairwise
from pathlib import Path

import tomli_w

from pinchoff.base.errors import InputError, SimulationError, check_format, inside, warn
from pinchoff.base.files import FileName, is_file, read_text, write_text
from pinchoff.base.numbers import is_number, parse_number, significant
from pinchoff.base.resources import cards_dir
from pinchoff.base.schema import check_keys, parse_toml
from pinchoff.models.card import Card, CardInfo, check_card_parameter
from pinchoff.models.includes import Includes, closes_section, section_opened
from pinchoff.models.spice_text import DRAWS, Line, Statement, assignments, numbered, statements
from pinchoff.ngspice.simulator import simulate

CARD_FORMAT = 1
MODULE = "pinchoff"
MAX_CARD_BYTES = 2**20
CardLike = Card | FileName

_INFO_MARK = "*|"
_FORMAT_LINE = re.compile(r"[ \t]*\*[ \t]*pinchoff card format[ \t]+(\d{1,9})", re.IGNORECASE)
_SHIPPED_MODEL = re.compile(rf"^\.model (\S+) {MODULE}$", re.MULTILINE)
_CALCULATING = (".param", ".func", ".if", ".elseif", ".else", ".endif")


def load_card(card: CardLike) -> Card:
    """Return a card, given itself, a shipped model's name, or `FILE[:SECTION][:MODEL]`."""
    return card if isinstance(card, Card) else read_card(card)[0]


def read_card(card: FileName, plugin: Path | None = None) -> tuple[Card, str | None, list[Path]]:
    """As `load_card`, and also return the section and the files, with the one named first."""
    path, name = locate_card(card)
    section, _, name = (name or "").rpartition(":")
    found = Includes()
    found.read(path, MAX_CARD_BYTES)
    sections = found.sections(path)
    outside = _Netlist(list(_outside_sections(found.expanded(path, None))))
    if not section and name in sections and not _named(outside.models, name, path):
        section, name = name, ""
    netlist, missing = outside, found.missing
    found.missing = []
    if section:
        netlist, missing = _Netlist(found.expanded(path, section)), found.missing
    elif sections and not _named(outside.ours, name, path):
        netlist = _only_section(path, name, found) or outside
    if missing and not _named(netlist.ours, name, path):
        raise InputError(missing[0])
    for problem in missing:
        warn(f"{problem}; the card is read without it")
    return _chosen(netlist, name, path, plugin), section or None, list(found.texts)


def locate_card(card: FileName) -> tuple[Path, str | None]:
    """Return the file that holds a card, and whatever was written after it."""
    text = os.fspath(card)
    shipped = shipped_cards() if isinstance(card, str) else {}
    if is_file(Path(text)):
        return Path(text), None
    if text.lower() in shipped:
        return shipped[text.lower()], text.lower()
    file, _, name = text.rpartition(":")
    if ":" in file and not is_file(Path(file)):
        file, _, section = file.rpartition(":")
        name = f"{section.strip()}:{name.strip()}"
    if file:
        return Path(file), name.strip().lower() or None
    if not isinstance(card, str) or "/" in text or "." in text:
        return Path(text), None
    raise InputError(
        f"{text[:60]!r} is neither a file nor a shipped card ({', '.join(shipped) or 'none'})"
    )


def in_section(card: str, section: str) -> str:
    """Return the text that names a card in one section of its file."""
    path, name = locate_card(card)
    if name and ":" in name:
        raise InputError(f"{card} names a section already, so it takes no --corner")
    return f"{path}:{section}:{name or ''}"


def shipped_cards() -> dict[str, Path]:
    """Return the name of every shipped model, with its file."""
    files = sorted(cards_dir().glob("*.lib"))
    return {name: path for path in files for name in _SHIPPED_MODEL.findall(read_text(path))}


def read_cards(path: Path) -> list[Card]:
    """Return every Pinchoff card that stands in a file itself."""
    netlist = _Netlist(numbered(read_text(path, MAX_CARD_BYTES), str(path)))
    return [card for _, card in netlist.cards(netlist.ours)]


def parse_card(text: str) -> Card:
    """Return the only Pinchoff model in SPICE text."""
    return _chosen(_Netlist(numbered(text, "card")), "", "card")


def model_text(card: Card) -> str:
    """Return a card's `.model` statement, without brackets: ngspice can misread them."""
    body = textwrap.wrap(" ".join(assignments(card.parameters)), 96, break_on_hyphens=False)
    return "\n+ ".join([f".model {card.name} {MODULE}", *body])


def cards_text(cards: Iterable[Card]) -> str:
    """Return the text of a card file, with one parameter a line so that it diffs well."""
    lines = [f"* pinchoff card format {CARD_FORMAT}"]
    seen = set()
    for card in cards:
        if card.name in seen:
            raise InputError(f"two cards are named {card.name}")
        seen.add(card.name)
        lines += ["", *_info_lines(card.info), f".model {card.name} {MODULE}"]
        lines += [f"+ {assignment}" for assignment in assignments(card.parameters)]
    return "\n".join(lines) + "\n"


def write_cards(path: FileName, cards: Card | Iterable[Card]) -> None:
    """Write one or more cards to a file that ngspice can `.include`: whole, or not at all."""
    write_text(Path(path), cards_text([cards] if isinstance(cards, Card) else cards))


class _Netlist:
    """The statements of some lines, and the `.model`s among them."""

    def __init__(self, lines: Sequence[Line]) -> None:
        for line in lines:
            if match := _FORMAT_LINE.match(line.text):
                with inside(line.file):
                    check_format(int(match[1]), CARD_FORMAT)
        self._statements = statements(lines)
        self.models = [one for one in self._statements if one.kind == ".model"]
        for model in self.models:
            if len(model.words) < 3:
                raise InputError(f"{model.where}: .model needs a name and type")
        self.ours = [model for model in self.models if model.words[2].text == MODULE]
        self._after = {id(before): after for before, after in pairwise(self._statements)}

    def is_plain(self, model: Statement) -> bool:
        """Say whether a model is the same whatever surrounds it."""
        is_conditional = any(one is model for one, under in self._nested(".if", ".endif") if under)
        return not self._expressions(model) and not is_conditional

    def cards(
        self, models: Sequence[Statement], plugin: Path | None = None
    ) -> list[tuple[Statement, Card]]:
        """Return those of our models that ngspice would load, each with its card."""
        if all(map(self.is_plain, models)):
            return [(model, self._card(model, [], plugin)) for model in models]
        return [(one, self._card(one, values, plugin)) for one, values in self._evaluated(models)]

    def _nested(self, opener: str, closer: str) -> Iterator[tuple[Statement, bool]]:
        """Yield each statement, and whether it stands between two kinds of others."""
        steps = ((one.kind == opener) - (one.kind == closer) for one in self._statements)
        return zip(self._statements, (depth > 0 for depth in accumulate(steps)), strict=True)

    def _evaluated(self, models: Sequence[Statement]) -> Iterator[tuple[Statement, list[float]]]:
        """Have ngspice work out the models' expressions, and the `.if` blocks around them."""
        deck = "\n".join(["card", "vreference reference 0 0", *self._probes(models)])
        seeds = (1, 2) if DRAWS.search(deck) else (1,)
        try:
            runs = [simulate(f"{deck}\n.option seed={one}", ["op"], None).vectors for one in seeds]
        except SimulationError as error:
            problem = f"the card's expressions cannot be worked out: {error}"
            raise InputError(f"{models[0].where}: {problem}") from None
        for number, model in enumerate(models):
            if f"x{number}" not in runs[0]:
                continue
            values: list[float] = []
            for index, word in enumerate(self._expressions(model)):
                node = f"x{number}_{index}"
                found = {significant(run[node][0], 15) for run in runs if node in run}
                if len(found) > 1:
                    raise InputError(
                        f"{word.where}: {word.text[:60]} draws random numbers, so it is no one "
                        "card; turn its statistics off, or run Monte Carlo as a campaign"
                    )
                values += found
            yield model, values

    def _probes(self, models: Sequence[Statement]) -> Iterator[str]:
        """Yield the parameters and conditions, with a source for each model and each expression."""
        numbers = {id(model): number for number, model in enumerate(models)}
        for statement, in_subcircuit in self._nested(".subckt", ".ends"):
            if (number := numbers.get(id(statement))) is not None:
                if in_subcircuit:
                    raise InputError(
                        f"{statement.where}: this card depends on its subcircuit's parameters; "
                        "place that with --include and --instance"
                    )
                yield f"vx{number} x{number} 0 1"
                for index, word in enumerate(self._expressions(statement)):
                    expression = word.text.strip("{}'")
                    yield f"vx{number}_{index} x{number}_{index} 0 {{{expression}}}"
            elif statement.kind in _CALCULATING and not in_subcircuit:
                yield from (line.text for line in statement.lines)

    def _expressions(self, model: Statement) -> list[Line]:
        found = []
        for name, value in _pairs(model.words[3:]):
            if not is_number(value.text.strip("{}'")):
                if value.text[0] not in "{'" and not self._defines(value.text):
                    problem = f"{value.text[:40]!r} is not a number, nor a .param"
                    raise InputError(f"{value.where}: {name.text[:40]}: {problem}")
                found.append(value)
        return found

    def _defines(self, name: str) -> bool:
        return any(s.kind == ".param" and name in s.split()[1] for s in self._statements)

    def _card(self, model: Statement, computed: list[float], plugin: Path | None) -> Card:
        self._check_end(model)
        parameters: dict[str, float] = {}
        rest = iter(computed)
        for name, value in _pairs(model.words[3:]):
            with inside(name.where):
                text = value.text.strip("{}'")
                number = parse_number(text, name.text) if is_number(text) else next(rest)
                number = check_card_parameter(name.text, number, plugin)
                if parameters.setdefault(name.text, number) != number:
                    raise InputError(f"{name.text} is given twice, with different values")
        if parameters and re.search(rf"\s{MODULE}\([^\s)]", model.lines[0].text.lower()):
            warn(
                f"{model.where}: put a space before the bracket, or ngspice will drop "
                f"{next(iter(parameters))} when a netlist includes this file"
            )
        with inside(model.where):
            return Card(model.words[1].text, parameters, _info(model), plugin=plugin)

    def _check_end(self, model: Statement) -> None:
        """Catch parameters that were meant for the card, and that ngspice does not give it."""
        after = self._after.get(id(model))
        while after and after.lines[0].text.startswith(";"):
            if after.lines[1:]:
                warn(
                    f"{after.where}: a line that starts with ; ends the card, so the + "
                    "lines after it are left out, as in ngspice; start a comment with *"
                )
            after = self._after.get(id(after))
        if after and "=" in [word.text for word in after.words[:2]]:
            raise InputError(f"{after.where}: a continuation line must start with +")


def _outside_sections(lines: Iterable[Line]) -> Iterator[Line]:
    inside = False
    for line in lines:
        inside = inside or bool(section_opened(line))
        if not inside:
            yield line
        inside = inside and not closes_section(line)


def _only_section(path: Path, name: str, found: Includes) -> _Netlist | None:
    """Return the section that holds a card, if it makes no difference which is taken."""
    netlists = {s: _Netlist(found.expanded(path, s)) for s in found.sections(path)}
    holding = {s: one for s, one in netlists.items() if _named(one.ours, name, path)}
    models = [(one, model) for one in holding.values() for model in _named(one.ours, name, path)]
    same = len({tuple(model.lines) for _, model in models}) == 1
    if len(holding) > 1 and not (same and all(one.is_plain(model) for one, model in models)):
        first = next(iter(holding))
        raise InputError(
            f"{path} has {name or 'cards'} in the sections {', '.join(holding)}; choose one with "
            f"--corner {first}, or as {path}:{first}:{name or models[0][1].words[1].text}"
        )
    return next(iter(holding.values() or netlists.values()), None)


def _named(models: Sequence[Statement], name: str, origin: Path | str) -> list[Statement]:
    """Return the models of a name. Without one, a file's own come before those it includes."""
    if name:
        return [model for model in models if model.words[1].text == name]
    return [model for model in models if model.words[0].file == str(origin)] or list(models)


def _chosen(netlist: _Netlist, name: str, origin: Path | str, plugin: Path | None = None) -> Card:
    ours = _named(netlist.ours, name, origin)
    names = list(dict.fromkeys(model.words[1].text for model in ours or netlist.ours))
    if ours and len(names) > 1:
        raise InputError(f"{origin} holds {', '.join(names)}; choose one, as {origin}:{names[0]}")
    if not ours and (others := _named(netlist.models, name, origin)):
        _, other, module = others[0].words[:3]
        raise InputError(
            f"{other.where}: {other.text} is a model of type {module.text!r}, not {MODULE!r}; "
            "describe a foreign model with --include and --instance"
        )
    if not (loaded := netlist.cards(ours, plugin)):
        what = f"model {name!r}" if name else f"`.model NAME {MODULE}` line"
        held = f"; it holds {', '.join(names)}" if names else ""
        raise InputError(f"{origin} has no {what}{held}")
    if len(loaded) > 1:
        places = " and ".join(model.where for model, _ in loaded[:4])
        raise InputError(f"{names[0]} is defined more than once: at {places}")
    return loaded[0][1]


def _pairs(words: list[Line]) -> Iterator[tuple[Line, Line]]:
    """Yield names with their values. As in SPICE, the equals sign is optional."""
    rest = iter(words)
    for name in rest:
        if name.text in ("nmos", "pmos"):
            raise InputError(f"{name.where}: write type=1 for NMOS or type=-1 for PMOS")
        if not name.text[0].isalpha():
            hint = "; is there a decimal comma, or an expression without braces, before it?"
            raise InputError(f"{name.where}: {name.text[:40]!r} is not a parameter name{hint}")
        value = next(rest, None)
        if value is not None and value.text == "=":
            value = next(rest, None)
        if value is None:
            raise InputError(f"{name.where}: {name.text[:40]} has no value")
        yield name, value


def _info(model: Statement) -> CardInfo:
    comments = (line.text.strip() for line in model.comments)
    marked = [text[len(_INFO_MARK) :] for text in comments if text.startswith(_INFO_MARK)]
    table = parse_toml("\n".join(marked), f"the header of {_INFO_MARK} comments above")
    check_keys(table, (field.name for field in fields(CardInfo)), "provenance key")
    return CardInfo(**table)


def _info_lines(info: CardInfo) -> list[str]:
    text = tomli_w.dumps({key: value for key, value in asdict(info).items() if value})
    # Keep each [low, high] on one line.
    text = re.sub(r"\[\n +(\S+),\n +(\S+),\n\]", r"[\1, \2]", text)
    return [f"{_INFO_MARK} {line}" for line in text.split("\n") if line]
