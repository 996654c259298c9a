"""A kit's twin as it is stored: its fitted cards, and what the kit's random draws do to them."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from pinchoff.base.errors import InputError, check_format, inside, unknown_name, warn
from pinchoff.base.files import FileName, read_text, write_text
from pinchoff.base.resources import cache_dir, twins_dir
from pinchoff.base.schema import Record, convert
from pinchoff.models.card import Card, CardInfo
from pinchoff.models.draws import Distribution
from pinchoff.models.kit import Kit, KitDevice, find_kit, kit_digest, read_kit
from pinchoff.models.model import Model
from pinchoff.models.sources import checked_settings
from pinchoff.models.twin_bins import Bins

TWIN_FORMAT = STATISTICS_FORMAT = 2
# Each is 1 for the smallest transistor, and falls with its length, finger, width or area.
SHAPES = {
    "l": "{lmin}/max({l},{lmin})",
    "f": "{wmin}/max({w}/{nf},{wmin})",
    "w": "{wmin}/max({w},{wmin})",
    "a": "sqrt({lmin}*{wmin}/({l}*{w}))",
}
_File = TypeVar("_File")


@dataclass(frozen=True)
class TwinCards:
    """One card for each corner and device, as `cards[corner][device]`, and likewise its `bins`.

    `variants[corner][device][label]` is the card for settings that change the
    kit's model. A label lists them, as "rfmode=1,pre_layout=0".
    """

    kit: str
    revision: str
    licence: str
    digest: str
    cards: Mapping[str, Mapping[str, Card]]
    variants: Mapping[str, Mapping[str, Mapping[str, Card]]] = field(default_factory=dict)
    bins: Mapping[str, Mapping[str, Bins]] = field(default_factory=dict)

    @classmethod
    def of(cls, about: Sequence[str], entries: Sequence["TwinEntry"]) -> "TwinCards":
        """Gather the entries of a kit with this name, revision, licence and digest."""
        tables: list[dict[str, dict[str, Any]]] = [{}, {}, {}]
        for entry in entries:
            with inside(f"{entry.device} at {entry.corner}"):
                for table, part in zip(tables, entry.unpacked(), strict=True):
                    table.setdefault(entry.corner, {})[entry.device] = part
        kit, revision, licence, digest = about
        return cls(kit, revision, licence, digest, *tables)

    def of_device(self, corner: str, device: str) -> tuple[Card, Mapping[str, Card], Bins]:
        """Return a device's card, variants and bins."""
        variants = self.variants.get(corner, {}).get(device, {})
        return self.cards[corner][device], variants, self.bins.get(corner, {}).get(device, Bins())


class _Variant(Record, frozen=True):
    parameters: dict[str, float]
    errors: dict[str, Any]


class TwinEntry(Record, frozen=True):
    """One device at one corner, as plain data. Of each variant, it holds only what differs."""

    corner: str
    device: str
    parameters: dict[str, float]
    info: CardInfo
    variants: dict[str, _Variant]
    bins: Bins = Bins()

    @classmethod
    def of(cls, corner: str, card: Card, variants: Mapping[str, Card], bins: Bins) -> "TwinEntry":
        """Undo `unpacked`."""
        changes = {
            label: _Variant(
                {
                    name: value
                    for name, value in one.parameters.items()
                    if value != card.value(name)
                },
                dict(one.info.errors),
            )
            for label, one in variants.items()
        }
        return cls(corner, card.name, dict(card.parameters), card.info, changes, bins)

    def unpacked(self) -> tuple[Card, dict[str, Card], Bins]:
        """Return the card, its variants and its bins."""
        variants = {
            label: Card(
                self.device, self.parameters | one.parameters, replace(self.info, errors=one.errors)
            )
            for label, one in self.variants.items()
        }
        return Card(self.device, self.parameters, self.info), variants, self.bins


class DrawEffect(Record, frozen=True):
    """What one standard deviation of a draw, of one `kind` of statistics, does to a device.

    A `shared` draw is made once for the circuit, and any other for each transistor. `dvt` is the
    rise of the threshold in volts, and `gain` and `cox` the relative rises of the current and of
    the gate's capacitance. Each is a sum of weights on products of the shapes in `SHAPES`, with ""
    for none. All are divided by the root of each of the subcircuit's parameters in `divisors`.
    """

    kind: str
    device: str
    draw: str
    shared: bool
    dvt: dict[str, float]
    gain: dict[str, float]
    cox: float
    divisors: list[str]
    distribution: Distribution = "gauss"


class _CardsFile(Record, frozen=True):
    kit: str
    revision: str
    licence: str
    digest: str
    cards: list[TwinEntry]


class _StatisticsFile(Record, frozen=True):
    effects: list[DrawEffect]


def write_twin(path: FileName, twin: TwinCards) -> None:
    """Write the cards as JSON, one a line: whole, or not at all."""
    about = {key: getattr(twin, key) for key in ("kit", "revision", "licence", "digest")}
    entries = [
        TwinEntry.of(corner, *twin.of_device(corner, device))
        for corner, cards in twin.cards.items()
        for device in cards
    ]
    _write(Path(path), {"format": TWIN_FORMAT, **about}, "cards", entries)


def read_twin(path: FileName) -> TwinCards:
    """Return the cards that `write_twin` stored."""
    top = _read(Path(path), _CardsFile, TWIN_FORMAT, "cards")
    with inside(str(path)):
        return TwinCards.of([top.kit, top.revision, top.licence, top.digest], top.cards)


def write_statistics(path: Path, effects: Sequence[DrawEffect]) -> None:
    """Write the effects as JSON, one a line."""
    _write(path, {"format": STATISTICS_FORMAT}, "effects", effects)


def read_statistics(path: Path) -> list[DrawEffect]:
    """Return what `write_statistics` stored."""
    return _read(path, _StatisticsFile, STATISTICS_FORMAT, "statistics").effects


def statistics_file(cards: Path) -> Path:
    """Return where the statistics that go with a file of fitted cards are."""
    return cards.with_suffix(".statistics")


def _write(path: Path, about: Mapping[str, object], key: str, rows: Sequence[Record]) -> None:
    lines = ",\n".join(msgspec.json.encode(row).decode() for row in rows)
    write_text(path, f'{json.dumps(about)[:-1]}, "{key}": [\n{lines}\n]}}\n')


def _read(path: Path, kind: type[_File], newest: int, what: str) -> _File:
    text = read_text(path)
    with inside(str(path)):
        try:
            top = msgspec.json.decode(text, type=dict[str, Any])
        except (ValueError, RecursionError) as error:
            raise InputError(f"not the {what} of a twin: {error}") from None
        check_format(convert(top.pop("format", None), int, "format"), newest)
        return convert(top, kind)


def shipped_twin(kit: str) -> TwinCards | None:
    """Return the cards that come with Pinchoff for the kit of that name, if any do."""
    path = twins_dir() / f"{kit}.json"
    return read_twin(path) if path in twins_dir().glob("*.json") else None


def installed_kit(kit: Kit, pdk_root: FileName | None = None) -> Path | None:
    """Return the folder of a kit's models. A shipped twin does without, unless a root is named."""
    try:
        return find_kit(kit, pdk_root)
    except InputError:
        if pdk_root or not kit.is_shipped:
            raise
        return None


def refit_file(kit: Kit, digest: str) -> Path:
    """Return where the user's own fit of an installed kit is kept."""
    key = hashlib.sha256((digest + read_text(kit.file)).encode()).hexdigest()[:16]
    return cache_dir() / "twins" / f"{kit.name}-{key}.json"


def fitted_cards(kit: Kit, pdk_root: FileName | None = None) -> tuple[TwinCards, Path | None]:
    """Return the user's own fit of the installed kit, with its file, or else the shipped one."""
    digest = kit_digest(kit, pdk_root) if installed_kit(kit, pdk_root) else None
    if digest and (own := refit_file(kit, digest)).is_file():
        return read_twin(own), own
    if not (shipped := shipped_twin(kit.name) if kit.is_shipped else None):
        name = kit.name if kit.is_shipped else kit.file
        raise InputError(f"{kit.title} has no twin as it is now; run `pinchoff twin {name} -o DIR`")
    if digest not in (None, shipped.digest):
        warn(
            f"the installed {kit.title} differs from the one that its twin was fitted to "
            f"({shipped.revision}); `pinchoff twin {kit.name} --refit -o DIR` fits it afresh"
        )
    return shipped, None


def twin_model(given: KitDevice) -> Model:
    """Return the card of the device's twin, with the kit's bins and its symbol's diffusions."""
    kit = read_kit(given.kit)
    device = kit.device(given.device)
    options = {option.lower() for option in checked_settings(given.options, "options")}
    others = options - {"wnflag=0", "wnflag=1"}
    for name, value in ("params", given.params), ("options", others), ("osdi", given.osdi):
        if value:
            raise InputError(f"{name} cannot act on a twin, which is a fitted card")
    twin = fitted_cards(kit, given.pdk_root)[0]
    corners = {section.lower(): name for name, section in kit.corners.items()}
    if (corner := corners.get(given.corner.lower(), given.corner.lower())) not in twin.cards:
        unknown = unknown_name("corner", given.corner, twin.cards)
        raise InputError(f"{unknown} (the twin has {', '.join(twin.cards)})")
    card, _, bins = twin.of_device(corner, device.name)
    model, own = Model.of_card(card), device.placement
    bins = bins.changed(by_finger=bins.by_finger or "wnflag=1" in options)
    placement = replace(
        model.placement,
        diffusion=own.diffusion,
        widest=own.widest,
        total_width=not bins.by_finger,
        offsets=bins if bins.terms else None,
    )
    origin = {"kit": kit.name if kit.is_shipped else kit.file, "corner": given.corner, "twin": True}
    return replace(model, placement=placement, origin=origin | {"options": sorted(options)})
