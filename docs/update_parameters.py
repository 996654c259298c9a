"""Rewrite the tables at the end of parameters.md from the Verilog-A. `make docs` runs this."""

from pathlib import Path

from pinchoff.base.files import read_text, write_text
from pinchoff.models.parameters import EFFECTS, Parameter, output_table, parameter_table

PAGE = Path(__file__).with_name("parameters.md")
MARK = "<!-- `make docs` writes everything below from the Verilog-A. -->"


def updated(page: str) -> str:
    """Return the page with fresh tables after its mark."""
    lines = [page[: page.index(MARK)] + MARK, "", "## Turning effects off", ""]
    lines += _header("Effect", "Setting", "In `va/`")
    for effect, off in EFFECTS.items():
        setting = " ".join(f"{name}={value:g}" for name, value in off.items())
        lines.append(_row(effect, f"`{setting}`", f"`{parameter_table()[next(iter(off))].file}`"))
    lines += ["", "## Parameters"]
    quantities = [p for p in parameter_table().values() if "_" not in p.name]
    header = _header("Name", "Default", "Range", "Unit", "Meaning", "Kind", "Scales by")
    for group in dict.fromkeys(p.group for p in quantities):
        lines += ["", f"### {group}", "", *header]
        lines += (_parameter_row(p) for p in quantities if p.group == group)
    lines += ["", "## Outputs", "", *_header("Name", "Unit", "Meaning")]
    lines += [_row(f"`{o.name}`", _unit(o.unit), o.description) for o in output_table().values()]
    return "\n".join([*lines, ""])


def _parameter_row(p: Parameter) -> str:
    default = "none" if p.is_optional else f"{p.default:.12g}"
    is_setting = p.is_instance or p.is_integer or p.kind == "range"
    kind = "" if is_setting else p.kind
    weights = (w for w in parameter_table().values() if w.name.startswith(f"{p.name}_"))
    scaling = [p.scaling] if p.scaling else []
    if "a" in p.shapes:
        scaling.append("with stress")
    elif p.shapes and "l" not in p.shapes:
        scaling.append("`_t` and `_tt` only")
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
