"""A kit's baseline on disk: an index, and a file for each device with one line for each sweep."""

import json
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pinchoff.base.errors import inside
from pinchoff.base.files import replacing
from pinchoff.base.schema import Section, Table, read_toml
from pinchoff.data.merit import MERITS
from pinchoff.models.settings import checked_name
from pinchoff.regression.quantities import Curves
from pinchoff.regression.simulate import Results
from pinchoff.regression.store import (
    FILE_NAME,
    KIT_BASELINE_FORMAT,
    check_whole,
    checksum,
    toml_text,
)
from pinchoff.regression.suite import MERIT, Suite, Sweep
from pinchoff.regression.suite_file import parse_suite, suite_table

_HEADER = """\
# Written by `pinchoff baseline`, and read by `pinchoff check`. You may edit [kit] and tolerances.
"""
_DEVICE_HEADER = """\
# A line holds a sweep's outputs one after another, in SI units. Those of `merit` are
# {}.
"""
_FOLDER = "devices"


@dataclass(frozen=True)
class DeviceRecord:
    """One device's suite, the bin that each size stands for, and the results of each case."""

    suite: Suite
    bins: Mapping[str, str]
    cases: Mapping[str, Results]


def write_kit_baseline(
    folder: Path, origin: Table, devices: Mapping[str, DeviceRecord], inputs: Table
) -> None:
    """Write every file before any replaces an old one."""
    documents = {name: _document(record, folder) for name, record in devices.items()}
    index = {"format": KIT_BASELINE_FORMAT, "kit": origin}
    index |= {"results": {name: checksum(one) for name, one in documents.items()}, "inputs": inputs}
    texts = {
        folder / FILE_NAME: _HEADER + toml_text(index | {"end": {"checksum": checksum(index)}})
    }
    for name, document in documents.items():
        head = toml_text({key: value for key, value in document.items() if key != "results"})
        texts[device_file(folder, name)] = (
            _DEVICE_HEADER.format(", ".join(MERITS)) + head + _lines(document)
        )
    with ExitStack() as stack:
        for path, text in texts.items():
            stack.enter_context(replacing(path)).write_text(text, encoding="utf-8", newline="\n")


def device_file(folder: Path, name: str) -> Path:
    """Return the file of a device's results."""
    return folder / _FOLDER / f"{checked_name(name, 'device')}.toml"


def read_device(folder: Path, index: Section, name: str) -> DeviceRecord:
    """Return one device's record, if it is the one that the index was written with."""
    path = device_file(folder, name)
    document = read_toml(path)
    with inside(str(path)):
        check_whole(document, index["results"][name])
        suite = parse_suite(document.table("suite"), folder, ours=False)
    cases = {
        case: Results(
            {
                label: {key: _curves(suite.sweeps[key], row) for key, row in rows.items()}
                for label, rows in sizes.items()
            },
            {},
            {},
        )
        for case, sizes in document["results"].items()
    }
    return DeviceRecord(suite, document["inputs"]["bins"], cases)


def _document(record: DeviceRecord, folder: Path) -> Table:
    results = {
        case: {
            label: {key: _row(record.suite.sweeps[key], curves) for key, curves in sweeps.items()}
            for label, sweeps in found.devices.items()
        }
        for case, found in record.cases.items()
    }
    suite = suite_table(record.suite, folder)
    return {"suite": suite, "inputs": {"bins": dict(record.bins)}, "results": results}


def _lines(document: Table) -> str:
    return "".join(
        f"\n[results.{json.dumps(case)}.{json.dumps(label)}]\n"
        + "".join(f"{key} = [{', '.join(map(_short, row))}]\n" for key, row in rows.items())
        for case, sizes in document["results"].items()
        for label, rows in sizes.items()
    )


def _short(value: float) -> str:
    return min(repr(value), np.format_float_scientific(value, trim="-", exp_digits=1), key=len)


def _names(sweep: Sweep) -> tuple[str, ...]:
    return tuple(MERITS) if sweep.name == MERIT else sweep.outputs


def _row(sweep: Sweep, curves: Curves) -> list[float]:
    return [float(value) for name in _names(sweep) for value in curves[name]]


def _curves(sweep: Sweep, row: list[float]) -> Curves:
    """Leave out a figure that was not reached, as the baseline of one model does."""
    parts = zip(_names(sweep), np.split(np.array(row), len(_names(sweep))), strict=True)
    return {name: values for name, values in parts if np.isfinite(values).all()}
