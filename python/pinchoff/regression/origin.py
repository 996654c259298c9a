"""Where a baseline's model came from, so that a check can read it from there again."""

import os
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.files import read_text
from pinchoff.base.resources import source_dir
from pinchoff.base.schema import Table, take, take_list
from pinchoff.engines.setup import tool_versions
from pinchoff.models.card import Card
from pinchoff.models.card_file import locate_card, parse_card, shipped_cards
from pinchoff.models.foreign import ForeignModel, Model, ModelLike
from pinchoff.models.parameters import parameter_table
from pinchoff.regression.files import file_records, fingerprint, relative_path, spice_files
from pinchoff.regression.suite import Circuit, Suite


def origin_table(given: ModelLike, model: Model, home: Path) -> Table:
    """Say where to find the model that was loaded from `given`."""
    if isinstance(model, ForeignModel):
        return {
            "name": model.name,
            "instance": model.instance,
            "include": [relative_path(path, home) for path in model.include],
            "lib": [{"file": relative_path(p, home), "section": name} for p, name in model.lib],
            "osdi": [relative_path(path, home) for path in model.osdi],
            "polarity": model.polarity,
        }
    if not isinstance(given, str | os.PathLike):
        return {"name": model.name, "recorded_copy": True}
    path = locate_card(given)[0]
    if str(given).lower() == model.name and shipped_cards().get(model.name) == path:
        return {"name": model.name, "shipped": True}
    return {"name": model.name, "file": relative_path(path, home)}


def reload_model(origin: Table, inputs: Table, home: Path) -> Model:
    """Return the model as it is today, or the recorded copy of a card that was made in Python."""
    name = take(origin, "name", str)
    if origin.get("recorded_copy") and "card" in inputs:
        return Card(name, inputs["card"])
    if "instance" in origin:
        sections = take_list(origin, "lib", dict)
        return ForeignModel(
            take(origin, "instance", str),
            include=[home / file for file in take_list(origin, "include", str)],
            lib=[(home / take(s, "file", str), take(s, "section", str)) for s in sections],
            osdi=[home / file for file in take_list(origin, "osdi", str)],
            polarity=take(origin, "polarity", int),
        )
    path = shipped_cards().get(name) if origin.get("shipped") else home / take(origin, "file", str)
    if path is None:
        raise InputError(f"{name} is no longer a shipped card; name its successor with --card")
    return parse_card(read_text(path), name, str(path))


def uses_our_plugin(circuit: Circuit) -> bool:
    """Tell whether a deck may hold a Pinchoff card; if not, it needs no compiler."""
    return any("pinchoff" in text.lower() for text in spice_files([circuit.file]).values())


def describe_inputs(model: Model | None, suite: Suite, home: Path) -> Table:
    """Return all that the results depend on, to explain a later change."""
    ours = isinstance(model, Card) or any(map(uses_our_plugin, suite.circuits))
    inputs: Table = {"tools": tool_versions(ours=ours)}
    inputs["tools"].pop("source_hash", None)
    if ours:
        sources = sorted(source_dir().glob("*.va*"))
        inputs["source"] = {path.name: fingerprint(read_text(path).encode()) for path in sources}
    if isinstance(model, Card):
        unset = [p for p in parameter_table().values() if p.name not in model.parameters]
        inputs["card"] = dict(model.parameters)
        inputs["defaults"] = {parameter.name: parameter.default for parameter in unset}
    netlists = [circuit.file for circuit in suite.circuits]
    plugins = [path for circuit in suite.circuits for path in circuit.osdi]
    if isinstance(model, ForeignModel):
        netlists += [*model.include, *(path for path, _ in model.lib)]
        plugins += model.osdi
    if netlists:
        inputs["files"] = file_records(netlists, plugins, home)
    return inputs
