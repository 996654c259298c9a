"""Writing a dataset as netCDF-4 when one of its variables lies on disk, mapped into memory."""

import mmap
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from pinchoff.base.files import replacing
from pinchoff.data.writers.streamed_netcdf import SparseFile

_BLOCK = 2**22


def write_mapped_netcdf(dataset: xr.Dataset, name: str, path: Path) -> None:
    """Write it whole, or not at all. `name` is a whole `np.memmap`, which passes through in blocks.

    As in `stream_netcdf`, HDF5 only lays the file out.
    """
    large, layout = dataset[name], SparseFile()
    layout.write(dataset.drop_vars(name).to_netcdf(engine="h5netcdf"))
    with h5netcdf.File(layout, "a") as file:
        variable = file.create_variable(name, large.dims, "<f8")
        others = " ".join(str(one) for one in large.coords if one not in large.dims)
        variable.attrs.update({**large.attrs, "coordinates": others})
        variable[(0,) * large.ndim] = 0.0  # The first write reserves the whole space.
    with h5py.File(layout, "r") as laid_out:
        start = laid_out[name].id.get_offset()
    mapped: Any = large.to_numpy()
    while isinstance(mapped, np.ndarray):
        mapped = mapped.base
    with replacing(path) as scratch, scratch.open("wb") as output:
        for offset, data in layout.writes:
            output.seek(offset)
            output.write(data)
        output.truncate(layout.size)
        output.seek(start)
        for offset in range(0, len(mapped), _BLOCK):
            output.write(mapped[offset : offset + _BLOCK])
            mapped.madvise(mmap.MADV_DONTNEED)
