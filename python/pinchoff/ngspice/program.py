"""Running a deck in the ngspice program, out of sight or before the user, and how the run ended."""

import os
import resource
import signal
import subprocess
import tempfile
import warnings
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import IO

from pinchoff.base.errors import SimulationError
from pinchoff.ngspice.output import Ending, Run, complaint, quote, read_log, read_plots
from pinchoff.ngspice.simulator import TIMEOUT, Result
from pinchoff.toolchain.locate import (
    SETTINGS,
    DataFiles,
    find_program,
    for_program,
    link_files,
    prepare_folder,
)

_RAW = "pinchoff_plots.raw"
_NO_ANALYSIS = ("constants", "Anonymous")
# The commands that put every plot made so far among the run's `plots`.
KEEP_PLOTS = f"""set pinchoff_plot = $curplot
set filetype=binary appendwrite
foreach pinchoff_each $plots
strcmp pinchoff_other $pinchoff_each const
if $pinchoff_other ne 0
setplot $pinchoff_each
write {_RAW}
end
end
unset appendwrite
setplot $pinchoff_plot""".split("\n")


def run_program(
    deck: Path | str,
    plugins: Sequence[Path] = (),
    timeout: float | None = TIMEOUT,
    startup: Sequence[str] = (),
    data: DataFiles = (),
    declared: Collection[str] = (),
) -> Run:
    """Run `ngspice -b` on a file or a text, in a scratch folder. What goes wrong is its `fault`.

    `startup` holds the commands of its .spiceinit; see `read_log` for `declared`.
    """
    program = find_program().path
    with tempfile.TemporaryDirectory(prefix="pinchoff-") as scratch:
        folder = Path(scratch)
        environment = prepare_folder(folder, program, list(map(for_program, plugins)))
        link_files(folder, data)
        name = _staged(folder, deck, [*startup, *SETTINGS])
        before = _children_seconds()
        try:
            done = subprocess.run(
                [program, "-b", name],
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=timeout,
            )
        except subprocess.TimeoutExpired:
            return Run(fault=f"ngspice was stopped after {timeout:g} s", ending=Ending.KILLED)
        run = _ended(_log(done.stdout, done.stderr), done.returncode, declared)
        run = replace(run, seconds=_children_seconds() - before)
        if run.broke_off or not (folder / _RAW).is_file():
            return run
        plots = read_plots((folder / _RAW).read_bytes())
        return replace(run, plots=tuple(one for one in plots if one.name not in _NO_ANALYSIS))


def run_in_sight(deck: str, startup: Sequence[str], folder: Path, options: dict[str, str]) -> Run:
    """Run a text in the current folder and the user's terminal, with ngspice's short `options`.

    The deck and its .spiceinit go into `folder`. In batch mode what ngspice prints is read too,
    since it exits with 0 after a failure.
    """
    words = [word for option in options.items() for word in option if word]
    command = [str(find_program().path), *words, str(folder / _staged(folder, deck, startup))]
    environment = os.environ | {"SPICE_USERINIT_DIR": str(folder)}
    is_interactive = os.isatty(0) or not {"-i", "-p"}.isdisjoint(options)
    if is_interactive and "-b" not in options:
        return _ended([], subprocess.call(command, env=environment))
    pipe = subprocess.PIPE
    with (
        ThreadPoolExecutor(2) as threads,
        subprocess.Popen(command, env=environment, stdout=pipe, stderr=pipe, bufsize=0) as process,
    ):
        log = _log(*threads.map(_shown, (process.stdout, process.stderr), (1, 2)))
    if (file := Path(options.get("-o", ""))).is_file():  # It holds both streams.
        for line in file.read_text(errors="replace").splitlines():
            log.append(f"stderr {line}" if complaint([f"stderr {line}"]) else f"stdout {line}")
    with warnings.catch_warnings(action="ignore"):  # The user has just seen it all.
        return _ended(log, process.returncode)


def run_deck(deck: Path, plugins: Sequence[Path] = (), *, measures: Sequence[str] = ()) -> Result:
    """Run a file as it is, and raise unless it finished with a value for each of `measures`."""
    if (run := run_program(deck, plugins).owing(measures)).fault:
        raise SimulationError(f"{deck.name}: {run.verdict}")
    return Result({}, run.log)


def _staged(folder: Path, deck: Path | str, startup: Sequence[str]) -> Path:
    """Write the start-up file, and any deck that is a text; return the deck's path from there."""
    (folder / ".spiceinit").write_text("\n".join([*startup, ""]), "utf-8", "replace")
    if isinstance(deck, Path):
        return deck.absolute()
    (folder / "deck.cir").write_text(deck, "utf-8", "replace")
    return Path("deck.cir")


def _shown(stream: IO[bytes] | None, descriptor: int) -> bytes:
    chunks = []
    with open(descriptor, "wb", closefd=False) as screen:
        while stream and (chunk := stream.read(2**16)):
            chunks.append(chunk)
            screen.write(chunk)
            screen.flush()
    return b"".join(chunks)


def _log(stdout: bytes, stderr: bytes) -> list[str]:
    log = [f"stdout {line}" for line in stdout.decode(errors="replace").splitlines()]
    return log + [f"stderr {line}" for line in stderr.decode(errors="replace").splitlines()]


def _ended(log: Sequence[str], status: int, declared: Collection[str] = ()) -> Run:
    """Return a run as it ended, by its log and the program's exit status."""
    run = read_log(log, declared)
    if status < 0:
        cause = f"ngspice ended with status {status} ({signal.strsignal(-status)}). {run.fault}"
        return run.broken_off(Ending.KILLED, cause.strip())
    # A deck that analyses in a control block and does not `quit` may end with status 1.
    only_control = status == 1 and run.temps and any("no simulations run" in line for line in log)
    if status and not (run.fault or only_control):
        cause = f"ngspice ended with status {status}. {quote(log)}"
        return run.broken_off(Ending.ABORTED, cause.strip())
    return run


def _children_seconds() -> float:
    return float(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]))
