"""The attributes by which a stored result says what it is, and where it came from."""

from pinchoff.models.card import Card
from pinchoff.models.card_file import cards_text
from pinchoff.models.foreign import Model

# Raise a kind's version when a reader of the old layout would misread the new one.
FORMAT_VERSIONS = {"sweep": 1, "table": 1, "campaign": 1}


def describe_format(kind: str) -> dict[str, str | float]:
    """Return the attributes that say what kind of result this is, and in which layout."""
    return {"kind": kind, "format_version": FORMAT_VERSIONS[kind]}


def describe_model(model: Model) -> dict[str, str | float]:
    """Return the attributes that say which model a stored result came from."""
    common: dict[str, str | float] = {"model": model.name, "polarity": model.polarity}
    if isinstance(model, Card):
        return common | {"card": cards_text([model])}
    files = [f".lib {path} {section}" for path, section in model.lib]
    files += [f".include {path}" for path in model.include] + [f"osdi {p}" for p in model.osdi]
    return common | {"foreign_model": "\n".join([*files, model.instance])}
