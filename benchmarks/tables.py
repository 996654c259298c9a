"""Large tables of our model on two cores, beside the usual loop on ngspice's built-in BSIM4."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from _timing import prepare, verdict
from _usual_loop import BSIM4_OUTPUTS, usual_loop
from pinchoff import ForeignModel
from pinchoff.models.loading import load_model
from pinchoff.models.points import parse_axis

MEMORY_MB = 500
ROUNDS = 2
LENGTHS = "0.13u:2.03u:0.1u"
MILLION = {"vgs": "0:1.188:0.012", "vds": "0:1.176:0.024", "vsb": "0:0.9:0.1"}
TEN_MILLION = {"vgs": "0:1.194:0.006", "vds": "0:1.188:0.012", "vsb": "0:0.96:0.04"}


def usual_method(folder: Path) -> float:
    """Return the seconds for a million points."""
    (folder / "bsim4.lib").write_text(".model nch nmos level=14 version=4.8\n")
    line = "M1 {d} {g} {s} {b} nch w={w} l={l}"
    model = load_model(ForeignModel(line, include=folder / "bsim4.lib"))
    axes = {name: parse_axis(text, name) for name, text in (MILLION | {"l": LENGTHS}).items()}
    return usual_loop(model, model.library.text, "m1", BSIM4_OUTPUTS, axes)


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
    output.unlink()
    return seconds, peak / 1e6


def main() -> int:
    prepare()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        ours = min(pinchoff_table(folder, MILLION, 10**6)[0] for _ in range(ROUNDS))
        usual = usual_method(folder)
        ours = min(ours, pinchoff_table(folder, MILLION, 10**6)[0])
        longer, memory = pinchoff_table(folder, TEN_MILLION, 10**7)
    met = verdict("A million points, and the usual loop", ours, usual, faster=10)
    met &= verdict("Ten million points, and a million", longer, ours, longer=11)
    print(f"Ten million points take {memory:.0f} MB (< {MEMORY_MB})")
    return 0 if met and memory < MEMORY_MB else 1


if __name__ == "__main__":
    sys.exit(main())
