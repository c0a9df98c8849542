"""Clusters' values as a journal prints them, in LaTeX that needs no package."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from ..exceptions import InputError
from .rounding import rounded_lower_limit, rounded_upper_limit, with_error
from .table_text import for_latex

#: By column: the quantity in words, and its symbol.
_QUANTITIES = {
    "ra": ("Right ascension (ICRS)", r"\alpha"),
    "dec": ("Declination (ICRS)", r"\delta"),
    "n_members": ("Members", "N"),
    "parallax": ("Parallax", r"\varpi"),
    "distance": ("Distance", "d"),
    "pmra": ("Proper motion in RA", r"\mu_{\alpha*}"),
    "pmdec": ("Proper motion in Dec", r"\mu_\delta"),
    "radial_velocity": ("Radial velocity", "v_r"),
    "half_number_radius": ("Half-number radius", "r_{50}"),
    "half_number_angle": ("Half-number angle", r"\theta_{50}"),
    "ellipticity": ("Ellipticity", "1-b/a"),
    "position_angle": ("Position angle", r"\mathrm{PA}"),
    "tidal_radius": ("Tidal radius", "r_t"),
    "depth": ("Half-depth (68\\%)", r"\Delta d"),
    "dispersion": ("Velocity dispersion (1D)", r"\sigma_v"),
    "dispersion_east": ("Dispersion in RA", r"\sigma_\alpha"),
    "dispersion_north": ("Dispersion in Dec", r"\sigma_\delta"),
    "dispersion_radial": ("Dispersion in radial velocity", r"\sigma_r"),
    "sky_expansion": ("Expansion on the sky", r"\kappa_\mathrm{sky}"),
    "expansion": ("Expansion in 3D", r"\kappa"),
    "expansion_age": ("Expansion age", r"\kappa^{-1}"),
    "log_age": ("Age", r"\log(t/\mathrm{yr})"),
    "extinction": ("Extinction", "A_V"),
    "metallicity": ("Metallicity", r"[\mathrm{M/H}]"),
    "observed_mass": ("Mass of the listed members", r"M_\mathrm{obs}"),
    "total_mass": ("Total mass", r"M_\mathrm{tot}"),
}
_REMARKS = ("model", "status", "warnings")
_MAY_BE_EXTRAPOLATED = ("half_number", "total_mass")
_MISSING, _EXTRAPOLATED, _DOUBTFUL, _UNCONVERGED = "--", "$^a$", "$^b$", "$^c$"
_NOTES = {
    "$<": "Upper limits are at 95\\%.",
    "$>": "Lower limits are at 95\\%.",
    _EXTRAPOLATED: f"{_EXTRAPOLATED}Extrapolated beyond the area that the data cover.",
    _DOUBTFUL: f"{_DOUBTFUL}The model may not describe these stars.",
    _UNCONVERGED: f"{_UNCONVERGED}\\textbf{{The fit failed or did not converge.}}",
}
#: What a page of 16 by 23 cm holds. The rule between two columns counts as two characters.
_MOST_CHARACTERS, _MOST_ROWS = 88, 36
#: LaTeX can hold back only so many floats.
_MOST_FLOATS = 12


def journal_lines(table: Table, *, caption: str | None = None) -> list[str]:
    """One row is listed downwards; several are split into tables that fit the page."""
    table = Table(table, copy=False)
    names = _quantities(table)
    cells = {name: [_cell(row, name) for row in table] for name in names}
    cells = {name: texts for name, texts in cells.items() if set(texts) - {_MISSING}} or cells
    labels = _labels(table)
    if len(table) == 1:
        rows = [
            [*_heading(name), _unit(table[name].unit), texts[0]] for name, texts in cells.items()
        ]
        header = [["Quantity", "", "Unit", " ".join(texts[0] for texts in labels.values())]]
        header[0][3] = header[0][3] if len(labels) > ("" in labels) else "Value" + header[0][3]
        return _float("table", _caption(caption, "the cluster", header + rows), header, rows, 3)
    lead = [[title, "", *texts] for title, texts in labels.items()]
    columns = [
        [_heading(name)[1] or _heading(name)[0], _unit(table[name].unit, "({})"), *texts]
        for name, texts in cells.items()
    ]
    symbols = "; ".join(
        f"{symbol}, {words[0].lower()}{words[1:]}"
        for words, symbol in map(_heading, cells)
        if symbol
    )
    caption = _caption(caption, "the clusters", lead + columns) + f" Columns: {symbols}." * (
        not caption
    )
    lines: list[str] = []
    for number, part in enumerate(_parts(lead, columns)):
        lines += [r"\addtocounter{table}{-1}"] * bool(number)
        lines += _float(
            "table*", "Continued." if number else caption, part[:2], part[2:], len(lead)
        )
        lines += [r"\clearpage"] * ((number + 1) % _MOST_FLOATS == 0)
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
    if any(name.startswith(_MAY_BE_EXTRAPOLATED) for name in values):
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
    order = list(_QUANTITIES)
    return sorted(names, key=lambda name: order.index(name) if name in order else len(order))


def _heading(name: str) -> tuple[str, str]:
    words, symbol = _QUANTITIES.get(name, (for_latex(name), ""))
    return words, f"${symbol}$" * bool(symbol)


def _labels(table: Table) -> dict[str, list[str]]:
    """The columns that name the rows; the last also has the marks of any notes."""
    labels = {
        for_latex(name[:1].upper() + name[1:]): [for_latex(str(value)) for value in column]
        for number, (name, column) in enumerate(table.columns.items())
        if name == "group"
        or (column.dtype.kind in "USO" and name not in _REMARKS)
        or (number == 0 and name not in _QUANTITIES and f"{name}_error" not in table.colnames)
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
    if name == "n_members":
        text = f"{value:.0f}" + (f" ± {error:.0f}" if error > 0.5 else "")
    else:
        text = with_error(value, error) if error > 0 else f"{value:z.6g}"
    is_extrapolated = _value(row, "radius_reaches_beyond_footprint", False)
    mark = _EXTRAPOLATED * bool(is_extrapolated and name.startswith(_MAY_BE_EXTRAPOLATED))
    return "${}${}".format(text.replace("±", r"\pm"), mark)


def _unit(unit: Any, form: str = "{}") -> str:
    if not (name := str(unit or "")):
        return ""
    return form.format(name if name in ("deg", "arcmin") else unit.to_string("latex_inline"))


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
    def ended(lines: list[list[str]]) -> list[str]:
        return [" & ".join(line) + r" \\" for line in lines]

    alignment = "l" * n_left + "c" * (len(header[0]) - n_left)
    return [
        rf"\begin{{{kind}}}",
        rf"\caption{{{caption}}}",
        r"\smallskip\centering\renewcommand{\arraystretch}{1.1}",
        rf"\begin{{tabular}}{{{alignment}}}",
        *(r"\hline\hline", *ended(header), r"\hline", *ended(rows), r"\hline"),
        r"\end{tabular}",
        rf"\end{{{kind}}}",
    ]
