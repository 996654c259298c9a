"""The one type that every workflow takes, whether the user named a card or a foreign model."""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from pinchoff.base.errors import InputError, unknown_name, warn
from pinchoff.base.numbers import parse_number
from pinchoff.base.schema import check_keys
from pinchoff.models.card import Card, CardInfo
from pinchoff.models.card_file import model_text
from pinchoff.models.instance_line import InstanceLine
from pinchoff.models.parameters import Output, check_parameter, output_table, parameter_table
from pinchoff.models.points import AXES, one_value
from pinchoff.models.sources import OWN_TEXT, Sources, Subject
from pinchoff.models.spice_text import runs_a_program, statements
from pinchoff.toolchain.compiler import compiled, our_source, plugin_files

LARGE = 10e-6  # m; wide and long enough for no edge to matter


@dataclass(frozen=True)
class Model(Subject):
    """A four-terminal MOSFET that ngspice can simulate.

    `info` holds its supply and valid range, in which "w" is the width of a finger. `card` is there
    if the equations are ours. `origin` says where to find the model again, as TOML with paths.
    Only for `monte_carlo` may it draw random numbers.
    """

    placement: InstanceLine
    polarity: int
    info: CardInfo
    card: Card | None = None
    origin: Mapping[str, Any] = field(default_factory=dict, compare=False)
    card_files: tuple[Path, ...] = field(default=(), compare=False)
    monte_carlo: bool = False

    @classmethod
    def of_card(cls, card: Card) -> "Model":
        """Return a card's model. The deck decides w, l and temp, so they are left out of it."""
        # A name must not be read as a number, a bin or an expression.
        plain = re.fullmatch(r"[a-z]\w*", card.name)
        name = card.name if plain else "card_" + re.sub(r"\W", "_", card.name)
        given = {k: v for k, v in card.parameters.items() if k not in AXES}
        if card.plugin:
            _check_declared(given, card.plugin)
        text = model_text(replace(card, name=name, parameters=given))
        return cls(
            card.name,
            Sources(text=text, plugins=(card.plugin or our_source(),)),
            InstanceLine(f"n {{d}} {{g}} {{s}} {{b}} {name} w={{w}} l={{l}}", fingers="nf"),
            card.polarity,
            replace(card.info, supply=card.supply),
            card,
            {"recorded_copy": True},
        )

    def checked(self, params: Iterable[str] = ()) -> "Model":
        """Return the model if all its files are there, and it has a use for each of `params`."""
        for problem in self.library.missing:
            raise InputError(problem)
        own = [line for line in self.library.lines if line.file != OWN_TEXT]
        for line in filter(runs_a_program, own):
            warn(f"{line.where} runs a command on this machine: {line.text.strip()[:100]}")
        if params:
            used = " ".join([self.user, *(line.text for line in own)]).lower()
            check_keys(params, set(re.findall(r"\w+", used)), f"param of {self.name}")
        return self

    @property
    def user(self) -> str:
        """The instance line."""
        return self.placement.template

    @property
    def supply(self) -> float:
        """The supply's magnitude."""
        return self.info.supply or math.nan

    @property
    def reports(self) -> Mapping[str, Output]:
        """The outputs that the model gives of itself, which need no measuring."""
        return output_table() if self.card else {}

    @property
    def presets(self) -> dict[str, float]:
        """The instance parameters that the card or the instance line sets, and any w, l or temp."""
        given = self.card.parameters if self.card else {}
        table = parameter_table()
        values = {name: v for name, v in given.items() if name in table and table[name].is_instance}
        for name, text in self.placement.written.items():
            with suppress(InputError):
                values[name] = parse_number(text)
        return values

    @property
    def files(self) -> list[Path]:
        """Every file that the model is read from."""
        return [*self.library.stamps, *self.card_files]

    def fingers(self, instance: Mapping[str, float]) -> float:
        """Return the number of fingers of an instance."""
        return {**self.presets, **instance}.get(self.placement.fingers, 1.0)

    def smallest(self, name: str) -> float | None:
        """Return the least valid "w" or "l", or else a card's `wmin` or `lmin`."""
        least = self.info.valid.get(name, (0.0,))[0]
        return least or (self.card.value(f"{name}min") if self.card else None)

    def nearest_valid(self, name: str, size: float) -> float:
        """Return the valid "w" or "l" that is nearest to `size`."""
        low, high = self.info.valid.get(name, (0.0, math.inf))
        return min(max(size, low), high)

    def checked_instance(self, instance: Mapping[str, Any] | None) -> dict[str, float]:
        """Return instance parameters other than w, l and temp as floats that the model takes."""
        values = {name: one_value(value, name) for name, value in (instance or {}).items()}
        known = self._instance_parameters() if values else None
        for name, value in values.items():
            if (
                name in AXES
                or not re.fullmatch(r"[a-z_]\w*", name)
                or (known and name not in known)
            ):
                listed = f" ({', '.join(known)})" if known else ""
                raise InputError(f"{unknown_name('instance parameter', name, known or ())}{listed}")
            if name in self.placement.written:
                raise InputError(f"{name} is already set in the instance line")
            if name in ("m", self.placement.fingers) and value <= 0:
                raise InputError(f"{name} = {value:g} must be above 0")
            if name == self.placement.fingers and value % 1 and not self.card:
                raise InputError(f"{name} = {value:g} must be a whole number")
            if self.card and name != "m":
                check_parameter(name, value)
        return {name: self.placement.in_metres(name, value) for name, value in values.items()}

    def with_sources(self, **changes: Any) -> "Model":
        """Return a copy with some fields of its sources replaced."""
        return replace(self, sources=replace(self.sources, **changes))

    def with_card(self, card: Card) -> "Model":
        """Return the model of a changed card, placed as before: a twin keeps its bins."""
        sources = self.of_card(card).sources
        return replace(self, card=card, sources=sources, polarity=card.polarity)

    def mirrored(self, template: str = "") -> "Model | None":
        """Return the same device of the other polarity: by that instance line, or by its card."""
        if self.card:
            return self.with_card(self.card.with_parameters(type=-self.polarity))
        opposite = replace(self.placement, template=template)
        return replace(self, placement=opposite, polarity=-self.polarity) if template else None

    def _instance_parameters(self) -> list[str] | None:
        """Return their names, or nothing where ngspice itself refuses a wrong one."""
        if self.card:
            names = [name for name, p in parameter_table().items() if p.is_instance]
        elif (
            block := self.library.definitions.get(self.placement.target.lower())
        ) and block.kind == ".subckt":
            # ngspice lets an instance override a subcircuit's own .param lines too.
            header = takewhile(lambda line: not line.text.lower().startswith(".model"), block.lines)
            own = [one for one in statements(header) if one.words[0].text in (".subckt", ".param")]
            names = [name for statement in own for name in statement.split()[1]]
        else:
            return None
        return [name for name in dict.fromkeys(["m", *names]) if name not in AXES]


def _check_declared(parameters: Iterable[str], plugin: Path) -> None:
    """Refuse a parameter whose name is nowhere in a plugin, as ngspice would pass over it."""
    (content,) = plugin_files(compiled(plugin)).values()
    for name in parameters:
        if f"\0{name}\0".encode() not in content:
            raise InputError(f"{plugin} has no parameter {name!r}; is it built from va/?")
