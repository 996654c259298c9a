"""A suite as TOML. A user's file says what differs from the default; a baseline's says all."""

import glob
import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from pinchoff.base.errors import InputError, check_format, inside
from pinchoff.base.schema import (
    Section,
    Table,
    check_keys,
    check_unique,
    read_toml,
    to_number,
)
from pinchoff.models.model import Model
from pinchoff.models.points import VOLTAGES, checked_axis, to_axis
from pinchoff.ngspice.simulator import TIMEOUT
from pinchoff.regression.defaults import default_devices, default_sweeps
from pinchoff.regression.files import relative_path
from pinchoff.regression.quantities import Tolerance, default_tolerances, sweep_outputs
from pinchoff.regression.suite import INVARIANTS, MERIT, PROBE, Circuit, Device, Suite, Sweep

SUITE_FORMAT = 1
MAX_VALUES = 1_000_000
MAX_SIZES = 5000
SIZES = ("w", "l", "temp")
_SAME_NAME = "are called {}; give each its own name"
_MODEL_KEYS = (
    *SIZES,
    *("device", "sweep", "default_devices", "default_sweeps", "invariants", "mirror"),
)


def plan_suite(model: Model | None, path: Path | None, sizes: Mapping[str, Any]) -> Suite:
    """Return the default suite as changed by a file, and then by `sizes`."""
    given = {k: checked_axis(v, k).tolist() for k, v in sizes.items() if v is not None}
    table = Section({}) if path is None else read_toml(path)
    with inside(str(path or "the suite")):
        if path is not None and not table:
            raise InputError("it is empty; leave it out to get the default suite")
        check_format(table.take("format", int, 1), SUITE_FORMAT)  # No version means the first.
        check_keys(table, ("format", "tolerance", "circuit", *_MODEL_KEYS))
        table.update(given)
        home = Path() if path is None else path.parent
        entries = table.tables("circuit")
        table["circuit"] = [one for entry in entries for one in _expand(entry, home)]
        if model is None and (stray := [key for key in _MODEL_KEYS if key in table]):
            raise InputError(f"{stray[0]} needs a model; give a CARD or a foreign model")
        if model is not None:
            table.update(_with_defaults(model, table))
        suite = parse_suite(table, home, ours=bool(model and model.reports))
        for device in suite.devices:
            assert model
            model.checked_instance(device.instance)
        return suite


def parse_suite(table: Section, home: Path, *, ours: bool) -> Suite:
    """Return the suite that a complete table describes, with files relative to `home`."""
    tolerances = default_tolerances(ours=ours)
    for kind, entry in table.table("tolerance").items():
        check_keys([kind], tolerances, "kind of tolerance")
        tolerances[kind] = _tolerance(kind, entry, tolerances[kind])
    invariants = table.texts("invariants")
    check_keys(invariants, INVARIANTS, "invariant")
    devices = [_device(entry) for entry in table.tables("device")]
    sweeps = _sweeps(table.tables("sweep"), len(devices))
    circuits = [_circuit(e, home, tolerances["measure"]) for e in table.tables("circuit")]
    check_unique((sweep.name for sweep in sweeps), f"two sweeps {_SAME_NAME}")
    check_unique((circuit.name for circuit in circuits), f"two circuits {_SAME_NAME}")
    if not devices and not circuits:
        raise InputError("there is nothing to run: no device and no circuit")
    return Suite(
        tuple({device.label: device for device in devices}.values()),
        {sweep.name: sweep for sweep in sweeps},
        tuple(dict.fromkeys(invariants)),
        table.take("mirror", str, ""),
        tuple(circuits),
        tolerances,
    )


def suite_table(suite: Suite, home: Path) -> Table:
    """Return the table from which `parse_suite` makes the same suite."""
    table = {
        "invariants": list(suite.invariants),
        "mirror": suite.mirror,
        "tolerance": {kind: asdict(tolerance) for kind, tolerance in suite.tolerances.items()},
        "device": [_device_table(device) for device in suite.devices],
        "sweep": [_sweep_table(sweep) for sweep in suite.sweeps.values()],
        "circuit": [_circuit_table(circuit, home) for circuit in suite.circuits],
    }
    return {key: value for key, value in table.items() if value}


def _with_defaults(model: Model, table: Section) -> Table:
    devices: list[Table] = [*table.tables("device")]
    sweeps: list[Table] = [*table.tables("sweep")]
    own = [sweep.get("name") for sweep in sweeps]
    if MERIT in own or PROBE in own:
        raise InputError(f"the sweep names {MERIT} and {PROBE} are taken")
    sizes = {name: _axis(table[name], name) for name in SIZES if name in table}
    if sum(map(len, sizes.values())) > MAX_SIZES:
        raise InputError(f"w, l and temp together are past the limit of {MAX_SIZES:,} values")
    if table.take("default_devices", bool, True):
        devices = [*map(_device_table, default_devices(model, sizes)), *devices]
    elif sizes:
        raise InputError("w, l and temp shape the default devices, which are turned off")
    standard = [sweep for sweep in default_sweeps(model) if sweep.name not in own]
    if not table.take("default_sweeps", bool, True):
        standard = [sweep for sweep in standard if sweep.name in (MERIT, PROBE)]
    if not devices or len(standard) + len(sweeps) == 2:
        raise InputError(f"there is nothing to run: no {'sweep' if devices else 'device'} is left")
    can_mirror = model.mirrored() or "mirror" in table
    invariants = table.get("invariants", [k for k in INVARIANTS if can_mirror or k != "mirror"])
    sweeps = [*map(_sweep_table, standard), *sweeps]
    return {"device": devices, "sweep": sweeps, "invariants": invariants}


def _expand(entry: Section, home: Path) -> list[Table]:
    """Turn a circuit whose file is a pattern into one for each match."""
    with inside("circuit"):
        pattern = entry.take("file", str)
        if os.path.lexists(home / pattern):
            return [entry]
        if not (files := sorted(glob.glob(pattern, root_dir=home))):  # noqa: PTH207
            raise InputError(f"no file matches {home / pattern}")
    return [entry | {"file": file} for file in files]


def _device(entry: Section) -> Device:
    with inside("device"):
        sizes = [_axis({"temp": 27.0, **entry}.get(name, []), name) for name in SIZES]
        if any(len(values) != 1 for values in sizes):
            raise InputError("w, l and temp take one value each")
        instance = {name: entry.number(name) for name in entry if name not in SIZES}
        return Device(sizes[0][0], sizes[1][0], sizes[2][0], instance)


def _sweeps(entries: list[Section], devices: int) -> list[Sweep]:
    """Count while reading, since a short line can hold a million values."""
    sweeps, values = [], 0
    for sweep in map(_sweep, entries):
        sweeps.append(sweep)
        values += max(devices, 1) * sweep.size * len(sweep.outputs)
        if values > MAX_VALUES:
            raise InputError(f"{values:,} values are past the limit of {MAX_VALUES:,}")
    return sweeps


def _sweep(entry: Section) -> Sweep:
    with inside(f"sweep {entry.get('name', '')}".strip()):
        check_keys(entry, ("name", "outputs", *VOLTAGES))
        outputs = tuple(dict.fromkeys(name.lower() for name in entry.texts("outputs")))
        check_keys(outputs, sweep_outputs(), "output")
        if not outputs:
            raise InputError("it has no outputs")
        axes = (_axis({"vs": 0.0, "vb": 0.0, **entry}.get(name, []), name) for name in VOLTAGES)
        return Sweep(entry.take("name", str), outputs, *axes)


def _circuit(entry: Section, home: Path, usual: Tolerance) -> Circuit:
    with inside(f"circuit {entry.get('file', '')}".strip()):
        check_keys(entry, ("name", "file", "measures", "osdi", "tolerance", "timeout"))
        file = home / entry.take("file", str)
        special = entry.table("tolerance")
        timeout = entry.number("timeout", TIMEOUT)
        if not 0 < timeout <= 1e6:
            raise InputError("timeout must be above 0 and up to 1e6 seconds")
        return Circuit(
            entry.take("name", str, file.stem),
            file,
            tuple(dict.fromkeys(name.lower() for name in entry.texts("measures"))),
            tuple(home / name for name in entry.texts("osdi")),
            {name.lower(): _tolerance(name, value, usual) for name, value in special.items()},
            timeout,
        )


def _axis(value: object, name: str) -> tuple[float, ...]:
    return tuple(to_axis(value, name).tolist())


def _tolerance(name: str, entry: object, usual: Tolerance) -> Tolerance:
    with inside(f"tolerance {name}"):
        if not isinstance(entry, dict):
            raise InputError("write it as { relative = 1e-4, absolute = 0 }")
        check_keys(entry, ("relative", "absolute"))
        tolerance = replace(usual, **{k: to_number(v, k) for k, v in entry.items()})
        if not (0 <= tolerance.relative < 1 and tolerance.absolute >= 0):
            raise InputError("relative must be a fraction from 0 to below 1, and absolute from 0")
        return tolerance


def _device_table(device: Device) -> Table:
    return {"w": device.w, "l": device.l, "temp": device.temp, **device.instance}


def _sweep_table(sweep: Sweep) -> Table:
    return {k: v if isinstance(v, str) else list(v) for k, v in asdict(sweep).items()}


def _circuit_table(circuit: Circuit, home: Path) -> Table:
    table = {
        "file": relative_path(circuit.file, home),
        "measures": list(circuit.measures),
        "osdi": [relative_path(path, home) for path in circuit.osdi],
        "tolerance": {name: asdict(tolerance) for name, tolerance in circuit.tolerances.items()},
        "timeout": circuit.timeout,
    }
    return {"name": circuit.name} | {key: value for key, value in table.items() if value}
