"""Finding the width and gate bias at which a transistor meets two targets.

A transistor does not scale exactly with its width, so nothing is read from a table: each trial
width is simulated, and the result is the operating point of the device that is returned.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike, NDArray

from pinchoff.base.errors import InputError, SimulationError, warn
from pinchoff.base.numbers import engineering
from pinchoff.models.loading import ModelLike
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import Array, AxisLike, checked_axis, one_value
from pinchoff.tables.device import (
    Axes,
    TableDevice,
    check_magnitudes,
    entries,
    gate_sweep,
    specific_current,
)

_UNITS = {"gm_id": "S/A", "ic": "", "gm": "S", "id": "A", "w": "m"}
MAX_LENGTHS = 200
_FINE_POINTS = 7
_TOLERANCE = 1e-4
_MOST_WIDTHS = 25
_NARROWEST = 1e-7  # m; for a model that does not say


@dataclass(frozen=True)
class Sizing:
    """A sized transistor and its operating point, as magnitudes in SI units and Celsius.

    `gain` is gm/gds. `sid_*` is the drain's noise current in A^2/Hz and `vn_*` the same noise
    at the gate in V/sqrt(Hz), with flicker at 1 Hz. `vdsat` is NaN for a model that has none.
    `fingers` counts those that share the width `w`, and `m` the copies of it in parallel.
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
    fingers: float = 1.0
    m: float = 1.0


def size(
    model: ModelLike,
    *,
    l: AxisLike,
    gm: float | str | None = None,
    id: float | str | None = None,
    gm_id: float | str | None = None,
    ic: float | str | None = None,
    w: float | str | None = None,
    vds: float | str | None = None,
    vsb: float | str = 0.0,
    temp: float | str | None = None,
    instance: Mapping[str, float] | None = None,
) -> Any:
    """Size a transistor from any two of gm, id, gm_id, ic and w, except gm_id with ic.

    `model` is as for `sweep`. Voltages and the current are magnitudes; `vds` is by default half
    the supply. One length gives a `Sizing`. A list of lengths, or text that holds several, gives a
    list. A target that cannot be met raises `InputError`, which says what can.
    """
    targets = _targets({"gm_id": gm_id, "ic": ic, "gm": gm, "id": id, "w": w})
    device = TableDevice.checked(model, targets.pop("w", None), temp, instance)
    device = replace(device, terminals=not device.model.reports)
    fixed = _divider(device) in {*device.instance, *device.model.placement.written}
    device = device if fixed else _divided(device, device.w)
    given = {"vds": device.model.supply / 2 if vds is None else vds, "vsb": vsb}
    held = {name: np.array([one_value(value, name)]) for name, value in given.items()}
    check_magnitudes("vsb", held["vsb"])
    if held["vds"][0] <= 0:
        raise InputError("vds must be above 0: it is a magnitude, for a PMOS too")
    goals = [_Target(*item) for item in targets.items()]
    found = [_size_one(device, held | {"l": np.array([one])}, goals, fixed) for one in lengths(l)]
    is_list = isinstance(l, list | tuple) or getattr(l, "ndim", 0) > 0
    return found if is_list or found[1:] else found[0]


def lengths(given: AxisLike) -> list[float]:
    """Return the lengths to size at, in the order given."""
    values = checked_axis(given, "l")
    if values.size > MAX_LENGTHS:
        raise InputError(
            f"{values.size:,} lengths are past the limit of {MAX_LENGTHS}; make a table"
        )
    return list(map(float, values))


def _size_one(device: TableDevice, held: Axes, targets: Sequence["_Target"], fixed: bool) -> Sizing:
    level, *amount = targets
    try:
        sized = _find_size(device, held, level, amount[0], fixed) if amount else device
        bias = _find_bias(sized, held, level)
        _check_reach(sized, held, level, bias)
    except (InputError, SimulationError):
        # A level that is out of reach leads to absurd widths, so judge it at the usual one.
        _check_reach(device, held, level, _find_bias(device, held, level))
        raise
    result = _operating_point(sized, held, bias.vgs)
    _check_met(result, targets, sized)
    if bias.hump and (top := bias.hump["gm"] / bias.hump["id"]) > level.value / 2:
        warn(
            f"at l = {_text('w', result.l)}, {level} is met only at ic = {result.ic:.2g}; a hump "
            f"of gm/Id, at {bias.hump['id'] / result.id:.0f} times that current, reaches {top:.3g}"
        )
    sized.warn_if_extrapolated({**held, "vgs": bias.vgs})
    return result


class _Target(NamedTuple):
    name: str
    value: float

    def __str__(self) -> str:
        return f"{self.name} = {_text(self.name, self.value)}"


class _Bias(NamedTuple):
    """The gate bias nearest to a target, what it gives, and the targets that could be met.

    `hump` is what a hump of gm/Id at a higher current gives, if one falls short of the target.
    """

    vgs: float
    found: Mapping[str, float]
    reach: tuple[float, float]
    lowest: float
    hump: Mapping[str, float]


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


def _divider(device: TableDevice) -> str:
    """Return the instance parameter that keeps a wide device within the model's bins."""
    placement = device.model.placement
    return "m" if placement.total_width else placement.fingers


def _widest(device: TableDevice) -> float:
    fingers = 1 if _divider(device) == "m" else device.model.fingers(device.instance)
    return min(fingers * device.model.placement.widest, parameter_table()["w"].high)


def _divided(device: TableDevice, width: float) -> TableDevice:
    """Return the device as it is if it can have a width, or else with enough fingers or copies."""
    name = _divider(device)
    copies = device.setting("m", 1.0) if name == "m" else 1.0
    total = min(width * copies, parameter_table()["w"].high)
    count = float(math.ceil(total / device.model.placement.widest - 1e-9))
    if not name or count <= device.setting(name, 1.0):
        return device
    each = total / count if name == "m" else width
    return replace(device, w=each, instance={**device.instance, name: count})


def _find_size(
    device: TableDevice, held: Axes, level: _Target, amount: _Target, fixed: bool
) -> TableDevice:
    """Return the device that gives the amount. Unless `fixed`, add fingers or copies."""
    while True:
        device, wanted = _find_width(device, held, level, amount)
        if fixed or (wider := _divided(device, wanted)) is device:
            return device
        device = wider


def _find_width(
    device: TableDevice, held: Axes, level: _Target, amount: _Target
) -> tuple[TableDevice, float]:
    """Return the device that comes nearest to the amount of gm or current, and the width needed."""
    fingers = device.model.fingers(device.instance)
    # ngspice finds a finger's bin in single precision, which may put the very edge outside.
    limits = fingers * (device.model.smallest("w") or _NARROWEST) * (1 + 1e-6), _widest(device)

    def resized(log_width: float) -> TableDevice:
        return replace(device, w=float(np.clip(math.exp(min(log_width, 0)), *limits)))

    def excess(log_width: float, *, at_hump: bool = False) -> float:
        trial = resized(log_width)
        bias = _find_bias(trial, held, level)
        found = bias.hump if at_hump and bias.hump else bias.found
        # Past a limit, go on in proportion, so that there is always a root.
        return math.log(found[amount.name] / trial.w) - math.log(amount.value) + log_width

    # A hump that falls short at the first width may reach the level at the one that it needs.
    place, slope = math.log(device.w), 1.0
    place -= excess(place, at_hump=True)
    # Secant steps. Importing SciPy for them would take longer than all the rest. The amount jumps
    # at a kit's bins and humps, so a step that leaves the known bracket halves that instead.
    miss, low, high = excess(place), -math.inf, math.inf
    for _ in range(_MOST_WIDTHS):
        low, high = (place, high) if miss < 0 else (low, place)
        step = -miss / slope if low <= place - miss / slope <= high else (low + high) / 2 - place
        place += step
        if abs(step) < 1e-6:
            break
        before, miss = miss, excess(place)
        slope = change if (change := (miss - before) / step) > 0 else 1.0
    return resized(place), math.exp(min(place, 0))


def _find_bias(device: TableDevice, held: Axes, level: _Target) -> _Bias:
    """Bracket the level on a sweep of the gate, then interpolate on a fine one."""
    coarse, curves = _curves(device, held, level)
    subject = f"with l = {_text('w', held['l'][0])}, {device.model.name}"
    usable = (curves["id"] > 0) & (curves["gm"] > 0)
    # Below its peak the same gm/Id comes round again in leakage, but other targets go on falling.
    start = int(np.where(usable, curves["gm_id"], 0).argmax())
    stop = start + _run(usable[start:])
    if stop - start < 2:
        raise InputError(
            f"{subject} does not turn on between vgs = 0 and {coarse[-1]:g} V; "
            "check its polarity and supply"
        )
    if np.isnan(specific := curves["specific"]).any():
        raise InputError(f"{subject} does not reach strong inversion, which defines ic")
    start -= 0 if level.name == "gm_id" else _run(usable[:start][::-1])
    values = curves[level.name][start:stop]
    reach = float(values.min()), float(values.max())
    goal = float(np.clip(level.value, *reach))
    cells = start + np.flatnonzero((values[:-1] - goal) * (values[1:] - goal) <= 0)
    # Of several solutions take that of highest current; but gm falls again only out of saturation.
    cell = cells[0] if level.name == "gm" else cells[-1]
    rises = cell + 1 + np.flatnonzero(np.diff(curves["gm_id"][cell:stop]) > 0)
    hump = {k: curves[k][rises[-1]] for k in ("id", "gm") if level.name == "gm_id" and rises.size}

    fine = np.linspace(coarse[cell], coarse[cell + 1], _FINE_POINTS)
    _, curves = _curves(device, held, level, fine, specific)
    miss = _through(fine, np.log(curves[level.name] / goal))
    places = np.append(miss.roots().real.clip(fine[0], fine[-1]), fine[[0, -1]])
    vgs = float(places[np.abs(miss(places)).argmin()])
    found = {k: math.exp(_through(fine, np.log(curves[k]))(vgs)) for k in ("id", "gm")}
    return _Bias(vgs, found, reach, coarse[0], hump)


def _through(x: Array, y: Array) -> Polynomial:
    return Polynomial.fit(x, y, x.size - 1)


def _run(flags: NDArray[np.bool_]) -> int:
    """Count the true flags at the start."""
    return int(np.logical_and.accumulate(flags).sum())


def _curves(
    device: TableDevice,
    held: Axes,
    level: _Target,
    vgs: Array | None = None,
    specific: ArrayLike = 1.0,
) -> tuple[Array, dict[str, Array]]:
    """Return gate voltages, by default all the useful ones, and the curves along them.

    A sweep of them all also finds the `specific` current, if the level needs it.
    """
    names, measures_ic = ["id", "gm"], level.name == "ic" and device.measures_ic
    if level.name == "ic":
        names.append("gmb" if measures_ic else "ic")
    if measures_ic and held["vds"][0] != device.model.supply / 2:
        held = {**held, "vds": np.append(held["vds"], device.model.supply / 2)}
    try:
        if vgs is None:
            vgs, found = gate_sweep(device, held, names)
            specific = specific_current(device, found)[0, 0, -1] if measures_ic else specific
        else:
            found = device.simulate({**held, "vgs": vgs}, names)
    except SimulationError as error:
        w, l = _text("w", device.w), _text("w", held["l"][0])
        raise SimulationError(f"at w = {w} and l = {l}, {error}") from error
    curves = {name: values[0, :, 0, 0] for name, values in found.items()}
    curves["gm_id"] = curves["gm"] / np.where(curves["id"] > 0, curves["id"], np.inf)
    curves["specific"] = np.asarray(specific)
    curves.setdefault("ic", found["id"][0, :, -1, 0] / curves["specific"])
    return vgs, curves


def _operating_point(device: TableDevice, held: Axes, vgs: float) -> Sizing:
    axes = {**held, "vgs": np.array([vgs])}
    at = {name: values.item() for name, values in {**axes, **entries(device, axes)}.items()}
    gm = at["gm"]
    at |= {
        "w": device.w,
        "fingers": device.model.fingers(device.instance),
        "m": device.setting("m", 1.0),
        "temp": device.temp,
        "gm_id": gm / at["id"],
        "gain": gm / at["gds"] if at["gds"] else math.inf,
        "ft": gm / (2 * math.pi * at["cgg"]) if at["cgg"] else math.inf,
        "vn_white": math.sqrt(at["sid_white"]) / gm,
        "vn_flicker": math.sqrt(at["sid_flicker"]) / gm,
    }
    return Sizing(**{name: at[name] for name in Sizing.__dataclass_fields__})


def _check_reach(device: TableDevice, held: Axes, level: _Target, bias: _Bias) -> None:
    if not bias.reach[0] <= level.value <= bias.reach[1]:
        low, high = (_text(level.name, end) for end in bias.reach)
        raise InputError(
            f"{level} is out of reach: with w = {_text('w', device.w)}, "
            f"l = {_text('w', held['l'][0])} and vds = {held['vds'][0]:g} V, "
            f"a gate from {bias.lowest:.2g} to {device.model.supply:g} V gives {low} to {high}"
        )


def _check_met(result: Sizing, targets: Sequence[_Target], device: TableDevice) -> None:
    reached = [_Target(name, getattr(result, name)) for name, _ in targets]
    if not np.allclose([x.value for x in reached], [x.value for x in targets], _TOLERANCE, 0):
        asked, nearest = (" with ".join(map(str, each)) for each in (targets, reached))
        parts = "copies" if _divider(device) == "m" else "fingers"
        is_full = _widest(device) <= result.w < parameter_table()["w"].high
        cure = f"allow more {parts}, or " if is_full else ""
        raise InputError(
            f"{asked} is out of reach: with l = {_text('w', result.l)}, the nearest is {nearest}, "
            f"at w = {_text('w', result.w)}; {cure}change the length or the inversion level"
        )


def _text(name: str, value: float) -> str:
    unit = _UNITS[name]
    return f"{value:.4g} {unit}".strip() if name in ("gm_id", "ic") else engineering(value, unit, 4)
