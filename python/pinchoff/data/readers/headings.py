"""What a column's heading says: its quantity, its unit, and the curve that it belongs to."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from pinchoff.base.errors import InputError, unknown_name
from pinchoff.data.readers.metadata import Metadata, Rank, metadata_in
from pinchoff.data.readers.quantities import (
    KINDS,
    LABELS,
    LEADING,
    MEASURED,
    TIME_UNITS,
    plain_unit,
    quantity_named,
    setting_of,
)
from pinchoff.models.parameters import output_table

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


@dataclass(frozen=True)
class Heading:
    """Curves side by side differ in `step` (`DrainI(2)`), in `tag` (`Id2`) or in what is `stated`.

    `name` is a quantity, LABEL, IGNORE, or '' if it is unknown.
    """

    text: str
    name: str = ""
    unit: str = ""
    step: str = ""
    tag: str = ""
    stated: tuple[Metadata, ...] = ()
    is_told: bool = False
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
    texts = [" ".join(cell.lstrip("#%! ").split()) for cell in cells]
    keys = [told_key(text, index, told) for index, text in enumerate(texts)]
    if texts and (axes := _axes(texts[0] if keys[0] is None else told[keys[0]])):
        found = [_heading(axes[0]), *(_heading(f"{axes[1]}={text}") for text in texts[1:])]
    else:
        found = [
            _heading(t) if k is None else _renamed(t, told[k])
            for t, k in zip(texts, keys, strict=True)
        ]
    if any(heading.stated for heading in found):
        # Beside `Id_Vg0.5`, the 1 of `Id_Vg1` is a voltage too.
        found = [h if h.name else _or_else(h, _WHOLE_VOLTS.sub(r"\1=", h.text)) for h in found]
    return [replace(heading, index=index) for index, heading in enumerate(found)]


def _axes(corner: str) -> list[str]:
    """Return the voltages of the rows and of the columns, from a corner such as `Vg\\Vd`."""
    parts = [part.strip() for part in re.split(r"[\\/]", corner[:_LONGEST])]
    is_corner = len(parts) == 2 and all(_heading(part).name.startswith("v") for part in parts)
    return parts if is_corner else []


def _or_else(heading: Heading, text: str) -> Heading:
    other = _heading(text)
    return replace(other, text=heading.text) if other.name else heading


def told_key(text: str, index: int, told: Mapping[str, str]) -> str | None:
    """Return the key that means this column: its number, its name, or that without brackets."""
    if not told:
        return None
    keys = {" ".join(key.lower().split()): key for key in told}
    name = " ".join(text.lstrip("#%! ").lower().split())
    names = (str(index + 1), name, re.split(r" ?[(\[]", name)[0])
    return next((keys[one] for one in names if one in keys), None)


def check_told(columns: Mapping[str, str]) -> None:
    """Refuse a new name for a column that means nothing to us."""
    for key, target in columns.items():
        if not key.strip() or (key.isdecimal() and key.startswith("0")):
            raise InputError(f"a column goes by its name, or its number from 1, not by {key!r}")
        if target.lower() != IGNORE and not (_heading(target).name or _axes(target)):
            raise unknown_name("quantity", target, [*KINDS, LABEL, IGNORE])


def _renamed(text: str, target: str) -> Heading:
    """A renamed column keeps the unit, step and biases of its own heading."""
    if target.lower() == IGNORE:
        return Heading(text, IGNORE, is_told=True)
    new = replace(_heading(target), text=text or target, is_told=True)
    if new.name == LABEL:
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
    found = metadata_in(text, "a heading", Rank.FILE)
    stated = tuple(replace(s, rank=Rank.FILE, is_prose=False) for s in found if s.name)
    for item in stated:
        text = text.replace(item.text, " ")
    while stated and (shorter := _LEFT_BY_METADATA.sub("", text)) != text:
        text = shorter
    return stated, text.strip(" _")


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


Series = dict[str, Heading]


def split_series(headings: Sequence[Heading], where: str) -> list[Series]:
    """Return the columns of each drain current (or else capacitance), which comes first."""
    by_name = _by_quantity(headings)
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


def _by_quantity(headings: Sequence[Heading]) -> dict[str, list[Heading]]:
    """Group the known columns. One that the user has named puts its rivals out of use."""
    by_name = defaultdict(list)
    told = {(_role(heading), heading.curve) for heading in headings if heading.is_told}
    texts = {heading.text for heading in headings}
    for heading in headings:
        # A sweep writes some outputs twice: `id`, and the kits' `ids`.
        is_twin = heading.text in output_table() and heading.text != heading.name in texts
        is_rival = is_twin or not told.isdisjoint(
            (_role(heading), one) for one in ((), heading.curve)
        )
        if heading.name in KINDS and (heading.is_told or not is_rival):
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
