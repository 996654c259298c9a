"""Measured data, whatever file they came from.

Everything is in SI units, with temperatures in Celsius. Voltages are true terminal voltages,
currents flow into their terminal, and all values are for one device of an array of `m`.
The arrays of one record have the same length.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from pinchoff.models.points import Array

Terminal = Literal["vg", "vd", "vs", "vb"]
TERMINALS: tuple[Terminal, ...] = ("vg", "vd", "vs", "vb")
UNNAMED_SETUP = "sweep"


@dataclass(frozen=True, eq=False, kw_only=True)
class Curve:
    """Drain current along one voltage, the others being fixed.

    `swept` is None for scattered points, whose neighbours give no slope. `setup` is the
    instrument's name for the sweep (`dc_idvd_vth`, `IDVG`), if it has one. A table that holds a
    grid is cut along both gate and drain: `repeated` marks the points that an earlier curve of
    the transistor already holds, and is None if there are none.
    """

    swept: Terminal | None
    vg: Array
    vd: Array
    vs: Array
    vb: Array
    id: Array
    ig: Array | None = None
    ib: Array | None = None
    sid_thermal: Array | None = None
    sid_flicker: Array | None = None
    flicker_exponent: Array | None = None
    repeated: NDArray[np.bool_] | None = None
    setup: str
    file: Path


@dataclass(frozen=True, eq=False, kw_only=True)
class Transistor:
    """One physical device at one temperature. `w` is the sum of its `nf` fingers.

    `sa` and `sb` are the distances from the gate to the isolation on either side, and `sd` that
    between fingers. Like the junctions' sizes, they are None where nothing states them.
    """

    name: str
    w: float
    l: float
    temp: float
    m: float = 1.0
    nf: int = 1
    ad: float | None = None
    as_: float | None = None
    pd: float | None = None
    ps: float | None = None
    sa: float | None = None
    sb: float | None = None
    sd: float | None = None
    curves: tuple[Curve, ...]
    files: tuple[Path, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class GateCapacitance:
    """Total gate capacitance (`cgg`), or that from gate to source plus drain (`cgc`)."""

    name: str
    kind: Literal["cgg", "cgc"]
    w: float
    l: float
    m: float = 1.0
    nf: int = 1
    temp: float
    vg: Array
    vd: Array
    vs: Array
    vb: Array
    capacitance: Array
    setup: str
    file: Path


@dataclass(frozen=True, eq=False, kw_only=True)
class JunctionSweep:
    """A junction's capacitance, or the current into its bulk, against bulk minus junction."""

    name: str
    area: float
    perimeter: float
    temp: float
    voltage: Array
    value: Array
    setup: str
    file: Path


@dataclass(frozen=True)
class Skipped:
    """A file that was not used, and why."""

    file: Path
    reason: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurements:
    """All that a set of files holds.

    `notes` says what was assumed or corrected, and `credit` names each public data set that was
    recognised, with its licence. `floor` is the drain current below which that set's data are
    not scored, or None for data of unknown origin. `signed` says that the signs are known to be
    true ones, and not magnitudes.
    """

    transistors: tuple[Transistor, ...] = ()
    gate_capacitances: tuple[GateCapacitance, ...] = ()
    junction_capacitances: tuple[JunctionSweep, ...] = ()
    junction_currents: tuple[JunctionSweep, ...] = ()
    skipped: tuple[Skipped, ...] = ()
    notes: tuple[str, ...] = ()
    credit: tuple[str, ...] = ()
    floor: float | None = None
    signed: bool = False

    @property
    def files(self) -> set[Path]:
        """The files that the records came from."""
        files = {file for device in self.transistors for file in device.files}
        files |= {sweep.file for sweep in self.gate_capacitances}
        return files | {s.file for s in (*self.junction_capacitances, *self.junction_currents)}
