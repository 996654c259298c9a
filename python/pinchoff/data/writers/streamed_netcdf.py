"""Writing a netCDF-4 file that is too large for memory, block by block and in any order.

HDF5 crashes the process after a failed write. So it only lays the file out, in memory, and the
values go into the gaps that it leaves by ordinary writes, which fail cleanly on a full disk.
"""

import io
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import h5netcdf
import h5py
import numpy as np

from pinchoff.base.files import replacing
from pinchoff.data.writers.results import Attributes, Labelled
from pinchoff.models.points import Array

if TYPE_CHECKING:
    import xarray as xr

BlockWriter = Callable[[str, int, Array], None]
_VALUE = np.dtype("<f8")


@contextmanager
def stream_netcdf(
    path: Path,
    coordinates: Labelled,
    variables: Mapping[str, Attributes],
    attributes: Attributes,
) -> Iterator[BlockWriter]:
    """Yield `write(variable, start, values)`, where `start` counts points in C order.

    Every variable spans all the coordinates that are not scalars. The file appears whole, once
    every value has been written, or not at all.
    """
    sizes = {name: values.size for name, (values, _) in coordinates.items() if values.ndim}
    scalars = " ".join(name for name in coordinates if name not in sizes)
    layout = _SparseFile()
    with h5netcdf.File(layout, "w") as file:
        file.attrs.update(attributes)
        file.dimensions = sizes
        for name, (values, labels) in coordinates.items():
            along = (name,) if name in sizes else ()
            file.create_variable(name, along, _VALUE, data=values).attrs.update(labels)
    with _filling(path, layout, variables, list(sizes), scalars) as write:
        yield write


def stream_dataset(path: Path, dataset: "xr.Dataset", name: str, blocks: Iterable[Array]) -> None:
    """Write a dataset, taking the values of its one large variable from blocks in C order."""
    large, layout = dataset[name], _SparseFile()
    layout.write(dataset.drop_vars(name).to_netcdf(engine="h5netcdf"))
    others = " ".join(str(one) for one in large.coords if one not in large.dims)
    with _filling(path, layout, {name: large.attrs}, list(map(str, large.dims)), others) as write:
        start = 0
        for block in blocks:
            write(name, start, block)
            start += block.size


@contextmanager
def _filling(
    path: Path,
    layout: "_SparseFile",
    variables: Mapping[str, Attributes],
    dimensions: Sequence[str],
    coordinates: str,
) -> Iterator[BlockWriter]:
    """Add room for some variables to a file's layout, write that, and yield what fills the room."""
    with h5netcdf.File(layout, "a") as netcdf:
        for name, labels in variables.items():
            variable = netcdf.create_variable(name, dimensions, _VALUE)
            variable.attrs.update({**labels, "coordinates": coordinates})
            variable[(0,) * len(dimensions)] = 0.0  # The first write reserves the whole space.
    with h5py.File(layout, "r") as laid_out:
        offsets = {name: laid_out[name].id.get_offset() for name in variables}
        missing = sum(laid_out[name].size for name in variables)
    with replacing(path) as scratch, _nameless_until_whole(scratch) as file:
        for offset, data in layout.writes:
            file.seek(offset)
            file.write(data)
        file.truncate(layout.size)

        def write(name: str, start: int, values: Array) -> None:
            nonlocal missing
            file.seek(offsets[name] + start * _VALUE.itemsize)
            file.write(np.ascontiguousarray(values, _VALUE).data)
            missing -= values.size

        yield write
        if missing:
            raise RuntimeError(f"{missing} values of {path} were never written")


@contextmanager
def _nameless_until_whole(path: Path) -> Iterator[BinaryIO]:
    """Write a new file so that, where the system allows, even a kill leaves no gigabytes behind."""
    try:
        handle = os.open(path.parent, os.O_TMPFILE | os.O_WRONLY, 0o666)
    except (AttributeError, OSError):
        handle = None
    with path.open("wb") if handle is None else os.fdopen(handle, "wb") as file:
        yield file
        if handle is not None:
            # Naming any descriptor makes Python follow the link, rather than copy it.
            os.link(f"/proc/self/fd/{handle}", path, src_dir_fd=handle)


class _SparseFile(io.RawIOBase):
    """A file in memory that keeps only what was written to it."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.size = 0
        self._at = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self.size)[whence]
        return self._at

    def truncate(self, size: int | None = None) -> int:
        self.size = self._at if size is None else size
        return self.size

    def write(self, data: Any) -> int:
        content = bytes(data)
        self.writes.append((self._at, content))
        self._at += len(content)
        self.size = max(self.size, self._at)
        return len(content)

    def readinto(self, buffer: Any) -> int:
        content = bytearray(len(buffer))
        for offset, data in self.writes:
            start, stop = max(offset, self._at), min(offset + len(data), self._at + len(content))
            if start < stop:
                content[start - self._at : stop - self._at] = data[start - offset : stop - offset]
        memoryview(buffer).cast("B")[:] = content
        self._at += len(content)
        return len(content)
