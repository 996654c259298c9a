"""Where the ngspice program and library may be, and how to start either in a known state."""

import os
import re
import shutil
import subprocess
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from pinchoff.base.errors import ToolError
from pinchoff.base.resources import cache_dir
from pinchoff.toolchain.osdi import loadable, read_plugin

MIN_VERSION = 42
WHY_MIN_VERSION = f"ngspice before {MIN_VERSION} cannot run a Verilog-A model with its noise"
# Extra threads and the memory check at every point make a sweep up to 50 times slower.
# The aliases are those of ngspice's own start-up file, which ours replaces.
SETTINGS = ("set num_threads=1", "set no_mem_check", "alias exit quit", "alias acct rusage all")
CODE_MODELS = ("spice2poly", "analog", "digital", "xtradev", "xtraevt", "table")
_LIBRARY = "libngspice.so.0"
_USUAL_LIBRARIES = (_LIBRARY, "/usr/local/lib/libngspice.so.0", "libngspice.dylib")

# The files that a deck reads, each after the plain name by which it does.
DataFiles = Sequence[tuple[str, Path]]


@dataclass(frozen=True)
class Ngspice:
    """A program or library that is known to start, and its major version."""

    path: Path
    version: int


def fetched_dir() -> Path:
    """Return the folder into which `pinchoff setup` unpacks ngspice."""
    return cache_dir() / "ngspice"


def find_program() -> Ngspice:
    """Return the ngspice program: PINCHOFF_NGSPICE, the fetched one, or the one on the PATH."""
    candidates = [fetched_dir() / "bin" / "ngspice", Path("ngspice")]
    return first_usable("program", "PINCHOFF_NGSPICE", candidates, _probe_program)


def for_program(plugin: Path, source: Path | None = None) -> Path:
    """Return a plugin in the form that the ngspice program loads; as it is, if there is none."""
    try:
        version = find_program().version
    except ToolError:
        return plugin
    return loadable(plugin, version, source)


def library_candidates() -> Iterator[Path]:
    """Yield the places to try for libngspice; a bare name is left to the system's loader."""
    if program := shutil.which(os.environ.get("PINCHOFF_NGSPICE", "")):
        yield from _in_prefix(Path(program).absolute().parents[1], _LIBRARY)
    yield from _in_prefix(fetched_dir() / "usr", _LIBRARY)
    yield from map(Path, _USUAL_LIBRARIES)
    if program := shutil.which("ngspice"):
        yield from _in_prefix(Path(program).resolve().parents[1], _LIBRARY)


def first_usable(
    kind: str, setting: str, candidates: Iterable[Path], probe: Callable[[Path], Ngspice]
) -> Ngspice:
    """Return the first candidate that is new enough. A setting, if made, is the only one."""
    chosen = os.environ.get(setting)
    problem = ""
    for path in [Path(chosen).expanduser()] if chosen else candidates:
        try:
            found = probe(path.absolute() if path.is_file() and chosen else path)
        except ToolError as error:
            problem = str(error) if chosen else problem
            continue
        if found.version >= MIN_VERSION:
            return found
        problem = f"{found.path} is version {found.version} ({WHY_MIN_VERSION})"
    needed = f"the ngspice {kind}, version {MIN_VERSION} or later, is needed"
    if chosen:
        raise ToolError(f"{needed}, but {problem}; correct {setting}, or unset it")
    raise ToolError(f"{needed}, but {problem or 'none was found'}; run `pinchoff setup`")


def link_files(folder: Path, files: DataFiles) -> None:
    """Give files plain names in a folder, because ngspice's commands cannot spell every path."""
    for name, path in files:
        (folder / name).unlink(missing_ok=True)
        (folder / name).symlink_to(path.absolute())


def link_plugins(folder: Path, plugins: Sequence[Path]) -> list[str]:
    """Give plugins plain names in a folder, and return those."""
    for plugin in plugins:
        read_plugin(plugin, 4)
    links = {f"plugin{index}.osdi": plugin for index, plugin in enumerate(plugins)}
    link_files(folder, list(links.items()))
    return list(links)


def prepare_folder(folder: Path, tool: Path, plugins: Sequence[Path]) -> dict[str, str]:
    """Put start-up files into a private folder, and return the environment to start there with."""
    models = [(path.name, path) for path in _code_models(tool)]
    link_files(folder, models)
    commands = [*SETTINGS, *(f"codemodel ./{name}" for name, _ in models)]
    commands += [f"osdi ./{name}" for name in link_plugins(folder, plugins)]
    (folder / "spinit").write_text("\n".join(commands) + "\n")
    (folder / ".spiceinit").write_text("* Keeps the user's own .spiceinit from being read.\n")
    environment = os.environ | {"SPICE_SCRIPTS": ".", "OMP_THREAD_LIMIT": "1"}
    environment.pop("SPICE_USERINIT_DIR", None)
    if tool.is_relative_to(fetched_dir()):
        folders = [*fetched_dir().glob("usr/lib/*-linux-*"), *fetched_dir().glob("lib/*-linux-*")]
        search = [*map(str, folders), environment.get("LD_LIBRARY_PATH")]
        environment["LD_LIBRARY_PATH"] = os.pathsep.join(filter(None, search))
    return environment


def _in_prefix(prefix: Path, name: str) -> list[Path]:
    return sorted([*prefix.glob(f"lib*/{name}"), *prefix.glob(f"lib/*-linux-*/{name}")])


def _code_models(tool: Path) -> list[Path]:
    """Return the XSPICE models installed with a tool; `poly` sources need them."""
    if not tool.is_absolute():
        return []
    prefix = fetched_dir() / "usr" if tool.is_relative_to(fetched_dir()) else tool.parent.parent
    for folder in [tool.parent / "ngspice", *_in_prefix(prefix, "ngspice")]:
        paths = [folder / f"{name}.cm" for name in CODE_MODELS]
        if found := [path for path in paths if path.exists()]:
            return found
    return []


def _probe_program(path: Path) -> Ngspice:
    if (found := shutil.which(path)) is None:
        raise ToolError(f"{path} is not a program")
    return _program_version(Path(found).absolute(), Path(found).stat().st_mtime_ns)


@cache
def _program_version(path: Path, _modified: int) -> Ngspice:
    try:
        done = subprocess.run(
            [path, "--version"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=30,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ToolError(f"{path} does not run ({error})") from error
    if match := re.search(r"ngspice-(\d+)", done.stdout):
        return Ngspice(path, int(match[1]))
    raise ToolError(f"{path} does not answer as ngspice does ({done.stderr.strip()[:200]})")
