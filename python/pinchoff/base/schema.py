"""Reading TOML, and taking values of the right type out of its tables."""

import re
import tomllib
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from pinchoff.base.errors import InputError, unknown_name
from pinchoff.base.files import read_text
from pinchoff.base.numbers import finite_number

Table = dict[str, Any]
_T = TypeVar("_T")
_BARE_SUFFIX = re.compile(r"""^[^#"'\n]*[=\[,] *-?[\d.]+[munpk]\b""", re.MULTILINE)
# The parser's time and memory grow with the square of a dotted key's length.
_MAX_KEY_PARTS = 100
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{_MAX_KEY_PARTS}}}"""
)
_TYPE_NAMES = {
    str: "text",
    bool: "true or false",
    dict: "a table",
    list: "a list",
    int: "a whole number",
}


def read_toml(path: Path) -> Table:
    """Return a TOML file's top table."""
    return parse_toml(read_text(path), path)


def parse_toml(text: str, path: Path | str) -> Table:
    """Return the top table of the text that `path` holds."""
    if _DEEP_KEY.search(text):
        raise InputError(f"{path} has a key of more than {_MAX_KEY_PARTS} parts")
    try:
        with suppress(tomllib.TOMLDecodeError):
            return _checked(tomllib.loads(text))
        # Text that was pasted from a web page may be spaced with these.
        return _checked(tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " ")))
    except (ValueError, RecursionError) as error:
        hint = '; a suffix needs quotes, as "0.13u"' if _BARE_SUFFIX.search(text) else ""
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None


def _checked(value: _T) -> _T:
    """Refuse what the parser lets through, and no number or file name can hold."""
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _checked(item)
    elif isinstance(value, int) and value.bit_length() > 64:
        raise ValueError("a whole number has more than 64 bits")
    elif isinstance(value, str) and "\0" in value:
        raise ValueError("a text holds a null character")
    return value


def check_keys(
    keys: Iterable[str], known: Iterable[str], kind: str = "key", advice: str = ""
) -> None:
    """Refuse a misspelt key, which would otherwise change nothing."""
    names = list(known)
    for key in keys:
        if key not in names:
            raise InputError(f"{unknown_name(kind, key, names)}{advice}")


def check_unique(names: Iterable[str], complaint: str) -> None:
    """Refuse a name that comes twice; it takes the place of `{}` in the complaint."""
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(complaint.format(name))


def take(table: Table, key: str, kind: type[_T], default: _T | None = None) -> _T:
    """Return a value of the given type. Without a default, it must be there."""
    value = table.get(key, default)
    if not isinstance(value, kind):
        raise InputError(
            f"{key} {'must be ' + _TYPE_NAMES[kind] if key in table else 'is missing'}"
        )
    return value


def take_list(table: Table, key: str, kind: type[_T]) -> list[_T]:
    """Return a list of the given type, perhaps empty."""
    items = as_list(table.get(key, []))
    if not all(isinstance(item, kind) for item in items):
        raise InputError(f"each of {key} must be {_TYPE_NAMES[kind]}")
    return items


def as_list(value: object) -> list[Any]:
    """Return a list; one bare value counts as a list of one."""
    return value if isinstance(value, list) else [value]


def to_number(value: object, what: str) -> float:
    """Read a TOML number, or text with a SPICE suffix."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f'{what} must be a number, as 0.03 or "30m", not {value!r:.40}')
    return finite_number(value, what)
