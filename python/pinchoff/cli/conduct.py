"""What all commands have in common: their help pages, and how they end on errors and Ctrl-C."""

import functools
import os
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from pinchoff.base.errors import PinchoffError, PinchoffWarning
from pinchoff.cli.output import note


class PlainCommand(TyperCommand):
    """A command whose help shows neither Python's types nor Typer's braces."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [re.sub("[{}]", "", piece) for piece in super().collect_usage_pieces(ctx)]

    def get_help(self, ctx: Any) -> str:
        page = re.sub(r"\s+\[x>=1\]", "", super().get_help(ctx))
        # Blanks in place of `<list[Path]>` keep the columns in line.
        return re.sub(r"<[\w\[\]]+>(?=  )", lambda type_: " " * len(type_[0]), page)


def grouped(jobs: Mapping[str, Sequence[str]]) -> type[TyperGroup]:
    """Return a kind of main command whose help lists the others under their jobs."""

    class Grouped(TyperGroup):
        def format_commands(self, ctx: Any, formatter: Any) -> None:
            width = max(map(len, self.commands))
            for job, names in jobs.items():
                summaries = (self.commands[name].get_short_help_str(100) for name in names)
                with formatter.section(job):
                    rows = zip((name.ljust(width) for name in names), summaries, strict=True)
                    formatter.write_dl(list(rows))

    return Grouped


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that status 1 can only mean a failed check: `raise typer.Exit(1)`."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", PinchoffWarning)
                warnings.showwarning = _warning_printer()
                try:
                    command(**options)
                finally:
                    sys.stdout.flush()
        except (typer.Exit, typer.Abort, typer.BadParameter):
            raise
        except KeyboardInterrupt:
            _fail("interrupted", 130)
        except BrokenPipeError:
            _discard_output()
            raise typer.Exit(141) from None
        except PinchoffError as error:
            _fail(f"error: {error}")
        except OSError as error:
            _discard_output()
            _fail(f"error: {error.filename or 'cannot go on'}: {error.strerror or error}")
        except MemoryError:
            _fail("error: out of memory; ask for fewer points")
        except Exception:
            traceback.print_exc()
            _fail("error: this is a fault in Pinchoff; please report it with the lines above")

    return run


def _fail(message: str, status: int = 2) -> NoReturn:
    note(message)
    raise typer.Exit(status) from None


def _discard_output() -> None:
    """Keep Python from failing again, at exit, on output that cannot be written."""
    if sys.stdout is sys.__stdout__:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def _warning_printer() -> Callable[..., None]:
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        line = " ".join(str(message).split())
        if line not in seen:
            seen.add(line)
            note(f"warning: {line}")

    return show
