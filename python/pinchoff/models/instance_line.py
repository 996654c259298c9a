"""The netlist line that places a transistor."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from pinchoff.base.errors import InputError, unknown_name, warn
from pinchoff.base.numbers import significant
from pinchoff.models.spice_text import assignments, numbered, statements

_FIELD = re.compile(r"\{(\w+)\}")
_NODES = ("d", "g", "s", "b")
_FIELDS = (*_NODES, "w", "l", "w_um", "l_um", "name")
_EXAMPLE = "'M1 {d} {g} {s} {b} nch w={w} l={l}'"
# The power of a length in the usual instance parameters.
LENGTH_POWERS = dict.fromkeys(("w", "l", "sa", "sb", "sd", "pd", "ps"), 1) | {"ad": 2, "as": 2}
_ABSURD = 1e-2  # m


@dataclass(frozen=True)
class InstanceLine:
    """A line with fields, and the name of the parameter that counts fingers, if one is known.

    A kit also says in what `unit` its lengths are, how long a `diffusion` its symbols assume if the
    model works out none itself, and how wide a finger may be. All three are in metres. With
    `total_width`, the model's bins go by the whole width, however many fingers share it.
    `offsets` gives further instance parameters from the width, the length and the fingers.
    """

    template: str
    fingers: str = ""
    unit: float | None = None
    diffusion: float = 0.0
    widest: float = math.inf
    total_width: bool = False
    offsets: Callable[[float, float, float], Mapping[str, float]] | None = None

    @property
    def target(self) -> str:
        """The model or subcircuit that the line names."""
        return re.sub(r"\S+\s*=.*|params:.*", "", self.template, flags=re.I).split()[-1]

    @cached_property
    def written(self) -> dict[str, str]:
        """The parameters that the line sets itself."""
        return statements(numbered(self.template))[0].split()[1]

    def line(
        self, name: str, nodes: Sequence[str], w: float, l: float, instance: Mapping[str, float]
    ) -> str:
        """Return the line for `nodes` (drain, gate, source, bulk), as its letter plus `name`."""
        sizes = {"w": w, "l": l, "w_um": w * 1e6, "l_um": l * 1e6}
        fields = {key: f"{value:.15g}" for key, value in sizes.items()}
        fields |= dict(zip(_NODES, nodes, strict=True), name=name)
        rest = _FIELD.sub(lambda match: fields[match[1]], self.template.split(maxsplit=1)[1])
        fingers = instance.get(self.fingers, 1)
        offsets = self.offsets(w, l, fingers) if self.offsets else {}
        values = {**self.junctions(w, fingers), **offsets, **instance}
        own = {k: v / (self.unit or 1) ** LENGTH_POWERS.get(k, 0) for k, v in values.items()}
        extra = assignments({k: significant(v, 15) for k, v in own.items()})
        return " ".join([self.template[0].lower() + name, rest, *extra])

    def junctions(self, w: float, fingers: float) -> dict[str, float]:
        """Return the diffusions as a kit's symbol gives them: shared, with the sources outside."""
        if not self.diffusion:
            return {}
        found = {}
        for end, count in ("d", (fingers + 1) // 2), ("s", fingers // 2 + 1):
            found[f"a{end}"] = count * self.diffusion * w / fingers
            found[f"p{end}"] = count * 2 * (self.diffusion + w / fingers)
            found[f"nr{end}"] = self.diffusion / w
        return {name: value for name, value in found.items() if name not in self.written}

    def in_metres(self, name: str, value: float) -> float:
        """Return an instance parameter in SI units, for a kit whose own unit may have been used."""
        power = LENGTH_POWERS.get(name, 0)
        if self.unit is None or not power or abs(value) < _ABSURD**power:
            return value
        if self.unit == 1:
            raise InputError(f"{name} = {value:g} is too large; it is in metres, as 0.5u")
        warn(
            f"{name} = {value:g} is taken in the kit's unit, as {value * self.unit**power:g} in SI"
        )
        return value * self.unit**power


def checked_template(template: str) -> str:
    """Return a user's instance line, if it has every field that it needs and no other."""
    line = template.strip()
    if not (line.isprintable() and re.match(r"[A-Za-z]\S*\s+[^\s=]+\s+[^\s=]", line)):
        raise InputError(f"the instance must be one netlist line, such as {_EXAMPLE}")
    used = set(_FIELD.findall(line))
    for name in sorted(used - set(_FIELDS)):
        raise unknown_name("instance field", name, _FIELDS)
    # A size written into the line would silently ignore the sizes that a job asks for.
    for choices in (*((node,) for node in _NODES), ("w", "w_um"), ("l", "l_um")):
        if used.isdisjoint(choices):
            raise InputError(f"the instance line lacks {{{choices[0]}}}; write it like {_EXAMPLE}")
    return line
