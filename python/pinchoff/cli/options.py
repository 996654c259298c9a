"""Options that several commands share, so that each thing has one name."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import parse_number


def text(flag: str, metavar: str, description: str) -> Any:
    """Declare an option whose value is read by the command, with SPICE suffixes."""
    return typer.Option(flag, metavar=metavar, help=description, show_default=False)


def file(description: str, *flags: str) -> Any:
    """Declare an option that names a file."""
    return typer.Option(*flags, metavar="FILE", help=description, dir_okay=False)


def output(description: str) -> Any:
    """Declare -o, the file for a command's main result."""
    return file(description, "-o", "--output")


CARD_HELP = "A shipped card's name, or FILE[:SECTION][:MODEL]."
CardArgument = Annotated[str, typer.Argument(metavar="CARD", help=CARD_HELP)]
W = Annotated[str | None, text("--w", "VALUES", "Total widths in metres, as 1u,10u.")]
L = Annotated[str | None, text("--l", "VALUES", "Lengths in metres, as 0.13u,1u.")]
Temp = Annotated[str | None, text("--temp", "VALUES", "Temperatures in Celsius, as -40,27 or 77K.")]
OneW = Annotated[str | None, text("--w", "VALUE", "Total width in metres, as 5u.")]
OneL = Annotated[str | None, text("--l", "VALUE", "Length in metres, as 0.13u.")]
OneTemp = Annotated[str | None, text("--temp", "VALUE", "Temperature in Celsius, or as 77K.")]
Vg = Annotated[str | None, text("--vg", "VALUES", "Gate voltage, as 0:1.2:0.01.")]
Vd = Annotated[str | None, text("--vd", "VALUES", "Drain voltage.")]
Vs = Annotated[str | None, text("--vs", "VALUES", "Source voltage.")]
Vb = Annotated[str | None, text("--vb", "VALUES", "Bulk voltage.")]
Set = Annotated[
    list[str] | None,
    text("--set", "NAME=VALUE", "An instance parameter, such as nf=4 or m=2. Repeatable."),
]
Param = Annotated[
    list[str] | None,
    text("--param", "NAME=VALUE", "Override a card's parameter or a library's .param. Repeatable."),
]
Without = Annotated[
    list[str] | None,
    text("--without", "EFFECTS", "Switch off a card's effects, as dibl,clm. Repeatable."),
]
Exclude = Annotated[
    list[str] | None,
    text("--exclude", "GLOB", "Leave out the files or devices of this name. Repeatable."),
]
PdkRoot = Annotated[
    str | None, text("--pdk-root", "DIR", "Where the kits are; by default $PDK_ROOT.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Plot = Annotated[Path | None, file("Draw the result: .png, .svg or .pdf.", "--plot")]
Report = Annotated[Path | None, file("Write a self-contained HTML page.", "--report")]
Jobs = Annotated[
    int | None,
    typer.Option("--jobs", min=1, metavar="N", help="Worker processes; by default, one a core."),
]
Cluster = Annotated[
    str | None, text("--cluster", "ADDRESS", "Run on a Dask scheduler, as tcp://HOST:8786.")
]
Timeout = Annotated[
    float | None,
    text("--timeout", "SECONDS", "Stop any one simulation after this long; 120 by default."),
]


def instance_values(settings: Sequence[str] | None, flag: str = "--set") -> dict[str, float]:
    """Read the values of `--set`, or of another option of its form."""
    values: dict[str, float] = {}
    for setting in (part for given in settings or () for part in given.split(",")):
        name, equals, value = (part.strip() for part in setting.lower().partition("="))
        if not equals or name in values:
            raise InputError(f"{flag} takes NAME=VALUE, once for each name, not {setting!r}")
        values[name] = parse_number(value, f"{flag} {name}")
    return values
