"""Workbooks, web pages and LaTeX, whose cells are taken as text and read like a delimited file.

Pandas and astropy have readers for these, but they pass identifiers through floats, join a
footnote's number to its value, or need plainer LaTeX than journals have.
"""

import datetime
import re
import zipfile
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

from astropy.table import Table

from ...exceptions import InputError
from .content import Content, check_limit
from .delimited import NoHeaderError, read_delimited
from .progress import report

HTML_START = (
    rb"(?is)^(?:<\?xml[^>]*>\s*|<!--(?:(?!-->).)*-->\s*)*+"
    rb"<(?:!doctype html|html|head|body|meta|table|div|style|title|h\d|p|pre|center)\b"
)
#: The start of a table or a document, or two bare rows, which a paper may include from a file.
LATEX_START = (
    rb"(?m)(?:^|\r)[^%#\r\n]{0,200}\\(begin\{(tabular|table|longtable|deluxetable)|documentclass)"
    rb"|^((?:[^&#\r\n]*+&){2,}+[^&\r\n]*\\\\(\s|\\hline)*+){2}"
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
    "textsuperscript": "^", "textunderscore": "_", "quad": " ", "alpha": "α", "delta": "δ",
    "Delta": "Δ", "epsilon": "ε", "mu": "μ", "nu": "ν", "omega": "ω", "pi": "π", "rho": "ρ",
    "sigma": "σ",
}  # fmt: skip
#: Commands that change only the look of a cell. Any other is kept, so that its cell is no number.
_STYLES = re.compile(
    r"(?:text|math)(?:rm|bf|it|tt|sf|sc|normal)?|rm|bf|it|tt|sf|sc|em|emph|bm|boldsymbol|[mh]box"
    r"|(?:two|d|no)?colhead|ensuremath|num|object|objectname|ph[nsd]|hline|tableline|left|right"
    r"|(?:top|mid|bottom)rule|end(?:first|last)?(?:head|foot)|tiny|small|(?:script|footnote)size"
)
#: How angles, powers of ten, minus signs and footnotes are typeset, and their plain forms.
_PLAIN_FORMS = {
    re.compile(r"\^(?=[°′″])"): "",
    re.compile("′′"): "″",
    re.compile(r"(\d)\^h(.*?\d)\^m"): r"\1h\2m",
    re.compile(r"(\dm.*\d)\^s"): r"\1s",
    re.compile(r"(?<=\d)([s″°])(\.\d+)$"): r"\2\1",
    re.compile(r"(?<=\d) ?× ?10\^(?=[+-]?\d+$)"): "e",
    re.compile(r"^--? ?(?=[\d.]*\d)"): "-",
    re.compile(r"(?<=\d)\^[a-z*](?:,[a-z])*$"): "",
}


def _tables(content: Content, grids: list[tuple[str, list[list[str]]]], kind: str) -> list[Table]:
    """The named grids that are tables. A document's other grids hold notes, menus and the like."""
    tables = []
    for name, rows in grids:
        filled = sorted({i for row in rows for i, cell in enumerate(row) if cell.strip()})
        check_limit("columns", len(filled), content.subject)
        lines = ["\t".join(_quoted(row[i]) if i < len(row) else "" for i in filled) for row in rows]
        with suppress(NoHeaderError):
            tables.append(read_delimited(content, lines, ["\t"]))
            tables[-1].meta["name"] = name
    if not tables:
        raise InputError(
            f"{content.subject} is {kind} without a table of numbers under column names, such as "
            "ra, dec, parallax and parallax_error. If a download failed, fetch the raw file again."
        )
    return tables


def _quoted(cell: str) -> str:
    cell = " ".join(cell.split())
    return '"{}"'.format(cell.replace('"', '""')) if '"' in cell else cell


def read_workbook(content: Content) -> list[Table]:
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
    tables = _tables(content, list(grids.items()), "a workbook")
    for table in tables:
        if any(_ROUNDED.fullmatch(cell) for row in grids[table.meta["name"]] for cell in row):
            table.meta.setdefault("kalkayotl_notes", []).append(
                "The sheet has numbers of more than 15 digits, which a spreadsheet rounds. To keep "
                "Gaia identifiers, format their column as text before pasting or importing them."
            )
    return tables


def _sheet_rows(sheet: Any, content: Content) -> Iterator[list[str]]:
    # Some programs declare a wrong size, at which openpyxl would stop.
    sheet.reset_dimensions()
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        check_limit("rows", number, content.subject)
        report(f"Reading the workbook: row {number}")
        yield ["" if value is None else _cell_text(value) for value in values]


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


def read_html(content: Content) -> list[Table]:
    from lxml import etree

    document = content.document(b"<tr")
    if re.search(r"(?is)<table\b(?!.*</table)", document):
        raise ValueError("a table is never closed")
    # A footnote's number must not become a digit of the value before it.
    document = re.sub(r"(?i)<(?:(sup)|br|p)\b", lambda m: ("^" if m[1] else " ") + m[0], document)
    page = etree.HTML(document.encode(), etree.HTMLParser(encoding="utf-8", huge_tree=True))
    etree.strip_elements(page, "script", "style", etree.Comment, with_tail=False)
    grids = [(each.get("id", ""), list(_html_rows(each, content))) for each in page.iter("table")]
    return _tables(content, grids, "a web page")


def _html_rows(table: Any, content: Content) -> Iterator[list[str]]:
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
        yield [spanning.get(column, ("",))[0] for column in range(max(spanning, default=0) + 1)]


def read_latex(content: Content) -> list[Table]:
    """The tables' cells, as a reader of the printed page would see them."""
    document = _COMMENT.sub(r"\1", content.document(b"\\\\"))
    bodies, end = [], 0
    while begin := _BEGIN.search(document, end):
        end = document.find(rf"\end{{{begin['kind']}}}", begin.end())
        if end < 0:
            raise ValueError(f"its {begin['kind']} is never closed")
        body = document[begin.end() : end]
        if begin["kind"].startswith("deluxe"):
            parts = re.findall(
                rf"(?s)\\tablehead\s*({_GROUP})|\\startdata(.*?)(?:\\enddata|\Z)", body
            )
            body = r"\\ ".join(head or data for head, data in parts)
        bodies.append(body)
    return _tables(
        content, [("", list(_latex_rows(each))) for each in bodies or [document]], "LaTeX"
    )


def _latex_rows(body: str) -> Iterator[list[str]]:
    for source in _ROW_END.split(body):
        cells = []
        for cell in re.split(r"(?<!\\)&", _NOT_PRINTED.sub("", source)):
            span = _SPAN.search(cell)
            cells += [_printed(_SPAN.sub("", cell)), *[""] * (int(span[1]) - 1 if span else 0)]
        # A heading between rows, or a note below them, is one cell across the table.
        if any(cells[1:]) or not _SPAN.search(source):
            yield cells


def _printed(cell: str) -> str:
    text = " ".join(_COMMAND.sub(_symbol, cell).split())
    for pattern, replacement in _PLAIN_FORMS.items():
        text = pattern.sub(replacement, text)
    return text


def _symbol(found: re.Match[str]) -> str:
    """What a command, or a character with a meaning in LaTeX, prints."""
    word, character = found[1], found[2]
    if character is not None:
        return character if character in "&%_#$" else "" if character in "!()/" else " "
    if word is None or _STYLES.fullmatch(word):
        return " " if found[0] == "~" else ""
    return _SYMBOLS.get(word, found[0])
