"""The options that say what files of measurements leave unsaid, for the commands that read them."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from pinchoff.base.errors import InputError
from pinchoff.cli.options import text
from pinchoff.data.readers.options import ReadOptions

Polarity = Annotated[str | None, text("--polarity", "n|p", "p reads data of magnitudes as a pMOS.")]


def _reading_from_options(
    vg: Annotated[str | None, text("--vg", "VOLTS", "Gate voltage, if a file states none.")] = None,
    vd: Annotated[str | None, text("--vd", "VOLTS", "Drain voltage, the same.")] = None,
    vs: Annotated[str | None, text("--vs", "VOLTS", "Source voltage, the same.")] = None,
    vb: Annotated[str | None, text("--vb", "VOLTS", "Bulk voltage, the same.")] = None,
    column: Annotated[
        list[str] | None,
        text("--column", "NAME=QUANTITY", "What a column holds: V1=vg, 2=id:mA. Repeatable."),
    ] = None,
    pattern: Annotated[
        list[str] | None,
        text("--pattern", "PATTERN", "Values in paths, as '{temp}/{device}.csv'. Repeatable."),
    ] = None,
    skip_bad: Annotated[
        bool, typer.Option("--skip-bad", help="List and leave out files that cannot be read.")
    ] = False,
) -> ReadOptions | None:
    reading = ReadOptions(
        vg=vg,
        vd=vd,
        vs=vs,
        vb=vb,
        columns=_columns(column or ()),
        pattern=tuple(pattern or ()),
        skip_bad=skip_bad,
    )
    return None if reading == ReadOptions() else reading


def takes_reading(command: Callable[..., None]) -> Callable[..., None]:
    """Offer these options in place of a command's parameter `reading`, which is None without."""
    added = inspect.signature(_reading_from_options).parameters
    parameters = [
        one
        for own in inspect.signature(command).parameters.values()
        for one in (added.values() if own.name == "reading" else [own])
    ]

    @functools.wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        reading = _reading_from_options(**{name: options.pop(name) for name in added})
        command(*arguments, reading=reading, **options)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _columns(settings: Sequence[str]) -> dict[str | int, str]:
    columns: dict[str | int, str] = {}
    for setting in settings:
        parts = setting.split(",")
        is_list = "(" not in setting and all(part.count("=") == 1 for part in parts)
        for part in parts if is_list else [setting]:
            # Either side may hold a bias, but a number holds nothing else.
            by_number = part.partition("=")[0].strip().isdecimal()
            key, equals, name = part.partition("=") if by_number else part.rpartition("=")
            if not equals or key.strip() in columns:
                raise InputError(f"--column takes NAME=QUANTITY, once for each name, not {part!r}")
            columns[key.strip()] = name.strip()
    return columns
