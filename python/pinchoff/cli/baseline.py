"""`pinchoff baseline`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pinchoff.cli import options
from pinchoff.cli.model_options import takes_optional_model
from pinchoff.cli.output import (
    print_json,
    say,
)

if TYPE_CHECKING:
    from pinchoff.models.model import Model


@takes_optional_model
def command(
    model: "Model | None",
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="The baseline's folder.")
    ],
    suite: Annotated[
        Path | None, options.file("TOML: other points, tolerances and circuits.")
    ] = None,
    w: options.W = None,
    l: options.L = None,
    temp: options.Temp = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing baseline.")] = False,
    jobs: options.Jobs = None,
    as_json: options.Json = False,
) -> None:
    """Record what a model and its circuits do, for `pinchoff check`.

    The default suite covers DC, capacitances, noise and figures of merit over size, temperature
    and bias. A --suite of circuits needs no model. To accept a change, give only -o DIR --force:
    the same suite is recorded again.
    """
    from pinchoff.regression.record import record
    from pinchoff.regression.store import FILE_NAME

    recorded = record(model, output, suite, {"w": w, "l": l, "temp": temp}, force, jobs)
    counts = {
        "devices": len(recorded.suite.devices),
        "circuits": len(recorded.suite.circuits),
        "values": recorded.results.size,
    }
    if as_json:
        holding = {name: not fault for name, fault in recorded.results.invariants.items()}
        summary = {"model": recorded.origin.get("name"), "file": output / FILE_NAME}
        print_json(summary | counts | {"invariants": holding})
    else:
        told = ", ".join(
            f"{n:,} {name[:-1] if n == 1 else name}" for name, n in counts.items() if n
        )
        say(f"{told}; wrote {output / FILE_NAME}")
