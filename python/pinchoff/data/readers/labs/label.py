"""What a lab's conventions say about one of its files."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from pinchoff.data.records import Measurements
from pinchoff.models.points import Array

Columns = Mapping[str, Array]


class Junction(NamedTuple):
    """The junction of the drain (`d`) or source (`s`), and the column that holds its value."""

    side: str
    column: str


@dataclass(frozen=True, kw_only=True)
class Label:
    """`data_set` has the credit and floor of a public set, and `structure` names a C-V array.

    `translate` gives the lab's columns our names, and `redundant` lists those that add nothing.
    """

    data_set: Measurements = field(default_factory=Measurements)
    device_type: str = ""
    name: str = ""
    structure: str = ""
    setup: str = ""
    sizes: Mapping[str, str] = field(default_factory=dict)
    translate: Callable[[Columns], Columns] = dict
    redundant: tuple[str, ...] = ()
    junction: Junction | None = None
    unusable: str = ""
    notes: tuple[str, ...] = ()


def renamed(columns: Columns, names: Mapping[str, str]) -> Columns:
    return {names.get(name, name): values for name, values in columns.items()}
