"""Results on a grid, as CSV or netCDF."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import InputError
from pinchoff.base.files import replacing, write_text
from pinchoff.data.writers.gridded import Gridded

if TYPE_CHECKING:
    import xarray as xr

MAX_CSV_BYTES = 2**30
_BYTES_PER_NUMBER = 23
_ROWS_PER_BLOCK = 10_000
_SET = "instance_"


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


def flat_columns(
    dataset: "xr.Dataset", names: Iterable[str], dimensions: Iterable[Hashable]
) -> dict[str, NDArray[Any]]:
    """Return variables as columns with a row for each point, the last dimension fastest."""
    sizes = {name: dataset.sizes[name] for name in dimensions}
    return {name: dataset[name].variable.set_dims(sizes).to_numpy().ravel() for name in names}


def write_columns(columns: Mapping[str, NDArray[Any]], path: Path) -> None:
    """Write columns that may hold text as CSV: whole, or not at all."""
    import pandas as pd

    write_text(path, pd.DataFrame(columns).to_csv(index=False))
