"""`pinchoff ngspice`."""

import os
from typing import Annotated

import typer


def command(
    arguments: Annotated[
        list[str] | None, typer.Argument(metavar="ARGUMENTS", help="As -b circuit.cir.")
    ] = None,
) -> None:
    """Run the ngspice that setup found, even if it is not on PATH."""
    from pinchoff.toolchain.locate import find_program

    program = find_program().path
    os.execv(program, [str(program), *(arguments or ())])
