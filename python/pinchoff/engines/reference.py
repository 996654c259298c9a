"""The NumPy reference on a grid, as `spice.opvars.evaluate_grid` gives the plugin."""

from collections.abc import Mapping, Sequence

import numpy as np

from pinchoff.models.card import Card
from pinchoff.models.points import AXES, Array, Grid

_REFERENCE_BLOCK = 20_000


def reference_grid(
    card: Card, grid: Grid, outputs: Sequence[str], instance: Mapping[str, float]
) -> dict[str, Array]:
    """Return the NumPy reference's outputs on a grid, in blocks that bound its memory."""
    from pinchoff import reference

    parameters = {k: v for k, v in card.parameters.items() if k not in AXES} | dict(instance)
    results = {name: np.empty(grid.size) for name in outputs}
    for start in range(0, grid.size, _REFERENCE_BLOCK):
        block = np.arange(start, min(start + _REFERENCE_BLOCK, grid.size))
        places = zip(AXES, np.unravel_index(block, grid.shape), strict=True)
        values = reference.evaluate(parameters, **{k: grid.axes[k][i] for k, i in places})
        for name in outputs:
            results[name][block] = values[name]
    return {name: values.reshape(grid.shape) for name, values in results.items()}
