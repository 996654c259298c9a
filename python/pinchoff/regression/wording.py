"""Saying how much, in which region and on which devices, as an engineer would."""

import math
from collections.abc import Mapping, Sequence

from pinchoff.base.numbers import engineering
from pinchoff.models.points import VOLTAGES, Array
from pinchoff.regression.suite import Device

_MODERATE = (-0.08, 0.15)  # V of gate overdrive
_BODY_EFFECT = 0.12  # V of threshold for each V of body bias, roughly
_FLAT_BAND = -1.0  # V from the threshold, roughly


def value_text(value: float, unit: str, digits: int) -> str:
    """Write a value, with an SI prefix where its unit can take one."""
    if math.isnan(value):
        return "undefined"
    if unit[:1].isalpha() and "^" not in unit:
        return engineering(value, unit, digits)
    return f"{value:.{digits}g} {unit}".strip()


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


def bias_text(bias: Mapping[str, Array], index: int) -> str:
    """Write one point's voltages, leaving out a grounded source or bulk."""
    shown = [name for name in VOLTAGES if name in ("vg", "vd") or bias[name][index]]
    return " ".join(f"{name.capitalize()}={bias[name][index]:g}" for name in shown)


def region_text(bias: Mapping[str, Array], index: int, polarity: float, threshold: float) -> str:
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


def scope_text(sizes: Mapping[Device, float], devices: Sequence[Device]) -> str:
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


def _groups(devices: Sequence[Device]) -> dict[str, set[Device]]:
    def finger(device: Device) -> float:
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
