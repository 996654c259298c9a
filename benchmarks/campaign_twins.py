"""3,000 mismatch samples of a small amplifier: the same campaign on each kit and on its twin."""

import os
import sys
import tempfile
from pathlib import Path

import pandas as pd
from _timing import prepare, seconds, verdict
from pinchoff import InputError
from pinchoff.models.kit import find_kit, read_kit

SAMPLES = 3000
# The target, the supply, the two transistors, and the unit of their sizes.
KITS = {
    "sg13g2": (6, 1.2, "sg13_lv_nmos", "sg13_lv_pmos", "u"),
    "sky130": (3, 1.8, "sky130_fd_pr__nfet_01v8", "sky130_fd_pr__pfet_01v8", ""),
    "gf180": (3, 3.3, "nfet_03v3", "pfet_03v3", "u"),
}
AMPLIFIER = """An OTA of five transistors, and its bias
vdd vdd 0 {vdd}
ibias vdd bias 20u
vin inp 0 dc {{0.6*{vdd}}} ac 1
xm1 mirror inp tail 0 {n} l=1{u} w=8{u}
xm2 out inn tail 0 {n} l=1{u} w=8{u}
xm3 mirror mirror vdd vdd {p} l=1{u} w=8{u}
xm4 out mirror vdd vdd {p} l=1{u} w=8{u}
xm5 tail bias 0 0 {n} l=2{u} w=8{u}
xm6 bias bias 0 0 {n} l=2{u} w=8{u}
cload out 0 1p
lloop out inn 1g
cloop inn 0 1
.control
op
let offset = v(out) - v(inp)
print offset
ac dec 10 100 1g
meas ac gain_db find vdb(out) at=100
meas ac ugf when vdb(out)=0
.endc
.end
"""


def compare(kit: str, folder: Path) -> bool:
    target, vdd, n, p, unit = KITS[kit]
    (folder / "ota.cir").write_text(AMPLIFIER.format(vdd=vdd, n=n, p=p, u=unit))
    study, table = folder / "ota.toml", folder / "ota.csv"
    head = f"format = 2\ncircuit = 'ota.cir'\nkit = '{kit}'\nmonte_carlo.samples = "
    times, sigmas = [], []
    for model in ("--twin", "--no-twin"):
        for samples in (2, SAMPLES):  # Only the first run writes the twin and compiles plugins.
            study.write_text(f"{head}{samples}\n")
            took = seconds("campaign", study, "-o", table, model)
        times.append(took)
        sigmas.append(1e3 * pd.read_csv(table)["offset"].std())
    met = verdict(f"{SAMPLES:,} samples on the twin of {kit}", *times, faster=target)
    print(f"  sigma of the offset: {sigmas[0]:.2f} mV, and {sigmas[1]:.2f} mV on the kit")
    return met and abs(sigmas[0] / sigmas[1] - 1) < 0.1


def main() -> int:
    prepare()
    met = []
    for kit in KITS:
        try:
            find_kit(read_kit(kit), os.environ.get("PDK_ROOT"))
        except InputError:
            print(f"not measured: {kit} is not under PDK_ROOT")
            continue
        with tempfile.TemporaryDirectory() as scratch:
            met.append(compare(kit, Path(scratch)))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
