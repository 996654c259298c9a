"""The NumPy reference as an engine. It needs no simulator."""

from collections.abc import Collection
from typing import Any

import numpy as np

from pinchoff.models.model import Model
from pinchoff.models.points import AXES, Array, Points

_BLOCK = 20_000  # points at a time, which bounds the memory


def offers(model: Model) -> Collection[str]:
    """Return what the plugin would report."""
    return model.reports


def run(model: Model, points: Points, names: list[str], _timeout: float) -> dict[str, Array]:
    """Return the outputs at the points."""
    from pinchoff import reference

    card: dict[str, Any] = dict(model.card.parameters) if model.card else {}
    results = {name: np.empty(points.size) for name in names}
    for start in range(0, points.size, _BLOCK):
        block = slice(start, start + _BLOCK)
        flat = points.flat(block)
        given = {name: value for name, value in (card | flat).items() if name not in AXES}
        values = reference.evaluate(given, **{name: flat[name] for name in AXES}, outputs=names)
        for name in names:
            results[name][block] = values[name]
    return {name: values.reshape(points.shape) for name, values in results.items()}
