"""Growth of this process and its simulator over many sweeps, and over many libraries."""

import sys
import tempfile
import time
from pathlib import Path

import pinchoff
import psutil
from _timing import verdict

SWEEPS = 1000
LIBRARIES = 300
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


def sweep_a_new_library(folder: Path) -> float:
    """Return the seconds for one point of a library that has its own folder and names."""
    folder.mkdir()
    lines = [f".param {folder.name}_{index}={index}" for index in range(500)]
    (folder / "parameters.inc").write_text("\n".join(lines))
    card = f".model {folder.name} nmos level=14 version=4.8"
    (folder / "fet.lib").write_text(f".include parameters.inc\n{card}\n")
    line = f"M1 {{d}} {{g}} {{s}} {{b}} {folder.name} w={{w}} l={{l}}"
    start = time.perf_counter()
    pinchoff.sweep(pinchoff.ForeignModel(line, include=folder / "fet.lib"), vg=1)
    return time.perf_counter() - start


def other_libraries() -> bool:
    with tempfile.TemporaryDirectory() as scratch:
        times = [sweep_a_new_library(Path(scratch, f"a{index}")) for index in range(30)]
        before = resident_mb()
        times += [sweep_a_new_library(Path(scratch, f"b{index}")) for index in range(LIBRARIES)]
    growth = resident_mb() - before
    print(f"{LIBRARIES} libraries: memory grew {growth:.1f} MB (limit {LIMIT_MB})")
    first, last = (sum(sorted(part)[:20]) for part in (times[:30], times[-30:]))
    return (
        verdict("The last 20 libraries, and the first", last, first, longer=1.3)
        and growth < LIMIT_MB
    )


def main() -> int:
    return 0 if same_sweeps() & other_libraries() else 1


if __name__ == "__main__":
    sys.exit(main())
