"""Bringing a twin's reported threshold and saturation voltage to the kit's definitions of them."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from pinchoff.engines import evaluate
from pinchoff.fitting.biases import shapes_at
from pinchoff.fitting.search import Values
from pinchoff.models.model import Model
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import Array
from pinchoff.reference.numerics import thermal_voltage
from pinchoff.reference.scaling import term_shape
from pinchoff.twins.errors import outputs_at
from pinchoff.twins.sampling import Samples

_SHAPES = ("l", "s", "x", "w", "lw", "t")
_THRESHOLD = ("dvth", *(f"dvth_{s}" for s in (*_SHAPES, "xx", "n", "y", "xy", "xt")))
_SATURATION = ("kvdss", *(f"kvdss_{s}" for s in _SHAPES))
_PULL = 0.06  # towards zero, on a weight; it only decides between shapes that mimic each other


def fit_annotation(
    kit: Model, samples: Samples, values: Values, timeout: float
) -> dict[str, float]:
    """Return `dvth`, `kvdss` and `nvdss` with their weights; nothing if the kit reports neither."""
    analog, names = samples.of_kinds(["analog"]), ["vth_model", "vdsat"]
    reported = evaluate(kit, analog.points(kit, {}), names, by=["saved"], timeout=timeout)
    vth, vdsat = (reported[name].ravel() for name in names)
    ours = {k: v.ravel() for k, v in outputs_at(analog, values, ["vth", "vdsat", "tdev"]).items()}
    by, level = shapes_at(values, analog.instance), np.ones_like(analog.vgs)

    def basis(names: tuple[str, ...]) -> Array:
        columns = (level * term_shape(name, by) for name in names[1:])
        return np.column_stack([column.ravel() for column in (level, *columns)])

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
