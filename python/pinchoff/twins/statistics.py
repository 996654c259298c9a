"""What each of a kit's random draws does to a transistor, and the file that holds this."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from pinchoff.base.errors import InputError, check_format, inside
from pinchoff.base.files import read_text, write_text
from pinchoff.base.schema import Section

STATISTICS_FORMAT = 1


@dataclass(frozen=True)
class Effect:
    """The effect of one standard deviation of a draw.

    A `shared` draw is made once for the circuit, and any other for each transistor. `dvt` is the
    rise of the threshold in volts, and `gain` and `cox` the relative rises of the current and of
    the gate's capacitance. Each is a sum of weights on products of the shapes in `SHAPES`, with ""
    for none. All are divided by the root of each of the subcircuit's parameters in `divisors`.
    """

    draw: str
    shared: bool
    dvt: Mapping[str, float]
    gain: Mapping[str, float]
    cox: float
    divisors: Sequence[str]


# Each is 1 for the smallest transistor, and falls with its length, finger, width or area.
SHAPES = {
    "l": "{lmin}/max({l},{lmin})",
    "f": "{wmin}/max({w}/{nf},{wmin})",
    "w": "{wmin}/max({w},{wmin})",
    "a": "sqrt({lmin}*{wmin}/({l}*{w}))",
}
# By kind of statistics, then by device.
Statistics = Mapping[str, Mapping[str, Sequence[Effect]]]


def write_statistics(path: Path, statistics: Statistics) -> None:
    """Write the effects as JSON, one a line."""
    lines = ",\n".join(
        json.dumps({"kind": kind, "device": device} | asdict(effect), separators=(",", ":"))
        for kind, devices in statistics.items()
        for device, effects in devices.items()
        for effect in effects
    )
    write_text(path, f'{{"format": {STATISTICS_FORMAT}, "effects": [\n{lines}\n]}}\n')


def read_statistics(path: Path) -> Statistics:
    """Return what `write_statistics` stored."""
    text = read_text(path)
    found: dict[str, dict[str, list[Effect]]] = {}
    with inside(str(path)):
        try:
            top = Section(json.loads(text))
            check_format(top.whole("format", least=1), STATISTICS_FORMAT)
            for entry in top.tables("effects"):
                devices = found.setdefault(entry.pop("kind"), {})
                devices.setdefault(entry.pop("device"), []).append(Effect(**entry))
        except (json.JSONDecodeError, TypeError, KeyError) as error:
            raise InputError(f"not the statistics of a twin: {error}") from None
    return found


def statistics_file(cards: Path) -> Path:
    """Return where the statistics that go with a file of fitted cards are."""
    return cards.with_suffix(".statistics")
