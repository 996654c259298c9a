"""The whole `pinchoff fit` command, report included, against the second release and for a kit.

That release chose its parameters once, where this one repeats its whole fit five times.
"""

import os
import sys
import tempfile
from pathlib import Path

from _timing import prepare, seconds, unpack_release, verdict

DATA = Path(os.environ.get("PINCHOFF_DATA", Path(__file__).parents[2] / "shared" / "data"))
ROUNDS = 3
SECOND_RELEASE = "5dc5dd6"
KIT = ("--kit=gf180", "--device=nfet_03v3")  # by default 4 widths, 6 lengths and 3 temperatures


def least(*arguments: object, path: Path | None = None) -> float:
    return min(seconds(*arguments, path=path) for _ in range(ROUNDS))


def main() -> int:
    if not DATA.is_dir():
        print("not measured: set PINCHOFF_DATA to the folder that holds ihp/ (docs/data.md)")
        return 0
    prepare()
    met = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        release, card = unpack_release(folder, SECOND_RELEASE), f"--output={folder / 'card.lib'}"
        ours = {data: least("fit", DATA / data, card) for data in ("ihp/nmos", "ihp/pmos")}
        if release:
            seconds("build", "-o", folder / "peer.osdi", path=release)
            for data, time in ours.items():
                peer = least("fit", DATA / data, card, path=release)
                met.append(verdict(f"fit of {data}, second release", time, peer, longer=1.5))
        else:
            print("Not timed: the second release, which needs this project's git history")
        root = Path(os.environ.get("PDK_ROOT", DATA / "kits"))
        if root.is_dir():
            kit = seconds("fit", *KIT, f"--pdk-root={root}", card)
            met.append(
                verdict("fit of a kit's device, IHP folder", kit, ours["ihp/nmos"], longer=3)
            )
        else:
            print("Not timed: a kit's device; set PDK_ROOT")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
