"""Someone else's ngspice model, described by the files to load and a line that places it."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.files import FileName, absolute
from pinchoff.base.schema import Many, Named, Number, Record, convert
from pinchoff.models.card import CardInfo, check_supply, parse_polarity
from pinchoff.models.instance_line import InstanceLine, checked_template
from pinchoff.models.model import Model
from pinchoff.models.sources import Params, Sources, checked_params, checked_settings, param_lines


@dataclass(frozen=True, init=False)
class ForeignModel:
    """Any four-terminal MOSFET that ngspice can simulate.

    `instance` is a netlist line with the fields {d} {g} {s} {b}, {w} {l} (metres) or {w_um} {l_um}
    (micrometres), and optionally {name}. `include` names files, `lib` pairs of a file and a
    section, and `osdi` plugins, compiled or as Verilog-A source. `polarity` is 1 or "n" for NMOS
    and -1 or "p" for PMOS, and `supply` is a magnitude in volts. `params` overrides `.param`
    values, `options` are words of `.option`, and `startup` words of `set`, as in a .spiceinit.
    """

    instance: str
    include: tuple[Path, ...]
    lib: tuple[tuple[Path, str], ...]
    osdi: tuple[Path, ...]
    polarity: int
    supply: float
    params: Mapping[str, str] = field(hash=False)
    options: tuple[str, ...]
    startup: tuple[str, ...]

    def __init__(
        self,
        instance: str,
        *,
        include: FileName | Sequence[FileName] = (),
        lib: Sequence[tuple[FileName, str]] = (),
        osdi: FileName | Sequence[FileName] = (),
        polarity: int | str = 1,
        supply: float | str = 1.2,
        params: Params | None = None,
        options: str | Sequence[str] = (),
        startup: str | Sequence[str] = (),
    ) -> None:
        if not include and not lib:
            raise InputError("a foreign model needs a file to load: give --include or --lib")
        vars(self).update(
            instance=checked_template(instance),
            include=existing_files(include),
            lib=tuple(map(_section, lib)),
            osdi=existing_files(osdi),
            polarity=parse_polarity(polarity),
            supply=check_supply(supply),
            params=checked_params(params),
            options=checked_settings(options, "options"),
            startup=checked_settings(startup, "startup"),
        )

    @property
    def name(self) -> str:
        """The model or subcircuit that the instance line names."""
        return InstanceLine(self.instance).target

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that is named directly; these may include others."""
        return (*self.include, *(path for path, _ in self.lib), *self.osdi)


def foreign_model(given: ForeignModel) -> Model:
    """Return the model that is described."""
    files = (*given.lib, *((path, None) for path in given.include))
    sources = Sources(files, param_lines(given.params), given.osdi, given.options, given.startup)
    line = InstanceLine(given.instance)
    line = replace(line, fingers=next((name for name in ("nf", "ng") if name in line.written), ""))
    settings = {"params": given.params, "options": given.options, "startup": given.startup}
    origin = {
        "instance": given.instance,
        "include": list(given.include),
        "lib": [{"file": path, "section": name} for path, name in given.lib],
        "osdi": list(given.osdi),
        "polarity": given.polarity,
    } | {name: value for name, value in settings.items() if value}
    model = Model(given.name, sources, line, given.polarity, CardInfo(supply=given.supply))
    return replace(model, origin=origin).checked(given.params)


class _SectionOrigin(Record, frozen=True):
    file: str
    section: str


class _ForeignOrigin(Record, frozen=True, forbid_unknown_fields=False):
    instance: str
    polarity: int
    include: Many[str] = ()
    lib: Many[_SectionOrigin] = ()
    osdi: Many[str] = ()
    params: Named[Number] | None = None
    options: Many[str] = ()
    startup: Many[str] = ()


def stored_foreign_model(origin: Mapping[str, object], home: Path) -> ForeignModel:
    """Return what a model's origin describes, with paths that start from `home`."""
    stored = convert(origin, _ForeignOrigin, "model")
    return ForeignModel(
        stored.instance,
        include=[home / file for file in stored.include],
        lib=[(home / one.file, one.section) for one in stored.lib],
        osdi=[home / file for file in stored.osdi],
        polarity=stored.polarity,
        params=stored.params,
        options=stored.options,
        startup=stored.startup,
    )


def existing_files(files: FileName | Sequence[FileName]) -> tuple[Path, ...]:
    """Return the absolute paths of one or more files that can be read."""
    listed = [files] if isinstance(files, str | os.PathLike) else files
    paths = tuple(map(absolute, listed))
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
    return existing_files(pair[0])[0], pair[1]
