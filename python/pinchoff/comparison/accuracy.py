"""`compare --data`: the errors of any card against measurements."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from pinchoff.base.errors import InputError
from pinchoff.base.files import FileName
from pinchoff.data.readers import ReadOptions
from pinchoff.fitting.measurements import gather
from pinchoff.fitting.scoring import Score, error_lines, score
from pinchoff.models.card import Card
from pinchoff.models.card_file import CardLike, load_card


@dataclass(frozen=True)
class DataComparison:
    """A card's errors against the measurements that `data` describes.

    `errors` is laid out as a fit's. `devices` has each device's own, where it has points for them.
    The field that starts with an underscore serves the report and may change.
    """

    card: Card
    data: str
    errors: Mapping[str, Mapping[str, float]]
    devices: Mapping[str, Mapping[str, float]]
    skipped: Mapping[str, str]
    notes: Sequence[str]
    _score: Score = field(repr=False)

    def __repr__(self) -> str:
        return "\n".join([f"{self.card.name} against {self.data}", *error_lines(self.errors)])


def compare_data(
    card: CardLike,
    data: FileName | Iterable[FileName],
    *,
    exclude: Iterable[str] = (),
    w: float | str | None = None,
    l: float | str | None = None,
    temp: float | str | None = None,
    polarity: int | str | None = None,
    reading: ReadOptions | None = None,
) -> DataComparison:
    """Simulate files and folders of measurements in ngspice, and return the card's errors.

    The arguments are those of `fit`. No device is left out unless `exclude` names it.
    """
    loaded = load_card(card)
    measured, source = gather(
        data, exclude, {"w": w, "l": l, "temp": temp}, polarity, reading=reading
    )
    scored = score(loaded, measured)
    errors = {group: table for group, table in scored.errors.items() if table}
    if not errors:
        raise InputError(f"{source} has no point above the noise to compare {loaded.name} with")
    count = len(scored.devices)
    return DataComparison(
        card=loaded,
        data=f"{source}: {count} device{'s' if count > 1 else ''}" if count else source,
        errors=errors,
        devices={
            device.points.label: {k: v for k, v in device.errors.items() if math.isfinite(v)}
            for device in scored.devices
        },
        skipped={str(entry.file): entry.reason for entry in measured.skipped},
        notes=measured.notes,
        _score=scored,
    )
