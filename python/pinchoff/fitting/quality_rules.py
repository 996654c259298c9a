"""The quality tests that a card's values decide, as rules for the fit, each with some margin.

The equations settle the others for any card.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from pinchoff.fitting.biases import Biases
from pinchoff.fitting.rules import CurrentRule
from pinchoff.fitting.search import Values
from pinchoff.models.model import LARGE
from pinchoff.models.points import Array

Device = Callable[..., Biases]

_STEP = 2e-3  # V


def quality_rules(
    values: Values, valid: Mapping[str, tuple[float, float]], supply: float
) -> Iterator[CurrentRule]:
    """Yield the rules for the short and the long device that `qa` will try."""
    w, long = (float(np.clip(LARGE, *valid[name])) for name in ("w", "l"))
    for l in (valid["l"][0], long):
        size = {"w": w, "l": l, "temp": 27.0}
        device = partial(_device, {name: np.full((1, 1), value) for name, value in size.items()})
        yield _tree_top(values, device)
        yield from (_third_harmonic(values, device, vg) for vg in (supply / 2, supply))
    yield from _slope_ratio(values, device)


def _device(instance: Mapping[str, Array], vg: Array, vd: Array, vs: Array) -> Biases:
    return Biases(instance, vg, vd, vs).channel_only()


def _tree_top(values: Values, device: Device) -> CurrentRule:
    """A volt of body bias raises the peak of gm/Id by 3%."""
    plain, biased = (_steepest_gate(values, device, vsb) for vsb in (0.0, 1.0))
    vg = np.array([[plain, plain + _STEP, biased, biased + _STEP]])
    vs = np.array([[0.0, 0.0, 1.0, 1.0]])
    weights = np.array([[1.03, -1.03, -1, 1]]) / (0.1 * _STEP)
    return CurrentRule(device(vg, vs + 0.6, vs), weights, np.zeros(1))


def _slope_ratio(values: Values, device: Device) -> Iterator[CurrentRule]:
    """In weak inversion, doubling Vds from 10 mV multiplies Id by 1.679 (the ideal) to 1.72."""
    peak, vd = _steepest_gate(values, device, 0.0), np.array([[0.01, 0.02, 0.01, 0.02]])
    for below, weight, ratio in [(0.0, -500, 1.72), (0.0, 2000, 1.678), (0.6, 2000, 1.678)]:
        biases = device(np.full((1, 4), peak - below), vd, np.zeros((1, 4)))
        weights = np.array([[-weight, weight, 0.0, 0.0]])
        yield CurrentRule(biases, weights, np.full(1, weight * np.log(ratio)))


def _third_harmonic(values: Values, device: Device, vg: float) -> CurrentRule:
    """The cubic term of Id(Vds) keeps clear of zero, where the fifth power would outgrow it."""
    amplitudes = np.array([[_STEP], [2 * _STEP]])
    waves = device(
        np.array(vg), amplitudes * np.cos(np.linspace(0, 2 * np.pi, 17)[:-1]), np.array(0.0)
    )
    spectrum = np.fft.rfft(waves.current(values)).real
    cubic, grown = 4 * spectrum[:, 3] / spectrum[:, 1] / amplitudes[:, 0] ** 2
    unit = 10 * abs(grown - cubic) + 1e-6
    # The even part of ln(Id/Vds) moves with that term, and is a sum that a rule can hold.
    biases = device(np.full((1, 4), vg), _STEP * np.array([[2, -2, 1, -1]]), np.zeros((1, 4)))
    weights = np.sign(cubic) * np.array([[1, 1, -1, -1]]) / (6 * _STEP**2 * unit)
    now = np.sum(weights * np.log(np.abs(biases.current(values)) + 1e-300))
    return CurrentRule(biases, weights, np.full(1, now + 2.5 - abs(cubic) / unit))


def _steepest_gate(values: Values, device: Device, vsb: float) -> float:
    vg = vsb + np.linspace(-1.0, 3.0, 161)
    biases = device(vg, np.array(vsb + 0.6), np.array(vsb))
    current = biases.current(values)[0]
    return float(vg[np.diff(np.log(np.maximum(current, 1e-14))).argmax()])
