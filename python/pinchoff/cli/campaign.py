"""`pinchoff campaign`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pinchoff.base.errors import InputError
from pinchoff.base.files import check_suffix
from pinchoff.base.text import aligned
from pinchoff.cli import datasheet, options
from pinchoff.cli.output import (
    check_destinations,
    check_plot,
    note,
    print_json,
    say,
    write_plot_and_report,
    wrote,
)

if TYPE_CHECKING:
    import xarray as xr

    from pinchoff.campaigns.conditions import Source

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

    A run that was broken off resumes when it is started again. If a limit is missed or some
    simulations fail, they are listed, the rest is written, and the exit status is 1.
    """
    from pinchoff.campaigns.conditions import read_source

    source = read_source(file, pdk_root, twin)
    if run is not None and source.is_of_circuits:
        if len(outputs or ()) != 1 or plot or report or junit or markdown or as_json:
            raise InputError("--run writes one deck and nothing else: add -o run.cir")
        datasheet.write_deck(source, run, *outputs or ())
        return
    for path in outputs or ():
        check_suffix(path, (".csv", ".nc"))
    check_plot(plot)
    files = datasheet.Files(outputs or [], plot, report, junit, markdown)
    if source.is_of_circuits:
        datasheet.characterize(source, benches or [], files, (jobs, cluster, timeout), as_json)
    elif junit or markdown or benches or run is not None:
        raise InputError(f"--junit, --markdown, --bench and --run need a circuit; {file} has none")
    else:
        _run_transistors(source, files, (jobs, cluster, timeout), as_json)


def _run_transistors(
    source: "Source", wanted: datasheet.Files, workers: datasheet.Workers, as_json: bool
) -> None:
    from pinchoff.campaigns.reading import read_plan
    from pinchoff.campaigns.result import describe_failure, failed_points, statistic_rows
    from pinchoff.campaigns.running import running

    plan, files = read_plan(source), wanted.all
    check_destinations(files, plan.files)
    with running(plan, *workers) as result:
        for path in wanted.data:
            _write(result, path)
        _draw(result, source.path.name, wanted.plot, wanted.report)
        failed = failed_points(result)
        if as_json:
            summary = {"points": plan.size, "files": files, "failed": failed}
            print_json(summary | {"statistics": statistic_rows(result)})
        else:
            _print_table(result, _MAX_ROWS if files else None)
            say(f"{plan.size:,} points" + (f"; {wrote(files)}" if files else ""))
    if failed:
        for point in failed[:_MAX_FAILURES]:
            note(f"failed: {describe_failure(point)}")
        rest = "; every output lists them all" if len(failed) > _MAX_FAILURES else ""
        note(f"{len(failed):,} of {plan.size:,} points failed{rest}")
        raise typer.Exit(1)


def _write(result: "xr.Dataset", path: Path) -> None:
    from pinchoff.campaigns.result import point_rows
    from pinchoff.data.writers.results import write_columns
    from pinchoff.data.writers.streamed_netcdf import stream_dataset

    if path.suffix.lower() == ".nc":
        stream_dataset(path, result, "id", result["id"].to_numpy())
    else:
        write_columns(point_rows(result), path)


def _draw(result: "xr.Dataset", title: str, plot: Path | None, report: Path | None) -> None:
    if plot or report:
        from pinchoff.report.campaign import campaign_page, overview_figure

        write_plot_and_report(
            plot, lambda: overview_figure(result), report, lambda: campaign_page(result, title)
        )


def _print_table(result: "xr.Dataset", most_rows: int | None) -> None:
    from pinchoff.campaigns.result import statistic_table

    header, rows = statistic_table(result)
    lines = [header, *rows[:most_rows]]
    say(aligned(lines))
    if len(lines) <= len(rows):
        say(f"... and {len(rows) - len(lines) + 1:,} more rows")
