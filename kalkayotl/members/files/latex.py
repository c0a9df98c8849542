"""The cells of LaTeX tables, as a reader of the printed page would see them.

Astropy's readers need a row to a line and plain cells, which journals' tables seldom have.
"""

import re
import unicodedata

from .content import damaged
from .limits import check_row_count
from .records import CellGrid

_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*+\})*+\})*+\})*+\}"
_COMMENT = re.compile(r"(?<!\\)((?:\\\\)*)%.*")
_BEGIN = re.compile(
    r"\\begin\{(?P<kind>(?:tabular[xy]?|(?:long|deluxe|x?super)tab(?:le|ular))\*?)\}"
    rf"(?:\s*(?:\[[^\]]*\]|{_GROUP}))*"
)
_ROW_END = re.compile(r"\\\\\*?(?:\[[^\]]*\])?|\\tabularnewline|\\cr\b|\\nl\b")
_BARE_ROW = re.compile(r"^(?:[^&#\n]*+&){2,}+[^&\n]*\\\\ *$", re.MULTILINE)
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


def is_latex(start: str) -> bool:
    pattern = r"^[^%#\n]{0,200}\\(begin\{(tabular|table|longtable|deluxetable)|documentclass)"
    return bool(re.search(pattern, start, re.MULTILINE) or len(_BARE_ROW.findall(start)) > 1)


def latex_grids(document: str, subject: str) -> list[CellGrid]:
    document = _COMMENT.sub(r"\1", document)
    check_row_count(document.count("\\\\") - 1, subject)
    grids, end = [], 0
    while begin := _BEGIN.search(document, end):
        end = document.find(rf"\end{{{begin['kind']}}}", begin.end())
        if end < 0:
            raise damaged(subject, "LaTeX", f"its {begin['kind']} is never closed")
        parts = [(begin.end(), end)]
        if begin["kind"].startswith("deluxe"):
            body = document[:end]
            head = re.compile(rf"\\tablehead\s*({_GROUP})").search(body, begin.end())
            data = re.compile(r"\\startdata(.*?)(?:\\enddata|\Z)", re.S).search(body, begin.end())
            parts = [found.span(1) for found in (head, data) if found]
        rows = [row for start, stop in parts for row in _rows(document, start, stop)]
        grids.append(CellGrid("", rows))
    # Rows are often kept in a file of their own, for a paper to include.
    return grids or [CellGrid("", _rows(document, 0, len(document)))]


def _rows(document: str, start: int, stop: int) -> list[tuple[int, list[str]]]:
    line = document.count("\n", 0, start) + 1
    rows = []
    for source in _ROW_END.split(document[start:stop]):
        cells = []
        for cell in re.split(r"(?<!\\)&", _NOT_PRINTED.sub("", source)):
            span = _SPAN.search(cell)
            cells += [_printed(_SPAN.sub("", cell)), *[""] * (int(span[1]) - 1 if span else 0)]
        # A heading between rows, or a note below them, is one cell across the table.
        if any(cells[1:]) or not _SPAN.search(source):
            rows.append((line + source.split("&")[0].count("\n"), cells))
        line += source.count("\n")
    return rows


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
