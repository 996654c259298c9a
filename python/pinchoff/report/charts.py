"""Small charts as inline SVG, for pages that hold hundreds: Matplotlib takes far too long there."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.numbers import engineering
from pinchoff.models.points import Array

# The first six stay distinct under the common kinds of colour blindness.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444", "#7b3294")
# The plotting area, in the units of charts.html. Whole numbers keep the paths short.
WIDTH, HEIGHT = 780, 620
_MOST_INTERVALS = 5
_MOST_LOG_TICKS = 6
_MARGIN = 0.04
_MARKS = {"dots": "h0", "crosses": "m-12-12l24 24m0-24l-24 24m12-12"}


class Trace(NamedTuple):
    """Points of one colour. A line breaks at any point that cannot be drawn."""

    x: Array
    y: Array
    color: str
    style: Literal["dots", "crosses", "line", "guide"]


class Axis(NamedTuple):
    """An axis in SI units; it ends at `least` if the data go lower."""

    label: str
    log: bool = False
    least: float = -np.inf


class Chart(NamedTuple):
    """Traces on two axes. Guides do not widen the axes."""

    x: Axis
    y: Axis
    traces: Sequence[Trace]


@dataclass(frozen=True)
class Drawing:
    """A chart as the template needs it: ticks as (place, text), paths as (style, colour, data)."""

    x_label: str
    y_label: str
    x_ticks: list[tuple[int, str]]
    y_ticks: list[tuple[int, str]]
    paths: Sequence[tuple[str, str, str]]


def overlay(x: Array, measured: Array, simulated: Array, color: str) -> list[Trace]:
    """Return measured dots over a simulated line."""
    return [Trace(x, simulated, color, "line"), Trace(x, measured, color, "dots")]


def spread(count: int, most: int) -> list[int]:
    """Return at most `most` indices below `count`, evenly spaced from the first to the last."""
    if count <= most:
        return list(range(count))
    return [round(step * (count - 1) / max(most - 1, 1)) for step in range(most)]


def draw(chart: Chart) -> Drawing | None:
    """Lay a chart out, or return None if it has no point to show."""
    if not (traces := chart.traces):
        return None
    x = _scaled(np.concatenate([trace.x for trace in traces]), chart.x)
    y = _scaled(np.concatenate([trace.y for trace in traces]), chart.y)
    owner = np.repeat(np.arange(len(traces)), [len(trace.x) for trace in traces])
    in_reach = np.array([trace.style != "guide" for trace in traces])[owner] & (
        x >= _least(chart.x)
    )
    if not (shown := in_reach & (y >= _least(chart.y))).any():
        return None
    across = _Scale(x[in_reach & np.isfinite(y)], chart.x, 0, WIDTH)
    up = _Scale(y[shown], chart.y, HEIGHT, 0)
    texts = _paths(np.array([across.place(x), up.place(y)]), owner, [t.style for t in traces])
    paths = [(t.style, t.color, text) for t, text in zip(traces, texts, strict=True) if text]
    return Drawing(chart.x.label, chart.y.label, across.ticks(), up.ticks(), paths)


def _scaled(values: Array, axis: Axis) -> Array:
    with np.errstate(all="ignore"):
        scaled = np.log10(values) if axis.log else values
    return np.where(np.isfinite(scaled), scaled, np.nan)


def _least(axis: Axis) -> float:
    if not axis.log:
        return axis.least
    return float(np.log10(axis.least)) if axis.least > 0 else -np.inf


class _Scale:
    def __init__(self, values: Array, axis: Axis, start: int, end: int) -> None:
        low, high = float(values.min()), float(values.max())
        # Values that hardly differ would give ticks that all read the same.
        narrowest = 0.1 if axis.log else 0.02 * max(abs(low), abs(high)) or 1.0
        margin = _MARGIN * (high - low) + max(narrowest - (high - low), 0) / 2
        self._low, self._high, self._log = low - margin, high + margin, axis.log
        self._start, self._gain = start, (end - start) / (self._high - self._low)

    def place(self, values: Array) -> Array:
        return np.rint(self._start + self._gain * (values - self._low))

    def ticks(self) -> list[tuple[int, str]]:
        values = self._log_ticks() if self._log else _round_numbers(self._low, self._high)
        places = self.place(np.log10(values) if self._log else values)
        return list(zip(places.astype(int).tolist(), _tick_texts(values), strict=True))

    def _log_ticks(self) -> Array:
        span = self._high - self._low
        if span < 0.8:
            return _round_numbers(10**self._low, 10**self._high)
        decades = np.arange(np.floor(self._low), self._high)
        if span < 2.6:
            powers = np.add.outer(decades, np.log10([1, 2, 5])).ravel()
        else:
            powers = decades[decades % np.ceil(span / _MOST_LOG_TICKS) == 0]
        return np.asarray(10 ** powers[(powers >= self._low) & (powers <= self._high)])


def _tick_texts(values: Array) -> list[str]:
    """Write ticks with SI prefixes, unless they need none or are too small for one."""
    least, most = np.abs(values[values != 0]).min(), np.abs(values).max()
    if least < 1e-18 or (least >= 0.01 and most < 1e4):
        return [f"{value:.4g}" for value in values]
    return [engineering(value, "", 4).replace(" ", "") for value in values]


def _round_numbers(low: float, high: float) -> Array:
    """Return the multiples, between the ends, of 1, 2 or 5 times a power of ten."""
    rough = (high - low) / _MOST_INTERVALS
    unit = 10.0 ** math.floor(math.log10(rough))
    step = unit * next(factor for factor in (1, 2, 5, 10) if factor * unit >= rough)
    return step * np.arange(math.ceil(low / step), math.floor(high / step) + 1.0) + 0.0


def _paths(places: Array, owner: NDArray[np.intp], styles: Sequence[str]) -> Iterator[str]:
    """Yield each trace's path data, in steps from point to point, which are the shortest."""
    is_mark = np.array([style in _MARKS for style in styles])[owner]
    clipped = is_mark & ((places[1] < 0) | (places[1] > HEIGHT))
    at = np.flatnonzero(np.isfinite(places).all(axis=0) & ~clipped)
    points, owner = places.T[at].astype(int), owner[at]
    follows = np.diff(owner, prepend=-1) == 0
    points[1:] -= points[:-1] * follows[1:, np.newaxis]
    numbers, joined = points.ravel().tolist(), (follows & (np.diff(at, prepend=0) == 1)).tolist()
    ends = np.searchsorted(owner, np.arange(len(styles) + 1)).tolist()
    for style, start, end in zip(styles, ends, ends[1:], strict=False):
        if style in _MARKS:
            template = f"m%d %d{_MARKS[style]}" * (end - start)
        else:
            template = "".join([" %d %d" if on else "m%d %d" for on in joined[start:end]])
        yield (template % tuple(numbers[2 * start : 2 * end])).replace(" -", "-")
