"""Help pages that read like a manual's."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from typer.core import TyperCommand, TyperGroup


class PlainCommand(TyperCommand):
    """A command whose help shows neither Python's types nor Typer's braces."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [re.sub("[{}]", "", piece) for piece in super().collect_usage_pieces(ctx)]

    def get_help(self, ctx: Any) -> str:
        page = re.sub(r"\s+\[x>=1\]", "", super().get_help(ctx))
        # Blanks in place of `<list[Path]>` keep the columns in line.
        return re.sub(r"<[\w\[\]]+>(?=  )", lambda type_: " " * len(type_[0]), page)


def grouped(jobs: Mapping[str, Sequence[str]]) -> type[TyperGroup]:
    """Return a kind of main command whose help lists the others under their jobs."""

    class Grouped(TyperGroup):
        def format_commands(self, ctx: Any, formatter: Any) -> None:
            width = max(map(len, self.commands))
            for job, names in jobs.items():
                summaries = (self.commands[name].get_short_help_str(100) for name in names)
                with formatter.section(job):
                    rows = zip((name.ljust(width) for name in names), summaries, strict=True)
                    formatter.write_dl(list(rows))

    return Grouped
