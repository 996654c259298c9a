"""`pinchoff fit`."""

import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import parse_number
from pinchoff.cli import options
from pinchoff.cli.model_options import takes_foreign_model
from pinchoff.cli.output import note, print_json, public_fields, say
from pinchoff.cli.read import takes_reading

if TYPE_CHECKING:
    from pinchoff.data.readers import ReadOptions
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
    supply: Annotated[
        str | None, options.text("--supply", "VOLTS", "By default what the data were swept to.")
    ] = None,
    start: Annotated[str | None, typer.Option(metavar="CARD", help="Start from this card.")] = None,
    prior: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE[:N%]", help="What you know of the process. Repeatable."),
    ] = None,
    fix: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME[=VALUE]", help="Hold a parameter. Repeatable."),
    ] = None,
    bound: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH", help="Bound a parameter. Repeatable."),
    ] = None,
    max_parameters: Annotated[
        int | None, typer.Option(metavar="N", help="The most that are fitted to the drain current.")
    ] = None,
    cross_validation: Annotated[
        bool, typer.Option(help="Repeat the fit five times, for its error on sizes left out.")
    ] = True,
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
    from pinchoff.base.files import check_destinations, locked, unclaimed
    from pinchoff.fitting.running import fit
    from pinchoff.models.card_file import write_cards
    from pinchoff.report.fit import fit_page
    from pinchoff.report.page import MARK

    if bool(data) == (foreign is not None):
        raise InputError("give either DATA or a foreign model, with --instance and its files")
    if output.suffix.lower() in (".mdm", ".csv", ".tsv", ".xls", ".xlsx", ".plt"):
        raise InputError(f"{output} is named like a file of data; give -o a name such as card.lib")
    report = report or unclaimed(output.with_suffix(".html"), MARK)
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
        supply=supply,
        start=start,
        prior=_priors(prior or ()),
        fix=_fixed(fix or ()),
        bound=_bounds(bound or ()),
        max_parameters=max_parameters,
        cross_validation=cross_validation,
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
        print_json(
            shown | {"supply": result.card.supply, "parameters": dict(result.card.parameters)}
        )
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


def _settings(texts: Sequence[str]) -> Iterator[tuple[str, str | None]]:
    """Yield each NAME=TEXT of an option that takes lists of them; None for a bare name."""
    for part in (part for text in texts for part in text.split(",")):
        name, equals, value = part.lower().partition("=")
        yield name.strip(), value if equals else None


def _fixed(texts: Sequence[str]) -> dict[str, float | None]:
    return {k: None if v is None else parse_number(v, f"--fix {k}") for k, v in _settings(texts)}


def _bounds(texts: Sequence[str]) -> dict[str, tuple[float, float]]:
    bounds = {}
    for name, ends in _settings(texts):
        if not ends or ends.count(":") != 1:
            raise InputError(f"--bound takes NAME=LOW:HIGH, as in {name}=0.1:0.5")
        low, high = (parse_number(end, f"--bound {name}") for end in ends.split(":"))
        bounds[name] = (low, high)
    return bounds


def _priors(texts: Sequence[str]) -> dict[str, float | tuple[float, float]]:
    priors: dict[str, float | tuple[float, float]] = {}
    for name, text in _settings(texts):
        value, colon, percent = (text or "").strip().partition(":")
        if not value or (colon and not percent.endswith("%")):
            raise InputError("--prior takes NAME=VALUE or NAME=VALUE:N%, as in xj=60n:20%")
        number, *share = (parse_number(x, f"--prior {name}") for x in (value, percent[:-1]) if x)
        priors[name] = (number, share[0] / 100) if share else number
    return priors


def _lines(result: "FitResult") -> list[str]:
    """Return what a user acts on. The report and the JSON have the rest."""
    from pinchoff.fitting.scoring import data_lines, error_lines

    lines = data_lines(result.skipped, result.notes)
    outliers = list(result.outliers.items())
    lines += [f"Outlier, left out: {device}: {why}" for device, why in outliers[:_MOST_OUTLIERS]]
    if more := outliers[_MOST_OUTLIERS:]:
        lines.append(f"... and {len(more)} more, which the report names")
    counts = ", ".join(f"{len(names)} to the {what}" for what, names in result.fitted.items())
    told = [f"Supply: {result.card.supply:g} V. Parameters fitted: {counts or 'none'}."]
    if result.at_bound:
        told.append(f"At the end of their range: {' '.join(result.at_bound)}.")
    told += result._unbacked
    lines += [textwrap.fill(text, 100, subsequent_indent="  ") for text in told]
    return [*lines, "", *error_lines(result.errors), "", *result._verdict]
