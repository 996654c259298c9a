"""Where a baseline's model came from, so that a check can read it from there again."""

from pathlib import Path

from pinchoff.base.files import FileName, read_text
from pinchoff.base.resources import source_dir
from pinchoff.base.schema import Section, Table
from pinchoff.models.card import Card
from pinchoff.models.loading import load_model, stored_model
from pinchoff.models.model import Model
from pinchoff.models.parameters import parameter_table
from pinchoff.models.provenance import tool_versions
from pinchoff.regression.files import file_records, fingerprint, relative_path
from pinchoff.regression.simulate import circuit_subject
from pinchoff.regression.suite import Suite
from pinchoff.toolchain.compiler import our_source


def origin_table(model: Model, home: Path) -> Section:
    """Say where to find the model, with paths that start from `home`."""

    def stored(value: object) -> object:
        if isinstance(value, dict):
            return {key: stored(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(stored, value))
        return relative_path(value, home) if isinstance(value, Path) else value

    return Section({"name": model.name} | {k: stored(v) for k, v in model.origin.items()})


def reload_model(origin: Section, inputs: Table, home: Path, pdk_root: FileName | None) -> Model:
    """Return the model as it is today, or the recorded copy of a card that was made in Python."""
    if origin.get("recorded_copy") and "card" in inputs:
        return load_model(Card(origin.take("name", str), inputs["card"]))
    return stored_model(origin, home, pdk_root)


def describe_inputs(
    model: Model | None, suite: Suite, home: Path, known: Table | None = None
) -> Table:
    """Return all that the results depend on, to explain a later change."""
    subjects = [*(circuit_subject(circuit, None) for circuit in suite.circuits), model]
    libraries = [subject.library for subject in subjects if subject]
    plugins = dict.fromkeys(plugin for one in libraries for plugin in one.plugins)
    inputs: Table = {"tools": tool_versions(plugins)}
    inputs["tools"].pop("source_hash", None)
    if our_source() in plugins:
        sources = sorted(source_dir().glob("*.va*"))
        inputs["source"] = {path.name: fingerprint(read_text(path).encode()) for path in sources}
    if model and model.card:
        # A weight at zero and a value that means "not given" are no news, and would fill the file.
        table = [p for p in parameter_table().values() if p.default or "_" not in p.name]
        unset = [p for p in table if p.name not in model.card.parameters and not p.is_optional]
        inputs["card"] = dict(model.card.parameters)
        inputs["defaults"] = {parameter.name: parameter.default for parameter in unset}
    if files := file_records(libraries, home, known and known.get("files")):
        inputs["files"] = files
    return inputs
