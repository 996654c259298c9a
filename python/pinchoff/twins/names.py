"""The names of operating-point values, which start with `@m` in a BSIM kit and `@n` in its twin."""

import mmap
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from pinchoff.models.kit_file import Kit
from pinchoff.models.parameters import output_table, parameter_table
from pinchoff.models.spice_text import numbered, statements
from pinchoff.twins.interface import kit_interface

_DEEPEST = 100


def renamer(kit: Kit, circuit: str) -> Callable[[str], str]:
    """Return a function that puts the twin's names into any part of a netlist."""
    return Names(kit, circuit).renamed


class Names:
    """The twin's transistors in one netlist. The kit's other devices keep their names."""

    def __init__(self, kit: Kit, circuit: str) -> None:
        subcircuits = kit_interface(kit).subcircuits
        self._inner = {
            model: subcircuits[device.name].instance.replace(device.models[0], model)
            for device in kit.devices.values()
            for model in device.models
        }
        self._called: dict[str, dict[str, str]] = {"": {}}  # by subcircuit, then by instance
        scopes = [""]
        for statement in statements(numbered(circuit)):
            words = [word for word in statement.split()[0] if word != "params:"] or [""]
            if words[0] == ".subckt":
                scopes += words[1:2]
            elif words[0] == ".ends":
                scopes = scopes[:-1] or [""]
            elif words[0].startswith("x"):
                self._called.setdefault(scopes[-1], {})[words[0]] = words[-1]

    def renamed(self, text: str) -> str:
        """Return a text with the twin's names in place of the kit's."""
        return re.sub(
            self._pattern("m"),
            lambda match: f"n{match[1]}n{match[2]}" if self._is_twin(match[1]) else match[0],
            text,
        )

    def lacking(self, text: str) -> list[str]:
        """Return what a renamed text asks of the twin's transistors, and they do not have."""
        known = {*output_table(), *parameter_table(), "m", *(f"i_{pin}" for pin in "dgsb")}
        asked = re.findall(rf"{self._pattern('n')}\[(\w+)\]", text.lower())
        return sorted({name for path, _, name in asked if self._is_twin(path)} - known)

    def instances(self, scope: str = "", path: str = "n") -> Iterator[str]:
        """Yield the full name of every transistor."""
        for name, target in self._called.get(scope, {}).items():
            if target in self._inner:
                yield f"{path}.{name}.{self._inner[target]}"
            elif path.count(".") < _DEEPEST:
                yield from self.instances(target, f"{path}.{name}")

    def restore(self, raw: Path) -> None:
        """Give a raw file the kit's names again. They are as long as the twin's."""
        with raw.open("r+b") as file, mmap.mmap(file.fileno(), 0) as content:
            pattern = re.compile(self._pattern("n", before="@").encode())
            for place in [at for m in pattern.finditer(content) for at in (m.start(1), m.start(2))]:
                content[place - 1] = ord("m")

    def _pattern(self, letter: str, before: str = r"(?<![\w.])") -> str:
        inner = "|".join(sorted({re.escape(name[1:]) for name in self._inner.values()}))
        return rf"{before}(?i:{letter}(\.x[^\s@=(),]*?\.){letter}({inner}))(?![\w.#])"

    def _is_twin(self, path: str) -> bool:
        """Say whether a path of instances ends in the twin, as is assumed of an unknown one."""
        target = ""
        for name in path.lower().strip(".").split("."):
            if not (target := self._called.get(target, {}).get(name, "")):
                return True
        return target in self._inner
