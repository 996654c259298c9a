"""The `pinchoff` command. Each subcommand is the function `command` in a module of its name."""

import gc
import io
import signal
import sys
from importlib import import_module
from typing import Annotated

import typer

from pinchoff import __version__
from pinchoff.cli.conduct import PlainCommand, grouped, guarded

# To add a command, add its module's name. `--help` lists them in this order.
JOBS = {
    "Get started": ["demo", "setup", "build", "ngspice"],
    "Design circuits": ["kits", "twin", "size", "table", "sweep", "campaign"],
    "Make a card": ["read", "fit", "card", "compare"],
    "Guard a model or a kit": ["qa", "baseline", "check"],
}
COMMANDS = [name for names in JOBS.values() for name in names]

app = typer.Typer(
    help="A charge-based MOSFET model for ngspice, and the tools around it.",
    epilog="Exit status: 0 done or passed, 1 a check failed, 2 could not run.",
    cls=grouped(JOBS),
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"pinchoff {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


for _name in COMMANDS:
    _command = guarded(import_module(f"{__name__}.{_name}").command)
    _settings = {"ignore_unknown_options": _name == "ngspice"}
    app.command(_name, cls=PlainCommand, context_settings=_settings)(_command)


def main() -> None:
    """Run the command line."""
    gc.set_threshold(50_000)  # Imports make no garbage, and searching for it slows the start.
    # Unwind on a polite kill, so that workers and half-written files are cleaned up.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # A name that the terminal cannot show must not cost the user the result.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="pinchoff")
    finally:
        gc.freeze()  # Or Python would search all of NumPy and SciPy for garbage as it ends.
