"""Tables as text: users' names in a form that each format keeps, a journal's LaTeX, and MRT."""

import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, Table

from ..exceptions import InputError
from .estimates import QUANTITIES, Quantity, rounded_lower_limit, rounded_upper_limit, with_error

# What a reader that goes line by line would split, trim, or take for a comment.
_BREAKS_LINES = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029]|(?<=\s)\n|\n(?=[\s#])")
# An apostrophe that was there already gets another, so that no two names become one.
_FORMULA = re.compile(r"['\s]*[=+\-@]")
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

_REMARKS = ("model", "status", "warnings")
_MISSING, _EXTRAPOLATED, _DOUBTFUL, _UNCONVERGED = "--", "$^a$", "$^b$", "$^c$"
_NOTES = {
    "$<": "Upper limits are at 95\\%.",
    "$>": "Lower limits are at 95\\%.",
    _EXTRAPOLATED: f"{_EXTRAPOLATED}Extrapolated beyond the area that the data cover.",
    _DOUBTFUL: f"{_DOUBTFUL}The fit has a caution, which its status gives.",
    _UNCONVERGED: f"{_UNCONVERGED}\\textbf{{The fit failed or did not converge.}}",
}
#: What a page of 16 by 23 cm holds. The rule between two columns counts as two characters.
_MOST_CHARACTERS, _MOST_ROWS = 88, 36
#: LaTeX can hold back only so many floats.
_MOST_FLOATS = 12

#: Of a machine-readable table: the width of its header, and the least that an explanation gets.
_WIDTH, _LEAST_EXPLANATION = 80, 40
_DIGITS, _MOST_DECIMALS = 6, 8
#: From here on a number is written with an exponent.
_HUGE = 1e12


def protect_text(table: Table, kind: str) -> None:
    """Replace the table's text columns, and rename its columns, to suit a kind of format."""
    for name in table.colnames:
        if table[name].info.dtype.kind in "US" and table[name].ndim == 1:
            table.replace_column(name, _protected(table[name], kind))
        # FITS has only ASCII in its header.
        spell = _printable if kind in ("fits", "mrt") else _ESCAPES.get(kind, str)
        table.rename_column(name, spell(name))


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


def _for_latex(text: str) -> str:
    return text.translate(_LATEX_ESCAPES)


def _printable(text: str) -> str:
    """With an escape for whatever is not printable ASCII, since columns are counted in bytes."""
    return re.sub("[^ -~]", lambda found: found[0].encode("unicode_escape").decode(), text)


_ESCAPES: dict[str, Callable[[str], str]] = {
    **dict.fromkeys(("csv", "fast_csv", "tab", "fast_tab"), _for_spreadsheets),
    **dict.fromkeys(("latex", "aastex"), _for_latex),
    "html": _on_one_line,
}


def journal_lines(table: Table, *, caption: str | None = None) -> list[str]:
    """LaTeX that needs no package. One row is listed downwards; several are split to fit a page."""
    table = Table(table, copy=False)
    cells = {name: [_cell(row, name) for row in table] for name in _quantities(table)}
    cells = {name: texts for name, texts in cells.items() if set(texts) - {_MISSING}} or cells
    labels = _labels(table)
    if len(table) == 1:
        rows = [[*_heading(name), _unit(table[name].unit), *texts] for name, texts in cells.items()]
        title = "Value" * (set(labels) <= {""}) + " ".join(texts[0] for texts in labels.values())
        header = [["Quantity", "", "Unit", title]]
        return _float("table", _caption(caption, "the cluster", header + rows), header, rows, 3)
    lead = [[title, "", *texts] for title, texts in labels.items()]
    columns = [
        [_heading(name)[1] or _heading(name)[0], _unit(table[name].unit, "({})"), *texts]
        for name, texts in cells.items()
    ]
    symbols = "; ".join(
        f"{symbol}, {words if words.startswith('Jacobi') else words[0].lower() + words[1:]}"
        for words, symbol in map(_heading, cells)
        if symbol
    )
    key = "" if caption else f" Columns: {symbols}."
    caption, lines = _caption(caption, "the clusters", lead + columns) + key, list[str]()
    for number, part in enumerate(_parts(lead, columns)):
        if number:
            lines.append(r"\addtocounter{table}{-1}")
        lines += _float(
            "table*", "Continued." if number else caption, part[:2], part[2:], len(lead)
        )
        if (number + 1) % _MOST_FLOATS == 0:
            lines.append(r"\clearpage")
    return lines


def qualifiers(table: Table, chosen: Sequence[str]) -> list[str]:
    """The other columns without which these values and errors would mislead.

    They hold the values' limits, or a doubt of some row.
    """
    values = [name for name in chosen if f"{name}_error" in chosen]
    limits = [f"{name}_{side}_limit" for name in values for side in ("lower", "upper")]
    is_needed: dict[str, Callable[[Any], Any]] = {
        **dict.fromkeys(limits, lambda column: np.isfinite(column).any()),
        "converged": lambda column: not np.all(column),
        "status": lambda column: any(map(_is_doubt, column)),
    }
    if any(_quantity(name).follows_profile for name in values):
        is_needed["radius_reaches_beyond_footprint"] = np.any
    others = [name for name in table.colnames if name in is_needed and name not in chosen]
    return [name for name in others if values and is_needed[name](table[name])]


def _quantities(table: Table) -> list[str]:
    names = [
        name
        for name in table.colnames
        if table[name].dtype.kind in "fiu" and f"{name}_error" in table.colnames
    ]
    if not (names and len(table)):
        raise InputError(
            "A journal's table needs a row, and columns with their errors, such as `distance` and "
            "`distance_error`. Pass journal=False to write the table as it is."
        )
    return sorted(names, key=[*QUANTITIES, *names].index)


def _quantity(name: str) -> Quantity:
    return QUANTITIES.get(name, Quantity())


def _heading(name: str) -> tuple[str, str]:
    words, symbol = _quantity(name).label, _quantity(name).symbol
    return words or _for_latex(name), f"${symbol}$" if symbol else ""


def _labels(table: Table) -> dict[str, list[str]]:
    """The columns that name the rows; the last also has the marks of any notes."""
    labels = {
        _for_latex(name[:1].upper() + name[1:]): [_for_latex(str(value)) for value in column]
        for number, (name, column) in enumerate(table.columns.items())
        if name == "group"
        or (column.dtype.kind in "USO" and name not in _REMARKS)
        or (number == 0 and name not in QUANTITIES and f"{name}_error" not in table.colnames)
    }
    marks = [
        _DOUBTFUL * _is_doubt(_value(row, "status"))
        if _value(row, "converged", True)
        else _UNCONVERGED
        for row in table
    ]
    if any(marks):
        last = next(reversed(labels), "")
        names = labels.get(last, [""] * len(table))
        labels[last] = [name + mark for name, mark in zip(names, marks, strict=True)]
    return labels


def _is_doubt(status: Any) -> bool:
    return str(status).startswith("doubtful")


def _value(row: Any, name: str, otherwise: Any = np.nan) -> Any:
    return row[name] if name in row.colnames and not np.ma.is_masked(row[name]) else otherwise


def _cell(row: Any, name: str) -> str:
    value, error = float(_value(row, name)), float(_value(row, f"{name}_error"))
    if np.isfinite(limit := _value(row, f"{name}_lower_limit")):
        return f"$>{rounded_lower_limit(limit)}$"
    if np.isfinite(limit := _value(row, f"{name}_upper_limit")):
        return f"$<{rounded_upper_limit(limit)}$"
    if not np.isfinite(value):
        return _MISSING
    count = f"{value:.0f}" + f" ± {error:.0f}" * (error > 0.5)
    text = count if name == "n_members" else with_error(value, error)
    is_extrapolated = _value(row, "radius_reaches_beyond_footprint", False)
    mark = _EXTRAPOLATED * bool(is_extrapolated and _quantity(name).follows_profile)
    return "${}${}".format(text.replace("±", r"\pm"), mark)


def _unit(unit: Any, form: str = "{}") -> str:
    name = str(unit or "")
    return name and form.format(
        name if name in ("deg", "arcmin") else unit.to_string("latex_inline")
    )


def _caption(given: str | None, subject: str, cells: list[list[str]]) -> str:
    """The user's or ours, and then the notes that explain the cells' marks."""
    text = " ".join(cell for line in cells for cell in line)
    notes = [note for mark, note in _NOTES.items() if mark in text]
    opening = f"Properties of {subject}, as posterior medians with $1\\sigma$ uncertainties."
    return " ".join([given or opening, *notes])


def _parts(lead: list[list[str]], columns: list[list[str]]) -> Iterator[list[list[str]]]:
    """The rows of each table, the two of the header first."""
    sets: list[list[list[str]]] = [list(lead)]
    for column in columns:
        if len(sets[-1]) > len(lead) and sum(map(_width, [*sets[-1], column])) > _MOST_CHARACTERS:
            sets.append(list(lead))
        sets[-1].append(column)
    for chosen in sets:
        rows = [list(row) for row in zip(*chosen, strict=True)]
        for start in range(2, len(rows), _MOST_ROWS):
            yield rows[:2] + rows[start : start + _MOST_ROWS]


def _width(column: list[str]) -> int:
    return 2 + max(8, *(len(cell.replace(r"\pm", "").replace("$", "")) + 1 for cell in column[2:]))


def _float(
    kind: str, caption: str, header: list[list[str]], rows: list[list[str]], n_left: int
) -> list[str]:
    body = [" & ".join(line) + r" \\" for line in header + rows]
    alignment = "l" * n_left + "c" * (len(header[0]) - n_left)
    return [
        rf"\begin{{{kind}}}",
        rf"\caption{{{caption}}}",
        r"\smallskip\centering\renewcommand{\arraystretch}{1.1}",
        rf"\begin{{tabular}}{{{alignment}}}",
        *(r"\hline\hline", *body[: len(header)], r"\hline", *body[len(header) :], r"\hline"),
        r"\end{tabular}",
        rf"\end{{{kind}}}",
    ]


def mrt_lines(table: Table, *, title: str = "", authors: str = "", caption: str = "") -> list[str]:
    """The byte-by-byte format of the AAS journals and CDS, for a table without vector columns.

    Astropy's writer fails on masked quantities, on flags and on a table without rows.
    """
    plain = Table(table, copy=False)
    columns = [_cells(column) for column in plain.itercols()]
    # A reader takes the last line that starts with a rule for the end of the header.
    indent = int(any(cell.startswith(("------", "======")) for cell in columns[0][0]))
    entries, start = [], 1 + indent
    for column, (cells, code, width) in zip(plain.itercols(), columns, strict=True):
        end, may_lack = start + width - 1, not all(map(str.strip, cells))
        entries.append(
            (
                f"{start:4}-{end:4}" if width > 1 else f"{end:9}",
                code,
                "---" if column.unit in (None, u.one) else column.unit.to_string("cds"),
                re.sub(r"\s", "_", column.name),
                "? " * may_lack + _printable(column.description or column.name),
            )
        )
        start = end + 2
    rule, rows = "-" * _WIDTH, zip(*(cells for cells, *_ in columns), strict=True)
    heading, *explanations = _explained(entries)
    return [
        *(
            f"{key}: {_printable(text)}".rstrip()
            for key, text in (("Title", title), ("Authors", authors), ("Table", caption))
        ),
        "=" * _WIDTH,
        "Byte-by-byte Description of file: table.dat",
        *(rule, heading, rule, *explanations, rule),
        *(" " * indent + " ".join(row).rstrip() for row in rows),
    ]


def _cells(column: Any) -> tuple[list[str], str, int]:
    """Of equal width and blank where missing, with their Fortran format and that width."""
    values, known = np.asarray(column), ~np.ma.getmaskarray(column)
    if values.dtype.kind == "f":
        known &= np.isfinite(values)
        letter, decimals = _notation(np.abs(values[known]), column.unit)
        texts = [f"{value:z.{decimals}{letter}}" for value in values[known].tolist()]
        code = f"{letter}{{}}.{decimals}"
    elif values.dtype.kind in "biu":
        texts, code = [str(int(value)) for value in values[known].tolist()], "I{}"
    else:
        texts, code = [_printable(str(value)) for value in values[known].tolist()], "A{}"
    width = max([1 + 2 * (values.dtype.kind == "f"), *map(len, texts)])
    cells = np.full(len(values), " " * width, object)
    cells[known] = [text.ljust(width) if code[0] == "A" else text.rjust(width) for text in texts]
    return cells.tolist(), code.format(width), width


def _notation(sizes: np.ndarray, unit: Any) -> tuple[str, int]:
    """Enough decimals for a typical value, and for a position on the sky all that Gaia has."""
    sizes = sizes[sizes > 0] if (sizes > 0).any() else np.array([10.0**_DIGITS])
    if sizes.max() >= _HUGE:
        return "E", _DIGITS
    decimals = np.clip(_DIGITS - 1 - np.floor(np.log10(np.median(sizes))), 1, _MOST_DECIMALS)
    return "F", _MOST_DECIMALS if unit == u.deg else int(decimals)


def _explained(entries: Sequence[tuple[str, ...]]) -> list[str]:
    entries = [("Bytes".rjust(9), "Format", "Units", "Label", "Explanations"), *entries]
    widths = [max(len(entry[n]) for entry in entries) for n in range(4)]
    lines = []
    for *fields, explanation in entries:
        lead = " ".join(map(str.ljust, fields, widths)) + " "
        # A further line that began with a number would be read as another column.
        parts = textwrap.wrap(
            re.sub(r" (?=\d)", "\0", explanation),
            max(_WIDTH - len(lead), _LEAST_EXPLANATION),
            break_long_words=False,
            break_on_hyphens=False,
        )
        lines += [(" " * (len(lead) + 1) if n else lead) + part for n, part in enumerate(parts)]
    return [line.replace("\0", " ") for line in lines]
