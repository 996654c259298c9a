"""Reading TOML, and checking it against a declared `Record`, with errors that name the key."""

import re
import tomllib
from abc import ABC
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast, get_args, get_origin

import msgspec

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
_AT = re.compile(r" - at `\$([^`]*)`")
_KINDS = {
    "str": "text",
    "bool": "true or false",
    "object": "a table",
    "array": "a list",
    "int": "a whole number",
    "float": "a number",
}

if TYPE_CHECKING:
    Number = float
    Many = tuple[_T, ...]
    Named = dict[str, _T]
else:

    class Number(ABC):  # noqa: B024
        """A finite float, which may be written as text with a SPICE suffix."""

    class Many(ABC, Generic[_T]):
        """A tuple, for which one bare value may stand."""

    class Named(ABC, Generic[_T]):
        """A dict under names that the user chooses, which errors then repeat."""

    Number.register(float)
    Many.register(tuple)
    Named.register(dict)


class Record(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A table with fixed keys. A misspelt one is refused, as it would otherwise change nothing."""


def convert(value: object, kind: type[_T], name: str = "") -> _T:
    """Return a value from a file as a `Record` or another type. `name` is its key, for errors."""
    try:
        return _convert(value, kind, name)
    except ValueError as error:
        fault, *steps = _AT.split(str(error))
        key = "".join(reversed(steps)).lstrip(".")
        raise InputError(_worded(fault, re.sub(r"\[(\d+)\]", _counted, key))) from None


def _convert(value: object, kind: type[_T], name: str) -> _T:
    try:
        return msgspec.convert(value, kind, dec_hook=_decode)
    except msgspec.ValidationError as error:
        fault = str(error)
        if unknown := re.match("Object contains unknown field `(.*?)`($| - at)", fault, re.DOTALL):
            known = _keys_at(kind, "".join(_AT.findall(fault)))
            advice = f"{unknown_name('key', unknown[1], known)} (it takes {', '.join(known)})"
            fault = advice + fault[unknown.start(2) :]
        raise ValueError(f"{fault} - at `${name}`") from None


def _decode(kind: Any, value: object) -> object:
    if kind is Number:
        return to_number(value, "{}")
    (item,) = get_args(kind)
    if get_origin(kind) is Named:
        table = _convert(value, dict, "")
        return {key: _convert(one, item, f".{key.replace('`', '')}") for key, one in table.items()}
    if isinstance(value, list | tuple):
        return tuple(_convert(one, item, f"[{index}]") for index, one in enumerate(value))
    return (_convert(value, item, ""),)


def _keys_at(kind: type, path: str) -> list[str]:
    """Return the keys of the record that lies at a path of keys."""
    from msgspec.inspect import StructType, type_info

    record = cast(StructType, type_info(kind))
    for key in [*re.findall(r"\.(\w+)", path), None]:
        record = next(t for t in getattr(record, "types", [record]) if isinstance(t, StructType))
        fields = {field.encode_name: field.type for field in record.fields}
        record = cast(StructType, fields.get(key or ""))
    return list(fields)


def _counted(index: re.Match[str]) -> str:
    return f"[{int(index[1]) + 1}]"


def _worded(fault: str, key: str) -> str:
    """Put msgspec's complaint into TOML's words."""
    if missing := re.fullmatch("Object missing required field `(.*)`", fault):
        return f"{key}.{missing[1]} is missing".lstrip(".")
    fault = re.sub("^Expected", "{} must be", fault).replace(", got ", ", not ")
    fault = re.sub("^Invalid enum value", "{} cannot be", fault)
    if not fault.startswith("{}"):
        return f"{key}: {fault}" if key else fault

    def kinds(names: re.Match[str]) -> str:
        listed = [_KINDS.get(name, name) for name in names[1].split(" | ") if name != "null"]
        return " or ".join(listed)

    return (key or "it") + re.sub(r"`([a-z |]+)`", kinds, fault[2:])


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


def as_list(value: object) -> list[Any]:
    """Return a list; one bare value counts as a list of one."""
    return value if isinstance(value, list) else [value]


def to_number(value: object, what: str) -> float:
    """Read a TOML number, or text with a SPICE suffix."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f'{what} must be a number, as 0.03 or "30m", not {value!r:.40}')
    return finite_number(value, what)
