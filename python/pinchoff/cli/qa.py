"""`pinchoff qa`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from pinchoff.base.numbers import engineering
from pinchoff.base.text import aligned
from pinchoff.cli import options
from pinchoff.cli.model_options import takes_model
from pinchoff.cli.output import (
    check_plot,
    print_json,
    say,
    write_plot_and_report,
)

if TYPE_CHECKING:
    from pinchoff.models.model import Model
    from pinchoff.quality.results import QualityResult


@takes_model
def command(
    model: "Model",
    w: options.OneW = None,
    l: options.L = None,
    min_order: Annotated[
        int, typer.Option(metavar="N", help="The Gummel order that test 1 demands, up to 5.")
    ] = 3,
    plot: options.Plot = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Run the nine quality tests on a short and a long device.

    --l takes the short length, or a list of lengths. By default, sizes come from the card's
    valid range. Exits with 1 if a test fails.
    """
    from pinchoff.quality.suite import qa

    check_plot(plot)
    result = qa(model, w=w, l=l, min_order=min_order)
    if plot is not None or report is not None:
        from pinchoff.report.quality import quality_figure, quality_page

        write_plot_and_report(
            plot, lambda: quality_figure(result), report, lambda: quality_page(result)
        )
    if as_json:
        print_json(_as_dict(result))
    else:
        _print_table(result)
    if not result.passed:
        raise typer.Exit(1)


def _print_table(result: "QualityResult") -> None:
    from pinchoff.quality.results import tabulate

    say(f"{result.model}: W = {engineering(result.w, 'm')}, supply {result.supply:g} V\n")
    header, rows = tabulate(result)
    lines = [header]
    for labels, checks in rows:
        values = ["-" if c is None else f"{c.text}{'' if c.passed else ' FAIL'}" for c in checks]
        lines.append([*labels, *values])
    say(aligned(lines))
    say(f"\n{result.summary}")


def _as_dict(result: "QualityResult") -> dict[str, object]:
    names = ("model", "w", "supply", "passed", "failed", "gummel_order")
    outcomes = [
        {name: getattr(outcome, name) for name in ("number", "name", "l", "passed")}
        | {"checks": [asdict(check) | {"passed": check.passed} for check in outcome.checks]}
        for outcome in result.outcomes
    ]
    return {name: getattr(result, name) for name in names} | {"outcomes": outcomes}
