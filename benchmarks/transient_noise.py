"""What noise in a transient adds to an evaluation, when it is off and when it is on.

Off, its peer is the model with the noise compiled out. No clock resolves 2%, so that is judged by
the instructions that Valgrind counts in the plugin. On, its peer is off, by ngspice's time to load
the transistors, as in speed.py.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import pinchoff
from pinchoff.base.resources import cards_dir, source_dir
from pinchoff.ngspice.program import run_deck
from pinchoff.toolchain.locate import find_program, for_program, prepare_folder

STAGES = 51
ROUNDS = 60
MOST_OFF, MOST_ON = 1.02, 1.3
# In a ring most transistors rest. Amplifiers are the worst case: all have every kind of noise.
CIRCUITS = {"ring": 1, "amplifiers": 0}  # how many stages back each takes its input


def without_noise(folder: Path) -> Path:
    file = shutil.copytree(source_dir(), folder / "va") / "parasitics/transient_noise.vams"
    text, count = re.subn(r"(`define NOISE_IS_ON) .*", r"\1 0", file.read_text())
    if count != 1:
        sys.exit("cannot find what turns the noise on")
    file.write_text(text)
    return pinchoff.build_plugin(folder / "va")


def write_deck(folder: Path, back: int, bandwidth: float) -> Path:
    lines = ["* Inverters", f'.include "{cards_dir()}/sg13g2_lv.lib"', "vdd vdd 0 1.2"]
    for k in range(STAGES):
        ends, noise = f"s{k} s{(k - back) % STAGES}", f"noisefmax={bandwidth} noisestream={k}"
        lines += [f"nn{k} {ends} 0 0 sg13g2_lv_n w=1u l=0.13u {noise} noiseseed=1"]
        lines += [f"np{k} {ends} vdd vdd sg13g2_lv_p w=2u l=0.13u {noise} noiseseed=2"]
        lines += [f"c{k} s{k} 0 2f", f".ic v(s{k})={k % 2 * 1.2 if back else 0.55}"]
    lines += [".control", "save s0", "tran 10p 0.5n", "rusage tranloadtime traniter", "quit"]
    deck = folder / f"bandwidth_{bandwidth:.0f}.cir"
    deck.write_text("\n".join([*lines, ".endc", ".end", ""]))
    return deck


def nanoseconds(deck: Path, plugin: Path) -> float:
    counts = dict(re.findall(r"Transient ([a-z ]+) = (\S+)", run_deck(deck, [plugin]).log))
    return 1e9 * float(counts["load time"]) / float(counts["iterations"]) / (2 * STAGES)


def instructions(deck: Path, plugin: Path) -> int:
    program = find_program().path
    counter = ["valgrind", "--tool=callgrind", "--toggle-collect=eval_0", "--trace-children=yes"]
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [*counter, str(program), "-b", str(deck)],
            cwd=folder,
            env=prepare_folder(Path(folder), program, [for_program(plugin)]),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            check=True,
        )
    return max(map(int, re.findall(r"Collected : (\d+)", done.stderr)))


def main() -> int:
    if not shutil.which("valgrind"):
        sys.exit("this benchmark counts instructions with valgrind; install it")
    missed = False
    print(f"{'circuit':12}{'off, instructions':>19}{'on, time':>10}")
    with tempfile.TemporaryDirectory() as scratch:
        folder, ours = Path(scratch), pinchoff.build_plugin()
        peer = without_noise(folder)
        for name, back in CIRCUITS.items():
            deck = write_deck(folder, back, 0)
            off = instructions(deck, ours) / instructions(deck, peer)
            decks = deck, write_deck(folder, back, 1e10)
            rounds = [[nanoseconds(one, ours) for one in decks] for _ in range(ROUNDS)]
            # Short runs side by side see the same load, whatever else the machine is doing.
            on = median(noisy / without for without, noisy in rounds)
            print(f"{name:12}{off:19.3f}{on:10.2f}")
            missed |= off > MOST_OFF or on > MOST_ON
    print(f"{'limit':12}{MOST_OFF:19.3f}{MOST_ON:10.2f}{'  MISSED' if missed else ''}")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
