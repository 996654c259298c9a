"""`pinchoff read`."""

from pathlib import Path
from typing import Annotated

import typer

from pinchoff.base.errors import InputError
from pinchoff.base.files import check_destinations, check_suffix
from pinchoff.cli import options
from pinchoff.cli.data_options import Polarity, takes_reading
from pinchoff.cli.output import check_plot, print_json, public_fields, say
from pinchoff.data.readers.options import ReadOptions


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
    for folder in data:
        if output is not None and output.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"{output} would be read as more data of {folder}; put it elsewhere")
    result = read(
        data, exclude=exclude or (), w=w, l=l, temp=temp, polarity=polarity, reading=reading
    )
    check_destinations([output, plot], result._data.files)  # A TOML file stands for its folder.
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
