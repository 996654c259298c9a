"""Asking apt for packages without root: its state is kept apart, and nothing is installed."""

import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pinchoff.base.errors import ToolError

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


@dataclass(frozen=True)
class Sources:
    """Lines of a sources.list, to use with the machine's own sources or without them."""

    lines: Sequence[str] = ()
    with_own: bool = True


def has_apt() -> bool:
    """Say whether the machine has apt."""
    return all(map(shutil.which, ("apt-get", "apt-cache", "dpkg-deb")))


def mirrors_of(suite: str) -> list[str]:
    """Return the addresses from which the machine takes the `main` component of a suite."""
    rows = [line.split() for line in _targets("$(REPO_URI) $(RELEASE) $(COMPONENT)")]
    found = {row[0] for row in rows if row[1:] == [suite, "main"]}
    return sorted(address for address in found if not address.startswith("cdrom:"))


def extract(package: Path, folder: Path) -> None:
    """Unpack a package's files, and run none of its scripts."""
    _run("dpkg-deb", "--extract", package, folder)


class Apt:
    """The package lists of some sources, checked against the keys that the machine trusts.

    A source that is unsigned or out of reach offers nothing; `complaints` then says why.
    """

    def __init__(self, sources: Sources, folder: Path) -> None:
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
        if not sources.with_own:
            places["Etc::SourceParts"] = "empty"
        own = _own_list() if sources.with_own else b""
        lines = [own, *map(os.fsencode, sources.lines), b""]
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

    def plan(self, packages: Sequence[str]) -> dict[str, str]:
        """Return the versions of these packages, and of all that the machine lacks for them."""
        # Nothing is installed, so it is no harm if the machine has a newer version of a package.
        how = ("--simulate", "--reinstall", "--no-install-recommends", "--allow-downgrades")
        steps = _run("apt-get", *self._options, "install", "--yes", *how, *packages)
        return dict(re.findall(r"(?m)^Inst (\S+) (?:\[\S+\] )?\((\S+)", steps))

    def download(self, plan: dict[str, str]) -> list[Path]:
        """Return the files of a plan, each checked against the signed list."""
        folder = self._folder / "packages"
        folder.mkdir(exist_ok=True)
        wanted = [f"{package}={version}" for package, version in plan.items()]
        _run("apt-get", *self._options, "download", *wanted, folder=folder)
        return sorted(folder.glob("*.deb"))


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
