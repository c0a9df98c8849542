"""Telling a text table's header from its titles, units and rows, under one delimiter."""

import re
from collections import Counter
from dataclasses import dataclass

import astropy.units as u

from ..cells import holds_number
from ..names import match_name
from ..values import is_angle_unit, parse_unit
from .records import GAPS, WHITESPACE, Record
from .row_labels import has_row_labels

_RULE = re.compile(r"[-=+:|_ ]+|```\w*")
_BRACKETED = re.compile(r"[(\[].*[)\]]")
# Two words that are never two columns.
_ONE_NAME = re.compile(
    r"(?:[GVJHK]|Ks|BP|RP|BP-RP) mag|Gaia E?DR\d|(?i:ra|dec?|plx|parallax) (?:deg|mas|J2000|ICRS)"
)
_COLUMN_NUMBER = re.compile(r"[(\[]\d{1,3}[)\]]")
# The second line of an RDB file, and the types that astropy, R and Polars print.
_TYPE = re.compile(
    r"\d*[NS]|<?(?:(?:u?int|float|str|bytes|[ifu])\d*|double|long|real|char|string|bool|object"
    r"|dbl|chr|lgl|fct)>?"
)


@dataclass(frozen=True)
class Reading:
    """The likeliest header under one delimiter."""

    merit: tuple[float, ...]
    delimiter: str
    header: Record
    above: list[Record]
    below: list[Record]
    #: The sample's rows of numbers that have the usual number of fields.
    rows: list[list[str]]


def is_rule(fields: list[str]) -> bool:
    """Whether a line only decorates the table: dashes, or the fence of a pasted block."""
    line = " ".join(fields)
    return bool(_RULE.fullmatch(line) and re.search(r"[-=_`]{3}|- - -", line))


def is_annotation(fields: list[str]) -> bool:
    """Whether a line below the names only numbers the columns, or gives their types."""
    filled = [field for field in fields if field]
    return len(filled) > 1 and any(all(map(p.fullmatch, filled)) for p in (_COLUMN_NUMBER, _TYPE))


def count_numbers(fields: list[str]) -> int:
    return sum(map(holds_number, fields[:40]))


def count_known_names(fields: list[str]) -> int:
    return len({role for field in fields if 0 < len(field) < 60 for role in match_name(field)})


def best_reading(sample: list[Record], delimiter: str, lines: dict[int, str]) -> Reading | None:
    counts = [0 if record.comment else count_numbers(record.fields) for record in sample]
    enough = max(1, max(counts, default=0) / 2)
    data = [index for index, count in enumerate(counts) if count >= enough]
    widths = Counter(len(sample[index].fields) for index in reversed(data))
    width = widths.most_common(1)[0][0] if data else 0
    # A title may hold numbers too, so the search goes on past the first numeric line.
    full = [index for index in data if len(sample[index].fields) == width]
    rows = [sample[index].fields for index in full]
    best = None
    for index, record in enumerate(sample[: full[min(2, len(full) - 1)] if full else None]):
        fields = _header_fields(record, delimiter, width)
        if len(fields) == width - 1 and index not in data:
            texts = [lines[sample[each].line] for each in (index, *full)]
            fields = ["", *fields] if has_row_labels(fields, rows, texts) else fields
        fits = width in (len(fields), filled_width(fields))
        if (
            len(fields) < 2
            or index in data
            or (record.comment and not fits and len(fields) < width / 2)
        ):
            continue
        if is_rule(fields) or count_numbers(fields) > len(fields) / 2 or units_of(fields):
            continue
        known = count_known_names(fields)
        if known < 2 and (not fits or index > full[0] or is_annotation(fields)):
            continue
        complete = fits and not record.comment and all(fields[1:])
        # A tie goes to the line just above the data, since a later header would skip rows.
        place = index if not full or index < full[0] else -index
        merit = (fits and known >= 2, complete, known >= 3, fits, known, max(counts), place)
        if best is None or merit > best[0]:
            best = merit, record._replace(fields=fields), index
    if best is None:
        return None
    merit, header, index = best
    return Reading(merit[:-1], delimiter, header, sample[:index], sample[index + 1 :], rows)


def filled_width(fields: list[str]) -> int:
    return max((index + 1 for index, field in enumerate(fields) if field), default=0)


def _header_fields(record: Record, delimiter: str, width: int) -> list[str]:
    fields = record.fields
    if delimiter in (WHITESPACE, GAPS):
        joined: list[str] = []
        for field in fields:
            is_unit = _BRACKETED.fullmatch(field) and (
                len(fields) > width
                or (is_angle_unit(field[1:-1]) and count_known_names(joined[-1:]))
            )
            if joined and (is_unit or _ONE_NAME.fullmatch(f"{joined[-1]} {field}")):
                joined[-1] += f" {field}"
            else:
                joined.append(field)
        fields = joined
    if record.comment and len(fields) == width + 1 and not fields[0]:
        return fields[1:]
    return [fields[0].lstrip("# "), *fields[1:]]


def units_of(fields: list[str]) -> list[u.UnitBase | None] | None:
    """The units in a row that holds units, at least one of them an angle; otherwise None."""
    labels = [field[1:-1] if _BRACKETED.fullmatch(field) else field for field in fields]
    n_angles = sum(map(is_angle_unit, labels))
    if not n_angles or count_numbers(labels) > n_angles or count_known_names(labels) > n_angles:
        return None
    units = [parse_unit(label) for label in labels]
    given = [unit for unit in units if unit is not None]
    known = [unit for unit in given if not isinstance(unit, u.UnrecognizedUnit)]
    return units if len(known) > len(given) / 2 else None
