"""Tables of results, laid out for a terminal."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from .console import in_flags, printable


def fit_text(report: str) -> str:
    """A fit's printout, with its advice given as flags."""
    return "\n".join(map(in_flags, report.split("\n")))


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
    for row in table:
        numbers = ["-"] * 3
        if math.isfinite(row["log_evidence"]):
            numbers = [
                f"{row['log_evidence']:.2f} ± {row['log_evidence_error']:.2f}",
                f"{row['log_bayes_factor']:.2f}",
                f"{row['probability']:.3f}",
            ]
        name = ", ".join(str(row[key]) for key in ("prior", "velocity") if key in table.colnames)
        rows.append([name, *numbers, row["strength"], *_estimate(row, "distance")])
        if row["status"] != "ok":
            remarks.append(f"{name}: {in_flags(row['status'])}")
    return "\n".join([aligned(header, rows), *remarks])


def catalog_text(table: Table) -> str:
    by = table.colnames[0]
    interval = f"{100 * table.meta['interval']:g}% interval"
    header = [by, "stars", "members", "distance [pc]", interval, "depth [pc]", "model", "status"]
    rows = [
        [
            str(row[by])
            + (f", group {row['group']}" if "group" in row.colnames[1:] and row["model"] else ""),
            str(row["n_stars"]),
            _members(row),
            *_estimate(row, "distance"),
            _depth(row),
            str(row["model"]) or "-",
            in_flags(row["status"]),
        ]
        for row in table
    ]
    return aligned(header, rows)


def _members(row: Any) -> str:
    is_known = "n_members" in row.colnames and not np.ma.is_masked(row["n_members"])
    return str(row["n_members"]) if is_known else "-"


def _depth(row: Any) -> str:
    from ..results.rounding import rounded_upper_limit

    if not row["depth_is_upper_limit"]:
        return _estimate(row, "depth")[0]
    # The records of earlier releases have no one-sided limit, only the interval's upper end.
    ends = (
        row[name].value for name in ("depth_upper_limit", "depth_upper") if name in row.colnames
    )
    return next((f"< {rounded_upper_limit(end)}" for end in ends if math.isfinite(end)), "-")


def _estimate(row: Any, name: str) -> tuple[str, str]:
    """A value and its interval in pc, with the digits that the interval's width warrants."""
    from ..results.rounding import rounded_lower_limit

    if name not in row.colnames:
        return "-", "-"
    value, lower, upper = (float(row[name + end].value) for end in ("", "_lower", "_upper"))
    if not math.isfinite(value) and math.isfinite(lower):
        return f"> {rounded_lower_limit(lower)}", "lower limit"
    if not math.isfinite(value):
        return "-", "-"
    digits = max(0, 1 - math.floor(math.log10((upper - lower) / 4))) if upper > lower else 1
    return f"{value:.{digits}f}", f"{lower:.{digits}f} to {upper:.{digits}f}"


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [[printable(" ".join(cell.splitlines())) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
        for line in lines
    )
