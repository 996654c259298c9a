"""A self-contained HTML page. Everything given to it is text, never markup."""

import base64
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from importlib.metadata import version
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2

from pinchoff.base.files import write_text
from pinchoff.report.charts import Chart, draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


class Verdict(NamedTuple):
    """Text shown in green or red, as a table cell or a paragraph."""

    text: str
    passed: bool


class Shaded(NamedTuple):
    """A cell of a heat map; `level` runs from 0, white, to 1."""

    text: str
    level: float


class Page:
    """Collects blocks in order; `write` saves them as one file that needs no network."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title, self._subtitle = title, subtitle
        self._blocks: list[dict[str, Any]] = []

    def heading(self, text: str, level: int = 2) -> None:
        """Add a heading of level 2 or 3."""
        self._add("heading", text=text, level=int(level))

    def paragraph(self, text: str | Verdict) -> None:
        """Add a paragraph; a `Verdict` becomes a coloured banner."""
        self._add("paragraph", **_cell(text))

    def bullets(self, items: Iterable[str]) -> None:
        """Add a list."""
        self._add("bullets", lines=list(items))

    def code(self, text: str) -> None:
        """Add preformatted text, such as a card or a command."""
        self._add("code", text=text)

    def table(
        self, header: Sequence[str], rows: Iterable[Sequence[object]], caption: str = ""
    ) -> None:
        """Add a table of text, numbers (shown to four digits), `Verdict`s and `Shaded` cells."""
        cells = [[_cell(value) for value in row] for row in rows]
        self._add("table", header=header, rows=cells, caption=caption)

    def figure(self, figure: "Figure", caption: str = "", *, raster: bool = False) -> None:
        """Add a figure as SVG, or as PNG with `raster`, which is smaller for many points."""
        from pinchoff.report.figures import render  # A page of charts alone needs no Matplotlib.

        kind, media = ("png", "image/png") if raster else ("svg", "image/svg+xml")
        data = base64.b64encode(render(figure, kind)).decode()
        width = round(100 * figure.get_figwidth())
        self._add("figure", source=f"data:{media};base64,{data}", caption=caption, width=width)

    def charts(
        self,
        charts: Iterable[Chart],
        caption: str,
        legend: Mapping[str, str],
        *,
        large: bool = False,
    ) -> None:
        """Add those of the charts that have points, under one legend of colours by their text."""
        if drawings := [drawing for chart in charts if (drawing := draw(chart))]:
            keys = list(legend.items())
            self._add("charts", drawings=drawings, caption=caption, legend=keys, large=large)

    def section(
        self, summary: str | Verdict, *, expanded: bool = False
    ) -> AbstractContextManager[None]:
        """Put the blocks added inside the `with` into a collapsible section."""
        return self._nested("section", expanded=expanded, **_cell(summary))

    def abreast(self) -> AbstractContextManager[None]:
        """Put the tables or charts added inside the `with` side by side, as far as they fit."""
        return self._nested("abreast")

    def html(self) -> str:
        """Return the page."""
        return _TEMPLATES.get_template("page.html").render(
            title=self._title,
            subtitle=self._subtitle,
            blocks=self._blocks,
            version=version("pinchoff"),
        )

    def write(self, path: Path) -> None:
        """Write the page: whole, or not at all."""
        write_text(path, self.html())

    @contextmanager
    def _nested(self, kind: str, **content: object) -> Iterator[None]:
        outer, self._blocks = self._blocks, []
        try:
            yield
        finally:
            inner, self._blocks = self._blocks, outer
        self._add(kind, blocks=inner, **content)

    def _add(self, kind: str, **content: object) -> None:
        self._blocks.append({"kind": kind, **content})


def _cell(value: object) -> dict[str, str]:
    if isinstance(value, Verdict):
        return {"text": value.text, "style": "pass" if value.passed else "fail"}
    if isinstance(value, Shaded):
        return {"text": value.text, "style": "", "shade": f"{0.75 * min(value.level, 1):.2f}"}
    if isinstance(value, Real) and not isinstance(value, Integral):
        return {"text": f"{float(value):.4g}", "style": ""}
    return {"text": "" if value is None else str(value), "style": ""}
