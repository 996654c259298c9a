"""Which columns belong together, where curves or dies stand side by side."""

from collections import defaultdict
from collections.abc import Sequence

from pinchoff.base.errors import InputError
from pinchoff.data.readers.headings import Heading
from pinchoff.data.readers.quantities import KINDS, LEADING, MEASURED, setting_of
from pinchoff.models.parameters import output_table

Series = dict[str, Heading]


def split_series(headings: Sequence[Heading], where: str) -> list[Series]:
    """Return the columns of each drain current (or else capacitance), which comes first."""
    by_name = _by_name(headings)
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


def _by_name(headings: Sequence[Heading]) -> dict[str, list[Heading]]:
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
