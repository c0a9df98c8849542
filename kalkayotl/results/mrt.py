"""Machine-readable tables, in the byte-by-byte format of the AAS journals and CDS.

Astropy's writer fails on masked quantities, on flags and on a table without rows.
"""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

_WIDTH, _LEAST_EXPLANATION = 80, 40
_DIGITS, _MOST_DECIMALS = 6, 8
#: From here on a number is written with an exponent.
_HUGE = 1e12
_NO_BREAK = "\0"


def mrt_lines(table: Table, *, title: str = "", authors: str = "", caption: str = "") -> list[str]:
    """For a table without vector columns, whose text is printable ASCII."""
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
                "? " * may_lack + printable(column.description or column.name),
            )
        )
        start = end + 2
    rule, rows = "-" * _WIDTH, zip(*(cells for cells, *_ in columns), strict=True)
    heading, *explanations = _explained(entries)
    return [
        *(
            f"{key}: {printable(text)}".rstrip()
            for key, text in (("Title", title), ("Authors", authors), ("Table", caption))
        ),
        "=" * _WIDTH,
        "Byte-by-byte Description of file: table.dat",
        *(rule, heading, rule, *explanations, rule),
        *(" " * indent + " ".join(row).rstrip() for row in rows),
    ]


def printable(text: str) -> str:
    """With an escape for whatever is not printable ASCII, since columns are counted in bytes."""
    return re.sub("[^ -~]", lambda found: found[0].encode("unicode_escape").decode(), text)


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
        texts, code = [printable(str(value)) for value in values[known].tolist()], "A{}"
    width = max([1 + 2 * (values.dtype.kind == "f"), *map(len, texts)])
    cells = np.full(len(values), " " * width, object)
    cells[known] = [text.ljust(width) if code[0] == "A" else text.rjust(width) for text in texts]
    return cells.tolist(), code.format(width), width


def _notation(sizes: np.ndarray, unit: Any) -> tuple[str, int]:
    """Enough decimals for a typical value, and for a position on the sky all that Gaia has."""
    if not (sizes := sizes[sizes > 0]).size:
        return "F", 1
    if sizes.max() >= _HUGE:
        return "E", _DIGITS
    if unit == u.deg:
        return "F", _MOST_DECIMALS
    return "F", int(np.clip(_DIGITS - 1 - np.floor(np.log10(np.median(sizes))), 1, _MOST_DECIMALS))


def _explained(entries: Sequence[tuple[str, ...]]) -> list[str]:
    entries = [("Bytes".rjust(9), "Format", "Units", "Label", "Explanations"), *entries]
    widths = [max(len(entry[n]) for entry in entries) for n in range(4)]
    lines = []
    for *fields, explanation in entries:
        lead = " ".join(map(str.ljust, fields, widths)) + " "
        # A further line that began with a number would be read as another column.
        parts = textwrap.wrap(
            re.sub(r" (?=\d)", _NO_BREAK, explanation),
            max(_WIDTH - len(lead), _LEAST_EXPLANATION),
            break_long_words=False,
            break_on_hyphens=False,
        )
        lines += [(" " * (len(lead) + 1) if n else lead) + part for n, part in enumerate(parts)]
    return [line.replace(_NO_BREAK, " ") for line in lines]
