"""Refitting the shipped twins: `python -m pinchoff.twins.shipping [KIT ...]`, or `make twins`."""

import sys

from pinchoff.base.errors import PinchoffError
from pinchoff.base.resources import twins_dir
from pinchoff.models.kit_file import read_kit, shipped_kits
from pinchoff.models.twin_cards import write_twin
from pinchoff.twins.fitting import fit_twin
from pinchoff.twins.sensitivity import measure_statistics
from pinchoff.twins.statistics import statistics_file, write_statistics


def main() -> None:
    """Fit the kits that are named, or all, from under $PDK_ROOT."""
    try:
        for kit in sys.argv[1:] or shipped_kits():
            twin = fit_twin(kit)
            path = twins_dir() / f"{twin.kit}.json"
            write_twin(path, twin)
            write_statistics(statistics_file(path), measure_statistics(read_kit(kit)))
    except PinchoffError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
