"""Mismatch samples of an OTA on GF180, against a loop that starts ngspice for each."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
from _timing import seconds
from pinchoff import InputError
from pinchoff.base.processes import usable_cores
from pinchoff.models.kit import find_kit, read_kit
from pinchoff.toolchain.locate import find_program, prepare_folder

SAMPLES = 500
TARGET = 3
OTA = Path(__file__).parents[1] / "testbenches/datasheet/gf180_ota.cir"
DATA = Path(os.environ.get("PINCHOFF_DATA", Path(__file__).parents[2] / "shared" / "data"))


def by_loop(models: Path, folder: Path) -> list[float]:
    """Return each sample's offset, as a careful script gets it: on every core, one thread each."""
    deck = re.sub(r"^(\.include|\.lib) ", rf"\1 {models}/", OTA.read_text(), flags=re.MULTILINE)
    deck = re.sub(r"^(write|plot) .*\n", "", deck, flags=re.MULTILINE)
    program = find_program().path
    environment = prepare_folder(folder, program, [])

    def run(seed: int) -> float:
        settings = f".param sw_stat_mismatch=1\n.option seed={seed}\n.control"
        (folder / f"{seed}.cir").write_text(deck.replace(".control", settings))
        command = [program, "-b", f"{seed}.cir"]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        return float(re.findall(r"^offset = (\S+)", done.stdout, re.MULTILINE)[0])

    with ThreadPoolExecutor(usable_cores()) as pool:
        return list(pool.map(run, range(1, SAMPLES + 1)))


def main() -> int:
    root = os.environ.get("PDK_ROOT") or DATA / "kits"
    try:
        models = find_kit(read_kit("gf180"), root)
    except InputError:
        print("not measured: set PDK_ROOT to the folder that holds gf180mcuD/")
        return 0
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        study, table = folder / "ota.toml", folder / "ota.csv"
        study.write_text(
            f"format = 2\ncircuit = '{OTA}'\nkit = 'gf180'\nmonte_carlo.samples = {SAMPLES}\n"
            "limits.gain_db.min = 40\n"
        )
        start = time.perf_counter()
        offsets = by_loop(models, folder)
        loop = time.perf_counter() - start
        ours = seconds("campaign", str(study), "-o", str(table), "--pdk-root", str(root))
        sigmas = pd.read_csv(table)["offset"].std(), statistics.stdev(offsets)
    print(
        f"{SAMPLES} samples on {usable_cores()} cores: {ours:.1f} s, and {loop:.1f} s by a loop: "
        f"{loop / ours:.1f} times as fast (target {TARGET})\n"
        f"sigma of the offset: {1e3 * sigmas[0]:.2f} mV, and {1e3 * sigmas[1]:.2f} mV by the loop"
    )
    return 0 if loop / ours >= TARGET and abs(sigmas[0] / sigmas[1] - 1) < 0.15 else 1


if __name__ == "__main__":
    sys.exit(main())
