"""Where a transistor is evaluated: axes, full grids and scattered points."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import ZERO_CELSIUS, finite_number, parse_number
from pinchoff.base.schema import as_list, check_keys, to_number
from pinchoff.models.parameters import check_parameter

Array = NDArray[np.float64]
AxisLike = str | ArrayLike | Iterable[str | float]

VOLTAGES = ("vg", "vd", "vs", "vb")
AXES = ("w", "l", "temp", *VOLTAGES)
AXIS_UNITS = {"w": "m", "l": "m", "temp": "degC"} | dict.fromkeys(VOLTAGES, "V")
MAX_AXIS_POINTS = 1_000_001
MAX_VALUES = 100_000_000  # of a result that is held in memory: 800 MB
MAX_VOLTS = 1000.0
_TEMPERATURE = re.compile(r"([-+\d.e]+) ?(?:\N{DEGREE SIGN}|deg)?([ck])?", re.IGNORECASE)
_USUAL: dict[str, ArrayLike] = {"vs": 0.0, "vb": 0.0, "temp": 27.0}


def parse_axis(value: AxisLike, name: str) -> Array:
    """Return the values of an axis, in the order given.

    Text is a comma-separated list of numbers and `start:stop:step` ranges, with SPICE suffixes.
    """
    if isinstance(value, str):
        value = value.split(",")
    if isinstance(value, list) and all(isinstance(item, float) for item in value):
        value = np.array(value)  # A long list would be slow one by one.
    if isinstance(value, Iterable) and not hasattr(value, "shape"):
        parts: list[Array] = []
        total = 0
        for item in value:
            parts.append(_text_values(item, name) if isinstance(item, str) else _flat(item, name))
            total += parts[-1].size
            _check_length(total, name)
        values = np.concatenate(parts) if parts else np.empty(0)
    else:
        values = _flat(value, name)
    _check_length(values.size, name)
    return values


class Points:
    """Checked sizes, temperatures, true terminal voltages and instance parameters, which broadcast.

    They are in metres, Celsius and volts. `axes` is there if they are a `Grid`.
    """

    axes: Mapping[str, Array] = {}

    def __init__(self, instance: Mapping[str, ArrayLike] | None = None, **where: ArrayLike) -> None:
        check_keys(where, AXES, "axis")
        where = _USUAL | where
        if missing := [name for name in AXES if name not in where]:
            raise InputError(f"the points lack {', '.join(missing)}")
        self.instance = {name: _floats(value, name) for name, value in (instance or {}).items()}
        self.values = {name: check_values(name, _floats(where[name], name)) for name in AXES}
        self.values = self.instance | self.values
        try:
            self.shape = np.broadcast_shapes(*(values.shape for values in self.values.values()))
        except ValueError:
            raise InputError("the points' arrays have shapes that do not broadcast") from None
        self.size = math.prod(self.shape)

    def flat(self, part: slice = slice(None)) -> dict[str, Array]:
        """Return the values at every point, or at a run of them, in C order."""
        return {name: np.broadcast_to(v, self.shape).flat[part] for name, v in self.values.items()}

    def devices(self) -> Iterator[tuple[dict[str, float], NDArray[np.intp]]]:
        """Group points that differ only in bias; yield what each group shares, and its indices."""
        return same_values({name: v for name, v in self.flat().items() if name not in VOLTAGES})


class Grid(Points):
    """Every combination of the seven `AXES`, in their order, at one set of instance parameters."""

    def __init__(self, instance: Mapping[str, float] | None = None, **axes: AxisLike) -> None:
        given = {**_USUAL, **axes}
        self.axes = {name: parse_axis(given.pop(name), name) for name in AXES if name in given}
        check_keys(given, AXES, "axis")
        super().__init__(instance, **dict(zip(self.axes, np.ix_(*self.axes.values()), strict=True)))


def same_values(
    columns: Mapping[str, Array],
) -> Iterator[tuple[dict[str, float], NDArray[np.intp]]]:
    """Yield each distinct row of some columns, with the indices at which it stands."""
    table = np.array(list(columns.values()))
    if table.size:
        order = np.lexsort(table)
        starts = np.flatnonzero(np.diff(table[:, order]).any(axis=0)) + 1
        for members in np.split(order, starts):
            yield dict(zip(columns, table[:, members[0]].tolist(), strict=True)), members


def check_values(name: str, values: Array) -> Array:
    """Return the values of an axis, if the simulator can take them all."""
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds a value that is not a finite number")
    if name in VOLTAGES:
        if np.abs(values).max(initial=0) > MAX_VOLTS:
            raise InputError(f"{name} goes past the limit of {MAX_VOLTS:g} V")
    else:
        # A parameter's range has no holes, so the ends decide.
        for value in (values.min(), values.max()) if values.size else ():
            check_parameter(name, value)
    return values


def checked_axis(value: AxisLike, name: str) -> Array:
    """As `parse_axis`, for one of the `AXES`, whose range is checked."""
    return check_values(name, parse_axis(value, name))


def to_axis(value: object, name: str) -> Array:
    """Read a checked axis from a number, a list, or text such as "0.13u,1u" or "0:100:25"."""
    items: list[str | float] = []
    for item in as_list(value):
        items += item.split(",") if isinstance(item, str) else [to_number(item, name)]
    return checked_axis(items, name)


def one_value(value: AxisLike, name: str) -> float:
    """Return a single finite number, given as such or as text with a SPICE suffix."""
    values = parse_axis(value, name)
    if values.size != 1:
        raise InputError(f"{name} takes one value")
    return finite_number(values[0], name)


def checked_value(value: AxisLike, name: str) -> float:
    """As `checked_axis`, for a single number."""
    return float(checked_axis(one_value(value, name), name)[0])


def even_step(values: Array) -> float | None:
    """Return the step of values that are evenly spaced to round-off, or else None."""
    if values.size < 2 or values[0] == values[-1]:
        return None
    error = np.abs(values - np.linspace(values[0], values[-1], values.size)).max()
    even = error <= 4 * np.spacing(np.abs(values).max())
    return float(values[-1] - values[0]) / (values.size - 1) if even else None


def _floats(value: object, name: str) -> Array:
    try:
        if not np.iscomplexobj(np.asarray(value)):
            return np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must hold real numbers")


def _flat(value: object, name: str) -> Array:
    values = np.atleast_1d(_floats(value, name))
    if values.ndim > 1:
        raise InputError(f"{name} must be a value or a flat list")
    return values


def _check_length(count: int, name: str) -> None:
    if count == 0:
        raise InputError(f"{name} has no values")
    if count > MAX_AXIS_POINTS:
        raise InputError(f"{name} has more than the limit of {MAX_AXIS_POINTS:,} values")


def _celsius(parts: list[str]) -> list[float]:
    """Read temperatures, and any step between them. As SPICE suffixes, K and F would be scales."""
    matches = [_TEMPERATURE.fullmatch(part.strip()) for part in parts]
    units = {(match[2] or "").upper() for match in matches[:2] if match}
    if not all(matches) or len(units - {""}) > 1 or ("K" in units and len(units) > 1):
        text = ":".join(parts)[:40]
        raise InputError(f"temp: give {text!r} in Celsius, as 27 or 27C, or in kelvin, as 300K")
    numbers = [parse_number(match[1], "temp") for match in matches if match]
    zero = Decimal(repr(ZERO_CELSIUS)) if "K" in units else 0
    return [float(Decimal(repr(number)) - zero) for number in numbers[:2]] + numbers[2:]


def _text_values(text: str, name: str) -> Array:
    parts = text.split(":")
    numbers = _celsius(parts) if name == "temp" else [parse_number(part, name) for part in parts]
    if len(numbers) == 1:
        return np.array(numbers)
    if len(numbers) != 3:
        raise InputError(f"{name}: write a range as start:stop:step, not {text[:40]!r}")
    # Decimal steps land on 0 and 0.3 exactly, so results can be selected by those values.
    start, stop, step = (Decimal(repr(number)) for number in numbers)
    if step == 0 or (stop - start) / step < 0:
        sign = "negative" if stop < start else "positive"
        raise InputError(f"{name}: going from {start} to {stop} needs a {sign} step, not {step}")
    count = int((stop - start) / step + Decimal("1e-9")) + 1
    _check_length(count, name)
    scale = 10 ** max(0, *(-int(number.as_tuple().exponent) for number in (start, step)))
    if scale <= 10**22 and (abs(start) + count * abs(step)) * scale < 2**53:
        # Whole numbers that floats hold exactly give the same values, at once.
        return (int(start * scale) + int(step * scale) * np.arange(count)) / float(scale)
    return np.array([float(start + index * step) + 0.0 for index in range(count)])
