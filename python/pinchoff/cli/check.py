"""`pinchoff check`."""

from pathlib import Path
from typing import Annotated

import typer

from pinchoff.base.errors import InputError, PinchoffError
from pinchoff.base.files import check_destinations, write_text
from pinchoff.cli import options
from pinchoff.cli.model_options import changed_card
from pinchoff.cli.output import note, print_json, say


def command(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR", help="Folders from `pinchoff baseline`.")
    ],
    card: Annotated[
        str | None,
        typer.Option("--card", metavar="CARD", help="Check this card instead of the recorded one."),
    ] = None,
    param: options.Param = None,
    without: options.Without = None,
    osdi: Annotated[
        list[str] | None, options.text("--osdi", "FILE", "Run the --card on an edited model.")
    ] = None,
    pdk_root: options.PdkRoot = None,
    device: Annotated[
        list[str] | None, options.text("--device", "NAMES", "Of a kit, check only these.")
    ] = None,
    corner: Annotated[
        list[str] | None, options.text("--corner", "NAMES", "Of a kit, check only these.")
    ] = None,
    junit: Annotated[Path | None, options.file("Write JUnit XML.")] = None,
    markdown: Annotated[Path | None, options.file("Write Markdown for a pull request.")] = None,
    report: options.Report = None,
    jobs: options.Jobs = None,
    as_json: options.Json = False,
) -> None:
    """Run a baseline's suite again, and say what moved.

    The card, a foreign model's files and the circuits are read again from where they were
    recorded, and a kit from where it is now. Exit status: 0 nothing moved, 1 something did,
    2 a check could not run.
    """
    from pinchoff.regression.baselines import input_files, run_check
    from pinchoff.regression.findings import CheckResult
    from pinchoff.regression.store import FILE_NAME
    from pinchoff.report import regression as formats

    folders = [folder.parent if folder.name == FILE_NAME else folder for folder in folders]
    if card is not None and len(folders) > 1:
        raise InputError("--card goes with one baseline")
    if card is None and (param or without or osdi):
        raise InputError("--param, --without and --osdi change a card: name it with --card")
    outputs = [junit, markdown, report]
    if any(outputs):
        check_destinations(outputs, [path for one in folders for path in input_files(one, card)])

    runs, outcomes = {}, dict[str, CheckResult | str]()
    for folder in folders:
        try:
            model = None if card is None else changed_card(card, param, without, osdi)
            runs[str(folder)] = run_check(folder, model, jobs, pdk_root, device or (), corner or ())
            outcomes[str(folder)] = runs[str(folder)].result
        except PinchoffError as error:  # The other baselines still get their turn.
            note(f"error: {error}")
            outcomes[str(folder)] = str(error)
    # A netlist may read more files than when it was recorded.
    check_destinations(outputs, [path for run in runs.values() for path in run.files])
    # Files come before output to a pipe, and even after an error, so no old pass is left behind.
    if junit:
        write_text(junit, formats.as_junit(outcomes))
    if markdown:
        write_text(markdown, formats.check_page(outcomes).markdown())
    if report:
        formats.check_page(outcomes, runs).write(report)
    if as_json:
        print_json(formats.as_json(outcomes))
    else:
        for name, run in runs.items():
            say(formats.as_text(name, run.result))
    statuses = set(map(formats.status, outcomes.values()))
    raise typer.Exit(2 if "error" in statuses else 1 if "failed" in statuses else 0)
