"""Writing a twin's folder, with the `.spiceinit` that points ngspice at it."""

import hashlib
import json
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from pinchoff.base import files
from pinchoff.base.errors import InputError, PinchoffWarning, check_format, inside, warn
from pinchoff.base.files import FileName, absolute
from pinchoff.base.resources import cache_dir, cards_dir, twins_dir
from pinchoff.base.schema import Record
from pinchoff.models.control import DISPLACED, STARTUP_FILES, Spiceinit, is_twin
from pinchoff.models.deck import spellings
from pinchoff.models.includes import Includes, is_regular
from pinchoff.models.kit import Kit, find_kit, kit_digest, read_kit
from pinchoff.models.spice_text import spice_path
from pinchoff.models.twin import (
    fitted_cards,
    installed_kit,
    read_statistics,
    refit_file,
    statistics_file,
    write_statistics,
    write_twin,
)
from pinchoff.toolchain.compiler import build_plugin
from pinchoff.toolchain.locate import for_program
from pinchoff.twins.interface import kit_interface
from pinchoff.twins.library import TwinLibrary

MANIFEST = "twin.json"
MANIFEST_FORMAT = 1
PLUGIN = "pinchoff.osdi"
# ngspice reads one start-up file only, so this sources the first of the user's that exists.
_STARTUP = """* ngspice reads this file if SPICE_USERINIT_DIR names its folder.
if $?pinchoff_twin = 0
set pinchoff_twin silent_fileio
{kit}
{plugin}
setcs {variable} = ( {displaced} )
foreach pinchoff_file ${variable}
fopen pinchoff_handle $pinchoff_file
if $pinchoff_handle ge 0
fclose $pinchoff_handle
unset pinchoff_passed_over
source $pinchoff_file
if $?pinchoff_passed_over = 0
break
end
end
end
unset silent_fileio
{sourcepath}
else
set pinchoff_passed_over
end
"""


class _Manifest(Record, frozen=True, forbid_unknown_fields=False):
    """What a twin has written, with the hash of each file."""

    format: int
    kit: str
    revision: str
    licence: str
    files: dict[str, str]


class _Index(Record, frozen=True):
    """A folder in the cache, the files that it rests on, and what was said as it was written."""

    folder: str
    files: list[str]
    state: str
    warnings: list[str]


@dataclass(frozen=True)
class Twin:
    """A twin's folder. `entries` are the files in it that netlists name.

    `revision` and `licence` are those of the kit that it was fitted to. `installed` is where its
    other devices came from; with no kit installed, it has only the transistors.
    """

    kit: str
    revision: str
    licence: str
    folder: Path
    plugin: Path
    entries: tuple[Path, ...]
    devices: tuple[str, ...]
    installed: Path | None
    _library: TwinLibrary = field(repr=False, compare=False)


def twin(
    kit: FileName,
    output: FileName,
    *,
    refit: bool = False,
    pdk_root: FileName | None = None,
    osdi: FileName | Sequence[FileName] = (),
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
) -> Twin:
    """Write the twin of a kit, "sg13g2", "sky130", "gf180" or a description's file, into a folder.

    With `refit`, or if the user's own kit has not been fitted as it is now, the installed kit is
    fitted first, and that fit is kept in the cache. `osdi` replaces the kit's plugins for it.
    """
    described, folder = read_kit(kit), absolute(output)
    if ".." in folder.parts:  # The files and the advice should not lead through another folder.
        folder = folder.resolve()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"cannot write into {folder}: it is not a folder")
    pointing_lines(folder)
    files.check_writable(folder / MANIFEST)
    kit_interface(described, pdk_root)  # Before a long fit, refuse a kit that can have no twin.
    if refit or not described.is_shipped:
        installed = find_kit(described, pdk_root)
        if folder.resolve() == installed.resolve():
            raise InputError(f"{folder} holds the kit itself; write the twin elsewhere")
        stored = refit_file(described, kit_digest(described, pdk_root))
        if refit or not stored.is_file():
            from pinchoff.twins.fitting import fit_twin
            from pinchoff.twins.statistics import measure_statistics

            write_statistics(statistics_file(stored), measure_statistics(described, pdk_root, osdi))
            cards = fit_twin(
                kit, pdk_root=pdk_root, osdi=osdi, jobs=jobs, cluster=cluster, timeout=timeout
            )
            write_twin(stored, cards)
    library = twin_library(described, pdk_root)
    texts = library.files() | {STARTUP_FILES[0]: _startup_text(library, folder)}
    return _written(library, texts, folder, for_program(build_plugin()))


def pointing_lines(folder: Path) -> list[str]:
    """Return the commands that load a twin's plugin, and find its files before the kit's."""
    first = f"setcs sourcepath = ( {spice_path(folder)} $sourcepath )"
    return [f"osdi {spice_path(folder / PLUGIN)}", first]


def twin_library(kit: Kit, pdk_root: FileName | None = None) -> TwinLibrary:
    """Return what the twin of a kit is made from, without fitting anything."""
    cards, own = fitted_cards(kit, pdk_root)
    statistics = read_statistics(statistics_file(own or twins_dir() / f"{kit.name}.json"))
    interface = kit_interface(kit, pdk_root)
    return TwinLibrary(kit, interface, cards, statistics, installed_kit(kit, pdk_root))


def twin_folder(kit: Kit, pdk_root: FileName | None = None) -> Path:
    """Return a folder in the cache that holds the kit's twin. It is never changed once written.

    Making its files takes longer than most runs, so it is looked up until a source changes.
    """
    installed, package = installed_kit(kit, pdk_root), Path(__file__).parents[1]
    plugin, fits = for_program(build_plugin()), cache_dir() / "twins"
    ours = [kit.file, plugin, *fits.glob(f"{kit.name}-*.json"), *cards_dir().glob("*.inc")]
    ours += [*twins_dir().iterdir(), *package.rglob("*.py"), *package.glob("twins/*/*.toml")]
    index = fits / f"{kit.name}-{_hash(repr([kit.file, installed, package]).encode())}.index"
    try:
        known = msgspec.json.decode(index.read_bytes(), type=_Index)
    except (OSError, msgspec.DecodeError):
        known = None
    if not known or known.state != _state([*ours, *map(Path, known.files)]):
        known = _cached_anew(kit, pdk_root, plugin, ours)
        files.write_text(index, json.dumps(msgspec.to_builtins(known)))
    for message in known.warnings:
        warn(message)
    return Path(known.folder)


def _cached_anew(kit: Kit, pdk_root: FileName | None, plugin: Path, ours: Sequence[Path]) -> _Index:
    """Write the folder that is named after the twin's content, unless it is there."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PinchoffWarning)
        library = twin_library(kit, pdk_root)
        texts, installed = library.files(control=False), library.installed
    key = _hash(repr([texts, installed]).encode(errors="replace") + plugin.read_bytes())
    folder = _written(library, texts, cache_dir() / "twins" / f"{kit.name}-{key}", plugin).folder
    sources = list(folder.rglob("*"))
    if installed:
        found = Includes()
        for name in kit.entries:
            found.read(installed / name, libraries=True)
        sources += [installed, *installed.iterdir(), *found.texts]
    messages = [str(one.message) for one in caught if one.category is PinchoffWarning]
    return _Index(str(folder), list(map(str, sources)), _state([*ours, *sources]), messages)


def _state(paths: Sequence[Path]) -> str:
    return _hash(repr(sorted((str(path), files.stamp(path) or ()) for path in paths)).encode())


def _startup_text(library: TwinLibrary, folder: Path) -> str:
    kit, installed = library.kit, library.installed
    settings = [f"set {setting}" for setting in kit.startup]
    if installed and kit.is_shipped and is_regular(file := installed.parent / STARTUP_FILES[0]):
        variant = installed.parents[len(Path(kit.folders[0]).parts) - 2]
        named_by = {"PDK_ROOT": str(variant.parent), "PDK": variant.name}
        own = Spiceinit(variables=named_by).read(file)
        search = " ".join(map(spice_path, dict.fromkeys(own.search[1:])))
        settings += [*own.commands, f"setcs sourcepath = ( $sourcepath {search} )"]
        settings += [f"osdi {spice_path(plugin)}" for plugin in own.plugins]
    named = os.environ.get("SPICE_USERINIT_DIR")
    earlier = [absolute(named) / name for name in STARTUP_FILES] if named else []
    displaced = [spice_path(one) for one in earlier if is_regular(one) and not is_twin(one.parent)]
    displaced += [f"{place}/{name}" for place in ".~" for name in STARTUP_FILES]
    plugin, sourcepath = pointing_lines(folder)
    fields = {"kit": "\n".join(settings), "displaced": " ".join(displaced), "variable": DISPLACED}
    return _STARTUP.format(**fields, plugin=plugin, sourcepath=sourcepath)


def _written(library: TwinLibrary, texts: Mapping[str, str], folder: Path, plugin: Path) -> Twin:
    spelt = {other: text for name, text in texts.items() for other in sorted(spellings(name))}
    contents = {name: text.encode(errors="replace") for name, text in (spelt | {**texts}).items()}
    about = {key: getattr(library.cards, key) for key in ("kit", "revision", "licence")}
    with files.locked(folder / MANIFEST):
        _replace_files(folder, contents | {PLUGIN: plugin.read_bytes()}, about)
    return Twin(
        **about,
        folder=folder,
        plugin=folder / PLUGIN,
        entries=tuple(folder / Path(entry).name for entry in library.entries),
        devices=tuple(device.models[0] for device in library.kit.devices.values()),
        installed=library.installed,
        _library=library,
    )


def _replace_files(folder: Path, contents: Mapping[str, bytes], about: Mapping[str, str]) -> None:
    """Write the files and remove those of an earlier twin. Nobody else's file or edit is lost."""
    earlier: dict[str, str] = {}
    if os.path.lexists(manifest := folder / MANIFEST):
        try:
            stored = msgspec.json.decode(manifest.read_bytes(), type=_Manifest)
        except (OSError, msgspec.DecodeError):
            raise InputError(f"{manifest} is not a twin's; choose an empty folder") from None
        with inside(str(manifest)):
            check_format(stored.format, MANIFEST_FORMAT)
        earlier = stored.files
    hashes = {name: _hash(content) for name, content in contents.items()}
    there = {str(one.relative_to(folder)): one for one in (*folder.iterdir(), *folder.glob("*/*"))}
    present = {
        name: _hash(path.read_bytes()) if path.is_file() and not path.is_symlink() else ""
        for name, path in there.items()
        if name in hashes or name in earlier
    }
    for name in sorted(hashes.keys() & present.keys()):
        if present[name] not in (hashes[name], earlier.get(name)):
            raise InputError(
                f"{folder / name} is not as a twin left it; move it, or choose another folder"
            )
    for name in sorted(contents, key=lambda name: "/" not in name):  # Entry files come last.
        if present.get(name) != hashes[name]:
            with files.replacing(folder / name) as scratch:
                scratch.write_bytes(contents[name])
    for name in present.keys() - hashes.keys():
        if present[name] == earlier[name]:
            there[name].unlink()
    if hashes != earlier:
        listed = {"format": MANIFEST_FORMAT, **about, "files": hashes}
        files.write_text(manifest, json.dumps(listed, indent=1) + "\n")


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
