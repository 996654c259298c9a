"""Rewriting a plugin as OSDI 0.3, the only version that ngspice 42 and 43 load.

The compiler writes OSDI 0.4 or later, which only adds fields at the end of each module's
descriptor. ngspice up to 46 reads none of those, so the rewritten plugin gives the same results
in all of them. VACASK does read them, and needs the original.

42 and 43 also take the states of `$limit` for charges when they choose a time step, which ruins a
transient. So our model is compiled again without it, and any other that has it draws a warning.
"""

import hashlib
import io
import struct
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from pinchoff.base.errors import InputError, ToolError, warn
from pinchoff.base.files import replacing
from pinchoff.base.resources import cache_dir
from pinchoff.toolchain.compiler import build_plugin, compiled, our_source

if TYPE_CHECKING:
    from elftools.elf.elffile import ELFFile

_FIRST_TO_LOAD_LATER = 44
_DESCRIPTOR_BYTES = 240  # of OSDI 0.3, with 64-bit pointers
_NUM_STATES = 104  # where in a descriptor that field is
_SIZE = "OSDI_DESCRIPTOR_SIZE"
_MAGIC = (b"\x7fELF", b"\xcf\xfa\xed\xfe")


def loadable(plugin: Path, ngspice_version: int, source: Path | None = None) -> Path:
    """Return the plugin, or a cached stand-in for it if that version of ngspice needs one."""
    if ngspice_version >= _FIRST_TO_LOAD_LATER:
        return plugin
    return as_osdi_03(plugin, source)


def as_osdi_03(plugin: Path, source: Path | None = None) -> Path:
    """Return a plugin for ngspice 42 and later. `source` is as it was given to `build_plugin`."""
    if (
        plugin.stem == "pinchoff"
        and cache_dir() in plugin.parents
        and plugin == build_plugin(source)
    ):
        plugin = compiled(our_source(source), ["NO_STEP_LIMIT"])
    image = read_plugin(plugin)
    key = hashlib.sha256(image).hexdigest()[:20]
    copy = cache_dir() / "plugins" / f"osdi03-{key}" / plugin.name
    rewritten, limits_steps = _rewrite(image, plugin)
    if limits_steps:
        warn(f"{plugin} uses $limit, so its transients are unreliable in ngspice 42 and 43")
    if rewritten == image:
        return plugin
    if not copy.is_file():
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


@lru_cache(maxsize=8)
def _rewrite(image: bytes, plugin: Path) -> tuple[bytes, bool]:
    """Return the library as OSDI 0.3, and whether any of its modules uses `$limit`."""
    from elftools.common.exceptions import ELFError
    from elftools.elf.elffile import ELFFile

    try:
        library = _Library(ELFFile(io.BytesIO(image)), image)
        library.make_osdi_03()
        return bytes(library.image), library.limits_steps()
    except (ELFError, ValueError, struct.error) as error:
        raise ToolError(
            f"{plugin} does not load in ngspice 42 or 43, nor become OSDI 0.3 ({error}); "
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

    def make_osdi_03(self) -> None:
        if _SIZE not in self.addresses:  # ngspice tells the two kinds apart by this name.
            return
        if self._number("OSDI_VERSION_MAJOR") != 0:
            raise ValueError("it is of OSDI 1.0 or later")
        if (count := self._number("OSDI_NUM_DESCRIPTORS")) > 1:
            self._close_ranks(count, self._number(_SIZE))
        struct.pack_into("<I", self.image, self._offset("OSDI_VERSION_MINOR"), 3)
        self.image = self.image.replace(_SIZE.encode(), _SIZE.lower().encode())

    def limits_steps(self) -> bool:
        modules = range(self._number("OSDI_NUM_DESCRIPTORS"))
        places = (module * _DESCRIPTOR_BYTES + _NUM_STATES for module in modules)
        return any(self._number("OSDI_DESCRIPTORS", place) for place in places)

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

    def _number(self, name: str, place: int = 0) -> int:
        return int(struct.unpack_from("<I", self.image, self._offset(name) + place)[0])
