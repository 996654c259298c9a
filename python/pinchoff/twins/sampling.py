"""Drawing transistors and biases at random, and measuring a kit's device at them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

from pinchoff.base.errors import InputError, SimulationError, warn
from pinchoff.batch.bisection import by_halves
from pinchoff.engines import evaluate
from pinchoff.engines.grouping import picked
from pinchoff.engines.outputs import CURRENTS, FLICKER_EXPONENT
from pinchoff.models.model import LARGE, Model
from pinchoff.models.points import AXES, Array, Points
from pinchoff.quality.bench import KT, Bench

ROOM = 27.0
CAPACITANCES = ("cgg", "cgd", "cgb", "cdg", "cdd", "cdb", "cbg", "cbb")
_NOISES = ("sid_white", "sid_flicker", FLICKER_EXPONENT)
OUTPUTS = ("id", "ig", "ib", "gm", "gds", "gmb", *CAPACITANCES)
# What each of a transistor's biases is for. An "analog" one is saturated, at a designer's current.
_SINGLE = ("knee", "linear", "rest", "on", "off", "below", "faint", "forward")
KINDS = np.array([*["analog"] * 9, *["anywhere"] * 3, *_SINGLE])
_NOISY = ~np.isin(KINDS, ["off", "below", "faint", "forward"])
NEAREST_EDGE = 0.2e-6  # m; the least sa and sb
_FINGERS = (1, 1, 1, 2, 2, 3, 4, 6, 8, 16)
_USUAL_DIFFUSION = 0.34e-6  # m
_OVERSHOOT, _DEEPEST_BODY = 1.1, 0.55  # of the supply
_THRESHOLD_DRIFT = -0.9e-3  # V/K; only places the biases
_UNSOLVABLE = 0.005  # the share of the biases that may fail


@dataclass(frozen=True, eq=False)
class Samples:
    """Transistors down the rows, and a bias of each of `KINDS` along the columns.

    `instance` holds our model's parameters. Voltages, from the source, and what was `found` are
    those of an n-channel device.
    """

    instance: Mapping[str, Array]
    vgs: Array
    vds: Array
    vsb: Array
    found: Mapping[str, Array]

    def __getitem__(self, name: str) -> Array:
        return self.found[name]

    @cached_property
    def volts(self) -> Array:
        """The gate's, drain's and source's voltages from the bulk."""
        return np.array([self.vgs + self.vsb, self.vds + self.vsb, self.vsb])

    @property
    def finger(self) -> Array:
        """The width of one finger."""
        return np.asarray(self.instance["w"] / self.instance["nf"])

    def rows(self, chosen: slice) -> "Samples":
        """Return some of the transistors."""
        instance, found = (
            {k: v[chosen] for k, v in d.items()} for d in (self.instance, self.found)
        )
        return Samples(instance, self.vgs[chosen], self.vds[chosen], self.vsb[chosen], found)


def sample(model: Model, count: int, seed: int, timeout: float, *, ends: bool) -> Samples:
    """Measure `count` transistors. With `ends`, the first are at the ends of the valid range."""
    instance = _draw_instances(model, count, seed, ends)
    vgs, vds, vsb = _draw_biases(model, instance, seed, timeout)
    found = measured(model, Samples(instance, vgs, vds, vsb, {}), OUTPUTS, {}, timeout)
    return with_noise(model, found, timeout)


def with_noise(model: Model, where: Samples, timeout: float) -> Samples:
    """Return the samples with their noise: zero where it is not measured, or the kit's is NaN."""
    vgs, vds, vsb = (v[:, _NOISY] for v in (where.vgs, where.vds, where.vsb))
    part = Samples(where.instance, vgs, vds, vsb, {})
    found = {name: np.zeros_like(where.vgs) for name in _NOISES}
    for name, values in measured(model, part, _NOISES, {}, timeout).found.items():
        found[name][:, _NOISY] = np.nan_to_num(values)
    return replace(where, found={**where.found, **found})


def measured(
    model: Model,
    where: Samples,
    outputs: Sequence[str],
    settings: Mapping[str, float],
    timeout: float,
) -> Samples:
    """Return the samples with `outputs` measured anew, at some `settings` of the subcircuit."""
    sign, given = model.polarity, dict(where.instance)
    sizes = {name: given.pop(name) for name in ("w", "l", "temp")}
    given[model.placement.fingers] = given.pop("nf")
    instance = {name: value for name, value in given.items() if takes(model, name)}
    volts = {"vg": sign * where.vgs, "vd": sign * where.vds, "vb": -sign * where.vsb}
    points = Points({**instance, **settings}, **sizes, **volts)
    found = _where_solvable(model, points, outputs, timeout)
    found = {name: sign * v if name in CURRENTS else v for name, v in found.items()}
    return replace(where, found={**where.found, **found})


def _where_solvable(
    model: Model, points: Points, outputs: Sequence[str], timeout: float
) -> dict[str, Array]:
    """Return outputs, which are zero at the few biases where the kit has no operating point."""

    def attempt(at: NDArray[np.intp]) -> dict[str, Array]:
        return evaluate(model, picked(points, at), outputs, by=["terminals"], timeout=timeout)

    def halves(at: NDArray[np.intp]) -> list[NDArray[np.intp]]:
        return np.array_split(at, 2) if at.size > 1 else []

    found, failed = {name: np.zeros(points.size) for name in outputs}, []
    for at, part in by_halves(attempt, np.arange(points.size), halves, again=False):
        if isinstance(part, SimulationError):
            failed.append(at)
            if len(failed) > _UNSOLVABLE * points.size:
                raise part
        else:
            for name in outputs:
                found[name][at] = part[name]
    if failed:
        first = picked(points, failed[0]).values
        place = ", ".join(f"{name} = {first[name].item():g}" for name in AXES)
        warn(
            f"ngspice cannot solve the kit's {model.name} at {len(failed)} of {points.size} "
            f"biases, which are not fitted; the first is {place}"
        )
    return {name: values.reshape(points.shape) for name, values in found.items()}


def takes(model: Model, name: str) -> bool:
    """Say whether the kit's device has an instance parameter."""
    block = model.library.definitions.get(model.placement.target.lower())
    if not (block and block.kind == ".subckt") and name not in ("ad", "as", "pd", "ps"):
        return bool(name) and name == model.placement.fingers
    try:
        model.checked_instance({name: 1.0 if name == model.placement.fingers else 1e-9})
    except InputError:
        return False
    return True


def temperatures(model: Model) -> tuple[float, float]:
    """Return the range of temperature to fit; a description that has none gets the usual one."""
    return model.info.valid.get("temp", (-40.0, 125.0))


def valid_range(model: Model) -> dict[str, tuple[float, float]]:
    """Return the range that the samples cover."""
    top, deep = (round(share * model.supply, 6) for share in (_OVERSHOOT, _DEEPEST_BODY))
    volts = {"vgs": (0.0, top), "vds": (0.0, top), "vsb": (0.0, deep)}
    return {**model.info.valid, "temp": temperatures(model), **volts}


def noise_ratios(model: Model, timeout: float) -> list[float]:
    """Return the least and the largest noise over 4kT gds, where `qa` will judge a twin's."""
    lengths = [[model.info.valid["l"][0]], [model.nearest_valid("l", LARGE)]]
    bench = Bench(model, model.nearest_valid("w", LARGE), LARGE)
    points = Points({}, w=bench.w, l=lengths, vg=model.polarity * bench.gates, vd=0.0)
    found = evaluate(model, points, ["sid_white", "gds"], by=["terminals"], timeout=timeout)
    ratios = np.nan_to_num(found["sid_white"] / (4 * KT * found["gds"]), nan=1.0)
    return [round(float(ratios.min()), 3), round(float(ratios.max()), 3)]


def _draw_instances(model: Model, count: int, seed: int, ends: bool) -> dict[str, Array]:
    draws = iter(qmc.Halton(9, seed=seed).random(count).T)
    finger = _sizes(next(draws), *model.info.valid["w"], least=0.05)
    l = _sizes(next(draws), *model.info.valid["l"], least=0.25)
    cold, hot = temperatures(model)
    room = min(max(ROOM, cold), hot)
    levels = [cold, cold, (cold + room) / 2, room, room, room, room, (room + hot) / 2, hot, hot]
    temp, nf = _picks(next(draws), levels), _picks(next(draws), _FINGERS)
    if ends:
        axes = (model.info.valid["w"], model.info.valid["l"], (cold, hot))
        finger[:8], l[:8], temp[:8] = (axis.ravel() for axis in np.meshgrid(*axes))
        nf[:8] = 1
    if not model.placement.fingers:
        nf[:] = 1
    instance = {"w": finger * nf, "l": l, "nf": nf, "temp": temp}
    instance |= _layout(model, finger, nf, np.array(list(draws)))
    return {name: values[:, np.newaxis] for name, values in instance.items()}


def _sizes(draw: Array, low: float, high: float, least: float) -> Array:
    """Return sizes: a share `least` at the smallest, and most of the others up to `LARGE`."""
    usual = min(max(LARGE, low), high)
    beyond = 0.1 if high > usual else 0.0
    sizes = np.exp(np.interp(draw, [least, 1 - beyond, 1], np.log([low, usual, high])))
    return np.asarray(sizes.round(9).clip(low, high))


def _picks(draw: Array, choices: Sequence[float]) -> Array:
    return np.take(np.array(choices, dtype=float), (draw * len(choices)).astype(np.intp))


def _layout(model: Model, finger: Array, nf: Array, draws: Array) -> dict[str, Array]:
    """Return diffusions of several lengths, and for some transistors the distances of stress."""
    usual, found = model.placement.diffusion or _USUAL_DIFFUSION, {}
    # A kit that needs its symbols to give the areas is also used without any.
    shares = [0.0 if model.placement.diffusion else 1.0, 0.6, 1.0, 1.0, 1.0, 1.0, 1.0, 2.5]
    length = usual * _picks(draws[0], shares)
    for end, count in ("d", (nf + 1) // 2), ("s", nf // 2 + 1):
        found[f"a{end}"] = count * length * finger
        found[f"p{end}"] = count * 2 * (length + finger) * (length > 0)
        found[f"nr{end}"] = length / (finger * nf)
    stressed = draws[1] > 0.85
    found["sa"], found["sb"] = stressed * NEAREST_EDGE * 15 ** draws[2:4]
    found["sd"] = stressed * (nf > 1) * usual * (1 + draws[4])
    return {name: values for name, values in found.items() if takes(model, name)}


def _draw_biases(
    model: Model, instance: Mapping[str, Array], seed: int, timeout: float
) -> tuple[Array, Array, Array]:
    supply, shape = model.supply, (len(instance["w"]), KINDS.size)
    gate, drain, body, biased = np.random.default_rng(seed).random((4, *shape))
    analog = np.flatnonzero(KINDS == "analog")
    gate[:, analog] = (analog + gate[:, analog]) / analog.size
    vsb = supply * _DEEPEST_BODY * body**1.3 * (biased < 0.45) * ~np.isin(KINDS, ["on", "off"])
    vsb = np.where(KINDS == "forward", -0.15 - 0.4 * body, vsb)
    threshold = _thresholds(model, instance, vsb, timeout)
    top = _OVERSHOOT * supply
    overdrive = np.interp(gate, [0, 0.8, 1], [-0.2, 0.25, 0.3 + 0.08 * supply])
    knee = 0.12 + 0.8 * overdrive.clip(min=0)
    above = threshold + gate * (top - threshold)
    choices = {
        "analog": (threshold + overdrive, knee + drain**2 * (0.9 * supply - knee)),
        "anywhere": (above, top * (0.02 + 0.98 * drain)),
        "knee": (threshold + overdrive, knee * (0.1 + 1.1 * drain)),
        "linear": (threshold + gate**0.6 * (top - threshold), supply * (0.005 + 0.1 * drain**2)),
        "rest": (top * gate, 1e-3),
        "on": (supply, supply),
        "off": (0.0, supply),
        "below": (threshold - 0.1 - gate * (threshold.clip(min=0) + 0.5 * supply), supply * drain),
        "forward": (threshold + overdrive, knee),
        "faint": (threshold - 0.15 - 0.25 * gate, supply * (0.03 + 0.97 * drain)),
    }
    vgs, vds = (
        np.select([kind == KINDS for kind in choices], [one[at] for one in choices.values()])
        for at in (0, 1)
    )
    return np.minimum(vgs, top).round(4), vds.round(4), vsb.round(4)


def _thresholds(model: Model, instance: Mapping[str, Array], vsb: Array, timeout: float) -> Array:
    """Return rough thresholds, from the gate voltage of 0.3 uA a square at three lengths."""
    sign, supply, w = model.polarity, model.supply, model.nearest_valid("w", 2e-6)
    shortest, long = model.info.valid["l"][0], model.nearest_valid("l", LARGE)
    lengths = np.unique([shortest, min(3 * shortest, long), long])
    gates, deep = np.linspace(-1.0, supply, 80), supply / 2
    found = []
    for l in lengths:
        points = Points(
            {}, w=w, l=l, vg=sign * gates, vd=sign * supply / 3, vb=[[0.0], [-sign * deep]]
        )
        current = -sign * evaluate(model, points, ["is"], by=["terminals"], timeout=timeout)["is"]
        level = (3e-7 if sign > 0 else 1e-7) * w / l
        if current[0, -1] < level:
            raise InputError(f"{model.name} does not turn on: check its polarity, supply and unit")
        rising = np.maximum.accumulate(np.log(current.clip(min=1e-30)), axis=1)
        found.append([np.interp(math.log(level), row, gates) for row in rising])
    plain, biased = (
        np.interp(np.log(instance["l"]), np.log(lengths), v) for v in np.array(found).T
    )
    drift = _THRESHOLD_DRIFT * (instance["temp"] - ROOM)
    return np.asarray(plain + (biased - plain) * vsb / (0.75 * deep + 0.25 * np.abs(vsb)) + drift)
