"""Growth of this process and its simulator over many sweeps, and over many libraries."""

import sys
import tempfile
from pathlib import Path

import pinchoff
import psutil
from _timing import verdict

SWEEPS = 1000
LIBRARIES = 550
LIMIT_MB = 20


def resident_mb() -> float:
    this = psutil.Process()
    return sum(p.memory_info().rss for p in [this, *this.children(recursive=True)]) / 1e6


def same_sweeps() -> bool:
    card = pinchoff.load_card("sg13g2_lv_n")
    first = last = pinchoff.sweep(card)
    before = resident_mb()
    for _ in range(SWEEPS):
        last = pinchoff.sweep(card)
    growth = resident_mb() - before
    same = last.identical(first)
    print(f"{SWEEPS} sweeps: memory grew {growth:.1f} MB (limit {LIMIT_MB}); same result: {same}")
    return same and growth < LIMIT_MB


def cpu_seconds() -> float:
    this = psutil.Process()
    return sum(sum(p.cpu_times()[:4]) for p in [this, *this.children(recursive=True)])


def sweep_new_libraries(count: int) -> float:
    """Return the CPU seconds for a point each of libraries with their own folders and names."""
    start = cpu_seconds()
    for _ in range(count):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            lines = [f".param {folder.name}_{index}={index}" for index in range(500)]
            (folder / "parameters.inc").write_text("\n".join(lines))
            card = f".model {folder.name} nmos level=14 version=4.8"
            (folder / "fet.lib").write_text(f".include parameters.inc\n{card}\n")
            line = f"M1 {{d}} {{g}} {{s}} {{b}} {folder.name} w={{w}} l={{l}}"
            pinchoff.sweep(pinchoff.ForeignModel(line, include=folder / "fet.lib"), vg=1)
    return cpu_seconds() - start


def other_libraries() -> bool:
    first, before = sweep_new_libraries(50), resident_mb()
    sweep_new_libraries(LIBRARIES - 100)
    last, growth = sweep_new_libraries(50), resident_mb() - before
    print(f"{LIBRARIES} libraries: memory grew {growth:.1f} MB (limit {LIMIT_MB})")
    steady = verdict("CPU for the last 50 libraries, and the first", last, first, longer=1.3)
    return steady and growth < LIMIT_MB


def main() -> int:
    return 0 if same_sweeps() & other_libraries() else 1


if __name__ == "__main__":
    sys.exit(main())
