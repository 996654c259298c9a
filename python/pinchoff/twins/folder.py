"""Writing a twin's folder."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from pinchoff.base.errors import InputError, warn
from pinchoff.base.files import FileName, absolute, check_writable, locked, replacing, write_text
from pinchoff.base.resources import cache_dir, twins_dir
from pinchoff.models.kit import find_kit
from pinchoff.models.kit_digest import kit_digest
from pinchoff.models.kit_file import Kit, read_kit
from pinchoff.models.twin import fitted_cards, installed_kit, refit_file
from pinchoff.models.twin_cards import write_twin
from pinchoff.toolchain.compiler import build_plugin
from pinchoff.toolchain.locate import for_program
from pinchoff.twins.interface import kit_interface
from pinchoff.twins.library import TwinLibrary
from pinchoff.twins.startup import PLUGIN, STARTUP, is_spellable, startup_text
from pinchoff.twins.statistics import read_statistics, statistics_file, write_statistics

MANIFEST = "twin.json"
MANIFEST_FORMAT = 1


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
    check_writable(folder / MANIFEST)
    kit_interface(described, pdk_root)  # Before a long fit, refuse a kit that can have no twin.
    if refit or not described.is_shipped:
        installed = find_kit(described, pdk_root)
        if folder.resolve() == installed.resolve():
            raise InputError(f"{folder} holds the kit itself; write the twin elsewhere")
        stored = refit_file(described, kit_digest(described, pdk_root))
        if refit or not stored.is_file():
            from pinchoff.twins.fitting import fit_twin
            from pinchoff.twins.sensitivity import measure_statistics

            write_statistics(statistics_file(stored), measure_statistics(described, pdk_root, osdi))
            cards = fit_twin(
                kit, pdk_root=pdk_root, osdi=osdi, jobs=jobs, cluster=cluster, timeout=timeout
            )
            write_twin(stored, cards)
    if not is_spellable(folder):
        warn(f"ngspice cannot name {folder} in its commands; choose a path of plain characters")
    library = twin_library(described, pdk_root)
    return _written(library, library.files(), folder, for_program(build_plugin()))


def twin_library(kit: Kit, pdk_root: FileName | None = None) -> TwinLibrary:
    """Return what the twin of a kit is made from, without fitting anything."""
    cards, own = fitted_cards(kit, pdk_root)
    statistics = read_statistics(statistics_file(own or twins_dir() / f"{kit.name}.json"))
    interface = kit_interface(kit, pdk_root)
    return TwinLibrary(kit, interface, cards, statistics, installed_kit(kit, pdk_root))


def twin_folder(kit: Kit, pdk_root: FileName | None = None) -> Path:
    """Return a folder in the cache that holds the kit's twin. It is never changed once written."""
    library, plugin = twin_library(kit, pdk_root), for_program(build_plugin())
    files = library.files()
    key = _hash(repr([files, library.installed]).encode(errors="replace") + plugin.read_bytes())
    return _written(library, files, cache_dir() / "twins" / f"{kit.name}-{key}", plugin).folder


def _written(library: TwinLibrary, texts: Mapping[str, str], folder: Path, plugin: Path) -> Twin:
    texts = {**texts, STARTUP: startup_text(library.kit, library.installed, folder)}
    contents = {name: text.encode(errors="replace") for name, text in texts.items()}
    about = {key: getattr(library.cards, key) for key in ("kit", "revision", "licence")}
    with locked(folder / MANIFEST):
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
    if (folder / MANIFEST).exists():
        with suppress(OSError, ValueError, KeyError, TypeError):
            earlier = dict(json.loads((folder / MANIFEST).read_bytes())["files"])
        if not earlier:
            raise InputError(f"{folder / MANIFEST} is not a twin's; choose an empty folder")
    hashes = {name: _hash(content) for name, content in contents.items()}
    there = [path for path in (*folder.iterdir(), *folder.glob("*/*")) if path.is_file()]
    ours = {
        name: path for path in there if (name := str(path.relative_to(folder))) in hashes | earlier
    }
    present = {name: _hash(path.read_bytes()) for name, path in ours.items()}
    for name in hashes.keys() & present.keys():
        if present[name] not in (hashes[name], earlier.get(name)):
            raise InputError(
                f"{folder / name} is not as a twin left it; move it, or choose another folder"
            )
    for name in sorted(contents, key=lambda name: "/" not in name):  # Entry files come last.
        if present.get(name) != hashes[name]:
            with replacing(folder / name) as scratch:
                scratch.write_bytes(contents[name])
    for name in present.keys() - hashes.keys():
        if present[name] == earlier[name]:
            ours[name].unlink()
    if hashes != earlier:
        manifest = {"format": MANIFEST_FORMAT, **about, "files": hashes}
        write_text(folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
