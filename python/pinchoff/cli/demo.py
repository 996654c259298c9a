"""`pinchoff demo`."""

from pathlib import Path
from typing import Annotated

import typer

from pinchoff.base.files import check_destinations
from pinchoff.cli import options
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
    as_json: options.Json = False,
) -> None:
    """Set up, check the plugin, and write a page of curves."""
    from pinchoff.comparison.agreement import as_plain_data
    from pinchoff.comparison.showcase import DEMO_CARDS, showcase
    from pinchoff.engines.setup import set_up
    from pinchoff.models.card_file import load_card, locate_card
    from pinchoff.report.agreement import agreement_text
    from pinchoff.report.showcase import demo_page

    names = cards or DEMO_CARDS
    loaded = [load_card(name) for name in names]
    check_destinations([report], [locate_card(name)[0] for name in names])
    set_up(note)
    shows = []
    for card in loaded:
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
