"""Tables of delimited text, as archives, spreadsheets and people write them.

The `csv` module splits the lines. This module tells the header from titles, units and totals, and
takes the separator under which the header names known columns.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise, zip_longest
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table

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
from .content import check_limit
from .progress import report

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


def read_delimited(lines: list[str], subject: str, labels: str | None) -> Table:
    """The table in some lines of text. The column named by `labels` keeps its spelling."""
    filled = (i for i, line in enumerate(lines) if line.strip(" \t,;") and line[0] != "#")
    sample = lines[: next(islice(filled, _SAMPLE_LINES, None), None)]
    headers = []
    for separator in (*_MARKS, _GAPS, _SPACES):
        header = _find_header(list(_records(sample, separator)), separator, subject)
        if header and _is_sound(header):
            return _table(header, _records(lines, separator), subject, labels)
        if header and separator != _GAPS:
            headers.append(header)
    if headers:
        header = max(headers, key=lambda each: each.merit)
        return _table(header, _records(lines, header.separator), subject, labels)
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


def read_cells(rows: list[tuple[int, list[str]]], subject: str, labels: str | None) -> Table:
    """Like `read_delimited`, for numbered rows that are split already."""
    filled = sorted({i for _, row in rows for i, cell in enumerate(row) if cell.strip()})
    check_limit("columns", len(filled), subject)
    records = []
    for line, row in rows:
        fields = [" ".join(row[index].split()) if index < len(row) else "" for index in filled]
        if any(fields):
            text = "\t".join(fields)
            records.append(_Record(line, text, fields, _is_comment(text, "\t"), False))
    header = _find_header(records[:_SAMPLE_LINES], "\t", subject)
    if header is None:
        raise NoHeaderError(subject)
    return _table(header, iter(records), subject, labels)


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
            report("Reading the rows", index / len(lines))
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
            spanned = lines[index : reader.line_num] if reader.line_num > index + 1 else ()
            n_rows = sum(line.count(separator) >= max(len(fields) - 1, 2) for line in spanned)
            yield index, fields, n_rows > 1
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
        if len(names) < 2 or (record.is_comment and not fits and len(names) < width / 2):
            continue
        if _is_decoration(names) or _count_numbers(names) > len(names) / 2 or _units(names):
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
    if record.is_comment and len(names) == width + 1 and not names[0]:
        return names[1:]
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
    if not names[0] or not any(columns[-1]) or len(set(labels)) < len(labels):
        return False
    if have_fractions(labels) and not rows[0].text.startswith('"'):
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
        if is_several and all(len(cell.split()) == len(words) for cell in cells):
            return False
        if index and not name and any(cells):
            return False
    if header.separator != _GAPS:
        return True
    # Wide gaps are taken only if some name or cell has a space in it.
    matter = len(_words(" ".join(names))) > len(names) or any(
        len(_words(row.text)) > len(names) for row in header.rows
    )
    return matter and len(rows[0]) == len(names) and not any(map(_has_packed_cell, header.rows))


def _has_packed_cell(row: _Record) -> bool:
    """Whether a cell seems to be several: it has quotes, only numbers, or one with decimals."""
    several = [cell.split() for cell in row.fields if " " in cell and not holds_number(cell)]
    return '"' in row.text or any(
        all(map(holds_number, words)) or any("." in word and holds_number(word) for word in words)
        for words in several
    )


def _table(header: _Header, records: Iterator[_Record], subject: str, labels: str | None) -> Table:
    """The table in a file's records, from the first on, under a header that is among them."""
    *above, own = islice(records, header.place + 1)
    names, width = [" ".join(name.split()) for name in header.names], len(header.names)
    units: list[u.UnitBase | None] = []
    below = []
    for record in records:
        # A cell that spans both rows of a header repeats its name.
        fields = ["" if field in header.names else field for field in record.fields]
        if _is_decoration(record.fields):
            continue
        if found := _units(fields):
            units = _matched_units(found, header, f"{subject}, line {record.line}")
        elif record.is_comment:
            below.append(record)
        elif not names[0] and _filled_width(fields) == 1 and not _count_numbers(fields):
            # Pandas prints the name of its index on a line of its own.
            names[0] = fields[0]
        else:
            below.append(record)
            break

    notes: list[str] = []
    rows = _rows(chain(below, records), header, own.line, subject, notes)
    columns: list[tuple[str, np.ma.MaskedArray, u.UnitBase | None]] = []
    for index, (name, cells) in enumerate(zip(names, by_column(rows, width), strict=True)):
        # The minus signs of sexagesimal declinations are not missing values.
        is_sign = SPLIT_POSITION["sign"].fullmatch(name) or name.endswith("-")
        is_label = labels is not None and fold(name) == fold(labels)
        array = as_text(cells) if is_sign else typed(cells, is_label)
        if not name and array.count():
            name = (index == 0 and name_for_index(cells, names)) or f"col{index}"
        is_copy = any(name == other and array.tolist() == a.tolist() for other, a, _ in columns)
        if name and not is_copy:
            columns.append((name, array, units[index] if index < len(units) else None))
    table = Table()
    for name, (_, array, unit) in zip(numbered([c[0] for c in columns]), columns, strict=True):
        table.add_column(as_column(array, name, unit=unit), rename_duplicate=True, copy=False)

    meta = {
        "comments": [record.text.strip("# \t,;") for record in above],
        "kalkayotl_notes": notes,
        "kalkayotl_hint": _second_row_hint([*above[-1:], *below[-1:]], names, own.line),
    }
    table.meta.update({key: value for key, value in meta.items() if value})
    return table


def _matched_units(
    units: list[u.UnitBase | None], header: _Header, subject: str
) -> list[u.UnitBase | None]:
    """A row of units. Where spaces part it, columns without a unit leave no trace."""
    if len(units) == len(header.names) or header.separator in _MARKS:
        return units
    if any(unit in (u.uas, u.arcsec, u.rad, u.hourangle) for unit in units if unit is not None):
        raise InputError(
            f"{subject}: {len(units)} units cannot be matched to {len(header.names)} columns. "
            "Write --- for each column without a unit."
        )
    return []


def _second_row_hint(neighbours: list[_Record], names: list[str], line: int) -> str | None:
    """Advice if a line next to the header, unlike a title, holds what its names lack."""
    given = [name for name in names if name]
    for other, _, fields, is_comment, _ in neighbours:
        if is_comment or len(fields) != len(names) or _filled_width(fields) < 2:
            continue
        qualifies = any(map(_QUALIFIER.fullmatch, fields + names)) or len(set(given)) < len(given)
        if (qualifies or _roles(fields)) and not (_count_numbers(fields) or _is_decoration(fields)):
            return (
                f"The header seems to take two rows, lines {min(line, other)} and "
                f"{max(line, other)}, and only line {line} was read as names. Merge them into one "
                "row that names every column in full."
            )
    return None


def _rows(
    records: Iterator[_Record], header: _Header, header_line: int, subject: str, notes: list[str]
) -> Iterator[list[str]]:
    """The stars' fields. What is skipped goes in `notes`, and a row of wrong length is refused."""
    names, faults, commented_out = header.names, [], []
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
            yield fields
        elif not _FOOTER.fullmatch(" ".join(fields)):
            faults.append(_Record(line, text, fields, False, False))
            if len(faults) > 5:
                break
    if faults:
        raise InputError(f"{subject}, {_fault_report(faults, header, header_line)}")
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


def _fault_report(faults: list[_Record], header: _Header, header_line: int) -> str:
    first, width = faults[0], len(header.names)
    report = (
        f"line {first.line}: {len(first.fields)} fields, but the header on line {header_line} "
        f"has {width}."
    )
    if others := ", ".join(str(record.line) for record in faults[1:5]):
        report += f" Also wrong: line {others}{' and more' if len(faults) > 5 else ''}."
    for mark in _MARKS:
        if len(first.fields) == 1 and first.fields[0].count(mark) == width - 1:
            return (
                f"{report} The row is separated by {mark!r} and the header by "
                f"{header.separator!r}. Use one separator throughout."
            )
    report += " Give every row one field per column"
    if header.separator not in _MARKS:
        report += " (nan for a missing value, quotes around text with spaces)"
    elif header.separator == "," and len(first.fields) > width:
        report += " (quotes around values with commas, decimal commas included)"
    report += ", or put # before a line that is not a star."
    if others and all(len(each.fields) == width + 1 for each in faults):
        report += " If the header lacks a name, such as one for the row labels, add it."
    return report
