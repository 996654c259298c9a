"""Reading blocks of cells as measurements, whichever format they came from."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.constants import ZERO_CELSIUS
from pinchoff.base.errors import InputError
from pinchoff.base.text import first_few
from pinchoff.data.readers.assembly import BiasPoints, assemble, joined
from pinchoff.data.readers.blocks import DataBlock
from pinchoff.data.readers.headings import (
    IGNORE,
    LABEL,
    Heading,
    Series,
    read_headings,
    split_series,
)
from pinchoff.data.readers.quantities import (
    KINDS,
    LAYOUT,
    LEADING,
    MEASURED,
    TIME_UNITS,
    VOLTAGE,
    NoTable,
    check_range,
    doubt_about_celsius,
    flag_named,
    is_missing,
    plain_unit,
    quantity_named,
    read_cells,
    setting_of,
    settle_decimal_mark,
)
from pinchoff.data.readers.source import DataFile, Unstated, with_settings
from pinchoff.data.records import Measurements
from pinchoff.models.points import AXES, Array

_SUMMARY = re.compile(r"_*(?:total|sum|mean|average|median|st\.?d\.? ?dev)[:_]*", re.IGNORECASE)
_STATUS_COLUMN = re.compile(r"(?:\w+[ _])?(?:status|flags?)", re.IGNORECASE)

_LIKE_A_BIAS = re.compile(
    r"[vu](?!t|dsat|fb)\w{0,6}(?: ?[(\[]m?v[)\]])?|\w+v|.*(?:volt|bias).*", re.I
)


class _Columns:
    """`values` and `faults` go by a column's index, and `labels` and `flags` by row."""

    def __init__(self, source: DataFile, block: DataBlock) -> None:
        self.source, self.block, self.where = source, block, block.place.at(block.line)
        source.notes += block.notes
        source.heed(block.header)
        self.lines = np.array([row.number for row in block.rows])
        self.values: dict[int, Array] = {}
        self.faults: dict[int, dict[int, str]] = {}
        headings = self._with_units(read_headings(block.header, source.columns))
        self.headings = [self._unless_counter(h) for h in headings if self._is_filled(h)]
        filled = {heading.index for heading in self.headings}
        if empty := [h.text for h in headings if h.name in KINDS and h.index not in filled]:
            source.notes.append(f"columns without values: {first_few(empty)}")
        self.labels = self._labels()
        self.flags = {
            row: flag
            for heading in self.headings
            if not heading.name and _STATUS_COLUMN.fullmatch(heading.text)
            for row, flag in enumerate(map(flag_named, self.texts(heading)))
            if flag
        }
        for label, count in Counter(self.labels).items():
            if count == 1 and _SUMMARY.fullmatch(label):
                self.flags[self.labels.index(label)] = f"a spreadsheet's {label.strip('_')} row"

    def texts(self, heading: Heading) -> list[str]:
        return [row.cells[heading.index] for row in self.block.rows]

    def listing(self) -> str:
        """Show the columns, for an error."""
        names = (f"{h.index + 1} {self.block.header[h.index]!r}" for h in self.headings)
        if not any(self.block.header):
            return f"Its {len(self.headings)} columns have no header row."
        return f"The columns are {first_few(names, 40)}."

    def read(self, headings: Mapping[int, Heading]) -> None:
        """Fill `values` and `faults` for these columns."""
        used = list(headings.values())
        columns = [self.texts(heading) for heading in used]

        def where(place: int, row: int) -> str:
            return f"{self.block.place.at(self.lines[row])}, {used[place].text}"

        settle_decimal_mark(columns, where)
        for place, (heading, texts) in enumerate(zip(used, columns, strict=True)):
            kind, at = KINDS[heading.name], partial(where, place)
            if heading.unit not in ("", *kind.powers):
                raise InputError(
                    f"{self.where}: {heading.text!r} is in {heading.unit[:40]!r}, but needs a "
                    f"unit such as {kind.example}; see --column"
                )
            values, self.faults[heading.index] = read_cells(texts, kind, heading.unit, at)
            if heading.name not in MEASURED and len(texts) > 2 and not any(texts[1:]):
                self.source.notes.append(f"{heading.text} stands once, and is used for all rows")
                values[:] = values[0]
            if heading.name == "temp" and not heading.unit and not texts[0][-1:].isalpha():
                values = self._celsius(heading, values, at(0))
            if "/" not in heading.unit or heading.name.startswith("sid"):
                check_range(values, kind, at)
            self.values[heading.index] = values
            self._check_last_value(heading, values)

    def _labels(self) -> list[str]:
        """Name each row's device. Spellings that differ only in case or a last dot are one."""
        names = [self.texts(heading) for heading in self.headings if heading.name == LABEL]
        labels = ["_".join(" ".join(c.split()) for c in row) for row in zip(*names, strict=True)]
        first: dict[str, str] = {}
        spelt = {
            label: first.setdefault(normalize("NFC", label).casefold().rstrip("."), label)
            for label in dict.fromkeys(labels)
        }
        if others := [f"{label} as {one}" for label, one in spelt.items() if label != one]:
            self.source.notes.append(f"names of devices are read alike: {first_few(others)}")
        return [spelt[label] for label in labels]

    def _is_filled(self, heading: Heading) -> bool:
        return not all(is_missing(row.cells[heading.index]) for row in self.block.rows)

    def _with_units(self, headings: list[Heading]) -> list[Heading]:
        """Take units from the row under the header, if there is one."""
        units, found = self.block.units, []
        where = self.block.place.at(units.number) if units else self.where
        for heading in headings:
            text = units.cells[heading.index] if units and heading.index < len(units.cells) else ""
            unit = plain_unit(text.strip("-="))
            if heading.name in KINDS and unit and not (heading.is_told and heading.unit):
                if heading.unit not in ("", unit):
                    raise InputError(f"{where}: {heading.text} is also said to be {text}")
                is_time = heading.name == "temp" and unit in TIME_UNITS
                heading = replace(heading, unit=unit, name="" if is_time else heading.name)
            found.append(heading)
        return found

    def _unless_counter(self, heading: Heading) -> Heading:
        """A bare `t` that keeps rising is a time, and a `sample` of each row's own is an index."""
        if heading.text.lower() == "sample" and not heading.is_told:
            is_index = 2 * len(set(self.texts(heading))) > len(self.lines)
            return replace(heading, name="") if is_index else heading
        if heading.text.lower() != "t" or heading.unit or heading.is_told:
            return heading
        texts = [text.replace(",", ".") for text in self.texts(heading)]
        try:
            values = np.array(texts, dtype=float).clip(-1e30, 1e30)
        except ValueError:
            is_time = texts[0].endswith("s") or ":" in texts[0]
        else:
            rises, falls = (np.diff(values) > 0).sum(), (np.diff(values) < 0).sum()
            share = 0.8 if heading.text == "T" else 0.45
            drifts = heading.text == "T" and np.ptp(values) < min(1, abs(values[0]) / 10)
            is_time = rises >= max(2, share * (len(values) - 1), 4 * falls) and not drifts
            is_time = is_time and values.min() >= 0
        if not is_time:
            return heading
        cure = f"if it is not, give --column {heading.text}=temp"
        self.source.notes.append(f"{heading.text} is taken for time; {cure}")
        return replace(heading, name="")

    def _celsius(self, heading: Heading, values: Array, where: str) -> Array:
        """Settle the unit of a column of temperatures that has none."""
        known = values[np.isfinite(values)]
        if not known.size or (tuple(self.block.header[: len(AXES)]) == AXES and known.max() < 225):
            return values
        for said in (*self.source.told, *self.block.stated):
            if said.name == "temp" and abs(np.median(known) - ZERO_CELSIUS - said.value) < 2:
                self.source.notes.append(f"{heading.text} is in kelvin, as {said.text} shows")
                return np.round(values - ZERO_CELSIUS, 9)
        cure = f"State the unit, as with --column {heading.index + 1}=temp:K"
        self.source.notes += doubt_about_celsius(known, where, cure)
        return values

    def _check_last_value(self, heading: Heading, values: Array) -> None:
        """Catch a file that ends inside a number, which has then lost (part of) its exponent."""
        last = self.block.rows[-1]
        text, before = last.cells[heading.index], np.nan_to_num(np.abs(values[:-1]))
        ends_open = not self.block.place.sheet and last.number == self.source.last_line
        is_last = ends_open and text and last.text.rstrip().endswith(text)
        is_whole = re.search(r"[eE][+-]?\d\d", text) or len(before) < 3
        if is_last and not is_whole and 0 < 100 * before.max() < abs(values[-1]):
            where = self.block.place.at(last.number)
            raise InputError(f"{where}: the file seems cut short in {text}")


def read_blocks(source: DataFile, blocks: Iterable[DataBlock]) -> Measurements:
    """Return all that the tables of a file hold."""
    parts, others = [], []
    for block in blocks:
        try:
            parts.append(assemble(source, _readings(_Columns(source, block))))
        except NoTable as error:
            others.append(error)
            source.notes.append(f"the table at {block.place.line(block.line)} has no drain current")
    if others and not parts:
        raise others[0]
    return joined(parts)


def _readings(table: _Columns) -> BiasPoints:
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


def _samples(table: _Columns, found: Sequence[Series]) -> list[str]:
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
        f"{first_few(lead.text for lead in leads)} have the same biases, and are read as samples"
    )
    return names


def _series(table: _Columns, series: Series, sample: str) -> BiasPoints:
    columns = {name: table.values[heading.index] for name, heading in series.items()}
    lead, keep = next(iter(series.values())), _good_rows(table, series)
    if lead.stated and lead.text.startswith(lead.stated[0].text):
        table.source.notes.append(f"columns that are headed by a bias are read as {lead.name}")
    stated = [item for heading in series.values() for item in heading.stated]
    own = {setting_of(item.name) for item in stated}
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
    return BiasPoints(
        place=table.block.place,
        columns=columns,
        lines=table.lines[keep],
        labels=np.array(labels or [sample] * len(keep), dtype=object)[keep],
        limits=limits,
    )


def _good_rows(table: _Columns, series: Series) -> NDArray[np.bool_]:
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


def _check_unused(table: _Columns, series: Series, readings: BiasPoints) -> None:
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
        table.source.notes.append(f"columns not used: {first_few(names, 40)}")


def _is_bias(table: _Columns, heading: Heading, series: Series, readings: BiasPoints) -> bool:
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


def _stacked(parts: Sequence[BiasPoints], where: str) -> BiasPoints:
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
