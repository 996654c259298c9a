"""Many devices and corners of one design kit, for the jobs that cover a kit."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from fnmatch import fnmatch

from pinchoff.base.files import FileName
from pinchoff.models.kit import KitDevice
from pinchoff.models.kit_file import Kit
from pinchoff.models.settings import Params


@dataclass(frozen=True)
class WholeKit:
    """A design kit, for `baseline` and `qa_kit`. The other arguments are those of `KitDevice`.

    `devices` narrows it by names or patterns such as "nfet_*", and `corners` by names or "all".
    """

    kit: FileName
    _: KW_ONLY
    devices: str | Sequence[str] = ()
    corners: str | Sequence[str] = ()
    pdk_root: FileName | None = None
    osdi: FileName | Sequence[FileName] = ()
    params: Params | None = field(default=None, hash=False)
    options: str | Sequence[str] = ()
    twin: bool = False


def listed(names: str | Sequence[str]) -> list[str]:
    """Return names that were given in a list, with commas, or both; each once, in lower case."""
    text = names if isinstance(names, str) else ",".join(names)
    return list(dict.fromkeys(text.lower().replace(",", " ").split()))


def chosen_devices(kit: Kit, patterns: str | Sequence[str]) -> list[str]:
    """Return the names of the devices that match; with no pattern, all."""
    found = []
    for pattern in listed(patterns) or ["*"]:
        found += [name for name in kit.devices if fnmatch(name, pattern)] or [
            kit.device(pattern).name
        ]
    return list(dict.fromkeys(found))


def chosen_corners(kit: Kit, names: str | Sequence[str], usual: str) -> list[str]:
    """Return the corners that are named, or else the `usual` ones."""
    corners = listed(names) or [usual]
    return list(kit.corners) if "all" in corners else corners


def one_device(whole: WholeKit, device: str, corner: str) -> KitDevice:
    """Return one device of the kit, in one corner."""
    shared = {
        name: getattr(whole, name) for name in ("pdk_root", "osdi", "params", "options", "twin")
    }
    return KitDevice(whole.kit, device, corner=corner, **shared)
