"""The netlist line that places a transistor."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pinchoff.base.errors import InputError, unknown_name
from pinchoff.models.spice_text import assignments, numbered, statements

_FIELD = re.compile(r"\{(\w+)\}")
_NODES = ("d", "g", "s", "b")
_FIELDS = (*_NODES, "w", "l", "w_um", "l_um", "name")
_EXAMPLE = "'M1 {d} {g} {s} {b} nch w={w} l={l}'"


@dataclass(frozen=True)
class Placement:
    """A line with fields, and the name of the parameter that counts fingers, if one is known."""

    template: str
    fingers: str = ""

    @property
    def target(self) -> str:
        """The model or subcircuit that the line names."""
        return re.sub(r"\S+\s*=.*|params:.*", "", self.template, flags=re.I).split()[-1]

    @property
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
        return " ".join([self.template[0].lower() + name, rest, *assignments(instance)])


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
