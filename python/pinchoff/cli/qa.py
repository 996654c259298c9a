"""`pinchoff qa`."""

import re
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pinchoff.base.errors import InputError
from pinchoff.cli import options
from pinchoff.cli.model_options import takes_model_or_kit
from pinchoff.cli.output import check_plot, print_json, say, write_plot_and_report

if TYPE_CHECKING:
    from pinchoff.models.kit import WholeKit
    from pinchoff.models.model import Model
    from pinchoff.quality.results import QualityResult


@takes_model_or_kit
def command(
    model: "Model | WholeKit",
    w: options.OneW = None,
    l: options.L = None,
    min_order: Annotated[
        int, typer.Option(metavar="N", help="The Gummel order that test 1 demands, up to 5.")
    ] = 3,
    waivers: Annotated[
        Path | None, options.file("Known failures, which pass unless they get worse.")
    ] = None,
    waive: Annotated[
        list[str] | None,
        options.text("--waive", "TESTS=REASON", "Add today's failures to --waivers, as '1,2=Why'."),
    ] = None,
    plot: options.Plot = None,
    report: options.Report = None,
    jobs: options.Jobs = None,
    as_json: options.Json = False,
) -> None:
    """Test a model's physics, or that of every device of a kit.

    --l takes the short length, or a list of lengths. By default, sizes come from the valid
    range. Exits with 1 if a test fails.
    """
    from pinchoff.models.kit import WholeKit, read_kit
    from pinchoff.quality.results import read_waivers, record_waivers, with_waivers
    from pinchoff.quality.suite import qa, qa_kit
    from pinchoff.report.quality import kit_quality_page, quality_figure, quality_page

    check_plot(plot)
    reasons = _reasons(waive or [], waivers)
    known = read_waivers(waivers) if waivers and (waivers.exists() or not reasons) else []
    if not isinstance(model, WholeKit):
        results = [qa(model, w=w, l=l, min_order=min_order)]
    elif w or l or plot:
        raise InputError("--w, --l and --plot are for one --device in one --corner")
    else:
        results = qa_kit(model, min_order=min_order, jobs=jobs)
    if waivers and reasons:
        record_waivers(waivers, results, reasons)
        known = read_waivers(waivers)
    results = [with_waivers(result, known) for result in results]
    if isinstance(model, WholeKit):
        page = kit_quality_page(read_kit(model.kit).title, results)
        plain = list(map(_as_dict, results))
        shown = {"kit": str(model.kit), "passed": all(results), "results": plain}
    else:
        page, shown = quality_page(results[0], drawn=bool(report)), _as_dict(results[0])
    if plot or report:
        write_plot_and_report(plot, lambda: quality_figure(results[0]), report, lambda: page)
    if as_json:
        print_json(shown)
    else:
        say(page.text())
    if not all(results):
        raise typer.Exit(1)


def _reasons(given: list[str], file: Path | None) -> dict[int, str]:
    reasons: dict[int, str] = {}
    for text in given:
        numbers, _, reason = text.partition("=")
        if not file or not reason.strip() or not re.fullmatch(r"\d\d?(,\d\d?)*", numbers.strip()):
            raise InputError("waive tests as --waivers FILE --waive '1,2=the reason'")
        reasons |= dict.fromkeys(map(int, numbers.split(",")), reason.strip())
    return reasons


def _as_dict(result: "QualityResult") -> dict[str, object]:
    names = ("model", "corner", "w", "supply", "passed", "failed", "waived", "gummel_order")
    outcomes = [
        {name: getattr(outcome, name) for name in ("number", "name", "l", "passed")}
        | {"checks": [asdict(check) | {"passed": check.passed} for check in outcome.checks]}
        for outcome in result.outcomes
    ]
    return {name: getattr(result, name) for name in names} | {"outcomes": outcomes}
