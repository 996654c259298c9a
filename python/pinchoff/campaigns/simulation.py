"""What a worker does: the two transfer curves of some transistors, and their figures of merit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import SimulationError
from pinchoff.batch import Arrays, by_halves
from pinchoff.campaigns.plan import Bias
from pinchoff.data.merit import figures_of_merit
from pinchoff.engines import evaluate
from pinchoff.engines.bench import Bench
from pinchoff.engines.grouping import Copy
from pinchoff.engines.vetting import vet
from pinchoff.models.model import Model
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import AXES, Array, Points, same_values

SEED = "the seed"


@dataclass(frozen=True)
class Transistors:
    """`values` holds w, l, temp, m and every varied parameter, one entry a transistor.

    For a model that draws its own random numbers, it also holds the `SEED` of each one's die.
    """

    values: Mapping[str, Array]
    bias: Bias


def simulate(model: Model, transistors: Transistors, timeout: float) -> Arrays:
    """Return `id` by transistor, drain bias and gate voltage up to the supply, and each figure.

    Where `failure` is not empty, it says why that transistor's values are NaN.
    """
    values, bias, sign = transistors.values, transistors.bias, model.polarity
    vgs = bias.vgs[bias.vgs <= model.supply]
    vds = np.array([[bias.vds_linear], [model.supply]])
    voltages = {"vg": sign * vgs, "vd": sign * vds, "vb": -sign * bias.vsb}
    table = parameter_table() if model.card else {}
    on_card = {k: v for k, v in values.items() if k in table and not table[k].is_instance}
    current = np.full((values["w"].size, 2, vgs.size), np.nan)
    failure = np.full(len(current), "", dtype=object)

    def points(members: NDArray[np.intp]) -> Points:
        kept = (name for name in values if name not in (*on_card, SEED))
        own = {name: values[name][members, np.newaxis, np.newaxis] for name in kept}
        where = {name: own.pop(name) for name in AXES if name in own}
        return Points(own, **where, **voltages)

    def attempt(members: NDArray[np.intp]) -> Array:
        if SEED in values:
            dies = members.reshape(-1, np.sum(values[SEED][members] == values[SEED][members[0]]))
            return _drawn_currents(model, points(dies[0]), values[SEED][dies[:, 0]], timeout)
        drawn = {name: v[members[0]] for name, v in on_card.items()}
        varied = model.card.with_parameters(**drawn) if model.card else model
        return evaluate(varied, points(members), ["id"], timeout=timeout)["id"]

    def halves(members: NDArray[np.intp]) -> list[NDArray[np.intp]]:
        dies = np.unique(values[SEED][members]).size if SEED in values else members.size
        return np.split(members, [dies // 2 * (members.size // dies)]) if dies > 1 else []

    # Transistors that differ only in instance parameters share a deck.
    apart = {"temp": values["temp"]} if SEED in values else on_card
    for _, alike in same_values({"type": np.full(len(current), sign), **apart}):
        for members, found in by_halves(attempt, alike, halves):
            if isinstance(found, SimulationError):
                failure[members] = str(found)
            else:
                current[members] = found
    if (failure != "").all():
        raise SimulationError(failure[0])  # So that nothing is stored, and a new run tries again.
    current *= sign
    return {"id": current, "failure": failure.astype(str)} | figures_of_merit(
        vgs,
        current[:, 0],
        current[:, 1],
        w=values["w"] * values["m"],
        l=values["l"],
        vds_linear=bias.vds_linear,
        vds_saturated=model.supply,
    )


def _drawn_currents(model: Model, die: Points, seeds: Array, timeout: float) -> Array:
    """Return the currents of one die's transistors for each seed: a copy of each, and one load."""
    vet(model, die, timeout)
    flat, steps = die.flat(), np.arange(die.size).reshape(die.shape[0], -1)
    volts = np.array([flat.pop(name) for name in ("vd", "vg", "vs", "vb")])
    devices = [{name: float(column[own[0]]) for name, column in flat.items()} for own in steps]
    bench = Bench([Copy(one, own, volts[:, own]) for one, own in zip(devices, steps, strict=True)])
    meters, found = [f"vd_{copy}#branch" for copy in range(len(steps))], []
    with model.loaded(bench.lines(model, by_frequency=False), timeout) as circuit:
        for seed in seeds:
            commands = [f"setseed {seed}", "reset", bench.dc_sweep(4)]
            vectors = circuit.run(commands, ["step", *meters]).vectors
            found += [-vectors[meter][bench.rows(vectors["step"])] for meter in meters]
    return np.reshape(found, (-1, *die.shape[1:]))
