"""A sweep as one readable netlist for the bare ngspice program."""

import itertools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from pinchoff.base.errors import warn
from pinchoff.models.model import Model
from pinchoff.models.points import VOLTAGES, Grid, even_step
from pinchoff.models.spice_text import spice_number
from pinchoff.toolchain.locate import for_program


def sweep_netlist(
    model: Model, grid: Grid, outputs: Sequence[str], instance: Mapping[str, float]
) -> str:
    """Return a deck that prints a table for each size and each value of the slower axes.

    It prints those of `outputs` that the model reports, or else the drain current.
    """
    lines = [f"* Pinchoff sweep of {model.name}. Run it with: ngspice -b FILE", *_library(model)]
    lines += [f"{name} {name[1]} 0 0" for name in VOLTAGES]
    saved, prints = ["v(g) v(d) v(s) v(b)"], []
    for n, (w, l) in enumerate(itertools.product(grid.axes["w"], grid.axes["l"]), start=1):
        lines += [
            f"vmeter{n} d d{n} 0",
            model.placement.line(str(n), [f"d{n}", "g", "s", "b"], w, l, instance),
        ]
        probes = [f"@n{n}[{name}]" for name in outputs if name in model.reports]
        saved.append(" ".join(probes) or f"i(vmeter{n})")
        prints += [
            f"echo w={w:.12g} l={l:.12g} temp=$each_temp",
            f"print col {saved[0]} {saved[-1]}",
        ]
    lines += [".options reltol=1e-6 gmin=1e-30", *(f".save {probes}" for probes in saved)]
    lines += [f".option {option}" for option in model.sources.options]
    lines += [
        ".control",
        *(f"pre_osdi {_plugin_path(for_program(path))}" for path in model.compiled_plugins()),
    ]
    lines += [f"set num_threads=1 numdgt=12 nobreak width={24 * (len(outputs) + 8)}"]
    return "\n".join([*lines, *_loops(grid, prints), "quit", ".endc", ".end", ""])


def _library(model: Model) -> list[str]:
    """Name the files where ngspice can spell them and needs them whole; else copy their text."""
    sources = model.sources
    notes = [f"* Put this in .spiceinit: set {setting}" for setting in sources.startup]
    plain = all(re.fullmatch(r"[\w./+@~-]+", str(path), re.ASCII) for path, _ in sources.files)
    if sources.only or not plain:
        return [*notes, model.library.text]
    files = [f'.lib "{p}" {part}' if part else f'.include "{p}"' for p, part in sources.files]
    return [*notes, *files, *sources.text.splitlines()]


def _loops(grid: Grid, prints: list[str]) -> list[str]:
    steps = {name: step for name in VOLTAGES if (step := even_step(grid.axes[name]))}
    swept = max(steps, key=lambda name: grid.axes[name].size, default=None)
    analysis = "op"
    if swept:
        values, step = grid.axes[swept], steps[swept]
        # Half a step more keeps round-off from dropping the last point.
        analysis = f"dc {swept} {values[0]:.15g} {values[-1] + step / 2:.15g} {step:.15g}"
    lines = [analysis, *prints, "destroy all"]
    for name in reversed([name for name in ("temp", *VOLTAGES) if name != swept]):
        listed = list(map(spice_number, grid.axes[name]))
        setting = "option temp =" if name == "temp" else f"alter {name} dc ="
        if len(listed) == 1 and name != "temp":
            lines = [f"{setting} {listed[0]}", *lines]
        else:
            body = [f"  {line}" for line in (f"{setting} $each_{name}", *lines)]
            lines = [f"foreach each_{name} {' '.join(listed)}", *body, "end"]
    return lines


def _plugin_path(path: Path) -> str:
    if not re.fullmatch(r"[\w ./+@~-]+", str(path), re.ASCII):
        message = f"ngspice cannot spell {path}; copy it beside the netlist as plugin.osdi"
        warn(message)
        return "./plugin.osdi"
    return f"'{path}'" if " " in str(path) else str(path)
