"""The files that a result depends on: finding them, naming them portably and keeping a copy."""

import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.files import read_text
from pinchoff.base.schema import Table
from pinchoff.models.spice_text import FILE_REFERENCE, referenced_path

# A whole design kit would make the baseline large; past this, a file keeps only its hash.
MAX_COPIED = 300_000


def relative_path(path: Path, home: Path) -> str:
    """Return a path from `home`, through the links that the user named where that leads there."""
    real = os.path.realpath(path)
    named = os.path.relpath(path, home)
    if os.path.realpath(home / named) != real:
        named = os.path.relpath(real, os.path.realpath(home))
    if named.encode(errors="replace").decode() != named:
        raise InputError(f"a baseline cannot hold the name {path}, which is not UTF-8; rename it")
    return Path(named).as_posix()


def spice_files(roots: Iterable[Path]) -> dict[Path, str]:
    """Return the text of some netlists and of all that they include, nearest first."""
    texts: dict[Path, str] = {}
    queue, seen = list(roots), set()
    for path in queue:
        if (real := os.path.realpath(path)) in seen:
            continue
        seen.add(real)
        try:
            texts[path] = read_text(path)
        except InputError:
            continue  # If ngspice needs the file, it will say so.
        references = re.finditer(FILE_REFERENCE, texts[path])
        queue += [referenced_path(path, one["file"]) for one in references if not one["plugin"]]
    return texts


def file_records(netlists: Iterable[Path], plugins: Iterable[Path], home: Path) -> Table:
    """Return each file's hash by its path from `home`, and its text while there is room."""
    records: Table = {}
    room = MAX_COPIED
    for path, text in spice_files(netlists).items():
        record = records[relative_path(path, home)] = {"hash": fingerprint(text.encode())}
        if len(text) <= room:
            record["text"] = text
            room -= len(text)
    for path in plugins:
        records[relative_path(path, home)] = {"hash": fingerprint(path.read_bytes())}
    return records


def fingerprint(content: bytes) -> str:
    """Return a short hash."""
    return hashlib.sha256(content).hexdigest()[:16]
