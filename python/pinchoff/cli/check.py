"""`pinchoff check`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pinchoff.base.errors import InputError, PinchoffError
from pinchoff.base.files import write_text
from pinchoff.cli import options
from pinchoff.cli.output import (
    check_destinations,
    note,
    print_json,
    say,
)

if TYPE_CHECKING:
    from pinchoff.regression.kit_guard import KitComparison
    from pinchoff.regression.verify import Comparison


def command(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR", help="Folders from `pinchoff baseline`.")
    ],
    card: Annotated[
        str | None,
        typer.Option("--card", metavar="CARD", help="Check this card instead of the recorded one."),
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
    from pinchoff.regression.store import FILE_NAME
    from pinchoff.regression.verify import input_files, run_check
    from pinchoff.report import regression as formats

    folders = [folder.parent if folder.name == FILE_NAME else folder for folder in folders]
    if card is not None and len(folders) > 1:
        raise InputError("--card goes with one baseline")
    if junit or markdown or report:
        inputs = [path for folder in folders for path in input_files(folder, card)]
        check_destinations([junit, markdown, report], inputs)

    narrowing: dict[str, Any] = {
        "pdk_root": pdk_root,
        "devices": device or (),
        "corners": corner or (),
    }
    runs = {
        str(folder): _run(partial(run_check, folder, card, jobs, **narrowing)) for folder in folders
    }
    outcomes = {name: run if isinstance(run, str) else run.result for name, run in runs.items()}
    # Files come before output to a pipe, and even after an error, so no old pass is left behind.
    if junit:
        write_text(junit, formats.as_junit(outcomes))
    if markdown:
        write_text(markdown, formats.as_markdown(outcomes))
    if report:
        from pinchoff.report.regression_page import regression_page

        regression_page(runs).write(report)
    if as_json:
        print_json(formats.as_json(outcomes))
    else:
        for name, outcome in outcomes.items():
            if not isinstance(outcome, str):
                say(formats.as_text(name, outcome))
    statuses = set(map(formats.status, outcomes.values()))
    raise typer.Exit(2 if "error" in statuses else 1 if "failed" in statuses else 0)


def _run(check: Callable[[], "Comparison | KitComparison"]) -> "Comparison | KitComparison | str":
    """Return the comparison, or why there is none: the other baselines still get their turn."""
    try:
        return check()
    except PinchoffError as error:
        note(f"error: {error}")
        return str(error)
