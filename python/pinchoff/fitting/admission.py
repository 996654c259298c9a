"""What is settled about measurements before they are used: their polarity, and their range."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.data.records import Curve, GateCapacitance, Measurements
from pinchoff.fitting.points import classify, find_polarity
from pinchoff.fitting.survey import find_supply
from pinchoff.models.parameters import check_parameter
from pinchoff.models.points import Array
from pinchoff.quality.suite import SUPPLIES

_Biased = TypeVar("_Biased", Curve, GateCapacitance)
_ZERO_VOLTS = 1e-3  # An instrument reads 0 V back with an offset.


def with_polarity(data: Measurements, polarity: int | None) -> Measurements:
    """Return the data with true signs: those of a pMOS may have been saved as magnitudes."""
    if polarity is None or not data.transistors or find_polarity(data) == polarity:
        return data
    if polarity > 0 or not may_be_magnitudes(data):
        raise InputError(
            f"the data are of {'p' if polarity > 0 else 'n'}-channel devices, and not "
            "magnitudes; leave out --polarity"
        )
    transistors = tuple(
        replace(device, curves=tuple(map(_as_pmos, device.curves))) for device in data.transistors
    )
    note = "the data are read as the magnitudes of a pMOS, and any body bias as reverse bias"
    return replace(
        data,
        transistors=transistors,
        gate_capacitances=tuple(map(_mirrored, data.gate_capacitances)),
        notes=(*data.notes, note),
    )


def may_be_magnitudes(data: Measurements) -> bool:
    """Say whether data that look n-channel could as well be a pMOS without its signs."""
    curves = [curve for device in data.transistors for curve in device.curves]
    return not data.signed and all(curve.vd.min() > -_ZERO_VOLTS for curve in curves)


def check_sizes(data: Measurements) -> None:
    """Refuse, by name, a device that the model cannot take."""
    for device in data.transistors:
        try:
            for name in ("w", "l", "temp", "nf"):
                check_parameter(name, getattr(device, name))
            check_parameter("wmin", device.w / device.nf)
        except InputError as error:
            where = "".join(f"{file}, " for file in device.files[:1])
            raise InputError(f"{where}device {device.name}: {error}") from None


def check_reach(data: Measurements, polarity: int, source: str) -> None:
    """Refuse gate sweeps that imply a supply at which no card could be tested."""
    supply = find_supply([classify(device, polarity, data.floor) for device in data.transistors])
    if not SUPPLIES[0] <= supply <= SUPPLIES[1]:
        raise InputError(
            f"{source}: a fit needs gate sweeps that reach {SUPPLIES[0]:g} to {SUPPLIES[1]:g} V, "
            f"and these reach {supply:g} V; check their unit"
        )


def _as_pmos(curve: Curve) -> Curve:
    # Impact ionisation drives current into a pMOS's bulk, whichever way it was saved.
    ib: Array | None = None if curve.ib is None else np.copysign(1, curve.ib.sum()) * curve.ib
    ig = None if curve.ig is None else -curve.ig
    return replace(_mirrored(curve), id=-curve.id, ig=ig, ib=ib)


def _mirrored(record: _Biased) -> _Biased:
    bulk = np.abs(record.vb - record.vs) - record.vs
    return replace(record, vg=-record.vg, vd=-record.vd, vs=-record.vs, vb=bulk)
