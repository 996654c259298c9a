"""What an IC-CAP .mdm file measured, by its columns, its header and its lab's conventions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.data.readers.assembly import Readings, assemble
from pinchoff.data.readers.cells import OVERFLOWED, overflowed
from pinchoff.data.readers.cuts import Indices
from pinchoff.data.readers.formats.mdm_syntax import Mdm, read_mdm
from pinchoff.data.readers.headings import IGNORE, read_headings
from pinchoff.data.readers.labs import label_of
from pinchoff.data.readers.labs.label import Junction, Label
from pinchoff.data.readers.quantities import (
    KINDS,
    LEADING,
    MEASURED,
    TEMPERATURE,
    NotUsable,
    check_range,
    doubt_about_celsius,
    quantity_named,
    to_si,
)
from pinchoff.data.readers.settings import Unstated, with_settings
from pinchoff.data.readers.source import Place, Source, listed
from pinchoff.data.readers.statements import Rank, Statement, state
from pinchoff.data.records import UNNAMED_SETUP, JunctionSweep, Measurements
from pinchoff.models.points import Array

SUFFIXES: tuple[str, ...] = (".mdm",)


def recognises(source: Source) -> bool:
    return source.path.suffix.lower() in SUFFIXES or "\nBEGIN_HEADER\n" in f"\n{source.head}"


def read(source: Source) -> Measurements:
    place, mdm = Place(source.path), read_mdm(source.path, source.text)
    label = label_of(source.path, {key: text for key, (text, _) in mdm.values.items()})
    if label.unusable:
        raise NotUsable(label.unusable)
    for block in mdm.blocks:
        if block.columns.keys() != mdm.blocks[0].columns.keys():
            raise InputError(f"{place.at(block.line)}: not the quantities of the first block")
    lines = np.concatenate([block.rows for block in mdm.blocks])
    sweeps = np.repeat(np.arange(len(mdm.blocks)), [len(block.rows) for block in mdm.blocks])
    whole = {k: np.concatenate([b.columns[k] for b in mdm.blocks]) for k in mdm.blocks[0].columns}
    columns, keep = _columns(source, label.translate(whole), lines, label)
    readings = Readings(
        place=place,
        columns=columns,
        lines=lines[keep],
        labels=np.full(len(keep), "" if source.device else label.name, dtype=object),
        sweeps=sweeps[keep],
        setup=label.setup or UNNAMED_SETUP,
    )
    stated = _stated(place, mdm, label)
    if label.junction:
        found = _junction(source, readings, stated, label.junction)
    else:
        found = _device(source, readings, stated, place.at(mdm.blocks[0].line))
    source.notes += label.notes
    gates = (replace(s, name=label.structure or s.name) for s in found.gate_capacitances)
    known = label.data_set
    return replace(
        found,
        gate_capacitances=tuple(gates),
        credit=known.credit,
        floor=known.floor,
        signed=known.signed,
    )


def _stated(place: Place, mdm: Mdm, label: Label) -> list[Statement]:
    found = {}
    for key, (text, line) in mdm.values.items():
        name = quantity_named(key.removeprefix("MAIN."))
        # The header's voltages are the extraction package's, and not this sweep's.
        if name and name not in MEASURED and KINDS[name].unit != "V":
            unit = "c" if name == "temp" and label.setup else ""
            found[name] = state(name, text, key, place.line(line), Rank.FILE, unit)
    for name, text in label.sizes.items():
        found[name] = state(name, text, f"{name} = {text}", "its name", Rank.FILE)
    return list(found.values())


def _columns(
    source: Source, whole: Mapping[str, Array], lines: Indices, label: Label
) -> tuple[dict[str, Array], Indices]:
    """Return the known quantities under our names, checked, and the rows that are kept."""
    place = Place(source.path)
    headings = read_headings(list(whole), source.columns)
    source.heed(list(whole))
    chosen = {h.name: h for h in sorted(headings, key=lambda h: (h.is_told, not h.curve))}
    used = [h for h in chosen.values() if h.name in KINDS]
    values = list(whole.values())
    bad = sorted({row for heading in used for row in overflowed(values[heading.index])})
    keep = np.delete(np.arange(len(lines)), bad)
    if bad:
        where = place.lines(lines[bad].tolist())
        source.notes.append(f"left out {len(bad)} of {len(lines)} points, {OVERFLOWED}: {where}")
    if not keep.size or not used:
        raise NotUsable("it has no drain current, and no gate capacitance against gate voltage")
    columns = {}
    for heading in used:
        kind = KINDS[heading.name]
        column = columns[heading.name] = to_si(values[heading.index][keep], kind, heading.unit)
        check_range(column, kind, lambda row: place.at(lines[keep][row]))
        if kind is TEMPERATURE and not heading.unit:
            cure = f"State the unit, as with --column {heading.text}=temp:K"
            source.notes += doubt_about_celsius(column, place.at(lines[0]), cure)
    known = (*used, *(h for h in headings if h.name == IGNORE or h.text in label.redundant))
    if unused := [heading.text for heading in headings if heading not in known]:
        source.notes.append(f"columns not used: {listed(unused)}")
    return columns, keep


def _check_not_zero(columns: Mapping[str, Array], name: str) -> None:
    if not columns[name].any():
        raise NotUsable(f"every value of {name} is zero")


def _device(
    source: Source, readings: Readings, stated: Sequence[Statement], where: str
) -> Measurements:
    lead = next((name for name in LEADING if name in readings.columns), None)
    if lead is None:
        raise NotUsable("it has no drain current, and no gate capacitance against gate voltage")
    _check_not_zero(readings.columns, lead)
    try:
        columns = with_settings(source, readings.columns, stated)
    except Unstated as error:
        # A lab's folder also holds structures of other kinds, which have no W and L.
        if {*error.missing} <= {"w", "l"} or KINDS[lead].unit == "F":
            raise NotUsable(str(error)) from None
        raise InputError(f"{where}: {error}") from None
    return assemble(source, replace(readings, columns=columns))


def _junction(
    source: Source, readings: Readings, stated: Sequence[Statement], junction: Junction
) -> Measurements:
    side, column = junction.side, junction.column
    if column not in readings.columns or not {"vb", f"v{side}"} & readings.columns.keys():
        raise NotUsable(f"it has no current or capacitance against vb or v{side}")
    _check_not_zero(readings.columns, column)
    # Its W and L are dummies.
    stated = [statement for statement in stated if statement.name not in ("w", "l")]
    found = replace(readings, columns=with_settings(source, readings.columns, stated, needed=()))
    if not found.setting(f"a{side}", 0) or f"p{side}" not in found.columns:
        raise NotUsable("its header states no junction area and perimeter")
    value = found.columns[column] / found.setting("m")
    voltage = np.subtract(found.columns.get("vb", 0), found.columns.get(f"v{side}", 0))
    # The current may be metered at either side. A diode absorbs power, which fixes its sign.
    is_current = column == "ib"
    sweep = JunctionSweep(
        name=found.labels[0] or source.path.stem,
        area=found.setting(f"a{side}"),
        perimeter=found.setting(f"p{side}"),
        temp=found.setting("temp"),
        voltage=voltage,
        value=-value if is_current and voltage @ value < 0 else value,
        setup=found.setup,
        file=source.path,
    )
    if is_current:
        return Measurements(junction_currents=(sweep,))
    return Measurements(junction_capacitances=(sweep,))
