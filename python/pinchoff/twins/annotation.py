"""Bringing a twin's reported threshold and saturation voltage to the kit's definitions of them."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares

from pinchoff import reference
from pinchoff.base.errors import SimulationError
from pinchoff.fitting.search import Values
from pinchoff.models.model import Model
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import Array
from pinchoff.ngspice.simulator import Circuit
from pinchoff.reference.numerics import thermal_voltage
from pinchoff.reference.scaling import term_shape
from pinchoff.twins.objective import shapes_at
from pinchoff.twins.sampling import KINDS, Samples, takes

_SHAPES = ("l", "s", "x", "w", "lw", "t")
_THRESHOLD = ("dvth", *(f"dvth_{s}" for s in (*_SHAPES, "xx", "n", "y", "xy", "xt")))
_SATURATION = ("kvdss", *(f"kvdss_{s}" for s in _SHAPES))
_NAMES = (("vth",), ("vdsat", "vdss"))
_TRANSISTOR = re.compile(r"^(?:\s*\d+ :)?\s*([mn](?:\.x)?probe(\d+)\b\S*)", re.MULTILINE)
_PULL = 0.02  # towards zero, on a weight; it only decides between shapes that mimic each other


def fit_annotation(
    kit: Model, samples: Samples, values: Values, timeout: float
) -> dict[str, float]:
    """Return `dvth`, `kvdss` and `nvdss` with their weights; nothing if the kit reports neither."""
    rows, analog = np.arange(len(samples.vgs)), np.flatnonzero(KINDS == "analog")
    columns = analog[rows % analog.size]
    vgs, vds, vsb = (v[rows, columns] for v in (samples.vgs, samples.vds, samples.vsb))
    instance = {name: v[:, 0] for name, v in samples.instance.items()}
    vth, vdsat = _reported(kit, instance, np.array([vds, vgs, -vsb]), timeout)
    sizes = {name: instance[name] for name in ("w", "l", "temp")}
    ours = reference.evaluate({**values, **instance}, **sizes, vg=vgs, vd=vds, vs=0, vb=-vsb)
    by = shapes_at(values, instance)

    def basis(names: tuple[str, ...]) -> Array:
        columns = (term_shape(name, by) for name in names[1:])
        return np.column_stack(np.broadcast_arrays(np.ones(rows.size), *columns))

    found: dict[str, float] = {}
    if np.isfinite(vth).all():
        shapes, missing = basis(_THRESHOLD), vth - ours["vth"]
        weights = _solved(lambda x: shapes @ x - missing, len(_THRESHOLD), 0.01)
        found |= dict(zip(_THRESHOLD, weights, strict=True))
    if (vdsat > 0).all():
        shapes, ut = basis(_SATURATION), thermal_voltage(ours["tdev"])
        growing = ours["vdsat"] - 4 * ut

        def errors(x: Array) -> Array:
            return np.asarray(
                np.log((np.exp(shapes @ x[1:]) * growing + np.exp(x[0]) * ut) / vdsat)
            )

        floor, factor, *weights = _solved(errors, 1 + len(_SATURATION), 0.05)
        found |= dict(zip(_SATURATION, [np.exp(factor), *weights], strict=True))
        found["nvdss"] = np.exp(floor)
    table = parameter_table()
    return {name: float(np.clip(v, table[name].low, table[name].high)) for name, v in found.items()}


def _solved(errors: Callable[[Array], Array], count: int, usual: float) -> list[float]:
    """Return the weights that make the errors least; those beyond `usual` count for less."""

    def residuals(x: Array) -> Array:
        return np.append(errors(x), _PULL * x)

    return list(least_squares(residuals, np.zeros(count), loss="soft_l1", f_scale=usual).x)


def _reported(kit: Model, instance: Mapping[str, Array], volts: Array, timeout: float) -> Array:
    """Return the kit's own two figures for each transistor, or NaN. `volts` are d, g and b."""
    given = {kit.placement.fingers if name == "nf" else name: v for name, v in instance.items()}
    w, l, temp = (given.pop(name) for name in ("w", "l", "temp"))
    given = {name: v for name, v in given.items() if takes(kit, name)}
    found = np.full((2, w.size), np.nan)
    for celsius in np.unique(temp):
        lines = [f".temp {celsius}"]
        for row in np.flatnonzero(temp == celsius):
            nodes = [f"d{row}", f"g{row}", "0", f"b{row}"]
            own = {name: float(v[row]) for name, v in given.items()}
            lines.append(kit.placement.line(f"probe{row}", nodes, w[row], l[row], own))
            biases = zip("dgb", kit.polarity * volts[:, row], strict=True)
            lines += [f"v{node}{row} {node}{row} 0 {v}" for node, v in biases]
        with kit.loaded(lines, timeout) as circuit:
            listing = circuit.run(["listing expand"]).log
            inner = {int(row): name for name, row in reversed(_TRANSISTOR.findall(listing))}
            for figure, names in zip(found, _NAMES, strict=True):
                figure[list(inner)] = _first_known(circuit, list(inner.values()), names)
    return found


def _first_known(circuit: Circuit, transistors: list[str], names: tuple[str, ...]) -> Array:
    """Return the output by the first of its names that the kit's model has, or else NaN."""
    for name in names if transistors else ():
        probes = [f"@{one}[{name}]" for one in transistors]
        with suppress(SimulationError):
            vectors = circuit.run(
                ["delete all", *(f"save {p}" for p in probes), "op"], probes
            ).vectors
            return np.concatenate([vectors[probe] for probe in probes])
    return np.full(len(transistors), np.nan)
