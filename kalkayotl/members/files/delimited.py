"""Tables of delimited text, as archives, spreadsheets and people write them.

The `csv` module splits the lines. This module tells the header from titles, units and totals, and
takes the separator under which the header names known columns.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise, zip_longest
from typing import NamedTuple

import astropy.units as u
from astropy.table import Column, Table

from ...exceptions import InputError
from ..cells import (
    PLUS_MINUS,
    are_long_identifiers,
    as_text,
    by_column,
    holds_number,
    is_missing,
    typed,
)
from ..names import SPLIT_POSITION, fold, match_name
from ..tables import as_column, name_for_index, numbered
from ..values import is_angle_unit, parse_unit
from .content import Content, check_limit
from .progress import report
from .spaces import SpacedLayout

_MARKS = ("\t", ";", "|", ",")
#: Columns may also be parted by two or more spaces, so that one is part of a cell, or by any.
_GAPS, _SPACES = "  ", " "
#: How many lines that are not comments are searched for the header, and how many comments.
_SAMPLE_LINES, _SAMPLE_COMMENTS = 60, 5000

_WORD = re.compile(
    r"""
    "(?P<double>(?:[^"]|"")*)"(?!\S) | '(?P<single>[^']*)'(?!\S)
    | (?P<bare>(?i:gaia\ e?dr\d\ +\d+)(?!\S) | \S+(?:\s+(?:±|\+/?-)\s+\S+)?)
    """,
    re.VERBOSE,
)
_NOT_PLAIN_WORDS = re.compile(r"[\"'±]|[aA] [eEdD]|\+/?-")
# Two words that are never two columns.
_ONE_NAME = re.compile(
    r"(?:[GVJHK]|Ks|BP|RP|BP-RP) mag|Gaia E?DR\d|(?i:ra|dec?|plx|parallax) (?:deg|mas|J2000|ICRS)"
)
_BRACKETED = re.compile(r"[(\[].*[)\]]")
# Dashes, or the fence of a pasted block.
_RULE = re.compile(r"(?=.*(?:[-=_]{3}|- - -))[-=+:|_ ]+|```\w*")
# Column numbers, the second line of an RDB file, and the types that astropy, R and Polars print.
_ANNOTATION = re.compile(
    r"[(\[]\d{1,3}[)\]]|\d*[NS]|<?(?:(?:u?int|float|str|bytes|[ifu])\d*|double|long|real|char"
    r"|string|bool|object|dbl|chr|lgl|fct)>?"
)
_QUALIFIER = re.compile(r"val(ue)?|err(or)?|unc(ertainty)?|sigma|[σ±]", re.IGNORECASE)
_SUMMARY_LABELS = frozenset(("total", "totals", "sum", "mean", "average", "median"))
# What database clients and pandas print below a table, and a few stray bytes.
_FOOTER = re.compile(r"[(\[]\d+ rows?( [x×] \d+ columns)?[)\]]|[^0-9A-Za-z]{1,4}")
_THREE_FIELDS = re.compile(r"[+−-]?\d{1,3} \d\d? \d\d?([.,]\d*)?")
# R quotes its row numbers, but no other number.
_R_ROW = re.compile(r'\s*"\d{1,12}"(?:[^"\d]*+"[^"]*+")*+[^"\d]*+\d')
_MEASURED = {"ra", "dec", "l", "b", "parallax", "parallax_error"}


class NoHeaderError(InputError):
    """No line of the text names its columns."""


class _Record(NamedTuple):
    """The fields that begin on a line. For a comment they are what follows the ``#``."""

    line: int
    text: str
    fields: list[str]
    is_comment: bool
    #: Whether an unclosed quotation mark seems to have swallowed the following rows.
    is_runaway: bool


class _Header(NamedTuple):
    """The likeliest header under one separator."""

    merit: tuple[int, ...]
    separator: str
    names: list[str]
    #: Its index among the records.
    place: int
    #: The first rows of numbers that have the usual number of fields.
    rows: list[_Record]


def read_delimited(
    content: Content, lines: list[str], separators: Sequence[str] = (*_MARKS, _GAPS, _SPACES)
) -> Table:
    """The table in some lines of a file, under the first of the `separators` that is sound."""
    subject, headers = content.subject, []
    filled = (i for i, line in enumerate(lines) if line.strip(" \t,;") and line[0] != "#")
    sample = lines[: next(islice(filled, _SAMPLE_LINES, None), None)]
    for separator in separators:
        header = _find_header(list(_records(sample, separator)), separator, subject)
        if header and _is_sound(header):
            return _table(content, lines, header)
        headers += [header] if header and (separator != _GAPS or _needs_gaps(header)) else []
    if headers:
        return _table(content, lines, max(headers, key=lambda each: each.merit))
    first = next((line.strip() for line in sample if line.strip() and line[0] != "#"), "")
    if re.fullmatch(r'"[^"]*[,;\t][^"]*"', first):
        raise NoHeaderError(
            f"{subject} has whole lines in quotation marks, as a spreadsheet saves them when "
            "each row sits in one cell. Remove the marks, or import the text as columns."
        )
    raise NoHeaderError(
        f"{subject} is not a table with a header. It needs a line of column names, such as "
        "'ra,dec,parallax,parallax_error', followed by one line for each star. "
        + (f"It begins with {first[:60]!r}." if first else "It holds only comments.")
    )


def _records(lines: list[str], separator: str) -> Iterator[_Record]:
    """The lines that are not blank, as stripped fields."""
    is_comment = ["#" in line and _is_comment(line, separator) for line in lines]
    # A quotation mark in a comment must not open a cell that runs on to the next line.
    quote = "" if separator in _MARKS else '"'
    bare = (
        line.lstrip().lstrip("#").replace('"', quote) if comment else line
        for line, comment in zip(lines, is_comment, strict=True)
    )
    for index, fields, is_runaway in _split(bare, lines, separator):
        fields = list(map(str.strip, fields))
        if index % 10_000 == 9999:
            report(f"Reading the rows: {index / len(lines):.0%}")
        if any(fields):
            # A spreadsheet saves a comment as a row with one cell, in quotes if need be.
            comment = is_comment[index] or (fields[0].startswith("#") and not any(fields[1:]))
            yield _Record(index + 1, lines[index], fields, comment, is_runaway)


def _split(
    bare: Iterable[str], lines: list[str], separator: str
) -> Iterator[tuple[int, list[str], bool]]:
    """Each row's index among the lines, its fields, and whether it is a runaway."""
    if separator not in _MARKS:
        split = _words if separator == _SPACES else re.compile(r"\s{2,}|\t").split
        yield from ((index, split(line.strip()), False) for index, line in enumerate(bare))
        return
    reader = csv.reader((line + "\n" for line in bare), delimiter=separator, skipinitialspace=True)
    index = 0
    try:
        for fields in reader:
            # A cell may hold a line break, but not a whole further row.
            is_runaway = reader.line_num > index + 1 and any(
                line.count(separator) >= max(len(fields) - 1, 2)
                for line in lines[index + 1 : reader.line_num]
                if lines[index].count(separator) >= len(fields) - 1
            )
            yield index, fields, is_runaway
            index = reader.line_num
    except csv.Error:  # a field of over 131,072 characters
        yield index, [lines[index]], True


def _words(line: str) -> list[str]:
    if not _NOT_PLAIN_WORDS.search(line):
        return line.split()
    return [
        bare or single or double.replace('""', '"') for double, single, bare in _WORD.findall(line)
    ]


def _is_comment(line: str, separator: str) -> bool:
    # A spreadsheet's #N/A may open a row.
    start = line.lstrip(" \t")
    return start.startswith("#") and not is_missing(start.split(separator.strip(" ") or None)[0])


def _is_decoration(fields: list[str]) -> bool:
    """Whether a line is a rule, or only numbers the columns or gives their types."""
    filled = [field for field in fields if field]
    is_annotation = len(filled) > 1 and all(map(_ANNOTATION.fullmatch, filled))
    return is_annotation or _RULE.fullmatch(" ".join(fields)) is not None


def _count_numbers(fields: list[str]) -> int:
    return sum(map(holds_number, fields[:40]))


def _roles(fields: list[str]) -> set[str]:
    """What columns of these names could hold."""
    return {role for field in fields if 0 < len(field) < 60 for role in match_name(field)}


def _filled_width(fields: list[str]) -> int:
    return max((index + 1 for index, field in enumerate(fields) if field), default=0)


def _units(fields: list[str]) -> list[u.UnitBase | None]:
    """The units in a row that holds units, at least one of them an angle; otherwise none."""
    labels = [field[1:-1] if _BRACKETED.fullmatch(field) else field for field in fields]
    n_angles = sum(map(is_angle_unit, labels))
    if not n_angles or max(_count_numbers(labels), len(_roles(labels))) > n_angles:
        return []
    units = [parse_unit(label) for label in labels]
    is_known = [not isinstance(unit, u.UnrecognizedUnit) for unit in units if unit is not None]
    return units if sum(is_known) > len(is_known) / 2 else []


def _find_header(sample: list[_Record], separator: str, subject: str) -> _Header | None:
    """The line above the rows of numbers that best names their columns."""
    check_limit("columns", max((len(each.fields) for each in sample), default=0), subject)
    counts = [0 if record.is_comment else _count_numbers(record.fields) for record in sample]
    most = max(counts, default=0)
    data = [index for index, count in enumerate(counts) if count >= max(1, most / 2)]
    widths = Counter(len(sample[index].fields) for index in reversed(data))
    width = widths.most_common(1)[0][0] if data else 0
    full = [index for index in data if len(sample[index].fields) == width]
    rows = [sample[index] for index in full]
    # A title may hold numbers too, so the search goes on past the first numeric line.
    first, end = (full[0], full[:3][-1]) if full else (len(sample), len(sample))
    headers = []
    for index, record in enumerate(sample[:end]):
        if index in data or (record.is_comment and abs(first - index) > _SAMPLE_COMMENTS):
            continue
        names = _names(record, separator, width)
        if len(names) == width - 1 and _has_row_labels(names, record, rows):
            names = ["", *names]
        fits = width in (len(names), _filled_width(names))
        is_title = len(names) < 2 or (record.is_comment and not fits and len(names) < width / 2)
        if (
            is_title
            or _is_decoration(names)
            or _count_numbers(names) > len(names) / 2
            or _units(names)
        ):
            continue
        known = len(_roles(names))
        if known >= 2 or (fits and index < first):
            complete = fits and not record.is_comment and all(names[1:])
            merit = (fits and known >= 2, complete, known >= 3, fits, known, most)
            headers.append(_Header(merit, separator, names, index, rows))
    # A tie goes to the line just above the data, since a later header would skip rows.
    return max(
        headers, key=lambda h: (h.merit, h.place < first, -abs(first - h.place)), default=None
    )


def _names(record: _Record, separator: str, width: int) -> list[str]:
    """A header's fields, with the words of ``Plx (mas)`` or ``G mag`` joined again."""
    names: list[str] = []
    for field in record.fields:
        is_unit = _BRACKETED.fullmatch(field) and (
            len(record.fields) > width or (is_angle_unit(field[1:-1]) and _roles(names[-1:]))
        )
        continues = names and (is_unit or _ONE_NAME.fullmatch(f"{names[-1]} {field}"))
        if continues and separator not in _MARKS:
            names[-1] += f" {field}"
        else:
            names.append(field)
    # A separator may follow the # of a commented header.
    names = names[1:] if record.is_comment and len(names) == width + 1 and not names[0] else names
    return [names[0].lstrip("# "), *names[1:]]


def _has_row_labels(names: list[str], header: _Record, rows: list[_Record]) -> bool:
    """Whether a header that is one name short leaves out the row labels, as R and pandas do.

    The missing name could as well be the last, and then every column would be taken for its
    neighbour. So the labels must show themselves, by their typography or by the values beside them.
    """

    def have_fractions(cells: Iterable[str]) -> bool:
        return any(holds_number(cell) and not cell.isdecimal() for cell in cells)

    columns = list(zip(*(row.fields for row in rows), strict=True))
    labels = columns[0]
    are_values = have_fractions(labels) and not rows[0].text.startswith('"')
    if are_values or not names[0] or not any(columns[-1]) or len(set(labels)) < len(labels):
        return False
    # In a printed table, the last name ends where the last column does.
    is_printed = len({len(each.text.rstrip()) for each in (header, *rows)}) == 1
    if (is_printed and header.text.startswith("  ")) or all(_R_ROW.match(r.text) for r in rows):
        return True
    if "source_id" in _roles(names[:1]) and are_long_identifiers(columns[1]):
        return not are_long_identifiers(labels)
    # A capital "B" is as likely to be a magnitude as a Galactic latitude.
    at = next(
        (i for i, name in enumerate(names) if _roles([name]) & _MEASURED and name != "B"), None
    )
    return at is not None and have_fractions(columns[at + 1]) and not have_fractions(columns[at])


def _is_sound(header: _Header) -> bool:
    """Whether known names stand over the rows, and no column hides several that spaces part.

    Spaces in a name and in another column's values can cancel out, and shift what lies between.
    So a sound header under any other separator is preferred to splitting at every space.
    """
    names, rows = header.names, [row.fields for row in header.rows]
    if not rows or len(_roles(names)) < 2 or len(rows[0]) <= _filled_width(names) // 2:
        return False
    for index, (name, *cells) in enumerate(zip_longest(names, *rows, fillvalue="")):
        words = name.split()
        is_several = len(words) > 1 and not _roles([name]) and _roles(words)
        hides = is_several and all(len(cell.split()) == len(words) for cell in cells)
        if hides or (index and not name and any(cells)):
            return False
    return header.separator != _GAPS or _needs_gaps(header)


def _needs_gaps(header: _Header) -> bool:
    """Whether only wide gaps part the columns, because some name or cell has a space in it."""
    names, rows = header.names, header.rows
    has_spaces = len(_words(" ".join(names))) > len(names) or any(
        len(_words(row.text)) > len(names) for row in rows
    )
    is_full = bool(rows) and len(rows[0].fields) == len(names)
    return has_spaces and is_full and not any(map(_has_packed_cell, rows))


def _has_packed_cell(row: _Record) -> bool:
    """Whether a cell seems to be several: it has quotes, only numbers, or one with decimals."""
    several = [cell.split() for cell in row.fields if " " in cell and not holds_number(cell)]
    return '"' in row.text or any(
        all(map(holds_number, words)) or any("." in word and holds_number(word) for word in words)
        for words in several
    )


def _table(content: Content, lines: list[str], header: _Header) -> Table:
    """The columns under a header, with the units of any row of them below it."""
    subject, records = content.subject, _records(lines, header.separator)
    *above, own = islice(records, header.place + 1)
    names = [" ".join(name.split()) for name in header.names]
    units: dict[int, u.UnitBase | None] = {}
    below: list[_Record] = []
    for record in records:
        # A cell that spans both rows of a header repeats its name.
        fields = ["" if field in header.names else field for field in record.fields]
        is_lone_name = _filled_width(fields) == 1 and not (
            record.is_comment or _count_numbers(fields)
        )
        found = _units(fields)
        # Where spaces part a row of units, the columns without one leave no trace.
        if found and (len(found) == len(names) or header.separator in _MARKS):
            units = dict(enumerate(found))
        elif any(
            unit in (u.uas, u.arcsec, u.rad, u.hourangle) for unit in found if unit is not None
        ):
            raise InputError(
                f"{subject}, line {record.line}: {len(found)} units cannot be matched to "
                f"{len(names)} columns. Write --- for each column without a unit."
            )
        elif is_lone_name and not names[0]:  # as pandas prints the name of its index
            names[0] = fields[0]
        elif not found and not _is_decoration(record.fields):
            below.append(record)
            if not record.is_comment:
                break

    notes: list[str] = []
    rows = _rows(chain(below, records), header, own, subject, notes)
    columns: list[Column] = []
    for index, (name, cells) in enumerate(zip(names, by_column(rows, len(names)), strict=True)):
        # The minus signs of sexagesimal declinations are not missing values.
        is_sign = SPLIT_POSITION["sign"].fullmatch(name) or name.endswith("-")
        is_label = content.labels is not None and fold(name) == fold(content.labels)
        array = as_text(cells) if is_sign else typed(cells, is_label)
        if not name and array.count():
            name = (index == 0 and name_for_index(cells, names)) or f"col{index}"
        if name and not any(name == c.name and array.tolist() == c.tolist() for c in columns):
            columns.append(as_column(array, name, unit=units.get(index)))
    meta = {
        "comments": [record.text.strip("# \t,;") for record in above],
        "kalkayotl_notes": notes,
        "kalkayotl_hint": _second_row_hint([*above[-1:], *below[-1:]], names, own.line),
    }
    table = Table(meta={key: value for key, value in meta.items() if value})
    names = numbered([column.name for column in columns])
    table.add_columns(columns, names=names, copy=False, rename_duplicate=True)
    return table


def _second_row_hint(neighbours: list[_Record], names: list[str], line: int) -> str | None:
    """Advice if a line next to the header, unlike a title, holds what its names lack."""
    given = [name for name in names if name]
    for other, _, fields, is_comment, _ in neighbours:
        is_words = not (is_comment or _count_numbers(fields) or _is_decoration(fields))
        is_as_wide = len(fields) == len(names) and _filled_width(fields) > 1
        qualifies = any(map(_QUALIFIER.fullmatch, fields + names)) or len(set(given)) < len(given)
        if is_words and is_as_wide and (qualifies or _roles(fields)):
            return (
                f"The header seems to take two rows, lines {min(line, other)} and "
                f"{max(line, other)}, and only line {line} was read as names. Merge them into one "
                "row that names every column in full."
            )
    return None


def _rows(
    records: Iterator[_Record], header: _Header, own: _Record, subject: str, notes: list[str]
) -> Iterator[list[str]]:
    """The stars' fields. What is skipped goes in `notes`, and a misaligned row is refused.

    `own` is the header's own record.
    """
    names, commented_out = header.names, []
    sample = [(row.text, row.fields) for row in header.rows if len(row.fields) == len(names)]
    layout = SpacedLayout(own.text, names, sample) if header.separator == _SPACES else None
    for line, text, fields, is_comment, is_runaway in records:
        if is_runaway:
            raise InputError(f"{subject}, line {line}: a quotation mark is never closed.")
        if is_comment:
            if len(fields) == len(names) and sum(f[-1:].isdigit() for f in fields) > len(names) / 2:
                commented_out.append(line)
        elif fields == names or (
            not fields[0][-1:].isdigit() and _RULE.fullmatch(" ".join(fields))
        ):
            continue
        elif fields[0].lower().rstrip(":") in _SUMMARY_LABELS:
            notes.append(f"Line {line}, labelled {fields[0]!r}, was skipped: it is no star.")
        elif len(fields) == len(names) or len(fields := _mended(fields, header)) == len(names):
            if layout and (name := layout.split_name(text, fields)):
                raise InputError(
                    f"{subject}, line {line}: {name!r} seems to be one name, in a row that also "
                    "has a blank cell, so values would be read in the wrong columns. Put quotes "
                    "around names, and write nan for a missing value."
                )
            yield fields
        elif not _FOOTER.fullmatch(" ".join(fields)):
            raise InputError(
                f"{subject}, line {line}: {len(fields)} fields, but the header on line "
                f"{own.line} has {len(names)}. {_remedy(fields, header)}"
            )
    if commented_out:
        notes.append(
            f"{len(commented_out)} rows that begin with # were skipped as comments, the first on "
            f"line {commented_out[0]}."
        )


def _mended(fields: list[str], header: _Header) -> list[str]:
    """A row of the wrong length, brought to the header's where that is safe."""
    width, by_spaces = len(header.names), header.separator not in _MARKS
    # The header gives the error in "2.41 ± 0.02" a name of its own.
    apart = [part for field in fields for part in PLUS_MINUS.split(field)] if by_spaces else []
    if len(apart) == width:
        return apart
    # The six fields of "03 46 24.1 +24 06 01" stand under two names.
    for index, (first, second) in enumerate(pairwise(header.names)):
        if by_spaces and "ra" in match_name(first) and "dec" in match_name(second):
            angles = [" ".join(fields[start : start + 3]) for start in (index, index + 3)]
            if len(fields) == width + 4 and all(map(_THREE_FIELDS.fullmatch, angles)):
                return [*fields[:index], *angles, *fields[index + 6 :]]
    extra = fields[width:]
    is_padding = not any(extra) or (by_spaces and extra[0].startswith("#"))
    if is_padding and len(fields) >= _filled_width(header.names):
        return (fields + [""] * width)[:width]
    return fields


def _remedy(fields: list[str], header: _Header) -> str:
    """What to do about a row of the wrong length."""
    width, separator = len(header.names), header.separator
    for mark in _MARKS:
        if len(fields) == 1 and fields[0].count(mark) == width - 1:
            return (
                f"The row is separated by {mark!r} and the header by {separator!r}. Use one "
                "separator throughout."
            )
    how = {
        ",": " (quotes around values with commas, decimal commas included)",
        _SPACES: " (nan for a missing value, quotes around text with spaces)",
    }
    lacks_name = " If the header lacks a name, such as one for the row labels, add it."
    return (
        f"Give every row one field per column{how.get(separator, '')}, or put # before a line "
        f"that is not a star.{lacks_name if len(fields) == width + 1 else ''}"
    )
