"""What the examples share: their command line, and running a netlist on the SG13G2 twin."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray


def simulate(name: str) -> tuple[NDArray[np.float64], Path]:
    """Run NAME.cir; return the time and then each vector that it writes, and the plot's file."""
    parser = argparse.ArgumentParser(description=f"Run {name}.cir with noise, and plot the result.")
    parser.add_argument("settings", nargs="*", metavar="PARAM=VALUE", help="such as noiseseed=2")
    parser.add_argument("--plot", type=Path, default=Path(f"{name}.png"))
    given = parser.parse_args()
    netlist = Path(__file__).with_name(f"{name}.cir").read_text().removesuffix(".end\n")
    settings = "".join(f".param {setting}\n" for setting in given.settings)
    command = [sys.executable, "-m", "pinchoff", "twin", "sg13g2", "--run", "--", "-b", "deck.cir"]
    with tempfile.TemporaryDirectory() as folder:
        # Seven digits of time would be a jitter of their own.
        netlist = netlist.replace(".control\n", ".control\nset numdgt=12 wr_singlescale\n")
        Path(folder, "deck.cir").write_text(f"{netlist}{settings}.end\n")
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode or not Path(folder, "waves.txt").is_file():
            sys.exit(done.stdout + done.stderr)
        return np.loadtxt(Path(folder, "waves.txt"), unpack=True), given.plot


def save(figure: Figure, plot: Path) -> None:
    """Write the plot, with no date in it, so that the same run gives the same file."""
    with mpl.rc_context({"svg.hashsalt": plot.stem}):
        figure.savefig(plot, metadata={"Date": None} if plot.suffix == ".svg" else None)
    print(f"wrote {plot}")
