"""A score or a fit as lines of text, for the terminal and the report."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

from pinchoff.fitting.points import METRICS

TITLES = {metric: metric for metric in METRICS} | {"gain": "gm/gds"}
GROUPS = {"room": "at 27 C", "all": "all devices", "cross_validated": "sizes left out"}
OTHERS = {
    "gate_capacitance": "gate capacitance",
    "junction_capacitance": "junction capacitance",
    "junction_current": "junction current",
    "isub": "substrate current",
    "gate_current": "gate current",
    "off_current": "off current",
    "sid_thermal": "thermal noise",
    "sid_flicker": "flicker noise",
}


def error_lines(errors: Mapping[str, Mapping[str, float]]) -> list[str]:
    """Return the table of errors."""
    rows = {label: errors[group] for group, label in GROUPS.items() if errors.get(group)}
    lines = ["Median over devices of RMS ln(simulated/measured); 0.05 is about 5%:"] * bool(rows)
    lines += [" " * 22 + "".join(f"{title:>8}" for title in TITLES.values())] * bool(rows)
    for label, row in rows.items():
        cells = (f"{row[metric]:8.3f}" if metric in row else f"{'-':>8}" for metric in METRICS)
        lines.append(f"  {label:<20}{''.join(cells)}")
    if other := errors.get("other"):
        lines += [
            "Other errors:",
            *(f"  {OTHERS[k]:<20}{error:8.3f}" for k, error in other.items()),
        ]
    return lines


def by_reason(reasons: Mapping[str, str]) -> dict[str, list[str]]:
    """Group names under their reasons."""
    groups = defaultdict(list)
    for name, reason in reasons.items():
        groups[reason].append(name)
    return dict(groups)


def data_lines(skipped: Mapping[str, str], notes: Iterable[str]) -> list[str]:
    """Return what the readers left out or assumed."""
    lines = [f"Note: {note}" for note in notes]
    for reason, files in by_reason(skipped).items():
        lines += [f"Skipped ({reason}):", *(f"  {Path(file).name}" for file in files)]
    return lines
