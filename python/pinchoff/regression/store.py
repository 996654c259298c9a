"""A baseline on disk, which is replaced whole or not at all.

Format 1, of one model or of circuits, is one TOML document with a curve a line. Format 2, of a kit,
is an index, and a file for each device with a line for each sweep.
"""

import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from pinchoff.base.errors import InputError, check_format, inside
from pinchoff.base.files import read_text, replacing
from pinchoff.base.schema import Table, convert, read_toml
from pinchoff.data.merit import MERITS
from pinchoff.models.kit import listed
from pinchoff.models.sources import checked_name
from pinchoff.regression.inputs import fingerprint, relative_path
from pinchoff.regression.simulate import ONLY, Case, Curves, Results
from pinchoff.regression.suite import MERIT, Suite, SuiteSweep, parse_suite

MODEL_FORMAT, KIT_FORMAT = 1, 2
FILE_NAME = "pinchoff-baseline.toml"
_HEADER = """\
# Written by `pinchoff baseline`, and read by `pinchoff check`. Values are in SI units.
# Paths start from this folder. You may edit [{}], tolerances, timeouts and paths.
"""
_DEVICE_HEADER = f"""\
# A line holds a sweep's outputs one after another, in SI units. Those of `merit` are
# {", ".join(MERITS)}.
"""
_ITEM = re.compile(r" {4}([^\n{]+),\n")
_LIST_OF_LINES = re.compile(rf"\[\n(?:{_ITEM.pattern})+\]")
_EDITABLE = ("file", "osdi", "tolerance", "timeout", "mirror")


@dataclass(frozen=True)
class Baseline:
    """Where the model or kit is (empty for circuits alone), what was run, and what it gave.

    A kit has a suite for each device, and results for each case. Anything else has the `ONLY` case.
    """

    origin: Table
    inputs: Table
    suites: Mapping[str, Suite]
    results: Mapping[Case, Results]

    @property
    def is_kit(self) -> bool:
        """Whether it is of a whole kit."""
        return ONLY not in self.results

    @property
    def bins(self) -> dict[str, int]:
        """How many bins each of a kit's devices has."""
        return {name: len(set(suite.bins.values())) for name, suite in self.suites.items()}

    @property
    def size(self) -> int:
        """The number of values."""
        return sum(results.size for results in self.results.values())


def check_room(folder: Path, devices: Iterable[str]) -> None:
    """Refuse to record a kit's device where a file of the user's lies."""
    for path in (_device_file(folder, name) for name in devices):
        if os.path.lexists(path) and not _is_device_file(path):
            raise InputError(f"{path} is no part of a baseline, and would be overwritten; move it")


def write_baseline(folder: Path, baseline: Baseline) -> None:
    """Write every file before any replaces an old one; then remove those of dropped devices."""
    texts, kind = {}, "kit" if baseline.is_kit else "model"
    index: Table = {"format": KIT_FORMAT if baseline.is_kit else MODEL_FORMAT}
    index |= {kind: baseline.origin} if baseline.origin else {}
    if baseline.is_kit:
        documents = {name: _device_document(baseline, name) for name in baseline.suites}
        texts = {_device_file(folder, name): _device_text(one) for name, one in documents.items()}
        index["results"] = {name: _checksum(one) for name, one in documents.items()}
    else:
        index["suite"] = with_relative_paths(_suite_table(baseline.suites[""]), folder)
        index["results"] = asdict(baseline.results[ONLY])
        for sweeps in index["results"]["devices"].values():
            sweeps |= {name: _reached(curves) for name, curves in sweeps.items()}
    index["inputs"] = baseline.inputs
    index["end"] = {"checksum": _checksum(index)}
    texts[folder / FILE_NAME] = _HEADER.format(kind) + _toml_text(index)
    stale = set()
    with suppress(InputError):
        if "kit" in (old := read_index(folder)):
            stale = {_device_file(folder, name) for name in old["results"]} - texts.keys()
    with ExitStack() as stack:
        for path, text in texts.items():
            stack.enter_context(replacing(path)).write_text(text, encoding="utf-8", newline="\n")
    for path in filter(_is_device_file, stale):
        path.unlink()


def with_relative_paths(value: Any, folder: Path) -> Any:
    """Return a table or a list as TOML can hold it, with paths that start from a folder."""
    if isinstance(value, dict):
        return {key: with_relative_paths(item, folder) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [with_relative_paths(item, folder) for item in value]
    return relative_path(value, folder) if isinstance(value, Path) else value


def files_read(folder: Path) -> list[Path]:
    """Return the files that a check reads, as far as they can be told before it runs."""
    files = [folder / FILE_NAME, *folder.glob("devices/*.toml")]
    with suppress(InputError):
        index = read_index(folder)
        origin = index.get("kit") or index.get("model", {})
        names = [*index["inputs"].get("files", ()), origin.get("file"), origin.get("kit")]
        files += [folder / name for name in names if isinstance(name, str)]
    return files


def _device_file(folder: Path, name: str) -> Path:
    return folder / "devices" / f"{checked_name(name, 'device')}.toml"


def _is_device_file(path: Path) -> bool:
    return path.is_file() and read_text(path).startswith(_DEVICE_HEADER.partition("\n")[0])


def read_index(folder: Path) -> Table:
    """Return the main file of the baseline in a folder, if it is whole."""
    path = folder / FILE_NAME
    if not path.exists():
        raise InputError(f"{folder} holds no {FILE_NAME}; record one with `pinchoff baseline`")
    index = read_toml(path)
    with inside(str(path)):
        check_format(convert(index.get("format", 1), int, "format"), KIT_FORMAT)
        _check_whole(index, convert(index.get("end", {}), dict, "end").get("checksum"))
        convert(index.get("kit", index.get("model", {})), dict, "the model")
    return index


def read_baseline(
    folder: Path, devices: str | Sequence[str] = (), corners: str | Sequence[str] = ()
) -> Baseline:
    """Return a baseline: of a kit's, those devices and corners that match, or by default all."""
    index = read_index(folder)
    inputs, recorded = index["inputs"], index["results"]
    if "kit" not in index:
        if devices or corners:
            raise InputError(f"{folder} holds no kit, so it has no devices or corners to choose")
        with inside(str(folder / FILE_NAME)):
            suite = parse_suite(index.get("suite"), folder, ours="card" in inputs)
            if suite.devices and not index.get("model"):
                raise InputError("model is missing")
        origin = index["model"] if suite.devices else {}
        return Baseline(origin, inputs, {"": suite}, {ONLY: Results(**recorded)})
    suites, results = {}, {}
    for name in _narrowed("device", list(recorded), devices):
        document = read_toml(path := _device_file(folder, name))
        with inside(str(path)):
            _check_whole(document, recorded[name])
            suite = parse_suite(document["suite"], folder, ours=False)
        suites[name] = replace(suite, bins=document["inputs"]["bins"])
        plain = dict.fromkeys(corner.split("+")[0] for corner in document["results"])
        chosen = _narrowed("corner", list(plain), corners)
        for corner, sizes in document["results"].items():
            if corner.split("+")[0] in chosen:
                curves = {
                    label: {key: _curves(suite.sweeps[key], row) for key, row in rows.items()}
                    for label, rows in sizes.items()
                }
                results[name, corner] = Results(devices=curves)
    return Baseline(index["kit"], inputs, suites, results)


def _checksum(document: Table) -> str:
    """Hash the values, and not their spelling, leaving out what may be edited."""

    def fixed(value: object) -> object:
        if isinstance(value, dict):
            return {key: fixed(item) for key, item in value.items() if key not in _EDITABLE}
        return [fixed(item) for item in value] if isinstance(value, list) else value

    content = [document.get("format"), fixed(document.get("suite"))]
    content += [document.get("results"), document.get("inputs")]
    return fingerprint(json.dumps(content, sort_keys=True, default=str).encode())


def _check_whole(document: Table, expected: object) -> None:
    if _checksum(document) != expected:
        raise InputError(
            "it is cut short, or its points or results were edited; restore it, or record it again"
        )


def _narrowed(kind: str, recorded: list[str], patterns: str | Sequence[str]) -> list[str]:
    wanted = ["*" if pattern == "all" else pattern for pattern in listed(patterns)]
    for pattern in wanted:
        if not any(fnmatch(name, pattern) for name in recorded):
            raise InputError(
                f"the baseline has no {kind} {pattern!r}; it has {', '.join(recorded)}"
            )
    return [name for name in recorded if any(fnmatch(name, pattern) for pattern in wanted or "*")]


def _suite_table(suite: Suite) -> Table:
    """Return the table from which `parse_suite` makes the same suite."""
    table = {
        "invariants": suite.invariants,
        "mirror": suite.mirror,
        "tolerance": {kind: asdict(one) for kind, one in suite.tolerances.items()},
        "device": [{"w": d.w, "l": d.l, "temp": d.temp, **d.instance} for d in suite.devices],
        "sweep": list(map(asdict, suite.sweeps.values())),
        "circuit": [{k: v for k, v in asdict(one).items() if v} for one in suite.circuits],
    }
    return {key: value for key, value in table.items() if value}


def _toml_text(document: Table) -> str:
    """Write a curve a line, so that a diff shows which curves moved, and copies as they were."""
    copies: Table = {key: document[key] for key in ("inputs", "end") if key in document}
    head = tomli_w.dumps({key: value for key, value in document.items() if key not in copies})
    head = _LIST_OF_LINES.sub(lambda rows: f"[{', '.join(_ITEM.findall(rows[0]))}]", head)
    return f"{head}\n{tomli_w.dumps(copies, multiline_strings=True)}"


def _device_document(baseline: Baseline, name: str) -> Table:
    suite = baseline.suites[name]
    results = {
        corner: {
            label: {
                key: [value for k in _names(suite.sweeps[key]) for value in curves[k]]
                for key, curves in sweeps.items()
            }
            for label, sweeps in found.devices.items()
        }
        for (device, corner), found in baseline.results.items()
        if device == name
    }
    return {"suite": _suite_table(suite), "inputs": {"bins": suite.bins}, "results": results}


def _device_text(document: Table) -> str:
    head = _toml_text({key: value for key, value in document.items() if key != "results"})
    tables = (
        f"\n[results.{json.dumps(corner)}.{json.dumps(label)}]\n"
        + "".join(f"{key} = [{', '.join(map(_short, row))}]\n" for key, row in rows.items())
        for corner, sizes in document["results"].items()
        for label, rows in sizes.items()
    )
    return _DEVICE_HEADER + head + "".join(tables)


def _short(value: float) -> str:
    return min(repr(value), np.format_float_scientific(value, trim="-", exp_digits=1), key=len)


def _names(sweep: SuiteSweep) -> tuple[str, ...]:
    return tuple(MERITS) if sweep.name == MERIT else sweep.outputs


def _curves(sweep: SuiteSweep, row: list[float]) -> Curves:
    names = _names(sweep)
    return _reached(dict(zip(names, np.reshape(row, (len(names), -1)).tolist(), strict=True)))


def _reached(curves: Curves) -> Curves:
    """Leave out a figure of merit that a device does not reach."""
    return {name: values for name, values in curves.items() if np.isfinite(values).all()}
