"""Reading blocks of cells as measurements, whichever format they came from.

What no column holds, be it a bias, a size or the temperature, comes from titles and from the user.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import ZERO_CELSIUS
from pinchoff.base.text import first_few
from pinchoff.data.readers.assembly import LINE, Rows, assemble, joined, select, stacked
from pinchoff.data.readers.blocks import DataBlock
from pinchoff.data.readers.metadata import (
    IGNORE,
    LABEL,
    Heading,
    Metadata,
    Rank,
    Series,
    split_series,
)
from pinchoff.data.readers.quantities import (
    DRAIN_CURRENTS,
    KINDS,
    LAYOUT,
    LEADING,
    MEASURED,
    TIME_UNITS,
    VOLTAGE,
    check_range,
    flag_named,
    is_missing,
    plain_unit,
    quantity_named,
    read_cells,
    setting_of,
    settle_decimal_mark,
)
from pinchoff.data.readers.source import DataFile, NoTable
from pinchoff.data.records import Measurements
from pinchoff.models.points import AXES, Array

_SUMMARY = re.compile(r"_*(?:total|sum|mean|average|median|st\.?d\.? ?dev)[:_]*", re.IGNORECASE)
_STATUS_COLUMN = re.compile(r"(?:\w+[ _])?(?:status|flags?)", re.IGNORECASE)

_LIKE_A_BIAS = re.compile(
    r"[vu](?!t|dsat|fb)\w{0,6}(?: ?[(\[]m?v[)\]])?|\w+v|.*(?:volt|bias).*", re.I
)

_ROOM_CELSIUS = 27.0
# Above this, a temperature with no unit is as likely to be in kelvin: 233 K is -40 C.
_HOTTEST_BARE_CELSIUS = 225.0
_ROOM_RANGE = (15.0, 35.0)
_OPTIONS = ("vg", "vd", "vs", "vb", "w", "l", "temp")
_SAME = {"temp": 1.0, "vg": 2e-3, "vd": 2e-3, "vs": 2e-3, "vb": 2e-3}
_PROSE_IN = {Rank.FILE: "its title", Rank.FORM: "its header", Rank.PATH: "its path"}


def read_blocks(blocks: Iterable[DataBlock]) -> Measurements:
    """Return all that the tables of a file hold."""
    parts, others = [], []
    for block in blocks:
        try:
            parts.append(_Table(block).read())
        except NoTable as error:
            others.append(error)
            place = block.source.place(block.line)
            block.source.notes.append(f"the table at {place} has no drain current")
    if others and not parts:
        raise others[0]
    return joined(parts)


class _Table:
    """`values` and `faults` go by a column's index, and `labels` and `flags` by row."""

    def __init__(self, block: DataBlock) -> None:
        self.block, self.source, self.where = block, block.source, block.source.at(block.line)
        self.texts, self.note = block.columns, block.source.notes.append
        self.lines = np.array([row.number for row in block.rows])
        self.values: dict[int, Array] = {}
        self.faults: dict[int, dict[int, str]] = {}
        headings = [self._with_unit(heading) for heading in self.source.headings(block.header)]
        empty = {index for index, texts in enumerate(self.texts) if all(map(is_missing, texts))}
        self.headings = [self._unless_counter(h) for h in headings if h.index not in empty]
        if names := [h.text for h in headings if h.name in KINDS and h.index in empty]:
            self.note(f"columns without values: {first_few(names)}")
        self.labels = self._labels()
        self.flags = {
            row: flag
            for heading in self.headings
            if not heading.name and _STATUS_COLUMN.fullmatch(heading.text)
            for row, flag in enumerate(map(flag_named, self.texts[heading.index]))
            if flag
        }
        for label, count in Counter(self.labels).items():
            if count == 1 and _SUMMARY.fullmatch(label):
                self.flags[self.labels.index(label)] = f"a spreadsheet's {label.strip('_')} row"

    def read(self) -> Measurements:
        if not (found := split_series(self.headings, self.where)):
            is_ours = len({heading.name for heading in self.headings} & KINDS.keys()) > 1
            raise (InputError if is_ours else NoTable)(
                f"{self.where}: there is no drain current (a column id, Ids or DrainI). "
                f"{self._listing()} Name them, as with --column 1=vg --column 2=id"
            )
        self._read_values([*{h.index: h for series in found for h in series.values()}.values()])
        try:
            parts = list(map(self._rows, found, self._samples(found)))
        except Unstated as error:
            raise InputError(f"{self.where}: {error}. {self._listing()}") from None
        # Curves that stand side by side go under each other.
        parts = [part for part in parts if len(part[LINE])] or parts[:1]
        for name in (rows := stacked(parts)):
            if name not in (*MEASURED, *LAYOUT) and any(name not in part for part in parts):
                raise InputError(f"{self.where}: only some of the curves state {name}")
        self._check_unused(found[0], rows)
        stated = {quantity_named(key) or key: limit for key, limit in self.block.limits.items()}
        own = {name: quantity_named(h.stem) or h.stem for name, h in found[0].items()}
        return assemble(self.source, rows, {n: stated[k] for n, k in own.items() if k in stated})

    def _listing(self) -> str:
        """Show the columns, for an error."""
        names = (f"{h.index + 1} {self.block.header[h.index]!r}" for h in self.headings)
        if not any(self.block.header):
            return f"Its {len(self.headings)} columns have no header row."
        return f"The columns are {first_few(names, 40)}."

    def _with_unit(self, heading: Heading) -> Heading:
        """Take a unit from the row under the header, if there is one."""
        if not self.block.units or heading.name not in KINDS or (heading.told and heading.unit):
            return heading
        text = "".join(self.block.units.cells[heading.index : heading.index + 1])
        if not (unit := plain_unit(text.strip("-="))):
            return heading
        if heading.unit not in ("", unit):
            problem = f"{heading.text} is also said to be {text}"
            raise self.source.error(self.block.units.number, problem)
        is_time = heading.name == "temp" and unit in TIME_UNITS
        return replace(heading, unit=unit, name="" if is_time else heading.name)

    def _unless_counter(self, heading: Heading) -> Heading:
        """A bare `t` that keeps rising is a time, and a `sample` of each row's own is an index."""
        texts, text = self.texts[heading.index], "" if heading.told else heading.text
        if text.lower() == "t" and not heading.unit and _is_time(text, texts):
            self.note(f"{text} is taken for time; if it is not, give --column {text}=temp")
            return replace(heading, name="")
        is_index = text.lower() == "sample" and 2 * len(set(texts)) > len(texts)
        return replace(heading, name="") if is_index else heading

    def _labels(self) -> list[str]:
        """Name each row's device. Spellings that differ only in case or a last dot are one."""
        columns = (self.texts[heading.index] for heading in self.headings if heading.name == LABEL)
        # Merged cells hold their name in the first row alone.
        names: list[Iterable[str]]
        names = [accumulate(texts, lambda above, own: own or above) for texts in columns]
        labels = ["_".join(" ".join(c.split()) for c in row) for row in zip(*names, strict=True)]
        first: dict[str, str] = {}
        spelt = {
            label: first.setdefault(normalize("NFC", label).casefold().rstrip("."), label)
            for label in dict.fromkeys(labels)
        }
        if others := [f"{label} as {one}" for label, one in spelt.items() if label != one]:
            self.note(f"names of devices are read alike: {first_few(others)}")
        return [spelt[label] for label in labels]

    def _read_values(self, used: Sequence[Heading]) -> None:
        """Fill `values` and `faults` for these columns."""

        def where(place: int, row: int) -> str:
            return f"{self.source.at(self.lines[row])}, {used[place].text}"

        columns = [list(self.texts[heading.index]) for heading in used]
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
                self.note(f"{heading.text} stands once, and is used for all rows")
                values[:] = values[0]
            if re.match("-[VUI]", heading.text, re.IGNORECASE):
                values = 0.0 - values
            is_bare = not heading.unit and not texts[0][-1:].isalpha()
            if is_bare and heading.name in DRAIN_CURRENTS and (unit := self.block.title_unit):
                raise InputError(
                    f"{self.where}: a title speaks of {unit}, but {heading.text!r} has no unit; "
                    f"state it, as with --column {heading.index + 1}={heading.name}:{unit}"
                )
            if is_bare and heading.name == "temp":
                is_sweep = tuple(self.block.header[: len(AXES)]) == AXES  # Ours are in Celsius.
                if not is_sweep or (values > _HOTTEST_BARE_CELSIUS).any():
                    values = in_celsius(self.source, heading, values, self.block.stated, at(0))
            if not _is_per_width(heading):
                check_range(values, kind, at)
            self.values[heading.index] = values
            self._check_last_value(self.texts[heading.index][-1], values)

    def _check_last_value(self, text: str, values: Array) -> None:
        """Catch a file that ends inside a number, which has then lost (part of) its exponent."""
        last, before = self.block.rows[-1], np.nan_to_num(np.abs(values[:-1]))
        ends_open = not self.source.sheet and last.number == self.source.last_line
        is_last = ends_open and text and last.text.rstrip().endswith(text)
        is_whole = re.search(r"[eE][+-]?\d\d", text) or len(before) < 3
        if is_last and not is_whole and 0 < 100 * before.max() < abs(values[-1]):
            raise self.source.error(last.number, f"the file seems cut short in {text}")

    def _samples(self, found: Sequence[Series]) -> list[str]:
        """Name the dies: currents side by side that nothing else tells apart."""
        seen: Counter[object] = Counter()
        names, leads = [], [next(iter(series.values())) for series in found]
        for lead, series in zip(leads, found, strict=True):
            spans = (_span(n, self.values[h.index]) for n, h in series.items() if n not in MEASURED)
            seen[key := (*spans, *((s.name, s.value) for s in lead.stated))] += 1
            if seen[key] > 1 and lead.step:
                raise InputError(
                    f"{self.where}: nothing states the bias that makes {lead.text!r} another "
                    f"curve; give each its own, as with --column '{lead.index + 1}=id (vd=0.05V)'"
                )
            tag = lead.tag or str(seen[key])
            names.append(f"sample{tag}" if tag.isdecimal() else tag.replace(" ", ""))
        if max(seen.values()) == 1:
            return [""] * len(found)
        if len(set(names)) < max(seen.values()):
            names = [f"sample{number}" for number in range(1, len(found) + 1)]
        texts = first_few(lead.text for lead in leads)
        self.note(f"{texts} have the same biases, and are read as samples")
        return names

    def _rows(self, series: Series, sample: str) -> Rows:
        """Return the good rows of a series, with all their settings."""
        lead, keep = next(iter(series.values())), self._good_rows(series)
        if lead.stated and lead.text.startswith(lead.stated[0].text):
            self.note(f"columns that are headed by a bias are read as {lead.name}")
        stated = [item for heading in series.values() for item in heading.stated]
        own = {setting_of(item.name) for item in stated}
        stated += (item for item in self.block.stated if setting_of(item.name) not in own)
        labels = [f"{label}_{sample}" for label in self.labels] if sample else self.labels
        rows: Rows = {name: self.values[heading.index] for name, heading in series.items()}
        rows |= {LINE: self.lines, LABEL: np.array(labels or [sample] * len(keep), dtype=object)}
        rows = with_settings(self.source, select(rows, keep), stated)
        for name in (name for name, heading in series.items() if _is_per_width(heading)):
            rows[name] = rows[name] * rows["w"] * rows.get("m", 1.0)
            check_range(rows[name], KINDS[name], lambda row: self.source.at(rows[LINE][row]))
        return rows

    def _good_rows(self, series: Series) -> NDArray[np.bool_]:
        """Note the rows that are flagged or have no reading; refuse one that lacks a setting."""
        leading = [self.values[h.index] for name, h in series.items() if name in LEADING]
        faults = dict.fromkeys(np.flatnonzero(np.isnan(leading).all(axis=0)).tolist(), "no reading")
        faults |= self.flags
        for heading in reversed(series.values()):
            faults |= self.faults[heading.index]
        keep = np.ones(len(self.lines), dtype=bool)
        keep[list(faults)] = False
        for name, heading in series.items():
            gaps = self.lines[keep & np.isnan(self.values[heading.index])]
            if gaps.size and name not in (*MEASURED, *LAYOUT):
                raise InputError(f"{self.source.at(gaps[0])}, {heading.text}: the value is missing")
        if counts := Counter(faults.values()):
            why = ", ".join(f"{n} {one}" if len(counts) > 1 else one for one, n in counts.items())
            name, where = next(iter(series.values())).text, self.source.place(*self.lines[~keep])
            self.note(f"left out {len(faults)} of {len(keep)} points of {name}, {why}: {where}")
        return keep

    def _check_unused(self, series: Series, rows: Rows) -> None:
        """List the columns that were not read, and refuse to pass over a bias."""
        others = (heading for heading in self.headings if heading.index not in self.values)
        unused = [heading for heading in others if heading.name not in (LABEL, IGNORE)]
        for text in (h.text for h in unused if not h.name and self._is_bias(h, series, rows)):
            raise InputError(
                f"{self.where}: {text!r} is a bias, but of which terminal? Say so, as "
                f"with --column '{text}=vb' or '{text}=ignore'. {self._listing()}"
            )
        if names := [heading.stem or str(heading.index + 1) for heading in unused]:
            self.note(f"columns not used: {first_few(names, 40)}")

    def _is_bias(self, heading: Heading, series: Series, rows: Rows) -> bool:
        """Say whether an unknown column is forced, or alone tells repeated sweeps apart."""
        is_forced = heading.text in self.block.forced or heading.stem in self.block.forced
        if not (is_forced or _LIKE_A_BIAS.fullmatch(heading.text)):
            return False
        texts = [text.replace(",", ".") for text in self.texts[heading.index]]
        try:
            values = np.nan_to_num(np.round(read_cells(texts, VOLTAGE, "", str)[0], 2))
        except InputError:
            return False
        if is_forced:
            used = (column for name, column in rows.items() if KINDS.get(name) is VOLTAGE)
            held = {0.0, *(float(np.round(v[0], 2)) for v in used if v.size and not np.ptp(v))}
            # An option may have given a constant one its terminal.
            return values[0] not in held or bool(np.ptp(values))
        others = [self.values[h.index] for name, h in series.items() if name not in MEASURED]
        columns = [*(v.astype(np.float32).tolist() for v in others), *filter(None, [self.labels])]
        points = list(zip(*columns, strict=True))
        return len(set(zip(points, values.tolist(), strict=False))) > 1.4 * len(set(points))


def _is_per_width(heading: Heading) -> bool:
    return "/" in heading.unit and not heading.name.startswith("sid")


def _is_time(heading: str, texts: Sequence[str]) -> bool:
    """Tell a time from a temperature, which a capital `T` more likely is."""
    try:
        values = np.array([text.replace(",", ".") for text in texts], dtype=float).clip(-1e30, 1e30)
    except ValueError:
        return texts[0].endswith("s") or ":" in texts[0]
    rises, falls = (np.diff(values) > 0).sum(), (np.diff(values) < 0).sum()
    share = 0.8 if heading == "T" else 0.45
    drifts = heading == "T" and np.ptp(values) < min(1, abs(values[0]) / 10)
    keeps_rising = rises >= max(2, share * (len(values) - 1), 4 * falls)
    return bool(keeps_rising and not drifts and values.min() >= 0)


def _span(name: str, values: Array) -> tuple[object, ...]:
    known = values[np.isfinite(values)]
    ends = np.array([known.min(), known.max()] if known.size else [])
    # The offset keeps readings of a round voltage away from the edges of the rounding.
    return (name, *(np.round(ends + 0.0013, 2) if KINDS[name] is VOLTAGE else ends))


class Unstated(InputError):
    """Nothing gives a bias or a size that a transistor needs."""

    def __init__(self, missing: Sequence[str]) -> None:
        self.missing, options = missing, " and ".join(f"--{name}" for name in missing)
        super().__init__(
            f"nothing states {' or '.join(missing)}; give {options}, name a column with "
            f"--column N={missing[0]}, or take it from the path with --pattern"
        )


def with_settings(
    source: DataFile,
    rows: Rows,
    stated: Sequence[Metadata],
    needed: Sequence[str] = ("vg", "vd", "w", "l"),
) -> Rows:
    """Add a column for each value that the file `stated` or the user told, and note the rest."""
    found, size = dict(rows), len(rows[LINE])
    by_setting = defaultdict(list)
    for item in sorted((*stated, *source.told), key=lambda one: -one.rank):
        by_setting[setting_of(item.name)].append(item)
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
        for item in said:
            tolerance = _SAME.get(setting, 1e-6 * item.value)
            if (np.abs(found[held[0]] - item.value) <= tolerance).any():
                source.heeded.add(item.origin)
            elif item.rank not in (Rank.OPTION, Rank.FOLDER) and size:
                unused.append(item)
    for rank, place in _PROSE_IN.items():
        if texts := [item.text for item in taken if item.rank == rank and item.is_prose]:
            source.notes.append(f"taken from {place}: {first_few(texts)}")
    if texts := [f"{item.text} ({item.origin})" for item in unused]:
        source.notes.append(f"values not used: {first_few(texts, 40)}")
    if "temp" not in found:
        found["temp"] = np.full(size, _ROOM_CELSIUS)
        source.notes.append(f"no temperature is stated; {_ROOM_CELSIUS:g} C is assumed")
    has = {setting_of(name) for name in found}
    has |= set() if has & {*DRAIN_CURRENTS} else {"vd"}
    if missing := [name for name in needed if name not in has]:
        raise Unstated(missing)
    return found


def _choose(source: DataFile, setting: str, said: Sequence[Metadata]) -> Metadata | None:
    """Return the clear value of highest rank. An unclear one in the file must be replaced."""
    complaint = ""
    for rank in dict.fromkeys(item.rank for item in said):
        first, *others = (item for item in said if item.rank == rank)
        rival = next((one for one in others if one.value != first.value), None)
        problem = first.problem or (rival and f"{first.text} and {rival.text} are both stated")
        cure = f"give --{setting}" if setting in _OPTIONS else "correct it"
        if setting == "temp" and not problem and not first.has_unit:
            if any(abs(first.value - ZERO_CELSIUS - other.value) < 1 for other in said):
                continue
            try:
                where, cure = first.text, "State the unit, as 77K or 27C"
                source.notes += _doubt_about_celsius(np.array([first.value]), where, cure)
            except InputError as error:
                problem, cure = str(error), "or give --temp"
        if not problem and not (complaint and rank == Rank.FORM):
            return first
        if rank >= Rank.FOLDER:
            complaint = complaint or f"{source.path}, {first.origin}, {problem}; {cure}"
    if complaint:
        raise InputError(complaint)
    return None


def in_celsius(
    source: DataFile, heading: Heading, values: Array, stated: Sequence[Metadata], where: str
) -> Array:
    """Settle the unit of a column of temperatures that has none."""
    if not (known := values[np.isfinite(values)]).size:
        return values
    for said in (*source.told, *stated):
        if said.name == "temp" and abs(np.median(known) - ZERO_CELSIUS - said.value) < 2:
            source.notes.append(f"{heading.text} is in kelvin, as {said.text} shows")
            return np.round(values - ZERO_CELSIUS, 9)
    cure = f"State the unit, as with --column {heading.index + 1}=temp:K"
    source.notes += _doubt_about_celsius(known, where, cure)
    return values


def _doubt_about_celsius(values: Array, where: str, cure: str) -> list[str]:
    """Refuse temperatures with no unit that are likely kelvin, and note those that may be."""
    low, high = float(values.min()), float(values.max())
    if low > 0 and high > _HOTTEST_BARE_CELSIUS:
        raise InputError(f"{where}: is {high:g} in K or in C? {cure}")
    if low <= 0 or _ROOM_RANGE[0] <= low <= _ROOM_RANGE[1]:
        return []
    return [f"the temperature {low:g} has no unit, and is read as Celsius, not kelvin. {cure}"]
