"""`pinchoff read`, and the options of reading that `fit` and `compare` take too."""

import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from pinchoff.base.errors import InputError
from pinchoff.base.files import check_destinations, check_suffix
from pinchoff.cli import options
from pinchoff.cli.options import text
from pinchoff.cli.output import check_plot, print_json, public_fields, say
from pinchoff.data.readers import ReadOptions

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
    columns, patterns = _columns(column or ()), tuple(pattern or ())
    reading = ReadOptions(
        vg=vg, vd=vd, vs=vs, vb=vb, columns=columns, pattern=patterns, skip_bad=skip_bad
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


@takes_reading
def command(
    data: Annotated[
        list[Path], typer.Argument(metavar="DATA", help="Folders or files of measurements.")
    ],
    output: Annotated[Path | None, options.output("Write every point to one .csv file.")] = None,
    exclude: options.Exclude = None,
    w: options.OneW = None,
    l: options.OneL = None,
    temp: options.OneTemp = None,
    polarity: Polarity = None,
    reading: ReadOptions | None = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Show what files of measurements hold, as `fit` reads them.

    Lists the devices, their curves and ranges, and all that was assumed or left out. Options
    stand in where a file states nothing.
    """
    from pinchoff.fitting.measurements import read

    check_suffix(output, (".csv",))
    check_destinations([output, plot], data)
    check_plot(plot)
    # A TOML file that is given alone stands for its folder.
    for folder in [data[0].parent] if [p.suffix.lower() for p in data] == [".toml"] else data:
        if output is not None and output.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"{output} would be read as more data of {folder}; put it elsewhere")
    result = read(
        data, exclude=exclude or (), w=w, l=l, temp=temp, polarity=polarity, reading=reading
    )
    if plot is not None:
        from pinchoff.report.figures import save_figure
        from pinchoff.report.measured import measured_figure

        save_figure(measured_figure(result._data), plot)
    if output is not None:
        result.write_csv(output)
    files = [path for path in (output, plot) if path is not None]
    if as_json:
        print_json(public_fields(result) | {"files": files})
    else:
        say(f"{result!r}\nWrote {' and '.join(map(str, files))}" if files else repr(result))
