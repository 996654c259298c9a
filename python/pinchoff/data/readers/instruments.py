"""The formats of instruments and simulators, which keep some biases apart from their tables."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from pinchoff.base.numbers import parse_number
from pinchoff.data.readers.blocks import (
    MAX_BLOCKS,
    DataBlock,
    TextRow,
    find_unnamed_blocks,
    split,
    text_blocks,
    title_metadata,
)
from pinchoff.data.readers.metadata import Metadata, Rank, metadata_in, read_metadata
from pinchoff.data.readers.quantities import (
    VOLTAGE,
    is_number,
    quantity_named,
    read_value,
    setting_named,
)
from pinchoff.data.readers.source import MAX_LINES, DataFile, NoTable

# HP and Agilent 4155 and 4156
_GAP = r"""[ \t,"']*+"""
_VALUE = r"[+-]?[\d.]++(?:E[+-]?\d++)?+(?: ?[munpf]?[VA])?"
_RANGE = re.compile(
    rf"^{_GAP}(\w++) ?={_GAP}({_VALUE}){_GAP}to{_GAP}({_VALUE}){_GAP}in{_GAP}({_VALUE}|LOG){_GAP}"
    rf"step{_GAP}$",
    re.IGNORECASE | re.MULTILINE,
)

# Aurora
_TABLE = re.compile(r"^[ \t]*TABLE(?:[ \t]+(?:[A-Z]\w*+))+[ \t]*$", re.IGNORECASE | re.MULTILINE)
_VARIABLE = re.compile(r"^[ \t]*VAR(?:IABLE)?[ \t]+(.*)", re.IGNORECASE | re.MULTILINE)
_ASSIGNMENT = re.compile(r"\b(\w++)[ \t]*+=?[ \t]*+([^\s,]++)")

# Sentaurus Device
_NAMES = re.compile(r"\bdatasets\s*+=\s*+\[([^\[\]]*+)\]")
_DATA = re.compile(r"^[ \t]*Data\s*+\{", re.MULTILINE)
_CONTACT = re.compile(
    r"(?:contact_?)?(?P<node>g(?:ate)?|d(?:rain)?|s(?:ource)?|b(?:ulk|ody)?|sub(?:s|strate)?)"
    r"(?:_?contact)? (?P<quantity>OuterVoltage|TotalCurrent)",
    re.IGNORECASE,
)

# Keysight EasyEXPERT
_MARK = re.compile(
    r'^"?(?:DataName|Setup ?Title|(?:Test ?Parameter"?[,;\t] ?"?)?Channel\.VName)"?([,;\t])',
    re.IGNORECASE | re.MULTILINE,
)
_TITLES = ("setuptitle", "testrecord.testtarget", "testrecord.remarks", "deviceid", "remarks")
_GROUPS = ("testparameter", "dutparameter", "deviceparameter", "metadata", "analysissetup")
_SWEEPS = {"VAR1": "measurement.primary", "VAR2": "measurement.secondary"}
_CONSTANT = "measurement.bias"
_SECTIONS = ("channel.", "measurement.", "output.", "function.", "timing.")

# Keithley 4200
_RUN = re.compile(r"(?:run|append|cycle)\d+|initialrun|latestrun|data")
_FORMULA = re.compile(r"(\w+) ?=")
_LEVELS = ("start/level", "start/bias", "bias", "level", "start")


def blocks_in_text(source: DataFile) -> list[DataBlock]:
    """Return the tables of a text file, whose first lines show its format."""
    head, lines = source.text[:20_000], source.lines()
    if head.lstrip().startswith("DF-ISE"):
        return [_sentaurus(source)]
    if mark := _MARK.search(head):
        return easyexpert(source, list(split(source, lines, mark[1])))
    known = [sum(map(bool, map(quantity_named, one.split()))) for one in _TABLE.findall(head)]
    if known and (max(known) > 1 or _VARIABLE.search(head)):
        return _aurora(source, lines)
    return _hp4155(source, lines) if _RANGE.search(head) else text_blocks(source, lines)


def _hp4155(source: DataFile, lines: list[str]) -> list[DataBlock]:
    """Read what an HP or Agilent 4155 or 4156 saves: the sweeps' ranges, then a numbered table.

    Its status letters and units are read in any table. Only here does a title give a stepped bias.
    """
    ranges = {n: match for n, line in enumerate(lines, 1) if (match := _RANGE.match(line))}
    for number in ranges:
        lines[number - 1] = "range"  # It still parts two tables.

    def steps(number: int) -> tuple[float, float, int]:
        texts, where = ranges[number].groups()[1:], source.at(number)
        start, stop, step = (read_value(text, VOLTAGE, "", where) for text in texts)
        spans = (stop - start) / step if step else 0.0
        if not -0.5 < spans < MAX_LINES:
            raise source.error(number, "these steps do not lead from the start to the stop")
        return start, step, int(spans + 0.01) + 1

    blocks, above = text_blocks(source, lines), 0
    for block in blocks:
        own = [number for number in range(above, block.line) if number in ranges]
        size, above = len(block.rows), block.rows[-1].number
        if len(own) < 2 or block.has(ranges[own[1]][1]):
            continue
        inner, outer = own[:2]
        if ranges[inner][4].upper() != "LOG":
            promised = steps(inner)[2] * steps(outer)[2]
            # A double sweep goes there and back.
            if size not in (promised, 2 * promised):
                problem = f"{size} rows, where the sweeps above them make {promised}"
                raise source.error(above, f"{problem}; is the file cut short?")
        block.add_bias(ranges[outer][1], *steps(outer))
    return blocks


def _aurora(source: DataFile, lines: Sequence[str]) -> list[DataBlock]:
    """Read Aurora's `VARIABLE name = value` lines, and tables that start with `TABLE names`."""
    blocks: list[DataBlock] = []
    variables: dict[str, Metadata] = {}
    unread = []
    for number, whole in enumerate(lines, 1):
        line = whole.partition("$")[0]
        words = line.replace(",", " ").split()
        if not words or words[0].upper() in ("COMMENT", "TITLE", "END") or words[0][0] in "*#!":
            continue
        stated = list(variables.values())
        if match := _VARIABLE.match(line):
            for key, value in _ASSIGNMENT.findall(match[1])[:100]:
                if (name := setting_named(key)) or len(variables) < 100:
                    text, origin = f"{key} = {value}", source.place(number)
                    variables[name or key.upper()] = read_metadata(name, value, text, origin)
        elif words[0].upper() == "TABLE":
            blocks.append(DataBlock(source, number, words[1:], stated=stated))
        elif blocks and is_number(words[0]):
            if stated != blocks[-1].stated:
                blocks.append(DataBlock(source, number, blocks[-1].header, stated=stated))
            blocks[-1].rows.append(TextRow(number, words, line))
        elif words[0].upper() == "SCALE":
            raise source.error(number, "SCALE is not read; save the values in SI units")
        else:
            unread.append(number)
        source.check_limit(len(blocks), MAX_BLOCKS, "tables")
    source.note_unread(unread)
    if not blocks or not blocks[-1].rows:
        raise source.error(len(lines), "the file ends before a table's first row")
    return [block for block in blocks if block.rows]


def _sentaurus(source: DataFile) -> DataBlock:
    """Read a DF-ISE xy plot of Sentaurus Device: a list of data sets, then their values."""
    text = source.text
    listing, data = _NAMES.search(text), _DATA.search(text)
    if not re.search(r"\btype\s*=\s*xyplot", text):
        raise NoTable(f"{source.at(1)}: a DF-ISE file, but no xy plot")
    if not listing or not data or not (names := re.findall('"([^"]*)"', listing[1])):
        raise source.error(source.last_line, "the file ends before its data sets and values")
    body, closed, _ = text[data.end() :].partition("}")
    lines = enumerate(body.split("\n"), text.count("\n", 0, data.end()) + 1)
    words = [(number, word) for number, line in lines for word in line.split()]
    if len(words) % len(names) or not closed or not words:
        raise source.error(source.last_line, "the file is cut short in its values")
    header = list(map(_contact_heading, names))
    block = DataBlock(source, text.count("\n", 0, listing.start()) + 1, header)
    for start in range(0, len(words), len(names)):
        numbers, cells = zip(*words[start : start + len(names)], strict=True)
        block.rows.append(TextRow(numbers[0], list(cells), ""))
    # Another electrode, such as a back gate, must not be passed over.
    block.forced = {name for name in header if name.endswith(" OuterVoltage")}
    source.notes.append(
        "the current is taken to be the whole device's; a 2-D simulation with no AreaFactor is "
        "1 um wide"
    )
    return block


def _contact_heading(name: str) -> str:
    """Give a contact's voltage and current the names that we know, and leave all others."""
    if match := _CONTACT.fullmatch(name):
        node = "b" if match["node"].lower().startswith("sub") else match["node"][0].lower()
        return ("v" if match["quantity"].lower() == "outervoltage" else "i") + node
    return name


@dataclass
class _Test:
    """One test or run of an instrument. Its `settings` have a cell for each channel."""

    source: DataFile
    line: int = 1
    settings: dict[str, TextRow] = field(default_factory=dict)
    titles: list[TextRow] = field(default_factory=list)
    rows: list[TextRow] = field(default_factory=list)

    def texts(self, key: str) -> list[str]:
        return self.settings[key].cells if key in self.settings else []

    def text(self, key: str, channel: int = 0) -> str:
        return "".join(self.texts(key)[channel : channel + 1]).removeprefix("N/A")

    def number(self, key: str, channel: int = 0) -> float | None:
        """Read a setting, which may have spaces and a decimal comma."""
        if not (text := self.text(key, channel).replace(",", ".").replace(" ", "")):
            return None
        return parse_number(text, f"{self.source.at(self.settings[key].number)}, {key}")

    def largest(self, key: str) -> float:
        return max((self.number(key, n) or 0 for n in range(len(self.texts(key)))), default=0)


def easyexpert(source: DataFile, rows: Sequence[TextRow]) -> list[DataBlock]:
    """Read the records that Keysight's EasyEXPERT (B1500A) exports, each a header and a table.

    A classic test lists its channels, each swept (VAR1), stepped (VAR2) or constant. An
    application test lists named parameters instead.
    """
    blocks = []
    for test in _records(source, rows):
        if (block := _record_table(test)) is None:
            source.notes.append(f"the record at {source.place(test.line)} has no data")
            continue
        _add_channels(block, test)
        _add_parameters(block, test)
        for number, cells, _ in (test.settings[key] for key in _TITLES if key in test.settings):
            block.stated += metadata_in(" ".join(cells), source.place(number))
        block.stated += (item for item in title_metadata(source, test.titles[:100]) if item.name)
        blocks.append(block)
        source.check_limit(len(blocks), MAX_BLOCKS, "tables")
    if not blocks:
        raise source.error(rows[-1].number, "the file ends before any data")
    return blocks


def _records(source: DataFile, rows: Iterable[TextRow]) -> Iterator[_Test]:
    test, names = _Test(source), [""]
    for row in rows:
        name, *cells = row.cells
        key = name.lower().replace(" ", "")
        is_header = key in (*_GROUPS, *_TITLES, "dimension1", "dimension2")
        is_header = is_header or key.startswith(_SECTIONS)
        if is_header or key == "dataname":
            if any(map(_is_data, test.rows)):
                yield test
                test = _Test(source, row.number)
            test.titles += test.rows
            test.rows = []
        if key in _GROUPS and cells:
            name, *cells = cells
            key = name.lower()
        if not is_header:
            test.rows.append(row)
        elif key == "name":
            names = cells
        elif key == "value":
            for name, cell in zip(names, cells, strict=False):
                test.settings[name.lower()] = TextRow(row.number, [cell], name)
        else:
            test.settings[key] = TextRow(row.number, cells, name)
    yield test


def _is_data(row: TextRow) -> bool:
    return row.cells[0] in ("DataName", "DataValue") or all(map(is_number, row.cells[:2]))


def _record_table(test: _Test) -> DataBlock | None:
    source, rows = test.source, test.rows
    if not rows or rows[0].cells[0] != "DataName":
        found = find_unnamed_blocks(source, rows)
        if len(found) > 1:
            raise source.error(found[1].line, "a second table in one record")
        return found[0] if found else None
    data = [row._replace(cells=row.cells[1:]) for row in rows if row.cells[0] == "DataValue"]
    source.note_unread([row.number for row in rows[1:] if row.cells[0] != "DataValue"])
    promised = test.largest("dimension1") * test.largest("dimension2")
    if 0 < len(data) < promised:
        points = f"{len(data)} of the {promised:g} points that its header states"
        raise source.error(data[-1].number, f"the file is cut short after {points}")
    return DataBlock(source, rows[0].number, rows[0].cells[1:], data) if data else None


def _add_channels(block: DataBlock, test: _Test) -> None:
    for channel, name in enumerate(test.texts("channel.vname")[:100]):
        function, mode = (test.text(f"channel.{key}", channel).upper() for key in ("func", "mode"))
        if not name or mode.startswith("I"):
            continue
        # A sweep has settings of its own; those of the constant channels stand side by side.
        sweep, index = (_SWEEPS[function], 0) if function in _SWEEPS else (_CONSTANT, channel)
        if (limit := test.number(f"{sweep}.compliance", index)) and mode != "COMMON":
            block.limits[test.text("channel.iname", channel)] = abs(limit)
        if block.has(name):
            block.forced.add(name)
        elif mode == "COMMON":
            block.add_bias(name, 0.0)
        elif function == "VAR2":
            start, step = (test.number(f"{sweep}.{key}") for key in ("start", "step"))
            count = test.largest("dimension2") or test.number(f"{sweep}.count")
            _add_steps(block, name, start, step, count)
        elif function == "CONST":
            _add_steps(block, name, test.number(f"{sweep}.source", index), 0.0, 1)
        else:
            block.source.notes.append(f"{name} was swept ({function}), but is not among the data")


def _add_steps(
    block: DataBlock, name: str, start: float | None, step: float | None, count: float | None
) -> None:
    if start is None or step is None or not count:
        block.source.notes.append(f"the header does not give the value of {name}")
    else:
        block.add_bias(name, start, step, count)


def _add_parameters(block: DataBlock, test: _Test) -> None:
    """Use an application test's `Vd`, `VdStart`, `Lg` or `Temp`."""
    # The instrument forces the negative of every value for a p-channel device.
    sign = -1 if test.text("polarity").lower() in ("-1", "pch") else 1
    for key, (number, _, written) in test.settings.items():
        stem, value = key.removesuffix("start"), test.text(key)
        if not (name := setting_named(stem)) or not value:
            continue
        if not name.startswith("v"):
            text, origin = f"{written} = {value}", block.source.place(number)
            unit = "c" if name == "temp" else ""
            block.stated.append(read_metadata(name, value, text, origin, Rank.FORM, unit))
        elif not block.has(stem):
            start = read_value(value.replace(",", "."), VOLTAGE, "", block.source.at(number))
            step = 0.0 if stem == key else test.number(f"{stem}step")
            count = 1 if stem == key else test.largest("dimension2")
            _add_steps(block, written[: len(stem)], sign * start, step and sign * step, count)


def add_keithley_settings(block: DataBlock, rows: Sequence[TextRow], sheets: Iterable[str]) -> None:
    """Add to a sheet's table what the Settings sheet of a Keithley 4200 (KITE or Clarius) says.

    That has a section for each run, and there a column for each terminal. A bias that was forced
    but not recorded stands only there.
    """
    source, sheet = replace(block.source, sheet="Settings"), block.source.sheet
    runs, run, names = {"": _Test(source)}, "", set(map(_run_name, sheets))
    for row in rows:
        key = _run_name(row.cells[0])
        if (key in names or _RUN.fullmatch(key)) and not any(row.cells[1:]):
            run = key
        runs.setdefault(run, _Test(source)).settings.setdefault(row.cells[0].lower(), row)
    runs = {run: test for run, test in runs.items() if "device terminal" in test.settings}
    if not runs:
        block.stated += title_metadata(source, rows[:200])
        return
    # The formulator's results may bear any name, such as IDS or W.
    formulas = {m[1] for row in rows for m in map(_FORMULA.match, row.cells[:2]) if m}
    for index, heading in enumerate(block.header):
        if (stem := heading.partition("(")[0]) in formulas and quantity_named(stem):
            block.header[index] = f"formula {heading}"
    test = runs.get(_run_name(sheet)) or runs.get("")
    if test is None and len(runs) > 1:
        source.notes.append(f"the Settings sheet has no section for sheet {sheet}")
        return
    test = test or next(iter(runs.values()))
    for channel, node in enumerate(test.texts("device terminal")[:100]):
        if channel and node:
            _add_terminal(block, test, channel, node)


def _run_name(name: str) -> str:
    name = re.sub(r"\s", "", name.lower())
    return "data" if name in ("initialrun", "latestrun") else name


def _add_terminal(block: DataBlock, test: _Test, channel: int, node: str) -> None:
    def number(*keys: str) -> float | None:
        given = [key for key in keys if is_number(test.text(key, channel))]
        return test.number(given[0], channel) if given else None

    function = test.text("forcing function", channel) or test.text("operation mode", channel)
    function, notes = function.lower(), block.source.notes
    is_grounded = function == "common" or test.text("instrument", channel).upper() == "GNDU"
    if not (is_grounded or function.startswith("voltage")):
        notes.append(f"no voltage was forced on {node} ({function or 'not connected'})")
        return
    if limit := number("compliance"):
        block.limits[f"{node}I"] = abs(limit)
    own = test.text("name", channel) or f"{node}V"
    name = f"{node}V" if quantity_named(f"{node}V") and not quantity_named(own) else own
    start = 0.0 if is_grounded else number(*_LEVELS)
    if block.has(own) or block.has(name):
        block.forced.add(own)
    elif start is None or "sweep" in function:
        notes.append(f"the voltage of {node} ({function}) was not recorded")
    elif is_grounded or "step" not in function:
        block.add_bias(name, start)
    else:
        # Each step has columns of its own, as `DrainI(2)`.
        steps = {int(n) for text in block.header for n in re.findall(r"\((\d{1,4})\)$", text)}
        size = number("step")
        if size is None or (not steps and number("number of points", "points") != 1):
            raise block.source.error(block.line, f"nothing gives the steps of {name}")
        for step in sorted(steps) or [1]:
            block.add_bias(f"{name}({step})" if steps else name, start + (step - 1) * size)
