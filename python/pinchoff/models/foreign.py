"""Someone else's ngspice model, described by the files to load and a line that places it."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pinchoff.base.errors import InputError, unknown_name
from pinchoff.base.files import FileName
from pinchoff.models.card import Card, check_supply, parse_polarity
from pinchoff.models.card_file import CardLike, load_card

FIELD = re.compile(r"\{(\w+)\}")
_NODES = ("d", "g", "s", "b")
_FIELDS = (*_NODES, "w", "l", "w_um", "l_um", "name")
_EXAMPLE = "'M1 {d} {g} {s} {b} nch w={w} l={l}'"


@dataclass(frozen=True, init=False)
class ForeignModel:
    """Any four-terminal MOSFET that ngspice can simulate.

    `instance` is a netlist line with the fields {d} {g} {s} {b}, {w} {l} (metres) or
    {w_um} {l_um} (micrometres), and optionally {name}. `include` names files, `lib` pairs of a
    file and a section, and `osdi` compiled plugins. `polarity` is 1 or "n" for NMOS and -1 or
    "p" for PMOS, and `supply` is a magnitude in volts.
    """

    instance: str
    include: tuple[Path, ...]
    lib: tuple[tuple[Path, str], ...]
    osdi: tuple[Path, ...]
    polarity: int
    supply: float

    def __init__(
        self,
        instance: str,
        *,
        include: FileName | Sequence[FileName] = (),
        lib: Sequence[tuple[FileName, str]] = (),
        osdi: FileName | Sequence[FileName] = (),
        polarity: int | str = 1,
        supply: float | str = 1.2,
    ) -> None:
        if not include and not lib:
            raise InputError("a foreign model needs a file to load: give --include or --lib")
        vars(self).update(
            instance=_checked_template(instance),
            include=_files(include),
            lib=tuple(map(_section, lib)),
            osdi=_files(osdi),
            polarity=parse_polarity(polarity),
            supply=check_supply(supply),
        )

    @property
    def name(self) -> str:
        """The model or subcircuit that the instance line names."""
        bare = re.sub(r"\S+\s*=.*|params:.*", "", self.instance, flags=re.I).split()
        return bare[-1]

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that is named directly; these may include others."""
        return (*self.include, *(path for path, _ in self.lib), *self.osdi)


Model = Card | ForeignModel
ModelLike = CardLike | ForeignModel


def load_model(model: ModelLike) -> Model:
    """Return a foreign model as it is, and anything else as `load_card` reads it."""
    return model if isinstance(model, ForeignModel) else load_card(model)


def _checked_template(template: str) -> str:
    line = template.strip()
    if not (line.isprintable() and re.match(r"[A-Za-z]\S*\s+[^\s=]+\s+[^\s=]", line)):
        raise InputError(f"the instance must be one netlist line, such as {_EXAMPLE}")
    used = set(FIELD.findall(line))
    for name in sorted(used - set(_FIELDS)):
        raise unknown_name("instance field", name, _FIELDS)
    # A size written into the line would silently ignore the sizes that a job asks for.
    for choices in (*((node,) for node in _NODES), ("w", "w_um"), ("l", "l_um")):
        if used.isdisjoint(choices):
            raise InputError(f"the instance line lacks {{{choices[0]}}}; write it like {_EXAMPLE}")
    return line


def _files(files: FileName | Sequence[FileName]) -> tuple[Path, ...]:
    listed = [files] if isinstance(files, str | os.PathLike) else files
    paths = tuple(Path(os.path.expanduser(file)).absolute() for file in listed)  # noqa: PTH111
    for path in paths:
        try:
            # ngspice would read a device or a pipe without end.
            if path.exists() and not (path.is_file() or path.is_dir()):
                raise InputError(f"cannot read {path}: it is not a regular file")
            path.open("rb").close()
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
    return paths


def _section(pair: tuple[FileName, str]) -> tuple[Path, str]:
    if isinstance(pair, str) or len(pair) != 2 or not re.fullmatch(r"[\w.+-]+", pair[1]):
        raise InputError(f"lib needs pairs of a file and a section name, not {pair!r}")
    return _files(pair[0])[0], pair[1]
