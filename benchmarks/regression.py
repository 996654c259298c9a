"""Time to record and to check each shipped card's default suite, as a user's command."""

import sys
import tempfile
from pathlib import Path

from _timing import seconds
from pinchoff import build_plugin
from pinchoff.models.card_file import shipped_cards

LIMIT = 5.0  # seconds a card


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
    return 0 if slowest < LIMIT else 1


if __name__ == "__main__":
    sys.exit(main())
