"""Values that hold for many rows: said in a title, a heading, a path or an option."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import lru_cache

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.data.readers.quantities import (
    KINDS,
    LAYOUT,
    TEMPERATURE,
    VOLTAGE,
    check_range,
    plain_unit,
    quantity_named,
    read_value,
    setting_named,
)

_LONGEST_TEXT = 2000
_DIGITS = r"[+-]?(?:\d+(?:[.,p]\d+|\.(?![.\w]))?|\.\d+)(?:[eE][+-]?\d+)?"
_UNIT = r"(?:deg(?:rees?)? ?|[°º] ?)?[A-Za-zµμ℃]{1,7}(?:\^?2|²)?(?![A-Za-z\d])"
_NUMBER = re.compile(rf"(?<![\d.])({_DIGITS})(?!\d)")
_UNIT_AFTER = re.compile(rf'[ ,;\t"]{{0,3}}[(\[]?({_UNIT})(?! ?=)')
_KEY_BEFORE = re.compile(
    r"([A-Za-z][A-Za-z_ .]*?)(?: ?[(\[]([^()\[\]]{1,8})[)\]])?[ _\"]*([=:,;\t]?)[ ,;\t\"]*$"
)
_MORE_VALUES = re.compile(
    r'[ "]*(?:[,;\t]"?to"?[,;\t]|to|and|\.\.+|[-~:,;/&→…])[ "]*'
    r"[+-]?\.?\d[\d.]* ?([^\W\d]*)"
)
_WORD_VALUE = re.compile(r"(?<![\w/])([A-Za-z]\w{0,20}) ?= ?[A-Za-z]\w{0,20}+(?! ?=)")
_BOTH_SIZES = re.compile(
    rf"(?<![A-Za-z])W ?[/x*] ?L ?(?:[(\[](\w+)[)\]])? ?[=:,;\t]? ?({_DIGITS}) ?([unµμ]m?)? ?[/x*] ?"
    rf"({_DIGITS}) ?([unµμ]m?)?",
    re.IGNORECASE,
)
# After one of these words, a name means something else: `Pulse width`, `Max Vd`.
_QUALIFIER = re.compile(
    "max.*|min.*|start|stop|step|final|delta|pulse|finger|threshold|overlap|record|sweep|cable",
    re.IGNORECASE,
)


class Rank(IntEnum):
    """Who says so. Of two values, that of higher rank holds; only an override beats a column."""

    FORM = 1  # A field of an instrument's form, which is often left at its default.
    PATH = 2
    FOLDER = 3
    OPTION = 4
    PATTERN = 5
    ENTRY = 6
    FILE = 7
    OVERRIDE = 8


@dataclass(frozen=True)
class Metadata:
    """A quantity's `value` in SI units, or the `problem` with it. An unknown one has no `name`.

    One that `is_prose` was picked out of free text, which deserves a note.
    """

    name: str
    text: str
    origin: str
    rank: Rank
    value: float = math.nan
    problem: str = ""
    has_unit: bool = True
    is_prose: bool = False


@lru_cache(maxsize=1024)
def read_metadata(
    name: str, value: str, text: str, origin: str, rank: Rank, unit: str = ""
) -> Metadata:
    """Read a value, in `unit` unless it has its own. `text` is how the whole was written."""
    kind = KINDS[name]
    value = " ".join(value.split())
    if rank in (Rank.FORM, Rank.PATH, Rank.PATTERN, Rank.FILE):
        # Files have decimal commas, though that of 1,000 may group; names have 0p13.
        value = re.sub(r"(?<=\d)p(?=\d)|(?<=\b0),|(?<=\d),(?!\d{3}(?!\d))(?=\d)", ".", value)
    try:
        number = read_value(value, kind, unit, text)
        check_range(np.array([number]), kind, lambda _: text)
    except InputError as error:
        return Metadata(name, text, origin, rank, problem=str(error))
    if name == "nf" and number != round(number):
        return Metadata(name, text, origin, rank, problem=f"{text}: not a whole number")
    return Metadata(name, text, origin, rank, number, has_unit=bool(unit) or value[-1].isalpha())


def metadata_in(text: str, origin: str, rank: Rank) -> list[Metadata]:
    """Return what free text states, as in `W/L = 10/0.13 um, Vds = 50 mV, at 77 K`."""
    text, found = text[:_LONGEST_TEXT], []
    for match in _BOTH_SIZES.finditer(text):
        shared, w, w_unit, l, l_unit = match.groups("")
        for name, value in (("w", w + (w_unit or l_unit)), ("l", l + (l_unit or w_unit))):
            found.append(read_metadata(name, value, match[0], origin, rank, plain_unit(shared)))
    found += _scan(_BOTH_SIZES.sub("|", text), origin, rank)
    found += (Metadata("", match[0], origin, rank) for match in _WORD_VALUE.finditer(text))
    return [replace(item, is_prose=True) for item in found]


def _scan(text: str, origin: str, rank: Rank) -> Iterator[Metadata]:
    done = 0
    for number in _NUMBER.finditer(text):
        if number.start() < done:
            continue
        key = _KEY_BEFORE.search(text, max(done, number.start() - 50), number.start())
        after = _UNIT_AFTER.match(text, number.end())
        name, start = _named(key) if key else ("", 0)
        unit = plain_unit(after[1]) if after else ""
        is_attached = after is not None and after.start(1) == number.end()
        is_unit = unit in KINDS[name or "temp"].powers or unit in ("m", "u", "n", "p", "f")
        done = after.end() if after and (is_unit or is_attached) else number.end()
        value = number[1] + (after[1] if after and done == after.end() else "")
        is_clock = re.match(r":\d\d", text[number.end() : number.end() + 3])
        if key and name and not is_clock and _is_meant(name, key, number[1], unit, is_unit):
            written = " ".join(text[start:done].split())
            if _is_list(text, done, name, has_unit=is_unit):
                yield Metadata(name, written, origin, rank, problem=f"{written}: several follow")
            else:
                yield read_metadata(name, value, written, origin, rank, plain_unit(key[2] or ""))
        elif key and key[3] == "=":
            yield Metadata("", " ".join(text[key.start() : done].split()), origin, rank)
        elif after and (not key or key[3] != ":") and _is_temperature(text, number, after):
            skipped = unit.startswith("k") and value.startswith("-")
            start, weaker = number.start() + skipped, rank if rank < Rank.FILE else Rank.FORM
            done = after.end()
            yield read_metadata("temp", text[start:done], text[start:done], origin, weaker)


def _is_list(text: str, end: int, name: str, *, has_unit: bool) -> bool:
    """Tell `0.05, 1.2 V` and `0 to 1.2` from `1.2 V, 85 C`."""
    if (more := _MORE_VALUES.match(text, end)) is None:
        return False
    return not (has_unit and more[1]) or plain_unit(more[1]) in KINDS[name].powers


def _named(key: re.Match[str]) -> tuple[str, int]:
    """Return the quantity that the last words of a key name, and where those words start."""
    words = list(re.finditer("[A-Za-z]+", key[1]))
    for count in (3, 2, 1):
        name = setting_named("".join(word[0] for word in words[-count:]))
        before = words[-count - 1][0] if len(words) > count else ""
        if name and not _QUALIFIER.fullmatch(before):
            return name, key.start() + words[-count:][0].start()
    return "", 0


def _is_meant(name: str, key: re.Match[str], digits: str, unit: str, is_unit: bool) -> bool:
    """Tell `T = 85 C` from `t = 5 ms`, and `VDS0.05` from `IdVd_2`."""
    kind = KINDS[name]
    if key[2] and plain_unit(key[2]) not in kind.powers:
        return False
    if kind is not TEMPERATURE and unit in TEMPERATURE.powers and key[3] != "=":
        return False
    # Between cells a comma stands for `=`, but in a sentence it does not.
    if key[3] == "," and not is_unit:
        starts_cell = re.search(r'(?:^|[,"#]) ?$', key.string[: key.start()])
        ends_cell = re.match(r' *(?:[,"]|$)', key.string[key.end() + len(digits) :])
        if not (starts_cell and ends_cell and quantity_named(key[1]) == name):
            return False
    if name in (*LAYOUT, "m", "nf"):
        return key[3] == "=" or (bool(key[3]) and name not in LAYOUT)
    if kind is TEMPERATURE and unit not in kind.powers and not key[2]:
        is_other = re.fullmatch(r"[mun]?[sm]|sec|min|h", unit) or re.search(r"\bt$", key[1])
        return bool(key[3]) and not is_other
    if key[3] or key[2]:
        return True
    if re.search(r"[ _]vs[ _.]*$", key[1]):  # versus
        return False
    if digits.startswith("-") and key.end() == key.end(1) and kind is not VOLTAGE:
        return False
    return is_unit or (kind is VOLTAGE and bool(re.search(r"\d[.p]\d|^0$", digits)))


def _is_temperature(text: str, number: re.Match[str], after: re.Match[str]) -> bool:
    """Tell `77K` and `-40C` from a name such as `R10K`, `3C` or `dut-40C`."""
    before, unit = text[: number.start()][-1:], after[1]
    if text[number.end() : after.start(1)] not in ("", " "):
        return False
    if unit == "K":
        return number[1].startswith("-") or not before.isalnum()
    is_spelt = plain_unit(unit) in TEMPERATURE.powers and len(unit) > 1
    return not before.isalnum() and (is_spelt or (unit == "C" and len(number[1]) > 1))
