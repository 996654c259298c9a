"""What the words in a file say: the values in a title or a path, and what a column holds."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import lru_cache

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.data.readers.quantities import (
    KINDS,
    LABELS,
    LAYOUT,
    LEADING,
    MEASURED,
    TEMPERATURE,
    TIME_UNITS,
    VOLTAGE,
    check_range,
    plain_unit,
    quantity_named,
    read_value,
    setting_named,
    setting_of,
)
from pinchoff.models.parameters import output_table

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

IGNORE = "ignore"
LABEL = "device"
_LONGEST = 100
_BRACKETED = re.compile(r"(.*?) ?[(\[{]([^()\[\]{}]*)[)\]}]")
_APPENDED = re.compile(r"(.+?)(?: in |[ _/,:])+([^ _/,:]+(?:/\w+)?)")
_SAMPLE = r"(?:die|dev(?:ice)?|dut|chip|sample|site|run)[ _#]?[A-Z\d]{1,6}"
_TAG_AFTER = re.compile(rf"(.+?)(?:[ _.#-]*(\d{{1,4}})|[ _]+({_SAMPLE}|[ds]\d+))", re.IGNORECASE)
_TAG_BEFORE = re.compile(rf"({_SAMPLE})[ _:.]+(.+)", re.IGNORECASE)
_WHOLE_VOLTS = re.compile(r"(V[gdb]s?)[ _]?(?=-?\d+\)?$)", re.IGNORECASE)
_LEFT_BY_METADATA = re.compile(r"[(\[][ ,;]*[)\]]|@|\bat\b|[ _,;]+(?=[)\]]|$)|(?<=[(\[])[ ,;]+")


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
    name: str, value: str, text: str, origin: str, rank: Rank = Rank.FILE, unit: str = ""
) -> Metadata:
    """Read a value, in `unit` unless it has its own. `text` is how the whole was written."""
    if not name:
        return Metadata(name, text, origin, rank)
    value = " ".join(value.split())
    if rank in (Rank.FORM, Rank.PATH, Rank.PATTERN, Rank.FILE):
        # Files have decimal commas, though that of 1,000 may group; names have 0p13.
        value = re.sub(r"(?<=\d)p(?=\d)|(?<=\b0),|(?<=\d),(?!\d{3}(?!\d))(?=\d)", ".", value)
    try:
        number = read_value(value, KINDS[name], unit, text)
        check_range(np.array([number]), KINDS[name], lambda _: text)
    except InputError as error:
        return Metadata(name, text, origin, rank, problem=str(error))
    if name == "nf" and number != round(number):
        return Metadata(name, text, origin, rank, problem=f"{text}: not a whole number")
    return Metadata(name, text, origin, rank, number, has_unit=bool(unit) or value[-1].isalpha())


def metadata_in(text: str, origin: str = "", rank: Rank = Rank.FILE) -> list[Metadata]:
    """Return what free text states, as in `W/L = 10/0.13 um, Vds = 50 mV, at 77 K`."""
    text, found = text[:_LONGEST_TEXT], []
    for match in _BOTH_SIZES.finditer(text):
        shared, w, w_unit, l, l_unit = match.groups("")
        for name, value in (("w", w + (w_unit or l_unit)), ("l", l + (l_unit or w_unit))):
            found.append(read_metadata(name, value, match[0], origin, rank, plain_unit(shared)))
    found += _scan(_BOTH_SIZES.sub("|", text), origin, rank)
    found += (Metadata("", match[0], origin, rank) for match in _WORD_VALUE.finditer(text))
    return [replace(item, is_prose=True) for item in found]


def settings_in(text: str, origin: str = "", rank: Rank = Rank.FILE) -> list[Metadata]:
    """As `metadata_in`, but only the quantities that we know."""
    return [item for item in metadata_in(text, origin, rank) if item.name]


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


@dataclass(frozen=True)
class Heading:
    """Curves side by side differ in `step` (`DrainI(2)`), in `tag` (`Id2`) or in what is `stated`.

    `name` is a quantity, LABEL, IGNORE, or '' if it is unknown. If the user gave that name,
    `told` is what they called the column.
    """

    text: str
    name: str = ""
    unit: str = ""
    step: str = ""
    tag: str = ""
    stated: tuple[Metadata, ...] = ()
    told: str = ""
    index: int = 0

    @property
    def stem(self) -> str:
        """The text without its step."""
        return re.sub(r"\(\d+\)$", "", self.text)

    @property
    def curve(self) -> tuple[object, ...]:
        """What the columns of one curve have in common; empty for a column that all share."""
        values = ((item.name, item.value) for item in self.stated)
        return tuple(filter(None, (self.step, self.tag, *values)))


def read_headings(cells: Sequence[str], told: Mapping[str, str]) -> list[Heading]:
    """Return each column's heading. `told` renames columns, by name or by number from 1."""
    keys = {" ".join(key.lower().split()): key for key in told}
    found: list[Heading] = []
    axes: list[str] = []
    for index, cell in enumerate(cells):
        text = " ".join(cell.lstrip("#%! ").split())
        # A column goes by its number, its name, or that without brackets.
        names = (str(index + 1), text.lower(), re.split(r" ?[(\[]", text.lower())[0])
        key = next((keys[name] for name in names if name in keys), "")
        if not index and (axes := _axes(told.get(key, text))):
            heading = _heading(axes[0])
        else:
            text = f"{axes[1]}={text}" if axes else text
            heading = _renamed(text, told[key]) if key else _heading(text)
        found.append(replace(heading, told=key, index=index))
    if any(heading.stated for heading in found):
        # Beside `Id_Vg0.5`, the 1 of `Id_Vg1` is a voltage too.
        for one in found:
            if not one.name and (new := _heading(_WHOLE_VOLTS.sub(r"\1=", one.text))).name:
                found[one.index] = replace(new, text=one.text, index=one.index)
    return found


def _axes(corner: str) -> list[str]:
    """Return the voltages of the rows and of the columns, from a corner such as `Vg\\Vd`."""
    parts = [part.strip() for part in re.split(r"[\\/]", corner[:_LONGEST])]
    is_corner = len(parts) == 2 and all(_heading(part).name.startswith("v") for part in parts)
    return parts if is_corner else []


def is_column_name(text: str) -> bool:
    """Say whether a user's new name for a column means something to us."""
    return text.lower() == IGNORE or bool(_heading(text).name or _axes(text))


def _renamed(text: str, target: str) -> Heading:
    """A renamed column keeps the unit, step and biases of its own heading."""
    if target.lower() == IGNORE:
        return Heading(text, IGNORE)
    new = replace(_heading(target), text=text or target)
    if new.name not in KINDS:
        return new
    stated, rest = _without_metadata(text)
    parts = re.findall(r"[(\[{]([^()\[\]{}]*)[)\]}]", rest)
    parts += [match[2]] if (match := _APPENDED.fullmatch(rest)) else []
    units = [unit for unit in map(plain_unit, parts) if unit in KINDS[new.name].powers]
    steps = re.findall(r"\((\d+)\)", rest)
    return replace(
        new,
        unit=new.unit or next(iter(units), ""),
        step=new.step or ("" if new.stated or new.tag else next(iter(steps), "")),
        stated=new.stated or stated,
    )


@lru_cache(maxsize=4096)
def _heading(text: str) -> Heading:
    if len(text) > _LONGEST:
        return Heading(text)
    if re.sub(r"[ _]", "", text.lower()) in LABELS:
        return Heading(text, LABEL)
    stated, rest = _without_metadata(text)
    heading = _peeled(Heading(text, stated=stated), rest)
    if heading is None and any(item.name.startswith("v") for item in stated):
        # A column that is headed by a bias alone holds the drain current.
        heading = _peeled(Heading(text, stated=stated), re.sub(r"^(?:I\b)?(?=\W|$)", "id", rest))
    return heading or Heading(text)


def _without_metadata(text: str) -> tuple[tuple[Metadata, ...], str]:
    found = settings_in(text, "a heading")
    for item in found:
        text = text.replace(item.text, " ")
    while found and (shorter := _LEFT_BY_METADATA.sub("", text)) != text:
        text = shorter
    return tuple(replace(item, rank=Rank.FILE, is_prose=False) for item in found), text.strip(" _")


def _peeled(heading: Heading, rest: str, depth: int = 3) -> Heading | None:
    """Take units, steps and tags off a heading until the name of a quantity is left."""
    if name := quantity_named(rest):
        is_time = name == "temp" and heading.unit in TIME_UNITS
        is_numbered = (heading.step or heading.tag) and KINDS[name].unit not in ("V", "A", "F")
        return None if is_time or is_numbered else replace(heading, name=name)
    if not depth:
        return None
    if match := _BRACKETED.fullmatch(rest):
        if match[2].isdecimal() and quantity_named(match[1]) not in ("m", "nf"):
            return _peeled(replace(heading, step=match[2]), match[1], depth - 1)
        if re.fullmatch(_SAMPLE, match[2], re.IGNORECASE):
            return _peeled(replace(heading, tag=match[2]), match[1], depth - 1)
        return _peeled(replace(heading, unit=plain_unit(match[2])), match[1], depth - 1)
    if not heading.unit and (match := _APPENDED.fullmatch(rest)):
        found = _peeled(replace(heading, unit=plain_unit(match[2])), match[1], depth - 1)
        if found and found.unit in KINDS[found.name].powers:
            return found
    if not heading.tag and (match := _TAG_AFTER.fullmatch(rest)):
        return _peeled(replace(heading, tag=match[2] or match[3]), match[1], depth - 1)
    if not heading.tag and (match := _TAG_BEFORE.fullmatch(rest)):
        return _peeled(replace(heading, tag=match[1]), match[2], depth - 1)
    return None


# The columns of one drain current, or else of one capacitance, by quantity. That one comes first.
Series = dict[str, Heading]


def split_series(headings: Sequence[Heading], where: str) -> list[Series]:
    """Return the columns of each drain current (or else capacitance), which comes first."""
    by_name = _by_quantity(_with_signed_bulk(headings, where))
    lead = next((name for name in LEADING if name in by_name), None)
    if lead is None:
        return []
    leads = by_name.pop(lead)
    first: dict[object, Heading] = {}
    for heading in leads:
        if (other := first.setdefault(heading.curve, heading)).text.lower() != heading.text.lower():
            raise _ambiguous([other, heading], where)
    found = [{lead: heading} for heading in leads]
    for name, columns in by_name.items():
        if name in ("isd", "absid"):
            continue
        by_curve = defaultdict(list)
        for column in columns:
            by_curve[column.curve].append(column)
        for position, series in enumerate(found):
            own, shared = by_curve[series[lead].curve], by_curve[()]
            is_shared = len(shared) == 1 and (name not in MEASURED or len(leads) == 1)
            if len(own) == 1 and series[lead].curve:
                series[name] = own[0]
            elif is_shared:
                series[name] = shared[0]
            elif len(columns) == len(leads) and not series[lead].step:
                series[name] = columns[position]
            elif len(leads) == 1 or (name not in MEASURED and len(shared) > 1):
                raise _ambiguous(columns, where)
            elif name not in MEASURED:
                raise InputError(f"{where}: {series[lead].text!r} has no column for {name}")
    return found


def _with_signed_bulk(headings: Sequence[Heading], where: str) -> list[Heading]:
    """Take `|Vbs|` for reverse bias if the gate's voltage is a magnitude too, or else ask."""
    bare = [one for one in headings if one.text.count("|") == 2 and not one.told]
    bulk = [one for one in bare if setting_of(one.name) == "vb"]
    if bulk and not any(setting_of(one.name) == "vg" for one in bare):
        raise InputError(
            f"{where}: {bulk[0].text!r} has no sign; for reverse bias, give --column "
            f"{bulk[0].index + 1}=vsb on an nMOS, or {bulk[0].index + 1}=vbs on a pMOS"
        )
    return [replace(one, name="vsb") if one in bulk else one for one in headings]


def _by_quantity(headings: Sequence[Heading]) -> dict[str, list[Heading]]:
    """Group the known columns. One that the user has named puts its rivals out of use."""
    by_name = defaultdict(list)
    told = {(_role(heading), heading.curve) for heading in headings if heading.told}
    texts = {heading.text for heading in headings}
    for heading in headings:
        # A sweep writes some outputs twice: `id`, and the kits' `ids`.
        is_twin = heading.text in output_table() and heading.text != heading.name in texts
        is_rival = is_twin or not told.isdisjoint(
            (_role(heading), one) for one in ((), heading.curve)
        )
        if heading.name in KINDS and (heading.told or not is_rival):
            by_name[heading.name].append(heading)
    if not by_name.keys() & {"sa", "sb"} and ("sd", ()) not in told:
        by_name.pop("sd", None)  # On its own, it is a standard deviation.
    if "freq" not in by_name:
        by_name.pop("sid", None)
    if not by_name.keys() & {"sid", "sid_flicker"}:
        by_name.pop("freq", None)
    return by_name


def _role(heading: Heading) -> str:
    return "id" if heading.name in ("isd", "absid") else setting_of(heading.name)


def _ambiguous(rivals: Sequence[Heading], where: str) -> InputError:
    first, second = rivals[:2]
    key = first.stem if first.step else first.index + 1
    return InputError(
        f"{where}: both {first.text!r} and {second.text!r} could be {first.name}; "
        f"choose one, as with --column '{key}={first.name}'"
    )
