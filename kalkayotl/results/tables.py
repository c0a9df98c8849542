"""Tables of results that every Astropy format can hold."""

import csv
import io
import os
import sys
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import ascii, registry
from astropy.table import MaskedColumn, QTable, Table
from astropy.table.connect import TableRead, TableWrite
from astropy.utils.masked import Masked

from .._glossary import of_component
from ..exceptions import InputError
from .atomic import already_exists, atomic_path, naming_failure
from .formats import journal_lines, protect_text, qualifiers
from .mrt import mrt_lines

#: The suffixes that `write_table` knows, with Astropy's name for each format.
TABLE_FORMATS = {
    ".ecsv": "ascii.ecsv",
    ".csv": "ascii.csv",
    ".fits": "fits",
    ".vot": "votable",
    ".xml": "votable",
    ".html": "ascii.html",
    ".tex": "ascii.latex",
    ".mrt": "ascii.mrt",
}
#: With this as its ``meta["layout"]``, a table's LaTeX is a journal's unless the user declines.
FOR_JOURNAL = "journal"
_DELIMITED = {"ecsv": ascii.Ecsv, "csv": ascii.Csv, "tab": ascii.Tab, "basic": ascii.Basic}
_HOLD_VECTORS = {"ecsv", "fits", "votable", "hdf5", "parquet"}
#: The metadata without which a result's numbers have no meaning, and how each is read from text.
_MEANING: dict[str, Any] = {
    "estimate": str,
    "interval": float,
    "model": str,
    "depth_is_upper_limit": lambda value: str(value) == "True",
    "distance_is_lower_limit": lambda value: str(value) == "True",
    "parallax": float,
    "parallax_error": float,
    "share_outside_footprint": float,
    "radius_reaches_beyond_footprint": lambda value: str(value) == "True",
    "frame": str,
    "radial_velocity_from": str,
    "expansion_age_from": str,
}


class _ResultTableWrite(TableWrite):
    """Write the table; the arguments are those of `astropy.table.Table.write`."""

    def __call__(self, output: Any = None, *args: Any, **kwargs: Any) -> None:
        format_name = kwargs.pop("format", None) or _format_of(output)
        if output is None and _kind(format_name or "") in ("latex", "mrt"):
            output = sys.stdout
        if output is None or format_name is None:  # Astropy prints it, or says what is wrong.
            args = args if output is None else (output, *args)
            _prepared(self._instance, format_name or "ecsv").write(
                *args, format=format_name, **kwargs
            )
        else:
            _write(self._instance, output, format_name, *args, **kwargs)


class _ResultTableRead(TableRead):
    """Read a table; the arguments are those of `astropy.table.Table.read`."""

    def __call__(self, *args: Any, **kwargs: Any) -> "ResultTable":
        if _is_text(kwargs.get("format") or _format_of(args[0] if args else None) or ""):
            kwargs.setdefault("encoding", "utf-8")  # As written, whatever the locale.
        table = super().__call__(*args, **kwargs)
        described = _phrases(table.meta.get("description"))
        stated = dict(phrase.partition(" = ")[::2] for phrase in described)
        for key, parse in _MEANING.items():
            if (value := table.meta.pop(key.upper(), stated.get(key))) is not None:
                table.meta.setdefault(key, parse(value))
        return table


class ResultTable(QTable):
    r"""A `~astropy.table.QTable` whose ``write`` suits the table to the format.

    Where a format has no vector columns (CSV, HTML, LaTeX), a mixture's ``location`` is written
    as ``location_0``, ``location_1`` and so on. Text stays text: it is escaped for LaTeX, stored
    as UTF-8 in FITS, and in CSV gets a leading apostrophe if a spreadsheet would run it as a
    formula. ECSV keeps everything exactly. Numbers are displayed, and written to LaTeX, with
    seven digits unless their column has a format. A summary that holds long vectors is displayed
    on its side, with a row for each number.

    A name that ends in ``.mrt``, or ``format="mrt"``, gives a machine-readable table for a journal
    or CDS; ``title``, ``authors`` and ``caption`` fill its head. ``journal=True`` makes LaTeX as a
    journal prints it, from each column that has an ``_error``, and takes a ``caption`` in LaTeX
    and a ``label``. That is the default for `~kalkayotl.Fit.to_table` and `~kalkayotl.Fit.groups`.
    Selecting a value with its error also keeps any column that holds its limit, or a doubt of some
    row.

    ``meta["interval"]`` and ``meta["estimate"]`` become keywords in FITS, and parameters and the
    description in a VOTable. ``ResultTable.read`` puts them back under those names.

    Parameters
    ----------
    data, masked, names, dtype, meta, copy, rows, copy_indices, units, descriptions, **kwargs
        As for `~astropy.table.QTable`.

    Examples
    --------
    >>> import io
    >>> from kalkayotl.results import ResultTable
    >>> text = io.StringIO()
    >>> ResultTable({"weights": [[0.25, 0.75]]}).write(text, format="latex")
    >>> text.getvalue().splitlines()[2]
    'weights\\_0 & weights\\_1 \\\\'
    """

    read = registry.UnifiedReadWriteMethod(_ResultTableRead)
    write = registry.UnifiedReadWriteMethod(_ResultTableWrite)

    def __getitem__(self, item: Any) -> Any:
        if isinstance(item, tuple | list) and item and all(isinstance(n, str) for n in item):
            item = [*item, *qualifiers(self, item)]
        return super().__getitem__(item)

    def keep_columns(self, names: Any) -> None:
        """Remove all but these columns, and those that hold their limits and doubts.

        Parameters
        ----------
        names : str or iterable of str
            The columns to keep.
        """
        names = [names] if isinstance(names, str) else list(names)
        super().keep_columns([*names, *qualifiers(self, names)])

    # Only the display is rounded: a format on the columns would round written files too.
    def __repr__(self) -> str:
        return repr(_displayed(self))

    def __str__(self) -> str:
        shown = _displayed(self)
        if shown.colnames == self.colnames:
            return str(shown)
        return "\n".join(shown.pformat(max_lines=-1, max_width=-1))

    def _repr_html_(self) -> str:
        return _displayed(self)._repr_html_()

    def pprint(self, *args: Any, **kwargs: Any) -> None:
        """Print the table with seven digits; arguments as for `astropy.table.Table.pprint`."""
        _displayed(self).pprint(*args, **kwargs)


def masking_nan(values: np.ndarray, unit: str) -> Any:
    """A column that has a mask if any of the values is NaN."""
    missing, column = np.isnan(values), values * u.Unit(unit) if unit else values
    if not missing.any():
        return column
    return Masked(column, mask=missing) if unit else MaskedColumn(column, mask=missing)


def flatten_vectors(table: Table) -> ResultTable:
    """A table in which each vector column ``name`` is ``name_0``, ``name_1``, and so on."""
    columns: dict[str, Any] = {}
    for name, column in table.columns.items():
        for index in np.ndindex(column.shape[1:]):
            part = column[:, *index] if index else column
            if index and column.info.description:
                part.info.description = of_component(column.info.description, index)
            columns["_".join([name, *map(str, index)])] = part
    return ResultTable(columns, meta=table.meta)


def write_table(table: Table, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write any table atomically, as `ResultTable` does, in the format its suffix names."""
    suffix = Path(path).suffix.lower()
    if suffix not in TABLE_FORMATS:
        raise InputError(
            f"Cannot tell a table format from {os.fspath(path)!r}. "
            f"End the name with one of {', '.join(TABLE_FORMATS)}."
        )
    with naming_failure(path), atomic_path(path, overwrite=overwrite) as temporary:
        _write(table, temporary, TABLE_FORMATS[suffix])


def _format_of(destination: Any) -> str | None:
    if not isinstance(destination, str | os.PathLike):
        destination = getattr(destination, "name", "")
    path = os.fspath(destination) if isinstance(destination, str | os.PathLike) else ""
    if (name := TABLE_FORMATS.get(Path(path).suffix.lower())) in ("votable", "ascii.mrt"):
        return name  # Astropy does not know these by their suffixes.
    formats = registry.identify_format("write", Table, path, None, [path], {})
    return formats[0] if len(formats) == 1 else None


def _kind(format_name: str) -> str:
    return format_name.removeprefix("ascii.").removeprefix("pandas.")


def _is_text(format_name: str) -> bool:
    return format_name.startswith("ascii.") or format_name in ("csv", "html", "latex", "mrt")


def _prepared(table: Table, format_name: str) -> QTable:
    kind = _kind(format_name)
    prepared = QTable(table if kind in _HOLD_VECTORS else flatten_vectors(table), copy=False)
    protect_text(prepared, kind)
    if kind == "fits":  # A long keyword must say that it is one, or Astropy warns.
        prepared.meta = {
            f"HIERARCH {key}" if key in _MEANING and len(key) > 8 else key: value
            for key, value in table.meta.items()
        }
    return _rounded(prepared) if kind in ("latex", "aastex") else prepared


def _write(table: Table, output: Any, format_name: str, *args: Any, **options: Any) -> None:
    prepared, kind = _prepared(table, format_name), _kind(format_name)
    if not (_is_text(format_name) or kind == "votable"):
        prepared.write(output, *args, format=format_name, **options)
        return
    overwrite = options.pop("overwrite", False)
    if isinstance(output, str | os.PathLike):
        output = os.path.expanduser(output)
        if os.path.lexists(output) and not overwrite:
            raise already_exists(output)
    if kind == "votable":
        _write_votable(prepared, output, *args, **options)
        return
    stream = io.StringIO(newline="") if isinstance(output, str) else output
    if lines := _own_lines(table, prepared, kind, options):
        stream.write("".join(line + os.linesep for line in lines))
    else:
        prepared.write(stream, *args, format=format_name, **options)
    if isinstance(output, str):
        # Astropy would use the locale's encoding, which may lack a name's characters.
        Path(output).write_text(stream.getvalue(), "utf-8", "backslashreplace", newline="")


def _own_lines(table: Table, prepared: Table, kind: str, options: dict[str, Any]) -> list[str]:
    """Empty where Astropy's writer will do."""
    if kind == "latex" and options.pop("journal", table.meta.get("layout") == FOR_JOURNAL):
        if others := sorted(options.keys() - {"caption", "label"}):
            raise InputError(
                f"A journal's table takes only `caption` and `label`, not `{others[0]}`. Pass "
                "journal=False for Astropy's LaTeX writer and its options."
            )
        return journal_lines(flatten_vectors(table), **options)
    if kind == "mrt" and options.keys() <= {"title", "authors", "caption"}:
        return mrt_lines(prepared, **options)
    first = prepared.columns[0] if kind in _DELIMITED and prepared.columns else np.empty(0)
    if np.asarray(first).dtype.kind == "U" and any(str(x).lstrip()[:1] == "#" for x in first):
        # Without quotes, such a row would be read as a comment.
        writer = ascii.get_writer(writer_cls=_DELIMITED[kind], **options | {"fast_writer": False})
        writer.data.splitter.quoting = csv.QUOTE_ALL
        return writer.write(prepared)
    return []


def _write_votable(
    table: QTable, output: Any, table_id: str | None = None, tabledata_format: str = "binary2"
) -> None:
    """BINARY2, because Astropy's plain-text writer overruns its buffer on a row of 256 bytes."""
    from astropy.io import votable

    document = votable.from_table(table, table_id=table_id)
    element = document.get_first_table()
    meaning = {key: table.meta[key] for key in _MEANING if key in table.meta}
    for key, value in meaning.items():
        text = {"datatype": "char", "arraysize": "*", "value": str(value)}
        details = text if isinstance(value, str | bool) else {"datatype": "double", "value": value}
        element.params.append(votable.tree.Param(document, name=key, **details))
    # Table.read drops parameters, but keeps the description.
    stated = [f"{key} = {value}" for key, value in meaning.items()]
    earlier = _phrases(element.description)
    others = [phrase for phrase in earlier if phrase and phrase.split(" = ")[0] not in meaning]
    element.description = "; ".join(others + stated) or None
    document.to_xml(output, tabledata_format=tabledata_format)


def _phrases(description: Any) -> list[str]:
    """A VOTable's description, which is wrapped on writing, in its parts."""
    return " ".join(str(description or "").split()).split("; ")


def _displayed(table: Table) -> QTable:
    """Astropy shows only the two ends of a vector, which would hide most of a velocity."""
    numbers = [column for name, column in Table(table, copy=False).items() if name != "statistic"]
    is_summary = "statistic" in table.colnames and table["statistic"].dtype.kind == "U"
    if not (
        is_summary
        and len(set(table["statistic"]) - {"quantity", "unit"}) == len(table) > 0
        and all(getattr(column, "dtype", np.dtype(object)).kind == "f" for column in numbers)
        and any(column[0].size > 2 for column in numbers)
    ):
        return _rounded(table)
    parts = [(column, index) for column in numbers for index in np.ndindex(column.shape[1:])]
    turned = QTable(
        {
            "quantity": [each.info.name + str(list(at)) * bool(at) for each, at in parts],
            "unit": [str(getattr(each, "unit", None) or "") for each, _ in parts],
        }
    )
    values = [np.ma.filled(each[:, *at], np.nan) for each, at in parts]
    for name, row in zip(table["statistic"], np.transpose(values), strict=True):
        turned[name] = MaskedColumn(row, mask=np.isnan(row), format=".5g")
    return turned


def _rounded(table: Table) -> QTable:
    rounded = QTable(table, copy=True)
    for column in rounded.itercols():
        if column.info.dtype.kind == "f" and column.info.format is None:
            column.info.format = ".7g"
    return rounded
