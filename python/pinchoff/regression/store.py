"""The baseline file: one TOML document, so that it is replaced whole or not at all."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w

from pinchoff.base.errors import InputError, check_format, inside
from pinchoff.base.files import write_text
from pinchoff.base.schema import Section, Table, read_toml
from pinchoff.regression.files import fingerprint
from pinchoff.regression.simulate import Results
from pinchoff.regression.suite import Suite
from pinchoff.regression.suite_file import parse_suite, suite_table

BASELINE_FORMAT = 1
KIT_BASELINE_FORMAT = 2
FILE_NAME = "pinchoff-baseline.toml"
_HEADER = """\
# Written by `pinchoff baseline`, and read by `pinchoff check`. Values are in SI units.
# Paths start from this folder. You may edit [model], tolerances, timeouts and paths.
"""
_LIST_OF_LINES = re.compile(r"\[\n((?: +[^\n{]+,\n)+)\]")
_EDITABLE = ("file", "osdi", "tolerance", "timeout", "mirror")


@dataclass(frozen=True)
class Baseline:
    """Where the model is (empty if there are only circuits), what was run, and what it gave."""

    origin: Section
    suite: Suite
    inputs: Table
    results: Results


def write_baseline(folder: Path, baseline: Baseline) -> Path:
    """Write the baseline's file, touching nothing else in the folder."""
    results = baseline.results
    devices = {
        label: {
            sweep: {name: v.tolist() for name, v in curves.items() if np.isfinite(v).all()}
            for sweep, curves in sweeps.items()
        }
        for label, sweeps in results.devices.items()
    }
    recorded = {"invariants": results.invariants, "circuits": results.circuits, "devices": devices}
    document = {
        "format": BASELINE_FORMAT,
        "model": baseline.origin,
        "suite": suite_table(baseline.suite, folder),
        "results": recorded,
        "inputs": baseline.inputs,
    }
    document = {key: value for key, value in document.items() if value}
    text = _HEADER + toml_text(document | {"end": {"checksum": checksum(document)}})
    write_text(folder / FILE_NAME, text)
    return folder / FILE_NAME


def toml_text(document: Table) -> str:
    """Write a curve a line, so that a diff shows which curves moved, and copies as they were."""
    copies: Table = {key: document[key] for key in ("inputs", "end") if key in document}
    head = tomli_w.dumps({key: value for key, value in document.items() if key not in copies})
    return (
        _LIST_OF_LINES.sub(_on_one_line, head)
        + "\n"
        + tomli_w.dumps(copies, multiline_strings=True)
    )


def read_index(folder: Path) -> Section:
    """Return the main file of the baseline in a folder, if it is whole."""
    path = folder / FILE_NAME
    if not path.exists():
        raise InputError(f"{folder} holds no {FILE_NAME}; record one with `pinchoff baseline`")
    document = read_toml(path)
    with inside(str(path)):
        check_format(document.take("format", int, 1), KIT_BASELINE_FORMAT)
        check_whole(document, document.table("end").get("checksum"))
    return document


def check_whole(document: Table, expected: object) -> None:
    """Refuse a file whose checksum is another."""
    if checksum(document) != expected:
        raise InputError(
            "it is cut short, or its points or results were edited; restore it, or record it again"
        )


def read_baseline(folder: Path) -> Baseline:
    """Return the baseline of one model, or of circuits."""
    return parse_baseline(read_index(folder), folder)


def parse_baseline(document: Section, folder: Path) -> Baseline:
    """Return the baseline that a main file holds."""
    with inside(str(folder / FILE_NAME)):
        inputs, recorded = document["inputs"], document["results"]
        suite = parse_suite(Section(document.take("suite", dict)), folder, ours="card" in inputs)
        origin = Section(document.take("model", dict) if suite.devices else {})
        if suite.devices:
            origin.take("name", str)
    devices = {
        label: {
            sweep: {name: np.array(values, dtype=float) for name, values in curves.items()}
            for sweep, curves in sweeps.items()
        }
        for label, sweeps in recorded["devices"].items()
    }
    results = Results(devices, recorded["circuits"], recorded["invariants"])
    return Baseline(origin, suite, inputs, results)


def _on_one_line(match: re.Match[str]) -> str:
    return f"[{' '.join(line.strip() for line in match[1].split(chr(10)))[:-2]}]"


def checksum(document: Table) -> str:
    """Hash the values, and not their spelling, leaving out what may be edited."""

    def fixed(value: object) -> object:
        if isinstance(value, dict):
            return {key: fixed(item) for key, item in value.items() if key not in _EDITABLE}
        return [fixed(item) for item in value] if isinstance(value, list) else value

    content = [document.get("format"), fixed(document.get("suite"))]
    content += [document.get("results"), document.get("inputs")]
    return fingerprint(json.dumps(content, sort_keys=True, default=str).encode())
