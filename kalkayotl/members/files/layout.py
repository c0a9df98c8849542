"""Finding the delimiter, the header and the units in the first lines of a text table."""

import re
from collections import Counter
from dataclasses import dataclass

import astropy.units as u

from ...exceptions import InputError
from ..cells import is_missing, parse_number
from ..names import match_name
from ..values import is_angle_unit, parse_unit
from .records import DELIMITERS, WHITESPACE, Lines, Record, records

#: How many lines that are not comments are examined.
_SAMPLE_LINES = 60
_RULE = re.compile(r"[-=+:|_ ]+|```\w*")
_SEXAGESIMAL = re.compile(r"[+-]?\d+[: hd°]\s*\d+[: m'′]\s*[\d.,]+\D{0,2}")
_BRACKETED = re.compile(r"[(\[].*[)\]]")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    names: list[str]
    units: list[u.UnitBase | None]
    header_line: int
    #: The last line of the header, its units and its rule.
    end_line: int
    preamble: list[str]


def find_layout(lines: Lines, subject: str) -> Layout:
    sample, n_plain = [], 0
    for number, line in lines:
        if line.strip(" \t,;"):
            sample.append((number, line))
            n_plain += not line.startswith("#")
        if n_plain >= _SAMPLE_LINES:
            break
    readings = [
        (*reading, delimiter)
        for delimiter in DELIMITERS
        if (reading := _best_header(list(records(sample, delimiter)), delimiter))
    ]
    if not readings:
        raise InputError(
            f"{subject} is not a table with a header. It needs a line of column names, such as "
            "'ra,dec,parallax,parallax_error', followed by one line for each star."
        )
    _, header, below, delimiter = max(readings, key=lambda reading: reading[0])
    units: list[u.UnitBase | None] = [None] * len(header.fields)
    end_line = header.line
    for record in below:
        if is_rule(record.fields):
            end_line = record.line
        elif found := _units(record.fields):
            units, end_line = _aligned(found, record, header, delimiter, subject), record.line
        elif not record.comment:
            break
    preamble = [line.strip("# \t,;") for number, line in sample if number < header.line]
    return Layout(delimiter, header.fields, units, header.line, end_line, preamble)


def is_rule(fields: list[str]) -> bool:
    """Whether a line only decorates the table: dashes, or the fence of a pasted block."""
    line = " ".join(fields)
    return bool(_RULE.fullmatch(line) and re.search(r"[-=_`]{3}|- - -", line))


def _count_numbers(fields: list[str]) -> int:
    return sum(
        not is_missing(field)
        and (parse_number(field) is not None or bool(_SEXAGESIMAL.fullmatch(field)))
        for field in fields[:40]
    )


def _count_known_names(fields: list[str]) -> int:
    return len({role for field in fields if 0 < len(field) < 60 for role in match_name(field)})


def _best_header(
    sample: list[Record], delimiter: str
) -> tuple[tuple[float, ...], Record, list[Record]] | None:
    """The likeliest header under one delimiter: its merit, itself, and the records below it."""
    counts = [0 if record.comment else _count_numbers(record.fields) for record in sample]
    enough = max(1, max(counts, default=0) / 2)
    data = [index for index, count in enumerate(counts) if count >= enough]
    widths = Counter(len(sample[index].fields) for index in reversed(data))
    width = widths.most_common(1)[0][0] if data else 0
    # A title may hold numbers too, so the search runs until the rows have begun for good.
    full = [index for index in data if len(sample[index].fields) == width]
    # R leaves the column of row numbers out of the header, and people call it "#".
    firsts = [sample[index].fields[0] for index in full]
    numbered = len(full) > 2 and any(
        firsts == [str(start + n) for n in range(len(full))] for start in (0, 1)
    )
    best = None
    for index, record in enumerate(sample[: full[min(2, len(full) - 1)] if full else None]):
        fields = _header_fields(record, delimiter, width)
        if numbered and len(fields) == width - 1 and not _may_name_numbers(fields[0]):
            fields = ["", *fields]
        fits = width in (len(fields), _filled_width(fields))
        if (
            len(fields) < 2
            or index in data
            or (record.comment and not fits and len(fields) < width / 2)
        ):
            continue
        if is_rule(fields) or _count_numbers(fields) > len(fields) / 2 or _units(fields):
            continue
        known = _count_known_names(fields)
        if known < 2 and (not fits or index > full[0]):
            continue
        complete = fits and not record.comment and all(fields[1:])
        # Among equals, the one just above the rows: any later one would hide some of them.
        place = index if not full or index < full[0] else -index
        merit = (fits and known >= 2, complete, known >= 3, fits, known, max(counts), place)
        if best is None or merit > best[0]:
            best = merit, record._replace(fields=fields), sample[index + 1 :]
    return best and (best[0][:-1], best[1], best[2])


def _may_name_numbers(name: str) -> bool:
    """Whether a header's first name could belong to 1, 2, 3, so that a later name is missing."""
    measured = {"ra", "dec", "l", "b", "parallax", "designation"} & set(match_name(name))
    return not measured or name.lower() == "name"


def _filled_width(fields: list[str]) -> int:
    return max((index + 1 for index, field in enumerate(fields) if field), default=0)


def _header_fields(record: Record, delimiter: str, width: int) -> list[str]:
    fields = record.fields
    if delimiter == WHITESPACE and len(fields) > width:
        # "RA (deg)" is one name.
        joined: list[str] = []
        for field in fields:
            if joined and _BRACKETED.fullmatch(field):
                joined[-1] += f" {field}"
            else:
                joined.append(field)
        fields = joined
    if record.comment and len(fields) == width + 1 and not fields[0]:
        return fields[1:]
    return [fields[0].lstrip("# "), *fields[1:]]


def _units(fields: list[str]) -> list[u.UnitBase | None] | None:
    """The units in a row that holds units, at least one of them an angle; otherwise None."""
    labels = [field[1:-1] if _BRACKETED.fullmatch(field) else field for field in fields]
    n_angles = sum(map(is_angle_unit, labels))
    if not n_angles or _count_numbers(labels) > n_angles or _count_known_names(labels) > n_angles:
        return None
    units = [parse_unit(label) for label in labels]
    given = [unit for unit in units if unit is not None]
    known = [unit for unit in given if not isinstance(unit, u.UnrecognizedUnit)]
    return units if len(known) > len(given) / 2 else None


def _aligned(
    units: list[u.UnitBase | None], record: Record, header: Record, delimiter: str, subject: str
) -> list[u.UnitBase | None]:
    width = len(header.fields)
    if len(units) == width or delimiter != WHITESPACE:
        return (units + [None] * width)[:width]
    if any(unit in (u.uas, u.arcsec, u.rad, u.hourangle) for unit in units if unit is not None):
        raise InputError(
            f"{subject}, line {record.line}: {len(units)} units cannot be matched to {width} "
            "columns. Write --- for each column without a unit."
        )
    return [None] * width
