"""Fetching programs without root, from the Debian mirror that the machine already uses."""

import platform
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from pinchoff.base.errors import ToolError
from pinchoff.toolchain.locate import CODE_MODELS, MIN_VERSION, SETTINGS, fetched_dir

_RELEASES = ("bookworm", "trixie")
# Where a release's own ngspice is too old.
_SUITES = {"bookworm": "bookworm-backports"}
_KEYRING = Path("/usr/share/keyrings/debian-archive-keyring.gpg")
_TIMEOUT = 900
_ADVICE = (
    f"install ngspice {MIN_VERSION} or later, both the program and the shared library (packages "
    "ngspice and libngspice0 or libngspice; from source, build a second time --with-ngshared), "
    "and set PINCHOFF_NGSPICE and PINCHOFF_LIBNGSPICE if they are in an unusual place"
)
# The machine's hooks are for its own package database, and need root.
_APT_CONFIG = """\
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
#clear APT::Default-Release;
APT::Update::Error-Mode "any";
APT::Get::AllowUnauthenticated "false";
Acquire::AllowInsecureRepositories "false";
Acquire::Languages "none";
Acquire::Retries "2";
Debug::NoLocking "true";
"""
_LAUNCHER = """\
#!/bin/sh
root=$(dirname "$(dirname "$(readlink -f "$0")")")
for folder in "$root"/usr/lib/*-linux-* "$root"/lib/*-linux-*; do
    [ -d "$folder" ] && LD_LIBRARY_PATH="$folder${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
done
export LD_LIBRARY_PATH SPICE_SCRIPTS="${SPICE_SCRIPTS:-$root/scripts}"
exec "$root/usr/bin/ngspice" "$@"
"""


@dataclass(frozen=True)
class Program:
    """What to fetch, and what to advise if that fails.

    `suites` maps a Debian release to the suite to take the packages from, if that is another.
    `finish` is given the unpacked tree, and the place where it will be.
    """

    name: str
    packages: Sequence[str]
    advice: str
    finish: Callable[[Path, Path], None]
    suites: Mapping[str, str]


def fetch_ngspice() -> None:
    """Unpack ngspice into the user's cache."""
    packages = ("ngspice", "libngspice0")
    fetch_program(Program("ngspice", packages, _ADVICE, _add_launcher, _SUITES), fetched_dir())


def fetch_program(program: Program, target: Path) -> None:
    """Unpack a program, and whichever of its libraries the machine lacks, into `target`."""
    release = _debian_release()
    if release is None:
        raise ToolError(f"{program.name} can be fetched only on Debian 12 and 13; {program.advice}")
    if not (mirrors := _mirrors(release)):
        raise ToolError(
            f"apt's sources name no Debian mirror for {release}; add one, or {program.advice}"
        )
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".fetch-", dir=target.parent) as name:
            scratch = Path(name)
            for package in _download_from_any(program, mirrors, release, scratch):
                _run("dpkg-deb", "--extract", str(package), str(scratch / "root"))
            program.finish(scratch / "root", target)
            if target.exists():
                target.rename(scratch / "replaced")
            (scratch / "root").rename(target)
    except OSError as error:
        raise ToolError(f"cannot unpack {program.name} into {target}: {error.strerror}") from error


def _debian_release() -> str | None:
    try:
        system = platform.freedesktop_os_release()
    except OSError:
        system = {}
    release = system.get("VERSION_CODENAME", "")
    if release not in _RELEASES or not shutil.which("apt-get") or not _KEYRING.exists():
        return None
    return release


def _mirrors(release: str) -> list[str]:
    """Return the machine's sources that may be Debian mirrors, the likeliest first."""
    layout = "$(REPO_URI) $(RELEASE) $(COMPONENT)"
    listing = _run("apt-get", "indextargets", "--no-release-info", "--format", layout)
    rows = [row for line in listing.splitlines() if len(row := line.split()) == 3]
    suites = (f"{release}-backports", f"{release}-updates", release, "stable", "oldstable")
    for suite in suites:
        found = [uri for uri, *rest in rows if rest == [suite, "main"] and "cdrom:" not in uri]
        if found:
            return sorted(set(found), key=lambda uri: ("debian" not in uri, uri))
    return []


def _download_from_any(
    program: Program, mirrors: list[str], release: str, scratch: Path
) -> list[Path]:
    problems = []
    for index, mirror in enumerate(mirrors):
        try:
            return _download(program, mirror, release, scratch / f"apt{index}")
        except ToolError as error:
            problems.append(error)
    raise ToolError(f"cannot fetch {program.name}: {problems[0]}\nTry again, or {program.advice}")


def _download(program: Program, mirror: str, release: str, folder: Path) -> list[Path]:
    """Let apt check signatures and work out what is missing, with all its state in `folder`."""
    for part in ("lists/partial", "cache/archives/partial", "empty"):
        (folder / part).mkdir(parents=True)
    suite = program.suites.get(release, release)
    sources = [f"deb [signed-by={_KEYRING}] {mirror} {name} main\n" for name in {release, suite}]
    (folder / "sources.list").write_text("".join(sources))
    (folder / "apt.conf").write_text(_APT_CONFIG)
    places = {
        "Etc::SourceList": "sources.list",
        "Etc::SourceParts": "empty",
        "Etc::Preferences": "no-preferences",
        "Etc::PreferencesParts": "empty",
        "State::Lists": "lists",
        "State::extended_states": "extended_states",
        "Cache": "cache",
        "Cache::Archives": "cache/archives",
        "Log": "empty",
    }
    apt = ["apt-get", "--quiet", "--config-file", str(folder / "apt.conf")]
    for key, place in places.items():
        apt += ["--option", f"Dir::{key}={folder / place}"]
    _run(*apt, "update")
    only_download = ("--download-only", "--reinstall", "--no-install-recommends", "--yes")
    # Nothing is installed, so it is no harm if the machine has a newer version of a package.
    wanted = [f"{package}/{suite}" for package in program.packages]
    _run(*apt, "install", *only_download, "--allow-downgrades", *wanted)
    return sorted((folder / "cache/archives").glob("*.deb"))


def _add_launcher(root: Path, final: Path) -> None:
    """Add bin/ngspice, which lets the unpacked program find its libraries and code models."""
    models = [path for name in CODE_MODELS for path in root.glob(f"usr/lib/*/ngspice/{name}.cm")]
    lines = [*SETTINGS, *(f"codemodel '{final / path.relative_to(root)}'" for path in models)]
    for name, text in {"scripts/spinit": "\n".join(lines) + "\n", "bin/ngspice": _LAUNCHER}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    (root / "bin/ngspice").chmod(0o755)


def _run(*command: str) -> str:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=_TIMEOUT,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ToolError(f"{command[0]} did not finish: {error}") from error
    if done.returncode:
        raise ToolError(f"{command[0]} failed: {done.stderr.strip()[-600:]}")
    return done.stdout
