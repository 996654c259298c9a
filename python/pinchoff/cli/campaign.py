"""`pinchoff campaign`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pinchoff.base.files import check_suffix
from pinchoff.base.text import aligned
from pinchoff.cli import options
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

_MAX_ROWS = 60
_MAX_FAILURES = 20


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The campaign, in TOML.")],
    outputs: Annotated[
        list[Path] | None,
        options.output("Write .nc (everything) or .csv (each point's figures). Repeatable."),
    ] = None,
    plot: options.Plot = None,
    report: options.Report = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    timeout: options.Timeout = None,
    as_json: options.Json = False,
) -> None:
    """Run corners and Monte Carlo over cards, sizes and temperatures.

    A run that was broken off resumes when it is started again. If some points fail, they are
    listed, the rest is written, and the exit status is 1.
    """
    from pinchoff.campaigns.reading import read_plan
    from pinchoff.campaigns.result import describe_failure, failed_points, statistic_rows
    from pinchoff.campaigns.running import running

    for path in outputs or ():
        check_suffix(path, (".csv", ".nc"))
    check_plot(plot)
    plan = read_plan(file)
    files = [path for path in (*(outputs or ()), plot, report) if path is not None]
    check_destinations(files, plan.files)

    with running(plan, jobs, cluster, timeout) as result:
        for path in outputs or ():
            _write(result, path)
        _draw(result, file.name, plot, report)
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
    from pinchoff.data.writers.results import write_columns, write_netcdf

    if path.suffix.lower() == ".nc":
        write_netcdf(result, path)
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
