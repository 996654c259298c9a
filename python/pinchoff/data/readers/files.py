"""Finding measurement files, and the user's patterns for leaving some out."""

import os
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from pinchoff.base.errors import InputError

MAX_FILES = 10_000
MAX_TOTAL_BYTES = 256 * 2**20


def find_files(paths: Sequence[Path]) -> dict[Path, tuple[Path, str]]:
    """Return every file once, sorted, with the path that was given and its name below that."""
    found: dict[str, tuple[Path, tuple[Path, str]]] = {}
    for path in paths:
        for file in _walk(path):
            name = file.name if file == path else file.relative_to(path).as_posix()
            found.setdefault(os.path.realpath(file), (file, (path, name)))
            if len(found) > MAX_FILES:
                raise InputError(f"{path} brings the files to more than the limit of {MAX_FILES}")
    return dict(sorted(found.values()))


def check_total_size(files: Sequence[Path]) -> None:
    """Refuse, before reading any, more data than a fit could use."""
    if sum(file.stat().st_size for file in files if file.is_file()) > MAX_TOTAL_BYTES:
        raise InputError(f"the data are larger than the limit of {MAX_TOTAL_BYTES // 2**20} MiB")


def matching_files(pattern: str, names: dict[Path, str]) -> list[Path]:
    """Return the files that a glob means.

    Case is ignored, all punctuation counts as `_`, and the glob may end at any of it. A glob that
    fits the start of no name may also start at any of it.
    """
    wanted = _words(pattern.rstrip("/"))
    spellings = {
        file: [_words(text) + "_" for text in (file.name, name, file.as_posix())]
        for file, name in names.items()
    }
    # The whole path counts only for a glob with folders in it: `*nmos*` means no parent folder.
    count = 3 if "/" in pattern.rstrip("/") else 2
    for glob in (f"{wanted}_*", f"*_{wanted}_*"):
        found = [
            file
            for file, texts in spellings.items()
            if any(fnmatchcase(text, glob) for text in texts[:count])
        ]
        if found:
            return found
    return []


def matches_device(pattern: str, name: str) -> bool:
    """Say whether a glob fits a device's name, or its part before any punctuation."""
    return fnmatchcase(_words(name) + "_", _words(pattern) + "_*")


def _words(text: str) -> str:
    return re.sub(r"[_()~/. ]+", "_", text.lower()).strip("_")


def _walk(path: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from error

    try:
        path.stat()
    except OSError as error:
        refuse(error)
    if not path.is_dir():
        yield path
        return
    visited = set()
    for folder, folders, files in os.walk(path, onerror=refuse, followlinks=True):
        visited.add(os.path.realpath(folder))
        folders[:] = sorted(
            name
            for name in folders
            if not name.startswith(".") and os.path.realpath(Path(folder, name)) not in visited
        )
        yield from (Path(folder, name) for name in sorted(files))
