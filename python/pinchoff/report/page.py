"""One report, as a self-contained HTML page, as Markdown or for a terminal.

Everything given to it is text, never markup.
"""

import base64
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from pinchoff import __version__
from pinchoff.base.files import write_text
from pinchoff.base.text import aligned, one_line
from pinchoff.report import markup

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pinchoff.report.charts import Chart

# What every page that Pinchoff has written holds.
MARK = "<footer>Pinchoff "

_Block = dict[str, Any]


class Verdict(NamedTuple):
    """Text shown in green or red, as a table cell or a paragraph."""

    text: str
    passed: bool


class Shaded(NamedTuple):
    """A cell of a heat map; `level` runs from 0, white, to 1."""

    text: str
    level: float


class Page:
    """Collects blocks in order. Figures, charts and closed sections appear in HTML alone."""

    def __init__(self, title: str = "", subtitle: str = "") -> None:
        self._title, self._subtitle = title, subtitle
        self._blocks: list[_Block] = []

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
        charts: Iterable["Chart"],
        caption: str,
        legend: Mapping[str, str],
        *,
        large: bool = False,
    ) -> None:
        """Add those of the charts that have points, under one legend of colours by their text."""
        from pinchoff.report.charts import draw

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
        """Return the page as one file that needs no network."""
        import jinja2

        templates = jinja2.Environment(
            loader=jinja2.FileSystemLoader(Path(__file__).parent),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        return templates.get_template("page.html").render(
            title=self._title, subtitle=self._subtitle, blocks=self._blocks, version=__version__
        )

    def text(self) -> str:
        """Return the page for a terminal, where blank lines set off headings and tables."""
        shown, last = "", ""
        for block in self._shown():
            kind = block["kind"]
            if text := _as_text(block):
                is_apart = kind in ("heading", "table") or last == "table"
                shown += ("\n\n" if is_apart else "\n") + text
                last = kind
        return shown.lstrip("\n")

    def markdown(self) -> str:
        """Return the page for a design's documents, or a comment on a pull request."""
        return "\n\n".join(filter(None, map(_as_markdown, self._shown()))) + "\n"

    def write(self, path: Path) -> None:
        """Write the HTML: whole, or not at all."""
        write_text(path, self.html())

    def _shown(self) -> Iterator[_Block]:
        if self._title:
            yield {"kind": "heading", "text": self._title, "level": 1}
        yield {"kind": "paragraph", **_cell(self._subtitle)}
        yield from _opened(self._blocks)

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


def _opened(blocks: Iterable[_Block]) -> Iterator[_Block]:
    for block in blocks:
        if block["kind"] == "abreast":
            yield from _opened(block["blocks"])
        elif block["kind"] != "section":
            yield block
        elif block["expanded"]:
            yield block | {"kind": "heading", "level": 3}
            yield from _opened(block["blocks"])


def _rows(table: _Block) -> list[list[str]]:
    return [[cell["text"] for cell in row] for row in table["rows"]]


def _as_text(block: _Block) -> str:
    match block["kind"]:
        case "heading" | "paragraph":
            return one_line(block["text"])
        case "bullets":
            return "\n".join(f"  {one_line(line)}" for line in block["lines"])
        case "code":
            return "\n".join(f"    {one_line(line)}" for line in block["text"].splitlines())
        case "table":
            rows = [list(map(one_line, row)) for row in (block["header"], *_rows(block))]
            return f"{one_line(block['caption'])}\n{aligned(rows)}".lstrip("\n")
    return ""


def _as_markdown(block: _Block) -> str:
    match block["kind"]:
        case "heading":
            return f"{'#' * (block['level'] + 1)} {markup.cell(block['text'])}"
        case "paragraph":
            text = markup.cell(block["text"])
            return f"**{text}**" if block["style"] else text
        case "bullets":
            return "\n".join(f"- {markup.cell(line)}" for line in block["lines"])
        case "code":
            return markup.fenced(block["text"].splitlines())
        case "table":
            table = markup.markdown_table(block["header"], _rows(block))
            return f"{markup.cell(block['caption'])}\n\n{table}".lstrip("\n")
    return ""


def _cell(value: object) -> dict[str, str]:
    if isinstance(value, Verdict):
        return {"text": value.text, "style": "pass" if value.passed else "fail"}
    if isinstance(value, Shaded):
        return {"text": value.text, "style": "", "shade": f"{0.75 * min(value.level, 1):.2f}"}
    if isinstance(value, Real) and not isinstance(value, Integral):
        return {"text": f"{float(value):.4g}", "style": ""}
    return {"text": "" if value is None else str(value), "style": ""}
