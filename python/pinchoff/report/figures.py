"""One look for every figure, and saving it.

Only axis labels may hold mathtext. Titles, legends, annotations and category labels are always
drawn literally, because users' names end up there.
"""

import io
from collections.abc import Sequence
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter, ScalarFormatter

from pinchoff.base.files import check_suffix, replacing
from pinchoff.report.charts import COLORS as COLORS

_SUFFIXES = (".png", ".svg", ".pdf")


def new_figure(
    rows: int = 1, columns: int = 1, *, title: str = "", panel: tuple[float, float] = (4.6, 3.4)
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its styled axes, row by row. `panel` is one's size in inches."""
    figure = Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for one in axes:
        one.set_prop_cycle(color=list(COLORS))
        one.grid(color="#e3e6ea", linewidth=0.7)
        one.set_axisbelow(True)
        one.spines[["top", "right"]].set_visible(False)
        one.tick_params(labelsize=9)
    if title:
        figure.suptitle(title)
    return figure, axes


def series_colors(count: int) -> Sequence[str]:
    """Return a colour for each of `count` curves: distinct ones for a few, a ramp for many."""
    if count <= len(COLORS):
        return COLORS[:count]
    ramp = matplotlib.colormaps["viridis"]
    return [matplotlib.colors.to_hex(ramp(0.9 * index / (count - 1))) for index in range(count)]


def check_figure_path(path: Path) -> None:
    """Refuse a name that says no known format, before any work is done."""
    check_suffix(path, _SUFFIXES)


def render(figure: Figure, kind: str) -> bytes:
    """Return a figure as "png", "svg" or "pdf". The same figure gives the same bytes."""
    _keep_text_literal(figure)
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "pinchoff"}):
        figure.savefig(buffer, format=kind, dpi=140, metadata=undated)
    return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format of the file's suffix: whole, or not at all."""
    check_figure_path(path)
    image = render(figure, path.suffix.lower()[1:])
    with replacing(path) as scratch:
        scratch.write_bytes(image)


def _keep_text_literal(figure: Figure) -> None:
    ours: set[Text] = set()
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        ours |= {axis.label, axis.get_offset_text()}
        ticks = axis.get_major_ticks() + axis.get_minor_ticks()
        if isinstance(axis.get_major_formatter(), LogFormatter | ScalarFormatter):
            ours |= {label for tick in ticks for label in (tick.label1, tick.label2)}
    for text in figure.findobj(Text):
        if text not in ours:
            text.set_parse_math(False)
