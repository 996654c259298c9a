"""`pinchoff fit`."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import parse_number
from pinchoff.cli import options
from pinchoff.cli.data_options import takes_reading
from pinchoff.cli.model_options import takes_foreign_model
from pinchoff.cli.output import (
    check_destinations,
    note,
    print_json,
    public_fields,
    say,
)

if TYPE_CHECKING:
    from pinchoff.data.readers.options import ReadOptions
    from pinchoff.fitting.running import FitResult
    from pinchoff.models.card import Card
    from pinchoff.models.model import Model

_MOST_OUTLIERS = 5


@takes_foreign_model
@takes_reading
def command(
    foreign: "Model | None",
    output: Annotated[Path, options.output("The card to write.")],
    data: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="DATA", help="Folders or files of measurements, of one device type."
        ),
    ] = None,
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="The model's name.")
    ] = "fitted",
    exclude: options.Exclude = None,
    w: options.W = None,
    l: options.L = None,
    temp: options.Temp = None,
    reading: "ReadOptions | None" = None,
    polarity: Annotated[
        str | None,
        options.text("--polarity", "n|p", "Of a foreign model, or of data saved as magnitudes."),
    ] = None,
    start: Annotated[str | None, typer.Option(metavar="CARD", help="Start from this card.")] = None,
    fix: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME[=VALUE]", help="Hold a parameter. Repeatable."),
    ] = None,
    bound: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH", help="Bound a parameter. Repeatable."),
    ] = None,
    max_parameters: Annotated[
        int, typer.Option(metavar="N", help="The most that are fitted to the drain current.")
    ] = 45,
    append: Annotated[
        bool, typer.Option("--append", help="Keep the output file's cards of other names.")
    ] = False,
    report: Annotated[
        Path | None, options.file("The HTML report; by default beside the card.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Fit one card to measurements, or to a foreign model.

    For files, --w, --l and --temp stand in where a file states none. For a foreign model they
    list the sizes and temperatures to fit over; a kit needs none. Exits with 1, after writing the
    card, if it fails a quality test or misses the data.
    """
    from pinchoff.base.files import locked
    from pinchoff.fitting.running import fit
    from pinchoff.models.card_file import write_cards
    from pinchoff.report.fit import fit_page

    if bool(data) == (foreign is not None):
        raise InputError("give either DATA or a foreign model, with --instance and its files")
    if output.suffix.lower() in (".mdm", ".csv", ".tsv", ".xls", ".xlsx", ".plt"):
        raise InputError(f"{output} is named like a file of data; give -o a name such as card.lib")
    report = report or output.with_suffix(".html")
    check_destinations([output, report], foreign.files if foreign else data or ())
    if append:
        _other_cards(output, name)  # An edited file should not cost the user a whole fit.
    result = fit(
        foreign or data or (),
        name=name,
        exclude=exclude or (),
        w=w,
        l=l,
        temp=temp,
        polarity=polarity,
        reading=reading,
        start=start,
        fix=_fixed(fix or ()),
        bound=_bounds(bound or ()),
        max_parameters=max_parameters,
        progress=lambda step: note(f"{step}..."),
    )
    with locked(output):
        others = _other_cards(output, name) if append else []
        write_cards(output, sorted([*others, result.card], key=lambda card: card.name))
    note("writing the report...")
    fit_page(result).write(report)
    if as_json:
        shown = public_fields(result)
        shown |= {"card": output, "report": report, "model": result.card.name}
        print_json(shown | {"parameters": dict(result.card.parameters)})
    else:
        say("\n".join(_lines(result)))
        say(f"Wrote {output} and {report}")
    if result.problems:
        raise typer.Exit(1)


def _other_cards(path: Path, name: str) -> "list[Card]":
    from pinchoff.base.files import read_text
    from pinchoff.models.card_file import cards_text, read_cards

    if not path.exists():
        return []
    cards = read_cards(path)
    if read_text(path).strip() not in ("", cards_text(cards).strip()):
        raise InputError(f"{path} has been edited, and --append would lose that; use another file")
    return [card for card in cards if card.name != name.lower()]


def _fixed(settings: Sequence[str]) -> dict[str, float | None]:
    parts = (part.lower().partition("=") for text in settings for part in text.split(","))
    return {
        name.strip(): parse_number(value, f"--fix {name}") if equals else None
        for name, equals, value in parts
    }


def _bounds(settings: Sequence[str]) -> dict[str, tuple[float, float]]:
    bounds = {}
    for setting in (part for text in settings for part in text.split(",")):
        name, _, ends = setting.lower().partition("=")
        if ends.count(":") != 1:
            raise InputError(f"--bound takes NAME=LOW:HIGH, not {setting!r}")
        low, high = (parse_number(end, f"--bound {name}") for end in ends.split(":"))
        bounds[name.strip()] = (low, high)
    return bounds


def _lines(result: "FitResult") -> list[str]:
    """Return what a user acts on. The report and the JSON have the rest."""
    from pinchoff.fitting.scoring import data_lines, error_lines

    lines = data_lines(result.skipped, result.notes)
    outliers = list(result.outliers.items())
    lines += [f"Outlier, left out: {device}: {why}" for device, why in outliers[:_MOST_OUTLIERS]]
    if more := outliers[_MOST_OUTLIERS:]:
        lines.append(f"... and {len(more)} more, which the report names")
    counts = ", ".join(f"{len(names)} to the {what}" for what, names in result.fitted.items())
    told = [f"Parameters fitted: {counts or 'none'}."]
    told += [f"At the end of their range: {' '.join(result.at_bound)}."] * bool(result.at_bound)
    told += [f"No measurement backs: {', '.join(result._unbacked)}."]
    lines += [textwrap.fill(text, 100, subsequent_indent="  ") for text in told]
    return [*lines, "", *error_lines(result.errors), "", *result._verdict]
