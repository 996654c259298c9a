"""Our own model's outputs: in ngspice, from its plugin alone, and from the reference."""

import itertools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from pinchoff.base.errors import SimulationError
from pinchoff.engines.bench import benches, copies_of
from pinchoff.engines.plugin_calls import OUTPUTS, Copies, Module, apart
from pinchoff.models.card_file import MODULE
from pinchoff.models.model import Model
from pinchoff.models.points import AXES, Array, Points

# With every terminal driven, op vars are exact once the voltages are: currents need not settle.
_VOLTAGES_ALONE = "abstol=1e30 reltol=1e-6"
# ngspice's time to set up a run grows with the square of the number of saved vectors.
_ON_A_BENCH, _MAX_VECTORS = 40, 400
_COPIES = 100  # enough to hide NumPy's cost for a call, and few enough to stay in the cache

_BLOCK = 20_000  # points at a time, which bounds the memory


def offers(model: Model) -> Collection[str]:
    """Return what the model reports."""
    return model.reports


def opvars(model: Model, points: Points, names: list[str], timeout: float) -> dict[str, Array]:
    """Return the plugin's operating-point variables in ngspice."""
    results = {name: np.empty(points.size) for name in names}
    most = min(_ON_A_BENCH, max(_MAX_VECTORS // len(names), 1))
    for bench in benches(points, most, ours=True):
        probes = {n: [f"@ndut{k}x[{n}]" for k in range(len(bench.copies))] for n in names}
        saved = ["step", *itertools.chain(*probes.values())]
        lines = bench.lines(model, by_frequency=False, tolerances=_VOLTAGES_ALONE, meters=False)
        with model.loaded([*lines, f".save {' '.join(saved)}"], timeout) as circuit:
            vectors = circuit.run([bench.dc_sweep(1)], saved).vectors
        rows = bench.rows(vectors["step"])
        found = {name: np.array([vectors[p][rows] for p in row]) for name, row in probes.items()}
        bench.store(found, results)
    return {name: values.reshape(points.shape) for name, values in results.items()}


def direct(model: Model, points: Points, names: list[str], timeout: float) -> dict[str, Array]:
    """Return the same without ngspice, since the model has no node to solve for."""
    plugins, given = model.compiled_plugins(), model.card.parameters if model.card else {}

    def work(results: Array) -> None:
        module = Module(plugins, MODULE, gmin=0.0)
        card = module.model({name: value for name, value in given.items() if name not in AXES})
        for copy in copies_of(points):
            settings = _with_offsets(model, copy.device)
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


def _with_offsets(model: Model, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return transistors' parameters with the offsets by which a twin follows its kit's bins."""
    offsets = model.placement.offsets
    own = offsets(values["w"], values["l"], values.get("nf", 1.0)) if offsets else {}
    return {**own, **values}


def _evaluate(copies: Copies, columns: list[int], volts: Array, found: Array) -> None:
    count, terminals = len(copies.memory), copies.volts[:, :4].T
    places = np.add.outer(columns, copies.memory.shape[1] * np.arange(count))
    last = volts.shape[1] - count  # The last round overlaps the one before.
    for start in (*range(0, last, count), last):
        terminals[:] = volts[:, start : start + count]
        copies.evaluate()
        found[:, start : start + count] = copies.memory.take(places)


def reference(model: Model, points: Points, names: list[str], _timeout: float) -> dict[str, Array]:
    """Return the same from our equations in NumPy."""
    from pinchoff.reference import evaluate

    card: dict[str, Any] = dict(model.card.parameters) if model.card else {}
    results = {name: np.empty(points.size) for name in names}
    for start in range(0, points.size, _BLOCK):
        block = slice(start, start + _BLOCK)
        flat = _with_offsets(model, points.flat(block))
        given = {name: value for name, value in (card | flat).items() if name not in AXES}
        values = evaluate(given, **{name: flat[name] for name in AXES}, outputs=names)
        for name in names:
            results[name][block] = values[name]
    return {name: values.reshape(points.shape) for name, values in results.items()}
