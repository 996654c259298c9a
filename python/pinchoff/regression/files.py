"""The files that a result depends on: naming them portably and keeping a copy."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.schema import Table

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


def file_records(texts: Mapping[Path, str], plugins: Mapping[Path, bytes], home: Path) -> Table:
    """Return each file's hash by its path from `home`, and its text while there is room."""
    records: Table = {}
    room = MAX_COPIED
    for path, text in texts.items():
        record = records[relative_path(path, home)] = {"hash": fingerprint(text.encode())}
        if len(text) <= room:
            record["text"] = text
            room -= len(text)
    return records | {relative_path(k, home): {"hash": fingerprint(v)} for k, v in plugins.items()}


def fingerprint(content: bytes) -> str:
    """Return a short hash."""
    return hashlib.sha256(content).hexdigest()[:16]
