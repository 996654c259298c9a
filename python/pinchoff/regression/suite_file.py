"""A suite as TOML. A user's file says what differs from the default; a baseline's says all."""

import glob
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from msgspec import to_builtins

from pinchoff.base.errors import InputError, check_format, inside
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
from pinchoff.models.model import Model
from pinchoff.models.points import VOLTAGES, checked_axis, to_axis
from pinchoff.ngspice.simulator import TIMEOUT
from pinchoff.regression.inputs import relative_path
from pinchoff.regression.suite import (
    INVARIANTS,
    MERIT,
    PROBE,
    Suite,
    SuiteCircuit,
    SuiteDevice,
    SuiteSweep,
    Tolerance,
    default_devices,
    default_sweeps,
    default_tolerances,
    sweep_outputs,
)

SUITE_FORMAT = 1
MAX_VALUES = 1_000_000
MAX_SIZES = 5000
SIZES = ("w", "l", "temp")


class _SweepEntry(Record, frozen=True):
    name: str
    vg: Any
    vd: Any
    vs: Any = 0.0
    vb: Any = 0.0
    outputs: Many[str] = ()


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
    sweep: Many[_SweepEntry] = ()
    default_devices: bool = True
    default_sweeps: bool = True
    invariants: Many[str] | None = None
    mirror: str = ""
    circuit: Many[_CircuitEntry] = ()
    tolerance: Table = {}  # noqa: RUF012


def plan_suite(model: Model | None, path: Path | None, sizes: Mapping[str, Any]) -> Suite:
    """Return the default suite as changed by a file, and then by `sizes`."""
    given = {k: checked_axis(v, k).tolist() for k, v in sizes.items() if v is not None}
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


def suite_table(suite: Suite, home: Path) -> Table:
    """Return the table from which `parse_suite` makes the same suite."""
    table = {
        "invariants": suite.invariants,
        "mirror": suite.mirror,
        "tolerance": to_builtins(suite.tolerances),
        "device": [{"w": d.w, "l": d.l, "temp": d.temp, **d.instance} for d in suite.devices],
        "sweep": list(map(asdict, suite.sweeps.values())),
        "circuit": [_circuit_table(circuit, home) for circuit in suite.circuits],
    }
    return {key: value for key, value in table.items() if value}


def _suite(file: _SuiteFile, home: Path, *, ours: bool, patterns: bool) -> Suite:
    usual = default_tolerances(ours=ours)
    check_keys(file.tolerance, usual, "kind of tolerance")
    check_keys(file.invariants or (), INVARIANTS, "invariant")
    tolerances = usual | {k: _tolerance(k, entry, usual[k]) for k, entry in file.tolerance.items()}
    circuits = [
        _circuit(entry, home / name, home, tolerances["measure"])
        for entry in file.circuit
        for name in (_matches(entry.file, home) if patterns else [entry.file])
    ]
    for kind, named in ("sweeps", file.sweep), ("circuits", circuits):
        check_unique((x.name for x in named), f"two {kind} are called {{}}; give each its own name")
    sweeps = {sweep.name: sweep for sweep in _counted(map(_sweep, file.sweep), 1)}
    devices, invariants = map(_device, file.device), dict.fromkeys(file.invariants or ())
    return Suite(tuple(devices), sweeps, tolerances, (*invariants,), file.mirror, (*circuits,))


def _with_defaults(model: Model, file: _SuiteFile, own: Suite) -> Suite:
    if MERIT in own.sweeps or PROBE in own.sweeps:
        raise InputError(f"the sweep names {MERIT} and {PROBE} are taken")
    sizes = {k: _axis(getattr(file, k), k) for k in SIZES if getattr(file, k) is not None}
    if sum(map(len, sizes.values())) > MAX_SIZES:
        raise InputError(f"w, l and temp together are past the limit of {MAX_SIZES:,} values")
    if sizes and not file.default_devices:
        raise InputError("w, l and temp shape the default devices, which are turned off")
    devices = [*(default_devices(model, sizes) if file.default_devices else ()), *own.devices]
    sweeps = {
        sweep.name: sweep
        for sweep in default_sweeps(model)
        if sweep.name not in own.sweeps and (file.default_sweeps or sweep.name in (MERIT, PROBE))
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


def _matches(pattern: str, home: Path) -> list[str]:
    if os.path.lexists(home / pattern):
        return [pattern]
    if not (files := sorted(glob.glob(pattern, root_dir=home))):  # noqa: PTH207
        raise InputError(f"circuit: no file matches {home / pattern}")
    return files


def _device(entry: Table) -> SuiteDevice:
    with inside("device"):
        w, l, temp = (_axis({"temp": 27.0, **entry}.get(name, []), name) for name in SIZES)
        if w[1:] or l[1:] or temp[1:]:
            raise InputError("w, l and temp take one value each")
        instance = {name: value for name, value in entry.items() if name not in SIZES}
        return SuiteDevice(w[0], l[0], temp[0], convert(instance, Named[Number]))


def _sweep(entry: _SweepEntry) -> SuiteSweep:
    with inside(f"sweep {entry.name}"):
        if not (outputs := tuple(dict.fromkeys(name.lower() for name in entry.outputs))):
            raise InputError("it has no outputs")
        check_keys(outputs, sweep_outputs(), "output")
        return SuiteSweep(
            entry.name, outputs, *(_axis(getattr(entry, name), name) for name in VOLTAGES)
        )


def _circuit(entry: _CircuitEntry, file: Path, home: Path, usual: Tolerance) -> SuiteCircuit:
    with inside(f"circuit {entry.file}"):
        if not 0 < entry.timeout <= 1e6:
            raise InputError("timeout must be above 0 and up to 1e6 seconds")
        return SuiteCircuit(
            entry.name or file.stem,
            file,
            tuple(dict.fromkeys(name.lower() for name in entry.measures)),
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


def _circuit_table(circuit: SuiteCircuit, home: Path) -> Table:
    table = {
        "name": circuit.name,
        "file": relative_path(circuit.file, home),
        "measures": circuit.measures,
        "osdi": [relative_path(path, home) for path in circuit.osdi],
        "tolerance": to_builtins(circuit.tolerances),
        "timeout": circuit.timeout,
    }
    return {key: value for key, value in table.items() if value}
