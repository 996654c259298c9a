"""Time to record and to check each shipped card's default suite and each kit under $PDK_ROOT."""

import sys
import tempfile
from pathlib import Path

from _timing import seconds
from pinchoff import InputError, build_plugin
from pinchoff.models.card_file import shipped_cards
from pinchoff.models.kit import find_kit, kit_plugins, read_kit, shipped_kits

LIMIT = 5.0  # seconds a card
KIT_LIMIT, KIT_BYTES = 60.0, 5e6


def kits_pass() -> bool:
    passed = True
    for kit in shipped_kits():
        try:
            kit_plugins(read_kit(kit), find_kit(read_kit(kit)))
        except InputError as error:
            print(f"{kit:<18}not measured: {error}")
            continue
        with tempfile.TemporaryDirectory() as folder:
            times = [seconds("baseline", "--kit", kit, "-o", folder), seconds("check", folder)]
            size = sum(path.stat().st_size for path in Path(folder).rglob("*.toml"))
        print(f"{kit:<18}{''.join(f'{t:8.2f} s' for t in times)}{size / 1e3:17.0f} kB")
        passed &= times[1] < KIT_LIMIT and size < KIT_BYTES
    print(f"a kit's limits: {KIT_LIMIT:g} s to check, and {KIT_BYTES / 1e6:g} MB")
    return passed


def main() -> int:
    build_plugin()
    slowest = 0.0
    print(f"{'card':<18}{'baseline':>10}{'check':>10}{'one job':>10}{'size':>10}")
    for card in shipped_cards():
        with tempfile.TemporaryDirectory() as folder:
            times = [
                seconds("baseline", card, "-o", folder),
                seconds("check", folder),
                seconds("check", folder, "--jobs", "1"),
            ]
            size = sum(path.stat().st_size for path in Path(folder).iterdir())
        print(f"{card:<18}{''.join(f'{t:8.2f} s' for t in times)}{size / 1e3:7.0f} kB")
        slowest = max(slowest, *times)
    print(f"slowest {slowest:.2f} s (limit {LIMIT:g})")
    return 0 if kits_pass() and slowest < LIMIT else 1


if __name__ == "__main__":
    sys.exit(main())
