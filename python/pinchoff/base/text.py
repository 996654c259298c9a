"""Text for terminals and logs."""

from collections.abc import Iterable, Sequence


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


def counted(count: int, noun: str) -> str:
    """Write a count with its noun: `1 device`, `1,200 values`."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def first_few(texts: Iterable[str], most: int = 12, width: int = 60) -> str:
    """Join the first few distinct texts, each cut to a width, and count the rest."""
    distinct = [text[:width] for text in dict.fromkeys(texts)]
    rest = f" and {len(distinct) - most} more" if len(distinct) > most else ""
    return ", ".join(distinct[:most]) + rest
