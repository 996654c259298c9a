"""A scored device's points as the sweeps that they came from, in families that share a chart."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pinchoff.data.records import Terminal
from pinchoff.fitting.points import LEAST_VDS, Index, Points
from pinchoff.models.points import Array
from pinchoff.report.charts import spread


class Sweep(NamedTuple):
    """A device's points in order of rising `x`, which is Vgs or Vds; `other` is the other.

    It `conducts` if its current rises above the noise floor.
    """

    at: Index
    x: Array
    other: float
    vsb: float
    conducts: bool


class Family(NamedTuple):
    """Sweeps with one voltage in common, as a title and each sweep by its label."""

    title: str
    sweeps: Sequence[tuple[str, Sweep]]


class Names(NamedTuple):
    """What to call the voltages, whose signs are reversed for a p-channel device."""

    vgs: str
    vds: str
    vsb: str


NAMES = {1: Names("Vgs", "Vds", "Vsb"), -1: Names("Vsg", "Vsd", "Vbs")}


def setting(volts: Array) -> Array:
    """Round voltages so that those read back from one setting are equal."""
    return np.asarray(np.round(volts * 500) / 500 + 0.0)


def sweeps_along(device: Points, swept: Terminal) -> list[Sweep]:
    """Return the sweeps of the gate or of the drain."""
    vgs, vds = device.vg - device.vs, device.vd - device.vs
    x, other = (vgs, vds) if swept == "vg" else (vds, vgs)
    clear = (np.abs(device.id) >= device.floor) & (np.abs(vds) >= LEAST_VDS)
    sweeps, start = [], 0
    for curve in device.transistor.curves:
        if curve.swept == swept:
            at = start + np.argsort(x[start : start + curve.id.size], kind="stable")
            fixed = np.round([other[at].mean(), device.vs[at].mean()], 3) + 0.0
            sweeps.append(Sweep(at, x[at], float(fixed[0]), float(fixed[1]), bool(clear[at].any())))
        start += curve.id.size
    return sweeps


def families(
    sweeps: Sequence[Sweep], other: str, body: str, most_families: int, most_sweeps: int
) -> list[Family]:
    """Group sweeps by the fixed voltage that takes fewer values, and thin them evenly."""
    by_body = most_families == 1 or len({s.vsb for s in sweeps}) <= len({s.other for s in sweeps})
    shared, varied = (body, other) if by_body else (other, body)
    groups = defaultdict(list)
    for sweep in sweeps:
        key, value = (sweep.vsb, sweep.other) if by_body else (sweep.other, sweep.vsb)
        groups[key].append((value, sweep))
    keys, result = sorted(groups, key=abs), []
    for key in (keys[index] for index in spread(len(keys), most_families)):
        members = sorted(groups[key], key=lambda member: member[0])
        if len(members) > most_sweeps:
            members = [member for member in members if member[1].conducts] or members
        chosen = (members[index] for index in spread(len(members), most_sweeps))
        labelled = [(f"{value:g} V", sweep) for value, sweep in chosen]
        result.append(Family(f"{shared} = {key:g} V, and {varied} =", labelled))
    return result
