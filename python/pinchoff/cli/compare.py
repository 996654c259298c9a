"""`pinchoff compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pinchoff.base.errors import InputError
from pinchoff.base.files import check_destinations
from pinchoff.cli import options
from pinchoff.cli.model_options import changed_card
from pinchoff.cli.output import check_plot, print_json, public_fields, say, write_plot_and_report
from pinchoff.cli.read import Polarity, takes_reading
from pinchoff.data.readers import ReadOptions

if TYPE_CHECKING:
    from pinchoff.comparison.accuracy import DataComparison
    from pinchoff.models.card import Card


@takes_reading
def command(
    card: options.CardArgument,
    data: Annotated[
        list[Path] | None,
        typer.Option(
            "--data", metavar="DATA", help="A folder or file of measurements. Repeatable."
        ),
    ] = None,
    exclude: options.Exclude = None,
    w: options.OneW = None,
    l: options.OneL = None,
    temp: options.OneTemp = None,
    polarity: Polarity = None,
    reading: ReadOptions | None = None,
    param: options.Param = None,
    without: options.Without = None,
    osdi: Annotated[
        str | None, options.text("--osdi", "FILE", "An edited model: a plugin or its Verilog-A.")
    ] = None,
    plot: options.Plot = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Check a card against the NumPy reference, or against data.

    Every output of the plugin is compared over bias, size and temperature. Exits with 1 if any is
    off by more than 1e-6, or noise by more than 1e-5.

    With --data it gives the card's errors as `fit` does, over every device that is not excluded,
    and the status is 0. It reads files as `read` does, with the same options.
    """
    if data:
        _refuse({"--plot": plot}, "does not go with --data")
    else:
        sizes = {"--w": w, "--l": l, "--temp": temp}
        _refuse({"--exclude": exclude, "--polarity": polarity, **sizes}, "needs --data")
        _refuse({"an option for reading files": reading}, "needs --data")
    model = changed_card(card, param, without, [osdi] if osdi else None)
    assert model.card
    check_destinations([plot, report], [*model.files, *(data or ())])
    if not data:
        _check_plugin(model.card, plot, report, as_json)
        return

    from pinchoff.comparison.accuracy import compare_data

    result = compare_data(
        model.card,
        data,
        exclude=exclude or (),
        w=w,
        l=l,
        temp=temp,
        polarity=polarity,
        reading=reading,
    )
    _show(result, report, as_json)


def _refuse(given: dict[str, object], why: str) -> None:
    for flag, value in given.items():
        if value:
            raise InputError(f"{flag} {why}")


def _show(result: "DataComparison", report: Path | None, as_json: bool) -> None:
    from pinchoff.fitting.scoring import data_lines

    if report is not None:
        from pinchoff.report.fit import comparison_page

        comparison_page(result).write(report)
    if as_json:
        shown = public_fields(result)
        del shown["card"]
        print_json({"model": result.card.name, "report": report} | shown)
        return
    lines = [*data_lines(result.skipped, result.notes), repr(result)]
    say("\n".join([*lines, f"Wrote {report}"] if report else lines))


def _check_plugin(card: "Card", plot: Path | None, report: Path | None, as_json: bool) -> None:
    from pinchoff.comparison.agreement import as_plain_data, compare
    from pinchoff.report.agreement import agreement_figure, agreement_page, agreement_text

    check_plot(plot)
    result = compare(card)
    if plot or report:
        write_plot_and_report(
            plot, lambda: agreement_figure(result), report, lambda: agreement_page(result)
        )
    if as_json:
        print_json(as_plain_data(result))
    else:
        say(agreement_text(result))
    if not result["passed"].all():
        raise typer.Exit(1)
