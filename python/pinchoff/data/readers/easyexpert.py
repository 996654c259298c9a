"""The CSV and text that Keysight's EasyEXPERT (B1500A) exports, with the biases in its header.

A file holds one or more records. A classic test lists its channels, each swept (VAR1), stepped
(VAR2) or constant. An application test lists named parameters instead.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from pinchoff.base.errors import InputError
from pinchoff.data.readers.blocks import (
    MAX_BLOCKS,
    DataBlock,
    TextRow,
    find_unnamed_blocks,
    title_metadata,
)
from pinchoff.data.readers.metadata import Rank, metadata_in, read_metadata
from pinchoff.data.readers.quantities import (
    KINDS,
    VOLTAGE,
    check_limit,
    is_number,
    loose_number,
    read_value,
    setting_named,
)
from pinchoff.data.readers.source import DataFile, Location
from pinchoff.data.readers.tables import read_blocks
from pinchoff.data.readers.text_formats import split
from pinchoff.data.records import Measurements

_MARK = re.compile(
    r'^"?(?:DataName|Setup ?Title|(?:Test ?Parameter"?[,;\t] ?"?)?Channel\.VName)"?([,;\t])',
    re.IGNORECASE | re.MULTILINE,
)
_TITLES = ("setuptitle", "testrecord.testtarget", "testrecord.remarks", "deviceid", "remarks")
_GROUPS = ("testparameter", "dutparameter", "deviceparameter", "metadata", "analysissetup")
_SWEEPS = {"VAR1": "measurement.primary", "VAR2": "measurement.secondary"}


@dataclass
class _TestRecord:
    """The header's lines by key, an application's parameters by name, and the lines of data."""

    place: Location
    line: int = 1
    keys: dict[str, TextRow] = field(default_factory=dict)
    parameters: dict[str, TextRow] = field(default_factory=dict)
    titles: list[TextRow] = field(default_factory=list)
    rows: list[TextRow] = field(default_factory=list)

    def texts(self, key: str) -> list[str]:
        return self.keys[key].cells if key in self.keys else []

    def number(self, key: str, index: int = 0) -> float | None:
        row = self.keys.get(key) or self.parameters.get(key)
        if row is None or index >= len(row.cells) or not row.cells[index]:
            return None
        return loose_number(row.cells[index], f"{self.place.at(row.number)}, {key}")


def is_easyexpert(source: DataFile) -> bool:
    return _MARK.search(source.head) is not None


def read_easyexpert(source: DataFile) -> Measurements:
    place, lines, mark = Location(source.path), source.lines, _MARK.search(source.head)
    rows = list(split(place, lines, mark[1] if mark else ","))
    return read_blocks(source, easyexpert_blocks(source, place, rows))


def easyexpert_blocks(
    source: DataFile, place: Location, rows: Sequence[TextRow]
) -> list[DataBlock]:
    """Return each record's table, with a column for each bias that only its header has."""
    blocks = []
    for record in _records(place, rows):
        if (block := _table(source, record)) is None:
            source.notes.append(f"the record at {place.line(record.line)} has no data")
            continue
        _add_channels(block, record)
        _add_parameters(block, record)
        for number, cells, _ in (record.keys[key] for key in _TITLES if key in record.keys):
            block.stated += metadata_in(" ".join(cells), place.line(number), Rank.FILE)
        block.stated += (s for s in title_metadata(place, record.titles[:100]) if s.name)
        blocks.append(block)
        check_limit(len(blocks), MAX_BLOCKS, "tables", place.path)
    if not blocks:
        raise InputError(f"{place.at(rows[-1].number)}: the file ends before any data")
    return blocks


def _records(place: Location, rows: Sequence[TextRow]) -> Iterator[_TestRecord]:
    record, names = _TestRecord(place), [""]
    for row in rows:
        first, *rest = row.cells
        key = first.lower().replace(" ", "")
        is_header = key in (*_GROUPS, *_TITLES, "dimension1", "dimension2") or (
            key.startswith(("channel.", "measurement.", "output.", "function.", "timing."))
        )
        if (is_header or key == "dataname") and any(map(_is_data, record.rows)):
            yield record
            record = _TestRecord(place, row.number)
        if is_header or key == "dataname":
            record.titles += record.rows
            record.rows = []
        if not is_header:
            record.rows.append(row)
            continue
        group = key
        if key in _GROUPS and rest:
            key, *rest = rest[0].lower(), *rest[1:]
        if key == "name":
            names = rest
        elif key == "value":
            record.parameters |= {
                name.lower(): row._replace(cells=[text], text=name)
                for name, text in zip(names, rest, strict=False)
            }
        elif group.endswith("parameter") and "." not in key:
            record.parameters[key] = row._replace(cells=rest, text=row.cells[min(1, len(rest))])
        else:
            record.keys[key] = row._replace(cells=rest)
    if record.keys or record.rows:
        yield record


def _is_data(row: TextRow) -> bool:
    return row.cells[0] in ("DataName", "DataValue") or all(map(is_number, row.cells[:2]))


def _table(source: DataFile, record: _TestRecord) -> DataBlock | None:
    place, rows = record.place, record.rows
    if not rows or rows[0].cells[0] != "DataName":
        found = find_unnamed_blocks(place, rows, source.columns)
        if len(found) > 1:
            raise InputError(f"{place.at(found[1].line)}: a second table in one record")
        return found[0] if found else None
    block = DataBlock(place, rows[0].number, rows[0].cells[1:])
    block.rows = [row._replace(cells=row.cells[1:]) for row in rows if row.cells[0] == "DataValue"]
    block.notes += place.unread([row.number for row in rows[1:] if row.cells[0] != "DataValue"])
    block.check_widths()
    inner, outer = (_dimension(record, f"dimension{n}") for n in (1, 2))
    if block.rows and len(block.rows) < inner * outer:
        raise InputError(
            f"{place.at(block.rows[-1].number)}: the file is cut short after {len(block.rows)} of "
            f"the {inner * outer:g} points that its header states"
        )
    return block if block.rows else None


def _dimension(record: _TestRecord, key: str) -> float:
    sizes = (record.number(key, index) for index in range(len(record.texts(key))))
    return max(filter(None, sizes), default=0)


def _add_channels(block: DataBlock, record: _TestRecord) -> None:
    def of_channel(key: str, index: int) -> str:
        return next(iter(record.texts(f"channel.{key}")[index:]), "")

    for index, name in enumerate(record.texts("channel.vname")[:100]):
        function, mode = of_channel("func", index).upper(), of_channel("mode", index).upper()
        if not name or mode.startswith("I"):
            continue
        sweep = _SWEEPS.get(function)
        limit = record.number(f"{sweep}.compliance") if sweep else None
        limit = limit if sweep else record.number("measurement.bias.compliance", index)
        if limit and mode != "COMMON":
            block.limits[of_channel("iname", index)] = abs(limit)
        if block.has(name):
            block.forced.add(name)
        elif mode == "COMMON":
            block.add_bias(name, [0.0])
        elif function == "VAR2":
            start, step = (record.number(f"{sweep}.{key}") for key in ("start", "step"))
            count = _dimension(record, "dimension2") or record.number(f"{sweep}.count")
            _add_steps(block, name, start, step, count)
        elif function == "CONST":
            _add_steps(block, name, record.number("measurement.bias.source", index), 0.0, 1)
        else:
            block.notes.append(f"{name} was swept ({function}), but is not among the data")


def _add_steps(
    block: DataBlock, name: str, start: float | None, step: float | None, count: float | None
) -> None:
    if start is None or step is None or not count:
        block.notes.append(f"the header does not give the value of {name}")
    elif not 1 <= count <= len(block.rows):
        raise InputError(f"{block.place.at(block.line)}: {count:g} steps of {name} fit no data")
    else:
        block.add_bias(name, [start + index * step for index in range(round(count))])


def _add_parameters(block: DataBlock, record: _TestRecord) -> None:
    """Use an application test's `Vd`, `VdStart`, `Lg` or `Temp`."""
    polarity = record.parameters["polarity"].cells[:1] if "polarity" in record.parameters else []
    # The instrument forces the negative of every value for a p-channel device.
    sign = -1 if "".join(polarity).lower() in ("-1", "pch") else 1
    for key, row in record.parameters.items():
        stem = key.removesuffix("start")
        name, origin = setting_named(stem), block.place.line(row.number)
        if name is None or not any(row.cells):
            continue
        text = f"{row.text} = {row.cells[0]}"
        if KINDS[name] is not VOLTAGE:
            unit = "c" if name == "temp" else ""
            block.stated.append(read_metadata(name, row.cells[0], text, origin, Rank.FORM, unit))
        elif not block.has(stem):
            start = read_value(
                row.cells[0].replace(",", "."), VOLTAGE, "", block.place.at(row.number)
            )
            step = 0.0 if stem == key else record.number(f"{stem}step")
            count = 1 if stem == key else _dimension(record, "dimension2")
            _add_steps(block, row.text[: len(stem)], sign * start, step and sign * step, count)
