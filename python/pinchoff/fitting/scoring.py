"""The errors of any card against measurements, and the lines of text that state them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pinchoff.base.errors import InputError
from pinchoff.data.records import GateCapacitance, JunctionSweep, Measurements
from pinchoff.engines import evaluate
from pinchoff.fitting.capacitance import current_error, relative_error, usable
from pinchoff.fitting.leakage import Leak, ionising_points, noisy_points
from pinchoff.fitting.points import (
    METRICS,
    Device,
    Index,
    classify,
    column,
    find_polarity,
    log_error,
    median_errors,
    rms,
)
from pinchoff.fitting.priors import NOISES, valid_range
from pinchoff.models.card import Card, warn_outside_range
from pinchoff.models.model import Model
from pinchoff.models.points import Array, Points

_Simulate = Callable[[Points, list[str]], dict[str, Array]]
_MEANING = "Median over devices of RMS ln(simulated/measured); 0.05 is about 5%:"
TITLES = {metric: metric for metric in METRICS} | {"gain": "gm/gds"}
GROUPS = {"cross_validated": "sizes left out", "room": "at 27 C", "all": "all devices"}
OTHERS = {
    "gate_capacitance": "gate capacitance",
    "junction_capacitance": "junction capacitance",
    "junction_current": "junction current",
    "isub": "substrate current",
    "gate_current": "gate current",
    "off_current": "off current",
    "sid_thermal": "thermal noise",
    "sid_flicker": "flicker noise",
}


@dataclass(frozen=True, eq=False)
class Side:
    """One such quantity of one device: the model's output for it, and the points that count."""

    name: str
    output: str
    measured: Array
    at: Index
    errors: Callable[[Array], Array]  # from the output at all points


def sides(device: Device) -> list[Side]:
    """Return the quantities that a device has points for."""
    return [side for side in _all_sides(device) if side.at.size]


def _all_sides(device: Device) -> Iterator[Side]:
    ratios = {"isub": (device.ib, ionising_points(device))}
    ratios |= {n: (column(device.transistor, n), noisy_points(device, n)) for n in NOISES}
    for name, (measured, at) in ratios.items():
        yield Side(name, name, measured, at, partial(_ratio_errors, measured, at))
    for name, output in {"gate_current": "ig", "off_current": "id"}.items():
        leak = Leak(device, output)
        yield Side(name, output, leak.measured, leak.clear, leak.errors)


def _ratio_errors(measured: Array, at: Index, simulated: Array) -> Array:
    return np.asarray(log_error(simulated[at], measured[at]))


@dataclass(frozen=True, eq=False)
class DeviceScore:
    """A transistor's simulated outputs at `points`, as for an n-channel device, and its errors.

    `errors` has the metrics of the drain current, NaN for no data, and one for each of `sides`.
    """

    points: Device
    simulated: Mapping[str, Array]
    errors: Mapping[str, float]
    sides: Sequence[Side]


@dataclass(frozen=True, eq=False)
class CurveScore:
    """A C-V or junction curve as simulated, with true signs, and its RMS error where `counted`."""

    curve: GateCapacitance | JunctionSweep
    simulated: Array
    counted: NDArray[np.bool_]
    error: float


@dataclass(frozen=True, eq=False)
class Score:
    """How far a card is from measurements. `outliers` maps a device's label to the reason."""

    card: Card
    data: Measurements
    devices: Sequence[DeviceScore]
    curves: Mapping[str, Sequence[CurveScore]]
    outliers: Mapping[str, str]

    @property
    def kept(self) -> list[DeviceScore]:
        """The devices that are not outliers."""
        return [device for device in self.devices if device.points.label not in self.outliers]

    @property
    def errors(self) -> dict[str, dict[str, float]]:
        """The summary: medians over devices, outliers apart, and RMS over the other curves."""
        devices = self.kept
        summary = {"all": median_errors(device.errors for device in devices)}
        room = [device for device in devices if abs(device.points.transistor.temp - 27) < 5]
        if 0 < len(room) < len(devices):
            summary = {"room": median_errors(device.errors for device in room)} | summary
        other = {
            kind: rms(_finite(c.error for c in curves)) for kind, curves in self.curves.items()
        }
        for name in dict.fromkeys(side.name for device in devices for side in device.sides):
            other[name] = float(np.median([d.errors[name] for d in devices if name in d.errors]))
        other = {name: error for name, error in other.items() if np.isfinite(error)}
        return summary | ({"other": other} if other else {})


def score(
    card: Card,
    data: Measurements,
    outliers: Mapping[str, str] | None = None,
    engine: str = "opvars",
) -> Score:
    """Simulate every measured point, by default in ngspice."""
    model = Model.of_card(card)

    def simulate(where: Points, outputs: list[str]) -> dict[str, Array]:
        return evaluate(model, where, outputs, by=[engine])

    if data.transistors and find_polarity(data) != card.polarity:
        kinds = ("n-channel", "p-channel")[:: card.polarity]
        hint = "; if they are magnitudes, give --polarity p" if card.polarity < 0 else ""
        raise InputError(f"{card.name} is {kinds[0]}, but the data are of {kinds[1]} devices{hint}")
    points = [classify(transistor, card.polarity, data.floor) for transistor in data.transistors]
    if points and outliers is None:
        warn_outside_range(card, **valid_range(points))
    curves = {
        "gate_capacitance": [_gate(simulate, curve) for curve in data.gate_capacitances],
        "junction_capacitance": _junctions(
            simulate, card, data.junction_capacitances, current=False
        ),
        "junction_current": _junctions(simulate, card, data.junction_currents, current=True),
    }
    return Score(
        card,
        data,
        [_device(simulate, card.polarity, one) for one in points],
        curves,
        outliers or {},
    )


def _finite(values: Iterable[float]) -> Array:
    array = np.array(list(values), dtype=float)
    return np.asarray(array[np.isfinite(array)])


def _device(simulate: _Simulate, sign: int, device: Device) -> DeviceScore:
    size, measured = device.transistor, sides(device)
    outputs = list(dict.fromkeys(["id", *(side.output for side in measured)]))
    layout = {name: getattr(size, name) for name in ("ad", "pd", "ps", "nf", "sa", "sb", "sd")}
    instance = {k: v for k, v in (layout | {"as": size.as_}).items() if v is not None}
    where: dict[str, ArrayLike] = {"w": size.w, "l": size.l, "temp": size.temp, "vb": 0.0}
    where |= {name: sign * getattr(device, name) for name in ("vg", "vd", "vs")}
    found = simulate(Points(instance, **where), outputs)
    simulated = {name: found[name] * (1 if name in NOISES else sign) for name in outputs}
    errors = device.errors(simulated["id"])
    errors |= {side.name: rms(side.errors(simulated[side.output])) for side in measured}
    return DeviceScore(device, simulated, errors, measured)


def _gate(simulate: _Simulate, curve: GateCapacitance) -> CurveScore:
    where = {name: getattr(curve, name) for name in ("w", "l", "temp", "vg", "vd", "vs", "vb")}
    outputs = ["cgg"] if curve.kind == "cgg" else ["csg", "cdg"]
    # One finger: a test structure can be wider than any transistor.
    where["w"] = curve.w / curve.nf
    simulated = curve.nf * np.sum(list(simulate(Points(**where), outputs).values()), axis=0)
    error = rms(relative_error(simulated, curve.capacitance))
    return CurveScore(curve, simulated, np.ones(simulated.size, dtype=bool), error)


def _junctions(
    simulate: _Simulate, card: Card, sweeps: Sequence[JunctionSweep], *, current: bool
) -> list[CurveScore]:
    """Simulate each junction as the drain of a vanishing transistor that is held off."""
    scores = []
    for sweep in sweeps:
        bulk = sweep.voltage
        where: dict[str, ArrayLike] = {
            "w": 1e-8,
            "l": 1e-8,
            "temp": sweep.temp,
            "vd": 0.0,
            "vs": 0.0,
            "vb": bulk,
        }
        instance = {"ad": sweep.area, "pd": sweep.perimeter, "as": 0.0, "ps": 0.0}
        name = "ib" if current else "cbd"
        found = simulate(Points(instance, vg=bulk - card.polarity, **where), [name])
        counted = usable(sweep, card.polarity, card.supply, current=current)
        error = rms(
            (current_error if current else log_error)(found[name][counted], sweep.value[counted])
        )
        scores.append(CurveScore(sweep, found[name], counted, error))
    return scores


def error_lines(errors: Mapping[str, Mapping[str, float]]) -> list[str]:
    """Return the table of errors."""
    rows = {label: errors[group] for group, label in GROUPS.items() if errors.get(group)}
    titles = " " * 22 + "".join(f"{title:>8}" for title in TITLES.values())
    lines = [_MEANING, titles] if rows else []
    for label, row in rows.items():
        cells = (f"{row[metric]:8.3f}" if metric in row else f"{'-':>8}" for metric in METRICS)
        lines.append(f"  {label:<20}{''.join(cells)}")
    if other := errors.get("other"):
        lines += [
            "Other errors:",
            *(f"  {OTHERS[k]:<20}{error:8.3f}" for k, error in other.items()),
        ]
    return lines


def by_reason(reasons: Mapping[str, str]) -> dict[str, list[str]]:
    """Group names under their reasons."""
    groups = defaultdict(list)
    for name, reason in reasons.items():
        groups[reason].append(name)
    return dict(groups)


def data_lines(skipped: Mapping[str, str], notes: Iterable[str]) -> list[str]:
    """Return what the readers left out or assumed."""
    lines = [f"Note: {note}" for note in notes]
    for reason, files in by_reason(skipped).items():
        lines += [f"Skipped ({reason}):", *(f"  {Path(file).name}" for file in files)]
    return lines
