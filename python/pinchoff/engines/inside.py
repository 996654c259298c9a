"""Looking inside a foreign model: the transistor that ngspice makes of its instance line."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from pinchoff.engines.grouping import Copy
from pinchoff.engines.outputs import TERMINALS
from pinchoff.models.model import Model

PLACED = "dut0x"  # the name under which it is placed
_SETTING = re.compile(r"(\w+)\s*=\s*(\S+)")
_BIN = re.compile(r"\.\d+$")
_BSIM4_LEVELS = ("14", "54")


class Family(NamedTuple):
    """A kind of model, and its names for the threshold and the saturation voltage."""

    name: str
    outputs: Mapping[str, str]


BSIM4 = Family("BSIM4", {"vth_model": "vth", "vdsat": "vdsat"})
OURS = Family("Pinchoff", BSIM4.outputs)
PSP = Family("PSP", {"vth_model": "vth", "vdsat": "vdss"})


class Transistor(NamedTuple):
    """An element by its full name, with the type of its card and both their parameters as text.

    It is `whole` if nothing else lies between the terminals, and they are its own in order.
    """

    name: str
    kind: str
    card: dict[str, str]
    parameters: dict[str, str]
    whole: bool

    @property
    def family(self) -> Family | None:
        """The family, if it is a known one."""
        if self.name.startswith("m"):
            return BSIM4 if self.card.get("level", "").partition(".")[0] in _BSIM4_LEVELS else None
        return next((one for one in (PSP, OURS) if self.kind.startswith(one.name.lower())), None)


def transistor(model: Model, copy: Copy, timeout: float) -> Transistor:
    """Return the model's transistor at a size. Having none or several is a `LookupError`."""
    w, l = copy.device["w"], copy.device["l"]
    lines = [f"v{terminal} {terminal} 0 0" for terminal in TERMINALS]
    lines.append(model.placement.line(PLACED, list(TERMINALS), w, l, copy.instance))
    with model.loaded(lines, timeout) as circuit:
        listing = circuit.run(["listing runnable"]).log.lower().splitlines()
    statements = [line.split(maxsplit=3) for line in listing]
    cards = {_BIN.sub("", words[1]): words[2:] for words in statements if words[:1] == [".model"]}
    own = [line for line in listing if line[:1].isalpha() and PLACED in line.split()[0]]
    found = [line for line in own if line[0] in "mn"]
    if len(found) != 1:
        raise LookupError(f"it holds {len(found)} transistors")
    name, *nodes, target = _SETTING.sub("", found[0]).split()
    kind, *rest = re.split(r"[\s(]", " ".join(cards.get(_BIN.sub("", target), [])), maxsplit=1)
    card = dict(_SETTING.findall("".join(rest).replace(")", " ")))
    whole = len(own) == 1 and nodes == list(TERMINALS)
    return Transistor(name, kind, card, dict(_SETTING.findall(found[0])), whole)
