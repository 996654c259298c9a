"""Fetching programs without root, from the apt sources that the machine already uses."""

import os
import platform
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from pinchoff.base.errors import ToolError
from pinchoff.base.files import replacing
from pinchoff.toolchain.apt import Apt, Sources, extract, has_apt, mirrors_of
from pinchoff.toolchain.locate import (
    CODE_MODELS,
    MIN_VERSION,
    SETTINGS,
    WHY_MIN_VERSION,
    fetched_dir,
)

_SOURCE = "PINCHOFF_APT_SOURCE"
# By a word of ID or ID_LIKE in os-release. Each gives the program and the shared library.
_OWN_PACKAGES = {
    "fedora": "sudo dnf install ngspice libngspice",
    "arch": "sudo pacman -S ngspice",
    "suse": "sudo zypper install ngspice libngspice0",
    "nixos": "nix-shell -p ngspice libngspice",
}
_FROM_SOURCE = (
    f"build ngspice {MIN_VERSION} or later twice, both times --enable-osdi and once "
    "--with-ngshared, and name the results in PINCHOFF_NGSPICE and PINCHOFF_LIBNGSPICE"
)
_ARCHIVE = (
    "Debian 12 has a recent ngspice only in its backports. If those have left the mirrors, take "
    "the address of Debian's archive of past releases, and run\n"
    f"  {_SOURCE}='deb [check-valid-until=no] ADDRESS bookworm-backports main' pinchoff setup\n"
)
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
    packages = ("ngspice", "libngspice0")
    ngspice = Program("ngspice", packages, _advice(), _add_launcher, MIN_VERSION, WHY_MIN_VERSION)
    fetch_program(ngspice, fetched_dir())


def renew_launcher() -> None:
    """Bring the start-up files of an ngspice that an earlier release fetched up to date."""
    if (fetched_dir() / "usr/bin/ngspice").is_file() and os.access(fetched_dir(), os.W_OK):
        _add_launcher(fetched_dir())


def fetch_program(program: Program, target: Path) -> None:
    """Unpack a program, and whichever of its libraries the machine lacks, into `target`."""
    if not has_apt():
        raise ToolError(f"cannot fetch {program.name} on a system without apt.\n{program.advice}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".fetch-", dir=target.parent) as name:
            scratch = Path(name)
            for package in _download_from_any(program, scratch):
                extract(package, scratch / "root")
            program.finish(scratch / "root")
            if target.exists():
                target.rename(scratch / "replaced")
            (scratch / "root").rename(target)
    except OSError as error:
        raise ToolError(f"cannot unpack {program.name} into {target}: {error.strerror}") from error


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
    if has_apt():
        return (
            "Ubuntu has a recent ngspice from 24.04 on, and Debian from 12 on: packages ngspice "
            f"and libngspice0. Name an apt source that has them in {_SOURCE}, or {_FROM_SOURCE}."
        )
    family = " ".join(_system().get(key, "") for key in ("ID", "ID_LIKE")).split()
    for command in filter(None, map(_OWN_PACKAGES.get, family)):
        return f"Install your system's own: `{command}`. If that is too old, {_FROM_SOURCE}."
    return f"Install your system's ngspice and its shared library, or {_FROM_SOURCE}."


def _sources_to_try() -> Iterator[Sources]:
    """Yield the system's mirrors, with parts that it may have left out, then all its sources."""
    if line := os.environ.get(_SOURCE, "").strip():
        if not re.fullmatch(r"deb\s+\S+\s+\S.*", line):
            raise ToolError(f"{_SOURCE} must be one line, as 'deb ADDRESS SUITE main'")
        yield Sources([line])
        return
    release, ubuntu = _release()
    suites = [release, f"{release}-updates"] + ["bookworm-backports"] * (release == "bookworm")
    components = "main universe" if ubuntu else "main"
    names = (
        (f"{release}-updates", release, "oldoldstable", "oldstable", "stable") if release else ()
    )
    for mirror in next(filter(None, map(mirrors_of, names)), []):
        yield Sources([f"deb {mirror} {suite} {components}" for suite in suites], with_own=False)
    yield Sources()


def _download_from_any(program: Program, scratch: Path) -> list[Path]:
    problems = []
    for sources in _sources_to_try():
        apt = Apt(sources, scratch / "apt")
        versions = apt.versions(program.packages[0])
        recent = [version for version in versions if _major(version) >= program.oldest]
        for version in recent:
            try:
                return _download(program, version, apt)
            except ToolError as error:
                problems.append(f"version {version}: {error}")
        if versions and not recent:
            problems.append(f"apt offers version {versions[0]}, but {program.why_oldest}")
        problems += apt.complaints
    reasons = list(dict.fromkeys(problems))[:8] or [f"apt offers no {program.packages[0]}"]
    raise ToolError(
        "\n  ".join([f"cannot fetch {program.name}:", *reasons]) + f"\n{program.advice}"
    )


def _download(program: Program, version: str, apt: Apt) -> list[Path]:
    plan = apt.plan(
        [
            f"{name}={version}" if version in apt.versions(name) else name
            for name in program.packages
        ]
    )
    # A process cannot load a second C library beside the machine's.
    if "libc6" in plan:
        raise ToolError("it needs a newer C library than this system has")
    return apt.download(plan)


def _major(version: str) -> int:
    match = re.match(r"(?:\d+:)?(\d+)", version)
    return int(match[1]) if match else 0


def _add_launcher(root: Path) -> None:
    """Add bin/ngspice, which lets the unpacked program find its libraries and code models.

    The system's loader finds those by their bare names: ngspice's commands cannot spell every path.
    """
    models = [path for name in CODE_MODELS for path in root.glob(f"usr/lib/*/ngspice/{name}.cm")]
    lines = [*SETTINGS, *(f"codemodel {path.name}" for path in models)]
    for name, text in {"bin/ngspice": _LAUNCHER, "scripts/spinit": "\n".join(lines) + "\n"}.items():
        if not (root / name).is_file() or (root / name).read_bytes() != text.encode():
            with replacing(root / name) as scratch:
                scratch.write_text(text)
                scratch.chmod(0o755)
