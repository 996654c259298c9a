"""Large tables on two cores, beside the usual method: one ngspice run per length and body bias."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from pinchoff import build_plugin
from pinchoff.models.points import parse_axis
from pinchoff.toolchain.locate import find_program, prepare_folder

SPEED_UP = 3
SLOW_DOWN = 11
MEMORY_MB = 1000
ROUNDS = 2
LENGTHS = "0.13u:2.03u:0.1u"
MILLION = {"vgs": "0:1.188:0.012", "vds": "0:1.176:0.024", "vsb": "0:0.9:0.1"}
TEN_MILLION = {"vgs": "0:1.194:0.006", "vds": "0:1.188:0.012", "vsb": "0:0.96:0.04"}
# BSIM4 has no noise among its operating-point variables, so the usual method makes none.
BSIM4_SAVES = "id vth gm gmbs gds cgg cgs cgd cgb cdd css cdg csg capbd capbs"
BSIM4_DECK = """The usual method
.model nch nmos level=14 version=4.8
vg g 0 0
vd d 0 0
vb b 0 {vb}
m1 d g 0 b nch w=5u l={l}
.options reltol=1e-6
.save {saves}
.control
set filetype=binary
dc vg 0 1.194 0.012 vd 0 1.188 0.024
write {raw}
quit
.endc
.end
"""


def usual_method(folder: Path) -> float:
    """Return the seconds for a million points, with one thread and no memory check."""
    program = find_program().path
    environment = prepare_folder(folder, program, ())
    saves = " ".join(f"@m1[{name}]" for name in BSIM4_SAVES.split())
    runs = list(product(parse_axis(LENGTHS, "l"), parse_axis(MILLION["vsb"], "vsb")))
    start = time.perf_counter()
    for index, (l, vsb) in enumerate(runs):
        deck = BSIM4_DECK.format(l=l, vb=-vsb, saves=saves, raw=f"{index}.raw")
        (folder / "run.cir").write_text(deck)
        command = [program, "-b", "run.cir"]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    seconds = time.perf_counter() - start
    headers = [path.read_bytes()[:300] for path in folder.glob("*.raw")]
    assert sum(int(text.split(b"No. Points:")[1].split()[0]) for text in headers) == 10**6
    return seconds


def pinchoff_table(folder: Path, axes: dict[str, str], points: int) -> tuple[float, float]:
    """Return the seconds of the whole command, and the peak memory of all its processes in MB."""
    output = folder / "table.nc"
    command = [sys.executable, "-m", "pinchoff", "table", "sg13g2_lv_n", "--w", "5u"]
    command += ["--l", LENGTHS, *(f"--{name}={text}" for name, text in axes.items())]
    start, peak = time.perf_counter(), 0
    process = subprocess.Popen([*command, "--jobs", "2", "-o", output], stdout=subprocess.DEVNULL)
    # Watching memory takes time from the two cores, so only the large table pays for it.
    while points > 10**6 and process.poll() is None:
        with suppress(psutil.Error):
            parent = psutil.Process(process.pid)
            family = [parent, *parent.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.25)
    process.wait()
    seconds = time.perf_counter() - start
    assert process.returncode == 0
    with xr.open_dataset(output, cache=False) as table:
        assert table["cgg"].size == points and (table["cgg"] > 0).all()
        assert all(np.isfinite(values).all() for values in table.values())
    return seconds, peak / 1e6


def main() -> int:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    build_plugin()
    usual, ours, large = [], [], []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as scratch:
            usual.append(usual_method(Path(scratch)))
            ours.append(pinchoff_table(Path(scratch), MILLION, 10**6)[0])
        with tempfile.TemporaryDirectory() as scratch:
            large.append(pinchoff_table(Path(scratch), TEN_MILLION, 10**7))
    longer, memory = min(seconds for seconds, _ in large), max(peak for _, peak in large)
    speed_up, slow_down = min(usual) / min(ours), longer / min(ours)
    print(f"1M points, usual method {min(usual):6.1f} s")
    print(f"1M points, Pinchoff     {min(ours):6.1f} s  {speed_up:.1f}x as fast (>= {SPEED_UP})")
    print(f"10M points, Pinchoff    {longer:6.1f} s  {slow_down:.1f}x as long (<= {SLOW_DOWN})")
    print(f"10M points, memory      {memory:6.0f} MB (< {MEMORY_MB})")
    return 0 if speed_up >= SPEED_UP and slow_down <= SLOW_DOWN and memory < MEMORY_MB else 1


if __name__ == "__main__":
    sys.exit(main())
