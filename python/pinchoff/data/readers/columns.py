"""A block's columns: what each holds, and its cells as checked numbers."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pinchoff.base.constants import ZERO_CELSIUS
from pinchoff.base.errors import InputError
from pinchoff.data.readers.blocks import Block
from pinchoff.data.readers.cells import flag_named, is_missing, read_cells, settle_decimal_mark
from pinchoff.data.readers.headings import LABEL, Heading, read_headings
from pinchoff.data.readers.quantities import (
    KINDS,
    MEASURED,
    check_range,
    doubt_about_celsius,
    plain_unit,
)
from pinchoff.data.readers.source import Source, listed
from pinchoff.models.points import AXES, Array

_STATUS_COLUMN = re.compile(r"(?:\w+[ _])?(?:status|flags?)", re.IGNORECASE)


class Columns:
    """`values` and `faults` go by a column's index, and `labels` and `flags` by row."""

    def __init__(self, source: Source, block: Block) -> None:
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
            source.notes.append(f"columns without values: {listed(empty)}")
        names = [self.texts(heading) for heading in self.headings if heading.name == LABEL]
        self.labels = [
            "_".join(" ".join(c.split()) for c in row) for row in zip(*names, strict=True)
        ]
        self.flags = {
            row: flag
            for heading in self.headings
            if not heading.name and _STATUS_COLUMN.fullmatch(heading.text)
            for row, flag in enumerate(map(flag_named, self.texts(heading)))
            if flag
        }

    def texts(self, heading: Heading) -> list[str]:
        return [row.cells[heading.index] for row in self.block.rows]

    def listing(self) -> str:
        """Show the columns, for an error."""
        names = (f"{h.index + 1} {self.block.header[h.index]!r}" for h in self.headings)
        if not any(self.block.header):
            return f"Its {len(self.headings)} columns have no header row."
        return f"The columns are {listed(names, 40)}."

    def read(self, headings: Mapping[int, Heading]) -> None:
        """Fill `values` and `faults` for these columns."""
        used = list(headings.values())
        columns = [self.texts(heading) for heading in used]

        def where(place: int, row: int) -> str:
            return f"{self.block.place.at(self.lines[row])}, {used[place].text}"

        settle_decimal_mark(columns, where)
        for place, (heading, texts) in enumerate(zip(used, columns, strict=True)):

            def at(row: int, place: int = place) -> str:
                return where(place, row)

            kind = KINDS[heading.name]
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
                is_time = heading.name == "temp" and unit in ("s", "ms", "us", "sec", "min")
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
        name = heading.text
        self.source.notes.append(
            f"{name} is taken for time; if it is not, give --column {name}=temp"
        )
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
        is_last = self.block.ends_open and text and last.text.rstrip().endswith(text)
        is_whole = re.search(r"[eE][+-]?\d\d", text) or len(before) < 3
        if is_last and not is_whole and 0 < 100 * before.max() < abs(values[-1]):
            where = self.block.place.at(last.number)
            raise InputError(f"{where}: the file seems cut short in {text}")
