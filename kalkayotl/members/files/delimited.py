"""Tables of delimited text, as archives, spreadsheets and people write them."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import dropwhile, pairwise
from operator import itemgetter

import numpy as np
from astropy.table import Column, Table

from ...exceptions import InputError
from ..cells import PLUS_MINUS
from ..frames import name_for_index
from ..names import fold, match_name
from ..positions import is_sign_column
from .conversion import as_column, as_labels, as_text, convert, typed
from .header import is_rule
from .layout import Layout, NoHeaderError, find_layout
from .limits import check_column_count
from .records import GAPS, MARKS, WHITESPACE, CellGrid, Lines, Record, records

_SUMMARY_LABELS = frozenset(("total", "totals", "sum", "mean", "average", "median"))
_THREE_FIELDS = re.compile(r"[+−-]?\d{1,3} \d\d? \d\d?([.,]\d*)?")
# What database clients and pandas print below a table, and a few stray bytes.
_FOOTER = re.compile(r"[(\[]\d+ rows?( [x×] \d+ columns)?[)\]]|[^0-9A-Za-z]{1,4}")


def read_delimited(
    open_lines: Callable[[], Lines],
    subject: str,
    labels: str | None = None,
    *,
    delimiter: str | None = None,
    on_header: Callable[[int], None] | None = None,
) -> Table:
    """The table in the lines that `open_lines` gives, anew at each call.

    The column named by `labels` keeps its spelling. `on_header` is given the header's last line
    before any row is read.
    """
    layout = find_layout(open_lines(), subject, delimiter)
    if on_header:
        on_header(layout.end_line)
    notes: list[str] = []

    def open_rows() -> Iterator[list[str]]:
        notes.clear()
        return _rows(open_lines(), layout, subject, notes)

    is_label = [labels is not None and fold(name) == fold(labels) for name in layout.names]
    # The minus signs of sexagesimal declinations are not missing values.
    converters = [
        as_text if label or is_sign_column(name) or name.endswith("-") else typed
        for name, label in zip(layout.names, is_label, strict=True)
    ]
    arrays = convert(open_rows, list(converters))
    arrays = [as_labels(a) if label else a for a, label in zip(arrays, is_label, strict=True)]
    table = Table(_named(layout, arrays), copy=False)
    if layout.preamble:
        table.meta["comments"] = layout.preamble
    if notes:
        table.meta["kalkayotl_notes"] = notes
    if layout.other_header_line:
        first, second = sorted((layout.header_line, layout.other_header_line))
        table.meta["kalkayotl_hint"] = (
            f"The header seems to take two rows, lines {first} and {second}, and only line "
            f"{layout.header_line} was read as names. Merge them into one row that names every "
            "column in full."
        )
    return table


def read_grids(grids: list[CellGrid], subject: str, labels: str | None) -> list[Table]:
    """The grids of a document that are tables; its other grids hold notes, menus and the like."""
    tables = []
    for grid in grids:
        filled = sorted({i for _, row in grid.rows for i, cell in enumerate(row) if cell.strip()})
        check_column_count(len(filled), subject)
        try:
            table = read_delimited(partial(_lines, grid, filled), subject, labels, delimiter="\t")
        except NoHeaderError:
            continue
        table.meta["name"] = grid.name
        tables.append(table)
    return tables


def _lines(grid: CellGrid, columns: list[int]) -> Lines:
    """A grid as tab-separated text, so that titles, units and totals are treated alike."""
    number = 0
    for line, row in filter(itemgetter(1), grid.rows):
        # Markup may put several rows on one line.
        number = max(line, number + 1)
        cells = (" ".join(row[index].split()) if index < len(row) else "" for index in columns)
        quoted = ('"{}"'.format(cell.replace('"', '""')) if '"' in cell else cell for cell in cells)
        yield number, "\t".join(quoted)


def _rows(lines: Lines, layout: Layout, subject: str, notes: list[str]) -> Iterator[list[str]]:
    width = len(layout.names)
    named_width = max(index + 1 for index, name in enumerate(layout.names) if name)
    faults: list[Record] = []
    commented_out = []
    body = dropwhile(lambda line: line[0] <= layout.end_line, lines)
    for record in records(body, layout.delimiter):
        fields = record.fields
        if record.comment:
            if len(fields) == width and sum(f[-1:].isdigit() for f in fields) > width / 2:
                commented_out.append(record.line)
            continue
        if record.runaway:
            raise InputError(f"{subject}, line {record.line}: a quotation mark is never closed.")
        if fields == layout.names or (not fields[0][-1:].isdigit() and is_rule(fields)):
            continue
        if fields[0].lower().rstrip(":") in _SUMMARY_LABELS:
            notes.append(f"Line {record.line}, labelled {fields[0]!r}, was skipped: it is no star.")
            continue
        if len(fields) != width:
            fields = _mended(fields, layout, named_width)
        if len(fields) == width:
            yield fields
        elif _FOOTER.fullmatch(" ".join(fields)):
            continue
        elif len(faults) < 6:
            faults.append(record)
        else:
            break
    if faults:
        _refuse_rows(faults, layout, subject)
    if commented_out:
        notes.append(
            f"{len(commented_out)} rows that begin with # were skipped as comments, the first on "
            f"line {commented_out[0]}."
        )


def _mended(fields: list[str], layout: Layout, named_width: int) -> list[str]:
    """A row of the wrong length, brought to the header's where that is safe."""
    width = len(layout.names)
    if layout.delimiter in (WHITESPACE, GAPS) and len(fields) < width:
        # The header gives the error in "2.41 ± 0.02" a name of its own.
        apart = [part for field in fields for part in PLUS_MINUS.split(field)]
        fields = apart if len(apart) == width else fields
    if len(fields) == width + 4 and layout.delimiter == WHITESPACE:
        fields = _join_sexagesimal(fields, layout.names)
    if len(fields) > width and _is_padding(fields[width:], layout.delimiter):
        return fields[:width]
    if named_width <= len(fields) < width:
        return fields + [""] * (width - len(fields))
    return fields


def _join_sexagesimal(fields: list[str], names: list[str]) -> list[str]:
    """Make two fields of the six in ``03 46 24.1 +24 06 01``, if they stand under RA and Dec."""
    for index, (first, second) in enumerate(pairwise(names)):
        ra, dec = " ".join(fields[index : index + 3]), " ".join(fields[index + 3 : index + 6])
        named = "ra" in match_name(first) and "dec" in match_name(second)
        if named and _THREE_FIELDS.fullmatch(ra) and _THREE_FIELDS.fullmatch(dec):
            return [*fields[:index], ra, dec, *fields[index + 6 :]]
    return fields


def _is_padding(extra: list[str], delimiter: str) -> bool:
    return not any(extra) or (delimiter in (WHITESPACE, GAPS) and extra[0].startswith("#"))


def _refuse_rows(faults: list[Record], layout: Layout, subject: str) -> None:
    first, others = faults[0], ", ".join(str(record.line) for record in faults[1:5])
    message = (
        f"{subject}, line {first.line}: {len(first.fields)} fields, but the header on line "
        f"{layout.header_line} has {len(layout.names)}."
    )
    if others:
        message += f" Also wrong: line {others}{' and more' if len(faults) > 5 else ''}."
    for mark in MARKS:
        if len(first.fields) == 1 and first.fields[0].count(mark) == len(layout.names) - 1:
            raise InputError(
                f"{message} The row is separated by {mark!r} and the header by "
                f"{layout.delimiter!r}. Use one separator throughout."
            )
    remedy = "Give every row one field per column"
    if layout.delimiter in (WHITESPACE, GAPS):
        remedy += " (nan for a missing value, quotes around text with spaces)"
    elif layout.delimiter == "," and len(first.fields) > len(layout.names):
        remedy += " (quotes around values with commas, decimal commas included)"
    message += f" {remedy}, or put # before a line that is not a star."
    if others and all(len(each.fields) == len(layout.names) + 1 for each in faults):
        message += " If the header lacks a name, such as one for the row labels, add it."
    raise InputError(message)


def _named(layout: Layout, arrays: list[np.ma.MaskedArray]) -> list[Column]:
    """Columns under distinct names. Namesakes that differ are all numbered, so none is favoured."""
    kept: list[tuple[str, int]] = []
    for index, (name, array) in enumerate(zip(layout.names, arrays, strict=True)):
        name = " ".join(name.split())
        copy = any(name == other and arrays[i].tolist() == array.tolist() for other, i in kept)
        if not name and index == 0:
            name = name_for_index(array, layout.names) or ""
        if not copy and (name or array.count()):
            kept.append((name or f"col{index}", index))
    totals, taken = Counter(name for name, _ in kept), {name for name, _ in kept}
    columns = []
    for name, index in kept:
        if totals[name] > 1:
            name = next(f"{name}_{n}" for n in range(1, 10**6) if f"{name}_{n}" not in taken)
            taken.add(name)
        columns.append(as_column(arrays[index], name, unit=layout.units[index]))
    return columns
