"""`pinchoff baseline`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pinchoff.cli import options
from pinchoff.cli.model_options import takes_model
from pinchoff.cli.output import print_json, say

if TYPE_CHECKING:
    from pinchoff.models.kit import WholeKit
    from pinchoff.models.model import Model


def _for_a_kit(given: dict[str, Any]) -> bool:
    return not (given["suite"] or given["w"] or given["l"])


@partial(takes_model, optional=True, kits=_for_a_kit)
def command(
    model: "Model | WholeKit | None",
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="The baseline's folder.")
    ],
    suite: Annotated[
        Path | None, options.file("TOML: other points, tolerances and circuits.")
    ] = None,
    w: options.W = None,
    l: options.L = None,
    temp: options.Temp = None,
    pdk_root: options.PdkRoot = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing baseline.")] = False,
    jobs: options.Jobs = None,
    as_json: options.Json = False,
) -> None:
    """Record what a model, a kit or circuits do, for `pinchoff check`.

    The default suite covers DC, capacitances, noise and figures of merit over size, temperature
    and bias. --kit records every device, corner and bin, unless --device or --corner narrow it.
    A --suite of circuits needs no model. To accept a change, give only -o DIR --force:
    the same suite is recorded again.
    """
    from pinchoff.regression.baselines import baseline, summary

    file = baseline(
        model, output, suite=suite, w=w, l=l, temp=temp, force=force, jobs=jobs, pdk_root=pdk_root
    )
    words, facts = summary(output, pdk_root)
    if as_json:
        print_json(facts | {"file": file})
    else:
        say(f"{words}; wrote {file}")
