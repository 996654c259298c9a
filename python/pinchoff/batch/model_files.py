"""Every file that a foreign model reads: hashed for the store, and packed for other machines."""

import hashlib
import os
import re
import tempfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.resources import cache_dir
from pinchoff.models.foreign import ForeignModel
from pinchoff.models.spice_text import FILE_REFERENCE, referenced_path

MAX_PACKED_BYTES = 100 * 2**20
_REFERENCE = re.compile(FILE_REFERENCE.encode())

Stamps = Mapping[Path, tuple[int, int] | None]


@dataclass(frozen=True)
class Parcel:
    """A model's compressed files under plain names, and its description in those names."""

    digest: str
    files: Mapping[str, bytes]
    names: Mapping[Path, str]

    def itself(self) -> "Parcel":
        """Return the parcel: the task that brings it to a cluster."""
        return self

    def unpack(self, model: ForeignModel) -> ForeignModel:
        """Put the files into this machine's cache, and return the model that reads them there."""
        folder = cache_dir() / "models" / self.digest
        if not folder.is_dir():
            folder.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                whole = Path(scratch, "files")
                whole.mkdir()
                for name, content in self.files.items():
                    (whole / name).write_bytes(zlib.decompress(content))
                with suppress(OSError):  # Another worker on this machine may have been first.
                    whole.rename(folder)
        return ForeignModel(
            model.instance,
            include=[folder / self.names[path] for path in model.include],
            lib=[(folder / self.names[path], section) for path, section in model.lib],
            osdi=[folder / self.names[path] for path in model.osdi],
            polarity=model.polarity,
            supply=model.supply,
        )


class ModelFiles:
    """The files that a model names, and all that those include, in any library section."""

    def __init__(self, model: ForeignModel, *, travelling: bool) -> None:
        self.stamps: dict[Path, tuple[int, int] | None] = {}
        self._travelling = travelling
        self._found: dict[Path, str] = {}
        self._packed: dict[str, bytes] = {}
        self._hash = hashlib.sha256()
        self._names = {path: self._add(path, binary=path in model.osdi) for path in model.files}
        self._hash.update(repr([self._names[path] for path in model.files]).encode())
        self.digest = self._hash.hexdigest()[:32]
        if sum(map(len, self._packed.values())) > MAX_PACKED_BYTES:
            raise InputError(
                f"the files of {model.name} are too large to send to a cluster (over "
                f"{MAX_PACKED_BYTES // 2**20} MiB compressed); load only the ones that it needs"
            )

    def parcel(self) -> Parcel:
        """Return the files of a travelling model."""
        return Parcel(self.digest, self._packed, self._names)

    def _add(self, path: Path, *, binary: bool) -> str:
        """Take in a file and those it refers to, and return its plain name."""
        path = Path(os.path.realpath(path.parent), path.name)
        if path in self._found:
            return self._found[path]
        name = self._found[path] = f"{len(self._found)}_" + re.sub(r"(?a)[^\w.]", "_", path.name)
        self.stamps[path] = _stamp(path)
        if not os.access(path, os.R_OK) or not path.is_file():
            return name  # Only a section that is loaded needs it, and then ngspice says so.
        content = path.read_bytes()
        if not binary:
            content = _REFERENCE.sub(lambda match: self._follow(match, path), content)
        self._hash.update(os.fsencode(name) + hashlib.sha256(content).digest())
        if self._travelling:
            self._packed[name] = zlib.compress(content, 1)
        return name

    def _follow(self, match: re.Match[bytes], origin: Path) -> bytes:
        if match["plugin"] and self._travelling:
            raise InputError(
                f"{origin} loads a plugin itself, which a cluster's workers cannot do; "
                "remove that line, and name the plugin with the model's osdi option"
            )
        path = referenced_path(origin, os.fsdecode(match["file"]))
        return match[1] + self._add(path, binary=bool(match["plugin"])).encode()


def check_unchanged(stamps: Stamps) -> None:
    """Refuse a result whose files were edited after they were hashed."""
    for path, stamp in stamps.items():
        if _stamp(path) != stamp:
            raise InputError(f"{path} changed during the run; run it again")


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        state = path.stat()
    except OSError:
        return None
    return state.st_size, state.st_mtime_ns
