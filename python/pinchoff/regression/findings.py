"""Comparing two runs, and boiling the points that moved down to a few ranked findings."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pinchoff.models.points import Array
from pinchoff.regression.quantities import REPORTED, moved_points, unit_of, words_for
from pinchoff.regression.simulate import Results
from pinchoff.regression.suite import INVARIANTS, MERIT, Device, Suite
from pinchoff.regression.wording import bias_text, change_text, region_text, scope_text, value_text

# Quantities move together. These weights put the likely cause above its effects: a shift of
# threshold moves Ioff far more than itself, and a change of gain moves the threshold a little.
_WEIGHTS = {"vth_lin": 10.0, "vth_sat": 9.9, "dibl": 20.0, "swing": 30.0, "ioff": 0.15}
_WEIGHTS |= {"id": 1.2, "sid_flicker": 0.5}
_UNDEFINED = 1e9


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
    device: Device
    sweep: str
    output: str
    before: Array
    after: Array
    moved: Array

    @property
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


def compare(suite: Suite, before: Results, after: Results) -> dict[str, Finding | None]:
    """Return every quantity that was compared, with its finding if it moved; the worst first."""
    ranked: list[tuple[int, float, str, Finding | None]] = []
    for name, fault in after.invariants.items():
        if not before.invariants[name]:
            words = INVARIANTS[name]
            broken = Finding(words, f"invariant broken: {words}", fault) if fault else None
            ranked.append((0, 0.0, words, broken))
    for words, curves in _by_quantity(suite, before, after).items():
        worst = max(curves, key=lambda curve: curve.sizes.max())
        section = 1 if worst.sweep == MERIT else 4 if worst.output.startswith(REPORTED) else 3
        found = _finding(words, curves, worst, suite, before) if worst.moved.any() else None
        ranked.append((section, -worst.sizes.max(), words, found))
    ranked += [(2, -size, words, found) for size, words, found in _measures(suite, before, after)]
    return {words: found for *_, words, found in sorted(ranked, key=lambda row: row[:2])}


def _by_quantity(suite: Suite, before: Results, after: Results) -> Mapping[str, list[_Curve]]:
    groups = defaultdict(list)
    for device in suite.devices:
        for sweep, old in before.devices[device.label].items():
            new = after.devices[device.label][sweep]
            for name, moved in moved_points(old, new, suite.tolerances).items():
                curve = _Curve(device, sweep, name, old[name], new[name], moved)
                groups[words_for(name)].append(curve)
    return groups


def _finding(
    words: str, curves: list[_Curve], worst: _Curve, suite: Suite, recorded: Results
) -> Finding:
    index = int(worst.sizes.argmax())
    before, after, unit = (
        float(worst.before[index]),
        float(worst.after[index]),
        unit_of(worst.output),
    )
    sizes: dict[Device, float] = {}
    for curve in (curve for curve in curves if curve.moved.any()):
        sizes[curve.device] = max(sizes.get(curve.device, 0.0), curve.sizes.max())
    region, place = "", worst.device.label
    if worst.sweep != MERIT:
        bias = suite.sweeps[worst.sweep].points()
        threshold = recorded.devices[place][MERIT].get("vth_lin", np.array([math.nan])).item()
        region = region_text(bias, index, np.sign(suite.sweeps[MERIT].vd[-1]), threshold)
        here = np.concatenate([curve.sizes for curve in curves if curve.device == worst.device])
        if here.size > 1 and here.min() > here.max() / 2:
            region = "at every bias"
        place += f" {bias_text(bias, index)}"
    name = worst.output.removeprefix(REPORTED)
    subject = f"reported {name}" if worst.output.startswith(REPORTED) else words
    change = f"{subject} {change_text(before, after, unit)} {region}".strip()
    return Finding(
        words,
        ", ".join(filter(None, [change, scope_text(sizes, suite.devices)])),
        f"{name} {_from_to(before, after, unit)} at {place}",
        worst.device.label,
        worst.sweep,
        worst.output,
        before,
        after,
        moved=int(sum(curve.moved.sum() for curve in curves)),
        compared=sum(curve.moved.size for curve in curves),
    )


def _measures(
    suite: Suite, before: Results, after: Results
) -> Iterator[tuple[float, str, Finding | None]]:
    """Yield one finding a circuit: its worst measure, and the names of the others that moved."""
    for circuit in suite.circuits:
        old, new = before.circuits[circuit.name], after.circuits[circuit.name]
        sizes = {
            name: abs(new[name] - value) / max(abs(new[name]), abs(value))
            for name, value in old.items()
            if circuit.tolerances.get(name, suite.tolerances["measure"]).exceeded(
                np.array(value), np.array(new[name])
            )
        }
        words = f"circuit {circuit.name}"
        if not sizes:
            yield 0.0, words, None
            continue
        name, *others = sorted(sizes, key=lambda name: -sizes[name])
        also = "".join(f"; {key} {change_text(old[key], new[key], '')}" for key in others)
        message = f"{words}: {name} {change_text(old[name], new[name], '')}"
        detail = f"{name} {_from_to(old[name], new[name], '')}{also}"
        counts = len(sizes), len(old)
        found = Finding(words, message, detail, "", "", name, old[name], new[name], *counts)
        yield sizes[name], words, found


def _from_to(before: float, after: float, unit: str) -> str:
    """Write both values, with enough digits to tell them apart."""
    gap = abs(after - before) / max(abs(before), abs(after))
    digits = min(7, max(4, 2 - math.floor(math.log10(gap)))) if gap > 0 else 4
    return f"{value_text(before, unit, digits)} -> {value_text(after, unit, digits)}"
