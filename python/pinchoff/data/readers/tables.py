"""Reading blocks of cells as measurements, whichever format they came from."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import InputError
from pinchoff.data.readers.assembly import Readings, assemble, joined
from pinchoff.data.readers.blocks import Block
from pinchoff.data.readers.cells import read_cells
from pinchoff.data.readers.columns import Columns
from pinchoff.data.readers.headings import IGNORE, LABEL, Heading
from pinchoff.data.readers.quantities import (
    KINDS,
    LAYOUT,
    LEADING,
    MEASURED,
    VOLTAGE,
    NoTable,
    check_range,
    quantity_named,
    setting_of,
)
from pinchoff.data.readers.series import Series, split_series
from pinchoff.data.readers.settings import Unstated, with_settings
from pinchoff.data.readers.source import Source, listed
from pinchoff.data.records import Measurements
from pinchoff.models.points import Array

_LIKE_A_BIAS = re.compile(
    r"[vu](?!t|dsat|fb)\w{0,6}(?: ?[(\[]m?v[)\]])?|\w+v|.*(?:volt|bias).*", re.I
)


def read_blocks(source: Source, blocks: Iterable[Block]) -> Measurements:
    """Return all that the tables of a file hold."""
    parts, others = [], []
    for block in blocks:
        try:
            parts.append(assemble(source, _readings(Columns(source, block))))
        except NoTable as error:
            others.append(error)
            source.notes.append(f"the table at {block.place.line(block.line)} has no drain current")
    if others and not parts:
        raise others[0]
    return joined(parts)


def _readings(table: Columns) -> Readings:
    found = split_series(table.headings, table.where)
    if not found:
        is_ours = len({heading.name for heading in table.headings} & KINDS.keys()) > 1
        raise (InputError if is_ours else NoTable)(
            f"{table.where}: there is no drain current (a column id, Ids or DrainI). "
            f"{table.listing()} Name them, as with --column 1=vg --column 2=id"
        )
    table.read({heading.index: heading for series in found for heading in series.values()})
    try:
        parts = [_series(table, *pair) for pair in zip(found, _samples(table, found), strict=True)]
    except Unstated as error:
        raise InputError(f"{table.where}: {error}. {table.listing()}") from None
    readings = _stacked(parts, table.where)
    _check_unused(table, found[0], readings)
    return readings


def _samples(table: Columns, found: Sequence[Series]) -> list[str]:
    """Name the dies: currents side by side that nothing else tells apart."""
    seen: Counter[object] = Counter()
    names, leads = [], [next(iter(series.values())) for series in found]
    for lead, series in zip(leads, found, strict=True):
        settings = {n: table.values[h.index] for n, h in series.items() if n not in MEASURED}
        spans = (_span(name, values) for name, values in settings.items())
        seen[key := (*spans, *((s.name, s.value) for s in lead.stated))] += 1
        if seen[key] > 1 and lead.step:
            raise InputError(
                f"{table.where}: nothing states the bias that makes {lead.text!r} another "
                f"curve; give each its own, as with --column '{lead.index + 1}=id (vd=0.05V)'"
            )
        tag = lead.tag or str(seen[key])
        names.append(f"sample{tag}" if tag.isdecimal() else tag.replace(" ", ""))
    if max(seen.values()) == 1:
        return [""] * len(found)
    if len(set(names)) < max(seen.values()):
        names = [f"sample{number}" for number in range(1, len(found) + 1)]
    table.source.notes.append(
        f"{listed(lead.text for lead in leads)} have the same biases, and are read as samples"
    )
    return names


def _series(table: Columns, series: Series, sample: str) -> Readings:
    columns = {name: table.values[heading.index] for name, heading in series.items()}
    lead, keep = next(iter(series.values())), _good_rows(table, series)
    if lead.stated and lead.text.startswith(lead.stated[0].text):
        table.source.notes.append(f"columns that are headed by a bias are read as {lead.name}")
    stated = [statement for heading in series.values() for statement in heading.stated]
    own = {setting_of(statement.name) for statement in stated}
    stated += (s for s in table.block.stated if setting_of(s.name) not in own)
    columns = {name: values[keep] for name, values in columns.items()}
    columns = with_settings(table.source, columns, stated)
    for name, heading in series.items():
        if "/" in heading.unit and not name.startswith("sid"):
            columns[name] = columns[name] * columns["w"] * columns.get("m", 1.0)
            check_range(columns[name], KINDS[name], f"{table.where}, row {{}}".format)
    labels = [f"{label}_{sample}" for label in table.labels] if sample else table.labels
    known = {quantity_named(key) or key: limit for key, limit in table.block.limits.items()}
    limits = {
        name: limit
        for name, heading in series.items()
        if (limit := known.get(quantity_named(heading.stem) or heading.stem))
    }
    return Readings(
        place=table.block.place,
        columns=columns,
        lines=table.lines[keep],
        labels=np.array(labels or [sample] * len(keep), dtype=object)[keep],
        limits=limits,
    )


def _good_rows(table: Columns, series: Series) -> NDArray[np.bool_]:
    """Note the rows that are flagged or have no reading; refuse one that lacks a setting."""
    leading = [table.values[h.index] for name, h in series.items() if name in LEADING]
    faults = dict.fromkeys(np.flatnonzero(np.isnan(leading).all(axis=0)).tolist(), "no reading")
    faults |= table.flags
    for heading in reversed(series.values()):
        faults |= table.faults[heading.index]
    keep = np.ones(len(table.lines), dtype=bool)
    keep[list(faults)] = False
    for name, heading in series.items():
        gaps = np.flatnonzero(keep & np.isnan(table.values[heading.index]))
        if gaps.size and name not in (*MEASURED, *LAYOUT):
            where = f"{table.block.place.at(table.lines[gaps[0]])}, {heading.text}"
            raise InputError(f"{where}: the value is missing")
    if faults:
        counts = Counter(faults.values())
        reasons = ", ".join(f"{n} {why}" if len(counts) > 1 else why for why, n in counts.items())
        name = next(iter(series.values())).text
        where = table.block.place.lines(table.lines[~keep].tolist())
        table.source.notes.append(
            f"left out {len(faults)} of {len(keep)} points of {name}, {reasons}: {where}"
        )
    return keep


def _check_unused(table: Columns, series: Series, readings: Readings) -> None:
    """List the columns that were not read, and refuse to pass over a bias."""
    unused = [
        heading
        for heading in table.headings
        if heading.index not in table.values and heading.name not in (LABEL, IGNORE)
    ]
    for heading in unused:
        if not heading.name and _is_bias(table, heading, series, readings):
            raise InputError(
                f"{table.where}: {heading.text!r} is a bias, but of which terminal? Say so, as "
                f"with --column '{heading.text}=vb' or '{heading.text}=ignore'. {table.listing()}"
            )
    if unused:
        names = (h.stem or str(h.index + 1) for h in unused)
        table.source.notes.append(f"columns not used: {listed(names, 40)}")


def _is_bias(table: Columns, heading: Heading, series: Series, readings: Readings) -> bool:
    """Say whether an unknown column is forced, or alone tells repeated sweeps apart."""
    is_forced = heading.text in table.block.forced or heading.stem in table.block.forced
    if not (is_forced or _LIKE_A_BIAS.fullmatch(heading.text)):
        return False
    try:
        values = np.round(read_cells(table.texts(heading), VOLTAGE, "", str)[0], 2)
    except InputError:
        return False
    if is_forced:
        used = (v for name, v in readings.columns.items() if KINDS[name] is VOLTAGE)
        held = {0.0, *(float(np.round(v[0], 2)) for v in used if v.size and not np.ptp(v))}
        # An option may have given a constant one its terminal.
        return not {*np.nan_to_num(values).tolist()} <= held or bool(np.ptp(np.nan_to_num(values)))
    others = [table.values[h.index] for name, h in series.items() if name not in MEASURED]
    columns = [*(v.astype(np.float32).tolist() for v in others), *filter(None, [table.labels])]
    points = list(zip(*columns, strict=True))
    apart = len(set(zip(points, values.tolist(), strict=False)))
    return bool(points) and apart > 1.4 * len(set(points))


def _span(name: str, values: Array) -> tuple[object, ...]:
    known = values[np.isfinite(values)]
    ends = np.array([known.min(), known.max()] if known.size else [])
    # The offset keeps readings of a round voltage away from the edges of the rounding.
    return (name, *(np.round(ends + 0.0013, 2) if KINDS[name] is VOLTAGE else ends))


def _stacked(parts: Sequence[Readings], where: str) -> Readings:
    """Put curves that stand side by side under each other."""
    filled = [part for part in parts if len(part.lines)] or parts[:1]
    columns = defaultdict(list)
    for name in dict.fromkeys(name for part in filled for name in part.columns):
        for part in filled:
            if name not in part.columns and name not in (*MEASURED, *LAYOUT):
                raise InputError(f"{where}: only some of the curves state {name}")
            columns[name].append(part.columns.get(name, np.full(len(part.lines), np.nan)))
    return replace(
        filled[0],
        columns={name: np.concatenate(values) for name, values in columns.items()},
        lines=np.concatenate([part.lines for part in filled]),
        labels=np.concatenate([part.labels for part in filled]),
    )
