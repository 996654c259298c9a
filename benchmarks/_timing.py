"""Timing a command as a user would run it, start-up included."""

import compileall
import os
import subprocess
import sys
import time
from pathlib import Path

import pinchoff


def prepare() -> None:
    """Keep to two cores, and do what only a first run does: compile the plugin and the Python."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    pinchoff.build_plugin()
    compileall.compile_dir(Path(pinchoff.__file__).parent, quiet=2)


def python_seconds(*arguments: object, path: Path | None = None) -> float:
    """Run Python with these arguments and any `path` to import from; return how long it took."""
    environment = os.environ | ({"PYTHONPATH": str(path)} if path else {})
    command = [sys.executable, *map(str, arguments)]
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    if done.returncode:
        sys.exit(f"{' '.join(command[1:4])} failed:\n{done.stdout}{done.stderr}")
    return time.perf_counter() - start


def seconds(*arguments: object, path: Path | None = None) -> float:
    """Run `pinchoff` with these arguments, and return how long it took."""
    return python_seconds("-m", "pinchoff", *arguments, path=path)


def unpack_release(folder: Path, commit: str) -> Path | None:
    """Unpack a release from the history, if that is here, and return its import path."""
    root, archive = Path(__file__).parents[1], folder / "release.tar"
    command = ["git", "-C", root, "archive", "-o", archive, commit, "python", "va", "netlists"]
    if subprocess.run(command, capture_output=True).returncode:
        return None
    subprocess.run(["tar", "xf", archive], cwd=folder, check=True)
    compileall.compile_dir(folder / "python", quiet=2)
    return folder / "python"


def verdict(job: str, ours: float, peer: float, *, faster: float = 0, longer: float = 0) -> bool:
    """Print a ratio beside its target, of so many times `faster` or `longer`. Say if it is met."""
    met = peer / ours >= faster if faster else ours / peer <= longer
    ratio = f"{peer / ours:.1f}x as fast (>= {faster})" if faster else ""
    ratio = ratio or f"{ours / peer:.1f}x as long (<= {longer})"
    print(f"{job:44} {ours:6.2f} s against {peer:6.2f} s  {ratio}{'' if met else '  MISSED'}")
    return met
