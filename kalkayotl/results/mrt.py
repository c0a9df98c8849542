"""Machine-readable tables, with the labels and digits that the AAS journals and CDS ask for."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from .formats import in_ascii

#: The standard labels of our columns, and the prefixes that stand for our suffixes.
_LABELS = {
    **{"ra": "RAdeg", "dec": "DEdeg", "l": "GLON", "b": "GLAT", "parallax": "plx"},
    **{"pmra": "pmRA", "pmdec": "pmDE", "radial_velocity": "RV"},
    **{"phot_g_mean_mag": "Gmag", "bp_rp": "BP-RP", "ruwe": "RUWE"},
}
_PREFIXES = {"_error": "e_", "_std": "e_", "_lower": "b_", "_upper": "B_"}
#: A logarithm's unit is in brackets.
_LOGARITHMS = {"log_age": "[yr]", "metallicity": "[-]"}
#: The ends of a column's name that leave it in the unit, and to the precision, of another column.
_SUFFIX = re.compile(r"_(error(_statistical)?|std|(lower|upper)(_limit)?)$")
#: The decimals of our columns that have no error of their own.
_DECIMALS = {
    r"membership|completeness|.*_probability|mass_ratio|.*_corr|ruwe|error_scale": 2,
    r"mass|phot_g_mean_mag|bp_rp|distance_modulus|absolute_magnitude": 3,
    r"zero_point": 4,
}
#: By name and unit, our columns that take their digits from the error of another.
_AS_PRECISE_AS = {
    **dict.fromkeys([("x", u.pc), ("y", u.pc), ("z", u.pc)], "distance"),
    ("pm_ra_cosdec", u.mas / u.yr): "pmra",
    ("pm_dec", u.mas / u.yr): "pmdec",
}
#: The width of the header, and the least that an explanation gets.
_WIDTH, _LEAST_EXPLANATION = 80, 40
_DIGITS, _MOST_DECIMALS = 6, 8
#: From here on a number is written with an exponent.
_HUGE = 1e12


def mrt_lines(table: Table, *, title: str = "", authors: str = "", caption: str = "") -> list[str]:
    """The byte-by-byte format of the AAS journals and CDS, for a table without vector columns.

    Astropy's writer fails on masked quantities, on flags and on a table without rows.
    """
    plain = Table(table, copy=False)
    columns = [_cells(each, _decimals(plain, each.name)) for each in plain.itercols()]
    labels = _labels(plain.colnames)
    # A reader takes the last line that starts with a rule for the end of the header.
    indent = int(any(cell.startswith(("------", "======")) for cell in columns[0][0]))
    entries, start = [], 1 + indent
    for column, (cells, code, width) in zip(plain.itercols(), columns, strict=True):
        end, may_lack = start + width - 1, code[0] != "A" and not all(map(str.strip, cells))
        stem = _SUFFIX.sub("", column.name)
        unit = (
            _LOGARITHMS.get(stem, "---") if column.unit in (None, u.one) else f"{column.unit:cds}"
        )
        # The explanation of an error names its value, which may have another label here.
        about = re.sub(
            rf"(?<=of ){re.escape(stem)}\b",
            lambda found: labels.get(found[0], found[0]),
            column.description or column.name,
        )
        entries.append(
            (
                f"{start:4}-{end:4}" if width > 1 else f"{end:9}",
                code,
                unit,
                labels[column.name],
                "? " * may_lack
                + in_ascii(about if stem != column.name else column.description or stem),
            )
        )
        start = end + 2
    rule, rows = "-" * _WIDTH, zip(*(cells for cells, *_ in columns), strict=True)
    heading, *explanations = _explained(entries)
    return [
        *(
            f"{key}: {in_ascii(text)}".rstrip()
            for key, text in (("Title", title), ("Authors", authors), ("Table", caption))
        ),
        "=" * _WIDTH,
        "Byte-by-byte Description of file: table.dat",
        *(rule, heading, rule, *explanations, rule),
        *(" " * indent + " ".join(row).rstrip() for row in rows),
    ]


def _labels(names: list[str]) -> dict[str, str]:
    """By column. One keeps its own name where its standard label is taken."""
    labels: dict[str, str] = {}
    for name in names:
        stem = _SUFFIX.sub("", name)
        prefix = _PREFIXES.get(name.removeprefix(stem), "")
        label = prefix + _LABELS.get(stem, stem) if prefix else _LABELS.get(name, name)
        is_taken = label in names or label in labels.values()
        labels[name] = re.sub(r"\s", "_", name if is_taken else label)
    return labels


def _decimals(table: Table, name: str) -> int | None:
    """For two digits of most errors, and one of the smallest; None for a column of the user's."""
    stem = _SUFFIX.sub("", name)
    like = _AS_PRECISE_AS.get((stem, table[name].unit), stem)
    for other in filter(
        table.columns.__contains__, (f"{stem}_error", f"{like}_error", f"{like}_std")
    ):
        if table[other].dtype.kind == "f" and table[other].unit == table[name].unit:
            errors = np.ma.filled(table[other], np.nan)
            if len(errors := errors[np.isfinite(errors) & (errors > 0)]):
                step = min(np.quantile(errors, 0.1) / 10, errors.min())
                return int(np.clip(-math.floor(math.log10(step)), 0, 2 * _MOST_DECIMALS))
    return next((count for names, count in _DECIMALS.items() if re.fullmatch(names, stem)), None)


def _cells(column: Any, decimals: int | None) -> tuple[list[str], str, int]:
    """Of equal width and blank where missing, with their Fortran format and that width."""
    values, known = np.asarray(column), ~np.ma.getmaskarray(column)
    if values.dtype.kind == "f":
        known &= np.isfinite(values)
        letter, decimals = _notation(np.abs(values[known]), column.unit, decimals)
        texts = [f"{value:z#.{decimals}{letter}}" for value in values[known].tolist()]
        code = f"{letter}{{}}.{decimals}"
    elif values.dtype.kind in "biu":
        texts, code = [str(int(value)) for value in values[known].tolist()], "I{}"
    else:
        texts, code = [in_ascii(str(value)) for value in values[known].tolist()], "A{}"
    width = max([1 + 2 * (values.dtype.kind == "f"), *map(len, texts)])
    cells = np.full(len(values), " " * width, object)
    cells[known] = [text.ljust(width) if code[0] == "A" else text.rjust(width) for text in texts]
    return cells.tolist(), code.format(width), width


def _notation(sizes: np.ndarray, unit: Any, decimals: int | None) -> tuple[str, int]:
    """Without `decimals`: enough for a typical value, and for an angle all that Gaia has."""
    sizes = sizes[sizes > 0] if (sizes > 0).any() else np.array([10.0**_DIGITS])
    if sizes.max() >= _HUGE:
        return "E", _DIGITS
    if decimals is not None:
        return "F", decimals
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
