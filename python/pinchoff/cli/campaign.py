"""`pinchoff campaign`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from pinchoff.base.errors import InputError
from pinchoff.base.files import check_destinations, check_suffix, write_text
from pinchoff.base.text import aligned
from pinchoff.cli import options
from pinchoff.cli.output import check_plot, note, print_json, say, write_plot_and_report, wrote

if TYPE_CHECKING:
    from pinchoff.campaigns.campaign_file import CampaignFile
    from pinchoff.campaigns.circuits import Datasheet

_Workers = tuple[int | None, str | None, float | None]  # Jobs, cluster and timeout.
_MAX_ROWS = 60
_MAX_FAILURES = 20


class _Files(NamedTuple):
    """What a campaign is asked to write."""

    data: list[Path]
    plot: Path | None
    report: Path | None
    junit: Path | None
    markdown: Path | None

    @property
    def all(self) -> list[Path]:
        """Every one."""
        return [path for path in (*self.data, *self[1:]) if path is not None]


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
    from pinchoff.campaigns.campaign_file import read_campaign

    given = read_campaign(file, pdk_root, twin)
    if run is not None and given.is_of_circuits:
        if len(outputs or ()) != 1 or plot or report or junit or markdown or as_json:
            raise InputError("--run writes one deck and nothing else: add -o run.cir")
        _write_deck(given, run, *outputs or ())
        return
    for path in outputs or ():
        check_suffix(path, (".csv", ".nc"))
    check_plot(plot)
    files = _Files(outputs or [], plot, report, junit, markdown)
    if given.is_of_circuits:
        passed = _run_circuits(given, benches or [], files, (jobs, cluster, timeout), as_json)
    elif junit or markdown or benches or run is not None:
        raise InputError(f"--junit, --markdown, --bench and --run need a circuit; {file} has none")
    else:
        passed = _run_transistors(given, files, (jobs, cluster, timeout), as_json)
    if not passed:
        raise typer.Exit(1)


def _run_transistors(
    given: "CampaignFile", files: _Files, workers: _Workers, as_json: bool
) -> bool:
    from pinchoff.campaigns.transistor_file import read_plan
    from pinchoff.campaigns.transistors import describe_failure, running_transistors

    plan = read_plan(given)
    check_destinations(files.all, plan.files)
    with running_transistors(plan, *workers) as result:
        for path in files.data:
            result.write(path)
        if files.plot or files.report:
            from pinchoff.report.campaign import campaign_page, overview_figure

            write_plot_and_report(
                files.plot,
                lambda: overview_figure(result.dataset),
                files.report,
                lambda: campaign_page(result, given.path.name),
            )
        failed, points = result.failed, plan.grid.size
        if as_json:
            summary = {"points": points, "files": files.all, "failed": failed}
            print_json(summary | {"statistics": result.statistics()})
        else:
            header, rows = result.table()
            shown = rows[:_MAX_ROWS] if files.all else rows
            say(aligned([header, *shown]))
            if len(shown) < len(rows):
                say(f"... and {len(rows) - len(shown):,} more rows")
            say(f"{points:,} points" + (f"; {wrote(files.all)}" if files.all else ""))
    for point in failed[:_MAX_FAILURES]:
        note(f"failed: {describe_failure(point)}")
    if failed:
        rest = "; every output lists them all" if len(failed) > _MAX_FAILURES else ""
        note(f"{len(failed):,} of {points:,} points failed{rest}")
    return not failed


def _run_circuits(
    given: "CampaignFile", benches: list[str], files: _Files, workers: _Workers, as_json: bool
) -> bool:
    from pinchoff.campaigns.circuit_file import read_study
    from pinchoff.campaigns.circuits import running_circuits
    from pinchoff.report import datasheet

    study = read_study(given, benches)
    check_destinations(files.all, study.files)
    with running_circuits(study, *workers) as result:
        for path in files.data:
            result.write(path)
        if files.junit:
            write_text(files.junit, datasheet.as_junit(result))
        if files.markdown:
            write_text(files.markdown, datasheet.datasheet_page(result).markdown())
        if files.plot or files.report:
            _draw_datasheet(result, files, workers)
        if as_json:
            print_json(datasheet.as_json(result) | {"files": files.all})
        else:
            is_unicode = (sys.stdout.encoding or "").lower().startswith("utf")
            bars = datasheet.BARS if is_unicode else datasheet.PLAIN_BARS
            say(datasheet.datasheet_page(result, bars).text())
            if files.all:
                say(wrote(files.all))
        return result.passed


def _draw_datasheet(result: "Datasheet", files: _Files, workers: _Workers) -> None:
    from pinchoff.campaigns.circuits import waveforms
    from pinchoff.report.datasheet_figures import illustrated_page, overview_figure

    final = [sheets[-1] for sheets in result.results]
    write_plot_and_report(
        files.plot,
        lambda: overview_figure([sheets[0] for sheets in result.results]),
        files.report,
        lambda: illustrated_page(result, {s.bench.name: waveforms(s, *workers) for s in final}),
    )


def _write_deck(given: "CampaignFile", run: int, path: Path) -> None:
    from pinchoff.campaigns.circuit_file import read_study
    from pinchoff.campaigns.circuits import deck_of_run

    check_suffix(path, (".cir", ".spice", ".sp", ".net"))
    study = read_study(given)
    check_destinations([path], study.files)
    about, text = deck_of_run(study, run, path.name)
    write_text(path, text)
    say(f"{wrote([path])}: {about}; run it with: pinchoff ngspice -b {path}")
