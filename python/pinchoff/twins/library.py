"""The model files of a twin: entry files named like the kit's, and the parts that they load."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from pinchoff.base.files import read_text
from pinchoff.models.kit_file import Kit, Transistor
from pinchoff.models.spice_text import numbered
from pinchoff.models.twin_cards import TwinCards
from pinchoff.twins.interface import Corner, Interface
from pinchoff.twins.remainder import Parts, Remainder, without_subcircuits
from pinchoff.twins.statistics import Statistics
from pinchoff.twins.subcircuits import shared_draws_text, transistor_text

PARTS = "parts"
_PIVOTS = (
    "* Without this, ngspice's default solver finds no operating point for a long ring.\n"
    ".option pivrel=0.5\n"
)


@dataclass(frozen=True)
class TwinLibrary:
    """All that the files are made from. `installed` is the folder of the kit's models, if any."""

    kit: Kit
    interface: Interface
    cards: TwinCards
    statistics: Statistics
    installed: Path | None

    @property
    def entries(self) -> dict[str, list[Transistor]]:
        """The files that users name, with the devices of each."""
        found: dict[str, list[Transistor]] = {}
        for device in self.kit.devices.values():
            found.setdefault(device.library or device.include[-1], []).append(device)
        return found

    def files(self) -> dict[str, str]:
        """Return every file's text, by its path within the twin's folder."""
        parts = Parts()
        found = dict(self._companions(parts))
        for entry, devices in self.entries.items():
            rest = Remainder(self.installed / entry, parts) if self.installed else None
            found[Path(entry).name] = self._header() + "".join(self._entry(devices, rest, parts))
        return found | {f"{PARTS}/{name}": text for name, text in parts.items()}

    def _header(self) -> str:
        source = ", ".join(filter(None, [self.cards.revision, self.cards.licence]))
        about = f"Pinchoff's twin of {self.kit.title}" + f", fitted to {source}" * bool(source)
        return f"* {' '.join(about.split())}.\n* A twin is for exploring. Sign off with the kit.\n"

    def _entry(
        self, devices: Sequence[Transistor], rest: Remainder | None, parts: Parts
    ) -> Iterator[str]:
        replaced = [name for device in devices for name in device.models]
        made: dict[tuple[object, ...], str] = {}

        def loaded(section: str | None) -> str:
            corner = self.interface.sections.get(section or "")
            if corner and corner.name not in self.cards.cards:
                corner = None
            if rest:
                text = f".include {rest.part(section, replaced if corner else ())}\n"
            else:
                text = self._switches(corner) if corner else ""
            if corner:
                if (key := (corner.name, corner.statistics)) not in made:
                    made[key] = parts.add(f"twin_{corner.name}", self._transistors(devices, corner))
                text += f".include {made[key]}\n"
            return text

        if not devices[0].library:
            yield f".include {PARTS}/{parts.add('all', loaded(None))}\n"
            return
        described = [*self.interface.sections, *self.interface.other_sections]
        for section in rest.names if rest else described:
            part = parts.add(section, f"* One section\n.lib all\n{loaded(section)}.endl all\n")
            yield f"\n.lib {section}\n.lib {PARTS}/{part} all\n.endl {section}\n"

    def _transistors(self, devices: Sequence[Transistor], corner: Corner) -> str:
        effects = {
            device.name: {
                kind: self.statistics.get(kind, {}).get(device.name, ())
                for kind in corner.statistics
            }
            for device in devices
        }
        every = (one for kinds in effects.values() for some in kinds.values() for one in some)
        texts = [self._header() + _PIVOTS + shared_draws_text(every)]
        for device in devices:
            variants = self.cards.variants.get(corner.name, {}).get(device.name, {})
            cards = {"": self.cards.cards[corner.name][device.name], **variants}
            texts.append(transistor_text(device, self.interface, cards, effects[device.name]))
        return "\n".join(texts)

    def _switches(self, corner: Corner) -> str:
        """Return what a section of the kit would have set, for when there is no kit."""
        device = next(iter(self.kit.devices.values()))
        scale = f".option scale={device.placement.unit:g}\n" * (device.placement.unit != 1)
        defaults = {} if device.include else self.interface.switches
        return scale + _params({**defaults, **corner.switches})

    def _companions(self, parts: Parts) -> Iterator[tuple[str, str]]:
        """Yield the kit's other files, so that this folder can stand for the kit's."""
        included = {name for device in self.kit.devices.values() for name in device.include}
        if not self.installed:
            switches = self._header() + _params(self.interface.switches)
            yield from ((Path(name).name, switches) for name in included)
            return
        suffixes = {Path(entry).suffix for entry in self.entries}
        models = [name for device in self.kit.devices.values() for name in device.models]
        for path in sorted(self.installed.iterdir()) if self.kit.is_shipped else ():
            if path.suffix in suffixes and path.is_file() and path.name not in self.entries:
                lines = numbered(text := read_text(path))
                if without_subcircuits(lines, models) == lines:
                    yield path.name, text
        for name in sorted(included - self.entries.keys()):
            part = Remainder(self.installed / name, parts).part(None, models)
            yield Path(name).name, f"{self._header()}.include {PARTS}/{part}\n"


def _params(values: Mapping[str, str]) -> str:
    return "".join(f".param {name}={value}\n" for name, value in values.items())
