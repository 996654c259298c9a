"""`pinchoff sweep`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pinchoff.base.errors import InputError
from pinchoff.base.files import check_suffix, write_text
from pinchoff.base.text import counted
from pinchoff.cli import options
from pinchoff.cli.model_options import takes_model
from pinchoff.cli.output import check_plot, print_json, say, wrote

if TYPE_CHECKING:
    from pinchoff.models.model import Model

_MAX_JSON_VALUES = 2_000_000


@takes_model
def command(
    model: "Model",
    w: options.W = None,
    l: options.L = None,
    temp: options.Temp = None,
    vg: options.Vg = None,
    vd: options.Vd = None,
    vs: options.Vs = None,
    vb: options.Vb = None,
    settings: options.Set = None,
    outputs: Annotated[
        str | None, typer.Option(metavar="NAMES", help="Only these outputs, as id,gm,cgg.")
    ] = None,
    engine: Annotated[
        str, typer.Option(metavar="NAME", help="ngspice, direct (the plugin) or reference (NumPy).")
    ] = "ngspice",
    output: Annotated[Path | None, options.output("Write .csv or .nc.")] = None,
    plot: options.Plot = None,
    effects: Annotated[
        bool, typer.Option("--effects", help="Plot a card with and without each of its effects.")
    ] = False,
    netlist: Annotated[Path | None, options.file("Write a deck for bare ngspice.")] = None,
    as_json: options.Json = False,
) -> None:
    """Sweep a transistor over size, temperature and bias.

    VALUES is a number, a list (0.05,1.2) or a range (start:stop:step), with SPICE suffixes.
    Voltages are true terminal voltages, so negative for a PMOS with its source at 0. By default
    the gate goes from 0 to the supply, with the drain at the supply, at 27 C. With no file to
    write, the CSV goes to the standard output.
    """
    from pinchoff.ngspice.pool import start_early

    if engine != "reference":
        start_early()
    from pinchoff.data.writers.results import check_csv_size, print_csv, write_csv, write_netcdf
    from pinchoff.models.points import AXES
    from pinchoff.sweeps import SHORT_CHANNEL_EFFECTS, plan_sweep

    axes = dict(zip(AXES, (w, l, temp, vg, vd, vs, vb), strict=True))
    plan = plan_sweep(model, axes, outputs, options.instance_values(settings), engine)
    files = [path for path in (output, plot, netlist) if path is not None]
    points, width = plan.grid.size, len(AXES) + len(plan.outputs)
    check_suffix(output, (".csv", ".nc"))
    if as_json and not files and points * width > _MAX_JSON_VALUES:
        raise InputError(f"JSON output has a limit of {_MAX_JSON_VALUES:,} values; use -o FILE")
    if not files or (output is not None and output.suffix.lower() == ".csv"):
        check_csv_size(points, width)
    check_plot(plot)
    if plot is not None:
        from pinchoff.report.figures import save_figure
        from pinchoff.report.sweep import check_curve_count, effects_figure, sweep_figure

        check_curve_count(plan.grid.shape)
    elif effects:
        raise InputError("--effects needs --plot; for the numbers, use --without")

    others = {title: plan.without(name) for name, title in SHORT_CHANNEL_EFFECTS.items() if effects}
    deck = plan.netlist() if netlist else ""
    result = plan.run()
    if plot is not None:
        without = {title: other.run().dataset() for title, other in others.items()}
        whole = result.dataset()
        save_figure(effects_figure(whole, without) if effects else sweep_figure(whole), plot)
    if output is not None and output.suffix.lower() == ".nc":
        write_netcdf(result.dataset(), output)
    elif output is not None:
        write_csv(result, output, AXES)
    if netlist is not None:
        write_text(netlist, deck)

    summary = {"model": model.name, "engine": engine, "points": points, "files": files}
    if as_json:
        names = () if files else (*AXES, *result.variables)
        columns = {name: result.spread(name).ravel() for name in names}
        print_json(summary if files else summary | {"data": columns})
    elif files:
        say(f"{model.name}: {counted(points, 'point')}; {wrote(files)}")
    else:
        print_csv(result, sys.stdout, AXES)
