"""`pinchoff campaign`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from pinchoff.base.errors import InputError
from pinchoff.base.files import check_destinations, check_suffix, write_text
from pinchoff.base.text import aligned, counted
from pinchoff.cli import options
from pinchoff.cli.output import check_plot, note, print_json, say, write_plot_and_report, wrote

if TYPE_CHECKING:
    from pinchoff.campaigns import CampaignFile
    from pinchoff.campaigns.circuits import Datasheet
    from pinchoff.campaigns.transistors import TransistorResult

_MAX_ROWS = 60
_MAX_FAILURES = 20


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The campaign, in TOML.")],
    outputs: Annotated[
        list[Path] | None,
        options.output("Write .csv (a row for each run or point) or .nc. Repeatable."),
    ] = None,
    plot: options.Plot = None,
    report: options.Report = None,
    junit: Annotated[Path | None, options.file("Write a circuit's verdict as JUnit XML.")] = None,
    markdown: Annotated[
        Path | None, options.file("Write a circuit's datasheet as Markdown.")
    ] = None,
    benches: Annotated[
        list[str] | None, options.text("--bench", "NAME", "Run only this bench. Repeatable.")
    ] = None,
    run: Annotated[
        int | None,
        options.text("--run", "NUMBER", "Simulate nothing; write the deck of this run to -o."),
    ] = None,
    twin: Annotated[
        bool | None,
        typer.Option(
            "--twin/--no-twin", help="Use only the twin, or only the kit.", show_default=False
        ),
    ] = None,
    pdk_root: options.PdkRoot = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    timeout: options.Timeout = None,
    as_json: options.Json = False,
) -> None:
    """Run a circuit, or transistors, over corners, temperatures and Monte Carlo samples.

    A run that was broken off resumes when it is started again. If a limit is missed or undecided,
    or some simulations fail, they are listed, the rest is written, and the exit status is 1.
    """
    from pinchoff.campaigns import Workers, read_campaign, running

    given, outputs = read_campaign(file, pdk_root, twin), outputs or []
    files = [*outputs, *filter(None, (plot, report, junit, markdown))]
    if not given.is_of_circuits and (junit or markdown or benches or run is not None):
        raise InputError(f"--junit, --markdown, --bench and --run need a circuit; {file} has none")
    if run is not None:
        if len(files) != 1 or not outputs or as_json:
            raise InputError("--run writes one deck and nothing else: add -o run.cir")
        _write_deck(given, run, outputs[0])
        return
    for path in outputs:
        check_suffix(path, (".csv", ".nc"))
    check_plot(plot)
    workers = Workers(jobs=jobs, cluster=cluster, timeout=timeout)
    with running(given, workers, benches or (), files) as result:
        for path in outputs:
            result.write(path)
        if plot or report:
            from pinchoff.report.campaign import campaign_page, overview_figure

            write_plot_and_report(
                plot,
                lambda: overview_figure(result),
                report,
                lambda: campaign_page(result, workers),
            )
        if given.is_of_circuits:
            _show_datasheet(cast("Datasheet", result), files, junit, markdown, as_json=as_json)
        else:
            _show_transistors(cast("TransistorResult", result), files, as_json=as_json)
        passed = result.passed
    if not passed:
        raise typer.Exit(1)


def _show_transistors(result: "TransistorResult", files: list[Path], *, as_json: bool) -> None:
    from pinchoff.campaigns.transistors import describe_failure

    failed, points = result.failed, result.plan.grid.size
    if as_json:
        summary = {"points": points, "files": files, "failed": failed}
        print_json(summary | {"statistics": result.statistics()})
    else:
        header, rows = result.table()
        shown = rows[:_MAX_ROWS] if files else rows
        say(aligned([header, *shown]))
        if len(shown) < len(rows):
            say(f"... and {len(rows) - len(shown):,} more rows")
        say(counted(points, "point") + (f"; {wrote(files)}" if files else ""))
    for point in failed[:_MAX_FAILURES]:
        note(f"failed: {describe_failure(point)}")
    if failed:
        rest = "; every output lists them all" if len(failed) > _MAX_FAILURES else ""
        note(f"{len(failed):,} of {points:,} points failed{rest}")


def _show_datasheet(
    result: "Datasheet",
    files: list[Path],
    junit: Path | None,
    markdown: Path | None,
    *,
    as_json: bool,
) -> None:
    from pinchoff.report import datasheet

    if junit:
        write_text(junit, datasheet.as_junit(result))
    if markdown:
        write_text(markdown, datasheet.datasheet_page(result).markdown())
    if as_json:
        print_json(datasheet.as_json(result) | {"files": files})
        return
    is_unicode = (sys.stdout.encoding or "").lower().startswith("utf")
    bars = datasheet.BARS if is_unicode else datasheet.PLAIN_BARS
    say(datasheet.datasheet_page(result, bars).text())
    if files:
        say(wrote(files))


def _write_deck(given: "CampaignFile", run: int, path: Path) -> None:
    from pinchoff.campaigns.circuit_file import read_study
    from pinchoff.campaigns.circuits import deck_of_run

    check_suffix(path, (".cir", ".spice", ".sp", ".net"))
    study = read_study(given)
    check_destinations([path], study.files)
    about, text = deck_of_run(study, run, path.name)
    write_text(path, text)
    say(f"{wrote([path])}: {about}; run it with: pinchoff ngspice -b {path}")
