"""A suite: the devices, sweeps, invariants and circuits that a baseline records, and how closely.

A user's suite file says what differs from the default. A baseline stores the whole suite in the
same form, so changing the default breaks no old one.
"""

import glob
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pinchoff.base.errors import InputError, check_format, inside
from pinchoff.base.numbers import engineering, significant
from pinchoff.base.schema import (
    Many,
    Named,
    Number,
    Record,
    Table,
    check_keys,
    check_unique,
    convert,
    read_toml,
)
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
from pinchoff.models.points import VOLTAGES, Array, checked_axis, to_axis
from pinchoff.ngspice.simulator import TIMEOUT

SUITE_FORMAT = 1
MAX_VALUES = 1_000_000
MAX_SIZES = 5000
REPORTED = "op_"  # marks what our model says of itself, as against what its terminals do
MERIT = "merit"  # the sweep whose curves are kept only as figures of merit
PROBE = "invariants"  # the sweep at whose points the invariants are tried
INVARIANTS = {
    "swap": "source and drain swapped",
    "mirror": "polarity mirrored",
    "copies": "m copies against one device",
}

# A sum is no better than its largest term, so a tiny value beside a large one is round-off.
_ROUND_OFF = 1e-13
_KIND_OF_UNIT = {"A": "current", "S": "conductance", "F": "capacitance", "A^2/Hz": "noise"}
_KIND_OF_UNIT |= dict.fromkeys(["V", "V/V", "V/dec"], "voltage")

_SIZES = ("w", "l", "temp")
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

    def exceeded(self, before: ArrayLike, after: ArrayLike, floor: Array | float = 0.0) -> Array:
        """Return 1 where a value moved, and 0 elsewhere. NaN has always moved."""
        allowed = self.absolute + self.relative * np.abs(before) + floor
        return np.where(np.abs(np.subtract(after, before)) <= allowed, 0.0, 1.0)


@cache
def sweep_outputs() -> Mapping[str, str]:
    """Return the unit of everything that a sweep can record."""
    units = {name: output.unit for name, output in TERMINAL_OUTPUTS.items()}
    reported = {REPORTED + name: output.unit for name, output in output_table().items()}
    return units | reported


def unit_of(name: str) -> str:
    """Return the unit of a sweep's output or a figure of merit."""
    return MERITS[name].unit if name in MERITS else sweep_outputs()[name]


def value_text(value: float, unit: str, digits: int) -> str:
    """Write a value, with an SI prefix where its unit can take one."""
    if math.isnan(value):
        return "undefined"
    if unit[:1].isalpha() and "^" not in unit:
        return engineering(value, unit, digits)
    return f"{value:.{digits}g} {unit}".strip()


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


@dataclass(frozen=True)
class SuiteSweep:
    """Every combination of four axes of true terminal voltages, and what to record there."""

    name: str
    outputs: Many[str]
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

    def bias_text(self, index: int) -> str:
        """Write one point's voltages, leaving out a grounded source or bulk."""
        bias = self.points()
        shown = [name for name in VOLTAGES if name in ("vg", "vd") or bias[name][index]]
        return " ".join(f"{name.capitalize()}={bias[name][index]:g}" for name in shown)


@dataclass(frozen=True)
class SuiteCircuit:
    """A deck, and the results to record. With no `measures`, they are all that it prints."""

    name: str
    file: Path
    measures: tuple[str, ...]
    osdi: tuple[Path, ...]
    tolerance: Mapping[str, Tolerance]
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

    def moved(self, before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, Array]:
        """Mark the points of each curve in `before` that moved. All share their bias points."""
        largest: dict[str, Array] = {}
        for name, values in before.items():
            largest[unit_of(name)] = np.fmax(largest.get(unit_of(name), 0.0), np.abs(values))
        return {
            name: self.tolerances[_KIND_OF_UNIT.get(unit_of(name), "other")].exceeded(
                values, after[name], _ROUND_OFF * largest[unit_of(name)]
            )
            for name, values in before.items()
        }


class _CircuitEntry(Record, frozen=True):
    file: str
    name: str = ""
    measures: Many[str] = ()
    osdi: Many[str] = ()
    tolerance: Table = {}  # noqa: RUF012 (each record gets its own)
    timeout: Number = TIMEOUT


class _SuiteFile(Record, frozen=True):
    format: int = SUITE_FORMAT
    w: Any = None
    l: Any = None
    temp: Any = None
    device: Many[Table] = ()
    sweep: Many[Table] = ()
    default_devices: bool = True
    default_sweeps: bool = True
    invariants: Many[str] | None = None
    mirror: str = ""
    circuit: Many[_CircuitEntry] = ()
    tolerance: Table = {}  # noqa: RUF012


def plan_suite(model: Model | None, path: Path | None, sizes: Mapping[str, Any]) -> Suite:
    """Return the default suite as changed by a file, and then by `sizes`."""
    given = {name: checked_axis(values, name).tolist() for name, values in sizes.items()}
    table = {} if path is None else read_toml(path)
    with inside(str(path or "the suite")):
        if path is not None and not table:
            raise InputError("it is empty; leave it out to get the default suite")
        check_format(convert(table.get("format", 1), int, "format"), SUITE_FORMAT)
        file = convert(table | given, _SuiteFile)
        stray = [key for key in table | given if key not in ("format", "tolerance", "circuit")]
        if model is None and stray:
            raise InputError(f"{stray[0]} needs a model; give a CARD or a foreign model")
        home = Path() if path is None else path.parent
        suite = _suite(file, home, ours=bool(model and model.reports), patterns=True)
        return _checked(_with_defaults(model, file, suite) if model else suite)


def parse_suite(table: object, home: Path, *, ours: bool) -> Suite:
    """Return the suite that a baseline holds, with files relative to `home`."""
    return _checked(_suite(convert(table, _SuiteFile, "suite"), home, ours=ours, patterns=False))


def _suite(file: _SuiteFile, home: Path, *, ours: bool, patterns: bool) -> Suite:
    usual = _default_tolerances(ours=ours)
    check_keys(file.tolerance, usual, "kind of tolerance")
    check_keys(file.invariants or (), INVARIANTS, "invariant")
    tolerances = usual | {k: _tolerance(k, entry, usual[k]) for k, entry in file.tolerance.items()}
    circuits = [
        _circuit(entry, home / name, home, tolerances["measure"])
        for entry in file.circuit
        for name in (_matches(entry.file, home) if patterns else [entry.file])
    ]
    sweeps = list(_counted(map(_sweep, file.sweep), 1))
    for kind, named in ("sweeps", sweeps), ("circuits", circuits):
        check_unique((x.name for x in named), f"two {kind} are called {{}}; give each its own name")
    by_name = {sweep.name: sweep for sweep in sweeps}
    devices, invariants = map(_device, file.device), dict.fromkeys(file.invariants or ())
    return Suite(tuple(devices), by_name, tolerances, (*invariants,), file.mirror, (*circuits,))


def _with_defaults(model: Model, file: _SuiteFile, own: Suite) -> Suite:
    if MERIT in own.sweeps or PROBE in own.sweeps:
        raise InputError(f"the sweep names {MERIT} and {PROBE} are taken")
    sizes = {k: _axis(getattr(file, k), k) for k in _SIZES if getattr(file, k) is not None}
    if sum(map(len, sizes.values())) > MAX_SIZES:
        raise InputError(f"w, l and temp together are past the limit of {MAX_SIZES:,} values")
    if sizes and not file.default_devices:
        raise InputError("w, l and temp shape the default devices, which are turned off")
    devices = [*(_default_devices(model, sizes) if file.default_devices else ()), *own.devices]
    sweeps = {
        name: sweep
        for name, sweep in _default_sweeps(model).items()
        if name not in own.sweeps and (file.default_sweeps or name in (MERIT, PROBE))
    } | dict(own.sweeps)
    if not devices or len(sweeps) == 2:
        raise InputError(f"there is nothing to run: no {'sweep' if devices else 'device'} is left")
    for device in devices:
        model.checked_instance(device.instance)
    usual = tuple(k for k in INVARIANTS if k != "mirror" or own.mirror or model.mirrored())
    invariants = usual if file.invariants is None else own.invariants
    return replace(own, devices=tuple(devices), sweeps=sweeps, invariants=invariants)


def _checked(suite: Suite) -> Suite:
    if not suite.devices and not suite.circuits:
        raise InputError("there is nothing to run: no device and no circuit")
    list(_counted(suite.sweeps.values(), len(suite.devices)))
    return replace(suite, devices=tuple({d.label: d for d in suite.devices}.values()))


def _counted(sweeps: Iterable[SuiteSweep], devices: int) -> Iterator[SuiteSweep]:
    """Count while reading, since a short line can hold a million values."""
    values = 0
    for sweep in sweeps:
        if (values := values + devices * sweep.size * len(sweep.outputs)) > MAX_VALUES:
            raise InputError(f"{values:,} values are past the limit of {MAX_VALUES:,}")
        yield sweep


def _device(entry: Table) -> SuiteDevice:
    with inside("device"):
        w, l, temp = (_axis({"temp": 27.0, **entry}.get(name, []), name) for name in _SIZES)
        if w[1:] or l[1:] or temp[1:]:
            raise InputError("w, l and temp take one value each")
        instance = {name: value for name, value in entry.items() if name not in _SIZES}
        return SuiteDevice(w[0], l[0], temp[0], convert(instance, Named[Number]))


def _sweep(entry: Table) -> SuiteSweep:
    with inside(f"sweep {entry.get('name', '')}".strip()):
        check_keys(entry, SuiteSweep.__dataclass_fields__)
        axes = {name: _axis(entry[name], name) for name in VOLTAGES if name in entry}
        sweep = convert({"outputs": ()} | entry | axes, SuiteSweep)
        if not (outputs := tuple(dict.fromkeys(map(str.lower, sweep.outputs)))):
            raise InputError("it has no outputs")
        check_keys(outputs, sweep_outputs(), "output")
        return replace(sweep, outputs=outputs)


def _matches(pattern: str, home: Path) -> list[str]:
    if os.path.lexists(home / pattern):
        return [pattern]
    if not (files := sorted(glob.glob(pattern, root_dir=home))):  # noqa: PTH207
        raise InputError(f"circuit: no file matches {home / pattern}")
    return files


def _circuit(entry: _CircuitEntry, file: Path, home: Path, usual: Tolerance) -> SuiteCircuit:
    with inside(f"circuit {entry.file}"):
        if not 0 < entry.timeout <= 1e6:
            raise InputError("timeout must be above 0 and up to 1e6 seconds")
        return SuiteCircuit(
            entry.name or file.stem,
            file,
            tuple(dict.fromkeys(map(str.lower, entry.measures))),
            tuple(home / name for name in entry.osdi),
            {k.lower(): _tolerance(k, value, usual) for k, value in entry.tolerance.items()},
            entry.timeout,
        )


def _axis(value: object, name: str) -> tuple[float, ...]:
    return tuple(to_axis(value, name).tolist())


def _tolerance(name: str, entry: object, usual: Tolerance) -> Tolerance:
    with inside(f"tolerance {name}"):
        if not isinstance(entry, dict):
            raise InputError("write it as { relative = 1e-4, absolute = 0 }")
        check_keys(entry, asdict(usual))
        return convert(asdict(usual) | entry, Tolerance)


def _default_tolerances(*, ours: bool) -> dict[str, Tolerance]:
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


def _default_devices(model: Model, given: Mapping[str, Sequence[float]]) -> list[SuiteDevice]:
    """Return the edges of the plane of sizes, and opposite corners at the other temperatures.

    Unless sizes are given, there is also one device in each bin.
    """
    widths = sorted(given.get("w") or _span(model, "w"))
    lengths = sorted(given.get("l") or _lengths(model))
    nominal, *others = sorted(given.get("temp") or _TEMPERATURES, key=lambda t: abs(t - 27))
    narrow, wide, short, long = widths[0], widths[-1], lengths[0], lengths[-1]
    devices = [SuiteDevice(wide, l, nominal) for l in lengths]
    devices += [SuiteDevice(w, l, nominal) for w in widths[:-1] for l in (short, long)]
    if (fingers := model.placement.fingers) and fingers not in model.placement.written:
        finger = significant(math.sqrt(narrow * wide), 2)
        total = significant(_FINGERS * finger, 2)
        devices.append(SuiteDevice(total, short, nominal, {fingers: _FINGERS}))
    for temp in sorted(others):
        devices += [SuiteDevice(narrow, short, temp), SuiteDevice(wide, long, temp)]
    if not (given.get("w") or given.get("l")):
        devices += _bin_devices(model, nominal)
    return list(dict.fromkeys(devices))


def _bin_devices(model: Model, temp: float) -> dict[SuiteDevice, str]:
    """Return a device in the middle of each bin, with the bin's name."""
    return {
        SuiteDevice(
            middle(model, "w", b.spans["w"]), middle(model, "l", b.spans["l"]), temp
        ): b.name
        for b in find_bins(model)
    }


def _default_sweeps(model: Model) -> dict[str, SuiteSweep]:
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
    every, off_ground = (*CURRENTS, *CAPACITANCES, *NOISES), (parts(0.1), parts(-0.1))
    sweeps = [
        SuiteSweep("linear", ("id", "gm"), gate, linear),
        SuiteSweep("saturation", ("id", "gm", "gds", "ib"), gate, parts(1)),
        SuiteSweep("body", ("id", "gmb"), parts(0.25, 0.5, 1), linear + parts(1), vb=parts(-0.5)),
        SuiteSweep("output", ("id", "gds"), parts(0.6), parts(0.1, 0.2, 0.3, 0.45, 0.6, 0.8)),
        SuiteSweep("cv", ("cgg", "cgd", "cgb", "ig"), parts(*np.linspace(-1, 1, 9)), zero),
        SuiteSweep("junctions", ("ib", "cbd", "cbs"), zero, zero, vb=forward_to_reverse),
        SuiteSweep("small_signal", small_signal, parts(0.2, 0.45, 1), linear + parts(0.75)),
        SuiteSweep(MERIT, ("id",), dense, linear + parts(1)),
        SuiteSweep(PROBE, every, parts(-0.5, 0.25, 0.5, 1), parts(0.15, 0.5, 1), *off_ground),
    ]
    if model.reports:
        reported = tuple(name for name in sweep_outputs() if name.startswith(REPORTED))
        sweeps.append(SuiteSweep("reported", reported, parts(0.25, 0.8), parts(1), vb=parts(-0.1)))
    return {sweep.name: sweep for sweep in sweeps}


def kit_suite(models: Sequence[Model], temps: Sequence[float]) -> Suite:
    """Return the suite of one of a kit's devices, given its model in each corner."""
    nominal = min(temps or [27.0], key=lambda temp: abs(temp - 27))
    in_bins = {k: v for model in models for k, v in _bin_devices(model, nominal).items()}
    devices = dict.fromkeys([*_default_devices(models[0], {"temp": temps}), *in_bins])
    sweeps = {sweep.name: sweep for sweep in _short_sweeps(models[0])}
    bins = {device.label: name for device, name in in_bins.items()}
    return Suite(tuple(devices), sweeps, _default_tolerances(ours=False), bins=bins)


def _short_sweeps(model: Model) -> list[SuiteSweep]:
    """Return fewer points of the default sweeps, for the hundreds of sizes of a kit."""
    usual = _default_sweeps(model)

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


def _lengths(model: Model) -> set[float]:
    short, long = _span(model, "l")
    # Short-channel terms die within a few tens of nanometres, so one length sits just above.
    just_above = min(significant(1.4 * short, 2), long)
    return {short, just_above, significant(math.sqrt(short * long), 2), long}
