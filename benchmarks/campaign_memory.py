"""Peak memory of campaigns of 10,000 and 100,000 runs: the largest process, and all together."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

SIZES = (10_000, 100_000)
LIMIT = 2
DIVIDER = """A divider of two random resistors
v1 in 0 1
r1 in out {agauss(1k, 10, 1)}
r2 out 0 {agauss(1k, 10, 1)}
.control
op
print v(out) i(v1)
.endc
.end
"""
STUDIES = {
    "circuit": ('circuit = "divider.cir"\nlimits."v(out)".min = 0.4\n', "out.csv"),
    "transistor": (
        'cards = "sg13g2_lv_n"\nw = "1u"\nl = "1u"\nmonte_carlo.mismatch.avt_mv_um = 4\n',
        "out.nc",
    ),
}


def peaks_mb(folder: Path, output: str) -> tuple[float, float]:
    command = [sys.executable, "-m", "pinchoff", "campaign", "study.toml", "-o", output]
    process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    largest = together = 0
    while process.poll() is None:
        with suppress(psutil.Error):
            sizes = [one.memory_info().rss for one in [process, *process.children(recursive=True)]]
            largest, together = max(largest, *sizes), max(together, sum(sizes))
        time.sleep(0.05)
    if process.returncode:
        sys.exit("the campaign failed")
    return largest / 1e6, together / 1e6


def main() -> int:
    worst = 0.0
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "divider.cir").write_text(DIVIDER)
        for name, (study, output) in STUDIES.items():
            found = []
            for size in SIZES:
                text = f"format = 2\n{study}monte_carlo.samples = {size}\n"
                (folder / "study.toml").write_text(text)
                found.append(peaks_mb(folder, output))
            for what, few, many in zip(("largest process", "all processes"), *found, strict=True):
                print(f"{name}, {what}: {few:.0f} MB, and {many:.0f} MB for ten times the runs")
                worst = max(worst, many / few)
    print(f"largest ratio {worst:.2f} (limit {LIMIT})")
    return 0 if worst <= LIMIT else 1


if __name__ == "__main__":
    sys.exit(main())
