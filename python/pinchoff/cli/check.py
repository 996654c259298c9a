"""`pinchoff check`."""

from contextlib import suppress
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
    from pinchoff.models.card_file import locate_card
    from pinchoff.regression.baselines import Comparison, run_check
    from pinchoff.regression.store import FILE_NAME, files_read
    from pinchoff.report import regression as formats

    folders = [folder.parent if folder.name == FILE_NAME else folder for folder in folders]
    if card is not None and len(folders) > 1:
        raise InputError("--card goes with one baseline")
    if card is None and (param or without or osdi):
        raise InputError("--param, --without and --osdi change a card: name it with --card")
    outputs, inputs = [junit, markdown, report], []
    with suppress(InputError):  # A card that is not there is the check's error, and is reported.
        inputs += [] if card is None else [locate_card(card)[0]]
    if any(outputs):
        check_destinations(outputs, [*inputs, *(p for one in folders for p in files_read(one))])

    outcomes: dict[str, Comparison | str] = {}
    for folder in folders:
        try:
            model = None if card is None else changed_card(card, param, without, osdi)
            run = run_check(folder, model, jobs, pdk_root, device or (), corner or ())
        except PinchoffError as error:  # The other baselines still get their turn.
            note(f"error: {error}")
            outcomes[str(folder)] = str(error)
        else:
            check_destinations(outputs, run.files)  # A netlist may read more than when recorded.
            outcomes[str(folder)] = run
    # Files come before output to a pipe, and even after an error, so no old pass is left behind.
    if junit:
        write_text(junit, formats.as_junit(outcomes))
    if markdown:
        write_text(markdown, formats.check_page(outcomes).markdown())
    if report:
        formats.check_page(outcomes, whole=True).write(report)
    if as_json:
        print_json(formats.as_json(outcomes))
    for name, outcome in outcomes.items():
        if not as_json and not isinstance(outcome, str):
            say(formats.as_text(name, outcome.result))
    raise typer.Exit(max(map(formats.exit_status, outcomes.values())))
