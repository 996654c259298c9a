"""Comparing two runs, and boiling the points that moved down to a few ranked findings.

A finding says how much, in which region and on which devices, as an engineer would.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pinchoff.base.text import first_few
from pinchoff.engines.outputs import CAPACITANCES, FLICKER_EXPONENT
from pinchoff.models.bins import find_bins
from pinchoff.models.model import Model
from pinchoff.models.points import VOLTAGES, Array
from pinchoff.regression.simulate import Results
from pinchoff.regression.suite import (
    INVARIANTS,
    MERIT,
    REPORTED,
    Suite,
    SuiteCircuit,
    SuiteDevice,
    unit_of,
    value_text,
)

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
# Quantities move together. These weights put the likely cause above its effects: a shift of
# threshold moves Ioff far more than itself, and a change of gain moves the threshold a little.
_WEIGHTS = {"vth_lin": 10.0, "vth_sat": 9.9, "dibl": 20.0, "swing": 30.0, "ioff": 0.15}
_WEIGHTS |= {"id": 1.2, "sid_flicker": 0.5}
_UNDEFINED = 1e9
_MOST_NAMED = 6

_MODERATE = (-0.08, 0.15)  # V of gate overdrive
_BODY_EFFECT = 0.12  # V of threshold for each V of body bias, roughly
_FLAT_BAND = -1.0  # V from the threshold, roughly


@dataclass(frozen=True)
class Finding:
    """One quantity that moved, told by its worst point.

    `quantity` is its name in words, `message` the whole sentence, and `detail` the worst point in
    words. That point is `output` of `sweep` on `device`; it went from `before` to `after`, in SI
    units. `moved` of the quantity's `compared` values were out of tolerance.

    A kit has one finding for each `model` and `corner` that moved, and those name its `quantity`.
    """

    quantity: str
    message: str
    detail: str
    device: str = ""
    sweep: str = ""
    output: str = ""
    before: float | None = None
    after: float | None = None
    moved: int = 1
    compared: int = 1
    model: str = ""
    corner: str = ""


@dataclass(frozen=True)
class CheckResult:
    """What a check found. It is true if nothing moved.

    `findings` are ranked, and `unchanged` names the other quantities. `differences` says what
    differs in the card, files, source and tools, and `notes` what the check could not cover.
    """

    findings: tuple[Finding, ...]
    unchanged: tuple[str, ...]
    differences: tuple[str, ...]
    notes: tuple[str, ...]
    compared: int

    @property
    def passed(self) -> bool:
        """Whether nothing moved."""
        return not self.findings

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        if self.passed:
            return f"<CheckResult: nothing moved in {self.compared:,} values>"
        return "\n  ".join(["<CheckResult:", *(found.message for found in self.findings)]) + ">"


@dataclass(frozen=True)
class _Curve:
    device: SuiteDevice
    sweep: str
    output: str
    before: Array
    after: Array
    moved: Array

    @cached_property
    def sizes(self) -> Array:
        """How much each point moved, on a scale that all quantities share; 0 if it did not."""
        change = np.abs(self.after - self.before)
        if not unit_of(self.output).startswith("V"):
            scale = np.maximum(np.abs(self.before), np.abs(self.after))
            if unit_of(self.output) == "F":  # A capacitance near zero matters little.
                scale = np.maximum(scale, 0.1 * scale.max())
            change = change / np.where(scale > 0, scale, 1.0)
        change = np.nan_to_num(change, nan=_UNDEFINED) * _WEIGHTS.get(self.output, 1.0)
        return np.asarray(change * self.moved)


def words_for(name: str) -> str:
    """Return what an engineer calls the quantity. Those with the same words make one finding."""
    return "operating-point output" if name.startswith(REPORTED) else _WORDS.get(name, name)


def compare(suite: Suite, before: Results, after: Results) -> dict[str, Finding | None]:
    """Return every quantity that was compared, with its finding if it moved; the worst first."""
    ranked: list[tuple[int, float, str, Finding | None]] = []
    for name, fault in after.invariants.items():
        if not before.invariants[name]:
            words = INVARIANTS[name]
            broken = Finding(words, f"invariant broken: {words}", fault) if fault else None
            ranked.append((0, 0.0, words, broken))
    quantities = defaultdict(list)
    for curve in _curves(suite, before, after):
        quantities[words_for(curve.output)].append(curve)
    for words, curves in quantities.items():
        worst = max(curves, key=lambda curve: curve.sizes.max())
        section = 1 if worst.sweep == MERIT else 4 if worst.output.startswith(REPORTED) else 3
        found = _finding(words, curves, worst, suite, before) if worst.moved.any() else None
        ranked.append((section, -worst.sizes.max(), words, found))
    for circuit in suite.circuits:
        size, found = _circuit_finding(circuit, suite, before, after)
        ranked.append((2, -size, f"circuit {circuit.name}", found))
    return {words: found for *_, words, found in sorted(ranked, key=lambda row: row[:2])}


def kit_finding(
    model: Model, corner: str, whole: Suite, before: Results, now: Results
) -> Finding | None:
    """Return one finding for a kit's device in a corner: what moved most, and in which bins."""
    suite = whole.in_corner(corner)
    if not (found := list(filter(None, compare(suite, before, now).values()))):
        sizes = [(d.w, d.l) for d in whole.devices if not d.instance]
        missed = [one.name for one in find_bins(model) if not any(one.holds(*s) for s in sizes)]
        message = "it has new bins, which the baseline does not visit"
        return Finding("", message, first_few(missed, _MOST_NAMED)) if missed else None
    moved = {curve.device.label for curve in _curves(suite, before, now) if curve.moved.any()}
    message, detail = found[0].message.replace("device", "size"), found[0].detail
    if bins := [name for label, name in suite.bins.items() if label in moved]:
        every = len(bins) == len(suite.bins) > 1
        message += "; in every bin" if every else f"; in bin {first_few(bins, _MOST_NAMED)}"
    if found[1:]:
        detail += f"; also {first_few((one.quantity for one in found[1:]), _MOST_NAMED)}"
    count = sum(one.moved for one in found)
    return replace(found[0], message=message, detail=detail, moved=count, compared=before.size)


def _curves(suite: Suite, before: Results, after: Results) -> Iterator[_Curve]:
    for device in suite.devices:
        for sweep, old in before.devices[device.label].items():
            new = after.devices[device.label][sweep]
            for name, moved in suite.moved(old, new).items():
                yield _Curve(device, sweep, name, np.array(old[name]), np.array(new[name]), moved)


def _finding(
    words: str, curves: list[_Curve], worst: _Curve, suite: Suite, recorded: Results
) -> Finding:
    index = int(worst.sizes.argmax())
    before, after = float(worst.before[index]), float(worst.after[index])
    unit = unit_of(worst.output)
    sizes: dict[SuiteDevice, float] = {}
    for curve in (curve for curve in curves if curve.moved.any()):
        sizes[curve.device] = max(sizes.get(curve.device, 0.0), curve.sizes.max())
    region, place = "", worst.device.label
    if worst.sweep != MERIT:
        bias = suite.sweeps[worst.sweep].points()
        threshold = recorded.devices[place][MERIT].get("vth_lin", [math.nan])[0]
        region = _region_text(bias, index, np.sign(suite.sweeps[MERIT].vd[-1]), threshold)
        here = np.concatenate([curve.sizes for curve in curves if curve.device == worst.device])
        if here.size > 1 and here.min() > here.max() / 2:
            region = "at every bias"
        place += f" {suite.sweeps[worst.sweep].bias_text(index)}"
    name = worst.output.removeprefix(REPORTED)
    subject = f"reported {name}" if worst.output.startswith(REPORTED) else words
    change = f"{subject} {change_text(before, after, unit)} {region}".strip()
    return Finding(
        words,
        ", ".join(filter(None, [change, _scope_text(sizes, suite.devices)])),
        f"{name} {_from_to(before, after, unit)} at {place}",
        worst.device.label,
        worst.sweep,
        worst.output,
        before,
        after,
        moved=int(sum(curve.moved.sum() for curve in curves)),
        compared=sum(curve.moved.size for curve in curves),
    )


def _circuit_finding(
    circuit: SuiteCircuit, suite: Suite, before: Results, after: Results
) -> tuple[float, Finding | None]:
    """Return how far a circuit's worst measure moved, and a finding that names the others too."""
    old, new = before.circuits[circuit.name], after.circuits[circuit.name]
    sizes = {
        name: abs(new[name] - value) / max(abs(new[name]), abs(value))
        for name, value in old.items()
        if circuit.tolerance.get(name, suite.tolerances["measure"]).exceeded(value, new[name])
    }
    if not sizes:
        return 0.0, None
    name, *others = sorted(sizes, key=lambda name: -sizes[name])
    words, values = f"circuit {circuit.name}", (old[name], new[name])
    also = "".join(f"; {key} {change_text(old[key], new[key], '')}" for key in others)
    message = f"{words}: {name} {change_text(*values, '')}"
    detail = f"{name} {_from_to(*values, '')}{also}"
    return sizes[name], Finding(words, message, detail, "", "", name, *values, len(sizes), len(old))


def _from_to(before: float, after: float, unit: str) -> str:
    """Write both values, with enough digits to tell them apart."""
    gap = abs(after - before) / max(abs(before), abs(after))
    digits = min(7, max(4, 2 - math.floor(math.log10(gap)))) if gap > 0 else 4
    return f"{value_text(before, unit, digits)} -> {value_text(after, unit, digits)}"


def change_text(before: float, after: float, unit: str) -> str:
    """Say how a magnitude changed: in volts for a voltage, and else in proportion."""
    if math.isnan(after):
        return "no longer defined"
    if unit.startswith("V"):
        return f"{'up' if after > before else 'down'} {_short(1e3 * abs(after - before))} m{unit}"
    if before == 0 or after == 0:
        return "up from zero" if after else "down to zero"
    ratio = after / before
    if ratio < 0:
        return "changed sign"
    direction, factor = ("up", ratio) if ratio > 1 else ("down", 1 / ratio)
    if factor >= 2:
        return f"{direction} by a factor of {factor:.3g}"
    return f"{direction} {_short(100 * abs(ratio - 1))}%"


def _region_text(bias: Mapping[str, Array], index: int, polarity: float, threshold: float) -> str:
    """Name the region of a point, judged by the device's threshold without body bias."""
    vg, vd, vs, vb = (polarity * bias[name][index] for name in VOLTAGES)
    source, vds = min(vd, vs), abs(vd - vs)
    overdrive = vg - source - threshold - _BODY_EFFECT * (source - vb)
    if vb > source or (vb < source and vds == 0):
        return f"with {'forward' if vb > source else 'reverse'}-biased junctions"
    if math.isnan(overdrive):
        return ""
    if overdrive < -0.4:
        return "in accumulation" if vg - vb - threshold < _FLAT_BAND else "in depletion"
    level = ("weak", "moderate", "strong")[sum(overdrive > edge for edge in _MODERATE)]
    drain = "" if vds == 0 else "saturated " if vds > max(overdrive, 0.1) else "linear "
    return f"in {drain}{level} inversion{' with body bias' if vb < source else ''}"


def _scope_text(sizes: Mapping[SuiteDevice, float], devices: Sequence[SuiteDevice]) -> str:
    """Say what the devices that moved have in common. `sizes` holds how far each moved."""
    if len(devices) == 1:
        return ""
    groups = _groups(devices)
    largest = max(sizes.values())
    most = {device for device, size in sizes.items() if size >= largest / 2}
    fitting = [words for words, members in groups.items() if most <= members]
    if fitting:
        words = min(fitting, key=lambda words: len(groups[words]))
        return f"{'only' if sizes.keys() <= groups[words] else 'mostly'} {words}"
    if len(sizes) == len(devices):
        return "on every device"
    return f"on {len(sizes)} of {len(devices)} devices"


def _short(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def _groups(devices: Sequence[SuiteDevice]) -> dict[str, set[SuiteDevice]]:
    def finger(device: SuiteDevice) -> float:
        return device.w / device.instance.get("nf", device.instance.get("ng", 1))

    lengths, widths = sorted(d.l for d in devices), sorted(map(finger, devices))
    temperatures = sorted(d.temp for d in devices)
    nominal = min(temperatures, key=lambda temp: abs(temp - 27))
    middle = math.sqrt(lengths[0] * lengths[-1])
    groups = {
        "at the shortest length": {d for d in devices if d.l == lengths[0]},
        "at the longest length": {d for d in devices if d.l == lengths[-1]},
        "at short lengths": {d for d in devices if d.l < middle / 2},
        "at long lengths": {d for d in devices if d.l > middle / 2},
        "at the narrowest width": {d for d in devices if finger(d) == widths[0]},
        "on the widest devices": {d for d in devices if finger(d) == widths[-1]},
        "with several fingers": {d for d in devices if finger(d) < d.w},
        f"at {temperatures[-1]:g} C": {d for d in devices if d.temp == temperatures[-1]},
        f"at {temperatures[0]:g} C": {d for d in devices if d.temp == temperatures[0]},
        f"away from {nominal:g} C": {d for d in devices if d.temp != nominal},
    }
    return {words: members for words, members in groups.items() if len(members) < len(devices)}
