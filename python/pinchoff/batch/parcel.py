"""What a model or circuit loads, packed for machines that share no disk with this one."""

import tempfile
import zlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.resources import cache_dir
from pinchoff.models.sources import Subject
from pinchoff.toolchain.compiler import relative_names

MAX_PACKED_BYTES = 100 * 2**20


class Parcel:
    """A library's compressed text, and the files of each plugin with the main one first."""

    def __init__(self, subject: Subject) -> None:
        library = subject.library
        self.digest = library.digest
        self._text = zlib.compress(library.text.encode(), 1)
        self._plugins = [relative_names(files) for files in library.plugin_files]
        size = sum(len(content) for files in self._plugins for content in files.values())
        if size + len(self._text) > MAX_PACKED_BYTES:
            raise InputError(
                f"the files of {subject.name} are too large to send to a cluster (over "
                f"{MAX_PACKED_BYTES // 2**20} MiB); load only the ones that it needs"
            )

    def itself(self) -> "Parcel":
        """Return the parcel: the task that brings it to a cluster."""
        return self

    def unpack(self, subject: Subject) -> Subject:
        """Put the plugins into this machine's cache, and return what needs no other file."""
        folder = cache_dir() / "models" / self.digest
        names = [
            {Path(str(n), k): v for k, v in one.items()} for n, one in enumerate(self._plugins)
        ]
        if names and not folder.is_dir():
            folder.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                whole = Path(scratch, "files")
                for name, content in (item for files in names for item in files.items()):
                    (whole / name).parent.mkdir(parents=True, exist_ok=True)
                    (whole / name).write_bytes(content)
                with suppress(OSError):  # Another worker on this machine may have been first.
                    whole.rename(folder)
        plugins = tuple(folder / next(iter(files)) for files in names)
        text = zlib.decompress(self._text).decode()
        sources = replace(subject.sources, files=(), text=text, plugins=plugins)
        return replace(subject, sources=sources)
