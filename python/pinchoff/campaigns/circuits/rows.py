"""A circuit campaign's runs as rows: in a CSV file, or in a dataset."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.files import replacing
from pinchoff.campaigns.circuits.reading import COORDINATES
from pinchoff.campaigns.circuits.running import Datasheet
from pinchoff.models.provenance import describe_format, tool_versions

if TYPE_CHECKING:
    import xarray as xr

_CELLS_A_BLOCK = 50_000
_STARTS_A_FORMULA = ("=", "+", "-", "@")


def write_csv(result: Datasheet, path: Path) -> None:
    """Write a row for each run, a block at a time: whole, or not at all."""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for index, block in enumerate(_blocks(result)):
            if not index:
                writer.writerow(map(_as_text, block))
            writer.writerows(zip(*map(_cells, block.values()), strict=True))


def as_dataset(result: Datasheet) -> "xr.Dataset":
    """Return the rows along the dimension `run`, with the conditions as coordinates."""
    import xarray as xr

    blocks = list(_blocks(result))
    columns = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    limits = {k: v for sheet in result.sheets for k, v in sheet.bench.limits.items()}
    variables: dict[str, Any] = {}
    for name, values in columns.items():
        about: dict[str, object] = {"units": "degC"} if name == "temp" else {}
        if limit := limits.get(name):
            stated = {"units": limit.unit, "long_name": limit.description}
            about |= {key: text for key, text in stated.items() if text}
        # netCDF takes a slash for a group.
        variables[name.replace("/", "\N{DIVISION SLASH}")] = ("run", values, about)
    attributes = describe_format("campaign") | {"kind": "circuit campaign"} | tool_versions([])
    attributes |= {"campaign": result.study.text, "passed": int(result.passed)}
    coordinates = list(columns)[: list(columns).index("sample") + 1]
    return xr.Dataset(variables, attrs=attributes).set_coords(coordinates)


def _blocks(result: Datasheet) -> Iterator[dict[str, NDArray[Any]]]:
    sheets = result.sheets
    axes = dict.fromkeys(name for s in sheets for name in s.bench.grid.coordinate_names)
    params = [name for name in axes if name not in COORDINATES]
    names = list(dict.fromkeys(name for sheet in sheets for name in sheet.names))
    # A node may well have the name of a parameter.
    headers = {n: f"{n}_measured" if n in (*COORDINATES, *params) else n for n in names}
    length = max(1, _CELLS_A_BLOCK // (len(names) + len(axes)))
    for sheet in sheets:
        for start in range(0, sheet.runs.size, length):
            runs = sheet.runs[start : start + length]
            own, none = sheet.bench.grid.columns(runs), np.full(runs.size, np.nan)
            block: dict[str, NDArray[Any]] = {"run": runs + sheet.bench.first}
            if sheet.bench.name:
                block["bench"] = np.full(runs.size, sheet.bench.name)
            if any(one.model == "twin" for one in sheets):
                block["model"] = np.full(runs.size, sheet.model)
            block |= {name: own.get(name, none) for name in ("corner", "temp", *params, "sample")}
            block |= {headers[name]: sheet.store.column(name, runs) for name in names}
            block["passed"] = sheet.passes.ravel()[start : start + length]
            block["failure"] = np.array(list(map(sheet.store.fault, runs)), dtype=object)
            yield block


def _cells(values: NDArray[Any]) -> list[object]:
    if values.dtype.kind == "f":
        return [value if value == value else "" for value in values.tolist()]
    return list(map(_as_text, values)) if values.dtype.kind == "O" else list(values.tolist())


def _as_text(text: str) -> str:
    """Bracket what a spreadsheet would work out; to ngspice it means the same."""
    return f"({text})" if text.startswith(_STARTS_A_FORMULA) else text
