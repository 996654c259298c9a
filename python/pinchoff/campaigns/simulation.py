"""What a worker does: the two transfer curves of some transistors, and their figures of merit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pinchoff.batch import Arrays
from pinchoff.campaigns.plan import Bias
from pinchoff.data.merit import figures_of_merit
from pinchoff.engines.opvars import evaluate_points, same_devices
from pinchoff.models.card import Card
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import AXES, Array
from pinchoff.toolchain.compiler import build_plugin


@dataclass(frozen=True)
class Transistors:
    """`values` holds w, l, temp, m and every varied parameter, one entry a transistor."""

    values: Mapping[str, Array]
    bias: Bias


def simulate(card: Card, transistors: Transistors, timeout: float) -> Arrays:
    """Return `id` by transistor, drain bias and gate voltage up to the supply, and each figure."""
    values, bias, sign = transistors.values, transistors.bias, card.polarity
    vgs = bias.vgs[bias.vgs <= card.supply]
    vds = np.array([[bias.vds_linear], [card.supply]])
    voltages = {"vg": sign * vgs, "vd": sign * vds, "vb": -sign * bias.vsb}
    on_card = {k: v for k, v in values.items() if k != "m" and not parameter_table()[k].is_instance}
    current, plugin = np.empty((values["w"].size, 2, vgs.size)), build_plugin()
    # Transistors that differ only in instance parameters share a deck.
    for changes, members in same_devices({"type": np.full(len(current), sign), **on_card}):
        own = {k: v[members, np.newaxis, np.newaxis] for k, v in values.items() if k not in on_card}
        current[members] = evaluate_points(
            card.with_parameters(**changes),
            voltages | {name: value for name, value in own.items() if name in AXES},
            ["id"],
            instance={name: value for name, value in own.items() if name not in AXES},
            plugin=plugin,
            timeout=timeout,
        )["id"]
    current *= sign
    return {"id": current} | figures_of_merit(
        vgs,
        current[:, 0],
        current[:, 1],
        w=values["w"] * values["m"],
        l=values["l"],
        vds_linear=bias.vds_linear,
        vds_saturated=card.supply,
    )
