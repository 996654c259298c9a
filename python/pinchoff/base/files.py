"""Reading users' text files, and writing outputs so that a failure loses nothing."""

import fcntl
import itertools
import math
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from pinchoff.base.errors import InputError

FileName = str | os.PathLike[str]

MAX_TEXT_BYTES = 64 * 2**20
# Netlists and tables are no prose, so the library is given no sample to judge an encoding by.
_FIRST_THAT_DECODES: dict[str, Any] = {
    "cp_isolation": ["utf_8", "utf_16", "cp1252", "latin_1"],
    "steps": 1,
    "chunk_size": 1,
    "threshold": math.inf,
    "preemptive_behaviour": False,
}


class _State(NamedTuple):
    size: int
    changed: int


Stamp = _State | None


def stamp(path: Path) -> Stamp:
    """Return what any edit of a file changes, or nothing if it is not there."""
    try:
        state = path.stat()
    except (OSError, ValueError):
        return None
    return _State(state.st_size, state.st_ctime_ns)


def absolute(name: FileName) -> Path:
    """Return a path with `~` spelt out, and its links left as they are."""
    return Path(os.path.expanduser(name)).absolute()  # noqa: PTH111 (this one never raises)


def is_file(path: Path) -> bool:
    """Say whether there is something to read, be it a pipe; an impossible name is no error."""
    try:
        return path.exists() and not path.is_dir()
    except OSError:
        return False


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Return a file's text with `\\n` line ends, whichever usual encoding it was saved in."""
    from charset_normalizer import from_bytes

    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 2**20:g} MiB")
    text = str(from_bytes(data, **_FIRST_THAT_DECODES).best())
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has ended without an error."""
    target = Path(os.path.realpath(path))  # Write through a link, as any editor would.
    scratch = target.parent / f".{secrets.token_hex(6)}{path.suffix}"
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        _refuse_read_only(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with suppress(FileNotFoundError):
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(f"cannot write {path}: {reason}") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    """Write a text file whole, or not at all. A stray byte of a quoted file name becomes `?`."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="replace", newline="\n")


def check_writable(path: Path) -> None:
    """Refuse an output whose folder can be neither made nor written, before any work is done."""
    target = Path(os.path.realpath(path))
    try:
        _refuse_read_only(path)
        folder = target if target.is_dir() else next(filter(Path.exists, target.parents))
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def check_destinations(outputs: Iterable[Path | None], inputs: Iterable[Path] = ()) -> None:
    """Refuse outputs that would overwrite an input or each other, or that cannot be written."""
    read = {os.path.realpath(path) for path in inputs}
    written = set()
    for path in filter(None, outputs):
        real = os.path.realpath(path)
        if real in read:
            raise InputError(f"{path} is an input, and would be overwritten; use another name")
        if real in written:
            raise InputError(f"{path} is named twice, and would be overwritten; use another name")
        written.add(real)
        check_writable(path)


def unclaimed(path: Path, mark: str) -> Path:
    """Return where to write a file that the user did not name, so that none of theirs is lost.

    That is `path`, or else NAME-2, NAME-3 and so on: the first that is free, or holds `mark`, the
    text by which Pinchoff knows a file of its own.
    """

    def is_ours(file: Path) -> bool:
        with suppress(InputError):
            return file.is_file() and mark in read_text(file)
        return False

    others = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(p for p in itertools.chain([path], others) if not os.path.lexists(p) or is_ours(p))


def _refuse_read_only(path: Path) -> None:
    # A rename would get past the file's own permissions, and so would root.
    if path.is_file() and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
        raise InputError(f"cannot write {path}: it is read-only")


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other Pinchoff processes out while a file is read, changed and written back."""
    folder = Path(os.path.realpath(path)).parent  # The file itself is replaced, with its lock.
    try:
        folder.mkdir(parents=True, exist_ok=True)
        handle = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    try:
        fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


def check_suffix(path: Path | None, suffixes: Sequence[str]) -> None:
    """Refuse an output whose name says none of the formats, before any work is done."""
    if path is not None and path.suffix.lower() not in suffixes:
        choices = " or ".join(filter(None, [", ".join(suffixes[:-1]), suffixes[-1]]))
        raise InputError(f"cannot write {path}: the name must end in {choices}")
