"""Rewrite the tables at the end of parameters.md from the Verilog-A. `make docs` runs this."""

from itertools import groupby
from pathlib import Path

from pinchoff.base.files import read_text, write_text
from pinchoff.models.parameters import Parameter, output_table, parameter_table

PAGE = Path(__file__).with_name("parameters.md")
MARK = "<!-- `make docs` writes everything below from va/parameters.vams and va/outputs.vams. -->"


def updated(page: str) -> str:
    """Return the page with fresh tables after its mark."""
    lines = [page[: page.index(MARK)] + MARK, "", "## Parameters"]
    for group, members in groupby(parameter_table().values(), key=lambda p: p.group):
        lines += ["", f"### {group}", "", *_header("Name", "Default", "Range", "Unit", "Meaning")]
        lines += map(_parameter_row, members)
    lines += ["", "## Outputs", "", *_header("Name", "Unit", "Meaning")]
    lines += [_row(f"`{o.name}`", _unit(o.unit), o.description) for o in output_table().values()]
    return "\n".join([*lines, ""])


def _parameter_row(p: Parameter) -> str:
    return _row(f"`{p.name}`", f"{p.default:.12g}", p.range_text, _unit(p.unit), p.description)


def _unit(unit: str) -> str:
    return unit.replace("*", "·").replace("^2", "²").replace("Ohm", "Ω").replace("degC", "°C")


def _header(*names: str) -> list[str]:
    return [_row(*names), "|---" * len(names) + "|"]


def _row(*cells: str) -> str:
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


if __name__ == "__main__":
    write_text(PAGE, updated(read_text(PAGE)))
