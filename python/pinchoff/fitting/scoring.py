"""The errors of any card against measurements, and the lines of text that state them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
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
_LEAKS = {"gate_current": "ig", "off_current": "id"}  # and the outputs that give them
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
class DeviceScore:
    """A transistor's simulated `current` at `points`, as for an n-channel device, and its errors.

    `others` has the size of each leakage and noise as measured, NaN where it does not count, over
    that simulated. `errors` has one for each, and the metrics of the current, NaN for no data.
    """

    points: Device
    current: Array
    others: Mapping[str, Array]
    errors: Mapping[str, float]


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
        other = {}
        for kind, curves in self.curves.items():
            other[kind] = rms(np.array([one.error for one in curves if np.isfinite(one.error)]))
        for name in dict.fromkeys(name for device in devices for name in device.others):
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
    junctions = partial(_junction, simulate, card)
    curves = {
        "gate_capacitance": [_gate(simulate, curve) for curve in data.gate_capacitances],
        "junction_capacitance": [junctions(sweep, "cbd") for sweep in data.junction_capacitances],
        "junction_current": [junctions(sweep, "ib") for sweep in data.junction_currents],
    }
    devices = [_device(simulate, card.polarity, one) for one in points]
    return Score(card, data, devices, curves, outliers or {})


def _device(simulate: _Simulate, sign: int, device: Device) -> DeviceScore:
    size, leaks = device.transistor, {name: Leak(device, k) for name, k in _LEAKS.items()}
    counted = {"isub": (device.ib, ionising_points(device))}
    counted |= {name: (column(size, name), noisy_points(device, name)) for name in NOISES}
    counted |= {name: (leak.measured, leak.clear) for name, leak in leaks.items()}
    counted = {name: (measured, at) for name, (measured, at) in counted.items() if at.size}
    outputs = list(dict.fromkeys(["id", *(_LEAKS.get(name, name) for name in counted)]))
    layout = {name: getattr(size, name) for name in ("ad", "pd", "ps", "nf", "sa", "sb", "sd")}
    instance = {k: v for k, v in (layout | {"as": size.as_}).items() if v is not None}
    where: dict[str, ArrayLike] = {"w": size.w, "l": size.l, "temp": size.temp, "vb": 0.0}
    where |= {name: sign * getattr(device, name) for name in ("vg", "vd", "vs")}
    found = simulate(Points(instance, **where), outputs)
    simulated = {name: found[name] * (1 if name in NOISES else sign) for name in outputs}
    errors, others = device.errors(simulated["id"]), {}
    for name, (measured, at) in counted.items():
        ours = simulated[_LEAKS.get(name, name)]
        error = leaks[name].errors(ours) if name in leaks else log_error(ours[at], measured[at])
        shown = np.where(np.isin(np.arange(ours.size), at), measured, np.nan)
        errors[name], others[name] = rms(error), np.abs([shown, ours])
    return DeviceScore(device, simulated["id"], others, errors)


def _gate(simulate: _Simulate, curve: GateCapacitance) -> CurveScore:
    where = {name: getattr(curve, name) for name in ("w", "l", "temp", "vg", "vd", "vs", "vb")}
    outputs = ["cgg"] if curve.kind == "cgg" else ["csg", "cdg"]
    # One finger: a test structure can be wider than any transistor.
    where["w"] = curve.w / curve.nf
    simulated = curve.nf * np.sum(list(simulate(Points(**where), outputs).values()), axis=0)
    error = rms(relative_error(simulated, curve.capacitance))
    return CurveScore(curve, simulated, np.ones(simulated.size, dtype=bool), error)


def _junction(simulate: _Simulate, card: Card, sweep: JunctionSweep, output: str) -> CurveScore:
    """Simulate a junction as the drain of a vanishing transistor that is held off."""
    instance = {"ad": sweep.area, "pd": sweep.perimeter, "as": 0.0, "ps": 0.0}
    gate, bulk = sweep.voltage - card.polarity, sweep.voltage
    where = Points(instance, w=1e-8, l=1e-8, temp=sweep.temp, vg=gate, vd=0.0, vs=0.0, vb=bulk)
    simulated = simulate(where, [output])[output]
    counted = usable(sweep, card.polarity, card.supply, current=output == "ib")
    error = current_error if output == "ib" else log_error
    return CurveScore(
        sweep, simulated, counted, rms(error(simulated[counted], sweep.value[counted]))
    )


def error_lines(errors: Mapping[str, Mapping[str, float]]) -> list[str]:
    """Return the table of errors."""
    rows = {label: errors[group] for group, label in GROUPS.items() if errors.get(group)}
    titles = " " * 22 + "".join(f"{title:>8}" for title in TITLES.values())
    lines = [_MEANING, titles] if rows else []
    for label, row in rows.items():
        cells = (f"{row[metric]:8.3f}" if metric in row else f"{'-':>8}" for metric in METRICS)
        lines.append(f"  {label:<20}{''.join(cells)}")
    if other := errors.get("other"):
        lines += ["Other errors:", *(f"  {OTHERS[k]:<20}{e:8.3f}" for k, e in other.items())]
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
