"""Splitting lines of text into fields."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

from ..cells import is_missing

Lines: TypeAlias = Iterable[tuple[int, str]]

WHITESPACE = " "
#: Columns aligned with several spaces, so that one space is part of a name or a value.
GAPS = "  "
MARKS = ("\t", ",", ";", "|")

_WORD = re.compile(
    r"""
    "(?P<double>(?:[^"]|"")*)"(?!\S) | '(?P<single>[^']*)'(?!\S)
    | (?P<bare>(?i:gaia\ e?dr\d\ +\d+)(?!\S) | \S+(?:\s+(?:±|\+/?-)\s+\S+)?)
    """,
    re.VERBOSE,
)
_PLAINLY_QUOTED = {
    delimiter: re.compile(r'(?:[^"]*+(?<![^D])"[^"D]*+"(?![^D]))++[^"]*+'.replace("D", delimiter))
    for delimiter in MARKS
}
_NEEDS_CARE = re.compile(r"[\"'±]|[aA] [eEdD]|\+/?-")
_GAP = re.compile(r"\s{2,}|\t")


class CellGrid(NamedTuple):
    """A table that arrives as cells: each row has the number of its line."""

    name: str
    rows: list[tuple[int, list[str]]]


class Record(NamedTuple):
    """The fields that begin on a line. For a comment they are what follows the ``#``."""

    line: int
    fields: list[str]
    comment: bool = False
    #: Whether an unclosed quote seems to have swallowed the following rows.
    runaway: bool = False


def records(lines: Lines, delimiter: str) -> Iterator[Record]:
    """The lines that are not blank, as stripped fields."""
    lines = iter(lines)
    for number, line in lines:
        comment = _is_comment(line, delimiter)
        if comment:
            line = line.lstrip().lstrip("#")
        runaway = False
        if delimiter == WHITESPACE:
            fields = _words(line)
        elif delimiter == GAPS:
            fields = _GAP.split(line.strip())
        elif '"' not in line:
            fields = line.split(delimiter)
        elif (plain := _plainly_quoted(line, delimiter)) is not None:
            fields = plain
        else:
            fields, runaway = _quoted_fields(line, () if comment else lines, delimiter)
        fields = list(map(str.strip, fields))
        if any(fields):
            # A spreadsheet saves a comment as a row with one cell, in quotes if need be.
            lone_cell = fields[0].startswith("#") and not any(fields[1:])
            yield Record(number, fields, comment or lone_cell, runaway)


def _is_comment(line: str, delimiter: str) -> bool:
    # A spreadsheet's #N/A may open a row.
    if "#" not in line:
        return False
    start = line.lstrip(" \t")
    return start.startswith("#") and not is_missing(start.split(delimiter.strip(" ") or None)[0])


def _words(line: str) -> list[str]:
    if not _NEEDS_CARE.search(line):
        return line.split()
    return [
        bare or single or double.replace('""', '"') for double, single, bare in _WORD.findall(line)
    ]


def _plainly_quoted(line: str, delimiter: str) -> list[str] | None:
    """The quick way for the usual row, whose quotes hide no delimiter, quote or line break."""
    if _PLAINLY_QUOTED[delimiter].fullmatch(line):
        return line.replace('"', "").split(delimiter)
    return None


def _quoted_fields(line: str, following: Lines, delimiter: str) -> tuple[list[str], bool]:
    """Parse a row with quotes, taking further lines only while a quote is open."""
    taken = []

    def feed() -> Iterator[str]:
        yield line + "\n"
        for _, more in following:
            taken.append(more)
            yield more + "\n"

    try:
        fields = next(csv.reader(feed(), delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line], True
    whole_row = max(len(fields) - 1, 2)
    before = line.count(delimiter)
    return fields, before >= whole_row and any(more.count(delimiter) >= whole_row for more in taken)
