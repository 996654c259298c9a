"""A suite: the devices, sweeps, invariants and circuits that a baseline records, and how closely.

A baseline stores its own copy of the default suite, so changing that breaks no old one.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import engineering, significant
from pinchoff.base.schema import Number
from pinchoff.data.merit import MERITS, VDS_LINEAR
from pinchoff.engines.outputs import (
    CAPACITANCES,
    CURRENTS,
    FLICKER_EXPONENT,
    NOISES,
    TERMINAL_OUTPUTS,
)
from pinchoff.models.bins import find_bins, middle
from pinchoff.models.model import LARGE, Model
from pinchoff.models.parameters import output_table
from pinchoff.models.points import VOLTAGES, Array, Points

REPORTED = "op_"  # marks what our model says of itself, as against what its terminals do
Curves = dict[str, Array]

_DIGITS = 7
# A sum is no better than its largest term, so a tiny value beside a large one is round-off.
_ROUND_OFF = 1e-13
_KIND_OF_UNIT = {
    "A": "current",
    "S": "conductance",
    "F": "capacitance",
    "A^2/Hz": "noise",
    "V": "voltage",
    "V/V": "voltage",
    "V/dec": "voltage",
}
_WORDS = {
    "vth_lin": "threshold",
    "vth_sat": "threshold",
    "swing": "subthreshold swing",
    "dibl": "DIBL",
    "ion": "on-current",
    "ioff": "off-current",
    "gm_max": "peak gm",
    "id": "drain current",
    "ig": "gate current",
    "is": "source current",
    "ib": "bulk current",
    "sid_white": "white noise",
    "sid_flicker": "flicker noise",
    FLICKER_EXPONENT: "flicker exponent",
} | {name: "gate capacitance" if "g" in name else "diffusion capacitance" for name in CAPACITANCES}

MERIT = "merit"  # the sweep whose curves are kept only as figures of merit
PROBE = "invariants"  # the sweep at whose points the invariants are tried
INVARIANTS = {
    "swap": "source and drain swapped",
    "mirror": "polarity mirrored",
    "copies": "m copies against one device",
}

_USUAL_SMALLEST = {"w": 0.5e-6, "l": 0.18e-6}
_TEMPERATURES = (27.0, -40.0, 125.0)
_FINGERS = 4
_FORWARD = 0.6  # V; a junction conducts, and stays clear of its current limit when cold
_FEW_MERIT_POINTS = 32
_MERIT_STEP = 0.04  # V


@dataclass(frozen=True)
class Tolerance:
    """A value has moved if it differs by more than `absolute` + `relative` * |old value|."""

    relative: Number
    absolute: Number = 0.0

    def __post_init__(self) -> None:
        if not (0 <= self.relative < 1 and self.absolute >= 0):
            raise InputError("relative must be a fraction from 0 to below 1, and absolute from 0")

    def exceeded(self, before: Array, after: Array, floor: Array | float = 0.0) -> Array:
        """Return 1 where a value moved, and 0 elsewhere. NaN has always moved."""
        allowed = self.absolute + floor + self.relative * np.abs(before)
        return np.where(np.abs(after - before) <= allowed, 0.0, 1.0)


def default_tolerances(*, ours: bool) -> dict[str, Tolerance]:
    """Return a tolerance for each kind. A foreign model's inner nodes raise its round-off."""
    return {
        "current": Tolerance(1e-5, 1e-20 if ours else 1e-13),
        "conductance": Tolerance(1e-5, 1e-18 if ours else 1e-12),
        "capacitance": Tolerance(1e-5, 1e-23 if ours else 1e-20),
        "noise": Tolerance(1e-5, 1e-40 if ours else 1e-32),
        "voltage": Tolerance(0.0, 1e-5),
        "other": Tolerance(1e-5),
        "measure": Tolerance(2e-4),
    }


@cache
def sweep_outputs() -> Mapping[str, str]:
    """Return the unit of everything that a sweep can record."""
    units = {name: output.unit for name, output in TERMINAL_OUTPUTS.items()}
    reported = {REPORTED + name: output.unit for name, output in output_table().items()}
    return units | reported


def unit_of(name: str) -> str:
    """Return the unit of a sweep's output or a figure of merit."""
    return MERITS[name].unit if name in MERITS else sweep_outputs()[name]


def words_for(name: str) -> str:
    """Return what an engineer calls the quantity. Those with the same words make one finding."""
    return "operating-point output" if name.startswith(REPORTED) else _WORDS.get(name, name)


def value_text(value: float, unit: str, digits: int) -> str:
    """Write a value, with an SI prefix where its unit can take one."""
    if math.isnan(value):
        return "undefined"
    if unit[:1].isalpha() and "^" not in unit:
        return engineering(value, unit, digits)
    return f"{value:.{digits}g} {unit}".strip()


def bias_text(bias: Mapping[str, Array], index: int) -> str:
    """Write one point's voltages, leaving out a grounded source or bulk."""
    shown = [name for name in VOLTAGES if name in ("vg", "vd") or bias[name][index]]
    return " ".join(f"{name.capitalize()}={bias[name][index]:g}" for name in shown)


def rounded(values: Array) -> Array:
    """Return values with the digits that a baseline keeps."""
    return np.array([significant(value, _DIGITS) + 0.0 for value in np.ravel(values)])


def moved_points(before: Curves, after: Curves, tolerances: Mapping[str, Tolerance]) -> Curves:
    """Mark the points of each curve in `before` that moved. All share their bias points."""
    largest: Curves = {}
    for name, values in before.items():
        largest[unit_of(name)] = np.fmax(largest.get(unit_of(name), 0.0), np.abs(values))
    return {
        name: tolerances[_KIND_OF_UNIT.get(unit_of(name), "other")].exceeded(
            values, after[name], _ROUND_OFF * largest[unit_of(name)]
        )
        for name, values in before.items()
    }


@dataclass(frozen=True)
class SuiteDevice:
    """A transistor's size in metres, temperature in Celsius and other instance parameters."""

    w: float
    l: float
    temp: float = 27.0
    instance: Mapping[str, float] = field(default_factory=dict, hash=False)

    @property
    def label(self) -> str:
        """The device in words, which is also its key in a baseline."""
        w, l = (engineering(size, "m", 6).replace(" ", "") for size in (self.w, self.l))
        extra = "".join(f" {name}={value:g}" for name, value in self.instance.items())
        return f"W={w} L={l}{extra} T={self.temp:g}C"

    def at(self, bias: Mapping[str, Array]) -> Points:
        """Return the points that put this device at each bias."""
        return Points(self.instance, w=self.w, l=self.l, temp=self.temp, **bias)


@dataclass(frozen=True)
class SuiteSweep:
    """Every combination of four axes of true terminal voltages, and what to record there."""

    name: str
    outputs: tuple[str, ...]
    vg: tuple[float, ...]
    vd: tuple[float, ...]
    vs: tuple[float, ...] = (0.0,)
    vb: tuple[float, ...] = (0.0,)

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(len(getattr(self, name)) for name in VOLTAGES)

    def points(self) -> dict[str, Array]:
        """Return the four voltages at each point, with the gate running fastest."""
        names = VOLTAGES[::-1]
        mesh = np.meshgrid(*(getattr(self, name) for name in names), indexing="ij")
        return {name: values.ravel() for name, values in zip(names, mesh, strict=True)}


@dataclass(frozen=True)
class SuiteCircuit:
    """A deck, and the results to record. With no `measures`, they are all that it prints."""

    name: str
    file: Path
    measures: tuple[str, ...]
    osdi: tuple[Path, ...]
    tolerances: Mapping[str, Tolerance] = field(hash=False)
    timeout: float


@dataclass(frozen=True)
class Suite:
    """Everything to run, with nothing left to a default.

    `sweeps` includes `MERIT` and `PROBE`. `mirror` places a foreign model's opposite twin. A kit's
    suite has the `bins` that its devices stand for, by their labels.
    """

    devices: tuple[SuiteDevice, ...]
    sweeps: Mapping[str, SuiteSweep]
    tolerances: Mapping[str, Tolerance]
    invariants: tuple[str, ...] = ()
    mirror: str = ""
    circuits: tuple[SuiteCircuit, ...] = ()
    bins: Mapping[str, str] = field(default_factory=dict)

    @property
    def recorded_sweeps(self) -> list[SuiteSweep]:
        """The sweeps whose values are kept."""
        return [sweep for name, sweep in self.sweeps.items() if name not in (MERIT, PROBE)]

    def in_corner(self, corner: str) -> "Suite":
        """Return what is run in a corner. Global statistics skip the bins, which have none."""
        others = tuple(device for device in self.devices if device.label not in self.bins)
        return replace(self, devices=others) if corner.endswith("+global") and others else self


def default_devices(
    model: Model, given: Mapping[str, Sequence[float]], *, bins: bool = True
) -> list[SuiteDevice]:
    """Return the edges of the plane of sizes, and opposite corners at the other temperatures.

    Unless sizes are given, there is also one device in each bin.
    """
    widths = sorted(given.get("w") or _span(model, "w"))
    lengths = sorted(given.get("l") or _lengths(*_span(model, "l")))
    nominal, *others = sorted(given.get("temp") or _TEMPERATURES, key=lambda t: abs(t - 27))
    narrow, wide, short, long = widths[0], widths[-1], lengths[0], lengths[-1]
    devices = [SuiteDevice(wide, l, nominal) for l in lengths]
    devices += [SuiteDevice(w, l, nominal) for w in widths[:-1] for l in (short, long)]
    if (fingers := model.placement.fingers) and fingers not in model.placement.written:
        finger = significant(math.sqrt(narrow * wide), 2)
        devices += [
            SuiteDevice(significant(_FINGERS * finger, 2), short, nominal, {fingers: _FINGERS})
        ]
    devices += [
        SuiteDevice(w, l, t) for t in sorted(others) for w, l in ((narrow, short), (wide, long))
    ]
    if bins and not (given.get("w") or given.get("l")):
        devices += _bin_devices(model, nominal)
    return list(dict.fromkeys(devices))


def _bin_devices(model: Model, temp: float) -> dict[SuiteDevice, str]:
    """Return a device in the middle of each bin, with the bin's name."""
    return {
        SuiteDevice(
            middle(model, "w", one.spans["w"]), middle(model, "l", one.spans["l"]), temp
        ): one.name
        for one in find_bins(model)
    }


def default_sweeps(model: Model) -> list[SuiteSweep]:
    """Return sweeps that reach every region, `MERIT` and `PROBE` among them."""
    supply = model.supply

    def volts(*values: float) -> tuple[float, ...]:
        return tuple(round(model.polarity * float(value), 6) + 0.0 for value in values)

    def parts(*fractions: float) -> tuple[float, ...]:
        return volts(*(supply * fraction for fraction in fractions))

    steps = math.ceil(min(supply / _MERIT_STEP, 150))
    dense = parts(*np.arange(-(steps // 3), steps + 1) / steps)
    gate = parts(0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1)
    linear, zero = volts(min(VDS_LINEAR, supply / 4)), (0.0,)
    independent = tuple(name for name in CAPACITANCES if "b" not in name)
    small_signal = (*independent, "gmb", *NOISES, FLICKER_EXPONENT)
    forward_to_reverse = volts(_FORWARD, _FORWARD / 2) + parts(-0.25, -1)
    sweeps = [
        SuiteSweep("linear", ("id", "gm"), gate, linear),
        SuiteSweep("saturation", ("id", "gm", "gds", "ib"), gate, parts(1)),
        SuiteSweep("body", ("id", "gmb"), parts(0.25, 0.5, 1), linear + parts(1), vb=parts(-0.5)),
        SuiteSweep("output", ("id", "gds"), parts(0.6), parts(0.1, 0.2, 0.3, 0.45, 0.6, 0.8)),
        SuiteSweep("cv", ("cgg", "cgd", "cgb", "ig"), parts(*np.linspace(-1, 1, 9)), zero),
        SuiteSweep("junctions", ("ib", "cbd", "cbs"), zero, zero, vb=forward_to_reverse),
        SuiteSweep("small_signal", small_signal, parts(0.2, 0.45, 1), linear + parts(0.75)),
        SuiteSweep(MERIT, ("id",), dense, linear + parts(1)),
        SuiteSweep(
            PROBE,
            (*CURRENTS, *CAPACITANCES, *NOISES),
            parts(-0.5, 0.25, 0.5, 1),
            parts(0.15, 0.5, 1),
            parts(0.1),
            parts(-0.1),
        ),
    ]
    if model.reports:
        reported = tuple(name for name in sweep_outputs() if name.startswith(REPORTED))
        sweeps.append(SuiteSweep("reported", reported, parts(0.25, 0.8), parts(1), vb=parts(-0.1)))
    return sweeps


def kit_suite(models: Sequence[Model], temps: Sequence[float]) -> Suite:
    """Return the suite of one of a kit's devices, given its model in each corner."""
    nominal = min(temps or [27.0], key=lambda temp: abs(temp - 27))
    in_bins = {k: v for model in models for k, v in _bin_devices(model, nominal).items()}
    devices = dict.fromkeys([*default_devices(models[0], {"temp": temps}, bins=False), *in_bins])
    sweeps = {sweep.name: sweep for sweep in _short_sweeps(models[0])}
    bins = {device.label: name for device, name in in_bins.items()}
    return Suite(tuple(devices), sweeps, default_tolerances(ours=False), bins=bins)


def _short_sweeps(model: Model) -> list[SuiteSweep]:
    """Return fewer points of the default sweeps, for the hundreds of sizes of a kit."""
    usual = {sweep.name: sweep for sweep in default_sweeps(model)}

    def thinned(name: str, outputs: str, gates: slice) -> SuiteSweep:
        return replace(usual[name], outputs=tuple(outputs.split()), vg=usual[name].vg[gates])

    merit = usual[MERIT]
    stride = math.ceil(len(merit.vg) / _FEW_MERIT_POINTS)
    return [
        thinned("linear", "id", slice(2, None, 3)),
        thinned("saturation", "id ib ig", slice(0, None, 4)),
        thinned("body", "id", slice(1, 2)),
        thinned("cv", "cgg", slice(0, 5, 4)),
        replace(usual["junctions"], outputs=("ib", "cbd"), vb=usual["junctions"].vb[::3]),
        thinned("small_signal", "gm gds cgg cgd cdd sid_white sid_flicker", slice(1, 2)),
        replace(merit, vg=merit.vg[::-stride][::-1]),
    ]


def _span(model: Model, name: str) -> tuple[float, float]:
    low, high = model.smallest(name), model.nearest_valid(name, LARGE)
    if not low and (spans := [one.spans[name] for one in find_bins(model)]):
        low, high = min(spans)[0], min(high, significant(0.98 * max(end for _, end in spans), 2))
    low = low or _USUAL_SMALLEST[name]
    return low, max(low, high)


def _lengths(short: float, long: float) -> set[float]:
    # Short-channel terms die within a few tens of nanometres, so one length sits just above.
    return {
        short,
        min(significant(1.4 * short, 2), long),
        significant(math.sqrt(short * long), 2),
        long,
    }
