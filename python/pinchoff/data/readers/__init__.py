"""Measurements from instruments' files; `reading.read_measurements` is the way in.

A file is cut into `blocks` of cells, to which `instruments` add what their headers say. `tables`
reads those as rows of numbers, `assembly` makes the records, and `merging` joins the files'.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read files of measurements, for `read`, `fit` and `compare_data`.

    `vg`, `vd`, `vs` and `vb` are constant terminal voltages, for files that state none. `columns`
    says what a column holds, by its name or its number from 1: `{"V1": "vg", 2: "id:mA"}`.
    `pattern` takes values from paths, as `"{temp}/{device}.csv"`. With `skip_bad`, a damaged or
    ambiguous file is listed and left out, instead of being an error.
    """

    vg: float | str | None = None
    vd: float | str | None = None
    vs: float | str | None = None
    vb: float | str | None = None
    columns: Mapping[str | int, str] = field(default_factory=dict)
    pattern: str | Sequence[str] = ()
    skip_bad: bool = False
