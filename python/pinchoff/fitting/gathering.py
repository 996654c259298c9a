"""The measurements of a fit or a comparison, from files."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.files import FileName
from pinchoff.data.readers.options import ReadOptions
from pinchoff.data.readers.reading import read_measurements
from pinchoff.data.records import Measurements
from pinchoff.fitting.admission import check_sizes, with_polarity
from pinchoff.models.card import parse_polarity
from pinchoff.models.points import AxisLike, checked_axis


def gather(
    data: FileName | Iterable[FileName],
    exclude: Iterable[str],
    sizes: Mapping[str, AxisLike | None],
    polarity: int | str | None = None,
    reading: ReadOptions | None = None,
) -> tuple[Measurements, str]:
    """Return the measurements, and a name for them that holds no path, as cards are shared."""
    sign = None if polarity is None else parse_polarity(polarity)
    axes = {
        name: sorted(set(checked_axis(values, name).tolist()))
        for name, values in sizes.items()
        if values is not None
    }
    if several := [name for name, values in axes.items() if len(values) > 1]:
        raise InputError(f"--{several[0]} takes one value, for the files that state none")
    paths = [Path(path) for path in ([data] if isinstance(data, str | os.PathLike) else data)]
    given = {name: values[0] for name, values in axes.items()}
    found = read_measurements(paths, exclude=exclude, reading=reading, **given)
    check_sizes(found)
    names = [path.resolve().name for path in paths]
    source = ", ".join(names[:3]) + (f" and {len(names) - 3} more" if names[3:] else "")
    return with_polarity(found, sign), source
