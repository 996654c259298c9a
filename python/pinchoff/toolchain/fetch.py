"""Fetching programs without root, from the apt sources that the machine already uses.

apt's state is kept apart, nothing is installed, and none of a package's scripts is run.
"""

import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from pinchoff.base.errors import ToolError
from pinchoff.base.files import replacing
from pinchoff.toolchain import locate

_SOURCE = "PINCHOFF_APT_SOURCE"
# By a word of ID or ID_LIKE in os-release. Each gives the program and the shared library.
_OWN_PACKAGES = {
    "fedora": "sudo dnf install ngspice libngspice",
    "arch": "sudo pacman -S ngspice",
    "suse": "sudo zypper install ngspice libngspice0",
    "nixos": "nix-shell -p ngspice libngspice",
}
_FROM_SOURCE = (
    f"build ngspice {locate.MIN_VERSION} or later twice, both times --enable-osdi and once "
    "--with-ngshared, and name the results in PINCHOFF_NGSPICE and PINCHOFF_LIBNGSPICE"
)
_ARCHIVE = (
    "Debian 12 has a recent ngspice only in its backports. If those have left the mirrors, take "
    "the address of Debian's archive of past releases, and run\n"
    f"  {_SOURCE}='deb [check-valid-until=no] ADDRESS bookworm-backports main' pinchoff setup\n"
)
_TIMEOUT = 900
# The machine's hooks are for its own package database, and need root.
_CONFIG = """\
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
#clear APT::Update::Post-Invoke-Stats;
#clear APT::Default-Release;
APT::Get::AllowUnauthenticated "false";
Acquire::AllowInsecureRepositories "false";
Acquire::Languages "none";
Acquire::Retries "1";
Debug::NoLocking "true";
"""
_LAUNCHER = """\
#!/bin/sh
root=$(dirname "$(dirname "$(readlink -f "$0")")")
for folder in "$root"/usr/lib/*-linux-* "$root"/lib/*-linux-* "$root"/usr/lib/*/ngspice; do
    [ -d "$folder" ] && LD_LIBRARY_PATH="$folder${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
done
scripts=$root/scripts
# ngspice reads this folder's name as a command, so an unusual one goes by an open descriptor.
case $root in *[!A-Za-z0-9_./-]*) exec 9<"$scripts"; scripts=/dev/fd/9 ;; esac
export LD_LIBRARY_PATH SPICE_SCRIPTS="${SPICE_SCRIPTS:-$scripts}"
exec "$root/usr/bin/ngspice" "$@"
"""


@dataclass(frozen=True)
class Program:
    """What to fetch, and what to advise if that fails.

    The first of `packages` decides the version, which is the newest that fits the machine.
    `finish` is given the unpacked tree, before that is moved into place.
    """

    name: str
    packages: Sequence[str]
    advice: str
    finish: Callable[[Path], None]
    oldest: int = 0
    why_oldest: str = ""


def fetch_ngspice() -> None:
    """Unpack ngspice into the user's cache."""
    packages, oldest = ("ngspice", "libngspice0"), (locate.MIN_VERSION, locate.WHY_MIN_VERSION)
    ngspice = Program("ngspice", packages, _advice(), _add_launcher, *oldest)
    fetch_program(ngspice, locate.fetched_dir())


def renew_launcher() -> None:
    """Bring the start-up files of an ngspice that an earlier release fetched up to date."""
    root = locate.fetched_dir()
    if (root / "usr/bin/ngspice").is_file() and os.access(root, os.W_OK):
        _add_launcher(root)


def fetch_program(program: Program, target: Path) -> None:
    """Unpack a program, and whichever of its libraries the machine lacks, into `target`."""
    if not _has_apt():
        raise ToolError(f"cannot fetch {program.name} on a system without apt.\n{program.advice}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".fetch-", dir=target.parent) as name:
            scratch = Path(name)
            for package in _download_from_any(program, scratch):
                _run("dpkg-deb", "--extract", package, scratch / "root")
            program.finish(scratch / "root")
            if target.exists():
                target.rename(scratch / "replaced")
            (scratch / "root").rename(target)
    except OSError as error:
        raise ToolError(f"cannot unpack {program.name} into {target}: {error.strerror}") from error


class _Apt:
    """The package lists of some sources, checked against the keys that the machine trusts.

    `sources` are lines of a sources.list, which are used `with_own` of the machine or alone.
    One that is unsigned or out of reach offers nothing; `complaints` then says why.
    """

    def __init__(self, folder: Path, sources: Sequence[str], *, with_own: bool) -> None:
        self._folder = folder
        for part in ("lists/partial", "cache/archives/partial", "empty"):
            (folder / part).mkdir(parents=True, exist_ok=True)
        places = {
            "Etc::SourceList": "sources.list",
            "State::Lists": "lists",
            "State::extended_states": "extended_states",
            "Cache": "cache",
            "Cache::Archives": "cache/archives",
            "Log": "empty",
        }
        if not with_own:
            places["Etc::SourceParts"] = "empty"
        own = _own_list() if with_own else b""
        lines = [own, *map(os.fsencode, sources), b""]
        (folder / "sources.list").write_bytes(b"\n".join(lines))
        (folder / "apt.conf").write_text(_CONFIG)
        settings = [f"Dir::{key}={folder / place}" for key, place in places.items()]
        for index in set(_targets("$(CREATED_BY)")) - {"Packages"}:
            settings.append(f"Acquire::IndexTargets::deb::{index}::DefaultEnabled=false")
        self._options = ["--quiet", f"--config-file={folder / 'apt.conf'}"]
        self._options += [f"--option={setting}" for setting in settings]
        said = _start("apt-get", *self._options, "update").stderr.splitlines()
        self.complaints = [line[3:] for line in said if line.startswith(("E: ", "W: Failed"))]

    def versions(self, package: str) -> list[str]:
        """Return the versions on offer, the newest first."""
        listing = _start("apt-cache", *self._options, "madison", package).stdout
        found = re.findall(r"(?m)^[^|]*\| *(\S+) *\|.* Packages$", listing)
        return list(dict.fromkeys(found))

    def download(self, packages: Sequence[str], version: str) -> list[Path]:
        """Return the files of some packages, and of all that the machine lacks for them."""
        wanted = [f"{one}={version}" if version in self.versions(one) else one for one in packages]
        # Nothing is installed, so it is no harm if the machine has a newer version of a package.
        how = ("--simulate", "--reinstall", "--no-install-recommends", "--allow-downgrades")
        steps = _run("apt-get", *self._options, "install", "--yes", *how, *wanted)
        plan = dict(re.findall(r"(?m)^Inst (\S+) (?:\[\S+\] )?\((\S+)", steps))
        # A process cannot load a second C library beside the machine's.
        if "libc6" in plan:
            raise ToolError("it needs a newer C library than this system has")
        (folder := self._folder / "packages").mkdir(exist_ok=True)
        # apt checks each file against the signed list.
        _run("apt-get", *self._options, "download", *map("=".join, plan.items()), folder=folder)
        return sorted(folder.glob("*.deb"))


def _system() -> dict[str, str]:
    try:
        return platform.freedesktop_os_release()
    except OSError:
        return {}


def _release() -> tuple[str, bool]:
    """Return the release that the system is or builds on, and whether that is Ubuntu's."""
    system = _system()
    ubuntu = system.get("UBUNTU_CODENAME")
    own = system.get("DEBIAN_CODENAME") or system.get("VERSION_CODENAME", "")
    return ubuntu or own, bool(ubuntu)


def _advice() -> str:
    if _release()[0] == "bookworm":
        return f"{_ARCHIVE}Or {_FROM_SOURCE}."
    if _has_apt():
        return (
            "Ubuntu has a recent ngspice from 24.04 on, and Debian from 12 on: packages ngspice "
            f"and libngspice0. Name an apt source that has them in {_SOURCE}, or {_FROM_SOURCE}."
        )
    family = " ".join(_system().get(key, "") for key in ("ID", "ID_LIKE")).split()
    for command in filter(None, map(_OWN_PACKAGES.get, family)):
        return f"Install your system's own: `{command}`. If that is too old, {_FROM_SOURCE}."
    return f"Install your system's ngspice and its shared library, or {_FROM_SOURCE}."


def _sources_to_try(folder: Path) -> Iterator[_Apt]:
    """Yield the system's mirrors, with parts that it may have left out, then all its sources."""
    if line := os.environ.get(_SOURCE, "").strip():
        if not re.fullmatch(r"deb\s+\S+\s+\S.*", line):
            raise ToolError(f"{_SOURCE} must be one line, as 'deb ADDRESS SUITE main'")
        yield _Apt(folder, [line], with_own=True)
        return
    release, ubuntu = _release()
    suites = [release, f"{release}-updates"]
    suites += ["bookworm-backports"] if release == "bookworm" else []
    components = "main universe" if ubuntu else "main"
    names = (f"{release}-updates", release, "oldoldstable", "oldstable", "stable")
    for mirror in next(filter(None, map(_mirrors_of, names)), []) if release else ():
        yield _Apt(folder, [f"deb {mirror} {one} {components}" for one in suites], with_own=False)
    yield _Apt(folder, [], with_own=True)


def _mirrors_of(suite: str) -> list[str]:
    """Return the addresses from which the machine takes the `main` component of a suite."""
    rows = [line.split() for line in _targets("$(REPO_URI) $(RELEASE) $(COMPONENT)")]
    found = {row[0] for row in rows if row[1:] == [suite, "main"]}
    return sorted(address for address in found if not address.startswith("cdrom:"))


def _download_from_any(program: Program, scratch: Path) -> list[Path]:
    problems = []
    for apt in _sources_to_try(scratch / "apt"):
        versions = apt.versions(program.packages[0])
        recent = [version for version in versions if _major(version) >= program.oldest]
        for version in recent:
            try:
                return apt.download(program.packages, version)
            except ToolError as error:
                problems.append(f"version {version}: {error}")
        if versions and not recent:
            problems.append(f"apt offers version {versions[0]}, but {program.why_oldest}")
        problems += apt.complaints
    reasons = list(dict.fromkeys(problems))[:8] or [f"apt offers no {program.packages[0]}"]
    raise ToolError(
        "\n  ".join([f"cannot fetch {program.name}:", *reasons]) + f"\n{program.advice}"
    )


def _major(version: str) -> int:
    match = re.match(r"(?:\d+:)?(\d+)", version)
    return int(match[1]) if match else 0


def _add_launcher(root: Path) -> None:
    """Add bin/ngspice, which lets the unpacked program find its libraries and code models.

    The system's loader finds those by their bare names: ngspice's commands cannot spell every path.
    """
    found = (root.glob(f"usr/lib/*/ngspice/{name}.cm") for name in locate.CODE_MODELS)
    lines = [*locate.SETTINGS, *(f"codemodel {path.name}" for paths in found for path in paths)]
    for name, text in {"bin/ngspice": _LAUNCHER, "scripts/spinit": "\n".join(lines) + "\n"}.items():
        if not (root / name).is_file() or (root / name).read_bytes() != text.encode():
            with replacing(root / name) as scratch:
                scratch.write_text(text)
                scratch.chmod(0o755)


def _has_apt() -> bool:
    return all(map(shutil.which, ("apt-get", "apt-cache", "dpkg-deb")))


def _targets(layout: str) -> list[str]:
    return _run("apt-get", "indextargets", "--no-release-info", "--format", layout).splitlines()


def _own_list() -> bytes:
    setting = _run("apt-config", "shell", "LIST", "Dir::Etc::SourceList/f")
    path = Path("".join(shlex.split(setting)).removeprefix("LIST="))
    return path.read_bytes() if path.is_file() else b""


def _run(*command: str | Path, folder: Path | None = None) -> str:
    done = _start(*command, folder=folder)
    if done.returncode:
        raise ToolError(f"{command[0]} failed: {done.stderr.strip()[-600:]}")
    return done.stdout


def _start(*command: str | Path, folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command,
            cwd=folder,
            env=os.environ | {"LC_ALL": "C"},  # What it prints is read here.
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=_TIMEOUT,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ToolError(f"{command[0]} did not finish: {error}") from error
