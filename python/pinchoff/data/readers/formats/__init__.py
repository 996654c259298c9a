"""The formats of measurement files. To add one, write its module and list it in FORMATS."""

from typing import Protocol

from pinchoff.data.readers.formats import (
    aurora,
    delimited,
    easyexpert,
    hp4155,
    mdm,
    sentaurus,
    workbook,
)
from pinchoff.data.readers.source import Source
from pinchoff.data.records import Measurements


class Format(Protocol):
    """A module that reads one format. A folder is searched for files that end in its SUFFIXES."""

    SUFFIXES: tuple[str, ...]

    def recognises(self, source: Source) -> bool: ...

    def read(self, source: Source) -> Measurements: ...


# The first to recognise a file reads it. Binary formats come first, and the last takes any text.
FORMATS: tuple[Format, ...] = (workbook, mdm, sentaurus, easyexpert, aurora, hp4155, delimited)
SUFFIXES = tuple(sorted({suffix for one in FORMATS for suffix in one.SUFFIXES}))
