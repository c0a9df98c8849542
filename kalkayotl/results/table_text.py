"""Users' text, such as clusters' names, in the form that each table format keeps as text."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from astropy.io import ascii
from astropy.table import Column, MaskedColumn, Table

# What a reader that goes line by line would split, trim, or take for a comment.
_BREAKS_LINES = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029]|(?<=\s)\n|\n(?=[\s#])")
# An apostrophe that was there already gets another, so that no two names become one.
_FORMULA = re.compile(r"['\s]*[=+\-@]")
_DELIMITED = {"ecsv": ascii.Ecsv, "csv": ascii.Csv, "tab": ascii.Tab, "basic": ascii.Basic}
_GREEK = (
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "mu"),
    *("nu", "xi", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi", "omega"),
)
_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After the \\ that ends a row, LaTeX would take these for its options.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "\n": " ",
        "\r": " ",
    }
    # pdfLaTeX stops at these, which clusters' names often have.
    | {unicodedata.lookup(f"greek small letter {name}"): rf"$\{name}$" for name in _GREEK}
    | {"λ": r"$\lambda$", "ο": "o", "−": "$-$", "′": "$'$", "″": "$''$"}
)


def protect_text(table: Table, kind: str) -> None:
    """Replace the table's text columns, and rename its columns, to suit a kind of format."""
    for name in table.colnames:
        if table[name].info.dtype.kind in "US" and table[name].ndim == 1:
            table.replace_column(name, _protected(table[name], kind))
        # FITS has only ASCII in its header.
        spelled = (_as_ascii if kind in ("fits", "mrt") else _ESCAPES.get(kind, str))(name)
        if spelled != name:
            table.rename_column(name, spelled)


def _protected(column: Column, kind: str) -> Column:
    cells = np.asarray(column)
    if cells.dtype.kind == "S":
        cells = np.char.decode(cells, "utf-8", "backslashreplace")
    if kind in _ESCAPES:
        cells = np.array([_ESCAPES[kind](text) for text in cells.tolist()], dtype=str)
    elif kind in ("fits", "hdf5"):
        cells = np.char.encode(cells, "utf-8", "backslashreplace")
    elif kind == "votable" and any(text > "\uffff" for text in "".join(cells.tolist())):
        # A VOTable counts its width in UTF-16, where these characters take two places.
        cells = cells.astype(f"U{cells.dtype.itemsize // 2}")
    elif kind == "ecsv" and any(map(_BREAKS_LINES.search, set(cells.tolist()))):
        cells = cells.astype(object)  # ECSV stores these as JSON, which holds any character.
    details = {key: getattr(column, key) for key in ("unit", "description", "format", "meta")}
    if np.ma.is_masked(column):
        return MaskedColumn(cells, mask=column.mask, **details)
    return Column(cells, **details)


def _on_one_line(text: str) -> str:
    return _BREAKS_LINES.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def _for_spreadsheets(text: str) -> str:
    return "'" * bool(_FORMULA.match(text)) + _on_one_line(text)


def for_latex(text: str) -> str:
    return text.translate(_LATEX_ESCAPES)


def _as_ascii(text: str) -> str:
    return text.encode("ascii", "backslashreplace").decode()


_ESCAPES: dict[str, Callable[[str], str]] = {
    **dict.fromkeys(("csv", "fast_csv", "tab", "fast_tab"), _for_spreadsheets),
    **dict.fromkeys(("latex", "aastex"), for_latex),
    "html": _on_one_line,
}


class _QuotingHash(ascii.DefaultSplitter):
    """Quotes a first cell that begins with ``#``, which would make its row a comment."""

    def join(self, values: Sequence[str]) -> str:
        line = super().join(values)
        if not line.lstrip().startswith("#"):
            return line
        first, delimiter, others = line.partition(self.delimiter)
        return f'"{first}"{delimiter}{others}'


def hides_rows(table: Table, kind: str) -> bool:
    """Whether Astropy's own writer would begin a row with ``#``."""
    first = table.columns[0] if kind in _DELIMITED and table.columns else None
    if first is None or first.info.dtype.kind != "U":
        return False
    return bool(np.char.startswith(np.char.lstrip(np.asarray(first)), "#").any())


def lines_with_quotes(table: Table, kind: str, **options: Any) -> list[str]:
    """The lines of a delimited format, none of whose rows looks like a comment."""
    writer = ascii.get_writer(writer_cls=_DELIMITED[kind], **options | {"fast_writer": False})
    splitter = _QuotingHash()
    splitter.delimiter = writer.data.splitter.delimiter
    writer.data.splitter = splitter
    return writer.write(table)
