"""Checkpoints: finished tasks on the caller's disk, each under a hash of all that went into it."""

import dataclasses
import hashlib
import json
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from pinchoff.base.files import replacing
from pinchoff.base.resources import cache_dir

Arrays = dict[str, NDArray[Any]]
_FORMAT = 1
_WARNINGS = "__warnings__"
_KEEP_CHECKPOINT = 14 * 86400  # seconds
_KEEP_SCRATCH = 3600


class Checkpoint(NamedTuple):
    """A task's result, and the warnings that the user should see with it."""

    arrays: Arrays
    warnings: list[str]


def pieces_dir() -> Path:
    """Return the folder of the checkpoints. It may not exist yet."""
    return cache_dir() / "pieces"


def content_hash(*parts: object) -> str:
    """Return a hash of plain data that is the same in every process."""
    return hashlib.sha256(json.dumps([_FORMAT, parts], default=_plain).encode()).hexdigest()[:32]


def save(path: Path, checkpoint: Checkpoint) -> None:
    """Store a checkpoint whole, or not at all."""
    with replacing(path) as scratch, scratch.open("wb") as file:
        warnings = np.array(checkpoint.warnings, dtype=str)
        members: dict[str, Any] = checkpoint.arrays | {_WARNINGS: warnings}
        np.savez(file, **members)


def load(path: Path) -> Checkpoint | None:
    """Return a checkpoint, or nothing if it is gone or fails its checksum."""
    try:
        with path.open("rb") as file:
            arrays = dict(np.load(file))
        return Checkpoint(arrays, arrays.pop(_WARNINGS).tolist())
    except MemoryError:
        raise
    except Exception:  # Damage can surface from any layer of the zip and array readers.
        return None


def remove(paths: Iterable[Path]) -> None:
    """Remove checkpoints, and whatever batches that were never resumed have left behind."""
    for path in paths:
        with suppress(OSError):
            path.unlink()
    for path in pieces_dir().glob("*.npz"):
        keep = _KEEP_SCRATCH if path.name.startswith(".") else _KEEP_CHECKPOINT
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > keep:
                path.unlink()


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return [value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Path):
        return str(value)
    if dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        return {field.name: getattr(value, field.name) for field in fields if field.compare}
    if isinstance(value, msgspec.Struct):
        return msgspec.structs.asdict(value)
    if isinstance(value, slice | range):
        return [value.start, value.stop, value.step]
    raise TypeError(f"a task holds {type(value).__name__}, which is not plain data")
