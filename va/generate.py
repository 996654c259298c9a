"""Write generated/: the list of files that declare something, and every weight of a shape."""

import re
import textwrap
from collections.abc import Iterator

from pinchoff.base.files import read_text, write_text
from pinchoff.base.resources import source_dir
from pinchoff.models.parameters import Parameter, declaring_files, parameter_table

HEADER = "// Written by generate.py. Do not edit."


def generated() -> dict[str, str]:
    """Return the text of each file by its name."""
    scaled = [p for p in parameter_table().values() if p.scaling]
    declares = re.compile(r"^(parameter|analog function) ", re.MULTILINE)
    included = [f for f in declaring_files() if declares.search(read_text(source_dir() / f))]
    paths = [*(f"../{file}" for file in included), "weights.vams", "quantities.vams"]
    files = {
        "includes.vams": [f'`include "{path}"' for path in paths],
        "weights.vams": [line for quantity in scaled for line in _declared(quantity)],
        "quantities.vams": [_wrapped(f"real {', '.join(f'{p.name}_i' for p in scaled)};")],
        "weighting.vams": [_weighted(quantity) for quantity in scaled],
    }
    return {f"generated/{name}": "\n".join([HEADER, *lines, ""]) for name, lines in files.items()}


def _declared(quantity: Parameter) -> Iterator[str]:
    # They get no range, since that many checks take minutes to compile.
    yield ""
    for shape in (*quantity.shapes, *quantity.offsets):
        weight = parameter_table()[f"{quantity.name}_{shape}"]
        owner = 'type="instance", ' if weight.is_instance else ""
        yield (
            f'(* {owner}desc="{weight.description}", units="{weight.unit}" *) '
            f"parameter real {weight.name} = {weight.default};"
        )


def _weighted(quantity: Parameter) -> str:
    name, is_term = quantity.name, quantity.scaling == "term"
    total = " + ".join(
        f"{name}_{shape}*{'linear' if is_term and 't' in shape else 'by'}_{shape}"
        for shape in (*quantity.shapes, *quantity.offsets)
    )
    return _wrapped(f"{name}_i = {name} {f'+ {total}' if is_term else f'* exp({total})'};")


def _wrapped(statement: str) -> str:
    return textwrap.fill(statement, 100, subsequent_indent="    ")


if __name__ == "__main__":
    for file, text in generated().items():
        write_text(source_dir() / file, text)
