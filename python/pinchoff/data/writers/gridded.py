"""A result on a grid in plain arrays: xarray takes longer to import than most results to make."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pinchoff.models.points import Array

if TYPE_CHECKING:
    import xarray as xr

Attributes = Mapping[str, str | float]
Labelled = Mapping[str, tuple[Array, Attributes]]


@dataclass(frozen=True)
class Gridded:
    """Coordinates, of which all but the scalars are dimensions, and variables that span those."""

    coordinates: Labelled
    variables: Labelled
    attributes: Attributes

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension."""
        return {name: values.size for name, (values, _) in self.coordinates.items() if values.ndim}

    def __getitem__(self, name: str) -> Array:
        """Return a coordinate or a variable."""
        return (self.coordinates.get(name) or self.variables[name])[0]

    def spread(self, name: str) -> Array:
        """Return a coordinate or a variable at every point, without copying it."""
        values, sizes = self[name], self.sizes
        if name in sizes:
            values = values.reshape([-1 if other == name else 1 for other in sizes])
        return np.broadcast_to(values, tuple(sizes.values()))

    def dataset(self) -> "xr.Dataset":
        """Return the same as a dataset."""
        import xarray as xr

        return xr.Dataset(
            {name: (tuple(self.sizes), *labelled) for name, labelled in self.variables.items()},
            {k: ((k,) * v.ndim, v, labels) for k, (v, labels) in self.coordinates.items()},
            self.attributes,
        )
