"""Workbooks, web pages and LaTeX, whose cells are taken as text and read like a delimited file.

Pandas and astropy have readers for these, but they pass identifiers through floats, join a
footnote's number to its value, or need plainer LaTeX than journals have.
"""

import datetime
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any, TypeAlias

from astropy.table import Table

from ...exceptions import InputError
from .content import Content, check_limit
from .delimited import NoHeaderError, read_cells
from .progress import report

#: Rows of cells, each with its number in the sheet or its line in the file.
Rows: TypeAlias = list[tuple[int, list[str]]]

HTML_START = re.compile(
    rb"(?:<\?xml[^>]*>\s*|<!--(?:(?!-->).)*-->\s*)*+"
    rb"<(?:!doctype html|html|head|body|meta|table|div|style|title|h\d|p|pre|center)\b",
    re.IGNORECASE | re.DOTALL,
)
#: The start of a table or a document, or two bare rows, which a paper may include from a file.
LATEX_START = re.compile(
    rb"^[^%#\n]{0,200}\\(begin\{(tabular|table|longtable|deluxetable)|documentclass)"
    rb"|(^(?:[^&#\n]*+&){2,}+[^&\n]*\\\\ *$(\s|\\hline)*){2}",
    re.MULTILINE,
)
#: A spreadsheet keeps 15 digits of a number. `_cell_text` writes longer integers like this.
_ROUNDED = re.compile(r"-?\d\.\d{16}e\+1[5-8]")
_WIDEST_SPAN = 100

_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*+\})*+\})*+\})*+\}"
_COMMENT = re.compile(r"(?<!\\)((?:\\\\)*)%.*")
_BEGIN = re.compile(
    r"\\begin\{(?P<kind>(?:tabular[xy]?|(?:long|deluxe|x?super)tab(?:le|ular))\*?)\}"
    rf"(?:\s*(?:\[[^\]]*\]|{_GROUP}))*"
)
_ROW_END = re.compile(r"\\\\\*?(?:\[[^\]]*\])?|\\tabularnewline|\\cr\b|\\nl\b")
_SPAN = re.compile(rf"\\multicolumn\s*\{{?(\d{{1,3}})\}}?\s*{_GROUP}")
_NOT_PRINTED = re.compile(
    r"\\(?:tablenotemark|tablefootmark|footnotemark|footnote|tnote|[hv]?phantom|[hv]space|label"
    r"|caption|noalign|cline|cmidrule(?:\(\w*\))?|rowcolor|cellcolor|color|cutinhead|sidehead|rule"
    rf"|addlinespace)\*?(?![a-zA-Z])(?:\[[^\]]*\])?(?:{_GROUP})*"
    rf"|\\(?:multirow{_GROUP}|textcolor){_GROUP}"
)
_COMMAND = re.compile(r"\\([a-zA-Z]+) *|\\(.)|[${}~]", re.DOTALL)
_SYMBOLS = {
    "pm": "±", "varpi": "ϖ", "circ": "°", "degr": "°", "arcdeg": "°", "deg": "°", "degree": "°",
    "textdegree": "°", "prime": "′", "arcmin": "′", "arcsec": "″", "times": "×", "cdot": "×",
    "fdg": ".", "farcs": ".", "farcm": ".", "fs": ".", "nodata": "...", "ldots": "...",
    "cdots": "...", "dots": "...", "textminus": "-", "textendash": "-", "textpm": "±",
    "textmu": "μ", "upmu": "μ", "micro": "μ", "ast": "*", "star": "*", "cos": "cos",
    "textsuperscript": "^", "textunderscore": "_", "quad": " ",
}  # fmt: skip
#: Commands that change only the look of a cell. Any other is kept, so that its cell is no number.
_STYLES = re.compile(
    r"(?:text|math)(?:rm|bf|it|tt|sf|sc|normal)?|rm|bf|it|tt|sf|sc|em|emph|bm|boldsymbol|[mh]box"
    r"|(?:two|d|no)?colhead|ensuremath|num|object|objectname|ph[nsd]|hline|tableline|left|right"
    r"|(?:top|mid|bottom)rule|end(?:first|last)?(?:head|foot)|tiny|small|(?:script|footnote)size"
)


def _tables(
    grids: list[tuple[str, Rows]], content: Content, labels: str | None, kind: str
) -> list[Table]:
    """The named grids that are tables. A document's other grids hold notes, menus and the like."""
    tables = []
    for name, rows in grids:
        with suppress(NoHeaderError):
            tables.append(read_cells(rows, content.subject, labels))
            tables[-1].meta["name"] = name
    if not tables:
        raise InputError(
            f"{content.subject} is {kind} without a table of numbers under column names, such as "
            "ra, dec, parallax and parallax_error. If a download failed, fetch the raw file again."
        )
    return tables


def read_workbook(content: Content, labels: str | None) -> list[Table]:
    from openpyxl import load_workbook

    with content.seekable("document") as stream, zipfile.ZipFile(stream) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{content.subject} is a zip archive, but no .xlsx workbook. Unpack it, and give "
                "the path of the table."
            )
        check_limit("document", sum(item.file_size for item in archive.infolist()), content.subject)
        markup = b"".join(archive.read(n) for n in archive.namelist() if "xl/worksheets/" in n)
        check_limit("rows", markup.count(b"<row") - 1, content.subject)
        if b"hidden=" in markup and re.search(rb'<row [^>]*hidden="(?:1|true)"', markup):
            content.notes.append(
                "Rows that the workbook hides or filters out are read like the rest."
            )
        # Formulas that were never calculated are shown, since their cells would seem empty.
        is_calculated = re.search(rb"</f>\s*<v>[^<]", markup) is not None
        book = load_workbook(stream, data_only=is_calculated, read_only=True, keep_links=False)
        with closing(book):
            grids = {sheet.title: list(_sheet_rows(sheet, content)) for sheet in book.worksheets}
    tables = _tables(list(grids.items()), content, labels, "a workbook")
    for table in tables:
        if any(_ROUNDED.fullmatch(cell) for _, row in grids[table.meta["name"]] for cell in row):
            table.meta.setdefault("kalkayotl_notes", []).append(
                "The sheet has numbers of more than 15 digits, which a spreadsheet rounds. To keep "
                "Gaia identifiers, format their column as text before pasting or importing them."
            )
    return tables


def _sheet_rows(sheet: Any, content: Content) -> Iterator[tuple[int, list[str]]]:
    n_declared = sheet.max_row
    # Some programs declare a wrong size, at which openpyxl would stop.
    sheet.reset_dimensions()
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        check_limit("rows", number, content.subject)
        report("Reading the workbook", min(number / n_declared, 1) if n_declared else None)
        if any(value is not None for value in values):
            yield number, ["" if value is None else _cell_text(value) for value in values]


def _cell_text(value: Any) -> str:
    if isinstance(value, int | float) and 10**15 <= abs(value) < 10**19:
        # With an exponent it cannot pass for an exact identifier.
        return f"{value:.16e}"
    # A spreadsheet takes 05:38:24.1 for a time of day, and 24:06:01 for a duration or a date.
    if isinstance(value, datetime.datetime) and value < datetime.datetime(1900, 1, 16):
        value -= datetime.datetime(1899, 12, 31)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value)


def read_html(content: Content, labels: str | None) -> list[Table]:
    from lxml import etree

    document = content.document(b"<tr")
    if re.search(r"(?is)<table\b(?!.*</table)", document):
        raise ValueError("a table is never closed")
    # A footnote's number must not become a digit of the value before it.
    document = re.sub(r"(?i)<(?:(sup)|br|p)\b", lambda m: ("^" if m[1] else " ") + m[0], document)
    page = etree.HTML(document.encode(), etree.HTMLParser(encoding="utf-8", huge_tree=True))
    etree.strip_elements(page, "script", "style", etree.Comment, with_tail=False)
    grids = [(each.get("id", ""), list(_html_rows(each, content))) for each in page.iter("table")]
    return _tables(grids, content, labels, "a web page")


def _html_rows(table: Any, content: Content) -> Iterator[tuple[int, list[str]]]:
    """A cell that spans rows is repeated in each. One that spans columns is followed by blanks."""
    spanning: dict[int, tuple[str, int]] = {}  # by column: a cell's text, and its last row
    rows = (row for row in table.iter("tr") if next(row.iterancestors("table")) is table)
    for number, row in enumerate(rows):
        spanning = {column: cell for column, cell in spanning.items() if cell[1] >= number}
        column = 0
        for cell in row.iterchildren("td", "th"):
            while column in spanning:
                column += 1
            spans = (cell.get(name, "") for name in ("colspan", "rowspan"))
            width, height = (max(int(each[:9]), 1) if each.isdecimal() else 1 for each in spans)
            for offset in range(min(width, _WIDEST_SPAN)):
                text = "" if offset else "".join(cell.itertext()) if len(cell) else cell.text
                spanning[column + offset] = text or "", number + height - 1
            check_limit("columns", column, content.subject)
        n_columns = max(spanning, default=-1) + 1
        yield row.sourceline, [spanning.get(column, ("",))[0] for column in range(n_columns)]


def read_latex(content: Content, labels: str | None) -> list[Table]:
    """The tables' cells, as a reader of the printed page would see them."""
    document = _COMMENT.sub(r"\1", content.document(b"\\\\"))
    grids, end = [], 0
    while begin := _BEGIN.search(document, end):
        end = document.find(rf"\end{{{begin['kind']}}}", begin.end())
        if end < 0:
            raise ValueError(f"its {begin['kind']} is never closed")
        parts = [(begin.end(), end)]
        if begin["kind"].startswith("deluxe"):
            patterns = rf"\\tablehead\s*({_GROUP})", r"(?s)\\startdata(.*?)(?:\\enddata|\Z)"
            found = (re.compile(each).search(document, begin.end(), end) for each in patterns)
            parts = [each.span(1) for each in found if each]
        grids.append(("", [row for part in parts for row in _latex_rows(document, *part)]))
    grids = grids or [("", list(_latex_rows(document, 0, len(document))))]
    return _tables(grids, content, labels, "LaTeX")


def _latex_rows(document: str, start: int, stop: int) -> Iterator[tuple[int, list[str]]]:
    line = document.count("\n", 0, start) + 1
    for source in _ROW_END.split(document[start:stop]):
        cells = []
        for cell in re.split(r"(?<!\\)&", _NOT_PRINTED.sub("", source)):
            span = _SPAN.search(cell)
            cells += [_printed(_SPAN.sub("", cell)), *[""] * (int(span[1]) - 1 if span else 0)]
        # A heading between rows, or a note below them, is one cell across the table.
        if any(cells[1:]) or not _SPAN.search(source):
            yield line + source.split("&")[0].count("\n"), cells
        line += source.count("\n")


def _printed(cell: str) -> str:
    text = " ".join(_COMMAND.sub(_symbol, cell).split())
    text = re.sub(r"\^(?=[°′″])", "", text).replace("′′", "″")
    if len(re.findall(r"\d\^[hms]", text)) > 1:
        text = re.sub(r"\^([hms])", r"\1", text)
    text = re.sub(r"(?<=\d)([s″°])(\.\d+)$", r"\2\1", text)
    text = re.sub(r"(?<=\d) ?× ?10\^(?=[+-]?\d+$)", "e", text)
    text = re.sub(r"^(?:--|-) ?(?=[\d.]*\d)", "-", text)
    return re.sub(r"(?<=\d)\^[a-z*](?:,[a-z])*$", "", text)


def _symbol(found: re.Match[str]) -> str:
    word, character = found[1], found[2]
    if character is not None:
        return character if character in "&%_#$" else "" if character in "!()/" else " "
    if word is None:
        return " " if found[0] == "~" else ""
    if word in _SYMBOLS or _STYLES.fullmatch(word):
        return _SYMBOLS.get(word, "")
    try:
        case = "CAPITAL" if word[0].isupper() else "SMALL"
        return unicodedata.lookup(f"GREEK {case} LETTER {word}")
    except KeyError:
        return found[0]
