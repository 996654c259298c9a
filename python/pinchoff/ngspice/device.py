"""The device under test: what a deck needs to hold a card or a foreign model."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.resources import cache_dir
from pinchoff.models.card import Card
from pinchoff.models.card_file import model_text
from pinchoff.models.foreign import FIELD, Model
from pinchoff.models.points import AXES
from pinchoff.models.spice_text import assignments, spice_number
from pinchoff.toolchain.compiler import build_plugin

_PLAIN_PATH = re.compile(r"[\w./+@~-]+", re.ASCII)


def model_lines(model: Model) -> list[str]:
    """Return the deck lines that define the model.

    A card's own defaults for w, l and temp are left out, so that the deck decides them.
    """
    if isinstance(model, Card):
        kept = {name: value for name, value in model.parameters.items() if name not in AXES}
        return model_text(Card(_model_name(model), kept)).split("\n")
    for path, _ in model.lib:
        if " " in path.name:
            raise InputError(f"ngspice cannot load a library with a space in its name: {path}")
    lines = [f".lib {spice_path(path)} {section}" for path, section in model.lib]
    return lines + [f".include {spice_path(path)}" for path in model.include]


def plugins_for(model: Model) -> tuple[Path, ...]:
    """Return the plugins that the model needs, compiling ours if need be."""
    return (build_plugin(),) if isinstance(model, Card) else model.osdi


def instance_line(
    model: Model,
    name: str,
    nodes: Sequence[str],
    w: float,
    l: float,
    instance: Mapping[str, float] | None = None,
) -> str:
    """Place the model on `nodes` (drain, gate, source, bulk), as its device letter plus `name`."""
    extra = assignments(instance or {})
    if isinstance(model, Card):
        size = assignments({"w": w, "l": l})
        return " ".join([f"n{name}", *nodes, _model_name(model), *size, *extra])
    sizes = {"w": w, "l": l, "w_um": w * 1e6, "l_um": l * 1e6}
    fields = {key: f"{value:.15g}" for key, value in sizes.items()}
    fields |= dict(zip("dgsb", nodes, strict=True), name=name)
    rest = FIELD.sub(lambda match: fields[match[1]], model.instance.split(maxsplit=1)[1])
    for key in instance or {}:
        if re.search(rf"\s{key}\s*=", rest, re.IGNORECASE):
            raise InputError(f"{key} is already set in the instance line")
    return " ".join([model.instance[0].lower() + name, rest, *extra])


def temperature_line(celsius: float) -> str:
    """Return the line that sets the circuit's temperature; put it after the model's lines."""
    return f".temp {spice_number(celsius)}"


def spice_path(path: Path) -> str:
    """Return an absolute path as `.include` and `.lib` can read it.

    They misread spaces, quotes and more, so such a folder is reached through a link in the cache.
    """
    path = path.absolute()
    if not _PLAIN_PATH.fullmatch(str(path)):
        link = cache_dir() / "links" / hashlib.sha256(bytes(path.parent)).hexdigest()[:16]
        link.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError):
            link.symlink_to(path.parent)
        path = link / path.name
    if re.search(r"[\"';$\x00-\x1f]", str(path)):
        raise InputError(f"ngspice cannot read the file name {path.name!r}; rename the file")
    return f'"{path}"'


def _model_name(card: Card) -> str:
    """Return the card's name, made safe from being read as a number, a bin or an expression."""
    plain = re.fullmatch(r"[a-z]\w*", card.name)
    return card.name if plain else "card_" + re.sub(r"\W", "_", card.name)
