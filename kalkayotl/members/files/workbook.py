"""Excel workbooks, whose sheets are read with openpyxl and then treated as delimited text."""

import datetime
import re
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import repeat
from typing import Any

from astropy.table import Table

from ...exceptions import InputError
from .content import Content
from .delimited import read_grids
from .limits import check_document_size, check_row_count
from .progress import report
from .records import CellGrid

#: A spreadsheet keeps 15 digits of a number.
_ROUNDED_FROM = 10**15
_UNCALCULATED = re.compile(rb"</f>(?:<v ?/>|<v></v>|</c>)")
_HIDDEN_ROW = re.compile(rb'<row [^>]*hidden="(?:1|true)"')


def read_workbook(content: Content, labels: str | None) -> list[Table]:
    from openpyxl import load_workbook

    check_document_size(content.size(), content.subject)
    with content.open_to_seek() as stream:
        has_bare_formulas = _survey(stream, content)
        rounded: list[str] = []
        options = {"read_only": True, "keep_links": False}
        with closing(load_workbook(stream, data_only=True, **options)) as book:
            # A formula that was never calculated is shown, where its cell would seem empty.
            formulas = load_workbook(stream, **options) if has_bare_formulas else None
            grids = [
                CellGrid(sheet.title, list(_rows(sheet, formulas, content.subject, rounded)))
                for sheet in book.worksheets
            ]
    tables = read_grids(grids, content.subject, labels)
    if not tables:
        raise InputError(
            f"{content.subject} is a workbook in which no sheet has a row of column names, such as "
            "ra, dec, parallax and parallax_error, above a row for each star."
        )
    for table in tables:
        if table.meta["name"] in rounded:
            table.meta.setdefault("kalkayotl_notes", []).append(
                "The sheet has numbers of more than 15 digits, which a spreadsheet rounds. To keep "
                "Gaia identifiers, format their column as text before pasting or importing them."
            )
    return tables


def _survey(stream: Any, content: Content) -> bool:
    """Refuse what is no workbook or too large, and tell whether some formula lacks its value."""
    with zipfile.ZipFile(stream) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{content.subject} is a zip archive, but no .xlsx workbook. Unpack it, and give "
                "the path of the table."
            )
        check_document_size(sum(item.file_size for item in archive.infolist()), content.subject)
        has_bare_formulas = has_hidden_rows = False
        for name in archive.namelist():
            if name.startswith("xl/worksheets/"):
                sheet = archive.read(name)
                check_row_count(sheet.count(b"<row") - 1, content.subject)
                has_bare_formulas |= bool(_UNCALCULATED.search(sheet))
                has_hidden_rows |= b"hidden=" in sheet and bool(_HIDDEN_ROW.search(sheet))
    if has_hidden_rows:
        content.notes.append("Rows that the workbook hides or filters out are read like the rest.")
    return has_bare_formulas


def _rows(
    sheet: Any, formulas: Any, subject: str, rounded: list[str]
) -> Iterator[tuple[int, list[str]]]:
    n_declared = sheet.max_row
    sources = repeat(()) if formulas is None else _values(formulas[sheet.title])
    for number, (values, source) in enumerate(zip(_values(sheet), sources, strict=False), start=1):
        check_row_count(number, subject)
        report("Reading the workbook", min(number / n_declared, 1) if n_declared else None)
        if source:
            values = [s if v is None else v for v, s in zip(values, source, strict=True)]
        if sheet.title not in rounded and any(map(_is_rounded, values)):
            rounded.append(sheet.title)
        cells = list(map(_text, values))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells


def _values(sheet: Any) -> Any:
    # Some programs declare a wrong size, at which openpyxl would stop.
    sheet.reset_dimensions()
    return sheet.iter_rows(values_only=True)


def _is_rounded(value: Any) -> bool:
    return isinstance(value, int | float) and _ROUNDED_FROM <= abs(value) < 10**19


def _text(value: Any) -> str:
    if value is None:
        return ""
    if _is_rounded(value):
        # With an exponent it cannot pass for an exact identifier.
        return f"{value:.16e}"
    # A spreadsheet takes 05:38:24.1 for a time of day, and 24:06:01 for a duration or a date.
    if isinstance(value, datetime.datetime) and value < datetime.datetime(1900, 1, 16):
        value -= datetime.datetime(1899, 12, 31)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value)
