"""The one way to evaluate a transistor, and the engines behind it.

An engine is a module with the two functions of `Engine`, and a line in `ENGINES`.
"""

from collections.abc import Collection, Iterable, Sequence
from importlib import import_module
from typing import Protocol, cast

import numpy as np

from pinchoff.base.errors import InputError, unknown_name
from pinchoff.engines.outputs import DERIVED, FLICKER_EXPONENT, known_outputs
from pinchoff.engines.vetting import vet
from pinchoff.models.loading import ModelLike, load_model
from pinchoff.models.model import Model
from pinchoff.models.points import Array, Points
from pinchoff.ngspice.simulator import TIMEOUT

ENGINES = (
    "opvars",  # what our plugin reports in ngspice
    "terminals",  # any model, measured from outside
    "direct",  # what our plugin reports when it is called without ngspice
    "saved",  # a foreign model in fewer analyses, with its own outputs; spot-checked
    "nodal",  # a foreign model's plugin, called without ngspice; spot-checked
    "reference",  # our equations in NumPy
)
IN_NGSPICE = ("opvars", "terminals")
FASTEST = ("direct", "nodal", "saved", "terminals")


class Engine(Protocol):
    """One way to get outputs."""

    def offers(self, model: Model) -> Collection[str]:
        """Return the outputs that it can give of this model, perhaps none."""

    def run(
        self, model: Model, points: Points, names: list[str], timeout: float
    ) -> dict[str, Array]:
        """Return those outputs, each with the shape of the points."""


def evaluate(
    model: ModelLike,
    points: Points,
    outputs: Iterable[str] | None = None,
    *,
    by: Sequence[str] = IN_NGSPICE,
    timeout: float = TIMEOUT,
) -> dict[str, Array]:
    """Return outputs with the shape of the points, each from the first engine in `by` that has it.

    Without `outputs`, they are all that the first useful engine gives. `timeout` limits each
    simulation, in seconds.
    """
    loaded = load_model(model)
    for pick in (np.min, np.max) if points.size else ():  # No range has a hole.
        loaded.checked_instance({name: pick(values) for name, values in points.instance.items()})
    chosen = choose_engines(loaded, outputs, by)
    vet(loaded, points, timeout)
    found: dict[str, Array] = {}
    for name in dict.fromkeys(chosen.values()):
        engine, own = _engine(name), [output for output in chosen if chosen[output] == name]
        offered = engine.offers(loaded)
        parts = (part for one in own for part in ([one] if one in offered else DERIVED[one].parts))
        got = engine.run(loaded, points, list(dict.fromkeys(parts)), timeout)
        found |= {one: got[one] if one in offered else DERIVED[one].of(got) for one in own}
    return {name: found[name] for name in chosen}


def choose_engines(
    model: Model, outputs: Iterable[str] | None = None, by: Sequence[str] = IN_NGSPICE
) -> dict[str, str]:
    """Return each output that `evaluate` would give, with the name of its engine."""
    available: dict[str, str] = {}
    for name in by:
        offered = list(_engine(name).offers(model))
        offered += [one for one, rule in DERIVED.items() if set(rule.parts) <= set(offered)]
        if outputs is None and offered:
            return {one: name for one in offered if one != FLICKER_EXPONENT}
        available = dict.fromkeys(offered, name) | available
    if not available:
        raise InputError(f"the {by[0]} engine computes only Pinchoff cards, not a foreign model")
    if not (names := list(outputs or ())):
        raise InputError("no outputs were asked for")
    for name in names:
        if name not in known_outputs():
            raise unknown_name("output", name, available)
        if name not in available:
            raise InputError(f"{name} cannot be had of {model.name}; ask for {' '.join(available)}")
    return {name: available[name] for name in names}


def _engine(name: str) -> Engine:
    if name not in ENGINES:
        raise unknown_name("engine", name, ENGINES)
    return cast(Engine, import_module(f"{__name__}.{name}"))
