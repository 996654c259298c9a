"""`pinchoff table`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pinchoff.base.errors import InputError
from pinchoff.cli import options
from pinchoff.cli.model_options import takes_model
from pinchoff.cli.output import print_json, say, wrote

if TYPE_CHECKING:
    from pinchoff.models.model import Model


@takes_model
def command(
    model: "Model",
    w: options.OneW = None,
    l: options.L = None,
    vgs: Annotated[
        str | None, options.text("--vgs", "VALUES", "Gate bias; by default off to the supply.")
    ] = None,
    vds: Annotated[
        str | None, options.text("--vds", "VALUES", "Drain bias; by default 0 to the supply.")
    ] = None,
    vsb: Annotated[
        str | None, options.text("--vsb", "VALUES", "Reverse body bias; by default 0,0.2,0.4.")
    ] = None,
    temp: options.OneTemp = None,
    settings: options.Set = None,
    no_noise: Annotated[
        bool, typer.Option("--no-noise", help="Leave out noise, which halves the time on BSIM4.")
    ] = False,
    terminals: Annotated[
        bool, typer.Option("--terminals", help="Measure at the terminals, taking no faster way.")
    ] = False,
    output: Annotated[Path | None, options.output("Write .mat (pygmid), .nc or .csv.")] = None,
    report: options.Report = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    timeout: options.Timeout = None,
    as_json: options.Json = False,
) -> None:
    """Make a gm/ID look-up table, or a page of design charts.

    VALUES is a number, a list (0,0.2) or a range (start:stop:step), with SPICE suffixes. Voltages
    are magnitudes for either polarity. After an interruption, the same command resumes.
    """
    from pinchoff.ngspice.pool import start_early

    start_early()
    from pinchoff.tables.device import TableDevice
    from pinchoff.tables.running import as_dataset, plan_table, run_table

    files = [path for path in (output, report) if path is not None]
    if not files:
        raise InputError("nothing to write: give -o FILE (.mat, .nc or .csv) or --report FILE")
    instance = options.instance_values(settings)
    device = TableDevice.checked(model, w, temp, instance, noise=not no_noise, terminals=terminals)
    plan = plan_table(device, {"l": l, "vgs": vgs, "vds": vds, "vsb": vsb})
    result = run_table(plan, output, jobs=jobs, cluster=cluster, timeout=timeout)
    if report is not None:
        from pinchoff.report.design_charts import design_page

        with as_dataset(result) as table:
            design_page(table).write(report)

    if as_json:
        summary = {"model": model.name, "points": plan.points, "files": files}
        print_json(summary | {"w": device.w, "temp": device.temp, "axes": plan.axes})
    else:
        grid = " x ".join(f"{axis.size} {name}" for name, axis in plan.axes.items())
        say(f"{model.name}: {plan.points:,} points ({grid}); {wrote(files)}")
