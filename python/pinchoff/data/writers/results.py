"""Results on a grid or in rows, and their CSV files.

They are plain arrays, since xarray takes longer to import than most results take to make.
"""

import csv
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import InputError
from pinchoff.base.files import replacing
from pinchoff.models.points import Array

if TYPE_CHECKING:
    import xarray as xr

Attributes = Mapping[str, str | float]
Labelled = Mapping[str, tuple[Array, Attributes]]
Columns = dict[str, NDArray[Any]]
MAX_CSV_BYTES = 2**30
_BYTES_PER_NUMBER = 23
_ROWS_PER_BLOCK = 10_000
_SET = "instance_"
_STARTS_A_FORMULA = ("=", "+", "-", "@")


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


def check_csv_size(rows: int, columns: int) -> None:
    """Refuse a CSV that could pass the size limit, before any work is done."""
    size = rows * columns * _BYTES_PER_NUMBER
    if size > MAX_CSV_BYTES:
        raise InputError(
            f"{rows:,} rows of {columns} columns make about {size / 2**30:.1f} GiB of text, past "
            f"the limit of {MAX_CSV_BYTES / 2**30:g} GiB; write a .nc file, or ask for less"
        )


def print_csv(result: Gridded, file: TextIO, axes: Sequence[str]) -> None:
    """Write one header row, then a row for each point: `axes` first, the last dimension fastest.

    Instance parameters come last: without `m` or `nf`, the rows would describe another device.
    """
    settings = {k.removeprefix(_SET): v for k, v in result.attributes.items() if k.startswith(_SET)}
    columns = [result.spread(name) for name in (*axes, *result.variables)]
    columns += [np.broadcast_to(value, columns[0].shape) for value in settings.values()]
    file.write(",".join([*axes, *result.variables, *settings]) + "\n")
    for start in range(0, columns[0].size, _ROWS_PER_BLOCK):
        block = np.column_stack([c.flat[start : start + _ROWS_PER_BLOCK] for c in columns])
        file.writelines(",".join(map(repr, row)) + "\n" for row in (block + 0.0).tolist())


def write_csv(result: Gridded, path: Path, axes: Sequence[str]) -> None:
    """Write a result as CSV, with every digit: whole, or not at all."""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        print_csv(result, file, axes)


def write_netcdf(dataset: "xr.Dataset", path: Path) -> None:
    """Write a dataset as netCDF-4: whole, or not at all."""
    # HDF5 crashes the process after a failed write, so it only ever writes to memory.
    content = dataset.to_netcdf(engine="h5netcdf")
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def write_rows(blocks: Iterable[Columns], path: Path) -> None:
    """Write blocks of the same columns, which may hold text, as CSV: whole, or not at all."""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for index, block in enumerate(blocks):
            if not index:
                writer.writerow(map(_as_text, block))
            writer.writerows(zip(*map(_cells, block.values()), strict=True))


def _cells(values: NDArray[Any]) -> list[object]:
    if values.dtype.kind == "f":
        return [value if value == value else "" for value in values.tolist()]
    return list(map(_as_text, values.tolist()) if values.dtype.kind in "OU" else values.tolist())


def _as_text(text: str) -> str:
    """Bracket what a spreadsheet would work out; to ngspice it means the same."""
    return f"({text})" if text.startswith(_STARTS_A_FORMULA) else text
