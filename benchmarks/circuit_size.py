"""Time and memory of testbenches/array.cir, at 1,000 and at 10,000 transistors."""

import re
import sys
import tempfile
from pathlib import Path

import pinchoff
from pinchoff.ngspice.program import run_deck

ARRAY = Path(__file__).resolve().parents[1] / "testbenches" / "array.cir"
ROUNDS = 3
MOST_GROWTH = 15  # ten times the circuit, with room for a smaller share of it in the CPU's cache
SOLVERS = {"Sparse 1.3": "", "KLU": ".option klu"}


def measure(thousands: int, option: str, deck: Path) -> tuple[float, float]:
    """Return the seconds and resident megabytes that ngspice reports."""
    text = ARRAY.read_text().replace(".include ", f".include {ARRAY.parent}/")
    text = re.sub(r"xblock(\d+) .*", lambda m: m[0] if int(m[1]) <= thousands else "", text)
    control = f"{option}\n.control\nrun\nrusage all\nquit\n.endc\n.end\n"
    deck.write_text(text.removesuffix(".end\n") + control)
    log = run_deck(deck, [pinchoff.build_plugin()], measures=["delay"]).log
    (seconds,) = re.findall(r"Total elapsed time \(seconds\) = *([\d.]+)", log)
    (megabytes,) = re.findall(r"Current ngspice program size = *([\d.]+) MB", log)
    return float(seconds), float(megabytes)


def main() -> int:
    missed = False
    print("solver      1,000 devices     10,000 devices    growth of time, memory")
    with tempfile.TemporaryDirectory() as folder:
        for solver, option in SOLVERS.items():
            small, large = (
                min(measure(size, option, Path(folder, "array.cir")) for _ in range(ROUNDS))
                for size in (1, 10)
            )
            time, memory = large[0] / small[0], large[1] / small[1]
            sizes = "".join(f"{seconds:6.2f} s {mb:4.0f} MB  " for seconds, mb in (small, large))
            print(f"{solver:10}{sizes}  {time:.1f}, {memory:.1f} (limit {MOST_GROWTH})")
            missed |= max(time, memory) > MOST_GROWTH
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
