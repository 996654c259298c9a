"""The one way to evaluate a transistor, and the engines behind it."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pinchoff.base.errors import InputError, unknown_name
from pinchoff.engines import foreign, reported, terminals
from pinchoff.engines.outputs import DERIVED, FLICKER_EXPONENT, TERMINAL_OUTPUTS, known_outputs
from pinchoff.engines.vetting import vet
from pinchoff.models.loading import ModelLike, load_model
from pinchoff.models.model import Model
from pinchoff.models.points import Array, Points
from pinchoff.ngspice.simulator import TIMEOUT


class Engine(NamedTuple):
    """What it `offers` of a model, perhaps nothing, and a `run` that gives some of those."""

    offers: Callable[[Model], Collection[str]]
    run: Callable[[Model, Points, list[str], float], dict[str, Array]]


ENGINES = {
    "opvars": Engine(reported.offers, reported.opvars),
    "direct": Engine(reported.offers, reported.direct),
    "reference": Engine(reported.offers, reported.reference),
    "terminals": Engine(lambda _: TERMINAL_OUTPUTS, terminals.run),
    "saved": Engine(foreign.saved_outputs, foreign.saved),
    "nodal": Engine(foreign.nodal_outputs, foreign.nodal),
}
IN_NGSPICE = ("opvars", "terminals")
FASTEST = ("direct", "nodal", "saved", "terminals")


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
    return ENGINES[name]
