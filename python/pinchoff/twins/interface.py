"""How a kit's transistors are called: their parameters, sections and switches.

For a shipped kit this is described in kits/, so that no installed kit is needed. For a user's own,
it is read from the kit's subcircuits.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path

import msgspec

from pinchoff.base.errors import InputError
from pinchoff.base.files import FileName
from pinchoff.base.schema import Record, convert, read_toml
from pinchoff.models.kit import Kit, KitDevice, Transistor, kit_model
from pinchoff.models.model import Model
from pinchoff.models.spice_text import Block, blocks

_SHIPPED = Path(__file__).with_name("kits")
# The instance parameters that most kits share with BSIM4, and the power of a length in each.
_USUAL = {"w": 1, "l": 1, "ad": 2, "as": 2, "pd": 1, "ps": 1, "nrd": 0, "nrs": 0}
_STRESS = ("sa", "sb", "sd")
_Values = dict[str, str | int | float]


@dataclass(frozen=True)
class Subcircuit:
    """One transistor's subcircuit. All values are SPICE expressions.

    It takes `parameters`, with their defaults, and `m`. It works out `derived`, and hands `passed`
    to the model's `instance`. `card` is added to the fitted card. The twin stops unless each of
    `fixed` has its value.
    """

    instance: str
    parameters: Mapping[str, str]
    passed: Mapping[str, str]
    fixed: Mapping[str, str]
    derived: Mapping[str, str] = field(default_factory=dict)
    card: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class LibrarySection:
    """What a section holds: a corner's cards, kinds of statistics, and values of switches."""

    name: str
    statistics: tuple[str, ...]
    switches: Mapping[str, str]


@dataclass(frozen=True)
class Interface:
    """A kit's subcircuits by device, and its sections.

    `variants` are the parameters that choose another card. `switches` are the kit's global
    parameters, with their defaults, and `statistics` the factor that they put on each kind.
    `other_sections` hold no corner. `xschem` names the variables that hold the models' folder.
    """

    subcircuits: Mapping[str, Subcircuit]
    sections: Mapping[str, LibrarySection]
    switches: Mapping[str, str]
    statistics: Mapping[str, str]
    variants: tuple[str, ...]
    other_sections: tuple[str, ...]
    xschem: tuple[str, ...]

    @property
    def is_bsim(self) -> bool:
        """Whether the kit's transistors are built into ngspice, with names that start with m."""
        return any(one.passed["opstyle"] == "2" for one in self.subcircuits.values())


class _Device(Record, frozen=True):
    parameters: _Values = msgspec.field(default_factory=dict)
    card: _Values = msgspec.field(default_factory=dict)


class _Description(_Device, frozen=True):
    """A shipped kit's file: the fields of `Interface`, and of its devices' `Subcircuit`.

    `alike` lists the sections that have a corner's transistors, and `switched` those that also set
    switches. With `global_everywhere`, a switch turns global statistics on in any section.
    """

    instance: str = ""
    opstyle: int = 0
    global_everywhere: bool = False
    other_sections: str = ""
    variants: tuple[str, ...] = ()
    xschem: tuple[str, ...] = ()
    passed: _Values = msgspec.field(default_factory=dict)
    fixed: _Values = msgspec.field(default_factory=dict)
    derived: _Values = msgspec.field(default_factory=dict)
    switches: _Values = msgspec.field(default_factory=dict)
    statistics: dict[str, str] = msgspec.field(default_factory=dict)
    alike: dict[str, str] = msgspec.field(default_factory=dict)
    switched: dict[str, _Values] = msgspec.field(default_factory=dict)
    devices: dict[str, _Device] = msgspec.field(default_factory=dict)


def kit_interface(kit: Kit, pdk_root: FileName | None = None) -> Interface:
    """Return the interface. That of a user's own kit needs the kit."""
    top = convert(read_toml(_SHIPPED / f"{kit.name}.toml") if kit.is_shipped else {}, _Description)
    by_params = {kind: "*".join(one.params) or "1" for kind, one in kit.statistics.items()}
    return Interface(
        subcircuits={
            name: _described(top, device) if kit.is_shipped else _installed(kit, device, pdk_root)
            for name, device in kit.devices.items()
        },
        sections=_sections(kit, top),
        switches=_texts(top.switches),
        statistics=by_params | top.statistics,
        variants=top.variants,
        other_sections=tuple(top.other_sections.split()),
        xschem=top.xschem,
    )


def subcircuit_of(model: Model) -> Block | None:
    """Return the subcircuit that a model places. A card may have the same name."""
    wanted = ".subckt", [model.placement.target.lower()]
    return next((block for block in blocks(model.library.lines) if block[:2] == wanted), None)


def _texts(table: Mapping[str, object]) -> dict[str, str]:
    return {name: str(value) for name, value in table.items()}


def _sections(kit: Kit, top: _Description) -> dict[str, LibrarySection]:
    plain = {section.lower(): corner for corner, section in kit.corners.items()}
    plain |= {one: corner for corner, names in top.alike.items() for one in names.split()}
    everywhere = [kind for kind, switch in kit.statistics.items() if not switch.section]
    everywhere += ["global"] if top.global_everywhere else []
    found = {
        section: LibrarySection(corner, (*everywhere,), {}) for section, corner in plain.items()
    }
    typical = "tt" if "tt" in kit.corners else next(iter(kit.corners))

    def add(pattern: str, kinds: list[str], switches: Mapping[str, object]) -> None:
        every = plain if "{section}" in pattern else {"": typical}
        for section, corner in every.items():
            on = tuple(dict.fromkeys([*everywhere, *kinds]))
            found[pattern.replace("{section}", section)] = LibrarySection(
                corner, on, _texts(switches)
            )

    for kind, switch in kit.statistics.items():
        if switch.section:
            add(switch.section.lower(), [kind], {})
    for pattern, switches in top.switched.items():
        add(pattern, [], switches)
    return found


def _described(top: _Description, device: Transistor) -> Subcircuit:
    own = top.devices.get(device.name, _Device())
    parameters = _texts(top.parameters | own.parameters)
    return Subcircuit(
        instance=top.instance.replace("{model}", device.models[0]),
        parameters=parameters,
        passed=(_texts(top.passed) or _usual(device, parameters)) | {"opstyle": str(top.opstyle)},
        fixed=_texts(top.fixed),
        derived=_texts(top.derived),
        card=_texts(top.card | own.card),
    )


def _installed(kit: Kit, device: Transistor, pdk_root: FileName | None) -> Subcircuit:
    corner = next(iter(kit.corners))
    model = kit_model(KitDevice(kit.file, device.name, corner=corner, pdk_root=pdk_root))
    if not (block := subcircuit_of(model)):
        raise InputError(
            f"{model.placement.target} is no subcircuit, so no twin can take its name: ngspice "
            "runs a plugin only from a line that starts with n"
        )
    header, *body = block.statements
    pins, parameters = header.split()
    roles = re.findall(r"\{([dgsb])\}", model.placement.template)
    if len([pin for pin in pins[2:] if pin != "params:"]) != 4 or roles != list("dgsb"):
        raise InputError(f"a twin needs the pins d g s b, in that order, which {pins[1]} has not")
    for statement in takewhile(lambda one: one.kind == ".param", body):
        # Some kits declare their parameters here, beside values that they only work out.
        usual = (*_USUAL, *_STRESS, device.placement.fingers)
        parameters |= {k: v for k, v in statement.split()[1].items() if k in usual}
    parameters.pop("m", None)
    passed = _usual(device, parameters)
    used = set(re.findall(r"\w+", " ".join(passed.values())))
    inner = next((one.kind for one in body if one.kind.startswith(("m", "n"))), "m0")
    fitted = parameters | model.placement.written
    return Subcircuit(
        instance="n" + inner[1:],
        parameters=parameters,
        passed=passed | {"opstyle": "2" if inner[0] == "m" else "1"},
        fixed={name: fitted[name].strip("{}'") for name in parameters if name not in used},
    )


def _usual(device: Transistor, parameters: Mapping[str, str]) -> dict[str, str]:
    """Return what a subcircuit hands on, if it does so as to BSIM4."""
    unit, fingers = device.placement.unit or 1.0, device.placement.fingers

    def in_metres(name: str, power: int = 1) -> str:
        return name if unit**power == 1 else f"{name}*{unit**power:g}"

    if missing := [name for name in "wl" if name not in parameters]:
        raise InputError(f"a twin needs the parameter {missing[0]}, which {device.name} has not")
    passed = {name: in_metres(name, power) for name, power in _USUAL.items() if name in parameters}
    if fingers in parameters:
        passed["nf"] = fingers
    if "sa" in parameters and "sb" in parameters:
        # BSIM4 has stress only if it knows every distance.
        spaced = "(sd>0)" if "sd" in parameters else "0"
        known = f"(sa>0)*(sb>0)*((({passed.get('nf', 1)}==1)+{spaced})>0)"
        passed |= {name: f"{known}*{in_metres(name)}" for name in _STRESS if name in parameters}
    return passed
