"""Rewrite the tables at the end of parameters.md from the Verilog-A. `make docs` runs this."""

from collections.abc import Mapping
from itertools import groupby
from pathlib import Path

from pinchoff.base.files import read_text, write_text
from pinchoff.models.parameters import Parameter, declarations, output_table, parameter_table

PAGE = Path(__file__).with_name("parameters.md")
MARK = "<!-- `make docs` writes everything below from va/parameters.vams and va/outputs.vams. -->"
_SHAPES = {"stress": "with stress", "temperature": "`_t` and `_tt` only"}


def updated(page: str) -> str:
    """Return the page with fresh tables after its mark."""
    lines = [page[: page.index(MARK)] + MARK, "", "## Parameters"]
    notes = {match["name"]: notes for match, notes, _ in declarations("parameters.vams")}
    header = _header("Name", "Default", "Range", "Unit", "Meaning", "Kind", "Scales by")
    for group, members in groupby(map(parameter_table().__getitem__, notes), lambda p: p.group):
        lines += ["", f"### {group}", "", *header]
        lines += (_parameter_row(p, notes[p.name]) for p in members)
    lines += ["", "## Outputs", "", *_header("Name", "Unit", "Meaning")]
    lines += [_row(f"`{o.name}`", _unit(o.unit), o.description) for o in output_table().values()]
    return "\n".join([*lines, ""])


def _parameter_row(p: Parameter, notes: Mapping[str, str]) -> str:
    default = "none" if p.is_optional else f"{p.default:.12g}"
    is_setting = p.is_instance or p.is_integer or notes.get("kind") == "range"
    kind = "" if is_setting else "correction" if p.is_correction else "physics"
    weights = (w for w in parameter_table().values() if w.name.startswith(f"{p.name}_"))
    scaling = [notes["scaling"]] if "scaling" in notes else []
    scaling += [_SHAPES[notes["shapes"]]] if "shapes" in notes else []
    scaling += [f"`{w.name}={w.default:g}`" for w in weights if w.default]
    cells = default, p.range_text, _unit(p.unit), p.description, kind, ", ".join(scaling)
    return _row(f"`{p.name}`", *cells)


def _unit(unit: str) -> str:
    return unit.replace("*", "·").replace("^2", "²").replace("Ohm", "Ω").replace("degC", "°C")


def _header(*names: str) -> list[str]:
    return [_row(*names), "|---" * len(names) + "|"]


def _row(*cells: str) -> str:
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


if __name__ == "__main__":
    write_text(PAGE, updated(read_text(PAGE)))
