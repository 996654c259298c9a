"""Campaigns: transistors or circuits over corners, temperatures and Monte Carlo samples.

Here is what the two kinds have in common.
"""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypedDict

from msgspec import Meta, field

from pinchoff.base.errors import InputError, check_format, inside
from pinchoff.base.files import FileName, check_destinations, read_text
from pinchoff.base.schema import Record, Table, check_unique, convert, parse_toml
from pinchoff.models.kit import Kit, read_kit, shipped_kits
from pinchoff.models.points import Array, to_axis

if TYPE_CHECKING:
    import xarray as xr

    from pinchoff.campaigns.circuits import Datasheet
    from pinchoff.campaigns.transistors import TransistorResult

CAMPAIGN_FORMAT = 2
NOTHING_VARIES = "nothing varies: set monte_carlo.mismatch or monte_carlo.global to true"
Count = Annotated[int, Meta(ge=1)]
_NAME = re.compile(r"\w[\w.+-]{0,39}")
_OF_CIRCUITS = ("circuit", "benches", "params", "limits")
_SINCE_FORMAT_2 = ("circuit", "benches", "kit", "devices", "models", "twin")
_MAX_BYTES = 2**20


class Workers(TypedDict, total=False):
    """The options of `run_batch` that the caller gives."""

    jobs: int | None
    cluster: str | None
    timeout: float | None


class MonteCarlo(Record, frozen=True):
    """The table `[monte_carlo]`. `mismatch` and `global` switch a kit's own statistics."""

    samples: Count
    seed: Annotated[int, Meta(ge=0)] = 0
    mismatch: bool = True
    global_: bool = field(default=False, name="global")

    def statistics(self, kit: Kit) -> list[str]:
        """Return the kinds of the kit's statistics that are on."""
        switches = {"mismatch": self.mismatch, "global": self.global_}
        kinds = [kind for kind, is_on in switches.items() if is_on]
        if sum(bool(kit.statistics[k].section) for k in kinds if k in kit.statistics) > 1:
            raise InputError(f"{kit.name} has no section with both kinds; add mismatch = false")
        return kinds


@dataclass(frozen=True)
class CampaignFile:
    """A campaign's file, and what the caller adds to it. `twin` overrides the file's own."""

    path: Path
    text: str
    top: Table
    pdk_root: FileName | None = None
    twin: bool | None = None

    @property
    def is_of_circuits(self) -> bool:
        """Whether it names netlists rather than transistors."""
        return self.top["format"] > 1 and not self.top.keys().isdisjoint(_OF_CIRCUITS)

    def beside(self, name: str) -> Path:
        """Return a file that the campaign names."""
        return self.path.absolute().parent / os.path.expanduser(name.strip())  # noqa: PTH111

    def kit(self, name: str | None) -> Kit | None:
        """Return the kit of a name or a file, if one is given."""
        if name is None:
            return None
        is_file = name.strip().lower() not in shipped_kits() and re.search("[./]", name)
        return read_kit(self.beside(name) if is_file else name.strip())

    def twin_folder(self, given: bool | str, kit: Kit | None) -> Path | None:
        """Return the twin's folder if one is to be used: that which is named, or the kit's own."""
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


def read_campaign(
    path: Path, pdk_root: FileName | None = None, twin: bool | None = None
) -> CampaignFile:
    """Read a campaign's file, as far as its format."""
    text = read_text(path, _MAX_BYTES)
    top = parse_toml(text, path)
    with inside(str(path)):
        if "format" not in top:
            raise InputError(f"a campaign starts with the line: format = {CAMPAIGN_FORMAT}")
        check_format(convert(top["format"], Count, "format"), CAMPAIGN_FORMAT)
        for key in _SINCE_FORMAT_2:
            if key in top and top["format"] == 1:
                raise InputError(f"{key} needs format = 2")
    return CampaignFile(path, text, top, pdk_root, twin)


def temperatures(given: object) -> Array:
    """Return the temperatures in Celsius."""
    temps = to_axis(given, "temp")
    check_unique([f"{temp:.12g}" for temp in temps], "temp holds {} twice")
    return temps


def check_names(names: Iterable[str], kind: str) -> None:
    """Refuse what cannot be the name of a corner or a bench."""
    for name in names:
        if not _NAME.fullmatch(name):
            raise InputError(f"{name[:60]!r} cannot name a {kind}: use letters, digits and _")


def campaign(
    file: FileName,
    *,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
    pdk_root: FileName | None = None,
) -> "xr.Dataset":
    """Run the campaign that a TOML file describes.

    For transistors it returns their curves, figures and statistics; for circuits a row for each
    run, with the verdict as the attribute `passed`. It uses `jobs` local processes (by default one
    a core), or the Dask scheduler at the address `cluster`. `timeout` limits each simulation, in
    seconds, and `pdk_root` replaces $PDK_ROOT. A run that was broken off resumes.
    What fails is NaN, has its reason in the variable `failure`, and raises a warning.
    """
    workers = Workers(jobs=jobs, cluster=cluster, timeout=timeout)
    with running(read_campaign(Path(file), pdk_root), workers) as result:
        result.warn_of_failures()
        dataset = result.dataset()
        for variable in dataset.data_vars.values():
            variable.data = variable.data.copy()  # Curves were on disk.
        return dataset


def running(
    file: CampaignFile, workers: Workers, benches: Sequence[str] = (), outputs: Sequence[Path] = ()
) -> "AbstractContextManager[Datasheet | TransistorResult]":
    """Check a campaign, and that its outputs overwrite no input; the `with` block has its result.

    The checkpoints are kept until that block, which saves the result, has ended well.
    """
    if file.is_of_circuits:
        from pinchoff.campaigns import circuit_file, circuits

        study = circuit_file.read_study(file, benches)
        check_destinations(outputs, study.files)
        return circuits.running_circuits(study, workers)
    from pinchoff.campaigns import transistor_file, transistors

    plan = transistor_file.read_plan(file)
    check_destinations(outputs, plan.files)
    return transistors.running_transistors(plan, workers)
