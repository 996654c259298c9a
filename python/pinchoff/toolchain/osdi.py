"""Rewriting a plugin as OSDI 0.3, the only version that ngspice 42 and 43 load.

The compiler writes OSDI 0.4 or later, which only adds fields at the end of each module's
descriptor. ngspice up to 46 reads none of those, so the rewritten plugin gives the same results
in all of them. VACASK does read them, and needs the original.
"""

import hashlib
import io
import struct
from pathlib import Path
from typing import TYPE_CHECKING

from pinchoff.base.errors import InputError
from pinchoff.base.files import replacing
from pinchoff.base.resources import cache_dir

if TYPE_CHECKING:
    from elftools.elf.elffile import ELFFile

_FIRST_TO_LOAD_LATER = 44
_DESCRIPTOR_BYTES = 240  # of OSDI 0.3, with 64-bit pointers
_SIZE = "OSDI_DESCRIPTOR_SIZE"
_MAGIC = (b"\x7fELF", b"\xcf\xfa\xed\xfe")


def loadable(plugin: Path, ngspice_version: int) -> Path:
    """Return the plugin, or a cached copy of it if that version of ngspice needs one."""
    return plugin if ngspice_version >= _FIRST_TO_LOAD_LATER else as_osdi_03(plugin)


def as_osdi_03(plugin: Path) -> Path:
    """Return the plugin if it is OSDI 0.3, or else a cached copy that is."""
    image = read_plugin(plugin)
    # Newer versions of ngspice tell the two kinds apart by this name too.
    if _SIZE.encode() not in image:
        return plugin
    copy = cache_dir() / "plugins" / f"osdi03-{hashlib.sha256(image).hexdigest()[:20]}"
    copy /= plugin.name
    if not copy.is_file():
        rewritten = _rewrite(image, plugin)
        with replacing(copy) as scratch:
            scratch.write_bytes(rewritten)
    return copy


def read_plugin(plugin: Path, count: int = -1) -> bytes:
    """Return a plugin's first bytes, or all; refuse a file that is no compiled library."""
    try:
        with plugin.open("rb") as file:
            image = file.read(count)
    except OSError as error:
        raise InputError(f"cannot read the plugin {plugin}: {error.strerror}") from error
    if not image.startswith(_MAGIC):
        raise InputError(f"{plugin} is not a compiled OSDI plugin; compile it with OpenVAF")
    return image


def _rewrite(image: bytes, plugin: Path) -> bytes:
    from elftools.common.exceptions import ELFError
    from elftools.elf.elffile import ELFFile

    try:
        return _Library(ELFFile(io.BytesIO(image)), image).as_osdi_03()
    except (ELFError, ValueError, struct.error) as error:
        raise InputError(
            f"cannot rewrite {plugin} as the OSDI 0.3 that ngspice 42 and 43 need ({error}); "
            "compile it again, or use ngspice 44 or later"
        ) from error


class _Library:
    """A shared library's bytes, edited where its ELF tables say that things are."""

    def __init__(self, elf: "ELFFile", image: bytes) -> None:
        from elftools.elf.sections import SymbolTableSection

        table = elf.get_section_by_name(".dynsym")
        if elf.elfclass != 64 or not elf.little_endian or not isinstance(table, SymbolTableSection):
            raise ValueError("it is not a 64-bit, little-endian shared library")
        self.elf, self.image = elf, bytearray(image)
        self.addresses: dict[str, int] = {s.name: s["st_value"] for s in table.iter_symbols()}

    def as_osdi_03(self) -> bytes:
        if self._number("OSDI_VERSION_MAJOR") != 0:
            raise ValueError("it is of OSDI 1.0 or later")
        if (count := self._number("OSDI_NUM_DESCRIPTORS")) > 1:
            self._close_ranks(count, self._number(_SIZE))
        struct.pack_into("<I", self.image, self._offset("OSDI_VERSION_MINOR"), 3)
        return bytes(self.image.replace(_SIZE.encode(), _SIZE.lower().encode()))

    def _close_ranks(self, count: int, size: int) -> None:
        """Put the modules' 0.3 fields side by side, and all their later fields after those."""
        from elftools.elf.relocation import RelocationSection

        start, address = self._offset("OSDI_DESCRIPTORS"), self.addresses["OSDI_DESCRIPTORS"]
        old = self.image[start : start + count * size]
        if size < _DESCRIPTOR_BYTES or len(old) < count * size:
            raise ValueError("its descriptors are too short")
        if any(self.elf.iter_sections("SHT_RELR")):
            raise ValueError("it was linked with packed relocations")
        order = sorted(range(len(old)), key=lambda byte: byte % size >= _DESCRIPTOR_BYTES)
        self.image[start : start + len(old)] = bytes(old[byte] for byte in order)
        # The loader fills in each pointer, so its list of where they are must follow the move.
        moved = {address + before: address + after for after, before in enumerate(order)}
        for section in self.elf.iter_sections():
            if isinstance(section, RelocationSection):
                for index, entry in enumerate(section.iter_relocations()):
                    if entry["r_offset"] in moved:
                        place = section["sh_offset"] + index * section["sh_entsize"]
                        struct.pack_into("<Q", self.image, place, moved[entry["r_offset"]])

    def _offset(self, name: str) -> int:
        for offset in self.elf.address_offsets(self.addresses.get(name, -1)):
            return int(offset)
        raise ValueError(f"it has no {name}")

    def _number(self, name: str) -> int:
        return int(struct.unpack_from("<I", self.image, self._offset(name))[0])
