"""Tables as text: users' names in a form that each format keeps, and a journal's LaTeX."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from ..exceptions import InputError
from .estimates import QUANTITIES, Quantity, rounded_lower_limit, rounded_upper_limit, with_error

# What a reader that goes line by line would split, trim, or take for a comment.
_BREAKS_LINES = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029]|(?<=\s)\n|\n(?=[\s#])")
# An apostrophe that was there already gets another, so that no two names become one.
_FORMULA = re.compile(r"['\s]*[=+\-@]")
_GREEK = (
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa"),
    *("lambda", "mu", "nu", "xi", "omicron", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi"),
    *("psi", "omega"),
)
_SMALL_GREEK = dict(zip("αβγδεζηθικλμνξοπρστυφχψω", _GREEK, strict=True))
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
    | {letter: rf"$\{name}$" for letter, name in _SMALL_GREEK.items()}
    | {letter.upper(): rf"$\{name.title()}$" for letter, name in _SMALL_GREEK.items()}
    # LaTeX has no commands for the letters that look like Latin ones.
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
    | {
        "ς": r"$\varsigma$",
        "ϵ": r"$\epsilon$",
        "ϕ": r"$\phi$",
        "ϑ": r"$\vartheta$",
        "ϖ": r"$\varpi$",
    }
    | {"−": "$-$", "′": "$'$", "″": "$''$"}
)

#: The labels that keep their capital within a sentence.
_PROPER = ("Jacobi", "Galact")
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


def protect_text(table: Table, kind: str) -> None:
    """Replace the table's text columns, and rename its columns, to suit a kind of format."""
    for name in table.colnames:
        if table[name].info.dtype.kind in "US" and table[name].ndim == 1:
            table.replace_column(name, _protected(table[name], kind))
        # FITS has only ASCII in its header.
        spell = in_ascii if kind in ("fits", "mrt") else _ESCAPES.get(kind, str)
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


def in_ascii(text: str) -> str:
    """With an escape for whatever is not printable ASCII, since columns are counted in bytes."""
    return re.sub("[^ -~]", lambda found: found[0].encode("unicode_escape").decode(), text)


_ESCAPES: dict[str, Callable[[str], str]] = {
    **dict.fromkeys(("csv", "fast_csv", "tab", "fast_tab"), _for_spreadsheets),
    **dict.fromkeys(("latex", "aastex"), _for_latex),
    "html": _on_one_line,
}


def journal_lines(
    table: Table, *, caption: str | None = None, label: str | None = None
) -> list[str]:
    """LaTeX that needs no package. One row is listed downwards; several are split to fit a page."""
    table = Table(table, copy=False)
    values = numbers_by_row(table)
    cells = {name: [_cell(row, name) for row in values] for name in _quantities(table)}
    cells = {name: texts for name, texts in cells.items() if set(texts) - {_MISSING}} or cells
    labels = _labels(table)
    if len(table) == 1:
        rows = [[*_heading(name), _unit(table[name].unit), *texts] for name, texts in cells.items()]
        title = "Value" * (set(labels) <= {""}) + " ".join(texts[0] for texts in labels.values())
        header = [["Quantity", "", "Unit", title]]
        caption = _caption(caption, "the cluster", header + rows)
        return _float("table", caption, label or "tab:cluster", header, rows, 3)
    lead = [[title, "", *texts] for title, texts in labels.items()]
    columns = [
        [_heading(name)[1] or _heading(name)[0], _unit(table[name].unit, "({})"), *texts]
        for name, texts in cells.items()
    ]
    symbols = "; ".join(
        f"{symbol}, {words if words.startswith(_PROPER) else words[0].lower() + words[1:]}"
        for words, symbol in map(_heading, cells)
        if symbol
    )
    key = "" if caption else f" Columns: {symbols}."
    caption, lines = _caption(caption, "the clusters", lead + columns) + key, list[str]()
    for number, part in enumerate(_parts(lead, columns)):
        if number:
            lines.append(r"\addtocounter{table}{-1}")
        name = (label or "tab:clusters") + f"-{number + 1}" * bool(number)
        title = "Continued." if number else caption
        lines += _float("table*", title, name, part[:2], part[2:], len(lead))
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


def numbers_by_row(table: Table) -> list[dict[str, float]]:
    """Each row's numbers and flags by column, with NaN for what is masked."""
    columns = {
        name: np.ma.filled(column.astype(float), np.nan).tolist()
        for name, column in Table(table, copy=False).items()
        if column.dtype.kind in "fiub" and column.ndim == 1
    }
    return [{name: each[row] for name, each in columns.items()} for row in range(len(table))]


def in_words(row: Mapping[str, float], name: str) -> str:
    """A value with its error, a limit, or nothing. A star marks one that is extrapolated."""
    ends = ("", "_error", "_lower", "_upper", "_lower_limit", "_upper_limit")
    value, error, lower, upper, least, most = (row.get(name + end, math.nan) for end in ends)
    # A catalogue's records from earlier releases have only an interval, and a flag for a limit.
    if math.isfinite(least) or (
        row.get(f"{name}_is_lower_limit") == 1 and math.isfinite(least := lower)
    ):
        return f"> {rounded_lower_limit(least)}"
    if math.isfinite(most) or (
        row.get(f"{name}_is_upper_limit") == 1 and math.isfinite(most := upper)
    ):
        return f"< {rounded_upper_limit(most)}"
    if not math.isfinite(value):
        return ""
    if math.isnan(error) and upper > lower:
        return f"{value:.4g} ({lower:.4g} to {upper:.4g})"
    count = f"{value:.0f} ± {error:.0f}" if error > 0.5 else f"{value:.0f}"
    is_beyond = row.get("radius_reaches_beyond_footprint") == 1 and _quantity(name).follows_profile
    return (count if name == "n_members" else with_error(value, error)) + "*" * bool(is_beyond)


def _cell(row: Mapping[str, float], name: str) -> str:
    if not (text := in_words(row, name)):
        return _MISSING
    number = re.sub("([<>]) ", r"\1", text.rstrip("*"))
    number = number.replace("±", r"\pm").replace("to", r"\mbox{ to }")
    return f"${number}$" + _EXTRAPOLATED * text.endswith("*")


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
    kind: str, caption: str, label: str, header: list[list[str]], rows: list[list[str]], n_left: int
) -> list[str]:
    body = [" & ".join(line) + r" \\" for line in header + rows]
    alignment = "l" * n_left + "c" * (len(header[0]) - n_left)
    return [
        rf"\begin{{{kind}}}",
        rf"\caption{{{caption}}}",
        rf"\label{{{label}}}",
        r"\smallskip\centering\renewcommand{\arraystretch}{1.1}",
        rf"\begin{{tabular}}{{{alignment}}}",
        *(r"\hline\hline", *body[: len(header)], r"\hline", *body[len(header) :], r"\hline"),
        r"\end{tabular}",
        rf"\end{{{kind}}}",
    ]
