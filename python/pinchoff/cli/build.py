"""`pinchoff build`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from pinchoff.base.errors import InputError
from pinchoff.cli import options
from pinchoff.cli.output import print_json


class Osdi(StrEnum):
    OLDEST = "0.3"
    LATEST = "latest"


def command(
    output: Annotated[Path | None, options.output("Copy it here: .osdi.")] = None,
    cards: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", file_okay=False, help="Copy the shipped cards and libraries here too."
        ),
    ] = None,
    xschem: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            file_okay=False,
            help="Write xschem symbols and an example here, with the plugin and the cards.",
        ),
    ] = None,
    source: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Compile pinchoff.va from this folder instead."),
    ] = None,
    osdi: Annotated[
        Osdi | None,
        typer.Option(
            metavar="VERSION",
            help="0.3 loads in every ngspice from 42; latest in 44 on, and in VACASK. "
            "By default, the latest that your ngspice loads.",
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Compile the model into an ngspice plugin, and print its path."""
    from pinchoff.base.files import replacing
    from pinchoff.base.resources import copy_cards
    from pinchoff.toolchain.compiler import build_plugin, compiler_version, source_hash
    from pinchoff.toolchain.locate import for_program
    from pinchoff.toolchain.osdi import as_osdi_03

    if output is not None and output.suffix.lower() != ".osdi":
        raise InputError(f"cannot write {output}: a plugin's name must end in .osdi")
    plugin = build_plugin(source)
    if osdi is not Osdi.LATEST:
        plugin = as_osdi_03(plugin, source) if osdi else for_program(plugin, source)
    copies = [] if cards is None else copy_cards(cards)
    if xschem is not None:
        copies += copy_cards(xschem, with_xschem=True)
    for copy in filter(None, [xschem and xschem / "pinchoff.osdi", output]):
        with replacing(copy) as scratch:
            scratch.write_bytes(plugin.read_bytes())
        plugin = copy.absolute()
    if as_json:
        versions = {"source_hash": source_hash(source), "compiler_version": compiler_version()}
        print_json({"plugin": plugin, "cards": copies, **versions})
    else:
        print(*copies, plugin, sep="\n")
