"""The files that a result depends on: naming them portably and keeping a copy."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.schema import Table
from pinchoff.models.sources import Library
from pinchoff.regression.definitions import definitions, packed
from pinchoff.toolchain.compiler import our_source

# A whole design kit would make the baseline large; past this, a file keeps only what is loaded.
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


def file_records(
    libraries: Sequence[Library], home: Path, known: Table | None = None, room: int = MAX_COPIED
) -> Table:
    """Return each file's hash by its path from `home`, and what would explain an edit to it.

    That is its text while there is room, and else what it defines. A file whose hash is `known`
    needs neither. Our own Verilog-A is left out.
    """
    records: Table = {}
    for path, text in {k: v for one in libraries for k, v in one.texts.items()}.items():
        name = relative_path(path, home)
        record = records[name] = {"hash": fingerprint(text.encode())}
        old = (known or {}).get(name, {})
        if "text" in old or (len(text) <= room and "defines" not in old):
            record["text"] = text
            room -= len(text)
        elif old.get("hash") != record["hash"]:
            file = str(path)
            loaded = (line for one in libraries for line in one.lines if line.file == file)
            record["defines"] = packed(definitions(text, loaded))
    plugins = (
        files for one in libraries for files in one.plugin_files if our_source() not in files
    )
    for path, content in {k: v for files in plugins for k, v in files.items()}.items():
        records[relative_path(path, home)] = {"hash": fingerprint(content)}
    return records


def fingerprint(content: bytes) -> str:
    """Return a short hash."""
    return hashlib.sha256(content).hexdigest()[:16]
