"""Running a deck in the ngspice program, in a scratch folder, and telling how the run ended."""

import resource
import signal
import subprocess
import tempfile
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from pinchoff.base.errors import SimulationError
from pinchoff.ngspice.output import Ending, Run, measurements, printed, quote, read_log, read_plots
from pinchoff.ngspice.pool import DataFiles, link_data
from pinchoff.ngspice.simulator import TIMEOUT, Result
from pinchoff.toolchain.locate import SETTINGS, find_program, for_program, prepare_folder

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
    """Run `ngspice -b` on a file or a text. Whatever goes wrong in it is the run's `fault`.

    `startup` holds the commands of its .spiceinit; see `read_log` for `declared`.
    """
    program = find_program().path
    with tempfile.TemporaryDirectory(prefix="pinchoff-") as scratch:
        folder = Path(scratch)
        environment = prepare_folder(folder, program, list(map(for_program, plugins)))
        link_data(folder, data)
        with (folder / ".spiceinit").open("a", encoding="utf-8", errors="replace") as commands:
            commands.writelines(f"{command}\n" for command in (*startup, *SETTINGS))
        if isinstance(deck, str):
            (folder / "deck.cir").write_text(deck, encoding="utf-8", errors="replace")
        before = _children_seconds()
        try:
            done = subprocess.run(
                [program, "-b", "deck.cir" if isinstance(deck, str) else deck.absolute()],
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                errors="replace",
                timeout=timeout,
            )
        except subprocess.TimeoutExpired:
            return Run(fault=f"ngspice was stopped after {timeout:g} s", ending=Ending.KILLED)
        log = [f"stdout {line}" for line in done.stdout.splitlines()]
        log += [f"stderr {line}" for line in done.stderr.splitlines()]
        run = replace(read_log(log, declared), seconds=_children_seconds() - before)
        run = with_status(run, done.returncode)
        if run.ending in (Ending.ABORTED, Ending.KILLED) or not (folder / _RAW).is_file():
            return run
        plots = read_plots((folder / _RAW).read_bytes())
        return replace(run, plots=tuple(one for one in plots if one.name not in _NO_ANALYSIS))


def with_status(run: Run, status: int) -> Run:
    """Return a run as it ended, given the program's exit status beside its log."""
    if status < 0:
        cause = f"ngspice ended with status {status} ({signal.strsignal(-status)}). {run.fault}"
        return run.broken_off(Ending.KILLED, cause.strip())
    # A deck that analyses in a control block and does not `quit` may end with status 1.
    only_control = status == 1 and run.temps and any("no simulations run" in x for x in run.log)
    if status and not (run.fault or only_control):
        cause = f"ngspice ended with status {status}. {quote(run.log)}"
        return run.broken_off(Ending.ABORTED, cause.strip())
    return run


def run_deck(
    deck: Path,
    plugins: Sequence[Path] = (),
    *,
    measures: Sequence[str] = (),
    timeout: float = TIMEOUT,
) -> Result:
    """Run a file as it is, and raise unless it finished with a value for each of `measures`."""
    run = run_program(deck, plugins, timeout)
    if run.fault:
        raise SimulationError(f"ngspice {run.ending.value} in {deck.name}: {run.fault}")
    return Result({}, measurements(run.log, measures), printed(run.log))


def _children_seconds() -> float:
    return float(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]))
