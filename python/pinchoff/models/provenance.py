"""The attributes by which a stored result says what it is, and where it came from."""

from collections.abc import Iterable
from pathlib import Path

from pinchoff import __version__
from pinchoff.models.card_file import cards_text
from pinchoff.models.model import Model
from pinchoff.ngspice.pool import find_library
from pinchoff.toolchain.compiler import compiler_version, is_verilog, source_hash

# Raise a kind's version when a reader of the old layout would misread the new one.
FORMAT_VERSIONS = {"sweep": 1, "table": 1, "campaign": 1}


def describe_format(kind: str) -> dict[str, str | float]:
    """Return the attributes that say what kind of result this is, and in which layout."""
    return {"kind": kind, "format_version": FORMAT_VERSIONS[kind]}


def describe_model(model: Model, *, simulated: bool = True) -> dict[str, str | float]:
    """Return the attributes that say which model and tools a stored result came from."""
    facts: dict[str, str | float] = {"model": model.name, "polarity": model.polarity}
    facts |= tool_versions(model.sources.plugins, simulated=simulated)
    if model.card:
        edited = {"plugin": str(model.card.plugin)} if model.card.plugin else {}
        return facts | {"card": cards_text([model.card]), **edited}
    lines = [f".lib {p} {part}" if part else f".include {p}" for p, part in model.sources.files]
    lines += [f"osdi {plugin}" for plugin in model.sources.plugins]
    lines += [*model.sources.text.splitlines(), *(f".option {o}" for o in model.sources.options)]
    lines += [f"set {setting}" for setting in model.sources.startup]
    return facts | {"foreign_model": "\n".join([*lines, model.placement.template])}


def tool_versions(plugins: Iterable[Path], *, simulated: bool = True) -> dict[str, str]:
    """Return the versions that a result of these plugins depends on, to be stored with it."""
    versions = {"pinchoff_version": __version__}
    if simulated:
        versions["ngspice_version"] = str(find_library().version)
    if simulated and (sources := list(filter(is_verilog, plugins))):
        hashes = " ".join(map(source_hash, sources))
        versions |= {"compiler_version": compiler_version(), "source_hash": hashes}
    return versions
