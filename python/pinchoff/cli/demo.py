"""`pinchoff demo`."""

from pathlib import Path
from typing import Annotated

import typer

from pinchoff.base.files import check_destinations
from pinchoff.cli import options
from pinchoff.cli.model_options import changed_card
from pinchoff.cli.output import note, print_json, say


def command(
    cards: Annotated[
        list[str] | None,
        typer.Argument(metavar="CARD", help="By default, the shipped IHP SG13G2 pair."),
    ] = None,
    report: Annotated[
        Path,
        typer.Option(
            "-o", "--output", "--report", metavar="FILE", dir_okay=False, help="The HTML page."
        ),
    ] = Path("pinchoff-demo.html"),
    param: options.Param = None,
    without: options.Without = None,
    osdi: Annotated[
        str | None, options.text("--osdi", "FILE", "An edited model: a plugin or its Verilog-A.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Set up, check the plugin, and write a page of curves."""
    from pinchoff.comparison.agreement import as_plain_data
    from pinchoff.comparison.showcase import DEMO_CARDS, showcase
    from pinchoff.engines.setup import set_up
    from pinchoff.report.agreement import agreement_text
    from pinchoff.report.showcase import demo_page

    plugins = [osdi] if osdi else None
    models = [changed_card(name, param, without, plugins) for name in cards or DEMO_CARDS]
    check_destinations([report], [file for model in models for file in model.files])
    set_up(note)
    shows = []
    for card in filter(None, (model.card for model in models)):
        shows.append(showcase(card))
        if not as_json:
            say(agreement_text(shows[-1].agreement) + "\n")
    demo_page(shows).write(report)
    passed = all(show.agreement["passed"].all() for show in shows)
    if as_json:
        results = [as_plain_data(show.agreement) | {"effects": show.effects} for show in shows]
        print_json({"passed": passed, "report": report, "cards": results})
    else:
        say(f"Open the report: {report.absolute()}")
    if not passed:
        raise typer.Exit(1)
