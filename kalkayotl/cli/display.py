"""Tables of results, laid out for a terminal."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from ..results.estimates import estimate, rounded_lower_limit
from ..results.formats import in_words, numbers_by_row
from .console import in_flags, printable

#: What a catalogue prints beside the distance, if any of its clusters has it.
_RESULTS = {
    "half_number_radius": "radius [pc]",
    "log_age": "log age",
    "extinction": "A_V [mag]",
    "total_mass": "mass [Msun]",
}


def beside_the_truth(fit: Any, truths: dict[str, Any], members: Table) -> str:
    """A fit of simulated `members`, with the true location and scale."""
    rows = [
        [label, f"{truth:g}", estimate(fit.samples[name].to_value("pc"), "pc")]
        for label, (name, truth) in zip(("distance", "size"), truths.items(), strict=True)
    ]
    stars = fit.stars()
    true = members["true_distance"][stars["row"]]
    covered = np.mean((stars["distance_lower"] <= true) & (true <= stars["distance_upper"]))
    return (
        f"{in_flags(fit)}\n\n{_aligned(['', 'truth', 'inferred'], rows)}\n\n"
        f"{covered:.0%} of the stars have their true distance within their 95% interval."
    )


def comparison_text(table: Table) -> str:
    header = [
        "prior",
        "ln Z",
        "ln B",
        "probability",
        "evidence against",
        "distance [pc]",
        "95% interval",
    ]
    rows, remarks = [], []
    for row, status in zip(table, table._messages["status"], strict=True):
        numbers = ["-"] * 3
        if math.isfinite(row["log_evidence"]):
            numbers = [
                f"{row['log_evidence']:.2f} ± {row['log_evidence_error']:.2f}",
                f"{row['log_bayes_factor']:.2f}",
                f"{row['probability']:.3f}",
            ]
        name = ", ".join(str(row[key]) for key in ("prior", "velocity") if key in table.colnames)
        rows.append([name, *numbers, row["strength"], *_estimate(row, "distance")])
        if status != "ok":
            remarks.append(f"{name}: {in_flags(status)}")
    return "\n".join([_aligned(header, rows), *remarks])


def catalog_text(table: Table, statuses: Sequence[str]) -> str:
    by = table.colnames[0]
    interval = f"{100 * table.meta['interval']:g}% interval"
    values = numbers_by_row(table)
    results = {title: [in_words(each, name) for each in values] for name, title in _RESULTS.items()}
    results = {title: cells for title, cells in results.items() if any(cells)}
    header = [by, "stars", "members", "distance [pc]", interval, *results, "status"]
    rows = [
        [
            str(row[by])
            + (f", group {row['group']}" if "group" in row.colnames[1:] and row["model"] else ""),
            str(row["n_stars"]),
            "-" if np.ma.is_masked(row.get("n_members")) else str(row.get("n_members", "-")),
            *_estimate(row, "distance"),
            *(cells[row.index] or "-" for cells in results.values()),
            in_flags(status),
        ]
        for row, status in zip(table, statuses, strict=True)
    ]
    is_marked = any(cell.endswith("*") for cells in results.values() for cell in cells)
    return (
        _aligned(header, rows) + "\n* Extrapolated beyond the area that the data cover." * is_marked
    )


def _estimate(row: Any, name: str) -> tuple[str, str]:
    """A value and its interval in pc, with the digits that the interval's width warrants."""
    if name not in row.colnames:
        return "-", "-"
    value, lower, upper = (float(row[name + end].value) for end in ("", "_lower", "_upper"))
    if not math.isfinite(value) and math.isfinite(lower):
        return f"> {rounded_lower_limit(lower)}", "lower limit"
    if not math.isfinite(value):
        return "-", "-"
    digits = max(0, 1 - math.floor(math.log10((upper - lower) / 4))) if upper > lower else 1
    return f"{value:.{digits}f}", f"{lower:.{digits}f} to {upper:.{digits}f}"


def _aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [[printable(" ".join(cell.splitlines())) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
        for line in lines
    )
