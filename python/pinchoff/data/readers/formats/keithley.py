"""The Settings sheet of a Keithley 4200, as KITE and Clarius write it.

It has a section for each run, and there a column for each terminal. A bias that was forced but
not recorded stands only here.
"""

import re
from collections.abc import Mapping, Sequence

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import parse_number
from pinchoff.data.readers.blocks import Block, Row, title_statements
from pinchoff.data.readers.cells import is_number
from pinchoff.data.readers.quantities import quantity_named
from pinchoff.data.readers.source import Place

_RUN = re.compile(r"(?:run|append|cycle)\d+|initialrun|latestrun|data")
_FORMULA = re.compile(r"(\w+) ?=")
_LEVELS = ("start/level", "start/bias", "bias", "level", "start")


def apply_settings(block: Block, settings: Sequence[Row], sheets: Sequence[str]) -> None:
    """Add to a sheet's table the biases and current limits of its run."""
    place = Place(block.place.path, "Settings")
    if not any(row.cells[0].lower() == "device terminal" for row in settings):
        block.stated += title_statements(place, settings[:200])
        return
    # The formulator's results may bear any name, such as IDS or W.
    formulas = {m[1] for row in settings for m in map(_FORMULA.match, row.cells[:2]) if m}
    for index, heading in enumerate(block.header):
        if (stem := heading.partition("(")[0]) in formulas and quantity_named(stem):
            block.header[index] = f"formula {heading}"
    runs = _runs(settings, sheets)
    rows = runs.get(_plain(block.place.sheet)) or runs.get("")
    if rows is None and len(runs) > 1:
        block.notes.append(f"the Settings sheet has no section for sheet {block.place.sheet}")
        return
    rows = rows or next(iter(runs.values()))
    for index, terminal in enumerate(rows["device terminal"].cells[:100]):
        if index and terminal:
            _apply_terminal(block, _Terminal(place, rows, index))


def _plain(name: str) -> str:
    name = re.sub(r"\s", "", name.lower())
    return "data" if name in ("initialrun", "latestrun") else name


def _runs(settings: Sequence[Row], sheets: Sequence[str]) -> dict[str, dict[str, Row]]:
    """Return each run's rows by their first cell. Those above any run's name are under ''."""
    runs: dict[str, dict[str, Row]] = {"": {}}
    run, names = "", set(map(_plain, sheets))
    for row in settings:
        key = _plain(row.cells[0])
        if (key in names or _RUN.fullmatch(key)) and not any(row.cells[1:]):
            run = key
        runs.setdefault(run, {}).setdefault(row.cells[0].lower(), row)
    return {run: rows for run, rows in runs.items() if "device terminal" in rows}


class _Terminal:
    def __init__(self, place: Place, rows: Mapping[str, Row], index: int) -> None:
        self.place, self.rows, self.index = place, rows, index

    def text(self, *keys: str) -> str:
        cells = (self.rows[key].cells[self.index :] for key in keys if key in self.rows)
        return next((found[0] for found in cells if found and found[0] not in ("", "N/A")), "")

    def number(self, *keys: str) -> float | None:
        for key in keys:
            if is_number(text := self.text(key)):
                where = self.place.at(self.rows[key].number)
                return parse_number(text.replace(",", ".").replace(" ", ""), where)
        return None


def _apply_terminal(block: Block, terminal: _Terminal) -> None:
    node, own = terminal.text("device terminal"), terminal.text("name")
    function = terminal.text("forcing function", "operation mode").lower()
    is_grounded = function == "common" or terminal.text("instrument").upper() == "GNDU"
    if not (is_grounded or function.startswith("voltage")):
        block.notes.append(f"no voltage was forced on {node} ({function or 'not connected'})")
        return
    name = own or f"{node}V"
    if limit := terminal.number("compliance"):
        block.limits[f"{node}I"] = abs(limit)
    if block.has(name):
        block.forced.add(name)
        return
    name = f"{node}V" if quantity_named(f"{node}V") and not quantity_named(name) else name
    level = 0.0 if is_grounded else terminal.number(*_LEVELS)
    if block.has(name):
        return
    if level is None or "sweep" in function:
        block.notes.append(f"the voltage of {node} ({function}) was not recorded")
    elif "step" in function and not is_grounded:
        _add_steps(block, name, level, terminal)
    else:
        block.add_bias(name, [level])


def _add_steps(block: Block, name: str, start: float, terminal: _Terminal) -> None:
    steps = {int(n) for heading in block.header for n in re.findall(r"\((\d{1,4})\)$", heading)}
    size, count = terminal.number("step"), terminal.number("number of points", "points")
    if size is None or (not steps and count != 1):
        raise InputError(f"{block.place.at(block.line)}: nothing gives the steps of {name}")
    for step in sorted(steps):
        block.add_bias(f"{name}({step})", [start + (step - 1) * size])
    if not steps:
        block.add_bias(name, [start])
