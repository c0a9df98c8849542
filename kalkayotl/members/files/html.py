"""The cells of a web page's tables, as text, so that no identifier passes through a float."""

import re
from dataclasses import dataclass, field
from html.parser import HTMLParser

from .limits import check_column_count, check_row_count
from .records import CellGrid

_START = re.compile(
    r"(?:<\?xml[^>]*>\s*|<!--(?:(?!-->).)*-->\s*)*+"
    r"<(?:!doctype html|html|head|body|meta|table|div|style|title|h\d|p|pre|center)\b",
    re.IGNORECASE | re.DOTALL,
)
_WIDEST_SPAN = 100


def is_html(start: str) -> bool:
    return _START.match(start) is not None


def html_grids(document: str, subject: str) -> list[CellGrid]:
    check_row_count(document.count("<tr") + document.count("<TR") - 1, subject)
    parser = _Tables(subject)
    parser.feed(document)
    parser.close()
    if parser.open_tables:
        raise ValueError("a table is never closed")
    return parser.grids


@dataclass
class _OpenTable:
    grid: CellGrid
    in_cell: bool = False
    #: By column, the text of a cell from a row above, and how many more rows it spans.
    spanning: dict[int, tuple[str, int]] = field(default_factory=dict)
    spans: tuple[int, int] = (1, 1)

    def end_cell(self) -> None:
        row = self.grid.rows[-1][1]
        if self.in_cell:
            self.in_cell, (n_columns, n_rows) = False, self.spans
            for column in range(len(row) - 1, len(row) - 1 + n_columns if n_rows > 1 else 0):
                self.spanning[column] = row[-1], n_rows - 1
            row += [""] * (n_columns - 1)
        while len(row) in self.spanning:
            text, n_rows = self.spanning.pop(len(row))
            if n_rows > 1:
                self.spanning[len(row)] = text, n_rows - 1
            row.append(text)


class _Tables(HTMLParser):
    def __init__(self, subject: str) -> None:
        super().__init__()
        self.grids: list[CellGrid] = []
        self.open_tables: list[_OpenTable] = []
        self._subject, self._in_code = subject, False

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        attributes = {name: value or "" for name, value in attrs}
        self._in_code = tag in ("script", "style")
        if tag == "table":
            self.grids.append(CellGrid(attributes.get("id", ""), [(0, [])]))
            self.open_tables.append(_OpenTable(self.grids[-1]))
        elif tag in ("br", "sup", "p"):
            # A footnote's number must not become a digit of the value before it.
            self.handle_data("^" if tag == "sup" else " ")
        elif tag in ("tr", "td", "th") and self.open_tables:
            table = self.open_tables[-1]
            table.end_cell()
            if tag == "tr":
                table.grid.rows.append((self.getpos()[0], []))
                return
            spans = [attributes.get(name, "") for name in ("colspan", "rowspan")]
            n_columns, n_rows = (int(each[:9]) if each.isdecimal() else 1 for each in spans)
            table.in_cell, table.spans = True, (min(max(n_columns, 1), _WIDEST_SPAN), n_rows)
            table.grid.rows[-1][1].append("")
            check_column_count(len(table.grid.rows[-1][1]), self._subject)

    def handle_endtag(self, tag: str) -> None:
        self._in_code = False
        if tag in ("td", "th", "tr", "table") and self.open_tables:
            self.open_tables[-1].end_cell()
            if tag == "table":
                self.open_tables.pop()

    def handle_data(self, data: str) -> None:
        if self.open_tables and self.open_tables[-1].in_cell and not self._in_code:
            self.open_tables[-1].grid.rows[-1][1][-1] += data
