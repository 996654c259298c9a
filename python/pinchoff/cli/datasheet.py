"""`pinchoff campaign` for circuits."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import typer

from pinchoff.base.errors import InputError
from pinchoff.base.files import check_suffix, write_text
from pinchoff.cli.output import check_destinations, print_json, say, write_plot_and_report, wrote

if TYPE_CHECKING:
    from pinchoff.campaigns.circuits.running import Datasheet
    from pinchoff.campaigns.conditions import Source

Workers = tuple[int | None, str | None, float | None]  # Jobs, cluster and timeout.


class Files(NamedTuple):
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


def characterize(
    source: "Source", benches: list[str], files: Files, workers: Workers, as_json: bool
) -> None:
    """Run the benches, write the files and print the datasheet."""
    from pinchoff.campaigns.circuits.reading import read_study
    from pinchoff.campaigns.circuits.running import running_circuits
    from pinchoff.report.datasheet import text

    study = read_study(source, benches)
    check_destinations(files.all, study.files)
    with running_circuits(study, *workers) as result:
        _write(result, files, workers)
        if as_json:
            print_json(text.as_json(result) | {"files": files.all})
        else:
            unicode = (sys.stdout.encoding or "").lower().startswith("utf")
            say(text.as_text(result, text.BARS if unicode else text.PLAIN_BARS))
            if files.all:
                say(wrote(files.all))
        passed = result.passed
    if not passed:
        raise typer.Exit(1)


def write_deck(source: "Source", run: int, path: Path) -> None:
    """Write one run as a deck for bare ngspice."""
    from pinchoff.campaigns.circuits.reading import read_study

    check_suffix(path, (".cir", ".spice", ".sp", ".net"))
    study = read_study(source)
    check_destinations([path], study.files)
    for bench in study.benches:
        if 0 <= (own := run - bench.first) < bench.grid.size:
            write_text(path, bench.plain_deck(own, path.name))
            say(f"{wrote([path])}: {bench.describe(own)}; run it with: pinchoff ngspice -b {path}")
            return
    last = sum(bench.grid.size for bench in study.benches) - 1
    raise InputError(f"--run: the runs of {source.path} are numbered from 0 to {last}")


def _write(result: "Datasheet", files: Files, workers: Workers) -> None:
    from pinchoff.campaigns.circuits.rows import as_dataset, write_csv
    from pinchoff.report.datasheet import text

    for path in files.data:
        if path.suffix.lower() == ".csv":
            write_csv(result, path)
        else:
            from pinchoff.data.writers.results import write_netcdf

            write_netcdf(as_dataset(result), path)
    for given, form in (files.junit, text.as_junit), (files.markdown, text.as_markdown):
        if given:
            write_text(given, form(result))
    if files.plot or files.report:
        from pinchoff.campaigns.circuits.waveforms import waveforms
        from pinchoff.report.datasheet.figures import overview_figure
        from pinchoff.report.datasheet.page import datasheet_page

        final = [sheets[-1] for sheets in result.results]
        write_plot_and_report(
            files.plot,
            lambda: overview_figure([sheets[0] for sheets in result.results]),
            files.report,
            lambda: datasheet_page(result, {s.bench.name: waveforms(s, *workers) for s in final}),
        )
