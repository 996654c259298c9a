"""The tables and sentences that every form of the datasheet shares."""

import math
from typing import NamedTuple

import numpy as np

from pinchoff.base.numbers import engineering
from pinchoff.campaigns.circuits.bench import Limit
from pinchoff.campaigns.circuits.confirming import gaps
from pinchoff.campaigns.circuits.running import Datasheet
from pinchoff.campaigns.circuits.sheet import CONFIDENCE, Line, Sheet, Yield

_UNSCALED = ("db", "deg", "\N{DEGREE SIGN}", "%", "ppm", "lsb", "bit", "v/v")
_MOST_REASONS = 10
PASS, FAIL = "PASS", "FAIL"


class Table(NamedTuple):
    """Text for people."""

    header: list[str]
    rows: list[list[str]]


def shown(value: float, unit: str = "", digits: int = 4) -> str:
    """Return a value with its unit, and with a prefix where that is usual."""
    if not math.isfinite(value):
        return "-"
    if unit.lower().startswith(_UNSCALED) or (not unit and 0.1 <= abs(value) < 1000):
        return f"{value:.{digits}g} {unit}".rstrip()
    text = engineering(value, unit, digits)
    return text if unit else text.replace(" ", "")


def title(sheet: Sheet) -> str:
    """Name the bench and its model."""
    bench = sheet.bench
    name = f"{bench.name}: {bench.circuit.name}" if bench.name else bench.circuit.name
    return name + f" on {bench.subject(sheet.model)}" * bool(bench.kit)


def extent(sheet: Sheet) -> str:
    """Say what was run."""
    grid, kinds = sheet.bench.grid, " and ".join(sheet.bench.statistics)
    if sheet.model == "kit" and sheet.bench.confirmation:
        parts = [f"confirming {sheet.conditions.size:,} of {_count(grid.conditions, 'condition')}"]
    else:
        corners, temps = grid.shape[:2]
        parts = [_count(corners, "corner"), _count(temps, "temperature")]
        parts += [f"{grid.axes[name].size:,} values of {name}" for name in grid.swept]
    if grid.samples > 1:
        parts.append(f"{grid.samples:,} samples" + f" of {kinds}" * bool(kinds))
    return f"{' x '.join(parts)} = {_count(sheet.runs.size, 'run')}"


def bounds(limit: Limit) -> str:
    """Say what a limit asks for."""
    low, high = (shown(value, limit.unit, 6) for value in (limit.low, limit.high))
    text = f"<= {high}" if low == "-" else f">= {low}" if high == "-" else f"{low} to {high}"
    parts = [text] * limit.is_bounded
    parts += [f"at {limit.sigma:g} sigma"] * bool(limit.sigma)
    parts += [f"for {100 * limit.share:g}%"] * (limit.share < 1)
    parts += [f"(typ {shown(limit.target, limit.unit)})"] * math.isfinite(limit.target)
    return " ".join(parts)


def result(line: Line) -> str:
    """Return a measurement's verdict in a word, or nothing if it has no limit."""
    if not line.passed:
        return FAIL
    return "" if not line.limit.is_bounded else PASS if line.met else "missed"


def main_table(sheet: Sheet) -> Table:
    """Return least, typical and most against the limits."""
    random = sheet.bench.grid.samples > 1
    header = ["Measurement", "Least", "Typical", "Most", *["Sigma"] * random]
    rows = []
    for line in sheet.lines:
        unit = line.limit.unit
        row = [line.name, *(shown(value, unit) for value in (line.least, line.typical, line.most))]
        row += [shown(line.std, unit, 3)] * random
        worst = sheet.bench.describe(line.worst) if line.worst >= 0 else ""
        rows.append([*row, bounds(line.limit), result(line), worst])
    return Table([*header, "Limit", "Result", "Worst condition"], rows)


def typical_note(sheet: Sheet) -> str:
    """Say what the typical column holds."""
    at = sheet.bench.grid.label(sheet.bench.typical)
    if sheet.bench.grid.samples > 1:
        return f"Typical is the median, and sigma the standard deviation, at {at}."
    return f"Typical is at {at}."


def sections_note(sheet: Sheet) -> list[str]:
    """Name the sections, as of passives, that no corner changes."""
    decks = sheet.bench.decks[sheet.model]
    kept = [
        name for name in decks[0].other_sections if all(name in d.other_sections for d in decks)
    ]
    varied = len(decks) > 1 or sheet.bench.statistics
    return [f"Every run loads {', '.join(kept)}, as the netlist does."] * bool(kept and varied)


def complaint(sheet: Sheet, line: Line) -> str:
    """Say how a measurement misses its limit, or lacks values; or nothing."""
    limit, total, parts = line.limit, sheet.runs.size, []
    if not line.met and line.worst >= 0:
        value = shown(
            float(sheet.store.column(line.name, np.array([line.worst]))[0]), limit.unit, 7
        )
        how = f"in {line.missed:,} of {_count(total, 'run')}; the worst is {value}"
        if limit.sigma:
            low, high = (shown(one, limit.unit) for one in line.reach)
            how = f"by reaching from {low} to {high}; the worst sample is {value}"
        parts.append(f"misses {bounds(limit)} {how} at {sheet.bench.describe(line.worst)}")
    if line.empty:
        parts.append(f"has no value in {line.empty:,} of {_count(total, 'run')}")
    return f"{line.name} {', and '.join(parts)}" if parts else ""


def yield_text(found: Yield) -> str:
    """Return a yield with its interval."""
    digits = max(1, math.ceil(math.log10(found.samples)) - 2)
    share, low, high = (
        f"{100 * x:.{digits}f}%" for x in (found.passed / found.samples, *found[2:])
    )
    return f"{share} ({CONFIDENCE:.0%} confidence interval {low} to {high})"


def yield_notes(sheet: Sheet) -> list[str]:
    """Return the yield over all conditions, and that of the worst."""
    if not sheet.has_yield:
        return []
    overall, several = sheet.overall_yield(), sheet.conditions.size > 1
    partial = sheet.conditions.size < sheet.bench.grid.conditions
    notes = [
        f"Yield {yield_text(overall)}: {overall.passed:,} of {overall.samples:,} samples pass"
        + f" in every {'confirmed ' * partial}condition" * several
        + "."
    ]
    if several and overall.passed < overall.samples:
        row = int(sheet.passes.sum(axis=1).argmin())
        at = sheet.bench.grid.label(int(sheet.conditions[row]))
        notes.append(f"The lowest yield is at {at}: {yield_text(Yield.of(sheet.passes[row]))}.")
    return notes


def failures(sheet: Sheet) -> list[str]:
    """Return why runs failed, the commonest reasons first."""
    reasons = sheet.reasons()
    lines = [
        f"{_count(count, 'run')} failed, {'first ' * (count > 1)}at "
        f"{sheet.bench.describe(run)}: {why}"
        for why, count, run in reasons[:_MOST_REASONS]
    ]
    if rest := sum(count for _, count, _ in reasons[_MOST_REASONS:]):
        lines.append(f"{_count(rest, 'run')} failed for other reasons; the CSV has them all")
    return lines


def gap_table(twin: Sheet, kit: Sheet) -> Table:
    """Return where the twin is furthest from the kit."""
    rows = []
    for gap in gaps(twin, kit):
        unit = kit.bench.limits.get(gap.name, Limit()).unit
        values = (shown(value, unit) for value in (gap.twin, gap.kit, gap.twin - gap.kit))
        rows.append([gap.name, *values, kit.bench.grid.label(gap.condition)])
    return Table(["Measurement", "Twin", "Kit", "Largest difference", "Condition"], rows)


def verdict(datasheet: Datasheet) -> str:
    """Sum a campaign up in one line."""
    final = [result[-1] for result in datasheet.results]
    lines = [line for sheet in final for line in sheet.lines if line.limit.is_bounded]
    good = sum(int(sheet.passes.sum()) for sheet in final)
    total, failed = (sum(getattr(s, key).size for s in final) for key in ("runs", "failed_runs"))
    parts = [f"{sum(line.met for line in lines)} of {_count(len(lines), 'limit')} met"] * bool(
        lines
    )
    parts.append(f"{good:,} of {_count(total, 'run')} pass")
    if any(len(result) > 1 for result in datasheet.results):
        parts[-1] += " on the kit"
    parts += [f"{failed:,} failed"] * bool(failed)
    parts += ["this is a twin: sign off on the kit"] * any(s.model == "twin" for s in final)
    return f"{PASS if datasheet.passed else FAIL}: {'; '.join(parts)}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
