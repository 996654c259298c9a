"""From SPICE statements to cards, as ngspice would read them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import fields
from itertools import pairwise
from pathlib import Path

from pinchoff.base.errors import InputError, check_format, inside, warn
from pinchoff.base.numbers import is_number, parse_number
from pinchoff.base.schema import check_keys, parse_toml
from pinchoff.models.card import Card, CardInfo, check_card_parameter
from pinchoff.models.card_expressions import evaluated, is_conditional
from pinchoff.models.spice_text import Line, Statement, statements

CARD_FORMAT = 1
MODULE = "pinchoff"
INFO_MARK = "*|"
_FORMAT_LINE = re.compile(r"[ \t]*\*[ \t]*pinchoff card format[ \t]+(\d{1,9})", re.IGNORECASE)


class Netlist:
    """The statements of some lines, and the `.model`s among them."""

    def __init__(self, lines: Sequence[Line]) -> None:
        for line in lines:
            if match := _FORMAT_LINE.match(line.text):
                with inside(line.file):
                    check_format(int(match[1]), CARD_FORMAT)
        self._statements = statements(lines)
        self.models = [one for one in self._statements if one.words[0].text == ".model"]
        for model in self.models:
            if len(model.words) < 3:
                raise InputError(f"{model.words[0].where}: .model needs a name and type")
        self.ours = list(filter(_is_ours, self.models))
        self._after = {id(before): after for before, after in pairwise(self._statements)}

    def is_plain(self, model: Statement) -> bool:
        """Say whether a model is the same whatever surrounds it."""
        return not self._expressions(model) and not is_conditional(self._statements, model)

    def cards(
        self, models: Sequence[Statement], plugin: Path | None = None
    ) -> list[tuple[Statement, Card]]:
        """Return those of our models that ngspice would load, each with its card."""
        if all(map(self.is_plain, models)):
            return [(model, self._card(model, [], plugin)) for model in models]
        loaded = evaluated(self._statements, [(one, self._expressions(one)) for one in models])
        return [(model, self._card(model, values, plugin)) for model, values in loaded]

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
        return any(s.words[0].text == ".param" and name in s.split()[1] for s in self._statements)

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
        where = model.words[0].where
        if parameters and re.search(rf"\s{MODULE}\([^\s)]", model.lines[0].text.lower()):
            warn(
                f"{where}: put a space before the bracket, or ngspice will drop "
                f"{next(iter(parameters))} when a netlist includes this file"
            )
        with inside(where):
            return Card(model.words[1].text, parameters, _info(model), plugin=plugin)

    def _check_end(self, model: Statement) -> None:
        """Catch parameters that were meant for the card, and that ngspice does not give it."""
        after = self._after.get(id(model))
        while after and after.lines[0].text.startswith(";"):
            if after.lines[1:]:
                warn(
                    f"{after.lines[0].where}: a line that starts with ; ends the card, so the + "
                    "lines after it are left out, as in ngspice; start a comment with *"
                )
            after = self._after.get(id(after))
        if after and "=" in [word.text for word in after.words[:2]]:
            raise InputError(f"{after.words[0].where}: a continuation line must start with +")


def _is_ours(model: Statement) -> bool:
    return model.words[2].text == MODULE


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
    marked = [text[len(INFO_MARK) :] for text in comments if text.startswith(INFO_MARK)]
    table = parse_toml("\n".join(marked), f"the header of {INFO_MARK} comments above")
    check_keys(table, (field.name for field in fields(CardInfo)), "provenance key")
    return CardInfo(**table)
