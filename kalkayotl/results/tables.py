"""Tables of results that every Astropy format can hold."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import registry
from astropy.table import QTable, Table
from astropy.table.connect import TableWrite

from ..exceptions import InputError
from .atomic import atomic_path

#: The suffixes that `write_table` knows, with Astropy's name for each format.
TABLE_FORMATS = {
    ".ecsv": "ascii.ecsv",
    ".csv": "ascii.csv",
    ".fits": "fits",
    ".vot": "votable",
    ".xml": "votable",
    ".html": "ascii.html",
    ".tex": "ascii.latex",
}
_HOLD_VECTORS = {"ecsv", "fits", "votable", "hdf5", "parquet"}
_SPREADSHEETS = {"csv", "fast_csv", "tab", "fast_tab"}
_FORMULA_STARTS = ("=", "+", "-", "@")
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
)


class _ResultTableWrite(TableWrite):
    """Write the table; the arguments are those of `astropy.table.Table.write`."""

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        format_name = kwargs.get("format") or _format_of(args[0] if args else None)
        if format_name == "votable":
            # Astropy's plain-text writer overruns its buffer on a row of exactly 256 bytes.
            kwargs = {"tabledata_format": "binary2", **kwargs, "format": format_name}
        _prepared(self._instance, format_name).write(*args, **kwargs)


class ResultTable(QTable):
    r"""A `~astropy.table.QTable` whose ``write`` suits the table to the format.

    Where a format has no vector columns (CSV, HTML, LaTeX), a mixture's ``location`` is written
    as ``location_0``, ``location_1`` and so on. Text stays text: it is escaped for LaTeX, made
    ASCII for FITS, and in CSV gets a leading apostrophe if a spreadsheet would run it as a
    formula. ECSV keeps everything exactly. Numbers are displayed, and written to LaTeX, with
    seven digits unless their column has a format.

    Examples
    --------
    >>> import io
    >>> from kalkayotl.results import ResultTable
    >>> text = io.StringIO()
    >>> ResultTable({"weights": [[0.25, 0.75]]}).write(text, format="latex")
    >>> text.getvalue().splitlines()[2]
    'weights\\_0 & weights\\_1 \\\\'
    """

    write = registry.UnifiedReadWriteMethod(_ResultTableWrite)

    # Only the display is rounded: a format on the columns would round written files too.
    def __repr__(self) -> str:
        return repr(_rounded(self))

    def __str__(self) -> str:
        return str(_rounded(self))

    def _repr_html_(self) -> str:
        return _rounded(self)._repr_html_()

    def pprint(self, *args: Any, **kwargs: Any) -> None:
        """Print the table with seven digits; arguments as for `astropy.table.Table.pprint`."""
        _rounded(self).pprint(*args, **kwargs)


def flatten_vectors(table: Table) -> ResultTable:
    """A table in which each vector column ``name`` is ``name_0``, ``name_1``, and so on."""
    columns: dict[str, Any] = {}
    for name, column in table.columns.items():
        if column.ndim == 2:
            columns |= {f"{name}_{k}": column[:, k] for k in range(column.shape[1])}
        else:
            columns[name] = column
    return ResultTable(columns, meta=table.meta)


def write_table(table: Table, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write any table atomically, as `ResultTable` does, in the format its suffix names."""
    suffix = Path(path).suffix.lower()
    if suffix not in TABLE_FORMATS:
        raise InputError(
            f"Cannot tell a table format from {os.fspath(path)!r}. "
            f"End the name with one of {', '.join(TABLE_FORMATS)}."
        )
    with atomic_path(path, overwrite=overwrite) as temporary:
        prepared = _prepared(table, TABLE_FORMATS[suffix])
        if TABLE_FORMATS[suffix].startswith("ascii."):
            # Astropy would use the locale's encoding, which may lack a name's characters.
            with temporary.open("w", encoding="utf-8", newline="") as stream:
                prepared.write(stream, format=TABLE_FORMATS[suffix])
        else:
            prepared.write(os.fspath(temporary), format=TABLE_FORMATS[suffix])


def _format_of(destination: Any) -> str:
    if not isinstance(destination, str | os.PathLike):
        destination = getattr(destination, "name", "")
    path = os.fspath(destination) if isinstance(destination, str | os.PathLike) else ""
    if TABLE_FORMATS.get(Path(path).suffix.lower()) == "votable":
        return "votable"  # Astropy knows this format only by a file's content.
    formats = registry.identify_format("write", Table, path, None, [path], {})
    return formats[0] if len(formats) == 1 else "ecsv"  # Unchanged; Astropy says what is wrong.


def _prepared(table: Table, format_name: str) -> QTable:
    kind = format_name.removeprefix("ascii.").removeprefix("pandas.")
    prepared = QTable(table if kind in _HOLD_VECTORS else flatten_vectors(table), copy=False)
    if kind in ("latex", "aastex"):
        _rewrite_text(prepared, lambda text: text.translate(_LATEX_ESCAPES))
        prepared = _rounded(prepared)
    elif kind in _SPREADSHEETS:
        _rewrite_text(prepared, _without_formula)
    elif kind == "fits":
        _rewrite_text(prepared, _as_ascii)
    return prepared


def _rounded(table: Table) -> QTable:
    rounded = QTable(table, copy=True)
    for column in rounded.itercols():
        if column.info.dtype.kind == "f" and column.info.format is None:
            column.info.format = ".7g"
    return rounded


def _rewrite_text(table: QTable, rewrite: Callable[[str], str]) -> None:
    for name in table.colnames:
        column = table[name]
        if column.info.dtype.kind in "US":
            texts = np.array([rewrite(text) for text in np.asarray(column).astype(str)], dtype=str)
            masked = np.ma.is_masked(column)
            table.replace_column(name, np.ma.array(texts, mask=column.mask) if masked else texts)
        if rewrite(name) != name:
            table.rename_column(name, rewrite(name))


def _without_formula(text: str) -> str:
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text


def _as_ascii(text: str) -> str:
    return text.encode("ascii", "backslashreplace").decode()
