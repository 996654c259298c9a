"""What the files of transistor and circuit campaigns have in common."""

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

from pinchoff.base.errors import InputError, check_format
from pinchoff.base.files import FileName, read_text
from pinchoff.base.schema import Section, check_unique, parse_toml
from pinchoff.models.kit_file import STATISTICS, Kit, Switch, read_kit, shipped_kits
from pinchoff.models.points import Array, to_axis

CAMPAIGN_FORMAT = 2
_NAME = re.compile(r"\w[\w.+-]{0,39}")
_OF_CIRCUITS = ("circuit", "benches", "params", "limits")
_MAX_BYTES = 2**20
_SEEDS = 2**31 - 1  # A prime; ngspice takes any seed from 1 to this.
_STRIDE = 1_327_217_885


@dataclass(frozen=True)
class Source:
    """A campaign's file, and what the caller adds to it. `twin` overrides the file's own."""

    path: Path
    text: str
    top: Section
    pdk_root: FileName | None = None
    twin: bool | None = None

    @property
    def is_of_circuits(self) -> bool:
        """Whether it names netlists rather than transistors."""
        return self.top["format"] > 1 and not self.top.keys().isdisjoint(_OF_CIRCUITS)

    def beside(self, name: str) -> Path:
        """Return a file that the campaign names."""
        return self.path.absolute().parent / os.path.expanduser(name.strip())  # noqa: PTH111

    def kit(self, table: Section) -> Kit | None:
        """Return the kit that a table names, if it does."""
        if "kit" not in table:
            return None
        name = table.take("kit", str).strip()
        is_file = name.lower() not in shipped_kits() and re.search("[./]", name)
        return read_kit(self.beside(name) if is_file else name)

    def twin_folder(self, table: Section, kit: Kit | None) -> Path | None:
        """Return the twin's folder if one is to be used: that which is named, or the kit's own."""
        given = table.get("twin", False)
        if not isinstance(given, bool | str):
            raise InputError("twin must be true, false or the folder of a twin")
        if not (given if self.twin is None else self.twin):
            return None
        if kit is None:
            raise InputError('a twin needs its kit: name one, as kit = "gf180"')
        if isinstance(given, str):
            if not any(self.beside(given).glob("*.osdi")):
                raise InputError(f"twin: {self.beside(given)} is no folder that `twin` wrote")
            return self.beside(given)
        from pinchoff.twins.folder import twin_folder

        return twin_folder(kit, self.pdk_root)


def read_source(path: Path, pdk_root: FileName | None = None, twin: bool | None = None) -> Source:
    """Read a campaign's file, as far as its format."""
    text = read_text(path, _MAX_BYTES)
    source = Source(path, text, parse_toml(text, path), pdk_root, twin)
    try:
        if "format" not in source.top:
            raise InputError(f"a campaign starts with the line: format = {CAMPAIGN_FORMAT}")
        check_format(version := source.top.whole("format", least=1), CAMPAIGN_FORMAT)
        for key in {"circuit", "benches", "kit", "devices", "models", "twin"} & source.top.keys():
            if version == 1:
                raise InputError(f"{key} needs format = 2")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return source


def temperatures(top: Section) -> Array:
    """Return the temperatures in Celsius."""
    temps = to_axis(top.get("temp", 27.0), "temp")
    check_unique([f"{temp:.12g}" for temp in temps], "temp holds {} twice")
    return temps


def named_tables(top: Section, key: str, kind: str) -> dict[str, Section]:
    """Return the sub-tables of corners or benches."""
    tables = top.table(key)
    for name in tables:
        if not _NAME.fullmatch(name):
            raise InputError(f"{name[:60]!r} cannot name a {kind}: use letters, digits and _")
    return {name: tables.table(name) for name in tables}


def kit_statistics(random: Section, kit: Kit) -> list[str]:
    """Return which of a kit's statistics `[monte_carlo]` switches on; by default, mismatch."""
    given = {kind: random[kind] for kind in STATISTICS if isinstance(random.get(kind), bool)}
    kinds = [kind for kind in STATISTICS if given.get(kind, kind == "mismatch")]
    if not kinds:
        raise InputError("nothing varies: set monte_carlo.mismatch or monte_carlo.global to true")
    if len(kinds) > 1 and all(kit.statistics.get(k, Switch("", {})).section for k in kinds):
        raise InputError(f"{kit.name} has no section with both kinds; add mismatch = false")
    return kinds


def sample_seed(seed: int, sample: int, owner: str = "") -> int:
    """Return the seed of ngspice for one sample. No two samples have the same."""
    start = int.from_bytes(hashlib.sha256(f"{seed} {owner}".encode()).digest()[:8])
    return (start + sample * _STRIDE) % _SEEDS or _SEEDS
