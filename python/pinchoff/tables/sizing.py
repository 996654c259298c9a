"""Finding the width and gate bias at which a transistor meets two targets.

A transistor does not scale exactly with its width, so nothing is read from a table: each trial
width is simulated, and the result is the operating point of the device that is returned.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.optimize import root_scalar

from pinchoff.base.errors import InputError, SimulationError
from pinchoff.base.numbers import engineering
from pinchoff.models.loading import ModelLike
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import Array, one_value
from pinchoff.tables.device import Axes, Device, check_magnitudes

_UNITS = {"gm_id": "S/A", "ic": "", "gm": "S", "id": "A", "w": "m"}
_COARSE_STEP = 0.02  # V
_FINE_POINTS = 9
_TOLERANCE = 1e-4
_NARROWEST = 1e-7  # m; for a model that does not say
# In the EKV charge model, gm/Id has this share of its weak-inversion value at IC = 1.
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Sizing:
    """A sized transistor and its operating point, as magnitudes in SI units and Celsius.

    `gain` is gm/gds. `sid_*` is the drain's noise current in A^2/Hz and `vn_*` the same noise
    at the gate in V/sqrt(Hz), with flicker at 1 Hz. A foreign model has no `vdsat`: it is NaN.
    """

    w: float
    l: float
    temp: float
    vgs: float
    vds: float
    vsb: float
    id: float
    gm: float
    gds: float
    gmb: float
    gm_id: float
    ic: float
    vth: float
    vdsat: float
    gain: float
    ft: float
    cgg: float
    cgs: float
    cgd: float
    cdd: float
    css: float
    sid_white: float
    sid_flicker: float
    vn_white: float
    vn_flicker: float


def size(
    model: ModelLike,
    *,
    l: float | str,
    gm: float | str | None = None,
    id: float | str | None = None,
    gm_id: float | str | None = None,
    ic: float | str | None = None,
    w: float | str | None = None,
    vds: float | str | None = None,
    vsb: float | str = 0.0,
    temp: float | str | None = None,
    instance: Mapping[str, float] | None = None,
) -> Sizing:
    """Size a transistor from any two of gm, id, gm_id, ic and w, except gm_id with ic.

    `model` is as for `sweep`. Voltages and the current are magnitudes; `vds` is by default half
    the supply. A target that cannot be met raises `InputError`, which says what can.
    """
    targets = _targets({"gm_id": gm_id, "ic": ic, "gm": gm, "id": id, "w": w})
    device = Device.checked(model, targets.pop("w", None), temp, instance)
    given = {"l": l, "vds": device.model.supply / 2 if vds is None else vds, "vsb": vsb}
    held = {name: np.array([one_value(value, name)]) for name, value in given.items()}
    check_magnitudes("vsb", held["vsb"])
    if held["vds"][0] <= 0:
        raise InputError("vds must be above 0: it is a magnitude, for a PMOS too")
    level, *amount = (_Target(*item) for item in targets.items())
    try:
        sized = _find_width(device, held, level, amount[0]) if amount else device
        bias = _find_bias(sized, held, level)
        _check_reach(sized, held, level, bias)
    except (InputError, SimulationError):
        # A level that is out of reach leads to absurd widths, so judge it at the usual one.
        _check_reach(device, held, level, _find_bias(device, held, level))
        raise
    result = _operating_point(sized, held, bias)
    _check_met(result, [level, *amount])
    sized.warn_if_extrapolated({**held, "vgs": bias.vgs})
    return result


class _Target(NamedTuple):
    name: str
    value: float

    def __str__(self) -> str:
        return f"{self.name} = {_text(self.name, self.value)}"


class _Bias(NamedTuple):
    """The gate bias nearest to a target, what it gives, and the targets that could be met."""

    vgs: float
    found: Mapping[str, float]
    reach: tuple[float, float]
    specific_current: float


def _targets(given: Mapping[str, float | str | None]) -> dict[str, float]:
    """Return the target that sets the gate bias, then the one that sets the width."""
    targets = {name: one_value(value, name) for name, value in given.items() if value is not None}
    if len(targets) != 2 or targets.keys() == {"gm_id", "ic"}:
        raise InputError(
            "give two of gm, id, gm_id, ic and w, such as --gm 1m --gm-id 15; "
            "gm_id and ic both set the inversion level, so take only one of those"
        )
    for name, value in targets.items():
        if value <= 0:
            raise InputError(f"{name} must be above 0: it is a magnitude, for a PMOS too")
    if targets.keys() == {"gm", "id"}:
        return {"gm_id": targets["gm"] / targets["id"], "id": targets["id"]}
    return targets


def _find_width(device: Device, held: Axes, level: _Target, amount: _Target) -> Device:
    """Return the device whose width gives the amount of gm or current, or comes nearest to it."""
    finger = device.model.smallest("w") or _NARROWEST
    limits = finger * device.model.fingers(device.instance), parameter_table()["w"].high

    def resized(log_width: float) -> Device:
        return replace(device, w=float(np.clip(math.exp(min(log_width, 0)), *limits)))

    @functools.cache
    def excess(log_width: float) -> float:
        trial = resized(log_width)
        found = _find_bias(trial, held, level).found[amount.name]
        # Past a limit, go on in proportion, so that there is always a root.
        return math.log(found / trial.w) - math.log(amount.value) + log_width

    start = math.log(device.w)
    guess = start - excess(start)
    if abs(guess - start) < 1e-7:
        return resized(start)
    solution = root_scalar(excess, x0=start, x1=guess, method="secant", xtol=1e-6, maxiter=25)
    return resized(solution.root)


def _find_bias(device: Device, held: Axes, level: _Target) -> _Bias:
    """Bracket the level on a sweep of the gate, then interpolate on a fine one."""
    supply = device.model.supply
    coarse = np.linspace(0, supply, math.ceil(supply / _COARSE_STEP) + 2)
    curves = _curves(device, held, coarse)
    # Below the peak of gm/Id the current is leakage, and the same gm/Id comes round again.
    usable = (curves["id"] > 0) & (curves["gm"] > 0)
    first = int(np.where(usable, curves["gm_id"], 0).argmax())
    count = int(np.logical_and.accumulate(usable[first:]).sum())
    if count < 2:
        raise InputError(
            f"{device.model.name} does not turn on between vgs = 0 and {supply:g} V; "
            "check its polarity and supply"
        )
    specific = _specific_current(curves["gm_id"][first:][:count], curves["id"][first:][:count])
    if "ic" not in curves and level.name == "ic" and math.isnan(specific):
        raise InputError(f"{device.model.name} does not reach ic = 1, which is needed to define ic")
    curves.setdefault("ic", curves["id"] / specific)
    start = first if level.name == "gm_id" else first - _run_before(usable, first)
    values = curves[level.name][start : first + count]
    reach = float(values.min()), float(values.max())
    goal = float(np.clip(level.value, *reach))
    cell = start + int(((values[:-1] - goal) * (values[1:] - goal) <= 0).argmax())

    fine = np.linspace(coarse[cell], coarse[cell + 1], _FINE_POINTS)
    curves = _curves(device, held, fine)
    curves.setdefault("ic", curves["id"] / specific)
    miss = np.log(curves[level.name] / goal)
    roots = CubicSpline(fine, miss).roots(extrapolate=False)
    vgs = float(roots[0] if roots.size else fine[np.abs(miss).argmin()])
    found = {k: math.exp(CubicSpline(fine, np.log(curves[k]))(vgs)) for k in ("id", "gm")}
    return _Bias(vgs, found, reach, specific)


def _run_before(flags: NDArray[np.bool_], index: int) -> int:
    """Count the true flags that come directly before an index."""
    return int(np.logical_and.accumulate(flags[:index][::-1]).sum())


def _curves(device: Device, held: Axes, vgs: Array) -> dict[str, Array]:
    names = [name for name in ("id", "gm", "ic") if name in device.quantities]
    try:
        found = device.simulate({**held, "vgs": vgs}, names)
    except SimulationError as error:
        raise SimulationError(f"at w = {_text('w', device.w)}, {error}") from error
    curves = {name: values.ravel() for name, values in found.items()}
    return curves | {"gm_id": curves["gm"] / np.where(curves["id"] > 0, curves["id"], np.inf)}


def _specific_current(gm_id: Array, current: Array) -> float:
    """Return the current at IC = 1 as the terminals show it, given curves from gm/Id's peak on."""
    below = int((gm_id < _GOLDEN * gm_id[0]).argmax())
    if below == 0:
        return math.nan
    near = slice(max(below - 3, 0), below + 3)
    steps = np.arange(gm_id.size)[near]
    place = CubicSpline(steps, gm_id[near]).solve(_GOLDEN * gm_id[0], extrapolate=False)[0]
    return math.exp(CubicSpline(steps, np.log(current[near]))(place))


def _operating_point(device: Device, held: Axes, bias: _Bias) -> Sizing:
    axes = {**held, "vgs": np.array([bias.vgs])}
    at = {k: v.item() for k, v in {**axes, **device.simulate(axes, device.quantities)}.items()}
    gm = at["gm"]
    at = {"vdsat": math.nan, "ic": at["id"] / bias.specific_current} | at
    at |= {
        "w": device.w,
        "temp": device.temp,
        "gm_id": gm / at["id"],
        "gain": gm / at["gds"] if at["gds"] else math.inf,
        "ft": gm / (2 * math.pi * at["cgg"]) if at["cgg"] else math.inf,
        "vn_white": math.sqrt(at["sid_white"]) / gm,
        "vn_flicker": math.sqrt(at["sid_flicker"]) / gm,
    }
    return Sizing(**{name: at[name] for name in Sizing.__dataclass_fields__})


def _check_reach(device: Device, held: Axes, level: _Target, bias: _Bias) -> None:
    if not bias.reach[0] <= level.value <= bias.reach[1]:
        low, high = (_text(level.name, end) for end in bias.reach)
        raise InputError(
            f"{level} is out of reach: with w = {_text('w', device.w)}, "
            f"l = {_text('w', held['l'][0])} and vds = {held['vds'][0]:g} V, "
            f"a gate from 0 to {device.model.supply:g} V gives {low} to {high}"
        )


def _check_met(result: Sizing, targets: list[_Target]) -> None:
    reached = [_Target(name, getattr(result, name)) for name, _ in targets]
    if not np.allclose([x.value for x in reached], [x.value for x in targets], _TOLERANCE, 0):
        asked, nearest = (" with ".join(map(str, each)) for each in (targets, reached))
        raise InputError(
            f"{asked} is out of reach: the nearest is {nearest}, at w = {_text('w', result.w)}; "
            "change the length or the inversion level"
        )


def _text(name: str, value: float) -> str:
    unit = _UNITS[name]
    return f"{value:.4g} {unit}".strip() if name in ("gm_id", "ic") else engineering(value, unit, 4)
