"""Completing a table with the biases, sizes and temperature that no column of it holds."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from pinchoff.base.constants import ZERO_CELSIUS
from pinchoff.base.errors import InputError
from pinchoff.data.readers.quantities import ROOM_CELSIUS, doubt_about_celsius, setting_of
from pinchoff.data.readers.source import Source, listed
from pinchoff.data.readers.statements import Rank, Statement
from pinchoff.models.points import Array

_OPTIONS = ("vg", "vd", "vs", "vb", "w", "l", "temp")
_SAME = {"temp": 1.0, "vg": 2e-3, "vd": 2e-3, "vs": 2e-3, "vb": 2e-3}


class Unstated(InputError):
    """Nothing gives a bias or a size that a transistor needs."""

    def __init__(self, missing: Sequence[str]) -> None:
        self.missing, options = missing, " and ".join(f"--{name}" for name in missing)
        super().__init__(
            f"nothing states {' or '.join(missing)}; give {options}, name a column with "
            f"--column N={missing[0]}, or take it from the path with --pattern"
        )


def with_settings(
    source: Source,
    columns: Mapping[str, Array],
    stated: Sequence[Statement],
    needed: Sequence[str] = ("vg", "vd", "w", "l"),
) -> dict[str, Array]:
    """Add a column for each value that the file `stated` or the user told, and note the rest."""
    found, size = dict(columns), len(next(iter(columns.values())))
    by_setting = defaultdict(list)
    for statement in sorted((*stated, *source.told), key=lambda one: -one.rank):
        by_setting[setting_of(statement.name)].append(statement)
    unused, taken = by_setting.pop("", []), []
    for setting, said in by_setting.items():
        held = [name for name in found if setting_of(name) == setting]
        if not held or said[0].rank == Rank.OVERRIDE:
            if (chosen := _choose(source, setting, said)) is None:
                unused += said
                continue
            found = {name: values for name, values in found.items() if name not in held}
            found[chosen.name], held = np.full(size, chosen.value), [chosen.name]
            taken.append(chosen)
        for statement in said:
            tolerance = _SAME.get(setting, 1e-6 * statement.value)
            if (np.abs(found[held[0]] - statement.value) <= tolerance).any():
                source.heeded.add(statement.origin)
            elif statement.rank not in (Rank.OPTION, Rank.FOLDER) and size:
                unused.append(statement)
    _note(source, taken, unused)
    if "temp" not in found:
        found["temp"] = np.full(size, ROOM_CELSIUS)
        source.notes.append(f"no temperature is stated; {ROOM_CELSIUS:g} C is assumed")
    has = {setting_of(name) for name in found}
    has |= set() if has & {"id", "isd", "absid"} else {"vd"}
    if missing := [name for name in needed if name not in has]:
        raise Unstated(missing)
    return found


def _choose(source: Source, setting: str, said: Sequence[Statement]) -> Statement | None:
    """Return the highest statement that is clear. One in the file that is not must be replaced."""
    complaint = ""
    for rank in dict.fromkeys(statement.rank for statement in said):
        first, *others = (statement for statement in said if statement.rank == rank)
        rival = next((one for one in others if one.value != first.value), None)
        problem = first.problem or (rival and f"{first.text} and {rival.text} are both stated")
        cure = f"give --{setting}" if setting in _OPTIONS else "correct it"
        if setting == "temp" and not problem and not first.has_unit:
            if any(abs(first.value - ZERO_CELSIUS - other.value) < 1 for other in said):
                continue
            try:
                where, cure = first.text, "State the unit, as 77K or 27C"
                source.notes += doubt_about_celsius(np.array([first.value]), where, cure)
            except InputError as error:
                problem, cure = str(error), "or give --temp"
        if not problem and not (complaint and rank == Rank.FORM):
            return first
        if rank >= Rank.FOLDER:
            complaint = complaint or f"{source.path}, {first.origin}, {problem}; {cure}"
    if complaint:
        raise InputError(complaint)
    return None


def _note(source: Source, taken: Sequence[Statement], unused: Sequence[Statement]) -> None:
    places = {Rank.FILE: "its title", Rank.FORM: "its header", Rank.PATH: "its path"}
    for rank, place in places.items():
        texts = [s.text for s in taken if s.rank == rank and s.is_prose]
        source.notes += [f"taken from {place}: {listed(texts)}"] if texts else []
    if unused:
        texts = [f"{s.text} ({s.origin})" for s in unused]
        source.notes.append(f"values not used: {listed(texts, 40)}")
