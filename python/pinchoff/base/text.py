"""Text for terminals and logs."""

from collections.abc import Sequence


def one_line(text: str) -> str:
    """Spell out line breaks and control characters, which users' files may hold."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def printable(text: str) -> str:
    """As `one_line`, but keep the line breaks."""
    return "\n".join(map(one_line, text.split("\n")))


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Return rows of cells as a table, with its columns flush left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
