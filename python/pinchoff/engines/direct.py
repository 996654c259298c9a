"""Our plugin's operating-point variables without ngspice: the model has no node to solve for."""

from collections.abc import Collection

import numpy as np

from pinchoff.base.errors import SimulationError
from pinchoff.engines.grouping import copies_of
from pinchoff.engines.plugin_calls import OUTPUTS, Copies, Module, apart
from pinchoff.models.card_syntax import MODULE
from pinchoff.models.model import Model
from pinchoff.models.points import AXES, Array, Points

_COPIES = 100  # enough to hide NumPy's cost for a call, and few enough to stay in the cache


def offers(model: Model) -> Collection[str]:
    """Return what the model reports."""
    return model.reports


def run(model: Model, points: Points, names: list[str], timeout: float) -> dict[str, Array]:
    """Return op vars at the points."""
    plugins, given = model.compiled_plugins(), model.card.parameters if model.card else {}

    def work(results: Array) -> None:
        module = Module(plugins, MODULE, gmin=0.0)
        card = module.model({name: value for name, value in given.items() if name not in AXES})
        for copy in copies_of(points):
            settings = dict(copy.device)
            celsius, size = settings.pop("temp"), copy.members.size
            instance = module.instance(card, settings, celsius)
            copies = Copies(module, card, instance, min(size, _COPIES), OUTPUTS)
            columns = [module.column(instance, card, name) for name in names]
            first = copy.members[0]
            in_place = copy.members[-1] - first == size - 1
            found = results[:, first : first + size] if in_place else np.empty((len(names), size))
            _evaluate(copies, columns, copy.volts, found)
            if not in_place:
                results[:, copy.members] = found
        for name, values in zip(names, results, strict=True):
            if not np.isfinite(values.sum()):
                raise SimulationError(f"the plugin gave a value that is not finite for {name}")

    results = apart(work, (len(names), points.size), timeout)
    return {name: row.reshape(points.shape) for name, row in zip(names, results, strict=True)}


def _evaluate(copies: Copies, columns: list[int], volts: Array, found: Array) -> None:
    count, terminals = len(copies.memory), copies.volts[:, :4].T
    places = np.add.outer(columns, copies.memory.shape[1] * np.arange(count))
    last = volts.shape[1] - count  # The last round overlaps the one before.
    for start in (*range(0, last, count), last):
        terminals[:] = volts[:, start : start + count]
        copies.evaluate()
        found[:, start : start + count] = copies.memory.take(places)
