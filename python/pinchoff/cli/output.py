"""How commands print, and write their files."""

import json
import sys
from collections.abc import Callable, Iterable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pinchoff.base.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pinchoff.report.page import Page


def say(text: str) -> None:
    """Print a result, with any control characters from users' files spelt out."""
    print(printable(text), flush=True)


def note(message: str) -> None:
    """As `say`, on stderr."""
    print(printable(message), file=sys.stderr)


def wrote(files: Iterable[Path]) -> str:
    """Name the files that a command has written."""
    return f"wrote {', '.join(map(str, files))}"


def public_fields(result: Any) -> dict[str, object]:
    """Return the fields of a dataclass that do not start with an underscore."""
    return {f.name: getattr(result, f.name) for f in fields(result) if f.name[0] != "_"}


def print_json(result: object) -> None:
    """Print strict JSON. Paths become text, arrays lists, and NaN and infinity null."""

    def plain(value: Any) -> object:
        return value.tolist() if hasattr(value, "tolist") else str(value)

    finite = json.loads(json.dumps(result, default=plain), parse_constant=lambda _: None)
    print(json.dumps(finite, indent=2))


def check_plot(plot: Path | None) -> None:
    """Refuse a --plot of no known format, before any work is done."""
    if plot is not None:
        from pinchoff.report.figures import check_figure_path

        check_figure_path(plot)


def write_plot_and_report(
    plot: Path | None,
    figure: Callable[[], "Figure"],
    report: Path | None,
    page: Callable[[], "Page"],
) -> None:
    """Draw and write whichever of the two was asked for."""
    from pinchoff.report.figures import save_figure

    if plot is not None:
        save_figure(figure(), plot)
    if report is not None:
        page().write(report)
