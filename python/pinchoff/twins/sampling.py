"""Drawing transistors and biases at random, and measuring a kit's device at them."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

from pinchoff.base.errors import InputError, SimulationError, warn
from pinchoff.base.numbers import is_number, parse_number
from pinchoff.batch import by_halves
from pinchoff.engines import evaluate
from pinchoff.engines.outputs import CURRENTS, FLICKER_EXPONENT
from pinchoff.models.model import LARGE, Model
from pinchoff.models.points import AXES, Array, Points
from pinchoff.models.spice_text import statements
from pinchoff.models.twin_bins import Bins

ROOM = 27.0
CAPACITANCES = ("cgg", "cgd", "cgb", "cdg", "cdd", "cdb", "cbg", "cbb")
_NOISES = ("sid_white", "sid_flicker", FLICKER_EXPONENT)
OUTPUTS = ("id", "ig", "ib", "gm", "gds", "gmb", *CAPACITANCES)
# What each of a transistor's biases is for. An "analog" one is saturated, at a designer's current.
# A "switch" is closed and carries a signal, and a "capacitor" has no drain bias.
_SEVERAL = {"analog": 9, "anywhere": 3, "switch": 3, "capacitor": 4}
_SINGLE = ("knee", "linear", "rest", "on", "off", "below", "faint", "forward")
KINDS = np.array([*np.repeat(list(_SEVERAL), list(_SEVERAL.values())), *_SINGLE])
NOISY = ("analog", "anywhere", "knee", "linear", "on")
NEAREST_EDGE = 0.2e-6  # m; the least sa and sb
_FINGERS = (1, 1, 1, 2, 2, 3, 4, 6, 8, 16)
_USUAL_DIFFUSION = 0.34e-6  # m
_OVERSHOOT, _DEEPEST_BODY, _HIGHEST_SIGNAL = 1.1, 0.55, 0.8  # of the supply
_BESIDE_EDGE = 4e-9  # m; ngspice takes a size within 1 nm of a bin's edge to be on it
_BY_FINGER = re.compile(r"ngbehavior=\w*(hs|spe)|wnflag=1")
_THRESHOLD_DRIFT = -0.9e-3  # V/K; only places the biases
_UNSOLVABLE = 0.03  # the share of the transistors that may fail
_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class Samples:
    """Transistors down the rows, and a bias of each of `kinds` along the columns.

    `instance` holds our model's parameters, and `factors` those of the kit's bins. Voltages, from
    the source, and what was `found` are those of an n-channel device.
    """

    instance: Mapping[str, Array]
    factors: Mapping[str, Array]
    vgs: Array
    vds: Array
    vsb: Array
    found: Mapping[str, Array] = field(default_factory=dict)
    kinds: NDArray[np.str_] = field(default_factory=KINDS.copy)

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

    def points(self, model: Model, settings: Mapping[str, float]) -> Points:
        """Return the transistors and biases as the kit's device takes them."""
        sign, instance = model.polarity, as_taken(model, self.instance)
        sizes = {name: instance.pop(name) for name in ("w", "l", "temp")}
        volts = {"vg": sign * self.vgs, "vd": sign * self.vds, "vb": -sign * self.vsb}
        return Points({**instance, **settings}, **sizes, **volts)

    def rows(self, chosen: slice | NDArray[np.intp]) -> "Samples":
        """Return some of the transistors."""
        instance, factors, found = (
            {name: values[chosen] for name, values in table.items()}
            for table in (self.instance, self.factors, self.found)
        )
        volts = self.vgs[chosen], self.vds[chosen], self.vsb[chosen]
        return Samples(instance, factors, *volts, found, self.kinds)

    def of_kinds(self, kinds: Collection[str]) -> "Samples":
        """Return some of the biases."""
        chosen = np.isin(self.kinds, list(kinds))
        vgs, vds, vsb = (volts[:, chosen] for volts in (self.vgs, self.vds, self.vsb))
        found = {name: values[:, chosen] for name, values in self.found.items()}
        return Samples(self.instance, self.factors, vgs, vds, vsb, found, self.kinds[chosen])


def sample(
    model: Model, bins: Bins, count: int, seed: int, timeout: float, *, ends: bool = True
) -> Samples:
    """Measure `count` transistors; with `ends`, also those at the ends of the range and bins."""
    width, length, fingers = qmc.Halton(3, seed=seed).random(count).T
    finger = _sizes(width, *model.info.valid["w"], least=0.05)
    l = _sizes(length, *model.info.valid["l"], least=0.25)
    sizes = np.array([finger, l, _picks(fingers, _FINGERS)])
    if ends:
        sizes[:, :8] = _corners(model.info.valid["w"], model.info.valid["l"]).repeat(2, axis=1)
    if ends and (bins.widths or bins.lengths):
        both = bins.widths or model.info.valid["w"], bins.lengths or model.info.valid["l"]
        sizes = np.hstack([sizes, _corners(*both)])
    where = _biased(model, bins.changed(by_finger=True), sizes, seed, timeout, ends)
    return with_noise(model, measured(model, where, OUTPUTS, {}, timeout), timeout)


def sample_across_bins(model: Model, bins: Bins, count: int, seed: int, timeout: float) -> Samples:
    """Measure about `count` transistors whose total width lies in another bin than a finger."""
    width, length, fingers = qmc.Halton(3, seed=seed).random(4 * count).T
    # A finger that is beside an edge is put on it, since designers' sizes are round.
    edges, finger = np.round(bins.widths, 8), _sizes(width, *model.info.valid["w"], least=0.05)
    near = np.abs(np.log(finger[:, np.newaxis] / edges)) < 0.1
    finger = np.where(near.any(axis=1), edges[near.argmax(axis=1)], finger)
    l, nf = _sizes(length, *model.info.valid["l"], least=0.3), np.round(2 * 32**fingers**1.5)
    crosses = sum(v for k, v in bins.factors(finger * nf, l, nf).items() if k[0] == "b")
    sizes = np.array([finger, l, nf])[:, (finger * nf <= edges[-1]) & (crosses > 0)][:, :count]
    where = _biased(model, bins, sizes, seed, timeout, ends=False)
    # A bin that is extrapolated far may give no number at all, and then has nothing to follow.
    found = measured(model, where, OUTPUTS, {}, timeout, unsolvable=1.0)
    return with_noise(model, found.rows(np.flatnonzero(found["cgg"][:, 0])), timeout)


def _biased(
    model: Model, bins: Bins, sizes: Array, seed: int, timeout: float, ends: bool
) -> Samples:
    instance = _draw_instances(model, sizes, seed, ends)
    factors = bins.factors(instance["w"], instance["l"], instance["nf"])
    return Samples(instance, factors, *_draw_biases(model, instance, seed, timeout))


def with_noise(model: Model, where: Samples, timeout: float) -> Samples:
    """Return the samples with their noise: zero where it is not measured, or the kit's is NaN."""
    solved = np.flatnonzero(where["cgg"][:, 0])
    noisy = measured(model, where.rows(solved).of_kinds(NOISY), _NOISES, {}, timeout)
    found = {name: np.zeros_like(where.vgs) for name in _NOISES}
    for name in _NOISES:
        found[name][np.ix_(solved, np.isin(where.kinds, NOISY))] = np.nan_to_num(noisy[name])
    return replace(where, found={**where.found, **found})


def measured(
    model: Model,
    where: Samples,
    outputs: Sequence[str],
    settings: Mapping[str, float],
    timeout: float,
    unsolvable: float = _UNSOLVABLE,
) -> Samples:
    """Return the samples with `outputs` measured anew, at some `settings` of the subcircuit.

    They are zero for a transistor that ngspice cannot solve. More than a share `unsolvable` of such
    is an error, and some get a warning unless any number is expected.
    """

    def attempt(rows: NDArray[np.intp]) -> dict[str, Array]:
        points = where.rows(rows).points(model, settings)
        return evaluate(model, points, outputs, by=["terminals"], timeout=timeout)

    def halves(rows: NDArray[np.intp]) -> list[NDArray[np.intp]]:
        return np.array_split(rows, 2) if rows.size > 1 else []

    found, failed, count = {name: np.zeros_like(where.vgs) for name in outputs}, [], len(where.vgs)
    for rows, part in by_halves(attempt, np.arange(count), halves, again=False):
        if isinstance(part, SimulationError):
            failed.append(rows[0])
            if len(failed) > max(unsolvable * count, 1):
                raise part
        else:
            for name in outputs:
                found[name][rows] = model.polarity * part[name] if name in CURRENTS else part[name]
    if failed and unsolvable < 1:
        place = ", ".join(f"{k} = {where.instance[k][failed[0], 0]:g}" for k in ("w", "l", "temp"))
        warn(
            f"ngspice cannot solve the kit's {model.name} for {len(failed)} of {count} "
            f"transistors, which are not fitted; the first has {place}"
        )
    return replace(where, found={**where.found, **found})


def as_taken(model: Model, instance: Mapping[str, _T]) -> dict[str, _T]:
    """Return a transistor's size, temperature and such parameters as the kit's device has."""
    named = {model.placement.fingers if k == "nf" else k: value for k, value in instance.items()}
    return {name: value for name, value in named.items() if name in AXES or takes(model, name)}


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


def kit_bins(model: Model, timeout: float) -> Bins:
    """Return the edges of the bins that the device's cards state, with no terms."""
    cards = (one for one in statements(model.library.lines) if one.kind == ".model")
    stated = [one.split()[1] for one in cards if "." in one.words[1].text]
    settings = " ".join([*model.sources.startup, *model.sources.options]).lower()
    by_finger = bool(_BY_FINGER.search(settings)) or not model.placement.fingers
    # Bins that meet at an edge still differ there, if the fingers are narrower.
    fingers, found = {} if by_finger else {model.placement.fingers: 2.0}, []
    for axis in "lw":
        low, high = model.info.valid[axis]
        texts = {card.get(f"{axis}min", "") for card in stated}
        edges = sorted({parse_number(text) for text in texts if is_number(text)})
        inner = [edge for edge in edges if low + _BESIDE_EDGE < edge < high - _BESIDE_EDGE]
        found.append((low, *_beside(model, axis, inner, fingers, timeout), high) if inner else ())
    return Bins(found[0], found[1], by_finger=by_finger or not found[1])


def with_wnflag(model: Model) -> Model:
    """Return the model with its bins chosen by the width of a finger."""
    others = [one for one in model.sources.options if not one.lower().startswith("wnflag")]
    return model.with_sources(options=(*others, "wnflag=1"))


def _beside(
    model: Model, axis: str, edges: Sequence[float], instance: Mapping[str, float], timeout: float
) -> list[float]:
    """Move each edge half a nanometre, so that a size on it lies in the bin that ngspice takes.

    That depends on the order of the cards, on ngspice's mode and on rounding, so it is measured.
    """
    other = "w" if axis == "l" else "l"
    sizes = {
        axis: np.add.outer([-2e-9, 0, 2e-9], edges)[..., np.newaxis, np.newaxis],
        other: np.geomspace(*model.info.valid[other], 8)[1:, np.newaxis],
    }
    volts = model.polarity * model.supply * np.array([[0.3, 0.5, 1.0], [1.0, 0.7, 0.1]])
    points = Points(instance, **sizes, vg=volts[0], vd=volts[1])
    found = evaluate(model, points, ["id"], by=["terminals"], timeout=timeout)["id"]
    below, above = np.square(np.diff(np.log(np.abs(found) + 1e-30), axis=0)).sum(axis=(2, 3))
    return list(map(float, np.round(edges + np.where(below < above, 5e-10, -5e-10), 11)))


def _corners(widths: Sequence[float], lengths: Sequence[float]) -> Array:
    """Return a transistor of one finger just inside each corner of each bin."""

    def inside(edges: Sequence[float]) -> list[float]:
        beside = np.add.outer(edges[1:-1], [-_BESIDE_EDGE, _BESIDE_EDGE]).round(9)
        return [edges[0], *beside.flat, edges[-1]]

    return np.array(list(product(inside(widths), inside(lengths), [1]))).T


def _draw_instances(model: Model, sizes: Array, seed: int, ends: bool) -> dict[str, Array]:
    """Give the sizes their temperatures and layouts."""
    finger, l, nf = sizes
    warmth, *layout = np.random.default_rng([seed, 1]).random((6, len(l)))
    cold, hot = temperatures(model)
    room = min(max(ROOM, cold), hot)
    levels = [cold, cold, (cold + room) / 2, room, room, room, room, (room + hot) / 2, hot, hot]
    temp = _picks(warmth, levels)
    if ends:
        temp[:8] = [cold, hot] * 4
    if not model.placement.fingers:
        nf = np.ones_like(nf)
    instance = {"w": finger * nf, "l": l, "nf": nf, "temp": temp}
    instance |= _layout(model, finger, nf, np.array(layout))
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
    for kind, draw in ("analog", gate), ("capacitor", gate), ("switch", body):
        draw[:, kind == KINDS] += np.arange(_SEVERAL[kind])  # Each bias has its part of the range.
        draw[:, kind == KINDS] /= _SEVERAL[kind]
    is_biased = (biased < 0.45) & ~np.isin(KINDS, ["on", "off", "capacitor"])
    vsb = supply * _DEEPEST_BODY * body**1.3 * is_biased
    vsb = np.where(KINDS == "forward", -0.15 - 0.4 * body, vsb)
    vsb = np.where(KINDS == "switch", _HIGHEST_SIGNAL * supply * body, vsb)
    threshold = _thresholds(model, instance, vsb, timeout)
    top = _OVERSHOOT * supply
    overdrive = np.interp(gate, [0, 0.8, 1], [-0.2, 0.25, 0.3 + 0.08 * supply])
    knee = 0.12 + 0.8 * overdrive.clip(min=0)
    above = threshold + gate * (top - threshold)
    swept = np.interp(gate, [0, 0.2, 0.6, 1], [-1.2 - supply, -2.0, -0.3, 0.5])
    choices = {
        "switch": (supply * (0.85 + 0.15 * gate), supply * (0.01 + 0.04 * drain)),
        "capacitor": (np.maximum(threshold + swept, -top), 0.0),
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
