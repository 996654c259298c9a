"""Instructions and memory of testbenches/array.cir, at 1,000 and at 10,000 transistors.

The clock also grows with the share of the circuit that misses the CPU's cache, which differs from
one machine to the next, so it is shown and not judged. Valgrind counts the instructions.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pinchoff
from pinchoff.ngspice.program import run_deck
from pinchoff.toolchain.locate import find_program, for_program, prepare_folder

ARRAY = Path(__file__).resolve().parents[1] / "testbenches" / "array.cir"
MOST_GROWTH = 11  # for ten times the circuit
SOLVERS = {"Sparse 1.3": "", "KLU": ".option klu"}


class Cost(NamedTuple):
    instructions: int
    megabytes: float
    seconds: float


def measure(thousands: int, option: str, folder: Path) -> Cost:
    text = ARRAY.read_text().replace(".include ", f".include {ARRAY.parent}/")
    text = re.sub(r"xblock(\d+) .*", lambda m: m[0] if int(m[1]) <= thousands else "", text)
    control = f"{option}\n.control\nrun\nrusage all\nquit\n.endc\n.end\n"
    deck = folder / "array.cir"
    deck.write_text(text.removesuffix(".end\n") + control)
    log = run_deck(deck, [pinchoff.build_plugin()], measures=["delay"]).log
    (seconds,) = re.findall(r"Total elapsed time \(seconds\) = *([\d.]+)", log)
    (megabytes,) = re.findall(r"Current ngspice program size = *([\d.]+) MB", log)
    return Cost(instructions(deck), float(megabytes), float(seconds))


def instructions(deck: Path) -> int:
    program = find_program().path
    counter = ["valgrind", "--tool=cachegrind", "--cache-sim=no", "--trace-children=yes"]
    with tempfile.TemporaryDirectory() as folder:
        environment = prepare_folder(Path(folder), program, [for_program(pinchoff.build_plugin())])
        done = subprocess.run(
            [*counter, str(program), "-b", str(deck)],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            check=True,
        )
    # The program may be a script, whose helpers are counted apart.
    return max(int(n.replace(",", "")) for n in re.findall(r"I +refs: +([\d,]+)", done.stderr))


def main() -> int:
    if not shutil.which("valgrind"):
        sys.exit("this benchmark counts instructions with valgrind; install it")
    missed = False
    print(f"{'solver':12}{'transistors':>12}{'instructions':>14}{'MB':>7}{'seconds':>9}")
    with tempfile.TemporaryDirectory() as folder:
        for solver, option in SOLVERS.items():
            small, large = (measure(size, option, Path(folder)) for size in (1, 10))
            for label, cost in ("1,000", small), ("10,000", large):
                figures = f"{cost.instructions:14.3e}{cost.megabytes:7.0f}{cost.seconds:9.2f}"
                print(f"{solver:12}{label:>12}{figures}")
            work, memory = (large[figure] / small[figure] for figure in (0, 1))
            print(f"{'':12}{'growth':>12}{work:14.2f}{memory:7.1f}   (limit {MOST_GROWTH})")
            missed |= max(work, memory) > MOST_GROWTH
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
