"""The `.param` values, options and start-up settings that a user gives a library."""

import re
from collections.abc import Iterable, Mapping

from pinchoff.base.errors import InputError
from pinchoff.base.schema import to_number
from pinchoff.models.spice_text import spice_number

Params = Mapping[str, float | str]

_SETTING = re.compile(r"[a-z_]\w*(=[\w.+-]+)?", re.ASCII)


def checked_name(name: str, kind: str) -> str:
    """Return a name in lower case, if it is one word in a netlist."""
    if not re.fullmatch(r"\w[\w.+-]{0,99}", name, re.ASCII):
        raise InputError(f"{kind}: {name[:60]!r} is not a name of letters, digits and underscores")
    return name.lower()


def checked_params(params: Params | None) -> dict[str, str]:
    """Return each `.param` as the text of a number."""
    return {
        checked_name(name, "param"): spice_number(to_number(value, f"param {name}"))
        for name, value in (params or {}).items()
    }


def checked_settings(settings: str | Iterable[str], kind: str) -> tuple[str, ...]:
    """Return settings that are each NAME or NAME=VALUE, and so can be nothing else."""
    listed = [settings] if isinstance(settings, str) else settings
    words = tuple(re.sub(r"\s*=\s*", "=", setting.strip().lower()) for setting in listed)
    for word in words:
        if not _SETTING.fullmatch(word):
            raise InputError(f"{kind} takes NAME or NAME=VALUE, not {word[:60]!r}")
        if word.startswith("temp="):
            raise InputError(f"{kind}: the job sets the temperature; give it with --temp")
    return words


def param_lines(params: Mapping[str, str]) -> str:
    """Return the lines that set parameters. After a library's own, they win."""
    return "\n".join(f".param {name}={value}" for name, value in params.items())
